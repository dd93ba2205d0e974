"""The SCADA points: what each register means, and a `Status` as registers. Addresses and codes never change."""

import math
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from wadc.gateway.messages.status import ActuatorStatus, Status
from wadc.site import Site

MODES_AT, MODES, ACTUATORS_AT, WIDTH = 10, 8, 100, 6  # a mode and an actuator each take WIDTH registers
FLAGS_AT, STALE_BIT = 3, 6
UNKNOWN = 0xFFFF
LARGEST_FLOAT32 = 3.4e38
ORDERS = {1: "disarm", 2: "arm"}  # what is written to holding register 0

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
    "growth": 101,
    "saturation": 102,
    "not_following": 103,
    "latched": 104,
}


class Flag(NamedTuple):
    meaning: str
    holds: Callable[[Status], object]


FLAGS = (  # from bit 0
    Flag("the estimate is valid and fresh", lambda s: s.fresh),
    Flag("armed", lambda s: s.armed),
    Flag("loop closed", lambda s: s.active),
    Flag("tripped", lambda s: s.state == "tripped" and s.mode == "control"),
    Flag("a warning stands", lambda s: any(alarm.level == "warning" for alarm in s.unshelved_alarms)),
    Flag("an alarm stands", lambda s: any(alarm.level == "alarm" for alarm in s.unshelved_alarms)),
    Flag("stale: the frame path does not report, and no other point is known", lambda s: False),
    Flag("no PMU data", lambda s: s.data_lost),
    Flag("an alarm or warning is not acknowledged", lambda s: any(a.name not in s.handled for a in s.alarms)),
    Flag("an alarm or warning is shelved", lambda s: len(s.unshelved_alarms) < len(s.alarms)),
    Flag("arming would be refused", lambda s: s.arm_objections),
    Flag("the record cannot be written", lambda s: s.storage_error),
    Flag("shadow mode: state and cause are what they would be", lambda s: s.mode == "shadow"),
)


def registers(status: Status, heartbeat: int) -> list[int]:
    """The input registers, from address 0."""
    figures = mode_figures(status)
    age_s = status.estimate_age_s
    head = [
        heartbeat & 0xFFFF,
        STATES.get(status.state, UNKNOWN),
        CAUSES.get(status.cause, UNKNOWN),
        flag_word(status),
        len(figures) // 3,
        len(status.actuators),
        UNKNOWN if age_s is None else min(max(round(age_s), 0), UNKNOWN),
        sum(source.connected for source in status.sources),
        len(status.sources),
    ]
    return _laid_out(head, figures, [word for actuator in status.actuators for word in _actuator(actuator)])


def mode_figures(status: Status) -> list[float | None]:
    """Three for each of the weakest modes: its frequency, and its damping without this gateway and with it."""
    # By the worse of the two figures, so that a mode does not lose its place when the loop damps it.
    natural = [mode for mode in status.modes if mode.kind == "natural" and not mode.stale] if status.fresh else []
    modes = sorted(natural, key=lambda mode: (not mode.valid, min(mode.damping_pct, mode.now_pct)))[:MODES]
    return [each for mode in modes for each in (mode.frequency_hz, mode.damping_pct, mode.closed_loop_damping_pct)]


def flag_word(status: Status) -> int:
    return sum(bool(flag.holds(status)) << bit for bit, flag in enumerate(FLAGS))


def stale(last: Sequence[int]) -> list[int]:
    """In place of `last` when it has grown old. The heartbeat stands still, and nothing else is known."""
    actuators = max(len(last) - ACTUATORS_AT, 0) // WIDTH
    head = [last[0] if last else 0, 0, 0, 1 << STALE_BIT, 0, actuators, UNKNOWN]
    return _laid_out(head, [], [*_floats([None, None]), 0, 0] * actuators)


def point_list(site: Site) -> Iterator[tuple[str, str, str]]:
    """Each point's place, type and meaning."""
    yield "input 0", "uint16", "heartbeat: goes up while the frame path runs, and wraps"
    yield "input 1", "uint16", "state: 0 unknown, " + ", ".join(f"{code} {name}" for name, code in STATES.items())
    yield "input 2", "uint16", "cause: " + ", ".join(f"{code} {name or 'none'}" for name, code in CAUSES.items())
    yield from ((f"input {FLAGS_AT}", f"bit {bit}", flag.meaning) for bit, flag in enumerate(FLAGS))
    yield "input 4", "uint16", "how many modes follow"
    yield "input 5", "uint16", "how many actuators follow"
    yield "input 6", "uint16", f"the estimate's age in s; {UNKNOWN} if there is none"
    yield "input 7", "uint16", "sources that are connected"
    yield "input 8", "uint16", "sources in all"
    for k in range(MODES):
        for n, what in enumerate(("Hz", "% damping without this gateway", "% damping with the loop closed")):
            yield _pair(MODES_AT + WIDTH * k + 2 * n), "float32", f"mode {k + 1}: {what}"
    for k, actuator in enumerate(site.actuators if site.gateway.mode != "monitor" else ()):
        at = ACTUATORS_AT + WIDTH * k
        yield _pair(at), "float32", f"setpoint of {actuator.name} in {actuator.quantity}"
        yield _pair(at + 2), "float32", f"readback of {actuator.name} in {actuator.quantity}"
        yield f"input {at + 4}", "bits", f"flags of {actuator.name}: 0 available, 1 in the loop, 2 at its limit"
    if site.scada and (orders := site.scada.orders):
        allowed = ", ".join(f"{code} to {order}" for code, order in ORDERS.items() if order in orders)
        yield "holding 0", "uint16", f"write {allowed}; only from {', '.join(site.scada.clients)}"


def _pair(address: int) -> str:
    return f"input {address}-{address + 1}"


def _laid_out(head: list[int], figures: list[float | None], actuators: list[int]) -> list[int]:
    """The gaps read as zero, so that an RTU may poll across them."""
    words = head + [0] * (MODES_AT - len(head)) + _floats(figures + [None] * (3 * MODES - len(figures)))
    return words + [0] * (ACTUATORS_AT - len(words)) + actuators


def _actuator(actuator: ActuatorStatus) -> list[int]:
    flags = actuator.available | actuator.in_loop << 1 | actuator.saturated << 2
    return [*_floats([actuator.setpoint, actuator.delivered]), flags, 0]


def _floats(values: Sequence[float | None]) -> list[int]:
    known = [value if value is not None and abs(value) < LARGEST_FLOAT32 else math.nan for value in values]
    return list(struct.unpack(f">{2 * len(known)}H", struct.pack(f">{len(known)}f", *known)))
