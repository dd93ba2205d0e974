"""A few seconds of deliveries, and the rows that they make in each table."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from wadc.c37118 import Layout, Station
from wadc.c37118.frames import STAT_ERROR, STAT_UNSYNCHRONISED
from wadc.gateway.archive.delivery import ArchiveTerms, GatewaySample
from wadc.gateway.archive.parquet import ArchiveSeries
from wadc.gateway.archive.tables import ANALOGS, DIGITALS, FREQUENCY, PHASORS, ArchiveTable
from wadc.gateway.intake.feed import Received

BYTES_OF_OVERHEAD = 150  # for each frame that is held
PREFIX = np.dtype([("sync_size_idcode", "V6"), ("second", ">u4"), ("fracsec", ">u4")])


@dataclass
class Batch:
    terms: ArchiveTerms
    confirmed: bool = False
    streams: dict[tuple[str, Layout], list[tuple[bytes, float]]] = field(default_factory=lambda: defaultdict(list))
    setpoints: list[tuple[float, np.ndarray, np.ndarray]] = field(default_factory=list)
    samples: list[GatewaySample] = field(default_factory=list)
    usage: list[dict[str, float]] = field(default_factory=list)
    estimates: list[list[dict[str, Any]]] = field(default_factory=list)
    effects: list[dict[str, Any]] = field(default_factory=list)
    frames: int = 0
    size_bytes: int = 0

    def add(self, frames: Iterable[Received]) -> None:
        for source, layout, frame, arrival_s in frames:
            self.streams[source, layout].append((frame, arrival_s))
            self.frames += 1
            self.size_bytes += len(frame) + BYTES_OF_OVERHEAD


class DecodedStream:
    """The frames of one source in one configuration, as columns."""

    def __init__(self, source: str, layout: Layout, frames: list[tuple[bytes, float]]) -> None:
        self.source, self.layout = source, layout
        prefixes = np.frombuffer(b"".join(frame[: PREFIX.itemsize] for frame, _ in frames), PREFIX)
        fraction_us = np.rint((prefixes["fracsec"] & 0xFFFFFF) * (1e6 / layout.config.time_base))
        self.time_us = prefixes["second"].astype(np.int64) * 1_000_000 + fraction_us.astype(np.int64)
        self.delay_s = np.array([arrival_s for _, arrival_s in frames]) - self.time_us / 1e6
        self._flags = (prefixes["fracsec"] >> 24).astype(np.int32)
        self._values = np.empty((len(frames), layout.width), np.float32)
        with np.errstate(over="ignore"):
            for row, (frame, _) in zip(self._values, frames, strict=True):
                row[:] = layout.decode(frame).values

    def good_shares(self) -> np.ndarray:
        """For each frame: the share of its stations that are present, and neither in error nor out of step."""
        stats = self._values[:, [at.stat for at in self.layout.stations]].astype(np.int32)
        measured = self._values[:, [(*at.phasors, at.frequency_hz)[0] for at in self.layout.stations]]
        return np.asarray(((stats & (STAT_ERROR | STAT_UNSYNCHRONISED) == 0) & np.isfinite(measured)).mean(axis=1))

    def series(self, rows: np.ndarray) -> Iterator[tuple[ArchiveTable, ArchiveSeries]]:
        config, time_us, flags = self.layout.config, self.time_us[rows], self._flags[rows]
        columns = np.ascontiguousarray(self._values[rows].T)
        for station, at in zip(config.stations, self.layout.stations, strict=True):
            who, stat = (station.name, station.idcode, self.source), columns[at.stat].astype(np.int32)
            values = stat, flags, columns[at.frequency_hz], columns[at.rocof_hz_s]
            yield FREQUENCY, ArchiveSeries((*who, station.nominal_hz, config.rate_hz), time_us, values)
            phasors, analogs, digitals = _channel_keys(station)
            for key, k in zip(phasors, at.phasors, strict=True):
                yield PHASORS, ArchiveSeries(who + key, time_us, (stat, columns[k], columns[k + 1]))
            for key, k in zip(analogs, at.analogs, strict=True):
                yield ANALOGS, ArchiveSeries(who + key, time_us, (stat, columns[k]))
            for key, k in zip(digitals, at.digitals, strict=True):
                yield DIGITALS, ArchiveSeries(who + key, time_us, (stat, columns[k].astype(np.int32)))


@lru_cache(maxsize=8192)
def _channel_keys(station: Station) -> tuple[list[tuple[str, ...]], ...]:
    """Of its phasors, analogs and digital words. Devices leave names blank or repeat them, so such get a number."""
    taken: set[str] = set()

    def unique(name: str, kind: str, number: int) -> str:
        name = name or f"{kind} {number}"
        while name in taken:
            name += f" #{number}"
        taken.add(name)
        return name

    return (
        [
            (unique(phasor.name, "phasor", k), "A" if phasor.is_current else "V", phasor.component or "")
            for k, phasor in enumerate(station.phasors, 1)
        ],
        [(unique(analog.name, "analog", k),) for k, analog in enumerate(station.analogs, 1)],
        [(unique("", "digital", k), _joined(word.names)) for k, word in enumerate(station.digitals, 1)],
    )


def _joined(names: Iterable[str]) -> str:
    return "|".join(name.replace("|", "/") for name in names).rstrip("|")
