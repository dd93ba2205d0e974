"""Carries out the probes that an armed gateway orders by itself, and tells of each step."""

import asyncio
import logging
import time
from dataclasses import replace

from wadc.estimator import Alarm
from wadc.gateway.messages.status import RelearningStatus, Status
from wadc.gateway.service.commissioning import Commissioning
from wadc.gateway.service.event_log import EventLog
from wadc.gateway.service.frame_path import FramePath
from wadc.gateway.state.folder import StateFolder
from wadc.gateway.state.own_probes import load_own_probes, save_own_probes
from wadc.gateway.worker.relearning import Relearning, Situation
from wadc.support.errors import BadInput, JobFailed

log = logging.getLogger(__name__)

LOOK_S = 1.0
WHO = "the gateway"


class SelfProbing:
    def __init__(self, folder: StateFolder, event_log: EventLog, path: FramePath, commissioning: Commissioning) -> None:
        self._file, self._note = folder.layout.own_probes, event_log.note
        self._path, self._commissioning = path, commissioning
        self.wanted = ""  # the planner's latest word
        self._told, self._wanted_since_s = RelearningStatus(), 0.0
        try:
            started_s = load_own_probes(self._file)
        except BadInput as error:
            log.warning("%s; the gateway will not probe by itself for a day", error)
            started_s = [time.time()] * path.site.relearn.max_per_day
        self._policy = Relearning(started_s)

    async def run(self) -> None:
        while True:
            await self.look(time.time())
            await asyncio.sleep(LOOK_S)

    async def look(self, now_s: float) -> None:
        """Returns when any probe that it has begun is over."""
        if not self._is_due(now_s):
            return
        try:
            await asyncio.to_thread(save_own_probes, self._file, [*self._policy.started_s, now_s])
        except OSError as error:
            self._policy.begin(now_s)
            return self._note(now_s, "relearn", f"no probe, since {self._file} cannot be written: {error.strerror}")
        still_due = self._is_due(now_s)  # a disarm or a fault may have come while the disk was busy
        self._policy.begin(now_s)
        if not still_due:
            return None
        self._note(now_s, "relearn", f"the gateway probes by itself: {self.wanted}", logging.WARNING)
        self._policy.status = replace(self._policy.status, probes_left=self._policy.status.probes_left - 1)
        try:
            await self._commissioning.probe_again(WHO, self._path.site.relearn.probe_s)
            self.wanted = ""
        except JobFailed as failure:
            self._note(time.time(), "relearn", f"its own probe has failed: {failure}", logging.WARNING)

    async def follow_disk(self) -> None:
        """The probes of the other gateway of a pair count against the same limit."""
        self._policy.started_s = await asyncio.to_thread(load_own_probes, self._file)

    def report(self, status: Status) -> None:
        status.relearning = state = self._policy.status
        if state.needs_person:
            text = f"a new probe is needed, so run `wadc identify`: {state.wanted}; {state.obstacle}"
            status.alarms += (Alarm("model:outdated", "warning", text, self._wanted_since_s),)

    def _is_due(self, now_s: float) -> bool:
        pipeline, commissioning = self._path.pipeline, self._commissioning
        identified, busy = commissioning.in_force.identified, commissioning.prober.busy
        plans = self._path.site.gateway.mode != "monitor" and not self._path.actuators.standing_by
        wanted = self.wanted if plans else ""
        situation = Situation(wanted, identified, pipeline.swing.over_ambient, busy)
        due = self._policy.is_due(now_s, self._path.site, pipeline.supervisor, situation)
        self._tell(now_s, self._policy.status)
        return due

    def _tell(self, now_s: float, state: RelearningStatus) -> None:
        """Journals that a probe is wanted, and what keeps it waiting for a person. Passing obstacles are left out."""
        before, self._told = self._told, state
        if state.wanted and not before.wanted:
            self._wanted_since_s = now_s
            self._note(now_s, "relearn", f"a new probe is needed: {state.wanted}", logging.WARNING)
        elif before.wanted and not state.wanted:
            self._note(now_s, "relearn", "no new probe is needed any longer")
        if state.needs_person and state.obstacle != before.obstacle:
            self._note(now_s, "relearn", f"it waits for a person: {state.obstacle}", logging.WARNING)
