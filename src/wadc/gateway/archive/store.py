"""The archive's folder, for its one writer: adds files whole, and keeps the folder within its size and age."""

import errno
import fcntl
import json
import math
import os
import shutil
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from wadc.gateway.archive import folders
from wadc.gateway.archive.folders import ArchiveFile
from wadc.gateway.archive.parquet import ArchiveSeries, write_rows, write_series
from wadc.gateway.archive.tables import DAY_S, TABLES, ArchiveTable
from wadc.site.archive import Archive
from wadc.support.disk import BLOCK_BYTES, replacing, sync_folder
from wadc.support.errors import JobFailed

SURVEY_S = 60.0
REFILL_SHARE = 0.95  # of the size limit: deleting down to this leaves room for many batches
SUMMARY_SHARE = 0.5  # of the size limit, at most
RESERVE_BYTES, RESERVE_SHARE = 200_000_000, 0.05  # of the disk, whichever is less: the journal may need it
LOCK_WAIT_S = 5.0  # the writer of a gateway that was killed may still be saving

Rows: TypeAlias = list[ArchiveSeries] | pa.Table  # the latter for a summary


class StoredFile(NamedTuple):
    file: ArchiveFile
    table: ArchiveTable
    size_bytes: int


class Store:
    """Every method may wait for the disk, or raise OSError. `limits` may be replaced at any time."""

    def __init__(self, limits: Archive) -> None:
        self.folder, self.limits = limits.dir, limits
        self.drafts = self.folder / ".drafts"  # outside the tables, where no reader looks
        self.changing = threading.Lock()  # held while a partition's files change
        self.used_bytes = 0
        self._surveyed_s = -math.inf
        self._lock: int | None = None

    @property
    def is_open(self) -> bool:
        return self._lock is not None and self.drafts.is_dir()

    def open(self) -> None:
        """Takes the folder for this process. Raises JobFailed if another has it, or BadInput if it is a later one."""
        self.close()
        self.folder.mkdir(parents=True, exist_ok=True)
        self._lock = _lock(self.folder)
        try:
            if not folders.is_archive(self.folder):
                with replacing(self.folder / folders.MARKER) as file:
                    file.write(json.dumps({"format": folders.FORMAT, "version": folders.VERSION}).encode())
            folders.check_archive(self.folder)
            shutil.rmtree(self.drafts, ignore_errors=True)
            self.drafts.mkdir()
        except Exception:
            self.close()
            raise

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
        self._lock, self._surveyed_s = None, -math.inf

    def add(self, batch: Mapping[ArchiveTable, Rows], now_s: float = -math.inf) -> None:
        """No file is published until all are on the disk. Ages count back from `now_s`."""
        if not self.is_open:
            self.open()
        if time.monotonic() - self._surveyed_s > SURVEY_S:
            self.prune(now_s)
        self.require_room(0)
        drafts: dict[Path, Path] = {}
        try:
            for table in filter(batch.__contains__, TABLES.values()):
                for first_s, end_s, rows in _by_partition(table, batch[table]):
                    draft = self.drafts / folders.file_name(first_s, end_s)
                    draft = draft.with_suffix("")  # so that no search for Parquet files finds half of one
                    drafts[draft] = folders.partition_of(self.folder, table, first_s) / f"{draft.name}.parquet"
                    (write_rows if table.is_summary else write_series)(draft, table, rows)
            size_bytes = sum(map(_size_bytes, drafts))
            if self.used_bytes + size_bytes > self.limits.max_disk_mb * 1e6:
                self.prune(now_s, size_bytes)
            self._publish(drafts)
            self.used_bytes += size_bytes
        finally:
            for draft in drafts:
                draft.unlink(missing_ok=True)

    def require_room(self, size_bytes: int) -> None:
        disk = shutil.disk_usage(self.folder)
        if disk.free - size_bytes < (reserve_bytes := min(RESERVE_BYTES, RESERVE_SHARE * disk.total)):
            raise OSError(errno.ENOSPC, f"the disk is full, but for the {reserve_bytes / 1e6:.3g} MB left to others")

    def survey(self) -> list[StoredFile]:
        found = []
        for table in TABLES.values():
            for partition in folders.partitions(self.folder, table):
                for file in folders.files_in(partition):
                    with suppress(FileNotFoundError):
                        found.append(StoredFile(file, table, _size_bytes(file.path)))
        return found

    def prune(self, now_s: float, coming_bytes: int = 0) -> None:
        """Deletes what is too old, then the oldest of what does not fit. The summaries have the first claim."""
        limits = self.limits
        with self.changing:
            stored = sorted(self.survey(), key=lambda each: each.file.end_s, reverse=True)
            limit_bytes, self.used_bytes = limits.max_disk_mb * 1e6, 0
            if sum(each.size_bytes for each in stored) + coming_bytes > limit_bytes:
                limit_bytes = REFILL_SHARE * limit_bytes - coming_bytes
            for is_summary, days in ((True, limits.estimate_days), (False, limits.phasor_days)):
                room_bytes = SUMMARY_SHARE * limits.max_disk_mb * 1e6 if is_summary else limit_bytes - self.used_bytes
                for file, table, size_bytes in stored:
                    if table.is_summary == is_summary:
                        room_bytes -= size_bytes
                        if (room_bytes >= 0 and file.end_s > now_s - days * DAY_S) or not _delete(file.path, table):
                            self.used_bytes += size_bytes
        self._surveyed_s = time.monotonic()

    def _publish(self, drafts: dict[Path, Path]) -> None:
        with self.changing:
            for path in drafts.values():
                path.parent.mkdir(parents=True, exist_ok=True)
            for draft, path in drafts.items():
                draft.rename(path)
            for path in drafts.values():
                sync_folder(path.parent)


