"""Decides whether setpoints may go out. No I/O, and no clock of its own.

A doubt pauses the loop, which comes back by itself. A harm trips it, and it stays open until it is armed again.
"""

import json
from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from wadc.support.checkpoint import Arrays, Checkpointed


class State(StrEnum):
    STOPPING = "stopping"
    MONITORING = "monitoring"
    TRIPPED = "tripped"
    DISARMED = "disarmed"
    STARTING = "starting"
    PAUSED = "paused"
    STANDBY = "standby"
    RAMPING = "ramping"
    ACTIVE = "active"
    PROBING = "probing"


class Cause(StrEnum):
    NONE = ""
    # Doubts
    STALE = "stale"
    LATE = "late"
    MISSING = "missing"
    FLAGGED = "flagged"
    FROZEN = "frozen"
    SPIKING = "spiking"
    ABSURD = "absurd"
    FREQUENCY = "frequency"
    VOLTAGE = "voltage"
    ISLANDING = "islanding"
    CLOCK = "clock"
    EXPIRED = "expired"
    ACTUATOR = "actuator"
    PERMISSIVE = "permissive"
    DISTURBANCE = "disturbance"
    GROWTH_CHECK = "growth_check"
    # Harms
    GROWTH = "growth"
    SATURATION = "saturation"
    NOT_FOLLOWING = "not_following"
    LATCHED = "latched"  # by an earlier run
    # What the watermark shows
    REVERSED = "reversed"
    UNANSWERED = "unanswered"  # the data answers no actuator as it should
    DEAD = "dead"
    DELAYED = "delayed"
    GRID_CHANGED = "grid_changed"


class Finding(NamedTuple):
    cause: Cause
    text: str


class Rule(NamedTuple):
    state: State
    holds: Callable[["Supervisor"], bool]
    reason: Callable[["Supervisor"], str]


# The first row that holds is the state. Only the last two close the loop, and only they and a probe let a setpoint out.
TABLE = (
    Rule(State.STOPPING, lambda s: s.stopping, lambda s: "the gateway is shutting down"),
    Rule(State.MONITORING, lambda s: s.mode == "monitor", lambda s: "monitor mode writes nothing"),
    Rule(State.PROBING, lambda s: s.probing, lambda s: "the actuators are being tested or probed; the loop is open"),
    Rule(State.TRIPPED, lambda s: bool(s.harm), lambda s: f"{s.harm_text}; find the cause, then run `wadc arm`"),
    Rule(State.DISARMED, lambda s: not s.armed, lambda s: "not armed; run `wadc arm`"),
    Rule(State.STARTING, lambda s: not s.has_seen_good_data, lambda s: s.doubt_text or "waiting for data"),
    Rule(State.PAUSED, lambda s: s.calm_s == 0 or s.interrupted, lambda s: s.doubt_text),
    Rule(State.PAUSED, lambda s: s.calm_s < s.resume_s, lambda s: f"resuming after: {s.doubt_text}"),
    Rule(State.STANDBY, lambda s: not s.has_design, lambda s: s.plan_reason),
    Rule(State.RAMPING, lambda s: s.gain < 1, lambda s: s.plan_reason),
    Rule(State.ACTIVE, lambda s: True, lambda s: s.plan_reason),
)
IN_LOOP = frozenset({State.RAMPING, State.ACTIVE})
SHADOW_TRIP_S = 30.0  # shadow mode counts a trip and then goes on, as nobody is there to arm it
# These cast no doubt on the data or the links, and the swing needs the loop: it comes back at once.
INTERRUPTIONS = frozenset({Cause.DISTURBANCE, Cause.GROWTH_CHECK})
QUICK_RAMP_S = 0.15


