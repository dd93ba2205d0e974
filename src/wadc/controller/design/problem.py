"""What a design is asked for: which modes to damp, by how much, with which devices, and what the others may lose."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wadc.controller.runtime.design import Actuation, Design
from wadc.controller.runtime.review import HARMLESS_SHARE, frequencies_hz
from wadc.estimator.modes import SETTLING_TIME_CONSTANTS, Z_90, Limits
from wadc.models.dynamics import MOST_DAMPING, VAGUE
from wadc.models.model import Model

HEALTHY = "the grid meets both limits without control"
LOWEST_RAD_S = 0.3  # below this frequency a pole is a drift, and no swing
HIGHEST_HZ = 5.0  # frequency responses end here, where every law and actuator has rolled off
WELL_DAMPED = 1.8  # times the limit. Such a pole is not followed, and only may not become a weak one
UNRESOLVED = 0.35  # of a pole's own error: a loss this small cannot be told from the noise of the model
SAME_MODE = 0.1  # of frequency
ON_A_LINE_RAD_S, UNDAMPED_PER_S = 0.1, 0.03  # how near a pole lies to a forced oscillation that it stands for


class NoDesign(Exception):
    """Its text is the reason that the operator sees."""


@dataclass(frozen=True)
class DesignSettings:
    method: str = "robust"  # or "paper" or "least-effort"
    max_generators: int | None = None
    max_gain: float = 40.0  # in actuator ranges per hertz of swing: no swing under 25 mHz saturates
    sigma: float = 2.0  # of the paper's methods
    min_redesign_s: float = 30.0  # between changes of a design that can still run
    frozen: Design | None = None


@dataclass(frozen=True)
class Path:
    """What lies between the grid and the law."""

    inputs: tuple[str, ...]  # signals whose PMUs are good
    actuations: tuple[Actuation, ...]  # actuators that can be used
    delay_s: float  # from a frame's timestamp to its setpoint at the actuator

    @property
    def actuators(self) -> list[str]:
        return [each.name for each in self.actuations]

    def carries(self, design: Design) -> bool:
        return set(design.inputs) <= set(self.inputs) and set(design.actuators) <= set(self.actuators)

    def within(self, model: Model) -> "Path":
        """Only the devices that the model knows. An actuator that pushes a rotor also needs that machine's PMU."""
        inputs = tuple(name for name in model.names if name in self.inputs)
        usable = [each for each in self.actuations if each.name in model.actuators]
        if model.inertia_mw is not None:
            usable = [each for each in usable if (each.generator or each.name) in inputs]
        return Path(inputs, tuple(usable), self.delay_s)


@dataclass(frozen=True, eq=False)
class Problem:
    """`targets` index the model's poles that are to meet the limits. All others must come to no harm."""

    model: Model
    targets: np.ndarray
    limits: Limits
    path: Path

    @property
    def target_poles(self) -> np.ndarray:
        return self.model.grid.poles[self.targets]

    @cached_property
    def followed(self) -> np.ndarray:
        """The poles that are followed into the closed loop: the targets, and then the other oscillations."""
        swinging = self.model.grid.swinging
        poles = self.model.grid.poles[swinging]
        weak = (damping_ratios(poles) < WELL_DAMPED * self.limits.min_damping_pct / 100) & (poles.imag >= LOWEST_RAD_S)
        return np.concatenate([self.targets, swinging[weak & ~np.isin(swinging, self.targets)]]).astype(int)

    @cached_property
    def harmless(self) -> np.ndarray:
        """The decay, in 1/s, that each of the model's poles may lose. This is the one rule of harm."""
        grid = self.model.grid
        return HARMLESS_SHARE * np.abs(grid.poles.real) + UNRESOLVED * grid.errors + 1e-3

    @cached_property
    def hertz(self) -> np.ndarray:
        """Where frequency responses are taken."""
        grid = self.model.grid
        return frequencies_hz(grid.poles[grid.swinging], min(0.499 / grid.step_s, HIGHEST_HZ))

    def in_band(self, poles: np.ndarray) -> np.ndarray:
        """Which of these are oscillations that the limits apply to."""
        low_hz, high_hz = self.limits.band_hz
        inside = (poles.imag >= math.tau * low_hz) & (poles.imag <= math.tau * high_hz)
        return inside & (damping_ratios(poles) < MOST_DAMPING)


def modes_to_damp(
    model: Model, limits: Limits, damped_hz: Collection[float] = (), forced_hz: Sequence[float] = ()
) -> np.ndarray:
    """The modes in the band that are not surely within the limits, as indices of the model's poles.

    It takes more to release a mode that is being damped than to take it on, so that the loop does not cycle.
    """
    poles, errors = model.grid.poles[model.swings], model.grid.errors[model.swings]
    needed, damped = needed_decay(poles, limits), np.zeros(len(poles), dtype=bool)
    for hertz in damped_hz if len(poles) else ():
        apart = np.abs(poles.imag / math.tau / hertz - 1) + damped
        damped[apart.argmin()] |= apart.min() < SAME_MODE
    on_a_line = (np.abs(poles.imag[:, None] - math.tau * np.array(forced_hz)) < ON_A_LINE_RAD_S).any(axis=1)
    forced = on_a_line & (np.abs(poles.real) < UNDAMPED_PER_S) & ~damped
    leeway = np.where(damped, Z_90, 1) * errors
    inside = (poles.imag + leeway >= math.tau * limits.band_hz[0]) & (
        poles.imag - leeway <= math.tau * limits.band_hz[1]
    )
    # Under control, the error of the actuators' effect passes for the grid's own damping.
    doubts = np.where(
        damped, np.hypot(errors, model.gain_error * needed), np.minimum(errors, VAGUE / 2 * np.abs(poles))
    )
    needy = inside & (-poles.real - Z_90 * doubts < needed)
    # A mode with hardly any damping can pass for a line. A line neither closes a loop nor changes one, but a loop that
    # closes for other modes takes it on.
    return model.swings[needy if (needy & ~forced).any() and not len(damped_hz) else needy & ~forced]


def damping_ratios(poles: np.ndarray) -> np.ndarray:
    return -poles.real / np.maximum(np.abs(poles), 1e-12)


def needed_decay(poles: np.ndarray, limits: Limits) -> np.ndarray:
    """The decay rate, in 1/s, at which a mode of this frequency meets both limits."""
    ratio = limits.min_damping_pct / 100
    return np.maximum(SETTLING_TIME_CONSTANTS / limits.max_settling_s, poles.imag * ratio / math.sqrt(1 - ratio**2))


def describe(poles: np.ndarray, limits: Limits) -> str:
    """What is wrong with these modes, as in "0.57 Hz mode below 10 %"."""
    weak = 100 * damping_ratios(poles) < limits.min_damping_pct
    critical = -poles.real < needed_decay(poles, limits)
    groups = {
        f"below {limits.min_damping_pct:g} %": critical & weak,
        f"slower to settle than {limits.max_settling_s:g} s": critical & ~weak,
        "not surely within the limits": ~critical,
    }
    phrases = []
    for text, chosen in groups.items():
        if listed := [f"{pole.imag / math.tau:.2f}" for pole in poles[chosen]]:
            phrases.append(f"{', '.join(listed)} Hz {'modes' if len(listed) > 1 else 'mode'} {text}")
    return "; ".join(phrases)
