"""`wadc run`: joins the parts to sockets, processes, the clock and signals."""

import asyncio
import gc
import logging
import math
import signal
import sys
import time
from collections.abc import Callable, Coroutine
from contextlib import nullcontext, suppress
from typing import Any

from wadc.gateway import operator
from wadc.gateway.host import systemd
from wadc.gateway.host.clock import HostClock
from wadc.gateway.intake import signals
from wadc.gateway.intake.router import Intake
from wadc.gateway.loop.pipeline import Command, Pipeline, make_supervisor
from wadc.gateway.messages.assessment import Assessment, Setup, machine_setup
from wadc.gateway.messages.blocks import SIGNALS_LANE, Block
from wadc.gateway.messages.instant import Instant
from wadc.gateway.messages.status import PROCESSING_BOUNDS_S, Histogram
from wadc.gateway.service.actuators import Actuators
from wadc.gateway.service.arming import Arming
from wadc.gateway.service.event_log import EventLog
from wadc.gateway.service.reporter import Reporter
from wadc.gateway.service.warm import warm_up
from wadc.gateway.service.web_link import WebLink
from wadc.gateway.service.worker_link import WorkerLink
from wadc.gateway.state.folder import StateFolder
from wadc.gateway.state.frozen import frozen_design
from wadc.gateway.state.recorder import Recorder
from wadc.gateway.web.document import status_json
from wadc.site import Site
from wadc.support.errors import JobFailed

log = logging.getLogger(__name__)

TICK_S = 0.025
SLICE_S, SLICE_WITHOUT_CONTROL_S = 0.0001, 0.005  # of monitoring, between two looks at the sockets
WORKER_START_S = 60.0  # for compiling, so that a source's history does not meet a worker that cannot take it
ZERO_S = 2.0
RATE_UNTIL_KNOWN_HZ = 50


