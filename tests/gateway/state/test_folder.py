import errno
import os
import resource
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest

from wadc.gateway.state import journal, latch
from wadc.gateway.state.arrays import save_arrays
from wadc.gateway.state.folder import StateFolder
from wadc.gateway.state.journal import read_journal
from wadc.gateway.state.latch import Trip, read_latch, write_latch
from wadc.gateway.worker.window_file import load_window, save_window
from wadc.support.errors import BadInput, JobFailed
from wadc.support.stored import Format

TRIP = Trip(1e9, "growth", "the swing grows")


@contextmanager
def no_file_past(size_bytes):
    """The kernel cuts writes short and then refuses them, as on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def numbers(folder):
    return [entry["number"] for entry in read_journal(folder.layout.journal) if "number" in entry]


def test_one_gateway_to_a_folder(tmp_path):
    with StateFolder(tmp_path), pytest.raises(JobFailed, match=rf"another gateway \(process {os.getpid()}\)"):
        StateFolder(tmp_path)
    StateFolder(tmp_path).close()
    with pytest.raises(JobFailed, match="not a folder"):
        StateFolder(tmp_path / "lock")


def test_the_journal_holds_any_value_and_goes_on_after_a_torn_line(tmp_path):
    with StateFolder(tmp_path) as folder:
        folder.journal.write(1e9, "state", "two\nlines \udc80", mw=np.array([1.5, np.nan]), kind="ignored")
    (path,) = folder.layout.journal.iterdir()
    before = path.read_bytes() + b'{"v": 1, "time_s": 10'
    path.write_bytes(before)
    with StateFolder(tmp_path) as folder:
        folder.journal.write(float("nan"), "start")
    first, second = read_journal(folder.layout.journal)
    assert (first["time"], first["kind"], first["mw"]) == ("2001-09-09T01:46:40.000Z", "state", [1.5, None])
    assert second["kind"] == "start" and list(folder.journal.recent) == [first, second]
    assert path.read_bytes().startswith(before)


def test_the_journal_and_the_designs_keep_to_their_budgets_and_lose_the_oldest(tmp_path):
    with StateFolder(tmp_path, max_disk_mb=1) as folder:
        for number in range(3000):
            folder.journal.write(1e9, "note", number=number)
        for version in range(8):
            folder.save_design(1e9 - version, version, "x" * 8000)
        assert folder.flush()
    assert 50_000 < sum(path.stat().st_size for path in folder.layout.journal.iterdir()) <= 100_000
    assert numbers(folder) == list(range(numbers(folder)[0], 3000))
    assert [path.stem[-2:] for path in sorted(folder.layout.designs.iterdir())] == ["v4", "v5", "v6", "v7"]


def test_a_full_disk_loses_nothing_and_still_latches_a_trip(tmp_path):
    with StateFolder(tmp_path) as folder:
        save_window(folder.layout.window, {"old": np.arange(3)})
        assert folder.flush()
        with no_file_past(4096):
            for number in range(100):
                folder.journal.write(1e9, "note", number=number)
            folder.save_trip(TRIP)
            folder.save_design(1e9, 1, "x" * 8000)
            assert not folder.flush() and "cannot write the journal" in folder.error
            with pytest.raises(OSError):
                save_window(folder.layout.window, {"new": np.zeros(9000)})
        assert folder.load_trip(0) == TRIP and list(load_window(folder.layout.window)) == ["old"]
        assert folder.flush() and not folder.error
    assert numbers(folder) == list(range(100)) and len(list(folder.layout.designs.iterdir())) == 1
    assert not list(tmp_path.rglob("*.unfinished"))


def test_a_hung_disk_holds_up_nobody_and_what_overflows_is_counted(tmp_path, monkeypatch):
    entered, released = threading.Event(), threading.Event()
    with StateFolder(tmp_path) as folder:
        assert folder.flush()
        monkeypatch.setattr(os, "fsync", lambda descriptor: (entered.set(), released.wait()))
        monkeypatch.setattr(journal, "MAX_WAITING", 50)
        folder.journal.write(1e9, "first")
        assert entered.wait(10)
        for number in range(60):
            folder.journal.write(1e9, "note", number=number)
        folder.save_trip(TRIP)
        assert not folder.flush(0.05) and folder.journal.recent[-1]["number"] == 59
        released.set()
        assert folder.flush()
        folder.journal.write(1e9, "last")
    gap = read_journal(folder.layout.journal)[-2]
    assert numbers(folder) == list(range(50)) and (gap["kind"], gap["count"]) == ("gap", 10)


WRITER = """
import itertools, sys, numpy
from wadc.gateway.worker.window_file import save_window
from wadc.gateway.state.folder import StateFolder, Trip
folder = StateFolder(sys.argv[1])
for number in itertools.count():
    folder.journal.write(0.0, "note", number=number)
    folder.save_trip(Trip(number, "growth", ""))
    save_window(folder.layout.window, {"window": numpy.full(200_000, number)})
    folder.flush()
    print(number, flush=True)
