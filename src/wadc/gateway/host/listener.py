"""A TCP server that idle clients cannot crowd out."""

import asyncio
import os
import resource
import socket
import ssl
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

from wadc.support.errors import JobFailed
from wadc.support.tls import explain

MAX_CLIENTS = 256
HANDSHAKE_S = 10.0


class Guard(NamedTuple):
    """What makes a server speak TLS."""

    context: Callable[[], ssl.SSLContext]  # asked for each client
    on_refusal: Callable[[str, str], None]  # with the client's address, and why


async def listen(
    protocol: Callable[[], asyncio.Protocol], host: str, port: int, guard: Guard | None = None
) -> asyncio.Server:
    """When there are too many clients, one that has never spoken makes room, or else the one silent for longest."""
    files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    room = MAX_CLIENTS if files == resource.RLIM_INFINITY else min(MAX_CLIENTS, files // 8)
    clients: OrderedDict[_Client, asyncio.Transport] = OrderedDict()
    try:
        # A few backlogs of clients can be accepted before the first of them is counted.
        return await asyncio.get_running_loop().create_server(
            lambda: _TlsClient(protocol, guard, clients, room) if guard else _Client(protocol(), clients, room),
            host,
            port,
            backlog=room,
        )
    except OSError as error:
        raise JobFailed(_cannot_listen(host, port, error)) from None


def listening_fault(host: str, port: int) -> str:
    """Why a server could not have this address now, or empty. It may wait for the resolver."""
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        socket.create_server(address, family=family).close()
    except OSError as error:
        return _cannot_listen(host, port, error)
    return ""


def _cannot_listen(host: str, port: int, error: OSError) -> str:
    cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or error
    return f"cannot listen on {host}:{port}: {cause}"


class _Client(asyncio.Protocol):
    """Passes everything on, and keeps `clients` in the order in which they were last heard."""

    def __init__(self, inner: asyncio.Protocol, clients: OrderedDict["_Client", asyncio.Transport], room: int) -> None:
        self._inner, self._clients, self._room = inner, clients, room
        self._has_spoken = False

    def connection_made(self, transport: Any) -> None:
        self._inner.connection_made(transport)
        if transport.is_closing():  # it was turned away, and takes nobody's place
            return
        if len(self._clients) >= self._room:
            mute = (each for each in self._clients if not each._has_spoken)
            self._clients.pop(next(mute, next(iter(self._clients)))).abort()
        self._clients[self] = transport

    def data_received(self, data: bytes) -> None:
        self._has_spoken = True
        if self in self._clients:
            self._clients.move_to_end(self)
        self._inner.data_received(data)

    def eof_received(self) -> bool | None:
        return self._inner.eof_received()

    def pause_writing(self) -> None:
        self._inner.pause_writing()

    def resume_writing(self) -> None:
        self._inner.resume_writing()

    def connection_lost(self, error: Exception | None) -> None:
        self._clients.pop(self, None)
        self._inner.connection_lost(error)


class _TlsClient(_Client):
    """Counts as a client from the start, but its protocol is made only once the peer has proved who it is."""

    def __init__(
        self,
        protocol: Callable[[], asyncio.Protocol],
        guard: Guard,
        clients: OrderedDict[_Client, asyncio.Transport],
        room: int,
    ) -> None:
        self._early = _EarlyData()
        super().__init__(self._early, clients, room)
        self._protocol, self._guard = protocol, guard

    def connection_made(self, transport: Any) -> None:
        transport.pause_reading()
        super().connection_made(transport)
        self._handshake = asyncio.create_task(self._shake_hands(transport))

    async def _shake_hands(self, plain: asyncio.Transport) -> None:
        address = (plain.get_extra_info("peername") or ["?"])[0]
        secure = None
        try:
            if not plain.is_closing():
                async with asyncio.timeout(HANDSHAKE_S):
                    secure = await asyncio.get_running_loop().start_tls(
                        plain, self, self._guard.context(), server_side=True
                    )
        except ssl.SSLError as error:
            self._guard.on_refusal(address, explain(error))
        except OSError:
            pass  # it left, or said nothing, as a port scan does
        if secure is None or self not in self._clients:
            self._clients.pop(self, None)
            return plain.abort()
        self._inner, self._has_spoken = self._protocol(), True
        self._inner.connection_made(secure)
        if self._early.data and not secure.is_closing():
            self._inner.data_received(self._early.data)


class _EarlyData(asyncio.Protocol):
    """Keeps what comes in one piece with the end of a handshake."""

    data = b""

    def data_received(self, data: bytes) -> None:
        self.data += data
