"""Which alarms an operator has acknowledged or shelved, kept for the next start."""

import json
import logging
from pathlib import Path

from wadc.gateway.messages.status import Handling
from wadc.gateway.state.disk import check_version, replacing

log = logging.getLogger(__name__)

FORMAT, VERSION = "wadc-handled-alarms", 1


def read_handled(path: Path) -> dict[str, Handling]:
    """Empty for a file that is of no use: every alarm then shows as new, which hides nothing."""
    try:
        alarms = check_version(json.loads(path.read_bytes()), FORMAT, VERSION, path)["alarms"]
        return {
            name: Handling(
                str(each["level"]),
                str(each["who"]),
                float(each["time_s"]),
                str(each["reason"]),
                None if each["shelved_until_s"] is None else float(each["shelved_until_s"]),
            )
            for name, each in alarms.items()
        }
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        log.warning("%s: of no use, so no alarm counts as acknowledged or shelved: %s", path, error)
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
    with replacing(path) as file:
        file.write(json.dumps({"format": FORMAT, "version": VERSION, "alarms": alarms}, indent=2).encode())
