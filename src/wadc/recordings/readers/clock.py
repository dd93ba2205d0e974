"""Which columns of a table tell the time, and what time they tell."""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from wadc.recordings.readers import cells, naming, stamps, zones
from wadc.recordings.readers.column import key, listed, shown
from wadc.recordings.readers.header import JSIS, Header
from wadc.recordings.readers.reading import NoRecording, Reading
from wadc.support.errors import BadInput

TIME_NAME = re.compile(
    r"(utc |gps |unix |epoch |elapsed |relative |sim |simulation |local |(.* )?b )?"
    r"(t|time|time ?stamp|date ?time|date|ts|utc|epoch|soc|s|sec|secs|seconds|zeit|tempo|temps|tiempo|tnow|tout|domain)"
    r"( utc| in s)?"
)
MILLISECONDS_NAME = re.compile(r"ms|msec|millis|milliseconds?")
ZONE_NAME = re.compile(r"(time ?)?zone|tz")
START_IN_NAME = re.compile(r"_(\d{8}_\d{6})(?!\d)")
EARLIEST_S, LATEST_S = 5e8, 4.3e9  # a count of seconds in here is a date, from 1985 to 2106
# Other ways to count from an epoch: seconds for each count, and the epoch in seconds since 1970.
EPOCHS = ((1.0, 0.0), (1e-3, 0.0), (1e-6, 0.0), (1e-7, -62_135_596_800.0), (1e-9, 0.0))
SPREADSHEET_EPOCH_S = -25_569.0 * stamps.DAY_S


def _counts_seconds(texts: list[str]) -> bool:
    """Whether the first column of a table with no header rises by a steady fraction."""
    steps = np.diff(np.array([cells.number(text) for text in texts], float))
    return len(steps) > 10 and 0 < steps.mean() <= 0.5 and steps.std() < 0.2 * steps.mean()


def is_time_name(name: str) -> bool:
    zone = zones.named_in(name)
    stem = naming.split_unit(name)[0]
    return any(TIME_NAME.fullmatch(key(text)) for text in (stem, stem.replace(zone, ""), stem.rpartition(".")[2]))


