"""The last step before the wire: gain, limits and ramp rates, and a model of what the actuators then deliver."""

from collections.abc import Sequence

import numpy as np

from wadc.controller.runtime.design import Actuation
from wadc.support.checkpoint import Checkpointed
from wadc.support.jit import jit

REMEMBERED_WRITES = 512  # over four seconds at any rate, against a dead time and delay of at most three
MIN, MAX, RAMP, LAG, DEAD = range(5)


@jit
def _limit(
    wishes: np.ndarray,
    watermark: np.ndarray,
    acting: np.ndarray,
    gain: float,
    elapsed_s: float,
    ratings: np.ndarray,
    headroom: np.ndarray,
    setpoints: np.ndarray,
    enabled: np.ndarray,
    saturated: np.ndarray,
    marked: np.ndarray,
    peaks: np.ndarray,
    saturated_s: np.ndarray,
) -> bool:
    any_saturated = False
    for k in range(len(setpoints)):
        wanted = gain * wishes[k] + watermark[k]  # whole from the start of a ramp, which it must vouch for
        lowest, highest = max(ratings[MIN, k], headroom[0, k]), min(ratings[MAX, k], headroom[1, k])
        enabled[k] = gain > 0 and acting[k] and np.isfinite(wanted)
        if enabled[k]:
            reach = ratings[RAMP, k] * elapsed_s if elapsed_s > 0 else 0.0
            ramped = min(max(wanted, setpoints[k] - reach), setpoints[k] + reach)
            setpoints[k] = min(max(ramped, lowest), highest)
        else:
            setpoints[k] = 0.0  # at once: no ramp rate holds a doubtful setpoint in place
        marked[k] = watermark[k] if enabled[k] else 0.0
        saturated[k] = enabled[k] and not lowest < setpoints[k] < highest
        peaks[k] = max(peaks[k], abs(setpoints[k]))
        if saturated[k]:
            any_saturated = True
            saturated_s[k] += elapsed_s
    return any_saturated


@jit
def _mean_held(times_s: np.ndarray, written: np.ndarray, newest: int, until_s: float, period_s: float) -> float:
    from_s, area = until_s - period_s, 0.0
    for back in range(len(times_s)):
        row = (newest - back) % len(times_s)
        if times_s[row] < until_s:
            area += written[row] * (until_s - max(times_s[row], from_s))
            until_s = times_s[row]
            if until_s <= from_s:
                break
    return area / period_s


@jit
def _deliver(
    times_s: np.ndarray,
    written: np.ndarray,
    marks: np.ndarray,
    newest: int,
    end_s: float,
    period_s: float,
    ratings: np.ndarray,
    lagged: np.ndarray,
    arrived: np.ndarray,
    delivered: np.ndarray,
    watermark: np.ndarray,
) -> None:
    for k in range(len(lagged)):
        watermark[k] = _mean_held(times_s, marks[:, k], newest, end_s, period_s)
        arrived[k] = _mean_held(times_s, written[:, k], newest, end_s, period_s)
        held = _mean_held(times_s, written[:, k], newest, end_s - ratings[DEAD, k], period_s)
        lag_s = max(ratings[LAG, k], 1e-6)
        change = (held - lagged[k]) * (1 - np.exp(-period_s / lag_s))
        lagged[k] += change
        delivered[k] = held - change * lag_s / period_s


@jit
def _lagged_at(times_s: np.ndarray, written: np.ndarray, newest: int, at_s: float, lag_s: float) -> float:
    """y(t) = Σ u_i·(e^−(t−t_(i+1))/τ − e^−(t−t_i)/τ), from the newest write before `at_s` back."""
    value, left = 0.0, 1.0
    for back in range(len(times_s)):
        row = (newest - back) % len(times_s)
        earlier = np.exp(min(times_s[row] - at_s, 0.0) / max(lag_s, 1e-6))
        if earlier < left:
            value, left = value + written[row] * (left - earlier), earlier
            if left < 1e-6:
                break
    return value


class Output(Checkpointed):
    STATE = ("setpoints", "enabled", "saturated", "_lagged", "_times_s", "_written", "_newest", "measured_s", "_marks")
    ADDED = ("measured_s", "_marks")

    def __init__(self, actuations: Sequence[Actuation]) -> None:
        count = len(actuations)
        rows = [(each.minimum, each.maximum, each.ramp_per_s, each.lag_s, each.dead_time_s) for each in actuations]
        self._ratings = np.array(rows, dtype=float).reshape(count, 5).T.copy()
        self.headroom = self._ratings[[MIN, MAX]]  # its owner draws these in to what the devices report
        self.setpoints, self._lagged = np.zeros(count), np.zeros(count)
        self.enabled, self.saturated = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
        self.peaks, self.saturated_s = np.zeros(count), np.zeros(count)  # since the start; its owner stores them
        self._times_s, self._written = np.zeros(REMEMBERED_WRITES), np.zeros((REMEMBERED_WRITES, count))
        self._marked, self._marks = np.zeros(count), np.zeros_like(self._written)  # the watermark's part of those
        self._newest = 0
        self._stated_s = self._ratings[[LAG, DEAD]]
        self.measured_s = np.full((2, count), np.nan)  # the lags and dead times that a probe has found

    def follow_measured(self) -> None:
        self._ratings[[LAG, DEAD]] = np.where(np.isnan(self.measured_s), self._stated_s, self.measured_s)

    def limit(
        self, wishes: np.ndarray, watermark: np.ndarray, acting: np.ndarray, gain: float, elapsed_s: float
    ) -> bool:
        """Sets `setpoints` and `enabled` from the law's wish for each actuator. Returns whether any is at a limit."""
        results = self.setpoints, self.enabled, self.saturated, self._marked, self.peaks, self.saturated_s
        return _limit(wishes, watermark, acting, gain, elapsed_s, self._ratings, self.headroom, *results)

    def note_written(self, at_s: float) -> None:
        self._newest = (self._newest + 1) % REMEMBERED_WRITES
        self._times_s[self._newest], self._written[self._newest] = at_s, self.setpoints
        self._marks[self._newest] = self._marked

    def deliver(
        self, end_s: float, period_s: float, arrived: np.ndarray, delivered: np.ndarray, watermark: np.ndarray
    ) -> None:
        """Advances the model over one frame. It gives the means of the setpoints, their effect and watermark."""
        history = self._times_s, self._written, self._marks, self._newest
        _deliver(*history, end_s, period_s, self._ratings, self._lagged, arrived, delivered, watermark)

    def expected_at(self, actuator: int, at_s: float) -> float:
        """What the writes should have made it deliver at a moment of the last second or so."""
        history = self._times_s, self._written[:, actuator], self._newest
        return _lagged_at(*history, at_s - self._ratings[DEAD, actuator], self._ratings[LAG, actuator])
