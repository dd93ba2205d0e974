"""Whether someone else uses an actuator's input: another gateway, or the plant's own schedule. It only reads."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from wadc.actuator_bridge.driver import DeviceSession, Driver, Point, Refusal
from wadc.actuator_bridge.timing import Timing

RECENT_WRITES = 32  # a device may show a value a few writes late
AT_REST = 0.1  # of the limit: a modulation that reads more than this has not ended
FOREIGN = "another writer is moving its heartbeat (if that is the device itself, set heartbeat_reads_back = false)"
ADDITIVE = "the input must be one that adds to the schedule, so nothing is written"


async def persist(session: DeviceSession, request: Callable[[Callable], None], timing: Timing) -> Any:
    """The answer to a request, asked again while the device is busy. If it stays busy, the session ends."""
    deadline_s = time.monotonic() + timing.blind_s
    while True:
        answer: asyncio.Future[Any] = asyncio.Future()
        request(answer.set_result)
        await session.wait(until=answer)
        if not (isinstance(reply := answer.result(), Refusal) and reply.transient):
            return reply
        if time.monotonic() > deadline_s:
            session.end(f"it does not serve requests ({reply})")
        await session.wait(timing.retry_s)


class Takeover:
    """`beats` and `setpoints` are what this gateway wrote lately."""

    def __init__(self, driver: Driver, limit: float, timing: Timing) -> None:
        self._driver, self.limit, self._timing = driver, limit, timing
        self.beats: deque[float] = deque(maxlen=RECENT_WRITES)
        self.setpoints: deque[float] = deque(maxlen=RECENT_WRITES)
        self.unchecked = ""  # why a schedule in the setpoint's register would go unseen, if so
        self._scheduled = False  # someone set it while our heartbeat stood, so it is no gateway's leftover

    async def objection(self, session: DeviceSession) -> str:
        """Why nothing may be written yet, or empty. A gateway that was killed leaves its heartbeat standing."""

        async def read(point: Point) -> float:
            """NaN for what the device does not have or cannot give."""
            if point not in self._driver.points:
                return math.nan
            reply = await persist(session, partial(session.read, point), self._timing)
            return math.nan if isinstance(reply, Refusal) else reply

        beat = await read("heartbeat") if self._driver.echoes_heartbeat else math.nan
        if not math.isnan(beat) and beat not in self.beats:
            await session.wait(self._timing.listen_s)
            if await read("heartbeat") != beat:
                self._scheduled = False
                return FOREIGN
            self.beats.append(beat)
        setpoint, delivered = await read("setpoint"), await read("delivered")
        self.unchecked = "its setpoint cannot be read back" if math.isnan(setpoint) else ""
        if self._is_foreign(setpoint):
            left_in_loop = beat != 0 and await read("enabled") != 0
            ignored = (
                abs(delivered - setpoint) > max(abs(setpoint) / 2, AT_REST * self.limit)
                if self._driver.reads_total
                else abs(delivered) < max(abs(setpoint) / 10, AT_REST * self.limit / 5)
            )
            # What a killed gateway left behind is still enabled, and the device's watchdog has stopped following it.
            return "" if left_in_loop and ignored and not self._scheduled else self._schedule(setpoint)
        self._scheduled = False
        if abs(delivered) > AT_REST * self.limit and not (self._driver.reads_total or abs(setpoint) > 0):
            return (
                f"it reads back {delivered:.4g} {self._driver.quantity} at rest, so it is mapped wrongly or is "
                f"the plant's whole output: {ADDITIVE} (if it does add, set readback_is_total = true)"
            )
        return ""

    def conflict(self, point: Point, value: float) -> str:
        """What a heartbeat, or a setpoint read while we hold it at zero, says about another writer."""
        if point == "heartbeat" and value not in self.beats:
            self.beats.clear()  # so that the next session listens before it writes
            return FOREIGN
        if point == "setpoint" and self._is_foreign(value):
            self._scheduled = True
            return self._schedule(value)
        return ""

    def _is_foreign(self, setpoint: float) -> bool:
        step = self._driver.resolution
        return abs(setpoint) > 0 and not any(
            math.isclose(setpoint, own, rel_tol=1e-6, abs_tol=step * 0.51) for own in self.setpoints
        )

    def _schedule(self, setpoint: float) -> str:
        return (
            f"its setpoint ({self._driver.points['setpoint']}) holds {setpoint:.4g} {self._driver.quantity} that this "
            f"gateway did not write, which may be the plant's schedule: {ADDITIVE} until it reads zero"
        )
