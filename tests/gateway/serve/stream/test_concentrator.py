"""The stream has a frame for every instant, and says truly what each station sent."""

import math

import numpy as np
import pytest

from tests.gateway.archive.archived import NOON_S, PHASORS, frame, frames, stream, volts
from wadc.c37118 import Config, FrameType, Layout, Phasor, Station, encode_config
from wadc.gateway.serve.points import Sample, point_table
from wadc.gateway.serve.stream.concentrator import Concentrator, OutputTerms
from wadc.gateway.serve.stream.lineup import line_up
from wadc.gateway.serve.stream.own_station import OwnInstant
from wadc.site import parse_site
from wadc.site.output import OutputStream
from wadc.support.errors import BadInput

NORTH, SOUTH = stream("NORTH"), stream("SOUTH", idcode=2)


def table(**keys):
    return OutputStream(listen="127.0.0.1:4800", idcode=900, **keys)


class Listener:
    """Drives a concentrator every 25 ms, and decodes what it sends from noon on."""

    def __init__(self, *known, terms=None, **keys):
        self.concentrator, self.now_s, self.rows = Concentrator(table(**keys)), NOON_S - 0.5, []
        self.concentrator.follow(terms or OutputTerms(["a", "b"]))
        for source, layout in zip("ab", known, strict=False):
            self.concentrator.add(frames(layout, NOON_S - 1, 1, source)[0])
        self.layout = Layout(next(self.concentrator.release(self.now_s, has_clients=False)))

    def run(self, received, until_s):
        waiting = sorted(received, key=lambda each: each[3])
        while self.now_s < NOON_S + until_s:
            self.now_s += 0.025
            while waiting and waiting[0][3] <= self.now_s:
                self.concentrator.add(waiting.pop(0))
            for item in self.concentrator.release(self.now_s):
                if isinstance(item, Config):
                    self.layout = Layout(item)
                elif (decoded := self.layout.decode(item)).time_s >= NOON_S:
                    self.rows.append((decoded, self.layout, self.now_s))
        return self

    def column(self, station, what="stat", channel=None):
        found = []
        for decoded, layout, _ in self.rows:
            names = [each.name for each in layout.config.stations]
            index = getattr(layout.stations[names.index(station)], what) if station in names else None
            found.append(math.nan if index is None else decoded.values[index if channel is None else index[channel]])
        return found

    @property
    def times_s(self):
        return np.array([decoded.time_s for decoded, _, _ in self.rows])

    @property
    def waits_s(self):
        return np.array([sent_s for _, _, sent_s in self.rows]) - self.times_s


def test_stations_are_aligned_and_a_silent_one_is_absent_until_the_stream_goes_on_alone():
    received = frames(NORTH, NOON_S, 2, "a", stat=0x0841) + frames(SOUTH, NOON_S, 1, "b", delay_s=0.1)
    heard = Listener(NORTH, SOUTH).run(received, 4.96)
    np.testing.assert_allclose(heard.times_s - NOON_S, np.arange(90) / 30, atol=1e-6)
    assert heard.column("NORTH") == [0x0841] * 60 + [0x8000] * 30 and heard.column("SOUTH") == [0] * 30 + [0x8000] * 60
    south = heard.column("SOUTH", "phasors", 0)
    assert south[:30] == volts(heard.times_s[:30]).tolist() and np.isnan(south[30:]).all()
    assert heard.column("NORTH", "digitals", 0)[59:61] == [0x8001, 0] and heard.column("NORTH", "analogs", 0)[0] == 12.5
    assert heard.waits_s[[29, 59, 89]] == pytest.approx([0.11, 0.28, 2.01], abs=0.02)
    assert set(heard.column("WADC")) == {0}


def test_a_late_frame_is_counted_and_an_early_clock_hurries_nobody():
    received = frames(NORTH, NOON_S, 2, "a", delay_s=-0.8) + frames(SOUTH, NOON_S, 1, "b", delay_s=0.2)
    heard = Listener(NORTH, SOUTH).run(received + frames(SOUTH, NOON_S + 1, 1, "b", delay_s=0.4), 3)
    assert heard.column("SOUTH") == [0] * 30 + [0x8000] * 30 and heard.concentrator.untimely == 30


def test_the_better_of_two_redundant_sources_is_sent_and_a_bad_clock_shows_in_stat():
    unlocked = [("a", NORTH, frame(NORTH, NOON_S + k / 30, flags=0x1F), NOON_S + k / 30) for k in range(30)]
    heard = Listener(NORTH, NORTH).run(unlocked + frames(NORTH, NOON_S, 0.5, "b", delay_s=0.1), 2)
    assert heard.column("NORTH") == [0] * 15 + [0x2000] * 15 and {row[0].flags for row in heard.rows} == {0x10}
    trusting = Listener(NORTH, terms=OutputTerms(["a"], frozenset("a")))
    assert trusting.run(unlocked, 2).column("NORTH") == [0] * 30


def test_other_rates_are_thinned_or_left_absent_and_a_moved_timestamp_is_marked():
    fast, slow = stream("FAST", rate=60), stream("SLOW", rate=10, idcode=2)
    received = frames(fast, NOON_S, 1, "a") + frames(slow, NOON_S, 0.5, "b") + frames(slow, NOON_S + 0.505, 0.5, "b")
    heard = Listener(fast, slow, rate_hz=30).run(received, 2)
    assert heard.column("FAST", "phasors", 0) == volts(NOON_S + np.arange(30) / 30).tolist()
    assert heard.column("SLOW") == [0, 0x8000, 0x8000] * 5 + [0x0200, 0x8000, 0x8000] * 5


