"""The frame path's end of the web process: it sends the snapshots, a few a second."""

import asyncio
import itertools
import math
from dataclasses import replace

from wadc.gateway.intake.feed import Received
from wadc.gateway.messages.status import SourceStatus, Status
from wadc.gateway.messages.web import DocumentReply, DocumentRequest, SourcesPiece
from wadc.gateway.service.part import PartContext, Setpoints
from wadc.gateway.service.server_link import ServerLink
from wadc.site import Site

FEW_SOURCES, PIECES = 100, 20  # a longer list goes by itself once a second, a piece at each tick
DOCUMENT_S = 1.0


class WebLink(ServerLink):
    NAME, TARGET, TABLE = "web", "wadc.gateway.serve.web.server:serve", "gateway"

    def __init__(self, settings: tuple[object, ...], context: PartContext) -> None:
        super().__init__(settings, context)
        self._unsent: list[SourceStatus] = []
        self._piece, self._listed_s, self._is_listed, self._shed = 0, -math.inf, False, 0
        self._tickets = itertools.count()
        self._documents: dict[int, asyncio.Future[bytes]] = {}

    @classmethod
    def wanted(cls, site: Site) -> list[tuple[object, ...]]:
        return [(*site.gateway.address, site.gateway.log_format, site.gateway.log_level, site.gateway.host_names)]

    async def document(self, status: Status) -> bytes | None:
        """The status as JSON, which takes too long to make here. None while the web process is down."""
        ticket = next(self._tickets)
        has_sources = self._is_listed or len(status.sources) <= FEW_SOURCES
        if not has_sources or not self._send(DocumentRequest(ticket, _brief(status))):
            return None
        self._documents[ticket] = asyncio.get_running_loop().create_future()
        try:
            return await asyncio.wait_for(self._documents[ticket], DOCUMENT_S)
        except TimeoutError:
            return None
        finally:
            del self._documents[ticket]

    def on_status(self, status: Status) -> None:
        if not self._send(_brief(status)):
            self._shed += self.listening
        if len(status.sources) > FEW_SOURCES and not self._unsent and not 0 <= status.time_s - self._listed_s < 1:
            self._unsent, self._listed_s = status.sources, status.time_s
            self._piece = math.ceil(len(status.sources) / PIECES)

    def on_frames(self, frames: list[Received], setpoints: list[Setpoints]) -> None:
        if self._unsent and self.listening:
            piece, rest = self._unsent[: self._piece], self._unsent[self._piece :]
            if self.child.send(SourcesPiece(piece, is_last=not rest)):
                self._unsent, self._is_listed = rest, self._is_listed or not rest

    def report(self, status: Status) -> None:
        super().report(status)
        status.shed["snapshots"] = self._shed

    def on_start(self) -> None:
        super().on_start()
        self._unsent, self._listed_s, self._is_listed = [], -math.inf, False

    def on_message(self, message: object) -> None:
        if (
            isinstance(message, DocumentReply)
            and (waiting := self._documents.get(message.ticket))
            and not waiting.done()
        ):
            waiting.set_result(message.document)

    def _send(self, message: Status | DocumentRequest) -> bool:
        return self.listening and self.child.send(message)


def _brief(status: Status) -> Status:
    return status if len(status.sources) <= FEW_SOURCES else replace(status, sources=[])
