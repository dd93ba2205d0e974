import cmath
import math
import socket

import pytest

from tests.tools.commission.sources.streaming import streaming
from wadc.c37118 import Config, Phasor, Station
from wadc.site import parse_site
from wadc.tools.commission.sources.diagnosis import of_clocks, of_current
from wadc.tools.commission.sources.wiring import check_live

V, I = 20_000 / math.sqrt(3), cmath.rect(20_000, -0.2)  # noqa: E741
A = cmath.rect(1, math.tau / 3)
TRIPLE = {"voltage": {"phases": ["VA", "VB", "VC"]}}
NAMEPLATE = {"rating_mva": 900, "rated_kv": 20, "inertia_s": 6.5, "transient_reactance_pu": 0.3}
# Generator -> its phasors where they are not the right ones, its keys in the site file, and the fault expected.
CASES = {
    "right": ({}, {}, None),
    "corrected": ({"I1": -I / 1000}, {"current": {"channel": "I1", "reversed": True, "scale": 1000}}, None),
    "phases": ({"VA": V, "VB": V / A, "VC": V * A}, TRIPLE, None),
    "open breaker": ({"I2": 0}, {"current": ["I1", "I2"]}, None),
    "high side": ({"V1": V * 11.5, "I1": I / 11.5}, {"step_up": {"high_kv": 230, "reactance_pu": 0.15}}, None),
    "reversed": ({"I1": -I}, {}, "current transformer is reversed"),
    "line to line": ({"V1": 20_000}, {}, "√3 too high"),
    "twice divided": ({"V1": V / math.sqrt(3)}, {}, "√3 too low"),
    "kilovolts": ({"V1": V / 1000}, {}, "1000 times too low"),
    "millivolts": ({"V1": V * 1000}, {}, "1000 times too high"),
    "kiloamperes": ({"I1": I / 1000}, {}, "1000 times too low"),
    "delta current": ({"I1": I * math.sqrt(3)}, {}, "√3 too high"),
    "dead voltage": ({"V1": 0}, {}, "'V1' reads zero: a dead channel"),
    "dead current": ({"I1": 0}, {}, "'I1' reads zero: a dead channel"),
    "dead phase": ({"VA": V, "VB": 0, "VC": V * A}, TRIPLE, "'VB' reads zero"),
    "rotation": ({"VA": V, "VB": V * A, "VC": V / A}, TRIPLE, 'set rotation = "acb"'),
    "one phase back": ({"VA": V, "VB": -V / A, "VC": V * A}, TRIPLE, "far from balanced"),
    "absent": ({"I1": math.nan}, {}, "values are absent"),
    "misspelt": ({}, {"current": "I11"}, "no phasor 'I11'; did you mean 'I1'"),
    "elsewhere": ({}, {"station": "rigth"}, "has station 'rigth'; did you mean 'right'"),
}


def check(names, capsys, seconds=0.3, **stream):
    phasors = {name: {"V1": V, "I1": I} | CASES[name][0] for name in names}
    stations = [Station(name, 1, [Phasor(p, p[0] == "I") for p in each]) for name, each in phasors.items()]

    def values(tick):
        turn = cmath.rect(1, tick % 1000 / 100)
        rows = ([0, *(x for p in each.values() for x in cmath.polar(p * turn)), 60, 0] for each in phasors.values())
        return [value for row in rows for value in row]

    generators = [
        {"name": name, "station": name, "voltage": "V1", "current": "I1", **NAMEPLATE, **CASES[name][1]}
        for name in names
    ]
    signal = {"name": "tie", "kind": "power", "station": "right", "voltage": "V1", "current": "I1"}
    with streaming(Config(7, data_rate=60, stations=stations), values, **stream) as url:
        tables = {"source": [{"name": "pdc", "url": url, "idcode": 7}], "generator": generators, "signal": [signal]}
        passed = check_live(parse_site(tables), seconds)
    return passed, capsys.readouterr().out.splitlines()


