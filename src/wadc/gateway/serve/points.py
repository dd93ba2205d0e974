"""The one table of the gateway's points, which Modbus, IEC 104 and the stream's own station all serve.

To add a point, add a row. A released point keeps its register, its channel name and its codes.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Sequence
from enum import Enum
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:  # they bring NumPy and pydantic, which would double the memory of the Modbus server
    from wadc.controller.supervision.results import ModeEffect
    from wadc.gateway.messages.status import Status
    from wadc.site import Site

Value = float | None  # None: not known
Actuators = tuple[tuple[str, str], ...]  # each one's name and unit

FLAGS_AT, MODES_AT, ACTUATORS_AT = 3, 10, 100  # registers
LARGEST_FLOAT32 = 3.4e38  # a larger value counts as not known
MODES = 8
EFFECTS_AT, EFFECTS, EFFECT_WIDTH = 64, 3, 12
WIDTH = 6  # the registers of one mode, or of one actuator

STATES = {
    "starting": 1,
    "monitoring": 2,
    "disarmed": 3,
    "standby": 4,
    "ramping": 5,
    "active": 6,
    "paused": 7,
    "tripped": 8,
    "stopping": 9,
    "probing": 10,
}
CAUSES = {  # of a pause below 100, of a trip above
    "": 0,
    "stale": 1,
    "late": 2,
    "missing": 3,
    "flagged": 4,
    "frozen": 5,
    "spiking": 6,
    "absurd": 7,
    "frequency": 8,
    "voltage": 9,
    "islanding": 10,
    "clock": 11,
    "expired": 12,
    "actuator": 13,
    "permissive": 14,
    "disturbance": 15,
    "growth_check": 16,
    "dead": 17,
    "delayed": 18,
    "grid_changed": 19,
    "growth": 101,
    "saturation": 102,
    "not_following": 103,
    "latched": 104,
    "reversed": 105,
    "unanswered": 106,
}


class Kind(Enum):
    WORD = "uint16"
    FLOAT = "float32"
    FLAG = "bit"


class Point(NamedTuple):
    kind: Kind
    register: int
    meaning: str
    read: Callable[[Any], Any]  # from the status, or from the mode or the actuator that the point is about
    channel: str = ""  # its name in the stream's own station, which carries only the points that have one
    bit: int = 0  # of a flag, within its register


def _flag(bit: int, meaning: str, read: Callable[[Any], Any], channel: str = "", register: int = FLAGS_AT) -> Point:
    return Point(Kind.FLAG, register, meaning, lambda subject: bool(read(subject)), channel, bit)


def _listed(codes: dict[str, int]) -> str:
    return ", ".join(f"{code} {name or 'none'}" for name, code in codes.items())


def _stands(status: Status, level: str) -> bool:
    return any(alarm.level == level for alarm in status.unshelved_alarms)


def _age_s(status: Status) -> int | None:
    """Of the oldest figure that is served, since a mode's may be older than the estimate."""
    if status.estimate_age_s is None:
        return None
    return round(max(0, status.estimate_age_s, *(status.time_s - mode.now_s for mode in _weakest_modes(status))))


def _weakest_modes(status: Status) -> list[Any]:
    # By the worse of the two figures, so that a mode does not lose its place when the loop damps it.
    natural = [mode for mode in status.modes if mode.kind == "natural" and not mode.stale] if status.fresh else []
    return sorted(natural, key=lambda mode: (not mode.valid, min(mode.now_pct, mode.damping_pct)))[:MODES]


def _fault_code(status: Status) -> int | None:
    return CAUSES.get(status.faults[0].cause) if status.faults else 0


def _least_margin(status: Status, field: str) -> float | None:
    margins = (getattr(each, field) for each in status.fresh_measurement.margins)
    return min((margin for margin in margins if margin is not None), default=None)


def _furthest_effects(status: Status) -> list[tuple[int, ModeEffect]]:
    """Those that differ most from the model, each with its actuator's number."""
    numbers = {actuator.name: k for k, actuator in enumerate(status.actuators, 1)}
    effects = [each for each in status.fresh_measurement.effects if each.actuator in numbers]
    effects.sort(key=lambda each: -abs(cmath.rect(each.gain, math.radians(each.phase_deg)) - 1))
    return [(numbers[each.actuator], each) for each in effects[:EFFECTS]]


