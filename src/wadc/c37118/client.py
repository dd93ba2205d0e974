"""Keeps one stream coming: connects, fails over and reconnects, over TCP or UDP."""

import asyncio
import os
import socket
import ssl
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from itertools import cycle
from typing import Any, Protocol

from wadc.support.tls import explain as explain_tls

from . import datagrams
from .config import Config
from .data import compile_codec
from .framer import Framer
from .frames import Command, encode_command
from .session import Handler, Session
from .url import Endpoint, parse_url

TICK_S = 0.5
FIRST_RETRY_S, LAST_RETRY_S = 0.1, 2.0
STEADY_S = 10.0  # a connection that ends sooner counts as a failed attempt
READ_BYTES = 1 << 15  # at a time, so that one backlog does not hold up the other streams
MAX_GATHERED_BYTES = 4096

Send = Callable[[bytes], object]


class TlsContexts(Protocol):
    """Asked at each new connection: `client` for a tls:// URL, and `server` for tls-listen://."""

    def client(self) -> ssl.SSLContext: ...

    def server(self) -> ssl.SSLContext: ...


class Client:
    """Receives the stream `idcode` from `url`, or from the first of `backup_urls` that works.

    `config` is a stored configuration, for a device that sends none. `interface` is the one to join a multicast
    group on. `senders` are the hosts whose datagrams, or connections to us, count.
    With `listen_only`, no command is ever sent. `tls` is needed for the URLs that use it.
    A connection that gives no usable data for `timeout_s` is given up.

    Set `gather_s` to have the kernel gather that much of a TCP stream before it wakes us, which is far cheaper for
    hundreds of streams. Only the last frame of each read is then timed; the others are taken to have come evenly.
    """

    def __init__(
        self,
        url: str,
        idcode: int,
        handler: Handler,
        *,
        config: Config | None = None,
        interface: str | None = None,
        senders: Sequence[str] = (),
        listen_only: bool = False,
        backup_urls: Sequence[str] = (),
        timeout_s: float = 5.0,
        tls: TlsContexts | None = None,
    ) -> None:
        if not 0 <= idcode <= 0xFFFF:
            raise ValueError(f"IDCODE is 0 to 65535, not {idcode}")
        if config and config.idcode != idcode:
            raise ValueError(f"the stored configuration is that of IDCODE {config.idcode}, not {idcode}")
        self._endpoints = [parse_url(each) for each in (url, *backup_urls)]
        if tls is None and any(endpoint.tls for endpoint in self._endpoints):
            raise ValueError(f"{url!r} needs a certificate")
        self._tls = tls
        self._idcode, self._handler, self.gather_s = idcode, handler, 0.0
        self._tcp: socket.socket | None = None
        self._gathered, self._period_s, self._read_s = 1, 0.0, 0.0  # frames a read, their spacing, the last read
        self._interface, self._senders = interface, senders
        self._listen_only, self._timeout_s = listen_only, timeout_s
        self._session = Session(idcode, handler, config, timeout_s)
        self._listeners: dict[Endpoint, socket.socket] = {}  # open from one connection to the next
        compile_codec()

    @property
    def config_frames(self) -> bytes:
        """The configuration in use as the device sent it, which `load_config` reads; empty if it sent none."""
        return b"".join(self._session.config_frames)

    @property
    def other_idcodes(self) -> frozenset[int]:
        """Some of the IDCODEs that were heard and dropped."""
        return frozenset(self._session.other_idcodes)

    async def header_frame(self, timeout_s: float = 1.0) -> bytes | None:
        """Asks for the header while `run` is connected. Many devices have none, and say nothing."""
        self._session.ask_for_header(time.time())
        for _ in range(round(timeout_s / 0.02)):
            if self._session.header_frame:
                break
            await asyncio.sleep(0.02)
        return self._session.header_frame or None

    async def run(self) -> None:
        """Runs until it is cancelled, or the handler raises."""
        try:
            await self._go_round()
        finally:
            while self._listeners:
                self._listeners.popitem()[1].close()

    async def _go_round(self) -> None:
        retry_s = FIRST_RETRY_S
        for endpoint in cycle(self._endpoints):
            began_s = time.monotonic()
            reason = await self._follow(endpoint)
            steady = self._session.flowing and time.monotonic() - began_s > STEADY_S
            self._session.close()
            self._handler.on_link(False, f"{endpoint}: {reason}")
            if steady or endpoint in self._listeners:  # a device that connects to us keeps its own pace
                retry_s = FIRST_RETRY_S
            if not steady and endpoint is self._endpoints[-1]:
                await asyncio.sleep(retry_s)
                retry_s = min(2 * retry_s, LAST_RETRY_S)

    async def _follow(self, endpoint: Endpoint) -> str:
        """One connection, from its start to the reason for its end."""
        self._tcp, self._gathered = None, 1
        ended: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        with ExitStack() as stack:
            try:
                async with asyncio.timeout(self._timeout_s):
                    send = await self._connect(endpoint, ended, stack)
            except TimeoutError:
                return f"no connection within {self._timeout_s:g} s"
            except OSError as error:
                return _explain(error)
            self._open_session(endpoint, None if self._listen_only else send, stack)
            while not ended.done():
                await asyncio.wait([ended], timeout=TICK_S)
                if not ended.done():
                    self._gather()
                reason = None if ended.done() else self._session.tick(time.time())
                if reason and not endpoint.commanded and len(self._endpoints) == 1 and not self._session.flowing:
                    # Nowhere else to go, and closing the socket might miss a configuration sent once a minute.
                    self._handler.on_link(False, f"{endpoint}: {reason}")
                    self._session.keep_waiting(time.time())
                elif reason:
                    return reason
            return ended.result()

    def _gather(self) -> None:
        """Only while data flows: the last frames before a silence must not be left in the kernel."""
        layout, frames = self._session.layout, 1
        if not (self._tcp and layout and sys.platform == "linux"):
            return
        if self._session.is_steady and time.time() - self._read_s < 2 * self.gather_s:
            frames = max(1, min(int(self.gather_s * layout.config.rate_hz), MAX_GATHERED_BYTES // layout.frame_bytes))
        if frames != self._gathered:
            self._gathered, self._period_s = frames, 1 / layout.config.rate_hz
            with suppress(OSError):  # it has just been closed
                self._tcp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, (frames - 1) * layout.frame_bytes + 1)

    def _open_session(self, endpoint: Endpoint, send: Send | None, stack: ExitStack) -> None:
        def command(code: Command) -> None:
            if send:
                with suppress(OSError):  # as good as lost on the way, and repeated like that
                    send(encode_command(self._idcode, code, time.time()))

        self._session.open(time.time(), str(endpoint), command if send else None, endpoint.config)
        # Datagrams do not stop when we leave. Those to a group are left on, for its other members.
        if endpoint.data.scheme != "multicast" if endpoint.data else endpoint.scheme == "udp":
            stack.callback(command, Command.DATA_OFF)

    async def _connect(self, endpoint: Endpoint, ended: asyncio.Future[str], stack: ExitStack) -> Send | None:
        senders = {address for host in self._senders for address in await _resolve(host)}
        local = endpoint.data if endpoint.commanded else endpoint
        local_host = (await _resolve(local.host))[0] if local else ""

        def listen(host: str, port: int, default_senders: set[str]) -> socket.socket:
            subscriber = datagrams.PortUser(
                self._idcode,
                senders or default_senders,
                self._timeout_s,
                self._receiver(ended),
                lambda: self._handler.on_drop("foreign_sender"),
            )
            return stack.enter_context(datagrams.subscribe(subscriber, host, port, self._interface))

        if endpoint.scheme in ("tcp", "tcp-listen"):
            loop, make = asyncio.get_running_loop(), lambda: _TcpReader(self._receiver(ended), ended)
            tls = self._tls if endpoint.tls else None
            if endpoint.scheme == "tcp":
                context = tls.client() if tls else None
                transport, stream = await loop.create_connection(make, endpoint.host, endpoint.port, ssl=context)
            else:
                accepted, context = await self._accept(endpoint, senders), tls.server() if tls else None
                transport, stream = await loop.connect_accepted_socket(make, accepted, ssl=context)
            stack.callback(transport.abort if tls else transport.close)  # to close TLS would wait for a silent peer
            self._tcp = None if local or tls else transport.get_extra_info("socket")
            if local:
                listen(local_host, local.port, {stream.peer})
            transport.resume_reading()
            return transport.write
        if endpoint.scheme == "udp":
            device = (await _resolve(endpoint.host))[0]
            sock = listen(local_host, local.port, {device}) if local else None
            if sock is None or (local and local.scheme == "multicast"):
                sock = listen(_local_address_towards(device, endpoint.port), 0, {device})
            return lambda frame: sock.sendto(frame, (device, endpoint.port))
        listen(local_host, endpoint.port, set())
        return None

    async def _accept(self, endpoint: Endpoint, senders: set[str]) -> socket.socket:
        """One connection at a time. Another waits until this one ends or falls silent, and cannot knock it off."""
        if endpoint not in self._listeners:
            host = (await _resolve(endpoint.host))[0]
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            self._listeners[endpoint] = socket.create_server((host, endpoint.port), family=family, backlog=4)
            self._listeners[endpoint].setblocking(False)
        while True:
            sock, (peer, *_) = await asyncio.get_running_loop().sock_accept(self._listeners[endpoint])
            if not senders or peer in senders:
                return sock
            sock.close()
            self._handler.on_drop("foreign_sender")
            await asyncio.sleep(FIRST_RETRY_S / 10)  # so that a flood of them does not starve the loop

    def _receiver(self, ended: asyncio.Future[str]) -> Callable[[bytes], None]:
        feed, receive = Framer(self._idcode, self._session.on_damage).feed, self._session.receive

        def on_bytes(data: bytes) -> None:
            self._read_s = now_s = time.time()
            try:
                if self._gathered == 1:
                    for frame in feed(data):
                        receive(frame, now_s)
                else:
                    frames, period_s = feed(data), self._period_s
                    waited_s = (min(len(frames), self._gathered) - 1) * period_s
                    for frame in frames:
                        receive(frame, now_s - waited_s)
                        waited_s = waited_s - period_s if waited_s > period_s else 0.0
            except Exception as error:  # the handler's: `run` raises it, where the loop would only log it
                if not ended.done():
                    ended.set_exception(error)

        return on_bytes


class _TcpReader(asyncio.BufferedProtocol):
    def __init__(self, on_bytes: Callable[[bytes], None], ended: asyncio.Future[str]) -> None:
        self._on_bytes, self._ended = on_bytes, ended
        self._buffer = memoryview(bytearray(READ_BYTES))
        self.peer = ""

    def connection_made(self, transport: Any) -> None:
        self.peer = (transport.get_extra_info("peername") or [""])[0]
        transport.pause_reading()  # until the session is open: some devices speak first

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self._on_bytes(self._buffer[:nbytes].tobytes())

    def connection_lost(self, error: Exception | None) -> None:
        if isinstance(error, ssl.SSLError) and not self._ended.done():
            self._ended.set_result(_explain(error))
        elif not self._ended.done():
            cause = f" ({_explain(error)})" if isinstance(error, OSError) else ""
            self._ended.set_result(f"the device closed the connection{cause}; some take one client only")


def _explain(error: OSError) -> str:
    if isinstance(error, ssl.SSLError):
        return f"TLS: {explain_tls(error)}"
    if isinstance(error, socket.gaierror):
        return "the host name does not resolve"
    return os.strerror(error.errno).lower() if error.errno else str(error) or "the device hung up"


async def _resolve(host: str) -> list[str]:
    """The host's IP addresses, IPv4 first."""
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_DGRAM, flags=socket.AI_NUMERICHOST)
    except socket.gaierror:
        found = await asyncio.get_running_loop().getaddrinfo(host, None, type=socket.SOCK_DGRAM)
    return sorted({str(entry[4][0]) for entry in found}, key=lambda address: (":" in address, address))


def _local_address_towards(host: str, port: int) -> str:
    """So that the socket for a device's answers is open on no other interface. Nothing is sent."""
    with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM) as route:
        route.connect((host, port))
        return str(route.getsockname()[0])
