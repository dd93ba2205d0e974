"""Both ends of the TCP port on which a running emulator takes events.

The emulator greets, the client sends one event as a line of text, and the emulator answers with one line of JSON.
"""

import asyncio
import json
import socket
from collections.abc import Callable
from contextlib import closing, suppress

from wadc.support.errors import BadInput, JobFailed

GREETING = b"wadc emulator 1\n"  # the client waits for it, so that a mistyped address sends nothing to a real device
MAX_EVENT_BYTES = 1024
MAX_ANSWER_BYTES = 65_536
TIMEOUT_S = 5.0


class EventPort:
    def __init__(self, take: Callable[[str], str]) -> None:
        """`take` is given each event. It says what will happen, or raises BadInput."""
        self.port, self._take = 0, take
        self._server: asyncio.Server | None = None

    async def start(self, host: str, port: int) -> None:
        self._server = await asyncio.start_server(self._serve, host, port, limit=MAX_EVENT_BYTES)
        self.port = self._server.sockets[0].getsockname()[1]

    def close(self) -> None:
        if self._server:
            self._server.close()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(OSError, EOFError, asyncio.LimitOverrunError):
            writer.write(GREETING)
            line = await asyncio.wait_for(reader.readuntil(), TIMEOUT_S)
            try:
                answer = {"done": self._take(line.decode(errors="replace").strip())}
            except BadInput as error:
                answer = {"refused": str(error)}
            writer.write(json.dumps(answer).encode() + b"\n")


def send_event(host: str, port: int, event: str) -> str:
    """What the emulator says will happen. Raises BadInput if it refuses the event."""
    if not event.isprintable() or len(event.encode()) >= MAX_EVENT_BYTES:
        raise BadInput(f"an event must be printable text of under {MAX_EVENT_BYTES} bytes")
    try:
        with socket.create_connection((host, port), TIMEOUT_S) as link, link.makefile("rb") as stream:
            if stream.readline(len(GREETING)) != GREETING:
                raise ConnectionError("something else listens there")
            link.sendall(f"{event}\n".encode())
            answer = json.loads(stream.readline(MAX_ANSWER_BYTES))
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise JobFailed(f"no emulator answers at {host}:{port} ({cause}); `wadc emulate` prints its address") from None
    if "refused" in answer:
        raise BadInput(answer["refused"])
    return str(answer["done"])
