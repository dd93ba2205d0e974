"""Reads a device that this gateway does not write to: is it fit for the loop, and does anyone else write?"""

import asyncio
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from wadc.actuator_bridge.driver import DeviceSession, Driver, Point, Refusal
from wadc.actuator_bridge.readings import STATE_POINTS, Readings
from wadc.actuator_bridge.takeover import LISTENING, Objection, Takeover
from wadc.actuator_bridge.timing import Timing


class Sight(NamedTuple):
    """What a link knows of who writes to its device. Times are monotonic."""

    held: bool  # it does itself, and its lease runs
    seen_s: float  # when it last asked for the heartbeat, and got it
    still_s: float  # for how long that had then stood
    moved_s: float  # when it last found that someone else had moved it
    in_loop: bool  # what that writer's last update said
    free: bool  # nothing else stands against writing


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


class Watch:
    def __init__(self, driver: Driver, takeover: Takeover, timing: Timing) -> None:
        self._driver, self._takeover, self._timing = driver, takeover, timing
        self._is_free = self._left_in_loop = self._reads_setpoint = False

    def sight(self, held: bool) -> Sight:
        beat = self._takeover.heartbeat
        return Sight(held, beat.seen_s, beat.still_s, beat.moved_s, self._left_in_loop, self._is_free)

    async def look(self, session: DeviceSession, readings: Readings, listen_s: float) -> Objection | None:
        """One round of reads, which also go into `readings`. A heartbeat must have stood for `listen_s`."""
        heartbeat, asked_s, read = self._takeover.heartbeat, time.monotonic(), partial(self._read, session, readings)
        # Even one that says nothing of a writer shows that the device is there.
        beat = await read("heartbeat")
        if self._driver.echoes_heartbeat and not math.isnan(beat):
            heartbeat.see(beat, asked_s, time.monotonic())
        setpoint = await read("setpoint")
        enabled = await read("enabled") if abs(setpoint) > 0 or heartbeat.counting else math.nan
        if heartbeat.still_s < 2 * self._timing.watch_s:  # later, the device's watchdog may have cleared these
            self._left_in_loop = abs(setpoint if math.isnan(enabled) else enabled) > 0
        shown: dict[Point, float] = {"setpoint": setpoint, "enabled": enabled, "delivered": await read("delivered")}
        shown["heartbeat"] = beat if self._driver.echoes_heartbeat else math.nan
        for point in STATE_POINTS:
            await read(point)
        objection = self._takeover.objection(shown, listen_s)
        self._is_free, self._reads_setpoint = objection is None, not math.isnan(setpoint)
        return objection

    async def inspect(self, readings: Readings) -> tuple[str, str]:
        """On a connection of its own: why the device would not be written to, and what could not be checked."""
        outcome: asyncio.Future[Objection | None] = asyncio.Future()

        async def look(session: DeviceSession) -> None:
            listen_s = self._timing.listen_s
            while (objection := await self.look(session, readings, listen_s)) == LISTENING:
                await session.wait(self._timing.watch_s)
            outcome.set_result(objection)
            await session.wait()

        def on_lost(reason: str) -> None:
            if not outcome.done():
                outcome.set_exception(ConnectionError(reason))

        task = asyncio.create_task(self._driver.run(self._timing.reply_s, look, on_lost))
        try:
            objection = await outcome
        finally:
            task.cancel()
            await asyncio.wait([task])
        return objection.text if objection else "", "" if self._reads_setpoint else "its setpoint cannot be read back"

    async def _read(self, session: DeviceSession, readings: Readings, point: Point) -> float:
        """NaN for what the device does not have or cannot give."""
        if point not in self._driver.points:
            return math.nan
        reply = await persist(session, partial(session.read, point), self._timing)
        if point == "delivered" or point in STATE_POINTS:
            readings.take(point, reply, time.monotonic(), time.time() - session.round_trip_s / 2, 0.0)
        return math.nan if isinstance(reply, Refusal) else reply
