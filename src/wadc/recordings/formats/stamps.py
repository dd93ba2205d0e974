"""Dates and times as exports spell them.

01/02/2024 has two readings, so each stamp gives a pair of times, month first and day first, with NaN for a reading
that is impossible. The whole file then decides between them.
"""

import math
import re
import unicodedata
from datetime import date
from functools import lru_cache

DAY_S = 86_400
NEITHER = (math.nan, math.nan)
ZONE = r"\s*(?P<zone>(?:Z|UTC|GMT)?(?:[+-]\d\d?(?::?\d\d)?)?|[A-Z]{3,4})"
STAMP = re.compile(
    r"(?:(?P<date>.{6,40}?)(?:[T_:]|,? +))?"
    r"(?P<hour>\d\d?)(?P<mark>(?(date)[:.]|:))(?P<minute>\d\d)"
    r"(?:(?P=mark)(?P<second>\d\d)(?:[.,:](?P<fraction>\d{1,12}))?)?"
    r"(?:\s*(?P<half>[AP])\.? ?M\.?)?" + ZONE,
    re.I,
)
COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)[T_ -](\d\d)(\d\d)(\d\d)")
MINUTES_ONLY = re.compile(r"(\d\d):(\d\d)[.,](\d+)")  # what a spreadsheet leaves of a stamp with a fraction

# The starts of the months' names, without accents, in English, the Romance, Germanic and Nordic languages, Polish,
# Turkish and Russian.
MONTHS = (
    "jan gen ene sty oca янв",
    "feb fev lut sub фев",
    "mar mrz mrt maa мар",
    "apr avr abr kwi nis апр",
    "may mag mai mei maj маи мая",
    "jun giu juin cze haz июн",
    "jul lug juil lip tem июл",
    "aug ago aou sie agu авг",
    "sep set wrz eyl сен",
    "oct ott okt out paz eki окт",
    "nov lis kas ноя",
    "dec dic dez des gru ara дек",
)


def stamp_s(cell: str) -> tuple[float, float]:
    """Seconds since 1970, or since midnight if it has no date. A time with no offset is taken as UTC."""
    whole, point, fraction = cell.rpartition(".")
    if point and whole[-3:-2] == ":" and fraction.isdecimal() and len(fraction) < 13:  # a second's rows share the work
        month_first_s, day_first_s = _parse(whole + ".0")
        fraction_s = float("0." + fraction)
        return month_first_s + fraction_s, day_first_s + fraction_s
    return _parse(cell)


@lru_cache(maxsize=16)
def _parse(cell: str) -> tuple[float, float]:
    text = cell.strip().lstrip("'")
    match = STAMP.fullmatch(text) or STAMP.fullmatch(COMPACT.sub(r"\1-\2-\3 \4:\5:\6", " ".join(text.split())))
    if not match:
        short = MINUTES_ONLY.fullmatch(text)
        return (60 * int(short[1]) + float(f"{short[2]}.{short[3]}"),) * 2 if short else NEITHER
    day, hour, _, minute, second, fraction, half, zone = match.groups()
    month_first_s, day_first_s = _minute_s(day, hour, minute, half, zone)
    seconds = float(f"{second or 0}.{fraction or 0}")
    return (month_first_s + seconds, day_first_s + seconds) if seconds < 61 else NEITHER


def is_stamp(cell: str) -> bool:
    return not all(map(math.isnan, stamp_s(cell)))


def is_date(cell: str) -> bool:
    return len(cell) < 40 and ":" not in cell and not all(map(math.isnan, midnight_s(cell)))


def has_date(cell: str) -> bool:
    return any(time_s > 2 * DAY_S for time_s in stamp_s(cell))


@lru_cache(maxsize=256)
def _minute_s(day: str | None, hour: str, minute: str, half: str | None, zone: str) -> tuple[float, float]:
    hours = int(hour) % 12 + 12 * (half.upper() == "P") if half else int(hour)
    if hours > 23 or int(minute) > 59:
        return NEITHER
    since_midnight_s = 3600 * hours + 60 * int(minute)
    if offset := re.search(r"([+-])(\d\d?):?(\d\d)?$", zone):
        since_midnight_s -= int(f"{offset[1]}1") * (3600 * int(offset[2]) + 60 * int(offset[3] or 0))
    month_first_s, day_first_s = midnight_s(day) if day else (0.0, 0.0)
    return month_first_s + since_midnight_s, day_first_s + since_midnight_s


@lru_cache(maxsize=256)
def midnight_s(text: str) -> tuple[float, float]:
    plain = "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))
    numbers = re.findall(r"\d+", plain)
    # The last such word is the month: "mar" is also how Tuesday starts in several languages.
    named = [month for word in re.findall(r"[^\W\d_]{3,}", plain) if (month := _month(word))]
    if len(numbers) == 2 and named:
        year, day = numbers if len(numbers[0]) == 4 else reversed(numbers)
        return (_day_s(year, named[-1], day),) * 2
    if len(numbers) != 3 or not re.search(r"\d+([-/.]) ?\d\d?\1 ?\d|年", plain):
        return NEITHER
    first, second, third = numbers
    if len(first) == 4:
        return (_day_s(first, second, third),) * 2
    day_first_s = _day_s(third, second, first)
    if f"{first}." in plain and not math.isnan(day_first_s):  # where dates have dots, the day comes first
        return day_first_s, day_first_s
    return _day_s(third, first, second), day_first_s


def _month(word: str) -> int | None:
    return next((month for month, starts in enumerate(MONTHS, 1) if word.startswith(tuple(starts.split()))), None)


def _day_s(year: str, month: str | int, day: str) -> float:
    if len(year) not in (2, 4):
        return math.nan
    century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
    try:
        return float(DAY_S * (date(century + int(year), int(month), int(day)) - date(1970, 1, 1)).days)
    except (ValueError, OverflowError):
        return math.nan
