"""Reads the archive's tables, also while a gateway writes, merges and deletes files."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import TypeVar

import pyarrow as pa

from wadc.gateway.archive.folders import check_archive, files_in, partitions
from wadc.gateway.archive.parquet import read_rows
from wadc.gateway.archive.tables import FREQUENCY, TABLES, TIME, ArchiveTable
from wadc.support.errors import JobFailed

ATTEMPTS = 20
LAST_S = 2.0**33  # beyond any timestamp of C37.118
Result = TypeVar("Result")


def read(folder: Path, table: str, from_s: float, to_s: float) -> pa.Table:
    """The rows from `from_s` up to, but not including, `to_s`, in the order of time."""
    return pa.concat_tables([TABLES[table].schema.empty_table(), *scan(folder, table, from_s, to_s)])


def scan(folder: Path, table: str, from_s: float, to_s: float) -> Iterator[pa.Table]:
    """The same, a day or an hour at a time."""
    import pyarrow.compute as pc

    first, end = (pa.scalar(microseconds(time_s), TIME) for time_s in (from_s, to_s))

    def inside(paths: Iterable[Path]) -> pa.Table:
        rows = pa.concat_tables(map(partial(read_rows, table=TABLES[table]), paths)).combine_chunks()
        return rows.filter(pc.and_(pc.greater_equal(rows["time"], first), pc.less(rows["time"], end))).sort_by("time")

    return each_partition(folder, TABLES[table], from_s, to_s, inside)


def each_partition(
    folder: Path, table: ArchiveTable, from_s: float, to_s: float, digest: Callable[[list[Path]], Result]
) -> Iterator[Result]:
    """`digest` of each partition's files. If a file goes meanwhile, it is called again with those there then."""
    check_archive(folder)
    for partition in partitions(folder, table.name, from_s, to_s):
        for _ in range(ATTEMPTS):
            try:
                paths = [file.path for file in files_in(partition, from_s, to_s)]
                results = [digest(paths)] if paths else []
                break
            except FileNotFoundError:
                continue
        else:
            raise JobFailed(f"{partition}: its files are deleted or replaced faster than they can be read")
        yield from results


def hours(folder: Path, from_s: float = 0, to_s: float = LAST_S) -> list[tuple[float, float]]:
    """For each hour that holds frames within the span: from when to when, to the second."""
    return _covered(folder, FREQUENCY, from_s, to_s)


def extent(folder: Path, table: str = FREQUENCY.name) -> tuple[float, float] | None:
    """From the first row to the end of the last, to the second. None if there are no rows."""
    spans = _covered(folder, TABLES[table], 0, LAST_S)
    return (spans[0][0], spans[-1][1]) if spans else None


def microseconds(time_s: float) -> int:
    return round(1e6 * min(max(time_s, 0), LAST_S))


def _covered(folder: Path, table: ArchiveTable, from_s: float, to_s: float) -> list[tuple[float, float]]:
    check_archive(folder)
    listings = filter(None, (files_in(each, from_s, to_s) for each in partitions(folder, table.name, from_s, to_s)))
    return [(max(files[0].first_s, from_s), min(max(file.end_s for file in files), to_s)) for files in listings]
