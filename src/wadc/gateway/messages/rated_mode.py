"""A mode with the damping that it has now and its rating: what alarms, page, metrics and SCADA all show."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Literal

from wadc.estimator.modes import DEFAULT_LIMITS, Limits, Mode, json_number

Level = Literal["good", "idle", "unknown", "warning", "alarm"]


class Basis(StrEnum):
    """Where the present damping comes from. Only the first two would follow the truth if the model were wrong."""

    OPEN_LOOP = "open_loop"  # the mode meter, with the loop open
    MEASURED = "measured"  # the mode meter, with the loop closed
    PREDICTED = "predicted"  # the design, while the meter does not find the mode under control
    INFERRED = "inferred"  # the model's or an earlier figure without control, while the meter has none


class Rating(StrEnum):
    FORCED = "forced"
    CRITICAL = "critical"  # in the control band, and short of its target
    WEAK = "weak"  # outside it, and in alarm
    OLD = "old"
    UNSURE = "unsure"  # not measured, or too vaguely
    CONTROLLED = "controlled"  # measured, and shown neither to meet its target nor to miss it
    DAMPED = "damped"  # meets its target thanks to control
    SOUND = "sound"
    WATCHED = "watched"  # outside the control band


@dataclass(frozen=True, kw_only=True)
class RatedMode(Mode):
    """The fields of `Mode` describe the grid without control. For a pole seen only with control, its damping is NaN."""

    now_pct: float  # the damping that the grid has now
    basis: Basis
    now_s: float  # the end of the data behind `now_pct`
    target_pct: float | None  # None outside the control band
    now_interval_pct: tuple[float, float] = (math.nan, math.nan)  # holds it nine times in ten, if it is measured
    now_hz: float = math.nan  # control moves a mode's frequency
    stale: bool = False
    level: Level = "unknown"
    rating: Rating = Rating.UNSURE

    @property
    def settling_s(self) -> float:
        return math.nan if math.isnan(self.damping_pct) else super().settling_s

    def describe(self) -> str:
        name, now = f"The {self.frequency_hz:.2f} Hz mode", f"{self.now_pct:.1f} % damping"
        without = "" if math.isnan(self.damping_pct) else f", {self.damping_pct:.1f} % without"
        return {
            Basis.OPEN_LOOP: f"{name} has {now}",
            Basis.MEASURED: f"{name} has {now} with control{without}",
            Basis.PREDICTED: f"{name} should have {now} with control{without}",
            Basis.INFERRED: f"{name} has about {now} without control",
        }[self.basis]

    def to_json(self, limits: Limits = DEFAULT_LIMITS) -> dict[str, Any]:
        return super().to_json(limits) | {
            "damping_now_pct": json_number(self.now_pct),
            "damping_now_interval_pct": [json_number(end) for end in self.now_interval_pct],
            "frequency_now_hz": json_number(self.now_hz),
            "basis": self.basis.value,
            "target_pct": self.target_pct,
            "stale": self.stale,
            "level": self.level,
            "rating": self.rating.value,
        }
