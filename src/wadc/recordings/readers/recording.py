"""One or more files as a single recording: every channel on one grid of frames, fetched a stretch at a time."""

import math
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from difflib import get_close_matches
from fractions import Fraction
from pathlib import Path
from tempfile import SpooledTemporaryFile

import numpy as np

from wadc.recordings.readers import stamps, zones
from wadc.recordings.readers.column import Column, Quantity, listed, shown, told_apart
from wadc.recordings.readers.detect import files_in, may_pass_over, read_files
from wadc.recordings.readers.frames import EVENLY, Placed, place
from wadc.recordings.readers.reading import Options, Reading, Series, as_slice, left_out, matches
from wadc.support.errors import BadInput
from wadc.support.text import utc

SCRATCH_IN_MEMORY_BYTES = 32 << 20
BREAK_S = 300.0  # a longer gap parts two stretches, and no window spans it
LEAST_FILL = 0.25  # a stretch that has data in less of its span is parted too, so that memory goes by the data
STRAY_S = 2.0  # a stretch with less data than this is put down to wrong timestamps
MAX_EMPTY_VALUES = 20_000_000
DATE_IN_NAME = re.compile(r"[-_ ]*(19|20)\d\d[-_]?\d\d[-_\dT]*")
MAX_CLASH_S = 2.0  # a leap second makes one second twice


@dataclass(frozen=True)
class Gap:
    start_s: float
    duration_s: float


@dataclass
class Overview:
    """What is told of a recording once its samples are gone."""

    paths: list[Path]
    format: str
    rate_hz: float
    dated: bool
    first_s: float  # of the first row
    start_s: float  # of the rows between --start and --end
    end_s: float
    frame_count: int
    gaps: list[Gap]
    repeated_rows: int
    clashing_frames: int
    truncated: bool
    notes: list[str]

    def offset_s(self, time_s: float) -> float:
        """Seconds since the first row."""
        return round(time_s - self.first_s, 4)


