"""Each sheet of an Excel workbook as a table.

openpyxl and xlrd give one row at a time. pandas and calamine pad a sheet out to its farthest cell, so that one stray
cell takes gigabytes.
"""

import io
import zipfile
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from wadc.recordings.readers import unpack
from wadc.recordings.readers.column import shown
from wadc.recordings.readers.header import HEAD_ROWS, read_header
from wadc.recordings.readers.reading import NoRecording, Reading
from wadc.recordings.readers.table import Block, Table, Wanted, block_length, spelled

OLD_MAGIC = b"\xd0\xcf\x11\xe0"
Rows = Iterator[Sequence[Any]]


def workbook_tables(path: Path, file: io.BufferedReader, reading: Reading) -> list[Table]:
    with unpack.by_library(path, "a workbook"):
        open_sheets = _old_sheets if file.peek().startswith(OLD_MAGIC) else _sheets
        sheets = open_sheets(path, unpack.whole(path, file))
    tables, refusals = [], {}
    for name, rows in sheets.items():
        filled = _filled(path, rows)
        if head := list(islice(filled, HEAD_ROWS[1])):
            try:
                tables.append(_table(path, name if len(sheets) > 1 else "", head, filled))
            except NoRecording as refusal:
                refusals[name] = refusal
    if not tables:
        raise next(iter(refusals.values()), NoRecording(f"{path}: the workbook is empty"))
    for name in refusals:
        reading.note(path, f"the sheet {shown(name)} holds no recording, and was left out.")
    return tables


def _sheets(path: Path, content: io.BytesIO) -> dict[str, Rows]:
    import openpyxl

    unpack.check_size(path, sum(member.file_size for member in zipfile.ZipFile(content).infolist()))
    sheets = openpyxl.load_workbook(content, read_only=True, data_only=True, keep_links=False).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # or every row is padded to the size that the sheet claims
    return {sheet.title: sheet.iter_rows(values_only=True) for sheet in sheets}


def _old_sheets(path: Path, content: io.BytesIO) -> dict[str, Rows]:
    import xlrd
    from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

    book = xlrd.open_workbook(file_contents=content.read(), ragged_rows=True, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return from_excel(cell.value, MAC_EPOCH if book.datemode else WINDOWS_EPOCH)
        return cell.value if cell.ctype in (xlrd.XL_CELL_TEXT, xlrd.XL_CELL_NUMBER) else None

    return {sheet.name: (list(map(value, row)) for row in sheet.get_rows()) for sheet in book.sheets()}


def _filled(path: Path, rows: Rows) -> Iterator[tuple[int, Sequence[Any]]]:
    """The rows that are not empty, each with its index."""
    with unpack.by_library(path, "a workbook"):
        for index, row in enumerate(rows):
            if row.count(None) < len(row):
                yield index, row


def _table(path: Path, name: str, head: list[tuple[int, Sequence[Any]]], rest: Iterator[tuple[int, Any]]) -> Table:
    used = sorted({k for _, row in head for k, cell in enumerate(row) if cell is not None})

    def cells(row: Sequence[Any]) -> list[Any]:
        return [row[k] if k < len(row) else None for k in used]

    texts = [(index, list(map(spelled, cells(row)))) for index, row in head]
    header = read_header(path, [(index, row) for index, row in texts if any(row)], "workbook")

    def is_data(index: int, row: list[Any]) -> bool:
        if index < header.first_line or row.count(None) == len(row):
            return False
        return not (isinstance(row[0], str) and header.is_repeated(path, index + 1, list(map(spelled, row))))

    def blocks(wanted: Wanted) -> Iterator[Block]:
        rows = ((index, cells(row)) for index, row in chain(head, rest))
        data = ((index + 1, row) for index, row in rows if is_data(index, row))
        while some := dict(islice(data, block_length(len(used)))):
            columns = [_typed([row[k] for row in some.values()]) for k in wanted.columns]
            yield Block(np.array(list(some)), pa.Table.from_arrays(columns, list(map(str, wanted.columns))))

    says_nothing = not name or (name[-1].isdigit() and name[:-1].isalpha())  # as Sheet1 does
    return Table(path, header, blocks, title=None if says_nothing else name, label=name)


def _typed(cells: list[Any]) -> pa.Array:
    """Numbers or timestamps if all the cells are; otherwise text."""
    kinds = set(map(type, cells)) - {type(None)}
    if kinds <= {int, float} and all(abs(cell or 0) < 1e300 for cell in cells):
        return pa.array(np.array(cells, float))
    return pa.array(cells) if kinds == {datetime} else pa.array(list(map(spelled, cells)))
