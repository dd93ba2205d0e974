"""What time a table's columns tell, put together from the coarsest to the finest."""

import math
import re
from enum import Enum, auto
from pathlib import Path

import numpy as np
import pyarrow as pa

from wadc.recordings.readers import naming, stamps, zones
from wadc.recordings.readers.column import key, shown
from wadc.recordings.readers.header import JSIS, Header
from wadc.recordings.readers.reading import Reading
from wadc.recordings.readers.stamps import DATE_ORDERS, DAY_S
from wadc.recordings.readers.table import coded, to_numpy
from wadc.recordings.readers.time_columns import find_time_columns
from wadc.support.errors import BadInput

START_IN_NAME = re.compile(r"_(\d{8}_\d{6})(?!\d)")
EARLIEST_S, LATEST_S = 5e8, 4.3e9  # a count of seconds in here is a date, from 1985 to 2106
# Seconds for each count, and the epoch in seconds since 1970. The fourth is .NET's.
EPOCHS = ((1.0, 0.0), (1e-3, 0.0), (1e-6, 0.0), (1e-7, -62_135_596_800.0), (1e-9, 0.0))
LONGEST_STEP_DAYS = 5e-5  # four seconds: a count that rises faster is not of days


class Since(Enum):
    """What a time counts from."""

    START = auto()
    LOCAL_1970 = auto()
    UTC_1970 = auto()


