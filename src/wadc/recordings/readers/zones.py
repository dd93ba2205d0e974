"""Time zones: one that a file names is honoured or refused, never ignored."""

import re
import zoneinfo
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path

import numpy as np

from wadc.recordings.readers.column import listed, shown
from wadc.recordings.readers.reading import Reading
from wadc.support.errors import BadInput

OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(\d\d?)(?:[:h]?(\d\d))?(?: .*)?", re.I)
# RFC 5322 gives these to North America, although China, Cuba and the Philippines use them too.
NORTH_AMERICAN_H = {"CST": -6, "CDT": -5, "PST": -8}
QUARTER_S = 900  # clocks are changed at whole quarters of an hour
EPOCH = datetime(1970, 1, 1)


def of_file(path: Path, local_s: np.ndarray, named: str, reading: Reading) -> np.ndarray:
    if named.upper() in NORTH_AMERICAN_H and not reading.options.zone:
        reading.note(path, f"{named} was read as the North American zone; if it is another, give --zone.")
    try:
        return to_utc_s(local_s, named, reading.options.zone)
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None


def to_utc_s(local_s: np.ndarray, named: str, chosen: str | None) -> np.ndarray:
    """`named` is the file's zone. The `chosen` one of --zone serves where that is absent or in doubt."""
    zone = chosen if chosen and (not named or _in_doubt(named)) else named
    if zone.upper() in ("", "Z", "UT", "UTC", "GMT") or not np.isfinite(local_s).any():
        return local_s
    if offset := OFFSET.fullmatch(zone):
        return local_s - int(f"{offset[1]}1") * (3600 * int(offset[2]) + 60 * int(offset[3] or 0))
    if place := _places().get(zone.casefold()):
        quarters, index = np.unique(np.nan_to_num(local_s).clip(0, 8e9) // QUARTER_S, return_inverse=True)
        offsets = [zoneinfo.ZoneInfo(place).utcoffset(EPOCH + timedelta(seconds=q * QUARTER_S)) for q in quarters]
        return local_s - np.array([offset.total_seconds() if offset else 0.0 for offset in offsets])[index]
    if zone.upper() in NORTH_AMERICAN_H:
        return local_s - 3600 * NORTH_AMERICAN_H[zone.upper()]
    meanings = _abbreviations().get(zone.upper(), {})
    if len(meanings) == 1:
        return local_s - next(iter(meanings))
    problem = f"may be that of {listed(list(meanings.values()))}" if meanings else "is not known"
    raise BadInput(f"the time zone {shown(zone)} {problem}. Give --zone a name like Europe/Berlin, or +05:30")


def _in_doubt(zone: str) -> bool:
    if zone.upper() in ("", "Z", "UT", "UTC", "GMT") or OFFSET.fullmatch(zone) or zone.casefold() in _places():
        return False
    return len(_abbreviations().get(zone.upper(), {})) != 1


def named_in(text: str) -> str:
    """The zone in a heading like 'Time (EST)', 'Time UTC+1' or 'Time zone: Europe/Berlin'."""
    if found := re.search(r"(?:UTC|GMT) ?[+-]\d[\d:]*|(?<=[(\[ ])[+-]\d\d:?\d\d|[A-Z][a-z]+/[A-Z][\w/-]+", text):
        return found[0] if "/" not in found[0] or found[0].casefold() in _places() else ""
    words = re.findall(r"(?<![A-Za-z])(?:[A-Z]{2,4}T|MSK|UTC|WIB)(?![A-Za-z])|(?<=[(\[])[ECMP]T(?=[)\]])", text)
    return next((word for word in words if word == "UTC" or len(word) == 2 or word in _abbreviations()), "")


@cache
def _places() -> dict[str, str]:
    return {name.casefold(): name for name in zoneinfo.available_timezones() if "/" in name}


@cache
def _abbreviations() -> dict[str, dict[float, str]]:
    """For each, its offsets from UTC in seconds, with a place that uses each. A fixed year keeps old results."""
    found: dict[str, dict[float, str]] = defaultdict(dict)
    for place in sorted(_places().values()):
        for month in (1, 7):
            moment = datetime(2024, month, 15, tzinfo=UTC).astimezone(zoneinfo.ZoneInfo(place))
            offset = moment.utcoffset() or timedelta()
            found[(moment.tzname() or "").upper()].setdefault(offset.total_seconds(), place)
    return dict(found)
