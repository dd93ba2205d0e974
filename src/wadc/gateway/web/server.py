"""The web process: snapshots come in from the frame path, and HTTP goes out."""

import asyncio
import logging
import os
from contextlib import suppress

from aiohttp import web
from aiohttp.http import HttpProcessingError

from wadc.gateway.host import logs
from wadc.gateway.host.child import ParentLink
from wadc.gateway.web.routes import Routes


def serve(channel: ParentLink, host: str, port: int, log_format: str = "text", log_level: str = "info") -> None:
    """Sends ("listening", port) or ("error", text), then serves until the gateway closes the channel."""
    logs.configure(log_format, log_level)
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    asyncio.run(_serve(channel, host, port))


async def _serve(channel: ParentLink, host: str, port: int) -> None:
    routes = Routes()
    runner = web.AppRunner(routes.application(), access_log=None, shutdown_timeout=0.2, keepalive_timeout=75)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or error
            channel.send(("error", f"cannot listen on {host}:{port}: {cause}"))
            return
        channel.send(("listening", runner.addresses[0][1]))
        with suppress(EOFError, ConnectionError):
            while True:
                # In a thread: a frame path that hangs in mid-message must not stop this process from saying so.
                routes.update(await asyncio.to_thread(channel.receive))
    finally:
        await runner.cleanup()


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A client that speaks no HTTP, such as a port scan, is not worth a traceback in the journal."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
