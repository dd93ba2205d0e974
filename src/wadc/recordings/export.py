"""A span of the archive as files for other tools, a piece at a time, so that memory does not grow with the span."""

import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from difflib import get_close_matches
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wadc.gateway.archive import reader
from wadc.gateway.archive.stations import ArchivedStation, StationSamples, list_stations, read_stations
from wadc.gateway.archive.tables import ACTUATORS, SETPOINTS
from wadc.recordings.readers.column import listed, shown
from wadc.recordings.writers import Append, StationSeries, comtrade_writer, csv_writer, parquet_writer
from wadc.support.errors import BadInput, JobFailed
from wadc.support.progress import progress
from wadc.support.text import utc

VALUES_AT_ONCE = 8_000_000
FIRST_PIECE_S, SHORTEST_PIECE_S = 2.0, 0.1
SUMMARY_S = 60.0  # a row of summaries stands for far less
HOLD_S, SAME_S = 0.25, 1e-3  # for how long a setpoint stands, and how far two stamps of one instant can differ
WILDCARD = re.compile(r"[*?[]")


class Targets(NamedTuple):
    csv: Path | None = None
    comtrade: Path | None = None
    parquet: Path | None = None


class Exported(NamedTuple):
    rows: int
    stations: int
    first_s: float
    last_s: float


def export_span(folder: Path, from_s: float, to_s: float, patterns: Sequence[str], targets: Targets) -> Exported:
    """Without `patterns`, every station is exported."""
    # A frame stamped just before its instant may be in the file of the second before.
    if not (hours := reader.hours(folder, from_s - 0.001, to_s)):
        raise _nothing(folder, from_s, to_s)
    from_s, to_s, asked = max(from_s, hours[0][0]), min(to_s, hours[-1][1] + 0.001), (from_s, to_s)
    rows, first_s, last_s = 0, from_s, from_s
    with ExitStack() as stack:
        advance = stack.enter_context(progress("exporting", to_s - from_s))
        stations = _choose(folder, from_s, to_s, patterns)
        actuators = _actuators(folder, from_s, to_s)
        for time_s, samples in _pieces(folder, from_s, to_s, stations):
            if not rows:
                first_s = time_s[0]
                writers = list(map(stack.enter_context, _writers(targets, to_s - first_s, stations[0].nominal_hz)))
            series = [*map(_series, samples), *_setpoints(folder, time_s, actuators)]
            for append in writers:
                append(time_s, series)
            advance(time_s[-1] - last_s)
            rows, last_s = rows + len(time_s), time_s[-1]
    if not rows:
        raise _nothing(folder, *asked)
    return Exported(rows, len(stations), first_s, last_s)


def _writers(targets: Targets, span_s: float, nominal_hz: float) -> Iterator[AbstractContextManager[Append]]:
    if targets.csv:
        yield csv_writer(targets.csv)
    if targets.comtrade:
        yield comtrade_writer(targets.comtrade, span_s, nominal_hz)
    if targets.parquet:
        yield parquet_writer(targets.parquet)


def _choose(folder: Path, from_s: float, to_s: float, patterns: Sequence[str]) -> list[ArchivedStation]:
    """In the order of the patterns. With plain names, the other stations are not even read."""
    plain = {name for pattern in patterns for name in (pattern, re.sub(r" #\d+$", "", pattern))}
    there = list_stations(folder, from_s, to_s, plain if plain and not any(map(WILDCARD.search, plain)) else None)
    chosen: dict[str, ArchivedStation] = {}
    for pattern in patterns:
        exact = [each for each in there if pattern in (each.name, each.station, f"{each.station} #{each.idcode}")]
        if not (found := exact or [each for each in there if fnmatchcase(each.name, pattern)]):
            names = [each.name for each in list_stations(folder, from_s, min(to_s, from_s + 60))]
            if not names:
                raise _nothing(folder, from_s, to_s)
            nearest = get_close_matches(pattern, names, 6) or names
            raise BadInput(
                f"--station {shown(pattern)}: the archive has no such station in that span; "
                f"it has {listed(list(map(shown, nearest)))}"
            )
        chosen |= {each.name: each for each in found}
    return list(chosen.values()) if patterns else there


def _pieces(
    folder: Path, from_s: float, to_s: float, stations: list[ArchivedStation]
) -> Iterator[tuple[np.ndarray, list[StationSamples]]]:
    """A piece's length follows the rows that the one before had, since stations out of step each add their own."""
    width = sum(4 + 2 * len(s.voltages + s.currents) + len(s.analogs + s.digitals) for s in stations)
    step_s = FIRST_PIECE_S
    while stations and from_s < to_s:
        time_s, samples = read_stations(folder, from_s, end_s := min(from_s + step_s, to_s), stations)
        if len(time_s):
            yield time_s, samples
            from_s = end_s
        else:
            from_s = next((first_s for first_s, _ in reader.hours(folder, end_s, to_s)), to_s)
        rate_hz = max(len(time_s) / step_s, *(station.rate_hz for station in stations))
        step_s = max(VALUES_AT_ONCE / (width * rate_hz), SHORTEST_PIECE_S)


def _series(samples: StationSamples) -> StationSeries:
    station = samples.station
    voltages, currents = (
        {name: (samples.magnitudes[name], samples.angles_rad[name]) for name in names}
        for names in (station.voltages, station.currents)
    )
    return StationSeries(
        station.name,
        voltages,
        currents,
        samples.frequency_hz,
        samples.stat,
        {name: ("", values) for name, values in samples.analogs.items()},
        samples.rocof_hz_s,
        {name: (station.bits[name], words) for name, words in samples.digitals.items()},
        samples.time_flags,
        station.components,
    )


def _actuators(folder: Path, from_s: float, to_s: float) -> list[tuple[str, str, bool]]:
    """Those that have setpoints in the span, by the keys of that table. Their summaries are far quicker to read."""
    rows = reader.read(folder, ACTUATORS.name, from_s - SUMMARY_S, to_s)
    return sorted(set(zip(*(rows[key].to_pylist() for key in ACTUATORS.keys), strict=True)))


def _setpoints(folder: Path, time_s: np.ndarray, actuators: list[tuple[str, str, bool]]) -> Iterator[StationSeries]:
    """Each actuator as a station. A setpoint stands at the timestamp of the frame that it was computed from."""
    if not actuators:
        return
    import pyarrow.compute as pc

    rows = reader.read(folder, SETPOINTS.name, time_s[0] - HOLD_S, time_s[-1] + SAME_S)
    for name, unit, written in actuators:
        own = rows.filter(
            (pc.field("actuator") == name) & (pc.field("unit") == unit) & (pc.field("written") == written)
        )
        stamps_s = np.append(-np.inf, own["time"].cast("int64").to_numpy() / 1e6)
        newest = np.searchsorted(stamps_s, time_s + SAME_S) - 1
        newest[time_s - stamps_s[newest] > HOLD_S] = 0
        labels = {"setpoint": "setpoint", "readback": "readback"} if written else {"setpoint": "unsent"}
        held = {label: np.append(np.float32("nan"), own[key].to_numpy())[newest] for key, label in labels.items()}
        yield StationSeries(name, analogs={label: (unit, values) for label, values in held.items()})


def _nothing(folder: Path, from_s: float, to_s: float) -> JobFailed:
    extent = reader.extent(folder)
    held = f"it reaches from {utc(extent[0])} to {utc(extent[1])}" if extent else "it has none at all"
    return JobFailed(f"{folder}: the archive has no frames from {utc(from_s)} to {utc(to_s)}; {held}")
