"""The frame path's end of the archive's process. It never waits, and counts what it could not hand over."""

import asyncio
import logging
import math
import time
from dataclasses import replace

from wadc.estimator import Alarm
from wadc.gateway.archive.delivery import ArchiveTerms, Delivery, GatewaySample, effect_rows, mode_rows, used_shares
from wadc.gateway.host.child import Child
from wadc.gateway.intake.copies import CopySender
from wadc.gateway.intake.feed import Received
from wadc.gateway.messages.status import ArchiveStatus, Status
from wadc.gateway.service.part import Part, PartContext, Setpoints
from wadc.site import Site
from wadc.support.access import group_ids

TARGET = "wadc.gateway.archive.process:run"
SEND_S, SEND_FRAMES = 0.25, 100  # whichever comes first, so that no one message holds up a frame
SILENCE_S = 30.0
EFFECTS_S = 30.0  # between rows of the self-check, which rests on minutes of data
NOTE_S = 600.0  # between two journal entries about the same kind of loss
LOSSES = {
    "disk": "they could not be written",
    "backlog": "the disk or the archive's process did not keep up",
    "restart": "the archive's process ended",
    "timestamp": "their timestamps are over a day ahead of this host's clock, or older than [archive] phasor_days",
}


class ArchiveLink(Part):
    """It has no settings: a new folder or new limits reach the running process between two frames."""

    def __init__(self, settings: None, context: PartContext) -> None:
        super().__init__(settings, context)
        self.child = Child("archive", TARGET, (), self._hear, self._on_start, context.note_loss, SILENCE_S)
        self._copies, self._delivery = CopySender(), Delivery()
        self._readers = tuple(group_ids(context.site.gateway.reader_group, context.site.gateway.approver_group))
        self._alarms: dict[str, Alarm] = {}
        self._noted_early = -math.inf, 0  # when, and at how many bytes
        self._told: Site | None = None  # whose terms the process has
        self._driven = context.driven  # as those terms have it
        self._sent_s = self._estimate_s = self._effects_s = -math.inf
        self._sent_frames = self._sent_estimates = 0  # to this process
        self._before, self._heard = ArchiveStatus(), ArchiveStatus()  # all but this process; and this one
        self._noted: dict[str, tuple[float, int]] = dict.fromkeys(LOSSES, (-math.inf, 0))  # when, and at what count

    @classmethod
    def wanted(cls, site: Site) -> list[None]:
        return [None] if site.archive else []

    async def run(self) -> None:
        running = asyncio.create_task(self.child.run())
        try:
            await asyncio.shield(running)
        finally:
            self._send()
            running.cancel()
            await asyncio.gather(running, return_exceptions=True)

    def on_frames(self, frames: list[Received], setpoints: list[Setpoints]) -> None:
        if self.context.site is not self._told or self.context.driven != self._driven:
            self._send()  # what has gathered belongs to the old terms
            self._told, self._driven = self.context.site, self.context.driven
            self._delivery.terms = _terms(self._told, self._driven, self._readers)
            self._delivery.confirmed, self.context.may_delete = self.context.may_delete, False
        self._copies.add(frames)
        self._delivery.setpoints += setpoints
        if self._delivery.terms or self._copies.frames >= SEND_FRAMES or time.monotonic() - self._sent_s >= SEND_S:
            self._send()

    def on_status(self, status: Status) -> None:
        self._delivery.samples.append(GatewaySample.of(status))
        self._delivery.usage.append(used_shares(status))
        if status.estimate_s not in (None, self._estimate_s) and (rows := mode_rows(status, status.estimate_s)):
            self._estimate_s = status.estimate_s
            self._delivery.estimates.append(rows)
        if not 0 <= status.time_s - self._effects_s < EFFECTS_S:
            self._effects_s = status.time_s
            self._delivery.effects += effect_rows(status)

    def report(self, status: Status) -> None:
        status.archive, status.restarts["archive"] = self._total(), self.child.restarts
        status.alarms += tuple(self._alarms.values())

    def _total(self) -> ArchiveStatus:
        before, heard = self._before, self._heard
        return replace(
            heard,
            frames=before.frames + heard.frames,
            estimates=before.estimates + heard.estimates,
            lost={reason: count + heard.lost[reason] for reason, count in before.lost.items()},
            deleted_early_bytes=before.deleted_early_bytes + heard.deleted_early_bytes,
            lost_estimates=before.lost_estimates + heard.lost_estimates,
        )

    def _send(self) -> None:
        delivery, frames = self._delivery, self._copies.frames
        self._delivery, self._sent_s = Delivery(), time.monotonic()
        delivery.copies = self._copies.take()
        if self._told and self.child.send(delivery):
            self._sent_frames += frames
            self._sent_estimates += len(delivery.estimates)
        else:
            self._before.lost["backlog" if self.child.pid else "restart"] += frames
            self._before.lost_estimates += len(delivery.estimates)
            self._copies.start_afresh()
            self._told = None

    def _on_start(self) -> None:
        """What the process before had not accounted for went with it."""
        heard, total = self._heard, self._total()
        total.lost["restart"] += self._copies.frames + self._sent_frames - heard.frames - sum(heard.lost.values())
        total.lost_estimates += self._sent_estimates - heard.estimates - heard.lost_estimates
        self._before, self._heard = total, ArchiveStatus(disk_bytes=heard.disk_bytes, error=heard.error)
        self._sent_frames = self._sent_estimates = 0
        self._copies.start_afresh()
        self._told = None

    def _hear(self, heard: ArchiveStatus) -> None:
        before, self._heard, now_s, note = self._heard, heard, time.time(), self.context.note
        if heard.error != before.error:
            text = f"the archive cannot be written: {heard.error}" if heard.error else "the archive is written again"
            note(now_s, "archive", text, logging.ERROR if heard.error else logging.INFO)
        if heard.warning not in ("", before.warning):
            note(now_s, "archive", f"small files are not being merged: {heard.warning}", logging.WARNING)
        self._follow_alarms(heard.alarms, now_s)
        self._note_early_deletion(now_s)
        for reason, count in self._total().lost.items():
            noted_s, noted = self._noted[reason]
            if count > noted and (time.monotonic() - noted_s > NOTE_S or (before.error and not heard.error)):
                self._noted[reason] = time.monotonic(), count
                text = f"{count - noted} frames are missing from the archive: {LOSSES[reason]}"
                note(now_s, "archive", text, logging.WARNING, reason=reason, frames=count - noted)

    def _follow_alarms(self, texts: dict[str, str], now_s: float) -> None:
        before, self._alarms = self._alarms, {}
        for name, text in texts.items():
            since_s = before[name].since_s if name in before else now_s
            self._alarms[name] = Alarm(f"archive:{name}", "warning", text, since_s)
            if name not in before or (name == "damaged" and text != before[name].text):
                self.context.note(now_s, "archive", text, logging.WARNING, name=f"archive:{name}")

    def _note_early_deletion(self, now_s: float) -> None:
        total, (noted_s, noted_bytes) = self._total(), self._noted_early
        if (size_bytes := total.deleted_early_bytes - noted_bytes) and time.monotonic() - noted_s > NOTE_S:
            self._noted_early = time.monotonic(), total.deleted_early_bytes
            text = f"{size_bytes / 1e6:,.1f} MB of the archive were deleted before their age, for want of room"
            self.context.note(now_s, "archive", text, logging.WARNING, bytes=size_bytes, from_s=total.frames_from_s)


def _terms(site: Site, driven: frozenset[str], readers: tuple[int, ...]) -> ArchiveTerms | None:
    linked = site.actuators if site.gateway.mode != "monitor" else []
    actuators = tuple((each.name, each.quantity, each.name in driven) for each in linked)
    sources = tuple(source.name for source in site.sources)
    return ArchiveTerms(site.archive, sources, actuators, readers) if site.archive else None
