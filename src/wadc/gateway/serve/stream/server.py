"""The process of one `[[output]]`. The frame path's messages are its clock, so the stream stops if that path hangs."""

import asyncio
import math
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from ipaddress import ip_address
from typing import Any

from wadc.c37118 import Config, FrameError, FrameType, Server, encode_config
from wadc.c37118.data import compile_codec
from wadc.c37118.server import Connection
from wadc.gateway.host.processes import ParentLink
from wadc.gateway.host.server_process import serve_for_parent
from wadc.gateway.intake.copies import Copy, CopyReceiver
from wadc.gateway.messages.status import OutputStatus
from wadc.gateway.serve.points import Sample
from wadc.gateway.serve.stream.concentrator import Concentrator, OutputTerms
from wadc.gateway.serve.stream.own_station import OwnInstant
from wadc.site.output import OutputStream

MAX_CLIENTS = 32
BEHIND_S = 5.0  # of the stream: a client with more than that unread is dropped
MAX_COMMAND_BYTES = 512  # from one client in a second: 28 commands
MIN_BUFFER_BYTES = 32_768
GATHER_S, PATIENCE_S = 3.0, 20.0  # for the other sources, after the first; and for the first
REPORT_S = 0.5
HEADER = "Stations concentrated by wadc. One station holds the gateway's own values."


@dataclass
class OutputUpdate:
    now_s: float = 0.0
    terms: OutputTerms | None = None  # only when they are new
    copies: list[Copy] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)
    instants: list[OwnInstant] = field(default_factory=list)


@dataclass(frozen=True)
class SlowClient:
    """To the frame path, for the journal: this client did not keep up, and was dropped."""

    address: str


class OutputServer:
    def __init__(self, table: OutputStream, tell: Callable[[OutputStatus | SlowClient], None]) -> None:
        self._table, self._tell = table, tell
        self.concentrator, self._receiver = Concentrator(table), CopyReceiver()
        self.server = Server(self.concentrator.layout.config, header=HEADER)
        self.status = OutputStatus(table.listen)
        self.is_ready = False  # until then commands wait, so that an early client is not told of half the stations
        self._clients: list[_Client] = []
        self._ready_s, self._reported_s = math.inf, -math.inf
        self._config_bytes, self._has_cfg2 = 0, True

    def connection(self) -> asyncio.Protocol:
        return _Client(self)

    def take(self, update: OutputUpdate) -> None:
        concentrator, now_s = self.concentrator, update.now_s
        if update.terms:
            concentrator.follow(update.terms)
        concentrator.own.samples += update.samples
        concentrator.own.instants += update.instants
        for received in self._receiver.frames(update.copies):
            concentrator.add(received)
        for item in concentrator.release(now_s, self.is_ready and bool(self._clients)):
            if isinstance(item, Config):
                self._change(item, now_s)
            elif self.is_ready:
                self.server.send(item)
                self.status.frames += 1
        self._ready_s = min(self._ready_s, now_s + (GATHER_S if update.copies else PATIENCE_S))
        if not self.is_ready and (concentrator.is_complete or now_s > self._ready_s):
            self.is_ready = True
            for client in tuple(self._clients):
                client.data_received(b"")
        if not 0 <= now_s - self._reported_s < REPORT_S:
            self._reported_s = now_s
            self._tell(self._status())

    def admit(self, client: "_Client") -> bool:
        """When it is full, a client that takes no data makes room."""
        if self._table.clients and str(ip_address(client.address)) not in self._table.clients:
            return False
        if len(self._clients) >= MAX_CLIENTS:
            if not (idle := [each for each in self._clients if not each.is_listening]):
                return False
            leaving = min(idle, key=lambda each: each.has_spoken)  # not one that is on its way to reading
            self.leave(leaving)
            leaving.transport.abort()
        self._clients.append(client)
        self._limit(client)
        return True

    def leave(self, client: "_Client") -> None:
        if client in self._clients:
            self._clients.remove(client)

    def note_slow(self, client: "_Client") -> None:
        self.status.slow_clients += 1
        self._tell(SlowClient(client.address))

    def _change(self, config: Config, now_s: float) -> None:
        """The new configuration also goes out unasked, in the kind that each client reads, since some ignore STAT."""
        self.server.config, encoded = config, {}
        for kind in (FrameType.CFG2, FrameType.CFG3):
            with suppress(FrameError):  # it does not fit a CFG-2
                encoded[kind] = encode_config(config, kind, now_s)
        self._has_cfg2 = FrameType.CFG2 in encoded
        self._config_bytes = max(sum(map(len, frames)) for frames in encoded.values())
        for client in self._clients:
            self._limit(client)
            asked = sorted(client.configs_asked - {FrameType.CFG1})
            if not encoded.keys() >= set(asked):
                client.transport.abort()  # it would go on reading by the old one
            elif asked or client.is_listening:
                for frame in (frame for kind in asked or [min(encoded)] for frame in encoded[kind]):
                    client.write(frame)

    def _limit(self, client: "_Client") -> None:
        """Left to itself, the kernel would hold megabytes for a client, which is hours of a small stream."""
        bytes_a_second = self.server.config.frame_bytes * round(self.server.config.rate_hz)
        kernel_bytes = max(bytes_a_second, MIN_BUFFER_BYTES)
        client.transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, kernel_bytes)
        client.transport.set_write_buffer_limits(round(BEHIND_S * bytes_a_second) + 4 * self._config_bytes)

    def _status(self) -> OutputStatus:
        lineup, faults = self.concentrator.lineup, []
        if lineup.unknown and self.is_ready:
            faults.append(f"no source has carried {', '.join(map(repr, lineup.unknown[:6]))}, so it is sent as absent")
        if lineup.left_out:
            faults.append(f"the last {lineup.left_out} stations do not fit a frame; choose fewer with `stations`")
        if not self._has_cfg2:
            faults.append("the configuration does not fit a CFG-2 frame, so clients must ask for CFG-3")
        status = replace(self.status, stations=len(lineup.stations), clients=self.server.listeners)
        return replace(status, untimely=self.concentrator.untimely, detail="; ".join(faults))


class _Client(Connection):
    def __init__(self, output: OutputServer) -> None:
        super().__init__(output.server)
        self._output, self._early = output, b""
        self._second = self._bytes_in_second = 0
        self.has_spoken = False

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self.address = (transport.get_extra_info("peername") or ["0.0.0.0"])[0]
        if not self._output.admit(self):
            transport.abort()

    def data_received(self, data: bytes) -> None:
        """No client has much to say. A flood of commands would take the time of the others."""
        second = int(time.monotonic())
        self.has_spoken |= bool(data)
        self._bytes_in_second = len(data) + self._bytes_in_second * (second == self._second)
        data, self._early, self._second = self._early + data, b"", second
        if max(len(data), self._bytes_in_second) > MAX_COMMAND_BYTES:
            self.transport.abort()
        elif self._output.is_ready:
            super().data_received(data)
        else:
            self._early = data

    def pause_writing(self) -> None:
        super().pause_writing()
        self._output.note_slow(self)

    def connection_lost(self, error: Exception | None) -> None:
        super().connection_lost(error)
        self._output.leave(self)


def serve(channel: ParentLink, table: OutputStream) -> None:
    """The target of the gateway's `Child`."""
    output = OutputServer(table, channel.send)
    compile_codec()
    asyncio.run(serve_for_parent(channel, output.connection, table.address, output.take, table.tls))
