"""The actuator's end: a pymodbus server behind a register map, with the heartbeat watchdog."""

import asyncio
import logging
import math
import time
from collections import deque
from typing import cast

from pymodbus.constants import ExcCodes
from pymodbus.datastore import ModbusBaseDeviceContext, ModbusServerContext
from pymodbus.server import ModbusTcpServer

from wadc.actuator_bridge.modbus.registers import RegisterMap
from wadc.support.errors import JobFailed

TABLES = {"c": "coil", "d": "discrete", "h": "holding", "i": "input"}
WATCHDOG_S = 0.5
KEPT_WRITES = 256


class Device(ModbusBaseDeviceContext):
    """Answers to any unit number. Its owner sets `delivered_mw` and `available`, and may add to `points`."""

    def __init__(self, register_map: RegisterMap | None = None) -> None:
        self.delivered_mw = 0.0
        self.available = True
        self.port = 0
        self.writes = 0
        self._map = register_map or RegisterMap()
        self.points = dict.fromkeys([*self._map.written, *((w.table, w.address) for w in self._map.startup)], 0)
        self._history: deque[tuple[float, float, float]] = deque(maxlen=KEPT_WRITES)  # from, at most until, MW
        self._beat_s, self._watchdog_s = -math.inf, WATCHDOG_S + self._map.heartbeat_period_s
        self._server: ModbusTcpServer | None = None

    async def start(self, host: str = "127.0.0.1", port: int = 0) -> None:
        # pymodbus logs an error, with a dump of recent frames, whenever a client leaves before its reply.
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
        server = ModbusTcpServer(ModbusServerContext(self, single=True), address=(host, port))
        if not await server.listen():
            raise JobFailed(f"cannot listen for Modbus/TCP on {host}:{port}")
        self._server = server
        self.port = cast(asyncio.Server, server.transport).sockets[0].getsockname()[1]

    async def close(self) -> None:
        if self._server:
            await self._server.shutdown()
            self._server = None

    def in_loop(self, now_s: float) -> bool:
        flag = self._map.enable_table, self._map.enable_address
        enabled = self.points.get(flag, self._map.enable_value) == self._map.enable_value
        return enabled and self.available and now_s - self._beat_s < self._watchdog_s

    def setpoint_mw(self, now_s: float) -> float:
        """What the device follows now: zero unless it is enabled and the heartbeat is fresh."""
        return self._history[-1][2] if self._history and self.in_loop(now_s) else 0.0

    def mean_mw(self, start_s: float, end_s: float) -> float:
        """The setpoint averaged over an interval, so that a write counts from the moment it arrived."""
        energy, until_s = 0.0, end_s
        for from_s, expires_s, mw in reversed(self._history):
            energy += mw * max(0.0, min(until_s, expires_s) - max(from_s, start_s))
            until_s = min(until_s, from_s)
            if until_s <= start_s:
                break
        return energy / (end_s - start_s)

    def getValues(self, func_code: int, address: int, count: int = 1) -> list[int] | ExcCodes:
        self._publish()
        table = TABLES.get(self.decode(func_code), "")
        try:
            return [self.points[table, address + offset] for offset in range(count)]
        except KeyError:
            return ExcCodes.ILLEGAL_ADDRESS

    def setValues(self, func_code: int, address: int, values: list[int] | list[bool]) -> ExcCodes | None:
        table = TABLES.get(self.decode(func_code), "")
        changes = {(table, address + offset): int(value) for offset, value in enumerate(values)}
        if not changes.keys() <= self.points.keys():
            return ExcCodes.ILLEGAL_ADDRESS
        now_s, heartbeat = time.time(), self._map.words_of("heartbeat")
        if any(changes.get(place, self.points[place]) != self.points[place] for place in heartbeat):
            self._beat_s = now_s
        self.points.update(changes)
        self.writes += 1
        mw = self._map.setpoint.decode([self.points[place] for place in self._map.words_of("setpoint")])
        self._history.append(
            (now_s, self._beat_s + self._watchdog_s, mw if self.in_loop(now_s) and math.isfinite(mw) else 0.0)
        )
        return None

    def _publish(self) -> None:
        if self._map.readback_table != "none":
            for offset, word in enumerate(self._map.readback.encode(self.delivered_mw)):
                self.points[self._map.readback_table, self._map.readback_address + offset] = word
        if contact := self._map.availability:
            self.points[contact.table, contact.address] = contact.closed_value ^ (not self.available) << (
                contact.bit or 0
            )
