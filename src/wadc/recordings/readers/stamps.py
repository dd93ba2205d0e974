"""Dates and times as exports spell them.

01/02/2024 has two readings, so each stamp gives a pair of times, month first and day first, with NaN for a reading
that is impossible. The whole recording then decides between them.
"""

import math
import re
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np

from wadc.recordings.readers.months import months_named

DAY_S = 86_400
DATE_ORDERS = ("mdy", "dmy")
DAYS_OF_1970 = (25_569, 719_529)  # as a spreadsheet counts days, and as MATLAB's datenum does
NEITHER = (math.nan, math.nan)
ZONE = r"\s*[(\[]?(?P<zone>(?:UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?(?: [A-Z]{3,5})?|[A-Z]{0,5}|[A-Z]+/[\w/+-]+)[)\]]?"
# No library reads all of 13.05.00, 13:05:00:033 and a leap second, so the clock is parted from the date here.
STAMP = re.compile(
    r"(?:(?P<date>.{6,40}?)(?:[T_:]|,? +))?"
    r"(?P<hour>\d\d?)(?P<mark>(?(date)[:.]|:))(?P<minute>\d\d|\d(?=:))"
    r"(?:(?P=mark)(?P<second>\d\d?)(?:[.,:](?P<fraction>\d{1,12}))?)?"
    r"(?:\s*(?P<half>[AP])\.? ?M(?![a-z]{5})\.?)?" + ZONE,
    re.I,
)
COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)[T_ -](\d\d)(\d\d)(\d\d)")
MINUTES_ONLY = re.compile(r"(\d\d):(\d\d)[.,](\d+)")  # what a spreadsheet leaves of a stamp with a fraction
SECONDS = re.compile(r":(?<=\d:\d\d:)([0-5]\d(?:\.\d+)?)(?![\d.,:])(.*)")


def read_stamps(cells: list[str]) -> tuple[np.ndarray, list[str]]:
    """As `read_stamp`, but [cells, date orders] and the zones. With its seconds set aside, each minute is read once."""
    parts = SECONDS.split("\n".join(cells))
    seconds, parts[1::3] = parts[1::3], [":00"] * (len(parts) // 3)
    minutes = "".join(parts).split("\n")
    if not len(cells) == len(seconds) == len(minutes):
        minutes, seconds = cells, ["0"] * len(cells)
    numbers = {minute: number for number, minute in enumerate(dict.fromkeys(minutes))}
    read, index = list(map(read_stamp, numbers)), [numbers[minute] for minute in minutes]
    time_s = np.array([stamp[:2] for stamp in read])[index] + np.array(seconds, float)[:, None]
    return time_s, [read[number][2] for number in index]


def stamp_s(cell: str) -> tuple[float, float]:
    return read_stamp(cell)[:2]


def read_stamp(cell: str) -> tuple[float, float, str]:
    """Seconds since 1970 by the file's own clock, or since midnight if it has no date, and the zone that it names."""
    text = cell.strip().lstrip("'")
    match = STAMP.fullmatch(text) or STAMP.fullmatch(COMPACT.sub(r"\1-\2-\3 \4:\5:\6", " ".join(text.split())))
    if not match:
        short = MINUTES_ONLY.fullmatch(text)
        time_s = 60 * int(short[1]) + float(f"{short[2]}.{short[3]}") if short else math.nan
        return time_s, time_s, ""
    day, hour, _, minute, second, fraction, half, zone = match.groups()
    hours = int(hour) % 12 + 12 * (half.upper() == "P") if half else int(hour)
    time_s = float(f"{second or 0}.{fraction or 0}")
    if hours > 23 or int(minute) > 59 or time_s >= 61:
        return *NEITHER, ""
    time_s += 3600 * hours + 60 * int(minute)
    month_first_s, day_first_s = midnight_s(day) if day else (0.0, 0.0)
    return month_first_s + time_s, day_first_s + time_s, zone.strip()


def is_stamp(cell: str) -> bool:
    return not all(map(math.isnan, stamp_s(cell)))


def is_date(cell: str) -> bool:
    return len(cell) < 40 and ":" not in cell and not all(map(math.isnan, midnight_s(cell)))


def has_date(cell: str) -> bool:
    return any(time_s > 2 * DAY_S for time_s in stamp_s(cell))


def lacks_hour(cell: str) -> bool:
    return bool(MINUTES_ONLY.fullmatch(cell))


def is_past_midnight(cell: str) -> bool:
    return any(time_s % DAY_S > 0 for time_s in stamp_s(cell))


def is_day_number(cell: str) -> bool:
    return cell.isdigit() and not math.isnan(day_s(cell)[0])


@lru_cache(maxsize=4096)
def day_s(cell: str) -> tuple[float, float]:
    """The midnight of a cell that holds a date: spelled out, as a stamp, as 20240131, or as a count of days."""
    if not re.fullmatch(r"\d{5,8}", cell):
        return midnight_s(re.sub(r"[T ]\s*\d\d?:\d\d.*", "", cell))
    if len(cell) == 8:
        return midnight_s(f"{cell[:4]}-{cell[4:6]}-{cell[6:]}")
    days = next((int(cell) - first for first in DAYS_OF_1970 if 5000 < int(cell) - first < 50_000), math.nan)
    return days * DAY_S, days * DAY_S


@lru_cache(maxsize=4096)
def midnight_s(text: str) -> tuple[float, float]:
    fields, orders = re.findall(r"\d+", text), ["mdY", "dmY"]
    if len(fields) == 2 and (months := months_named(text)):
        fields, orders = [fields[0], str(months[0]), fields[1]], ["dmY"]
    elif len(fields) != 3 or not re.search(r"\d+([-/.]) ?\d\d?\1 ?\d|年", text):
        return NEITHER
    if len(fields[0]) == 4:
        orders = ["Ymd"]
    elif len(fields[2]) == 2:
        orders = [order.lower() for order in orders]
    days_s = [_date_s(" ".join(fields), "%" + " %".join(order)) for order in orders]
    has_dots = f"{fields[0]}." in text and not math.isnan(days_s[-1])  # then the day comes first
    return days_s[-1 if has_dots else 0], days_s[-1]


def _date_s(text: str, pattern: str) -> float:
    with suppress(ValueError):
        return datetime.strptime(text, pattern).replace(tzinfo=UTC).timestamp()
    return math.nan
