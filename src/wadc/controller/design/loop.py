"""Closes a law around a model, with the sampling, delay and lag of the real path."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from wadc.controller.runtime.design import Design
from wadc.models.dynamics import Dynamics, s_plane
from wadc.models.model import Model

ALL_PASS_ORDER = 5  # a delay of more frames is an all-pass filter of this order, exact to well above the grid's modes
LONGEST_MARGIN_S, MARGIN_STEP_S = 1.0, 0.1
STILL_PER_S = 1e-3  # a pole this near the axis is the grid's free angle, not a growing swing


class Filter(NamedTuple):
    """x⁺ = a·x + b·inputs and outputs = c·x + d·inputs. As a law, it takes a rate as its angle, as a model gives it."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray

    @classmethod
    def of(cls, design: Design, model: Model) -> "Filter":
        """The design's law, once a frame, from its own inputs to its own actuators."""
        rates = np.array([model.signals[k].is_rate for k in model.rows(design.inputs)])
        # With the setpoints as further states, the law needs no state for each input's last angle.
        a = np.pad(np.vstack([design.a, design.c]), ((0, 0), (0, len(design.c))))
        b = np.vstack([design.b, design.d])
        of_levels = np.where(rates, design.rate_hz * (a @ b - b), a @ b)
        return cls(a, of_levels, np.eye(len(a))[len(design.a) :], np.where(rates, design.rate_hz, 1) * design.d)

    @classmethod
    def side_by_side(cls, filters: Sequence["Filter"]) -> "Filter":
        return cls(*(linalg.block_diag(*parts) for parts in zip(*filters, strict=True)))

    def then(self, other: "Filter") -> "Filter":
        a = linalg.block_diag(self.a, other.a)
        a[len(self.a) :, : len(self.a)] = other.b @ self.c
        return Filter(
            a, np.vstack([self.b, other.b @ self.d]), np.hstack([other.d @ self.c, other.c]), other.d @ self.d
        )

    def response(self, hertz: np.ndarray, rate_hz: float) -> np.ndarray:
        """[frequencies, outputs, inputs]"""
        shift = np.exp(1j * math.tau * hertz / rate_hz)[:, None, None] * np.eye(len(self.a))
        return np.linalg.solve(shift - self.a.T, self.c.T[None]).mT @ self.b + self.d

    def arriving(self, model: Model, columns: Sequence[int], delay_s: float) -> "Filter":
        """This law as the model's grid meets it at these actuators: late, and at the grid's own sampling rate."""
        if model.frames > 1:
            return self._thinned(model.frames, late_frames(delay_s, model.rate_hz))
        lates = (late_frames(delay_s + each, model.rate_hz) for each in model.dead_times_s[list(columns)])
        late = self.then(Filter.side_by_side([_delay(frames) for frames in lates]))
        lags = model.lags_s[list(columns)] * model.rate_hz
        return late.then(Filter.side_by_side([_lag(frames) for frames in lags])) if lags.any() else late

    def _thinned(self, frames: int, late_frames: float) -> "Filter":
        """The same for one sample in `frames`, with its impulse response `late_frames` later.

        That holds for a law that has rolled off by half the lower rate, and so has no direct term.
        """
        first = math.ceil((late_frames + 1) / frames)
        whole, part = divmod(first * frames - late_frames - 1, 1)
        c = frames * self.c @ np.linalg.matrix_power(self.a, int(whole))
        thinned = Filter(np.linalg.matrix_power(self.a, frames), self.b, (1 - part) * c + part * c @ self.a, 0 * self.d)
        return thinned.then(Filter.side_by_side([_delay(first - 1)] * len(c))) if first > 1 else thinned


def can_close(design: Design, model: Model) -> bool:
    """Whether the model can tell what this design would do. A slow model cannot, for a law that does not roll off."""
    return abs(design.rate_hz / model.rate_hz - 1) < 1e-6 and (model.frames == 1 or not design.d.any())


