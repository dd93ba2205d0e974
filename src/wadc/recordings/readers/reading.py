"""What the readers of all formats share: the user's choices, the notes for the user, and the samples read so far.

Samples wait in a temporary file, and only their times stay in memory. So rows may come in any order, and a
recording may be far larger than the memory.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import IO

import numpy as np

from wadc.recordings.readers.column import Column, Quantity
from wadc.recordings.writers import EXPORT_VERSION
from wadc.support.errors import BadInput, JobFailed
from wadc.support.text import tidy

MAX_CHANNELS = 20_000
MAX_ROWS = 50_000_000  # nine days at 60 frames/s


class NoRecording(BadInput):
    """The file, or the sheet, is something else altogether."""


@dataclass(frozen=True)
class Options:
    """Each is a flag of `wadc modes`."""

    channels: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    start: str | None = None
    end: str | None = None
    rate_hz: float | None = None
    time_column: str | None = None
    decimal: str | None = None  # "point" or "comma"
    date_order: str | None = None  # "mdy" or "dmy"
    zone: str | None = None
    measures: tuple[tuple[str, str], ...] = ()  # a pattern for columns or files, and a key of `dialects.KINDS`
    angles: str | None = None  # "degrees" or "radians"
    encoding: str | None = None
    keep_flagged: bool = False
    config: Path | None = None
    span_s: tuple[float, float] | None = None  # no flag: one span of a long scan, in place of `start` and `end`
    follows: bool = False  # no flag: that span's first window may start early, in the span before
    setpoints: tuple[str, ...] = ()  # `wadc study --input`: these are read too, whatever they seem to be

    def wants(self, channel: Column) -> bool:
        if any(names_setpoint(name, channel) for name in self.setpoints):
            return True
        if any(matches(pattern, channel) for pattern in self.exclude):
            return False
        if channel.quantity is Quantity.STATUS:
            return not self.keep_flagged
        if channel.quantity is Quantity.LABEL:
            return channel.name.casefold() in map(str.casefold, self.channels)
        return not self.channels or any(matches(pattern, channel) for pattern in self.channels)


def matches(pattern: str, channel: Column) -> bool:
    return fits(pattern, channel.name, channel.station)


def names_setpoint(name: str, channel: Column) -> bool:
    """Whether the column has this name, but for its unit, or is the setpoint of an actuator that has."""
    bare = re.sub(r"(?i)\s*[(\[][^()]*[)\]]$|[ _](mw|mvar|pu)$", "", channel.name).casefold()
    return tidy(name).casefold() in (channel.name.casefold(), bare, re.sub(r"[ ._:]setpoint$", "", bare))


def fits(pattern: str, *names: str) -> bool:
    """Whether it matches one of them, in any letter case. Only * and ? are special."""
    pattern = tidy(pattern).casefold().replace("[", "[[]")
    return any(fnmatchcase(name.casefold(), pattern) for name in names)


@dataclass
class Reading:
    options: Options
    scratch: IO[bytes]
    on_bytes: Callable[[int], None] = lambda count: None
    times_only: bool = False
    notes: list[str] = field(default_factory=list)
    truncated: set[Path] = field(default_factory=set)
    offered: list[Column] = field(default_factory=list)  # every channel met, wanted or not
    measured: set[str] = field(default_factory=set)  # the patterns of --measures that have matched

    def note(self, path: Path, text: str) -> None:
        note = tidy(f"{path.name}: {text}")
        if note not in self.notes:
            self.notes.append(note)

    def cut_short(self, path: Path, sign: str) -> None:
        self.truncated.add(path)
        self.note(path, f"the file is truncated: {sign}. What comes before is analysed.")

    def choose(self, path: Path, channels: list[Column]) -> list[int]:
        """The indices of the channels to read."""
        check_width(path, len(channels))
        if self.times_only:
            return []
        self.offered += channels
        return [index for index, channel in enumerate(channels) if self.options.wants(channel)]


def check_width(path: Path, channel_count: int) -> None:
    if channel_count > MAX_CHANNELS:
        raise BadInput(f"{path}: it has {channel_count:,} channels; the limit is {MAX_CHANNELS:,}")


def left_out(path: Path, refusal: BadInput) -> str:
    """The remark on a file that is passed over."""
    return f"left out: {str(refusal).removeprefix(f'{path}: ')}."


class Spool:
    """Rows of numbers, written in chunks to the scratch file and fetched again by row number."""

    def __init__(self, path: Path, scratch: IO[bytes], width: int) -> None:
        self.width = width
        self._path = path
        self._scratch = scratch
        self._offsets: list[int] = []
        self._first_rows = [0]
        self._filled = [np.zeros(0, bool)]

    def __len__(self) -> int:
        return self._first_rows[-1]

    def append(self, values: np.ndarray) -> None:
        if len(self) + len(values) > MAX_ROWS:
            raise BadInput(f"{self._path}: it has more than {MAX_ROWS:,} rows, which is the limit; split it")
        if not len(values):
            return
        values = np.array(values.T, float, order="C")
        present = np.isfinite(values)
        if not present.all():
            values[~present] = np.nan
        try:
            self._offsets.append(self._scratch.seek(0, 2))
            self._scratch.write(values.data)
        except OSError as error:
            raise JobFailed(f"cannot write a temporary file: {error.strerror}. Point TMPDIR at a larger disk") from None
        self._first_rows.append(len(self) + values.shape[1])
        self._filled.append(present.any(axis=0))

    def filled(self) -> np.ndarray:
        """For each row, whether it has any value."""
        return np.concatenate(self._filled)

    def take(self, rows: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """[columns, rows], in `out` if it is given."""
        values = np.empty((self.width, len(rows))) if out is None else out
        chunks = np.searchsorted(self._first_rows, rows, "right") - 1
        for chunk in np.unique(chunks):
            first, end = self._first_rows[chunk : chunk + 2]
            self._scratch.seek(self._offsets[chunk])
            stored = np.frombuffer(self._scratch.read(8 * self.width * (end - first))).reshape(self.width, end - first)
            places = np.flatnonzero(chunks == chunk)
            values[:, as_slice(places)] = stored[:, as_slice(rows[places] - first)]
        return values


def as_slice(indices: np.ndarray) -> slice | np.ndarray:
    """The same indices as a slice, if they are consecutive: NumPy copies a slice many times faster."""
    return slice(indices[0], indices[-1] + 1) if len(indices) and (np.diff(indices) == 1).all() else indices


@dataclass(frozen=True, eq=False)
class Series:
    """Rows that share their channels: a table, one device's rows of a table, or one stream of a capture."""

    path: Path
    format: str
    channels: list[Column]  # one for each column of the spool
    spool: Spool
    rows: np.ndarray  # of the spool, in the file's order
    time_s: np.ndarray  # of each of `rows`, as the file states it
    dated: bool  # the times count from 1970
    nominal_hz: float | None = None
    rate_hz: float | None = None  # where the format states one; the times win if they deny it
    exported: bool = False  # by wadc: phasors are then by generator, with the site file's corrections already made
    label: str = ""  # of a sheet among several
    simulated: bool = False  # the format is a solver's, which writes a row before and after each event
    # The times of all the spool's rows under each order of day and month that fits them, where that matters.
    by_date_order: dict[str, np.ndarray] = field(default_factory=dict)


def is_export(path: Path, cells: Iterable[str]) -> bool:
    """Whether one of a header's `cells` is the mark of wadc's own exports."""
    versions = [int(mark[1]) for cell in cells if (mark := re.fullmatch(r"wadc export (\d{1,6})", cell.strip()))]
    if versions and versions[0] > EXPORT_VERSION:
        raise BadInput(f"{path}: a newer wadc exported it, as version {versions[0]}; this one reads {EXPORT_VERSION}")
    return bool(versions)
