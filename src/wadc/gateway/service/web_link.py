"""The frame path's end of the web process: it sends the snapshots, a few a second."""

import asyncio
import math
from dataclasses import replace
from typing import Any

from wadc.gateway.host.child import Child
from wadc.gateway.messages.status import Status
from wadc.gateway.service.part import Part, PartContext
from wadc.site import Site
from wadc.support.errors import JobFailed

SOURCES_A_SECOND = 200  # a longer list goes with every few snapshots only, but at least once a second
BACKLOG_BYTES = 2_000_000


class WebLink(Part):
    def __init__(self, settings: tuple[str, int, str, str], context: PartContext) -> None:
        super().__init__(settings, context)
        self._first_word: asyncio.Future[tuple[str, Any]] = asyncio.get_running_loop().create_future()
        self._sources_sent_s, self._shed = -math.inf, 0
        target, on_loss = "wadc.gateway.web.server:serve", context.note_loss
        self.child = Child("web", target, settings, self._on_message, on_loss=on_loss, max_backlog_bytes=BACKLOG_BYTES)

    @classmethod
    def wanted(cls, site: Site) -> list[tuple[str, int, str, str]]:
        return [(*site.gateway.address, site.gateway.log_format, site.gateway.log_level)]

    async def run(self) -> None:
        await self.child.run()

    async def started(self) -> None:
        """An address that cannot be had is a failure only now. Later, the process just tries again."""
        kind, detail = await self._first_word
        if kind == "error":
            raise JobFailed(f"[gateway] listen: {detail}")

    def on_status(self, status: Status) -> None:
        if 0 <= status.time_s - self._sources_sent_s < min(len(status.sources) / SOURCES_A_SECOND, 1.0):
            status = replace(status, sources=[])
        else:
            self._sources_sent_s = status.time_s
        if not self.child.send(status):
            self._shed += self._first_word.done()

    def report(self, status: Status) -> None:
        status.shed["snapshots"], status.restarts["web"] = self._shed, self.child.restarts

    def _on_message(self, message: tuple[str, Any]) -> None:
        self._sources_sent_s = -math.inf
        if not self._first_word.done():
            self._first_word.set_result(message)
