"""Joins the small files of an hour or a day into large ones.

The partition's new content is made in a folder of its own, and the kernel exchanges the two folders in one step. So a
listing has each row exactly once, also after a crash at any point.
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

from wadc.gateway.archive.folders import file_name
from wadc.gateway.archive.parquet import ArchiveSeries, DamagedFile, read_rows, read_series, write_rows, write_series
from wadc.gateway.archive.store import Store, StoredFile
from wadc.gateway.archive.tables import ArchiveTable
from wadc.support.disk import sync_folder

MANY_FILES = 120  # ten minutes of batches
QUIET_S = 60.0  # after a partition's end, for late frames
MAX_BYTES, MAX_SUMMARY_BYTES = 128_000_000, 8_000_000
MAX_SHARE = 0.02  # of the size limit, since a file is deleted whole
LINGER_S = 2.0  # for a reader that had opened the old folder to finish listing it
AT_FDCWD, RENAME_EXCHANGE = -100, 2


class Merger:
    def __init__(self, store: Store, linger_s: float = LINGER_S) -> None:
        self._store, self._linger_s = store, linger_s
        self._damaged: set[Path] = set()

    def merge_due(self, now_s: float) -> None:
        """Raises OSError; or DamagedFile, and then leaves that file out from now on."""
        by_partition = defaultdict(list)
        for stored in self._store.survey():
            if stored.file.path not in self._damaged:
                by_partition[stored.file.path.parent].append(stored)
        for files in by_partition.values():
            table, period_s = files[0].table, files[0].table.period_s
            most_bytes = MAX_SUMMARY_BYTES if table.is_summary else MAX_BYTES
            most_bytes = min(most_bytes, round(MAX_SHARE * self._store.limits.max_disk_mb * 1e6))
            small = [stored for stored in files if stored.size_bytes <= most_bytes / 2]
            if len(small) >= MANY_FILES or now_s > (files[0].file.first_s // period_s + 1) * period_s + QUIET_S:
                for group in _groups(small, most_bytes):
                    self._merge(table, group)

    def _merge(self, table: ArchiveTable, group: list[StoredFile]) -> None:
        store, paths = self._store, [stored.file.path for stored in group]
        partition, replacement = paths[0].parent, store.drafts / "partition"
        store.require_room(2 * sum(stored.size_bytes for stored in group))
        replacement.mkdir()
        try:
            draft = replacement / "merged"
            if table.is_summary:
                write_rows(draft, table, pa.concat_tables(read_rows(path, table) for path in paths))
            else:
                write_series(draft, table, _in_order(table, paths))
            with store.changing:
                if not (there := set(partition.iterdir())).issuperset(paths):
                    return  # some were deleted meanwhile, and must not come back
                for path in there.difference(paths):
                    os.link(path, replacement / path.name)
                draft.rename(replacement / file_name(group[0].file.first_s, max(each.file.end_s for each in group)))
                sync_folder(replacement)
                exchange(replacement, partition)
                sync_folder(partition.parent)
            time.sleep(self._linger_s)
        except FileNotFoundError:
            pass  # likewise
        except DamagedFile as error:
            self._damaged.add(error.path)
            raise
        finally:
            shutil.rmtree(replacement, ignore_errors=True)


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
