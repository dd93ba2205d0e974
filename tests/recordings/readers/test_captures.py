"""C37.118 captures as recordings."""

import gzip
from dataclasses import replace

import numpy as np
import pytest

from tests.c37118 import packets
from tests.needs import shared
from tests.recordings.samples import NAMES, START, assert_is_truth, read, saved, truth
from wadc.c37118 import Config, Layout, Phasor, Station
from wadc.c37118.config_frames import encode_config
from wadc.support.errors import BadInput

PHASORS = [Phasor("V1"), Phasor("I1", is_current=True)]


def stream(idcode, stations, data=None, names=NAMES, rate_hz=30, stat=0, flags=0, idcodes=(10, 11)):
    """The configuration frame, and the data frames."""
    data = data or truth()
    config = Config(idcode, 1_000_000, rate_hz, [Station(names[k], idcodes[k], PHASORS) for k in stations])
    layout = Layout(config)
    values = np.zeros((len(data.time_s), layout.width))
    for k, at in zip(stations, layout.stations, strict=True):
        places = [at.frequency_hz, *(index + part for index in at.phasors for part in (0, 1)), at.stat]
        values[:, places] = np.column_stack([*data.columns(k, degrees=False), stat + 0 * data.time_s])
    each_flags = np.broadcast_to(flags, len(values)).tolist()
    times_s = START.timestamp() + data.time_s
    frames = [layout.encode(*frame) for frame in zip(times_s, values, each_flags, strict=True)]
    return b"".join(encode_config(config)), frames


def joined(*streams):
    return b"".join(config + b"".join(frames) for config, frames in streams)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_raw_bytes_of_one_stream_or_of_two(tmp_path, pack):
    for streams in ([stream(1, [0, 1])], [stream(1, [0]), stream(2, [1])]):
        found = read(saved(tmp_path, pack(joined(*streams))))
        assert_is_truth(found)
        assert (list(found.terminals), found.recording.origin_s) == (list(NAMES), START.timestamp())


def test_flags_of_the_station_and_of_the_clock(tmp_path):
    frame = np.arange(600)
    capture = joined(stream(1, [0, 1], stat=0x4000 * (frame == 7), flags=15 * (frame == 9)))
    assert_is_truth(read(saved(tmp_path, capture)), absent=[7, 9])


def test_two_streams_of_one_station_fill_each_others_gaps(tmp_path):
    (first, early), (second, late) = stream(1, [0, 1]), stream(2, [0, 1])
    assert_is_truth(read(saved(tmp_path, joined((first, early[:400]), (second, late[300:])))))


def test_two_stations_of_one_name_stay_apart(tmp_path):
    found = read(saved(tmp_path, joined(stream(1, [0, 1], names=["PMU", "PMU"]))))
    assert_is_truth(found)
    assert list(found.terminals) == ["PMU", "PMU #11"]


def test_two_devices_with_the_same_name_and_idcode_stay_apart(tmp_path):
    same = [stream(1, [k], names=["PMU", "PMU"], idcodes=[10, 10]) for k in (0, 1, 0)]
    sent = [packets.udp(frame, f"192.0.2.{k + 5}") for k, (cfg, frames) in enumerate(same) for frame in (cfg, *frames)]
    found = read(saved(tmp_path, packets.pcap(sent)))
    assert_is_truth(found)  # and the third, which only repeats the first, is no PMU of its own
    assert list(found.terminals) == ["PMU", "PMU (2)"]


def test_a_stream_borrows_no_configuration_from_another_port(tmp_path):
    (config, frames), (_, others) = stream(1, [0]), stream(1, [1])
    sent = [packets.tcp(0, config + b"".join(frames)), packets.tcp(0, b"".join(others), port=4722)]
    found = read(saved(tmp_path, packets.pcap(sent)))
    np.testing.assert_allclose(found.terminals.pop("North").voltage_v, truth().voltage_v[:, 0], rtol=1e-6)
    assert not found.terminals
    assert "before any CFG-2 or CFG-3 of their stream: 600" in found.notes


