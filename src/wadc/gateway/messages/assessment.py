"""What the frame path and the analyst tell each other, besides blocks of samples."""

from dataclasses import dataclass, field
from typing import Any

from wadc.controller.design import Design
from wadc.gateway.messages.blocks import CONTROL_LANE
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


def machine_setup(site: Site, rate_hz: float, nominal_hz: float) -> Setup:
    names = tuple(generator.name for generator in site.generators)
    return Setup(CONTROL_LANE, rate_hz, nominal_hz, names, ("rad/s",) * len(names), names)


@dataclass(frozen=True)
class Assessment:
    time_s: float | None = None  # of the newest frame in the estimate
    estimate_reason: str = "not yet: waiting for data"  # empty once there is an estimate
    modes: list[dict[str, Any]] = field(default_factory=list)
    alarms: list[dict[str, Any]] = field(default_factory=list)
    ringdowns: list[dict[str, Any]] = field(default_factory=list)  # those found since the assessment before
    planned: bool = False  # whether `design` is an answer, and not just silence
    design: Design | None = None
    plan_reason: str = ""
