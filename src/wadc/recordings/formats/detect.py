"""Tells the format of a file from its content, and hands it to that format's reader."""

import re
from collections.abc import Sequence
from pathlib import Path

from wadc.recordings.formats import comtrade
from wadc.recordings.formats.comtrade_cfg import is_cfg
from wadc.recordings.formats.reading import Reading, Series
from wadc.recordings.formats.table import read_table
from wadc.recordings.formats.unpack import Lines, head_text, open_bytes
from wadc.support.errors import BadInput

UNPACK = "is an archive or a workbook. Unpack it, or save the sheet as CSV; only gzip is read as it is"
OTHER_FORMATS = {
    (b"PK\x03\x04", b"7z\xbc\xaf", b"\xfd7zXZ", b"BZh91", b"\x28\xb5\x2f\xfd", b"\xd0\xcf\x11\xe0", b"Rar!"): UNPACK,
    (
        b"MATLAB ",
        b"\x89HDF",
        b"PAR1",
        b"\x93NUMPY",
    ): "holds arrays in a format that wadc does not read. Export it as CSV",
    (b"\x1f\x8b",): "is gzipped twice. Unpack it once",
}


def read_files(paths: Sequence[Path], reading: Reading) -> list[Series]:
    """A DAT stands for its CFG, so that naming either of them, or both, reads the pair once."""
    wanted = [(re.search(r"(?i)\.dat(\.gz)?$", path.name) and _cfg_beside(path, reading)) or path for path in paths]
    return [series for path in dict.fromkeys(wanted) for series in _read_file(path, reading)]


def _cfg_beside(path: Path, reading: Reading) -> Path | None:
    if not (cfg := comtrade.companion(path, ".cfg")):
        return None
    with open_bytes(cfg, reading) as file:
        return cfg if is_cfg(head_text(cfg, file.peek(), reading)[0]) else None


def _read_file(path: Path, reading: Reading) -> list[Series]:
    with open_bytes(path, reading) as file:
        if not (head := file.peek()):
            raise BadInput(f"{path}: the file is empty")
        for magics, problem in OTHER_FORMATS.items():
            if head.startswith(magics):
                raise BadInput(f"{path}: it {problem}")
        if comtrade.SECTION.search(head[:100]):
            return [comtrade.read_single(path, file, reading)]
        text, encoding = head_text(path, head, reading)
        if not text:
            from wadc.recordings.formats.capture import read_capture  # its decoder is compiled, and slow to load

            return read_capture(path, file, reading)
        if is_cfg(text):
            return [comtrade.read_pair(path, file, reading)]
        return read_table(path, Lines(path, file, encoding), reading)
