"""One Modbus/TCP connection, shared by the units behind an address, with one request in flight at a time.

It is our own because pymodbus's client queues and retries, which delivers old setpoints, and switches task to write.
"""

import asyncio
import math
import os
import socket
import ssl
import struct
import time
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import cast

from wadc.actuator_bridge.modbus.messages import Mismatch, Reply, parse_reply
from wadc.support.tls import Keyring, explain

HEADER = struct.Struct(">HHHB")  # transaction, protocol, length from here on, unit
LARGEST_FRAME = 260
ANY_UNIT = 255  # what some devices answer with, whichever unit was asked for
TURN_S = 0.1  # for which a unit that does not answer holds up the others
CONNECT_S = 2.0
RECONNECT_S = (0.1, 1.0)  # the first wait and the longest


class Lost(Exception):
    """The session has ended; the message says why."""


class ModbusConnection(asyncio.BufferedProtocol):
    """It lasts as long as a session uses it. Anything unexpected ends it, so that no late reply is believed."""

    def __init__(self) -> None:
        self.sessions: set[UnitSession] = set()
        self.ended = ""
        self.opened_s = time.monotonic()
        self._in_flight: dict[int, UnitSession] = {}  # by transaction
        self._abandoned: deque[int] = deque(maxlen=64)  # transactions of sessions that have ended
        self._queue: deque[UnitSession] = deque()
        self._turn_timer: asyncio.TimerHandle | None = None
        self._buffer, self._filled = memoryview(bytearray(2 * LARGEST_FRAME)), 0
        self._transaction, self._sent_s = 0, 0.0

    def submit(self, session: "UnitSession") -> None:
        if self._in_flight or self._queue:
            self._queue.append(session)
            self._serve_queue()
        else:
            self._begin(session)

    def leave(self, session: "UnitSession", farewell: list[bytes]) -> None:
        self.sessions.discard(session)
        self._queue = deque(each for each in self._queue if each is not session)
        self._abandoned.extend(number for number, each in self._in_flight.items() if each is session)
        self._in_flight = {number: each for number, each in self._in_flight.items() if each is not session}
        if not self._transport.is_closing():
            self._abandoned.extend([self._transmit(session.unit, request) for request in farewell])
        if self.sessions:
            self._serve_queue()
        else:
            self.ended = self.ended or "stopped"
            if self._turn_timer:
                self._turn_timer.cancel()
            # A reset, not a close: the kernel must not go on retransmitting an old setpoint after a network outage.
            with suppress(OSError):
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self._transport.abort()

    def end(self, reason: str) -> None:
        self.ended = self.ended or reason
        self._queue.clear()
        for session in list(self.sessions):
            session.end(reason)

    def _begin(self, session: "UnitSession") -> None:
        self._in_flight[self._transmit(session.unit, session.request)] = session
        self._sent_s = session.sent_s = time.monotonic()

    def _transmit(self, unit: int, request: bytes) -> int:
        self._transaction = self._transaction % 65535 + 1
        self._transport.write(HEADER.pack(self._transaction, 0, len(request) + 1, unit) + request)
        return self._transaction

    def _serve_queue(self) -> None:
        if self._queue and (self._transaction not in self._in_flight or time.monotonic() - self._sent_s >= TURN_S):
            self._begin(self._queue.popleft())
        if self._queue and not self._turn_timer:
            left_s = self._sent_s + TURN_S - time.monotonic()
            self._turn_timer = asyncio.get_running_loop().call_later(left_s, self._on_turn)

    def _on_turn(self) -> None:
        self._turn_timer = None
        self._serve_queue()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._socket = transport.get_extra_info("socket")

    def connection_lost(self, error: Exception | None) -> None:
        self.end(f"TLS: {explain(error)}" if isinstance(error, ssl.SSLError) else "the device closed the connection")

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer[self._filled :]

    def buffer_updated(self, nbytes: int) -> None:
        data, answers = bytes(self._buffer[: self._filled + nbytes]), []
        try:
            while len(data) >= HEADER.size:
                transaction, protocol, length, unit = HEADER.unpack_from(data)
                if protocol or not 3 <= length <= LARGEST_FRAME - 6:
                    return self.end("the reply is not Modbus/TCP")
                if len(data) < 6 + length:
                    break
                body, data = data[HEADER.size : 6 + length], data[6 + length :]
                if session := self._in_flight.pop(transaction, None):
                    if unit not in (session.unit, ANY_UNIT):
                        raise Mismatch("unit", unit, session.unit)
                    answers.append((session, parse_reply(session.request, body)))
                elif transaction not in self._abandoned:
                    raise Mismatch("transaction", transaction, next(iter(self._in_flight), self._transaction + 1))
        except Mismatch as mismatch:
            return self.end(str(mismatch))
        self._filled = len(data)
        self._buffer[: len(data)] = data
        for session, reply in answers:
            session.answer(reply)
        return self._serve_queue() if self._queue else None


