"""The last step before the wire: gain, limits and ramp rates, and a model of what the actuators then deliver."""

from collections.abc import Sequence

import numpy as np

from wadc.controller.design import Actuation
from wadc.support.checkpoint import Checkpointed
from wadc.support.jit import jit

REMEMBERED_WRITES = 512  # over four seconds at any rate, against a dead time and delay of at most three
MIN, MAX, RAMP, LAG, DEAD = range(5)


@jit
def _limit(
    law_mw: np.ndarray,
    acting: np.ndarray,
    machine: np.ndarray,
    gain: float,
    elapsed_s: float,
    ratings: np.ndarray,
    mw: np.ndarray,
    enabled: np.ndarray,
    saturated: np.ndarray,
) -> bool:
    for k in range(len(mw)):
        wanted = gain * law_mw[machine[k]]
        enabled[k] = gain > 0 and acting[machine[k]] and np.isfinite(wanted)
        if enabled[k]:
            reach = ratings[RAMP, k] * elapsed_s if elapsed_s > 0 else 0.0
            mw[k] = min(max(wanted, mw[k] - reach, ratings[MIN, k]), mw[k] + reach, ratings[MAX, k])
        else:
            mw[k] = 0.0  # at once: no ramp rate holds a doubtful setpoint in place
        saturated[k] = enabled[k] and not ratings[MIN, k] < mw[k] < ratings[MAX, k]
    return bool(saturated.any())


@jit
def _deliver(
    times_s: np.ndarray,
    written_mw: np.ndarray,
    newest: int,
    end_s: float,
    period_s: float,
    ratings: np.ndarray,
    machine: np.ndarray,
    lagged_mw: np.ndarray,
    mean_mw: np.ndarray,
) -> None:
    for k in range(len(machine)):
        until_s = end_s - ratings[DEAD, k]
        from_s, energy = until_s - period_s, 0.0
        for back in range(len(times_s)):
            row = (newest - back) % len(times_s)
            if times_s[row] < until_s:
                energy += written_mw[row, k] * (until_s - max(times_s[row], from_s))
                until_s = times_s[row]
                if until_s <= from_s:
                    break
        held_mw, lag_s = energy / period_s, max(ratings[LAG, k], 1e-6)
        change_mw = (held_mw - lagged_mw[k]) * (1 - np.exp(-period_s / lag_s))
        lagged_mw[k] += change_mw
        mean_mw[machine[k]] = held_mw - change_mw * lag_s / period_s


@jit
def _lagged_at(times_s: np.ndarray, written_mw: np.ndarray, newest: int, at_s: float, lag_s: float) -> float:
    """y(t) = Σ u_i·(e^−(t−t_(i+1))/τ − e^−(t−t_i)/τ), from the newest write before `at_s` back."""
    mw, left = 0.0, 1.0
    for back in range(len(times_s)):
        row = (newest - back) % len(times_s)
        earlier = np.exp(min(times_s[row] - at_s, 0.0) / max(lag_s, 1e-6))
        if earlier < left:
            mw, left = mw + written_mw[row] * (left - earlier), earlier
            if left < 1e-6:
                break
    return mw


class Output(Checkpointed):
    STATE = ("mw", "enabled", "saturated", "expected_mw", "_times_s", "_written_mw", "_newest")

    def __init__(self, machine_names: Sequence[str], actuations: Sequence[Actuation]) -> None:
        count = len(actuations)
        self.machine = np.array([machine_names.index(each.generator) for each in actuations], dtype=np.int64)
        rows = [(each.min_mw, each.max_mw, each.ramp_mw_s, each.lag_s, each.dead_time_s) for each in actuations]
        self._ratings = np.array(rows, dtype=float).reshape(count, 5).T.copy()
        self.mw, self.expected_mw = np.zeros(count), np.zeros(count)
        self.enabled, self.saturated = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
        self._times_s, self._written_mw = np.zeros(REMEMBERED_WRITES), np.zeros((REMEMBERED_WRITES, count))
        self._newest = 0

    def limit(self, law_mw: np.ndarray, acting: np.ndarray, gain: float, elapsed_s: float) -> bool:
        """Sets `mw` and `enabled` from the law's wish for each machine. Returns whether any is at a limit."""
        return _limit(
            law_mw, acting, self.machine, gain, elapsed_s, self._ratings, self.mw, self.enabled, self.saturated
        )

    def note_written(self, at_s: float) -> None:
        self._newest = (self._newest + 1) % REMEMBERED_WRITES
        self._times_s[self._newest], self._written_mw[self._newest] = at_s, self.mw

    def deliver(self, end_s: float, period_s: float, mean_mw: np.ndarray) -> None:
        """Advances the model over one frame. `expected_mw` is then at `end_s`, and `mean_mw` over the frame."""
        history = self._times_s, self._written_mw, self._newest
        _deliver(*history, end_s, period_s, self._ratings, self.machine, self.expected_mw, mean_mw)

    def expected_at(self, actuator: int, at_s: float) -> float:
        """What the writes should have made it deliver at a moment of the last second or so."""
        history = self._times_s, self._written_mw[:, actuator], self._newest
        return _lagged_at(*history, at_s - self._ratings[DEAD, actuator], self._ratings[LAG, actuator])
