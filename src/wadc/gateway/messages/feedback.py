"""What a field site feeds back, as far as the pipeline and an event record need to know."""

from typing import Literal, NamedTuple

UNITS = {"bus": "rad/s", "difference": "rad/s", "power": "MW"}


class FeedbackSignal(NamedTuple):
    """The lane has a point for each signal, and after those one for the reference of each difference."""

    name: str
    kind: Literal["bus", "difference", "power"]  # a bus's frequency from its angle, that of two buses, or a line's
    has_current: bool
