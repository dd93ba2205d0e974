"""COMTRADE as recorders and openHistorian write it, and the product's own exports."""

import csv
import gzip
import struct

import numpy as np
import pytest

from tests.recordings.samples import NAMES, START, assert_is_truth, read, saved, truth
from wadc.recordings.writers import StationSeries, write_comtrade, write_csv
from wadc.support.errors import BadInput

# Name, phase, unit, gain and offset, in the order of Truth.columns. 132 kV needs all 16 bits at this gain.
ANALOGS = [
    ("Frequency", "F", "Hz", 0.001, 60),
    ("V1", "Pm", "V", 2.5, 0),
    ("V1", "Pa", "", 1e-4, 0),
    ("I1", "Pm", "A", 0.05, 0),
    ("I1", "Pa", "Rads", 1e-4, 0),
]
CODES = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}
STEP = 2e-4  # of the integer samples, as a share of a value


def cfg(kind="BINARY", names=NAMES, rate="1\n30,600", ending=""):
    analogs = [
        f"{name}:{what},{phase},,{unit},{a},{b},0,-32767,32767,1,1,P"
        for name in names
        for what, phase, unit, a, b in ANALOGS
    ]
    digitals = [f"TQ_{bit},T{bit},,0" for bit in range(16)]
    digitals += [f"{name}:BIT{bit},S{bit:X},,0" for name in names for bit in range(16)]
    channels = [f"{number},{line}" for lines in (analogs, digitals) for number, line in enumerate(lines, 1)]
    start = START.strftime("%d/%m/%Y,%H:%M:%S.000000")
    return "\r\n".join(["Plant,7,1999", "58,10A,48D", *channels, "60", rate, start, start, kind, "1", ending])


def rows(first_tick=0):
    """Sample number, timestamp, analogs and the three digital words."""
    gains, offsets = np.array([analog[3:] for analog in ANALOGS * 2]).T
    counts = np.round((truth().table(degrees=False) - offsets) / gains).astype(int).tolist()
    return [[k + 1, (first_tick + round(k * 1e6 / 30)) % 2**32, *row, 0, 0, 0] for k, row in enumerate(counts)]


def dat(kind, records):
    if kind == "ASCII":
        lines = ([*row[:-3], *(word >> bit & 1 for word in row[-3:] for bit in range(16))] for row in records)
        return "".join(",".join(map(str, line)) + "\r\n" for line in lines).encode() + b"\x1a"
    if kind == "BINARY":
        return b"".join(struct.pack("<II13H", *row[:2], *(value % 2**16 for value in row[2:])) for row in records)
    return b"".join(struct.pack(f"<II10{CODES[kind]}3H", *row) for row in records)


def pair(folder, configuration, samples):
    saved(folder, samples, "event.dat")
    return saved(folder, configuration, "event.cfg")


@pytest.mark.parametrize("kind", ["ASCII", *CODES])
def test_each_kind_of_sample(tmp_path, kind):
    found = read(pair(tmp_path, cfg(kind), dat(kind, rows())))
    assert_is_truth(found, tolerance=STEP)
    assert list(found.terminals) == list(NAMES)
    assert (found.recording.origin_s, found.recording.rate_hz, found.notes) == (START.timestamp(), 30, "")


def test_by_either_name_gzipped_or_in_one_file(tmp_path):
    samples = dat("BINARY", rows())
    paths = [saved(tmp_path, gzip.compress(samples), "A.DAT.gz"), saved(tmp_path, cfg(), "A.CFG")]
    parts = {"CFG": cfg(), "INF": "\r\n", f"DAT BINARY: {len(samples)}": ""}
    sections = "".join(f"--- file type: {kind} ---\r\n{text}" for kind, text in parts.items())
    for given in (paths[:1], paths[1:], paths, [saved(tmp_path, sections.encode() + samples, "B.cff")]):
        found = read(*given)
        assert_is_truth(found, tolerance=STEP)
        assert found.recording.repeated_rows == 0


def test_what_is_seen_in_the_field(tmp_path):
    records = rows()
    records[0][1] = records[77][1] = ""
    names = ("North, unit 1", "South")
    found = read(pair(tmp_path, cfg("ASCII", names, ending="\x1a" * 30), dat("ASCII", records)))
    assert_is_truth(found, tolerance=STEP)
    assert list(found.terminals) == list(names)


