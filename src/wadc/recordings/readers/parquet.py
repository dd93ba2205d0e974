"""A Parquet file as a table, read a few row groups at a time."""

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from wadc.recordings.readers import naming, unpack
from wadc.recordings.readers.column import listed
from wadc.recordings.readers.header import named_header, sample_length
from wadc.recordings.readers.reading import NoRecording, Reading
from wadc.recordings.readers.table import Block, Table, Wanted, block_length, sample_of

UNNAMED_INDEX = "__index_level_0__"  # as pandas saves one


def parquet_tables(path: Path, file: io.BufferedReader, reading: Reading) -> list[Table]:
    with unpack.by_library(path, "Parquet"):
        source = parquet.ParquetFile(path if path.is_file() and path.suffix != ".gz" else unpack.whole(path, file))
        fields = list(source.schema_arrow)
        kept = [k for k, field in enumerate(fields) if _plain_type(field.type)]
        first = next(source.iter_batches(sample_length(len(fields)), use_threads=False), None)
        if first is None or not kept:
            raise NoRecording(f"{path}: it has no rows of numbers")
        sample = sample_of(_plain(first.select(kept)))
    if others := [field.name for field in fields if not _plain_type(field.type)]:
        reading.note(path, f"left out: {listed(others)}, whose cells hold lists, records or bytes.")
    names = [fields[k].name for k in kept]
    units = ["s" if pa.types.is_duration(fields[k].type) else "" for k in kept]
    headings = [
        "Time" if (name, unit) == (UNNAMED_INDEX, "s") else name for name, unit in zip(names, units, strict=True)
    ]

    def blocks(wanted: Wanted) -> Iterator[Block]:
        chosen, done = [names[k] for k in wanted.columns], 0
        only = chosen if chosen and len({field.name for field in fields}) == len(fields) else None
        with unpack.by_library(path, "Parquet"):
            for batch in source.iter_batches(block_length(len(chosen)), columns=only, use_threads=False):
                columns = batch.select(only or [kept[k] for k in wanted.columns])
                yield Block(np.arange(len(batch)) + done + 1, _plain(columns))
                done += len(batch)

    return [Table(path, named_header("Parquet", headings, units, sample), blocks)]


def _plain_type(kind: pa.DataType) -> pa.DataType | None:
    """The nearest of a number, a timestamp and text, if there is one."""
    types = pa.types
    if types.is_dictionary(kind):
        return _plain_type(kind.value_type)
    if types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz and "UTC")
    if types.is_integer(kind):
        return kind
    if any(test(kind) for test in (types.is_floating, types.is_decimal, types.is_boolean, types.is_duration)):
        return pa.float64()
    is_text = any(test(kind) for test in (types.is_string, types.is_large_string, types.is_string_view))
    return pa.string() if is_text or types.is_temporal(kind) else None


def _plain(batch: pa.RecordBatch) -> pa.Table:
    """Durations come in seconds."""
    columns = []
    for column in batch.columns:
        if pa.types.is_duration(column.type):
            seconds = column.cast(pa.int64()).to_numpy(zero_copy_only=False) * naming.TIME_UNITS_S[column.type.unit]
            column = pa.array(seconds)
        kind = _plain_type(column.type)
        columns.append(column if column.type == kind else column.cast(kind, safe=False))
    return pa.Table.from_arrays(columns, batch.schema.names)
