"""The gateway's end of one actuator: the newest setpoint wins, none is queued, none is sent twice."""

import asyncio
import math
import random
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from wadc.actuator_bridge.modbus.connection import Connection, Refusal, Reply, read_request, stay_connected
from wadc.actuator_bridge.modbus.registers import HEARTBEAT_WRAP, RegisterMap
from wadc.actuator_bridge.modbus.updates import Updates
from wadc.actuator_bridge.modbus.url import parse_url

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
    refusals: int = 0  # Modbus exception responses
    disconnects: int = 0
    conflicts: int = 0  # times that another writer was noticed


class Link:
    """With `read_only` (shadow mode) it reads delivered power and availability, and never writes.

    With `needs_readback` the actuator is unavailable while the readback of its map gives no value.
    """

    def __init__(
        self,
        url: str,
        unit: int,
        register_map: RegisterMap | None = None,
        *,
        min_mw: float = -math.inf,
        max_mw: float = math.inf,
        read_only: bool = False,
        needs_readback: bool = False,
        timing: Timing | None = None,
        on_ack: Callable[[float], None] | None = None,
        on_change: Callable[[bool, str], None] | None = None,
    ) -> None:
        self.available = False
        self.detail = "connecting"
        self.delivered_mw = self.delivered_at_s = self.round_trip_s = math.nan
        self.counters = Counters()
        self.on_ack, self.on_change = on_ack, on_change
        self._address, self._unit, self._read_only = parse_url(url), unit, read_only
        self._map, self._timing = register_map or RegisterMap(), timing or Timing()
        self._needs_readback = needs_readback
        self._min_mw, self._max_mw = self._map.setpoint.within(min_mw), self._map.setpoint.within(max_mw)
        self._updates = Updates(self._map)
        # Two gateways that start together must not count in step.
        self._beat = random.randrange(HEARTBEAT_WRAP)
        self._beats: deque[int] = deque(maxlen=RECENT_BEATS)
        self._connection: Connection | None = None  # set while the actuator is ours
        self._timer: asyncio.TimerHandle | None = None
        self._at_zero = asyncio.Event()  # the last thing written is an acknowledged zero, or nothing was
        self._at_zero.set()
        self._forget()

    def _forget(self) -> None:
        self._waiting: tuple[float, bool, float, float] | None = None  # MW, enabled, its stamp, when it was given
        self._blocks: list[bytes] = []  # what is left of the update being written
        self._reads: deque[tuple[bytes, Callable[[Reply], None]]] = deque()
        self._enabled = self._owned = self._blind = False
        self._stamp_s = math.nan
        self._written_s = self._read_back_s = self._checked_s = self._valued_s = -math.inf
        self._ready = self._map.availability is None
        self._unready = "its availability has not been read"
        self._notes: dict[str, str] = {}

    def send(self, mw: float, enabled: bool, stamp_s: float = math.nan) -> None:
        """Never blocks. Out of the loop it costs no traffic beyond the first zero, however often it is called."""
        if enabled and not (self.available and math.isfinite(mw) and not self._read_only):
            self.counters.dropped += 1
            enabled = False
        if not (enabled or self._enabled):
            if self._waiting and self._waiting[1]:
                self._waiting = None
            return
        if self._waiting:
            self.counters.superseded += 1
        mw = max(self._min_mw, min(self._max_mw, mw)) if enabled else 0.0
        self._waiting = (mw, enabled, stamp_s, time.monotonic())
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
        await stay_connected(self._address, self._unit, self._timing.reply_s, self._use, self._on_lost)

    async def _use(self, connection: Connection) -> None:
        try:
            if self._map.heartbeat_reads_back and not self._read_only:
                await self._wait_until_free(connection)
            self._connection = connection
            connection.last_words = self._last_words
            self._tick()
            await connection.wait()
        finally:
            connection.end("stopped")
            self.counters.timeouts += connection.timed_out
            self.counters.disconnects += self._connection is not None
            self._connection, self.available = None, False
            self.delivered_mw = self.delivered_at_s = math.nan
            if self._timer:
                self._timer.cancel()
            self._forget()

    async def _wait_until_free(self, connection: Connection) -> None:
        """Write nothing while another gateway's heartbeat moves. One that was killed leaves it standing."""
        request = read_request("holding", self._map.heartbeat_address)
        seen = await connection.ask(request)
        while not isinstance(seen, Refusal) and seen[0] not in self._beats:
            await connection.wait(self._timing.listen_s)
            before, seen = seen, await connection.ask(request)
            if seen == before:
                self._beats.extend(before)
            elif self.detail != FOREIGN:
                self.counters.conflicts += 1
                self._report(False, FOREIGN)

    def _last_words(self) -> list[bytes]:
        """A hung device may yet wake and apply the write that it holds. It then finds a zero right behind it."""
        return [] if self._at_zero.is_set() else self._updates.requests(0.0, self._next_beat(), False)

    def _on_lost(self, reason: str) -> None:
        self._report(False, reason)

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
            if self._map.heartbeat_reads_back and self._owned:
                self._reads.append((read_request("holding", self._map.heartbeat_address), self._on_heartbeat))
            if contact := self._map.availability:
                self._reads.append((read_request(contact.table, contact.address), self._on_availability))
            if not self._enabled:
                self._queue_readback(now_s)
            if self._read_only and not self._reads:  # something must show that the device is there
                self._reads.append((read_request("holding", self._map.heartbeat_address), self._on_presence))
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
        if self._map.readback_table != "none":
            self._read_back_s = now_s
            request = read_request(self._map.readback_table, self._map.readback_address, self._map.readback.width)
            self._reads.append((request, self._on_readback))

    def _advance(self, reads_first: bool = False) -> None:
        """Start the next request, if none is in flight. Writes and reads take turns, so that neither starves."""
        connection = self._connection
        if connection is None or connection.busy:
            return
        if self._waiting and not (reads_first and self._reads):
            self._begin_update(connection, *self._waiting)
        elif self._reads:
            connection.start(*self._reads.popleft())

    def _next_beat(self) -> int:
        self._beat = (self._beat + 1) % HEARTBEAT_WRAP
        self._beats.append(self._beat)
        return self._beat

    def _begin_update(self, connection: Connection, mw: float, enabled: bool, stamp_s: float, given_s: float) -> None:
        self._waiting, self._written_s = None, time.monotonic()
        if enabled and self._written_s - given_s > self._timing.stale_s:
            self.counters.dropped += 1
            mw, enabled, stamp_s = 0.0, False, math.nan
        self._blocks = self._updates.requests(mw, self._next_beat(), enabled)
        connection.start(self._blocks.pop(0), self._on_written)
        entering = enabled and not self._enabled
        self._enabled, self._stamp_s = enabled, stamp_s
        if entering:
            self._at_zero.clear()
            self._schedule()

    def _on_written(self, reply: Reply) -> None:
        connection = self._connection
        assert connection is not None
        if isinstance(reply, Refusal):
            self.counters.refusals += 1
            return connection.end(f"it refuses the write ({reply})")
        if self._blocks:
            return connection.start(self._blocks.pop(0), self._on_written)
        self.counters.writes += 1
        self.round_trip_s = connection.round_trip_s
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

    def _on_heartbeat(self, reply: Reply) -> None:
        if not isinstance(reply, Refusal) and reply[0] not in self._beats and self._connection:
            self.counters.conflicts += 1
            self._connection.end(FOREIGN)
            self._beats.clear()  # so that the next connection listens before it writes
        else:
            self._after_read(reply, "its heartbeat cannot be read, so another writer would go unnoticed")

    def _on_readback(self, reply: Reply) -> None:
        assert self._connection is not None
        self.delivered_mw = math.nan if isinstance(reply, Refusal) else self._map.readback.decode(reply)
        self.delivered_at_s = time.time() - self._connection.round_trip_s / 2
        if math.isfinite(self.delivered_mw):
            self._valued_s = time.monotonic()
        self._blind = self._needs_readback and time.monotonic() - self._valued_s > self._timing.blind_s
        self._after_read(reply, "its delivered power cannot be read")

    def _on_availability(self, reply: Reply) -> None:
        contact = self._map.availability
        assert contact is not None
        if isinstance(reply, Refusal):
            self._ready, self._unready = False, f"its availability cannot be read from {contact} ({reply})"
        else:
            self._ready, self._unready = contact.is_closed(reply[0]), f"it reports itself unavailable on {contact}"
        self._after_read(reply, "its availability cannot be read")

    def _on_presence(self, reply: Reply) -> None:
        self._after_read(reply, "its heartbeat cannot be read")

    def _after_read(self, reply: Reply, note: str) -> None:
        if isinstance(reply, Refusal):
            self.counters.refusals += 1
            self._notes[note] = f"{note} ({reply})"
        else:
            self._notes.pop(note, None)
        if self._read_only and self._connection:
            self.round_trip_s = self._connection.round_trip_s
        self._judge()
        self._advance()
