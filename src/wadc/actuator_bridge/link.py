"""The gateway's end of one actuator: the newest setpoint wins, none is queued, none is sent twice."""

import asyncio
import math
import random
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from wadc.actuator_bridge.driver import Driver, Point, Refusal, Session, Update

HEARTBEAT_WRAP = 65536
RECENT_BEATS = 32  # a device may show the heartbeat a few writes late
FOREIGN = "another writer is moving its heartbeat (if that is the device itself, set heartbeat_reads_back = false)"
BLIND = 'its delivered power cannot be read (if it has no readback, set readback_table = "none")'


@dataclass(frozen=True)
class Timing:
    reply_s: float = 0.4  # a device that takes longer has hung
    stale_s: float = 0.1  # a setpoint that waited longer for its turn is replaced by zero
    silence_s: float = 0.3  # with no `send` for this long, the link writes zero by itself
    readback_s: float = 0.1  # in the loop: between reads of the delivered power,
    check_s: float = 0.5  # and of the heartbeat and the availability
    idle_s: float = 1.0  # out of the loop: between rounds of those reads and one zero
    blind_s: float = 2.0  # for which a readback that is needed may have no value

    @property
    def listen_s(self) -> float:
        """How long a heartbeat must stand still before we take over. At random, so that of two rivals one wins."""
        return self.idle_s * random.uniform(1.5, 2.0)


@dataclass
class Counters:
    writes: int = 0  # updates that the device acknowledged
    superseded: int = 0  # setpoints overtaken by a newer one while a request was in flight
    dropped: int = 0  # setpoints not sent: stale, not finite, or with the actuator unavailable
    timeouts: int = 0
    refusals: int = 0  # requests that the device refused
    disconnects: int = 0
    conflicts: int = 0  # times that another writer was noticed


async def _ask(session: Session, point: Point) -> float | Refusal:
    answer: asyncio.Future[float | Refusal] = asyncio.Future()
    session.read(point, answer.set_result)
    await session.wait(until=answer)
    return answer.result()


