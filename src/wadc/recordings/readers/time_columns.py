"""Which columns of a table tell the time. It may be spread over several, such as a date, whole seconds and tenths."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from wadc.recordings.readers import cells, naming, stamps, zones
from wadc.recordings.readers.column import key, listed, shown
from wadc.recordings.readers.header import Header
from wadc.recordings.readers.reading import NoRecording, Options
from wadc.support.errors import BadInput

TIME_NAME = re.compile(
    r"(utc |gps |unix |epoch |elapsed |relative |sim |simulation |local |(.* )?b )?"
    r"(t|time|time ?stamp|date ?time|date|datenum|ts|utc|epoch|soc|s|ss|secs?|seconds?|elapsed"
    r"|zeit|tempo|temps|tiempo|tnow|tout|domain)( utc| soc| in s| of day)?"
)
DATE_NAME = re.compile(r"date|day|datum|data|fecha|yyyymmdd")
ZONE_NAME = re.compile(r"(time ?)?zone|tz")
# Each field of a calendar, with its names and its range.
CALENDAR = {
    "year": (r"years?|yr|y|yy|yyyy|jahr|ano", 0, 2200),
    "month": (r"months?|mon?|monat|mes", 1, 12),
    "day": (r"days?|d|dd|tag|dia", 1, 31),
    "day of year": (r"doy|day ?of ?year|yday", 1, 366),
    "hour": (r"hours?|hrs?|h|hh|stunde|hora", 0, 24),
    "minute": (r"minutes?|mins?|mi|mn|minuto", 0, 59),
}
DATE_VECTOR = ("year", "month", "day", "hour", "minute")  # and the seconds, as MATLAB's datevec has them
FRACTION_NAME = re.compile(r"ms|msec|millis|milli ?sec(ond)?s?|[uμn]s(ec)?|(micro|nano)(s|sec(ond)?s?)")
FRAME_NAME = re.compile(r"(tenth|hundredth|frame|sample)s?( ?(no|num|number|count|index))?|frac ?sec|fraction")


@dataclass
class TimeColumns:
    """All are empty when the table has no time, and then --rate gives it."""

    stamp: int | None = None  # a time of day, with or without its date
    date: int | None = None
    zone: int | None = None
    calendar: dict[str, int] = field(default_factory=dict)
    counts: list[int] = field(default_factory=list)  # of seconds, milliseconds or days; the coarsest first
    frame: int | None = None  # a count of any size that starts again with each second

    @property
    def texts(self) -> list[int]:
        return [column for column in (self.stamp, self.date, self.zone) if column is not None]

    @property
    def numbers(self) -> list[int]:
        return [*self.calendar.values(), *self.counts, *([] if self.frame is None else [self.frame])]


def is_time_name(name: str) -> bool:
    zone = zones.named_in(name)
    stem = naming.split_unit(name)[0]
    return any(TIME_NAME.fullmatch(key(text)) for text in (stem, stem.replace(zone, ""), stem.rpartition(".")[2]))


def find_time_columns(path: Path, header: Header, options: Options) -> TimeColumns:
    sample = _Sample(header)
    candidates = every = list(range(len(header.names)))
    named = [k for k in every if header.types[k].casefold() in ("t", "type") or is_time_name(header.names[k])]
    if options.time_column is not None:
        candidates = named = [k for k in every if key(header.names[k]) == key(options.time_column)]
        if not candidates:
            raise BadInput(f"{path}: no column {shown(options.time_column)}; it has {listed(header.names)}")
    found = _dates_and_stamps(sample, candidates)
    counts = [k for k in sample.mostly(named, cells.is_number) if k not in (*found.texts, *found.calendar.values())]
    if found.stamp is None and counts:
        found.counts.append(counts.pop(0))
    elif found.stamp is None and "minute" not in found.calendar:
        return TimeColumns() if options.rate_hz else _unnamed(path, sample, named)
    if sample.repeats(found.texts + found.numbers):
        fractions = sample.mostly(sample.called(FRACTION_NAME), cells.is_number)
        found.counts += counts[:1] + fractions[:1]
        found.frame = None if fractions else _frame_column(sample, found.texts + found.numbers)
    return found


def rises_evenly(values: np.ndarray, longest_step: float = np.inf) -> bool:
    """Whether a column with no name is a time. One that counts 1, 2, 3 numbers the rows."""
    steps = np.diff(values)
    if len(steps) < 10 or not (steps >= 0).all() or (steps == 1).all():
        return False
    return bool(0 < steps.mean() <= longest_step and steps.std() < 0.5 * steps.mean())


class _Sample:
    """Questions to a table's first rows."""

    def __init__(self, header: Header) -> None:
        self.header, self.rows = header, header.sample
        self._keys = [key(name) for name in header.names]

    def called(self, pattern: re.Pattern[str] | str) -> list[int]:
        return [k for k, name in enumerate(self._keys) if re.fullmatch(pattern, name)]

    def mostly(self, columns: Iterable[int], test: Callable[[str], bool]) -> list[int]:
        rows = self.rows[:7]
        return [k for k in columns if 2 * sum(test(row[k]) for row in rows) > len(rows)]

    def numbers(self, column: int) -> np.ndarray:
        return np.array([cells.number(row[column]) for row in self.rows], float)

    def holds(self, column: int, calendar_field: str) -> bool:
        values, (_, low, high) = self.numbers(column), CALENDAR[calendar_field]
        return bool(np.mean((values >= low) & (values <= high) & (values == np.floor(values))) > 0.9)

    def changes(self, columns: list[int]) -> np.ndarray:
        """For each row but the first, whether it differs from the one before in these columns."""
        cells = np.array([[row[k] for k in columns] for row in self.rows])
        return np.asarray((cells[1:] != cells[:-1]).any(axis=1))

    def repeats(self, columns: list[int]) -> bool:
        return bool(self.changes(columns).sum() < 0.75 * len(self.rows))


