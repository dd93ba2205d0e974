"""Addresses of Modbus/TCP devices."""

from urllib.parse import urlsplit

DEFAULT_PORTS = {"modbus": 502, "modbus+tls": 802}


def parse_url(url: str) -> tuple[str, int]:
    """The host and port of `modbus://host[:port]`, or of the same with `modbus+tls`. Raises ValueError."""
    problem = ValueError(f"{url!r} is not of the form modbus://host:port, with a port from 1 to 65535")
    try:
        parts = urlsplit(url)
        host, port = parts.hostname, parts.port
        (host or "").encode("idna")
    except ValueError:
        raise problem from None
    extras = parts.path.strip("/") or parts.query or parts.fragment or parts.username
    if parts.scheme not in DEFAULT_PORTS or not host or port == 0 or extras or " " in url or not url.isprintable():
        raise problem
    return host, port or DEFAULT_PORTS[parts.scheme]
