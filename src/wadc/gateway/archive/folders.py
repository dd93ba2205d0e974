"""Where the archive's files are: `TABLE/date=2026-01-31/hour=13/FIRST-END-TOKEN.parquet`, in UTC."""

import json
import math
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from wadc.gateway.archive.tables import DAY_S, HOUR_S, ArchiveTable
from wadc.support.errors import BadInput
from wadc.support.stored import Format, reading
from wadc.support.text import utc

FORMAT, VERSION, MARKER = "wadc-archive", 1, "archive.json"
FILE_NAME = re.compile(r"(\d+)-(\d+)-[0-9a-f]+\.parquet", re.ASCII)
HOURS = {f"hour={hour:02d}": hour * HOUR_S for hour in range(24)}


class ArchiveFile(NamedTuple):
    """It holds times from `first_s` up to, but not including, `end_s`."""

    first_s: int
    end_s: int
    path: Path


def is_archive(folder: Path) -> bool:
    return (folder / MARKER).is_file()


def check_archive(folder: Path) -> None:
    try:
        document = json.loads((folder / MARKER).read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise BadInput(f"{folder}: no archive is here; a gateway with an [archive] table writes one") from None
    except ValueError:
        document = None
    with reading(folder / MARKER):
        Format(FORMAT).upgrade(document)


def file_name(first_s: int, end_s: int) -> str:
    """No name is used twice, so a reader with an outdated listing fails rather than reads other rows."""
    return f"{first_s}-{end_s}-{secrets.token_hex(4)}.parquet"


def partition_of(folder: Path, table: ArchiveTable, time_s: float) -> Path:
    return folder / table.name / utc(time_s, "date=%Y-%m-%d" if table.is_summary else "date=%Y-%m-%d/hour=%H")


def partitions(folder: Path, table: ArchiveTable, from_s: float = 0, to_s: float = math.inf) -> Iterator[Path]:
    """Those that overlap the span, oldest first."""
    for day in _entries(folder / table.name):
        try:
            day_s = datetime.strptime(day.name, "date=%Y-%m-%d").replace(tzinfo=UTC).timestamp()
        except ValueError:
            continue
        if not from_s - DAY_S < day_s < to_s:
            continue
        if table.is_summary:
            yield day
        else:
            yield from (h for h in _entries(day) if from_s - HOUR_S < day_s + HOURS.get(h.name, math.nan) < to_s)


def files_in(partition: Path, from_s: float = 0, to_s: float = math.inf) -> list[ArchiveFile]:
    """Those that overlap the span, oldest first, as they stood at one moment."""
    with suppress(FileNotFoundError):
        while True:
            inode, names = partition.stat().st_ino, os.listdir(partition)
            if partition.stat().st_ino == inode:  # or else a merge has just replaced the folder
                named = ((int(m[1]), int(m[2]), m[0]) for m in map(FILE_NAME.fullmatch, names) if m)
                return sorted(ArchiveFile(a, b, partition / name) for a, b, name in named if a < to_s and b > from_s)
    return []


def _entries(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except (FileNotFoundError, NotADirectoryError):
        return []
