"""What the page is sent: the status document cut down to what a screen can show, the worst first."""

from dataclasses import replace
from heapq import nlargest
from typing import Any

from wadc.gateway.messages.status import SourceStatus, Status
from wadc.gateway.serve.web.document import status_json
from wadc.gateway.serve.web.listing import event_row

MAX_SOURCES = 100
MAX_SHAPE_CHANNELS = 50
SOUND_RATIO = 0.95  # of completeness and of quality; the alert rules use the same


def page_json(status: Status) -> dict[str, Any]:
    faults = {source.name: _fault(source) for source in status.sources}
    sources = sorted(status.sources, key=lambda source: (source.connected, not faults[source.name]))[:MAX_SOURCES]
    document = status_json(replace(status, sources=sources))
    document["modes"].sort(key=lambda mode: mode["rank"])
    for mode in document["modes"]:
        largest = nlargest(MAX_SHAPE_CHANNELS, mode["shape"].items(), key=lambda item: item[1]["magnitude"])
        mode |= {"shape": [{"name": name, **part} for name, part in largest], "participation": {}}
        levels = status.levels.at(mode["frequency_hz"])
        mode |= {"warning_pct": levels.warning_pct, "alarm_pct": levels.alarm_pct}
    for source in document["sources"]:
        source["fault"] = faults[source["name"]]
    document["events"] = [event_row(entry) for entry in document["events"]]
    document["source_count"] = len(faults)
    document["sound_source_count"] = sum(not fault for fault in faults.values())
    return document


def _fault(source: SourceStatus) -> str:
    if not source.connected:
        return "down"
    if source.unused:
        return "not used" if source.completeness < 1 - SOUND_RATIO else "partly used"
    if 0 < source.quality < SOUND_RATIO:
        return "bad data"
    return "gaps" if source.completeness < SOUND_RATIO else ""
