"""Finds the files of a folder, tells each one's format from its content, and hands it to that format's reader."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from wadc.recordings.readers import comtrade, matfile, pscad
from wadc.recordings.readers.column import shown
from wadc.recordings.readers.comtrade_cfg import is_cfg
from wadc.recordings.readers.date_order import in_one_order
from wadc.recordings.readers.matlab import matlab_tables
from wadc.recordings.readers.reading import NoRecording, Reading, Series, left_out
from wadc.recordings.readers.series import series_of
from wadc.recordings.readers.table import Table
from wadc.recordings.readers.text import text_table
from wadc.recordings.readers.unpack import companion, head_text, open_bytes
from wadc.recordings.readers.workbook import OLD_MAGIC, workbook_tables
from wadc.support.errors import BadInput

ARCHIVE_MARKER = "archive.json"
ZIP = b"PK\x03\x04"
CONTROL_CHARACTER = re.compile(r"[\x01-\x08\x0e-\x19]")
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
    found, refusals = [], []
    for path in main_files(paths, reading):
        try:
            found += read_file(path, reading)
        except BadInput as refusal:
            if not may_pass_over(path, paths, reading):
                raise
            refusals.append(refusal)
            reading.truncated.discard(path)
            reading.note(path, left_out(path, refusal))
    if not found and refusals:
        none = BadInput(f"{paths[0]}: none of its files is a recording. {refusals[0]}")
        raise next((refusal for refusal in refusals if not isinstance(refusal, NoRecording)), none)
    return in_one_order(found, reading)


def may_pass_over(path: Path, given: Sequence[Path], reading: Reading) -> bool:
    """A file that cannot be used is refused if it was named. One in a folder, or in a long scan, gets a remark."""
    return any(folder in path.parents for folder in given) or reading.options.span_s is not None


def main_files(paths: Sequence[Path], reading: Reading) -> list[Path]:
    return list(dict.fromkeys(_main_file(path, reading) for path in files_in(paths)))


def _main_file(path: Path, reading: Reading) -> Path:
    """A DAT stands for its CFG and an OUT for its INF, so that naming either of them, or both, reads them once."""
    if re.search(r"(?i)\.dat(\.gz)?$", path.name) and (cfg := companion(path, ".cfg")):
        with suppress(BadInput), open_bytes(cfg, reading) as file:
            return cfg if is_cfg(head_text(file.peek(), reading)) else path
    return pscad.inf_beside(path) or path


def read_file(path: Path, reading: Reading) -> list[Series]:
    if is_archive(path):
        from wadc.recordings.readers.archive import read_archive

        return read_archive(path, reading)
    with open_bytes(path, reading) as file:
        if not (head := file.peek()):
            raise NoRecording(f"{path}: the file is empty")
        if head.startswith(OLD_MAGIC) or (head.startswith(ZIP) and re.search(rb"xl/[\w/]+\.xml", head)):
            return _of_tables(workbook_tables(path, file, reading), reading)
        if matfile.is_matlab(head):
            return _of_tables(matlab_tables(path, file, reading), reading)
        if head.startswith(b"PAR1\x15"):
            from wadc.recordings.readers.parquet import parquet_tables  # its library is slow to load

            return _of_tables(parquet_tables(path, file, reading), reading)
        if head.startswith(ZIP) and re.search(rb"header|\.npy", head[:200]):
            from wadc.recordings.readers.event import read_event  # it loads much of the gateway

            return read_event(path, reading)
        for magics, problem in OTHER_FORMATS.items():
            if head.startswith(magics):
                raise NoRecording(f"{path}: it {problem}")
        if comtrade.SECTION.search(head[:100]):
            return comtrade.read_single(path, file, reading)
        text = head_text(head, reading)
        # A C37.118 configuration, which starts with 0xAA, may be nearly all names.
        if head.startswith(b"\xaa") or len(CONTROL_CHARACTER.findall(text)) > 0.02 * len(text) + 1:
            from wadc.recordings.readers.capture import read_capture  # its decoder is compiled, and slow to load

            return read_capture(path, file, reading)
        if is_cfg(text):
            return comtrade.read_pair(path, file, reading)
        if pscad.CHANNEL.search(text):
            return pscad.read_pscad(path, file, reading)
        return series_of(text_table(path, file, reading), reading)


def _of_tables(tables: list[Table], reading: Reading) -> list[Series]:
    """Of one file's sheets or time bases. One that has no times is passed over if another has them."""
    found, refusals = [], {}
    for table in tables:
        try:
            found += series_of(table, reading)
        except NoRecording as refusal:
            refusals[table.label] = refusal
    if refusals and not found:
        raise next(iter(refusals.values()))
    for label in refusals:
        reading.note(tables[0].path, f"the sheet {shown(label)} has no column of times, and was left out.")
    return found
