"""Where a stream comes from, written as a URL."""

import ipaddress
from dataclasses import dataclass
from urllib.parse import SplitResult, parse_qsl, urlsplit

DEFAULT_PORTS = {"tcp": 4712, "tcp-listen": 4712, "udp": 4713, "udp-listen": 4713, "multicast": 4713}
OPTIONS: dict[str, tuple[str, ...]] = dict.fromkeys(DEFAULT_PORTS, ("config",))
OPTIONS |= dict.fromkeys(("tcp", "udp"), ("data", "config"))
OVER_TLS = {"tls": "tcp", "tls-listen": "tcp-listen"}
DEFAULT_PORTS |= dict.fromkeys(OVER_TLS, 4712)
OPTIONS |= dict.fromkeys(OVER_TLS, ("config",))  # no `data`, since datagrams would go around the TLS


@dataclass(frozen=True)
class Endpoint:
    """A parsed URL. `data` is where a commanded device sends its datagrams; `config` is 2, 3 or None for either."""

    scheme: str
    host: str
    port: int
    data: "Endpoint | None" = None
    config: int | None = None
    tls: bool = False  # then `scheme` is that of what goes inside it

    @property
    def commanded(self) -> bool:
        return self.scheme in ("tcp", "tcp-listen", "udp")

    @property
    def address(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def __str__(self) -> str:
        return f"{self.scheme.replace('tcp', 'tls') if self.tls else self.scheme}://{self.address}"


def parse_url(url: str) -> Endpoint:
    """Raises ValueError, saying what is wrong. It resolves no name and opens nothing."""
    try:
        return _parse(url.strip())
    except ValueError as error:
        raise ValueError(f"{url!r}: {error}") from None


def _parse(url: str) -> Endpoint:
    parts = urlsplit(url)
    if "://" not in url or parts.scheme not in DEFAULT_PORTS:
        raise ValueError(
            "it must start with tcp://, tcp-listen://, tls://, tls-listen://, udp://, udp-listen:// or multicast://, "
            "as in tcp://192.0.2.1:4712"
        )
    if parts.path.strip("/") or parts.fragment or "@" in parts.netloc:
        raise ValueError("only a host, a port and options may follow the scheme")
    host, port = _host(parts), _port(parts)
    options: dict[str, str] = {}
    for key, value in parse_qsl(parts.query, keep_blank_values=True):
        if key not in OPTIONS[parts.scheme]:
            known = " and ".join(OPTIONS[parts.scheme])
            raise ValueError(f"unknown option {key!r}; {parts.scheme}:// takes {known}")
        if key in options:
            raise ValueError(f"the option {key!r} is given twice")
        options[key] = value
    if options.get("config", "2") not in ("2", "3"):
        raise ValueError("config= is 2 or 3, the configuration frame to use")
    data = _data_endpoint(options["data"]) if "data" in options else None
    config = int(options["config"]) if "config" in options else None
    return Endpoint(OVER_TLS.get(parts.scheme, parts.scheme), host, port, data, config, parts.scheme in OVER_TLS)


def _host(parts: SplitResult) -> str:
    host = parts.hostname
    if not host:
        raise ValueError("it has no host; to listen on every interface, write 0.0.0.0")
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        address = None
        labels = host.removesuffix(".").split(".")
        well_formed = all(len(label) < 64 and label.replace("-", "").replace("_", "").isalnum() for label in labels)
        if not well_formed or labels[-1].isdigit():
            raise ValueError(f"{host!r} is neither an IP address nor a host name") from None
    is_group = address is not None and address.is_multicast
    if parts.scheme == "multicast" and not (is_group and isinstance(address, ipaddress.IPv4Address)):
        raise ValueError(f"{host} is not an IPv4 multicast group (224.0.0.0 to 239.255.255.255)")
    if parts.scheme != "multicast" and is_group:
        raise ValueError(f"{host} is a multicast group: write multicast://{parts.netloc}")
    return host


def _port(parts: SplitResult) -> int:
    try:
        port = DEFAULT_PORTS[parts.scheme] if parts.port is None else parts.port
    except ValueError:
        port = 0
    if not port:
        raise ValueError("the port must be a number from 1 to 65535")
    return port


def _data_endpoint(url: str) -> Endpoint:
    scheme, _, rest = url.partition("://")
    if scheme not in ("udp", "udp-listen", "multicast"):
        raise ValueError("data= is where this host listens: udp://ADDRESS:PORT or multicast://GROUP:PORT")
    return _parse(f"{'udp-listen' if scheme == 'udp' else scheme}://{rest}")
