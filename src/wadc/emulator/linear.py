"""A grid linearised about its steady state, and its true modes."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from wadc.emulator.dynamics import Dynamics, jacobian

LOWEST_HZ = 0.05
MOSTLY_ROTORS = 0.25  # share of a mode's participation in rotor states, above which it is electromechanical


@dataclass(frozen=True, eq=False)
class TrueMode:
    pole: complex
    shape: np.ndarray  # each machine's speed; the largest is 1
    participation: np.ndarray  # of each machine's speed; they sum to 1

    @property
    def frequency_hz(self) -> float:
        return self.pole.imag / math.tau

    @property
    def damping_pct(self) -> float:
        return -100 * self.pole.real / abs(self.pole)

    @property
    def settling_s(self) -> float:
        return -4 / self.pole.real if self.pole.real < 0 else math.inf


@dataclass(frozen=True, eq=False)
class LinearModel:
    """dx/dt = a·x + b·inputs, with the inputs of `Dynamics`.

    The stations' phasors are (phasor + c_phasor·x + d_phasor·inputs)·exp(j·Δδ), volts in row 0 and amperes in row 1.
    Each is linearised in the frame of the nearest rotor, so the common angle can drift without limit.
    """

    dynamics: Dynamics
    rest: np.ndarray  # the full nonlinear state that x deviates from
    states: np.ndarray  # where each element of x is in that full state
    a: np.ndarray
    b: np.ndarray
    phasor: np.ndarray
    c_phasor: np.ndarray
    d_phasor: np.ndarray
    speed_index: np.ndarray  # per unit speeds in x
    angle_index: np.ndarray

    @property
    def names(self) -> tuple[str, ...]:
        return self.dynamics.names

    @property
    def nominal_hz(self) -> float:
        return self.dynamics.nominal_hz

    @property
    def weights(self) -> np.ndarray:
        """Each machine's share of the inertia."""
        return self.dynamics.stored_mws / self.dynamics.stored_mws.sum()

    @property
    def b_power(self) -> np.ndarray:
        """Of a megawatt on each machine's shaft."""
        return self.b[:, self.dynamics.shaft_inputs]

    @property
    def b_actuator(self) -> np.ndarray:
        """Of what each actuator delivers, in its own unit."""
        return self.b[:, self.dynamics.actuator_inputs]

    @property
    def frame_index(self) -> np.ndarray:
        """Where in x the angle of each station's frame is."""
        return self.angle_index[self.dynamics.nearest_machine]

    @cached_property
    def c_angle(self) -> np.ndarray:
        """x to the angle of each station's voltage."""
        return (self.c_phasor[0] / self.phasor[0, :, None]).imag + np.eye(len(self.a))[self.frame_index]

    @property
    def d_angle(self) -> np.ndarray:
        """What each actuator does to those angles at once, through the network."""
        return (self.d_phasor[0][:, self.dynamics.actuator_inputs] / self.phasor[0, :, None]).imag

    @cached_property
    def c_rotor(self) -> np.ndarray:
        """x to the angle of V + jX′I, which is what a gateway takes for a rotor's angle, from a PMU at its machine."""
        machines = self.dynamics
        reactance = 1j * machines.transient_reactance_pu * machines.rated_kv**2 / machines.rating_mva
        behind = self.phasor[0] + reactance * self.phasor[1]
        change = self.c_phasor[0] + reactance[:, None] * self.c_phasor[1]
        return (change / behind[:, None]).imag + np.eye(len(self.a))[self.angle_index]

    @property
    def swing_matrix(self) -> np.ndarray:
        """The part of `a` on [angles, speeds in rad/s]. For classical machines that is all of it: the paper's A."""
        rotors = np.r_[self.angle_index, self.speed_index]
        scale = np.repeat([1, math.tau * self.nominal_hz], len(self.names))
        return scale[:, None] * self.a[np.ix_(rotors, rotors)] / scale

    @cached_property
    def poles(self) -> np.ndarray:
        return np.linalg.eigvals(self.a).astype(complex)

    @cached_property
    def modes(self) -> list[TrueMode]:
        """The modes in which machines swing against each other, by rising frequency."""
        poles, left, right = linalg.eig(self.a, left=True)
        modes = []
        for k in np.argsort(poles.imag):
            share, shape = abs(left[:, k] * right[:, k]), right[self.speed_index, k]
            in_rotors = share[self.speed_index].sum() + share[self.angle_index].sum()
            if poles[k].imag < math.tau * LOWEST_HZ or in_rotors < MOSTLY_ROTORS * share.sum():
                continue
            if abs(self.weights @ shape) ** 2 > 0.5 * self.weights @ abs(shape) ** 2:
                continue  # all machines move together: the governors' mode
            participation = share[self.speed_index] / share[self.speed_index].sum()
            modes.append(TrueMode(complex(poles[k]), shape / shape[abs(shape).argmax()], participation))
        return modes

    def discrete(self, rate_hz: float) -> tuple[np.ndarray, np.ndarray]:
        """F and G of x⁺ = F·x + G·inputs, exact for inputs held over a frame."""
        size = len(self.a)
        block = np.zeros((size + self.b.shape[1],) * 2)
        block[:size] = np.hstack([self.a, self.b])
        step = linalg.expm(block / rate_hz)[:size]
        return step[:, :size], step[:, size:]


def linearise(dynamics: Dynamics) -> LinearModel:
    rest, idle = dynamics.equilibrium(), dynamics.idle
    frames = dynamics.angle_index[dynamics.nearest_machine]
    # Each input is nudged in proportion to its usual size, since megawatts and per unit are far apart.
    size = np.r_[dynamics.rating_mva, np.ones(dynamics.load_count), [each.limit for each in dynamics.actuators]]
    size = size.clip(1)

    def in_rotor_frames(state: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        return dynamics.phasors(state, inputs) * np.exp(-1j * (state - rest)[frames])

    a = jacobian(lambda state: dynamics.derivative(state, idle), rest)
    b = jacobian(lambda shares: dynamics.derivative(rest, shares * size), idle) / size
    states = _reachable(a, b)
    return LinearModel(
        dynamics=dynamics,
        rest=rest,
        states=states,
        a=a[np.ix_(states, states)],
        b=b[states],
        phasor=dynamics.phasors(rest, idle),
        c_phasor=jacobian(lambda state: in_rotor_frames(state, idle), rest)[..., states],
        d_phasor=jacobian(lambda shares: in_rotor_frames(rest, shares * size), idle) / size,
        speed_index=np.searchsorted(states, dynamics.speed_index),
        angle_index=np.searchsorted(states, dynamics.angle_index),
    )


def _reachable(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The states that an input can move. A classical machine, written in TOPS's six states, has only two."""
    moved = b.any(axis=1)
    while (more := a[:, moved].any(axis=1) & ~moved).any():
        moved |= more
    return np.flatnonzero(moved)
