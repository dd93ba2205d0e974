"""What every reader of a tabular format gives: the columns' headings, and the rows as Arrow tables.

A column keeps the type that its file gave it. `series.py` turns any such table into times and samples.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from wadc.recordings.readers.cells import EITHER_WAY
from wadc.recordings.readers.header import Header, named_header, sample_length

VALUES_AT_ONCE = 200_000


@dataclass
class Tally:
    """How often something was wrong, and the first case."""

    count: int = 0
    first: str = ""

    def add(self, case: str, count: int = 1) -> None:
        self.count += count
        self.first = self.first or case


class Wanted(NamedTuple):
    """The columns to read. Only a format without types needs to know which hold numbers, and their decimal mark."""

    numbers: list[int]
    texts: list[int]
    decimal: str

    @property
    def columns(self) -> list[int]:
        return self.numbers + self.texts


class Block(NamedTuple):
    lines: np.ndarray  # where each row stands in the file, for messages
    columns: pa.Table  # the wanted ones, in their order


@dataclass(frozen=True)
class Table:
    path: Path
    header: Header
    blocks: Callable[[Wanted], Iterator[Block]]  # may be called once
    title: str | None = None  # may say what the columns measure; without one, the file's name does
    label: str = ""  # of a sheet among several
    simulated: bool = False  # the format is a solver's, which writes a row before and after each event
    damaged: Tally = field(default_factory=Tally)  # rows that were left out


def whole_table(path: Path, format: str, columns: pa.Table, units: Sequence[str] = ()) -> Table:
    """For a format that is read into memory at once."""

    def blocks(wanted: Wanted) -> Iterator[Block]:
        chosen, length = columns.select(wanted.columns), block_length(len(wanted.columns))
        for start in range(0, len(columns), length):
            yield Block(np.arange(start, min(start + length, len(columns))) + 1, chosen.slice(start, length))

    return Table(path, named_header(format, columns.column_names, units, sample_of(columns)), blocks)


def block_length(width: int) -> int:
    return max(500, VALUES_AT_ONCE // max(width, 1))


def sample_of(columns: pa.Table) -> list[list[str]]:
    first = columns.slice(0, sample_length(columns.num_columns))
    return [list(row) for row in zip(*map(texts_of, first.columns), strict=True)]


def texts_of(column: pa.ChunkedArray) -> list[str]:
    cells = column.to_pylist()
    is_text = column.type == pa.string() and not column.null_count
    return list(map(str.strip, cells)) if is_text else list(map(spelled, cells))


def coded(column: pa.ChunkedArray) -> tuple[list[str], np.ndarray]:
    """The distinct texts of a column, and each row's index among them. Tags, dates and zones repeat a lot."""
    if pa.types.is_dictionary(column.type) and column.num_chunks == 1:
        return texts_of(column.chunk(0).dictionary), np.from_dlpack(column.chunk(0).indices)
    numbers: dict[str, int] = {}
    index = np.array([numbers.setdefault(text, len(numbers)) for text in texts_of(column)])
    return list(numbers), index


def spelled(cell: object) -> str:
    """A cell as text that can be read only one way."""
    if isinstance(cell, float):
        text = "" if math.isnan(cell) else repr(cell).removesuffix(".0")
        return text + "0" if EITHER_WAY.fullmatch(text) else text
    return "" if cell is None else str(cell).strip()


# `pa.array` and `to_numpy` import pandas, which takes longer than reading a small file. These two do not.
def to_arrow(values: np.ndarray) -> pa.Array:
    return pa.Array.from_buffers(pa.float64(), len(values), [None, pa.py_buffer(np.ascontiguousarray(values, float))])


def to_numpy(columns: pa.Table) -> np.ndarray:
    """[rows, columns] of a table of numbers, with NaN for null."""
    tensor = columns.combine_chunks().to_batches()[0].to_tensor(null_to_nan=True, row_major=False)
    return np.asarray(tensor.to_numpy(), float)
