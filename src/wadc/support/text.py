"""Text and times as they are shown."""

import re
import unicodedata
from datetime import UTC, datetime

ESCAPE_CODE = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
MINUTE, SECOND = "%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M:%S"  # patterns for `utc`


def printable(text: str) -> str:
    """Without the line breaks and escape codes with which a device's name could forge a line or drive a terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in ESCAPE_CODE.sub("", text))


def tidy(text: str) -> str:
    """A name as one line, with single spaces."""
    return " ".join(printable(unicodedata.normalize("NFC", text)).split())


def utc(time_s: float, pattern: str | None = None) -> str:
    """Like 2024-01-31T13:05:00.033Z, or by a pattern of `strftime`."""
    try:
        moment = datetime.fromtimestamp(time_s if pattern else round(time_s, 3), UTC)
    except (ValueError, TypeError, OverflowError, OSError):
        return "unknown"
    return moment.strftime(pattern) if pattern else moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
