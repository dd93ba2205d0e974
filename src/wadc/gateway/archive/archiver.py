"""The archive's process. Its main thread only listens and reports, so that it goes on counting when the disk hangs."""

import copy
import math
import os
import queue
import threading
import time
from collections import defaultdict
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from wadc.gateway.archive import tables
from wadc.gateway.archive.batch import Batch, DecodedStream
from wadc.gateway.archive.delivery import ArchiveTerms, Delivery
from wadc.gateway.archive.folders import DAY_S, MERGE_NOTICE
from wadc.gateway.archive.merger import Merger
from wadc.gateway.archive.parquet import ArchiveSeries
from wadc.gateway.archive.store import Store
from wadc.gateway.archive.summaries import Summaries
from wadc.gateway.archive.tables import ArchiveTable
from wadc.gateway.host.processes import ParentLink
from wadc.gateway.intake.copies import CopyReceiver
from wadc.gateway.messages.status import ArchiveStatus
from wadc.support.errors import BadInput, JobFailed

BATCH_S, BATCH_BYTES = 5.0, 24_000_000
MAX_WAITING_BYTES, MAX_WAITING_BATCHES = 160_000_000, 720
HUNG_S = 10.0
MERGE_S, REPORT_S = 60.0, 0.5
LAST_WRITE_S = 10.0  # after the gateway has gone
MAX_AHEAD_S = DAY_S  # a device that stamps in local time is less far ahead


class Archiver:
    """Turns batches into files, and counts what became of each frame."""

    def __init__(self, store: Store) -> None:
        self.store, self.status = store, ArchiveStatus()
        self._summaries = Summaries()

    def write(self, batch: Batch, is_last: bool = False) -> None:
        limits = batch.terms.limits
        if limits.dir != self.store.folder:  # a reload has moved it; the batches before went to the old folder
            self.store.close()
            self.store = Store(limits, batch.terms.readers)
        store, status, early_bytes = self.store, self.status, self.store.early_bytes
        store.follow(limits)
        rows, frames = self._rows(batch, is_last)
        status.lost["timestamp"] += batch.frames - frames
        try:
            if batch.confirmed:
                store.confirm()
            store.add(rows)
        except (OSError, BadInput, JobFailed) as error:
            status.error = self.describe(error)
            status.lost["disk"] += frames
            status.lost_estimates += len(batch.estimates)
        else:
            status.error = ""
            status.frames += frames
            status.estimates += len(batch.estimates)
        status.deleted_early_bytes += store.early_bytes - early_bytes
        status.disk_bytes, status.alarms = store.used_bytes, store.alarms
        status.frames_from_s, status.estimates_from_s = store.oldest_s.get("frequency"), store.oldest_s.get("modes")

    def describe(self, error: Exception) -> str:
        return f"{self.store.folder}: {error.strerror or error}" if isinstance(error, OSError) else str(error)

    def _rows(self, batch: Batch, is_last: bool) -> tuple[dict[ArchiveTable, Any], int]:
        rows: dict[ArchiveTable, Any] = defaultdict(list)
        summaries, frames, max_age_s = self._summaries, 0, batch.terms.limits.phasor_days * DAY_S
        summaries.follow(batch.samples, batch.usage)
        clocks_s = []
        for (source, layout), received in batch.streams.items():
            summaries.count(stream := DecodedStream(source, layout, received))
            if (timely := (stream.delay_s > -MAX_AHEAD_S) & (stream.delay_s < max_age_s)).any():
                frames += int(timely.sum())
                clocks_s.append(min(received[-1][1], float(stream.time_us[timely].max()) / 1e6))
                for table, series in stream.series(timely):
                    rows[table].append(series)
        self.store.clock_s = max(clocks_s, default=self.store.clock_s)
        rows[tables.SETPOINTS] = _setpoint_series(batch)
        for table, found in (
            (tables.MODES, [row for estimate in batch.estimates for row in estimate]),
            (tables.EFFECTS, batch.effects),
            (tables.GATEWAY, summaries.gateway_rows(batch.samples)),
            (tables.SOURCES, list(summaries.source_rows(batch.terms.sources, is_last))),
            (tables.ACTUATORS, list(summaries.actuator_rows(rows[tables.SETPOINTS]))),
        ):
            rows[table] = pa.Table.from_pylist(found, table.schema)
        return rows, frames


def _setpoint_series(batch: Batch) -> list[ArchiveSeries]:
    actuators = batch.terms.actuators
    if not (instants := [each for each in batch.setpoints if len(each[1]) == len(each[2]) == len(actuators)]):
        return []
    stamps_s, setpoints, readbacks = (np.array(column) for column in zip(*instants, strict=True))
    time_us = np.rint(stamps_s * 1e6).astype(np.int64)
    with np.errstate(over="ignore"):
        values = zip(setpoints.T.astype(np.float32), readbacks.T.astype(np.float32), strict=True)
    return [ArchiveSeries(key, time_us, pair) for key, pair in zip(actuators, values, strict=True)]


