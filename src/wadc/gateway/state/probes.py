"""When actuator tests shook the grid. Their sines are not its modes, so the estimator leaves those times out."""

import json
from pathlib import Path

from wadc.gateway.state.disk import check_version, replacing

FORMAT, VERSION = "wadc-probes", 1
KEPT = 200
RINGING_S = 10.0  # after a probe


def read_probes(path: Path) -> list[tuple[float, float]]:
    """Empty for a file that is absent or of no use: estimates are then only worse for one window."""
    try:
        document = check_version(json.loads(path.read_bytes()), FORMAT, VERSION, path)
        return [(float(start_s), float(end_s)) for start_s, end_s in document["spans_s"]]
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return []


def note_probe(path: Path, start_s: float, end_s: float) -> None:
    """Before the probe, so that a running gateway knows in time; again with the true end if it was cut short."""
    earlier = [span for span in read_probes(path) if span[0] != start_s]
    spans_s = [*earlier[-KEPT:], (start_s, end_s)]
    with replacing(path) as file:
        file.write(json.dumps({"format": FORMAT, "version": VERSION, "spans_s": spans_s}).encode())


def was_probed(path: Path, start_s: float, end_s: float) -> bool:
    """Reads the file each time, since a test may begin at any moment."""
    return any(start_s <= until_s + RINGING_S and from_s <= end_s for from_s, until_s in read_probes(path))
