"""`wadc run`: starts the frame path and the parts beside it, takes commands and signals, and stops safely."""

import asyncio
import gc
import logging
import math
import signal
import sys
import time
from collections.abc import Coroutine
from contextlib import suppress
from pathlib import Path
from typing import Any

from wadc.gateway.host import systemd
from wadc.gateway.intake.feed import Received
from wadc.gateway.loop.pipeline import Command, make_supervisor
from wadc.gateway.messages.assessment import Assessment
from wadc.gateway.messages.status import Status
from wadc.gateway.serve.operator.console import Answer, Handler, Request, serve
from wadc.gateway.serve.web.document import status_bytes
from wadc.gateway.service import frame_path_status
from wadc.gateway.service.alarm_handling import AlarmHandling
from wadc.gateway.service.archive_link import ArchiveLink
from wadc.gateway.service.arming import Arming
from wadc.gateway.service.certificate_watch import CertificateWatch
from wadc.gateway.service.commissioning import Commissioning
from wadc.gateway.service.event_log import EventLog
from wadc.gateway.service.frame_path import ZERO_S, FramePath
from wadc.gateway.service.mirror import Mirror
from wadc.gateway.service.outages import Outages
from wadc.gateway.service.output_link import OutputLink
from wadc.gateway.service.pairing import Pairing
from wadc.gateway.service.part import Part, PartContext, Parts, Setpoints
from wadc.gateway.service.reload import RELEASE, Reloader
from wadc.gateway.service.roles import Roles
from wadc.gateway.service.scada_link import Iec104Link, ScadaLink
from wadc.gateway.service.self_check_status import SelfCheckStatus
from wadc.gateway.service.self_probing import SelfProbing
from wadc.gateway.service.warm_up import warm_up
from wadc.gateway.service.web_link import WebLink
from wadc.gateway.service.worker_link import WorkerLink
from wadc.gateway.state.folder import StateFolder
from wadc.gateway.state.frozen_design import frozen_design
from wadc.gateway.state.recorder import Recorder
from wadc.site import Site
from wadc.support import access
from wadc.support.errors import JobFailed
from wadc.support.jit import COMPILING, when_compiling

log = logging.getLogger(__name__)

PARTS: list[type[Part]] = [
    WebLink,
    ScadaLink,
    Iec104Link,
    ArchiveLink,
    OutputLink,
    CertificateWatch,
]
PUBLISH_S = 0.25
WORKER_START_S = 60.0  # for compiling, so that a source's history does not meet a worker that cannot take it