def mistaken_inputs(design: Design, model: Model) -> list[str]:
    """Those on which the design and the model disagree whether they hold the grid's common frequency."""
    return [
        each.name
        for each in model.signals
        if each.name in design.inputs and (each.name in design.absolute) == each.relative
    ]


def late_frames(delay_s: float, rate_hz: float) -> float:
    """The delay as a model counts it. A setpoint that arrives at once first counts in the next frame's mean."""
    return max(delay_s, 0) * rate_hz + 1


def closed_step(grid: Dynamics, law: Filter, rows: Sequence[int], columns: Sequence[int]) -> np.ndarray:
    """The step of [grid; law], for a law as it arrives, from these of the grid's signals to these of its actuators."""
    direct = grid.d[np.ix_(rows, columns)]
    return np.block([[grid.a, grid.b[:, columns] @ law.c], [law.b @ grid.c[rows], law.a + law.b @ direct @ law.c]])


def poles_of(step: np.ndarray, step_s: float) -> np.ndarray:
    """In the s-plane: real poles, and one of each conjugate pair."""
    roots = np.linalg.eigvals(step)
    return s_plane(roots[roots.imag >= 0], step_s)


def closed_poles(model: Model, design: Design, delay_s: float, gain: float = 1.0) -> np.ndarray:
    """The poles with the loop closed, and `delay_s` from a frame's timestamp to its setpoint at the actuator."""
    rows, columns = model.rows(design.inputs), model.columns(design.actuators)
    law = Filter.of(design, model).arriving(model, columns, delay_s)
    return poles_of(closed_step(model.grid, law._replace(c=gain * law.c), rows, columns), model.grid.step_s)


def delay_margin_s(model: Model, design: Design, delay_s: float, unstable: int = 0) -> float:
    """How much more delay keeps all but `unstable` poles stable, to within 10 ms and up to LONGEST_MARGIN_S."""

    def stable(more_s: float) -> bool:
        return bool(np.sum(closed_poles(model, design, delay_s + more_s).real > STILL_PER_S) <= unstable)

    steps = round(LONGEST_MARGIN_S / MARGIN_STEP_S)
    failed = next((step for step in range(steps + 1) if not stable(step * MARGIN_STEP_S)), None)
    if failed is None or failed == 0:
        return LONGEST_MARGIN_S if failed is None else 0.0
    margin_s = (failed - 1) * MARGIN_STEP_S
    for halvings in range(1, 5):
        if stable(margin_s + MARGIN_STEP_S / 2**halvings):
            margin_s += MARGIN_STEP_S / 2**halvings
    return round(margin_s, 5)


def _delay(samples: float) -> Filter:
    """A delay of one sample or more. A setpoint that lands within a sample counts pro rata."""
    order, none = ALL_PASS_ORDER, np.zeros((1, 1))
    if samples <= order + 1:
        size = math.ceil(samples)
        taps = np.maximum(1 - np.abs(np.arange(1, size + 1) - samples), 0)
        return Filter(np.eye(size, k=-1), np.eye(size, 1), taps[None], none)
    # Thiran's all-pass, behind one plain state.
    excess = samples - 1 - order + np.arange(order + 1)
    below = np.array([(-1) ** k * math.comb(order, k) * np.prod(excess / (excess + k)) for k in range(1, order + 1)])
    above = np.array([*below[::-1], 1.0])
    a = np.eye(order + 1, k=-1)
    a[1, 1:] = -below
    return Filter(a, np.eye(order + 1, 1), np.array([[above[0], *(above[1:] - above[0] * below)]]), none)


def _lag(frames: float) -> Filter:
    """A first-order lag of this time constant, from a held setpoint to the mean of what is delivered over a frame."""
    kept = math.exp(-1 / frames) if frames > 0 else 0.0
    past = frames * (1 - kept)
    return Filter(*np.reshape([kept, 1 - kept, past, 1 - past], (4, 1, 1)))
