"""Turns what changes in the gateway into the journal, the log, the latch and triggers for event records."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable
from typing import Any

from wadc.controller.supervision.supervisor import Cause, State, Supervisor
from wadc.estimator import Alarm
from wadc.gateway.host import systemd
from wadc.gateway.messages.assessment import Assessment
from wadc.gateway.messages.status import Status
from wadc.gateway.serve.operator.console import Answer, Request
from wadc.gateway.state.event_record import MANUAL
from wadc.gateway.state.folder import StateFolder
from wadc.gateway.state.latch import Trip
from wadc.gateway.state.recorder import Recorder
from wadc.support.errors import JobFailed

log = logging.getLogger(__name__)

LEVELS = {State.TRIPPED: logging.ERROR, State.PAUSED: logging.WARNING}


class EventLog:
    def __init__(self, folder: StateFolder, recorder: Recorder, supervisor: Supervisor) -> None:
        self._folder, self.recorder, self.supervisor = folder, recorder, supervisor
        self.standing_by = False  # then the supervisor only mirrors the other gateway's
        self.is_probe_under_way: Callable[[], bool] = lambda: False  # also between its steps
        self._state: State | None = None
        self._design: tuple[int, float] | None = None
        self._plan_reason = self._proposed = ""
        self._alarms: dict[str, Alarm] = {}
        self._lost_s: float | None = None  # when the data ended

    def note(self, now_s: float, kind: str, text: str, level: int = logging.INFO, **fields: Any) -> None:
        self._folder.journal.write(now_s, kind, text, **fields)
        log.log(level, "%s: %s", kind, text)

    async def note_test(self, request: Request) -> Answer:
        """For `wadc test-actuator` beside this gateway, which sends nothing until the entry is on the disk."""
        given = request.argument("fields", dict, {})
        fields = {key: given[key] for key in ("generator", "passed", "faults", "measured") if key in given}
        self.note(time.time(), "actuator_test", request.argument("text", str, ""), who=request.who, **fields)
        await asyncio.to_thread(self._folder.sync_journal)
        return {}

    async def trigger_by_hand(self, request: Request) -> Answer:
        reason, now_s = request.text("reason"), time.time()
        if not self.recorder.has_data:
            raise JobFailed("there is nothing to record: no frames have come")
        text = f"by {request.who}: {reason}" if reason else f"by {request.who}"
        self.note(now_s, "trigger", text, who=request.who)
        self.recorder.trigger(MANUAL, text, now_s)
        return {"time_s": now_s, "after_s": self.recorder.settings.after_s}

    def report(self, status: Status) -> None:
        """After the frame path's share, whose word on the data goes into the journal."""
        self._follow_data(status)
        status.storage_error, status.events = self._folder.error, list(self._folder.journal.recent)
        status.events_dir, status.journal_dir = self._folder.layout.events, self._folder.layout.journal
        if excess := self._folder.excess:
            text = f"[record] max_disk_mb would delete {excess.words}; it is kept until `wadc reload --delete`"
            status.alarms += (Alarm("archive:record", "warning", text, status.started_s),)

    def follow_state(self, now_s: float) -> None:
        """Cheap, unless the state has changed."""
        supervisor = self.supervisor
        if self.standing_by:
            self._state = None
            return
        if supervisor.state is self._state:
            return
        was_probing, self._state = self._state == State.PROBING, (state := supervisor.state)
        if (
            state == State.TRIPPED
            and not was_probing
            and supervisor.mode == "control"
            and supervisor.harm != Cause.LATCHED
        ):
            self._folder.save_trip(Trip(now_s, supervisor.harm.value, supervisor.harm_text))
        label = f"would be {state}" if supervisor.mode == "shadow" and supervisor.in_loop else state.value
        reason = "a probe is under way" if state == State.STANDBY and self.is_probe_under_way() else supervisor.reason
        text = f"{label}: {reason}"
        self._folder.journal.write(now_s, "state", text, state=state.value, cause=supervisor.cause.value)
        log.log(LEVELS.get(state, logging.INFO), "%s: %s", label, reason)
        systemd.notify(f"STATUS={text}")

    def follow_assessment(self, assessment: Assessment, now_s: float) -> None:
        design = assessment.design
        # Not by its number alone: a worker that has lost its window counts from one again.
        if assessment.planned and (identity := (design.version, design.made_s) if design else None) != self._design:
            self._design = identity
            if design:
                text = f"design {design.version} on {', '.join(design.actuators)}: {design.reason}"
                self.note(now_s, "design", text, design=design.summary())
                self._folder.save_design(now_s, design.version, design.to_json())
            else:
                self.note(now_s, "design", f"no design: {assessment.plan_reason}")
        elif assessment.planned and not design and assessment.plan_reason != self._plan_reason:
            log.info("%s: %s", "no design", assessment.plan_reason)
        self._plan_reason = assessment.plan_reason
        if (proposed := assessment.proposed) and proposed.digest != self._proposed:
            self._proposed = proposed.digest
            text = f"design {proposed.digest} on {', '.join(proposed.actuators)} is proposed: {proposed.reason}"
            self.note(now_s, "proposal", text, design=proposed.summary())
            self._folder.save_design(now_s, proposed.version, proposed.to_json())
        if fault := assessment.fault:
            fields = {"cause": fault.cause.value, "actuators": list(fault.actuators)}
            self.note(now_s, "self_check", fault.text, logging.WARNING, **fields)
            self.recorder.trigger("self_check", fault.text, now_s)
        for ringdown in assessment.ringdowns:
            sure = [mode for mode in ringdown.modes if mode.valid]
            modes = [{"frequency_hz": mode.frequency_hz, "damping_pct": mode.damping_pct} for mode in sure]
            found = ", ".join(f"{mode.frequency_hz:.2f} Hz at {mode.damping_pct:.1f} %" for mode in sure)
            text = f"largest at {ringdown.channel}: {found or 'no mode is certain'}"
            self.note(ringdown.start_s, "ringdown", text, start_s=ringdown.start_s, modes=modes)
            self.recorder.trigger("ringdown", text, ringdown.start_s)

    def follow_alarms(self, alarms: Iterable[Alarm], now_s: float) -> None:
        before, self._alarms = self._alarms, {alarm.name: alarm for alarm in alarms}
        for name, alarm in self._alarms.items():
            if name not in before or alarm.level != before[name].level:
                at_s = now_s if name in before else min(alarm.since_s, now_s)
                self.note(at_s, "alarm", alarm.text, logging.WARNING, name=name, severity=alarm.level)
                if name not in before or alarm.level == "alarm":
                    self.recorder.trigger("alarm", alarm.text, at_s)
        for name in before.keys() - self._alarms.keys():
            self.note(now_s, "alarm", f"cleared (it was: {before[name].text})", name=name)

    def _follow_data(self, status: Status) -> None:
        if status.data_lost and status.data_age_s is not None and self._lost_s is None:
            self._lost_s = status.time_s - status.data_age_s
            self.note(self._lost_s, "data", "no usable data from any source", logging.WARNING, lost=True)
        elif not status.data_lost and self._lost_s is not None:
            gap_s, self._lost_s = status.time_s - self._lost_s, None
            self.note(status.time_s, "data", f"data is back after {gap_s:.0f} s", lost=False, gap_s=gap_s)
