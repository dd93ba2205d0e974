"""The connections between the two gateways. A message is a line of JSON, and keys that are not known are ignored.

Each gateway dials the other, once for its stream of words and once for each command or file, so that nothing large
stands before a word. A connection opens with a greeting each way, which gives the versions.
"""

import asyncio
import json
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from ipaddress import ip_address
from typing import Any

from wadc.gateway.host.listener import Guard, listen
from wadc.support.errors import JobFailed
from wadc.support.tls import Keyring

log = logging.getLogger(__name__)

# A release reads every version from OLDEST on. Raise VERSION for a change that the release before could misread, and
# keep reading the one before it, so that a pair is upgraded one host at a time.
FORMAT, VERSION, OLDEST = "wadc-pair", 1, 1
MAX_LINE_BYTES = 16_000_000  # the largest, the keys of a site with 2,000 sources, is under 1 MB
MAX_FILE_BYTES = 200_000_000
CHUNK_BYTES = 32_768  # of a file, between which the frame path has its turn
PATIENCE_S = 2.0

Message = dict[str, Any]
Address = tuple[str, int]
# A connection that fails in any of these ways is dropped, and made anew.
BROKEN = (OSError, EOFError, ValueError, LookupError, TypeError, RecursionError, JobFailed)


class Connection:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.reader, self.writer = reader, writer

    def send(self, message: Message) -> None:
        if not self.writer.is_closing():
            self.writer.write(json.dumps(message).encode() + b"\n")

    async def receive(self, patience_s: float | None = PATIENCE_S) -> Message:
        async with asyncio.timeout(patience_s):
            line = await self.reader.readline()
        if not line.endswith(b"\n"):
            raise EOFError("the other gateway has closed the connection")
        return dict(json.loads(line))

    async def send_file(self, content: bytes, written_ns: int) -> None:
        self.send({"bytes": len(content), "written_ns": written_ns})
        for start in range(0, len(content), CHUNK_BYTES):
            self.writer.write(content[start : start + CHUNK_BYTES])
            await asyncio.wait_for(self.writer.drain(), PATIENCE_S)
            await asyncio.sleep(0.001)

    async def receive_file(self) -> tuple[bytes, int]:
        head, content = await self.receive(5 * PATIENCE_S), bytearray()
        if not 0 <= head["bytes"] <= MAX_FILE_BYTES:
            raise JobFailed(f"the file is larger than {MAX_FILE_BYTES // 10**6} MB")
        while left := head["bytes"] - len(content):
            content += await asyncio.wait_for(self.reader.readexactly(min(left, CHUNK_BYTES)), PATIENCE_S)
        return bytes(content), int(head["written_ns"])

    async def greet(self, **more: Any) -> Message:
        self.send({"format": FORMAT, "version": VERSION, "oldest": OLDEST, **more})
        theirs = await self.receive()
        if theirs.get("format") != FORMAT:
            raise JobFailed("what answers there is not the other gateway of a pair")
        if theirs["version"] < OLDEST or theirs["oldest"] > VERSION:
            raise JobFailed(f"it speaks version {theirs['version']} of the pair's protocol, and this one {VERSION}")
        return theirs

    async def close(self) -> None:
        """Once the other has read what was sent, or has had its time."""
        self.writer.close()
        try:
            with suppress(OSError):
                await asyncio.wait_for(self.writer.wait_closed(), PATIENCE_S)
        finally:
            self.writer.transport.abort()


class Wire:
    def __init__(self, own: Address, peer: Address, keyring: Keyring | None) -> None:
        """With a `keyring`, both ends prove who they are."""
        self._own, self._peer, self._keyring = own, peer, keyring

    @asynccontextmanager
    async def dial(self, purpose: str, **more: Any) -> AsyncIterator[Connection]:
        """Raises one of BROKEN."""
        context = self._keyring.client() if self._keyring else None
        async with asyncio.timeout(PATIENCE_S):
            streams = await asyncio.open_connection(
                *self._peer, local_addr=(self._own[0], 0), ssl=context, limit=MAX_LINE_BYTES
            )
        connection = Connection(*streams)
        try:
            await connection.greet(purpose=purpose, **more)
            yield connection
        finally:
            connection.writer.transport.abort()

    async def serve(self, handle: Callable[[Connection, Message], Awaitable[None]]) -> None:
        """Until cancelled. `handle` gets each connection from the other's address, with its greeting."""
        tasks: set[asyncio.Task[None]] = set()

        async def attend(connection: Connection) -> None:
            try:
                with suppress(*BROKEN):
                    await handle(connection, await connection.greet())
                    await connection.close()
            finally:
                connection.writer.transport.abort()

        def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            if not self._is_peer(writer):
                return writer.transport.abort()
            tasks.add(task := asyncio.create_task(attend(Connection(reader, writer))))
            return task.add_done_callback(tasks.discard)

        def protocol() -> asyncio.Protocol:
            return asyncio.StreamReaderProtocol(asyncio.StreamReader(MAX_LINE_BYTES), accept)

        guard = Guard(self._keyring.server, partial(log.warning, "pair: %s is refused: %s")) if self._keyring else None
        server = await listen(protocol, *self._own, guard)
        try:
            await asyncio.Future()
        finally:
            server.close()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _is_peer(self, writer: asyncio.StreamWriter) -> bool:
        """The authority also vouches for PMUs and RTUs, so the certificate must be for the other gateway's address."""
        address, caller = ip_address(self._peer[0]), writer.get_extra_info("peername")
        names = (writer.get_extra_info("peercert") or {}).get("subjectAltName", ())
        is_named = not self._keyring or any(
            kind == "IP Address" and ip_address(name) == address for kind, name in names
        )
        return bool(caller) and ip_address(caller[0]) == address and is_named
