"""The bytes and the lines of a file, gzipped or not."""

import codecs
import gzip
import io
import re
import warnings
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import IO, Any

import webencodings

from wadc.recordings.readers.column import shown
from wadc.recordings.readers.reading import Reading
from wadc.support.errors import BadInput, JobFailed

CHUNK_BYTES = 1 << 20
MAX_LINE_CHARACTERS = 4_000_000
MAX_BYTES = 500_000_000  # of a file that is read whole, and of what it unpacks to
END_OF_FILE = "\x1a"  # of MS-DOS, with which some programs still pad a file
UNDECODED = "some letters could not be decoded, and show as \ufffd. Give its --encoding, such as windows-1252 or gbk."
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


def whole(path: Path, file: io.BufferedReader) -> io.BytesIO:
    content = io.BytesIO()
    while content.write(file.read(1 << 24)):
        check_size(path, content.tell())
    content.seek(0)
    return content


def check_size(path: Path, byte_count: int) -> None:
    if byte_count > MAX_BYTES:
        raise BadInput(f"{path}: it holds more than {MAX_BYTES // 10**6} MB, the limit. Save it as CSV or Parquet")


@contextmanager
def by_library(path: Path, kind: str) -> Iterator[None]:
    """The libraries for binary formats meet a damaged file with any exception at all."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (BadInput, JobFailed):
        raise
    except Exception as error:
        raise BadInput(f"{path}: it cannot be read as {kind}: {shown(str(error) or repr(error))}") from None


def decoded(chunks: Iterable[bytes], reading: Reading) -> Iterator[str]:
    """By the byte-order mark, else by --encoding, else as UTF-8."""
    name = reading.options.encoding or "utf-8"
    return iter(webencodings.iter_decode(chunks, webencodings.Encoding(name, codecs.lookup(name)))[0])


def head_text(head: bytes, reading: Reading) -> str:
    """Enough of a file's start to tell its format by."""
    return "".join(decoded([head[:8000]], reading)).replace("\0", "")


class Lines:
    """Gives blocks of whole lines, each ended by LF. At the end, `unended` is what follows the last line end."""

    def __init__(self, path: Path, file: IO[bytes], reading: Reading) -> None:
        self.unended = ""
        self._path, self._reading = path, reading
        self._texts = decoded(iter(lambda: file.read(CHUNK_BYTES), b""), reading)
        self._line_ends = io.IncrementalNewlineDecoder(None, translate=True)

    def whole(self) -> str:
        return "".join(self) + self.unended

    def __iter__(self) -> Iterator[str]:
        for text in chain(self._texts, [""]):
            is_last = not text
            for padding in filter(text.__contains__, f"\0\ufeff{END_OF_FILE}"):  # looking is quicker than replacing
                text = text.replace(padding, "")
            if "\ufffd" in text:
                self._reading.note(self._path, UNDECODED)
            text = self.unended + self._line_ends.decode(text, is_last)
            end = text.rfind("\n") + 1
            self.unended = text[end:]
            if len(self.unended) > MAX_LINE_CHARACTERS:
                raise BadInput(f"{self._path}: a line is longer than {MAX_LINE_CHARACTERS:,} characters, the limit")
            if end:
                yield text[:end]


def companion(path: Path, suffix: str) -> Path | None:
    """The file of the same name with that suffix, such as the DAT of a CFG: in either letter case, gzipped or not."""
    stem = Path(re.sub(r"(?i)\.gz$", "", path.name)).stem
    names = (f"{stem}{ending}{packed}" for ending in (suffix, suffix.upper()) for packed in ("", ".gz", ".GZ"))
    return next((other for other in map(path.with_name, names) if other != path and other.is_file()), None)
