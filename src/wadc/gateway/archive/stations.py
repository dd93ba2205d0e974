"""The archive's stations as arrays on one time axis."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from wadc.c37118.frames import STAT_UNSYNCHRONISED
from wadc.gateway.archive.parquet import ArchiveSeries, read_keys, read_series
from wadc.gateway.archive.reader import each_partition, microseconds
from wadc.gateway.archive.tables import ANALOGS, DIGITALS, FREQUENCY, PHASORS, ArchiveTable
from wadc.support.names import numbered_apart

SNAP_US = 1000  # devices round an instant differently, by up to a millisecond


@dataclass
class ArchivedStation:
    """With every channel that it had in the span that was listed."""

    name: str  # `station`, with " #" and the IDCODE where two stations share a name
    station: str
    idcode: int
    nominal_hz: float
    rate_hz: float  # the highest, if it has changed
    voltages: list[str] = field(default_factory=list)
    currents: list[str] = field(default_factory=list)
    analogs: list[str] = field(default_factory=list)
    digitals: list[str] = field(default_factory=list)
    components: dict[str, str] = field(default_factory=dict)  # by phasor: "positive", "A"..., where CFG-3 told
    bits: dict[str, list[str]] = field(default_factory=dict)  # by digital word: the names of its bits
    channels: dict[tuple[str, ...], str] = field(default_factory=dict)  # each one's name above, by `_channel_of`


class StationSamples:
    """Values as they were received, whatever `stat` says of them; NaN where there were none."""

    def __init__(self, station: ArchivedStation, count: int) -> None:
        def blank(names: Sequence[str]) -> dict[str, np.ndarray]:
            return {name: np.full(count, np.nan, np.float32) for name in names}

        self.station, phasors = station, station.voltages + station.currents
        self.stat, self.time_flags, self.frequency_hz, self.rocof_hz_s = blank(list(FREQUENCY.values)).values()
        self.magnitudes, self.angles_rad = blank(phasors), blank(phasors)
        self.analogs, self.digitals = blank(station.analogs), blank(station.digitals)


def list_stations(
    folder: Path, from_s: float, to_s: float, names: Collection[str] | None = None
) -> list[ArchivedStation]:
    """Those with frames in the span, by name. `names` chooses among them by `station`."""

    chosen, span_us = None if names is None else sorted(names), _widened(from_s, to_s)

    def keys(table: ArchiveTable) -> Iterator[tuple[Any, ...]]:
        listing = partial(read_keys, table=table, names=chosen, span_us=span_us)
        return chain.from_iterable(each_partition(folder, table, span_us[0] / 1e6, span_us[1] / 1e6, listing))

    stations: dict[tuple[str, int], ArchivedStation] = {}
    for name, idcode, _, nominal_hz, rate_hz in keys(FREQUENCY):
        station = stations.setdefault((name, idcode), ArchivedStation(name, name, idcode, nominal_hz, rate_hz))
        station.rate_hz = max(station.rate_hz, rate_hz)
    found: dict[tuple[str, int], dict[tuple[str, ...], str]] = defaultdict(dict)  # each channel's component
    for table in (PHASORS, ANALOGS, DIGITALS):
        for key in keys(table):
            channels, channel = found[key[:2]], _channel_of(table, key)
            channels[channel] = (key[5] if table is PHASORS else "") or channels.get(channel, "")
    uses, ordered = Counter(name for name, _ in stations), [stations[key] for key in sorted(stations)]
    shown = (each.station + (f" #{each.idcode}" if uses[each.station] > 1 else "") for each in ordered)
    for station, name in zip(ordered, numbered_apart(shown), strict=True):
        station.name = name
        _name_channels(station, found[station.station, station.idcode])
    return ordered


def _channel_of(table: ArchiveTable, key: tuple[Any, ...]) -> tuple[str, ...]:
    """Its table, its name, and its unit or the names of its bits: a name may pass to another channel."""
    return table.name, *key[3:5]


def _name_channels(station: ArchivedStation, components: dict[tuple[str, ...], str]) -> None:
    for table in (PHASORS, ANALOGS, DIGITALS):
        channels = [channel for channel in components if channel[0] == table.name]
        for channel, name in zip(channels, numbered_apart(channel[1] for channel in channels), strict=True):
            station.channels[channel] = name
            if table is PHASORS:
                (station.currents if channel[2] == "A" else station.voltages).append(name)
                station.components |= {name: components[channel]} if components[channel] else {}
            elif table is ANALOGS:
                station.analogs.append(name)
            else:
                station.digitals.append(name)
                station.bits[name] = channel[2].split("|")


def read_stations(
    folder: Path, from_s: float, to_s: float, stations: Sequence[ArchivedStation]
) -> tuple[np.ndarray, list[StationSamples]]:
    """Each instant in the span at which any of them reported, and their samples.

    Where several sources carry a station, an instant is taken from the one whose STAT is best.
    """
    frames = _gather(folder, FREQUENCY, from_s, to_s, stations)
    instants = {key: _instants_us(series.time_us, key[4]) for key, series in frames.items()}
    axis_us = np.unique(np.concatenate([np.empty(0, np.int64), *instants.values()]))
    axis_us = axis_us[(microseconds(from_s) <= axis_us) & (axis_us < microseconds(to_s))]
    samples = {(station.station, station.idcode): StationSamples(station, len(axis_us)) for station in stations}
    if not len(axis_us):
        return axis_us / 1e6, list(samples.values())

    # For each station, and each instant: the source and the timestamp of the frame that is taken.
    sources = {source: number for number, source in enumerate(sorted({key[2] for key in frames}))}
    taken = {identity: np.full(len(axis_us), -1) for identity in samples}
    rates_hz = defaultdict(list)
    for key in sorted(frames):
        series, into = frames[key], samples[key[:2]]
        rows, there = _rows(axis_us, instants[key])
        rates_hz[key[:3]].append(key[4])
        for fault in np.unique(_fault(series.values[0]))[::-1]:  # the best last, for a frame that came twice
            better = there & (_fault(series.values[0]) == fault) & ~(_fault(into.stat[rows]) <= fault)
            taken[key[:2]][rows[better]] = series.time_us[better] * len(sources) + sources[key[2]]
            columns = (into.stat, into.time_flags, into.frequency_hz, into.rocof_hz_s)
            for column, values in zip(columns, series.values, strict=True):
                column[rows[better]] = values[better]
    del frames

    for table in (PHASORS, ANALOGS, DIGITALS):
        for key, series in _gather(folder, table, from_s, to_s, stations).items():
            into = samples[key[:2]]
            groups = {PHASORS: (into.magnitudes, into.angles_rad), ANALOGS: (into.analogs,), DIGITALS: (into.digitals,)}
            name = into.station.channels.get(_channel_of(table, key), "")
            for rate_hz in rates_hz[key[:3]] if name else ():
                rows, _ = _rows(axis_us, _instants_us(series.time_us, rate_hz))
                same = taken[key[:2]][rows] == series.time_us * len(sources) + sources[key[2]]
                same &= into.stat[rows] == series.values[0]
                for group, values in zip(groups[table], series.values[1:], strict=True):
                    group[name][rows[same]] = values[same]
    return axis_us / 1e6, list(samples.values())


def _gather(
    folder: Path, table: ArchiveTable, from_s: float, to_s: float, stations: Sequence[ArchivedStation]
) -> dict[tuple[Any, ...], ArchiveSeries]:
    identities = {(station.station, station.idcode) for station in stations}
    names, span_us = sorted({name for name, _ in identities}), _widened(from_s, to_s)

    def pieces(paths: list[Path]) -> list[ArchiveSeries]:
        return [each for path in paths for each in read_series(path, table, names, span_us)]

    by_key = defaultdict(list)
    for found in each_partition(folder, table, span_us[0] / 1e6, span_us[1] / 1e6, pieces):
        for series in found:
            if series.key[:2] in identities:
                by_key[series.key].append((series.time_us, *series.values))
    joined = ((key, [np.concatenate(column) for column in zip(*by_key.pop(key), strict=True)]) for key in list(by_key))
    return {key: ArchiveSeries(key, columns[0], tuple(columns[1:])) for key, columns in joined}


def _widened(from_s: float, to_s: float) -> tuple[int, int]:
    return microseconds(from_s) - SNAP_US, microseconds(to_s) + SNAP_US


def _instants_us(time_us: np.ndarray, rate_hz: float) -> np.ndarray:
    """The nearest reporting instants. A timestamp that is near none stays as it is."""
    rate_hz, within_us = max(rate_hz, 1), time_us % 1_000_000
    error_us = np.rint(np.rint(within_us * (rate_hz / 1e6)) * (1e6 / rate_hz)).astype(np.int64) - within_us
    return time_us + error_us * (np.abs(error_us) < SNAP_US)


def _rows(axis_us: np.ndarray, instants_us: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each instant is on the axis, and whether it is there at all."""
    rows = np.searchsorted(axis_us, instants_us).clip(max=len(axis_us) - 1)
    return rows, axis_us[rows] == instants_us


def _fault(stat: np.ndarray) -> np.ndarray:
    """Ranks STAT words by their top bits, the data error and the loss of synchronisation. NaN stays NaN."""
    return np.floor(stat / STAT_UNSYNCHRONISED)