def _half_width(interval: tuple[float, float]) -> float:
    return (interval[1] - interval[0]) / 2


# The heartbeat and the stale flag are set by the server, which alone can tell whether samples still come.
HEARTBEAT = Point(Kind.WORD, 0, "heartbeat: goes up while the frame path runs, and wraps", lambda s: 0)
STALE = _flag(6, "stale: the frame path does not report, and no other point is known", lambda s: False)
ACTUATOR_COUNT = Point(Kind.WORD, 5, "how many actuators follow", lambda s: len(s.actuators))
ESTIMATE_AGE = Point(Kind.WORD, 6, "the estimate's age in s; 65535 if there is none", _age_s)

GATEWAY_POINTS = (
    HEARTBEAT,
    Point(Kind.WORD, 1, f"state: 0 unknown, {_listed(STATES)}", lambda s: STATES.get(s.state), "STATE"),
    Point(Kind.WORD, 2, f"cause: {_listed(CAUSES)}", lambda s: CAUSES.get(s.cause), "CAUSE"),
    _flag(0, "the estimate is valid and fresh", lambda s: s.fresh, "ESTIMATE VALID"),
    _flag(1, "armed", lambda s: s.armed, "ARMED"),
    _flag(2, "loop closed", lambda s: s.active, "LOOP CLOSED"),
    _flag(3, "tripped", lambda s: s.state == "tripped" and s.mode == "control", "TRIPPED"),
    _flag(4, "a warning stands", lambda s: _stands(s, "warning"), "WARNING"),
    _flag(5, "an alarm stands", lambda s: _stands(s, "alarm"), "ALARM"),
    STALE,
    _flag(7, "no PMU data", lambda s: s.data_lost, "NO DATA"),
    _flag(
        8,
        "an alarm or warning is not acknowledged",
        lambda s: any(alarm.name not in s.handled for alarm in s.alarms),
        "UNACKNOWLEDGED",
    ),
    _flag(9, "an alarm or warning is shelved", lambda s: len(s.unshelved_alarms) < len(s.alarms), "SHELVED"),
    _flag(10, "arming would be refused", lambda s: s.arm_objections, "CANNOT ARM"),
    _flag(11, "the record cannot be written", lambda s: s.storage_error, "RECORD FAILING"),
    _flag(12, "shadow mode: state and cause are what they would be", lambda s: s.mode == "shadow", "SHADOW MODE"),
    _flag(13, "the model is out of date, and a new probe is needed", lambda s: s.relearning.wanted),
    _flag(14, "this gateway is the standby of a pair", lambda s: s.pair and s.pair.role == "standby", "STANDBY"),
    _flag(15, "the pair's standby is ready", lambda s: s.pair and s.pair.ready, "PAIR READY"),
    Point(Kind.WORD, 4, "how many modes follow", lambda s: len(_weakest_modes(s))),
    ACTUATOR_COUNT,
    ESTIMATE_AGE,
    Point(Kind.WORD, 7, "sources that are connected", lambda s: sum(source.connected for source in s.sources)),
    Point(Kind.WORD, 8, "sources in all", lambda s: len(s.sources)),
    Point(Kind.WORD, 9, "what the loop's self-check has found, with the codes of the cause", _fault_code),
    Point(Kind.FLOAT, 58, "least measured gain margin, dB", lambda s: _least_margin(s, "gain_margin_db")),
    Point(Kind.FLOAT, 60, "least measured phase margin, degrees", lambda s: _least_margin(s, "phase_margin_deg")),
    Point(Kind.FLOAT, 62, "least measured delay margin, s", lambda s: _least_margin(s, "delay_margin_s")),
)
# These repeat for each mode and each actuator. Their registers count from the first of its own.
MODE_POINTS = (
    Point(Kind.FLOAT, 0, "mode {name}: Hz", lambda m: m.frequency_hz, "MODE{name} HZ"),
    Point(Kind.FLOAT, 2, "mode {name}: % damping without this gateway", lambda m: m.damping_pct, "MODE{name} DAMP PCT"),
    Point(
        Kind.FLOAT,
        4,
        "mode {name}: % damping with the loop closed",
        lambda m: m.closed_loop_damping_pct,
        "MODE{name} LOOP PCT",
    ),
)
# Each is read from an actuator's number and its effect on one mode.
EFFECT_POINTS = (
    Point(Kind.WORD, 0, "effect {name}: the actuator's number, from 1; 65535 if there is none", lambda e: e[0]),
    Point(Kind.FLOAT, 2, "effect {name}: the mode's Hz", lambda e: e[1].frequency_hz),
    Point(Kind.FLOAT, 4, "effect {name}: measured gain over the model's", lambda e: e[1].gain),
    Point(Kind.FLOAT, 6, "effect {name}: half its 90 % interval", lambda e: _half_width(e[1].gain_interval)),
    Point(Kind.FLOAT, 8, "effect {name}: measured phase less the model's, degrees", lambda e: e[1].phase_deg),
    Point(
        Kind.FLOAT, 10, "effect {name}: half its 90 % interval, degrees", lambda e: _half_width(e[1].phase_interval_deg)
    ),
)
SETPOINT = Point(Kind.FLOAT, 0, "setpoint of {name} in {unit}", lambda a: a.setpoint, "SET {name}")
READBACK = Point(Kind.FLOAT, 2, "readback of {name} in {unit}", lambda a: a.delivered, "READ {name}")
ACTUATOR_POINTS = (
    SETPOINT,
    READBACK,
    _flag(0, "actuator {name} is available", lambda a: a.available, register=4),
    _flag(1, "actuator {name} is in the loop", lambda a: a.in_loop, register=4),
    _flag(2, "actuator {name} is at its limit", lambda a: a.saturated, register=4),
    _flag(3, "actuator {name} is being probed or tested", lambda a: a.probed, register=4),
)