class Link:
    """With `read_only` (shadow mode) it reads delivered power and availability, and never writes.

    With `needs_readback` the actuator is unavailable while the readback of its map gives no value.
    """

    def __init__(
        self,
        driver: Driver,
        minimum: float = -math.inf,
        maximum: float = math.inf,
        *,
        read_only: bool = False,
        needs_readback: bool = False,
        timing: Timing | None = None,
        on_ack: Callable[[float], None] | None = None,
        on_change: Callable[[bool, str], None] | None = None,
    ) -> None:
        self.available = False
        self.detail = "connecting"
        self.delivered = self.delivered_at_s = self.round_trip_s = math.nan
        self.counters = Counters()
        self.on_ack, self.on_change = on_ack, on_change
        self._driver, self._timing = driver, timing or Timing()
        self._read_only, self._needs_readback = read_only, needs_readback
        self._minimum, self._maximum = driver.within(minimum), driver.within(maximum)
        # Two gateways that start together must not count in step.
        self._beat = random.randrange(HEARTBEAT_WRAP)
        self._beats: deque[float] = deque(maxlen=RECENT_BEATS)
        self._session: Session | None = None  # set while the actuator is ours
        self._timer: asyncio.TimerHandle | None = None
        self._at_zero = asyncio.Event()  # the last thing written is an acknowledged zero, or nothing was
        self._at_zero.set()
        self._forget()

    def _forget(self) -> None:
        self._waiting: tuple[float, bool, float, float] | None = None  # setpoint, enabled, its stamp, when it was given
        self._reads: deque[tuple[Point, Callable[[float | Refusal], None]]] = deque()
        self._enabled = self._owned = self._blind = False
        self._stamp_s = math.nan
        self._written_s = self._read_back_s = self._checked_s = self._valued_s = -math.inf
        self._ready = "ready" not in self._driver.points
        self._unready = "its availability has not been read"
        self._notes: dict[str, str] = {}

    def send(self, value: float, enabled: bool, stamp_s: float = math.nan) -> None:
        """Never blocks. Out of the loop it costs no traffic beyond the first zero, however often it is called."""
        if enabled and not (self.available and math.isfinite(value) and not self._read_only):
            self.counters.dropped += 1
            enabled = False
        if not (enabled or self._enabled):
            if self._waiting and self._waiting[1]:
                self._waiting = None
            return
        if self._waiting:
            self.counters.superseded += 1
        value = max(self._minimum, min(self._maximum, value)) if enabled else 0.0
        self._waiting = (value, enabled, stamp_s, time.monotonic())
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
        await self._driver.run(self._timing.reply_s, self._use, lambda reason: self._report(False, reason))

    async def _use(self, session: Session) -> None:
        try:
            if self._driver.echoes_heartbeat and not self._read_only:
                await self._wait_until_free(session)
            self._session = session
            session.last_words = self._last_words
            self._tick()
            await session.wait()
        finally:
            session.end("stopped")
            self.counters.timeouts += session.timed_out
            self.counters.disconnects += self._session is not None
            self._session, self.available = None, False
            self.delivered = self.delivered_at_s = math.nan
            if self._timer:
                self._timer.cancel()
            self._forget()

    async def _wait_until_free(self, session: Session) -> None:
        """Write nothing while another gateway's heartbeat moves. One that was killed leaves it standing."""
        seen = await _ask(session, "heartbeat")
        while not isinstance(seen, Refusal) and seen not in self._beats:
            await session.wait(self._timing.listen_s)
            before, seen = seen, await _ask(session, "heartbeat")
            if seen == before:
                self._beats.append(before)
            elif self.detail != FOREIGN:
                self.counters.conflicts += 1
                self._report(False, FOREIGN)

    def _last_words(self) -> Update | None:
        """A hung device may yet wake and apply the write that it holds. It then finds a zero right behind it."""
        return None if self._at_zero.is_set() else (0.0, self._next_beat(), False)

    def _report(self, available: bool, detail: str) -> None:
        changed = detail != self.detail
        self.available, self.detail = available, detail
        if changed and self.on_change:
            self.on_change(available, detail)

    def _judge(self) -> None:
        if self._blind or not self._ready:
            self._report(False, BLIND if self._ready else self._unready)
            self.send(0.0, False)
        elif self._owned or self._read_only:
            self._report(True, "; ".join(["connected", *self._notes.values()]))

    def _tick(self) -> None:
        """The slow work. The heartbeat is read here, between writes, where another writer's would show."""
        now_s, timing = time.monotonic(), self._timing
        if not self._reads and (not self._enabled or now_s - self._checked_s >= timing.check_s):
            self._checked_s = now_s
            if self._driver.echoes_heartbeat and self._owned:
                self._reads.append(("heartbeat", self._on_heartbeat))
            if "ready" in self._driver.points:
                self._reads.append(("ready", self._on_availability))
            if not self._enabled:
                self._queue_readback(now_s)
            if self._read_only and not self._reads:  # something must show that the device is there
                self._reads.append(("heartbeat", partial(self._after_read, "its heartbeat cannot be read")))
        silent = not self._enabled or now_s - self._written_s >= timing.silence_s
        if silent and not self._waiting and not self._read_only:
            self._waiting = (0.0, False, math.nan, now_s)
        self._schedule()
        self._advance(reads_first=not self._enabled)

    def _schedule(self) -> None:
        if self._timer:
            self._timer.cancel()
        # The jitter keeps many idle links from falling due together, and the checks from locking on to the frames.
        period_s = self._timing.silence_s / 3 if self._enabled else self._timing.idle_s
        self._timer = asyncio.get_running_loop().call_later(period_s * random.uniform(0.8, 1.0), self._tick)

    def _queue_readback(self, now_s: float) -> None:
        if "delivered" in self._driver.points:
            self._read_back_s = now_s
            self._reads.append(("delivered", self._on_readback))

    def _advance(self, reads_first: bool = False) -> None:
        """Start the next request, if none is in flight. Writes and reads take turns, so that neither starves."""
        session = self._session
        if session is None or session.busy:
            return
        if self._waiting and not (reads_first and self._reads):
            self._begin_update(session, *self._waiting)
        elif self._reads:
            session.read(*self._reads.popleft())

    def _next_beat(self) -> int:
        self._beat = (self._beat + 1) % HEARTBEAT_WRAP
        self._beats.append(self._beat)
        return self._beat

    def _begin_update(self, session: Session, value: float, enabled: bool, stamp_s: float, given_s: float) -> None:
        self._waiting, self._written_s = None, time.monotonic()
        if enabled and self._written_s - given_s > self._timing.stale_s:
            self.counters.dropped += 1
            value, enabled, stamp_s = 0.0, False, math.nan
        session.write((value, self._next_beat(), enabled), self._on_written)
        entering = enabled and not self._enabled
        self._enabled, self._stamp_s = enabled, stamp_s
        if entering:
            self._at_zero.clear()
            self._schedule()

    def _on_written(self, reply: Refusal | None) -> None:
        session = self._session
        assert session is not None
        if isinstance(reply, Refusal):
            self.counters.refusals += 1
            return session.end(f"it refuses the write ({reply})")
        self.counters.writes += 1
        self.round_trip_s = session.round_trip_s
        if self.on_ack and not math.isnan(self._stamp_s):
            self.on_ack(self._stamp_s)
        if not self._enabled:
            self._at_zero.set()
        elif not self._reads and (now_s := time.monotonic()) - self._read_back_s >= self._timing.readback_s:
            self._queue_readback(now_s)  # just after a write, so that it is over before the next frame
        if not self._owned:
            self._owned = True
            self._judge()
        return self._advance(reads_first=True)

    def _on_heartbeat(self, reply: float | Refusal) -> None:
        if not isinstance(reply, Refusal) and reply not in self._beats and self._session:
            self.counters.conflicts += 1
            self._session.end(FOREIGN)
            self._beats.clear()  # so that the next connection listens before it writes
        else:
            self._after_read("its heartbeat cannot be read, so another writer would go unnoticed", reply)

    def _on_readback(self, reply: float | Refusal) -> None:
        assert self._session is not None
        self.delivered = math.nan if isinstance(reply, Refusal) else reply
        self.delivered_at_s = time.time() - self._session.round_trip_s / 2
        if math.isfinite(self.delivered):
            self._valued_s = time.monotonic()
        self._blind = self._needs_readback and time.monotonic() - self._valued_s > self._timing.blind_s
        self._after_read("its delivered power cannot be read", reply)

    def _on_availability(self, reply: float | Refusal) -> None:
        contact = self._driver.points["ready"]
        if isinstance(reply, Refusal):
            self._ready, self._unready = False, f"its availability cannot be read from {contact} ({reply})"
        else:
            self._ready, self._unready = bool(reply), f"it reports itself unavailable on {contact}"
        self._after_read("its availability cannot be read", reply)

    def _after_read(self, note: str, reply: float | Refusal) -> None:
        if isinstance(reply, Refusal):
            self.counters.refusals += 1
            self._notes[note] = f"{note} ({reply})"
        else:
            self._notes.pop(note, None)
        if self._read_only and self._session:
            self.round_trip_s = self._session.round_trip_s
        self._judge()
        self._advance()
