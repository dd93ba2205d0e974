"""What every way to a design takes and gives. No I/O; all times are the frames' own."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from wadc.controller.runtime.design import Design
from wadc.estimator.modes import Mode
from wadc.support.checkpoint import Arrays


@dataclass(frozen=True)
class PlannerSettings:
    method: str = "robust"  # or "paper" or "least-effort"
    max_generators: int | None = None
    max_gain: float = 40.0  # in actuator ranges per hertz of swing: no swing under 25 mHz saturates
    sigma: float = 2.0  # of the paper's methods
    min_redesign_s: float = 30.0  # between changes of a design that can still run
    frozen: Design | None = None


class Samples(NamedTuple):
    """Consecutive frames, a row for each."""

    start_s: float
    signals: np.ndarray  # NaN where one is lost
    setpoints: np.ndarray  # for each actuator, the mean over the frame of what had reached it
    delivered: np.ndarray  # the same, through its stated dead time and lag


@dataclass(frozen=True)
class Plan:
    modes: tuple[Mode, ...]  # of the grid without the gateway, also while the loop is closed
    design: Design | None
    reason: str
    grid_changed_s: float | None = None


class Planner(Protocol):
    urgent: bool  # it wants `plan` to be called before the next estimate is due

    def push(self, samples: Samples) -> None: ...

    def plan(
        self,
        now_s: float,
        observed: Sequence[Mode] | None,
        delay_s: float,
        measured: Collection[str],
        available: Collection[str],
    ) -> Plan:
        """`observed` are the mode meter's modes, if there is one. `delay_s` is from timestamp to setpoint's arrival."""

    def snapshot(self) -> Arrays: ...

    def restore(self, stored: Arrays, keep_design: bool = True) -> None: ...
