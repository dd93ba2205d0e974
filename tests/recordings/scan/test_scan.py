"""A long folder, span by span."""

import json
import os

import pytest

from tests.recordings import samples
from tests.recordings.samples import MODE_HZ, START, truth
from tests.recordings.test_command import document, modes, nearest
from wadc.recordings import job
from wadc.recordings.scan import spans
from wadc.support.errors import BadInput, JobFailed

FILE_ROWS, FILES, ABSENT = 1000, 10, 6
SHORT = ("--window-s", 300)


@pytest.fixture(scope="module")
def files():
    """A thousand seconds in ten files, of which one is lost. It is the first of a span."""
    header, *rows = samples.plain(truth(FILES * FILE_ROWS // 10, 10)).splitlines(keepends=True)
    return {f"{9 - k}.csv": header + "".join(rows[k * FILE_ROWS :][:FILE_ROWS]) for k in range(FILES) if k != ABSENT}


@pytest.fixture
def folder(tmp_path, monkeypatch, files):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(spans, "SPAN_S", 300.0)
    (tmp_path / "data").mkdir()
    for name, text in files.items():
        (tmp_path / "data" / name).write_text(text)
    return tmp_path / "data"


def test_spans_join_into_one_recording(folder):
    (folder / "notes.txt").write_text("A quiet day\n")
    found = document(folder, *SHORT, "--jobs", 1, "--report", folder.parent / "report.html")
    assert [(w["offset_s"], round(w["end_s"] - START.timestamp())) for w in found["trend"]] == [
        (0, 300),
        (270, 600),
        (700, 1000),
    ]
    assert [(gap["offset_s"], gap["duration_s"]) for gap in found["gaps"]] == [(600, 100)]
    assert (found["recording"]["frames"], found["recording"]["repeated_rows"]) == (9000, 0)
    assert {channel["missing"] for channel in found["recording"]["channels"]} == {0}
    mode = nearest(found["modes"])
    assert (mode["frequency_hz"], mode["windows"]) == (pytest.approx(MODE_HZ, abs=0.02), 3)
    assert mode["shape"]
    assert [note[:19] for note in found["notes"]] == ["notes.txt: left out"]
    assert "<img" in (folder.parent / "report.html").read_text()
    assert not list((folder.parent / "cache/wadc/scans").iterdir())


def test_only_the_files_of_the_chosen_time_are_analysed(folder):
    found = document(folder, "--start", 150, "--end", "09:32:43", "--jobs", 1)
    assert (found["recording"]["frames"], len(found["recording"]["files"])) == (2000, 3)
    assert found["recording"]["offset_s"] == 150


def test_an_interrupted_scan_goes_on_where_it_stopped(folder, monkeypatch):
    expected, analyse, done = document(folder, *SHORT, "--jobs", 1), job._findings, []

    def counted(paths, *rest):
        done.append(paths)
        if len(done) == 3:
            raise JobFailed("interrupted")
        return analyse(paths, *rest)

    monkeypatch.setattr(job, "_findings", counted)
    with pytest.raises(JobFailed):
        modes(folder, *SHORT, "--jobs", 1)
    os.utime(folder / "9.csv", (0, 0))  # so the first span may have changed
    result = modes(folder, *SHORT, "--jobs", 1, "--json")
    assert done[3:] == [done[0], done[2]]
    assert "analysing: resuming, with 1 of 3 done" in result.stderr
    assert json.loads(result.stdout) == expected


def test_a_span_that_cannot_be_analysed_is_named_and_costs_no_other(folder):
    for name in ("0.csv", "1.csv", "2.csv"):
        (folder / name).write_text((folder / name).read_text().replace("North", "East").replace("South", "West"))
    found = document(folder, *SHORT, "--jobs", 1, "--channel", "North")
    assert len(found["trend"]) == 2
    assert found["notes"][0].startswith("left out from 2024-03-14T09:38:33.000Z on: ")
    with pytest.raises(BadInput, match="--channel 'Nowhere' matches no channel"):
        modes(folder, *SHORT, "--jobs", 1, "--channel", "Nowhere")


def test_processes_and_a_cluster_give_the_same_result(folder):
    import psutil
    from distributed import LocalCluster

    expected = document(folder, *SHORT, "--jobs", 1)
    assert document(folder, *SHORT, "--jobs", 2) == expected
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    http = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **loopback, **http) as cluster:
        listening = [each for each in psutil.Process().net_connections() if each.status == psutil.CONN_LISTEN]
        assert {each.laddr.ip for each in listening} == {"127.0.0.1"}
        assert document(folder, *SHORT, "--cluster", cluster.scheduler_address) == expected
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) == 3


def test_a_scan_takes_one_order_of_day_and_month_and_passes_over_a_damaged_file(folder):
    """Only the last span proves that the day comes first."""
    for path in folder.iterdir():
        day = "13/03/2024" if path.name == "0.csv" else "12/03/2024"
        path.write_text(path.read_text().replace("2024-03-14", day))
    (folder / "broken.xlsx").write_bytes(b"PK\x03\x04xl/workbook.xml")
    found = document(folder, *SHORT, "--jobs", 1)
    assert found["recording"]["start"].startswith("2024-03-12")
    assert found["recording"]["frames"] == 9000
    assert [note[:21] for note in found["notes"]] == ["broken.xlsx: left out"]
