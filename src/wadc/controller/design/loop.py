"""The poles of a design closed around a linear grid, with the sampling, hold, delay and lag of the real path."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from wadc.controller.runtime.design import Actuation, Design
from wadc.models.machines.model import SwingModes

LONGEST_MARGIN_S = 1.0
MARGIN_STEP_S = 0.1
STILL_PER_S = 1e-3  # a pole this near the axis is the grid's free angle, not a growing swing


@dataclass(frozen=True)
class LinearGrid:
    """x′ = a·x + b_power·delivered, and the angles that the PMUs show are c_angle·x + d_angle·delivered."""

    names: tuple[str, ...]
    a: np.ndarray
    b_power: np.ndarray
    c_angle: np.ndarray
    actuators: tuple[str, ...] = ()  # by default one at each machine of `names`
    d_angle: np.ndarray | None = None  # a PMU on a bus sees an actuator at once; a rotor does not

    @classmethod
    def of(cls, names: tuple[str, ...], modes: SwingModes) -> "LinearGrid":
        decay, turn, angles = np.diag(modes.poles.real), np.diag(modes.poles.imag), 2 * modes.shapes.T / modes.poles
        states = np.concatenate([np.ones(len(decay), dtype=bool), modes.paired])
        a = np.block([[decay, -turn], [turn, decay]])[np.ix_(states, states)]
        b_power, c_angle = np.vstack([modes.drives.real, modes.drives.imag]), np.hstack([angles.real, -angles.imag])
        return cls(names, a, b_power[states], c_angle[:, states])


@dataclass(frozen=True)
class Path:
    """What lies between the grid and the law."""

    inputs: tuple[str, ...]  # machines whose PMUs are good
    actuations: tuple[Actuation, ...]  # actuators that can be used
    rate_hz: float
    delay_s: float

    @property
    def actuators(self) -> list[str]:
        return [each.name for each in self.actuations]

    def carries(self, design: Design) -> bool:
        return set(design.inputs) <= set(self.inputs) and set(design.actuators) <= set(self.actuators)

    def response(self, s: np.ndarray) -> np.ndarray:
        """Delivered power over setpoint at these points of the s-plane: [points, actuators]."""
        lag_s, dead_time_s = np.array([(each.lag_s, each.dead_time_s) for each in self.actuations]).T
        s = s[:, None]
        return frame_mean(s, self.rate_hz) * np.exp(-s * (self.delay_s + dead_time_s)) / (1 + s * lag_s)


class SampledGrid:
    """A grid and its actuators from one frame to the next, ready to be closed with any design.

    With `delay_order`, a longer delay is an all-pass filter of that order, exact to well above the grid's modes,
    and not a line with a state for each frame.
    """

    def __init__(
        self, grid: LinearGrid, actuations: Sequence[Actuation], rate_hz: float, delay_order: int | None = None
    ) -> None:
        self._names, self._rate_hz, self._delay_order = list(grid.names), rate_hz, delay_order
        inputs = grid.actuators or grid.names
        actuations = [each for each in actuations if each.name in inputs]
        columns = [inputs.index(each.name) for each in actuations]
        self._actuators = {each.name: (k, each.dead_time_s) for k, each in enumerate(actuations)}
        self._states = states = len(grid.a)
        size = states + len(actuations)
        quickness = np.diag([1 / max(each.lag_s, 0.01 / rate_hz) for each in actuations])
        block = np.zeros((size + len(actuations),) * 2)
        block[:states, :states] = grid.a
        block[:states, states:size] = grid.b_power[:, columns]
        block[states:size, states:] = np.hstack([-quickness, quickness])
        self._step = linalg.expm(block / rate_hz)[:size]  # [x; delivered] from [x; delivered; setpoint]
        change = rate_hz * (self._step - np.eye(size, len(block)))
        self._speed = grid.c_angle @ change[:states]
        if grid.d_angle is not None:
            self._speed += grid.d_angle[:, columns] @ change[states:]

    def poles(self, design: Design, delay_s: float, gains: np.ndarray | float = 1.0) -> np.ndarray:
        """In the s-plane. `gains` scales what each of the design's actuators delivers."""
        return s_plane_poles(self.closed(design, delay_s, gains), self._rate_hz)

    def delay_margin_s(self, design: Design, delay_s: float, unstable: int = 0) -> float:
        """How much more delay keeps all but `unstable` modes stable, to within 10 ms and up to LONGEST_MARGIN_S."""

        def stable(more_s: float) -> bool:
            poles = self.poles(design, delay_s + more_s)
            return bool(np.sum((poles.real > STILL_PER_S) & (poles.imag >= 0)) <= unstable)

        steps = round(LONGEST_MARGIN_S / MARGIN_STEP_S)
        failed = next((step for step in range(steps + 1) if not stable(step * MARGIN_STEP_S)), None)
        if failed is None or failed == 0:
            return LONGEST_MARGIN_S if failed is None else 0.0
        margin_s = (failed - 1) * MARGIN_STEP_S
        for halvings in range(1, 5):
            if stable(margin_s + MARGIN_STEP_S / 2**halvings):
                margin_s += MARGIN_STEP_S / 2**halvings
        return round(margin_s, 5)

    def closed(self, design: Design, delay_s: float, gains: np.ndarray | float) -> np.ndarray:
        """The step of [grid; law; delays]. The grid's state is a frame old, which is what a speed is measured from."""
        chosen = [self._actuators[name] for name in design.actuators]
        own = [*range(self._states), *(self._states + k for k, _ in chosen)]
        setpoints = [len(self._step) + k for k, _ in chosen]
        lines = [_delay_line((delay_s + dead_s) * self._rate_hz, self._delay_order) for _, dead_s in chosen]
        line_a, line_b, line_c = (linalg.block_diag(*parts) for parts in zip(*lines, strict=True))
        line_c = line_c * np.reshape(gains, (-1, 1))

        def from_state(matrix: np.ndarray) -> np.ndarray:
            return np.hstack([matrix[:, own], np.zeros((len(matrix), len(design.a))), matrix[:, setpoints] @ line_c])

        speed = from_state(self._speed[[self._names.index(name) for name in design.inputs]])
        closed = np.vstack([from_state(self._step[own]), design.b @ speed, line_b @ design.d @ speed])
        law, line = slice(len(own), len(own) + len(design.a)), slice(len(own) + len(design.a), None)
        closed[law, law] += design.a
        closed[line, law] += line_b @ design.c
        closed[line, line] += line_a
        return closed