def _by_partition(table: ArchiveTable, rows: Rows) -> Iterator[tuple[int, int, Rows]]:
    """The rows of each hour or day, after the whole seconds that bound them."""
    if isinstance(rows, list):
        rows = sorted(rows, key=lambda series: series.key[0])
        axes = list({id(series.time_us): series.time_us for series in rows}.values())  # a stream's series share one
    else:
        axes = [rows["time"].cast(pa.int64()).to_numpy()]
    period_us = table.period_s * 1_000_000
    time_us = np.concatenate([np.empty(0, np.int64), *axes])
    periods = np.unique(time_us // period_us)
    for period in periods:
        inside = time_us // period_us == period
        if not isinstance(rows, list):
            part = rows.filter(inside)
        elif len(periods) > 1:
            cut = (series.take(series.time_us // period_us == period) for series in rows)
            part = [series for series in cut if len(series.time_us)]
        else:
            part = rows
        yield int(time_us[inside].min() // 1_000_000), int(time_us[inside].max() // 1_000_000) + 1, part


def _size_bytes(path: Path) -> int:
    return math.ceil(path.stat().st_size / BLOCK_BYTES) * BLOCK_BYTES


def _delete(path: Path, table: ArchiveTable) -> bool:
    try:
        path.unlink(missing_ok=True)
    except PermissionError:  # one file that cannot go must not stop the writing
        return False
    with suppress(OSError):  # the hour or the day still holds files
        for folder in path.parents[: 1 if table.is_summary else 2]:
            folder.rmdir()
    return True


def _lock(folder: Path) -> int:
    descriptor, deadline_s = os.open(folder, os.O_RDONLY), time.monotonic() + LOCK_WAIT_S
    try:
        while time.monotonic() < deadline_s:
            with suppress(BlockingIOError):
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return os.dup(descriptor)
            time.sleep(0.1)
    finally:
        os.close(descriptor)
    raise JobFailed(f"{folder}: another gateway is writing to it")
