"""A mode as the gateway judges it: the one figure and verdict that alarms, page, metrics and SCADA all show."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Literal

from wadc.estimator.modes import DEFAULT_LIMITS, Limits, Mode, json_number

Level = Literal["good", "idle", "unknown", "warning", "alarm"]


class Basis(StrEnum):
    OPEN_LOOP = "open_loop"  # the estimate of the grid without this gateway
    MEASURED = "measured"  # with the loop closed
    PREDICTED = "predicted"  # by the design, until it has been measured


class Rating(StrEnum):
    FORCED = "forced"
    CRITICAL = "critical"  # in the control band, and short of its target
    WEAK = "weak"  # outside it, and in alarm
    OLD = "old"
    UNSURE = "unsure"
    CONTROLLED = "controlled"  # not shown to meet its target, nor to miss it
    DAMPED = "damped"  # meets its target thanks to control
    SOUND = "sound"
    WATCHED = "watched"  # outside the control band


@dataclass(frozen=True, kw_only=True)
class RatedMode(Mode):
    now_pct: float  # the damping that the grid has now
    basis: Basis
    now_s: float  # the end of the data behind `now_pct`
    target_pct: float | None  # None outside the control band
    stale: bool = False
    level: Level = "unknown"
    rating: Rating = Rating.UNSURE

    def describe(self) -> str:
        text = f"The {self.frequency_hz:.2f} Hz mode has {self.now_pct:.1f} % damping"
        if self.basis == Basis.OPEN_LOOP:
            return text
        text = text.replace(" has ", " should have ") if self.basis == Basis.PREDICTED else text
        return f"{text} with control, {self.damping_pct:.1f} % without"

    def to_json(self, limits: Limits = DEFAULT_LIMITS) -> dict[str, Any]:
        return super().to_json(limits) | {
            "damping_now_pct": json_number(self.now_pct),
            "basis": self.basis.value,
            "target_pct": self.target_pct,
            "stale": self.stale,
            "level": self.level,
            "rating": self.rating.value,
        }
