"""The web process: snapshots come in from the frame path, and HTTP goes out."""

import asyncio
import logging
from collections.abc import Sequence
from dataclasses import replace

from aiohttp import web
from aiohttp.http import HttpProcessingError

from wadc.gateway.host import logs
from wadc.gateway.host.processes import ParentLink
from wadc.gateway.host.server_process import serve_for_parent
from wadc.gateway.messages.status import SourceStatus, Status
from wadc.gateway.messages.web import DocumentReply, DocumentRequest, SourcesPiece
from wadc.gateway.serve.web.document import status_bytes
from wadc.gateway.serve.web.hosts import known_hosts_only
from wadc.gateway.serve.web.routes import Routes


def serve(
    channel: ParentLink,
    host: str,
    port: int,
    log_format: str = "text",
    log_level: str = "info",
    host_names: Sequence[str] = (),
) -> None:
    logs.configure(log_format, log_level)
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    asyncio.run(_serve(channel, host, port, host_names))


async def _serve(channel: ParentLink, host: str, port: int, host_names: Sequence[str]) -> None:
    routes, sources, pieces = Routes(), list[SourceStatus](), list[SourceStatus]()

    def with_sources(status: Status) -> Status:
        return replace(status, sources=status.sources or sources)

    def on_message(message: Status | SourcesPiece | DocumentRequest) -> None:
        nonlocal sources, pieces
        match message:
            case Status():
                routes.update(with_sources(message))
            case SourcesPiece():
                pieces += message.sources
                if message.is_last:
                    sources, pieces = pieces, []
            case DocumentRequest():
                channel.send(DocumentReply(message.ticket, status_bytes(with_sources(message.status))))

    application = routes.application()
    application.middlewares.append(known_hosts_only(host, host_names))
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.2, keepalive_timeout=75)
    await runner.setup()
    assert runner.server is not None
    try:
        await serve_for_parent(channel, runner.server, (host, port), on_message)
    finally:
        await runner.cleanup()


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A client that speaks no HTTP, such as a port scan, is not worth a traceback in the journal."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
