"""Mutual TLS for every kind of link: this host's certificate, and the authority that each peer's must come from."""

import re
import ssl
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple, Protocol

from wadc.support.errors import BadInput

PEM_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", re.DOTALL)
DER_VERSION, DER_SHORT_TIME = 0xA0, 0x17  # tags
CENTURY_FROM = b"50"  # a year of two digits is 1950 to 2049


class TlsFiles(Protocol):
    """The site file's [tls] table."""

    @property
    def certificate(self) -> Path: ...

    @property
    def key(self) -> Path: ...

    @property
    def authority(self) -> Path: ...


class Credentials(NamedTuple):
    """Both contexts show our certificate, and refuse a peer without one from the authority.

    The client's also requires that the server's certificate names the host or address that was called.
    """

    server: ssl.SSLContext
    client: ssl.SSLContext
    ends_s: dict[str, float]  # when "own" and "authority" expire


class Keyring:
    """The credentials in force. Links ask it at each new connection, so a reload can renew them and cut none."""

    def __init__(self, files: TlsFiles | None = None) -> None:
        self.credentials = load_credentials(files) if files else None

    def server(self) -> ssl.SSLContext:
        return self._required().server

    def client(self) -> ssl.SSLContext:
        return self._required().client

    def _required(self) -> Credentials:
        if self.credentials is None:
            raise OSError("this link needs a [tls] table")
        return self.credentials


def load_credentials(files: TlsFiles) -> Credentials:
    """Reads the three files. Raises BadInput, which names the key and the file."""
    own_s, authority_s = _ends_s("certificate", files.certificate), _ends_s("authority", files.authority)

    def refuse_passphrase() -> str:
        raise BadInput(f"[tls] key: {files.key} has a passphrase, which nobody is there to type; store it without one")

    contexts = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    for context in contexts:
        context.minimum_version, context.verify_mode = ssl.TLSVersion.TLSv1_2, ssl.CERT_REQUIRED
        try:
            context.load_verify_locations(files.authority)
        except OSError as error:
            raise BadInput(f"[tls] authority: {files.authority}: {explain(error)}") from None
        try:
            context.load_cert_chain(files.certificate, files.key, refuse_passphrase)
        except ssl.SSLError as error:
            cause = explain(error) if error.reason else "it holds no private key in PEM form"
            raise BadInput(f"[tls] key: {files.key} cannot serve {files.certificate}: {cause}") from None
        except OSError as error:
            raise BadInput(f"[tls] key: {files.key}: {error.strerror}") from None
    # A chain ends with its first link to expire. Of several authorities, the old one is on its way out.
    return Credentials(*contexts, {"own": min(own_s), "authority": max(authority_s)})


def explain(error: OSError) -> str:
    """Why a handshake failed, in words."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"the peer's certificate is refused: {error.verify_message}"
    words = (getattr(error, "reason", None) or "").replace("_", " ").lower()
    if "alert" in words:
        return f"the peer refuses us: {words.partition('alert ')[2]}"
    if words == "wrong version number":
        return "the peer does not speak TLS"
    return words or error.strerror or str(error) or "the peer closed the connection"


def _ends_s(key: str, path: Path) -> list[float]:
    """When each certificate in the file expires."""
    try:
        found = PEM_CERTIFICATE.findall(path.read_text("latin-1"))
        if ends_s := [_not_after_s(ssl.PEM_cert_to_DER_cert(each)) for each in found]:
            return ends_s
    except OSError as error:
        raise BadInput(f"[tls] {key}: {path}: {error.strerror}") from None
    except (ValueError, IndexError):
        pass
    raise BadInput(f"[tls] {key}: {path} holds no sound certificate in PEM form")


def _not_after_s(der: bytes) -> float:
    """The standard library tells this only of a peer's certificate."""
    signed = _der_items(_der_items(der)[0][1])[0][1]
    fields = [content for tag, content in _der_items(signed) if tag != DER_VERSION]
    tag, text = _der_items(fields[3])[1]  # the validity follows the serial number, the algorithm and the issuer
    if tag == DER_SHORT_TIME:
        text = (b"19" if text >= CENTURY_FROM else b"20") + text
    return datetime.strptime(text.decode(), "%Y%m%d%H%M%SZ").replace(tzinfo=UTC).timestamp()


def _der_items(data: bytes) -> list[tuple[int, bytes]]:
    """The tag and content of each item. A length over 127 is given in as many further bytes as its low bits say."""
    items = []
    while data:
        start = 2 + (data[1] & 0x7F if data[1] & 0x80 else 0)
        end = start + (int.from_bytes(data[2:start], "big") if data[1] & 0x80 else data[1])
        items.append((data[0], data[start:end]))
        data = data[end:]
    return items
