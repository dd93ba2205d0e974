"""Which stations the stream carries, and where each source's values go in its frames."""

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wadc.c37118 import Config, Layout, Station
from wadc.c37118.data import StationIndices
from wadc.c37118.frames import MAX_FRAME_BYTES, MIN_FRAME_BYTES
from wadc.gateway.serve.stream.own_station import own_station
from wadc.site.output import OutputStream

NAME_BYTES = 16
RATE_UNTIL_KNOWN_HZ, MAX_RATE_HZ = 10, 240


class Lineup(NamedTuple):
    """`stations` are as their sources describe them. The gateway's own is at the place `own`."""

    stations: tuple[Station, ...]
    own: int
    rate_hz: int
    actuators: tuple[str, ...]
    unknown: tuple[str, ...]  # chosen stations that no source has described
    left_out: int  # stations that do not fit a frame

    def behind(self, before: "Lineup") -> "Lineup":
        """In the order of `before`, with new stations at the end, so that an outdated client mistakes none."""
        places = {(each.name, each.idcode): k for k, each in enumerate(before.stations) if k != before.own}
        kept_open = {name: places.get((name, 0)) for name in before.unknown}

        def place(k: int) -> int:
            name, idcode = self.stations[k].name, self.stations[k].idcode
            old = before.own if k == self.own else places.get((name, idcode), kept_open.get(name))
            return len(before.stations) if old is None else old

        order = sorted(range(len(self.stations)), key=place)
        return self._replace(stations=tuple(self.stations[k] for k in order), own=order.index(self.own))

    def config(self, table: OutputStream, count: int) -> Config:
        """Phasors and analogs go as floats, so that none saturates. Names are cut to what CFG-2 holds."""
        names = _short(station.name for station in self.stations)
        stations = [_as_sent(*each, table, count) for each in zip(self.stations, names, strict=True)]
        return Config(table.idcode, data_rate=self.rate_hz, stations=stations)


class Route(NamedTuple):
    """From the values of one source's frame to those of the stream's."""

    stations: np.ndarray  # their places in the stream
    stats: np.ndarray  # where the source has their STAT
    owners: np.ndarray  # for each value: the index into the two above
    origins: np.ndarray
    targets: np.ndarray


def line_up(table: OutputStream, configs: Iterable[Config], actuators: Sequence[str]) -> Lineup:
    """The first source that has a station describes it. A chosen one that none has is sent empty, and absent."""
    found: dict[tuple[str, int], tuple[Station, float]] = {}
    places = {name: k for k, name in enumerate(dict.fromkeys(table.stations or ()))}
    for config in configs:
        for station in config.stations:
            if table.stations is None or station.name in places:
                found.setdefault((station.name, station.idcode), (replace(station, config_count=0), config.rate_hz))
    rates = Counter(rate_hz for _, rate_hz in found.values())
    rate_hz = max(rates, key=lambda each: (rates[each], each), default=RATE_UNTIL_KNOWN_HZ)
    nominals = Counter(station.nominal_hz for station, _ in found.values())
    nominal_hz = max(nominals, key=nominals.__getitem__, default=60)
    known = {name for name, _ in found}
    unknown = tuple(name for name in places if name not in known)
    stations = [station for station, _ in found.values()] + [Station(n, 0, nominal_hz=nominal_hz) for n in unknown]
    stations.sort(key=lambda station: places.get(station.name, 0))
    own = own_station(table.own_station, table.idcode, nominal_hz, actuators)
    sizes = np.cumsum([_as_sent(station, "", table, 0).block_bytes for station in stations])
    fitting = int(np.sum(sizes <= MAX_FRAME_BYTES - MIN_FRAME_BYTES - own.block_bytes))
    rate_hz = table.rate_hz or min(max(round(rate_hz), 1), MAX_RATE_HZ)
    return Lineup((*stations[:fitting], own), fitting, rate_hz, tuple(actuators), unknown, len(stations) - fitting)


def route(source: Layout, lineup: Lineup, stream: Layout) -> Route:
    """By name, so channels may move. A source that lacks one of a station's channels does not supply that station."""
    places = {(station.name, station.idcode): k for k, station in enumerate(lineup.stations) if k != lineup.own}
    stations: list[int] = []
    stats, moves = [], []
    for station, at in zip(source.config.stations, source.stations, strict=True):
        if (place := places.pop((station.name, station.idcode), None)) is not None:
            has, wanted = _indices(station, at), _indices(lineup.stations[place], stream.stations[place])
            if wanted.keys() <= has.keys():
                moves += [(len(stations), has[channel], target) for channel, target in wanted.items()]
                stations.append(place)
                stats.append(at.stat)
    return Route(np.array(stations, int), np.array(stats, int), *np.array(moves, int).reshape(-1, 3).T)


def _indices(station: Station, at: StationIndices) -> Mapping[object, int]:
    listed: list[tuple[object, int]] = [("stat", at.stat), ("frequency", at.frequency_hz), ("rocof", at.rocof_hz_s)]
    for phasor, index in zip(station.phasors, at.phasors, strict=True):
        listed += [((phasor.name, phasor.is_current, part), index + part) for part in (0, 1)]
    listed += [(("analog", analog.name), index) for analog, index in zip(station.analogs, at.analogs, strict=True)]
    listed += [(word.names, index) for word, index in zip(station.digitals, at.digitals, strict=True)]
    uses: Counter[object] = Counter()
    indices: dict[object, int] = {}
    for channel, index in listed:  # namesakes go by their order
        uses[channel] += 1
        indices[channel, uses[channel]] = index
    return indices


def _as_sent(station: Station, name: str, table: OutputStream, count: int) -> Station:
    phasors = zip(station.phasors, _short(phasor.name for phasor in station.phasors), strict=True)
    analogs = zip(station.analogs, _short(analog.name for analog in station.analogs), strict=True)
    return replace(
        station,
        name=name,
        phasors=[replace(phasor, name=short, scale=1.0, angle_offset_rad=0.0) for phasor, short in phasors],
        analogs=[replace(analog, name=short, scale=1.0, offset=0.0) for analog, short in analogs],
        digitals=[replace(word, names=tuple(_short(word.names))) for word in station.digitals],
        polar=True,
        float_phasors=True,
        float_analogs=True,
        float_frequency=station.float_frequency and not table.integer_frequency,
        config_count=count,
    )


def _short(names: Iterable[str]) -> list[str]:
    """A name that is too long ends in "~" and its place in the list, so that it stays apart from the others."""

    def cut(name: str, mark: str) -> str:
        return name.encode()[: NAME_BYTES - len(mark)].decode(errors="ignore") + mark

    names = list(names)
    taken = set(names)
    for place, name in enumerate(names):
        if len(name.encode()) > NAME_BYTES:
            names[place] = next(short for k in itertools.count(place + 1) if (short := cut(name, f"~{k}")) not in taken)
            taken.add(names[place])
    return names