@pytest.mark.parametrize(("kind", "absent"), [("BINARY", -32768), ("ASCII", 99999)])
def test_flagged_and_absent_samples(tmp_path, kind, absent):
    records = rows()
    records[5][-1], records[6][-1], records[7][-1], records[9][3] = 0x8000, 0x2000, 0x0800, absent
    found = read(pair(tmp_path, cfg(kind), dat(kind, records)))
    assert np.flatnonzero(np.isnan(found.terminals["South"].voltage_v)).tolist() == [5, 6]
    assert np.flatnonzero(np.isnan(found.terminals["North"].voltage_v)).tolist() == [9]


def test_timestamps_show_a_gap_that_the_numbers_hide_and_may_wrap(tmp_path):
    records = [row for k, row in enumerate(rows(first_tick=2**32 - 5_000_000)) if k not in range(200, 210)]
    records = [[number, *row[1:]] for number, row in enumerate(records, 1)]
    found = read(pair(tmp_path, cfg(rate="0\n0,590"), dat("BINARY", records)))
    assert_is_truth(found, absent=range(200, 210), tolerance=STEP)


def test_the_rate_serves_where_there_are_no_timestamps(tmp_path):
    records = [[row[0], 0xFFFFFFFF, *row[2:]] for row in rows()]
    assert_is_truth(read(pair(tmp_path, cfg(), dat("BINARY", records))), tolerance=STEP)


def test_units_secondary_values_and_the_time_zone(tmp_path):
    text = cfg(ending="-5h30,0\r\n0,0\r\n").replace("1999", "2013")
    text = text.replace("Pa,,Rads,0.0001", f"Pa,,deg,{np.degrees(1e-4)}")
    text = text.replace("V,2.5,0,0,-32767,32767,1,1,P", "kV,1.25e-6,0,0,-32767,32767,2000,1,S")
    found = read(pair(tmp_path, text, dat("BINARY", rows())))
    assert_is_truth(found, tolerance=STEP)
    assert found.recording.origin_s == START.timestamp() + 5.5 * 3600


@pytest.mark.parametrize("kind", ["BINARY", "ASCII"])
def test_a_truncated_dat_is_reported_and_not_padded(tmp_path, kind):
    found = read(pair(tmp_path, cfg(kind), dat(kind, rows()[:400])[:-9]))
    assert_is_truth(found, frames=slice(399), tolerance=STEP)
    assert "399 of the 600 samples" in found.notes


@pytest.mark.parametrize(
    ("configuration", "message"),
    [
        (cfg()[:900], "truncated after line"),
        (cfg().replace("2.5,0", "x,0"), "line 4 is not what COMTRADE has there"),
        (cfg("FLOAT32"), "does not fit its configuration"),
        (cfg(rate="1\n4800,600").replace(",Pa,", ",A,").replace("Rads", "A"), "waveforms"),
    ],
    ids=lambda value: value if len(value) < 70 else "",
)
def test_refusals(tmp_path, configuration, message):
    with pytest.raises(BadInput, match=message):
        read(pair(tmp_path, configuration, dat("BINARY", rows())))


def test_timestamps_win_over_the_stated_rate(tmp_path):
    found = read(pair(tmp_path, cfg(rate="1\n60,600"), dat("BINARY", rows())))
    assert (found.recording.rate_hz, found.recording.frame_count) == (30, 600)
    assert "states 60 samples/s, but its timestamps show 30" in found.notes


def test_half_a_pair(tmp_path):
    with pytest.raises(BadInput, match=r"no \.dat file"):
        read(saved(tmp_path, cfg(), "a.cfg"))
    with pytest.raises(BadInput, match="needs its CFG"):
        read(saved(tmp_path, dat("BINARY", rows()), "b.dat"))


def exported(names=NAMES):
    """With a gap, a flagged frame and an absent one."""
    data, kept = truth(), np.delete(np.arange(600), range(300, 320))
    stat, present = np.where(kept == 40, 0x4000, 0), np.where(kept == 50, np.nan, 1)
    stations = [
        StationSeries(
            name,
            {"V1": data.voltage_v[kept, k] * present},
            {"I1": data.current_a[kept, k] * present},
            data.frequency_hz[kept, k] * present,
            stat,
            {"setpoint": ("MW", np.sin(kept))},
        )
        for k, name in enumerate(names)
    ]
    return START.timestamp() + data.time_s[kept], stations


