"""The life of a child process that holds a port: the page's, SCADA's or an output's."""

import asyncio
import ctypes
import math
import signal
import sys
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

from wadc.gateway.host.listener import Guard, listen
from wadc.gateway.host.processes import ParentLink
from wadc.support.errors import BadInput, JobFailed
from wadc.support.tls import Keyring, TlsFiles, load_credentials

BEAT_S = 1.0
REFUSAL_S = 60.0  # between two reports of a refused peer, which may try many times a second
PR_SET_PDEATHSIG = 1


class Listening:
    """To the gateway: the server is alive, and has its port."""


@dataclass(frozen=True)
class CannotListen:
    """To the gateway, before the process ends."""

    why: str


@dataclass(frozen=True)
class UseCertificate:
    """To a server that speaks TLS: first of all, and again after each reload."""

    files: TlsFiles


@dataclass(frozen=True)
class PeerRefused:
    """To the gateway: a client has failed its TLS handshake."""

    address: str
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
    tls: bool = False,
) -> None:
    """Serves `protocol` at `address` until the gateway closes the channel, and says every second that it does."""
    end_with_parent()  # an orphan would keep the port from the next gateway
    keyring, refused_s = Keyring(), -math.inf

    def on_refusal(peer: str, why: str) -> None:
        nonlocal refused_s
        if time.monotonic() - refused_s > REFUSAL_S:
            refused_s = time.monotonic()
            channel.send(PeerRefused(peer, why))

    try:
        if tls:
            keyring.credentials = load_credentials(channel.receive().files)
        server = await listen(protocol, *address, Guard(keyring.server, on_refusal) if tls else None)
    except (JobFailed, BadInput) as failure:
        return channel.send(CannotListen(str(failure)))
    beats = asyncio.create_task(_beat(channel))
    with closing(server), suppress(EOFError, ConnectionError):
        while True:
            # In a thread: a frame path that hangs in mid-message must not stop this process from saying so.
            message = await asyncio.to_thread(channel.receive)
            if isinstance(message, UseCertificate):
                try:
                    keyring.credentials = load_credentials(message.files)
                except BadInput as failure:  # they have changed again since the gateway read them
                    return channel.send(CannotListen(str(failure)))
            else:
                on_message(message)
    beats.cancel()


async def _beat(channel: ParentLink) -> None:
    with suppress(ConnectionError):
        while True:
            channel.send(Listening())
            await asyncio.sleep(BEAT_S)