def test_a_change_is_announced_and_no_value_moves_to_another_channel():
    grown = stream("SOUTH", "NORTH", phasors=(Phasor("NEW"), *PHASORS), idcode=0)
    heard = Listener(NORTH).run(frames(NORTH, NOON_S, 1, "a") + frames(grown, NOON_S + 1, 61, "a"), 62.5)
    stats, changed = heard.column("NORTH"), [layout is heard.layout for _, layout, _ in heard.rows].index(True)
    assert stats == [0] * 30 + [0x0400] * (changed - 30) + [0] * (1860 - changed)
    assert (changed - 30) / 30 == pytest.approx(60, abs=0.1)
    assert [station.name for station in heard.layout.config.stations] == ["NORTH", "WADC", "SOUTH"]
    assert heard.column("SOUTH", "phasors", 0)[-1] == volts(heard.times_s[-1]) and heard.column("WADC")[-1] == 0
    before, after = heard.column("NORTH", "phasors", 0)[30:changed], heard.column("NORTH", "phasors", -2)[changed:]
    np.testing.assert_allclose(before + after, volts(heard.times_s[30:], 1) / 100, rtol=1e-6)
    assert [station.config_count for station in heard.layout.config.stations] == [2, 2, 2]


def test_the_gateway_s_own_values_are_those_of_each_instant():
    heard = Listener(NORTH, terms=OutputTerms(["a"], actuators=["G1"]))
    own = heard.concentrator.own
    armed = {"ESTIMATE VALID": True, "ARMED": True}
    for time_s, values in (
        (NOON_S, armed | {"LOOP CLOSED": True, "STATE": 6, "MODE1 HZ": 0.5, "SET G1": 1}),
        (NOON_S + 0.5, armed | {"STATE": 7, "SET G1": 0}),
    ):
        actuators = (("G1", "MW"),)
        own.samples.append(Sample(time_s, actuators, [values.get(point.channel) for point in point_table(actuators)]))
    own.instants += [OwnInstant(NOON_S + k / 30, {"G1": (k, -k)}) for k in range(10)]
    heard.run(frames(NORTH, NOON_S, 1, "a"), 2)
    names = [analog.name for analog in heard.layout.config.stations[-1].analogs]
    columns = {name: heard.column("WADC", "analogs", k) for k, name in enumerate(names)}
    assert columns["STATE"] == [6] * 15 + [7] * 15 and heard.column("WADC", "digitals", 0) == [7] * 15 + [3] * 15
    assert columns["SET G1"][:10] == list(range(10)) and columns["READ G1"][9] == -9 and columns["SET G1"][-1] == 0
    assert columns["MODE1 HZ"][0] == 0.5 and np.isnan([columns["MODE1 HZ"][-1], columns["MODE1 LOOP PCT"][0]]).all()
    assert heard.column("WADC", "frequency_hz") == pytest.approx(heard.column("NORTH", "frequency_hz"), abs=6e-4)
    assert heard.layout.config.stations[-1].digitals[0].names[5:8] == ("ALARM", "", "NO DATA")


def test_after_a_step_of_the_host_s_clock_the_stream_goes_on_from_the_present():
    for step_s in (3600, -3600):
        heard = Listener(NORTH).run(frames(NORTH, NOON_S, 1, "a"), 1.1)
        sent = [list(heard.concentrator.release(NOON_S + step_s + after_s)) for after_s in (0, 1)]
        assert [len(each) for each in sent] == [0, 30]


def test_the_choice_keeps_its_order_and_long_names_and_scales_fit_cfg_2():
    names = [f"A very long substation name {k}" for k in (1, 2)]
    phasor = Phasor("Spannung Süd-Überlandwerk", scale=1234.5, angle_offset_rad=0.1)
    config = Config(stations=[Station(name, 1, [phasor], float_phasors=False) for name in ("other", *names)])
    chosen = table(stations=[names[1], "missing", names[0]])
    lineup = line_up(chosen, [config], ["an actuator with a long name"])
    sent = lineup.config(chosen, 0)
    assert [station.name for station in sent.stations] == ["A very long su~1", "missing", "A very long su~3", "WADC"]
    assert lineup.unknown == ("missing",) and len(encode_config(sent, FrameType.CFG2)) == 1


def test_stations_that_do_not_fit_a_frame_are_counted():
    configs = [Config(stations=[Station(f"S{k}", n, PHASORS * 10) for k in range(300)]) for n in (1, 2)]
    lineup = line_up(table(), configs, [])
    assert lineup.left_out == 216 and 65_535 - 170 < lineup.config(table(), 0).frame_bytes <= 65_535


@pytest.mark.parametrize(
    ("keys", "said"), [({"listen": "127.0.0.1:9118"}, "2 tables have the `listen`"), ({"wait_s": 5}, "max_delay_s")]
)
def test_a_table_that_cannot_work_is_refused(keys, said):
    source = {"name": "pdc", "url": "tcp://127.0.0.1:4712", "idcode": 1}
    with pytest.raises(BadInput, match=said):
        parse_site({"source": [source], "output": [{"listen": "127.0.0.1:4800", "idcode": 9} | keys]})
