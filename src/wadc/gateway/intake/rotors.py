"""Phasors to rotor speeds, and the judgement of each sample on the way.

The angle is that of E′ = V + jX′I. With X′ = 0 it is the bus angle. A bad sample is bridged at the last good speed,
so the next good one puts the angle right again; a machine with too many is lost, and its speed is NaN.
A step of the network is bridged too, but there the angle stays where the step has put it.
"""

import math

import numpy as np

from wadc.gateway.intake import network_steps
from wadc.gateway.intake.network_steps import is_stepping
from wadc.gateway.messages.instant import AMPERES_IM, AMPERES_RE, VOLTS_IM, VOLTS_RE, Instant
from wadc.gateway.messages.quality import ABSURD, DEAD, FROZEN, GOOD, MISSING, SETTLING, SPIKING
from wadc.support.checkpoint import Checkpointed
from wadc.support.jit import jit

BRIDGE_S = 0.1
SETTLE_S = 0.2  # of good samples before a lost machine counts again
SMOOTH_S = 0.1  # time constant of the speed that predicts the next angle
MAX_ACCELERATION_RAD_S2 = 12.0  # about 2 Hz/s: more than a rotor does, short of a fault at its terminals
FAULT_SPEED_RAD_S = 5.0  # that a rotor may have gained in a short circuit
SPIKE_SIGMAS = 8.0
NOISE_MEMORY_S = 2.0
FIRST_NOISE_RAD, MAX_NOISE_RAD = 0.003, 0.02  # past that, random angles would be learnt as noise
MAX_SPEED_RAD_S = math.tau * 4.9  # beyond it the tracker could lock on to an alias, a whole turn a frame away
MAX_BAD_SHARE, BAD_MEMORY_S = 0.35, 1.0
DEAD_PU, MAX_VOLTAGE_PU, MAX_EMF_PU = 0.05, 3.0, 10.0

ANGLE, SMOOTH_SPEED, VARIANCE, BAD_RUN, GOOD_RUN, BAD_SHARE, VOLTAGE_PU, JUMPED, POWER_MW = range(9)
LAST = 9  # and three more columns: the phasors of the sample before


@jit
def _judge(values: np.ndarray, state: np.ndarray, reactance_ohm: float, base_v: float) -> tuple[int, float, float]:
    """A sample's own faults, its angle, and its voltage in per unit."""
    repeated = True
    for column in range(4):
        repeated = repeated and values[column] == state[LAST + column]
        state[LAST + column] = values[column]
    volts = complex(values[VOLTS_RE], values[VOLTS_IM])
    emf = volts + 1j * reactance_ohm * complex(values[AMPERES_RE], values[AMPERES_IM])
    voltage_pu, code = 1.0, GOOD
    if not (np.isfinite(emf.real) and np.isfinite(emf.imag)):
        code = ABSURD
    elif base_v > 0:
        voltage_pu = abs(volts) / base_v
        if voltage_pu > MAX_VOLTAGE_PU or abs(emf) > MAX_EMF_PU * base_v:
            code = ABSURD
        elif voltage_pu < DEAD_PU or (reactance_ohm > 0 and emf == volts):
            code = DEAD
    if code == GOOD and repeated:
        code = FROZEN
    return code, math.atan2(emf.imag, emf.real), voltage_pu


@jit
def _surprise(angle: float, state: np.ndarray, period_s: float) -> tuple[float, float]:
    """How far an angle is off its course, and how far it may be."""
    surprise = angle - state[ANGLE] - state[SMOOTH_SPEED] * period_s
    # Time without data widens what is allowed. Time after a jump does not, or a step would get in late.
    blind_s = period_s if state[JUMPED] else (1 + state[BAD_RUN]) * period_s
    noise = min(math.sqrt(state[VARIANCE]), MAX_NOISE_RAD)
    allowed = MAX_ACCELERATION_RAD_S2 * blind_s * (SMOOTH_S + blind_s) + SPIKE_SIGMAS * noise
    return surprise - math.tau * np.rint(surprise / math.tau), allowed


@jit
def _follow(state: np.ndarray, code: int, angle: float, leeway_rad: float, period_s: float) -> tuple[int, float]:
    """Takes one sample, or bridges it. Returns its code and the speed."""
    surprise, speed = 0.0, state[SMOOTH_SPEED]
    if code == GOOD and state[GOOD_RUN] > 0:
        surprise, allowed = _surprise(angle, state, period_s)
        if state[GOOD_RUN] > 1:
            counted = min(abs(surprise), 3 * min(math.sqrt(state[VARIANCE]), MAX_NOISE_RAD) + 1e-5)
            state[VARIANCE] += period_s / NOISE_MEMORY_S * (counted**2 - state[VARIANCE])
            code = SPIKING if abs(surprise) > allowed + leeway_rad else GOOD
        if code == GOOD and abs(speed) > MAX_SPEED_RAD_S:
            code = ABSURD
    if code != GOOD:
        state[ANGLE] += speed * period_s
        return code, speed
    state[SMOOTH_SPEED] += (1 - math.exp(-period_s / SMOOTH_S) if state[GOOD_RUN] > 1 else 1.0) * surprise / period_s
    state[ANGLE] = angle
    return code, speed + surprise / period_s


