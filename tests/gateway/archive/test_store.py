"""The archive stays within its limits, merges its files unseen, and counts what it loses."""

import errno
import math
import os
import shutil
import threading
import time

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.gateway.archive.archived import NOON_S, archiver, frames, stream, volts, write
from wadc.gateway.archive import archiver as process
from wadc.gateway.archive import merger, parquet, reader, store
from wadc.gateway.archive.delivery import ArchiveTerms, Delivery
from wadc.gateway.archive.folders import DAY_S
from wadc.gateway.archive.merger import Merger
from wadc.gateway.archive.stations import list_stations, read_stations
from wadc.gateway.archive.tables import PHASORS
from wadc.gateway.intake.copies import CopySender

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


def test_one_wrong_clock_deletes_nothing_and_its_frames_are_counted(tmp_path):
    writer = small_files(tmp_path, 1)
    write(writer, frames(LAYOUT, NOON_S + 1, 1, delay_s=900 * DAY_S))  # the host's
    write(writer, frames(LAYOUT, NOON_S + 900 * DAY_S, 1, delay_s=-900 * DAY_S))  # the device's
    writer.store.prune()
    assert reader.extent(tmp_path) == (NOON_S, NOON_S + 1) and writer.status.lost["timestamp"] == 60


def test_the_size_limit_takes_the_oldest_phasors_and_spares_the_estimates_and_other_files(tmp_path):
    writer, received = small_files(tmp_path, 1), frames(LAYOUT, NOON_S, 0.1)
    (foreign := listed(tmp_path)[0].with_name("notes.txt")).write_text("mine")
    for k in range(1, 12):
        write(writer, received := frames(LAYOUT, NOON_S + k, 0.1), limits={"max_disk_mb": 0.1})
        assert sum(path.stat().st_blocks * 512 for path in tmp_path.rglob("*.parquet")) <= 100_000
    first_s, end_s = reader.extent(tmp_path)
    assert NOON_S + 4 < first_s < NOON_S + 9 and end_s == math.ceil(received[-1][3]) and foreign.exists()
    assert reader.read(tmp_path, "modes", 0, math.inf).num_rows == 1
    status = writer.status
    assert "before its age, to stay within [archive] max_disk_mb" in status.alarms["short"]
    assert status.deleted_early_bytes > 50_000 and (status.frames_from_s, status.estimates_from_s) == (first_s, NOON_S)


def test_a_merge_changes_no_row_and_is_never_seen_half_done(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "ROW_GROUP", 40)
    writer, seen, exchange = small_files(tmp_path), [], merger.exchange

    def watched(one, other):
        """A query that lists the folder before the exchange, and looks at the names after it, must not skip any."""
        seen.append(rows_seen_by_others(tmp_path))
        names = list(other.iterdir())
        exchange(one, other)
        assert all(name.is_file() for name in names)
        with pytest.raises(pa.ArrowInvalid):
            pq.read_table(names)
        with pytest.raises(duckdb.Error):
            duckdb.read_parquet(list(map(str, names))).fetchall()
        assert reader.read(tmp_path, "phasors", 0, math.inf).num_rows == 720

    monkeypatch.setattr(merger, "exchange", watched)
    Merger(writer.store, 0).merge_due(NOON_S + 3600)
    assert len(listed(tmp_path)) == 4  # the hour may not be complete
    Merger(writer.store, 0).merge_due(NOON_S + DAY_S)
    assert {*seen, rows_seen_by_others(tmp_path)} == {(720, 720)} and len(list(tmp_path.rglob("*.parquet"))) == 5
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


def test_a_batch_that_comes_during_a_merge_is_kept_and_a_damaged_file_is_set_aside(tmp_path, monkeypatch):
    writer, in_order, late = small_files(tmp_path), merger._in_order, [frames(LAYOUT, NOON_S + 9, 1)]
    (damaged := listed(tmp_path)[0]).write_bytes(b"rubbish")

    def interrupted(table, paths):
        if table is PHASORS and damaged not in paths:
            write(writer, late.pop())
        return in_order(table, paths)

    monkeypatch.setattr(merger, "_in_order", interrupted)
    merging = Merger(writer.store, 0)
    merging.merge_due(NOON_S + DAY_S)
    merging.merge_due(NOON_S + DAY_S)
    assert len(listed(tmp_path)) == 2 and rows_seen_by_others(tmp_path) == (720, 720)
    assert damaged.name in write(writer).status.alarms["damaged"]
    assert [path.read_bytes() for path in (tmp_path / "damaged").iterdir()] == [b"rubbish"]


@pytest.mark.parametrize("version", [1, 2])
def test_no_flipped_bit_of_a_footer_changes_what_a_merge_reads(tmp_path, monkeypatch, version):
    if version == 1:
        monkeypatch.setattr(parquet, "_seal", lambda file: None)
    small_files(tmp_path, 1)
    (path,) = listed(tmp_path)
    whole, refused = path.read_bytes(), 0

    def content():
        return [(each.key, [*map(bytes, (each.time_us, *each.values))]) for each in parquet.read_series(path, PHASORS)]

    true, footer_bytes = content(), int.from_bytes(whole[-8:-4], "little") + 8
    for bit in range(0, 8 * footer_bytes, 29):
        damaged = bytearray(whole)
        damaged[-1 - bit // 8] ^= 1 << bit % 8
        path.write_bytes(damaged)
        try:
            assert content() == true
            parquet.read_keys([path], PHASORS, ["A"], (0, math.inf))  # as an export does, by the statistics
        except parquet.DamagedFile:
            refused += 1
    assert refused > footer_bytes / 8


def test_a_merge_that_was_cut_off_is_cleared_up_at_the_next_start(tmp_path, monkeypatch):
    writer = small_files(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(merger.Path, "unlink", lambda path, missing_ok: None)
        Merger(writer.store, 0).merge_due(NOON_S + DAY_S)
    writer.store.close()
    write(archiver(tmp_path))
    assert len(listed(tmp_path)) == 1 and rows_seen_by_others(tmp_path) == (720, 720)


def test_each_frame_is_in_one_folder_when_a_reload_moves_the_archive(tmp_path):
    writer = small_files(tmp_path / "one", 2)
    write(writer, frames(LAYOUT, NOON_S + 2, 1), limits={"dir": tmp_path / "two"})
    assert [reader.extent(tmp_path / name) for name in ("one", "two")] == [
        (NOON_S, NOON_S + 2),
        (NOON_S + 2, NOON_S + 3),
    ]
    assert writer.status.frames == 90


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
