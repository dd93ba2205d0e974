"""One file of the archive, to and from series.

Rows are sorted by station, in small row groups, so that a few stations out of thousands are read without the rest.
Floats are stored plainly: BYTE_STREAM_SPLIT would be smaller, but Spark's default reader has long refused it.

Parquet checks its pages but not its footer, in which one wrong bit can hide rows or crash the library. So a checksum of
the footer goes just before it, where other readers do not look.
"""

import math
import os
import zlib
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from hashlib import blake2b
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from wadc.gateway.archive.folders import ARCHIVE, is_merged_away
from wadc.gateway.archive.tables import TEXT, ArchiveTable
from wadc.support.errors import BadInput

ROW_GROUP = 32_768  # rows; a group ends with the series that fills it, at up to twice this
SERIES_A_GROUP = 40
KEYS_DIGEST = b"keys"
SEAL, SEAL_BYTES = b"wadc-crc", 12  # a mark, then the CRC-32 of the footer
TAIL_BYTES = 8  # after the footer: its length, and "PAR1"
CODED_TEXT = pa.dictionary(pa.int32(), TEXT)


class ArchiveSeries(NamedTuple):
    key: tuple[Any, ...]  # a value for each of the table's `keys`
    time_us: np.ndarray
    values: tuple[np.ndarray, ...]  # an array for each of its `values`

    def take(self, rows: np.ndarray) -> "ArchiveSeries":
        return ArchiveSeries(self.key, self.time_us[rows], tuple(column[rows] for column in self.values))


class DamagedFile(BadInput):
    def __init__(self, path: Path, cause: object) -> None:
        super().__init__(f"{path}: the file is damaged ({cause}); move it away to read the rest of the archive")
        self.path = path


def write_series(path: Path, table: ArchiveTable, series: Iterable[ArchiveSeries]) -> None:
    """`series` are in the order of their first key."""
    schema = pa.schema(field.with_type(CODED_TEXT) if field.type == TEXT else field for field in table.schema)
    held: dict[tuple[Any, ...], None] = {}
    with _writer(path, table, schema) as writer:
        for group in _groups(series):
            held |= {each.key: None for each in group}
            counts = [len(each.time_us) for each in group]
            columns = [np.concatenate([each.time_us for each in group])]
            for kind, keys in zip(table.keys.values(), zip(*(each.key for each in group), strict=True), strict=True):
                columns.append(_repeated(pa.array(keys, kind), counts))
            columns += map(np.concatenate, zip(*(each.values for each in group), strict=True))
            writer.write_table(pa.table(columns, schema), row_group_size=2 * ROW_GROUP)
        writer.add_key_value_metadata({KEYS_DIGEST: blake2b(repr(sorted(held)).encode(), digest_size=16).hexdigest()})


def write_rows(path: Path, table: ArchiveTable, rows: pa.Table) -> None:
    with _writer(path, table, table.schema) as writer:
        writer.write_table(rows, row_group_size=2 * ROW_GROUP)


def read_rows(path: Path, table: ArchiveTable) -> pa.Table:
    with _reader(path, table) as file:
        rows = file.read(table.schema.names, use_threads=False).cast(table.schema)
        _require(len(rows) == file.metadata.num_rows, "rows are missing")
        return rows


def read_series(
    path: Path,
    table: ArchiveTable,
    names: Sequence[str] | None = None,
    span_us: tuple[float, float] = (-math.inf, math.inf),
) -> Iterator[ArchiveSeries]:
    """The series whose first key is among the sorted `names`, cut to the span. A long one comes in pieces."""
    with _reader(path, table) as file:
        yield from _series(file, table, list(table.values), names, span_us)


def read_keys(
    paths: Iterable[Path], table: ArchiveTable, names: Sequence[str] | None, span_us: tuple[float, float]
) -> list[tuple[Any, ...]]:
    """The keys of those series. Most files hold the same ones as the file before, as their footers tell."""
    keys: dict[tuple[Any, ...], None] = {}
    listed: set[bytes] = set()
    for path in paths:
        with _reader(path, table) as file:
            metadata = file.metadata
            if (digest := (metadata.metadata or {}).get(KEYS_DIGEST)) in listed:
                continue
            keys |= {series.key: None for series in _series(file, table, [], names, span_us)}
            times = (metadata.row_group(k).column(0).statistics for k in range(metadata.num_row_groups))
            if digest and all(span_us[0] <= each.min_raw and each.max_raw < span_us[1] for each in times):
                listed.add(digest)
    return list(keys)


def _series(
    file: pq.ParquetFile,
    table: ArchiveTable,
    values: list[str],
    names: Sequence[str] | None,
    span_us: tuple[float, float],
) -> Iterator[ArchiveSeries]:
    metadata = file.metadata
    for number in range(metadata.num_row_groups):
        if _may_hold(metadata.row_group(number), names, span_us):
            rows = file.read_row_group(number, ["time", *table.keys, *values], use_threads=False)
            _require(len(rows) == metadata.row_group(number).num_rows, "rows are missing")
            time_us, *columns = (_numbers(_whole(rows[name])) for name in ("time", *values))
            for key, run in _runs([_whole(rows[name]) for name in table.keys], names):
                inside = (span_us[0] <= time_us[run]) & (time_us[run] < span_us[1])
                if inside.any():  # a copy, so that the row group can be freed
                    yield ArchiveSeries(key, time_us[run], tuple(column[run] for column in columns)).take(inside)


