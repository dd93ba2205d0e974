"""A stored configuration named on the command line."""

from pathlib import Path

from wadc.c37118.config import Config
from wadc.c37118.config_frames import load_config
from wadc.c37118.frames import FrameError
from wadc.support.errors import BadInput


def stored_config(path: Path | None) -> Config | None:
    try:
        return load_config(path) if path else None
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror}") from None
    except FrameError as error:
        raise BadInput(str(error)) from None
