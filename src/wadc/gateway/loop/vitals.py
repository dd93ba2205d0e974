"""The grid's vital signs, from the machines' speeds: frequency, swing energy, and whether it is still in one piece."""

import math

import numpy as np

from wadc.support.checkpoint import Checkpointed
from wadc.support.jit import jit

SMOOTH_S = 0.06  # each of two stages: they pass the swings, and not the noise of differencing
WASHOUT_S = 3.0
FAST_SLIP_S, SLOW_SLIP_S = 2.0, 30.0
MAX_SLIP_RAD = math.pi  # within about SLOW_SLIP_S: machines that drift further are not in step
LATELY_S, PULL_MEMORY_S = 1.0, 2.0
STAGE, SMOOTH, MEAN, FAST_SLIP, SLOW_SLIP = range(5)
MOVED, USUAL_POWER, KNOWN = range(5, 8)


@jit
def _update(
    speed: np.ndarray, power_mw: np.ndarray, inertia: np.ndarray, period_s: float, states: np.ndarray, swing: np.ndarray
) -> tuple[float, float, float, float, float, float]:
    """Takes one frame. Returns the centre's speed, the energy, the split and the slip, and those of `_movement`."""
    total = centre = 0.0
    for m in range(len(speed)):
        if np.isfinite(speed[m]):
            total += inertia[m]
            centre += inertia[m] * speed[m]
    centre /= max(total, 1e-30)
    smoothing, energy = 1 - math.exp(-period_s / SMOOTH_S), 0.0
    for m in range(len(speed)):
        state = states[m]
        if not np.isfinite(speed[m]):
            state[:], swing[m] = 0.0, np.nan
            continue
        relative = speed[m] - centre
        state[STAGE] += smoothing * (relative - state[STAGE])
        state[SMOOTH] += smoothing * (state[STAGE] - state[SMOOTH])
        state[MEAN] += period_s / WASHOUT_S * (state[SMOOTH] - state[MEAN])
        state[FAST_SLIP] += period_s * (relative - state[FAST_SLIP] / FAST_SLIP_S)
        slip = state[SLOW_SLIP] + period_s * (relative - state[SLOW_SLIP] / SLOW_SLIP_S)
        state[SLOW_SLIP] = min(max(slip, -MAX_SLIP_RAD * 1.2), MAX_SLIP_RAD * 1.2)  # so that it clears soon after
        swing[m] = state[SMOOTH]
        energy += inertia[m] / total * (state[SMOOTH] - state[MEAN]) ** 2
    moved, pull = _movement(speed, centre, power_mw, inertia, period_s, states)
    return centre, energy, _spread(states[:, FAST_SLIP]) / FAST_SLIP_S, _spread(states[:, SLOW_SLIP]), moved, pull


@jit
def _spread(values: np.ndarray) -> float:
    least = most = values[0]
    for value in values:
        least, most = min(least, value), max(most, value)
    return most - least


@jit
def _movement(
    speed: np.ndarray, centre: float, power_mw: np.ndarray, inertia: np.ndarray, period_s: float, states: np.ndarray
) -> tuple[float, float]:
    """How far the angles have lately moved about their centre, and the powers over the inertias, as weighted rms."""
    total, moved, pulled = 1e-30, 0.0, 0.0
    for m in range(len(speed)):
        if np.isfinite(speed[m]):
            state = states[m]
            if not state[KNOWN]:
                state[USUAL_POWER], state[KNOWN] = power_mw[m], 1.0
            state[MOVED] += period_s * (speed[m] - centre - state[MOVED] / LATELY_S)
            state[USUAL_POWER] += period_s / LATELY_S * (power_mw[m] - state[USUAL_POWER])
            total += inertia[m]
            moved += inertia[m] * state[MOVED] ** 2
            pulled += (power_mw[m] - state[USUAL_POWER]) ** 2 / inertia[m]
    return math.sqrt(moved / total), math.sqrt(pulled / total)


class Vitals(Checkpointed):
    STATE = (
        "_states",
        "swing_rad_s",
        "frequency_error_hz",
        "energy",
        "split_hz",
        "slip_rad",
        "moved_rad",
        "pull_rad_s2",
    )

    def __init__(self, rate_hz: float, inertia: np.ndarray) -> None:
        """`inertia` is in MW per rad/s²."""
        self._period_s, self._inertia = 1 / rate_hz, inertia
        self._smoothing = 1 - math.exp(-self._period_s / SMOOTH_S)
        self._states = np.zeros((len(inertia), 8))
        self.swing_rad_s = np.full(len(inertia), np.nan)  # smoothed speeds about the centre of inertia
        self.frequency_error_hz = 0.0  # of the centre of inertia, from nominal
        self.energy = 0.0  # mean square swing, in (rad/s)²
        self.split_hz = 0.0  # lasting difference between the fastest machine and the slowest
        self.slip_rad = 0.0  # how far they have lately drifted apart
        self.moved_rad = 0.0  # rms, in about the last second
        self.pull_rad_s2 = 0.0  # the change of electrical power over inertia, rms: its recent peak

    def update(self, speed_rad_s: np.ndarray, power_mw: np.ndarray) -> None:
        centre, self.energy, split, self.slip_rad, self.moved_rad, pull = _update(
            speed_rad_s, power_mw, self._inertia, self._period_s, self._states, self.swing_rad_s
        )
        self.frequency_error_hz += self._smoothing * (centre / math.tau - self.frequency_error_hz)
        self.split_hz = split / math.tau
        self.pull_rad_s2 = max(pull, self.pull_rad_s2 * (1 - self._period_s / PULL_MEMORY_S))
