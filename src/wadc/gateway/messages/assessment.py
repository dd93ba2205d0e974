"""What the frame path and the analyst tell each other, besides blocks of samples."""

from dataclasses import dataclass, field

from wadc.controller.runtime.design import Design
from wadc.controller.runtime.watermark import Watermark
from wadc.controller.supervision.results import Fault, Measurement
from wadc.estimator import Alarm, Mode, Ringdown
from wadc.site import Site


@dataclass(frozen=True)
class Setup:
    """The blocks of a lane that are to come."""

    lane: str
    rate_hz: float
    nominal_hz: float
    names: tuple[str, ...]
    units: tuple[str, ...]
    terminals: tuple[str, ...]
    absolute: tuple[str, ...] = ()  # of the feedback signals, those that hold no common frequency


@dataclass(frozen=True)
class Reload:
    """Another site is in force. The worker answers with `Reloaded`."""

    number: int
    site: Site
    frozen: Design | None
    setups: tuple[Setup, ...]  # of every lane
    keep_design: bool


@dataclass(frozen=True)
class Reloaded:
    """The worker has taken the reload of this number. What it sent before was for the old site."""

    number: int


class TakeWindow:
    """The worker begins again from the window that was copied from the other gateway of a pair."""


class Alive:
    """The worker has compiled its code, and does not hang. It says so every second."""


@dataclass(frozen=True)
class Assessment:
    time_s: float | None = None  # of the newest frame in the estimate
    estimate_reason: str = "not yet: waiting for data"  # empty once there is an estimate
    used_s: float = 0.0  # how much good data the meter has, taken with the loop as it is now
    modes: tuple[Mode, ...] = ()  # of the grid without control: the meter's if it can see that, else the model's
    alarms: tuple[Alarm, ...] = ()  # on swings and forced oscillations; those on damping depend on the loop
    ringdowns: tuple[Ringdown, ...] = ()  # those found since the assessment before
    planned: bool = False  # whether `design` is an answer, and not just silence
    design: Design | None = None
    proposed: Design | None = None  # it awaits approval
    plan_reason: str = ""
    watermark: Watermark | None = None  # its size from now on
    measurement: Measurement | None = None  # the latest that the watermark has given of the running design
    fault: Fault | None = None  # found since the assessment before
    wants_probe: str = ""  # why the model will not do any longer, if so
    loop_closed: bool = False
    with_control: dict[str, Mode] = field(default_factory=dict)  # by id: the closed-loop pole that the meter finds
