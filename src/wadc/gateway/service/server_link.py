"""A part that is a server in a process of its own: the frame path's end of `host.server_process`."""

import asyncio

from wadc.gateway.host.child import Child
from wadc.gateway.host.server_process import CannotListen
from wadc.gateway.messages.status import Status
from wadc.gateway.service.part import Part, PartContext
from wadc.support.errors import JobFailed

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
        self._fault: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        handlers = self._hear, self.on_start, context.note_loss
        self.child = Child(self.NAME, self.TARGET, settings, *handlers, SILENCE_S, self.BACKLOG_BYTES)

    async def run(self) -> None:
        await self.child.run()

    async def started(self) -> None:
        """An address that cannot be had is a failure only now. Later, the process just tries again."""
        if fault := await self._fault:
            raise JobFailed(f"[{self.TABLE}] listen: {fault}")

    def report(self, status: Status) -> None:
        status.restarts[self.NAME] = self.child.restarts

    def on_start(self) -> None:
        self.listening = False

    def on_message(self, message: object) -> None:
        """For each message of the server's process."""

    def _hear(self, message: object) -> None:
        fault = message.why if isinstance(message, CannotListen) else ""
        self.listening = not fault
        if not self._fault.done():
            self._fault.set_result(fault)
        self.on_message(message)
