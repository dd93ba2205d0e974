"""Files as other programs write them."""

import tracemalloc
from datetime import timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

from tests.recordings import samples
from tests.recordings.samples import (
    HEADINGS,
    KINDS,
    NAMES,
    START,
    assert_is_the_swing,
    assert_is_truth,
    read,
    saved,
    swing,
    truth,
)
from wadc.support.errors import BadInput

TRUTH = truth()
QUANTITIES = {
    "BusVolMag": abs(TRUTH.voltage_v) / 132e3,
    "BusVolAng": np.angle(TRUTH.voltage_v, deg=True),
    "LinCurMag": abs(TRUTH.current_a) / 100,
    "LinCurAng": np.angle(TRUTH.current_a, deg=True),
}


def table(header, values, time_s=TRUTH.time_s, separator=","):
    return samples.text(header, [f"{t:.6f}" for t in time_s], values, separator)


def by_quantity(folder, buses, lines, titles=tuple(QUANTITIES)):
    for title, (quantity, values) in zip(titles, QUANTITIES.items(), strict=True):
        names = [f"'{name}'" for name in ("Time", *(buses if quantity.startswith("Bus") else lines))]
        saved(folder, table([names], values, separator=" "), f"{title}.txt")
    return folder


@pytest.mark.parametrize(
    ("buses", "lines", "far_bus"),
    [
        (
            ["1|ASH HILL  230.", "2|ELM 20.0"],
            ["1|ASH HILL  230.|2|ELM 20.0|1 ", "2|ELM 20.0|9|OAK 500.|1 "],
            "9|OAK 500.",
        ),
        (["1", "2"], ["1-2", "2-9"], "9"),
        (["Bus 1", "Bus 2"], ["Line 1_2_1", "Line 2_9_1"], "Bus 9"),
        (["ASH", "ELM"], ["ASH to ELM", "ELM to OAK ckt 2"], "OAK"),
    ],
)
def test_one_file_for_each_quantity_is_joined_by_bus_and_line(tmp_path, buses, lines, far_bus):
    found = read(by_quantity(tmp_path, buses, lines))
    first, second = found.terminals.values()
    assert (first.bus, first.far_bus, second.far_bus) == (" ".join(buses[0].split()), second.bus, far_bus)
    np.testing.assert_allclose(second.voltage_v, TRUTH.voltage_v[:, 1] / 132e3, rtol=1e-5)
    power_mw = 3e-6 * second.voltage_v * second.current_a.conj()
    np.testing.assert_allclose(power_mw, TRUTH.voltage_v[:, 1] * TRUTH.current_a[:, 1].conj() / 132e3, rtol=1e-5)
    assert "per unit on 100 MVA" in found.notes


def test_files_whose_names_say_nothing_are_told_by_an_option(tmp_path):
    by_quantity(tmp_path, ["1", "2"], ["1-2", "2-1"], "abcd")
    assert read(tmp_path).terminals == {}
    kinds = ("voltage-magnitude", "voltage-angle", "current-magnitude", "current-angle")
    told = read(tmp_path, measures=tuple(zip(("a.txt", "b*", "c*", "d*"), kinds, strict=True)))
    assert [terminal.bus for terminal in told.terminals.values()] == ["1", "2"]
    with pytest.raises(BadInput, match=r"--measures 'e\*' matches no"):
        read(tmp_path, measures=(("e*", "power"),))


def test_a_folder_may_hold_other_things(tmp_path):
    saved(tmp_path, "Recorded on a Thursday.\n", "README.md")
    saved(tmp_path, b"\x89PNG" + bytes(50), "plot.png")
    with pytest.raises(BadInput, match="none of its files is a recording"):
        read(tmp_path)
    (tmp_path / "day").mkdir()
    saved(tmp_path / "day", samples.plain())
    found = read(tmp_path)
    assert_is_truth(found)
    assert "README.md: left out" in found.notes


