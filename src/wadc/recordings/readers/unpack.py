"""The bytes and the lines of a file, gzipped or not."""

import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from wadc.recordings.readers.reading import Reading
from wadc.support.errors import BadInput
from wadc.support.text import WESTERN, encoding_of

CHUNK_BYTES = 1 << 20
MAX_LINE_CHARACTERS = 4_000_000
GZIP_MAGIC = b"\x1f\x8b"


@contextmanager
def open_bytes(path: Path, reading: Reading) -> Iterator[io.BufferedReader]:
    """Its `peek` gives the first megabyte. A gzip stream that ends early gives what it has, and is reported."""
    try:
        with path.open("rb") as file:
            yield io.BufferedReader(_Unpacked(path, file, reading), CHUNK_BYTES)
    except (gzip.BadGzipFile, zlib.error) as error:
        raise BadInput(f"{path}: its gzip stream is damaged: {error}") from None
    except OSError as error:
        raise BadInput(f"{path}: cannot read it: {error.strerror}") from None


class _Unpacked(io.RawIOBase):
    def __init__(self, path: Path, file: io.BufferedReader, reading: Reading) -> None:
        self._path, self._file, self._reading, self._counted = path, file, reading, 0
        self._stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP_MAGIC) else file

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        size = 0
        try:
            while size < len(buffer) and (count := self._stream.readinto1(buffer[size:])):
                size += count
        except EOFError:
            self._reading.cut_short(self._path, "its gzip stream ends early")
        if self._file.seekable():
            self._reading.on_bytes(self._file.tell() - self._counted)
            self._counted = self._file.tell()
        return size


def head_text(path: Path, head: bytes, reading: Reading) -> tuple[str, str]:
    """The start of a file as text, and its encoding. The text is empty if the file is binary."""
    encoding = reading.options.encoding or encoding_of(head)
    text = head[:100_000].decode(encoding, "replace").rstrip("\0")
    # A C37.118 configuration, which starts with 0xAA, may be nearly all names.
    odd, plain = len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:4000])), len(text.encode("ascii", "ignore"))
    if odd > 0.02 * len(text[:4000]) + 1 or 2 * plain < len(text) or head.startswith(b"\xaa"):
        return "", encoding
    if encoding == WESTERN and not reading.options.encoding and not text.isascii():
        reading.note(path, f"it is not Unicode, and was read as {encoding}. If names look wrong, give --encoding.")
    return text, encoding


def text_blocks(file: IO[bytes], encoding: str) -> Iterator[str]:
    text = io.TextIOWrapper(file, encoding, "replace")
    return iter(lambda: text.read(CHUNK_BYTES), "")


class Lines:
    """Gives blocks of whole lines, each ended by LF. At the end, `unended` is what follows the last line end."""

    def __init__(self, path: Path, blocks: Iterator[str]) -> None:
        self.unended = ""
        self._path, self._blocks = path, blocks

    def __iter__(self) -> Iterator[str]:
        for text in self._blocks:
            for padding in filter(text.__contains__, "\0\x1a\ufeff"):  # looking is far quicker than replacing
                text = text.replace(padding, "")
            text = self.unended + text
            end = text.rfind("\n") + 1
            self.unended = text[end:]
            if len(self.unended) > MAX_LINE_CHARACTERS:
                raise BadInput(f"{self._path}: a line is longer than {MAX_LINE_CHARACTERS:,} characters, the limit")
            if end:
                yield text[:end]
