"""Grids in motion, a frame at a time: setpoints in, what PMUs at the machines' terminals report out."""

import math
from abc import ABC, abstractmethod
from collections import deque
from dataclasses import dataclass

import numpy as np

from wadc.emulator.dynamics import Topology
from wadc.emulator.grids import INTACT, Grid
from wadc.emulator.linear import LinearModel, TrueMode
from wadc.support.jit import jit
from wadc.support.power import power_mva

KICK_S = 0.2
WARM_UP_S = 30.0
ONE_LOAD_MVA = 2000.0  # a larger load stands for a region, and wanders as the sum of independent ones of this size
DRAWS_AT_ONCE = 256

Frame = tuple[np.ndarray, np.ndarray, np.ndarray]  # volts, amperes and hertz at each machine


@dataclass(frozen=True)
class Forcing:
    """A forced oscillation: a sine added to one machine's mechanical power."""

    generator: str
    frequency_hz: float
    amplitude_mw: float


@dataclass(frozen=True)
class Conditions:
    rate_hz: float | None = None  # frames a second; by default the nominal frequency
    load_noise_pct: float = 0.3  # rms wander of each load
    load_memory_s: float = 2.0  # its correlation time; 0 is white
    rotor_noise_pct: float = 0.0  # white noise in each machine's power, the paper's model: rms of its mean over 1 s
    pmu_noise: float = 1e-4  # rms error of a phasor, in radians and per unit
    off_nominal_hz: float = 0.012  # real grids are never at nominal, so angles turn and wrap
    lag_s: float = 0.05  # of the actuators, first order
    dead_time_s: float = 0.0  # of the actuators, rounded to frames
    reversed_actuators: tuple[str, ...] = ()  # these do the opposite, and report that they did as told
    forcing: Forcing | None = None


class Plant(ABC):
    """Loads, actuators and PMUs around a grid. The same seed gives the same loads and noise in both kinds of plant."""

    def __init__(
        self, grid: Grid, conditions: Conditions | None = None, seed: int = 0, topology: Topology = INTACT
    ) -> None:
        self.grid, self.conditions = grid, conditions or Conditions()
        self.model = grid.linearise(topology)
        self.names, self.nominal_hz = grid.names, grid.nominal_hz
        self.rate_hz = self.conditions.rate_hz or grid.nominal_hz
        self.steps = 0
        count, loads = len(self.names), grid.dynamics.load_count
        self.delivered_mw = np.zeros(count)  # by each actuator, at the end of the last frame
        self.forcing = self.conditions.forcing

        self._random = np.random.default_rng(seed)
        self._draws = np.empty((0, 5 * count + loads))  # a frame's: for the PMUs, the rotors and the loads
        self._drawn = 0
        self._inputs = np.zeros(count + loads)  # shaft MW, then load change, held over a frame
        self._polarity = np.ones(count)
        self._polarity[[grid.machine(name) for name in self.conditions.reversed_actuators]] = -1
        self._on_their_way = deque([np.zeros(count)] * round(self.conditions.dead_time_s * self.rate_hz))
        self._kick_mw, self._kick_steps = np.zeros(count), 0
        self._volts = self.model.phasor[0].copy()
        self._frequency_hz = np.full(count, self.nominal_hz)

        frames_of_lag = self.conditions.lag_s * self.rate_hz
        self._lag_decay = math.exp(-1 / frames_of_lag) if frames_of_lag else 0.0
        self._lag_mean = frames_of_lag * (1 - self._lag_decay)
        frames_of_memory = self.conditions.load_memory_s * self.rate_hz
        self._load_decay = math.exp(-1 / frames_of_memory) if frames_of_memory else 0.0
        scheduled_mw = power_mva(self.model.phasor[0], self.model.phasor[1]).real
        evened_out = np.sqrt(np.minimum(ONE_LOAD_MVA / grid.dynamics.load_mva, 1))
        self._stir = np.r_[
            self.conditions.rotor_noise_pct / 100 * math.sqrt(self.rate_hz) * scheduled_mw,
            self.conditions.load_noise_pct / 100 * math.sqrt(1 - self._load_decay**2) * evened_out,
        ]

    @property
    def time_s(self) -> float:
        return self.steps / self.rate_hz

    def step(self, setpoint_mw: np.ndarray | None = None) -> Frame:
        """Holds each machine's setpoint for one frame, and measures at its end. The arrays returned are new."""
        setpoint_mw = np.zeros(len(self.names)) if setpoint_mw is None else np.asarray(setpoint_mw, float)
        if setpoint_mw.shape != self.delivered_mw.shape:
            raise ValueError(f"setpoint_mw has shape {setpoint_mw.shape}, for {len(self.names)} machines")
        if self._on_their_way:
            self._on_their_way.append(setpoint_mw.copy())
            setpoint_mw = self._on_their_way.popleft()
        draws = self._draw()
        _drive(
            self._inputs,
            self.delivered_mw,
            setpoint_mw,
            self._polarity,
            draws,
            self._lag_decay,
            self._lag_mean,
            self._load_decay,
            self._stir,
        )
        self._disturb()
        self.steps += 1
        phasors = self._advance()
        turn_rad = math.tau * self.conditions.off_nominal_hz * self.time_s
        noise = self.conditions.pmu_noise
        _measure(phasors, self._volts, self._frequency_hz, draws, noise, turn_rad, self.nominal_hz, self.rate_hz)
        return phasors[0], phasors[1], self._frequency_hz.copy()

    def run(self, seconds: float) -> Frame:
        """That long with no setpoints, as arrays of [samples, machines]."""
        idle = np.zeros(len(self.names))
        volts, amperes, hertz = zip(*(self.step(idle) for _ in range(round(seconds * self.rate_hz))), strict=True)
        return np.array(volts), np.array(amperes), np.array(hertz)

    def kick(self, mode: TrueMode | None = None, hertz: float = 0.02) -> None:
        """A short power pulse that starts a mode, by default the least damped, with that peak speed."""
        mode = mode or min(self.model.modes, key=lambda candidate: candidate.damping_pct)
        self.pulse(2 * self.grid.dynamics.stored_mws * mode.shape.real * hertz / self.nominal_hz / KICK_S, KICK_S)

    def pulse(self, shaft_mw: np.ndarray, seconds: float) -> None:
        self._kick_steps = max(1, round(seconds * self.rate_hz))
        self._kick_mw = shaft_mw * seconds * self.rate_hz / self._kick_steps

    @property
    def swing_hz(self) -> np.ndarray:
        """Each machine's true speed about the centre of inertia."""
        speed_pu = self.state[self.grid.dynamics.speed_index]
        return (speed_pu - self.model.weights @ speed_pu) * self.nominal_hz

    @property
    def in_step(self) -> bool:
        """False once some rotor has slipped half a turn against another."""
        return bool(np.ptp((self.state - self.model.rest)[self.grid.dynamics.angle_index]) < math.pi)

    @property
    @abstractmethod
    def state(self) -> np.ndarray:
        """All of TOPS's states."""

    @abstractmethod
    def _advance(self) -> np.ndarray:
        """Moves one frame on, and gives the true volts and amperes as two rows."""

    def _draw(self) -> np.ndarray:
        if self._drawn == len(self._draws):
            self._draws, self._drawn = self._random.standard_normal((DRAWS_AT_ONCE, self._draws.shape[1])), 0
        self._drawn += 1
        return self._draws[self._drawn - 1]

    def _disturb(self) -> None:
        if self._kick_steps:
            self._kick_steps -= 1
            self._inputs[: len(self.names)] += self._kick_mw
        if self.forcing:
            phase_rad = math.tau * self.forcing.frequency_hz * self.time_s
            self._inputs[self.grid.machine(self.forcing.generator)] += self.forcing.amplitude_mw * math.sin(phase_rad)


