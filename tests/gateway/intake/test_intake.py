"""From encoded frames to instants and signals, in simulated time."""

import cmath

import numpy as np
import pytest

from wadc.c37118 import Config, Digital, Layout, Phasor, Station
from wadc.gateway.intake import backlog
from wadc.gateway.intake.router import Intake
from wadc.gateway.intake.signals import Signals
from wadc.gateway.messages.quality import ABSENT, DEAD, FLAGGED, GOOD, MISSING, UNSYNCHRONISED
from wadc.site import parse_site

START_S = 1_700_000_000
MACHINE = {"rating_mva": 900, "rated_kv": 20, "inertia_s": 6.5, "transient_reactance_pu": 0.3}


def station(name, idcode=1, channels=("V1", "I1"), **more):
    return Station(name, idcode, [Phasor(each, is_current=each[0] == "I") for each in channels], **more)


def generator(name, **keys):
    return {"name": name, "station": name, "voltage": "V1", "current": "I1", **MACHINE, **keys}


class Gateway:
    def __init__(self, streams, rates=None, source_keys=None, **tables):
        sources = [{"name": f"s{k}", "url": f"tcp://127.0.0.1:{4712 + k}", "idcode": 1} for k in range(len(streams))]
        self.instants, self.blocks, self.now_s = [], [], START_S
        site = parse_site({"source": [source | (source_keys or {}) for source in sources], **tables})
        self.intake = Intake(site, self, lambda: self.now_s)
        for k, stations in enumerate(streams):
            if stations:
                self.configure(k, stations, rates[k] if rates else 50)

    def start_machines(self, rate_hz, nominal_hz, feedback=()):
        self.rate_hz, self.feedback = rate_hz, feedback
        return self.instants.append

    def start_signals(self, watched, rate_hz, nominal_hz):
        self.signals = Signals(watched, rate_hz, self.blocks.append)
        return self.signals

    def configure(self, source, stations, rate=50):
        self.intake.feeds[source].on_config(Layout(Config(1, 1_000_000, rate, stations)))

    def send(self, source, second, phasors=None, stat=0, flags=0, clock_error_s=0.0, hertz=60.0, word=0, drain=True):
        feed = self.intake.feeds[source]
        layout, self.now_s = feed.layout, START_S + second + 0.02
        values = np.zeros(layout.width)
        for each, indices in zip(layout.config.stations, layout.stations, strict=True):
            values[[indices.stat, indices.frequency_hz]] = (
                stat.get(each.name, 0) if isinstance(stat, dict) else stat,
                hertz,
            )
            values[list(indices.digitals)] = word
            for phasor, at in zip(each.phasors, indices.phasors, strict=True):
                given = phasors or {}
                values[at : at + 2] = cmath.polar(given.get((each.name, phasor.name), given.get(phasor.name, 100 + 0j)))
        feed.on_data(layout.encode(START_S + second + clock_error_s, values, flags), self.now_s)
        while drain and self.intake.drain():
            pass
        self.intake.poll(self.now_s)

    def dropped(self, source):
        return self.intake.feeds[source].status.dropped


@pytest.mark.parametrize(("rotation", "lagging"), [("abc", "VB"), ("acb", "VC")])
def test_three_phases_give_the_positive_sequence(rotation, lagging):
    voltage = {"phases": ["VA", "VB", "VC"], "rotation": rotation}
    gateway = Gateway(
        [[station("G1", channels=("VA", "VB", "VC", "I1"))]], generator=[generator("G1", voltage=voltage)]
    )
    wanted, zero_sequence = cmath.rect(1000, 0.4), 50j
    phases = {name: wanted * cmath.rect(1, -2.0944 if name == lagging else 2.0944) for name in ("VB", "VC")}
    gateway.send(0, 0, {name: phasor + zero_sequence for name, phasor in (phases | {"VA": wanted}).items()})
    assert gateway.instants[0].voltage_v[0] == pytest.approx(wanted, rel=1e-4)


def test_breaker_currents_are_corrected_and_summed():
    current = ["I1", {"channel": "I2", "reversed": True, "scale": 2, "angle_deg": 90, "station": "bay"}]
    stations = [station("G1"), station("bay", 2, ("I2",))]
    gateway = Gateway([stations], generator=[generator("G1", current=current)])
    gateway.send(0, 0, {"I1": 30, "I2": 20})
    assert gateway.instants[0].current_a[0] == pytest.approx(30 - 40j, rel=1e-5)