class Supervisor(Checkpointed):
    mode: str
    stopping: bool
    armed: bool
    harm: Cause
    harm_text: str
    doubt_text: str  # of the last doubt
    has_seen_good_data: bool
    calm_s: float  # since the last doubt
    resume_s: float
    interrupted: bool
    has_design: bool
    plan_reason: str
    gain: float
    probing: bool
    probe_fault: str  # what stopped the last probe before its end

    STATE = (
        "state",
        "stopping",
        "armed",
        "harm",
        "harm_text",
        "doubt",
        "doubt_text",
        "has_seen_good_data",
        "calm_s",
        "has_design",
        "gain",
        "tripped_s",
        "plan_reason",
        "trips",
        "pauses",
        "probing",
        "probe_fault",
        "interrupted",
        "_quick",
        "_taken_out",
    )
    ADDED = ("probing", "probe_fault", "interrupted", "_quick", "_taken_out")

    def __init__(self, mode: str, *, start_armed: bool, resume_s: float, ramp_s: float) -> None:
        self.mode, self.resume_s, self.ramp_s = mode, resume_s, ramp_s
        self.armed = mode == "shadow" or (mode == "control" and start_armed)
        self.stopping = self.has_seen_good_data = self.has_design = False
        self.harm = self.doubt = Cause.NONE
        self.harm_text = self.doubt_text = ""
        self.plan_reason = "no estimate yet"
        self.calm_s = self.gain = self.tripped_s = 0.0
        self.trips = self.pauses = 0
        self.probing, self.probe_fault = False, ""
        self.interrupted = self._quick = False
        self._taken_out = "{}"  # as JSON, since a checkpoint holds texts
        self.state = self._rule().state

    def update(self, elapsed_s: float, doubt: Finding | None, has_design: bool) -> float:
        """The share of the law's setpoints that may go out now, from 0 to 1."""
        self.has_design, self.interrupted = has_design, doubt is not None and doubt.cause in INTERRUPTIONS
        if doubt and (self._is_calm() or not self.interrupted):
            self.doubt, self.doubt_text = doubt
        if doubt and not self.interrupted:
            self.calm_s = 0.0
        elif self.has_seen_good_data:
            self.calm_s += elapsed_s
        else:
            self.has_seen_good_data, self.calm_s = True, self.resume_s
        if doubt and self.probing:
            self.end_probe(doubt.text)
        if self.harm and self.mode == "shadow":
            self.tripped_s += elapsed_s
            if self.tripped_s >= SHADOW_TRIP_S:
                self.arm()
        if self.state in IN_LOOP:
            self.gain = min(1.0, self.gain + elapsed_s / (QUICK_RAMP_S if self._quick else self.ramp_s))
        self._settle()
        return self.gain

    def start_probe(self) -> None:
        """It needs no arming, since it is the test that arming needs. A trip stands again after it."""
        if self.mode == "control" and self.has_seen_good_data and self.calm_s > 0:
            self.probing, self.probe_fault = True, ""
        else:
            self.probe_fault = self.doubt_text or "there is no good data"
        self._settle()

    def end_probe(self, fault: str = "") -> None:
        if self.probing:
            self.probing, self.probe_fault = False, fault
        self._settle()

    def trip(self, harm: Finding) -> None:
        if not self.harm:
            self.harm, self.harm_text = harm
            self.armed, self.tripped_s = False, 0.0
            self.trips += harm.cause != Cause.LATCHED
        self.end_probe(harm.text)

    def take_out(self, actuator: str, fault: Finding) -> None:
        """No design may use it until the next arming."""
        self._taken_out = json.dumps(self.taken_out | {actuator: fault})

    def follow_taken_out(self, as_json: str) -> None:
        self._taken_out = as_json

    def arm(self) -> None:
        self._taken_out = "{}"
        self.armed, self.harm, self.harm_text = self.mode != "monitor", Cause.NONE, ""
        self._settle()

    def disarm(self) -> None:
        self.armed = False
        self.end_probe("the gateway was disarmed")

    def change_mode(self, mode: str) -> None:
        """Control mode begins disarmed. Trips and counts stay behind, since those of shadow mode are only would-be."""
        self.mode, self.trips, self.pauses = mode, 0, 0
        self.armed, self.harm, self.harm_text, self._taken_out = mode == "shadow", Cause.NONE, "", "{}"
        self._settle()

    def retime(self, resume_s: float, ramp_s: float) -> None:
        """A longer wait is for the next pause, and does not begin one."""
        self.calm_s = max(self.calm_s, resume_s) if self._is_calm() else self.calm_s
        self.resume_s, self.ramp_s = resume_s, ramp_s

    def lose_design(self, reason: str) -> None:
        self.has_design, self.plan_reason = False, reason
        self._settle()

    def stop(self) -> None:
        self.stopping = True
        self.end_probe("the gateway is shutting down")

    def memory(self) -> Arrays:
        """The part of the snapshot that outlasts a restart. A trip does too, in the latch."""
        return {"taken_out": np.array(self._taken_out)}

    def recall(self, memory: Arrays) -> None:
        self.restore(self.snapshot() | memory)

    @property
    def taken_out(self) -> dict[str, Finding]:
        """The actuators that the watermark has shown to be dead or late, each with why."""
        return {name: Finding(Cause(cause), text) for name, (cause, text) in json.loads(self._taken_out).items()}

    @property
    def in_loop(self) -> bool:
        return self.state in IN_LOOP

    @property
    def cause(self) -> Cause:
        return {State.TRIPPED: self.harm, State.PAUSED: self.doubt}.get(self.state, Cause.NONE)

    @property
    def reason(self) -> str:
        if self.state == State.TRIPPED and self.mode == "shadow":
            return f"control would have tripped: {self.harm_text}"
        return self._rule().reason(self)

    def _is_calm(self) -> bool:
        return self.calm_s >= self.resume_s

    def _rule(self) -> Rule:
        for rule in TABLE:
            if rule.holds(self):
                break
        return rule

    def _settle(self) -> None:
        state = self._rule().state
        self.pauses += state == State.PAUSED and self.state in IN_LOOP
        if state not in IN_LOOP:
            self._quick = (self.in_loop or self._quick) and state == State.PAUSED and self._is_calm()
            self.gain = 0.0
        self.state = state
