"""The life of a child process that holds a port: the page's, SCADA's or an output's."""

import asyncio
import ctypes
import signal
import sys
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

from wadc.gateway.host.child import ParentLink
from wadc.gateway.host.listener import listen
from wadc.support.errors import JobFailed

BEAT_S = 1.0
PR_SET_PDEATHSIG = 1


class Listening:
    """To the gateway: the server is alive, and has its port."""


@dataclass(frozen=True)
class CannotListen:
    """To the gateway, before the process ends."""

    why: str


def end_with_parent(number: int = signal.SIGKILL) -> None:
    """The kernel sends the signal, so it reaches a process that hangs. Linux only."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, number)


async def serve_for_parent(
    channel: ParentLink,
    protocol: Callable[[], asyncio.Protocol],
    address: tuple[str, int],
    on_message: Callable[[Any], None],
) -> None:
    """Serves `protocol` at `address` until the gateway closes the channel, and says every second that it does."""
    end_with_parent()  # an orphan would keep the port from the next gateway
    try:
        server = await listen(protocol, *address)
    except JobFailed as failure:
        return channel.send(CannotListen(str(failure)))
    beats = asyncio.create_task(_beat(channel))
    with closing(server), suppress(EOFError, ConnectionError):
        while True:
            # In a thread: a frame path that hangs in mid-message must not stop this process from saying so.
            on_message(await asyncio.to_thread(channel.receive))
    beats.cancel()


async def _beat(channel: ParentLink) -> None:
    with suppress(ConnectionError):
        while True:
            channel.send(Listening())
            await asyncio.sleep(BEAT_S)
