"""`wadc test-actuator`, `wadc identify` and `wadc approve` in the running gateway, and what they leave in force."""

import asyncio
import json
import logging
import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

from wadc.controller.runtime.design import Design
from wadc.controller.supervision.supervisor import State
from wadc.gateway.actuator_test.acceptance import Acceptance
from wadc.gateway.loop.pipeline import Command
from wadc.gateway.messages.assessment import Assessment
from wadc.gateway.messages.commissioning import Commissioned, ProbeNews, ProbeOrder
from wadc.gateway.messages.status import Status
from wadc.gateway.serve.operator.approved import find_design, load_approval, save_approved
from wadc.gateway.serve.operator.console import Answer, Request
from wadc.gateway.serve.operator.identified import load_identification, save_identification
from wadc.gateway.service.actuator_testing import ActuatorTesting, rounds
from wadc.gateway.service.arming import Arming
from wadc.gateway.service.event_log import EventLog
from wadc.gateway.service.frame_path import FramePath
from wadc.gateway.service.probe_orders import Order, order_to_identify, order_to_test, seconds_of_test
from wadc.gateway.service.prober import PROGRESS_S, Prober, Progress
from wadc.gateway.service.worker_link import WorkerLink
from wadc.gateway.state.folder import StateFolder
from wadc.gateway.state.frozen_design import check_units
from wadc.gateway.state.probes import RINGING_S
from wadc.site import Actuator, Site
from wadc.support.errors import JobFailed
from wadc.support.json import plain

log = logging.getLogger(__name__)

ANSWER_S = 45.0  # from the worker, which may be fitting the model
AMBIENT_S = 40.0  # of data with no test in it, against which the worker can size a probe


def load_commissioned(site: Site) -> Commissioned:
    """Reads the disk."""
    if site.gateway.mode == "monitor":
        return Commissioned()
    model, identified, lapsed = load_identification(site)
    for why in lapsed:
        log.warning("%s; run `wadc identify`", why)
    approval = load_approval(site)
    return Commissioned(model, identified, approval.design if approval else None)