def _dates_and_stamps(sample: _Sample, candidates: list[int]) -> TimeColumns:
    every = range(len(sample.header.names))
    stamped = sample.mostly(every, stamps.is_stamp)
    dated = sample.mostly(stamped, stamps.has_date)
    # A spreadsheet writes a date with the time 00:00.
    midnights = [k for k in dated if not any(stamps.is_past_midnight(row[k]) for row in sample.rows)]
    ranked = sorted(set(stamped) & set(candidates), key=lambda k: (k in midnights, k not in dated, k))
    found = TimeColumns(stamp=next(iter(ranked), None))
    if found.stamp is not None and sample.mostly([found.stamp], stamps.lacks_hour):
        return found
    if found.stamp not in dated:
        numbered = sample.mostly(sample.called(DATE_NAME), stamps.is_day_number)
        found.date = next(iter(midnights + sample.mostly(every, stamps.is_date) + numbered), None)
        found.calendar = _calendar(sample, with_date=found.date is None, with_time=found.stamp is None)
    if found.stamp is not None:
        row = sample.rows[0]
        zoned = (k for k in sample.called(ZONE_NAME) if stamps.is_stamp(f"{row[found.stamp]} {row[k]}"))
        found.zone = next(zoned, None)
    return found


def _calendar(sample: _Sample, with_date: bool, with_time: bool) -> dict[str, int]:
    """The columns of a date and of a time of day, where each is complete."""
    named = {name: sample.called(pattern)[:1] for name, (pattern, _, _) in CALENDAR.items()}
    unnamed = [name for name in ("month", "minute") if not named[name]]
    named |= {name: [column] for name, column in zip(unnamed, sample.called("mm?"), strict=False)}  # MM may be either
    groups = [("year", "month", "day"), ("year", "day of year")] * with_date + [("hour", "minute")] * with_time
    whole = [group for group in groups if all(named[name] and sample.holds(named[name][0], name) for name in group)]
    return {name: named[name][0] for group in whole for name in group}


def _frame_column(sample: _Sample, coarse: list[int]) -> int | None:
    """By its name, or else because it counts up within each second and starts again with the next."""
    if named := sample.mostly(sample.called(FRAME_NAME), cells.is_number):
        return named[0]
    changes = sample.changes(coarse)
    for column in sample.mostly(range(min(len(sample.header.names), 20)), str.isdigit):
        steps = np.diff(sample.numbers(column))
        if changes.any() and not changes.all() and (steps[changes] < 0).all() and (steps[~changes] > 0).all():
            return column
    return None


def _unnamed(path: Path, sample: _Sample, named: list[int]) -> TimeColumns:
    """The first columns, if their values are times beyond doubt. `named` are those that only sound like one."""
    header, evenly = sample.header, "or give --rate to take the rows as evenly spaced"
    has_year = len(header.names) > 6 and (sample.numbers(0) > 1970).all()
    if has_year and all(sample.holds(k, name) for k, name in enumerate(DATE_VECTOR)):
        return TimeColumns(calendar={name: k for k, name in enumerate(DATE_VECTOR)}, counts=[len(DATE_VECTOR)])
    if not header.rows and rises_evenly(sample.numbers(0), longest_step=0.5):
        return TimeColumns(counts=[0])
    if not named:
        raise NoRecording(
            f"{path}: no column of times among {listed(header.names)}. Name it with --time-column, {evenly}"
        )
    raise BadInput(
        f"{path}: line {header.first_line + 1}: {shown(header.sample[0][named[0]])} in column "
        f"{shown(header.names[named[0]])} is no time that wadc can read. "
        f"Write it like 2024-01-31 13:05:00.033, {evenly}"
    )
