"""Ambient modes by subspace identification on lagged covariances, refined by prediction error.

Two models are fitted, one to angles and one to speeds. Each needs states for what the other gets free: wandering
loads swell the angles' low frequencies, and differencing colours the speeds' noise. So their biases are mostly
opposite. A mode is their mean, their disagreement widens its interval, and a pole that only one has is doubted.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from wadc.estimator.ambient.statespace import Poles, canonical_variates, oscillations, refine
from wadc.estimator.signals.accumulator import LagAccumulator
from wadc.estimator.signals.components import (
    Emphasis,
    band_rms,
    band_spectrum,
    choose_basis,
    fill_with_mean_speed,
    matmul,
    project,
)
from wadc.estimator.signals.screening import choose_channels, complete_rows, disturbances, with_ridge
from wadc.support.jit import jit

SHORTEST_S = 45.0  # of good data
PAST_SAMPLES = (8, 28)  # the least and the most
PAST_VALUES = 40  # few channels need a long past to hold several modes
SPARE_LAGS = 3  # one for differencing, and the rest let the refinement's predictor settle
MAX_COMPONENTS = 44
ROWS_PER_COMPONENT = 60
ANGLE_MEMORY_S = 15.0  # of the integration from speed to angle, which so gets over a gap or a step
MAX_DAMPING = 0.35
LEAST_ERROR_SHARE = 0.05  # of a decay rate: after a large ringdown the model's own bias is what is left
MAX_ERROR_OVER_BOUND = 4.5  # a pole that is known far worse than Cramér and Rao allow is noise that was fitted
# A pole that only one of the models has must be weak, well known, and much of some component, whose rms is 1.
MAX_DAMPING_ALONE, MAX_ERROR_ALONE, LEAST_RMS_ALONE = 0.15, 2.5, 0.5

MAX_ACCUMULATED = 64  # channels; more are first reduced to their principal components
LEAST_COVERAGE = 0.9  # of the samples that the better channels have


@dataclass(frozen=True)
class FittedPole:
    pole: complex
    error: float  # the standard deviation of the pole's real part, and of its imaginary part
    rms: np.ndarray  # complex, on each channel
    overlap: float = 0.0  # if it is several modes that the channels cannot part, how much less damped they may be


@dataclass(frozen=True)
class Identified:
    swings: list[FittedPole]
    used_s: float
    chosen: np.ndarray  # which channels the models rest on
    spread: np.ndarray  # each channel's rms in the band
    order: int = 0

    @classmethod
    def nothing(cls, channels: int, used_s: float) -> "Identified":
        return cls([], used_s, np.zeros(channels, bool), np.zeros(channels))


class AngleAccumulator:
    """Feeds an accumulator with each speed's angle and with each other channel's departure from its first value."""

    def __init__(self, is_speed: np.ndarray, rate_hz: float, window: int) -> None:
        self.is_speed, self.rate_hz = is_speed, rate_hz
        self.leak = math.exp(-1 / (ANGLE_MEMORY_S * rate_hz))
        self.past = int(np.clip(PAST_VALUES // len(is_speed), *PAST_SAMPLES))
        self.future = round(0.6 * self.past)
        self.accumulator = LagAccumulator(len(is_speed), self.past + self.future + SPARE_LAGS, window)
        self._angles = np.zeros(is_speed.sum())
        self._offset = np.where(is_speed, 0.0, np.nan)

    def push(self, block: np.ndarray) -> None:
        if not len(block):
            return
        self._offset = np.where(np.isnan(self._offset), np.fmax.reduce(block, axis=0), self._offset)
        levels = block - self._offset
        speeds = levels[:, self.is_speed]
        angles = _integrate(np.ascontiguousarray(fill_with_mean_speed(speeds)), self.leak, self._angles)
        levels[:, self.is_speed] = np.where(np.isnan(speeds), np.nan, angles)
        self.accumulator.push(levels)


@jit
def _integrate(speeds: np.ndarray, leak: float, angles: np.ndarray) -> np.ndarray:
    out = np.empty_like(speeds)
    for t in range(len(speeds)):
        for c in range(len(angles)):
            angles[c] = out[t, c] = leak * angles[c] + speeds[t, c]
    return out


def identify(
    levels: AngleAccumulator,
    signals: np.ndarray,
    emphasis: Emphasis,
    most: int = MAX_COMPONENTS,
    shortest_s: float = SHORTEST_S,
) -> Identified:
    """The poles of the `signals` that `levels` has in its window. With too little good data, nothing is fitted."""
    rate_hz, lags, chosen = levels.rate_hz, levels.accumulator.lags, np.zeros(signals.shape[1], bool)
    if len(signals) > lags:
        chosen = choose_channels(signals, lags)
    present = np.isfinite(signals[:, chosen]).all(axis=1)
    count = int(complete_rows(present, lags).sum()) if chosen.any() else 0
    if count < max(shortest_s * rate_hz, ROWS_PER_COMPONENT, 5 * lags):
        return Identified.nothing(len(chosen), count / rate_hz)

    spectrum = band_spectrum(np.where(present[:, None], signals, np.nan), rate_hz, emphasis)
    basis, relative = choose_basis(spectrum, chosen, levels.is_speed, min(most, count // ROWS_PER_COMPONENT))
    if not basis.shape[1]:
        return Identified.nothing(len(chosen), 0.0)
    components = np.where(present[:, None], signals[:, chosen] @ basis[chosen], np.nan)
    rows = complete_rows(present & ~disturbances(components), lags)
    if rows.sum() < count / 2:
        rows = complete_rows(present, lags)
    count = int(rows.sum())

    covariance = levels.accumulator.stacked_covariance(basis, rows)
    of_speeds = abs(basis[levels.is_speed]).any(axis=0)
    # Without angles to fit, the second opinion comes from a longer past.
    views = [(of_speeds, levels.past), (of_speeds & ~relative, levels.past + (0 if relative.any() else 2))]
    fits, order = [], 0
    for differenced, past in views:
        view = _view(covariance, levels.leak * differenced)
        poles, states = _fit(view, len(differenced), past, levels.future, count, rate_hz)
        # Back from angles to speeds, so that both models' swings are in the signals' own terms.
        to_speed = 1 - levels.leak * np.exp(-poles.poles / rate_hz) * (of_speeds & ~differenced)[:, None]
        fits.append(replace(poles, swings=poles.swings * to_speed))
        order = max(order, states)
    loadings = _loadings(signals, components, chosen, spectrum, basis, rate_hz, emphasis)
    swings = [_widened(s, count / rate_hz, loadings) for s in _paired(fits[0], fits[1], count / rate_hz)]
    return Identified(swings, count / rate_hz, chosen, band_rms(spectrum), order)


def _view(covariance: np.ndarray, leak: np.ndarray) -> np.ndarray:
    """The stacked covariance of yₜ − leak·yₜ₋₁, with a leak for each component, as a matrix."""
    size = len(covariance) * len(leak)
    return with_ridge(_differenced(covariance.reshape(size, size), np.tile(leak, len(covariance) - 1)), 1e-9)


@jit
def _differenced(covariance: np.ndarray, leak: np.ndarray) -> np.ndarray:
    width, out = len(covariance) - len(leak), np.empty((len(leak), len(leak)))
    for i in range(len(leak)):
        before, now = covariance[i], covariance[i + width]
        later_before, later_now = before[width:], now[width:]
        for j in range(len(leak)):
            out[i, j] = (later_now[j] - leak[i] * later_before[j]) - leak[j] * (now[j] - leak[i] * before[j])
    return out


def _fit(covariance: np.ndarray, width: int, past: int, future: int, rows: int, rate_hz: float) -> tuple[Poles, int]:
    try:
        model = canonical_variates(covariance, width, past, future, rows)
        if model is not None:
            return oscillations(refine(model, covariance), rate_hz, rows), len(model.a)
    except np.linalg.LinAlgError:  # signals without noise, such as a test set's
        pass
    return Poles(np.zeros(0, complex), np.zeros(0), np.zeros((width, 0), complex)), 0


def _paired(first: Poles, second: Poles, seconds: float) -> list[FittedPole]:
    """Pairs the two models' poles, the closest in place and shape first, and keeps those that are credible."""
    ones, others = (list(map(FittedPole, f.poles.tolist(), f.errors.tolist(), f.swings.T)) for f in (first, second))
    pairs = []
    lengths = np.outer(np.linalg.norm(first.swings, axis=0), np.linalg.norm(second.swings, axis=0))
    likeness = abs(first.swings.conj().T @ second.swings) / lengths
    for i, one in enumerate(ones):
        for j, other in enumerate(others):
            if (apart := _apart(one, other)) < 1:
                pairs.append((apart + 2 * (1 - likeness[i, j]), i, j))
    unpaired_ones, unpaired_others, swings = dict(enumerate(ones)), dict(enumerate(others)), []
    for unlikeness, i, j in sorted(pairs):
        if unlikeness < 1.5 and i in unpaired_ones and j in unpaired_others:
            mean = _mean(unpaired_ones.pop(i), unpaired_others.pop(j))
            if _is_credible(mean, seconds, MAX_ERROR_OVER_BOUND):
                swings.append(mean)
    for alone in (*unpaired_ones.values(), *unpaired_others.values()):
        weak = -alone.pole.real < MAX_DAMPING_ALONE * abs(alone.pole)
        if (
            weak
            and np.linalg.norm(alone.rms) > LEAST_RMS_ALONE
            and _is_credible(alone, seconds, MAX_ERROR_ALONE)
            and all(_apart(alone, s) > 1 for s in swings)
        ):
            swings.append(FittedPole(alone.pole, 2 * alone.error, alone.rms))
    return swings


