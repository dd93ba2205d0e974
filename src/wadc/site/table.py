"""What every table of the site file has in common."""

from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StringConstraints, ValidationInfo, field_validator

# A no-break space and the two joiners are part of ordinary spelling.
SPELLING = dict.fromkeys((0x00A0, 0x200C, 0x200D))
SMALLEST, LARGEST = 1e-30, 1e30  # beyond these, products of a few keys overflow or vanish


class Table(BaseModel):
    # Strict, because "false" or "1,5" in quotes must not pass for a value that commands megawatts.
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)

    @field_validator("*")
    @classmethod
    def _of_a_usable_size(cls, value: Any) -> Any:
        for number in value if isinstance(value, list) else [value]:
            if isinstance(number, int | float) and number and not SMALLEST <= abs(number) <= LARGEST:
                raise ValueError(f"is too {'large' if abs(number) > 1 else 'small'} to compute with")
        return value


def _printable(text: str) -> str:
    if not text.translate(SPELLING).isprintable():
        raise ValueError("holds a control character or an invisible one")
    return text


def _beside_site_file(path: Path, info: ValidationInfo) -> Path:
    _printable(str(path))
    return Path((info.context or {}).get("folder", ".")) / path


def host_and_port(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    try:
        is_host = bool(host.strip("[]").encode("idna")) and "/" not in host
    except UnicodeError:  # as the resolver would raise, for "127.0..1"
        is_host = False
    if not (is_host and port.isascii() and port.isdigit() and 0 < int(port) < 65536):
        raise ValueError('must be a host and a port, such as "127.0.0.1:9118"')
    return host.strip("[]"), int(port)


def _listen(text: str) -> str:
    host_and_port(text)
    return text


def _one_address(text: str) -> str:
    try:
        address = ip_address(text)
    except ValueError:
        raise ValueError('must be one IP address, such as "192.0.2.7", with no name, port or mask') from None
    if address.is_unspecified:
        raise ValueError("is no client's address; list each one")
    return str(address)


Name = Annotated[
    str, StringConstraints(strip_whitespace=True, min_length=1, max_length=255), AfterValidator(_printable)
]
Listen = Annotated[Name, AfterValidator(_listen)]
ClientAddress = Annotated[Name, AfterValidator(_one_address)]
Idcode = Annotated[int, Field(ge=0, le=65535)]
SitePath = Annotated[Path, Field(strict=False), AfterValidator(_beside_site_file)]