class Appliance:
    def __init__(self, site: Site, folder: StateFolder) -> None:
        self.site, self.folder, frozen = site, folder, frozen_design(site)
        self.stop = asyncio.Event()
        self.monitored_signals = 0
        self.processing_latency = Histogram(PROCESSING_BOUNDS_S)
        self.actuators = Actuators(site)
        self.intake = Intake(site, self, time.time, self._wake, round(frozen.rate_hz) if frozen else None)
        self._clients = [feed.client() for feed in self.intake.feeds]
        self._supervisor, self._recorder = make_supervisor(site), Recorder(folder, site)
        self._event_log = EventLog(folder, self._recorder, self._supervisor)
        self._arming = Arming(site, folder, self._supervisor, self._event_log, self.permissive, self._command)
        self.pipeline = Pipeline(site, RATE_UNTIL_KNOWN_HZ, supervisor=self._supervisor)
        self._calls: Any = self.pipeline  # the recorder's tape around it, once there are frames
        self.reporter = Reporter(self, time.time())
        self.worker = WorkerLink(site, folder.layout, frozen, self._on_assessment, self._on_loss)
        self.web = WebLink(site, self.reporter, self.request_stop, self._on_loss)
        self._clock = HostClock()
        self._arrival_s = self._ticked_s = -math.inf
        self._tick_soon = False
        self._failure: BaseException | None = None

    async def run(self) -> None:
        """Until `stop` is set or a part fails. Either way the actuators are zeroed first."""
        tasks: list[asyncio.Task[None]] = []
        self._event_log.note(time.time(), "start", f"started in {self.site.gateway.mode} mode")
        self._arming.restore_trip()
        desk = operator.serve(self.folder.layout.socket, self.operate, self.site.gateway.operator_group)
        try:
            tasks += map(self._spawn, (desk, self.web.child.run(), self.worker.child.run(), self._keep_time()))
            await asyncio.to_thread(warm_up, self.site)  # while the other processes start
            _settle_interpreter()
            await self.web.listening.wait()
            with suppress(TimeoutError):
                await asyncio.wait_for(self.worker.ready.wait(), WORKER_START_S)
            if not self.stop.is_set():
                tasks += map(self._spawn, [*self.actuators.jobs(), *(client.run() for client in self._clients)])
                log.info("%s", f"the page is at http://{self.site.gateway.listen}/")
                systemd.notify("READY=1")
            await self.stop.wait()
        finally:
            await self._shut_down(tasks)
        if self._failure:
            raise self._failure

    def request_stop(self, failure: BaseException | None = None) -> None:
        self._failure = self._failure or failure
        self.stop.set()
        self.web.listening.set()  # `run` may be waiting for these
        self.worker.ready.set()

    def operate(self, command: str, who: str) -> dict[str, Any]:
        if command == "arm":
            self._arming.arm(who)
        elif command == "disarm":
            self._arming.disarm(who)
        return status_json(self.reporter.status(time.time()))

    def permissive(self, now_s: float) -> tuple[bool, str]:
        if contact := self.actuators.permissive:
            return contact.granted, contact.detail
        if digital := self.intake.permissive:
            return digital.granted(now_s), digital.detail(now_s)
        return True, ""

    def start_machines(self, rate_hz: int, nominal_hz: float) -> Callable[[Instant], None]:
        self.pipeline = Pipeline(self.site, rate_hz, self._send, self._on_block, self._supervisor)
        self._recorder.nominal_hz = nominal_hz
        self._calls = self._recorder.tap(self.pipeline)
        self.worker.set_up(machine_setup(self.site, rate_hz, nominal_hz))
        return self._on_instant

    def start_signals(self, watched: list[signals.Watched], rate_hz: int, nominal_hz: float) -> signals.Signals:
        deriver = signals.Signals(watched, rate_hz, self._on_block)
        names, units = tuple(deriver.names), tuple(deriver.units.values())
        self.monitored_signals, self._recorder.nominal_hz = len(names), nominal_hz
        self._recorder.name_signals(names, units)
        self.reporter.trace_signals(deriver.units)
        self.worker.set_up(Setup(SIGNALS_LANE, rate_hz, nominal_hz, names, units, tuple(deriver.terminals)))
        return deriver

    def _on_instant(self, instant: Instant) -> None:
        self._arrival_s, now_s = instant.arrival_s, time.time()
        self._check_clock()
        self._calls.step(instant, now_s, self.actuators.feedback)
        self.reporter.trace_instant(instant)
        self._follow_state(now_s)
        # Housekeeping goes just behind an instant, where it is furthest from the next.
        if now_s - self._ticked_s > TICK_S / 2 and not self._tick_soon:
            self._tick_soon = True
            asyncio.get_running_loop().call_later(0.002, self._guarded, self._tick)

    def _send(self, mw: Any, enabled: Any, stamp_s: float) -> None:
        self.actuators.send(mw, enabled, stamp_s)
        if self._supervisor.in_loop:
            self.processing_latency.observe(time.time() - self._arrival_s)

    def _on_block(self, block: Block) -> None:
        if block.lane == SIGNALS_LANE:
            self._recorder.add_signals(block.start_s, block.rate_hz, block.columns["signals"])
            self.reporter.trace_block(block)
        self.worker.send(block)

    def _on_assessment(self, assessment: Assessment) -> None:
        self._event_log.follow_assessment(assessment, time.time())
        if assessment.planned:
            self._command(Command("plan", assessment.plan_reason, assessment.design))

    def _on_loss(self, text: str) -> None:
        self._event_log.note(time.time(), "restart", text, logging.ERROR)

    def _command(self, command: Command) -> None:
        now_s = time.time()
        self._calls.command(command, now_s)
        self._follow_state(now_s)

    def _follow_state(self, now_s: float) -> None:
        if self._event_log.follow_state(now_s):
            self.web.hurry()

    def _check_clock(self) -> None:
        if step_s := self._clock.step_s():
            self._command(Command("clock_step", step_s=step_s))
            self._event_log.note(time.time(), "clock", f"the host's clock jumped by {step_s:+.3f} s", logging.WARNING)

    async def _keep_time(self) -> None:
        watchdog_s, fed_s = systemd.watchdog_period_s(), -math.inf
        while True:
            await asyncio.sleep(TICK_S)
            if not 0 <= time.time() - self._ticked_s < 2 * TICK_S:
                self._tick()
            if watchdog_s and time.monotonic() - fed_s >= watchdog_s:
                fed_s = time.monotonic()
                systemd.notify("WATCHDOG=1")

    def _tick(self) -> None:
        self._check_clock()
        self._ticked_s = now_s = time.time()
        self._tick_soon = False
        self.actuators.refresh(self.permissive(now_s)[0])
        self.intake.poll(now_s)
        self._calls.idle(time.time(), self.actuators.feedback)
        self._recorder.tick(now_s)
        self._follow_state(now_s)
        self.web.publish(now_s)

    def _wake(self) -> None:
        asyncio.get_running_loop().call_soon(self._guarded, self._drain)

    def _drain(self) -> None:
        until_s = time.monotonic() + (SLICE_S if self.actuators.links else SLICE_WITHOUT_CONTROL_S)
        while self.intake.drain():
            if time.monotonic() > until_s:
                return self._wake()

    def _guarded(self, work: Callable[[], None]) -> None:
        """asyncio would only log a callback's exception. A gateway with a broken part must stop."""
        try:
            work()
        except Exception as failure:
            self.request_stop(failure)

    def _spawn(self, job: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(job)
        task.add_done_callback(lambda done: None if done.cancelled() else self.request_stop(done.exception()))
        return task

    async def _shut_down(self, tasks: list[asyncio.Task[None]]) -> None:
        systemd.notify("STOPPING=1")
        self._supervisor.stop()  # directly too, in case the pipeline is what has failed
        self._guarded(lambda: self._command(Command("stop")))
        zeroed = await self.actuators.zero(ZERO_S)
        unsure = [actuator.generator for actuator, done in zip(self.site.actuators, zeroed, strict=False) if not done]
        if unsure:
            text = f"no acknowledgement of zero from {', '.join(unsure)}: the heartbeat watchdog must do it"
            self._failure = self._failure or JobFailed(text)
        self._event_log.note(time.time(), "stop", f"stopped: {self._failure}" if self._failure else "stopped")
        for task in tasks:
            task.cancel()
        self._recorder.finish()
        await asyncio.gather(*tasks, return_exceptions=True)


def run_gateway(site: Site) -> None:
    """Runs until SIGTERM or SIGINT."""
    claim = operator.claim_actuators(site.actuators) if site.gateway.mode == "control" else nullcontext()
    with StateFolder(site.gateway.state_dir, site.record.max_disk_mb) as folder, claim:
        asyncio.run(_serve(site, folder))


async def _serve(site: Site, folder: StateFolder) -> None:
    appliance = Appliance(site, folder)
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, appliance.request_stop)
    await appliance.run()


def _settle_interpreter() -> None:
    """A full collection over numba's objects takes tens of milliseconds, and the disk's threads must yield quickly."""
    gc.collect()
    gc.freeze()
    sys.setswitchinterval(0.0002)
