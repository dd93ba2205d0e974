"""`wadc export`, read back by other programs and by our own reader."""

import csv
import os
import signal
import sys

import comtrade
import numpy as np
import pandas as pd
import pytest

from tests.gateway.archive.archived import NOON_S, archiver, frames, stream, volts, write
from tests.recordings.samples import read
from wadc.c37118 import Analog, Config, Layout, Phasor, Station
from wadc.cli import main
from wadc.recordings import export
from wadc.recordings.readers.reading import Options
from wadc.recordings.readers.recording import open_recording

SPAN = ["--from", "2026-01-15T11:59:58Z", "--to", "2026-01-15T12:00:08Z"]
TIME_S = NOON_S + np.delete(np.arange(-60, 240), range(150, 210)) / 30


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """NORTH and SOUTH from 11:59:55 to 12:00:10, with a gap of 2 s; and =WEST, flagged, for one second."""
    folder = tmp_path_factory.mktemp("site")
    writer = write(archiver(folder / "archive"), frames(stream("NORTH", "SOUTH"), NOON_S - 5, 8))
    write(writer, frames(stream("NORTH", "SOUTH"), NOON_S + 5, 5))
    write(writer, frames(stream("=WEST", idcode=9), NOON_S + 6, 1, "spare", stat=0x4000))
    (folder / "site.toml").write_text('[archive]\n[[source]]\nname = "pdc"\nurl = "tcp://127.0.0.1:4712"\nidcode = 1\n')
    return folder / "site.toml"


