"""When actuator tests shook the grid. Their sines are not its modes, so the estimator leaves those times out."""

from pathlib import Path

from wadc.support.errors import BadInput
from wadc.support.stored import Format

FORMAT = Format("wadc-probes")
KEPT = 200
RINGING_S = 10.0  # after a probe


def read_probes(path: Path) -> list[tuple[float, float]]:
    """Empty for a file that is absent or of no use: estimates are then only worse for one window."""
    try:
        return FORMAT.load(path, lambda stored: [(float(start), float(end)) for start, end in stored["spans_s"]]) or []
    except BadInput:
        return []


def note_probe(path: Path, start_s: float, end_s: float) -> None:
    """Before the probe, so that a running gateway knows in time; again with the true end if it was cut short."""
    earlier = [span for span in read_probes(path) if span[0] != start_s]
    FORMAT.save(path, {"spans_s": [*earlier[-KEPT:], (start_s, end_s)]})


def was_probed(path: Path, start_s: float, end_s: float) -> bool:
    """Reads the file each time, since a test may begin at any moment."""
    return any(start_s <= until_s + RINGING_S and from_s <= end_s for from_s, until_s in read_probes(path))
