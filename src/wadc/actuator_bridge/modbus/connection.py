"""One Modbus/TCP connection with one request in flight. Anything unexpected ends it, so no late reply is believed.

It is our own because pymodbus's client queues and retries, which delivers old setpoints, and switches task to write.
"""

import asyncio
import os
import socket
import struct
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import cast

from wadc.actuator_bridge.driver import Refusal

READS = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}
EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    6: "device busy",
    10: "no path to the unit",
    11: "the unit does not respond",
}
LARGEST_FRAME = 260
CONNECT_S = 2.0
RECONNECT_S = (0.1, 1.0)  # the first wait and the longest
HEADER = struct.Struct(">HHHB")  # transaction, protocol, length from here on, unit


class Lost(Exception):
    """The connection has ended; the message says why."""


Reply = tuple[int, ...] | Refusal  # the values read; none for a write


def read_request(table: str, address: int, count: int = 1) -> bytes:
    return struct.pack(">BHH", READS[table], address, count)


def parse_reply(request: bytes, reply: bytes) -> Reply | None:
    """None unless this is a well-formed answer to that request."""
    function, count = request[0], request[4]
    if len(reply) == 2 and reply[0] == function | 0x80:
        return Refusal(f"exception {reply[1]}, {EXCEPTIONS.get(reply[1], 'unknown')}")
    if function == 16:
        return () if reply == request[:5] else None
    size = 2 * count if function in (3, 4) else 1
    if len(reply) != 2 + size or (reply[0], reply[1]) != (function, size):
        return None
    return struct.unpack_from(f">{count}H", reply, 2) if function in (3, 4) else (reply[2] & 1,)


class Connection(asyncio.BufferedProtocol):
    def __init__(self, unit: int, timeout_s: float) -> None:
        self.busy = False  # stays true once the connection has ended
        self.round_trip_s = 0.0
        self.timed_out = False
        self._unit, self._timeout_s = unit, timeout_s
        self._loop = asyncio.get_running_loop()
        self._ended: asyncio.Future[str] = self._loop.create_future()
        self._buffer, self._filled = memoryview(bytearray(2 * LARGEST_FRAME)), 0
        self._transaction, self._sent_s = 0, 0.0
        self._timer: asyncio.TimerHandle | None = None

    def start(self, request: bytes, on_reply: Callable[[Reply], None]) -> None:
        """Send now. The caller has seen that the connection is not `busy`."""
        self._transmit(request)
        self.busy, self._request, self._on_reply, self._sent_s = True, request, on_reply, time.monotonic()
        if self._timer is None:  # one timer serves many requests: a new one for each would cost more than the write
            self._timer = self._loop.call_later(self._timeout_s, self._check_deadline)

    def farewell(self) -> list[bytes]:
        return []

    async def wait(self, seconds: float | None = None, until: Awaitable | None = None) -> None:
        """Sleep, but raise Lost as soon as the connection ends."""
        events = [self._ended, *([asyncio.ensure_future(until)] if until else [])]
        await asyncio.wait(events, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
        if self._ended.done():
            raise Lost(self._ended.result())

    def end(self, reason: str) -> None:
        if self._ended.done():
            return
        self.busy = True
        self._ended.set_result(reason)
        if self._timer:
            self._timer.cancel()
        if not self._transport.is_closing():
            for request in self.farewell():
                self._transmit(request)
            # A reset, not a close: the kernel must not go on retransmitting an old setpoint after a network outage.
            with suppress(OSError):
                raw = self._transport.get_extra_info("socket")
                raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self._transport.abort()

    def _transmit(self, request: bytes) -> None:
        self._transaction = self._transaction % 65535 + 1
        self._transport.write(HEADER.pack(self._transaction, 0, len(request) + 1, self._unit) + request)

    def _check_deadline(self) -> None:
        self._timer = None
        if not self.busy:
            return
        left_s = self._sent_s + self._timeout_s - time.monotonic()
        if left_s > 0:
            self._timer = self._loop.call_later(left_s, self._check_deadline)
        else:
            self.timed_out = True
            self.end(f"no reply within {self._timeout_s:g} s")

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        self.end("the device closed the connection")

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer[self._filled :]

    def buffer_updated(self, nbytes: int) -> None:
        self._filled += nbytes
        data = bytes(self._buffer[: self._filled])
        if len(data) >= 6 and (any(data[2:5]) or data[5] < 3):  # the protocol identifier, and the length
            return self.end("the reply is not Modbus/TCP")
        if len(data) < 6 or len(data) < 6 + data[5]:
            return None
        (transaction, _, length, unit), pdu = HEADER.unpack_from(data), data[HEADER.size :]
        self._filled = 0
        expected = self.busy and 6 + length == len(data) and (transaction, unit) == (self._transaction, self._unit)
        reply = parse_reply(self._request, pdu) if expected else None
        if reply is None:
            return self.end("a reply does not match its request")
        self.busy, self.round_trip_s = False, time.monotonic() - self._sent_s
        return self._on_reply(reply)


async def stay_connected(
    address: tuple[str, int], make: Callable[[], Connection], use: Callable[..., Awaitable], on_lost: Callable
) -> None:
    """Connect, `use` the connection until it is lost, and begin again, until cancelled."""
    loop, wait_s = asyncio.get_running_loop(), RECONNECT_S[0]
    while True:
        began_s = time.monotonic()
        try:
            async with asyncio.timeout(CONNECT_S):
                _, connection = await loop.create_connection(make, *address)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or str(error)
            on_lost(f"cannot connect: {cause or 'no answer'}")
        else:
            try:
                await use(connection)
            except Lost as lost:
                on_lost(str(lost))
            finally:
                connection.end("stopped")
            if time.monotonic() - began_s > RECONNECT_S[1]:
                wait_s = RECONNECT_S[0]
        await asyncio.sleep(wait_s)
        wait_s = min(2 * wait_s, RECONNECT_S[1])
