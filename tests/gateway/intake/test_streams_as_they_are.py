import cmath
import logging
import math
import random

import numpy as np
import pytest

from tests.gateway.intake.test_intake import START_S, Gateway, generator, station
from wadc.c37118 import Digital
from wadc.gateway.messages.quality import GOOD, MODIFIED

NAN = complex("nan")
OUTPUT = {"output": [{"listen": "127.0.0.1:4800", "idcode": 9}]}
ACTUATOR = [{"generator": "G1", "url": "modbus://127.0.0.1:1", "limit_mw": 1}]


def swing(second, hertz=1.1):
    return cmath.rect(1e5, 0.01 * math.sin(math.tau * hertz * second))


def speeds(gateway, column, samples):
    """The last of a monitored angle's rates, and what they should be."""
    values = np.concatenate([block.columns["signals"][:, column] for block in gateway.blocks])[-samples:]
    last = gateway.blocks[-1]
    seconds = last.start_s - START_S + (len(last.columns["signals"]) - samples + np.arange(samples) - 0.5) / 50
    return values, 0.01 * math.tau * 1.1 * np.cos(math.tau * 1.1 * seconds)


@pytest.mark.parametrize(("stride", "phase", "from_frame"), [(5, 0, 0), (2, 1, 0), (5, 3, 200)])
def test_a_slower_station_is_used_at_its_own_rate(stride, phase, from_frame):
    gateway = Gateway([[station("HILL"), station("DALE", 2)]])
    for frame in range(1000 if from_frame else 400):
        there = frame % stride == phase and frame >= from_frame
        phasors = {"V1": swing(frame / 50)} | ({} if there else {("DALE", "V1"): NAN})
        gateway.send(0, frame / 50, phasors, stat={"DALE": 0 if there else 0x8000})
    found, true = speeds(gateway, 1, 100)
    assert np.dot(found, true) / np.dot(true, true) == pytest.approx(1, abs=0.06)
    assert np.allclose(*speeds(gateway, 0, 100), atol=1e-3)
    assert not gateway.intake.feeds[0].status.unused and not gateway.dropped(0)


@pytest.mark.parametrize(("stride", "used"), [(5, True), (10, False)])
def test_control_waits_for_a_slower_station_unless_it_is_too_slow(stride, used):
    gateway = Gateway([[station("G1"), station("G2", 2)]], generator=[generator("G1"), generator("G2")])
    for frame in range(201):
        gateway.send(0, frame / 50, {"V1": swing(frame / 50)}, stat={"G2": 0x8000 * bool(frame % stride)})
    assert [instant.tick - 50 * START_S for instant in gateway.instants] == list(range(201))
    assert all(not instant.quality.any() for instant in gateway.instants[100:]) == used
    assert gateway.intake.missing() == ({} if used else {"G2": "it sends 5 frames/s, and control needs 10"})


@pytest.mark.parametrize("names", [("BUS 1 0SV", "BUS 1 +SV"), ("V1", "VB"), ("VA", "V0")])
def test_the_phasor_to_monitor_is_the_one_with_a_voltage_on_it(names):
    gateway, rng = Gateway([[station("HILL", channels=names)]]), random.Random(1)
    for frame in range(250):
        gateway.send(0, frame / 50, {names[0]: cmath.rect(3, rng.uniform(-3, 3)), names[1]: swing(frame / 50)})
    assert np.allclose(*speeds(gateway, 0, 100), atol=1e-3)


@pytest.mark.parametrize("squeeze", [0.06, 0.5, 1])
@pytest.mark.parametrize("tables", [{}, {"generator": [generator("G1")]}])
def test_a_source_whose_timestamps_are_bunched_is_not_complete(squeeze, tables):
    gateway = Gateway([[station("G1")]], **tables)
    (feed,) = gateway.intake.feeds
    feed.on_link(True, "there")
    for frame in range(500):
        gateway.send(0, frame / 50, {"V1": swing(frame / 50)}, clock_error_s=(squeeze - 1) * (frame % 50) / 50 - 0.003)
    assert feed.status.completeness == pytest.approx(squeeze, abs=0.1) and bool(feed.status.unused) == (squeeze < 1)


@pytest.mark.parametrize(
    ("stations", "tables"),
    [
        (
            ["G1 G2"],
            {"gateway": {"mode": "shadow"}, "actuator": [{"name": "B", "url": "modbus://127.0.0.1:1", "limit_mw": 1}]},
        ),
        (["G1", "G1"], {"generator": [generator("G1")]}),
        (["G1", "G2"], {"generator": [generator("G1"), generator("G2")]}),
        (["G1", "G1"], {}),
        (["G1", "G2"], {}),
    ],
)
def test_a_source_that_is_four_seconds_late_for_its_use_is_not_complete(stations, tables):
    gateway = Gateway([list(map(station, names.split())) for names in stations], [10] * 2, **tables)
    *others, late = gateway.intake.feeds
    late.on_link(True, "there")
    for frame in range(200):
        for feed in (*others, late):
            phasors = {"V1": swing(frame / 10, 0.3)}
            gateway.send(feed.number, frame / 10, phasors, clock_error_s=-4 * (feed is late))
    assert late.status.completeness < 0.2 and late.status.quality == 0 and "too late" in late.status.detail
    assert all(feed.status.completeness > 0.9 for feed in others)