@contextmanager
def _writer(path: Path, table: ArchiveTable, schema: pa.Schema) -> Iterator[pq.ParquetWriter]:
    measured = ["time", *(field.name for field in schema if field.name in table.values and field.type == pa.float32())]
    with open(path, "w+b") as file:
        with pq.ParquetWriter(
            file,
            schema,
            compression="zstd",
            use_dictionary=[name for name in schema.names if name not in measured],
            column_encoding={"time": "DELTA_BINARY_PACKED"},
            write_statistics=schema.names[:2],
            write_page_checksum=True,
            store_schema=False,  # or pandas would make categories of the names
        ) as writer:
            yield writer
            writer.add_key_value_metadata({"format": ARCHIVE.name, "version": str(ARCHIVE.version)})
        _seal(file)
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def _reader(path: Path, table: ArchiveTable) -> Iterator[pq.ParquetFile]:
    coded = [name for name, kind in table.keys.items() if kind == TEXT and not table.is_summary]
    with pa.OSFile(os.fspath(path)) as source:
        try:
            is_sealed = _check_seal(source)
            file = pq.ParquetFile(source, read_dictionary=coded, page_checksum_verification=True, pre_buffer=False)
            if not is_sealed:
                _check_footer(file, table)
            yield file
        except MemoryError:
            raise
        except Exception as error:  # bad bytes make the library raise errors of any kind
            if is_merged_away(path) or not path.exists():
                raise FileNotFoundError(path) from None
            raise DamagedFile(path, str(error).partition("\n")[0]) from None


def _read_footer(file: BinaryIO) -> tuple[bytes, bytes]:
    """The bytes where a seal would be, and all from the footer on."""
    size = file.seek(0, os.SEEK_END)
    file.seek(max(size - TAIL_BYTES, 0))
    start = size - TAIL_BYTES - int.from_bytes(file.read(4), "little") - SEAL_BYTES
    _require(start >= 0, "it has no footer")
    file.seek(start)
    return file.read(SEAL_BYTES), file.read()


def _seal_of(footer: bytes) -> bytes:
    return SEAL + zlib.crc32(footer).to_bytes(4, "little")


def _seal(file: BinaryIO) -> None:
    _, footer = _read_footer(file)
    file.seek(-len(footer), os.SEEK_END)
    file.write(_seal_of(footer) + footer)


def _check_seal(file: BinaryIO) -> bool:
    """Whether the file has a seal, which those of version 1 have not. Raises ValueError if it is broken."""
    seal, footer = _read_footer(file)
    _require(seal == _seal_of(footer) or not seal.startswith(SEAL), "its footer fails its checksum")
    return seal.startswith(SEAL)


def _check_footer(file: pq.ParquetFile, table: ArchiveTable) -> None:
    """Without a seal, a footer must at least agree with itself and with its table."""
    metadata, schema = file.metadata, file.metadata.schema.to_arrow_schema()
    _require(schema.equals(table.schema), "it has other columns")
    groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
    _require(sum(group.num_rows for group in groups) == metadata.num_rows > 0, "its counts of rows disagree")
    for number, group in enumerate(groups):
        _require(group.num_columns == len(schema), "it has other columns")
        # pyarrow aborts the process when asked for the statistics of a damaged column. Reading it raises instead.
        next(file.iter_batches(1, [number], schema.names[:2], use_threads=False))
        _require(
            all(group.column(k).physical_type == metadata.schema.column(k).physical_type for k in (0, 1)),
            "its types disagree",
        )


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _groups(series: Iterable[ArchiveSeries]) -> Iterator[list[ArchiveSeries]]:
    group, rows = [], 0
    for each in series:
        group.append(each)
        if (rows := rows + len(each.time_us)) >= ROW_GROUP or len(group) >= SERIES_A_GROUP:
            yield group
            group, rows = [], 0
    if group:
        yield group


def _repeated(keys: pa.Array, counts: list[int]) -> pa.Array:
    if keys.type != TEXT:
        return np.repeat(keys.to_numpy(zero_copy_only=False), counts)
    coded = keys.dictionary_encode()
    return pa.DictionaryArray.from_arrays(np.repeat(coded.indices.to_numpy(), counts), coded.dictionary, safe=False)


def _may_hold(group: pq.RowGroupMetaData, names: Sequence[str] | None, span_us: tuple[float, float]) -> bool:
    if names is None and span_us == (-math.inf, math.inf):
        return True  # as for a merge, which must not lose rows to a wrong figure in a footer
    if names is not None and not _any_within(names, (keys := group.column(1).statistics).min, keys.max):
        return False
    times = group.column(0).statistics
    return bool(times.min_raw < span_us[1] and times.max_raw >= span_us[0])


def _any_within(names: Sequence[str] | None, low: str, high: str) -> bool:
    return names is None or ((at := bisect_left(names, low)) < len(names) and names[at] <= high)


def _numbers(column: pa.Array) -> np.ndarray:
    """A view of a column that has no nulls. `to_numpy` would import pandas, which takes longer than most exports."""
    if column.type == pa.bool_():
        column = column.cast(pa.int32())
    column = column.indices if isinstance(column, pa.DictionaryArray) else column
    return np.from_dlpack(column.view(pa.int64()) if pa.types.is_timestamp(column.type) else column)


def _whole(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _runs(keys: list[pa.Array], names: Sequence[str] | None) -> Iterator[tuple[tuple[Any, ...], slice]]:
    """Each stretch of rows whose keys are equal, if the first is among `names`."""
    codes, firsts = list(map(_numbers, keys)), keys[0].dictionary.to_pylist()
    changes = reduce(np.logical_or, (each[1:] != each[:-1] for each in codes))
    for first, end in pairwise([0, *(np.flatnonzero(changes) + 1).tolist(), len(keys[0])]):
        if _any_within(names, name := firsts[codes[0][first]], name):
            yield (name, *(column[first].as_py() for column in keys[1:])), slice(first, end)
