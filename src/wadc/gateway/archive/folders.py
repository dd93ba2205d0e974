"""Where the archive's files are: `TABLE/date=2026-01-31/hour=9/FIRST-END-TOKEN.parquet`, in UTC.

It imports no Parquet library, so the frame path's process may use it.
"""

import math
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from wadc.support.disk import BLOCK_BYTES
from wadc.support.errors import BadInput
from wadc.support.stored import Format
from wadc.support.text import utc

# Version 2 renames the hours and seals the footers. Readers take both, and the writer renames when it opens the folder.
ARCHIVE = Format("wadc-archive", migrations=(dict,))
MARKER, RETENTION = "archive.json", "retention.json"
DRAFTS = ".drafts"  # outside the tables, where no reader looks
DAMAGED = "damaged"  # files that were set aside
MERGE_NOTICE = Path(DRAFTS, "merged")
SUMMARY_TABLES = ("modes", "gateway", "sources", "actuators", "effects")  # small, kept long, and by day
SERIES_TABLES = ("setpoints", "analogs", "digitals", "phasors", "frequency")
OWN_NAMES = (MARKER, RETENTION, DRAFTS, DAMAGED, *SUMMARY_TABLES, *SERIES_TABLES)
HOUR_S, DAY_S = 3600, 86_400
FILE_NAME = re.compile(r"(\d+)-(\d+)-[0-9a-f]+\.parquet", re.ASCII)
# Version 1 wrote `hour=09`, which DuckDB takes for text, while it takes `hour=10` for a number.
HOURS = {f"hour={hour:0{digits}d}": hour for hour in range(24) for digits in (1, 2)}


class ArchiveFile(NamedTuple):
    """It holds times from `first_s` up to, but not including, `end_s`."""

    first_s: int
    end_s: int
    path: Path


class StoredFile(NamedTuple):
    file: ArchiveFile
    table: str
    size_bytes: int

    @property
    def is_summary(self) -> bool:
        return self.table in SUMMARY_TABLES


def is_archive(folder: Path) -> bool:
    return (folder / MARKER).is_file()


def check_archive(folder: Path) -> None:
    """Raises BadInput if the folder holds no archive that this release reads."""
    if not (is_archive(folder) and ARCHIVE.load(folder / MARKER, bool)):
        raise BadInput(f"{folder}: no archive is here; a gateway with an [archive] table writes one")


def refuse_inside(path: Path, folder: Path) -> None:
    """For a command's output, which must not land among the archive's own files."""
    if any(path.resolve().is_relative_to((folder / name).resolve()) for name in OWN_NAMES):
        raise BadInput(f"{path}: there it would be read as a part of the archive; write it elsewhere")


def file_name(first_s: int, end_s: int) -> str:
    """No name is used twice, so a reader with an outdated listing fails rather than reads other rows."""
    return f"{first_s}-{end_s}-{secrets.token_hex(4)}.parquet"


def partition_of(folder: Path, table: str, time_s: float) -> Path:
    day = folder / table / utc(time_s, "date=%Y-%m-%d")
    return day if table in SUMMARY_TABLES else day / f"hour={int(time_s % DAY_S // HOUR_S)}"


def partitions(folder: Path, table: str, from_s: float = 0, to_s: float = math.inf) -> Iterator[Path]:
    """Those that overlap the span, oldest first."""
    for day in entries(folder / table):
        try:
            day_s = datetime.strptime(day.name, "date=%Y-%m-%d").replace(tzinfo=UTC).timestamp()
        except ValueError:
            continue
        if not from_s - DAY_S < day_s < to_s:
            continue
        if table in SUMMARY_TABLES:
            yield day
        else:
            hours = sorted((day_s + HOURS[each.name] * HOUR_S, each) for each in entries(day) if each.name in HOURS)
            yield from (hour for hour_s, hour in hours if from_s - HOUR_S < hour_s < to_s)


def files_in(partition: Path, from_s: float = 0, to_s: float = math.inf) -> list[ArchiveFile]:
    """Those that overlap the span, oldest first, as they stood at one moment."""
    with suppress(FileNotFoundError):
        while True:
            inode = partition.stat().st_ino
            with os.scandir(partition) as listing:
                names = [entry.name for entry in listing if not is_merged_away(entry)]
            if partition.stat().st_ino == inode:  # or else a merge has just replaced the folder
                named = ((int(m[1]), int(m[2]), m[0]) for m in map(FILE_NAME.fullmatch, names) if m)
                return sorted(ArchiveFile(a, b, partition / name) for a, b, name in named if a < to_s and b > from_s)
    return []


def is_merged_away(path: Path | os.DirEntry[str]) -> bool:
    """Whether this is the link that stands for a moment in place of a file that was merged."""
    try:
        return path.is_symlink() and Path(os.readlink(path)).parts[-2:] == MERGE_NOTICE.parts
    except FileNotFoundError:
        return True


def survey(folder: Path) -> list[StoredFile]:
    """Every file of every table."""
    found = []
    for table in SUMMARY_TABLES + SERIES_TABLES:
        for partition in partitions(folder, table):
            for file in files_in(partition):
                with suppress(FileNotFoundError):
                    found.append(StoredFile(file, table, size_on_disk(file.path)))
    return found


def size_on_disk(path: Path) -> int:
    return math.ceil(path.stat().st_size / BLOCK_BYTES) * BLOCK_BYTES


def entries(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except (FileNotFoundError, NotADirectoryError):
        return []
