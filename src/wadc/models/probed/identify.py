"""From the window that holds a probe to a model and its report."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.signal import sosfilt

from wadc.models.dynamics import Dynamics, simulate
from wadc.models.model import ABOVE_BAND, Model, Signal, about_mean
from wadc.models.probed.predictor import Predictor
from wadc.models.probed.report import ActuatorReport, Effect, ModeReport, ProbeReport
from wadc.models.probed.stored import NotIdentified, ProbedModel
from wadc.models.probed.subspace import reduce, regress
from wadc.models.probed.swing_level import ambient_energy, signal_scales, sound_signals, swing_energy, swing_filter
from wadc.models.probed.tracking import FOLLOWED_DAMPING
from wadc.models.window import ProbeWindow, SampledSeries, lately

SIGNIFICANT = 8.0  # standard deviations
KNOWN = 2.0  # an actuator's part in a mode, over its error
MOST_DISAGREEMENT = 2.5  # of the probe's halves, over their own errors. On an unchanged grid it stays under 2
AFTERMATH_S = 10.0  # for which a setpoint from before the probe still shows in the signals
HALF_CHANNELS, HALF_MEMORY_S = 6, 2.0  # a smaller fit, which half of a short probe can carry
HELD_OUT = 0.25
LONGEST_LAG_S = 1.0
DIRECT = 0.8  # of what the modes leave, that a plain delay must explain
NO_RESPONSE = "no signal responds to it clearly: check that it is enabled, and that its limit lets it move the grid"


class Probed(NamedTuple):
    """An actuator that has played a probe."""

    name: str
    unit: str
    column: int  # among the window's setpoints
    reach: float  # the amplitude that it can give


class Span(NamedTuple):
    """When a probe began, had found its size, and ended."""

    start_s: float
    sized_s: float
    end_s: float


def identify(window: ProbeWindow, probed: Sequence[Probed], probe: Span, since_s: float, top_hz: float) -> ProbedModel:
    """The data before `since_s` is of another grid, and `top_hz` is the band's. Raises NotIdentified."""
    signals = sound_signals(window, probe.start_s)
    series = window.series(signals, since_s)
    sized = series.good & (series.times_s >= probe.sized_s) & (series.times_s <= probe.end_s)
    if not signals or (seconds := sized.sum() * series.step_s) < (probe.end_s - probe.sized_s) / 2:
        raise NotIdentified("less than half of the probe came with good data: mend the sources, and probe again")
    usable = _since_rewiring(series, probe)
    series = series.of([each.column for each in probed])
    sizes, scales = np.sqrt(np.mean(series.setpoints[sized] ** 2, axis=0)), signal_scales(signals, series)
    try:
        if (disagreement := _disagreement(series, scales, usable, probe, top_hz)) > MOST_DISAGREEMENT:
            raise NotIdentified(
                f"the two halves of the probe differ by {disagreement:.1f} times their own errors: "
                "the grid or an actuator changed during it, so probe again"
            )
        fit = regress(series, scales, usable)
        whole = reduce(fit, refined=True)
        found = np.flatnonzero((fit.significance() > SIGNIFICANT) & _moves_a_mode(whole, top_hz)).tolist()
        if not found:
            raise NotIdentified(f"{', '.join(each.name for each in probed)}: {NO_RESPONSE}")
        held_out = sized & (series.times_s > np.quantile(series.times_s[sized], 1 - HELD_OUT))
        prediction_pct, response_pct = _validate(
            reduce(regress(series, scales, usable & ~held_out)), series, scales, held_out
        )
        grid = whole.of(about_mean(signals), found)
    except np.linalg.LinAlgError:
        raise NotIdentified("the good data is too little for a model: probe for longer") from None

    modes = _shown(grid, top_hz)
    largest = np.abs(grid.shapes[:, modes] / scales[:, None]).argmax(axis=0)
    reach = np.array([probed[k].reach for k in found])
    responding = series.of(found)
    effects = dict(zip(found, _effects(grid, signals, responding, sized, modes, largest, reach), strict=True))
    lags_s = dict(zip(found, _lags_s(grid, scales, window.rate_hz), strict=True))
    swing = swing_energy(series, scales)[sized].mean()
    ambient = ambient_energy(window.series(signals), scales, probe.start_s)
    report = ProbeReport(
        seconds=seconds,
        swing_ratio=math.sqrt(swing / ambient) if ambient else 0.0,
        prediction_pct=prediction_pct,
        response_pct=response_pct,
        modes=tuple(
            ModeReport(
                frequency_hz=pole.imag / math.tau,
                damping_pct=-100 * pole.real / abs(pole),
                damping_error_pct=100 * error / abs(pole),
                signal=signals[k].name,
            )
            for pole, error, k in zip(grid.poles[modes], grid.errors[modes], largest, strict=True)
        ),
        actuators=tuple(
            ActuatorReport(
                name=each.name,
                unit=each.unit,
                identified=k in effects,
                reason="" if k in effects else NO_RESPONSE,
                probe_rms=sizes[k],
                lag_s=lags_s.get(k),
                modes=effects.get(k, ()),
            )
            for k, each in enumerate(probed)
        ),
    )
    return ProbedModel(
        signals=tuple(signals),
        actuators=tuple(probed[k].name for k in found),
        rate_hz=window.rate_hz,
        frames=window.frames,
        made_s=probe.end_s,
        scales=scales.tolist(),
        system=grid.system.tolist(),
        noise_root=grid.noise_root.tolist(),
        spread_root=grid.spread_root.tolist(),
        report=report,
    )