def test_mixed_rates(tmp_path):
    streams = stream(1, [0]), stream(2, [1], truth(20, 60), rate_hz=60)
    found = read(saved(tmp_path, joined(*streams)))
    assert found.recording.rate_hz == 30
    np.testing.assert_allclose(found.terminals["South"].voltage_v, truth(20, 60).voltage_v[::2, 1], rtol=1e-4)
    found = read(saved(tmp_path, joined(stream(1, [0]), stream(2, [1], truth(10, 25), rate_hz=25))))
    assert list(found.terminals) == ["North"]
    assert "at 25 frames/s" in found.notes


def shaken(data, hertz):
    """With a fast oscillation of 0.01 rad in every angle, as a converter or a shaft makes."""
    turn = np.exp(0.01j * np.cos(2 * np.pi * hertz * data.time_s))[:, None]
    return replace(data, voltage_v=data.voltage_v * turn, current_a=data.current_a * turn)


@pytest.mark.parametrize(("rate_hz", "hertz"), [(60, 25.3), (60, 29.2), (120, 30.8), (120, 59.2)])
def test_a_faster_stream_folds_nothing_into_the_band(tmp_path, rate_hz, hertz):
    fast = truth(20, rate_hz)
    found = read(saved(tmp_path, joined(stream(1, [0]), stream(2, [1], shaken(fast, hertz), rate_hz=rate_hz))))
    np.testing.assert_allclose(found.terminals["North"].voltage_v, truth().voltage_v[:, 0], rtol=1e-6)
    expected_v = fast.voltage_v[:: rate_hz // 30, 1]
    np.testing.assert_allclose(found.terminals["South"].voltage_v[3:-3], expected_v[3:-3], rtol=1.5e-4)


def test_lost_and_flagged_frames_of_a_faster_stream_spoil_no_others(tmp_path):
    fast, bad = truth(20, 60), np.isin(np.arange(1200), [101, 200])
    spoilt = replace(fast, voltage_v=np.where(bad[:, None], 1j, 1) * fast.voltage_v)
    config, frames = stream(2, [1], spoilt, rate_hz=60, stat=0x8000 * bad)
    del frames[301]
    found = read(saved(tmp_path, joined(stream(1, [0]), (config, frames))))
    expected_v = np.where(bad, np.nan, fast.voltage_v[:, 1])[::2]
    np.testing.assert_allclose(found.terminals["South"].voltage_v, expected_v, rtol=1e-4)


def test_a_capture_with_no_configuration_takes_a_stored_one(tmp_path):
    config, frames = stream(1, [0, 1])
    path = saved(tmp_path, b"".join(frames))
    with pytest.raises(BadInput, match="--config"):
        read(path)
    assert_is_truth(read(path, config=saved(tmp_path, config, "stored.bin")))


def test_a_raw_capture_that_ends_inside_a_frame_is_reported(tmp_path):
    found = read(saved(tmp_path, joined(stream(1, [0, 1]))[:-10]))
    assert_is_truth(found, frames=slice(599))
    assert "bytes outside any good frame" in found.notes


@pytest.mark.parametrize(
    ("name", "frames"), [("1PMU_TCP", 252), ("1PMU_UDP", 356), ("2PMUsInSync_TCP", 1501), ("4in1PMU_TCP", 1342)]
)
def test_real_captures(name, frames):
    found = read(shared(f"captures/C37.118_{name}.pcap"))
    assert found.recording.frame_count == frames
    volts = [abs(terminal.voltage_v) for terminal in found.terminals.values() if terminal.voltage_v is not None]
    assert volts
    assert all(np.nanstd(each) < 0.01 * np.nanmean(each) for each in volts)


def test_a_truncated_pcap(tmp_path):
    found = read(saved(tmp_path, shared("captures/C37.118_1PMU_UDP.pcap").read_bytes()[:20_001]))
    assert found.recording.reading.truncated
    assert 150 < found.recording.frame_count < 200


def test_timestamps_win_over_the_configured_rate(tmp_path):
    found = read(saved(tmp_path, joined(stream(1, [0, 1], truth(20, 25), rate_hz=30))))
    assert (found.recording.rate_hz, found.recording.gaps) == (25, [])
    assert "states 30 frames/s, but its timestamps show 25" in found.notes


def test_twin_stations_of_one_stream_stay_two(tmp_path):
    found = read(saved(tmp_path, joined(stream(1, [0, 1], names=("A", "A"), idcodes=(1, 1)))))
    assert list(found.terminals) == ["A", "A #2"]
    assert_is_truth(found, tolerance=1e-4)
