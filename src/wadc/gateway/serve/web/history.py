"""The recent past, for the page's charts. Entries are numbered, so that a browser fetches each only once."""

from collections import deque
from itertools import count, takewhile
from typing import Any

from wadc.gateway.messages.rated_mode import RatedMode
from wadc.gateway.messages.status import Status
from wadc.support.json import plain

TRACE_S = 300.0
TREND_S = 3600.0
REMEMBERED_S = 15.0  # a mode this far behind the estimate is only kept for its alarm
MAX_ENTRIES = 4000  # holds the size even if the timestamps stand still
TREND_KEYS = ("id", "frequency_hz", "damping_pct", "damping_interval_pct", "closed_loop_damping_pct")

Entry = dict[str, Any]


class ChartHistory:
    def __init__(self) -> None:
        self._numbers = count(1)
        self._traces: deque[Entry] = deque(maxlen=MAX_ENTRIES)
        self._trend: deque[Entry] = deque(maxlen=MAX_ENTRIES)

    def add(self, status: Status) -> None:
        trace = status.trace
        if trace.time_s:
            entry = {
                "time_s": trace.time_s[-1],
                "times_s": trace.time_s,
                "taken_s": status.time_s,
                "acting": bool(status.in_loop),
                "swing_hz": _rounded(trace.swing_hz, digits=7),
                "setpoints": _rounded(trace.setpoints, digits=6),
            }
            self._append(self._traces, entry, TRACE_S)
        if status.estimate_s is not None and not (self._trend and self._trend[-1]["time_s"] == status.estimate_s):
            since_s = status.estimate_s - REMEMBERED_S
            natural = [mode for mode in status.modes if mode.kind == "natural" and mode.time_s > since_s]
            modes = [_trend_point(mode, status) for mode in natural]
            entry = {"time_s": status.estimate_s, "acting": bool(status.in_loop), "modes": modes}
            self._append(self._trend, entry, TREND_S)

    def after(self, number: int) -> dict[str, list[Entry]]:
        def newer(entries: deque[Entry]) -> list[Entry]:
            return list(takewhile(lambda entry: entry["number"] > number, reversed(entries)))[::-1]

        return {"traces": newer(self._traces), "trend": newer(self._trend)}

    def _append(self, entries: deque[Entry], entry: Entry, keep_s: float) -> None:
        while entries and entries[-1]["time_s"] >= entry["time_s"]:  # the frames' clock was set back
            entries.pop()
        entries.append(plain(entry) | {"number": next(self._numbers)})
        while entries[0]["time_s"] < entry["time_s"] - keep_s:
            entries.popleft()


def weak_pct(now_pct: float | None, alarmed: bool, warning_pct: float) -> float | None:
    """A mode's damping if the trend must show it, whichever mode is chosen: it was flagged, or below the warning."""
    return now_pct if alarmed or (now_pct is not None and now_pct < warning_pct) else None


def _trend_point(mode: RatedMode, status: Status) -> Entry:
    alarmed, warning_pct = mode.level in ("warning", "alarm"), status.levels.at(mode.frequency_hz).warning_pct
    weak = weak_pct(mode.now_pct, alarmed, warning_pct) if mode.valid or alarmed else None
    return {key: getattr(mode, key) for key in TREND_KEYS} | {"weak_pct": weak}


def _rounded(series: dict[str, list[float]], digits: int) -> dict[str, list[float]]:
    return {name: [round(value, digits) for value in values] for name, values in series.items()}
