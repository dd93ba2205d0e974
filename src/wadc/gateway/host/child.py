"""A process beside the frame path, which the frame path never waits for.

Messages are typed objects, pickled on a socket pair that only the two processes hold. The child's end is the
standard library's `Connection`. That blocks once the socket's buffer is full, so the gateway's end writes the
same frames, a length and a pickle, through asyncio.
"""

import asyncio
import pickle
import time
from collections.abc import Callable
from typing import Any

from wadc.gateway.host import processes

HEADER_BYTES = 4
FIRST_WORD_S = 300.0  # a child may have to compile before it speaks
GRACE_S = 2.0  # for a child to save its state, once its socket has closed
MAX_BACKLOG_BYTES = 64_000_000


def _pack(message: object) -> bytes:
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return len(body).to_bytes(HEADER_BYTES, "big") + body


class Child:
    """Keeps `target` ("module:function") running as `function(channel, *arguments)`.

    With `silence_s`, a child that sends nothing for so long counts as hung, and is replaced.
    """

    def __init__(
        self,
        name: str,
        target: str,
        arguments: tuple[object, ...],
        on_message: Callable[[Any], None] = lambda message: None,
        on_start: Callable[[], None] = lambda: None,
        on_loss: Callable[[str], None] = lambda text: None,
        silence_s: float | None = None,
        max_backlog_bytes: int = MAX_BACKLOG_BYTES,
    ) -> None:
        self.name, self._target, self.arguments, self._silence_s = name, target, arguments, silence_s
        self._on_message, self._on_start, self._max_backlog_bytes = on_message, on_start, max_backlog_bytes
        self._on_loss = on_loss
        self._writer: asyncio.StreamWriter | None = None
        self.pid: int | None = None
        self.restarts = 0

    def send(self, message: object, share: float = 1.0) -> bool:
        """False when the message was shed: the child is down, or more than `share` of its backlog is in use."""
        writer, limit_bytes = self._writer, share * self._max_backlog_bytes
        if writer is None or writer.is_closing() or writer.transport.get_write_buffer_size() > limit_bytes:
            return False
        writer.write(_pack(message))
        return True

    async def run(self) -> None:
        pause_s = 0.0
        while True:
            began_s = time.monotonic()
            try:
                cause = await self._live_once()
            except OSError as error:
                cause = f"could not run: {error}"
            self.restarts += 1
            pause_s = 0.1 if time.monotonic() - began_s > 60 else min(2 * pause_s + 0.1, 10)
            self._on_loss(f"the {self.name} process {cause}; starting it again")
            await asyncio.sleep(pause_s)

    async def _live_once(self) -> str:
        pid, channel = processes.start(self.name)
        silence_s, grace_s = self._silence_s and FIRST_WORD_S, GRACE_S
        try:
            reader, self._writer = await asyncio.open_unix_connection(sock=channel)
            self.pid = pid
            self.send((self._target, self.arguments))
            self._on_start()
            while True:
                async with asyncio.timeout(silence_s):
                    size = int.from_bytes(await reader.readexactly(HEADER_BYTES), "big")
                    message = pickle.loads(await reader.readexactly(size))
                silence_s = self._silence_s
                self._on_message(message)
        except TimeoutError:
            grace_s = 0.0
            return f"was silent for {silence_s:.0f} s"
        except (asyncio.IncompleteReadError, ConnectionError):
            return "ended"
        finally:
            if self._writer:
                self._writer.transport.abort()
            self.pid = self._writer = None
            await processes.reap(pid, grace_s)
