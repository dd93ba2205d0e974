"""Keeps a standby like the active gateway: its stored documents, its design, and the windows that a design rests on."""

import asyncio
import json
import math
import operator
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from wadc.controller.runtime.design import Design
from wadc.controller.runtime.watermark import Watermark
from wadc.controller.supervision.supervisor import Cause
from wadc.gateway.loop.pipeline import Command
from wadc.gateway.messages.assessment import Assessment
from wadc.gateway.pair import agreement
from wadc.gateway.pair.documents import Documents, Listing
from wadc.gateway.pair.peer import Peer
from wadc.gateway.pair.protocol import Member, Role
from wadc.gateway.pair.wire import BROKEN
from wadc.gateway.service.alarm_handling import AlarmHandling
from wadc.gateway.service.commissioning import Commissioning
from wadc.gateway.service.event_log import EventLog
from wadc.gateway.service.frame_path import FramePath
from wadc.gateway.service.reload import RELEASE
from wadc.gateway.service.self_probing import SelfProbing
from wadc.gateway.service.worker_link import WorkerLink
from wadc.gateway.state.folder import StateFolder
from wadc.gateway.state.probes import RINGING_S
from wadc.site import Site
from wadc.support.disk import replacing
from wadc.support.errors import BadInput
from wadc.support.text import printable

COPY_S = 0.5  # between two looks at the stored documents
CONFIRM_S = 1.0  # between two confirmations of the active one's design, which would otherwise expire
WINDOW_AFTER_S = 10.0  # for which the own worker may lack a design that the active one has, before it gets its windows
WINDOW_AGAIN_S = 60.0


