"""A process beside the frame path, which the frame path never waits for.

Messages are typed objects, pickled on a socket pair that only the two processes hold. The child's end is the
standard library's `Connection`. That blocks once the socket's buffer is full, so the gateway's end writes the
same frames, a length and a pickle, through asyncio.
"""

import asyncio
import logging
import os
import pickle
import signal
import socket
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection
from typing import Any

HEADER_BYTES = 4
FIRST_WORD_S = 300.0  # a child may have to compile before it speaks
MAX_BACKLOG_BYTES = 64_000_000
NICENESS = 5


def _pack(message: object) -> bytes:
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return len(body).to_bytes(HEADER_BYTES, "big") + body


class ParentLink(Connection):
    """The child's end, which blocks."""

    def receive(self) -> Any:
        """The next message. Raises EOFError once the gateway has gone, even in the middle of one."""
        try:
            return self.recv()
        except OSError:
            raise EOFError from None


def go_without(*modules: str) -> None:
    """Keeps modules out of this process that its libraries load only because they are installed, to save memory.

    pyarrow loads pandas to see whether an array is a Series, and numba loads `scipy.linalg` in case it is needed.
    """

    class Absent:
        def find_spec(self, name: str, *_: object) -> None:
            if name in modules:
                raise ModuleNotFoundError(f"this process goes without {name}", name=name)

    sys.meta_path.insert(0, Absent())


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
        ours, theirs = socket.socketpair()
        reader, writer = await asyncio.open_unix_connection(sock=ours)
        with theirs:
            command = (sys.executable, "-P", "-m", __name__, str(theirs.fileno()), self._target, self.name)
            process = await asyncio.create_subprocess_exec(*command, pass_fds=[theirs.fileno()])
        self.pid, self._writer, grace_s = process.pid, writer, 2.0
        silence_s = self._silence_s and FIRST_WORD_S
        try:
            self.send(self.arguments)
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
            self.pid = self._writer = None
            writer.transport.abort()
            await _reap(process, grace_s)


async def _reap(process: asyncio.subprocess.Process, grace_s: float) -> None:
    """The closed socket asks it to end; it has `grace_s` to save its state."""
    try:
        with suppress(TimeoutError):
            await asyncio.wait_for(process.wait(), grace_s)
    finally:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                process.kill()
    await process.wait()


def _child_main(descriptor: int, target: str, name: str) -> None:
    # Signals for the process group are the gateway's to act on: it zeroes the setpoints first.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    os.nice(NICENESS)
    channel = ParentLink(descriptor)
    try:
        arguments = channel.receive()
        module, function = target.split(":")
        getattr(import_module(module), function)(channel, *arguments)
    except (EOFError, BrokenPipeError, ConnectionResetError):
        pass  # the gateway has gone
    except Exception:
        logging.getLogger("wadc").exception("%s: the process failed", name)
        sys.exit(1)


if __name__ == "__main__":
    _child_main(int(sys.argv[1]), sys.argv[2], sys.argv[3])