class Recording:
    """Times are in seconds since 1970 if `dated`, else as the file counts them. Frame 0 is at `origin_s`."""

    def __init__(self, placed: list[Placed], reading: Reading) -> None:
        self.reading = reading
        self.paths = list(dict.fromkeys(part.series.path for part in placed))
        self.name = str(self.paths[0]) + (f" and {len(self.paths) - 1} more" if len(self.paths) > 1 else "")
        self.format = ", ".join(dict.fromkeys(part.series.format for part in placed))
        self.dated = placed[0].series.dated
        self.exported = all(part.series.exported for part in placed)
        self.nominal_hz = next((part.series.nominal_hz for part in placed if part.series.nominal_hz), None)
        if any(part.series.dated != self.dated for part in placed):
            raise BadInput(f"{self.name}: some of the files have dates and some only count seconds; give them apart")
        self._parts = _named_by_file(_on_one_grid(placed, reading), reading)
        self.rate_hz, self.origin_s = self._parts[0].rate_hz, self._parts[0].start_s
        self.channels = _all_channels(self._parts)
        self._columns = {channel.name: column for column, channel in enumerate(self.channels)}
        self._clashes: set[int] = set()
        self.shifts = sorted({Fraction(k, part.step) for part in self._parts for k in range(1, part.step)})

        present = self._present_frames()
        self.first_frame = int(present[0])  # --start and --end count from here
        before, present = present, self._within_range(present)
        follows = reading.options.follows and present[0] - 1 in before
        steps = np.diff(present)
        self.frame_count = len(present)
        self.repeated_rows = self._count_repeats(present[0], present[-1] + 1)
        self.gaps = [Gap(self.time_s(present[k] + 1), (steps[k] - 1) / self.rate_hz) for k in np.flatnonzero(steps > 1)]
        pieces = _pieces(present, self.rate_hz)
        self.stretches = [range(piece[0], piece[-1] + 1) for piece in pieces]
        # The frames at which a window cannot start early.
        self.fresh_starts = {stretch.start for stretch in self.stretches[follows:]}
        held = sum(len(part.rows) * len(part.series.channels) for part in self._parts)
        if self.frame_count * len(self.channels) > max(MAX_EMPTY_VALUES, 20 * held):
            raise BadInput(
                f"{self.name}: its {len(self.channels):,} channels were hardly ever recorded together. Give the files "
                "apart, or choose some with --channel"
            )

    def time_s(self, frame: int) -> float:
        return float(self.origin_s + frame / self.rate_hz)

    def overview(self) -> Overview:
        frames = self.first_frame, self.stretches[0].start, self.stretches[-1].stop
        first_s, start_s, end_s = map(self.time_s, frames)
        counts = self.frame_count, self.gaps, self.repeated_rows, len(self._clashes)
        remarks = bool(self.reading.truncated), self.reading.notes
        return Overview(self.paths, self.format, self.rate_hz, self.dated, first_s, start_s, end_s, *counts, *remarks)

    def read(self, frames: range, shift: Fraction | int = 0) -> np.ndarray:
        """[channels, frames] as the file has them, NaN for no data, and where two rows of one instant disagree.

        With one of `shifts`, or its negative, they are what the faster streams have between the frames.
        """
        values = np.full((len(self.channels), len(frames)), np.nan)
        written, clashes = np.zeros(len(self.channels), bool), np.zeros(len(frames), bool)
        for part in self._parts:
            at, rows = part.within(frames, shift)
            columns = np.array([self._columns[channel.name] for channel in part.series.channels])
            while len(at):  # once, unless instants repeat
                first = np.diff(at, prepend=-1) > 0
                side_by_side = isinstance(as_slice(columns), slice)
                cells = (as_slice(columns), as_slice(at[first])) if side_by_side else np.ix_(columns, at[first])
                direct = all(isinstance(index, slice) for index in cells) and not written[columns].any()
                new = part.series.spool.take(rows[first], values[cells] if direct else None)
                if written[columns].any():
                    old = values[cells]
                    if part.series.rate_hz is None:  # two streams of a capture may round one value differently
                        clashes[at[first]] |= (np.abs(new - old) > 1e-5 * np.abs(old) + 1e-6).any(axis=0)
                    new = np.where(np.isnan(old), new, old)
                values[cells], written[columns] = new, True
                at, rows = at[~first], rows[~first]
        if not shift:
            self._note_clashes(frames.start + np.flatnonzero(clashes), len(frames))
        values[:, clashes] = np.nan
        return values

    def _note_clashes(self, frames: np.ndarray, out_of: int) -> None:
        self._clashes.update(frames.tolist())
        if len(frames) > max(MAX_CLASH_S * self.rate_hz, 0.02 * out_of):
            offset_s = (frames[0] - self.first_frame) / self.rate_hz
            raise BadInput(
                f"{self.name}: from {offset_s:.3f} s on, rows with the same time have "
                "different values. That happens when local time is set back, and when several recordings or devices "
                f"are joined. Export it in UTC, or choose a part with --start and --end. {EVENLY}"
            )

    def _present_frames(self) -> np.ndarray:
        present = np.empty(0, np.int64)
        for part in self._parts:
            present = np.concatenate([present, part.frames[part.series.spool.filled()[part.rows]]])
            present.sort(kind="stable")
            present = present[np.diff(present, prepend=present[:1] - 1) > 0]
        if not len(present):
            raise BadInput(f"{self.name}: every value of {listed([c.name for c in self.channels])} is missing")
        pieces = _pieces(present, self.rate_hz)
        kept = [piece for piece in pieces if len(piece) > STRAY_S * self.rate_hz] or [max(pieces, key=len)]
        if strays := len(present) - sum(map(len, kept)):
            self.reading.note(self.paths[0], f"rows left out because their time is far from all others: {strays:,}.")
        return np.concatenate(kept)

    def _within_range(self, present: np.ndarray) -> np.ndarray:
        options = self.reading.options
        undated = "" if self.dated else self.name
        range_s = options.span_s or chosen_range_s(options, self.time_s(self.first_frame), undated)
        start, end = np.ceil((np.array(range_s) - self.origin_s) * self.rate_hz - 0.1)
        within = present[(present >= start) & (present < end)]
        if not len(within):
            first_s, last_s = self.time_s(present[0]), self.time_s(present[-1])
            dates = f", {utc(first_s)} to {utc(last_s)}" if self.dated else ""
            raise BadInput(
                f"{self.name}: no data between --start and --end; it runs from 0 to {last_s - first_s:.1f} s{dates}"
            )
        return within

    def _count_repeats(self, start: int, end: int) -> int:
        by_channel: dict[str, list[np.ndarray]] = {}
        for part in self._parts:
            frames = part.frames[(part.frames >= start) & (part.frames < end)]
            by_channel.setdefault(part.series.channels[0].name, []).append(frames)
        return sum(int((np.diff(np.sort(np.concatenate(frames))) == 0).sum()) for frames in by_channel.values())


