"""A field site: which stations are fed back, and what the pipeline makes of them."""

import numpy as np
import pytest

from tests.gateway.intake.test_intake import Gateway, station
from wadc.gateway.loop.bus_sensing import BusSensing
from wadc.gateway.messages.feedback import FeedbackSignal
from wadc.gateway.messages.instant import Instant
from wadc.site import parse_site
from wadc.support.errors import BadInput

STATCOM = {"name": "STATCOM", "url": "modbus://127.0.0.1", "limit_mvar": 100}
FIELD = {"gateway": {"mode": "control"}, "actuator": [STATCOM]}
SOURCE = {"source": [{"name": "pdc", "url": "tcp://127.0.0.1", "idcode": 1}]}
RATE = 30


def test_every_station_with_a_voltage_is_fed_back_and_the_others_are_monitored():
    gateway = Gateway([[station("B"), station("F", 2, ()), station("A", 3, ("V1",))]], **FIELD)
    assert gateway.feedback == [("A", "bus", False), ("B", "bus", True)] and gateway.signals.names == ["F"]
    gateway.send(0, 0, drain=False)
    assert len(gateway.instants) == 1


def test_listed_signals_only():
    signal = [
        {"name": "tie", "kind": "power", "station": "A", "voltage": "V1", "current": "I1"},
        {
            "name": "A-B",
            "kind": "angle",
            "station": "A",
            "voltage": "V1",
            "reference": {"station": "B", "voltage": "V1"},
        },
        {"name": "f", "kind": "frequency", "station": "B"},
        {"name": "left out", "kind": "frequency", "station": "A"},
    ]
    stations = [station(name, k) for k, name in enumerate("ABCD")]
    gateway = Gateway([stations], signal=signal, control={"signals": ["tie", "A-B", "f", "C"]}, **FIELD)
    assert [each[:2] for each in gateway.feedback] == [
        ("A-B", "difference"),
        ("C", "bus"),
        ("f", "bus"),
        ("tie", "power"),
    ]
    assert len(gateway.intake.machines.points) == 5 and gateway.signals.names == ["left out"]


def test_one_station_is_only_monitored_until_a_second_comes():
    gateway = Gateway([[station("A")], None], **FIELD)
    gateway.intake.poll(gateway.now_s + 3)
    assert gateway.intake.machines is None and gateway.signals.names == ["A"]
    gateway.configure(1, [station("B")])
    assert [each.name for each in gateway.feedback] == ["A", "B"]


def sensed(spoil=lambda tick, volts: volts):
    feedback = [FeedbackSignal("A", "bus", False), FeedbackSignal("A-B", "difference", False)]
    sensing = BusSensing(parse_site(SOURCE | FIELD), RATE, [*feedback, FeedbackSignal("tie", "power", True)])
    sensing.expect(sensing.names, 0.5)
    rows, findings = [], []
    for tick in range(10 * RATE):
        swing = np.sin(np.pi * tick / RATE)
        volts = 2e5 * np.exp(1j * (0.1 * tick / RATE + 0.01 * swing * np.array([1, 1, 1, -1])))
        sensing.update(
            Instant.of(tick, spoil(tick, volts), volts / 2e5 * [0, 0, 700 + 10 * swing, 0], np.full(4, 60.0))
        )
        rows.append(sensing.signals.copy())
        findings.append(sensing.interlock())
    return np.array(rows[2 * RATE :]), findings[2 * RATE :]


def test_a_bus_a_difference_and_a_line():
    signals, findings = sensed()
    assert not any(findings)
    assert abs(signals[:, 2].mean()) < 4  # of 420 MW
    assert signals[:, 0].mean() == pytest.approx(0.1, abs=1e-3) and abs(signals[:, 1].mean()) < 1e-3
    assert np.ptp(signals, axis=0) / 2 == pytest.approx([0.01 * np.pi, 0.02 * np.pi, 6], rel=0.15)


def test_a_sagging_or_frozen_reference_pauses_with_no_rating_typed():
    _, findings = sensed(lambda tick, volts: volts * [1, 1, 1, 1 - 0.5 * tick / (10 * RATE)])
    assert findings[-1].cause == "voltage" and "A-B (reference)" in findings[-1].text
    _, findings = sensed(lambda tick, volts: np.where([0, 0, 0, tick > 200], 2e5, volts))
    assert findings[-1] and "A-B (reference)" in findings[-1].text


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"name": None}, "needs a `name`"),
        ({"limit_mw": 5.0}, "needs one of"),
        ({"limit_mvar": None}, "needs one of"),
        ({"max_ramp_mw_s": 5.0}, "`max_ramp_mw_s` is not in the unit of `limit_mvar`"),
        ({"generator": "G1"}, "`generator` is for active power"),
    ],
)
def test_an_actuator_has_a_name_and_one_unit(keys, message):
    with pytest.raises(BadInput, match=message):
        parse_site(SOURCE | FIELD | {"actuator": [STATCOM | keys]})