def refitted(window: ProbeWindow, model: Model, columns: Sequence[int], probe: Span, top_hz: float) -> Model | None:
    """The model fitted again, to its probe and to all the data since. None if that data tells of another grid.

    Under feedback alone no fit could tell the grid from the law. Here the probe and the watermark do.
    """
    series = window.series(model.signals)
    usable, later_s = _since_rewiring(series, probe), series.good[series.times_s > probe.end_s].sum() * series.step_s
    try:
        grid = reduce(regress(series.of(columns), model.scales, usable), refined=True)
    except np.linalg.LinAlgError:
        return None
    if _apart(grid, model.grid, top_hz) > MOST_DISAGREEMENT:
        return None
    return replace(model, grid=grid, modes=grid.clear, seconds=model.seconds + later_s)


def _since_rewiring(series: SampledSeries, probe: Span) -> np.ndarray:
    """The rows to fit. An actuator may have been rewired since it last moved, so only this probe speaks for it."""
    earlier = series.moved.any(axis=1) & (series.times_s < probe.start_s)
    return ~lately(earlier, round(AFTERMATH_S / series.step_s))


def _apart(one: Dynamics, other: Dynamics, top_hz: float) -> float:
    """How far two models' responses differ across the band, over what their errors allow, at the worst actuator."""
    hertz = np.linspace(0.15, 1, 40) * top_hz
    squares = np.abs(one.response(hertz) - other.response(hertz)) ** 2
    ratios = squares / (one.response_variances(hertz) + other.response_variances(hertz))
    return float(np.sqrt(ratios.mean(axis=(0, 1)).max()))


def _disagreement(series: SampledSeries, scales: np.ndarray, usable: np.ndarray, probe: Span, top_hz: float) -> float:
    """How far apart two models are, each fitted to one half of the probe and to the history before it."""
    later = series.times_s >= (probe.sized_s + probe.end_s) / 2
    parts = (~later, later | (series.times_s < probe.start_s))
    halves = [reduce(regress(series, scales, usable & rows, HALF_CHANNELS, HALF_MEMORY_S)) for rows in parts]
    return _apart(halves[0], halves[1], top_hz)


def _shown(grid: Dynamics, top_hz: float) -> np.ndarray:
    """The modes to report. Far above the band, or with much damping, a pole may stand for several, or for noise."""
    poles = grid.poles[grid.clear]
    return grid.clear[(poles.imag < math.tau * ABOVE_BAND * top_hz) & (-poles.real < FOLLOWED_DAMPING * np.abs(poles))]


def _moves_a_mode(grid: Dynamics, top_hz: float) -> np.ndarray:
    """For each actuator, whether its part in some mode stands out from the error of that part."""
    modes = _shown(grid, top_hz)
    stirred = np.linalg.norm(grid.pole_errors[0][modes], axis=1)
    errors = np.outer(stirred, np.linalg.norm(grid.spread_root[:, grid.order :], axis=0))
    return np.asarray((np.abs(grid.drives[modes]) > KNOWN * errors).any(axis=0) | (not len(modes)))


