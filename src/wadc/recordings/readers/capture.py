"""Reads a recording from a C37.118 capture: pcap, pcapng or raw bytes."""

import io
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from wadc.c37118.capture.decoder import NO_CONFIG, Decoder
from wadc.c37118.capture.reader import FRAMES_OF_2024, read_frames
from wadc.c37118.config import Config, Station
from wadc.c37118.config_file import stored_config
from wadc.c37118.data import DataFrame, Layout
from wadc.c37118.frames import STAT_UNSYNCHRONISED, FrameError
from wadc.gateway.intake.channels import WORST_FRAME_TIME_QUALITY
from wadc.recordings.readers.column import Column, PhasorPart, distinct, shown, station_columns, unused
from wadc.recordings.readers.reading import NoRecording, Reading, Series, Spool
from wadc.support.errors import BadInput
from wadc.support.text import tidy

FORMAT = "C37.118 capture"
VALUES_AT_ONCE = 30_000  # for each stream, of which there may be hundreds
MAX_CONFIGURATIONS = 2000
# Two streams of one PMU differ by less than this: in hertz, in radians, and as a share of a magnitude.
SAME_HZ, SAME_RAD, SAME_SHARE = 0.0015, 0.02, 0.01

Sender = tuple[bytes, int] | None


def read_capture(path: Path, file: io.BufferedReader, reading: Reading) -> list[Series]:
    notes: Counter[str] = Counter()
    decoder = Decoder(notes, stored_config(reading.options.config))
    streams: dict[tuple[Config, Sender], _Stream] = {}
    by_layout: dict[tuple[Layout, Sender], _Stream] = {}  # a configuration is slow to hash
    idcodes: dict[str, list[int]] = defaultdict(list)
    try:
        for flow, frame in read_frames(file, notes):
            if not (decoded := decoder.data(flow, frame)):
                continue
            layout, data = decoded
            sender = (flow.source, flow.source_port) if flow else None
            if (layout, sender) not in by_layout:
                if len(by_layout) >= MAX_CONFIGURATIONS:
                    raise BadInput(
                        f"{path}: it has more than {MAX_CONFIGURATIONS:,} configurations, which is the limit"
                    )
                if (layout.config, sender) not in streams:
                    streams[layout.config, sender] = _Stream(path, layout, reading, idcodes)
                by_layout[layout, sender] = streams[layout.config, sender]
            by_layout[layout, sender].add(data)
    except FrameError as error:
        if not streams:
            raise BadInput(f"{path}: {error}") from None
        reading.cut_short(path, str(error))
    if not streams and notes[NO_CONFIG]:
        raise BadInput(
            f"{path}: it has data frames but no configuration; give --config one from `wadc probe --save-config`"
        )
    if not streams and notes[FRAMES_OF_2024]:
        raise BadInput(f"{path}: it holds only {FRAMES_OF_2024}")
    if not streams:
        raise NoRecording(
            f"{path}: it is neither text nor a capture with C37.118 data frames. A COMTRADE DAT needs its CFG beside it"
        )
    for note, count in notes.items():
        reading.note(path, f"{note}: {count:,}.")
    every = _namesakes_apart([stream.finish() for stream in streams.values()], reading)
    return [series for series in every if np.ptp(series.time_s) > 0] or every


def _namesakes_apart(streams: list[Series], reading: Reading) -> list[Series]:
    """Devices left at their factory settings share a name and an IDCODE. Their values show that they are two."""
    by_station: dict[str, list[Series]] = defaultdict(list)
    result = []
    for series in streams:
        for station in dict.fromkeys(channel.station for channel in series.channels):
            name, count = station, 1
            while any(_differ(series, other, name) for other in by_station[name][-3:]):
                count += 1
                series, name = _renamed(series, name, f"{station} ({count})"), f"{station} ({count})"
            if count > 1:
                reading.note(series.path, f"different PMUs are all named {shown(station)}, and were numbered.")
            by_station[name].append(series)
        result.append(series)
    return result