class Commissioning:
    def __init__(
        self, folder: StateFolder, event_log: EventLog, path: FramePath, worker: WorkerLink, arming: Arming
    ) -> None:
        self._folder, self._event_log, self._path, self._worker, self._arming = folder, event_log, path, worker, arming
        self._supervisor, self.prober = event_log.supervisor, Prober(path, arming)
        self.testing = ActuatorTesting(path, self.prober, self._journal)
        self.proposed: Design | None = None
        self._worker_probes = False  # it would end its probe on hearing what is in force
        self._stage = ""  # of the job that has the prober's turn
        event_log.is_probe_under_way = lambda: self.prober.busy
        self.put_in_force(load_commissioned(path.site))

    def put_in_force(self, commissioned: Commissioned) -> None:
        self.in_force = commissioned
        self._path.set_following(commissioned.identified)
        self._worker.commission(commissioned)

    def vet(self, assessment: Assessment) -> Assessment:
        """The worker holds designs back too. But it may have sent this one before it heard what is now in force."""
        self.proposed = assessment.proposed
        if assessment.design and (why := self.objection_to(assessment.design)):
            return replace(assessment, design=None, plan_reason=why)
        return assessment

    def objection_to(self, design: Design) -> str:
        """Why it may not run with what is now in force, or empty."""
        site, now = self._path.site, self.in_force
        measured = site.is_field or (now.model and site.control.design == "robust")
        if measured and not now.identified.keys() >= set(design.actuators):
            return "an actuator of the design is not identified"
        if site.control.approval and not (now.approved and design.digest in now.approved.digests):
            return "the design is not the approved one"
        return ""

    def report(self, status: Status) -> None:
        status.proposed, status.identified = self.proposed, list(self.in_force.identified)
        if model := self.in_force.model:
            status.model_s, status.model = model.made_s, model.report
        status.probe = self.prober.share
        if self.prober.busy:  # then nobody must be told to begin another
            status.probe_stage = self._stage
            status.arm_objections = [each.removesuffix(": run `wadc identify`") for each in status.arm_objections]
            if status.state in (State.PROBING, State.STANDBY):
                status.reason = self._stage

    async def approve(self, request: Request) -> Answer:
        site, digest, reason = self._path.site, request.text("hash").lower(), request.text("reason")
        if not site.control.approval:
            raise JobFailed("designs need no approval here; that takes [control] approval = true")
        if self.prober.busy:  # the worker ends a probe when it hears what is in force
            raise JobFailed("a probe or an actuator test is at work; approve when it has ended")
        design = self.proposed if self.proposed and self.proposed.digest == digest else None
        design = design or await asyncio.to_thread(find_design, site, digest)
        check_units(design, site)
        text = f"design {digest} on {', '.join(design.actuators)} approved by {request.who}"
        await self._journal("approve", f"{text} ({reason})" if reason else text, who=request.who, hash=digest)
        await self._store("the approval", save_approved, site, time.time(), request.who, design)
        self.put_in_force(replace(self.in_force, approved=design))
        return {"hash": digest, "actuators": list(design.actuators), "armed": self._supervisor.armed}

    async def revoke(self, request: Request) -> Answer:
        """Withdraws the approval and opens the loop. Unlike a disarm, no operator can undo this."""
        site, digest, reason = self._path.site, request.text("hash").lower(), request.text("reason")
        if not (approved := self.in_force.approved) or not site.control.approval:
            raise JobFailed("no approval is in force, so nothing was revoked; `wadc disarm` opens the loop")
        if digest not in approved.digests:
            raise JobFailed(f"nothing was revoked: the approved design is {approved.digest}")
        text = f"the approval of design {approved.digest} was revoked by {request.who}"
        self.in_force = replace(self.in_force, approved=None)  # at once, however long the disk takes
        self._path.command(Command("drop", text))
        if not self._worker_probes:  # or else it is told when the probe has ended
            self.put_in_force(self.in_force)
        entry = f"{text} ({reason})" if reason else text
        self._event_log.note(time.time(), "revoke", entry, who=request.who, hash=approved.digest)
        try:
            await self._store("the revocation", save_approved, site, time.time(), request.who, None)
        except JobFailed as failure:
            if site.gateway.mode == "control":
                self._arming.withdraw("a revocation could not be stored")
            raise JobFailed(f"the loop is open, but the approval will come back: {failure}") from None
        try:
            await asyncio.to_thread(self._folder.sync_journal)
        except JobFailed as failure:
            raise JobFailed(f"the approval is revoked, but that is not in the journal: {failure}") from None
        return {"hash": approved.digest, "paired": site.is_paired}

    async def announce_test(self, request: Request) -> Answer:
        order = order_to_test(self._path.site, request)
        return {"words": order.words, "token": order.token}

    async def test(self, request: Request) -> dict[str, Any]:
        order = order_to_test(self._path.site, request)
        order.check_confirmed(request)
        with self.prober.turn():
            (verdict,) = (await self._test(order.to_test, order, order.seconds, request)).values()
        return dict(plain(asdict(verdict)))

    async def announce_identify(self, request: Request) -> Answer:
        order = order_to_identify(self._path.site, request, self._arming.stored.proven, self._supervisor.armed)
        return {"words": order.words, "token": order.token}

    async def identify(self, request: Request) -> Answer:
        """First the test, for each actuator that has passed none."""
        order = order_to_identify(self._path.site, request, self._arming.stored.proven, self._supervisor.armed)
        order.check_confirmed(request)
        with self.prober.turn():
            began_s = time.monotonic()
            for actuators in rounds(order.to_test):
                verdicts = await self._test(actuators, order, seconds_of_test(actuators[0]), request)
                if failed := [f"{name} failed its test: {v.faults[0]}" for name, v in verdicts.items() if v.faults]:
                    raise JobFailed(f"the probe was not begun: {'; '.join(failed)}")
            if order.to_test:
                await self._let_the_grid_settle(time.monotonic() - began_s, request.progress)
            names = [each.name for each in order.actuators]
            on_trial = {name: peak for name, peak in order.peaks.items() if name not in self._arming.stored.proven}
            return await self._identify(request.who, order.seconds, order.most_s, names, on_trial, request.progress)

    async def probe_again(self, who: str, seconds: float) -> Answer:
        """Measures a new model with the actuators of the present one. It needs no caller, and raises JobFailed."""
        if not self.in_force.identified:
            raise JobFailed("no actuator is identified: run `wadc identify`")
        with self.prober.turn():
            return await self._identify(who, seconds, seconds, list(self.in_force.identified), {}, lambda news: None)

    async def follow_disk(self) -> None:
        """Puts in force what the state folder now says."""
        site, in_force = self._path.site, self.in_force
        commissioned = await asyncio.to_thread(load_commissioned, site)
        if self.in_force is not in_force:  # what was read may be from before a revocation
            return await self.follow_disk()
        if site is self._path.site and commissioned != self.in_force:
            self.put_in_force(commissioned)
        await self._arming.look()

    async def _test(
        self, actuators: Sequence[Actuator], order: Order, seconds: float, request: Request
    ) -> dict[str, Acceptance]:
        self._stage = f"testing {', '.join(each.name for each in actuators)}"
        verdicts = await self.testing.run(actuators, order.peaks, seconds, request.who, request.progress)
        await self.follow_disk()
        return verdicts

    async def _let_the_grid_settle(self, tested_s: float, progress: Progress) -> None:
        """The worker is blind during tests and their ringing. The longer they took, the less it still knows."""
        self._stage = "letting the grid settle after the test"
        until_s = time.monotonic() + RINGING_S + min(tested_s / 4, AMBIENT_S)
        while time.monotonic() < until_s:
            self.prober.check()
            progress({"doing": self._stage})
            await asyncio.sleep(PROGRESS_S)

    async def _identify(
        self,
        who: str,
        seconds: float,
        most_s: float,
        names: Sequence[str],
        on_trial: Mapping[str, float],
        progress: Progress,
    ) -> Answer:
        text = f"{who} begins a probe of {', '.join(names)} for {seconds:g} s" + f", or up to {most_s:g} s" * (
            most_s > seconds
        )
        self._stage = "preparing the probe"
        await self._journal("identify", text, who=who, actuators=list(names))
        outcome = "the probe was stopped: its caller has left"
        self._worker_probes = True
        try:
            await self.prober.ready(names, on_trial, progress)
            news = await self._probe(ProbeOrder(seconds, tuple(names), secrets.randbits(31), most_s), progress)
            assert news.model
            faults = {name: each.fault for name, each in news.following.items() if each.fault}
            if not (identified := news.identified):
                raise JobFailed("; ".join(f"{name}: {fault}" for name, fault in faults.items()))
            site = self._path.site
            await self._store("the model", save_identification, site, time.time(), who, news.model, identified)
            self.in_force = replace(self.in_force, model=news.model, identified=identified)
            outcome = f"identified {', '.join(identified)}"
            await self._arming.look()
            read = {each.name for each in self._path.site.actuators if each.has_readback}
            following = {name: each._asdict() for name, each in news.following.items() if name in read}
            return {"report": json.loads(news.model.report.model_dump_json()), "readbacks": following}
        except JobFailed as failure:
            outcome = f"no new model: {failure}"
            raise JobFailed(outcome) from None
        finally:
            self._worker_probes = False
            self.prober.end(outcome)
            self.put_in_force(self.in_force)
            self._event_log.note(time.time(), "identify", outcome, who=who)

    async def _probe(self, order: ProbeOrder, progress: Progress) -> ProbeNews:
        """Plays the probe as the worker sizes it, until the worker has fitted the model."""
        heard_s, started, mailbox = time.monotonic(), False, self._worker.order_probe(order)
        give_up_s = heard_s + AMBIENT_S
        while True:
            news = ProbeNews(-1)
            with suppress(TimeoutError):
                async with asyncio.timeout(PROGRESS_S):
                    news = await mailbox.get()
                    heard_s = time.monotonic()
            self.prober.check()
            if time.monotonic() - heard_s > ANSWER_S:
                raise JobFailed("the worker does not answer")
            if news.too_early and heard_s < give_up_s:  # as just after a start, or a change from monitor mode
                self._stage = "gathering ambient data to size the probe"
                progress({"doing": self._stage})
                await asyncio.sleep(PROGRESS_S)
                self.prober.check()
                mailbox = self._worker.order_probe(order)
                continue
            if news.seed == order.seed:
                if news.failure:
                    raise JobFailed(news.failure)
                if not news.probe:
                    return news
                self.prober.play(news.probe)
                started = True
            if (share := self.prober.share) is not None:
                self._stage = f"measuring how the grid answers {', '.join(order.actuators)}"
                progress({"doing": "probing", "share": share})
            else:
                self._stage = "fitting the model to the probe" if started else self._stage
                progress({"doing": "fitting the model" if started else "starting", "share": float(started)})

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
