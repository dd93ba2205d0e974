"""What goes into the archive comes back, to our reader and to others."""

import json
import math
import re

import duckdb
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from tests.deploy.shipped import ROOT
from tests.gateway.archive.archived import NOON_S, PHASORS, archiver, frame, frames, stream, volts, write
from wadc.c37118 import Config, Layout, Phasor, Station
from wadc.gateway.archive import parquet, reader
from wadc.gateway.archive.delivery import GatewaySample
from wadc.gateway.archive.stations import list_stations, read_stations
from wadc.gateway.intake.copies import CopyReceiver, CopySender
from wadc.support.errors import BadInput


def samples(folder, from_s, to_s, names=None):
    time_s, found = read_stations(folder, from_s, to_s, list_stations(folder, from_s, to_s, names))
    return time_s, {each.station.name: each for each in found}


def test_every_value_is_kept_as_received_across_midnight(tmp_path):
    midnight_s, layout = NOON_S + 43_200, stream("B", "A")
    received = [("pdc", layout, frame(layout, midnight_s + k / 30, 0xA841, 0x1F), midnight_s) for k in range(-30, 30)]
    assert write(archiver(tmp_path), received).status.frames == 60
    time_s, found = samples(tmp_path, midnight_s - 0.5, midnight_s + 0.5)
    np.testing.assert_allclose(time_s - midnight_s, np.arange(-15, 15) / 30, atol=1e-6)
    first = found["B"]
    assert (first.station.voltages, first.station.currents, first.station.rate_hz) == (["V1"], ["I1"], 30)
    assert np.array_equal(found["A"].magnitudes["V1"], volts(time_s, 1))
    constant = (first.stat, first.time_flags, first.rocof_hz_s, first.angles_rad["I1"], first.analogs["MW"])
    assert [set(each) for each in constant] == [{0xA841}, {0x1F}, {0.25}, {-0.5}, {12.5}]
    assert set(first.digitals["digital 1"]) == {0x8001}
    assert reader.hours(tmp_path) == [(midnight_s - 1, midnight_s), (midnight_s, midnight_s + 1)]


def test_other_programs_read_it_as_one_table_across_a_change_of_configuration(tmp_path):
    writer = write(archiver(tmp_path), frames(stream("A"), NOON_S - 1, 1))
    write(writer, frames(stream("A", "B", rate=60, phasors=(Phasor("VA"), *PHASORS)), NOON_S, 1))
    counts = duckdb.sql(f"select station, channel, count(*) from '{tmp_path}/phasors/**/*.parquet' group by all")
    expected = {("A", "V1"): 90, ("A", "I1"): 90, ("A", "VA"): 60, ("B", "V1"): 60, ("B", "I1"): 60, ("B", "VA"): 60}
    assert {(station, channel): count for station, channel, count in counts.fetchall()} == expected
    table = pd.read_parquet(tmp_path / "phasors")
    assert table.groupby(["station", "channel"]).size().to_dict() == expected
    assert table.time.min() == pd.Timestamp("2026-01-15T11:59:59Z")
    late = samples(tmp_path, NOON_S - 1, NOON_S + 1)[1]["A"].magnitudes["VA"]
    assert np.isnan(late).tolist() == [True] * 30 + [False] * 60


def test_duckdb_runs_the_query_in_the_manual(tmp_path, monkeypatch):
    (query,) = re.findall(r"```sql\n(.*?)```", (ROOT / "docs/archive.md").read_text(), re.DOTALL)
    flagged = frames(stream("A", "B"), NOON_S, 1, stat=0x2000)
    write(archiver(tmp_path / "archive"), flagged + frames(stream("A", "B"), NOON_S + 1, 1))
    monkeypatch.chdir(tmp_path)
    assert duckdb.sql(query).fetchall() == [("A", "V1", volts(NOON_S + 1)), ("B", "V1", volts(NOON_S + 1, 1))]


def test_it_uses_only_types_and_encodings_that_spark_has(tmp_path):
    write(archiver(tmp_path), frames(stream("A"), NOON_S, 1))
    files = [pq.ParquetFile(path) for path in tmp_path.rglob("*.parquet")]
    chunks = [file.metadata.row_group(0).column(k) for file in files for k in range(file.metadata.num_columns)]
    assert {e for chunk in chunks for e in chunk.encodings} == {"PLAIN", "RLE", "RLE_DICTIONARY", "DELTA_BINARY_PACKED"}
    kinds = {str(kind) for file in files for kind in file.schema_arrow.types}
    assert kinds == {"timestamp[us, tz=UTC]", "string", "int32", "float"}


