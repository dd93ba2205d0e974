"""An actuator behind a register map."""

import struct
from collections.abc import Awaitable, Callable
from functools import partial
from operator import itemgetter

from wadc.actuator_bridge.driver import Point, Refusal, Update
from wadc.actuator_bridge.modbus.connection import Connection, Reply, read_request, stay_connected
from wadc.actuator_bridge.modbus.registers import RegisterMap
from wadc.actuator_bridge.modbus.url import parse_url

HEARTBEAT_AND_ENABLE = struct.Struct(">HH")


class ModbusDriver:
    def __init__(self, url: str, unit: int, registers: RegisterMap) -> None:
        self._address, self._unit, self._pack = parse_url(url), unit, registers.setpoint.pack
        self.readers, self.within = registers.readers, registers.setpoint.within
        self.points = {point: f"{table} {address}" for point, (table, address, *_) in self.readers.items()}
        self.echoes_heartbeat, order = registers.heartbeat_reads_back, registers.written_addresses
        self._blocks = []  # worked out once, since `requests` is on the frame path
        for run in registers.blocks:
            pick = itemgetter(*(2 * order.index(address) + byte for address in run for byte in (0, 1)))
            self._blocks.append((struct.pack(">BHHB", 16, run[0], len(run), 2 * len(run)), pick))

    def requests(self, setpoint: float, heartbeat: int, enabled: bool) -> list[bytes]:
        words = self._pack(setpoint) + HEARTBEAT_AND_ENABLE.pack(heartbeat, enabled)
        return [head + bytes(pick(words)) for head, pick in self._blocks]

    async def run(self, reply_s: float, use: Callable[..., Awaitable], on_lost: Callable[[str], None]) -> None:
        await stay_connected(self._address, partial(ModbusSession, self, self._unit, reply_s), use, on_lost)


class ModbusSession(Connection):
    def __init__(self, driver: ModbusDriver, unit: int, reply_s: float) -> None:
        super().__init__(unit, reply_s)
        self._driver = driver
        self.last_words: Callable[[], Update | None] = lambda: None

    def farewell(self) -> list[bytes]:
        return self._driver.requests(*update) if (update := self.last_words()) else []

    def write(self, update: Update, done: Callable[[Refusal | None], None]) -> None:
        self._blocks, self._done = self._driver.requests(*update), done
        self._write_next(())

    def _write_next(self, reply: Reply) -> None:
        if isinstance(reply, Refusal) or not self._blocks:
            return self._done(reply if isinstance(reply, Refusal) else None)
        return self.start(self._blocks.pop(0), self._write_next)

    def read(self, point: Point, done: Callable[[float | Refusal], None]) -> None:
        table, address, count, decode = self._driver.readers[point]
        request = read_request(table, address, count)
        self.start(request, lambda reply: done(reply if isinstance(reply, Refusal) else decode(reply)))
