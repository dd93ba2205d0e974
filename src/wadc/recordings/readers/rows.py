"""Lines of text to numbers. pyarrow reads the plain cells; the others are judged here, and accounted for."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from wadc.recordings.readers import cells, naming
from wadc.recordings.readers.column import Quantity, key, listed, shown
from wadc.recordings.readers.header import Header, split_rows
from wadc.recordings.readers.reading import Reading
from wadc.support.errors import BadInput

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
        self._as_text = set(self.text_columns)  # and each column in which a cell was no plain number
        self._next_line = self.header.first_line + 1

    def parse(self, block: str) -> RowBlock:
        """Takes the file's blocks of whole lines in turn, from the first line of data."""
        plain = block if self.header.separator else "\n".join(" ".join(line.split()) for line in block.split("\n"))
        text = plain.encode(errors="replace")
        first = self._next_line
        self._next_line += int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))
        if (parsed := self._plain_rows(text, np.arange(first, self._next_line))) is not None:
            return parsed
        lines = block.split("\n")
        rows = {first + k: row for k, line in enumerate(lines) if (row := self._row(line, first + k))}
        columns = [[row[k] for row in rows.values()] for k in range(len(self.header.names))]
        numbers = np.empty((len(rows), len(self.number_columns)))
        return self._judged(np.array(list(rows), int), numbers, dict(enumerate(columns)))

    def _plain_rows(self, text: bytes, line_numbers: np.ndarray) -> RowBlock | None:
        """Nothing if some line is no plain row of the table."""
        names = [str(k) for k in range(len(self.header.names))]
        floats = [names[k] for k in self.number_columns if k not in self._as_text]
        types = dict.fromkeys(floats, pa.float64()) | {names[k]: pa.string() for k in self._as_text}
        mark = self._mark or "."
        try:
            table = csv.read_csv(
                pa.py_buffer(text),
                csv.ReadOptions(use_threads=False, block_size=len(text) + 1, column_names=names),
                csv.ParseOptions(delimiter=self.header.separator or " "),
                csv.ConvertOptions(column_types=types, include_columns=list(types), decimal_point=mark),
            )
        except pa.ArrowInvalid:
            return None
        texts = {k: [cell.strip() for cell in table[names[k]].to_pylist()] for k in self._as_text}
        if len(table) != len(line_numbers) or any({"", self.header.names[k]} & {*texts[k]} for k in self.text_columns):
            return None
        numbers = np.empty((len(table), len(self.number_columns)), order="F")
        if floats:
            tensor = table.select(floats).combine_chunks().to_batches()[0].to_tensor(True, row_major=False)
            numbers[:, [k not in self._as_text for k in self.number_columns]] = tensor.to_numpy()
            if not self.text_columns and np.isnan(tensor.to_numpy()).all(axis=1).any():
                return None
        return self._judged(line_numbers, numbers, texts)

    def _judged(self, lines: np.ndarray, numbers: np.ndarray, texts: dict[int, list[str]]) -> RowBlock:
        for position, column in enumerate(self.number_columns):
            if column in texts:
                numbers[:, position] = self._judge(column, texts[column], lines)
        return RowBlock(lines, numbers, [texts[column] for column in self.text_columns])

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

    def _row(self, line: str, number: int) -> list[str]:
        """Empty for a line that is no data. Files that were joined end to end repeat their header."""
        names = self.header.names
        row = [cell.strip() for _, found in split_rows([line], self.header.separator) for cell in found]
        fits = len(row) >= len(names) and not any(row[len(names) :]) and not line.count('"') % 2
        if not row or tuple(row) in self._header_rows or (line.startswith(("#", "```")) and not fits):
            return []
        if names[0] and row[0] == names[0] and list(map(key, row)) != list(map(key, names)):
            raise BadInput(
                f"{self.path}: line {number} starts another table, with other columns. Make it a file of its own"
            )
        if not fits:
            fault = "a quote that is not closed" if line.count('"') % 2 else f"{len(row)} fields, not {len(names)}"
            self.damaged.add(f"line {number} has {fault}")
        return row if fits else []

    def _judge(self, column: int, texts: list[str], lines: np.ndarray) -> list[float]:
        with suppress(ValueError):
            if self._mark != "," or "." not in "".join(texts):
                return [float(text.replace(self._mark or ".", ".") or "nan") for text in texts]
        self._as_text.add(column)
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
