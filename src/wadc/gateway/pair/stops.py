"""The trips and disarms of both gateways, kept so that a cut link or a restart loses none. No I/O.

Each gateway writes only its own stops, and a stop stands until a mark at its time clears it. Merging takes the later
of each, so two ledgers agree once they have met, in whatever order, and arming clears only what it has seen.
"""

from typing import Self

from wadc.support.immutable import Immutable


class Stop(Immutable):
    time_s: float
    cause: str  # of a trip; empty for a disarm
    text: str


class Stops(Immutable):
    """By key: the rank of the gateway that made the stop, and its kind."""

    latest: dict[str, Stop] = {}
    cleared_s: dict[str, float] = {}

    @property
    def standing(self) -> list[Stop]:
        return [stop for key, stop in sorted(self.latest.items()) if stop.time_s > self.cleared_s.get(key, -1)]

    @property
    def trip(self) -> Stop | None:
        return next((stop for stop in self.standing if stop.cause), None)

    def adding(self, rank: int, wall_s: float, cause: str, text: str) -> Self:
        """It is later than all before it, even if the host's clock was put back."""
        key = f"{rank}-{'trip' if cause else 'disarm'}"
        time_s = max(wall_s, self.latest[key].time_s + 0.001 if key in self.latest else 0)
        return self.model_copy(update={"latest": self.latest | {key: Stop(time_s=time_s, cause=cause, text=text)}})

    def clearing(self) -> Self:
        return self.model_copy(update={"cleared_s": {key: stop.time_s for key, stop in self.latest.items()}})

    def merging(self, other: "Stops") -> Self:
        latest = dict(sorted([*self.latest.items(), *other.latest.items()], key=lambda each: each[1].time_s))
        cleared_s = dict(sorted([*self.cleared_s.items(), *other.cleared_s.items()], key=lambda each: each[1]))
        return self.model_copy(update={"latest": latest, "cleared_s": cleared_s})