@pytest.fixture
def run(site, tmp_path, monkeypatch, capsys):
    def command(*options, site_file=site):
        monkeypatch.setattr(sys, "argv", ["wadc", "export", str(site_file), *map(str, options)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, capsys.readouterr().err

    monkeypatch.chdir(tmp_path)
    return command


def test_all_three_formats_hold_the_span_whatever_the_size_of_the_pieces(run, tmp_path, monkeypatch):
    monkeypatch.setattr(export, "VALUES_AT_ONCE", 1100)
    code, said = run(*SPAN, "--csv", "a.csv", "--comtrade", "a", "--parquet", "a.parquet")
    assert code == 0 and "2026-01-15T11:59:58.000Z to 2026-01-15T12:00:07.967Z; rows: 240; stations: 3" in said
    text, table = pd.read_csv("a.csv", skiprows=[1, 2, 3]), pd.read_parquet("a.parquet")
    record = comtrade.load("a.cfg", "a.dat", use_double_precision=True)
    for stamps in (pd.to_datetime(text.Time), table.time):
        np.testing.assert_allclose([stamp.timestamp() for stamp in stamps], TIME_S, rtol=0, atol=1e-6)
    np.testing.assert_allclose(record.time, TIME_S - TIME_S[0], atol=2e-6)
    in_comtrade = record.analog[record.analog_channel_ids.index("SOUTH.V1.MAG")]
    for column in (text["SOUTH.V1.MAG"], table["SOUTH.V1.MAG_V"], in_comtrade):
        assert np.array_equal(np.float32(column), volts(TIME_S, 1))
    assert [text["NORTH.I1.ANG"][0], table["NORTH.I1.ANG_deg"][0]] == pytest.approx(np.degrees([-0.5, -0.5]))
    assert text.loc[0, ["NORTH.ROCOF", "NORTH.MW", "NORTH.digital 1"]].tolist() == [0.25, 12.5, 0x8001]
    assert text["'=WEST.STAT"].fillna(-1).tolist() == [-1] * 180 + [0x4000] * 30 + [-1] * 30
    bits = [sum(record.status[record.status_channel_ids.index(name)]) for name in ("NORTH:BREAKER", "=WEST:DTVLD")]
    assert bits == [240, 210]
    for name in ("a.csv", "a.cfg", "a.parquet"):
        assert {"NORTH", "SOUTH"} <= set(read(tmp_path / name).terminals)


@pytest.mark.parametrize(
    "first", ["2026-01-15T17:30:01+05:30", "2026-01-15 07:00:01-0500", "2026-01-15T12:00:01", "2026-01-15 12:00:01 UTC"]
)
def test_a_zone_is_honoured_and_stations_are_chosen(run, site, tmp_path, first):
    options = ["--to", "2026-01-15T13:00:01.1+01:00", "--station", "SOUTH", "--station", "N*", "--csv", "a.csv"]
    assert run("--from", first, *options, site_file=site.with_name("archive"))[0] == 0
    rows = list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    assert [name for name in rows[0] if "FREQ" in name] == ["SOUTH.FREQ", "NORTH.FREQ"]
    assert [row[0] for row in rows[4:]] == [f"2026-01-15T12:00:01.{us}Z" for us in ("000000", "033333", "066667")]


@pytest.mark.parametrize(
    ("options", "code", "said"),
    [
        (["--from", "01/02/2026"], 2, "--from: '01/02/2026' is not an ISO 8601 time"),
        (["--from", "2026-01-15 12:00 CST"], 2, "is not an ISO 8601 time"),
        (["--from", "2026-01-16"], 2, "must be later"),
        (["--station", "NORHT"], 2, "it has 'NORTH'"),
        (["--from", "0001-01-01", "--to", "2026-01-01"], 1, "it reaches from 2026-01-15T11:59:55.000Z to"),
        (["--from", "2026-01-15T12:00:03.1Z", "--to", "2026-01-15T12:00:05Z"], 1, "has no frames from"),
        (["--parquet", "a.csv"], 2, "a file of its own"),
        (["--parquet", "nowhere/a.parquet"], 2, "nowhere/a.parquet: cannot write it"),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_no_file(run, tmp_path, options, code, said):
    outcome = run(*SPAN, "--csv", "a.csv", *options)
    assert outcome[0] == code and said in outcome[1] and not list(tmp_path.iterdir())


def test_an_export_that_is_ended_leaves_the_earlier_one(run, tmp_path, monkeypatch):
    options, pieces = [*SPAN, "--csv", "a.csv", "--comtrade", "a", "--parquet", "a.parquet"], export._pieces
    run(*options)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def ended(*arguments):
        yield next(pieces(*arguments))
        assert all(path.read_bytes() == content for path, content in before.items())  # as a kill would leave them
        os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(export, "_pieces", ended)
    assert run(*options)[0] == 128 + signal.SIGTERM
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before and len(before) == 4


def test_another_kind_of_file_is_not_overwritten(run, tmp_path):
    (tmp_path / "notes").write_text("mine")
    assert "another kind of file" in run(*SPAN, "--csv", "notes")[1] and (tmp_path / "notes").read_text() == "mine"


def test_no_column_takes_another_s_name_and_comtrade_declares_only_known_phases(run, tmp_path):
    phasors = [Phasor("V"), Phasor("VB", component="B"), Phasor("V1", component="positive")]
    station = Station("S", 1, phasors, [Analog(name) for name in ("V.MAG", "V.MAG #2", "V.MAG_V")])
    write(archiver(tmp_path / "archive"), frames(Layout(Config(stations=[station])), NOON_S, 1))
    run(*SPAN, "--csv", "a.csv", "--comtrade", "a", "--parquet", "a.parquet", site_file=tmp_path / "archive")
    record, names = comtrade.load("a.cfg", "a.dat"), (tmp_path / "a.csv").read_text().splitlines()[0].split(",")
    assert len(set(names)) == len(set(pd.read_parquet("a.parquet").columns)) == 13
    assert len(set(record.analog_channel_ids)) == 11
    assert record.analog_phases[:6] == ["Xm", "Xa", "Bm", "Ba", "Pm", "Pa"]


def test_no_export_goes_among_the_archive_s_own_files(run, site):
    assert "part of the archive" in run(*SPAN, "--parquet", site.with_name("archive") / "phasors/a.parquet")[1]


def test_setpoints_come_along_and_are_no_signals_to_the_mode_meter(run, tmp_path):
    actuators = [("HVDC", "MW", True), ("SVC", "Mvar", False)]
    pushes = [(NOON_S + k / 30, np.array([k, -k]), np.array([k / 2, 0])) for k in range(30, 90)]
    writer = archiver(tmp_path / "archive")
    write(writer, frames(stream("NORTH", "SOUTH"), NOON_S, 5), actuators, setpoints=pushes)
    formats = ["--csv", "a.csv", "--comtrade", "a", "--parquet", "a.parquet"]
    assert run(*SPAN, *formats, site_file=tmp_path / "archive")[0] == 0
    table = pd.read_parquet("a.parquet")
    assert list(table.columns[-3:]) == ["HVDC.setpoint_MW", "HVDC.readback_MW", "SVC.unsent_Mvar"]
    expected = np.r_[[np.nan] * 30, 30:90, [89] * 7, [np.nan] * 53]
    np.testing.assert_array_equal(table.iloc[:, -3:], np.outer(expected, [1, 0.5, -1]))
    for name in ("a.csv", "a.cfg", "a.parquet"):
        with open_recording([tmp_path / name], Options(setpoints=("HVDC",))) as recording:
            names = [each.name for each in recording.channels]
            assert [each for each in names if "HVDC" in each or "SVC" in each] == ["HVDC.setpoint (MW)"]
            np.testing.assert_array_equal(
                recording.read(recording.stretches[0])[names.index("HVDC.setpoint (MW)")], expected
            )