def _widened(swing: FittedPole, seconds: float, loadings: np.ndarray) -> FittedPole:
    """Maps a pole onto the channels, and widens its error by what the model itself cannot express.

    Modes that lie closer than their widths pass for one broad mode, unless their shapes part them. That is likelier
    for a broad pole, a faint one, one that is poorly known, and with few components. The constants make the intervals
    of `benchmarks.mode_reliability` hold.
    """
    decay, width = max(-swing.pole.real, 0.0), len(swing.rms)
    vague = swing.error / _bound(swing, seconds)
    overlap = decay * (0.9 + 4 / width) * math.sqrt(vague / (np.linalg.norm(swing.rms) + 1e-9))
    error = math.hypot(swing.error * (1 + 0.7 / width), LEAST_ERROR_SHARE * decay)
    return FittedPole(swing.pole, error, loadings @ swing.rms, overlap)


def _bound(swing: FittedPole, seconds: float) -> float:
    """Cramér and Rao's, on the error of the decay rate from ambient data."""
    return math.sqrt((abs(swing.pole.real) + 1 / seconds) / seconds)


def _apart(one: FittedPole, other: FittedPole) -> float:
    """Above 1 when they cannot be the same pole."""
    return abs(one.pole - other.pole) / (3 * max(one.error, other.error) + 0.02 * abs(one.pole))


