"""Grids in motion, a frame at a time: setpoints in, what the PMUs report out."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from wadc.emulator.dynamics import Topology
from wadc.emulator.grids import INTACT, Grid
from wadc.emulator.kernels import Drive, Network, Pmu, advance_linear, drive, measure, run_linear
from wadc.emulator.linear import LinearModel, TrueMode

KICK_S = 0.2
WARM_UP_S = 30.0
ONE_LOAD_MVA = 2000.0  # a larger load stands for a region, and wanders as the sum of independent ones of this size

Frame = tuple[np.ndarray, np.ndarray, np.ndarray]  # volts, amperes and hertz at each station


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
    lag_s: float = 0.05  # first order, of the actuators that have none of their own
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
        conditions, dynamics, count = self.conditions, grid.dynamics, len(grid.actuators)
        self.lag_s = np.array([conditions.lag_s if each.lag_s is None else each.lag_s for each in grid.actuators])
        self.delivered = np.zeros(count)  # by each actuator in its own unit, at the end of the last frame
        self.forcing = conditions.forcing

        self._random = np.random.default_rng(seed)
        self._on_their_way = np.zeros((round(conditions.dead_time_s * self.rate_hz), count))
        self._kick_mw, self._kick_steps = np.zeros(len(self.names)), 0
        polarity = np.ones(count)
        polarity[[grid.actuator(name) for name in conditions.reversed_actuators]] = -1
        lag_decay, load_decay = self._decay(self.lag_s), float(self._decay(conditions.load_memory_s))
        evened_out = np.sqrt(np.minimum(ONE_LOAD_MVA / dynamics.load_mva, 1))
        self._drive = Drive(
            held=dynamics.idle.copy(),
            at_end=dynamics.idle.copy(),
            delivered=self.delivered,
            polarity=polarity,
            lag_decay=lag_decay,
            lag_mean=self.lag_s * self.rate_hz * (1 - lag_decay),
            memory=np.repeat([0.0, load_decay], [len(self.names), dynamics.load_count]),
            stir=np.r_[
                conditions.rotor_noise_pct / 100 * math.sqrt(self.rate_hz) * dynamics.scheduled_mw,
                conditions.load_noise_pct / 100 * math.sqrt(1 - load_decay**2) * evened_out,
            ],
        )
        self._pmu = Pmu(
            last_volts=self.model.phasor[0].copy(),
            frequency_hz=np.full(len(grid.stations), self.nominal_hz),
            noise=float(conditions.pmu_noise),
            off_nominal_hz=float(conditions.off_nominal_hz),
            nominal_hz=self.nominal_hz,
            rate_hz=float(self.rate_hz),
        )
        self._draws_per_frame = 4 * len(grid.stations) + len(self._drive.stir)

    @property
    def delivered_mw(self) -> np.ndarray:
        """`delivered`, where every actuator is a source of power."""
        return self.delivered

    @property
    def time_s(self) -> float:
        return self.steps / self.rate_hz

    def step(self, setpoints: np.ndarray | None = None) -> Frame:
        """Holds each actuator's setpoint for one frame, and measures at its end. The arrays returned are new."""
        (arrived,) = self._delayed(self._checked(None if setpoints is None else np.asarray(setpoints)[None], 1))
        draws = self._random.standard_normal(self._draws_per_frame)
        drive(self._drive, arrived, draws)
        self._disturb()
        self.steps += 1
        phasors = self._advance()
        measure(self._pmu, phasors, draws, self.steps)
        return phasors[0], phasors[1], self._pmu.frequency_hz.copy()

    def run(self, seconds: float, setpoints: np.ndarray | None = None) -> Frame:
        """That long, as arrays of [frames, stations]. `setpoints` are [frames, actuators], by default zero."""
        volts, amperes, hertz = zip(
            *map(self.step, self._checked(setpoints, round(seconds * self.rate_hz))), strict=True
        )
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

    def _decay(self, time_constant_s: np.ndarray | float) -> np.ndarray:
        """What a first-order lag has left after a frame."""
        return np.exp(-1 / np.maximum(time_constant_s * self.rate_hz, 1e-9))

    def _checked(self, setpoints: np.ndarray | None, frames: int) -> np.ndarray:
        shape = (frames, len(self.delivered))
        if setpoints is not None and setpoints.shape != shape:
            raise ValueError(f"setpoints have shape {setpoints.shape}, not {shape} for frames and actuators")
        return np.zeros(shape) if setpoints is None else np.ascontiguousarray(setpoints, float)

    def _delayed(self, setpoints: np.ndarray) -> np.ndarray:
        if not len(self._on_their_way):
            return setpoints
        queue = np.concatenate([self._on_their_way, setpoints])
        self._on_their_way = queue[len(setpoints) :]
        return queue[: len(setpoints)]

    def _disturb(self) -> None:
        if self._kick_steps:
            self._kick_steps -= 1
            self._drive.held[: len(self.names)] += self._kick_mw
        if self.forcing:
            phase_rad = math.tau * self.forcing.frequency_hz * self.time_s
            machine = self.grid.machine(self.forcing.generator)
            self._drive.held[machine] += self.forcing.amplitude_mw * math.sin(phase_rad)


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

    def run(self, seconds: float, setpoints: np.ndarray | None = None) -> Frame:
        """The same numbers as stepping gives, from one compiled call."""
        if self.forcing or self._kick_steps:
            return super().run(seconds, setpoints)
        arrived = self._delayed(self._checked(setpoints, round(seconds * self.rate_hz)))
        draws = self._random.standard_normal((len(arrived), self._draws_per_frame))
        frames = run_linear(self._network, self._x, self._drive, self._pmu, arrived, draws, self.steps)
        self.steps += len(arrived)
        return frames

    def sampled(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """a, b, c, d of `step`, with lag, dead time and reversal: x⁺ = a·x + b·u, and it returns angles c·x + d·u.

        They are the angles that a gateway follows: the rotors' where actuators push shafts, and else the buses'.
        """
        model, lag, count = self.model, self._drive, len(self.delivered)
        f, g = model.discrete(self.rate_hz)
        g = g[:, model.dynamics.actuator_inputs] * lag.polarity
        size = len(f) + count + self._on_their_way.size
        # Each of these picks its part out of [x, u]. The queue runs from the oldest setpoint to u itself.
        grid, delivered, queue = np.split(np.eye(size + count), [len(f), len(f) + count])
        arrived = queue[:count]
        grid = f @ grid + g @ (arrived + lag.lag_mean[:, None] * (delivered - arrived))
        delivered = arrived + lag.lag_decay[:, None] * (delivered - arrived)
        after = np.vstack([grid, delivered, queue[count:]])
        angles = model.c_angle @ grid + (model.d_angle * lag.polarity) @ delivered
        angles = model.c_rotor @ grid if self.grid.has_shaft_actuators else angles
        return after[:, :size], after[:, size:], angles[:, :size], angles[:, size:]

    def become(self, grid: Grid, swing: float = 1.0) -> None:
        """Switches to another grid with the same machines, such as one with a line out.

        The rotors stay where they are, so they swing to their new rest; `swing` = 0 moves them there at once.
        """
        old, new = self.model, grid.linearise()
        if (new.names, grid.stations, len(grid.actuators)) != (old.names, self.grid.stations, len(self.delivered)):
            raise ValueError(f"{grid.name} has other machines, PMUs or actuators than {self.grid.name}")
        x = self._x if np.array_equal(new.states, old.states) else np.zeros(len(new.a))
        shift_rad = old.rest[old.dynamics.angle_index] - new.rest[new.dynamics.angle_index]
        common_rad = new.weights @ shift_rad
        x[new.speed_index] = self._x[old.speed_index]
        x[new.angle_index] = self._x[old.angle_index] + common_rad + swing * (shift_rad - common_rad)
        self.grid, self._x = grid, x
        self._use(new)

    def _use(self, model: LinearModel) -> None:
        self.model = model
        output = np.concatenate([model.c_phasor, model.d_phasor], axis=-1).reshape(model.phasor.size, -1)
        self._network = Network(
            transition=np.ascontiguousarray(np.hstack(model.discrete(self.rate_hz))),
            output=np.ascontiguousarray(np.vstack([output.real, output.imag])),
            rest=model.phasor,
            frame_index=model.frame_index,
        )

    def _advance(self) -> np.ndarray:
        return advance_linear(self._network, self._x, self._drive)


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
        step_s = 1 / (self.rate_hz * self._substeps)
        for left in range(self._substeps, 0, -1):
            while self._switches and self._switches[0][0] < self.time_s - (left - 0.5) * step_s:
                self._dynamics = self._dynamics.switched(self._switches.pop(0)[1])
            slope = self._dynamics.derivative(self._state, self._drive.held)
            slope_after = self._dynamics.derivative(self._state + step_s * slope, self._drive.held)
            self._state = self._state + step_s * (slope + slope_after) / 2
        return self._dynamics.phasors(self._state, self._drive.at_end)
