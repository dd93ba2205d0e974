"""A setpoint as Modbus requests. All that does not change is worked out once, since this is on the frame path."""

import struct

from wadc.actuator_bridge.modbus.connection import write_head
from wadc.actuator_bridge.modbus.registers import RegisterMap

HEARTBEAT_AND_ENABLE = struct.Struct(">HH")


class Updates:
    def __init__(self, registers: RegisterMap) -> None:
        self._pack, order = registers.setpoint.pack, registers.written_addresses
        self._blocks = [
            (write_head(run[0], len(run)), [2 * order.index(address) for address in run]) for run in registers.blocks
        ]
        self._in_order = registers.blocks == [list(order)]
        self._size = 2 * len(order)

    def requests(self, mw: float, heartbeat: int, enabled: bool) -> list[bytes]:
        words = self._pack(mw) + HEARTBEAT_AND_ENABLE.pack(heartbeat, enabled)
        if self._in_order:
            return [self._blocks[0][0] + words[: self._size]]
        return [head + b"".join(words[at : at + 2] for at in offsets) for head, offsets in self._blocks]
