"""Lines of text to numbers. The scanner takes the plain cells; the others are judged here, and accounted for."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from wadc.recordings.formats import cells, naming
from wadc.recordings.formats.column import Quantity, key, listed, shown
from wadc.recordings.formats.header import Header, split_rows
from wadc.recordings.formats.reading import Reading
from wadc.recordings.formats.scan import Scanned, scan
from wadc.support.errors import BadInput

MAX_BLOCK_CELLS = 20_000_000  # more than the bytes of any block
MAX_WORDS_NAMED = 5


@dataclass
class Tally:
    """How often something was wrong, and the first case."""

    count: int = 0
    first: str = ""

    def add(self, case: str, count: int = 1) -> None:
        self.count += count
        self.first = self.first or case


@dataclass
class RowBlock:
    lines: np.ndarray  # the number of each row's line
    numbers: np.ndarray  # [rows, number columns]
    texts: Sequence[Sequence[str]]  # by text column


@dataclass
class RowParser:
    path: Path
    header: Header
    reading: Reading
    number_columns: list[int]
    text_columns: list[int]
    damaged: Tally = field(default_factory=Tally)  # rows
    unreadable: dict[int, Tally] = field(default_factory=dict)  # cells, by column
    words: Counter[str] = field(default_factory=Counter)  # unusual ones, taken for missing values

    def __post_init__(self) -> None:
        sample = [row[column] for row in self.header.sample for column in self.number_columns]
        self._mark = {"point": ".", "comma": ",", None: ""}[self.reading.options.decimal]  # until a cell shows it
        self._learn_mark(sample)
        self._header_rows = {tuple(row) for row in self.header.rows}
        self._own_marks: dict[int, str] = {}
        self._next_line = self.header.first_line + 1

    def parse(self, lines: str) -> RowBlock:
        """Takes the file's blocks of whole lines in turn, from the first line of data."""
        text, width = lines.encode(errors="replace"), len(self.header.names)
        line_count = int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))
        if line_count * width > MAX_BLOCK_CELLS:
            raise BadInput(
                f"{self.path}: after line {self._next_line}, most lines are far too short for {width} columns"
            )
        scanned = scan(text, line_count, width, self.header.separator, self._mark or ".")
        numbers = scanned.numbers.take(self.number_columns, axis=1)
        kept = scanned.fits.copy()
        absent = np.isnan(numbers)
        absent_count = absent.sum(axis=1) if absent.any() else 0
        for index in np.flatnonzero(~kept | (2 * absent_count >= len(self.number_columns))):
            line = text[scanned.starts[index] : scanned.starts[index + 1] - 1].decode()
            kept[index] = self._is_row(line, self._next_line + int(index), scanned.fits[index])
        line_numbers = self._next_line + np.arange(len(kept))
        odd = scanned.odd & kept[:, None]
        for position in np.flatnonzero(odd.any(axis=0)[self.number_columns]):
            column = self.number_columns[position]
            rows = odd[:, column]
            numbers[rows, position] = self._judge(column, _cells(text, scanned, rows, column), line_numbers[rows])
        self._next_line += len(kept)
        texts = [_cells(text, scanned, kept, column) for column in self.text_columns]
        return RowBlock(line_numbers[kept], numbers if kept.all() else numbers[kept], texts)

    def report(self, row_count: int) -> None:
        """Refuses a file in which much is unreadable, and leaves notes on one in which a little is."""
        if self.damaged.count > max(10, row_count // 10) or not row_count:
            raise BadInput(f"{self.path}: {self.damaged.count:,} rows cannot be read. The first: {self.damaged.first}")
        if self.damaged.count:
            self.reading.note(self.path, f"rows left out: {self.damaged.count:,}. The first: {self.damaged.first}.")
        for column, tally in self.unreadable.items():
            if tally.count > max(10, row_count // 10):
                raise BadInput(
                    f"{self.path}: {tally.first} is no number, like {tally.count - 1:,} more cells there. "
                    f"Correct them, or leave the column out with --exclude {shown(self.header.channels[column].name)}"
                )
        if self.unreadable:
            count = sum(tally.count for tally in self.unreadable.values())
            first = next(iter(self.unreadable.values())).first
            self.reading.note(self.path, f"cells that are no number, taken as missing: {count:,}. The first: {first}.")
        if self.words:
            words = listed([f"{shown(word)} ({count:,})" for word, count in self.words.items()])
            self.reading.note(self.path, f"words taken as missing values: {words}.")

    def _learn_mark(self, texts: list[str]) -> None:
        if self._mark:
            return
        self._mark, doubtful = cells.decimal_mark(dict.fromkeys(texts))
        if doubtful:
            raise BadInput(
                f"{self.path}: {shown(doubtful)} may have a decimal comma or a comma between thousands. "
                "Give --decimal comma or --decimal point"
            )

    def _is_row(self, line: str, number: int, fits: bool) -> bool:
        """For a line that looks like no data. Files that were joined end to end repeat their header."""
        names = self.header.names
        row = [cell.strip("\ufeff ") for _, found in split_rows([line], self.header.separator) for cell in found]
        if not row or tuple(row) in self._header_rows or (line.startswith(("#", "```")) and not fits):
            return False
        if names[0] and row[0] == names[0] and list(map(key, row)) != list(map(key, names)):
            raise BadInput(
                f"{self.path}: line {number} starts another table, with other columns. Make it a file of its own"
            )
        if not fits:
            fault = "a quote that is not closed" if line.count('"') % 2 else f"{len(row)} fields, not {len(names)}"
            self.damaged.add(f"line {number} has {fault}")
        return fits

    def _judge(self, column: int, texts: list[str], lines: np.ndarray) -> list[float]:
        channel = self.header.channels[column]
        unit = self.header.units[column].strip("()[]") or naming.split_unit(self.header.names[column])[1]
        self._learn_mark(texts)
        if column not in self._own_marks:  # a column of times may have points among columns with commas
            self._own_marks[column], _ = cells.decimal_mark(row[column] for row in self.header.sample[:50])
        decimal = ("" if self.reading.options.decimal else self._own_marks[column]) or self._mark or "."
        values = {}
        for text, count in Counter(texts).items():
            if channel.quantity is Quantity.STATUS:
                value = cells.status_word(text, decimal)
            else:
                value = math.nan if cells.is_missing(text) else cells.number(text, decimal, unit)
            if value is None:
                tally = self.unreadable.setdefault(column, Tally())
                line = 0 if tally.count else lines[texts.index(text)]  # only the first is named
                tally.add(f"{shown(text)} on line {line} in column {shown(channel.name)}", count)
            elif math.isnan(value) and not cells.is_missing(text):
                self.words[text if text in self.words or len(self.words) < MAX_WORDS_NAMED else "..."] += count
            values[text] = math.nan if value is None else value
        return [values[text] for text in texts]


def _cells(text: bytes, scanned: Scanned, rows: np.ndarray, column: int) -> list[str]:
    spans = scanned.edges[rows, column : column + 2].tolist()
    return [text[start : end - 1].decode().strip(' \t"') for start, end in spans]