def chosen_range_s(options: Options, first_s: float, undated: str = "") -> tuple[float, float]:
    """Of --start and --end: each is seconds since the first row, a date and time, or a time on the first day."""

    def time_s(flag: str, text: str) -> float:
        if re.fullmatch(r"\d{1,8}(\.\d*)?s?", text):
            return first_s + float(text.removesuffix("s"))
        *readings_s, zone = stamps.read_stamp(f"{text} 0:00" if stamps.is_date(text) else text)
        if not (possible_s := [each_s for each_s in readings_s if not math.isnan(each_s)]):
            raise BadInput(f"{flag} {shown(text)}: give seconds since the first row, or a time like 2024-01-31T13:05")
        if undated:
            raise BadInput(f"{flag} {shown(text)}: {undated} has no dates; give seconds since its first row")
        local_s = min(possible_s, key=lambda each_s: abs(each_s - first_s))
        midnight_s = 0 if local_s > 2 * stamps.DAY_S else first_s - first_s % stamps.DAY_S
        return float(zones.to_utc_s(np.array([midnight_s + local_s]), zone, None)[0])

    start_s = -math.inf if options.start is None else time_s("--start", options.start.strip())
    return start_s, math.inf if options.end is None else time_s("--end", options.end.strip())


def _pieces(frames: np.ndarray, rate_hz: float) -> list[np.ndarray]:
    steps = np.diff(frames)
    longest = steps.max(initial=0)
    if longest <= BREAK_S * rate_hz and len(frames) >= LEAST_FILL * (frames[-1] + 1 - frames[0]):
        return [frames]
    edges = np.flatnonzero(steps > min(BREAK_S * rate_hz, longest / 2)) + 1
    return [part for piece in np.split(frames, edges) for part in _pieces(piece, rate_hz)]


def total_bytes(paths: Sequence[Path]) -> int:
    """A pipe counts as nothing, and so does a path that cannot be looked at: the reader names that one."""
    return sum(path.stat().st_size for path in files_in(paths) if os.path.isfile(path))


@contextmanager
def open_recording(
    paths: Sequence[Path], options: Options, on_bytes: Callable[[int], None] = lambda count: None
) -> Iterator[Recording]:
    large = total_bytes(paths) > 2 * SCRATCH_IN_MEMORY_BYTES
    with SpooledTemporaryFile(1 if large else SCRATCH_IN_MEMORY_BYTES) as scratch:
        reading = Reading(options, scratch, on_bytes)
        yield Recording(_read_and_place(paths, reading), reading)


def _read_and_place(paths: Sequence[Path], reading: Reading) -> list[Placed]:
    every = read_files(paths, reading)
    for flag, patterns in (("--channel", reading.options.channels), ("--exclude", reading.options.exclude)):
        for pattern in patterns:
            if not any(matches(pattern, channel) for channel in reading.offered):
                names = list(dict.fromkeys(channel.name for channel in reading.offered))
                nearest = get_close_matches(pattern, names, 6, 0.4) or names
                raise BadInput(f"{paths[0]}: {flag} {shown(pattern)} matches no channel; it has {listed(nearest)}")
    for pattern, _ in reading.options.measures:
        if pattern not in reading.measured:
            raise BadInput(f"{paths[0]}: --measures {shown(pattern)} matches no column, file or sheet of a table")
    useful = [series for series in every if any(c.quantity is not Quantity.STATUS for c in series.channels)]
    if not useful:
        offered = listed([channel.name for channel in reading.offered])
        raise BadInput(f"{paths[0]}: no signal to analyse among {offered}. Name one with --channel")
    enough = [series for series in useful if len(series.rows) > 1] or useful
    for series in (series for series in useful if len(series.rows) < len(enough[0].rows[:2])):
        reading.note(series.path, f"left out: {listed([c.name for c in series.channels], 2)}, with only one row.")
    return _placed(enough, paths, reading)