class Appliance:
    compiling = False  # this process has come to code that was not in the cache

    def __init__(self, site: Site, folder: StateFolder, file: Path = Path("site.toml"), digest: str = "") -> None:
        """`site` was read from `file`, whose SHA-256 is `digest`."""
        self.folder, self._digest, frozen = folder, digest, frozen_design(site)
        self.stop = asyncio.Event()
        self.event_log = EventLog(folder, Recorder(folder, site), make_supervisor(site))
        self.context = PartContext(site, folder, self.event_log.note, self.operate)
        self.worker = WorkerLink(self.context, frozen, self._on_assessment)
        self.path = FramePath(site, frozen, folder, self.event_log, self.worker, self._on_tick, self.request_stop)
        self.context.keyring = self.path.keyring
        self.parts = Parts(PARTS, self.context, self.spawn)
        self.arming = Arming(folder, self.event_log, self.path)
        self.outages = Outages(self.path, self.event_log.note)
        self.handling = AlarmHandling(folder, self.event_log.note)
        self.commissioning = Commissioning(folder, self.event_log, self.path, self.worker, self.arming)
        self.self_check = SelfCheckStatus(self.event_log.supervisor)
        self.self_probing = SelfProbing(folder, self.event_log, self.path, self.commissioning)
        self.reloader = Reloader(file, self.context, self.path, self.parts, self.arming, self.commissioning, self.spawn)
        self.roles = Roles(self.context, self.arming)
        self.pair: Pairing | None = None
        if site.is_paired:
            mirror = Mirror(
                folder, self.event_log, self.path, self.worker, self.commissioning, self.handling, self.self_probing
            )
            self.pair = Pairing(folder, self.event_log, self.path, self.arming, mirror, self._do)
        self.commands: dict[str, Handler] = {
            "handover": self._hand_over,
            "reload": self.reloader.reload,
            "announce-test-actuator": self.commissioning.announce_test,
            "test-actuator": self.commissioning.test,
            "announce-identify": self.commissioning.announce_identify,
            "identify": self.commissioning.identify,
            "approve": self.roles.approving(self.commissioning.approve),
            "revoke": self.commissioning.revoke,
            "status": self._status,
            "arm": self.roles.arming(self._arm),
            "disarm": self._disarm,
            "acknowledge": self.handling.acknowledge,
            "shelve": self.handling.shelve,
            "unshelve": self.handling.unshelve,
            "note-test": self.event_log.note_test,
            "trigger": self.event_log.trigger_by_hand,
        }
        self._starting = "starting"
        self._tasks: set[asyncio.Task[None]] = set()
        self._started_s, self._published_s, self._published_state = time.time(), -math.inf, ""
        self._failure: BaseException | None = None

    async def run(self) -> None:
        """Until `stop` is set or a part fails. Either way the actuators are zeroed first."""
        gateway = self.context.site.gateway
        self.event_log.note(time.time(), "start", f"started in {gateway.mode} mode", release=RELEASE, hash=self._digest)
        self.arming.start()
        if self.pair:
            self.pair.start()
            self.spawn(self.pair.run())
        desk = serve(
            self.folder.layout.socket,
            self.roles.guarding(self.operate),
            gateway.operator_group,
            self.roles.other_groups,
        )
        try:
            timers = (
                self.path.keep_time(),
                self.arming.keep_reviewing(),
                self.self_probing.run(),
                systemd.feed_watchdog(),
            )
            for job in (desk, self.worker.child.run(), *timers, self._start()):
                self.spawn(job)
            await self.stop.wait()
        finally:
            await self.shut_down()
        if self._failure:
            raise self._failure

    def request_stop(self, failure: BaseException | None = None) -> None:
        self._failure = self._failure or failure
        self.stop.set()

    def spawn(self, job: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """If it fails, the gateway stops."""
        self._tasks.add(task := asyncio.create_task(job))
        task.add_done_callback(self._on_done)
        return task

    async def operate(self, request: Request) -> Answer:
        """The standby of a pair passes most commands on to the active gateway."""
        return await (self.pair.operate if self.pair else self._do)(request)

    async def _do(self, request: Request) -> Answer:
        if request.command not in self.commands:
            raise JobFailed(f"the running gateway knows only {', '.join(self.commands)}")
        return await self.commands[request.command](request)

    def status(self, now_s: float) -> Status:
        status = Status(now_s, self._started_s, self.context.site.gateway.mode)
        self.worker.report(status)
        frame_path_status.report(self.path, status)
        if self._starting:
            status.starting = True
            status.estimate_reason = f"not yet: {COMPILING if self.compiling else self._starting}"
        self.event_log.report(status)
        self.arming.report(status)
        self.commissioning.report(status)
        self.self_check.report(status)
        self.self_probing.report(status)
        for part in self.parts:
            part.report(status)
        if self.pair:
            self.pair.report(status)
        self.handling.report(status)
        return status

    async def _status(self, request: Request) -> Answer:
        """Thousands of sources take tens of milliseconds to write out, so that is left to the web process."""
        status, web = self.status(time.time()), next((part for part in self.parts if isinstance(part, WebLink)), None)
        return (web and await web.document(status)) or await asyncio.to_thread(status_bytes, status)

    async def _arm(self, request: Request) -> Answer:
        already = self.event_log.supervisor.armed
        await self.arming.arm(request)
        return await self._status(request) if request.local else {"already": already}

    async def _disarm(self, request: Request) -> Answer:
        self.arming.disarm(request)
        return await self._status(request) if request.local else {}

    async def _hand_over(self, request: Request) -> Answer:
        if not self.pair:
            raise JobFailed("this gateway is not one of a pair: that takes [standby] and control mode")
        return await self.pair.hand_over(request)

    async def _start(self) -> None:
        await asyncio.gather(self.parts.follow_site(), asyncio.to_thread(warm_up, self.context.site))
        _settle_interpreter()
        with suppress(TimeoutError):
            await asyncio.wait_for(self.worker.ready.wait(), WORKER_START_S)
        if not self.stop.is_set():
            await self.path.connect(self.spawn)
            self._starting = self.reloader.busy = ""
            log.info("%s", f"the page is at http://{self.context.site.gateway.listen}/")
            systemd.notify("READY=1")

    def _on_tick(self, now_s: float, frames: list[Received], setpoints: list[Setpoints]) -> None:
        if self.pair:
            self.pair.update()
        self.arming.follow_links()
        self.context.driven = self.path.actuators.driven
        for part in self.parts:
            part.on_frames(frames, setpoints)
        state = self.event_log.supervisor.state
        if state != self._published_state or not 0 <= now_s - self._published_s < PUBLISH_S:
            self.outages.follow(now_s)
            self._published_s, self._published_state, status = now_s, state, self.status(now_s)
            status.trace = self.path.traces.take([actuator.name for actuator in status.actuators])
            for part in self.parts:
                part.on_status(status)

    def _on_assessment(self, assessment: Assessment) -> None:
        assessment = self.commissioning.vet(self.pair.mirror.filter(assessment) if self.pair else assessment)
        self.event_log.follow_assessment(assessment, time.time())
        self.path.rater.take(assessment)
        for command in Command.of(assessment):
            self.path.command(command)
        if assessment.planned:
            self.self_probing.wanted = assessment.wants_probe
        self.self_check.take(assessment)
        for part in self.parts:
            part.on_assessment(assessment)

    def _on_done(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and task.exception():
            self.request_stop(task.exception())

    async def shut_down(self) -> None:
        """Zeroes the actuators, and then ends all that was spawned."""
        systemd.notify("STOPPING=1")
        self.event_log.supervisor.stop()  # directly too, in case the pipeline is what has failed
        self.path.guarded(lambda: self.path.command(Command("stop")))
        if self.pair:
            self.pair.leave()
        zeroed = zip(self.path.site.actuators, await self.path.actuators.zero(ZERO_S), strict=False)
        if unsure := [actuator.name for actuator, done in zeroed if not done]:
            text = f"no acknowledgement of zero from {', '.join(unsure)}: the heartbeat watchdog must do it"
            self._failure = self._failure or JobFailed(text)
        self.event_log.note(time.time(), "stop", f"stopped: {self._failure}" if self._failure else "stopped")
        for task in self._tasks:
            task.cancel()
        self.event_log.recorder.finish()
        await asyncio.gather(*self._tasks, return_exceptions=True)


def run_gateway(site: Site, file: Path, digest: str) -> None:
    """Runs until SIGTERM or SIGINT."""
    when_compiling(_say_compiling)
    readers = access.group_ids(site.gateway.reader_group, site.gateway.approver_group)
    with StateFolder(site.gateway.state_dir, site.record.max_disk_mb) as folder:
        folder.share_with(readers)
        asyncio.run(_serve(site, folder, file, digest))


def _say_compiling() -> None:
    Appliance.compiling = True
    log.info("%s", COMPILING)
    systemd.notify(f"STATUS={COMPILING}")


async def _serve(site: Site, folder: StateFolder, file: Path, digest: str) -> None:
    appliance = Appliance(site, folder, file, digest)
    appliance.reloader.claims.add(site.actuators if site.gateway.mode == "control" else ())
    for feed in appliance.path.intake.feeds:
        feed.client()  # a config_file that cannot be read must end the start at once
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
            asyncio.get_running_loop().add_signal_handler(number, appliance.request_stop)
    await appliance.run()


def _settle_interpreter() -> None:
    """A full collection over numba's objects takes tens of milliseconds, and the disk's threads must yield quickly."""
    gc.collect()
    gc.freeze()
    sys.setswitchinterval(0.0002)
