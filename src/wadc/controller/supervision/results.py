"""What the closed loop has measured of itself by its watermark, and what its test has found."""

from dataclasses import dataclass
from typing import NamedTuple

from wadc.controller.supervision.supervisor import Cause

Interval = tuple[float, float]  # holds nine times in ten


class ActuatorResponse(NamedTuple):
    """How much of an actuator's modelled response the PMUs show: 1 as modelled, 0 none, and below 0 reversed."""

    actuator: str
    gain: float
    gain_interval: Interval
    later_s: float  # than the model says


class ModeEffect(NamedTuple):
    """What one actuator does to one mode through the law, over what the model says. As modelled is 1 at 0°."""

    actuator: str
    frequency_hz: float  # of the mode in the model
    gain: float
    gain_interval: Interval
    phase_deg: float
    phase_interval_deg: Interval  # a whole turn while the gain cannot be told from zero


class Margins(NamedTuple):
    """Of the loop broken at one actuator, with the measured effects. None where no crossing limits a margin."""

    actuator: str
    gain_margin_db: float | None
    phase_margin_deg: float | None
    delay_margin_s: float | None


@dataclass(frozen=True)
class Measurement:
    """It lists only what the data shows well enough, so any of its tuples may be empty."""

    time_s: float  # of the newest frame behind it
    seconds: float  # of watermarked data behind it
    responses: tuple[ActuatorResponse, ...] = ()
    effects: tuple[ModeEffect, ...] = ()
    margins: tuple[Margins, ...] = ()


class Fault(NamedTuple):
    """Why the test has opened the loop."""

    cause: Cause  # REVERSED, DEAD, DELAYED, UNANSWERED or GRID_CHANGED
    actuators: tuple[str, ...]  # those that it was seen on
    text: str
    since_s: float  # when it began, at the earliest