def test_each_mistake_is_named_and_no_right_wiring_is_faulted(capsys):
    passed, lines = check(CASES, capsys)
    assert not passed
    for name, (_, _, expected) in CASES.items():
        faults = [line for line in lines if line.startswith("FAULT") and f" {name}: " in line]
        assert any(expected in line for line in faults) if expected else not faults, (name, faults)


def test_right_wiring_passes_after_replayed_history_and_shows_its_readings(capsys):
    passed, lines = check(["right"], capsys, history_s=10, late_s=0.05)
    assert passed, lines
    *readings, delay_ms = next(line for line in lines if line.startswith("right")).split()
    assert readings == ["right", "pdc", "679.0", "137.6", "1.000", "60.000", "60.0"]
    assert 50 <= float(delay_ms) < 1000
    assert next(line for line in lines if line.startswith("tie")).split()[-2:] == ["20.00", "679.0"]


@pytest.mark.parametrize(
    ("stream", "expected"),
    [({"late_s": -37}, "FAULT host clock: this host's clock is at least 3"), ({"every": 2}, "30.0 frames/s come")],
)
def test_a_wrong_clock_and_a_wrong_rate_are_faults(capsys, stream, expected):
    passed, lines = check(["right"], capsys, **stream)
    assert not passed
    assert any(expected in line for line in lines), lines


def test_a_source_that_does_not_answer_is_a_fault_with_advice(capsys):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        source = {"name": "pdc", "url": f"tcp://127.0.0.1:{deaf.getsockname()[1]}", "idcode": 7}
        assert not check_live(parse_site({"source": [source]}), 1)
    assert "connection refused. Nothing listens on TCP port" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("delays_s", "blamed"),
    [
        ([0.03, 0.05, 0.04], []),
        ([5.03, 5.05, 5.04], ["host clock"]),
        ([0.03, -18.0, 0.04], ["1"]),
        ([-0.2, -0.21, 3600], ["host clock", "2"]),
    ],
)
def test_what_the_sources_share_is_blamed_on_the_host(delays_s, blamed):
    found = of_clocks({str(k): delay_s for k, delay_s in enumerate(delays_s)}, 0.4, controls=True)
    assert [name for name, finding in found if finding.fault] == blamed


def test_a_rating_that_is_a_system_base_is_no_overload():
    table = {"name": "G", "station": "G", "voltage": "V", "current": "I", **NAMEPLATE, "rating_mva": 100}
    source = {"name": "pdc", "url": "tcp://pdc.example", "idcode": 7}
    for inertia_s, faults in ((58.5, 0), (6.5, 1)):
        site = parse_site({"source": [source], "generator": [table | {"inertia_s": inertia_s}]})
        assert len(list(of_current(site.generators[0], site.generators, abs(I), 0.2))) == faults


@pytest.mark.parametrize(
    ("listed", "fault"),
    [([], None), (["HILL", "DAIL"], "did you mean 'DALE'"), (["HILL", "MOOR"], "at least two stations")],
)
def test_a_field_site_shows_its_feedback(listed, fault, capsys):
    stations = [Station(name, k, [Phasor("V0"), Phasor("VX")]) for k, name in enumerate(["HILL", "DALE", "MOOR"])]

    def values(tick):
        live = [0, 2, 0, V, tick % 100 / 100, 60, 0]
        return live + (live if tick % 3 == 0 else [0x8000] + [math.nan] * 6) + [0] * 7

    with streaming(Config(1, data_rate=60, stations=stations), values) as url:
        tables = {"gateway": {"mode": "shadow"}, "control": {"signals": listed} if listed else {}}
        tables["source"] = [{"name": "pdc", "url": url, "idcode": 1}]
        tables["actuator"] = [{"name": "SVC", "url": "modbus://127.0.0.1:1", "limit_mvar": 50}]
        passed, printed = check_live(parse_site(tables), 0.4), capsys.readouterr().out
    assert passed == (fault is None) and (fault or "warning MOOR: a channel reads zero") in printed
    assert ["DALE", "VX", "20.00", "60.000", "20", "no" if listed else "yes"] in map(str.split, printed.splitlines())
    assert "warning SVC: the actuator at modbus://127.0.0.1:1 was not checked" in printed
    assert "actuators answer" not in printed
