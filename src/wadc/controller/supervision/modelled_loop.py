"""The running loop as its model has it: the watermark's size and cost, and the margins that measured effects leave."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wadc.controller.runtime.design import Actuation, Design
from wadc.controller.runtime.review import Review, frequencies_hz
from wadc.controller.runtime.watermark import CREST, LOWEST_HZ, spectrum
from wadc.models.model import Model, about_mean

ADDED_SWING = 0.1  # what all watermarks together may add to the swing's rms
MOST_SHARE = 0.3  # of an actuator's range and ramp rate, that the watermark's peaks may take
LEAST_TOP_HZ, ABOVE_MODES = 2.0, 2.0  # the watermark reaches above the modes, where the loads hide least of it
NEAR_MODE_HZ = 0.15


class WatermarkSize(NamedTuple):
    rms: float  # in the actuator's unit
    added_swing: float  # the share that it alone adds to the swing's rms


@dataclass(frozen=True, eq=False)
class ModelledLoop:
    """Signals are the design's inputs, about their mean and with rates as angles. Setpoints are its actuators'."""

    model: Model
    design: Design

    @cached_property
    def rows(self) -> list[int]:
        return self.model.rows(self.design.inputs)

    @cached_property
    def columns(self) -> list[int]:
        return self.model.columns(self.design.actuators)

    @cached_property
    def seen(self) -> np.ndarray:
        """From the model's signals to the loop's."""
        signals = self.model.signals
        return about_mean([signals[k] for k in self.rows]) @ np.eye(len(signals))[self.rows]

    @cached_property
    def modes(self) -> np.ndarray:
        """Those of the model's poles that the design damps."""
        swings, damped = self.model.swings, math.tau * np.array(self.design.modes_hz)
        if not len(swings):
            return swings
        return np.unique(swings[np.abs(self.model.grid.poles[swings].imag - damped[:, None]).argmin(axis=1)])

    @cached_property
    def poles(self) -> np.ndarray:
        return self.model.grid.poles[self.modes]

    @property
    def devices(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return self.design.inputs, self.design.actuators

    @property
    def is_measured(self) -> bool:
        """Whether the actuators' paths were measured, and not worked out from machine data."""
        return self.model.inertia_mw is None

    @property
    def top_hz(self) -> float:
        """Where the watermark ends."""
        return max(LEAST_TOP_HZ, ABOVE_MODES * max(self.design.modes_hz, default=0.0))

    def largest_watermark(self, actuation: Actuation) -> float:
        """The rms that leaves the law most of the actuator's range and ramp rate."""
        return MOST_SHARE / CREST * actuation.amplitude(self.top_hz)

    def grid(self, hertz: np.ndarray) -> np.ndarray:
        """Signals over the setpoints that arrive: [frequencies, signals, actuators]."""
        return self.seen @ self.model.response(hertz)[:, :, self.columns]

    def law(self, s: np.ndarray) -> np.ndarray:
        """The setpoints that arrive over signals, at these points of the s-plane: [points, actuators, signals]."""
        design, shift = self.design, np.exp(s / self.design.rate_hz)[:, None, None]
        law = np.linalg.solve(shift * np.eye(len(design.a)) - design.a.T, design.c.T[None]).mT @ design.b + design.d
        rates = np.array([self.model.signals[k].is_rate for k in self.rows])
        # A setpoint that arrives at once first counts in the next frame's mean.
        late = np.exp(-s * design.delay_s)[:, None, None] / shift
        return law * np.where(rates, design.rate_hz * (1 - 1 / shift), 1) * late

    @cached_property
    def shapes(self) -> np.ndarray:
        """[signals, modes]"""
        return self.seen @ self.model.grid.shapes[:, self.modes]

    def drives(self, hertz: np.ndarray) -> np.ndarray:
        """How each actuator moves each mode: [frequencies, modes, actuators]. The mode's part of `grid` is its shape
        times this, plus the conjugate of that at the negative frequency."""
        grid, s = self.model.grid, 1j * math.tau * hertz
        resonances = grid.step_s / np.expm1((s[:, None] - self.poles) * grid.step_s)
        delivery = self.model.delivery(s)[:, None, self.columns]
        return resonances[:, :, None] * grid.drives[self.modes][:, self.columns] * delivery

    @cached_property
    def shifts(self) -> np.ndarray:
        """How far each actuator moves each mode's pole, to first order: [modes, actuators], in 1/s."""
        at = 1j * self.poles.imag
        drives = self.model.grid.drives[self.modes] * self.model.delivery(at)
        return np.einsum("mks,sm->mk", self.law(at), self.shapes) * drives[:, self.columns]

    @cached_property
    def hertz(self) -> np.ndarray:
        """Where the closed loop's responses are taken."""
        grid = self.model.grid
        return frequencies_hz(grid.poles[grid.swinging], min(0.499 / grid.step_s, 2 * self.top_hz))

    @cached_property
    def responses(self) -> tuple[np.ndarray, np.ndarray]:
        """`law` and `grid` at `hertz`."""
        return self.law(1j * math.tau * self.hertz), self.grid(self.hertz)


def size_watermark(
    loop: ModelledLoop, actuations: Sequence[Actuation], stirred: np.ndarray | None = None
) -> dict[str, WatermarkSize]:
    """The watermark of each actuator of the design: all add equally to the swing, as far as their limits let them.

    The swing is that with the loop closed. Buses also show what moves no rotor, which would dilute the cost, so it is
    counted twice, as a whole and near the modes alone, and the higher cost holds. `stirred` is a root of the ambient
    spectral density at `loop.hertz`; by default it is the model's.
    """
    model, design = loop.model, loop.design
    hertz, (law, grid) = loop.hertz, loop.responses
    moved = grid @ np.linalg.inv(np.eye(len(design.actuators)) - law @ grid)
    if stirred is None:
        stirred = math.sqrt(2 * model.grid.step_s) * loop.seen @ model.grid.stirring(hertz)
    stirred = stirred + moved @ (law @ stirred)
    density = spectrum(hertz, loop.top_hz) ** 2
    density /= np.trapezoid(density, hertz)

    weights = (model.scales**-2.0 if model.inertia_mw is None else model.inertia_mw)[loop.rows]
    near = (np.abs(hertz[:, None] - np.array(design.modes_hz)) < NEAR_MODE_HZ).any(axis=1)
    whole = (hertz >= LOWEST_HZ) & (hertz <= loop.top_hz)
    speeds = np.array([whole, near if near.any() else whole]) * hertz**2 * np.gradient(hertz)
    ambient = speeds @ (np.sum(np.abs(stirred) ** 2, axis=2) @ weights)
    costs = speeds * density @ (weights @ np.abs(moved) ** 2) / ambient[:, None]  # in energy, for an rms of one

    chosen = {each.name: each for each in actuations}
    most = np.array([loop.largest_watermark(chosen[name]) for name in design.actuators])
    squares = 1 / costs.max(axis=0)
    squares *= ((1 + ADDED_SWING) ** 2 - 1) / (costs @ squares).max()
    rms = np.minimum(np.sqrt(squares), most)
    added = np.sqrt(1 + costs.max(axis=0) * rms**2) - 1
    return {name: WatermarkSize(float(rms[k]), float(added[k])) for k, name in enumerate(design.actuators)}


def with_watermark(review: Review, loop: ModelledLoop, actuations: Sequence[Actuation]) -> Review:
    """With each actuator's watermark and its cost, if the model knows the ambient swing."""
    if not loop.model.grid.noise_root.any():
        return review
    sizes = size_watermark(loop, actuations)
    loops = [
        each.model_copy(update={"watermark_rms": size.rms, "watermark_swing_pct": 100 * size.added_swing})
        for each, size in zip(review.loops, sizes.values(), strict=True)
    ]
    return review.model_copy(update={"loops": tuple(loops)})
