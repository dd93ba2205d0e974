"""The journal: one JSON object a line, only ever appended, in numbered files of which the oldest go."""

import json
import math
import os
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from wadc.gateway.messages.journal_entry import JournalEntry
from wadc.gateway.state.disk_writer import DiskWriter
from wadc.support.disk import next_path, numbered, prune, sync_folder
from wadc.support.errors import BadInput
from wadc.support.json import plain
from wadc.support.stored import Format
from wadc.support.text import utc

FORMAT = Format("journal entry", version_key="v")
SUFFIX = ".jsonl"
FILES = 10  # the budget is split among this many
MAX_FILE_BYTES = 4_000_000
MAX_WAITING = 10_000
RECENT = 30


def _entry(line: bytes) -> Any:
    """None for a line cut short by a kill or a full disk, or one from a later release."""
    with suppress(BadInput):
        entry = FORMAT.from_json(line)
        if {"time_s", "kind", "text"} <= entry.keys():
            return entry
    return None


def _entries(path: Path, newest: int | None = None) -> Iterator[Any]:
    return filter(None, map(_entry, path.read_bytes().splitlines()[-newest if newest else 0 :]))


def entries_before(folder: Path, end: float) -> Iterator[tuple[int, dict[str, Any]]]:
    """The entries whose place is below `end`, newest first, each with its place. An entry never changes its place."""
    for number, path in reversed(numbered(folder, SUFFIX)):
        first = number * MAX_FILE_BYTES  # no file has that many lines
        with suppress(FileNotFoundError):  # the oldest may go at any time
            lines = path.read_bytes().splitlines() if first < end else []
            for place in reversed(range(first, int(min(first + len(lines), end)))):
                if entry := _entry(lines[place - first]):
                    yield place, entry


def each_entry(folder: Path) -> Iterator[dict[str, Any]]:
    """Every whole entry of a version that this release knows, oldest first."""
    return (entry for _, path in numbered(folder, SUFFIX) for entry in _entries(path))


def read_journal(folder: Path, last: int | None = None) -> list[dict[str, Any]]:
    """All entries, or the `last` so many, oldest first."""
    return [entry for _, entry in islice(entries_before(folder, math.inf), last)][::-1]


class Journal:
    def __init__(self, folder: Path, budget_bytes: int, writer: DiskWriter) -> None:
        self.recent: deque[JournalEntry] = deque(maxlen=RECENT)
        self.lost = 0  # entries that found the memory full as well as the disk
        self._folder, self.budget_bytes, self._writer = folder, budget_bytes, writer
        self._waiting: deque[bytes] = deque()
        self._lost_told = 0
        self._path: Path | None = None
        for _, path in numbered(folder, SUFFIX)[-2:]:
            with suppress(OSError):
                self.recent.extend(_entries(path, RECENT))
                self._path = path

    def write(self, time_s: float, kind: str, /, text: str = "", **fields: Any) -> None:
        """Never blocks and never fails. While the disk is full, entries wait in memory."""
        if len(self._waiting) < MAX_WAITING and self.lost > self._lost_told:
            count, self._lost_told = self.lost - self._lost_told, self.lost
            self.write(time_s, "gap", f"{count} entries were lost while the journal could not be written", count=count)
        head = FORMAT.stamp({"time": utc(time_s), "time_s": time_s, "kind": kind, "text": text})
        entry = plain(head | fields | head)
        self.recent.append(entry)
        if len(self._waiting) < MAX_WAITING:
            self._waiting.append(json.dumps(entry).encode() + b"\n")
        else:
            self.lost += 1
        # A new object each time: the writer tells by identity whether a job came in while it ran the last.
        self._writer.submit("the journal", partial(self._append))

    @property
    def _file_bytes(self) -> int:
        return min(self.budget_bytes // FILES, MAX_FILE_BYTES)

    def _append(self) -> None:
        while self._waiting:
            is_next = False
            if self._path is None or not self._path.exists() or self._path.stat().st_size >= self._file_bytes:
                self._folder.mkdir(exist_ok=True)
                self._path, is_next = next_path(self._folder, "", SUFFIX), True
            try:
                is_new = self._append_to(self._path)
            except (PermissionError, IsADirectoryError):
                if is_next:
                    raise
                self._path = None  # perhaps only this file is closed to us
                continue
            if is_new:
                sync_folder(self._folder)
                prune((path for _, path in numbered(self._folder, SUFFIX)), self.budget_bytes - self._file_bytes)

    def _append_to(self, path: Path) -> bool:
        """Returns whether the file was new."""
        with open(path, "a+b", buffering=0) as file:
            size = begun = file.seek(0, os.SEEK_END)
            if size and os.pread(file.fileno(), 1, size - 1) != b"\n":
                size += file.write(b"\n")
            while self._waiting and size < self._file_bytes:
                line, written = self._waiting[0], 0
                try:
                    while written < len(line):
                        written += file.write(line[written:])
                except OSError:
                    file.truncate(size)  # the entry is still waiting, and will be written whole
                    raise
                size += written
                self._waiting.popleft()
            os.fsync(file.fileno())
        return not begun
