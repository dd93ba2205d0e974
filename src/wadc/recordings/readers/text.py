"""Delimited text as a table. pyarrow reads the rows; only a block with odd lines in it is split here."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from wadc.recordings.readers import cells
from wadc.recordings.readers.column import Quantity, shown
from wadc.recordings.readers.header import HEAD_ROWS, Header, is_data, is_value, read_header, sample_length
from wadc.recordings.readers.reading import Reading
from wadc.recordings.readers.table import Block, Table, Tally, Wanted
from wadc.recordings.readers.unpack import END_OF_FILE, Lines
from wadc.support.errors import BadInput

SEPARATORS = ";\t|,"
HEAD_CHARACTERS, MAX_HEAD_CHARACTERS = 150_000, 16_000_000
MAX_LINES_IN_A_CELL = 5
QUOTED_OR_BARE = re.compile(r"""'(.*?)'(?!\S)|"(.*?)"(?!\S)|(\S+)""")
NO_VALUE = [spelling for word in cells.MISSING for spelling in (word, word.upper(), word.title())] + [
    "NaN",
    "#N/A",
    "#VALUE!",
]
COMMENTS = ("#", "```")


def text_table(path: Path, file: IO[bytes], reading: Reading, header: Header | None = None) -> Table:
    """A `header` is given where another file names the columns. Only titles may then stand above the rows."""
    lines = Lines(path, file, reading)
    texts, start = iter(lines), ""
    while start.count("\n") < HEAD_ROWS[0] and len(start) < MAX_HEAD_CHARACTERS and (text := next(texts, "")):
        start += text
    head = _head(start) or [lines.unended]
    separator = _separator(head)
    rows = [(index, [cell.strip() for cell in row]) for index, row in split_rows(head, separator)]
    if header:
        header = _with_rows(path, header, rows)
    else:
        header = read_header(path, rows if separator else _with_spaced_names(head, rows))
    data = chain(start.split("\n", header.first_line)[header.first_line :], texts)
    parser = _Parser(path, header, separator, head[: header.first_line])

    def blocks(wanted: Wanted) -> Iterator[Block]:
        for text in _with_last_line(path, data, lines, parser, reading):
            if block := parser.parse(text, wanted):
                yield block

    return Table(path, header, blocks, damaged=parser.damaged)


def split_rows(lines: list[str], separator: str | None) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with the index of its line. A stray quote spoils only its own line."""
    index = 0
    while index < len(lines):
        first, line = index, lines[index]
        index += 1
        if line.count('"') % 2:
            following = enumerate(lines[index : index + MAX_LINES_IN_A_CELL], index)
            last = next((number for number, later in following if later.count('"') % 2), None)
            if last is not None:
                line, index = " ".join(lines[first : last + 1]), last + 1
        row = line.split(separator)
        if separator is None and ("'" in line or '"' in line):
            row = ["".join(cell) for cell in QUOTED_OR_BARE.findall(line)]
        elif '"' in line and len(max(row, key=len)) < csv.field_size_limit() and not line.count('"') % 2:
            row = next(csv.reader([line], delimiter=separator or ",", skipinitialspace=True))
        if any(map(str.strip, row)):
            yield first, row


def _head(start: str) -> list[str]:
    """The lines from which the layout is judged."""
    lines = start.split("\n", HEAD_ROWS[1])[:-1]
    within = np.searchsorted(np.cumsum([len(line) for line in lines]), HEAD_CHARACTERS)
    return lines[: max(int(within), HEAD_ROWS[0])]


