"""The modes of a free swing: whether it is one at all, and which poles of its fit are the grid's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from wadc.estimator.events.exponentials import TREND_DEGREE, Exponentials, detrended, pencil, stationary_cost
from wadc.estimator.modes import Z_90, Mode, is_narrow
from wadc.estimator.sightings import is_overtone
from wadc.estimator.signals.channels import Channels, move_together
from wadc.estimator.signals.components import centred

BAND_HZ = (0.1, 5.0)
RECOVERY_HZ = 0.2  # below it, governors and voltage controls bring the grid back
LEAST_CYCLES, LEAST_SLOW_CYCLES = 1.0, 3.0  # in the fit: a recovery's overshoot looks like a cycle or two
MAX_COMPONENTS = 10
FAINTEST_SHARE = 0.005  # of the swing's rms: a grid is no more linear than that
BENT_SHARE = 0.1  # and the most that its nonlinearity leaves unexplained
REFINED_EVIDENCE = 4.0  # about the most that refinement adds to a fit that is in doubt
# Shares of the swing's energy. A faint pole with much damping is mostly the end of the disturbance itself.
LEAST_SHARE, LEAST_BRIEF_SHARE, MAIN_SHARE = 0.005, 0.05, 0.5
WEAK_DAMPING, BRIEF_DAMPING, MAX_DAMPING = 0.05, 0.3, 0.5
MAX_DECAY_PER_S = 5.0  # what dies faster is the disturbance, as the filters smear it
CLEAR_FIT = 0.8  # with less explained, and no mode that is sure, there is nothing to tell
WIDEST_INTERVAL_PCT = 55.0
OVER_BEFORE = 2.5  # a mode's amplitude over what there was at its frequency before the disturbance
BEFORE_S = 10.0
LASTING_OVER_MISFIT = 5.0  # the amplitude of a pole that may not decay: noise, too, has steady stretches
# Modes that were too faint to fit move the others. These make the intervals of `benchmarks.mode_reliability` hold.
ERROR_FACTOR, LEAST_ERROR_SHARE, LEAST_ERROR_PER_S = 1.7, 0.05, 0.002


@dataclass(frozen=True)
class SwingFit:
    modes: tuple[Mode, ...] = ()  # the strongest first
    explained: float = 0.0  # the share of the swing's energy
    early_misfit: float = 0.0  # the residual's rms in the first half second, over that of the rest
    curves: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # the fit to each channel, with its trend


def fit_ringdown(signals: np.ndarray, rate_hz: float, names: Sequence[str]) -> tuple[Mode, ...]:
    """Modes, the strongest first, of speeds in rad/s that are known to ring freely, and have no gaps."""
    step = max(1, int(rate_hz / 10))
    thinned = signals[: len(signals) // step * step].reshape(-1, step, len(names)).mean(axis=1)
    channels = Channels(names, ["rad/s"] * len(names), None)
    return fit_swing(thinned, thinned[:0], rate_hz / step, channels, -math.inf).modes


def fit_swing(
    signals: np.ndarray, ambient: np.ndarray, rate_hz: float, channels: Channels, least_evidence: float
) -> SwingFit:
    """Fits the channels that have no gap. It gives no modes if ambient noise explains them about as well.

    `ambient` holds the same channels before the disturbance, as far as that is known.
    """
    usable = np.isfinite(signals).all(axis=0)
    levels = np.where(usable, signals, 0.0).astype(float)
    swings, fast = detrended(levels - levels[0]), without_recovery(levels - levels[0], rate_hz)
    before = centred(ambient).astype(float)
    basis = swing_basis(fast, before, rate_hz, channels.is_speed)
    if not basis.shape[1]:
        return SwingFit()
    y, before, size = swings @ basis, before @ basis, float(np.linalg.norm(fast @ basis)) / math.sqrt(len(fast))
    # Stretches of ambient data stand for what the loads added to the ringdown.
    whole = np.isfinite(ambient[:, usable]).mean(axis=1) > 0.9
    starts = [k for k in range(0, len(before) - len(y) + 1, max(1, len(y) // 8)) if whole[k : k + len(y)].all()]
    noises = [detrended(before[k : k + len(y)]) for k in starts]

    faintest = FAINTEST_SHARE * size
    fit = Exponentials(pencil(y, rate_hz, noises, faintest), y, rate_hz)
    if least_evidence > REFINED_EVIDENCE and _evidence(fit, faintest) < least_evidence - REFINED_EVIDENCE:
        return SwingFit(early_misfit=_early_misfit(fit, faintest))  # as for most ambient data: spare the work
    fit = _without_twins(fit.completed(noises, faintest), noises, BENT_SHARE * size)
    nothing = SwingFit(early_misfit=_early_misfit(fit, faintest))
    if not fit.poles.imag.any() or _evidence(fit, faintest) < least_evidence:
        return nothing

    amplitudes = fit.amplitudes(swings)
    modes = _modes(fit, amplitudes, basis, fit.pole_errors(noises), before, channels, fast.std(axis=0))
    explained = float(1 - np.sum(without_recovery(fit.residual, rate_hz) ** 2) / (len(y) * size**2))
    if explained < CLEAR_FIT and not any(mode.valid for mode in modes):
        return nothing
    return SwingFit(modes, explained, nothing.early_misfit, levels - swings + detrended((fit.waves @ amplitudes).real))


def without_recovery(x: np.ndarray, rate_hz: float) -> np.ndarray:
    """Less all that is slower than a mode, however large. A polynomial follows a cycle with about π degrees."""
    return detrended(x, TREND_DEGREE + round(math.pi * BAND_HZ[0] * len(x) / rate_hz))


def swing_basis(swings: np.ndarray, ambient: np.ndarray, rate_hz: float, is_speed: np.ndarray) -> np.ndarray:
    """The principal components of a swing, as weights [channels, components]. A noisy channel counts for less."""
    spread = swings.std(axis=0)
    noise = np.median(abs(np.diff(swings, 6, axis=0)), axis=0) / 20  # the rms of white noise; a swing hardly adds
    recent = ambient[-len(swings) :]
    if len(recent) > max(rate_hz, 2 * TREND_DEGREE):
        noise = np.maximum(noise, without_recovery(recent, rate_hz).std(axis=0))
    unit = np.hypot(noise, 0.2 * spread)
    if (speeds := is_speed & (spread > 0)).any():
        unit[speeds] = math.sqrt(np.mean(unit[speeds] ** 2))
    scale = np.divide(1, unit, out=np.zeros_like(unit), where=spread > 0)
    _, sizes, directions = np.linalg.svd(swings * scale, full_matrices=False)
    return scale[:, None] * directions[: min(MAX_COMPONENTS, np.sum(sizes > 2 * FAINTEST_SHARE * sizes[0]))].T


def _evidence(fit: Exponentials, faintest: float) -> float:
    """How much likelier the leading components are as this fit plus noise than as stationary noise alone.

    It is the log-likelihood gained for each parameter, since enough poles would explain any noise.
    """
    swing, left = (without_recovery(x[:, :3], fit.rate_hz) for x in (fit.y, fit.residual))
    # Without some white noise in both, an autoregression foretells any smooth signal exactly.
    dither = np.hypot(0.2 * faintest, 0.3 * left.std(axis=0)) * np.random.default_rng(0).standard_normal(left.shape)
    parameters = (len(fit.poles) + np.count_nonzero(fit.poles.imag)) * (1 + swing.shape[1])
    return float(np.sum(stationary_cost(swing + dither) - stationary_cost(left + dither)) / max(parameters, 1))


def _early_misfit(fit: Exponentials, faintest: float) -> float:
    misfit, early = np.sum(fit.residual**2, axis=1) + faintest**2, max(1, round(0.5 * fit.rate_hz))
    return math.sqrt(misfit[:early].mean() / misfit[early:].mean())


def _without_twins(fit: Exponentials, noises: Sequence[np.ndarray], max_misfit: float) -> Exponentials:
    """Noise and a swing's own nonlinearity bend its decay, which a second pole beside the true one would mimic.

    Such a twin cannot be told from its neighbour, or it grows where the data does not.
    """
    shares = _energy_shares(fit)
    swinging = np.flatnonzero(fit.poles.imag > math.tau * BAND_HZ[0])
    apart = np.subtract.outer(fit.poles, fit.poles)
    pairs = [
        (k, j) for k in swinging for j in swinging if k != j and abs(apart[k, j].imag) * fit.time_s[-1] < 3 * math.pi
    ]
    errors = np.hypot(*fit.pole_errors(noises)) if pairs else shares
    for k, j in sorted(pairs, key=lambda pair: shares[pair[0]]):
        blurred = shares[k] < shares[j] and abs(apart[k, j]) < errors[k] + errors[j]
        if blurred or (fit.poles[k].real > 0 and not _grows(fit.y, fit.poles[k].imag / math.tau / fit.rate_hz)):
            simpler = Exponentials(np.delete(fit.poles, k), fit.y, fit.rate_hz).refined()
            if simpler.misfit < max(2 * fit.misfit, max_misfit):
                return _without_twins(simpler, noises, max_misfit)
    return fit


def _modes(
    fit: Exponentials,
    amplitudes: np.ndarray,
    basis: np.ndarray,
    errors: np.ndarray,
    before: np.ndarray,
    channels: Channels,
    spread: np.ndarray,
) -> tuple[Mode, ...]:
    """The poles that are the grid's modes. `amplitudes` are on the channels, and `before` on the components."""
    heights, shares = np.linalg.norm(amplitudes @ basis, axis=1), _energy_shares(fit)
    found: list[tuple[float, Mode]] = []
    for k in np.argsort(-shares):
        pole, hertz = complex(fit.poles[k]), fit.poles[k].imag / math.tau
        if shares[k] < (LEAST_BRIEF_SHARE if -pole.real > BRIEF_DAMPING * abs(pole) else LEAST_SHARE):
            continue
        if _is_recovery(hertz, fit.time_s[-1], amplitudes[k, channels.is_speed]):
            continue
        if heights[k] < OVER_BEFORE * _height(before[-round(BEFORE_S * fit.rate_hz) :], hertz / fit.rate_hz):
            continue
        error = math.hypot(ERROR_FACTOR * errors[0, k], LEAST_ERROR_SHARE * pole.real, LEAST_ERROR_PER_S)
        lasts = pole.real + min(Z_90 * error, WEAK_DAMPING * abs(pole)) > 0
        if lasts and heights[k] < LASTING_OVER_MISFIT * fit.misfit:
            continue
        rms = amplitudes[k] * math.sqrt(np.mean(abs(fit.waves[:, k]) ** 2) / 2)
        mode = Mode.from_pole(pole, error, **channels.describe(rms, spread))
        valid = is_narrow(*mode.damping_interval_pct, mode.damping_pct)
        mode = replace(mode, valid=valid, frequency_error_hz=float(errors[1, k] / math.tau))
        stronger = [each for _, each in found]
        if not is_overtone(mode, stronger) and not (stronger and _is_bent_overtone(fit, pole, stronger[0].pole)):
            found.append((shares[k], mode))
    return _worth_telling(found)


