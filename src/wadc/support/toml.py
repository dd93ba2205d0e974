"""Reads a TOML file that a person has typed, and names the line of a fault."""

import re
import tomllib
from pathlib import Path
from typing import Any

import webencodings

from wadc.support.errors import BadInput

MAX_BYTES = 4_000_000
# tomllib takes minutes over such a key, and Python refuses to print such a number.
OUTLANDISH = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){20}|\b0[xob]\w{101}""")


def read_toml(path: Path) -> tuple[dict[str, Any], bytes]:
    """Its tables, and the bytes that they were read from. Raises BadInput."""
    try:
        with open(path, "rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise BadInput(f"{path}: the file may have at most {MAX_BYTES // 10**6} MB")
    try:
        text = re.sub(r"\r\n?", "\n", webencodings.decode(raw, "utf-8", "strict")[0])
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise BadInput(f"{path}: line {line} is not {error.encoding.upper()} text. Save the file as UTF-8") from None
    if odd := OUTLANDISH.search(text):
        line = text.count("\n", 0, odd.start()) + 1
        raise BadInput(f"{path}: line {line} has a key of more than 20 parts, or a number of more than 100 digits")
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise BadInput(f"{path}: not valid TOML: {error}{_offending_line(text, str(error))}") from None
    return tables, raw


def _offending_line(text: str, message: str) -> str:
    number = message.partition("at line ")[2].partition(",")[0]
    if not number.isdigit():
        return ""
    line = text.split("\n")[int(number) - 1].strip()[:120]
    if any(quote in line for quote in "“”‘’„"):
        return f": {line!r} has curly quotes; use straight ones"
    return f": {line!r}"