def test_exports_are_read_back(tmp_path):
    write_csv(tmp_path / "out.csv", *exported())
    cfg_path, _ = write_comtrade(tmp_path / "out", *exported(), nominal_hz=60)
    for path in (tmp_path / "out.csv", cfg_path):
        found = read(path)
        assert_is_truth(found, absent=[40, 50, *range(300, 320)])
        assert (list(found.terminals), found.signals) == (list(NAMES), {})
        assert (found.recording.origin_s, found.notes) == (START.timestamp(), "")


def test_another_reader_agrees_with_the_export(tmp_path):
    import comtrade

    time_s, stations = exported()
    cfg_path, dat_path = write_comtrade(tmp_path / "out", time_s, stations, nominal_hz=60, trigger_s=time_s[90])
    record = comtrade.load(str(cfg_path), str(dat_path), use_double_precision=True)
    np.testing.assert_allclose(record.time, time_s - time_s[0], atol=2e-6)
    assert record.trigger_time == pytest.approx(3)
    angle_rad = record.analog[record.analog_channel_ids.index("South.I1.ANG")]
    np.testing.assert_allclose(angle_rad, np.angle(stations[1].currents_a["I1"]), atol=1e-6)
    assert np.flatnonzero(record.status[record.status_channel_ids.index("South:PMUERR")]).tolist() == [40]


def test_names_from_devices_stay_text_in_exports(tmp_path):
    names = ("=1+1", "a,b\n\x1b[31mc")
    write_csv(tmp_path / "out.csv", *exported(names))
    with (tmp_path / "out.csv").open() as file:
        assert next(csv.reader(file))[1] == "'=1+1.V1.MAG"
    assert list(read(tmp_path / "out.csv").terminals) == ["=1+1", "a,b c"]
    cfg_path, _ = write_comtrade(tmp_path / "out", *exported(names), nominal_hz=60)
    assert list(read(cfg_path).terminals) == ["=1+1", "a b c"]


@pytest.mark.parametrize("stamped", [True, False])
def test_two_rates(tmp_path, stamped):
    records = [row for k, row in enumerate(rows()) if k < 300 or k % 2 == 0]
    records = [[number, row[1] if stamped else "", *row[2:]] for number, row in enumerate(records, 1)]
    found = read(pair(tmp_path, cfg("ASCII", rate="2\n30,300\n15,450"), dat("ASCII", records)))
    assert (found.recording.rate_hz, found.recording.gaps) == (15, [])
    assert_is_truth(found, frames=slice(0, None, 2), tolerance=10 * STEP)


@pytest.mark.parametrize(("code", "hours"), [("-5t", -5), ("+5h30", 5.5), ("x", 0), ("EST", -5)])
def test_one_digit_times_and_the_time_code(tmp_path, code, hours):
    text = cfg(ending=f"{code},{code}").replace("09:26:53", "9:6:3")
    found = read(pair(tmp_path, text, dat("BINARY", rows())))
    assert found.recording.origin_s == START.replace(minute=6, second=3).timestamp() - 3600 * hours


def test_the_missing_value_of_1991(tmp_path):
    records = rows()
    records[9][3], records[10][3] = 999999, 99999
    text = cfg("ASCII").replace(",7,1999", ",7").replace(",1,1,P", "")
    north = read(pair(tmp_path, text, dat("ASCII", records))).terminals["North"]
    assert np.flatnonzero(np.isnan(north.voltage_v)).tolist() == [9]


def test_a_historian_s_open_count_and_its_own_order_of_status_words(tmp_path):
    records = rows()
    records[5][-2] = 0x8000
    text = cfg(names=["CO_North", "CO_South"], rate="0\n0,9999999999")
    text = text.replace("CO_North:BIT", "South:BIT").replace("CO_South:BIT", "North:BIT")
    found = read(pair(tmp_path, text, dat("BINARY", records)))
    assert [np.isnan(terminal.voltage_v).sum() for terminal in found.terminals.values()] == [0, 1]
    assert not found.recording.reading.truncated
