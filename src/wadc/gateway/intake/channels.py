"""From a stream's channels to the points that the site file asks for. Channels are bound by name, never by place."""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import NamedTuple

import numpy as np

from wadc.c37118 import Layout
from wadc.c37118.frames import STAT_ERROR, STAT_MODIFIED, STAT_SORTED_BY_ARRIVAL, STAT_UNSYNCHRONISED
from wadc.gateway.intake.traits import StreamTraits
from wadc.gateway.messages.instant import COLUMNS, FREQUENCY_HZ
from wadc.gateway.messages.quality import ABSENT, DEAD, FLAGGED, GOOD, MODIFIED, UNSYNCHRONISED
from wadc.site import Channel, Generator
from wadc.support.jit import jit

UNTIMED = STAT_UNSYNCHRONISED | STAT_SORTED_BY_ARRIVAL
WORST_FRAME_TIME_QUALITY = 7  # within 1 ms
WORST_STATION_TIME_QUALITY = 5  # likewise
DOUBT_CLOCK, DOUBT_MODIFIED = 1, 2
THIRD_OF_A_TURN = cmath.rect(1, math.tau / 3)


class Term(NamedTuple):
    channel: str
    weight: complex = 1
    station: str | None = None  # where it is not the point's own
    by_data: bool = False  # `channel` is a first guess, which the stream's traits may correct


class StreamUse(NamedTuple):
    """How a lane reads one source."""

    layout: Layout
    ignore_time_quality: bool = False
    refuse_modified: bool = False
    traits: StreamTraits = StreamTraits()


@dataclass(frozen=True)
class Point:
    """One place of measurement: a voltage and a current, each a weighted sum of phasors, and a frequency."""

    name: str
    station: str
    station_idcode: int | None = None
    voltage: tuple[Term, ...] = ()
    current: tuple[Term, ...] = ()


def terms(channels: Iterable[Channel | None]) -> tuple[Term, ...]:
    """V1 = (Va + a·Vb + a²·Vc)/3, with B and C changing places where the rotation is A-C-B."""
    found: list[Term] = []
    for channel in filter(None, channels):
        weight = cmath.rect(-channel.scale if channel.reversed else channel.scale, math.radians(channel.angle_deg))
        turn = THIRD_OF_A_TURN if channel.rotation == "abc" else THIRD_OF_A_TURN.conjugate()
        names = channel.names
        found += [Term(name, weight * turn**k / len(names), channel.station) for k, name in enumerate(names)]
    return tuple(found)


def generator_point(generator: Generator) -> Point:
    place = generator.station, generator.station_idcode
    return Point(generator.name, *place, terms([generator.voltage]), terms(generator.current))


@jit
def _stat_quality(stat: int, doubts: int) -> int:
    if stat & STAT_ERROR:
        return FLAGGED
    if doubts & DOUBT_CLOCK and (stat & UNTIMED or (stat >> 6 & 7) > WORST_STATION_TIME_QUALITY):
        return UNSYNCHRONISED
    return MODIFIED if doubts & DOUBT_MODIFIED and stat & STAT_MODIFIED else GOOD


@jit
def extract(
    frame: np.ndarray,
    flags: int,
    doubts: int,
    stations: np.ndarray,
    sums: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    quality: np.ndarray,
) -> None:
    for k in range(len(stations)):
        for column in range(FREQUENCY_HZ):
            values[k, column] = 0.0
        values[k, FREQUENCY_HZ] = frame[stations[k, 1]]
        quality[k] = _stat_quality(int(frame[stations[k, 0]]), doubts)
        if doubts & DOUBT_CLOCK and flags & 0x0F > WORST_FRAME_TIME_QUALITY:
            quality[k] = UNSYNCHRONISED
    for t in range(len(sums)):
        k, column, at, stat = sums[t]
        phasor = weights[t] * frame[at] * complex(math.cos(frame[at + 1]), math.sin(frame[at + 1]))
        values[k, column] += phasor.real
        values[k, column + 1] += phasor.imag
        if quality[k] == GOOD:
            quality[k] = _stat_quality(int(frame[stat]), doubts)
        if quality[k] == GOOD and not np.isfinite(phasor.real):
            quality[k] = ABSENT
        if quality[k] == GOOD and column == 0 and frame[at] == 0:  # a current may well be zero; a live bus is not
            quality[k] = DEAD


