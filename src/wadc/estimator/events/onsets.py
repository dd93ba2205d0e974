"""Where a free swing begins and where it ends: at a disturbance, at a gap, or in the noise."""

import math

import numpy as np

from wadc.estimator.events.bands import SUDDEN_RATIO
from wadc.estimator.events.ringdown import swing_basis, without_recovery
from wadc.estimator.signals.history import Ring

SMEAR_S = 0.5  # the decimation filter shows a disturbance this much early
SEARCH_S = 2.5  # the band filters answer up to this late
PREDICTOR_LAGS = 8
LEAST_KINK = 0.1  # of the swing's usual step between samples: a solver's own errors are smaller
STILL_SHARE = 0.02  # of the swing that follows: the filter's smear is no larger
LEVEL_S = 3.0  # over which a swing's level is taken


def onset_before(ring: Ring, trigger_s: float, channels: int | slice) -> float:
    """The time at which those channels first moved at half their fastest."""
    first = ring.number(trigger_s - SEARCH_S)
    signals = np.column_stack([ring.read(first, ring.number(trigger_s + SMEAR_S))[:, channels]])
    if len(signals) < 2:
        return trigger_s
    steps = np.nan_to_num(abs(np.diff(signals, axis=0)))
    motion = np.sum(steps / (steps.max(axis=0) + 1e-30), axis=1)
    return ring.time_s(first + int(np.argmax(motion >= 0.5 * motion.max())) + 0.5)


def is_still_before(ring: Ring, onset_s: float) -> bool:
    """Whether most channels were at rest until then, as in a simulation before its disturbance."""
    before = ring.read(ring.number(onset_s - SEARCH_S), ring.number(onset_s - SMEAR_S / 2))
    after = ring.read(ring.number(onset_s), ring.number(onset_s + SEARCH_S))
    before, after = (x[unbroken(x)] for x in (before, after))
    if min(len(before), len(after)) < 4:
        return False
    still = np.median(abs(np.diff(before, axis=0)), axis=0) < STILL_SHARE * abs(np.diff(after, axis=0)).mean(axis=0)
    return bool(still.mean() > 0.5)


def unbroken(signals: np.ndarray) -> slice:
    """The first stretch in which most channels have data."""
    present = np.isfinite(signals).sum(axis=1)
    whole = np.append(present > present.max(initial=0) / 2, False)
    first = int(np.argmax(whole))
    return slice(first, first + int(np.argmin(whole[first:])))


def next_disturbance(signals: np.ndarray, rate_hz: float, is_speed: np.ndarray) -> int | None:
    """The first sample that the swing before it does not foretell. A free swing, however large, is predictable."""
    if len(signals) < 5 * PREDICTOR_LAGS:
        return None
    levels = np.where(np.isfinite(signals).all(axis=0), signals - signals[0], 0).astype(float)
    basis = swing_basis(without_recovery(levels, rate_hz), levels[:0], rate_hz, is_speed)[:, :3]
    if not basis.shape[1]:
        return None
    steps = np.diff(levels @ basis, axis=0)
    errors = _prediction_errors(steps)
    least = max(SUDDEN_RATIO * np.median(errors), LEAST_KINK * np.linalg.norm(steps - steps.mean(axis=0), axis=1).std())
    smear, span = round(SMEAR_S * rate_hz), max(PREDICTOR_LAGS, round(2 * rate_hz))
    for t in np.flatnonzero(errors > least):
        earlier = errors[max(0, t - smear - span) : max(0, t - smear)]
        if len(earlier) >= 4 and errors[t] > SUDDEN_RATIO * math.sqrt(np.mean(earlier**2)):
            near = errors[t : t + smear + 1]
            return int(t + np.argmax(near > 0.5 * near.max())) + PREDICTOR_LAGS + 1
    return None


def _prediction_errors(x: np.ndarray) -> np.ndarray:
    """Of one autoregression for all columns, reweighted so that a disturbance does not bend it."""
    stacked = np.lib.stride_tricks.sliding_window_view(x, PREDICTOR_LAGS + 1, axis=0)
    weights = np.ones(len(stacked))
    for _ in range(3):
        rows = (stacked * weights[:, None, None]).reshape(-1, PREDICTOR_LAGS + 1)
        predictor = np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=None)[0]
        errors = np.linalg.norm(stacked[..., -1] - stacked[..., :-1] @ predictor, axis=1)
        weights = 1 / np.maximum(errors, 2 * np.median(errors) + 1e-30)
    return errors


def has_grown(swing: np.ndarray) -> bool:
    """Whether most channels move half as fast again in its last third as in its first."""
    early, _, late = (part.std(axis=0) for part in np.array_split(np.nan_to_num(np.diff(swing, axis=0)), 3))
    return bool(np.sum(late > 1.5 * early) > np.count_nonzero(late) / 2)


def ringing_samples(swing: np.ndarray, ambient: np.ndarray, rate_hz: float) -> int:
    """How long a swing stands above the ambient noise. What follows would only blur its fit."""
    span = max(4, round(LEVEL_S * rate_hz))

    def levels(x: np.ndarray) -> np.ndarray:
        return x[: len(x) // span * span].reshape(-1, span, x.shape[1]).std(axis=1)

    if len(ambient) < span or len(swing) < 2 * span:
        return len(swing)
    usual = np.nan_to_num(np.sort(levels(ambient), axis=0)[len(ambient) // span // 2])  # the median; gaps sort last
    now = np.nan_to_num(levels(swing))
    channel = np.argmax(now[0] / (usual + 0.01 * now[0] + 1e-30))
    loud = np.flatnonzero(now[:, channel] > 2 * usual[channel])
    return span * max(2, loud[-1] + 2 if len(loud) else 0)
