"""Gathers all that the report says of a period."""

import math
from collections import Counter
from dataclasses import dataclass
from heapq import nsmallest
from operator import attrgetter
from pathlib import Path
from typing import Any

from wadc.controller.supervision.supervisor import State
from wadc.gateway.archive.damping import WorstStep, damping_steps, step_for, steps_in_loop, worst_steps
from wadc.gateway.archive.reader import extent
from wadc.gateway.state.journal import each_entry
from wadc.gateway.state.layout import StatePaths
from wadc.site import Site
from wadc.support.errors import BadInput, JobFailed
from wadc.support.json import plain
from wadc.support.text import utc
from wadc.tools.report.equipment import ActuatorWork, SourceQuality, actuator_work, source_qualities
from wadc.tools.report.modes import ModeHistory, mode_histories
from wadc.tools.report.operation import Operation, sum_up

FORMAT = 1
MAX_DAYS = 400
MOST_STEPS = 750
MAX_EVENTS = 2000
UNWRITTEN_S = 15.0  # the archive's newest rows are still in memory
# The events that decide whether power may move. They are listed first, and are the last to give way.
GRAVE_KINDS = {"trip", "arm", "disarm", "approve", "revoke", "identify", "actuator_test"}
GRAVE_KINDS |= {"start", "stop", "restart", "reload", "pair", "gap"}


@dataclass(frozen=True)
class Period:
    site: Site
    from_s: float  # as asked for, but no earlier than the archive and no later than the present
    to_s: float
    caveats: list[str]
    operation: Operation
    sources: list[SourceQuality]
    actuators: list[ActuatorWork]  # for control
    probes: list[ActuatorWork]
    step_s: int
    modes: list[ModeHistory]
    worst: WorstStep | None  # also of a mode in alarm whose estimates are too unsure for `modes`
    steps_in_loop: set[float]
    event_counts: Counter[str]
    events: list[dict[str, Any]]  # in order of time

    def share_pct(self, seconds: float) -> float:
        return 100 * seconds / (self.to_s - self.from_s)


def gather(site: Site, from_s: float, to_s: float, now_s: float) -> Period:
    if site.archive is None:
        raise BadInput("a report is made from the archive, and the site file has no [archive] table")
    if not 0 < to_s - from_s <= MAX_DAYS * 86400:
        raise BadInput(f"--to must be after --from, by at most {MAX_DAYS} days")
    folder, caveats = site.archive.dir, []
    if (held := extent(folder, "gateway")) is None:
        raise JobFailed(f"the archive at {folder} holds nothing yet")
    present_s = min(held[1], now_s + UNWRITTEN_S) if now_s - held[1] < UNWRITTEN_S else now_s
    if to_s <= held[0] or from_s >= present_s:
        raise JobFailed(f"the archive at {folder} runs from {utc(held[0])} to {utc(held[1])}, outside that period")
    if from_s < held[0]:
        caveats.append(f"The archive begins at {utc(held[0])}, so the report does too.")
    if to_s > present_s:
        caveats.append(f"The period is not over: the report ends at {utc(present_s)}.")
    events, counts = _events(StatePaths(site.gateway.state_dir).journal, from_s, to_s, max(from_s, held[0]), caveats)
    from_s, to_s = max(from_s, held[0]), min(to_s, present_s)
    step_s = step_for(to_s - from_s, MOST_STEPS)
    operation = sum_up(folder, from_s, to_s)
    known = [step for step in worst_steps(folder, from_s, to_s, step_s) if step.now_pct is not None]
    return Period(
        site,
        from_s,
        to_s,
        caveats,
        operation,
        source_qualities(folder, from_s, to_s, [source.name for source in site.sources]),
        *actuator_work(folder, from_s, to_s, operation.probes),
        step_s,
        mode_histories(damping_steps(folder, from_s, to_s, step_s)),
        min(known, key=attrgetter("now_pct"), default=None),
        steps_in_loop(folder, from_s, to_s, step_s),
        counts,
        events,
    )


def to_json(period: Period) -> dict[str, Any]:
    operation, worst = period.operation, period.worst

    def by_cause(wanted: State) -> list[dict[str, Any]]:
        return [
            {"mode": mode, "cause": cause, "count": operation.openings[mode, state, cause], "seconds": seconds}
            for (mode, state, cause), seconds in operation.seconds.most_common()
            if state == wanted
        ]

    states = Counter[tuple[str, str]]()
    for (mode, state, _), seconds in operation.seconds.items():
        states[mode, state] += seconds
    document = {
        "format": FORMAT,
        "from_s": period.from_s,
        "to_s": period.to_s,
        "caveats": period.caveats,
        "availability": {
            "running_pct": period.share_pct(operation.running_s),
            "estimating_pct": period.share_pct(operation.fresh_s),
            "outages": [{"from_s": from_s, "to_s": to_s} for from_s, to_s in operation.outages],
        },
        "control": {
            "in_loop_s": operation.in_loop_s("control"),
            "would_be_in_loop_s": operation.in_loop_s("shadow"),
            "states": [{"mode": mode, "state": state, "seconds": s} for (mode, state), s in states.most_common()],
            "pauses": by_cause(State.PAUSED),
            "trips": by_cause(State.TRIPPED),
        },
        "sources": [source._asdict() for source in period.sources],
        "actuators": [_work(work) for work in period.actuators],
        "probes": [_work(work) for work in period.probes],
        "step_s": period.step_s,
        "modes": [mode.summary() | {"steps": [step._asdict() for step in mode.steps]} for mode in period.modes],
        "least_damping": worst
        and {"time_s": worst.time_s, "frequency_hz": worst.frequency_hz, "damping_pct": worst.now_pct},
        "event_counts": dict(period.event_counts.most_common()),
        "events": period.events,
    }
    return plain(document)


def _work(work: ActuatorWork) -> dict[str, Any]:
    moved_mwh = work.ordered_up + work.ordered_down if work.unit == "MW" and work.written else None
    return work._asdict() | {"moved_mwh": moved_mwh}


def _events(
    journal: Path, from_s: float, to_s: float, archived_s: float, caveats: list[str]
) -> tuple[list[dict[str, Any]], Counter[str]]:
    """All but the changes of state, which are summed up by cause, and of which only trips are kept."""
    events: list[dict[str, Any]] = []
    first_s = math.inf
    try:
        next(journal.iterdir(), None)  # raises where we may not look, which would pass for "no events"
        for entry in each_entry(journal):
            if isinstance(time_s := entry["time_s"], int | float):
                first_s = min(first_s, time_s)
                is_trip = entry["kind"] == "state" and entry.get("state") == State.TRIPPED
                if from_s <= time_s < to_s and (is_trip or entry["kind"] != "state"):
                    kind = "trip" if is_trip else str(entry["kind"])
                    events.append({"time_s": time_s, "kind": kind, "text": str(entry["text"])})
    except OSError as error:
        caveats.append(f"The journal cannot be read ({error.strerror}), so events are missing.")
    else:
        if first_s > archived_s + UNWRITTEN_S:
            begins = f"begins at {utc(first_s)}" if first_s < math.inf else "is empty"
            caveats.append(f"The journal {begins}, so earlier events are missing.")
    counts = Counter(event["kind"] for event in events)
    if len(events) > MAX_EVENTS:
        caveats.append(f"Of {len(events)} events {MAX_EVENTS} are listed; the most frequent kinds gave way.")
        events = nsmallest(MAX_EVENTS, events, key=lambda e: (e["kind"] not in GRAVE_KINDS, counts[e["kind"]]))
    return sorted(events, key=lambda event: event["time_s"]), counts