class Clock:
    """`columns` is empty when the table has no time, and then --rate gives it."""

    def __init__(self, path: Path, header: Header, reading: Reading) -> None:
        self._path, self._header, self._reading = path, header, reading
        self._milliseconds = False
        self._zones: dict[str, int] = {}
        self.columns = self._find_columns()
        sample = [" ".join(row[column] for column in self.columns) for row in header.sample]
        self._example = next(filter(stamps.is_stamp, sample), "")
        self.is_numeric = bool(self.columns) and not self._example
        told = [k for k, name in enumerate(header.names) if ZONE_NAME.fullmatch(key(name))]
        if self._example and told and stamps.is_stamp(f"{self._example} {header.sample[0][told[0]]}"):
            self.columns = [*self.columns, told[0]]
        beside = [k for k, name in enumerate(header.names) if MILLISECONDS_NAME.fullmatch(key(name))]
        if self._example and beside and all(stamps.stamp_s(cell)[0] % 1 == 0 for cell in sample):
            self.columns, self._milliseconds = [*self.columns, beside[0]], True

    def read(self, columns: Sequence[Sequence[str]]) -> np.ndarray:
        """For stamps in text: [rows, 3], the time if the month comes first and if the day does, and a zone's number."""
        text_columns = columns[:-1] if self._milliseconds else columns
        parsed = (stamps.read_stamp(" ".join(row)) for row in zip(*text_columns, strict=True))
        numbered = [(*times_s, self._zones.setdefault(zone, len(self._zones))) for *times_s, zone in parsed]
        times_s = np.array(numbered).reshape(-1, 3)
        if self._milliseconds:
            times_s[:, :2] += np.array([cells.number(cell) for cell in columns[-1]], float)[:, None] / 1000
        return times_s

    def settle(self, readings: np.ndarray) -> tuple[np.ndarray, bool]:
        """The time of each row, NaN where it has none, and whether the times count from 1970."""
        if not self.columns:
            return np.arange(len(readings), dtype=float), False
        if self.is_numeric:
            return self._from_counts(readings[:, 0])
        if not stamps.has_date(self._example):
            time_s = readings[:, 0].copy()
            period_s = 3600 if stamps.MINUTES_ONLY.fullmatch(self._example) else stamps.DAY_S
            time_s[np.isfinite(time_s)] = np.unwrap(time_s[np.isfinite(time_s)], period=period_s)
            return time_s, False
        if len(months := stamps.months_named(self._example.partition(":")[0])) > 1:
            self._reading.note(
                self._path,
                f"the month in {shown(self._example)} was read as month {months[0]}; in another language it is month "
                f"{months[1]}. The modes are the same either way.",
            )
        time_s = readings[:, self._date_order(readings[:, :2])].copy()
        for zone, number in self._zones.items():
            rows = readings[:, 2] == number
            time_s[rows] = self._to_utc_s(time_s[rows], zone)
        return time_s, True

    def _to_utc_s(self, local_s: np.ndarray, zone: str = "") -> np.ndarray:
        """A stamp's own zone counts first, then one in the heading of its column, then one in a title."""
        header, column = self._header, self.columns[-1 if self.is_numeric else 0]
        titles = [re.search(r"(?i)time ?zone\W+(\S.*)", " ".join(row[:3]).strip()) for row in header.rows[:-1]]
        stated = [zones.named_in(title[1]) or title[1] for title in titles if title]
        headings = " ".join([*(header.names[k] for k in self.columns), header.units[column], self._example])
        zone = zone or zones.named_in(headings) or "".join(stated[:1])
        return zones.of_file(self._path, local_s, zone, self._reading)

    def _find_columns(self) -> list[int]:
        header, options = self._header, self._reading.options
        candidates = list(range(len(header.names)))
        if options.time_column is not None:
            candidates = [k for k in candidates if key(header.names[k]) == key(options.time_column)]
            if not candidates:
                raise BadInput(f"{self._path}: no column {shown(options.time_column)}; it has {listed(header.names)}")
        dated = self._first(candidates, stamps.has_date)
        if dated is not None:
            return [dated]
        if (timed := self._first(candidates, stamps.is_stamp)) is not None:
            day = self._first(range(len(header.names)), stamps.is_date)
            has_no_hour = self._first([timed], lambda cell: bool(stamps.MINUTES_ONLY.fullmatch(cell))) is not None
            return [timed] if day is None or has_no_hour else [day, timed]
        named = [
            k
            for k in candidates
            if header.types[k].casefold() in ("t", "type")
            or is_time_name(header.names[k])
            or options.time_column is not None
        ]
        if (counted := self._first(named, cells.is_number)) is not None:
            return [counted]
        if not header.rows and options.rate_hz is None and _counts_seconds([row[0] for row in header.sample]):
            return [0]
        if named and options.rate_hz is None:
            raise BadInput(
                f"{self._path}: line {header.first_line + 1}: {shown(header.sample[0][named[0]])} in column "
                f"{shown(header.names[named[0]])} is no time that wadc can read. Write it like "
                "2024-01-31 13:05:00.033, or give --rate to take the rows as evenly spaced"
            )
        if options.rate_hz is None:
            raise NoRecording(
                f"{self._path}: no column of times among {listed(header.names)}. Name it with --time-column, "
                "or give --rate to take the rows as evenly spaced"
            )
        return []

    def _first(self, columns: Sequence[int], test: Callable[[str], bool]) -> int | None:
        rows = self._header.sample[:7]
        return next((k for k in columns if 2 * sum(test(row[k]) for row in rows) > len(rows)), None)

    def _from_counts(self, counts: np.ndarray) -> tuple[np.ndarray, bool]:
        known = counts[np.isfinite(counts)]
        if not len(known):
            return counts, False
        middle = np.median(known)
        for count_s, epoch_s in EPOCHS:
            if EARLIEST_S < middle * count_s + epoch_s < LATEST_S:
                return counts * count_s + epoch_s, True
        if 30_000 < middle < 80_000 and np.ptp(np.percentile(known, [25, 75])) < 5e-5 * len(known):
            return self._to_utc_s(counts * stamps.DAY_S + SPREADSHEET_EPOCH_S), True
        name, unit = self._header.names[self.columns[0]], self._header.units[self.columns[0]]
        time_s = counts * naming.TIME_UNITS_S.get((unit.strip("()[]") or naming.split_unit(name)[1]).casefold(), 1.0)
        start = START_IN_NAME.search(self._path.name)
        start_s = stamps.stamp_s(start[1])[0] if start else math.nan
        return (time_s, False) if math.isnan(start_s) else (self._to_utc_s(time_s + start_s), True)

    def _date_order(self, readings: np.ndarray) -> int:
        """0 for month first, 1 for day first: the reading that fits more rows, or else spans less time."""
        if self._reading.options.date_order:
            return int(self._reading.options.date_order == "dmy")
        month_first, day_first = (
            (-len(known), round(np.ptp(known) / stamps.DAY_S) if len(known) else 0)
            for known in (time_s[np.isfinite(time_s)] for time_s in readings.T)
        )
        open_question = month_first == day_first and not np.array_equal(readings[:, 0], readings[:, 1], equal_nan=True)
        if open_question and self._header.format != JSIS:
            self._reading.note(
                self._path,
                f"the date in {shown(self._example)} was read with the month first; if the day comes first, "
                "give --date-order dmy. The modes are the same either way.",
            )
        return int(day_first < month_first)
