"""What the page is sent: the status document cut down to what a screen can show, the worst first."""

from dataclasses import replace
from heapq import nlargest
from typing import Any

from wadc.gateway.messages.status import SourceStatus, Status
from wadc.gateway.web.document import status_json
from wadc.gateway.web.verdicts import MAX_ESTIMATE_AGE_S, grid_verdict, loop_verdict, mode_verdict, target_pct

MAX_SOURCES = 100
MAX_SHAPE_CHANNELS = 50
SOUND_RATIO = 0.95  # of completeness and of quality; the alert rules use the same


def page_json(status: Status) -> dict[str, Any]:
    status = as_it_stands(status)
    faults = {source.name: _fault(source) for source in status.sources}
    sources = sorted(status.sources, key=lambda source: (source.connected, not faults[source.name]))[:MAX_SOURCES]
    document = status_json(replace(status, sources=sources))
    for mode, described in zip(status.modes, document["modes"], strict=True):
        largest = nlargest(MAX_SHAPE_CHANNELS, described["shape"].items(), key=lambda item: item[1]["magnitude"])
        described |= {"shape": [{"name": name, **part} for name, part in largest], "participation": {}}
        described |= {"target_pct": target_pct(mode, status.limits), "verdict": mode_verdict(mode, status)._asdict()}
    for source in document["sources"]:
        source["fault"] = faults[source["name"]]
    document["source_count"] = len(faults)
    document["sound_source_count"] = sum(not fault for fault in faults.values())
    document["estimate"]["old"] = (document["estimate"]["age_s"] or 0) > MAX_ESTIMATE_AGE_S
    document["verdicts"] = {"grid": grid_verdict(status)._asdict(), "loop": loop_verdict(status)._asdict()}
    return document


def as_it_stands(status: Status) -> Status:
    """Without the damping that control gave, once the loop is open: it must not pass for the present."""
    if status.active:
        return status
    return replace(status, modes=tuple(replace(mode, closed_loop_damping_pct=None) for mode in status.modes))


def _fault(source: SourceStatus) -> str:
    if not source.connected:
        return "down"
    if source.completeness < SOUND_RATIO:
        return "gaps"
    return "bad data" if source.quality < SOUND_RATIO else ""
