"""A part that is a server in a process of its own: the frame path's end of `host.server_process`."""

import asyncio
import logging
import time

from wadc.gateway.host.child import Child
from wadc.gateway.host.server_process import CannotListen, PeerRefused, UseCertificate
from wadc.gateway.messages.status import Status
from wadc.gateway.service.part import Part, PartContext
from wadc.support.errors import JobFailed
from wadc.support.tls import Credentials

SILENCE_S = 10.0


class ServerLink(Part):
    """Its settings are the arguments of `TARGET`."""

    NAME: str
    TARGET: str
    TABLE: str  # of the site file, where its `listen` is
    BACKLOG_BYTES = 2_000_000

    def __init__(self, settings: tuple[object, ...], context: PartContext) -> None:
        super().__init__(settings, context)
        self.listening = False
        self._credentials: Credentials | None = None  # those that the process was told to read
        self._fault: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        handlers = self._hear, self.on_start, context.note_loss
        self.child = Child(self.NAME, self.TARGET, settings, *handlers, SILENCE_S, self.BACKLOG_BYTES)

    @property
    def uses_tls(self) -> bool:
        """Whether its table, which is the first of its settings, says so."""
        return bool(getattr(self.settings[0], "tls", False))

    async def run(self) -> None:
        await self.child.run()

    async def started(self) -> None:
        """An address that cannot be had is a failure only now. Later, the process just tries again."""
        if fault := await self._fault:
            raise JobFailed(f"[{self.TABLE}] listen: {fault}")

    def report(self, status: Status) -> None:
        status.restarts[self.NAME] = self.child.restarts

    def on_start(self) -> None:
        self.listening, self._credentials = False, None
        self._renew_certificate()

    def on_message(self, message: object) -> None:
        """For each message of the server's process."""

    def _hear(self, message: object) -> None:
        fault = message.why if isinstance(message, CannotListen) else ""
        self.listening = not fault
        if not self._fault.done():
            self._fault.set_result(fault)
        if isinstance(message, PeerRefused):
            text = f"[{self.TABLE}] refused a TLS connection from {message.address}: {message.why}"
            self.context.note(time.time(), "tls", text, logging.WARNING, address=message.address)
        self._renew_certificate()  # within a beat of a reload
        self.on_message(message)

    def _renew_certificate(self) -> None:
        files, credentials = self.context.site.tls, self.context.keyring.credentials
        if self.uses_tls and files and credentials is not self._credentials and self.child.send(UseCertificate(files)):
            self._credentials = credentials