class Mirror:
    peer: Peer

    def __init__(
        self,
        folder: StateFolder,
        event_log: EventLog,
        path: FramePath,
        worker: WorkerLink,
        commissioning: Commissioning,
        handling: AlarmHandling,
        self_probing: SelfProbing,
    ) -> None:
        self._folder, self._event_log, self._path, self._worker = folder, event_log, path, worker
        self._commissioning, self._handling, self.prober = commissioning, handling, commissioning.prober
        self._readers = commissioning, handling, self_probing  # of the documents
        self._documents = Documents(folder.layout)
        self.differences: list[str] = []  # between the two site files
        self.unreadable = ""  # why it cannot follow the active one, which also forbids taking over armed
        self._standing_by = True
        self._site: Site | None = None
        self._compared: tuple[Any, Any] = None, None
        self._told: tuple[Design | None, ...] = None, None  # the running design and the proposed one
        self._their_texts: Sequence[str | None] | None = None  # the same of the active one, and as read
        self._their_design: Design | None = None
        self._their_proposal: Design | None = None
        self._own_design: Design | None = None  # the latest of this gateway's own worker
        self._design_fault = self._copy_fault = ""
        self._confirmed_s = self._probed_s = self._in_step_s = self._window_s = -math.inf

    def stand_by(self, standing_by: bool) -> None:
        self._standing_by = self._handling.follows = standing_by
        self._worker.deaf = False

    def filter(self, assessment: Assessment) -> Assessment:
        """A standby's own worker goes on designing, but the active one's word is the one that counts."""
        self._own_design = assessment.design if assessment.planned else self._own_design
        if not self._standing_by:
            return assessment
        return replace(assessment, planned=False, proposed=self._their_proposal, watermark=None, fault=None)

    def follow(self, member: Member, peer_probes: bool) -> None:
        """Cheap, unless a site or a design has changed."""
        self._tell_facts()
        now_s, theirs = time.monotonic(), self.peer.their_facts
        sites: tuple[Any, Any] = self.peer.facts["site"], theirs.get("site")
        if sites[1] is not None and any(now is not then for now, then in zip(sites, self._compared, strict=True)):
            self._compared, self.differences = sites, [*map(printable, agreement.differences(*sites))]
        if not (self._standing_by and member.hears_active):
            return
        # The worker would take a probe that it knows nothing of for the grid's own swings.
        self._probed_s = now_s if peer_probes else self._probed_s
        self._worker.deaf = now_s - self._probed_s < RINGING_S
        if theirs.get("designs") is not self._their_texts:
            self._read_designs(theirs["designs"])
        self._follow_settings(theirs.get("settings", {}))
        if now_s - self._confirmed_s > CONFIRM_S:
            self._confirmed_s = now_s
            self._run_their_design()

    def lag(self, member: Member) -> str:
        """What the standby has not yet caught up with."""
        if self._copy_fault or self._design_fault:
            return self._copy_fault or self._design_fault
        if names := self._outdated():
            return f"the standby is copying {printable(names[0])}"
        if self._their_design and not self._own_design:
            return "the standby's worker has no design of its own yet"
        return ""

    def path_of(self, name: str) -> Path:
        """Of a file that the other may have. Raises KeyError."""
        window = self._folder.layout.window
        return window if name == window.name else self._documents.path_of(name)

    async def keep_copying(self, member: Member) -> None:
        while True:
            listing = await asyncio.to_thread(self._documents.listing)
            if listing != self.peer.facts.get("documents"):
                self.peer.facts["documents"] = listing
            elif member.hears_peer:
                try:
                    await self._copy_documents()
                    await self._copy_windows(member)
                    self._copy_fault = ""
                except BROKEN as error:
                    self._copy_fault = printable(f"the stored documents cannot be copied: {error}")
            await asyncio.sleep(COPY_S)

    def _tell_facts(self) -> None:
        facts, site = self.peer.facts, self._path.site
        designs = (None, None) if self._standing_by else (self._path.pipeline.law.design, self._commissioning.proposed)
        if site is not self._site:
            self._site, facts["site"], facts["release"] = site, agreement.shared_keys(site), RELEASE
        if any(map(operator.is_not, designs, self._told)) or "designs" not in facts:
            texts = [design and design.to_json() for design in designs]
            self._told, facts["designs"] = designs, facts["designs"] if texts == facts.get("designs") else texts
        if (settings := {} if self._standing_by else self._settings()) != facts.get("settings"):
            facts["settings"] = settings
            self.peer.tell()

    def _settings(self) -> dict[str, str]:
        """What else the setpoints depend on, as the texts of the commands that set it."""
        pipeline = self._path.pipeline
        taken_out = json.dumps(pipeline.supervisor.taken_out)
        return {"watermark": pipeline.watermark.text, "key": pipeline.watermark.key, "taken_out": taken_out}

    def _follow_settings(self, theirs: dict[Any, str]) -> None:
        """A later release may say what this one cannot read."""
        own = self._settings()
        if not (kinds := [kind for kind in theirs if kind in own and own[kind] != theirs[kind]]):
            self.unreadable = ""
            return
        try:
            if theirs["watermark"]:
                Watermark.from_json(theirs["watermark"])
            for cause, _ in json.loads(theirs["taken_out"]).values():
                Cause(cause)
        except BROKEN as error:
            self.unreadable = printable(f"the standby cannot read the active gateway's state: {error}")
        else:
            for kind in kinds:
                self._path.command(Command(kind, theirs[kind]))

    def _read_designs(self, texts: Sequence[str | None]) -> None:
        """They go into this gateway's record too, where `wadc review` finds them."""
        self._their_texts, self._design_fault, self._confirmed_s = texts, "", -math.inf
        try:
            running, proposed = (Design.from_json(text) if text else None for text in texts)
        except BadInput as error:
            running = proposed = None
            self._design_fault = printable(f"the standby cannot read the active gateway's design: {error}")
        self._their_design, self._their_proposal, self._commissioning.proposed = running, proposed, proposed
        told = Assessment(planned=True, design=running, proposed=proposed, plan_reason="the other gateway has none")
        self._event_log.follow_assessment(told, time.time())

    def _run_their_design(self) -> None:
        design, pipeline, reason = self._their_design, self._path.pipeline, "the design of the other gateway"
        if design:
            fits = {*design.inputs} <= {*pipeline.names} and {*design.actuators} <= {*pipeline.actuator_names}
            vetted = self._commissioning.objection_to(design)
            why = vetted if fits and design.rate_hz == pipeline.rate_hz else "it lacks its signals or its frame rate"
            self._design_fault = why and f"the standby cannot run the active gateway's design: {why}"
        if not design or self._design_fault:
            design, reason = None, "the other gateway had no design"
        self._path.command(Command("plan", reason, design))

    def _outdated(self) -> list[str]:
        theirs: Listing = {name: tuple(copy) for name, copy in self.peer.their_facts.get("documents", {}).items()}
        return self._documents.outdated(self.peer.facts.get("documents", {}), theirs)

    async def _copy_documents(self) -> None:
        """Not under a probe, which ends if the worker hears of a change."""
        if (names := self._outdated()) and not self.prober.busy:
            for name in names:
                await asyncio.to_thread(self._documents.store, name, *await self.peer.fetch(name))
            for reader in self._readers:
                await reader.follow_disk()

    async def _copy_windows(self, member: Member) -> None:
        """So that a standby that has just started need not wait for minutes of data before it can design."""
        now_s, layout = time.monotonic(), self._folder.layout
        if member.role == Role.ACTIVE or self._own_design or not self._their_design:
            self._in_step_s = now_s if self._own_design else self._in_step_s
        elif now_s - self._in_step_s > WINDOW_AFTER_S and now_s - self._window_s > WINDOW_AGAIN_S:
            content, _ = await self.peer.fetch(layout.window.name)
            await asyncio.to_thread(_write, layout.copied_window, content)
            if self._standing_by:
                self._window_s = now_s
                self._worker.take_window()


def _write(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)