def test_a_channel_removed_upstream_is_an_error_and_one_that_moves_is_followed():
    gateway = Gateway([[station("G1", channels=("V0", "V1", "I1"))]], generator=[generator("G1")])
    gateway.configure(0, [station("G1", channels=("V1", "I1"))])
    gateway.send(0, 0, {"V1": 7, "I1": 3})
    assert (gateway.instants[0].voltage_v[0], gateway.instants[0].current_a[0]) == (7, 3)
    gateway.configure(0, [station("G1", channels=("V2", "I1"))])
    gateway.send(0, 0.02)
    assert len(gateway.instants) == 1
    assert gateway.intake.missing()["G1"].startswith("station 'G1' has no phasor 'V1'")


@pytest.mark.parametrize("streams", [[[station("G1", 7), station("G1", 8)]], [[station("G1", 7)], [station("G1", 8)]]])
def test_stations_that_share_a_name_need_an_idcode(streams):
    assert "station_idcode" in Gateway(streams, generator=[generator("G1")]).intake.missing()["G1"]
    assert not Gateway(streams, generator=[generator("G1", station_idcode=8)]).intake.missing()


@pytest.mark.parametrize(
    ("sent", "quality", "trusting"),
    [
        ({"stat": 0x0A0F}, GOOD, GOOD),
        ({"stat": 0x4000}, FLAGGED, FLAGGED),
        ({"stat": 0x2000}, UNSYNCHRONISED, GOOD),
        ({"stat": 0x01C0}, UNSYNCHRONISED, GOOD),
        ({"flags": 15}, UNSYNCHRONISED, GOOD),
        ({"phasors": {"I1": complex("nan")}}, ABSENT, ABSENT),
        ({"phasors": {"V1": 0}}, DEAD, DEAD),
    ],
)
def test_quality(sent, quality, trusting):
    for ignore, expected in ((False, quality), (True, trusting)):
        gateway = Gateway([[station("G1")]], source_keys={"ignore_time_quality": ignore}, generator=[generator("G1")])
        gateway.send(0, 0, **sent)
        assert gateway.instants[0].quality[0] == expected


def test_mixed_rates_meet_at_the_lowest_and_a_change_of_rate_keeps_it():
    gateway = Gateway([[station("G1")], [station("G2", 2)]], [60, 30], generator=[generator("G1"), generator("G2")])
    for frame in range(120):
        if frame == 60:
            gateway.configure(0, [station("G1")], 30)
        for source in (0, 1) if frame % 2 == 0 else (0,) if frame < 60 else ():
            gateway.send(source, frame / 60, {"V1": 100 + frame})
    assert gateway.rate_hz == 30
    assert np.allclose([instant.voltage_v for instant in gateway.instants], 100 + 2 * np.arange(60)[:, None])


@pytest.mark.parametrize(("error_s", "reason"), [(3600, "future"), (0.4, "future"), (-3600, "late")])
@pytest.mark.parametrize("count", [2, 3])
def test_one_wild_clock_does_not_move_the_window(error_s, reason, count):
    names = [f"G{k}" for k in range(count)]
    gateway = Gateway([[station(name, k)] for k, name in enumerate(names)], generator=list(map(generator, names)))
    for frame in range(400):
        for source in range(count):
            gateway.send(source, frame / 50, clock_error_s=error_s * (source == 0 and 20 <= frame < 350))
    assert [instant.tick - 50 * START_S for instant in gateway.instants] == list(range(400))
    assert not any(instant.quality[1:].any() for instant in gateway.instants)
    assert [gateway.instants[k].quality[0] for k in (200, 399)] == [MISSING, GOOD]
    assert gateway.dropped(0)[reason] >= 330


def test_a_host_clock_that_lags_does_not_stop_monitoring_nor_does_putting_it_right():
    gateway = Gateway([[station("G1")]], generator=[generator("G1")])
    for frame in range(600):
        gateway.send(0, frame / 50, clock_error_s=60 * (frame < 300))
    ticks = [instant.tick - 50 * START_S for instant in gateway.instants]
    assert 3299 in ticks and ticks[-1] == 599


