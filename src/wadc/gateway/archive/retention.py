"""Which of the archive's files go, and when.

Deleting cannot be undone, so the archive trusts neither the site file nor the clock at once. It keeps the limits and
the time that are in force, and a change of either that would delete much waits for a person.
"""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Self

from wadc.gateway.archive.folders import DAY_S, RETENTION, StoredFile, survey
from wadc.site.archive import Archive
from wadc.support.errors import BadInput
from wadc.support.stored import Document, Format
from wadc.support.text import utc

IN_FORCE = Format("wadc-archive-retention")
MUCH_SHARE = 0.1  # of the frames or of the summaries: to delete more at once needs a person's word
CATCH_UP = 1.01  # ages run this much faster than the host's timer until they have met the clock
SUMMARY_SHARE = 0.5  # of the room, at most
SPARE_SHARE, SPARE_BYTES = 0.05, 200_000_000  # the lesser is freed beyond the need, as room for many batches


@dataclass(frozen=True)
class Retention:
    """The limits in force, and the time from which ages count. By default nothing is too old or too large."""

    max_disk_mb: float | None = None
    phasor_days: float | None = None
    estimate_days: float | None = None
    now_s: float | None = None
    short_until_s: float = 0.0  # until then, something is missing that has not reached its age

    def under(self, limits: Archive) -> Self:
        """The same time, with a site file's limits."""
        new = replace(
            self, max_disk_mb=limits.max_disk_mb, phasor_days=limits.phasor_days, estimate_days=limits.estimate_days
        )
        return self if new == self else replace(new, short_until_s=0.0)

    def at(self, clock_s: float | None) -> Self:
        """The same limits, taking the clock at its word."""
        return self if clock_s is None else replace(self, now_s=clock_s)

    def after(self, elapsed_s: float, clock_s: float | None) -> Self:
        """Follows the clock, but only about as fast as time passes, so that no leap in either direction is believed."""
        if self.now_s is None or clock_s is None:
            return self.at(clock_s)
        return self.at(min(max(clock_s, self.now_s + elapsed_s / CATCH_UP), self.now_s + elapsed_s * CATCH_UP))

    def without(self, deleted: Sequence[StoredFile]) -> Self:
        """Notes that these files went before their age."""
        dues_s = [due_s if (due_s := self.due_s(each)) < math.inf else (self.now_s or 0) + DAY_S for each in deleted]
        return replace(self, short_until_s=max(self.short_until_s, *dues_s))

    def due_s(self, stored: StoredFile) -> float:
        """When the file reaches its age."""
        days = self.estimate_days if stored.is_summary else self.phasor_days
        return math.inf if days is None else stored.file.end_s + days * DAY_S

    def expired(self, stored: Sequence[StoredFile], clock_s: float | None) -> list[StoredFile]:
        now_s = min(self.now_s or 0.0, math.inf if clock_s is None else clock_s)
        return [each for each in stored if self.due_s(each) <= now_s]

    def surplus(self, stored: Sequence[StoredFile], room_bytes: float = math.inf, coming: int = 0) -> list[StoredFile]:
        """The oldest files, which must go for the rest and `coming` bytes to fit. Summaries have the first claim."""
        room_bytes = min(room_bytes, self.max_bytes)
        if size_bytes(stored) + coming <= room_bytes:
            return []
        newest_first = sorted(stored, key=lambda each: each.file.end_s, reverse=True)
        summaries, frames = ([each for each in newest_first if each.is_summary == kind] for kind in (True, False))
        old_summaries = _beyond(summaries, SUMMARY_SHARE * room_bytes)
        room_bytes -= min(SPARE_SHARE * room_bytes, SPARE_BYTES) + coming
        return old_summaries + _beyond(frames, room_bytes - size_bytes(summaries) + size_bytes(old_summaries))

    def kept(self, stored: Sequence[StoredFile], clock_s: float | None) -> set[StoredFile]:
        young = set(stored).difference(self.expired(stored, clock_s))
        return young if size_bytes(list(young)) <= self.max_bytes else young.difference(self.surplus(list(young)))

    @property
    def max_bytes(self) -> float:
        return math.inf if self.max_disk_mb is None else self.max_disk_mb * 1e6


def large_loss(before: Retention, after: Retention, stored: Sequence[StoredFile], clock_s: float | None) -> str:
    """What going from `before` to `after` would delete, in words. Empty unless that is much."""
    kept = before.kept(stored, clock_s)
    lost, parts = kept - after.kept(stored, clock_s), []
    for is_summary, what in ((False, "frames"), (True, "estimates and summaries")):
        there, going = ([each for each in files if each.is_summary == is_summary] for files in (kept, lost))
        if size_bytes(going) > MUCH_SHARE * size_bytes(there):
            until = utc(max(each.file.end_s for each in going), "%Y-%m-%d %H:%M UTC")
            parts.append(f"{size_bytes(going) / 1e6:,.1f} MB of archived {what}, up to {until}")
    return ", and ".join(parts)


def loss_on_confirming(limits: Archive, clock_s: float) -> str:
    """What `wadc reload --delete` would delete under these limits, if that is much."""
    in_force = load(limits.dir)
    if in_force.under(limits) == in_force and abs(clock_s - (in_force.now_s or clock_s)) < DAY_S:
        return ""  # as at most reloads, which need not wait for a survey
    return large_loss(in_force, in_force.under(limits).at(clock_s), survey(limits.dir), clock_s)


def size_bytes(stored: Sequence[StoredFile]) -> int:
    return sum(each.size_bytes for each in stored)


def load(folder: Path) -> Retention:
    """Without a sound file, as in an archive of version 1, no limit is in force, and ages count from its newest row."""

    def parse(document: Document) -> Retention:
        return Retention(**{key: float(value) for key, value in document["in_force"].items() if value is not None})

    in_force = Retention()
    with suppress(BadInput):
        in_force = IN_FORCE.load(folder / RETENTION, parse) or in_force
    if in_force.now_s is None and (ends_s := [each.file.end_s for each in survey(folder)]):
        return in_force.at(min(max(ends_s), time.time()))
    return in_force


def save(folder: Path, in_force: Retention) -> None:
    IN_FORCE.save(folder / RETENTION, {"in_force": asdict(in_force)})


def _beyond(newest_first: list[StoredFile], room_bytes: float) -> list[StoredFile]:
    for count, each in enumerate(newest_first):
        if (room_bytes := room_bytes - each.size_bytes) < 0:
            return newest_first[count:]
    return []