def test_powerfactory(tmp_path):
    variables = ["m:fehz in Hz", "m:U1 in kV", "m:phiu1 in deg", "m:I1 in A", "m:phii1 in deg"]
    header = [
        ["All calculations", *(f"Grid\\{name}.ElmTerm" for name in NAMES for _ in variables)],
        [f'"{variable}"' for variable in ("b:tnow in s", *variables * 2)],
    ]
    found = read(saved(tmp_path, table(header, TRUTH.table(volts=1e3), separator=";")))
    assert_is_truth(found, tolerance=1e-5)
    assert list(found.terminals) == list(NAMES)


def test_powerworld(tmp_path):
    header = [["Time", "Bus '7' | TSBusVPU", "Bus '7' | TSBusDeg", "Gen 7 #1 Speed"]]
    values = np.column_stack([QUANTITIES["BusVolMag"][:, 0], QUANTITIES["BusVolAng"][:, 0], TRUTH.frequency_hz[:, 0]])
    found = read(saved(tmp_path, table(header, values)))
    np.testing.assert_allclose(found.terminals["Bus 7"].voltage_v, TRUTH.voltage_v[:, 0] / 132e3, rtol=1e-5)
    assert list(found.signals) == ["Gen 7 #1 Speed"]


def test_a_table_with_no_header(tmp_path):
    assert_is_the_swing(read(saved(tmp_path, table([], swing(TRUTH.time_s)[:, None]))), "column 2")


def test_pscad_with_steps_of_250_microseconds(tmp_path):
    time_s = np.arange(6000) * 250e-6
    inf = [f'PGB({k})  Output  Desc="P {k}"  Group="Main"  Max=2.0  Min=-2.0  Units="MW"\n' for k in range(1, 12)]
    saved(tmp_path, "".join(inf), "case.inf")
    saved(tmp_path, table([["Two areas"]], np.ones((6000, 10)), time_s, "  "), "case_01.out")
    with pytest.raises(BadInput, match=r"case_02\.out is not beside it"):
        read(tmp_path / "case_01.out")
    saved(tmp_path, table([[" "]], swing(time_s)[:, None], time_s, "  "), "case_02.out")
    for given in ([tmp_path / "case_01.out"], [tmp_path]):
        found = read(*given)
        assert (found.recording.format, len(found.signals)) == ("PSCAD", 11)
        assert_is_the_swing(found, "P 11 (MW)")


@pytest.mark.parametrize("given", ["CASE.INF", "CASE_01.OUT"])
def test_pscad_files_named_in_capitals(tmp_path, given):
    time_s = np.arange(200) * 0.01
    saved(tmp_path, 'PGB(1)  Output  Desc="P"  Group="Main"  Max=2.0  Min=-2.0  Units="MW"\n', "CASE.INF")
    saved(tmp_path, table([[" "]], swing(time_s)[:, None], time_s, "  "), "CASE_01.OUT")
    assert_is_the_swing(read(tmp_path / given), "P (MW)")


@pytest.mark.parametrize(
    "steps_s",
    [
        np.random.default_rng(1).uniform(0.001, 0.03, 300),
        [0.01] * 100 + [0, 0.0017] + [0.01] * 200,
        [0.002] * 200 + [0.02] * 150,
    ],
    ids=["varying", "an event", "lengthened"],
)
def test_a_simulator_s_steps_need_not_be_even(tmp_path, steps_s):
    time_s = np.cumsum(steps_s)
    wrapping = (400 * time_s + 180) % 360 - 180
    found = read(saved(tmp_path, table([["t", "P (MW)", "angle"]], np.column_stack([swing(time_s), wrapping]), time_s)))
    assert_is_the_swing(found, "P (MW)")
    (terminal,) = found.terminals.values()
    np.testing.assert_allclose(np.angle(terminal.voltage_v[1:] / terminal.voltage_v[:-1], deg=True), 4, atol=1e-2)


