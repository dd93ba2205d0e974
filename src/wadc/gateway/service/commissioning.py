"""`wadc identify` and `wadc approve` in the running gateway, and what they leave in force."""

import asyncio
import json
import logging
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from wadc.controller.runtime.design import Design
from wadc.controller.runtime.probe import MAX_PROBE_S, MIN_PROBE_S
from wadc.gateway.loop.pipeline import Command
from wadc.gateway.messages.assessment import Assessment
from wadc.gateway.messages.commissioning import Commissioned, ProbeNews, ProbeOrder
from wadc.gateway.messages.status import Status
from wadc.gateway.serve.operator.approved import find_design, load_approved, save_approved
from wadc.gateway.serve.operator.console import Answer, Request
from wadc.gateway.serve.operator.identified import load_identification, save_identification
from wadc.gateway.service.arming import Arming
from wadc.gateway.service.event_log import EventLog
from wadc.gateway.service.frame_path import FramePath
from wadc.gateway.service.worker_link import WorkerLink
from wadc.gateway.state.folder import StateFolder
from wadc.site import Site
from wadc.support.errors import BadInput, JobFailed

log = logging.getLogger(__name__)

READY_S = 20.0  # for fresh data and the actuators, just after a start
ANSWER_S = 45.0  # from the worker, which may be fitting the model
PROGRESS_S = 0.5


def load_commissioned(site: Site) -> Commissioned:
    """Reads the disk."""
    if site.gateway.mode == "monitor":
        return Commissioned()
    model, identified, lapsed = load_identification(site)
    for why in lapsed:
        log.warning("%s; run `wadc identify`", why)
    return Commissioned(model, identified, load_approved(site))