def _is_bent_overtone(fit: Exponentials, pole: complex, main: complex) -> bool:
    """A swing so large that its fit takes several poles has overtones that are no exact multiples of any."""
    bent = np.sum(abs(fit.poles.imag - main.imag) * fit.time_s[-1] < math.pi) > 1
    return bool(bent and any(abs(pole.imag / (multiple * main.imag) - 1) < 0.05 for multiple in (2, 3)))


def _energy_shares(fit: Exponentials) -> np.ndarray:
    """Each pole's share of the swing, without the drift that it rides on. Zero for a pole that is no oscillation."""
    hertz = fit.poles.imag / math.tau
    oscillates = (hertz >= BAND_HZ[0]) & (hertz <= BAND_HZ[1]) & (abs(fit.poles.real) < MAX_DAMPING * abs(fit.poles))
    oscillates &= -fit.poles.real < MAX_DECAY_PER_S
    parts = (np.outer(wave, row).real for wave, row in zip(fit.waves.T, fit.amplitudes(fit.y), strict=True))
    energies = oscillates * np.array([np.sum(without_recovery(part, fit.rate_hz) ** 2) for part in parts])
    return energies / (energies.sum() + np.sum(fit.residual**2))


def _is_recovery(hertz: float, seconds: float, speeds: np.ndarray) -> bool:
    """Whether a pole is the system's slow way back after a fault: it barely repeats, or all speeds move together."""
    if hertz < RECOVERY_HZ:
        return hertz * seconds < LEAST_SLOW_CYCLES or move_together(speeds)
    return hertz * seconds < LEAST_CYCLES


