"""Cuts a long recording into spans of time, each with the files that it needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from tempfile import SpooledTemporaryFile

import numpy as np

from wadc.recordings.readers.date_order import date_order, readings_of, under
from wadc.recordings.readers.detect import is_archive, main_files, read_file
from wadc.recordings.readers.reading import Options, Reading, left_out
from wadc.recordings.readers.recording import BREAK_S, chosen_range_s, total_bytes
from wadc.recordings.readers.unpack import companion
from wadc.recordings.scan.workers import Task, Workers, load
from wadc.recordings.survey import OVERLAP_S
from wadc.support.errors import BadInput
from wadc.support.text import utc

SPAN_S = 3600.0
LONG_SPAN_S = 6 * SPAN_S  # a span reads the file before it too, so it is worth giving it a few files of its own
LIGHT_BYTES = 50_000_000
STRAY_ROWS = 4


Run = tuple[float, float, Path]  # the first and the last time of rows that follow each other, and their file


@dataclass
class Span:
    paths: tuple[Path, ...]
    range_s: tuple[float, float]
    follows: bool
    files: list[Path]  # if one of them changes, the span's result is stale
    date_order: str | None = None  # as all the recording's files decide it

    def within(self, options: Options) -> Options:
        config = options.config and options.config.absolute()
        return replace(options, span_s=self.range_s, follows=self.follows, config=config, date_order=self.date_order)


@dataclass
class ScanPlan:
    spans: list[Span]
    first_s: float  # of the whole recording, from which --start counts
    notes: list[str]


def plan_spans(paths: Sequence[Path], options: Options, window_s: float, workers: Workers) -> ScanPlan | None:
    """Nothing where the files are better read as one: they are few, or short, or have no dates."""
    reading = Reading(options, SpooledTemporaryFile())  # noqa: SIM115
    files = [path.absolute() for path in main_files(paths, reading)]
    if is_archive(files[0]):
        return _plan_archive(files[0], options, window_s)
    if len(files) < 2 or options.rate_hz or not all(map(Path.is_file, files)):
        return None
    named = {path.absolute() for path in paths}
    tasks = [Task(times_of, (path, options, path in named), _with_samples(path)) for path in files]
    found = map(load, workers.run("indexing", tasks, light=total_bytes(paths) < LIGHT_BYTES))
    indexed = []
    for path, times in zip(files, found, strict=True):
        if times is None:
            return None
        if isinstance(times, str):
            reading.note(path, times)
        else:
            indexed.append((path, times))
    if not indexed:
        return None
    order = date_order(indexed, reading)
    runs = [(start_s, end_s, path) for path, times in indexed for start_s, end_s in under(order, times).tolist()]
    longest_s = max(end_s - start_s for start_s, end_s, _ in runs)
    spans = _cut(runs, options, window_s, max(longest_s, min(3 * longest_s, LONG_SPAN_S)))
    spans = [replace(span, date_order=order) for span in spans]
    is_chosen = bool(spans) and bool(options.start or options.end)
    return ScanPlan(spans, min(runs)[0], reading.notes) if len(spans) > 1 or is_chosen else None


def _plan_archive(folder: Path, options: Options, window_s: float) -> ScanPlan:
    from wadc.gateway.archive import reader
    from wadc.gateway.archive.tables import FREQUENCY

    if not (hours := reader.hours(folder)):
        raise BadInput(f"{folder}: the archive holds no phasors")
    if not (spans := _cut([(*hour, folder) for hour in hours], options, window_s, 0)):
        held = f"{utc(hours[0][0])} to {utc(hours[-1][1])}"
        raise BadInput(f"{folder}: no data between --start and --end; it runs from {held}")
    for span in spans:
        span.files = [file for files in reader.each_partition(folder, FREQUENCY, *span.range_s, list) for file in files]
    return ScanPlan(spans, hours[0][0], [])


def _cut(runs: list[Run], options: Options, window_s: float, least_s: float) -> list[Span]:
    """Where a file begins. The cuts depend on the data alone, so that any number of workers gives one result."""
    start_s, end_s = chosen_range_s(options, min(runs)[0])
    if not (runs := sorted(run for run in runs if run[1] >= start_s and run[0] < end_s and start_s < end_s)):
        return []
    starts_s, ends_s = np.array([run[:2] for run in runs]).T
    cuts_s, last_s = [max(start_s, runs[0][0])], min(end_s, ends_s.max())
    for run_s, _, _ in runs:
        if run_s - cuts_s[-1] > 0.99 * max(SPAN_S, window_s, least_s) and last_s - run_s > window_s / 2:
            cuts_s.append(run_s)
    spans: list[Span] = []
    for low_s, high_s in pairwise([start_s, *cuts_s[1:], end_s]):
        needed = np.flatnonzero((ends_s > low_s - OVERLAP_S) & (starts_s < high_s))
        paths = tuple(dict.fromkeys(runs[k][2] for k in needed))
        spans.append(Span(paths, (low_s, high_s), bool(spans), [f for path in paths for f in _with_samples(path)]))
    return spans


def times_of(path: Path, options: Options, named: bool) -> dict[str, np.ndarray] | str | None:
    """The first and last time of each run of rows, under each order of day and month that fits.

    None if the file has no dates, and a remark if it cannot be used.
    """
    with SpooledTemporaryFile() as scratch:
        try:
            every = read_file(path, Reading(options, scratch, times_only=True))
        except BadInput as refusal:
            if named:
                raise
            return left_out(path, refusal)
    if not all(series.dated for series in every):
        return None
    orders = {order for series in every for order in series.by_date_order} or {""}
    by_order = {order: _runs(np.concatenate([under(order, readings_of(s)) for s in every])) for order in sorted(orders)}
    return by_order if all(map(len, by_order.values())) else "left out: too few rows."


def _runs(time_s: np.ndarray) -> np.ndarray:
    time_s = np.sort(time_s[np.isfinite(time_s)])
    runs = np.split(time_s, np.flatnonzero(np.diff(time_s) > BREAK_S) + 1)
    return np.array([(run[0], run[-1]) for run in runs if len(run) > STRAY_ROWS])


def _with_samples(path: Path) -> list[Path]:
    return [path, *filter(None, [companion(path, ".dat")])]