def closed_loop_poles(grid: LinearGrid, design: Design, actuations: Sequence[Actuation], delay_s: float) -> np.ndarray:
    """Every pole in the s-plane, with `delay_s` from a frame's timestamp to its setpoint at the actuator."""
    return SampledGrid(grid, acting(design, actuations), design.rate_hz).poles(design, delay_s)


def delay_margin_s(grid: LinearGrid, design: Design, actuations: Sequence[Actuation], delay_s: float) -> float:
    """How much delay beyond `delay_s` leaves the loop stable. Zero if it is not stable to begin with."""
    return SampledGrid(grid, acting(design, actuations), design.rate_hz, delay_order=5).delay_margin_s(design, delay_s)


def s_plane_poles(step: np.ndarray, rate_hz: float) -> np.ndarray:
    sampled = np.linalg.eigvals(step)
    return np.log(sampled[np.abs(sampled) > 1e-6].astype(complex)) * rate_hz


def acting(design: Design, actuations: Sequence[Actuation]) -> list[Actuation]:
    return [each for each in actuations if each.name in design.actuators]


def frame_mean(s: np.ndarray, rate_hz: float) -> np.ndarray:
    """The response of a mean over one frame: both a held setpoint and a speed from two angles are one."""
    return -np.expm1(-s / rate_hz) * rate_hz / s


def _delay_line(frames: float, order: int | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(a, b, c) of a delay by one frame more than `frames`. A setpoint that lands within a frame counts pro rata."""
    if order is None or frames <= order:
        size = math.ceil(frames) + 1
        taps = np.maximum(1 - np.abs(np.arange(size) - frames), 0)
        return np.eye(size, k=-1), np.eye(size, 1), taps[None]
    # Thiran's all-pass, behind one plain state.
    excess = frames - order + np.arange(order + 1)
    below = np.array([(-1) ** k * math.comb(order, k) * np.prod(excess / (excess + k)) for k in range(1, order + 1)])
    above = np.array([*below[::-1], 1.0])
    a = np.eye(order + 1, k=-1)
    a[1, 1:] = -below
    return a, np.eye(order + 1, 1), np.array([[above[0], *(above[1:] - above[0] * below)]])