def _height(y: np.ndarray, cycles: float) -> float:
    """The amplitude at that many cycles a sample, over all components."""
    if len(y) < 4:
        return 0.0
    taper = np.hanning(len(y))
    wave = taper * np.exp(-1j * math.tau * cycles * np.arange(len(y)))
    return float(2 * np.linalg.norm(wave @ detrended(y, 1)) / taper.sum())


def _grows(y: np.ndarray, cycles: float) -> bool:
    """Whether the data itself rises at that frequency, and in the end is mostly that swing."""
    thirds = np.array_split(y, 3)
    early, middle, late = (_height(part, cycles) for part in thirds)
    return bool(late > max(early, middle) and late**2 > np.sum(detrended(thirds[2]).var(axis=0)))


def _worth_telling(found: list[tuple[float, Mode]]) -> tuple[Mode, ...]:
    """Modes that overlap blur each other. The main ones are told even so, or a minor one would pass for the swing."""
    told = [(share, mode) for share, mode in found if np.ptp(mode.damping_interval_pct) < WIDEST_INTERVAL_PCT]
    if told and all(share < MAIN_SHARE for share, _ in told):
        told += [(share, mode) for share, mode in found if share >= MAIN_SHARE]
    return tuple(mode for _, mode in sorted(told, key=lambda pair: -pair[0]))
