"""The gateway's end of one actuator: the newest setpoint wins, none is queued, none is sent twice."""

import asyncio
import math
import random
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from wadc.actuator_bridge.driver import DeviceSession, Driver, Point, Refusal, Update
from wadc.actuator_bridge.readings import STATE_POINTS, Readings
from wadc.actuator_bridge.takeover import LISTENING, Objection, Takeover
from wadc.actuator_bridge.timing import Timing
from wadc.actuator_bridge.watch import Sight, Watch, persist


@dataclass
class Counters:
    writes: int = 0  # updates that the device acknowledged
    refusals: int = 0  # requests that the device refused
    disconnects: int = 0


class Link:
    """It watches its device, and writes to it once that is `permitted` and no other writer shows.

    With `read_only` (shadow mode) it never writes, and other writers are none of its concern.
    With `needs_readback` the actuator is unavailable while its readback gives no value.
    """

    def __init__(
        self,
        driver: Driver,
        minimum: float = -math.inf,
        maximum: float = math.inf,
        *,
        permitted: bool = True,
        read_only: bool = False,
        needs_readback: bool = False,
        timing: Timing | None = None,
        on_ack: Callable[[float], None] | None = None,
        on_change: Callable[[bool, str], None] | None = None,
    ) -> None:
        self.available = False  # it is fit for the loop, permitted or not
        self.detail = "connecting"
        self.rival = False  # `detail` tells of someone else who writes to it
        self.permitted = permitted and not read_only
        self._expects_writer = False
        self.unproven_peak = 0.0  # of a probe, while the device may decode setpoints in another way than we think
        self.transit_s = math.nan  # from the start of a write to its arrival
        self.counters = Counters()
        self.on_ack, self.on_change = on_ack, on_change
        self.driver, self._timing, self._read_only = driver, timing or Timing(), read_only
        self._limits, self._needs_readback = (minimum, maximum), needs_readback
        self._takeover = Takeover(driver, max(-minimum, maximum))
        self._watch = Watch(driver, self._takeover, self._timing)
        self._beat = random.randrange(driver.heartbeat_wrap)  # two gateways that start together must not count in step
        self._session: DeviceSession | None = None  # set while the actuator is ours
        self._permit_changed: asyncio.Future[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._pacer: asyncio.TimerHandle | None = None  # runs while a setpoint waits for `_write_at_s`
        self._write_at_s = self._leased_s = -math.inf
        self._at_zero = asyncio.Event()
        self._at_zero.set()
        self._forget()

    def _forget(self) -> None:
        self.readings = Readings(self.driver, *self._limits, self._needs_readback, self._timing)
        self.write_in_flight = False
        self._let_go()

    def _let_go(self) -> None:
        for timer in filter(None, (self._timer, self._pacer)):
            timer.cancel()
        self._session = self._pacer = None
        self._waiting: tuple[float, bool, float, float] | None = None  # setpoint, enabled, its stamp, when it was given
        self._reads: deque[Point] = deque()
        self._enabled = self.writing = self._granted = False
        self._setpoint, self._stamp_s, self._refused_s = 0.0, math.nan, math.inf
        self._written_s = self._read_back_s = self._checked_s = self._beat_s = -math.inf

    @property
    def delivered(self) -> float:
        return self.readings.delivered

    @property
    def delivered_at_s(self) -> float:
        return self.readings.delivered_at_s

    @property
    def at_zero(self) -> bool:
        """Whether the last thing written is an acknowledged zero, or nothing was."""
        return self._at_zero.is_set()

    def permit(self, permitted: bool) -> None:
        """Without permission not even a zero is written, so `zero` comes before taking it away."""
        if permitted == self.permitted or self._read_only:
            return
        self.permitted = permitted
        if not permitted:
            self._let_go()
            self._at_zero.set()
        if self._permit_changed and not self._permit_changed.done():
            self._permit_changed.set_result(None)

    def expect_writer(self, expected: bool) -> None:
        """As on the standby of a pair. What that writer did until now is no sign of a rival afterwards."""
        if self._expects_writer and not expected:
            self._takeover.heartbeat.counting = False
        self._expects_writer = expected

    def grant(self) -> None:
        """Lets it write at once, on a lease from its last `sight`: the caller has judged that nobody else does."""
        self.permit(True)
        self._granted, self._leased_s = True, self._takeover.heartbeat.seen_s

    @property
    def sight(self) -> Sight:
        return self._watch.sight(held=(self._granted or self.writing) and self._has_lease())

    def set_limits(self, minimum: float, maximum: float) -> None:
        self._limits, self._takeover.limit = (minimum, maximum), max(-minimum, maximum)
        self.readings.set_limits(minimum, maximum)

    def send(self, value: float, enabled: bool, stamp_s: float = math.nan) -> None:
        """Never blocks. Out of the loop it costs no traffic beyond the first zero, however often it is called."""
        if enabled and not (self.available and math.isfinite(value) and self.permitted):
            enabled = False
        if not (enabled or self._enabled):
            if self._waiting and self._waiting[1]:
                self._waiting = None if self._at_zero.is_set() else (0.0, False, math.nan, math.nan)
            return
        self._waiting = (value if enabled else 0.0, enabled, stamp_s, time.monotonic())
        self._advance()

    async def zero(self, timeout_s: float) -> bool:
        """Leave the loop. True once the device has acknowledged that, or if it was never given anything but zero."""
        self.send(0.0, False)
        try:
            async with asyncio.timeout(timeout_s):
                return await self._at_zero.wait()
        except TimeoutError:
            return False

    async def run(self) -> None:
        await self.driver.run(self._timing.reply_s, self._use, lambda reason: self._report(False, reason))

    async def inspect(self) -> tuple[str, str]:
        """In place of `run`: one look, with no write. Why it would not be written to, and what could not be checked."""
        return await self._watch.inspect(self.readings)

    async def _use(self, session: DeviceSession) -> None:
        session.last_words, took_over = self._last_words, False
        try:
            while True:
                await self._await_turn(session)
                if self._lease_has_lapsed():
                    continue
                if refusal := await persist(session, session.start_up, self._timing):
                    session.end(f"it refuses a start-up write ({refusal})")
                    await session.wait()
                if self.permitted:
                    self._session, took_over = session, True
                    self._tick()
                while self._session:
                    await self._rest(session)
                while session.busy:
                    await session.wait(0.001)
        finally:
            session.end("stopped")
            self.counters.disconnects += took_over
            self.available = False
            if self._timing.lease_s < math.inf:
                self.permit(False)
            self._forget()

    async def _await_turn(self, session: DeviceSession) -> None:
        """Only reads, until it is permitted to write and nothing stands against that."""
        listen_s = self._timing.listen_s
        while not self._granted:
            objection = await self._watch.look(session, self.readings, listen_s)
            self.transit_s = session.queued_s + session.round_trip_s / 2
            if self._granted:
                return
            if objection is None and self.permitted:
                self._leased_s = self._takeover.heartbeat.seen_s
                return
            if objection is None or self._read_only or (self._expects_writer and objection.by_heartbeat):
                self._judge()
            elif objection != LISTENING:
                self._object(objection)
            await self._rest(session, self._timing.watch_s)

    async def _rest(self, session: DeviceSession, seconds: float | None = None) -> None:
        """A change of the permission cuts it short."""
        self._permit_changed = asyncio.Future()
        await session.wait(seconds, until=self._permit_changed)

    def _last_words(self) -> Update | None:
        """A hung device may yet wake and apply the write that it holds. It then finds a zero right behind it."""
        if self._at_zero.is_set() or not (self._session and self._has_lease()):
            return None
        return self._update(0.0, False, time.monotonic())

    def _has_lease(self) -> bool:
        return self._timing.lease_s == math.inf or time.monotonic() - self._leased_s <= self._timing.lease_s

    def _lease_has_lapsed(self) -> bool:
        """Then the other gateway of the pair may have begun, so this one writes nothing more, not even zero."""
        if self._has_lease():
            return False
        self.permit(False)
        return True

    def _object(self, objection: Objection) -> None:
        if objection.text.split()[:3] != self.detail.split()[:3]:  # a figure that moves is not worth a new log line
            self._report(False, objection.text)
        self.detail, self.rival = objection

    def _report(self, available: bool, detail: str) -> None:
        changed = detail != self.detail
        self.available, self.detail, self.rival = available, detail, self.rival and not changed
        if changed and self.on_change:
            self.on_change(available, detail)

    def _judge(self) -> None:
        if objections := self.readings.objections:
            if not self._reads or self.available:  # the rest of a round may settle it
                self._report(False, next(iter(objections.values())))
            self.send(0.0, False)
        elif self.writing or not self.permitted:
            state = "connected" if self.permitted or self._read_only else "connected, and only read"
            self._report(True, "; ".join([state, *self.readings.notes.values()]))

    def _tick(self) -> None:
        """The slow work. The heartbeat is read here, between writes, where another writer's would show."""
        now_s, timing, points = time.monotonic(), self._timing, self.driver.points
        if not self._reads and (not self._enabled or now_s - self._checked_s >= timing.check_s):
            self._checked_s = now_s
            if self.writing and self.driver.echoes_heartbeat:
                self._reads.append("heartbeat")
            if self.writing and self._at_zero.is_set() and "setpoint" in points:
                self._reads.append("setpoint")
            self._reads.extend(point for point in STATE_POINTS if point in points)
            if not self._enabled:
                self._queue_readback(now_s)
        silent = not self._enabled or now_s - self._written_s >= timing.silence_s + timing.write_s
        if silent and not self._waiting:
            self._waiting = (0.0, False, math.nan, now_s)
        self._schedule()
        self._advance()

    def _schedule(self) -> None:
        if self._timer:
            self._timer.cancel()
        # The jitter keeps many idle links from falling due together, and the checks from locking on to the frames.
        period_s = self._timing.silence_s / 3 if self._enabled else self._timing.idle_s
        self._timer = asyncio.get_running_loop().call_later(period_s * random.uniform(0.8, 1.0), self._tick)

    def _queue_readback(self, now_s: float) -> None:
        if "delivered" in self.driver.points:
            self._read_back_s = now_s
            self._reads.append("delivered")

    def _advance(self, reads_first: bool = False) -> None:
        """Start the next request, if none is in flight. Writes and reads take turns, so that neither starves."""
        session, waiting = self._session, self._waiting
        if session is None or session.busy or self._lease_has_lapsed():
            return
        # A zero that only repeats itself waits for the checks, which may find that it would overwrite something.
        if waiting and not (self._reads and (reads_first or (not waiting[1] and self._at_zero.is_set()))):
            now_s = time.monotonic()
            if now_s >= self._write_at_s:
                return self._begin_update(session, now_s, *waiting)
            if self._pacer is None:
                self._pacer = asyncio.get_running_loop().call_later(self._write_at_s - now_s, self._on_turn)
        if self._reads:
            point = self._reads.popleft()
            session.read(point, partial(self._on_read, session, point))
        return None

    def _on_turn(self) -> None:
        self._pacer = None
        self._advance()

    def _update(self, value: float, enabled: bool, now_s: float) -> Update:
        if now_s - self._beat_s >= self._timing.heartbeat_s:
            self._beat, self._beat_s = (self._beat + 1) % self.driver.heartbeat_wrap, now_s
            self._takeover.heartbeat.write(self._beat, now_s)
        self._takeover.setpoints.append(value)
        return value, self._beat, enabled

    def _begin_update(
        self, session: DeviceSession, now_s: float, value: float, enabled: bool, stamp_s: float, given_s: float
    ) -> None:
        timing, readings, entering = self._timing, self.readings, not self._enabled
        if enabled and now_s - given_s > timing.stale_s + min(timing.write_s, timing.stale_s):
            value, enabled, stamp_s = 0.0, False, math.nan
        if enabled:
            self._at_zero.clear()
            value = max(readings.lowest, min(readings.highest, value))
            value = self.driver.harmless(value, self.unproven_peak) if self.unproven_peak else value
        self.write_in_flight = True
        session.write(self._update(value, enabled, now_s), self._on_written)
        self._waiting, self._written_s, self._write_at_s = None, now_s, now_s + timing.write_s
        self._setpoint, self._enabled, self._stamp_s = value, enabled, stamp_s
        if enabled and entering:
            self._schedule()

    def _on_written(self, refusal: Refusal | None) -> None:
        session, now_s, self.write_in_flight = self._session, time.monotonic(), False
        if session is None or self._lease_has_lapsed():  # it has let go since
            return None
        if refusal:
            return self._on_refused(session, refusal, now_s)
        self.counters.writes += 1
        self._leased_s = self._written_s
        self.transit_s, self._refused_s = session.queued_s + session.round_trip_s / 2, math.inf
        if self.on_ack and not math.isnan(self._stamp_s):
            self.on_ack(self._stamp_s)
        if not self._enabled:
            self._at_zero.set()
        elif not self._reads and now_s - self._read_back_s >= self._timing.readback_s:
            self._queue_readback(now_s)  # just after a write, so that it is over before the next frame
        if not self.writing:
            self.writing = True
            self._judge()
        return self._advance(reads_first=True)

    def _on_refused(self, session: DeviceSession, refusal: Refusal, now_s: float) -> None:
        """A setpoint that a busy device missed is gone. Only a zero is offered again."""
        self.counters.refusals += 1
        self._refused_s = min(self._refused_s, now_s)
        if not refusal.transient or now_s - self._refused_s > self._timing.reply_s:
            return session.end(f"it refuses the write ({refusal})")
        if not self._enabled and not self._waiting:
            self._waiting = (0.0, False, math.nan, now_s)
            self._write_at_s = max(self._write_at_s, now_s + self._timing.retry_s)
        return self._advance(reads_first=True)

    def _on_read(self, session: DeviceSession, point: Point, reply: float | Refusal) -> None:
        if session is not self._session or self._lease_has_lapsed():  # it has let go since
            return None
        now_s, is_check = time.monotonic(), point in ("heartbeat", "setpoint")
        self.counters.refusals += isinstance(reply, Refusal)
        if self.readings.is_passing(point, reply, now_s):
            if is_check and self._at_zero.is_set() and self._waiting and not self._waiting[1]:
                self._waiting = None  # no zero over what has not been looked at
        elif is_check and isinstance(reply, Refusal) and reply.transient:
            return session.end(f"it is too busy to show whether it has another writer ({reply})")
        elif is_check and not isinstance(reply, Refusal) and (conflict := self._conflict(point, reply)):
            self._takeover.heartbeat.moved_s = now_s
            self._object(conflict)
            return session.end(conflict.text)
        else:
            self.readings.take(point, reply, now_s, time.time() - session.round_trip_s / 2, self._setpoint)
            self._judge()
        return self._advance()

    def _conflict(self, point: Point, value: float) -> Objection | None:
        """Once the loop has closed, a device may show our setpoint clipped to its own limits."""
        return self._takeover.conflict(point, value) if point == "heartbeat" or self._at_zero.is_set() else None