def _renamed(series: Series, old: str, new: str) -> Series:
    own = {c: replace(c, name=new + c.name[len(old) :], station=new) for c in series.channels if c.station == old}
    return replace(series, channels=[own.get(channel, channel) for channel in series.channels])


def _differ(one: Series, other: Series, station: str) -> bool:
    _, *rows = np.intersect1d(np.round(one.time_s, 3), np.round(other.time_s, 3), return_indices=True)
    own, others = (series.spool.take(some[:200]) for series, some in zip((one, other), rows, strict=True))
    columns = {channel.name: k for k, channel in enumerate(other.channels)}
    for channel, values in zip(one.channels, own, strict=True):
        if channel.station == station and channel.name in columns and channel.scale:
            apart = np.abs(values - others[columns[channel.name]])
            if channel.part is PhasorPart.ANGLE:
                apart = np.abs(np.sin(apart / 2)) * 2
            most = {PhasorPart.WHOLE: SAME_HZ, PhasorPart.ANGLE: SAME_RAD}.get(
                channel.part, SAME_SHARE * np.abs(values)
            )
            if np.sum(apart > most) > 0.5 * max(np.isfinite(apart).sum(), 5):
                return True
    return False


class _Stream:
    """The frames of one configuration. Its stations meet those of other streams by name and IDCODE."""

    def __init__(self, path: Path, layout: Layout, reading: Reading, idcodes: dict[str, list[int]]) -> None:
        self._path, self._layout = path, layout
        channels: list[Column] = []
        indices: list[int] = []
        names: set[str] = set()
        for station, at in zip(layout.config.stations, layout.stations, strict=True):
            phasors = [(phasor.name, phasor.is_current) for phasor in station.phasors]
            name = unused(_station_name(station, idcodes), names)
            channels += station_columns(name, phasors, [a.name for a in station.analogs])
            indices += [at.stat, *(k + part for k in at.phasors for part in (0, 1)), at.frequency_hz, *at.analogs]
        channels = distinct(channels)
        chosen = reading.choose(path, channels)
        self._channels, self._indices = [channels[k] for k in chosen], [indices[k] for k in chosen]
        self._spool = Spool(path, reading.scratch, len(chosen))
        self._waiting: list[DataFrame] = []
        self._times: list[np.ndarray] = []

    def add(self, frame: DataFrame) -> None:
        if len(self._waiting) * self._layout.width >= VALUES_AT_ONCE:
            self._store()
        self._waiting.append(frame)

    def finish(self) -> Series:
        self._store()
        config, time_s = self._layout.config, np.concatenate(self._times)
        nominal_hz = config.stations[0].nominal_hz if config.stations else None
        rows = np.arange(len(time_s))
        return Series(self._path, FORMAT, self._channels, self._spool, rows, time_s, True, nominal_hz, config.rate_hz)

    def _store(self) -> None:
        values = np.array([frame.values for frame in self._waiting])
        untimely = np.array([frame.flags & 0x0F > WORST_FRAME_TIME_QUALITY for frame in self._waiting])
        for at in self._layout.stations:
            values[untimely, at.stat] = values[untimely, at.stat].astype(int) | STAT_UNSYNCHRONISED
            # An absent station says nothing, so that another stream which has it can fill in.
            values[np.isnan(values[:, [at.frequency_hz, *at.phasors]]).all(axis=1), at.stat] = np.nan
        self._spool.append(values[:, self._indices])
        self._times.append(np.array([frame.time_s for frame in self._waiting]))
        self._waiting = []


def _station_name(station: Station, idcodes: dict[str, list[int]]) -> str:
    """Its own, with its IDCODE where another station had that name first."""
    name = tidy(station.name)
    if station.idcode not in idcodes[name]:
        idcodes[name].append(station.idcode)
    return name if name and idcodes[name][0] == station.idcode else f"{name} #{station.idcode}".strip()
