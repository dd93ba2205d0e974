"""The archive stays within its limits, merges its files unseen, and counts what it loses."""

import errno
import math
import os
import shutil
import threading
import time

import duckdb
import numpy as np
import pytest

from tests.gateway.archive.archived import NOON_S, archiver, frames, stream, volts, write
from wadc.gateway.archive import archiver as process
from wadc.gateway.archive import merger, parquet, reader, store
from wadc.gateway.archive.delivery import ArchiveTerms, Delivery
from wadc.gateway.archive.merger import Merger
from wadc.gateway.archive.stations import list_stations, read_stations
from wadc.gateway.archive.tables import DAY_S, PHASORS
from wadc.gateway.intake.copies import CopySender
from wadc.support.errors import BadInput

LAYOUT = stream("C", "A", "B")


def estimate(time_s):
    return [[{"time": time_s * 1_000_000, "id": "m1", "damping_pct": 2.5}]]


def small_files(folder, count=4):
    writer = archiver(folder)
    for k in range(count):
        write(writer, frames(LAYOUT, NOON_S + k, 1), estimates=estimate(NOON_S + k))
    return writer


def listed(folder, table="phasors"):
    return sorted((folder / table).rglob("*.parquet"))


def rows_seen_by_others(folder):
    query = f"select count(*), count(distinct (time, station, channel)) from '{folder}/phasors/**/*.parquet'"
    return duckdb.sql(query).fetchall()[0]


def test_old_phasors_go_before_old_estimates(tmp_path):
    writer = archiver(tmp_path, phasor_days=1, estimate_days=3)
    for day in (0, 2, 4):
        write(writer, frames(LAYOUT, NOON_S + day * DAY_S, 1), estimates=estimate(NOON_S + day * DAY_S))
    writer.store.prune(writer.now_s)
    assert reader.extent(tmp_path) == (NOON_S + 4 * DAY_S, NOON_S + 4 * DAY_S + 1)
    assert reader.extent(tmp_path, "modes")[0] == NOON_S + 2 * DAY_S
    assert [day.name for day in (tmp_path / "phasors").iterdir()] == ["date=2026-01-19"]


def test_one_wrong_clock_deletes_nothing_and_its_frames_are_counted(tmp_path):
    writer = small_files(tmp_path, 1)
    write(writer, frames(LAYOUT, NOON_S + 1, 1, delay_s=900 * DAY_S))  # the host's
    write(writer, frames(LAYOUT, NOON_S + 900 * DAY_S, 1, delay_s=-900 * DAY_S))  # the device's
    writer.store.prune(writer.now_s)
    assert reader.extent(tmp_path) == (NOON_S, NOON_S + 1) and writer.status.lost["timestamp"] == 60


def test_the_size_limit_takes_the_oldest_phasors_and_spares_the_estimates_and_other_files(tmp_path):
    writer, received = small_files(tmp_path, 1), frames(LAYOUT, NOON_S, 0.1)
    writer.store.limits = writer.store.limits.model_copy(update={"max_disk_mb": 0.1})
    (foreign := listed(tmp_path)[0].with_name("notes.txt")).write_text("mine")
    for k in range(1, 12):
        write(writer, received := frames(LAYOUT, NOON_S + k, 0.1))
        assert sum(path.stat().st_blocks * 512 for path in tmp_path.rglob("*.parquet")) <= 100_000
    first_s, end_s = reader.extent(tmp_path)
    assert NOON_S + 4 < first_s < NOON_S + 9 and end_s == math.ceil(received[-1][3]) and foreign.exists()
    assert reader.read(tmp_path, "modes", 0, math.inf).num_rows == 1


def test_a_merge_changes_no_row_and_is_never_seen_half_done(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "ROW_GROUP", 40)
    writer, seen, exchange = small_files(tmp_path), [], merger.exchange

    def watched(one, other):
        seen.append(rows_seen_by_others(tmp_path))
        exchange(one, other)
        seen.append(rows_seen_by_others(tmp_path))

    monkeypatch.setattr(merger, "exchange", watched)
    Merger(writer.store, 0).merge_due(NOON_S + 3600)
    assert len(listed(tmp_path)) == 4  # the hour may not be complete
    Merger(writer.store, 0).merge_due(NOON_S + DAY_S)
    assert set(seen) == {(720, 720)} and len(list(tmp_path.rglob("*.parquet"))) == 5
    time_s, (found,) = read_stations(tmp_path, 0, math.inf, list_stations(tmp_path, 0, math.inf, ["B"]))
    assert len(time_s) == 120 and np.array_equal(found.magnitudes["V1"], volts(time_s, 2))
    assert reader.read(tmp_path, "modes", NOON_S + 1, NOON_S + 3)["damping_pct"].to_pylist() == [2.5, 2.5]