def test_redundant_sources_and_repeated_frames_give_the_best_of_each_instant_once(tmp_path):
    rounded = stream("X", "A", time_base=1000, idcode=0)  # here A has other values, and stamps to the millisecond
    bad, good = frames(stream("A"), NOON_S, 2, stat=0x4000), frames(stream("A"), NOON_S, 0.5)
    write(archiver(tmp_path), bad + good + bad + frames(rounded, NOON_S + 1, 1, "spare"))
    time_s, found = samples(tmp_path, NOON_S, NOON_S + 2, ["A"])
    assert list(found) == ["A"] and found["A"].stat.tolist() == [0] * 15 + [0x4000] * 15 + [0] * 30
    assert np.array_equal(found["A"].magnitudes["V1"], np.where(time_s < NOON_S + 1, volts(time_s), volts(time_s, 1)))


def test_a_station_is_listed_only_for_the_spans_in_which_it_reported(tmp_path):
    writer = archiver(tmp_path)
    for at_s in (NOON_S, NOON_S + 2):  # two files of the same series, in which B stops early
        write(writer, frames(stream("A"), at_s, 2) + frames(stream("B", idcode=2), at_s, 1, "spare"))
    assert [list(samples(tmp_path, NOON_S + at_s, NOON_S + 4)[1]) for at_s in (1.5, 3.5)] == [["A", "B"], ["A"]]


def test_names_that_repeat_or_are_blank_stay_apart(tmp_path):
    layout = stream("A", "A", phasors=[Phasor("V"), Phasor("V"), Phasor("")])
    write(archiver(tmp_path), frames(layout, NOON_S, 1))
    time_s, found = samples(tmp_path, NOON_S, NOON_S + 1)
    assert list(found) == ["A #1", "A #2"] and list(found["A #2"].magnitudes) == ["V", "V #2", "phasor 3"]
    np.testing.assert_allclose(found["A #2"].magnitudes["V #2"], volts(time_s, 1) / 100, rtol=1e-6)


def as_delivered(received):
    sender = CopySender()
    sender.add(sorted(received, key=lambda each: each[3]))
    return list(CopyReceiver().frames(sender.take()))


def test_pmus_with_one_name_and_idcode_stay_apart_and_one_pmu_by_two_paths_does_not(tmp_path):
    twins = Layout(Config(stations=[Station("A", 1, PHASORS)] * 2))
    write(archiver(tmp_path / "pdc"), as_delivered(frames(twins, NOON_S, 1)))
    time_s, found = samples(tmp_path / "pdc", NOON_S, NOON_S + 1)
    assert list(found) == ["A", "A (2)"] and np.array_equal(found["A (2)"].magnitudes["V1"], volts(time_s, 1))

    first, second = stream("X", "A", idcode=0), stream("X", "Y", "A")  # X by two paths, and two that are called A
    second = Layout(Config(stations=[first.config.stations[0], second.config.stations[1], first.config.stations[1]]))
    write(archiver(tmp_path / "two"), as_delivered(frames(first, NOON_S, 1, "a") + frames(second, NOON_S, 1, "b")))
    time_s, found = samples(tmp_path / "two", NOON_S + 0.05, NOON_S + 1)
    assert list(found) == ["A (a)", "A (b)", "X", "Y"]
    assert np.array_equal(found["A (b)"].magnitudes["V1"], volts(time_s, 2))


def test_a_name_that_passes_from_a_voltage_to_a_current_gives_two_channels(tmp_path):
    writer = write(archiver(tmp_path), frames(stream("A", phasors=[Phasor("P")]), NOON_S, 1))
    write(writer, frames(stream("A", phasors=[Phasor("P", is_current=True)]), NOON_S + 1, 1))
    found = samples(tmp_path, NOON_S, NOON_S + 2)[1]["A"]
    assert (found.station.voltages, found.station.currents) == (["P"], ["P #2"])
    assert np.isnan(found.magnitudes["P"]).tolist() == [False] * 30 + [True] * 30