def test_nor_is_a_faster_one_whose_frames_are_averaged():
    gateway = Gateway([[station("A")], [station("B")], [station("C")]], [10, 10, 40])
    late = gateway.intake.feeds[2]
    for frame in range(800):
        for source in (2,) if frame % 4 else (0, 1, 2):
            gateway.send(source, frame / 40, {"V1": swing(frame / 40, 0.3)}, clock_error_s=-4 * (source == 2))
    assert late.status.completeness < 0.2 and late.status.quality == 0


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"clock_error_s": -1.7e9 + 86400}, "its timestamps read 1970-01-02"),
        ({"clock_error_s": 3e8}, "its clock is wrong"),
        ({"clock_error_s": -2.0}, "too late"),
        ({"clock_error_s": 0.4}, "0.38 s ahead"),
        ({"stat": 0x8000}, "flags the data as bad"),
        ({"stat": 0x2000}, "lost time synchronisation"),
        ({"phasors": {"V1": 0}}, "reads zero"),
        ({"phasors": {"V1": NAN}}, "absent"),
        ({"phasors": {"V1": 1e5}}, "frozen"),
        (None, "of its frames arrive"),
    ],
)
def test_a_station_that_is_not_used_is_named_once_and_counts_against_completeness(fault, words, caplog):
    gateway = Gateway([[station(name, k)] for k, name in enumerate(["HILL", "DALE", "MOOR"])], [10] * 3)
    for feed in gateway.intake.feeds:
        feed.on_link(True, "there")
    (hill, _, moor), sound = (feed.status for feed in gateway.intake.feeds), {}
    for frame in range(160):
        sound["phasors"] = {"V1": swing(frame / 10, 0.3)}
        gateway.send(0, frame / 10, **sound), gateway.send(1, frame / 10, **sound)
        if fault or frame % 4 == 0 or frame >= 100:
            gateway.send(2, frame / 10, **sound | (fault if fault and frame < 100 else {}))
        if frame == 99:
            assert words in moor.unused["MOOR"] and moor.detail.startswith("MOOR: ") and moor.completeness < 0.3
            assert (hill.unused, hill.detail) == ({}, "there") and hill.completeness > 0.95
    assert not moor.unused and moor.completeness > 0.5
    warnings = [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]
    assert len(warnings) == 1 and "MOOR" in warnings[0] and words in warnings[0]


def test_one_dead_station_of_a_pdc_is_named():
    gateway = Gateway([[station(name, k) for k, name in enumerate("ABCD")]], [10])
    gateway.intake.feeds[0].on_link(True, "there")
    for frame in range(60):
        gateway.send(0, frame / 10, {"V1": swing(frame / 10, 0.3), ("C", "V1"): 0})
    status = gateway.intake.feeds[0].status
    assert status.unused == {"C": "a channel reads zero"} and status.completeness == pytest.approx(0.75, abs=0.03)


@pytest.mark.parametrize(
    ("mode", "keys", "code"),
    [("control", {}, MODIFIED), ("control", {"use_modified_data": True}, GOOD), ("monitor", {}, GOOD)],
)
def test_modified_data_serves_control_only_if_allowed(mode, keys, code):
    tables = {"generator": [generator("G1"), generator("G2")], "actuator": ACTUATOR, "gateway": {"mode": mode}}
    gateway = Gateway([[station("G1"), station("G2", 2)]], source_keys=keys, **tables)
    gateway.send(0, 0, stat={"G1": 0x0200})
    assert gateway.instants[0].quality.tolist() == [code, GOOD]


@pytest.mark.parametrize(("valid_mask", "stat", "words"), [(0b01, 0, "DIGUNIT"), (0b10, 0x0200, "no fresh, good")])
def test_a_digital_that_is_invalid_or_modified_permits_nothing(valid_mask, stat, words):
    stations = [station("G1", digitals=[Digital(("breaker", "enable"), 0, valid_mask)])]
    gateway = Gateway([stations], generator=[generator("G1")], permissive={"station": "G1", "digital": "enable"})
    gateway.send(0, 0, word=3, stat=stat)
    permissive = gateway.intake.permissive
    assert not permissive.granted(gateway.now_s) and words in permissive.detail(gateway.now_s)


@pytest.mark.parametrize(("count", "tables", "waits"), [(50, {}, True), (49, {}, False), (50, OUTPUT, False)])
def test_only_monitoring_in_a_large_fleet_is_read_in_bursts(count, tables, waits):
    gateway = Gateway([[station(f"G{k}", k)] for k in range(count)], generator=[generator("G0")], **tables)
    control, monitored = (feed.client() for feed in gateway.intake.feeds[:2])
    gateway.intake.poll(gateway.now_s)
    assert (control.gather_s, monitored.gather_s > 0) == (0, waits)


def test_a_new_configuration_does_not_misread_the_frames_that_wait():
    streams = [[station("G1")], [station("G2", 2)], [station("G3", 3)]]
    gateway = Gateway(streams, generator=[generator(f"G{k}") for k in (1, 2, 3)])
    gateway.send(0, 0, {"V1": 1}), gateway.send(1, 0, {"V1": 2})
    gateway.configure(0, [station("G1", channels=("V0", "V2", "V1", "I1"))])
    gateway.send(2, 0, {"V1": 3})
    assert gateway.instants[0].voltage_v.tolist() == [1, 2, 3]