def test_a_reader_that_a_merge_overtakes_reads_each_row_once(tmp_path):
    writer = small_files(tmp_path)

    def count(paths):
        rows = parquet.read_rows(paths[0], PHASORS).num_rows
        Merger(writer.store, 0).merge_due(NOON_S + DAY_S)
        return rows + sum(parquet.read_rows(path, PHASORS).num_rows for path in paths[1:])

    assert list(reader.each_partition(tmp_path, PHASORS, 0, math.inf, count)) == [720]


def test_a_batch_that_comes_during_a_merge_is_kept_and_a_damaged_file_is_left_out(tmp_path, monkeypatch):
    writer, in_order, late = small_files(tmp_path), merger._in_order, [frames(LAYOUT, NOON_S + 9, 1)]
    (damaged := listed(tmp_path)[0]).write_bytes(b"rubbish")

    def interrupted(table, paths):
        if table is PHASORS and damaged not in paths:
            write(writer, late.pop())
        return in_order(table, paths)

    monkeypatch.setattr(merger, "_in_order", interrupted)
    merging = Merger(writer.store, 0)
    with pytest.raises(BadInput, match=damaged.name):
        merging.merge_due(NOON_S + DAY_S)
    merging.merge_due(NOON_S + DAY_S)
    damaged.unlink()
    assert len(listed(tmp_path)) == 2 and rows_seen_by_others(tmp_path) == (720, 720)


@pytest.mark.parametrize("fault", ["reserve", "mid-batch"])
def test_a_full_disk_loses_whole_batches_and_the_archive_goes_on_afterwards(tmp_path, monkeypatch, fault):
    writer, usage, syncs = small_files(tmp_path, 1), shutil.disk_usage(tmp_path), iter(range(2))

    def sync(descriptor):
        if next(syncs, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        if fault == "reserve":
            patch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=1000))
        else:
            patch.setattr(os, "fsync", sync)
        status = write(writer, frames(LAYOUT, NOON_S + 1, 1), estimates=estimate(NOON_S + 1)).status
    assert str(tmp_path) in status.error and (status.lost["disk"], status.lost_estimates) == (30, 1)
    assert not os.listdir(writer.store.drafts)
    write(writer, frames(LAYOUT, NOON_S + 2, 1))
    assert not status.error and status.frames == 60 and rows_seen_by_others(tmp_path) == (360, 360)


def test_a_hung_disk_is_reported_and_only_what_overflows_is_lost(tmp_path, monkeypatch):
    answers, writer, sender = threading.Event(), archiver(tmp_path), CopySender()
    monkeypatch.setattr(os, "fsync", lambda descriptor: answers.wait())
    monkeypatch.setattr(process, "MAX_WAITING_BYTES", 20_000)
    spool = process.Batcher(writer, ArchiveTerms(writer.store.limits, (), ()), 0)
    for k in range(1, 6):
        sender.add(frames(LAYOUT, NOON_S + k, 1))
        spool.take(Delivery(copies=sender.take()), k * process.BATCH_S)
    while not (status := spool.status(time.monotonic() + process.HUNG_S + 1)).error:
        time.sleep(0.01)
    assert "for one write" in status.error and status.lost["backlog"] == 90
    answers.set()
    spool.finish(60)
    assert spool.status(0).frames == 60 and reader.extent(tmp_path) == (NOON_S + 1, NOON_S + 3)


def test_a_second_writer_is_refused_and_a_deleted_folder_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "LOCK_WAIT_S", 0.05)
    writer = small_files(folder := tmp_path / "archive", 1)
    assert "another gateway" in write(archiver(folder), frames(LAYOUT, NOON_S, 1)).status.error
    shutil.rmtree(folder)
    write(writer, frames(LAYOUT, NOON_S + 5, 1))
    assert reader.extent(folder) == (NOON_S + 5, NOON_S + 6)
