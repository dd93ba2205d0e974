"""Text tables, clean and as people save them."""

import gzip
import re

import numpy as np
import pytest

from tests.recordings import samples
from tests.recordings.samples import assert_is_truth, read, saved, truth
from wadc.recordings.readers import unpack
from wadc.support.errors import BadInput

LAYOUTS = {
    "test-case library CSV": samples.library,
    "plain CSV": samples.plain,
    "JSIS CSV": samples.jsis,
    "openHistorian CSV": samples.historian,
}


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


def with_decimal_commas(text):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";"))


def grouped(mark):
    return lambda text: re.sub(r"(?<=;\d{3})(?=\d{3},)", mark, with_decimal_commas(text))


AS_SAVED = {
    "clean": lambda text: text,
    "gzip": lambda text: gzip.compress(text.encode(), 1),
    "tabs and CRLF": lambda text: text.replace(",", "\t").replace("\n", "\r\n"),
    "old Mac": lambda text: text.replace("\n", "\r"),
    "decimal commas": with_decimal_commas,
    "thousands points": grouped("."),
    "thousands spaces": grouped("\u00a0"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "upper case": str.upper,
    "lower case": str.lower,
    "titles": lambda text: "Event report,,,,,,,,,,\n# Exported: 2024-03-15\n\n" + text,
    "separator hint": lambda text: "sep=|\n" + text.replace(",", "|"),
    "all quoted": each_line(lambda line: ",".join('"' + cell.strip('"') + '"' for cell in line.split(","))),
    "columns reversed": each_line(lambda line: ",".join(reversed(line.split(",")))),
    "trailing separators": each_line(lambda line: line + ","),
    "typographic minus": lambda text: text.replace(",-", ",\u2212"),
    "no last line end": str.rstrip,
    "padded": lambda text: text + "\n,,,\n\x1a",
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("change", AS_SAVED)
def test_a_file_as_people_save_it_gives_the_clean_values(tmp_path, layout, change):
    found = read(saved(tmp_path, AS_SAVED[change](LAYOUTS[layout]()), "no-telling-name"))
    if change == "columns reversed":
        found.terminals = dict(reversed(found.terminals.items()))
    assert_is_truth(found)
    assert found.recording.format == layout
    assert found.recording.rate_hz == 30
    assert found.recording.origin_s == (0 if "library" in layout else samples.START.timestamp())
    assert found.notes == ""


def test_chunks_may_end_anywhere(tmp_path, monkeypatch):
    monkeypatch.setattr(unpack, "CHUNK_BYTES", 997)
    found = read(saved(tmp_path, samples.plain().replace("North", "Närth").replace("\n", "\r\n").encode("utf-16")))
    assert_is_truth(found)
    assert list(found.terminals) == ["Närth", "South"]


@pytest.mark.parametrize(("name", "encoding"), [("Süd", "cp1252"), ("Южная подстанция", "cp1251")])
def test_a_legacy_encoding_is_read_and_remarked_on(tmp_path, name, encoding):
    path = saved(tmp_path, samples.library().replace("South", name).encode(encoding))
    assert "--encoding" in read(path).notes
    assert_is_truth(read(path))
    told = read(path, encoding=encoding)
    assert (list(told.terminals), told.notes) == (["North", name], "")


def edited(text, line, column, cell):
    rows = [row.split(",") for row in text.splitlines()]
    rows[line - 1][column] = cell
    return "".join(",".join(row) + "\n" for row in rows)


@pytest.mark.parametrize("word", ["", "Bad", "NA", "N/A", ".", "#VALUE!", "NaN", "1.#QNAN", "inf", "-9999", "3.4e38"])
def test_a_word_for_no_value_blanks_only_its_cell(tmp_path, word):
    found = read(saved(tmp_path, edited(samples.jsis(), 5, 2, word)))
    north = found.terminals["North.LINE"]
    assert np.flatnonzero(np.isnan(north.voltage_v)).tolist() == [0]
    assert np.isfinite(north.current_a).all()
    assert found.notes == ""


def test_an_italian_export(tmp_path):
    text = samples.historian(spelling="%d-ott-%Y %H.%M.%S.%f")
    rows = text.splitlines()
    rows[31] = ",".join([rows[31].split(",")[0], *["Non un numero reale"] * 10])
    del rows[101:111]
    found = read(saved(tmp_path, "\n".join(rows) + "\n"))
    assert_is_truth(found, absent=[30, *range(100, 110)])
    assert found.recording.origin_s == samples.START.replace(month=10).timestamp()
    assert [round(gap.duration_s * 30) for gap in found.recording.gaps] == [1, 10]
    assert "'Non un numero reale' (10)" in found.notes


def test_a_cell_that_is_no_number_is_named(tmp_path):
    found = read(saved(tmp_path, edited(samples.plain(), 40, 1, "about 60")))
    assert np.flatnonzero(np.isnan(found.terminals["North"].frequency_hz)).tolist() == [38]
    assert "'about 60' on line 40 in column 'North_Frequency'" in found.notes


def test_a_column_of_such_cells_is_refused_until_it_is_excluded(tmp_path):
    path = saved(tmp_path, re.sub(r"(?m)^(2024[^,]*,)", r"\1~", samples.plain()))
    with pytest.raises(BadInput, match=r"line 2 in column 'North_Frequency' is no number.*--exclude"):
        read(path)
    assert read(path, exclude=("north_freq*",)).terminals["North"].frequency_hz is None


@pytest.mark.parametrize("cell", ["60.0,7", '"60.0'])
def test_a_damaged_row_shifts_no_column(tmp_path, cell):
    found = read(saved(tmp_path, edited(samples.plain(), 40, 1, cell)))
    assert "line 40" in found.notes
    np.testing.assert_allclose(found.terminals["South"].current_a[39:], truth().current_a[39:, 1], rtol=1e-6)
    assert np.isnan(found.terminals["North"].frequency_hz[38])


def test_commas_that_could_be_either_kind_are_asked_about(tmp_path):
    rows = [
        f"{stamp};{60 + 0.01 * np.sin(k):.3f}".replace(".", ",")
        for k, stamp in enumerate(samples.stamps(truth().time_s))
    ]
    settled = read(saved(tmp_path, "\n".join(["Time;Frequency", *rows, ""])))
    assert settled.terminals["Frequency"].frequency_hz[1] == pytest.approx(60.008)
    path = saved(tmp_path, "\n".join(["Time;Power", *rows, ""]))
    with pytest.raises(BadInput, match=r"'60,000' may have a decimal comma.*--decimal comma"):
        read(path)
    assert read(path, decimal="comma").signals["Power"][1] == pytest.approx(60.008)


def test_the_decimal_mark_is_not_assumed_from_empty_rows_at_the_start(tmp_path):
    def table(digits):
        values = ["NaN"] * 500 + [f"{60 + 0.01 * np.sin(k):.{digits}f}".replace(".", ",") for k in range(100)]
        rows = [f"{stamp};{value}\n" for stamp, value in zip(samples.stamps(truth().time_s), values, strict=True)]
        return saved(tmp_path, "".join(["Time;Power\n", *rows]))

    assert read(table(4)).signals["Power"][1] == pytest.approx(60.0084)
    with pytest.raises(BadInput, match="--decimal"):
        read(table(3))


def test_decimal_commas_between_commas_are_refused(tmp_path):
    with pytest.raises(BadInput, match=r"names 11 columns, but line 2 has 21\. If its numbers have decimal commas"):
        read(saved(tmp_path, re.sub(r"\.(?=\d{5})", ",", samples.historian())))


@pytest.mark.parametrize("cut", [2, 9, 60])
def test_a_truncated_file_is_reported_and_its_last_line_unused(tmp_path, cut):
    found = read(saved(tmp_path, samples.library()[:-cut]))
    assert found.recording.reading.truncated
    assert "truncated" in found.notes
    assert_is_truth(found, frames=slice(599))


def test_a_truncated_gzip_gives_what_it_has(tmp_path):
    packed = gzip.compress(samples.plain().encode())
    found = read(saved(tmp_path, packed[: len(packed) // 2]))
    assert found.recording.reading.truncated
    assert 250 < found.recording.frame_count < 350
    assert_is_truth(found, frames=slice(found.recording.frame_count))


def test_a_corrupt_gzip_is_refused(tmp_path):
    packed = bytearray(gzip.compress(samples.plain().encode()))
    packed[-6] ^= 0xFF
    with pytest.raises(BadInput, match="gzip stream is damaged"):
        read(saved(tmp_path, bytes(packed)))


@pytest.mark.parametrize("layout", [samples.jsis, samples.library])
def test_consecutive_files_that_repeat_a_row_are_one_recording(tmp_path, layout):
    rows = layout().splitlines(keepends=True)
    first, second = "".join(rows[:305]), "".join(rows[:4] + rows[304:])
    for paths in (
        [saved(tmp_path, second, "b.csv"), saved(tmp_path, first, "a.csv")],
        [saved(tmp_path, first + second)],
    ):
        found = read(*paths)
        assert_is_truth(found)
        assert (found.recording.repeated_rows, found.notes) == (1, "")


def test_a_second_table_with_other_columns_is_refused(tmp_path):
    swapped = samples.plain().replace("North", "East")
    with pytest.raises(BadInput, match="line 602 starts another table"):
        read(saved(tmp_path, samples.plain() + swapped))


def one_station(station, prefix=()):
    header = [
        ["Timestamp", *["PMU"] * len(prefix), "Frequency", "VoltageMag", "VoltageAng", "CurrentMag", "CurrentAng"]
    ]
    times = [",".join([stamp, *prefix]) for stamp in samples.stamps(truth().time_s)]
    return samples.text(header, times, np.column_stack(truth().columns(station)))


def test_one_file_for_each_pmu(tmp_path):
    found = read(saved(tmp_path, one_station(0), "north.csv"), saved(tmp_path, one_station(1), "south.csv"))
    assert_is_truth(found)
    assert list(found.terminals) == ["north", "south"]


@pytest.mark.parametrize("pattern", ["{pmu}_2024-03-14T0{part}.csv", "{pmu}/part {part}.csv"])
def test_a_row_of_files_for_each_pmu(tmp_path, pattern):
    for station, pmu in enumerate(("north", "south")):
        (tmp_path / pmu).mkdir()
        header, *rows = one_station(station).splitlines(keepends=True)
        for part in (0, 1):
            saved(tmp_path, header + "".join(rows[300 * part :][:300]), pattern.format(pmu=pmu, part=part))
    found = read(tmp_path)
    assert_is_truth(found)
    assert list(found.terminals) == ["north", "south"]


def test_one_row_for_each_pmu_and_instant(tmp_path):
    north, south = (one_station(k, [name]).splitlines(keepends=True) for k, name in enumerate(samples.NAMES))
    path = saved(tmp_path, north[0] + "".join(a + b for a, b in zip(north[1:], south[1:], strict=True)))
    assert_is_truth(read(path))
    assert list(read(path).terminals) == ["North", "South"]
    with pytest.raises(BadInput, match="2 different rows share one time"):
        read(saved(tmp_path, path.read_text().replace("PMU", "Whose")))


def test_a_row_of_units_and_a_row_of_groups(tmp_path):
    header = [
        ["", "North", "", "", "", "", "South", "", "", "", ""],
        ["Time", *["Freq", "V mag", "V ang", "I mag", "I ang"] * 2],
        ["ms", *["Hz", "kV", "rad", "A", "rad"] * 2],
    ]
    text = samples.text(header, [f"{1000 * t:.1f}" for t in truth().time_s], truth().table(volts=1e3, degrees=False))
    found = read(saved(tmp_path, text))
    assert_is_truth(found, tolerance=1e-5)
    assert (list(found.terminals), found.recording.rate_hz) == (["North", "South"], 30)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\n\n", "is empty"),
        (b"Time,Frequency\n", "no rows of numbers"),
        (b"Time,Frequency\n0,60\n", "only one row"),
        (b'{"modes": []}\n', "no rows of numbers"),
        (b"PK\x03\x04" + bytes(40), "Unpack it"),
        (b"Time,TermID\n0,1\n0.1,1\n", "no signal to analyse"),
        (b"Time,Frequency\n0,NaN\n0.1,NaN\n", "every value of Frequency is missing"),
        (b"Time,Frequency\nnoon,60\nlater,60.1\n", "'noon' in column 'Time' is no time"),
        (b"x" * 5_000_000, "a line is longer than"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_recording_is_refused_by_name(tmp_path, content, message):
    with pytest.raises(BadInput, match=f"recording.csv: .*{message}"):
        read(saved(tmp_path, content))


def test_a_missing_file_and_a_folder(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(BadInput, match=r"cannot read it|has no files"):
            read(path)


def test_spaces_between_numbers_with_decimal_commas(tmp_path):
    assert_is_truth(read(saved(tmp_path, with_decimal_commas(samples.library()).replace(";", "  "))))


def test_devices_whose_clocks_differ_are_not_merged(tmp_path):
    rows = [
        f"{name},{t + late_s:.4f},{hertz}\n"
        for t in truth().time_s
        for name, late_s, hertz in (("A", 0, 60), ("B", 1 / 60, 59))
    ]
    found = read(saved(tmp_path, "".join(["PMU,Time,Frequency\n", *rows])))
    assert {name: np.nanmean(terminal.frequency_hz) for name, terminal in found.terminals.items()} == {"A": 60, "B": 59}


@pytest.mark.parametrize("time", ["", "???", "n/a", "2024-03-1"])
@pytest.mark.parametrize("names", ["Time,A Frequency,B Frequency", "Time,a,b"])
def test_a_first_row_with_no_readable_time_is_left_out_with_a_remark(tmp_path, names, time):
    rows = "".join(f"{k / 10:.1f},60.0{k % 7},59.9{k % 5}\n" for k in range(100))
    clean = read(saved(tmp_path, f"{names}\n{rows}", "frequency.csv"))
    found = read(saved(tmp_path, f"{names}\n{time},60.01,59.99\n{rows}", "frequency.csv"))
    assert "line 2 has no time that can be read" in found.notes
    assert list(found.terminals) == list(clean.terminals) != []
