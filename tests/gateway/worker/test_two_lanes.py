"""The analyst with monitored signals, alone and beside the generators."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from tests.gateway.loop.closed import grid, site
from wadc.gateway.loop.sensing import RotorSensing
from wadc.gateway.messages.assessment import Reload, Setup
from wadc.gateway.messages.blocks import CONTROL_LANE, SIGNALS_LANE, Block
from wadc.gateway.messages.instant import COLUMNS
from wadc.gateway.worker.analyst import Analyst

RATE, START_S = 10, 1_700_000_000
SITE = site(gateway={"mode": "monitor"})
SHAPE = {"G1": 1.0, "G2": 0.8, "G3": -1.0, "G4": -0.9, "A": 0.7, "B": -0.6, "C": 0.5}


@cache
def swings(hertz=0.57, ratio=0.02):
    """One mode in noise, ten minutes of it, by channel."""
    random, pole = np.random.default_rng(1), np.exp(2 * np.pi * hertz * (-ratio + 1j) / RATE)
    mode = [0j]
    for kick in random.standard_normal(600 * RATE - 1):
        mode.append(pole * mode[-1] + 1e-3 * kick)
    return {name: part * np.real(mode) + 1e-3 * random.standard_normal(len(mode)) for name, part in SHAPE.items()}


def watching(*names, unit="rad/s"):
    return Setup(SIGNALS_LANE, RATE, 50, names, (unit,) * len(names), ())


def run(analyst, from_s, to_s, lanes=None, hertz=0.57, gain=1, ratio=0.02):
    """Returns each assessment."""
    assessments = []
    for second in range(from_s, to_s, 10):
        for lane in lanes or analyst.watches:
            setup, rows = analyst.watches[lane].setup, slice(second * RATE, (second + 10) * RATE)
            samples = gain * np.column_stack([swings(hertz, ratio)[name][rows] for name in setup.names])
            columns = {"signals": samples, "speed_rad_s": samples, "delay_s": np.zeros((len(samples), 1))}
            columns["values"] = np.ones((len(samples), len(setup.terminals) * COLUMNS))
            analyst.push(Block(lane, START_S + second, RATE, columns))
        assessments.append(analyst.assess())
    return assessments


@pytest.fixture
def both():
    analyst = Analyst(SITE)
    analyst.set_up(watching("A", "B"))
    analyst.set_up(RotorSensing(SITE, RATE).setup(RATE, grid().nominal_hz))
    return analyst


def test_what_both_lanes_see_is_one_mode_and_one_alarm(both):
    last = run(both, 0, 300)[-1]
    assert len(last.modes) == 1
    assert all(watch.estimate.modes for watch in both.watches.values())
    assert sum(alarm.name.startswith("band:0.15-1Hz") for alarm in run(both, 300, 310, gain=30)[-1].alarms) == 1


def test_a_lane_whose_data_has_stopped_gives_way_to_the_other(both):
    run(both, 0, 200)
    last = run(both, 200, 600, [SIGNALS_LANE], hertz=0.4)[-1]
    (mode,) = last.modes
    assert mode.frequency_hz == pytest.approx(0.4, abs=0.01)
    assert both.watches[CONTROL_LANE].estimate.modes


def test_a_mode_keeps_its_id_from_lane_to_lane_and_across_a_restart(both):
    (first,) = run(both, 0, 200)[-1].modes
    again = Analyst(SITE, stored=both.snapshot())
    again.set_up(watching("A", "B"))
    (moved,) = run(again, 200, 600, hertz=0.59)[-1].modes
    assert moved.frequency_hz > 0.585 and moved.id == first.id


@pytest.mark.parametrize(("acted_s", "used_s"), [(-200, 200), (140, 60)])
def test_data_from_before_an_earlier_releases_last_setpoint_is_left_out(acted_s, used_s):
    analyst = Analyst(SITE, stored={"acted_s": np.array(START_S + acted_s)})
    analyst.set_up(watching("A", "B"))
    assert run(analyst, 0, 200)[-1].used_s == pytest.approx(used_s, abs=10)


def test_samples_that_are_all_lost_do_not_make_an_estimate_younger(both):
    run(both, 0, 200)
    last = run(both, 200, 240, gain=np.nan)[-1]
    assert last.time_s < START_S + 200.1 and last.modes[0].time_s < START_S + 200.1


def test_the_stations_keep_their_window_when_a_new_mode_moves_them_to_the_other_lane():
    monitor = SITE.model_copy(update={"generators": []})
    shadow = monitor.model_copy(update={"gateway": monitor.gateway.model_copy(update={"mode": "shadow"})})
    analyst, setup = Analyst(monitor), watching("A", "B")
    analyst.set_up(setup)
    (before,) = run(analyst, 0, 300)[-1].modes
    for each, lane in ((shadow, CONTROL_LANE), (monitor, SIGNALS_LANE)):
        analyst.follow_site(Reload(1, each, None, (replace(setup, lane=lane),), keep_design=False))
        (after,) = analyst.assess().modes
        assert (after.id, bool(analyst.planning)) == (before.id, each is shadow)
        assert after.damping_pct == pytest.approx(before.damping_pct, abs=0.3)


def test_a_station_that_comes_late_joins_the_window():
    analyst = Analyst(SITE)
    analyst.set_up(watching("A", "B"))
    before = run(analyst, 0, 300)[-1]
    analyst.set_up(watching("A", "B", "C"))
    after = run(analyst, 300, 600)
    for assessment in after:
        assert [mode.id for mode in assessment.modes] == [before.modes[0].id]
    assert after[0].modes[0].damping_pct == pytest.approx(before.modes[0].damping_pct, abs=0.3)
    assert "C" in after[-1].modes[0].shape


@pytest.mark.parametrize(
    ("setup", "kept"),
    [(watching("C", "B", "A"), "ABC"), (watching("B", "A"), "AB"), (watching("A", "B", "C", unit="MW"), "")],
)
def test_a_stored_window_follows_the_names_whichever_source_answers_first(setup, kept):
    first = Analyst(SITE)
    first.set_up(watching("A", "B", "C"))
    run(first, 0, 200)
    second = Analyst(SITE, stored=first.snapshot())
    second.set_up(setup)
    assert bool(second.assess().modes) == bool(kept)
    then, now = (each.snapshot()["signals.meter.samples"] for each in (first, second))
    for name in kept:
        assert np.array_equal(now[:, setup.names.index(name)], then[:, "ABC".index(name)], equal_nan=True)