@jit
def _track(
    values: np.ndarray,
    quality: np.ndarray,
    reactance_ohm: np.ndarray,
    base_v: np.ndarray,
    period_s: float,
    states: np.ndarray,
    stations: np.ndarray,
    grid: np.ndarray,
    speed: np.ndarray,
    health: np.ndarray,
) -> None:
    bridge, settle = math.ceil(BRIDGE_S / period_s), math.ceil(SETTLE_S / period_s)
    codes, trusted = quality.astype(np.int64), np.zeros(len(speed), dtype=np.bool_)
    angles, voltages_pu, angle_jumps = np.zeros(len(speed)), np.ones(len(speed)), False
    for m, state in enumerate(states):
        if codes[m] == GOOD:
            codes[m], angles[m], voltages_pu[m] = _judge(values[m], state, reactance_ohm[m], base_v[m])
        trusted[m] = state[GOOD_RUN] > settle and (codes[m] == GOOD or voltages_pu[m] < DEAD_PU)
        if state[GOOD_RUN] <= settle:
            stations[m, network_steps.MAGNITUDE] = 0.0
        elif codes[m] == GOOD:
            surprise, allowed = _surprise(angles[m], state, period_s)
            angle_jumps = angle_jumps or abs(surprise) > allowed
    speeds = states[:, SMOOTH_SPEED]
    stepping = is_stepping(values, trusted, speeds, angle_jumps, period_s, stations, grid)
    leeway_rad = FAULT_SPEED_RAD_S * period_s * (grid[network_steps.SINCE_STEP_S] < 3 * SMOOTH_S)
    for m, state in enumerate(states):
        smoothing = 1 - math.exp(-period_s / SMOOTH_S) if state[GOOD_RUN] > 1 else 1.0
        if stepping and trusted[m]:
            code, speed[m], state[ANGLE], smoothing = GOOD, state[SMOOTH_SPEED], angles[m], 1.0
        else:
            code, speed[m] = _follow(state, codes[m], angles[m], leeway_rad, period_s)
        state[JUMPED] = code == SPIKING or (code != GOOD and state[JUMPED] > 0)
        state[BAD_SHARE] += period_s / BAD_MEMORY_S * ((code != GOOD) - state[BAD_SHARE])
        if code == GOOD:
            state[VOLTAGE_PU] += smoothing * (voltages_pu[m] - state[VOLTAGE_PU])
            in_phase = values[m, VOLTS_RE] * values[m, AMPERES_RE] + values[m, VOLTS_IM] * values[m, AMPERES_IM]
            state[POWER_MW], state[BAD_RUN] = state[POWER_MW] if stepping and trusted[m] else 3e-6 * in_phase, 0
            state[GOOD_RUN] += 1
        else:
            state[BAD_RUN] += 1
            if state[BAD_RUN] > bridge or state[GOOD_RUN] <= settle:
                state[GOOD_RUN] = state[SMOOTH_SPEED] = 0
        if state[GOOD_RUN] > settle and state[BAD_SHARE] < MAX_BAD_SHARE:
            health[m] = GOOD
        else:
            speed[m] = np.nan
            if code != GOOD:
                health[m] = code
            elif health[m] == GOOD:
                health[m] = SETTLING


class Rotors(Checkpointed):
    STATE = ("states", "speed_rad_s", "health", "_stations", "_grid")
    ADDED = ("_stations", "_grid")

    def __init__(self, rate_hz: float, reactance_ohm: np.ndarray, base_v: np.ndarray) -> None:
        """`base_v` is one per unit, line to neutral; zero where it is unknown."""
        self._period_s, self._reactance_ohm, self._base_v = 1 / rate_hz, reactance_ohm, base_v
        self.bridged_frames = math.ceil(BRIDGE_S * rate_hz)
        self.states = np.zeros((len(base_v), LAST + 4))
        self.states[:, VARIANCE] = FIRST_NOISE_RAD**2
        self.speed_rad_s = np.full(len(base_v), np.nan)
        self.health = np.full(len(base_v), MISSING, dtype=np.uint8)
        self._stations, self._grid = np.zeros((len(base_v), network_steps.STATION_COLUMNS)), network_steps.calm_grid()

    def update(self, instant: Instant) -> np.ndarray:
        """The change of each angle over the last frame, times the rate. The array is used again."""
        constants = self._reactance_ohm, self._base_v, self._period_s
        states = self.states, self._stations, self._grid
        _track(instant.values, instant.quality, *constants, *states, self.speed_rad_s, self.health)
        return self.speed_rad_s

    def lose(self) -> None:
        """After a gap too long to bridge."""
        self.states[:, GOOD_RUN] = self.states[:, SMOOTH_SPEED] = 0
        self.speed_rad_s[:], self.health[:] = np.nan, MISSING

    @property
    def power_mw(self) -> np.ndarray:
        """At each machine's last good sample."""
        return self.states[:, POWER_MW]

    @property
    def voltage_pu(self) -> np.ndarray:
        return self.states[:, VOLTAGE_PU]

    @property
    def dip(self) -> tuple[int, float]:
        """While a short circuit lasts: the point where the voltage fell most, and by what share. Else that is zero."""
        return int(self._grid[network_steps.DEEPEST_STATION]), float(self._grid[network_steps.DEPTH])

    @property
    def since_dip_s(self) -> float:
        return float(self._grid[network_steps.SINCE_DIP_S])
