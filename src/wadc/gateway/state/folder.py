"""The state folder of a running gateway: locked against a second one, and written only from threads."""

import fcntl
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from io import FileIO
from pathlib import Path
from typing import NamedTuple, Self

from wadc.gateway.state import event_record, journal
from wadc.gateway.state.disk_writer import DiskWriter
from wadc.gateway.state.journal import Journal
from wadc.gateway.state.latch import Trip, read_latch, write_latch
from wadc.gateway.state.layout import StatePaths
from wadc.support.access import share_folder
from wadc.support.disk import UNFINISHED, next_path, numbered, prune, replacing
from wadc.support.errors import JobFailed
from wadc.support.text import utc

STAMP = "%Y%m%dT%H%M%SZ"
OVERFULL = 1.1  # of a share: to delete more than a tenth at once needs a person's word


def make_folders(layout: StatePaths) -> None:
    # Others may pass through to the socket, whose own mode decides; they can list nothing.
    layout.root.mkdir(0o751, parents=True, exist_ok=True)
    for folder in layout.folders:
        folder.mkdir(0o750, exist_ok=True)


class Excess(NamedTuple):
    """What a smaller size would delete."""

    words: str
    holding_mb: float  # a size at which it stays


def record_excess(layout: StatePaths) -> Excess | None:
    """None unless a part of the record is far beyond its share, as after a typo in the size. It reads the disk."""
    events = [path for _, path in numbered(layout.events, event_record.SUFFIX)]
    trips = [path for path in events if path.stem.endswith(f"-{event_record.TRIP}")]
    parts = [("events", trips), ("events", [path for path in events if path not in trips])]
    parts += [("journal", [path for _, path in numbered(layout.journal, journal.SUFFIX)])]
    parts += [("designs", [path for _, path in numbered(layout.designs, ".json")])]
    lost_bytes, fullest = 0, 0.0
    for part, paths in parts:
        with suppress(OSError):
            used_bytes = sum(path.stat().st_size for path in paths[:-1])  # the newest always stays
            lost_bytes += max(used_bytes - layout.budget_bytes(part), 0)
            fullest = max(fullest, used_bytes / max(layout.budget_bytes(part), 1))
    if fullest <= OVERFULL:
        return None
    # Twice, since up to half of a share is kept free for the next file.
    return Excess(
        f"{lost_bytes / 1e6:,.1f} MB of the journal, designs and event records", 2 * fullest * layout.max_disk_mb
    )


class StateFolder:
    """Only opening, closing, `flush` and `sync_journal` wait for the disk."""

    def __init__(self, path: Path, max_disk_mb: float = 1000.0) -> None:
        self._lock = _lock(StatePaths(Path(path)))
        self.excess = record_excess(StatePaths(Path(path), max_disk_mb))  # kept until a person agrees
        self.layout = layout = StatePaths(Path(path), self.excess.holding_mb if self.excess else max_disk_mb)
        for folder in (layout.root, layout.designs, layout.events):
            for draft in folder.glob(f".*{UNFINISHED}"):
                with suppress(OSError):
                    draft.unlink()
        # Two threads, so that a trip never waits behind megabytes of event record.
        self._urgent, self.bulk = DiskWriter("journal", 3), DiskWriter("records", 8)
        self.journal = Journal(layout.journal, layout.budget_bytes("journal"), self._urgent)
        if not os.path.lexists(layout.latch):
            self.save_trip(None)

    @property
    def error(self) -> str:
        """Why the record cannot be written, or empty."""
        return self._urgent.error or self.bulk.error

    def share_with(self, readers: Sequence[int]) -> None:
        """Lets these groups read the record, and no other user, whatever an earlier run allowed."""
        layout = self.layout
        self.flush()  # a new latch may be on its way
        share_folder(layout.root, [path.name for path in layout.files + layout.folders], readers)

    def resize(self, max_disk_mb: float, excess: Excess | None = None) -> None:
        """With `excess`, what is stored stays, whatever the new size."""
        self.excess, self.layout = excess, StatePaths(self.layout.root, excess.holding_mb if excess else max_disk_mb)
        self.journal.budget_bytes = self.layout.budget_bytes("journal")

    def load_trip(self, now_s: float) -> Trip | None:
        """For the start. A latch that cannot be read gives a trip with the cause "latch"."""
        return read_latch(self.layout.latch, now_s)

    def save_trip(self, trip: Trip | None) -> None:
        """None clears the latch."""
        self._urgent.submit("the latch", partial(write_latch, self.layout.latch, trip))

    def save_stops(self, save: Callable[[], None]) -> None:
        """A pair's ledger, which is as urgent as the latch."""
        self._urgent.submit("the pair's stops", save)

    def save_design(self, time_s: float, version: int, document: str) -> None:
        """Keep `Design.to_json()`, as a file that `frozen_design` takes."""
        label = f"{utc(time_s, STAMP)}-v{version}"
        self.bulk.submit(f"design {version} of {time_s:.6f}", partial(self._write_design, label, document))

    def flush(self, timeout_s: float = 5.0) -> bool:
        # Records first: writing one adds to the journal.
        return all([self.bulk.flush(timeout_s), self._urgent.flush(timeout_s)])

    def sync_journal(self, timeout_s: float = 3.0) -> None:
        """Waits until all that was written to the journal is on the disk, or raises JobFailed."""
        if not self._urgent.flush(timeout_s):
            raise JobFailed(self._urgent.error or f"{self.layout.journal}: the disk does not answer")

    def close(self, timeout_s: float = 2.0) -> None:
        self.bulk.close(timeout_s)
        self._urgent.close(timeout_s)
        self._lock.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _write_design(self, label: str, document: str) -> None:
        folder = self.layout.designs
        folder.mkdir(0o750, exist_ok=True)
        with replacing(next_path(folder, label, ".json")) as file:
            file.write(document.encode())
        prune((path for _, path in numbered(folder, ".json")), self.layout.budget_bytes("designs"))


def _lock(layout: StatePaths) -> FileIO:
    """The kernel holds the lock for this process, and lets go however that ends."""
    try:
        make_folders(layout)
        lock = FileIO(os.open(layout.lock, os.O_RDWR | os.O_CREAT, 0o640), "r+")
    except OSError as error:
        cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise JobFailed(f"cannot use the state folder {layout.root}: {cause}") from None
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        with lock:
            owner = lock.read(20).strip()
        if not isinstance(error, BlockingIOError):
            raise JobFailed(f"cannot lock the state folder {layout.root}: {error.strerror}") from None
        process = f" (process {owner.decode()})" if owner.isdigit() else ""
        raise JobFailed(f"another gateway{process} is using the state folder {layout.root}") from None
    with suppress(OSError):  # the number is only for that message
        lock.write(b"%-19d\n" % os.getpid())
    return lock
