"""What every source of a live model takes and gives. No I/O; all times are the frames' own."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from wadc.models.model import Model
from wadc.support.checkpoint import Arrays


class Samples(NamedTuple):
    """Consecutive frames, a row for each."""

    start_s: float
    signals: np.ndarray  # NaN where one is lost
    setpoints: np.ndarray  # for each actuator, the mean over the frame of what had reached it
    delivered: np.ndarray  # the same, through its stated dead time and lag


@dataclass(frozen=True)
class Knowledge:
    """What a source knows of the grid now."""

    model: Model | None
    doubt: str = ""  # why there is no model, or why this one is no ground for a new design
    outdated: bool = False  # the grid has changed since it was probed: a model has only its poles up to date
    growing: bool = False  # a swing grows with the loop open, so a design cannot wait for a better model
    forced_hz: Sequence[float] = ()  # forced oscillations, which may pass for modes with no damping


class Source(Protocol):
    """Follows the grid as it would be without the gateway, also while the loop is closed."""

    changed_s: float = -math.inf  # when the grid last changed
    urgent: bool = False  # it wants `update` to be called before the next estimate is due

    def push(self, samples: Samples) -> None: ...

    def update(
        self, now_s: float, measured: Collection[str], forced_hz: Sequence[float], damped_hz: Sequence[float]
    ) -> Knowledge:
        """`forced_hz` are the forced oscillations that the mode meter sees, and `damped_hz` the design's modes."""

    def forget(self, changed_s: float) -> None:
        """Takes note that the grid changed at that time, in a way that the source may not see by itself."""

    def snapshot(self) -> Arrays: ...

    def restore(self, stored: Arrays) -> bool:
        """Takes up a snapshot, and says whether a design that was made then still rests on the same model."""