def test_a_short_leap_of_the_only_source_is_not_believed():
    gateway = Gateway([[station("G1")]], generator=[generator("G1")])
    for frame in range(700):
        gateway.send(0, frame / 50, clock_error_s=10 * (200 <= frame < 600))
    assert gateway.dropped(0) == {"future": 400}


def test_a_permissive_is_open_while_two_stations_share_its_name():
    streams = [
        [station("G1"), station("SW", 7, digitals=[Digital(("on",))])],
        [station("SW", 9, digitals=[Digital(("on",))])],
    ]
    gateway = Gateway(streams, generator=[generator("G1")], permissive={"station": "SW", "digital": "on"})
    gateway.send(0, 0, word=1)
    assert not gateway.intake.permissive.granted(gateway.now_s)
    assert "station_idcode" in gateway.intake.permissive.detail(gateway.now_s)


def test_signals():
    signals = [
        {"name": "f", "kind": "frequency", "station": "A"},
        {
            "name": "angle",
            "kind": "angle",
            "station": "A",
            "voltage": "V1",
            "reference": {"station": "B", "voltage": "V1"},
        },
        {"name": "line", "kind": "power", "station": "B", "voltage": "V1", "current": "I1"},
    ]
    gateway = Gateway([[station("A")], [station("B", 2)]], signal=signals)
    for frame in range(60):
        turn = cmath.rect(1, 2 * frame / 50)
        gateway.send(0, frame / 50, {"V1": 1e5 * turn * cmath.rect(1, 0.1 * frame / 50)}, hertz=60.01)
        gateway.send(1, frame / 50, {"V1": 1e5 * turn, "I1": cmath.rect(1000, np.pi / 3) * turn})
    assert gateway.signals.units == {"f": "Hz", "angle": "rad/s", "line": "MW"}
    assert gateway.blocks[-1].columns["signals"][-1] == pytest.approx([60.01, 0.1, 150], rel=1e-3)


def test_a_site_with_only_sources_monitors_every_station():
    gateway = Gateway([[station("A"), station("B", 2, ())], [station("A", 3), station("B", 2, ())]])
    assert gateway.signals.units == {"A #1": "rad/s", "B": "Hz", "A #3": "rad/s"}
    assert Gateway([[station(""), station("#1", 2)]]).signals.names == ["#1", "#1'"]


def test_monitoring_is_shed_and_counted_while_control_loses_nothing(monkeypatch):
    monkeypatch.setattr(backlog, "MAX_QUEUED_BYTES", 5000)
    gateway = Gateway([[station("G1")], [station("line", 2)]], generator=[generator("G1")])
    for frame in range(100):
        for source in (0, 1):
            gateway.send(source, frame / 50, drain=False)
    assert len(gateway.instants) == 100
    assert gateway.dropped(1) == {"shed": gateway.intake.backlog.shed} and gateway.intake.backlog.shed > 80


def test_a_digital_permissive_is_closed_only_on_fresh_good_frames():
    stations = [station("G1", digitals=[Digital(("breaker", "enable"))])]
    gateway = Gateway([stations], generator=[generator("G1")], permissive={"station": "G1", "digital": "enable"})
    granted = gateway.intake.permissive.granted
    gateway.send(0, 0, word=1)
    assert not granted(gateway.now_s)
    gateway.send(0, 0.02, word=2)
    assert granted(gateway.now_s) and not granted(gateway.now_s + 1.5)
    gateway.send(0, 2, word=2, stat=0x8000)
    assert not granted(gateway.now_s)


def test_a_slower_station_that_comes_late_with_history_costs_the_others_no_sample():
    gateway = Gateway([[station("A", 1, ())], []])
    for frame in range(300):
        if frame == 210:
            gateway.configure(1, [station("B", 2, ())], 25)
        if frame >= 210:
            gateway.send(1, frame / 50, clock_error_s=-60 + frame / 50 - 4.2)
        gateway.send(0, frame / 50)
    gateway.signals.gatherer.flush()
    assert gateway.signals.names == ["A", "B"] and {block.rate_hz for block in gateway.blocks} == {50}
    ticks = [round(50 * b.start_s) + k for b in gateway.blocks for k in range(len(b.columns["signals"]))]
    assert len(ticks) > 150 and ticks == list(range(ticks[0], ticks[-1] + 1))
