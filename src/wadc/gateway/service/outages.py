"""Tells the journal when an actuator or a source fails, and when it is back."""

import logging
from collections.abc import Callable, Mapping

from wadc.gateway.intake.usage import in_words
from wadc.gateway.service.frame_path import FramePath

STEADY_S = 10.0  # of service, before a link counts as back: one that flaps gives two entries, and not hundreds
MOST_REASONS = 5  # in one entry's text, since a switch that fails takes a whole fleet with it
UNTRIED = "connecting"  # a link's detail until its first attempt has ended


class Outages:
    def __init__(self, path: FramePath, note: Callable[..., None]) -> None:
        self._path, self._actuators, self._sources = path, OutageLog("actuator", note), OutageLog("source", note)

    def follow(self, now_s: float) -> None:
        """Call it a few times a second."""
        links, feeds = self._path.actuators.by_name, self._path.intake.feeds
        self._actuators.follow(now_s, {name: "" if link.available else link.detail for name, link in links.items()})
        self._sources.follow(now_s, {f.source.name: "" if f.status.connected else f.link_detail for f in feeds})


class OutageLog:
    """The outages of one kind of equipment. `kind` is its name in the singular, and the entries' kind."""

    def __init__(self, kind: str, note: Callable[..., None]) -> None:
        self._kind, self._note = kind, note
        self._failed_s: dict[str, float] = {}  # when each outage that stands began
        self._faulty_s: dict[str, float] = {}  # and when its fault was last seen

    def follow(self, now_s: float, faults: Mapping[str, str]) -> None:
        """Takes the fault of every link by name, which is empty for one that serves."""
        standing = {name: why for name, why in faults.items() if why}
        if new := {name: why for name, why in standing.items() if name not in self._failed_s and why != UNTRIED}:
            self._failed_s |= dict.fromkeys(new, now_s)
            text = in_words({name: f"unavailable ({why})" for name, why in new.items()}, MOST_REASONS)
            self._note(now_s, self._kind, text, logging.WARNING, names=list(new), available=False)
        back = {}
        for name in list(self._failed_s):
            if name in standing:
                self._faulty_s[name] = now_s
            elif abs(now_s - self._faulty_s[name]) >= STEADY_S:
                outage_s = self._faulty_s.pop(name) - self._failed_s.pop(name)
                if name in faults:  # or a reload has taken it out
                    back[name] = f"back, after an outage of {max(outage_s, 1):.0f} s"
        if back:
            self._note(now_s, self._kind, in_words(back, MOST_REASONS), names=list(back), available=True)
