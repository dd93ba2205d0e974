"""What the frame path and the web process tell each other, besides each `Status`."""

from dataclasses import dataclass

from wadc.gateway.messages.status import SourceStatus, Status


@dataclass(frozen=True)
class SourcesPiece:
    """Some of a large fleet's sources. They would take too long to send with each status, which then lacks them."""

    sources: list[SourceStatus]
    is_last: bool


@dataclass(frozen=True)
class DocumentRequest:
    """Asks for a status as JSON, for `wadc status`."""

    ticket: int
    status: Status


@dataclass(frozen=True)
class DocumentReply:
    ticket: int
    document: bytes
