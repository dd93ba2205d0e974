"""Keeps PMUs apart that were left with one name and IDCODE, for the archive and the outputs.

In one stream they are plainly two. In two streams they may be one PMU by two paths, and only their data can tell.
"""

import cmath
from collections import OrderedDict, defaultdict
from dataclasses import replace

from wadc.c37118 import Config, Layout
from wadc.c37118.frames import STAT_ERROR, STAT_UNSYNCHRONISED
from wadc.support.names import numbered_apart

SAME_PMU = 0.02  # of a voltage: twice the error that the standard allows each of two streams
REMEMBERED_INSTANTS = 512  # by which one path may trail the other

Identity = tuple[str, int]  # a station's name and IDCODE
Voltages = dict[str, complex]  # by channel


class Namesakes:
    """Each source's layout, with `NAME (2)` for a twin in the same stream and `NAME (source)` for one in another."""

    def __init__(self) -> None:
        self.layouts: dict[str, Layout] = {}
        self._configs: dict[str, Config] = {}  # as they were sent
        self._places: dict[str, dict[Identity, int]] = {}  # by source
        self._carriers: dict[Identity, set[str]] = defaultdict(set)
        self._unproven: dict[str, set[Identity]] = defaultdict(set)  # by source: shared with another, not yet compared
        self._seen: dict[Identity, OrderedDict[int, dict[str, Voltages]]] = defaultdict(OrderedDict)
        self._different: set[Identity] = set()

    def configure(self, source: str, config: Config) -> None:
        if self._configs.get(source) == config:
            return
        for identity in self._places.get(source, ()):
            self._carriers[identity].discard(source)
        self._unproven.pop(source, None)
        identities = [(station.name, station.idcode) for station in config.stations]
        self._configs[source] = config
        self._places[source] = {identity: place for place, identity in reversed(list(enumerate(identities)))}
        for identity in self._places[source]:
            self._carriers[identity].add(source)
            if len(self._carriers[identity]) > 1 and identity not in self._different:
                for carrier in self._carriers[identity]:
                    self._unproven[carrier].add(identity)
        self._rename(source)

    def look_at(self, source: str, frame: bytes) -> None:
        """Compares the first instant for which two sources both have good data. After that it costs nothing."""
        if not (unproven := self._unproven.get(source)):
            return
        layout = self.layouts[source]
        decoded = layout.decode(frame)
        for identity in list(unproven):
            place = self._places[source][identity]
            at, values = layout.stations[place], decoded.values
            if int(values[at.stat]) & (STAT_ERROR | STAT_UNSYNCHRONISED):
                continue
            phasors = zip(layout.config.stations[place].phasors, at.phasors, strict=True)
            voltages = {
                phasor.name: cmath.rect(values[k], values[k + 1])
                for phasor, k in phasors
                if not phasor.is_current and cmath.isfinite(values[k] + values[k + 1])
            }
            self._compare(identity, round(1000 * decoded.time_s), source, voltages)

    def _compare(self, identity: Identity, time_ms: int, source: str, voltages: Voltages) -> None:
        seen, carriers = self._seen[identity], self._carriers[identity]
        views = seen.setdefault(time_ms, {})
        if len(seen) > REMEMBERED_INSTANTS:
            seen.popitem(last=False)
        if differs := any(_differ(voltages, view) for other, view in views.items() if other != source):
            self._different.add(identity)
        views[source] = voltages
        if differs or carriers <= views.keys():
            del self._seen[identity]
            for carrier in carriers:
                self._unproven[carrier].discard(identity)
                if differs:
                    self._rename(carrier)

    def _rename(self, source: str) -> None:
        config, places = self._configs[source], defaultdict(list)
        stations = list(config.stations)
        for place, station in enumerate(stations):
            places[station.idcode].append(place)
        for idcode, sharing in places.items():
            names = [stations[place].name for place in sharing]
            names = [f"{name} ({source})" if (name, idcode) in self._different else name for name in names]
            for place, name in zip(sharing, numbered_apart(names, "{} ({})"), strict=True):
                if name != stations[place].name:
                    stations[place] = replace(stations[place], name=name)
        self.layouts[source] = Layout(replace(config, stations=stations))


def _differ(one: Voltages, other: Voltages) -> bool:
    largest_v = max(map(abs, [*one.values(), *other.values()]), default=0.0)
    return any(abs(one[name] - other[name]) > SAME_PMU * largest_v for name in one.keys() & other.keys())
