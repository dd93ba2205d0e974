"""Which columns of a table tell the time, and what time they tell."""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from wadc.recordings.formats import cells, naming, stamps
from wadc.recordings.formats.column import key, listed, shown
from wadc.recordings.formats.header import JSIS, Header
from wadc.recordings.formats.reading import Reading
from wadc.support.errors import BadInput

TIME_NAME = re.compile(
    r"(utc |gps |unix |epoch |elapsed |relative |sim |simulation )?"
    r"(t|time|time ?stamp|date ?time|date|ts|utc|epoch|soc|s|sec|secs|seconds|zeit|tempo|temps|tiempo)( utc)?"
)
MILLISECONDS_NAME = re.compile(r"ms|msec|millis|milliseconds?")
START_IN_NAME = re.compile(r"_(\d{8}_\d{6})(?!\d)")
EARLIEST_S, LATEST_S = 5e8, 4.3e9  # a count of seconds in here is a date, from 1985 to 2106
# Other ways to count from an epoch: seconds for each count, and the epoch in seconds since 1970.
EPOCHS = ((1.0, 0.0), (1e-3, 0.0), (1e-6, 0.0), (1e-7, -62_135_596_800.0), (1e-9, 0.0))
SPREADSHEET_EPOCH_S = -25_569.0 * stamps.DAY_S


class Clock:
    """`columns` is empty when the table has no time, and then --rate gives it."""

    def __init__(self, path: Path, header: Header, reading: Reading) -> None:
        self._path, self._header, self._reading = path, header, reading
        self._milliseconds = False
        self.columns = self._find_columns()
        sample = [" ".join(row[column] for column in self.columns) for row in header.sample]
        self._example = next(filter(stamps.is_stamp, sample), "")
        self.is_numeric = bool(self.columns) and not self._example
        beside = [k for k, name in enumerate(header.names) if MILLISECONDS_NAME.fullmatch(key(name))]
        if self._example and beside and all(stamps.stamp_s(cell)[0] % 1 == 0 for cell in sample):
            self.columns, self._milliseconds = [*self.columns, beside[0]], True

    def read(self, columns: Sequence[Sequence[str]]) -> np.ndarray:
        """For stamps in text: [rows, 2], the time if the month comes first and if the day does."""
        text_columns = columns[:-1] if self._milliseconds else columns
        times_s = np.array([stamps.stamp_s(" ".join(row)) for row in zip(*text_columns, strict=True)]).reshape(-1, 2)
        if self._milliseconds:
            times_s += np.array([cells.number(cell) for cell in columns[-1]], float)[:, None] / 1000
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
        return readings[:, self._date_order(readings)], True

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
            return [timed] if day is None else [day, timed]
        named = [
            k
            for k in candidates
            if header.types[k].casefold() in ("t", "type")
            or TIME_NAME.fullmatch(key(naming.split_unit(header.names[k])[0]))
            or options.time_column is not None
        ]
        if (counted := self._first(named, cells.is_number)) is not None:
            return [counted]
        if named and options.rate_hz is None:
            raise BadInput(
                f"{self._path}: line {header.first_line + 1}: {shown(header.sample[0][named[0]])} in column "
                f"{shown(header.names[named[0]])} is no time that wadc can read. Write it like "
                "2024-01-31 13:05:00.033, or give --rate to take the rows as evenly spaced"
            )
        if options.rate_hz is None:
            raise BadInput(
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
            return counts * stamps.DAY_S + SPREADSHEET_EPOCH_S, True
        name, unit = self._header.names[self.columns[0]], self._header.units[self.columns[0]]
        time_s = counts * naming.TIME_UNITS_S.get((unit.strip("()[]") or naming.split_unit(name)[1]).casefold(), 1.0)
        start = START_IN_NAME.search(self._path.name)
        start_s = stamps.stamp_s(start[1])[0] if start else math.nan
        return (time_s, False) if math.isnan(start_s) else (time_s + start_s, True)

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
