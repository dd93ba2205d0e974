"""The life of a child process that holds a port: the page's, or SCADA's."""

import asyncio
import ctypes
import signal
import sys
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

from wadc.gateway.host.child import ParentLink
from wadc.gateway.host.listener import listen
from wadc.support.errors import JobFailed

BEAT_S = 1.0
PR_SET_PDEATHSIG = 1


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
    """Sends ("error", text), or ("listening", None) every second until the gateway closes the channel."""
    end_with_parent()  # an orphan would keep the port from the next gateway
    try:
        server = await listen(protocol, *address)
    except JobFailed as failure:
        return channel.send(("error", str(failure)))
    beats = asyncio.create_task(_beat(channel))
    with closing(server), suppress(EOFError, ConnectionError):
        while True:
            # In a thread: a frame path that hangs in mid-message must not stop this process from saying so.
            on_message(await asyncio.to_thread(channel.receive))
    beats.cancel()


async def _beat(channel: ParentLink) -> None:
    with suppress(ConnectionError):
        while True:
            channel.send(("listening", None))
            await asyncio.sleep(BEAT_S)
