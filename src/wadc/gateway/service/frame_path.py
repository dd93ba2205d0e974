"""Joins the sources, the pipeline and the actuators to each other and to the host's clock."""

import asyncio
import logging
import math
import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from wadc.actuator_bridge.link import Link
from wadc.c37118 import DROP_REASONS
from wadc.controller.runtime.design import Design
from wadc.controller.runtime.readback import Following
from wadc.gateway.host.clock import HostClock
from wadc.gateway.intake import router, signals
from wadc.gateway.intake.align import OLD_S
from wadc.gateway.intake.feed import Feed, Received
from wadc.gateway.intake.router import Intake
from wadc.gateway.loop.pipeline import Command, Pipeline
from wadc.gateway.messages.assessment import Setup
from wadc.gateway.messages.blocks import CONTROL_LANE, SIGNALS_LANE, Block
from wadc.gateway.messages.feedback import FeedbackSignal
from wadc.gateway.messages.instant import Instant
from wadc.gateway.messages.status import PROCESSING_BOUNDS_S, Histogram
from wadc.gateway.service.actuators import Actuators
from wadc.gateway.service.event_log import EventLog
from wadc.gateway.service.part import Setpoints, Spawn
from wadc.gateway.service.traces import Traces
from wadc.gateway.service.worker_link import WorkerLink
from wadc.gateway.state.folder import StateFolder
from wadc.gateway.state.supervisor_memory import SupervisorMemory
from wadc.gateway.worker.mode_rater import ModeRater
from wadc.site import Site
from wadc.support.checkpoint import Arrays
from wadc.support.tls import Keyring

TICK_S = 0.025
SLICE_S, SLICE_WITHOUT_CONTROL_S = 0.0001, 0.005  # of monitoring, between two looks at the sockets
GATHER_FRAMES_S = 0.005  # monitoring waits this long, so that it works in batches, and behind the setpoints
RATE_UNTIL_KNOWN_HZ = 50
ZERO_S = 2.0
KEY_LIFE_S = 60.0  # an event record holds the watermark's key, so that must be out of use soon after


class Runner(Protocol):
    async def run(self) -> None: ...