class UnitSession:
    """One user of a connection. A unit that falls silent ends only its own session, while another is answered."""

    def __init__(self, connection: ModbusConnection, unit: int, timeout_s: float) -> None:
        self.busy = False  # stays true once the session has ended
        self.answered = False
        self.round_trip_s = self.queued_s = self.sent_s = self._asked_s = 0.0
        self.unit, self.request = unit, b""
        self._connection, self._timeout_s = connection, timeout_s
        self._loop = asyncio.get_running_loop()
        self._ended: asyncio.Future[str] = self._loop.create_future()
        self._timer: asyncio.TimerHandle | None = None
        connection.sessions.add(self)
        if connection.ended:
            connection.end(connection.ended)

    def start(self, request: bytes, on_reply: Callable[[Reply], None]) -> None:
        """The caller has seen that the session is not `busy`, or will `wait` and learn that it has ended."""
        if self.busy:
            return
        self.busy, self.request, self._on_reply, self._asked_s = True, request, on_reply, time.monotonic()
        self._connection.submit(self)
        if self._timer is None:  # one timer serves many requests: a new one for each would cost more than the write
            self._timer = self._loop.call_later(self._timeout_s, self._check_deadline)

    def answer(self, reply: Reply) -> None:
        if not self._ended.done():
            self.round_trip_s, self.queued_s = time.monotonic() - self.sent_s, self.sent_s - self._asked_s
            self.busy, self.answered = False, True
            self._on_reply(reply)

    def farewell(self) -> list[bytes]:
        """What to send, unanswered, before leaving."""
        return []

    async def wait(self, seconds: float | None = None, until: Awaitable | None = None) -> None:
        """Sleep, but raise Lost as soon as the session ends."""
        events = [self._ended, *([asyncio.ensure_future(until)] if until else [])]
        await asyncio.wait(events, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
        if self._ended.done():
            raise Lost(self._ended.result())

    def end(self, reason: str) -> None:
        if not self._ended.done():
            self.busy = True
            self._ended.set_result(reason)
            if self._timer:
                self._timer.cancel()
            self._connection.leave(self, self.farewell())

    def _check_deadline(self) -> None:
        self._timer = None
        if not self.busy:
            return
        if (left_s := self._asked_s + self._timeout_s - time.monotonic()) > 0:
            self._timer = self._loop.call_later(left_s, self._check_deadline)
            return
        reason = f"no reply within {self._timeout_s:g} s"
        if any(other.answered for other in self._connection.sessions - {self}):
            self.end(reason)
        else:
            self._connection.end(reason)


class ModbusHost:
    """One address. Many devices take a single client, so all that stands behind it shares a connection."""

    def __init__(self, host: str, port: int, keyring: Keyring | None = None) -> None:
        """With a `keyring` it speaks Modbus/TCP Security, which is the same inside mutual TLS."""
        self._keyring = keyring
        self.deaf_s = 0.0  # for which it ignores a new connection
        self._address = host, port
        self._connection: ModbusConnection | None = None
        self._connecting = asyncio.Lock()

    async def stay_connected(
        self,
        make: Callable[[ModbusConnection], UnitSession],
        use: Callable[..., Awaitable],
        on_lost: Callable[[str], None],
    ) -> None:
        """Connect, `use` a session until it is lost, and begin again, until cancelled."""
        wait_s = RECONNECT_S[0]
        while True:
            began_s = math.inf
            try:
                connection = await self._connect()
            except ssl.SSLError as error:
                on_lost(f"cannot connect: TLS: {explain(error)}")
            except OSError as error:
                cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or str(error)
                on_lost(f"cannot connect: {cause or 'no answer'}")
            else:
                session = make(connection)
                try:
                    await session.wait(max(0.0, connection.opened_s + self.deaf_s - time.monotonic()))
                    began_s = time.monotonic()
                    await use(session)
                except Lost as lost:
                    on_lost(str(lost))
                finally:
                    session.end("stopped")
            if time.monotonic() - began_s > RECONNECT_S[1]:
                wait_s = RECONNECT_S[0]
            await asyncio.sleep(wait_s)
            wait_s = min(2 * wait_s, RECONNECT_S[1])

    async def _connect(self) -> ModbusConnection:
        async with self._connecting, asyncio.timeout(CONNECT_S):
            if self._connection is None or self._connection.ended:
                _, self._connection = await asyncio.get_running_loop().create_connection(
                    ModbusConnection, *self._address, ssl=self._keyring.client() if self._keyring else None
                )
            return self._connection
