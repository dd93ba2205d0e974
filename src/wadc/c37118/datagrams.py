"""UDP sockets, each shared by all the streams that are sent to its port."""

import asyncio
import math
import socket
import struct
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from .framer import HEAD_BYTES, SYNC

IP_MULTICAST_ALL = 49  # Linux; the socket module lacks it
RECEIVE_BUFFER_BYTES = 4 << 20
MAX_DATAGRAMS_PER_TURN = 64  # so that a flood does not starve the rest of the loop


@dataclass(eq=False)
class PortUser:
    """With no `senders`, the first host to send the IDCODE is the only one, until it is silent for `timeout_s`."""

    idcode: int
    senders: set[str]
    timeout_s: float
    on_bytes: Callable[[bytes], None]
    on_foreign: Callable[[], None]
    _first: str = ""
    _heard_s: float = -math.inf

    def accepts(self, sender: str, has_idcode: bool) -> bool:
        if self.senders:
            return sender in self.senders
        now_s = time.monotonic()
        accepted = sender == self._first or now_s - self._heard_s > self.timeout_s
        if accepted and has_idcode:
            self._first, self._heard_s = sender, now_s
        return accepted


class Port:
    """One bound socket. A datagram goes to the subscribers of its IDCODE, else to those of its sender."""

    def __init__(self, sock: socket.socket) -> None:
        self.socket = sock
        self.subscribers: dict[int, list[PortUser]] = {}

    def read(self) -> None:
        for _ in range(MAX_DATAGRAMS_PER_TURN):
            try:
                data, address = self.socket.recvfrom(0x10000)
            except OSError:  # nothing more to read, or the echo of a command that found no device
                return
            self._dispatch(data, address[0].removeprefix("::ffff:"))

    def _dispatch(self, data: bytes, sender: str) -> None:
        starts_frame = len(data) >= HEAD_BYTES and SYNC.match(data)
        concerned = self.subscribers.get(data[4] << 8 | data[5]) if starts_frame else None
        has_idcode = bool(concerned)
        if not concerned:  # the rest of a long frame, or another stream
            concerned = [each for group in self.subscribers.values() for each in group]
        takers = [each for each in concerned if each.accepts(sender, has_idcode)]
        for each in takers:
            each.on_bytes(data)
        if not takers:
            for each in concerned:
                each.on_foreign()


_ports: dict[tuple[Any, ...], Port] = {}


@contextmanager
def subscribe(subscriber: PortUser, host: str, port: int, interface: str | None) -> Iterator[socket.socket]:
    """Listens at an IP address or multicast group. Port 0 takes a free one, which is not shared."""
    loop = asyncio.get_running_loop()
    key = (loop, host, port or subscriber, interface if _is_group(host) else None)
    if key not in _ports:
        _ports[key] = Port(_bind(host, port, interface))
        loop.add_reader(_ports[key].socket, _ports[key].read)
    shared = _ports[key]
    shared.subscribers.setdefault(subscriber.idcode, []).append(subscriber)
    try:
        yield shared.socket
    finally:
        shared.subscribers[subscriber.idcode].remove(subscriber)
        if not any(shared.subscribers.values()):
            loop.remove_reader(shared.socket)
            shared.socket.close()
            del _ports[key]


def _is_group(host: str) -> bool:
    return ":" not in host and 224 <= int(host.partition(".")[0]) <= 239


def _bind(host: str, port: int, interface: str | None) -> socket.socket:
    sock = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER_BYTES)
        if _is_group(host):
            # Every listener gets a copy of a multicast. On a unicast port, one would take the other's data.
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership(host, interface))
            _hear_own_memberships_only(sock)
        sock.bind((host, port))
    except OSError:
        sock.close()
        raise
    return sock


def membership(group: str, interface: str | None) -> bytes:
    """An `ip_mreq`, for an interface given by its IPv4 address, or Linux's `ip_mreqn`, for one given by name."""
    try:
        return socket.inet_aton(group) + socket.inet_pton(socket.AF_INET, interface or "0.0.0.0")
    except OSError:
        try:
            return struct.pack("4s4xi", socket.inet_aton(group), socket.if_nametoindex(interface or ""))
        except (OSError, ValueError):
            raise OSError(f"this host has no interface {interface!r}") from None


def _hear_own_memberships_only(sock: socket.socket) -> None:
    """Linux otherwise delivers the group from every interface on which any program has joined it."""
    if sys.platform == "linux":
        sock.setsockopt(socket.IPPROTO_IP, IP_MULTICAST_ALL, 0)
