"""Reads a span of the gateway's archive."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from wadc.c37118.frames import STAT_UNSYNCHRONISED, TIME_QUALITY
from wadc.gateway.archive import reader
from wadc.gateway.archive.stations import ArchivedStation, StationSamples, list_stations, read_stations
from wadc.gateway.intake.channels import WORST_FRAME_TIME_QUALITY
from wadc.recordings.readers.column import Column, distinct, station_columns, tidy
from wadc.recordings.readers.reading import Reading, Series, Spool
from wadc.support.errors import BadInput
from wadc.support.names import numbered_apart

VALUES_AT_ONCE = 10_000_000
LEAD_S = 60.0  # read before a span, for its first window


def read_archive(folder: Path, reading: Reading) -> list[Series]:
    start_s, end_s = reading.options.span_s or (0.0, reader.LAST_S)
    hours = reader.hours(folder, start_s - LEAD_S * reading.options.follows, end_s)
    if not (stations := list_stations(folder, hours[0][0], hours[-1][1]) if hours else []):
        raise BadInput(f"{folder}: the archive holds no phasors of that time")
    for station, name in zip(stations, numbered_apart(tidy(each.name) for each in stations), strict=True):
        station.name = name
    found = []
    for rate_hz in sorted({station.rate_hz for station in stations}):
        chosen = {s.name: wanted for s in stations if s.rate_hz == rate_hz and (wanted := _chosen(folder, s, reading))}
        group = [station for station in stations if station.name in chosen]
        channels = [channel for wanted in chosen.values() for channel in wanted.values()]
        spool, times = Spool(folder, reading.scratch, len(channels)), [np.empty(0)]
        for piece_s in _pieces_s(hours, VALUES_AT_ONCE / (len(channels) * rate_hz)) if group else ():
            time_s, samples = read_stations(folder, *piece_s, group)
            arrays = [a for each in samples for k, a in enumerate(_arrays(each)) if k in chosen[each.station.name]]
            spool.append(np.array(arrays).T)
            times.append(time_s)
        if len(spool):
            rows, time_s, nominal_hz = np.arange(len(spool)), np.concatenate(times), group[0].nominal_hz
            found.append(Series(folder, "archive", channels, spool, rows, time_s, True, nominal_hz, rate_hz))
    return found


def _pieces_s(hours: list[tuple[float, float]], longest_s: float) -> Iterator[tuple[float, float]]:
    for start_s, end_s in hours:
        edges_s = np.linspace(start_s, end_s, int((end_s - start_s) / longest_s) + 2).tolist()
        yield from pairwise(edges_s)


def _chosen(folder: Path, station: ArchivedStation, reading: Reading) -> dict[int, Column]:
    """By their place among `_arrays`. A station of which only the status word is wanted is not read."""
    phasors = [(name, False) for name in station.voltages] + [(name, True) for name in station.currents]
    channels = distinct(station_columns(tidy(station.name), phasors, station.analogs))
    wanted = {k: channels[k] for k in reading.choose(folder, channels)}
    return wanted if any(wanted) else {}


def _arrays(samples: StationSamples) -> list[np.ndarray]:
    untimely = np.nan_to_num(samples.time_flags).astype(int) & TIME_QUALITY > WORST_FRAME_TIME_QUALITY
    stat = np.where(untimely, STAT_UNSYNCHRONISED, samples.stat)
    names = samples.station.voltages + samples.station.currents
    phasors = [part[name] for name in names for part in (samples.magnitudes, samples.angles_rad)]
    return [stat, *phasors, samples.frequency_hz, *(samples.analogs[name] for name in samples.station.analogs)]