def test_a_historian_s_named_phasors_and_its_row_of_descriptions(tmp_path):
    header, rows = samples.historian().split("\n", 1)
    for numbered, named in {"PM1": "BUS1", "PA1": "BUS1", "PM2": "CORD", "PA2": "CORD"}.items():
        header = header.replace(numbered, named)
    descriptions = ",".join(f'"{heading} of the PMU"' for heading in HEADINGS)
    assert_is_truth(read(saved(tmp_path, f"{header}\n,{descriptions}\n{rows}")))


def test_a_historian_s_row_for_each_value(tmp_path):
    rows = [
        f"{tag},{stamp},{value:.9g}\n"
        for tag, values in zip(HEADINGS, TRUTH.table().T, strict=True)
        for stamp, value in zip(samples.stamps(TRUTH.time_s), values, strict=True)
    ]
    path = saved(tmp_path, "".join(["Tag Name,Timestamp,Value\n", *rows]))
    assert_is_truth(read(path))
    assert list(read(path, channels=("South",)).terminals) == ["South"]


def moments(count):
    return [START.replace(tzinfo=None) + timedelta(seconds=round(t, 3)) for t in TRUTH.time_s[:count]]


def test_a_workbook_with_a_sheet_for_each_pmu(tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append(["Notes about the event"])
    for station, name in enumerate(NAMES):
        sheet = book.create_sheet(name)
        sheet.append(["Time", *KINDS])
        for moment, row in zip(moments(100), np.column_stack(TRUTH.columns(station)).tolist(), strict=False):
            sheet.append([moment, *row])
    book.save(tmp_path / "event.xlsx")
    found = read(tmp_path / "event.xlsx")
    assert_is_truth(found, frames=slice(100))
    assert (list(found.terminals), found.recording.origin_s) == (list(NAMES), START.timestamp())
    assert "'Sheet' holds no recording" in found.notes


def test_an_old_workbook_with_a_sheet_for_each_quantity(tmp_path):
    import xlwt

    book = xlwt.Workbook()
    for title in ("BusVolMag", "BusVolAng"):
        sheet = book.add_sheet(title)
        for k, row in enumerate([["Time", 7, 8], *np.column_stack([TRUTH.time_s, QUANTITIES[title]]).tolist()]):
            for column, value in enumerate(row):
                sheet.write(k, column, value)
    book.save(tmp_path / "event.xls")
    found = read(tmp_path / "event.xls")
    np.testing.assert_allclose(found.terminals["8"].voltage_v, TRUTH.voltage_v[:, 1] / 132e3, rtol=1e-9)


@pytest.mark.parametrize("zone", [None, "UTC", "Asia/Kolkata"])
def test_parquet(tmp_path, zone):
    import pandas

    index = pandas.DatetimeIndex(moments(600))
    index = index.tz_localize("UTC").tz_convert(zone) if zone else index
    pandas.DataFrame(TRUTH.table(), index, HEADINGS).to_parquet(tmp_path / "event.parquet")
    found = read(tmp_path / "event.parquet")
    assert_is_truth(found)
    assert found.recording.origin_s == START.timestamp()
    pandas.DataFrame(TRUTH.table(), (index - index[0]).rename("Time"), HEADINGS).to_parquet(tmp_path / "event.parquet")
    assert read(tmp_path / "event.parquet").recording.rate_hz == 30


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PAR1\x15" + bytes(99), "cannot be read as Parquet"),
        (b"PK\x03\x04xl/workbook.xml", "cannot be read as a workbook"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damaged_files_are_refused_by_name(tmp_path, content, message):
    with pytest.raises(BadInput, match=f"recording.csv: .*{message}"):
        read(saved(tmp_path, content))


def test_an_event_record_of_the_first_release():
    (path,) = (Path(__file__).parents[2] / "gateway/state/version-1/events").iterdir()
    found = read(path)
    assert (found.recording.format, list(found.terminals)) == ("event record", ["G1", "G2", "G3", "G4"])
    assert all(5e3 < np.nanmedian(abs(terminal.voltage_v)) < 2e4 for terminal in found.terminals.values())


def test_memory_goes_by_the_data_and_not_by_its_span(tmp_path):
    time_s = np.concatenate([start_s + np.arange(90) / 30 for start_s in (0, 290, 580, 870)])
    found = read(saved(tmp_path, table([["Time", "P (MW)"]], swing(time_s)[:, None], time_s)))
    assert [len(stretch) for stretch in found.recording.stretches] == [90] * 4


@pytest.mark.parametrize("separator", [",", "    "])
@pytest.mark.parametrize("pattern", ["{name}", "{number} - {name} : fault"], ids=["dyntools", "a plot's export"])
def test_psse(tmp_path, pattern, separator):
    names = ["VOLT 151 [NUCPANT 500.00]", "ANGL 151 [NUCPANT 500.00]", "SPD 101[NUC-A 21.600]1"]
    names += ["POWR 151 TO 152 CKT 1", "VARS 101[MW PLANT 21.600]1"]
    header = [["Two areas"], ["Time(s)", *(pattern.format(name=name, number=k) for k, name in enumerate(names, 1))]]
    time_s = np.sort(np.append(np.arange(-2, 360) / 120, [1.0, 1.1]))  # the fault's and the clearing's stand twice
    after = np.append(np.diff(time_s) > 0, True)
    values = np.column_stack([1 + 0 * time_s, time_s, *[swing(time_s) * after] * 3])
    found = read(saved(tmp_path, table(header, values, time_s, separator)))
    assert [channel.measures for channel in found.recording.channels] == [
        *("voltage magnitude", "voltage angle", "signal", "power", "other")
    ]
    np.testing.assert_allclose(
        np.angle(found.terminals["151 [NUCPANT 500.00]"].voltage_v, True), time_s[after], atol=1e-4
    )
    assert list(found.signals) == header[1][3:5]
    assert_is_the_swing(found, header[1][3])


def test_medfasee_marks_the_rows_that_it_made_up(tmp_path):
    lines = [
        "Terminal: NORTE",
        "Taxa: 30 fasores/s",
        "",
        "Tempo_(SOC)   VA_mod_(V)   VA_ang_(graus)   Frequência   Faltante",
    ]
    for k, (hertz, volts, degrees) in enumerate(TRUTH.table()[:, :3]):
        lines.append(
            f"{START.timestamp() + k / 30:.4f}   {volts:.6f}   {degrees:.6f}   {hertz:.6f}" + "   *" * (k in (3, 500))
        )
    found = read(saved(tmp_path, "\r\n".join(lines)))
    (terminal,) = found.terminals.values()
    assert np.flatnonzero(np.isnan(terminal.frequency_hz)).tolist() == [3, 500]
    np.testing.assert_allclose(terminal.voltage_v[501:], TRUTH.voltage_v[501:, 0], rtol=1e-6)
    assert (found.recording.origin_s, found.notes) == (START.timestamp(), "")


def test_a_solver_s_long_steps_are_no_gaps_but_a_hole_is(tmp_path):
    steps_s = np.concatenate([0.01 * 2.0 ** np.arange(9), np.random.default_rng(1).uniform(0.01, 0.03, 300)])
    time_s = np.cumsum(steps_s)
    found = read(saved(tmp_path, table([["t", "P (MW)"]], 3 * time_s[:, None], time_s)))
    assert (found.recording.gaps, "left out" in found.notes) == ([], False)
    np.testing.assert_allclose(found.signals["P (MW)"][:500], 0.03 * np.arange(2, 502), atol=1e-4)
    time_s[200:] += 1
    (gap,) = read(saved(tmp_path, table([["t", "P (MW)"]], 3 * time_s[:, None], time_s))).recording.gaps
    assert gap.duration_s == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("wobble", [0.15, 0.6])
def test_long_steps_keep_the_swing_s_peaks_and_an_event_rings_nowhere(tmp_path, wobble):
    after_s = 2 + np.cumsum(np.append(0, 0.13 * (1 + wobble * np.random.default_rng(1).uniform(-1, 1, 100))))
    time_s, values = np.append([0, 0.5, 1, 1.5, 2], after_s), np.append(np.zeros(5), swing(after_s))
    power_mw = read(saved(tmp_path, table([["t", "P (MW)"]], values[:, None], time_s))).signals["P (MW)"]
    assert not power_mw[:190].any()
    np.testing.assert_allclose(power_mw[230:1300], swing(np.arange(231, 1301) / 100), atol=0.05)


def long_table(heading, tags):
    stamps = samples.stamps(TRUTH.time_s[:100])
    rows = [
        f"{tag},{stamp},{x:.9g}"
        for stamp, row in zip(stamps, TRUTH.table(), strict=False)
        for tag, x in zip(tags, row, strict=False)
    ]
    return "\n".join([f"{heading},Timestamp,Value", *rows, ""])


GUIDS = [f"f6f506{k}a-2545-454d-9c8c-b2d6108144df" for k in range(10)]


def test_the_letters_of_a_guid_mean_nothing(tmp_path):
    found = read(saved(tmp_path, long_table("Signal ID", GUIDS[:2])))
    assert [(c.name, c.measures) for c in found.recording.channels] == [(guid, "other") for guid in GUIDS[:2]]


def test_a_tag_in_two_columns_beside_its_guid(tmp_path):
    tags = [f"{guid},{heading.replace('_', ',')}" for guid, heading in zip(GUIDS, HEADINGS, strict=True)]
    assert_is_truth(read(saved(tmp_path, long_table("Signal ID,Station,Signal", tags))), frames=slice(100))


def test_a_damaged_file_in_a_folder_is_named_and_passed_over(tmp_path):
    saved(tmp_path, samples.plain(), "good.csv")
    broken = saved(tmp_path, b"PAR1\x15" + bytes(99), "broken.parquet")
    saved(tmp_path, samples.plain(times=samples.stamps(60 * TRUTH.time_s)), "slow.csv")
    found = read(tmp_path)
    assert_is_truth(found)
    assert "broken.parquet: left out: it cannot be read as Parquet" in found.notes
    assert "slow.csv: North_Frequency, North_VoltageMag and 8 more left out: its rows are 2 s apart" in found.notes
    with pytest.raises(BadInput, match=r"broken\.parquet"):
        read(tmp_path / "good.csv", broken)


def test_parquet_keeps_its_types_and_names_what_it_passes_over(tmp_path):
    import pyarrow as pa
    from pyarrow import parquet

    columns = {
        "day": [START.date()] * 100,
        "clock": [moment.time() for moment in moments(100)],
        "harmonics": [[1.0, 2.0]] * 100,
        "Frequency": pa.array([Decimal("59.985"), None] * 50),
        "Status": pa.array(["Good"] * 98 + ["Bad"] * 2).dictionary_encode(),
    }
    parquet.write_table(pa.table(columns), tmp_path / "event.parquet")
    found = read(tmp_path / "event.parquet")
    assert (found.recording.origin_s, found.recording.rate_hz) == (START.timestamp(), 30)
    np.testing.assert_allclose(found.terminals["Frequency"].frequency_hz, [59.985, np.nan] * 49 + [np.nan] * 2)
    assert "left out: harmonics" in found.notes


def test_a_workbook_with_a_date_and_tenths_in_two_cells_and_a_stray_one(tmp_path):
    import openpyxl

    sheet = (book := openpyxl.Workbook()).active
    sheet.append(["Date", "Time", "P (MW)"])
    for k in range(200):
        moment = START.replace(tzinfo=None) + timedelta(seconds=k * 4 // 10 / 10)
        sheet.append([moment.date(), moment.time(), "Bad" if k == 7 else float(k)])
    sheet["XFD5000"] = "x"
    book.save(tmp_path / "event.xlsx")
    tracemalloc.start()
    found = read(tmp_path / "event.xlsx")
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found.recording.origin_s, found.recording.rate_hz) == (START.timestamp(), 25)
    np.testing.assert_array_equal(found.signals["P (MW)"], np.where(np.arange(200) == 7, np.nan, np.arange(200)))
    assert peak_bytes < 100e6
