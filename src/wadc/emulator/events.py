"""Contingencies and other events, as they are written on the command line: SECONDS:KIND[:DETAIL...]."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from wadc.emulator.consistency import buses_cut_off
from wadc.emulator.dynamics import Topology
from wadc.emulator.grids import Grid, blaming
from wadc.emulator.tables import rows, suggestion
from wadc.support.errors import BadInput

FORMS = {
    "line-out": "LINE",
    "line-in": "LINE",
    "fault": "BUS[:LINE[:SECONDS]]",
    "load-trip": "BUS[:PERCENT]",
    "kick": "[HERTZ]",
    "pmu-out": "STATION",
    "pmu-in": "STATION",
    "actuator-out": "ACTUATOR",
    "actuator-in": "ACTUATOR",
}
FAULT_CYCLES = 3
KICK_HZ = 0.02
LATEST_S = 366 * 86400


@dataclass(frozen=True)
class Contingency:
    """One step of a schedule. A fault is two: "fault", then "clear"."""

    time_s: float
    kind: str
    target: str = ""
    size: float = 0.0  # a kick's hertz, or the percentage of a load
    topology: Topology | None = None  # the network from here on, if this changes it

    def __str__(self) -> str:
        return {
            "line-out": f"line {self.target} opens",
            "line-in": f"line {self.target} closes",
            "fault": f"three-phase fault at bus {self.target}",
            "clear": f"the fault at bus {self.target} clears",
            "load-trip": f"{self.size:g} % of the load at bus {self.target} trips",
            "kick": f"a kick of {self.size:g} Hz starts the weakest mode",
            "pmu-out": f"the PMU of {self.target} fails",
            "pmu-in": f"the PMU of {self.target} is back",
            "actuator-out": f"actuator {self.target} fails",
            "actuator-in": f"actuator {self.target} is back",
        }[self.kind]

    @property
    def announcement(self) -> str:
        return f"At {round(self.time_s, 3):.10g} s {self}"


def schedule(texts: Iterable[str], grid: Grid) -> list[Contingency]:
    """The events in order of time, each checked against the network as it then stands."""
    steps = []
    for text in texts:
        when, _, what = text.partition(":")
        with blaming(label := f"--event {text!r}"):
            if not what.strip():
                raise BadInput("write SECONDS:KIND[:DETAIL], such as 30:line-out:58-63")
            time_s = _number(when, "the time in seconds", 0, LATEST_S)
            steps += [(step, label) for step in _parse(what, time_s, grid, "SECONDS:")]
    return _in_order(steps, Topology(), grid)


def insert(
    text: str, now_s: float, pending: Iterable[Contingency], topology: Topology, grid: Grid
) -> tuple[list[Contingency], list[Contingency]]:
    """The steps of the event KIND[:DETAIL] if it happens now, and the `pending` ones with those among them."""
    with blaming(label := repr(text)):
        added = _parse(text, now_s, grid)
    later = [(step, f"{label} would spoil the event at {step.time_s:g} s") for step in pending]
    return added, _in_order([*((step, label) for step in added), *later], topology, grid)


def _in_order(steps: list[tuple[Contingency, str]], topology: Topology, grid: Grid) -> list[Contingency]:
    """Gives each step the network that it leaves, starting from `topology`. A step's label names it in an error."""
    events = []
    for step, label in sorted(steps, key=lambda pair: pair[0].time_s):
        with blaming(label):
            after = _network_after(step, topology, grid)
        events.append(replace(step, topology=after if after != topology else None))
        topology = after
    return events


def final_topology(events: Iterable[Contingency]) -> Topology:
    return [Topology(), *(event.topology for event in events if event.topology)][-1]


def _parse(text: str, time_s: float, grid: Grid, prefix: str = "") -> list[Contingency]:
    """`prefix` is what the user writes before the kind."""
    kind, *details = (part.strip() for part in text.split(":"))
    if kind not in FORMS:
        raise BadInput(f"unknown kind {kind!r}{suggestion(kind, FORMS) or '; known are ' + ', '.join(FORMS)}")
    form = FORMS[kind]
    if len(details) > form.count(":") + 1 or not (details or form.startswith("[")):
        raise BadInput(f"write {prefix}{kind}:{form}")
    first, second, third = [*details, "", "", ""][:3]
    if kind in ("line-out", "line-in"):
        return [Contingency(time_s, kind, grid.line(first))]
    if kind == "fault":
        bus = grid.bus(first)
        cleared_s = time_s + (_number(third, "its length", 0.01, 2) if third else FAULT_CYCLES / grid.nominal_hz)
        tripped = [Contingency(cleared_s, "line-out", grid.line(second))] if second else []
        return [Contingency(time_s, kind, bus), Contingency(cleared_s, "clear", bus), *tripped]
    if kind == "load-trip":
        bus = grid.bus(first)
        if bus not in {load["bus"] for load in rows(grid.model.get("loads", []))}:
            raise BadInput(f"bus {bus} has no load")
        return [Contingency(time_s, kind, bus, _number(second, "the percentage", 0.01, 100) if second else 100)]
    if kind == "kick":
        return [Contingency(time_s, kind, size=_number(first, "its size in hertz", 1e-4, 0.5) if first else KICK_HZ)]
    (grid.station if kind.startswith("pmu") else grid.actuator)(first)
    return [Contingency(time_s, kind, first)]


def _number(text: str, what: str, low: float, high: float) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not low <= number <= high:
        raise BadInput(f"{what} must be a number from {low:g} to {high:g}, not {text!r}")
    return number


def _network_after(event: Contingency, before: Topology, grid: Grid) -> Topology:
    target = {event.target}
    match event.kind:
        case "line-out":
            if event.target in before.lines_out:
                raise BadInput(f"line {event.target} is already out by then")
            if apart := buses_cut_off(grid.model, before.lines_out | target):
                raise BadInput(f"without line {event.target} the network is in pieces, with bus {apart[0]} cut off")
            return replace(before, lines_out=before.lines_out | target)
        case "line-in":
            if event.target not in before.lines_out:
                raise BadInput(f"line {event.target} is not out by then")
            return replace(before, lines_out=before.lines_out - target)
        case "fault":
            return replace(before, faulted_buses=before.faulted_buses | target)
        case "clear":
            return replace(before, faulted_buses=before.faulted_buses - target)
        case "load-trip":
            return replace(before, load_tripped=(*before.load_tripped, (event.target, event.size / 100)))
    return before