def _responses(grid: Dynamics, setpoints: np.ndarray) -> np.ndarray:
    """What each actuator's setpoints add to the signals: [samples, signals, actuators]."""
    return grid.c @ simulate(grid.a, grid.b * setpoints[:, None]) + grid.d * setpoints[:, None]


def _validate(grid: Dynamics, series: SampledSeries, scales: np.ndarray, held_out: np.ndarray) -> tuple[float, float]:
    """The shares of the held-out swing that the model predicts a second ahead, and from the setpoints alone."""
    first = max(held_out.argmax() - round(60 / series.step_s), 0)
    signals, setpoints, held_out = series.signals[first:], series.setpoints[first:], held_out[first:]
    states, _ = Predictor(grid, scales, distrust=0.01).run(signals, setpoints)
    for _ in range(round(1 / series.step_s) - 1):
        states[1:] = (states @ grid.a.T + setpoints @ grid.b.T)[:-1]

    def energy(values: np.ndarray) -> float:
        return float(np.sum(sosfilt(swing_filter(series.step_s), values / scales, axis=0)[held_out] ** 2))

    ahead, alone = states @ grid.c.T + setpoints @ grid.d.T, _responses(grid, setpoints).sum(axis=2)
    return 100 * (1 - energy(signals - ahead) / energy(signals)), 100 * (1 - energy(signals - alone) / energy(signals))


def _effects(
    grid: Dynamics,
    signals: Sequence[Signal],
    series: SampledSeries,
    sized: np.ndarray,
    modes: np.ndarray,
    largest: np.ndarray,
    reach: np.ndarray,
) -> list[tuple[Effect, ...]]:
    """For each actuator, in each mode at the signal where that mode is `largest`."""
    poles, first = grid.poles[modes], (series.setpoints.any(axis=1) | sized).argmax()
    to_signal = np.where([signals[k].is_rate for k in largest], poles, 1)
    residues = (grid.shapes[largest, modes] * to_signal)[:, None] * grid.drives[modes]
    strengths = np.abs(residues) * reach
    responses = _responses(grid, series.setpoints[first:])[sized[first:]][:, largest]
    unexplained = series.signals[sized][:, largest] - responses.sum(axis=2)
    lines = math.tau * np.fft.rfftfreq(len(responses), series.step_s)
    near = np.abs(lines[:, None] - poles.imag) <= np.maximum(2 * np.abs(poles.real), 2 * lines[1])
    taper = np.hanning(len(responses))[:, None, None]
    spectra = np.abs(np.fft.rfft(np.dstack([responses, unexplained]) * taper, axis=0)) ** 2
    power = np.sum(spectra * near[..., None], axis=0)
    return [
        tuple(
            Effect(
                frequency_hz=pole.imag / math.tau,
                residue=abs(residues[m, k]),
                share=strengths[m, k] / strengths[m].max(),
                phase_deg=np.angle(residues[m, k], deg=True),
                coherence=power[m, k] / (power[m, k] + power[m, -1]),
            )
            for m, pole in enumerate(poles)
        )
        for k in range(len(reach))
    ]


def _lags_s(grid: Dynamics, scales: np.ndarray, rate_hz: float) -> list[float | None]:
    """The delay of the path through the network, which is what is left of the response without the modes.

    None for an actuator that has no such path, as an exciter has not.
    """
    hertz, lags_s = np.linspace(0.3, 1, 40) * grid.top_hz, np.arange(-0.05, LONGEST_LAG_S, 0.005)
    roots, left, _ = grid.eigen
    modes, shift = grid.swinging, np.exp(1j * math.tau * hertz * grid.step_s)[:, None, None]
    shapes, drives = grid.shapes[:, modes], left[modes] @ grid.b
    modal = shapes / (shift - roots[modes]) @ drives + shapes.conj() / (shift - roots[modes].conj()) @ drives.conj()
    direct = (grid.response(hertz) - modal) / scales[:, None]
    aligned = np.tensordot(np.exp(1j * math.tau * np.outer(lags_s, hertz)), direct, 1).real
    explained = np.sum(aligned**2, axis=1) / (len(hertz) * np.sum(np.abs(direct) ** 2, axis=(0, 1)))
    # A setpoint is the mean over the frame before its signal's timestamp.
    return [max(lags_s[each.argmax()] + 0.5 / rate_hz, 0) if each.max() > DIRECT else None for each in explained.T]