class Commissioning:
    def __init__(
        self, folder: StateFolder, event_log: EventLog, path: FramePath, worker: WorkerLink, arming: Arming
    ) -> None:
        self._folder, self._event_log, self._path, self._worker, self._arming = folder, event_log, path, worker, arming
        self._supervisor, self._busy = event_log.supervisor, False
        self._proposed: Design | None = None
        self.put_in_force(load_commissioned(path.site))

    def put_in_force(self, commissioned: Commissioned) -> None:
        self.in_force = commissioned
        self._path.set_following(commissioned.identified)
        self._worker.commission(commissioned)

    def vet(self, assessment: Assessment) -> Assessment:
        """The worker holds designs back too. But it may have sent this one before it heard what is now in force."""
        design, site, now = assessment.design, self._path.site, self.in_force
        self._proposed = assessment.proposed
        measured = site.is_field or (now.model and site.control.design == "robust")
        if design and measured and not now.identified.keys() >= set(design.actuators):
            return replace(assessment, design=None, plan_reason="an actuator of the design is not identified")
        if design and site.control.approval and not (now.approved and now.approved.digest == design.digest):
            return replace(assessment, design=None, plan_reason="the design is not the approved one")
        return assessment

    def report(self, status: Status) -> None:
        status.proposed, status.identified = self._proposed, list(self.in_force.identified)
        if model := self.in_force.model:
            status.model_s, status.model = model.made_s, model.report
        if self._supervisor.probing and (probe := self._path.pipeline.player.probe):
            status.probe = min(max((status.time_s - probe.start_s) / (probe.end_s - probe.start_s), 0.0), 1.0)

    async def approve(self, request: Request) -> Answer:
        site, digest, reason = self._path.site, request.text("hash").lower(), request.text("reason")
        if not site.control.approval:
            raise JobFailed("designs need no approval here; that takes [control] approval = true")
        design = self._proposed if self._proposed and self._proposed.digest == digest else None
        design = design or await asyncio.to_thread(find_design, site, digest)
        text = f"design {digest} on {', '.join(design.actuators)} approved by {request.who}"
        await self._journal("approve", f"{text} ({reason})" if reason else text, who=request.who, hash=digest)
        await self._store("the approval", save_approved, site, time.time(), request.who, design)
        self.put_in_force(replace(self.in_force, approved=design))
        return {"hash": digest, "actuators": list(design.actuators), "armed": self._supervisor.armed}

    async def identify(self, request: Request) -> Answer:
        site, seconds = self._path.site, request.argument("seconds", float, 0)
        known = [actuator.name for actuator in site.actuators]
        names = request.argument("actuators", list, []) or known
        if unknown := [name for name in names if name not in known]:
            raise BadInput(f"the running gateway has no actuator {unknown[0]!r}; it has {', '.join(known) or 'none'}")
        if not MIN_PROBE_S <= seconds <= MAX_PROBE_S:
            raise BadInput(f"a probe takes from {MIN_PROBE_S} to {MAX_PROBE_S} s")
        if site.gateway.mode != "control":
            raise JobFailed(f"the gateway is in {site.gateway.mode} mode, which writes nothing")
        if self._busy:
            raise JobFailed("another `wadc identify` is at work")
        self._busy, disarms = True, self._arming.disarms
        try:
            order = ProbeOrder(seconds, await self._ready(request, list(dict.fromkeys(names))), secrets.randbits(31))
            text = f"{request.who} begins a probe of {', '.join(order.actuators)} for {seconds:g} s"
            await self._journal("identify", text, who=request.who, actuators=list(order.actuators))
            return await self._identify(
                request, order, lambda: disarms != self._arming.disarms or site is not self._path.site
            )
        finally:
            self._busy = False

    async def _ready(self, request: Request, names: list[str]) -> tuple[str, ...]:
        """Those of the actuators that answer, once the data is good."""
        supervisor, until_s = self._supervisor, time.monotonic() + READY_S
        while True:
            links = zip(self._path.site.actuators, self._path.actuators.links, strict=True)
            down = {each.name: link.detail for each, link in links if each.name in names and not link.available}
            calm = supervisor.has_seen_good_data and supervisor.calm_s >= supervisor.resume_s
            why = "" if calm else supervisor.doubt_text or "no data has come"
            why = why or "; ".join(f"{name} is not available ({detail})" for name, detail in down.items())
            if not why:
                return tuple(names)
            if time.monotonic() > until_s:
                raise JobFailed(f"nothing was sent: {why}" + ("; --actuator chooses the others" if calm else ""))
            request.progress({"doing": f"waiting: {why}"})
            await asyncio.sleep(PROGRESS_S)

    async def _identify(self, request: Request, order: ProbeOrder, withdrawn: Callable[[], bool]) -> Answer:
        outcome = "the probe was stopped: its caller has left"
        try:
            news = await self._probe(request, order, withdrawn)
            assert news.model
            faults = {name: each.fault for name, each in news.following.items() if each.fault}
            if not (identified := news.identified):
                raise JobFailed("; ".join(f"{name}: {fault}" for name, fault in faults.items()))
            await self._store(
                "the model", save_identification, self._path.site, time.time(), request.who, news.model, identified
            )
            self.in_force = replace(self.in_force, model=news.model, identified=identified)
            outcome = f"identified {', '.join(identified)}"
            read = {each.name for each in self._path.site.actuators if each.has_readback}
            following = {name: each._asdict() for name, each in news.following.items() if name in read}
            return {"report": json.loads(news.model.report.model_dump_json()), "readbacks": following}
        except JobFailed as failure:
            outcome = f"no new model: {failure}"
            raise JobFailed(outcome) from None
        finally:
            self._path.command(Command("end_probe", outcome))
            self.put_in_force(self.in_force)
            self._event_log.note(time.time(), "identify", outcome, who=request.who)

    async def _probe(self, request: Request, order: ProbeOrder, withdrawn: Callable[[], bool]) -> ProbeNews:
        supervisor, heard_s, started = self._supervisor, time.monotonic(), False
        mailbox = self._worker.order_probe(order)
        while True:
            news = ProbeNews(-1)
            with suppress(TimeoutError):
                async with asyncio.timeout(PROGRESS_S):
                    news = await mailbox.get()
                    heard_s = time.monotonic()
            if started and not supervisor.probing and supervisor.probe_fault:
                raise JobFailed(f"the probe was stopped at zero: {supervisor.probe_fault}")
            if withdrawn():
                raise JobFailed("the gateway was disarmed or reloaded")
            if time.monotonic() - heard_s > ANSWER_S:
                raise JobFailed("the worker does not answer")
            if news.seed == order.seed:
                if news.failure:
                    raise JobFailed(news.failure)
                if not news.probe:
                    return news
                self._path.command(Command("resize_probe" if started else "probe", news.probe.to_json()))
                started = True
            probe = self._path.pipeline.player.probe if supervisor.probing else None
            share = (time.time() - probe.start_s) / (probe.end_s - probe.start_s) if probe else float(started)
            request.progress(
                {"doing": "probing" if probe else "fitting the model" if started else "starting", "share": share}
            )

    async def _journal(self, kind: str, text: str, **fields: Any) -> None:
        """On the disk, before anything moves."""
        self._event_log.note(time.time(), kind, text, **fields)
        try:
            await asyncio.to_thread(self._folder.sync_journal)
        except JobFailed as failure:
            raise JobFailed(f"nothing was done, since it cannot be journalled: {failure}") from None

    async def _store(self, what: str, save: Callable[..., None], *arguments: Any) -> None:
        try:
            await asyncio.to_thread(save, *arguments)
        except OSError as error:
            raise JobFailed(f"{what} cannot be stored in {self._folder.layout.root}: {error.strerror}") from None
