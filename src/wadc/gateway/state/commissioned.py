"""The probed model and the approved design, as the state folder keeps them."""

import json
from pathlib import Path
from typing import Any

from wadc.gateway.state.disk import check_version, replacing
from wadc.support.errors import BadInput
from wadc.support.text import utc

MODEL, APPROVAL, VERSION = "wadc-probed-model", "wadc-approval", 1
MAX_BYTES = 50_000_000


def save_document(path: Path, name: str, time_s: float, who: str, content: dict[str, Any]) -> None:
    """Blocks, and raises OSError."""
    with replacing(path) as file:
        file.write(
            json.dumps({"format": name, "version": VERSION, "time": utc(time_s), "who": who, **content}).encode()
        )


def load_document(path: Path, name: str) -> dict[str, Any] | None:
    """None if there is none. Raises BadInput."""
    try:
        with open(path, "rb") as file:
            return check_version(json.loads(file.read(MAX_BYTES)), name, VERSION, path)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror}") from None
    except (json.JSONDecodeError, UnicodeError, RecursionError):
        raise BadInput(f"{path} is damaged") from None