class Unbound(Exception):
    """Why a point cannot be read from a stream that has its station."""


class Binding:
    """The points that one configuration carries. `rows` are their places in the list that it was given."""

    def __init__(self, use: StreamUse, points: Iterable[tuple[int, Point]]) -> None:
        self.faults: dict[str, str] = {}  # by point
        self.places: dict[int, int] = {}  # of each row's station in the frame,
        self.idcodes: dict[int, int] = {}  # and its IDCODE
        self.layout = layout = use.layout
        self.doubts = DOUBT_CLOCK * (not use.ignore_time_quality) | DOUBT_MODIFIED * use.refuse_modified
        self._chosen = use.traits.phasors
        self._by_name: dict[str, list[int]] = defaultdict(list)
        for place, station in enumerate(layout.config.stations):
            self._by_name[station.name].append(place)
        stations: list[tuple[int, int]] = []
        sums: list[tuple[int, int, int, int]] = []
        weights: list[complex] = []
        for row, point in points:
            try:
                if (k := self.find_station(point.station, point.station_idcode)) is None:
                    continue
                places = [(0, *self._find_phasor(k, term, is_current=False)) for term in point.voltage]
                places += [(2, *self._find_phasor(k, term, is_current=True)) for term in point.current]
            except Unbound as fault:
                self.faults[point.name] = str(fault)
                continue
            sums += [(len(stations), *place) for place in places]
            weights += [term.weight for term in point.voltage + point.current]
            stations.append((layout.stations[k].stat, layout.stations[k].frequency_hz))
            self.places[row], self.idcodes[row] = k, layout.config.stations[k].idcode
        self.rows = np.array(list(self.idcodes), dtype=np.int64)
        self.tables = (
            np.array(stations, dtype=np.int64).reshape(-1, 2),
            np.array(sums, dtype=np.int64).reshape(-1, 4),
            np.array(weights, dtype=complex),
        )

    def extract(self, frame_values: np.ndarray, flags: int) -> tuple[np.ndarray, np.ndarray]:
        """Values and quality as in an `Instant`, one row for each of `rows`."""
        values, quality = np.empty((len(self.rows), COLUMNS)), np.empty(len(self.rows), dtype=np.uint8)
        extract(frame_values, flags, self.doubts, *self.tables, values, quality)
        return values, quality

    def find_station(self, name: str, idcode: int | None) -> int | None:
        stations = self.layout.config.stations
        found = [k for k in self._by_name.get(name, ()) if idcode in (None, stations[k].idcode)]
        if len(found) > 1:
            idcodes = ", ".join(str(stations[k].idcode) for k in found)
            raise Unbound(f"{len(found)} stations are named {name!r} (IDCODE {idcodes}); choose with station_idcode")
        return found[0] if found else None

    def _find_phasor(self, own: int, term: Term, is_current: bool) -> tuple[int, int]:
        k = own if term.station is None else self.find_station(term.station, None)
        if k is None:
            raise Unbound(f"the stream of its station has no station {term.station!r}")
        station, indices = self.layout.config.stations[k], self.layout.stations[k]
        names = [phasor.name for phasor in station.phasors]
        if term.by_data:
            term = Term(self._chosen.get((k, is_current), term.channel))
        if term.channel not in names:
            raise Unbound(f"station {station.name!r} has no phasor {term.channel!r}{suggestion(term.channel, names)}")
        if names.count(term.channel) > 1:
            raise Unbound(f"station {station.name!r} has more than one phasor named {term.channel!r}")
        place = names.index(term.channel)
        if station.phasors[place].is_current != is_current:
            raise Unbound(f"{term.channel!r} of station {station.name!r} is a {'voltage' if is_current else 'current'}")
        return indices.phasors[place], indices.stat


def suggestion(name: str, names: Sequence[str]) -> str:
    if nearest := get_close_matches(name, names, 1):
        return f"; did you mean {nearest[0]!r}?"
    return f"; there are {', '.join(map(repr, names[:8]))}{' and more' if len(names) > 8 else ''}" if names else ""
