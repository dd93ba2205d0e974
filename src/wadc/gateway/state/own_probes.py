"""When the gateway has probed by itself, so that a restart gives it no fresh budget."""

from collections.abc import Sequence
from pathlib import Path

from wadc.support.stored import Format

FORMAT = Format("wadc-own-probes")


def load_own_probes(path: Path) -> list[float]:
    """The times at which they began. Raises BadInput for a file of no use."""
    return FORMAT.load(path, lambda stored: [float(time_s) for time_s in stored["started_s"]]) or []


def save_own_probes(path: Path, started_s: Sequence[float]) -> None:
    """Blocks, and raises OSError."""
    FORMAT.save(path, {"started_s": list(started_s)})