class LinearPlant(Plant):
    """The linearised grid, stepped exactly: thousands of times real time. It starts already stirred by its loads."""

    def __init__(
        self, grid: Grid, conditions: Conditions | None = None, seed: int = 0, topology: Topology = INTACT
    ) -> None:
        super().__init__(grid, conditions, seed, topology)
        self._x = np.zeros(len(self.model.a))
        self._use(self.model)
        self.run(WARM_UP_S)
        # Time starts again at zero, so the angle that the PMUs have turned through moves into the rotors.
        self._x[self.model.angle_index] += math.tau * self.conditions.off_nominal_hz * self.time_s
        self.steps = 0

    @property
    def state(self) -> np.ndarray:
        state = self.model.rest.copy()
        state[self.model.states] += self._x
        return state

    def become(self, grid: Grid, swing: float = 1.0) -> None:
        """Switches to another grid with the same machines, such as one with a line out.

        The rotors stay where they are, so they swing to their new rest; `swing` = 0 moves them there at once.
        """
        old, new = self.model, grid.linearise()
        if new.names != old.names:
            raise ValueError(f"{grid.name} has other machines than {self.grid.name}")
        x = self._x if np.array_equal(new.states, old.states) else np.zeros(len(new.a))
        shift_rad = old.rest[old.dynamics.angle_index] - new.rest[new.dynamics.angle_index]
        common_rad = new.weights @ shift_rad
        x[new.speed_index] = self._x[old.speed_index]
        x[new.angle_index] = self._x[old.angle_index] + common_rad + swing * (shift_rad - common_rad)
        self.grid, self._x = grid, x
        self._use(new)

    def _use(self, model: LinearModel) -> None:
        self.model = model
        self._transition = np.hstack(model.discrete(self.rate_hz))
        no_direct_power = np.zeros((*model.phasor.shape, len(self.names)))
        output = np.concatenate([model.c_phasor, no_direct_power, model.d_phasor], axis=-1).reshape(
            model.phasor.size, -1
        )
        self._output = np.vstack([output.real, output.imag])

    def _advance(self) -> np.ndarray:
        model = self.model
        return _advance_linear(self._x, self._inputs, self._transition, self._output, model.phasor, model.angle_index)


