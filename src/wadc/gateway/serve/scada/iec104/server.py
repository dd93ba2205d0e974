"""The process of the IEC 104 server: its connections, and the changes that go to them unasked.

hat-drivers keeps each connection's sequence numbers, windows and timers. The port is ours, so that it has the
same limit on clients as the gateway's other servers.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress

from hat import aio
from hat.drivers import net
from hat.drivers.iec104 import DataResCause
from hat.drivers.iec60870 import apci
from hat.drivers.iec60870.apci.transport import Transport

from wadc.gateway.host.processes import ParentLink
from wadc.gateway.host.server_process import serve_for_parent
from wadc.gateway.serve.points import Sample
from wadc.gateway.serve.scada.iec104.readings import Readings
from wadc.gateway.serve.scada.iec104.requests import Requests, data_asdus
from wadc.gateway.serve.scada.outstation import Answer, Outstation
from wadc.site.scada import Iec104

# The standard's defaults: t1, t2 and t3 in seconds, then k and w.
LINK = {
    "response_timeout": 15,
    "supervisory_timeout": 10,
    "test_timeout": 20,
    "send_window_size": 12,
    "receive_window_size": 8,
}
MAX_UNSENT = 6000  # ASDUs for one master: four interrogations of the largest site
MAX_UNREAD = 16  # requests of one master; beyond that, TCP holds it back
WATCH_S = 0.25


def serve(channel: ParentLink, table: Iec104) -> None:
    logging.getLogger("hat").setLevel(logging.CRITICAL)  # it would log a traceback for every malformed frame
    server = Iec104Server(table, Outstation(table.orders, table.clients, channel.send))

    async def run() -> None:
        watching = asyncio.create_task(server.watch())
        await serve_for_parent(channel, server.protocol, table.address, server.on_message, table.tls)
        watching.cancel()

    asyncio.run(run())


class Iec104Server:
    def __init__(self, table: Iec104, outstation: Outstation, clock: Callable[[], float] = time.time) -> None:
        self._table, self._outstation, self._clock = table, outstation, clock
        self._readings = Readings()
        self._masters: set[_Master] = set()
        self._publish(clock())

    def protocol(self) -> asyncio.Protocol:
        return asyncio.StreamReaderProtocol(asyncio.StreamReader(), self._converse)

    def on_message(self, message: Sample | Answer) -> None:
        self._outstation.on_message(message)
        if isinstance(message, Sample):
            self._publish(message.time_s)

    async def watch(self) -> None:
        """Tells the masters when the frame path falls silent, which no message would."""
        while True:
            await asyncio.sleep(WATCH_S)
            if self._outstation.is_stale:
                self._publish(self._clock())

    def _publish(self, time_s: float) -> None:
        changes = self._readings.changes(self._outstation.values(), time_s)
        if masters := [master for master in self._masters if master.link.is_enabled]:
            asdus = data_asdus(changes, self._table.common_address, DataResCause.SPONTANEOUS, time_s)
            for master in masters:
                master.send(asdus)

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Until the master leaves, falls silent, or breaks the protocol."""
        stream = _Stream(reader, writer)
        self._masters.add(master := _Master(stream))
        requests = Requests(self._table, self._outstation, self._readings, stream.info.remote_addr.host, self._clock)
        # Python 3.11 prints a traceback for a handler that is cancelled, as each is when the gateway stops.
        with suppress(ConnectionError, ValueError, asyncio.CancelledError):
            while (asdu := bytes(await master.link.receive())) and master.link.is_enabled:
                master.send(await requests.replies(asdu))
                await asyncio.sleep(0)  # or a master that never pauses would starve the others
        self._masters.discard(master)
        master.link.close()


class _Master:
    """One connection. Replies and changes share one queue, so that an older value never follows a newer one."""

    def __init__(self, stream: "_Stream") -> None:
        queues = {"send_queue_size": 1, "receive_queue_size": MAX_UNREAD}
        self.link = apci.Connection(Transport(stream), always_enabled=False, **LINK, **queues)
        self._unsent: asyncio.Queue[bytes] = asyncio.Queue()
        self.link.async_group.spawn(self._keep_sending)

    def send(self, asdus: list[bytes]) -> None:
        """A master that falls far behind is dropped. It connects again, and asks for the present."""
        if self._unsent.qsize() + len(asdus) > MAX_UNSENT:
            return self.link.close()
        for asdu in asdus:
            self._unsent.put_nowait(asdu)

    async def _keep_sending(self) -> None:
        with suppress(ConnectionError):
            while True:
                await self.link.send(await self._unsent.get())


class _Stream:
    """An accepted connection, with what the library's transport needs of its own `net.Connection`."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer
        ends = (writer.get_extra_info(end) or ("0.0.0.0", 0) for end in ("sockname", "peername"))
        self.info = net.TcpConnectionInfo(None, *(net.TcpAddress(*end[:2]) for end in ends))
        self.async_group = aio.Group()
        self.async_group.spawn(aio.call_on_cancel, writer.transport.abort)

    async def readexactly(self, size: int) -> bytes:
        return await self._reader.readexactly(size)  # at the end this raises, and the library closes the link

    async def write(self, data: bytes) -> None:
        self._writer.write(data)
        await self._writer.drain()
