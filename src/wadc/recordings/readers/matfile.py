"""Opens a MATLAB file of version 4 to 7 with SciPy, after a look at what it would unpack to."""

import io
import math
import re
import struct
import zlib
from pathlib import Path
from typing import Any

from wadc.recordings.readers import unpack
from wadc.recordings.readers.reading import NoRecording
from wadc.support.errors import BadInput

# Version 4 has no mark. It starts with a matrix's type, size, whether it is complex, and its name's length and name.
VERSION_4 = re.compile(
    rb"([\0-\x34]\0\0\0.{8}[\0\1]\0\0\0[\2-\x40]\0\0\0|\0\0[\3\4].{9}\0\0\0[\0\1]\0\0\0[\2-\x40])[A-Za-z]\w*\0", re.S
)
HEADER_BYTES = 128
MATRIX, COMPRESSED = 14, 15
PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
SPARSE_CLASS, OPAQUE_CLASS = 5, 17
MAX_DEPTH = 32  # SciPy recurses without a limit, and a workspace is a few structs deep
ELEMENT_BYTES = 100  # about what SciPy needs for each part of a file, however small


def is_matlab(head: bytes) -> bool:
    return (head.startswith(b"MATLAB ") and head[126:128] in (b"IM", b"MI")) or bool(VERSION_4.match(head))


def load(path: Path, file: io.BufferedReader) -> dict[str, Any]:
    """The variables: a struct as a dict, an array of structs as a list, and texts as strings."""
    from scipy.io import loadmat

    if file.peek().startswith(b"MATLAB 7.3"):
        raise NoRecording(f"{path}: wadc does not read MATLAB's version 7.3. Save it again with the flag -v7")
    content = unpack.whole(path, file)
    with unpack.by_library(path, "a MATLAB file"):
        if not VERSION_4.match(data := content.getvalue()):
            _Inspection(path, "<" if data[126:128] == b"IM" else ">").walk(memoryview(data)[HEADER_BYTES:])
        variables = loadmat(content, simplify_cells=True)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


class _Inspection:
    """Walks the tagged elements of a file. SciPy trusts their sizes, types and depth, and can crash on a wrong one."""

    def __init__(self, path: Path, byte_order: str) -> None:
        self._path, self._order = path, byte_order
        self._unpacked_bytes = self._loaded_bytes = 0

    def walk(self, data: memoryview, depth: int = 0) -> None:
        if depth > MAX_DEPTH:
            raise BadInput(f"{self._path}: its structs or cells are nested more than {MAX_DEPTH} deep, the limit")
        while len(data) >= 8:
            kind, size = struct.unpack_from(f"{self._order}II", data)
            if kind >> 16:  # a small element, whose data stands in its tag
                kind, size = kind & 0xFFFF, 0
            if size > len(data) - 8:
                raise ValueError("it is truncated")
            body, data = data[8 : 8 + size], data[8 + size + (-size % 8 if kind != COMPRESSED else 0) :]
            self._load(ELEMENT_BYTES)
            if kind == COMPRESSED:
                self.walk(self._unpacked(body), depth + 1)
            elif kind == MATRIX:
                self._load(8 * self._value_count(body))
                self.walk(body, depth + 1)
            elif kind not in PLAIN_TYPES:
                raise ValueError(f"it has data of the unknown type {kind}")

    def _unpacked(self, packed: memoryview) -> memoryview:
        data = zlib.decompressobj().decompress(packed, unpack.MAX_BYTES + 1 - self._unpacked_bytes)
        self._unpacked_bytes += len(data)
        unpack.check_size(self._path, self._unpacked_bytes)
        return memoryview(data)

    def _value_count(self, matrix: memoryview) -> int:
        """A matrix starts with its class, and then its dimensions."""
        if not matrix:
            return 0
        flags, _, _, size = struct.unpack_from(f"{self._order}4I", matrix, 8)
        if flags & 0xFF in (SPARSE_CLASS, OPAQUE_CLASS):
            return 0
        return math.prod(struct.unpack_from(f"{self._order}{min(size // 4, 32)}I", matrix, 24))

    def _load(self, byte_count: int) -> None:
        self._loaded_bytes += byte_count
        unpack.check_size(self._path, self._loaded_bytes)
