"""The SCADA process: registers come in from the frame path, and commands go back to it.

pymodbus decodes, serves and encodes each request. The connections are ours, because its server does not tell a
datastore who is asking, and mixes up requests that arrive while a command waits for its answer.
"""

import asyncio
import itertools
import logging
import math
import struct
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from ipaddress import ip_address
from typing import Any, cast

from pymodbus.constants import ExcCodes
from pymodbus.datastore import ModbusBaseDeviceContext
from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU

from wadc.gateway.host.child import ParentLink
from wadc.gateway.host.server_process import serve_for_parent
from wadc.gateway.serve.scada.points import ORDERS, stale

STALE_S = 2.0
ANSWER_S = 4.0
UNITS = (1, 255)  # 255 addresses a TCP device itself
READ_HOLDING, READ_INPUT, WRITE_ONE, WRITE_MANY = FUNCTIONS = 3, 4, 6, 16
HEADER, MAX_PDU_BYTES = struct.Struct(">HHHB"), 253
REFUSALS_A_MINUTE = 10  # that are journalled
CYCLIC_S, CYCLIC_ARMS = 60.0, 3


def serve(channel: ParentLink, host: str, port: int, orders: Sequence[str], clients: Sequence[str]) -> None:
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # it would log every malformed request
    server = PointServer(orders, clients, channel.send)
    asyncio.run(serve_for_parent(channel, server.protocol, (host, port), server.on_message))


class PointServer:
    """Sends ("order", (ticket, order, address, deadline)) and ("refused", (order, address, why))."""

    def __init__(
        self,
        orders: Sequence[str],
        clients: Sequence[str],
        send: Callable[[object], None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._orders, self._clients, self._send, self._clock = orders, set(map(ip_address, clients)), send, clock
        self._registers: list[int] = []
        self._received_s = -math.inf
        self._tickets = itertools.count()
        self._answers: dict[int, asyncio.Future[str]] = {}
        self._refused_s = deque([-math.inf], REFUSALS_A_MINUTE)
        self._idle_arms: dict[str, tuple[int, float]] = {}  # by client: how many in a row, and its last arm
        self._decoder = DecodePDU(True)
        self._framer = FramerSocket(self._decoder)

    def protocol(self) -> asyncio.Protocol:
        return asyncio.StreamReaderProtocol(asyncio.StreamReader(), self._converse)

    def on_message(self, message: tuple[int | None, Any]) -> None:
        """Registers, or with a ticket an order's outcome: "done", "already" or "refused"."""
        ticket, body = message
        if ticket is None:
            self._registers, self._received_s = body, self._clock()
        elif (answer := self._answers.get(ticket)) and not answer.done():
            answer.set_result(body)

    def inputs(self) -> list[int]:
        return self._registers if self._clock() - self._received_s < STALE_S else stale(self._registers)

    async def order(self, code: int, address: str) -> ExcCodes | None:
        order = ORDERS.get(code, "command")
        if why := self._why_forbidden(order, address):
            return self._refuse(order, address, why)
        idle_arms, armed_s = self._idle_arms.pop(address, (0, -math.inf))
        if code not in ORDERS:
            return ExcCodes.ILLEGAL_VALUE if code else None  # many RTUs end a pulse by writing zero
        if order == "disarm":
            return None if await self._ask(order, address) == "done" else ExcCodes.DEVICE_FAILURE
        idle_arms *= self._clock() - armed_s < CYCLIC_S
        if idle_arms >= CYCLIC_ARMS:  # it would undo every disarm at its next poll
            self._idle_arms[address] = idle_arms, self._clock()
            return self._refuse(order, address, "it writes 2 over and over; it must write 0 or 1 in between")
        outcome = await self._ask(order, address)
        self._idle_arms[address] = idle_arms + (outcome == "already"), self._clock()
        return ExcCodes.DEVICE_FAILURE if outcome == "refused" else None

    def _why_forbidden(self, order: str, address: str) -> str:
        if not self._orders:
            return "the server is read-only"
        if ip_address(address) not in self._clients:
            return "the address is not among [scada] clients"
        return '[scada] commands allows only "disarm"' if order == "arm" and order not in self._orders else ""

    def _refuse(self, order: str, address: str, why: str) -> ExcCodes:
        if len(self._refused_s) < REFUSALS_A_MINUTE or self._clock() - self._refused_s[0] > 60:
            self._refused_s.append(self._clock())
            self._send(("refused", (order, address, why)))
        return ExcCodes.ILLEGAL_FUNCTION

    async def _ask(self, order: str, address: str) -> str:
        ticket = next(self._tickets)
        self._answers[ticket] = asyncio.get_running_loop().create_future()
        self._send(("order", (ticket, order, address, self._clock() + ANSWER_S)))
        try:
            return await asyncio.wait_for(self._answers[ticket], ANSWER_S + 0.5)
        except TimeoutError:
            return "refused"
        finally:
            del self._answers[ticket]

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

    def __init__(self, server: PointServer, address: str) -> None:
        self._server, self._address, self._written = server, address, 0

    def getValues(self, func_code: int, address: int, count: int = 1) -> list[int] | ExcCodes:
        if func_code == WRITE_ONE:  # its response repeats the value
            return [self._written]
        table = self._server.inputs() if func_code == READ_INPUT else [0]
        return table[address : address + count] if address + count <= len(table) else ExcCodes.ILLEGAL_ADDRESS

    async def async_setValues(self, func_code: int, address: int, values: list[int] | list[bool]) -> ExcCodes | None:
        if address or len(values) != 1:
            return ExcCodes.ILLEGAL_ADDRESS
        self._written = values[0]
        return await self._server.order(values[0], self._address)