def _mean(one: FittedPole, other: FittedPole) -> FittedPole:
    """Unweighted: the error grows with the damping, so weights would favour whichever model errs low."""
    variance = (one.error**2 + other.error**2) / 2 + abs(one.pole - other.pole) ** 2 / 8
    turned = other.rms * np.exp(1j * np.angle(np.vdot(other.rms, one.rms)))
    return FittedPole((one.pole + other.pole) / 2, math.sqrt(variance), (one.rms + turned) / 2)


def _is_credible(swing: FittedPole, seconds: float, over_bound: float) -> bool:
    weak = abs(swing.pole.real) < MAX_DAMPING * abs(swing.pole)
    return bool(weak and 0 < swing.error < over_bound * _bound(swing, seconds))


def _loadings(
    signals: np.ndarray,
    components: np.ndarray,
    chosen: np.ndarray,
    spectrum: np.ndarray,
    basis: np.ndarray,
    rate_hz: float,
    emphasis: Emphasis,
) -> np.ndarray:
    """Each channel as a combination of the components; one that was left out, over the samples that it has."""
    products = basis.T @ (spectrum.T @ spectrum)
    loadings = np.linalg.lstsq(products @ basis, products, rcond=1e-12)[0].T
    for k in np.flatnonzero(~chosen):
        both = np.column_stack([components, signals[:, k]])
        present = np.isfinite(both).all(axis=1)
        if present.sum() > 10 * both.shape[1]:
            bins = band_spectrum(np.where(present[:, None], both, np.nan), rate_hz, emphasis)
            loadings[k] = np.linalg.lstsq(bins[:, :-1], bins[:, -1], rcond=1e-6)[0]
    return loadings


def identify_window(
    signals: np.ndarray,
    is_speed: np.ndarray,
    rate_hz: float,
    emphasis: Emphasis,
    most: int,
    shortest_s: float = SHORTEST_S,
) -> Identified:
    """Identifies a window as a whole, with at `most` that many components.

    This serves fleets too wide for the accumulator, and windows that have had forced oscillations taken out.
    """
    if len(is_speed) <= MAX_ACCUMULATED:
        levels = AngleAccumulator(is_speed, rate_hz, len(signals))
        levels.push(signals)
        return identify(levels, signals, emphasis, most, shortest_s)

    samples = np.isfinite(signals).sum(axis=0)
    if samples.max() < 10 * rate_hz:
        return Identified.nothing(len(is_speed), samples.max() / rate_hz)
    spectrum = band_spectrum(signals, rate_hz, emphasis)
    spread = band_rms(spectrum)
    chosen = (spread > 0) & (samples >= LEAST_COVERAGE * np.quantile(samples[samples > 0], 0.75))
    # No more than the model will take: all components have the same rms, so it could not choose among them again.
    present = np.isfinite(signals).sum(axis=1) >= LEAST_COVERAGE * chosen.sum()
    rows = int(complete_rows(present, 2 * PAST_SAMPLES[1]).sum())
    basis, _ = choose_basis(spectrum, chosen, is_speed, max(2, min(most, rows // ROWS_PER_COMPONENT)))
    if not basis.shape[1]:
        return Identified.nothing(len(is_speed), 0.0)
    # Each relative speed rides on the common one again, so that they are speeds like any others.
    of_speeds = abs(basis[is_speed]).any(axis=0)
    mixing = np.diag(1 / np.linalg.norm(basis, axis=0))
    if of_speeds.any():
        common = np.flatnonzero(of_speeds)[-1]
        mixing[common, of_speeds] = 1 / (basis[:, common].sum() or 1.0)
    found = identify_window(project(signals, basis, is_speed) @ mixing, of_speeds, rate_hz, emphasis, most, shortest_s)
    loadings = matmul(spectrum.T, np.linalg.pinv(matmul(spectrum, basis)).T) @ np.linalg.pinv(mixing).T
    swings = [replace(swing, rms=loadings @ swing.rms) for swing in found.swings]
    return Identified(swings, found.used_s, chosen & found.chosen.any(), spread, found.order)