@lru_cache(maxsize=4)
def point_table(actuators: Actuators) -> tuple[Point, ...]:
    """Every point of a gateway that drives these actuators."""
    table = list(GATEWAY_POINTS)
    for k in range(MODES):
        table += _placed(MODE_POINTS, MODES_AT + WIDTH * k, name=str(k + 1))
    for k in range(EFFECTS):
        table += _placed(EFFECT_POINTS, EFFECTS_AT + EFFECT_WIDTH * k, name=str(k + 1))
    for k, (name, unit) in enumerate(actuators):
        table += _placed(ACTUATOR_POINTS, ACTUATORS_AT + WIDTH * k, name=name, unit=unit)
    return tuple(table)


def _placed(points: Sequence[Point], first_register: int, **words: str) -> list[Point]:
    return [
        point._replace(
            register=first_register + point.register,
            meaning=point.meaning.format(**words),
            channel=point.channel.format(**words),
        )
        for point in points
    ]


def driven_actuators(site: Site) -> Actuators:
    """The actuators that have points. A gateway that only monitors has none."""
    return tuple((each.name, each.quantity) for each in site.actuators) if site.gateway.mode != "monitor" else ()


class Sample(NamedTuple):
    """The value of every point at one time, as the frame path sends it to the processes that serve them."""

    time_s: float
    actuators: Actuators
    values: list[Value]  # in the order of `point_table(actuators)`

    @classmethod
    def of(cls, status: Status) -> Sample:
        modes = _weakest_modes(status)
        values = [point.read(status) for point in GATEWAY_POINTS]
        values += [point.read(mode) for mode in modes for point in MODE_POINTS]
        values += [None] * len(MODE_POINTS) * (MODES - len(modes))
        effects = _furthest_effects(status)
        values += [point.read(effect) for effect in effects for point in EFFECT_POINTS]
        values += [None] * len(EFFECT_POINTS) * (EFFECTS - len(effects))
        values += [point.read(actuator) for actuator in status.actuators for point in ACTUATOR_POINTS]
        return cls(status.time_s, tuple((each.name, each.unit) for each in status.actuators), values)

    def by_point(self) -> dict[Point, Value]:
        return dict(zip(point_table(self.actuators), self.values, strict=True))