"""


@pytest.mark.parametrize("after_s", [0.001, 0.004])
def test_a_kill_in_mid_write_loses_nothing_that_was_written(tmp_path, after_s):
    with subprocess.Popen([sys.executable, "-c", WRITER, tmp_path], stdout=subprocess.PIPE) as writer:
        written = [int(writer.stdout.readline()) for _ in range(3)]
        time.sleep(after_s)
        writer.kill()
        written += map(int, writer.stdout)
    with StateFolder(tmp_path) as folder:
        (window,) = np.unique(load_window(folder.layout.window)["window"])
        assert numbers(folder)[: len(written)] == written and window >= written[-1]
        assert folder.load_trip(-1).time_s >= written[-1] and not list(tmp_path.glob(".window*"))


def test_a_latch_that_is_damaged_in_any_way_reads_as_tripped(tmp_path):
    path = tmp_path / "latch"
    assert read_latch(path, 5) is None
    write_latch(path, Trip(1, "growth", "😀" * 5000))
    assert read_latch(path, 5).cause == "growth"
    write_latch(path, None)
    whole = path.read_bytes().rstrip()
    assert read_latch(path, 5) is None
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            assert "cannot be ruled out" in read_latch(path, 5).reason


def test_a_trip_is_latched_even_where_no_block_can_be_had(tmp_path):
    with no_file_past(0), pytest.raises(OSError):
        write_latch(tmp_path / "latch", TRIP)
    assert read_latch(tmp_path / "latch", 5).cause == "latch"


def test_files_from_a_later_release_are_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(latch, "FORMAT", Format("wadc-latch", (dict,)))
        write_latch(tmp_path / "latch", None)
    assert "from a later wadc" in read_latch(tmp_path / "latch", 5).reason
    save_arrays(tmp_path / "a.npz", {}, Format("wadc-arrays", (dict,) * 98))
    with pytest.raises(BadInput, match="version 99 is from a later wadc"):
        load_window(tmp_path / "a.npz")


def test_arrays_come_back_exactly_and_no_pickle_goes_in(tmp_path):
    path = tmp_path / "a.npz"
    arrays = {"file": np.array("é"), "a.b/c": np.array([1j, np.nan]), "none": np.zeros((0, 3)), "flag": np.array(True)}
    arrays |= {"strided": np.arange(90_000.0).reshape(300, 300).T, "blank": np.array(""), "column": np.eye(3)[:, 1]}
    save_window(path, arrays)
    np.testing.assert_equal(load_window(path), arrays)
    with pytest.raises(ValueError, match="pickle"):
        save_window(path, {"object": np.array([{}])})
    with pytest.raises(OSError, match="max_disk_mb") as refusal:
        save_window(path, arrays, max_bytes=10)
    assert refusal.value.errno == errno.EFBIG and load_window(path).keys() == arrays.keys()
