"""The gateway's archive as a recording."""

import numpy as np
import pytest

from tests.gateway.archive import archived
from tests.gateway.archive.archived import NOON_S
from tests.recordings.samples import read
from tests.recordings.test_command import document, modes
from wadc.recordings.scan import spans
from wadc.support.errors import BadInput


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """From 11:58:40 to 12:01:20, with one second flagged at A and B, and a faster stream of C."""
    folder, slow = tmp_path_factory.mktemp("state") / "archive", archived.stream("A", "B", rate=10)
    received = archived.frames(slow, NOON_S - 80, 90) + archived.frames(slow, NOON_S + 10, 1, stat=0x8000)
    received += archived.frames(slow, NOON_S + 11, 69)
    received += archived.frames(archived.stream("C", rate=20, idcode=9), NOON_S - 80, 160, "spare")
    archived.write(archived.archiver(folder), received, is_last=True)
    return folder


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


def test_its_values_are_those_that_were_sent(archive):
    found = read(archive, span_s=(NOON_S + 5, NOON_S + 15))
    assert list(found.terminals) == ["A", "B", "C"]
    time_s = NOON_S + 5 + np.arange(100) / 10
    flagged = (time_s >= NOON_S + 10) & (time_s < NOON_S + 10.95)
    expected_v = np.where(flagged, np.nan, archived.volts(time_s, 1) * np.exp(0.5j))
    np.testing.assert_allclose(found.terminals["B"].voltage_v, expected_v, rtol=1e-6)
    np.testing.assert_allclose(abs(found.terminals["C"].current_a), archived.volts(time_s) / 100, rtol=1e-5)


def test_start_and_end_choose_a_time_and_channel_a_station(archive):
    found = document(archive, "--start", "2026-01-15T11:59:30Z", "--end", "2026-01-15T13:00:20+01:00", "--channel", "B")
    recording = found["recording"]
    assert (recording["start"], recording["frames"], recording["offset_s"]) == ("2026-01-15T11:59:30.000Z", 500, 50)
    assert {(channel["name"][0], channel["flagged"]) for channel in recording["channels"]} == {("B", 10)}


def test_hours_are_spans_that_join_without_a_seam(archive, monkeypatch):
    monkeypatch.setattr(spans, "SPAN_S", 60.0)
    found = document(archive, "--window-s", 60, "--jobs", 1)
    assert [window["offset_s"] for window in found["trend"]] == [0, 65]
    assert (found["recording"]["frames"], found["gaps"], found["notes"]) == (1600, [], [])


def test_what_cannot_be_met_is_named(archive):
    with pytest.raises(BadInput, match="no data between --start and --end; it runs from 2026-01-15T11:58:40"):
        modes(archive, "--start", "2026-02-01")
    for beside in (archive.parent, archive / "phasors"):
        with pytest.raises(BadInput, match="whole and by itself"):
            modes(beside)