class Batcher:
    """Gathers deliveries into batches, which wait, within bounds, for the thread that writes them."""

    def __init__(self, archiver: Archiver, terms: ArchiveTerms, now_s: float) -> None:
        self._archiver, self._receiver = archiver, CopyReceiver()
        self._batch, self._opened_s = Batch(terms), now_s
        self._waiting: queue.SimpleQueue[tuple[Batch, bool]] = queue.SimpleQueue()
        self._queued_bytes = self._written_bytes = 0  # each thread adds to its own
        self._shed_frames = self._shed_estimates = 0
        self._writing_since_s = math.inf
        self._waiting.put((Batch(terms), False))  # a folder that cannot be used is reported at once
        self.writer = threading.Thread(target=self._keep_writing, daemon=True)
        self.writer.start()

    def take(self, delivery: Delivery, now_s: float) -> None:
        if delivery.terms:
            self._pass_on(delivery.terms, now_s)
        batch = self._batch
        batch.add(self._receiver.frames(delivery.copies))
        batch.confirmed |= delivery.confirmed
        batch.usage += delivery.usage
        batch.setpoints += delivery.setpoints
        batch.samples += delivery.samples
        batch.estimates += delivery.estimates
        batch.effects += delivery.effects
        if now_s - self._opened_s >= BATCH_S or batch.size_bytes >= BATCH_BYTES:
            self._pass_on(batch.terms, now_s)

    def status(self, now_s: float) -> ArchiveStatus:
        status = copy.deepcopy(self._archiver.status)
        status.lost["backlog"] += self._shed_frames
        status.lost_estimates += self._shed_estimates
        if now_s - self._writing_since_s > HUNG_S:
            status.error = (
                f"{self._archiver.store.folder}: the disk or this host has taken over {HUNG_S:g} s for one write"
            )
        return status

    def finish(self, timeout_s: float) -> None:
        self._waiting.put((self._batch, True))
        self.writer.join(timeout_s)

    def _pass_on(self, terms: ArchiveTerms, now_s: float) -> None:
        batch, self._batch, self._opened_s = self._batch, Batch(terms), now_s
        waiting_bytes = self._queued_bytes - self._written_bytes + batch.size_bytes
        if waiting_bytes > MAX_WAITING_BYTES or self._waiting.qsize() >= MAX_WAITING_BATCHES:
            self._shed_frames += batch.frames
            self._shed_estimates += len(batch.estimates)
        else:
            self._queued_bytes += batch.size_bytes
            self._waiting.put((batch, False))

    def _keep_writing(self) -> None:
        is_last = False
        while not is_last:
            batch, is_last = self._waiting.get()
            self._writing_since_s = time.monotonic()
            self._archiver.write(batch, is_last)
            self._writing_since_s = math.inf
            self._written_bytes += batch.size_bytes


def _keep_merging(archiver: Archiver) -> None:
    while True:
        time.sleep(MERGE_S)
        try:
            if archiver.store.is_open and not archiver.status.error:
                Merger(archiver.store).merge_due(time.time())
                archiver.status.warning = ""
        except (OSError, BadInput) as error:
            archiver.status.warning = archiver.describe(error)


def archive(channel: ParentLink) -> None:
    """Archives what the gateway sends. When the gateway goes, however that is, it writes what it has and ends."""
    first: Delivery = channel.receive()
    assert first.terms is not None
    archiver = Archiver(Store(first.terms.limits, first.terms.readers))
    spool, reported_s = Batcher(archiver, first.terms, time.monotonic()), -math.inf
    spool.take(first, time.monotonic())
    merging = threading.Thread(target=_keep_merging, args=[archiver], daemon=True)
    merging.start()
    with suppress(EOFError, ConnectionError):
        while spool.writer.is_alive() and merging.is_alive():  # or else the gateway starts a new process
            spool.take(channel.receive() if channel.poll(REPORT_S) else Delivery(), now_s := time.monotonic())
            if now_s - reported_s >= REPORT_S:
                reported_s = now_s
                with suppress(ConnectionError):  # the last deliveries may still be waiting
                    channel.send(spool.status(now_s))
    spool.finish(LAST_WRITE_S)
    with suppress(OSError):
        archiver.store.changing.acquire(timeout=1)
        (archiver.store.folder / MERGE_NOTICE).unlink()  # queries skip the links to it that a merge leaves
    os._exit(0)  # a merge may be under way, and is safe to abandon
