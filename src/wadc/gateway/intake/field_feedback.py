"""Which of a field site's stations and signals travel in the lane that is never shed."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from wadc.c37118 import Station
from wadc.gateway.intake.channels import Point, suggestion
from wadc.gateway.intake.signals import Watched, from_stations
from wadc.gateway.messages.feedback import FeedbackSignal
from wadc.site.schema import MAX_FEEDBACK

log = logging.getLogger(__name__)

UNKNOWN = "[control] signals: no station with a voltage, or signal, has this name"


def choose(watched: Sequence[Watched], listed: Sequence[str], stations: Sequence[Station]) -> list[Watched]:
    found = usable(watched, stations)
    for name in sorted(set(listed) - found.keys()):
        log.warning("%s: %s%s", name, UNKNOWN, suggestion(name, [*found]))
    if not listed and len(found) > MAX_FEEDBACK:
        text = f"only the first {MAX_FEEDBACK} of {len(found)} stations can be fed back; list them in [control] signals"
        log.warning("%s", text)
    chosen = [found[name] for name in names(found, listed)]
    return chosen if spans_stations(chosen) else []


def usable(watched: Sequence[Watched], stations: Sequence[Station]) -> dict[str, Watched]:
    return {each.point.name: found for each in watched if (found := _from_phasors(each, stations))}


def names(found: dict[str, Watched], listed: Sequence[str]) -> list[str]:
    """Sorted, so that the order in which the sources connect changes nothing."""
    return sorted(found.keys() & listed if listed else found)[:MAX_FEEDBACK]


def spans_stations(chosen: Sequence[Watched]) -> bool:
    """One station alone shows no swing."""
    return len({(point.station, point.station_idcode) for point in points(chosen)}) > 1


def points(chosen: Sequence[Watched]) -> list[Point]:
    return [each.point for each in chosen] + [each.reference for each in chosen if each.reference]


def described(chosen: Sequence[Watched]) -> list[FeedbackSignal]:
    return [
        FeedbackSignal(
            each.point.name,
            "power" if each.kind == "power" else "difference" if each.reference else "bus",
            bool(each.point.current),
        )
        for each in chosen
    ]


def _from_phasors(watched: Watched, stations: Sequence[Station]) -> Watched | None:
    """A PMU's own frequency has been through a filter of its maker's, and freezes unseen: its angle stands in."""
    if watched.kind != "frequency":
        return watched
    point = watched.point
    own = [each for each in stations if each.name == point.station and point.station_idcode in (None, each.idcode)]
    voltage = from_stations(own[:1], ())[0].point.voltage if own else ()
    return Watched("angle", replace(point, voltage=voltage)) if voltage else None