class NonlinearPlant(Plant):
    """TOPS's own equations, by Heun's method: a few times real time. Its network can be switched at any frame."""

    def __init__(
        self, grid: Grid, conditions: Conditions | None = None, seed: int = 0, topology: Topology = INTACT
    ) -> None:
        super().__init__(grid, conditions, seed, topology)
        self._state, self._dynamics = self.model.rest.copy(), self.model.dynamics
        fastest_rad_s = abs(self.model.poles).max()
        # Heun's method is stable up to 2 for a real pole; at 100 steps a second it adds no damping that shows.
        self._substeps = math.ceil(max(fastest_rad_s / 1.2, 100) / self.rate_hz)
        self._switches: list[tuple[float, Topology]] = []

    @classmethod
    def continuing(cls, plant: LinearPlant) -> "NonlinearPlant":
        """Takes over from a linear plant without a jump, so that history can be linear and the present not."""
        heir = cls(plant.grid, plant.conditions, topology=plant.model.dynamics.topology)
        vars(heir).update({name: value for name, value in vars(plant).items() if name in vars(heir)})
        heir._state = plant.state
        return heir

    @property
    def state(self) -> np.ndarray:
        return self._state.copy()

    @property
    def topology(self) -> Topology:
        return self._dynamics.topology

    def switch(self, topology: Topology, at_s: float | None = None) -> None:
        """Changes the network at that time of the plant, to within half an integration step; by default now."""
        self._switches.append((self.time_s if at_s is None else at_s, topology))
        self._switches.sort(key=lambda switch: switch[0])

    def _advance(self) -> np.ndarray:
        shaft_mw, load_change = np.split(self._inputs, [len(self.names)])
        step_s = 1 / (self.rate_hz * self._substeps)
        for left in range(self._substeps, 0, -1):
            while self._switches and self._switches[0][0] < self.time_s - (left - 0.5) * step_s:
                self._dynamics = self._dynamics.switched(self._switches.pop(0)[1])
            slope = self._dynamics.derivative(self._state, shaft_mw, load_change)
            slope_after = self._dynamics.derivative(self._state + step_s * slope, shaft_mw, load_change)
            self._state = self._state + step_s * (slope + slope_after) / 2
        return self._dynamics.terminals(self._state, load_change)


@jit
def _drive(
    inputs: np.ndarray,
    delivered_mw: np.ndarray,
    setpoint_mw: np.ndarray,
    polarity: np.ndarray,
    draws: np.ndarray,
    lag_decay: float,
    lag_mean: float,
    load_decay: float,
    stir: np.ndarray,
) -> None:
    count = len(setpoint_mw)
    for i in range(count):
        behind_mw = delivered_mw[i] - setpoint_mw[i]
        inputs[i] = polarity[i] * (setpoint_mw[i] + lag_mean * behind_mw)  # the mean over the frame
        delivered_mw[i] = setpoint_mw[i] + lag_decay * behind_mw
    inputs[count:] *= load_decay
    inputs += stir * draws[4 * count :]


@jit
def _advance_linear(
    x: np.ndarray,
    inputs: np.ndarray,
    transition: np.ndarray,
    output: np.ndarray,
    rest: np.ndarray,
    angle_index: np.ndarray,
) -> np.ndarray:
    x[:] = transition @ np.concatenate((x, inputs))
    change = output @ np.concatenate((x, inputs))
    count = len(angle_index)
    phasors = np.empty((2, count), np.complex128)
    for i in range(count):
        turn = np.exp(1j * x[angle_index[i]])
        for row in range(2):
            k = row * count + i
            phasors[row, i] = (rest[row, i] + complex(change[k], change[2 * count + k])) * turn
    return phasors


@jit
def _measure(
    phasors: np.ndarray,
    last_volts: np.ndarray,
    frequency_hz: np.ndarray,
    draws: np.ndarray,
    noise: float,
    turn_rad: float,
    nominal_hz: float,
    rate_hz: float,
) -> None:
    turn = np.exp(1j * turn_rad)
    for i in range(len(last_volts)):
        for row in range(2):
            k = 4 * i + 2 * row
            phasors[row, i] *= turn * (1 + noise * complex(draws[k], draws[k + 1]))
        raw_hz = nominal_hz + np.angle(phasors[0, i] * np.conj(last_volts[i])) * rate_hz / (2 * np.pi)
        frequency_hz[i] += 0.5 * (raw_hz - frequency_hz[i])  # PMUs filter their frequency over a few cycles
        last_volts[i] = phasors[0, i]