def _separator(lines: list[str]) -> str | None:
    """The one that leaves most cells readable. None stands for any white space."""
    if hint := re.fullmatch(r'"?sep=([\t -~])"?', lines[0].strip(" "), re.I):
        return hint[1]
    filled = [line for line in lines if line.strip(SEPARATORS + " ")]
    late = filled[len(filled) // 2 :][:10]

    def readable_share(separator: str | None) -> float:
        found = [cell for _, row in split_rows(late, separator) for cell in row[:50]]
        return sum(is_value(cell) or cells.is_missing(cell) for cell in found) / max(len(found), 1)

    present = [separator for separator in SEPARATORS if 2 * sum(separator in line for line in late) > len(late)]
    best = max(present, key=readable_share, default=None)
    are_decimal_commas = best == "," and readable_share(",") < readable_share(None) > 0.8
    return None if are_decimal_commas else best


def _with_rows(path: Path, header: Header, rows: list[tuple[int, list[str]]]) -> Header:
    """Completes a header that another file gave, from the first rows of this one."""
    width = len(header.names)
    first_line = next((index for index, row in rows if is_data(row)), 0)
    sample = [row[:width] for index, row in rows if index >= first_line and len(row) >= width and not any(row[width:])]
    if rows and not sample:
        raise BadInput(f"{path}: its rows have {len(rows[-1][1])} fields, but {width} are named for it")
    return replace(header, sample=sample[: sample_length(width)], first_line=first_line)


def _with_spaced_names(lines: list[str], rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """Over columns that are aligned with spaces, a name may have single spaces in it."""
    width = len(rows[len(rows) // 2][1]) if rows else 0
    wide = {index: re.split(r"\s{2,}", lines[index].strip()) for index, row in rows if len(row) > width}
    return [(index, wide[index] if len(wide.get(index, ())) == width else row) for index, row in rows]


class _Parser:
    """Takes the file's blocks of whole lines in turn, from the first line of data."""

    def __init__(self, path: Path, header: Header, separator: str | None, above: list[str]) -> None:
        self.header, self.separator, self.damaged = header, separator, Tally()
        self._path, self._next_line = path, header.first_line + 1
        self._delimiter = separator or " "
        self._worded: set[int] = set()  # columns of numbers that had other cells in the block before
        first_cells = {self._aligned(line).partition(self._delimiter)[0] for line in above if line.strip()}
        starts = [*(cell + self._delimiter for cell in first_cells), self._delimiter * (len(header.names) - 1)]
        self._odd_starts = [f"\n{start}".encode() for start in starts]  # of a repeated header, or of an empty row

    def parse(self, text: str, wanted: Wanted) -> Block | None:
        plain = (text if self.separator else "\n".join(map(self._aligned, text.split("\n")))).encode()
        first = self._next_line
        self._next_line += int(np.count_nonzero(np.frombuffer(plain, np.uint8) == ord("\n")))
        with suppress(pa.ArrowInvalid):
            columns = self._to_arrow(plain, arrow_csv.ParseOptions(delimiter=self._delimiter), wanted)
            if len(columns) == self._next_line - first and not self._has_odd_lines(plain, columns, wanted):
                return Block(np.arange(first, self._next_line), columns)
        rows = {first + k: row for k, line in enumerate(text.split("\n")) if (row := self._row(line, first + k))}
        if not rows:
            return None
        mended = "".join(END_OF_FILE.join(row) + "\n" for row in rows.values())  # `Lines` leaves none in a cell
        options = arrow_csv.ParseOptions(delimiter=END_OF_FILE, quote_char=False, ignore_empty_lines=False)
        return Block(np.array(list(rows)), self._to_arrow(mended.encode(), options, wanted))

    def _aligned(self, line: str) -> str:
        """With single spaces between the cells, where any white space parts them."""
        if self.separator:
            return line
        row = line.split()
        return " ".join([*row, ""] if len(row) == self.header.least_width < len(self.header.names) else row)

    def _to_arrow(self, text: bytes, options: arrow_csv.ParseOptions, wanted: Wanted) -> pa.Table:
        """A column of numbers comes as text if one of its cells is no plain number."""
        names = list(map(str, range(len(self.header.names))))
        # In a status column, "Bad" says something.
        has_status = any(self.header.channels[k].quantity is Quantity.STATUS for k in wanted.numbers)

        def read(floats: list[int]) -> pa.Table:
            types = {names[k]: pa.float64() for k in floats}
            types |= {names[k]: pa.dictionary(pa.int32(), pa.string()) for k in wanted.texts}
            conversion = arrow_csv.ConvertOptions(
                column_types=types,
                include_columns=[names[k] for k in wanted.columns] or names[:1],
                decimal_point=wanted.decimal or ".",
                null_values=[word for word in NO_VALUE if not (has_status and word.casefold() in cells.STATUS_WORDS)],
                true_values=[],
                false_values=[],
            )
            whole = arrow_csv.ReadOptions(use_threads=False, block_size=len(text) + 1, column_names=names)
            return arrow_csv.read_csv(pa.py_buffer(text), whole, options, conversion)

        try:
            columns = read([k for k in wanted.numbers if k not in self._worded])
        except pa.ArrowInvalid:
            columns = read([])  # finding the types takes half as long again
        self._worded = {k for k, kind in zip(wanted.numbers, columns.schema.types, strict=False) if kind == pa.string()}
        return columns

    def _has_odd_lines(self, text: bytes, columns: pa.Table, wanted: Wanted) -> bool:
        """The search is spared where a column of numbers is full, which such a line would not leave it."""
        numbers = map(columns.column, range(len(wanted.numbers)))
        if not self._worded and any(not column.null_count for column in numbers):
            return False
        return any(start in text or text.startswith(start[1:]) for start in self._odd_starts)

    def _row(self, line: str, number: int) -> list[str]:
        """Empty for a line that is no data."""
        width = len(self.header.names)
        row = [cell.strip() for _, found in split_rows([line], self.separator) for cell in found]
        fits = len(row) >= self.header.least_width and not any(row[width:]) and not line.count('"') % 2
        if not row or (line.startswith(COMMENTS) and not fits) or self.header.is_repeated(self._path, number, row):
            return []
        if not fits:
            fault = "a quote that is not closed" if line.count('"') % 2 else f"{len(row)} fields, not {width}"
            self.damaged.add(f"line {number} has {fault}")
        return [*row, ""][:width] if fits else []


def _with_last_line(path: Path, texts: Iterator[str], lines: Lines, parser: _Parser, reading: Reading) -> Iterator[str]:
    """Adds the line that has no line end, unless it was cut short."""
    latest = ""
    for latest in filter(None, texts):
        yield latest
    recent = latest.rsplit("\n", 100)[1:]
    last = [row for _, row in split_rows([lines.unended], parser.separator)]
    if not last or lines.unended.startswith(COMMENTS) or path in reading.truncated:
        return
    endings = {_decimals(row[-1]) for _, row in split_rows(recent, parser.separator)}
    fewer_digits = (
        len(recent) > 20
        and len(endings) == 1
        and not last[0][-1].strip().isalpha()
        and _decimals(last[0][-1]) < min(endings)
    )
    if len(last[0]) < parser.header.least_width or fewer_digits:
        reading.cut_short(path, f"its last line stops at {shown(lines.unended[-30:])}")
    else:
        yield lines.unended + "\n"


def _decimals(cell: str) -> int:
    """Fewer than none for an empty cell."""
    fraction = re.search(r"[.,](\d+)\s*$", cell)
    return len(fraction[1]) if fraction else 0 if cell else -1
