"""Cuts a long recording into spans of time, each with the files that it needs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import SpooledTemporaryFile

import numpy as np

from wadc.recordings.formats import comtrade
from wadc.recordings.formats.detect import main_files, read_file
from wadc.recordings.formats.reading import NoRecording, Options, Reading
from wadc.recordings.formats.recording import BREAK_S, chosen_range_s, total_bytes
from wadc.recordings.scan.workers import Task, Workers, load
from wadc.recordings.survey import OVERLAP_S

SPAN_S = 3600.0
LONG_SPAN_S = 6 * SPAN_S  # a span reads the file before it too, so it is worth giving it a few files of its own
LIGHT_BYTES = 50_000_000
STRAY_ROWS = 4


@dataclass(frozen=True)
class Span:
    paths: tuple[Path, ...]
    range_s: tuple[float, float]
    follows: bool

    def within(self, options: Options) -> Options:
        config = options.config and options.config.absolute()
        return replace(options, span_s=self.range_s, follows=self.follows, config=config)

    @property
    def files(self) -> list[Path]:
        return [file for path in self.paths for file in _with_samples(path)]


@dataclass
class Plan:
    spans: list[Span]
    first_s: float  # of the whole recording, from which --start counts
    notes: list[str]


def plan_files(paths: Sequence[Path], options: Options, window_s: float, workers: Workers) -> Plan | None:
    """Nothing where the files are better read as one: they are few, or short, or have no dates."""
    reading = Reading(options, SpooledTemporaryFile())  # noqa: SIM115
    files = [path.absolute() for path in main_files(paths, reading)]
    if len(files) < 2 or options.rate_hz or not all(map(Path.is_file, files)):
        return None
    named = {path.absolute() for path in paths}
    tasks = [Task(times_of, (path, options, path in named), _with_samples(path)) for path in files]
    found = map(load, workers.run("indexing", tasks, light=total_bytes(paths) < LIGHT_BYTES))
    runs = []
    for path, times in zip(files, found, strict=True):
        if times is None:
            return None
        if isinstance(times, str):
            reading.note(path, times)
        else:
            runs += [(start_s, end_s, path) for start_s, end_s in times]
    if not runs:
        return None
    first_s = min(runs)[0]
    start_s, end_s = chosen_range_s(options, first_s)
    runs = sorted(run for run in runs if run[1] >= start_s and run[0] < end_s)
    if not runs:
        return None
    longest_s, last_s = max(end - start for start, end, _ in runs), min(end_s, max(end for _, end, _ in runs))
    length_s = max(SPAN_S, window_s, longest_s, min(3 * longest_s, LONG_SPAN_S))
    cuts_s = [max(start_s, runs[0][0])]
    for run_s, _, _ in runs:
        if run_s - cuts_s[-1] > 0.99 * length_s and last_s - run_s > window_s / 2:
            cuts_s.append(run_s)
    starts_s, ends_s = np.array([run[:2] for run in runs]).T
    spans: list[Span] = []
    for low_s, high_s in zip([start_s, *cuts_s[1:]], [*cuts_s[1:], end_s], strict=True):
        needed = np.flatnonzero((ends_s > low_s - OVERLAP_S) & (starts_s < high_s))
        spans.append(Span(tuple(dict.fromkeys(runs[k][2] for k in needed)), (low_s, high_s), bool(spans)))
    return Plan(spans, first_s, reading.notes) if len(spans) > 1 or math.isfinite(min(end_s, -start_s)) else None


def times_of(path: Path, options: Options, named: bool) -> list[tuple[float, float]] | str | None:
    """The first and last time of each run of rows. None if it has no dates, and a remark if it is no recording."""
    with SpooledTemporaryFile() as scratch:
        try:
            every = read_file(path, Reading(options, scratch, times_only=True))
        except NoRecording as refusal:
            if named:
                raise
            return refusal.remark(path)
    if not all(series.dated for series in every):
        return None
    time_s = np.sort(np.concatenate([series.time_s for series in every]))
    time_s = time_s[np.isfinite(time_s)]
    runs = np.split(time_s, np.flatnonzero(np.diff(time_s) > BREAK_S) + 1)
    return [(float(run[0]), float(run[-1])) for run in runs if len(run) > STRAY_ROWS] or "left out: too few rows."


def _with_samples(path: Path) -> list[Path]:
    return [path, *filter(None, [comtrade.companion(path, ".dat")])]
