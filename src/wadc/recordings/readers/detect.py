"""Finds the files of a folder, tells each one's format from its content, and hands it to that format's reader."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from wadc.recordings.readers import comtrade, pscad, sheets
from wadc.recordings.readers.comtrade_cfg import is_cfg
from wadc.recordings.readers.reading import NoRecording, Reading, Series
from wadc.recordings.readers.table import read_table
from wadc.recordings.readers.unpack import Lines, head_text, open_bytes, text_blocks
from wadc.support.errors import BadInput

ARCHIVE_MARKER = "archive.json"
ZIP = b"PK\x03\x04"
OTHER_FORMATS = {
    (ZIP, b"7z\xbc\xaf", b"\xfd7zXZ", b"BZh91", b"\x28\xb5\x2f\xfd", b"Rar!"): "is an archive. Unpack it first",
    (b"\x89HDF", b"\x93NUMPY"): "holds arrays in a format that wadc does not read. Export it as CSV",
    (b"\x1f\x8b",): "is gzipped twice. Unpack it once",
    (b"\x89PNG", b"\xff\xd8\xff", b"%PDF", b"<!DOCTYPE", b"<!doctype"): "is a picture or a document",
    (bytes(1 << 16),): "starts with nothing but zeros",
}


def is_archive(path: Path) -> bool:
    """Told here, since the archive's own code loads much of the gateway."""
    return os.path.isfile(path / ARCHIVE_MARKER)


def files_in(paths: Sequence[Path]) -> list[Path]:
    """A folder stands for all the files below it, but the hidden ones and the lock files of Excel."""
    files = []
    for path in paths:
        if is_archive(path) and len(paths) == 1:
            return [path]
        below = [p for p in sorted(path.rglob("*")) if p.is_file()] if path.is_dir() else [path]
        kept = [p for p in below if not any(part.startswith((".", "~$")) for part in p.relative_to(path).parts)]
        around = path.absolute().parents if path.is_dir() or path.suffix == ".parquet" else []
        if archive := next(filter(is_archive, [*(p.parent for p in kept if p.name == ARCHIVE_MARKER), *around]), None):
            raise BadInput(f"{path}: give the archive {archive} whole and by itself, and choose with --start and --end")
        if not kept:
            raise BadInput(f"{path}: the folder has no files")
        files += kept
    return files


def read_files(paths: Sequence[Path], reading: Reading) -> list[Series]:
    """What is no recording is refused if it was named, and passed over with a remark if it lies in a folder."""
    found = []
    for path in main_files(paths, reading):
        try:
            found += read_file(path, reading)
        except NoRecording as refusal:
            if not any(folder in path.parents for folder in paths):
                raise
            reading.note(path, refusal.remark(path))
    if not found:
        raise BadInput(f"{paths[0]}: none of its files is a recording. {reading.notes[0]}")
    return found


def main_files(paths: Sequence[Path], reading: Reading) -> list[Path]:
    return list(dict.fromkeys(_main_file(path, reading) for path in files_in(paths)))


def _main_file(path: Path, reading: Reading) -> Path:
    """A DAT stands for its CFG and an OUT for its INF, so that naming either of them, or both, reads them once."""
    if re.search(r"(?i)\.dat(\.gz)?$", path.name) and (cfg := comtrade.companion(path, ".cfg")):
        with open_bytes(cfg, reading) as file:
            return cfg if is_cfg(head_text(cfg, file.peek(), reading)[0]) else path
    return pscad.inf_beside(path) or path


def read_file(path: Path, reading: Reading) -> list[Series]:
    if is_archive(path):
        from wadc.recordings.readers.archive import read_archive

        return read_archive(path, reading)
    with open_bytes(path, reading) as file:
        if not (head := file.peek()):
            raise NoRecording(f"{path}: the file is empty")
        if head.startswith(b"\xd0\xcf\x11\xe0") or (head.startswith(ZIP) and re.search(rb"xl/[\w/]+\.xml", head)):
            return sheets.read_workbook(path, file, reading)
        if head.startswith(b"MATLAB ") and head[126:128] in (b"IM", b"MI"):
            return sheets.read_matlab(path, file, reading)
        if head.startswith(b"PAR1\x15"):
            return sheets.read_parquet(path, file, reading)
        if head.startswith(ZIP) and re.search(rb"header|\.npy", head[:200]):
            from wadc.recordings.readers.event import read_event  # it loads much of the gateway

            return read_event(path, reading)
        for magics, problem in OTHER_FORMATS.items():
            if head.startswith(magics):
                raise NoRecording(f"{path}: it {problem}")
        if comtrade.SECTION.search(head[:100]):
            return comtrade.read_single(path, file, reading)
        text, encoding = head_text(path, head, reading)
        if not text:
            from wadc.recordings.readers.capture import read_capture  # its decoder is compiled, and slow to load

            return read_capture(path, file, reading)
        if is_cfg(text):
            return comtrade.read_pair(path, file, reading)
        read = pscad.read_pscad if pscad.CHANNEL.match(text) else read_table
        return read(path, Lines(path, text_blocks(file, encoding)), reading)
