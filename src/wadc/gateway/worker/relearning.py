"""Decides when an armed gateway probes by itself, because the grid has moved beyond its model. No I/O, and no clock.

A probe takes whatever it finds for the truth. So it is never the answer to a fault of a device, its wiring or the data.
"""

import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

from wadc.controller.supervision.supervisor import Supervisor
from wadc.gateway.messages.status import RelearningStatus
from wadc.site import Site

DAY_S = 86_400.0
# For which nothing may stand in the way. A switching sequence can finish, the swing that the old loop left dies out,
# and the probe has ambient data of the new grid to be sized against.
STEADY_S = 90.0
MOST_SWING = 4.0  # over the ambient amplitude. A probe adds to the swing, and stops itself at twice this


class Obstacle(NamedTuple):
    text: str
    needs_person: bool = False  # it will not pass by itself soon


class Situation(NamedTuple):
    wanted: str  # why the planner wants a new probe; empty if it does not
    identified: Collection[str]  # the actuators of the present model, which a person has had probed
    swing_over_ambient: float
    busy: bool = False  # with a person's probe or test


class Relearning:
    """`started_s` are the times of earlier probes of its own, as stored."""

    def __init__(self, started_s: Iterable[float] = ()) -> None:
        self.started_s = list(started_s)
        self.status = RelearningStatus()
        self._clear_since_s = math.inf

    def is_due(self, now_s: float, site: Site, supervisor: Supervisor, situation: Situation) -> bool:
        """Call it about once a second. True when a probe should begin, and the caller then calls `begin`."""
        # A clock that was set back must neither free the budget nor block it for good.
        self.started_s = [min(time_s, now_s) for time_s in self.started_s if now_s - time_s < DAY_S]
        left = max(site.relearn.max_per_day - len(self.started_s), 0) if is_allowed(site) else 0
        obstacle = self._obstacle(now_s, site, supervisor, situation) if situation.wanted else None
        self.status = RelearningStatus(situation.wanted, *(obstacle or Obstacle("")), left, limits_text(site))
        self._clear_since_s = min(self._clear_since_s, now_s) if situation.wanted and not obstacle else math.inf
        return now_s - self._clear_since_s >= STEADY_S

    def begin(self, now_s: float) -> None:
        """A probe counts from its order on, whatever becomes of it."""
        self.started_s.append(now_s)
        self._clear_since_s = math.inf

    def _obstacle(self, now_s: float, site: Site, supervisor: Supervisor, situation: Situation) -> Obstacle | None:
        limits, faults = site.relearn, supervisor.taken_out.values()
        if situation.busy or supervisor.probing:
            return Obstacle("a probe or an actuator test is at work")
        for stands, text in (
            (not is_allowed(site), "the site does not let the gateway probe by itself"),
            (supervisor.harm, "the loop has tripped"),
            (not supervisor.armed, "the gateway is not armed"),
            (not situation.identified, "no actuator is identified"),
            (faults, f"a probe would hide a fault: {'; '.join(each.text for each in faults)}"),
            (len(self.started_s) >= limits.max_per_day, f"it has probed {len(self.started_s)} times in 24 hours"),
        ):
            if stands:
                return Obstacle(text, needs_person=True)
        if self.started_s and now_s - max(self.started_s) < limits.min_interval_s:
            return Obstacle(f"its last probe began less than {limits.min_interval_s:g} s ago")
        if not supervisor.has_seen_good_data or supervisor.calm_s < supervisor.resume_s:
            return Obstacle("control is paused")
        if situation.swing_over_ambient > MOST_SWING:
            return Obstacle("the grid swings too much")
        return None


def limits_text(site: Site) -> str:
    """What arming lets the gateway do, for the person who arms it. Empty if it never probes by itself."""
    if not is_allowed(site):
        return ""
    return (
        f"for about {site.relearn.probe_s:g} s, at most {site.relearn.max_per_day} times a day, "
        "as gently as `wadc identify` and only with the actuators that it has identified"
    )


def is_allowed(site: Site) -> bool:
    """Whether arming lets the gateway probe by itself. Without the watermark it could not tell a faulty device."""
    adapts = site.relearn.enabled and site.supervisor.watermark and not site.control.frozen_design
    return site.gateway.mode == "control" and adapts
