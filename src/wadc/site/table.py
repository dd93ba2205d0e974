"""What every table of the site file has in common."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StringConstraints, ValidationInfo

# A no-break space and the two joiners are part of ordinary spelling.
SPELLING = dict.fromkeys((0x00A0, 0x200C, 0x200D))


class Table(BaseModel):
    # Strict, because "false" or "1,5" in quotes must not pass for a value that commands megawatts.
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)


def _printable(text: str) -> str:
    if not text.translate(SPELLING).isprintable():
        raise ValueError("holds a control character or an invisible one")
    return text


def _beside_site_file(path: Path, info: ValidationInfo) -> Path:
    _printable(str(path))
    return Path((info.context or {}).get("folder", ".")) / path


Name = Annotated[
    str, StringConstraints(strip_whitespace=True, min_length=1, max_length=255), AfterValidator(_printable)
]
Idcode = Annotated[int, Field(ge=0, le=65535)]
SitePath = Annotated[Path, Field(strict=False), AfterValidator(_beside_site_file)]
