"""Dates and times as exports spell them. pandas reads the dates, and Babel knows the months' names.

01/02/2024 has two readings, so each stamp gives a pair of times, month first and day first, with NaN for a reading
that is impossible. The whole file then decides between them.
"""

import math
import re
import unicodedata
from functools import cache, lru_cache

DAY_S = 86_400
NEITHER = (math.nan, math.nan)
ZONE = r"\s*[(\[]?(?P<zone>(?:UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?(?: [A-Z]{3,5})?|[A-Z]{0,5}|[A-Z]+/[\w/+-]+)[)\]]?"
# The clock is parted from the date here, since pandas knows neither 13.05.00, nor 13:05:00:033, nor a leap second.
STAMP = re.compile(
    r"(?:(?P<date>.{6,40}?)(?:[T_:]|,? +))?"
    r"(?P<hour>\d\d?)(?P<mark>(?(date)[:.]|:))(?P<minute>\d\d|\d(?=:))"
    r"(?:(?P=mark)(?P<second>\d\d?)(?:[.,:](?P<fraction>\d{1,12}))?)?"
    r"(?:\s*(?P<half>[AP])\.? ?M(?![a-z]{5})\.?)?" + ZONE,
    re.I,
)
COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)[T_ -](\d\d)(\d\d)(\d\d)")
MINUTES_ONLY = re.compile(r"(\d\d):(\d\d)[.,](\d+)")  # what a spreadsheet leaves of a stamp with a fraction
LANGUAGES = "en de fr es it pt nl sv da nb fi is et lv lt pl cs sk sl hu ro bg el tr ru uk id hr"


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


@lru_cache(maxsize=4096)
def midnight_s(text: str) -> tuple[float, float]:
    fields, orders = re.findall(r"\d+", text), ["mdY", "dmY"]
    if len(fields) == 2 and (months := months_named(text)):
        fields, orders = [fields[0], str(months[0]), fields[1]], ["dmY"]
    elif len(fields) != 3 or not re.search(r"\d+([-/.]) ?\d\d?\1 ?\d|年", text):
        return NEITHER
    import pandas

    if len(fields[0]) == 4:
        orders = ["Ymd"]
    elif len(fields[2]) == 2:
        orders = [order.lower() for order in orders]
    days = [pandas.to_datetime(" ".join(fields), format="%" + " %".join(order), errors="coerce") for order in orders]
    days_s = [math.nan if day is pandas.NaT else day.timestamp() for day in days]
    has_dots = f"{fields[0]}." in text and not math.isnan(days_s[-1])  # then the day comes first
    return days_s[-1 if has_dots else 0], days_s[-1]


def months_named(text: str) -> list[int]:
    """What the last month's name in it may mean, the likeliest first: "mar" also starts Tuesday in some languages."""
    for word in reversed(re.findall(r"[^\W\d_]{3,}", _plain(text))):
        for languages in ("en", LANGUAGES):
            names = _month_names(languages)
            found = [month for name, month in names if name == word] or [m for n, m in names if n.startswith(word)]
            if found:
                return list(dict.fromkeys(found))
    return []


@cache
def _month_names(languages: str) -> list[tuple[str, int]]:
    from babel import Locale

    forms = [Locale(language).months[use] for language in languages.split() for use in ("format", "stand-alone")]
    names = [item for form in forms for width in ("wide", "abbreviated") for item in form[width].items()]
    return [(_plain(name).rstrip("."), month) for month, name in names] + [("mrz", 3)]  # as German Windows has it


def _plain(text: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))
