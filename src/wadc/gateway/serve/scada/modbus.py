"""The Modbus/TCP server that a substation's RTU polls: the points as input registers, and a register for commands.

pymodbus decodes, serves and encodes each request. The connections are ours, because its server does not tell a
datastore who is asking, and mixes up requests that arrive while a command waits for its answer.
"""

import asyncio
import logging
import math
import struct
from contextlib import closing, suppress
from typing import Any, cast

from pymodbus.constants import ExcCodes
from pymodbus.datastore import ModbusBaseDeviceContext
from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU

from wadc.gateway.host.processes import ParentLink
from wadc.gateway.host.server_process import serve_for_parent
from wadc.gateway.serve.points import (
    ACTUATOR_COUNT,
    ACTUATORS_AT,
    ESTIMATE_AGE,
    HEARTBEAT,
    LARGEST_FLOAT32,
    STALE,
    WIDTH,
    Kind,
    Point,
    Value,
)
from wadc.gateway.serve.scada.outstation import Outcome, Outstation
from wadc.gateway.serve.scada.point_list import ORDER_CODES
from wadc.site.scada import Scada

UNITS = (1, 0, 255)  # the Modbus/TCP guide has 255 and 0 address the TCP device itself
READ_HOLDING, READ_INPUT, WRITE_ONE, WRITE_MANY = FUNCTIONS = 3, 4, 6, 16
HEADER, MAX_PDU_BYTES = struct.Struct(">HHHB"), 253
EXCEPTIONS = {Outcome.FORBIDDEN: ExcCodes.ILLEGAL_FUNCTION, Outcome.FAILED: ExcCodes.DEVICE_FAILURE}
UNKNOWN_WORD = 0xFFFF


def serve(channel: ParentLink, table: Scada) -> None:
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # it would log every malformed request
    outstation = Outstation(table.orders, table.clients, channel.send)
    protocol = ModbusServer(outstation).protocol
    asyncio.run(serve_for_parent(channel, protocol, table.address, outstation.on_message, table.tls))


def input_registers(values: dict[Point, Value]) -> list[int]:
    """The points as registers, from address 0. The gaps read as zero, so that an RTU may poll across them."""
    actuators = int(values[ACTUATOR_COUNT] or 0)
    if values[STALE]:  # Modbus has no quality, so the old values must go
        kept = {HEARTBEAT: values[HEARTBEAT], ACTUATOR_COUNT: actuators, STALE: True, ESTIMATE_AGE: None}
        values = {point: None if point.kind is Kind.FLOAT else 0 for point in values} | kept
    words = [0] * (ACTUATORS_AT + WIDTH * actuators)
    for point, value in values.items():
        if point.kind is Kind.FLOAT:
            known = value is not None and abs(value) < LARGEST_FLOAT32
            words[point.register : point.register + 2] = struct.unpack(
                ">HH", struct.pack(">f", value if known else math.nan)
            )
        elif point.kind is Kind.FLAG:
            words[point.register] |= bool(value) << point.bit
        else:
            words[point.register] = UNKNOWN_WORD if value is None else min(int(value), UNKNOWN_WORD)
    return words


class ModbusServer:
    def __init__(self, outstation: Outstation) -> None:
        self.outstation = outstation
        self._values: dict[Point, Value] = {}
        self._registers: list[int] = []
        self._decoder = DecodePDU(True)
        self._framer = FramerSocket(self._decoder)

    def protocol(self) -> asyncio.Protocol:
        return asyncio.StreamReaderProtocol(asyncio.StreamReader(), self._converse)

    def inputs(self) -> list[int]:
        """The input registers, laid out once for each sample however often they are polled."""
        if (values := self.outstation.values()) is not self._values:
            self._values, self._registers = values, input_registers(values)
        return self._registers

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """One request at a time, until the client leaves or speaks something other than Modbus/TCP."""
        # Python 3.11 prints a traceback for a handler that is cancelled, as each is when the gateway stops.
        with closing(writer), suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            view = _ClientView(self, (writer.get_extra_info("peername") or ["0.0.0.0"])[0])
            while True:
                transaction, protocol, size, unit = HEADER.unpack(await reader.readexactly(HEADER.size))
                if protocol or not 0 < size - 1 <= MAX_PDU_BYTES:
                    return
                response = await self._respond(unit, await reader.readexactly(size - 1), view)
                response.transaction_id, response.dev_id = transaction, unit
                writer.write(self._framer.buildFrame(response))
                await writer.drain()
                await asyncio.sleep(0)  # or a client that never pauses would starve the others

    async def _respond(self, unit: int, pdu: bytes, view: "_ClientView") -> ModbusPDU:
        function = pdu[0] & 0x7F
        if unit not in UNITS:
            return ExceptionResponse(function, ExcCodes.GATEWAY_NO_RESPONSE)
        if pdu[0] not in FUNCTIONS:
            return ExceptionResponse(function, ExcCodes.ILLEGAL_FUNCTION)
        with suppress(struct.error, ValueError):
            # pymodbus takes requests of the wrong length as well, and a garbled one must not arm.
            if (request := self._decoder.decode(pdu)) and request.encode() == pdu[1:]:
                return await request.update_datastore(cast(Any, view))
        return ExceptionResponse(function, ExcCodes.ILLEGAL_VALUE)


class _ClientView(ModbusBaseDeviceContext):
    """The registers as one connection has them."""

    def __init__(self, server: ModbusServer, address: str) -> None:
        self._server, self._address, self._written = server, address, 0

    def getValues(self, func_code: int, address: int, count: int = 1) -> list[int] | ExcCodes:
        if func_code == WRITE_ONE:  # its response repeats the value
            return [self._written]
        table = self._server.inputs() if func_code == READ_INPUT else [0]
        return table[address : address + count] if address + count <= len(table) else ExcCodes.ILLEGAL_ADDRESS

    async def async_setValues(self, func_code: int, address: int, values: list[int] | list[bool]) -> ExcCodes | None:
        if address or len(values) != 1:
            return ExcCodes.ILLEGAL_ADDRESS
        self._written, outstation = values[0], self._server.outstation
        if command := ORDER_CODES.get(self._written):
            return EXCEPTIONS.get(await outstation.carry_out(command, self._address))
        if not outstation.permits("command", self._address):
            return ExcCodes.ILLEGAL_FUNCTION
        outstation.end_pulse(self._address)
        return ExcCodes.ILLEGAL_VALUE if self._written else None  # many RTUs end a pulse by writing zero
