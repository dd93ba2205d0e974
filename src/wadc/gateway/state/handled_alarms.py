"""Which alarms an operator has acknowledged or shelved, kept for the next start."""

import logging
from pathlib import Path

from wadc.gateway.messages.status import Handling
from wadc.support.errors import BadInput
from wadc.support.stored import Document, Format

log = logging.getLogger(__name__)

FORMAT = Format("wadc-handled-alarms")


def read_handled(path: Path) -> dict[str, Handling]:
    """Each alarm's handling. Empty for a file of no use: every alarm then shows as new, which hides nothing."""
    try:
        return FORMAT.load(path, _handlings) or {}
    except BadInput as error:
        log.warning("no alarm counts as acknowledged or shelved: %s", error)
        return {}


def write_handled(path: Path, handled: dict[str, Handling]) -> None:
    alarms = {
        name: {
            "level": h.level,
            "who": h.who,
            "time_s": h.time_s,
            "reason": h.reason,
            "shelved_until_s": h.shelved_until_s,
        }
        for name, h in handled.items()
    }
    FORMAT.save(path, {"alarms": alarms})


def _handlings(document: Document) -> dict[str, Handling]:
    return {
        name: Handling(
            str(each["level"]),
            str(each["who"]),
            float(each["time_s"]),
            str(each["reason"]),
            None if each["shelved_until_s"] is None else float(each["shelved_until_s"]),
        )
        for name, each in document["alarms"].items()
    }
