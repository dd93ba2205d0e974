"""The archive's folder, for its one writer: adds files whole, and keeps the folder within its size and age."""

import errno
import fcntl
import math
import os
import shutil
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from wadc.gateway.archive import folders, retention
from wadc.gateway.archive.folders import StoredFile, size_on_disk
from wadc.gateway.archive.parquet import ArchiveSeries, write_rows, write_series
from wadc.gateway.archive.retention import Retention, large_loss
from wadc.gateway.archive.tables import TABLES, ArchiveTable
from wadc.site.archive import Archive
from wadc.support import access
from wadc.support.disk import sync_folder
from wadc.support.errors import JobFailed
from wadc.support.text import utc

SURVEY_S = 60.0
# Each is the lesser of so many bytes and that share of the disk.
HEADROOM = 2_000_000_000, 0.10  # the archive stops growing here, since the record and a merge need room
RESERVE = 200_000_000, 0.05  # and stops writing here, since the journal may need it
LOCK_WAIT_S = 5.0  # the writer of a gateway that was killed may still be saving

Rows: TypeAlias = list[ArchiveSeries] | pa.Table  # the latter for a summary


class Store:
    """Every method may wait for the disk, or raise OSError. `clock_s` may be replaced at any time."""

    def __init__(
        self, limits: Archive, readers: Sequence[int] = (), timer: Callable[[], float] = time.monotonic
    ) -> None:
        """`readers` are the groups that may read it. `timer` counts seconds, and never leaps."""
        self.folder, self.limits, self._readers, self._timer = limits.dir, limits, readers, timer
        self.clock_s: float | None = None  # the time by the host or the newest frame, whichever is earlier
        self.drafts = self.folder / folders.DRAFTS
        self.changing = threading.Lock()  # held while a partition's files change
        self.in_force = Retention()
        self.used_bytes = self.early_bytes = 0  # the latter were deleted before their age
        self.oldest_s: dict[str, float] = {}  # by table
        self.alarms: dict[str, str] = {}  # by name
        self._largest_bytes, self._room_bytes = 0, math.inf
        self._surveyed_s, self._aged_s = -math.inf, timer()
        self._lock: int | None = None

    @property
    def is_open(self) -> bool:
        return self._lock is not None and self.drafts.is_dir()

    def open(self) -> None:
        """Takes the folder for this process. Raises JobFailed if another has it, or BadInput if it is a later one."""
        self.close()
        self.folder.mkdir(0o750, parents=True, exist_ok=True)
        self._lock = _lock(self.folder)
        try:
            if folders.is_archive(self.folder):
                folders.check_archive(self.folder)
            folders.ARCHIVE.save(self.folder / folders.MARKER, {})
            shutil.rmtree(self.drafts, ignore_errors=True)
            _tidy(self.folder)
            access.share_folder(self.folder, folders.OWN_NAMES, self._readers)
            self.drafts.mkdir()
            self.in_force = retention.load(self.folder)
        except Exception:
            self.close()
            raise

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
        self._lock, self._surveyed_s = None, -math.inf

    def add(self, batch: Mapping[ArchiveTable, Rows]) -> None:
        """No file is published until all are on the disk."""
        if not self.is_open:
            self.open()
        if self._timer() - self._surveyed_s > SURVEY_S:
            self.prune()
        self.require_room(0)
        drafts: dict[Path, Path] = {}
        try:
            for table in filter(batch.__contains__, TABLES.values()):
                for first_s, end_s, rows in _by_partition(table, batch[table]):
                    draft = self.drafts / folders.file_name(first_s, end_s)
                    draft = draft.with_suffix("")  # so that no search for Parquet files finds half of one
                    drafts[draft] = folders.partition_of(self.folder, table.name, first_s) / f"{draft.name}.parquet"
                    (write_rows if table.is_summary else write_series)(draft, table, rows)
                    self.oldest_s.setdefault(table.name, first_s)
            size_bytes = sum(map(size_on_disk, drafts))
            if self.used_bytes + size_bytes > self._room_bytes:
                self.prune(size_bytes)
            self._publish(drafts)
            self.used_bytes += size_bytes
        finally:
            for draft in drafts:
                draft.unlink(missing_ok=True)

    def require_room(self, size_bytes: int) -> None:
        disk = shutil.disk_usage(self.folder)
        if disk.free - size_bytes < (reserve_bytes := _of_disk(RESERVE, disk.total)):
            raise OSError(errno.ENOSPC, f"the disk is full, but for the {reserve_bytes / 1e6:.3g} MB left to others")

    def follow(self, limits: Archive) -> None:
        """Takes the site file's limits, which the next batch weighs."""
        if limits != self.limits:
            self.limits, self._surveyed_s = limits, -math.inf

    def confirm(self) -> None:
        """A person has agreed to all that the limits and the clock now call for."""
        if not self.is_open:
            self.open()
        self.in_force, self._aged_s = self.in_force.under(self.limits).at(self.clock_s), self._timer()
        self.prune()

    def prune(self, coming_bytes: int = 0) -> None:
        """Deletes what is too old, then the oldest of what does not fit."""
        with self.changing:
            stored = folders.survey(self.folder)
            awaiting = self._follow_limits(stored)
            stored = _delete(self.in_force.expired(stored, self.clock_s), stored)
            self._room_bytes = min(self.in_force.max_bytes, self._disk_room_bytes(retention.size_bytes(stored)))
            surplus = self.in_force.surplus(stored, self._room_bytes, coming_bytes)
            stored = _delete(surplus, stored)
        if early := list(set(surplus).difference(stored)):
            self.early_bytes += retention.size_bytes(early)
            self.in_force = self.in_force.without(early)
        self.used_bytes, self._surveyed_s = retention.size_bytes(stored), self._timer()
        self.oldest_s = {each.table: each.file.first_s for each in sorted(stored, reverse=True)}
        self.alarms = dict(self._alarms(awaiting))
        with suppress(OSError):  # on a full disk; an older time in it only keeps files for longer
            retention.save(self.folder, self.in_force)

    def set_aside(self, path: Path) -> None:
        """Takes a damaged file out of its table, so that queries and merges go on without it."""
        (self.folder / folders.DAMAGED).mkdir(exist_ok=True)
        table = path.relative_to(self.folder).parts[0]
        with self.changing, suppress(FileNotFoundError):
            path.rename(self.folder / folders.DAMAGED / f"{table}-{path.name}.damaged")
        self._surveyed_s = -math.inf

    def _follow_limits(self, stored: list[StoredFile]) -> str:
        """Moves the time in force on, and takes new limits unless they delete much. Returns what waits for a person."""
        elapsed_s, self._aged_s = self._timer() - self._aged_s, self._timer()
        self.in_force = before = self.in_force.after(elapsed_s, self.clock_s)
        if loss := large_loss(before, before.under(self.limits), stored, self.clock_s):
            return f"the limits in [archive] would delete {loss}"
        self.in_force = before.under(self.limits)
        if loss := large_loss(self.in_force, self.in_force.at(self.clock_s), stored, self.clock_s):
            return f"the clock has leapt ahead, or the gateway was off for long: that would delete {loss}"
        return ""

    def _disk_room_bytes(self, used_bytes: int) -> float:
        """It never shrinks for the sake of others, or whatever fills the disk would eat the whole archive."""
        disk = shutil.disk_usage(self.folder)
        self._largest_bytes = max(self._largest_bytes, used_bytes)
        room_bytes = used_bytes + disk.free - _of_disk(HEADROOM, disk.total)
        return max(room_bytes, self._largest_bytes, _of_disk(RESERVE, disk.total))

    def _alarms(self, awaiting: str) -> Iterator[tuple[str, str]]:
        if awaiting:
            yield "unconfirmed", f"{awaiting}; it is kept until `wadc reload --delete`"
        if self.in_force.short_until_s > (self.in_force.now_s or 0):
            cause = "[archive] max_disk_mb" if self._room_bytes == self.in_force.max_bytes else "the disk's room"
            reach = f"; its frames begin at {utc(from_s)}" if (from_s := self.oldest_s.get("frequency")) else ""
            yield "short", f"the archive has deleted data before its age, to stay within {cause}{reach}"
        if damaged := folders.entries(self.folder / folders.DAMAGED):
            names = ", ".join(path.name for path in damaged[-3:]) + " and more" * (len(damaged) > 3)
            yield "damaged", f"damaged files of the archive were set aside in {damaged[0].parent}: {names}"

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


def _of_disk(amount: tuple[int, float], disk_bytes: int) -> float:
    return min(amount[0], amount[1] * disk_bytes)


def _delete(doomed: list[StoredFile], stored: list[StoredFile]) -> list[StoredFile]:
    """Returns those of `stored` that are left."""
    gone = set()
    for each in doomed:
        with suppress(PermissionError):  # one file that cannot go must not stop the writing
            each.file.path.unlink(missing_ok=True)
            gone.add(each)
        with suppress(OSError):  # the hour or the day still holds files
            for folder in each.file.path.parents[: 1 if each.is_summary else 2]:
                folder.rmdir()
    return [each for each in stored if each not in gone]


def _tidy(folder: Path) -> None:
    """Clears up after a merge that was cut off, and gives the hours of version 1 their present names."""
    for table in TABLES:
        for partition in list(folders.partitions(folder, table)):
            for link in filter(folders.is_merged_away, partition.iterdir()):
                link.unlink()
            if partition.name in folders.HOURS:
                with suppress(OSError):  # both names are taken: both are read
                    partition.rename(partition.with_name(f"hour={folders.HOURS[partition.name]}"))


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