class FramePath:
    def __init__(
        self,
        site: Site,
        frozen: Design | None,
        folder: StateFolder,
        event_log: EventLog,
        worker: WorkerLink,
        on_tick: Callable[[float, list[Received], list[Setpoints]], None],
        on_failure: Callable[[Exception], None],
    ) -> None:
        """`on_tick` gets the time, and what has come in and gone out since the tick before."""
        self.site, self.frozen, self._event_log, self._worker = site, frozen, event_log, worker
        self._on_tick, self._on_failure = on_tick, on_failure
        self._supervisor, self._recorder = event_log.supervisor, event_log.recorder
        self.monitored_signals, self.rater = 0, ModeRater(site)
        self.processing_latency = Histogram(PROCESSING_BOUNDS_S)
        self.keyring = Keyring(site.tls)
        self.actuators, self.traces = Actuators(site, self.keyring), Traces(site)
        self.intake = Intake(site, self, time.time, self._wake, round(frozen.rate_hz) if frozen else None, self.keyring)
        self.pipeline = Pipeline(site, RATE_UNTIL_KNOWN_HZ, supervisor=self._supervisor)
        self._memory = SupervisorMemory(folder)
        self._memory.recall(self.pipeline, time.time())
        self.instant: Instant | None = None  # the latest
        self.block_tap: Callable[[Block], None] | None = None  # also gets the control lane's blocks
        self._calls: Any = self.pipeline  # the recorder's tape around it, once there are frames
        self._clock, self._ticked_s, self._tick_soon = HostClock(), -math.inf, False
        self._following, self._keyed_s = Command.following({}), -math.inf
        self._frames: list[Received] = []
        self._setpoints: list[Setpoints] = []
        self._signal_units: dict[str, str] = {}
        self._running: dict[Runner, asyncio.Task[None]] = {}
        self._adopt_feeds()

    @property
    def rate_hz(self) -> int | None:
        return self.intake.machines.rate_hz if self.intake.machines else None

    @property
    def nominal_hz(self) -> float:
        return self._recorder.nominal_hz

    async def connect(self, spawn: Spawn) -> None:
        """Starts the site's links and clients. Those of the site before end first, an actuator's at zero."""
        contact = [self.actuators.permissive] if self.actuators.permissive else []
        wanted: list[Runner] = [*self.actuators.links, *contact, *(feed.client() for feed in self.intake.feeds)]
        gone = {runner: self._running.pop(runner) for runner in self._running.keys() - wanted}
        if not all(await asyncio.gather(*(each.zero(ZERO_S) for each in gone if isinstance(each, Link)))):
            text = "an actuator that was taken out did not acknowledge zero: its heartbeat watchdog must do it"
            self._event_log.note(time.time(), "reload", text, logging.ERROR)
        for task in gone.values():
            task.cancel()
        await asyncio.gather(*gone.values(), return_exceptions=True)
        self._running |= {runner: spawn(runner.run()) for runner in wanted if runner not in self._running}

    def follow_site(
        self, site: Site, frozen: Design | None, feeds: list[Feed], against_design: str, hold_feedback: bool
    ) -> None:
        """Between two frames. Unless something stands against the design, the loop goes on as it was."""
        self._tick()  # what has gathered belongs to the old site
        changes_mode = site.gateway.mode != self.site.gateway.mode
        if against_design:
            self.command(Command("drop", f"waiting for a new design, since {against_design}"))
        elif changes_mode:  # the loop starts afresh, and the worker gives it the same design again
            self.command(Command("drop", f"starting in {site.gateway.mode} mode"))
        afresh = bool(against_design) or changes_mode
        before, self.site, self.frozen = self.site, site, frozen
        self.pipeline.gatherer.flush()
        if changes_mode:
            self._supervisor.change_mode(site.gateway.mode)
            self.pipeline.start_watches()
            self._event_log.follow_state(time.time())
        self.actuators.follow_site(site)
        self.rater.follow_site(site)
        if (before.generators, before.is_field) != (site.generators, site.is_field):
            self.traces, self.instant = Traces(site), None
            self.traces.name_signals(self._signal_units)
        with self._worker.reloading(site, frozen, keep_design=not against_design):
            if afresh or (before.supervisor, before.actuators) != (site.supervisor, site.actuators):
                self._renew_pipeline(carry_on=not afresh)
            self._recorder.follow_site(site)
            self.intake.follow_site(site, feeds, round(frozen.rate_hz) if frozen else None, hold_feedback)
            self._end_lanes_that_are_gone()
        self._adopt_feeds()
        self.actuators.refresh(self.permissive(time.time())[0])

    def permissive(self, now_s: float) -> tuple[bool, str]:
        if contact := self.actuators.permissive:
            return contact.granted, contact.detail
        if digital := self.intake.permissive:
            return digital.granted(now_s), digital.detail(now_s)
        return True, ""

    def command(self, command: Command) -> None:
        now_s = time.time()
        self._calls.command(command, now_s)
        self._event_log.follow_state(now_s)

    def set_following(self, measured: Mapping[str, Following]) -> None:
        self._following = Command.following(measured)
        self._calls.command(self._following, time.time())

    async def keep_time(self) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            if not 0 <= time.time() - self._ticked_s < 2 * TICK_S:
                self._tick()

    def start_machines(
        self, rate_hz: int, nominal_hz: float, feedback: Sequence[FeedbackSignal] = ()
    ) -> Callable[[Instant], None]:
        self.pipeline.gatherer.flush()
        if self.pipeline.tick >= 0:
            self.command(Command("restart"))
        self._recorder.nominal_hz = nominal_hz
        self._start_pipeline(rate_hz, feedback)
        return self._on_instant

    def start_signals(self, watched: list[signals.Watched], rate_hz: int, nominal_hz: float) -> signals.Signals:
        deriver = signals.Signals(watched, rate_hz, self._on_block)
        names, units = tuple(deriver.names), tuple(deriver.units.values())
        self.monitored_signals, self._recorder.nominal_hz = len(names), nominal_hz
        self._recorder.name_signals(names, units)
        self._signal_units = deriver.units
        self.traces.name_signals(deriver.units)
        self._worker.set_up(Setup(SIGNALS_LANE, rate_hz, nominal_hz, names, units, tuple(deriver.terminals)))
        return deriver

    def _start_pipeline(self, rate_hz: float, feedback: Sequence[FeedbackSignal], stood: Arrays | None = None) -> None:
        memory = self.pipeline.memory()
        self.pipeline = Pipeline(self.site, rate_hz, self._send, self._on_block, self._supervisor, feedback)
        self.pipeline.recall(memory)
        if stood:
            self.pipeline.restore(stood)
        self.traces.name_places(self.pipeline.sensing.places)
        self.pipeline.command(self._following, time.time())
        self._calls, self._keyed_s = self._recorder.tap(self.pipeline), -math.inf
        self._worker.set_up(self.pipeline.sensing.setup(rate_hz, self._recorder.nominal_hz))

    def _renew_pipeline(self, carry_on: bool) -> None:
        old, timing = self.pipeline, self.site.supervisor
        self._supervisor.retime(timing.resume_s, timing.ramp_s)
        if self.intake.machines and (self.site.generators or self.site.is_field):
            self._start_pipeline(old.rate_hz, old.feedback_signals, old.snapshot() if carry_on else None)
        else:
            self._idle_pipeline()

    def _idle_pipeline(self) -> None:
        self._recorder.untap()
        memory = self.pipeline.memory()
        self._calls = self.pipeline = Pipeline(self.site, RATE_UNTIL_KNOWN_HZ, supervisor=self._supervisor)
        self.pipeline.recall(memory)

    def _end_lanes_that_are_gone(self) -> None:
        if not self.intake.machines and self._calls is not self.pipeline:
            self.command(Command("drop", "no source gives the signals of the loop"))
            self._idle_pipeline()
        if not self.intake.machines:
            self._worker.end_lane(CONTROL_LANE)
        if not self.intake.signals:
            self.monitored_signals, self._signal_units = 0, {}
            self._recorder.name_signals((), ())
            self._worker.end_lane(SIGNALS_LANE)

    def _adopt_feeds(self) -> None:
        for feed in self.intake.feeds:
            feed.copy_to = self._frames.append
            # A counter that is born at one would hide its first event.
            feed.status.dropped = dict.fromkeys([*DROP_REASONS, *router.DROP_REASONS], 0) | feed.status.dropped

    def _on_instant(self, instant: Instant) -> None:
        self.instant, now_s, pipeline, feedback = instant, time.time(), self.pipeline, self.actuators.feedback
        self._check_clock()
        self._calls.step(instant, now_s, feedback)
        if now_s - (stamp_s := instant.tick / pipeline.rate_hz) <= OLD_S:  # no setpoint answered history
            setpoints = pipeline.output.setpoints
            written = np.zeros(len(setpoints)) if self.actuators.standing_by else setpoints.copy()
            self._setpoints.append((stamp_s, written, feedback.delivered))
        self.traces.add_instant(pipeline)
        self._event_log.follow_state(now_s)
        # Housekeeping goes just behind an instant, where it is furthest from the next.
        if now_s - self._ticked_s > TICK_S / 2 and not self._tick_soon:
            self._tick_soon = True
            asyncio.get_running_loop().call_later(0.002, self.guarded, self._tick)

    def _send(self, mw: Any, enabled: Any, stamp_s: float) -> None:
        self.actuators.send(mw, enabled, stamp_s)
        if self._supervisor.in_loop and self.instant and not self.actuators.standing_by:
            self.processing_latency.observe(time.time() - self.instant.arrival_s)

    def _on_block(self, block: Block) -> None:
        if block.lane == SIGNALS_LANE:
            self._recorder.add_signals(block.start_s, block.rate_hz, block.columns["signals"])
            self.traces.add_block(block)
        elif self.block_tap:
            self.block_tap(block)
        self.rater.hear(block, time.time())
        self._worker.send(block)

    def _check_clock(self) -> None:
        if step_s := self._clock.step_s():
            self.command(Command("clock_step", step_s=step_s))
            self._event_log.note(time.time(), "clock", f"the host's clock jumped by {step_s:+.3f} s", logging.WARNING)

    def _tick(self) -> None:
        self._check_clock()
        self._ticked_s = now_s = time.time()
        self._tick_soon = False
        self.actuators.refresh(self.permissive(now_s)[0])
        self.intake.poll(now_s, self.pipeline.sensing.rotors.health)
        self._calls.idle(time.time(), self.actuators.feedback)
        if self.pipeline.law.design and abs(now_s - self._keyed_s) > KEY_LIFE_S:
            self._keyed_s = now_s
            self.command(Command("key", secrets.token_hex(16)))
        self.pipeline.prepare()
        self._recorder.tick(now_s)
        self._memory.follow(self.pipeline, now_s)
        self._event_log.follow_state(now_s)
        if self.rater.update(now_s, self._supervisor, self.pipeline.law.design):
            self._event_log.follow_alarms(self.rater.alarms, now_s)
        frames, setpoints, self._setpoints = self._frames.copy(), self._setpoints, []
        self._frames.clear()
        self._on_tick(now_s, frames, setpoints)

    def _wake(self) -> None:
        asyncio.get_running_loop().call_later(GATHER_FRAMES_S, self.guarded, self._drain)

    def _drain(self) -> None:
        until_s = time.monotonic() + (SLICE_S if self.actuators.links else SLICE_WITHOUT_CONTROL_S)
        while self.intake.drain():
            if time.monotonic() > until_s:
                asyncio.get_running_loop().call_soon(self.guarded, self._drain)
                return

    def guarded(self, work: Callable[[], None]) -> None:
        """asyncio would only log a callback's exception. A gateway with a broken part must stop."""
        try:
            work()
        except Exception as failure:
            self._on_failure(failure)
