"""The PMU's side: answers commands, and sends the data frames that it is given."""

import asyncio
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from .config import Config
from .config_frames import encode_config
from .framer import Framer
from .frames import Command, FrameError, FrameType, encode_frame, read_command, read_prefix

MAX_BACKLOG_BYTES = 16 << 20  # a client further behind than this is cut off
MAX_UDP_CLIENTS = 64
DATAGRAM_BYTES = 60_000
CONFIG_ASKED = {Command.SEND_CFG1: FrameType.CFG1, Command.SEND_CFG2: FrameType.CFG2, Command.SEND_CFG3: FrameType.CFG3}

Write = Callable[[bytes], None]


@dataclass(frozen=True, eq=False)
class Subscriber:
    """A receiver that has data turned on. It is a new object each time that data is turned on anew."""

    send: Write


class Server:
    """One stream. Assign to `config` to change it; to announce that in STAT bit 10 is up to the caller.

    A configuration that CFG-2 cannot hold (long names, hundreds of stations) is given as CFG-3 only.
    """

    def __init__(self, config: Config, *, header: str = "") -> None:
        encode_config(config, FrameType.CFG3)  # refuse now what no client could be told
        self.config, self.header = config, header
        self.port = 0
        self._tcp: asyncio.Server | None = None
        self._udp: list[asyncio.DatagramTransport] = []
        self._connections: set[asyncio.Transport] = set()
        self._listeners: dict[object, Subscriber] = {}
        self._data_route: Write | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    @property
    def listeners(self) -> int:
        """How many receivers have data turned on."""
        return len(self._listeners)

    @property
    def subscribers(self) -> list[Subscriber]:
        """For sending each receiver frames of its own."""
        return list(self._listeners.values())

    async def start(self, host: str = "127.0.0.1", port: int = 0, *, data_to: tuple[str, int] | None = None) -> None:
        """Takes commands over TCP. With `data_to`, data frames go there over UDP."""
        if data_to:
            self._data_route = await self._open_route(data_to, host)
        self._tcp = await asyncio.get_running_loop().create_server(lambda: Connection(self), host, port)
        self.port = self._tcp.sockets[0].getsockname()[1]

    async def start_udp(self, host: str = "127.0.0.1", port: int = 0) -> None:
        """Takes commands over UDP, and answers to where they came from."""
        loop = asyncio.get_running_loop()
        transport, _ = await loop.create_datagram_endpoint(lambda: _Datagrams(self), (host, port))
        self._udp.append(transport)
        self.port = transport.get_extra_info("sockname")[1]

    async def stream_to(self, host: str, port: int, *, source: str = "127.0.0.1") -> None:
        """Sends to an address or a multicast group unasked, from this host's address `source`."""
        self._listeners[host, port] = Subscriber(await self._open_route((host, port), source))

    def send(self, frame: bytes) -> None:
        """To every listener; never blocks."""
        for subscriber in self.subscribers:
            subscriber.send(frame)

    async def close(self) -> None:
        self._listeners.clear()
        for connection in tuple(self._connections):
            connection.abort()
        while self._udp:
            self._udp.pop().close()
        if self._tcp:
            self._tcp.close()
        await asyncio.sleep(0)  # transports close their sockets on the next turn

    async def _open_route(self, destination: tuple[str, int], source: str) -> Write:
        transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(asyncio.DatagramProtocol, (source, 0))
        self._udp.append(transport)
        sock = transport.get_extra_info("socket")
        if sock.family == socket.AF_INET:
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(sock.getsockname()[0]))
        return partial(_send_datagrams, transport, destination)

    def _obey(self, frame: bytes, client: object, reply: Write) -> FrameType | None:
        """Answers a command, and returns the kind of configuration that it sent, if any.

        As the standard has it, a wrong IDCODE and a command that cannot be met get no answer.
        """
        prefix, config = read_prefix(frame), self.config
        if prefix.type is not FrameType.COMMAND or prefix.idcode != config.idcode:
            return None
        with suppress(FrameError):
            command = read_command(frame)
            if command == Command.DATA_ON:
                self._listeners.setdefault(client, Subscriber(self._data_route or reply))
            elif command == Command.DATA_OFF:
                self._listeners.pop(client, None)
            elif command == Command.SEND_HEADER:
                text = self.header.encode()
                reply(encode_frame(FrameType.HEADER, config.idcode, text, time.time(), config.time_base))
            elif command in CONFIG_ASKED:
                for piece in encode_config(config, CONFIG_ASKED[Command(command)], time.time()):
                    reply(piece)
                return CONFIG_ASKED[Command(command)]
        return None


class Connection(asyncio.Protocol):
    """One TCP client."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._framer = Framer(server.config.idcode)
        self.configs_asked: set[FrameType] = set()  # the kinds that it reads

    @property
    def is_listening(self) -> bool:
        return self in self._server._listeners

    def connection_made(self, transport: Any) -> None:
        self.transport = transport
        transport.set_write_buffer_limits(MAX_BACKLOG_BYTES)
        self._server._connections.add(transport)

    def data_received(self, data: bytes) -> None:
        for frame in self._framer.feed(data):
            if kind := self._server._obey(frame, self, self.write):
                self.configs_asked.add(kind)

    def write(self, frame: bytes) -> None:
        """Never blocks."""
        if not self.transport.is_closing():
            self.transport.write(frame)

    def pause_writing(self) -> None:
        self.transport.abort()

    def connection_lost(self, error: Exception | None) -> None:
        self._server._connections.discard(self.transport)
        self._server._listeners.pop(self, None)


class _Datagrams(asyncio.DatagramProtocol):
    def __init__(self, server: Server) -> None:
        self._server = server

    def connection_made(self, transport: Any) -> None:
        self._transport = transport

    def datagram_received(self, data: bytes, address: tuple[Any, ...]) -> None:
        if address in self._server._listeners or self._server.listeners < MAX_UDP_CLIENTS:
            for frame in Framer().feed(data):
                self._server._obey(frame, address, partial(_send_datagrams, self._transport, address))


def _send_datagrams(transport: asyncio.DatagramTransport, address: tuple[Any, ...], frame: bytes) -> None:
    for at in range(0, len(frame), DATAGRAM_BYTES):
        transport.sendto(frame[at : at + DATAGRAM_BYTES], address)
