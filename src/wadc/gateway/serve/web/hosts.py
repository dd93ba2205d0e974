"""Refuses requests under a foreign host name.

A web site can point its own name at 127.0.0.1, and then read this server through the browser of whoever visits it.
"""

import socket
from collections.abc import Sequence
from ipaddress import ip_address
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

REFUSAL = "this gateway does not answer under that host name; add it to [gateway] host_names\n"


def known_hosts_only(listen_host: str, host_names: Sequence[str]) -> Middleware:
    """Names are checked on loopback, and everywhere once `host_names` lists some. An address is always accepted."""
    known = {name.lower().rstrip(".") for name in ("localhost", socket.gethostname(), listen_host, *host_names)}

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        local = request.get_extra_info("sockname")
        if host_names or local is None or ip_address(local[0]).is_loopback:
            try:
                name = (urlsplit(f"//{request.headers.get('Host', 'localhost')}").hostname or "").rstrip(".")
                if name not in known:
                    ip_address(name)
            except ValueError:
                raise web.HTTPMisdirectedRequest(text=REFUSAL) from None
        return await handler(request)

    return check
