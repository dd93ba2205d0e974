"""Follows the grid from machine data: which data to trust, and the model that it gives."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from wadc.estimator.covariance import state_matrix
from wadc.estimator.signals.machines import Machine
from wadc.models.machines.fit import fit_swings, shortest_fit_s
from wadc.models.machines.model import VAGUE, RotorActuator, SwingFit
from wadc.models.machines.onset import has_lost_damping
from wadc.models.machines.signs import GROWTH, Misfit, is_growing, steady_lines_hz
from wadc.models.machines.window import Swings, SwingWindow
from wadc.models.model import Model
from wadc.models.source import Knowledge, Samples, Source
from wadc.support.checkpoint import Arrays, nest, unnest

AMPLE = 2.5  # times the shortest fit: from here on a model is good enough to design on
SETTLED_S = 60.0  # and no less than this, in which a forcing shows itself by keeping its phase
PATIENCE_S = 150.0  # of data, after which a pole with no damping is no longer suspected of being a forcing
UNDAMPED_PER_S = 0.06
GROWTH_S = 16.0  # over which a growing swing is seen
GROWTH_CHECK_S = 0.45  # so with each block
SURE_RISE = 1.2  # of slow growth from span to span; the loads can lift a steady forced swing by less
SCANT = 1.3  # times the shortest fit: enough for a growing swing, which older data would show as damped
MOST_GROWTH_PER_S = 0.3  # a grid that seems less stable than this is more likely a reversed actuator
ACTED_LATELY_S = 30.0  # a pause does not make a swing the grid's own
AFTERSHOCK_S = 3.0  # a change is only located to within a block or two
MODEL_LIFE_S = 120.0  # without data for a new one
FORCED_MEMORY_S = 60.0
SAME_LINE_HZ = 0.01
SAME_MODE = 0.1  # of frequency
NO_MODEL = "too little good data from the machines for a model of their swings"


class MachineSource(Source):
    """Fits the swing equations anew at each estimate."""

    def __init__(
        self,
        machines: Sequence[Machine],
        actuators: Sequence[RotorActuator],
        rate_hz: float,
        nominal_hz: float,
        window_s: float,
        band_top_hz: float,
    ) -> None:
        self._band_top_hz = band_top_hz
        self._machines, self._actuators, self._nominal_hz = machines, actuators, nominal_hz
        names, inertia_mw = [each.name for each in machines], [each.inertia_mw(nominal_hz) for each in machines]
        self._pushes = np.array([[each.machine == name for name in names] for each in actuators]).reshape(
            -1, len(names)
        )
        self._window = SwingWindow(names, np.array(inertia_mw), rate_hz, window_s)
        self._fit: SwingFit | None = None
        self._settled = self._growing = self._watching = False
        self._trusted_machines = 0  # how many the last fit had that was no cause for doubt
        self._lines_seen_s: dict[float, float] = {}  # forced oscillations, by frequency
        self._acted_s = self._growth_checked_s = -math.inf

    def push(self, samples: Samples) -> None:
        delivered_mw = samples.delivered @ self._pushes
        self._window.push(samples.start_s, samples.signals, delivered_mw)
        end_s = samples.start_s + len(samples.signals) / self._window.rate_hz
        if (np.abs(delivered_mw) > 1e-9).any():
            self._acted_s = end_s
        if self._watching and abs(end_s - self._growth_checked_s) >= GROWTH_CHECK_S:
            self._growth_checked_s, self.urgent = end_s, shows_growth(self._window.swings(), closed=False)

    def update(
        self, now_s: float, measured: Collection[str], forced_hz: Sequence[float], damped_hz: Sequence[float]
    ) -> Knowledge:
        everything, closed = self._richest(self._window.swings(), measured), bool(damped_hz)
        was_growing, self._growing, self.urgent = self._growing, shows_growth(everything, closed), False
        if self._growing and not was_growing and not closed:
            self.forget(now_s - GROWTH_S)
        change_s = self._refit(everything, now_s, forced_hz)
        if change_s is not None and change_s > self.changed_s + AFTERSHOCK_S:
            self.forget(min(change_s + AFTERSHOCK_S, now_s))
            self._refit(everything, now_s, forced_hz)
        if self._fit and abs(now_s - self._fit.end_s) > MODEL_LIFE_S:
            self._fit = None
        fit, self._watching = self._fit, self._fit is not None and not closed and not self._growing
        if fit is None:
            return Knowledge(None, NO_MODEL)

        # Damping blurs a mode, so one that is being damped is believed in for longer.
        damped = np.abs(fit.poles.imag[:, None] / math.tau / np.array(damped_hz) - 1) < SAME_MODE
        real = fit.vagueness <= VAGUE
        for near in damped.T:
            if near.any() and not (near & real).any():
                sharpest = np.flatnonzero(near)[fit.vagueness[near].argmin()]
                real[sharpest] = fit.vagueness[sharpest] <= 2 * VAGUE
        model = fit.model(self._actuators, self._window.rate_hz, real)
        if not self._growing:
            model = _at_rest(model, self._band_top_hz)
        doubt = self._doubt(fit, real, lacks_a_mode=not damped[real].any(axis=0).all())
        return Knowledge(model, doubt, growing=self._growing and not closed, forced_hz=self._lines_hz)

    def forget(self, changed_s: float) -> None:
        self.changed_s = max(self.changed_s, changed_s)

    def state_matrix(self, names: Sequence[str]) -> np.ndarray:
        """The paper's estimate for these machines. Raises ValueError or JobFailed where the data gives none."""
        swings = self._window.swings().between(self.changed_s).of(names)
        machines = [machine for machine in self._machines if machine.name in names]
        return state_matrix(swings.speed_rad_s, 1 / swings.step_s, machines, self._nominal_hz)

    def snapshot(self) -> Arrays:
        return {"changed_s": np.array(self.changed_s)} | nest("window", self._window.snapshot())

    def restore(self, stored: Arrays) -> bool:
        self._window.restore(unnest("window", stored))
        self.changed_s = float(stored["changed_s"])
        return True

    @property
    def _lines_hz(self) -> list[float]:
        """Forced oscillations. An undamped mode keeps its phase too, but it grows, and then nothing may hide it."""
        return [] if self._growing else list(self._lines_seen_s)

    def _doubt(self, fit: SwingFit, real: np.ndarray, lacks_a_mode: bool) -> str:
        """Why the fit is no ground for a new design, if so."""
        decays = -fit.poles[real].real
        if self._acted_s > fit.end_s - ACTED_LATELY_S and (self._growing or (decays < -MOST_GROWTH_PER_S).any()):
            return "the swing grows under control, and more gain would feed a reversed loop"
        brief = fit.seconds < min(PATIENCE_S, 0.7 * self._window.seconds)
        if not self._settled or (brief and (lacks_a_mode or (np.abs(decays) < UNDAMPED_PER_S).any())):
            return f"{fit.seconds:.0f} s of data are too few for a design"
        if lacks_a_mode and len(fit.names) < self._trusted_machines:
            return "too few machines are measured to show every mode"
        self._trusted_machines = len(fit.names)
        return ""

    def _refit(self, everything: Swings, now_s: float, forced_hz: Sequence[float]) -> float | None:
        """Fits the data since the last change, and returns the time of a later change, if the data shows one.

        Just after a change the fit has to reach back beyond it. That gives modes to show, but none to design on.
        """
        ample_s = AMPLE * shortest_fit_s(everything)
        reach_s = SCANT * shortest_fit_s(everything) if self._growing else ample_s
        swings = everything.between(min(self.changed_s, everything.end_s - reach_s))
        self._remember_lines([*forced_hz, *steady_lines_hz(swings)], now_s)
        enough_s = min(max(ample_s, SETTLED_S), 0.8 * self._window.seconds)
        clean = self.changed_s <= everything.end_s - enough_s
        fit = fit_swings(swings, self._lines_hz, skip_bursts=clean and not self._growing)
        self._settled = clean and fit is not None and fit.seconds >= 0.8 * enough_s
        if fit is None:
            return None
        self._fit, watched = fit, np.flatnonzero(fit.vagueness <= 2 * VAGUE)
        return Misfit(fit, swings, watched, self._lines_hz).change_s() if len(watched) else None

    def _remember_lines(self, lines_hz: list[float], now_s: float) -> None:
        kept = {hertz: at_s for hertz, at_s in self._lines_seen_s.items() if 0 <= now_s - at_s < FORCED_MEMORY_S}
        for line in lines_hz:
            kept = {hertz: at_s for hertz, at_s in kept.items() if abs(hertz - line) > SAME_LINE_HZ} | {line: now_s}
        self._lines_seen_s = kept

    def _richest(self, swings: Swings, measured: Collection[str]) -> Swings:
        """The machines to model. A PMU that was lost stays among them for as long as the data with it is the better."""
        trusted = swings.between(min(self.changed_s, swings.end_s - AMPLE * shortest_fit_s(swings)))
        coverage = np.isfinite(trusted.speed_rad_s).sum(axis=0)
        usual = {name for name, count in zip(swings.names, coverage, strict=True) if count >= 0.5 * coverage.max()}
        choices = [sorted(usual), sorted(measured), sorted(usual & set(measured))]

        def worth(names: list[str]) -> float:
            return trusted.of(names).complete_s * len(names) ** 2

        return swings.of(choices[0] if choices[0] == choices[1] else max(choices, key=worth))


def _at_rest(model: Model, band_top_hz: float) -> Model:
    """The model of a grid whose swing does not grow. There a mode above the band, which no law damps, is stable."""
    poles = model.grid.poles
    grid = model.grid.stabilised(among=(poles.imag > math.tau * band_top_hz) & (poles.real < 3 * model.grid.errors))
    return replace(model, grid=grid, modes=grid.indices_of(poles)[model.modes])


def shows_growth(swings: Swings, closed: bool) -> bool:
    """Whether the swing keeps growing. A new forcing can pass for slow growth, so to close the loop that must be
    steeper, and last longer."""
    if closed:
        return is_growing(swings)
    slow, fast = (GROWTH[0][0], SURE_RISE), GROWTH[1]
    if has_lost_damping(swings) or is_growing(swings, [fast]):
        return True
    return is_growing(swings, [slow]) and is_growing(swings.between(-math.inf, swings.end_s - slow[0]), [slow])
