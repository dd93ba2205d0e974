"""An actuator behind a register map."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from operator import itemgetter

from wadc.actuator_bridge.driver import Point, Refusal, Update
from wadc.actuator_bridge.modbus.connection import ModbusConnection, ModbusHost, UnitSession
from wadc.actuator_bridge.modbus.messages import WRITE_COIL, Reply, read_request, write_head
from wadc.actuator_bridge.modbus.registers import RegisterMap

COIL_ON = 0xFF00


class ModbusDriver:
    def __init__(self, host: ModbusHost, unit: int, registers: RegisterMap, quantity: str = "MW") -> None:
        self._host, self._unit, self._registers, self.quantity = host, unit, registers, quantity
        self.within, self.resolution = registers.setpoint.within, registers.setpoint.resolution
        self.echoes_heartbeat, self.reads_total = registers.heartbeat_reads_back, registers.readback_is_total
        self.heartbeat_wrap = int(registers.heartbeat.largest) + 1
        places = dict(registers.places)
        if not registers.setpoint_reads_back:
            del places["setpoint"]
        self.points = {point: f"{table} {address}" for point, (table, address, _) in places.items()}
        self._places, self.harmless = places, registers.setpoint.swap_proof
        self._other_order = f'`registers.word_order = "{registers.setpoint.swapped().word_order}"`'
        self.alternative = self._other_order if registers.setpoint.width == 2 else ""
        self.use_alternative(False)
        self.startup = [self._write_one(each.table, each.address, each.value) for each in registers.startup]
        # All that does not change is worked out once, since `requests` is on the frame path.
        self._pack_heartbeat = registers.heartbeat.pack
        values = registers.disable_value, registers.enable_value
        on_coil = registers.enable_table == "coil"
        self._flags = [(COIL_ON * value if on_coil else value).to_bytes(2) for value in values]
        self._blocks = [self._block(run) for run in _runs(registers)]

    def unready(self, value: float) -> str:
        contact = self._registers.availability
        assert contact is not None
        if contact.is_closed(int(value)):
            return ""
        return f"it reports itself unavailable on {contact}{contact.explain(int(value), 'available_values')}"

    def use_alternative(self, on: bool) -> None:
        """The other word order. The heartbeat keeps its own, so that it still reads back as it was written."""
        self._pack_setpoint = (self._registers.setpoint.swapped() if on else self._registers.setpoint).pack
        self.reads = {point: (read_request(*place), self._decoder(point, on)) for point, place in self._places.items()}

    def explain(self, readback: float, plausible: float) -> str:
        coding = self._registers.readback
        advice = "check the `registers` table; a readback of the whole output needs `readback_is_total = true`"
        if coding.width == 1 or not abs(coding.swapped().decode(coding.encode(readback))) <= plausible:
            return advice
        if abs(readback) > plausible:
            return f"its words seem swapped: try {self._other_order}"
        return f"{advice}; if its words are swapped, try {self._other_order}"

    def requests(self, setpoint: float, heartbeat: int, enabled: bool, new_heartbeat: bool = True) -> list[bytes]:
        words = self._pack_setpoint(setpoint) + self._pack_heartbeat(heartbeat) + self._flags[enabled]
        return [head + bytes(pick(words)) for head, pick, always in self._blocks if always or new_heartbeat]

    async def run(self, reply_s: float, use: Callable[..., Awaitable], on_lost: Callable[[str], None]) -> None:
        await self._host.stay_connected(partial(ActuatorSession, self, self._unit, reply_s), use, on_lost)

    def _decoder(self, point: Point, swapped: bool) -> Callable[[Sequence[int]], float]:
        registers = self._registers
        if point == "enabled":
            return lambda words: words[0] == registers.enable_value
        if point == "ready":
            return itemgetter(0)
        if point == "heartbeat":
            return registers.heartbeat.decode
        coding = {"setpoint": registers.setpoint, "delivered": registers.readback}.get(point, registers.headroom)
        return (coding.swapped() if swapped else coding).decode

    def _write_one(self, table: str, address: int, value: int) -> bytes:
        if table == "coil":
            return write_head(WRITE_COIL, address) + (COIL_ON * value).to_bytes(2)
        return write_head(self._registers.write_function, address) + value.to_bytes(2, signed=value < 0)

    def _block(self, run: list[tuple[str, int]]) -> tuple[bytes, itemgetter, bool]:
        """A request's head, which bytes of an update follow it, and whether it holds more than the heartbeat."""
        registers, (table, address) = self._registers, run[0]
        words = [registers.written.index(place) for place in run]
        heartbeat = range(registers.setpoint.width, registers.setpoint.width + registers.heartbeat.width)
        head = write_head(WRITE_COIL if table == "coil" else registers.write_function, address, len(run))
        return head, itemgetter(*(2 * word + byte for word in words for byte in (0, 1))), set(words) != set(heartbeat)


def _runs(registers: RegisterMap) -> list[list[tuple[str, int]]]:
    """The written places, in runs that take one request each."""
    runs: list[list[tuple[str, int]]] = []
    for table, address in sorted(registers.written):
        if runs and runs[-1][-1] == (table, address - 1) and registers.write_function == 16:
            runs[-1].append((table, address))
        else:
            runs.append([(table, address)])
    # The setpoint goes first, so that a new heartbeat or enable flag never vouches for an old value.
    setpoint, heartbeat = ("holding", registers.setpoint_address), ("holding", registers.heartbeat_address)
    return sorted(runs, key=lambda run: (setpoint not in run, heartbeat in run))


class ActuatorSession(UnitSession):
    def __init__(self, driver: ModbusDriver, unit: int, reply_s: float, connection: ModbusConnection) -> None:
        self._driver, self._heartbeat = driver, -1  # the last that the device has taken
        self.last_words: Callable[[], Update | None] = lambda: None
        super().__init__(connection, unit, reply_s)

    def farewell(self) -> list[bytes]:
        return self._driver.requests(*update) if (update := self.last_words()) else []

    def start_up(self, done: Callable[[Refusal | None], None]) -> None:
        self._left, self._done = list(self._driver.startup), done
        self._write_next(())

    def write(self, update: Update, done: Callable[[Refusal | None], None]) -> None:
        self._left, self._done = self._driver.requests(*update, update[1] != self._heartbeat), done
        self._heartbeat = update[1]
        self.start(self._left.pop(0), self._write_next)

    def _write_next(self, reply: Reply) -> None:
        if isinstance(reply, Refusal):
            self._heartbeat = -1
            self._done(reply)
        elif self._left:
            self.start(self._left.pop(0), self._write_next)
        else:
            self._done(None)

    def read(self, point: Point, done: Callable[[float | Refusal], None]) -> None:
        request, decode = self._driver.reads[point]
        self.start(request, lambda reply: done(reply if isinstance(reply, Refusal) else decode(reply)))