class Clock:
    """Is given the time columns of each block in turn, and settles the times once it has seen them all."""

    def __init__(self, path: Path, header: Header, reading: Reading) -> None:
        self._path, self._header, self._reading = path, header, reading
        self._found = find_time_columns(path, header, reading.options)
        self.text_columns, self.number_columns = self._found.texts, self._found.numbers
        self.columns = self.text_columns + self.number_columns
        spelled = [column for column in (self._found.date, self._found.stamp) if column is not None]
        spellings = (" ".join(row[k] for k in spelled) for row in header.sample[len(header.sample) // 2 :])
        self._example = next(filter(str.strip, spellings), "")
        self._is_dated = self._found.date is not None or "year" in self._found.calendar
        self._zones: dict[str, int] = {"": 0}
        self._blocks: list[np.ndarray] = []

    def add(self, numbers: np.ndarray, texts: list[pa.ChunkedArray]) -> np.ndarray:
        """Returns which of the rows have a time. Only those are kept."""
        found, columns = self._found, dict(zip(self.text_columns, texts, strict=True))
        time_s, zone = np.zeros((len(numbers), len(DATE_ORDERS))), np.zeros(len(numbers))
        if found.stamp is not None:
            time_s, zone = self._stamps(columns[found.stamp])
        if self._is_dated:
            time_s = time_s % DAY_S  # some programs put a time of day on the date 1899-12-30
        if found.date is not None:
            dates, index = coded(columns[found.date])
            time_s += np.array(list(map(stamps.day_s, dates)))[index]
        if found.zone is not None:
            named, index = coded(columns[found.zone])
            zone = self._zone_numbers(named)[index]
        time_s += _calendar_s(dict(zip(found.calendar, numbers.T, strict=False)))[:, None]
        counts = numbers[:, len(found.calendar) :]
        timed = np.isfinite(time_s).any(axis=1) & np.isfinite(counts).all(axis=1)
        self._blocks.append(np.column_stack([time_s, zone, counts])[timed])
        return timed

    def settle(self) -> tuple[dict[str, np.ndarray], bool]:
        """The rows' times under each order of day and month that fits them, and whether they count from 1970.

        Where the order makes no difference, the only key is the empty one.
        """
        month_first_s, day_first_s, zone, *counts = np.concatenate(self._blocks).T
        if not self.columns:
            return {"": np.arange(len(zone), dtype=float)}, False
        by_order = {"mdy": month_first_s, "dmy": day_first_s}
        by_order = {order: time_s for order, time_s in by_order.items() if np.isfinite(time_s).all()}
        if not by_order:
            raise BadInput(f"{self._path}: its dates do not all fit one order of day and month. Check them")
        if np.array_equal(month_first_s, day_first_s) or (self._header.format == JSIS and "mdy" in by_order):
            by_order = {"": month_first_s}
        for order, coarse_s in by_order.items():
            time_s, since = self._put_together(coarse_s, counts)
            by_order[order] = self._to_utc_s(time_s, zone) if since is Since.LOCAL_1970 else time_s
        if len(months := stamps.months_named(self._example.partition(":")[0])) > 1:
            self._reading.note(
                self._path,
                f"the month in {shown(self._example)} was read as month {months[0]}; in another language it is month "
                f"{months[1]}. The modes are the same either way.",
            )
        return by_order, since is not Since.START

    def _stamps(self, column: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
        """[rows, date orders] in seconds, and the number of each row's zone."""
        if not pa.types.is_timestamp(column.type):
            texts, index = coded(column)
            time_s, named = stamps.read_stamps(texts)
            return time_s[index], self._zone_numbers(named)[index]
        counts = column.cast(pa.int64()).cast(pa.float64(), safe=False)
        time_s = to_numpy(pa.Table.from_arrays([counts], ["time"])) * naming.TIME_UNITS_S[column.type.unit]
        zone = self._zone_numbers(["UTC" if column.type.tz else ""])
        return time_s.repeat(len(DATE_ORDERS), axis=1), zone.repeat(len(column))

    def _zone_numbers(self, named: list[str]) -> np.ndarray:
        numbers = {zone: self._zones.setdefault(zone, len(self._zones)) for zone in set(named)}
        return np.array([numbers[zone] for zone in named], float)

    def _put_together(self, time_s: np.ndarray, counts: list[np.ndarray]) -> tuple[np.ndarray, Since]:
        """Each count is used only while rows still share a time."""
        since = Since.LOCAL_1970 if self._is_dated or stamps.has_date(self._example) else Since.START
        if since is Since.START:
            time_s = np.unwrap(time_s, period=3600 if stamps.lacks_hour(self._example) else DAY_S)
        for column, count in zip(self.number_columns[len(self._found.calendar) :], counts, strict=True):
            if np.count_nonzero(np.diff(time_s)) > 0.9 * len(time_s):
                break
            if column == self._found.frame:
                time_s = _refined(time_s, _share_of_second(count, time_s))
            elif absolute := _from_epoch(count):
                time_s, since = absolute
            else:
                is_of_day = since is Since.LOCAL_1970 and not (time_s % DAY_S).any()
                time_s = _refined(time_s, (_of_day_s(count) if is_of_day else count) * self._unit_s(column))
        start = START_IN_NAME.search(self._path.name)
        if since is Since.START and not self._example and start and not math.isnan(stamps.stamp_s(start[1])[0]):
            return time_s + stamps.stamp_s(start[1])[0], Since.LOCAL_1970
        return time_s, since

    def _unit_s(self, column: int) -> float:
        name = self._header.names[column]
        unit = self._header.units[column].strip("()[]") or naming.split_unit(name)[1] or key(name).replace(" ", "")
        return naming.TIME_UNITS_S.get(unit.casefold(), 1.0)

    def _to_utc_s(self, local_s: np.ndarray, zone_numbers: np.ndarray) -> np.ndarray:
        """A stamp's own zone counts first, then one in the heading of its column, then one in a title."""
        header, utc_s = self._header, local_s.copy()
        titles = [re.search(r"(?i)time ?zone\W+(\S.*)", " ".join(row[:3]).strip()) for row in header.rows[:-1]]
        stated = [zones.named_in(title[1]) or title[1] for title in titles if title]
        headings = " ".join([*(f"{header.names[k]} {header.units[k]}" for k in self.columns), self._example])
        for zone, number in self._zones.items():
            if (rows := zone_numbers == number).any():
                named = zone or zones.named_in(headings) or "".join(stated[:1])
                utc_s[rows] = zones.of_file(self._path, local_s[rows], named, self._reading)
        return utc_s


@np.errstate(all="ignore")  # a row with a wild field gets no time
def _calendar_s(fields: dict[str, np.ndarray]) -> np.ndarray:
    """Seconds since 1970, or since midnight where the fields have no year."""
    time_s = np.atleast_1d(3600.0 * fields.get("hour", 0) + 60.0 * fields.get("minute", 0))
    if "year" not in fields:
        return time_s
    year = fields["year"] + 2000 * (fields["year"] < 100)
    months = 12 * (year - 1970) + fields.get("month", 1) - 1
    known = np.abs(months) < 12 * 300
    first_days = np.where(known, months, 0).astype("datetime64[M]").astype("datetime64[D]").astype(float)
    day = fields["day"] if "day" in fields else fields["day of year"]
    return np.where(known, first_days + day - 1, np.nan) * DAY_S + time_s


def _from_epoch(counts: np.ndarray) -> tuple[np.ndarray, Since] | None:
    """The times, if the counts are of a size that only dates have."""
    middle = np.median(counts)
    for count_s, epoch_s in EPOCHS:
        if EARLIEST_S < middle * count_s + epoch_s < LATEST_S:
            return counts * count_s + epoch_s, Since.UTC_1970
    for day_of_1970 in stamps.DAYS_OF_1970:
        if EARLIEST_S < (middle - day_of_1970) * DAY_S < LATEST_S and _rises_by_days(counts):
            return (counts - day_of_1970) * DAY_S, Since.LOCAL_1970
    return None


def _rises_by_days(counts: np.ndarray) -> bool:
    return bool(np.ptp(np.percentile(counts, [25, 75])) < LONGEST_STEP_DAYS * len(counts))


def _of_day_s(counts: np.ndarray) -> np.ndarray:
    """A number beside a date is a share of the day, or 130500 for 13:05:00, or else seconds."""
    if counts.max() <= 1 and _rises_by_days(counts):
        return counts * DAY_S
    hours, minutes, seconds = counts // 10_000, counts // 100 % 100, counts % 100
    # Seconds that span more than a minute pass through 60 to 99.
    is_clock = max(minutes.max(), seconds.max()) < 60 and (np.ptp(counts) > 60 or counts.min() > DAY_S)
    return 3600 * hours + 60 * minutes + seconds if is_clock and hours.max() < 24 else counts


def _share_of_second(frames: np.ndarray, time_s: np.ndarray) -> np.ndarray:
    """Of a count that starts again with each second, from 0 or from 1. Zeros if it does not start again."""
    values, turns = np.unique(frames), np.diff(time_s) * np.diff(frames)
    if len(values) < 2 or (turns > 0).sum() >= (turns < 0).sum():
        return np.zeros(len(frames))
    return np.asarray((frames - values[0]) / (np.ptp(values) + np.median(np.diff(values))))


def _refined(coarse_s: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Times that rows share, told apart by the `seconds` beside them if the two agree."""
    if not np.ptp(coarse_s):
        return coarse_s + seconds
    tick_s = next((tick_s for tick_s in (DAY_S, 3600, 60, 1) if not (coarse_s % tick_s).any()), 0)
    if tick_s and np.ptp(coarse_s - seconds) <= 1.001 * tick_s and seconds.any():  # they run on from tick to tick
        return np.asarray(seconds + (coarse_s - seconds).max())
    if seconds.max() <= 1.001 * tick_s + (tick_s > 1):  # they start again with each tick, a leap second aside
        return coarse_s + seconds
    return coarse_s + seconds % 1 if tick_s == 1 and seconds.max() < 61 else coarse_s