def _placed(every: list[Series], paths: Sequence[Path], reading: Reading) -> list[Placed]:
    """A series whose times are of no use gets a remark, if its file is in a folder or has other series that are."""
    placed, refusals = [], []
    for series in every:
        try:
            placed.append(place(series, reading))
        except BadInput as refusal:
            refusals.append((series, refusal))
    usable = {part.series.path for part in placed}
    for series, cause in refusals:
        if not placed or not (series.path in usable or may_pass_over(series.path, paths, reading)):
            raise cause
        names = listed([channel.name for channel in series.channels], 2)
        reading.note(series.path, f"{names} {left_out(series.path, cause)}")
    return placed


def _on_one_grid(placed: list[Placed], reading: Reading) -> list[Placed]:
    """At the rate that serves most data. A part at a multiple of it is thinned, and one at another is left out."""

    def fits(part: Placed, rate_hz: float) -> bool:
        return part.rate_hz > 0.99 * rate_hz and abs(part.rate_hz / rate_hz - round(part.rate_hz / rate_hz)) < 1e-4

    def served_s(rate_hz: float) -> float:
        return sum(len(p.rows) * len(p.series.channels) / p.rate_hz for p in placed if fits(p, rate_hz))

    rates_hz = sorted({part.rate_hz for part in placed}, reverse=True)
    rate_hz = max([rate_hz for rate_hz in rates_hz if rate_hz >= 10] or rates_hz, key=served_s)
    origin_s = min((part for part in placed if part.rate_hz == rate_hz), key=lambda part: part.start_s).start_s
    parts = []
    for part in placed:
        if not fits(part, rate_hz):
            what = f"{listed([channel.name for channel in part.series.channels], 2)} at {part.rate_hz:g} frames/s"
            reading.note(part.series.path, f"left out: {what}, beside {rate_hz:g}. Choose them alone with --channel.")
            continue
        step = round(part.rate_hz / rate_hz)
        frames = part.frames + round((part.start_s - origin_s) * part.rate_hz)
        kept = frames % step == 0 if step > 1 else slice(None)
        faster = replace(part, start_s=origin_s, frames=frames) if step > 1 else None
        parts.append(Placed(part.series, rate_hz, origin_s, frames[kept] // step, part.rows[kept], faster))
    return [part for part in parts if len(part.rows)]


def _named_by_file(parts: list[Placed], reading: Reading) -> list[Placed]:
    """Files of the same time whose columns have the same names are of different PMUs: each gets its file's name."""
    names = Counter(channel.name for part in parts for channel in part.series.channels)
    sharing = [part for part in parts if any(names[channel.name] > 1 for channel in part.series.channels)]
    whole = {part: f"{part.series.path} {part.series.label}".strip() for part in sharing}
    stems = {part: part.series.label or part.series.path.name.partition(".")[0] for part in sharing}
    own = stems if len(set(stems.values())) == len(set(whole.values())) else whole
    # A PMU may also have a row of files, whose names differ only in their dates.
    undated = {part: DATE_IN_NAME.sub("", stem) for part, stem in stems.items()}
    folders = {part: part.series.path.parent.name for part in sharing}
    if not (places := next(filter(_run_together, (own, undated, folders)), None)):
        return parts
    reading.note(sharing[0].series.path, "other files have the same times and columns; they were taken as other PMUs.")

    def renamed(part: Placed) -> Placed:
        channels = [channel.at(places[part]) for channel in part.series.channels]
        return replace(part, series=replace(part.series, channels=channels))

    return [renamed(part) if part in places else part for part in parts]


def _run_together(places: dict[Placed, str]) -> bool:
    """Whether there are several places, and all were recorded at once for at least half the time of the shortest."""
    spans: dict[str, list[int]] = defaultdict(list)
    for part, name in places.items():
        spans[name] += [part.frames[0], part.frames[-1]]
    if len(spans) < 2:
        return False
    firsts, lasts = np.array([(min(frames), max(frames)) for frames in spans.values()]).T
    return bool(lasts.min() - firsts.max() >= 0.5 * (lasts - firsts).min())


def _all_channels(parts: list[Placed]) -> list[Column]:
    channels: dict[str, Column] = {}
    for part in parts:
        for channel in part.series.channels:
            if channels.setdefault(channel.name, channel).scale != channel.scale:
                raise BadInput(f"{part.series.path}: {shown(channel.name)} has another unit than in the file before")
    return told_apart(list(channels.values()))
