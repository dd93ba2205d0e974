"""A table's columns as numbers. Cells that came as text are judged one by one, and accounted for."""

import math
from collections import Counter
from contextlib import suppress

import numpy as np
import pyarrow as pa

from wadc.recordings.readers import cells, naming
from wadc.recordings.readers.column import Quantity, listed, shown
from wadc.recordings.readers.reading import Reading
from wadc.recordings.readers.table import Block, Table, Tally, texts_of, to_numpy
from wadc.support.errors import BadInput

MAX_WORDS_NAMED = 5


class Numbers:
    """Reads `columns` of the table, which stand first in each block."""

    def __init__(self, table: Table, columns: list[int], reading: Reading) -> None:
        self._table, self._columns, self._reading = table, columns, reading
        self._unreadable: dict[int, Tally] = {}  # cells, by column
        self._words: Counter[str] = Counter()  # unusual ones, taken for missing values
        self._own_marks: dict[int, str] = {}
        self.decimal = {"point": ".", "comma": ",", None: ""}[reading.options.decimal]  # until a cell shows it
        self._learn_mark([(column, row[column]) for row in table.header.sample for column in columns])

    def of(self, block: Block) -> np.ndarray:
        """[rows, columns], with NaN for no value."""
        types = block.columns.schema.types[: len(self._columns)]
        typed = [k for k, kind in enumerate(types) if pa.types.is_floating(kind) or pa.types.is_integer(kind)]
        if typed and len(typed) == len(types):
            return to_numpy(block.columns.select(typed))
        numbers = np.empty((len(block.lines), len(types)), order="F")
        if typed:
            numbers[:, typed] = to_numpy(block.columns.select(typed))
        for k in sorted(set(range(len(types))) - set(typed)):
            numbers[:, k] = self._judge(self._columns[k], texts_of(block.columns.column(k)), block.lines)
        return numbers

    def report(self, row_count: int) -> None:
        """Refuses a file in which much is unreadable, and leaves notes on one in which a little is."""
        path, damaged, most = self._table.path, self._table.damaged, max(10, row_count // 10)
        if damaged.count > most or (damaged.count and not row_count):
            raise BadInput(f"{path}: {damaged.count:,} rows cannot be read. The first: {damaged.first}")
        if not row_count:
            raise BadInput(f"{path}: it has no samples")
        if damaged.count:
            self._reading.note(path, f"rows left out: {damaged.count:,}. The first: {damaged.first}.")
        for column, tally in self._unreadable.items():
            if tally.count > most:
                raise BadInput(
                    f"{path}: {tally.first} is no number, like {tally.count - 1:,} more cells there. Correct them, "
                    f"or leave the column out with --exclude {shown(self._table.header.channels[column].name)}"
                )
        if self._unreadable:
            count = sum(tally.count for tally in self._unreadable.values())
            first = next(iter(self._unreadable.values())).first
            self._reading.note(path, f"cells that are no number, taken as missing: {count:,}. The first: {first}.")
        if self._words:
            words = listed([f"{shown(word)} ({count:,})" for word, count in self._words.items()])
            self._reading.note(path, f"words taken as missing values: {words}.")

    def _learn_mark(self, found: list[tuple[int, str]]) -> None:
        """From cells, each with its column."""
        if self.decimal:
            return
        self.decimal, doubtful = cells.decimal_mark(dict.fromkeys(text for _, text in found))
        if not doubtful:
            return
        hertz = (Quantity.FREQUENCY, 1.0), (Quantity.FREQUENCY, None)  # which are never in the thousands
        channels = [self._table.header.channels[column] for column, text in found if "," in text]
        if not any((channel.quantity, channel.scale) in hertz for channel in channels):
            raise BadInput(
                f"{self._table.path}: {shown(doubtful)} may have a decimal comma or a comma between thousands. "
                "Give --decimal comma or --decimal point"
            )
        self.decimal = ","

    def _judge(self, column: int, texts: list[str], lines: np.ndarray) -> list[float]:
        with suppress(ValueError):
            if self.decimal != "," or "." not in "".join(texts):
                return [float(text.replace(self.decimal or ".", ".") or "nan") for text in texts]
        header = self._table.header
        channel = header.channels[column]
        unit = header.units[column].strip("()[]") or naming.split_unit(header.names[column])[1]
        self._learn_mark([(column, text) for text in texts])
        if column not in self._own_marks:  # a column of times may have points among columns with commas
            self._own_marks[column], _ = cells.decimal_mark(row[column] for row in header.sample[:50])
        decimal = ("" if self._reading.options.decimal else self._own_marks[column]) or self.decimal or "."
        values = {}
        for text, count in Counter(texts).items():
            if decimal == "." and cells.WITH_POINT.fullmatch(text):  # most cells, even in a column with some words
                values[text] = float(text)
                continue
            if channel.quantity is Quantity.STATUS:
                value = cells.status_word(text, decimal)
            else:
                value = math.nan if cells.is_missing(text) else cells.number(text, decimal, unit)
            if value is None:
                tally = self._unreadable.setdefault(column, Tally())
                line = 0 if tally.count else lines[texts.index(text)]  # only the first is named
                tally.add(f"{shown(text)} on line {line} in column {shown(channel.name)}", count)
            elif math.isnan(value) and not cells.is_missing(text):
                self._words[text if text in self._words or len(self._words) < MAX_WORDS_NAMED else "..."] += count
            values[text] = math.nan if value is None else value
        return [values[text] for text in texts]
