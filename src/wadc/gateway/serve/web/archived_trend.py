"""The trend from the archive, which reaches back past this process's own memory and its restarts.

Each step has the worst of its figures: a mean would show five minutes at 0.5 % as a shallow notch.
"""

import asyncio
import math
from itertools import groupby
from pathlib import Path
from typing import Any

from wadc.gateway.messages.status import Status
from wadc.gateway.serve.web.history import weak_pct
from wadc.support.errors import BadInput, JobFailed
from wadc.support.json import plain

SPANS_S = (3600, 86400, 7 * 86400)
MOST_STEPS = 400
KEPT_S = 30.0  # however many browsers ask


class ArchivedTrend:
    def __init__(self) -> None:
        self._turn = asyncio.Lock()
        self._kept: dict[int, tuple[float, dict[str, Any]]] = {}

    async def json(self, status: Status, span_s: int) -> dict[str, Any]:
        folder, now_s = status.archive_dir, status.time_s
        if folder is None:
            return _nothing("more than an hour needs an [archive]")
        async with self._turn:
            if not 0 <= now_s - self._kept.get(span_s, (-math.inf,))[0] < KEPT_S:
                self._kept[span_s] = now_s, await asyncio.to_thread(_read, folder, status, span_s)
            return self._kept[span_s][1]


def _read(folder: Path, status: Status, span_s: int) -> dict[str, Any]:
    from wadc.gateway.archive.damping import step_for, steps_in_loop, worst_steps

    now_s, step_s = status.time_s, step_for(span_s, MOST_STEPS)
    try:
        steps = worst_steps(folder, now_s - span_s, now_s, step_s)
        in_loop = steps_in_loop(folder, now_s - span_s, now_s, step_s)
    except (BadInput, JobFailed, OSError) as error:
        return _nothing(f"the archive cannot be read: {str(error).replace(str(folder), folder.name)}")
    trend = [
        {
            "time_s": min(time_s, now_s),
            "acting": time_s in in_loop,
            "modes": [
                {"id": mode.id, "frequency_hz": mode.frequency_hz, "damping_pct": mode.damping_pct}
                | {"damping_interval_pct": (mode.low_pct, mode.high_pct), "closed_loop_damping_pct": mode.closed_pct}
                | {"weak_pct": weak_pct(mode.now_pct, mode.alarmed, status.levels.at(mode.frequency_hz).warning_pct)}
                for mode in modes
            ],
        }
        for time_s, modes in groupby(steps, lambda step: step.time_s)
    ]
    return plain({"trend": trend, "step_s": step_s, "reason": ""})


def _nothing(reason: str) -> dict[str, Any]:
    return {"trend": [], "step_s": 0, "reason": reason}