def test_version_1_opens_whole_and_its_hours_become_numbers_for_duckdb(tmp_path, monkeypatch):
    midnight_s, hours = NOON_S + 43_200, f"select distinct hour from '{tmp_path}/phasors/**/*.parquet' order by all"
    with monkeypatch.context() as patch:
        patch.setattr(parquet, "_seal", lambda file: None)
        write(archiver(tmp_path), frames(stream("A"), midnight_s - 1, 2)).store.close()
    for hour in list(tmp_path.glob("*/*/hour=0")):
        hour.rename(hour.with_name("hour=00"))
    (tmp_path / "retention.json").unlink()
    (tmp_path / "archive.json").write_text(json.dumps({"format": "wadc-archive", "version": 1}))
    assert len(samples(tmp_path, NOON_S, midnight_s + 9)[0]) == 60 and duckdb.sql(hours).fetchall() == [
        ("00",),
        ("23",),
    ]
    write(archiver(tmp_path), frames(stream("A"), midnight_s + 1, 1))
    assert len(samples(tmp_path, NOON_S, midnight_s + 9)[0]) == 90 and duckdb.sql(hours).fetchall() == [(0,), (23,)]


def test_integers_are_scaled_and_absent_values_stay_absent(tmp_path):
    station = Station("A", 1, [Phasor("V", scale=10)], nominal_hz=50, float_phasors=False, float_frequency=False)
    layout = Layout(Config(data_rate=-2, stations=[station]))
    rows = ([0, 230_000, 0.1234, 49.987, 0], [0x8000, *[math.nan] * 4])
    write(archiver(tmp_path), [("pdc", layout, layout.encode(NOON_S + 2 * k, rows[k]), NOON_S) for k in (0, 1)])
    found = samples(tmp_path, NOON_S, NOON_S + 9)[1]["A"]
    values = [found.stat, found.magnitudes["V"], found.angles_rad["V"], found.frequency_hz, found.rocof_hz_s]
    np.testing.assert_allclose(np.transpose(values), rows, rtol=1e-7)


def test_the_summaries_add_up(tmp_path):
    def sample(at_s):
        return GatewaySample(NOON_S + at_s, "control", "active" if at_s < 2 else "paused", "", True, True, True, True)

    pushes = [(NOON_S + k / 30, np.array([6.0 if k <= 30 else -3.0]), np.array([math.nan])) for k in range(91)]
    received = frames(stream("A"), NOON_S, 2) + frames(stream("A"), NOON_S + 2, 1, stat=0x2000, delay_s=0.05)
    times_s = [*np.arange(0, 4.1, 0.25), 100, 101]  # of the gap, nothing is known
    more = {"setpoints": pushes, "samples": list(map(sample, times_s))}
    write(archiver(tmp_path), received, [("G1", "MW", True)], is_last=True, **more)

    def rows(table, *columns):
        return [[row[name] for name in columns] for row in reader.read(tmp_path, table, 0, math.inf).to_pylist()]

    assert rows("gateway", "state", "seconds") == [["active", 2], ["paused", 2], ["paused", 1]]
    assert rows("sources", "source", "due", "received", "good") == [["pdc", 150, 90, 60], ["spare", None, 0, 0]]
    assert rows("sources", "delay_s", "max_delay_s")[0] == pytest.approx([0.03, 0.05], abs=1e-5)
    assert rows("actuators", "setpoint_up", "setpoint_down", "readback_up", "peak") == [pytest.approx([6, 6, 0, 6])]
    assert rows("setpoints", "actuator", "written", "setpoint")[30:32] == [["G1", True, 6], ["G1", True, -3]]


def test_what_cannot_be_read_is_named(tmp_path):
    with pytest.raises(BadInput, match="no archive is here"):
        reader.extent(tmp_path)
    writer = write(archiver(tmp_path), frames(stream("A"), NOON_S, 1))
    (path,) = (tmp_path / "phasors").rglob("*.parquet")
    content, magnitudes = bytearray(path.read_bytes()), pq.read_metadata(path).row_group(0).column(8)
    content[magnitudes.data_page_offset + magnitudes.total_compressed_size - 9] ^= 1
    path.write_bytes(content)
    with pytest.raises(BadInput, match=f"{path.name}: the file is damaged"):
        samples(tmp_path, NOON_S, NOON_S + 1)
    (tmp_path / "archive.json").write_text(json.dumps({"format": "wadc-archive", "version": 3}))
    with pytest.raises(BadInput, match="version 3 is from a later wadc"):
        reader.read(tmp_path, "modes", 0, 1)
    writer.store.close()
    assert "version 3" in write(archiver(tmp_path), frames(stream("A"), NOON_S, 1)).status.error
