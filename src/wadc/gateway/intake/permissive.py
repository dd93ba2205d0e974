"""A permissive that comes as a PMU's digital. It is open unless a fresh, good frame says that it is closed."""

import math

from wadc.c37118 import DataFrame, Layout
from wadc.c37118.frames import STAT_ERROR, STAT_MODIFIED
from wadc.site.actuator import Permissive

FRESH_S = 1.0


class DigitalPermissive:
    def __init__(self, wanted: Permissive) -> None:
        self.wanted = wanted
        self.sources: dict[int, tuple[int, int, int, int]] = {}  # where STAT and the word are, the bit, STAT's faults
        self.invalid: set[int] = set()  # the sources that mark the bit as not in use
        self._idcodes: dict[int, int] = {}
        self._closed, self._time_s = False, -math.inf

    def bind(self, source: int, layout: Layout, use_modified: bool = False) -> None:
        wanted, faults = self.wanted, STAT_ERROR | STAT_MODIFIED * (not use_modified)
        found = [
            (station.idcode, indices.stat, at, word.names.index(wanted.digital), word.valid_mask)
            for station, indices in zip(layout.config.stations, layout.stations, strict=True)
            if station.name == wanted.station and wanted.station_idcode in (None, station.idcode)
            for word, at in zip(station.digitals, indices.digitals, strict=True)
            if wanted.digital and word.names.count(wanted.digital) == 1
        ]
        self.unbind(source)
        if len(found) == 1:
            self._idcodes[source], stat, at, bit, valid_mask = found[0]
            if valid_mask >> bit & 1:
                self.sources[source] = stat, at, bit, faults
            else:
                self.invalid.add(source)
        self._closed = self._closed and bool(self.sources)

    def unbind(self, source: int) -> None:
        self.sources.pop(source, None)
        self._idcodes.pop(source, None)
        self.invalid.discard(source)

    def read(self, source: int, frame: DataFrame, arrival_s: float) -> None:
        stat, word, bit, faults = self.sources[source]
        overtaken = 0 <= self._time_s - frame.time_s < FRESH_S  # a slower stream must not bring an old state back
        if not int(frame.values[stat]) & faults and abs(arrival_s - frame.time_s) < FRESH_S and not overtaken:
            self._closed = bool(int(frame.values[word]) >> bit & 1) != self.wanted.inverted
            self._time_s = frame.time_s

    def granted(self, now_s: float) -> bool:
        return self._closed and not self._ambiguous() and abs(now_s - self._time_s) < FRESH_S

    def detail(self, now_s: float) -> str:
        where = f"digital {self.wanted.digital!r} of station {self.wanted.station!r}"
        if self.invalid and not self.sources:
            return f"its PMU marks the {where} as not valid, in DIGUNIT"
        if not self.sources:
            return f"no connected source carries exactly one {where}"
        if self._ambiguous():
            return f"more than one station has the {where}; choose with station_idcode"
        if abs(now_s - self._time_s) >= FRESH_S:
            return f"no fresh, good frame has the {where}"
        return f"{where} is {'closed' if self._closed else 'open'}"

    def _ambiguous(self) -> bool:
        return len(set(self._idcodes.values())) > 1
