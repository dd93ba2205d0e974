"""Joins the small files of an hour or a day into large ones.

The partition's new content is made in a folder of its own, and the kernel exchanges the two folders in one step. So a
listing has each row exactly once, also after a crash at any point.

That is not enough for pyarrow and DuckDB. They list a folder, then look at each name, and skip in silence those that
have gone in between. So for a moment each old name stays, as a link to a file that no query can read.
"""

import ctypes
import errno
import heapq
import os
import shutil
import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import pyarrow as pa

from wadc.gateway.archive.folders import MERGE_NOTICE, StoredFile, file_name, survey
from wadc.gateway.archive.parquet import ArchiveSeries, DamagedFile, read_rows, read_series, write_rows, write_series
from wadc.gateway.archive.store import Store
from wadc.gateway.archive.tables import TABLES, ArchiveTable
from wadc.support.disk import sync_folder

MANY_FILES = 120  # ten minutes of batches
QUIET_S = 60.0  # after a partition's end, for late frames
MAX_BYTES, MAX_SUMMARY_BYTES = 128_000_000, 8_000_000
MAX_SHARE = 0.02  # of the size limit, since a file is deleted whole
LINGER_S = 2.0  # for a reader that had opened the old folder to finish listing it
NOTICE = "This file has just been merged into another. Run the query again.\n"  # not empty, which readers may skip
AT_FDCWD, RENAME_EXCHANGE = -100, 2


class Merger:
    def __init__(self, store: Store, linger_s: float = LINGER_S) -> None:
        self._store, self._linger_s = store, linger_s

    def merge_due(self, now_s: float) -> None:
        """Raises OSError. A damaged file is set aside, and the others are merged the next time."""
        by_partition = defaultdict(list)
        for stored in survey(self._store.folder):
            by_partition[stored.file.path.parent].append(stored)
        for files in by_partition.values():
            table = TABLES[files[0].table]
            most_bytes = MAX_SUMMARY_BYTES if table.is_summary else MAX_BYTES
            most_bytes = round(min(most_bytes, MAX_SHARE * self._store.in_force.max_bytes))
            small = [stored for stored in files if stored.size_bytes <= most_bytes / 2]
            end_s = (files[0].file.first_s // table.period_s + 1) * table.period_s
            if len(small) >= MANY_FILES or now_s > end_s + QUIET_S:
                for group in _groups(small, most_bytes):
                    self._merge(table, group)

    def _merge(self, table: ArchiveTable, group: list[StoredFile]) -> None:
        store, paths = self._store, [stored.file.path for stored in group]
        replacement = store.drafts / "partition"
        store.require_room(2 * sum(stored.size_bytes for stored in group))
        replacement.mkdir()
        try:
            draft = replacement / "draft"
            if table.is_summary:
                write_rows(draft, table, pa.concat_tables(read_rows(path, table) for path in paths))
            else:
                write_series(draft, table, _in_order(table, paths))
            draft.rename(replacement / file_name(group[0].file.first_s, max(each.file.end_s for each in group)))
            self._replace(paths, replacement)
        except FileNotFoundError:
            pass  # some were deleted meanwhile, and must not come back
        except DamagedFile as error:
            store.set_aside(error.path)
        finally:
            shutil.rmtree(replacement, ignore_errors=True)

    def _replace(self, merged: list[Path], replacement: Path) -> None:
        partition, notice = merged[0].parent, self._store.folder / MERGE_NOTICE
        with self._store.changing:
            if not (there := set(partition.iterdir())).issuperset(merged):
                raise FileNotFoundError
            for path in there.difference(merged):
                os.link(path, replacement / path.name)
            notice.write_text(NOTICE)
            to_notice = os.path.relpath(notice.resolve(), partition.resolve())
            for path in merged:
                (replacement / path.name).symlink_to(to_notice)
            sync_folder(replacement)
            exchange(replacement, partition)
        try:
            sync_folder(partition.parent)
            time.sleep(self._linger_s)
        finally:
            for path in merged:
                path.unlink(missing_ok=True)


def _groups(files: list[StoredFile], most_bytes: int) -> list[list[StoredFile]]:
    groups: list[list[StoredFile]] = [[]]
    for stored in files:
        is_full = len(groups[-1]) >= 2 * MANY_FILES  # all are open at once
        if is_full or sum(each.size_bytes for each in groups[-1]) + stored.size_bytes > most_bytes:
            groups.append([])
        groups[-1].append(stored)
    return [group for group in groups if len(group) > 1]


def _in_order(table: ArchiveTable, paths: list[Path]) -> Iterator[ArchiveSeries]:
    """Holds one row group of each file, and one station, at a time."""
    merged = heapq.merge(*(read_series(path, table) for path in paths), key=lambda series: series.key[0])
    for _, station in groupby(merged, lambda series: series.key[0]):
        by_key = defaultdict(list)
        for series in station:
            by_key[series.key].append(series)
        for pieces in by_key.values():
            yield from pieces


def exchange(one: Path, other: Path) -> None:
    """Linux's renameat2, which local file systems have and NFS has not."""
    rename = getattr(ctypes.CDLL(None, use_errno=True), "renameat2", None)
    if rename is None or rename(AT_FDCWD, os.fsencode(one), AT_FDCWD, os.fsencode(other), RENAME_EXCHANGE):
        number = ctypes.get_errno() if rename else errno.ENOSYS
        raise OSError(number, f"cannot exchange two folders: {os.strerror(number)}")
