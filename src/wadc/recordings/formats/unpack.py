"""The bytes and the lines of a file, gzipped or not, in any usual encoding."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from wadc.recordings.formats.reading import Reading
from wadc.support.errors import BadInput

CHUNK_BYTES = 1 << 20
MAX_LINE_CHARACTERS = 4_000_000
GZIP_MAGIC = b"\x1f\x8b"
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_chunks(path: Path, reading: Reading) -> Iterator[bytes]:
    """The content in large pieces. A gzip stream that ends early gives what it has, and is reported."""
    try:
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP_MAGIC) else file
            pending: list[bytes] = []
            size = counted = 0
            try:
                while piece := stream.read1(CHUNK_BYTES):
                    pending.append(piece)
                    size += len(piece)
                    if size >= CHUNK_BYTES:
                        position = file.tell() if file.seekable() else 0
                        reading.on_bytes(position - counted)
                        yield b"".join(pending)
                        pending, size, counted = [], 0, position
            except EOFError:
                reading.cut_short(path, "its gzip stream ends early")
            if pending:
                yield b"".join(pending)
    except (gzip.BadGzipFile, zlib.error) as error:
        raise BadInput(f"{path}: its gzip stream is damaged: {error}") from None
    except OSError as error:
        raise BadInput(f"{path}: cannot read it: {error.strerror}") from None


def is_text(head: bytes) -> bool:
    """Tabs, line ends, escape codes, 0x1A and a few NULs occur in text; other control bytes hardly do."""
    start = head[:4000].rstrip(b"\0")
    odd = len(re.findall(rb"[\x00-\x08\x0e-\x19]", start))
    # A C37.118 configuration may be nearly all names.
    return bool(_wide_encoding(head)) or (odd < 0.02 * len(start) + 1 and not head.startswith(b"\xaa"))


def find_encoding(path: Path, head: bytes, reading: Reading) -> str:
    if evident := _wide_encoding(head) or ("utf-8-sig" if head.startswith(codecs.BOM_UTF8) else ""):
        return evident
    if chosen := reading.options.encoding:
        try:
            b"test".decode(chosen, "replace")
        except (LookupError, UnicodeError):
            raise BadInput(f"--encoding {chosen}: no such text encoding; try utf-8, cp1252 or gbk") from None
        return chosen
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        encoding = _legacy_encoding(head)
        reading.note(path, f"it is not UTF-8, and was read as {encoding}. If names look wrong, give --encoding.")
        return encoding
    return "utf-8"


def _wide_encoding(head: bytes) -> str:
    """UTF-16 or UTF-32, by its byte-order mark, or by a NUL beside nearly every letter."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[:400:2], head[1:400:2]
    for low_bytes, high_bytes, encoding in ((even, odd, "utf-16-le"), (odd, even, "utf-16-be")):
        if high_bytes.count(0) > 0.8 * len(high_bytes) and low_bytes.count(0) < 0.02 * len(low_bytes):
            return encoding
    return ""


def _legacy_encoding(head: bytes) -> str:
    # Western text has its accents one or two at a time, which is too little for a statistical guess.
    foreign = [line for line in head[:100_000].splitlines() if re.search(rb"[\x80-\xff]{3}", line)]
    if not foreign:
        return "cp1252"
    from charset_normalizer import from_bytes

    usual = ["cp1252", "cp1251", "cp1253", "gb18030", "cp932", "cp949", "cp950"]
    best = from_bytes(b"\n".join(foreign[:20]), cp_isolation=usual).best()
    return best.encoding if best else "cp1252"


class Lines:
    """Gives blocks of whole lines, each ended by LF. At the end, `unended` is what follows the last line end."""

    def __init__(self, path: Path, chunks: Iterable[bytes], encoding: str) -> None:
        self.unended = ""
        self._path = path
        self._chunks = chunks
        self._decoder = codecs.getincrementaldecoder(encoding)(errors="replace")

    def __iter__(self) -> Iterator[str]:
        rest = ""
        for chunk in chain(self._chunks, [b""]):
            text = rest + self._decoder.decode(chunk, final=not chunk)
            held = "\r" if chunk and text.endswith("\r") else ""  # its \n may open the next chunk
            if "\r" in text:
                text = text.removesuffix(held).replace("\r\n", "\n").replace("\r", "\n")
            if "\0" in text or "\x1a" in text:
                text = text.replace("\0", "").replace("\x1a", "")
            end = text.rfind("\n") + 1
            rest = text[end:] + held
            if len(rest) > MAX_LINE_CHARACTERS:
                raise BadInput(f"{self._path}: a line is longer than {MAX_LINE_CHARACTERS:,} characters, the limit")
            if end:
                yield text[:end]
        self.unended = rest
