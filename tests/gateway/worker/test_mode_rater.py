import math
from dataclasses import replace
from itertools import groupby

import pytest

from tests.gateway.worker.rating import SOURCE, RatedGrid, mode
from wadc.controller.supervision.supervisor import Cause, Finding
from wadc.estimator import Alarm
from wadc.gateway.serve.web.headlines import grid_headline
from wadc.site import parse_site
from wadc.support.errors import BadInput


def headlines(statuses):
    return [title for title, _ in groupby(grid_headline(status).title for status in statuses)]


def alarmed(statuses):
    return [any(alarm.kind == "damping" for alarm in status.alarms) for status in statuses]


@pytest.fixture
def closed():
    """A 2.1 % grid after four minutes in the loop, by when its estimate without control has become vague."""
    grid = RatedGrid([mode()])
    grid.run(30)
    grid.supervisor.arm()
    grid.run(10)
    grid.modes = [mode(damping_pct=6.4, error_pct=3.4, closed_loop_damping_pct=17.0)]
    assert headlines(grid.run(240)[40:]) == ["Damped by control"]
    return grid


OPENINGS = {
    "disarm": lambda grid: grid.supervisor.disarm(),
    "trip": lambda grid: grid.supervisor.trip(Finding(Cause.GROWTH, "it grows")),
    "pause": lambda grid: setattr(grid, "doubt", True),
    "no design": lambda grid: setattr(grid, "design", None),
}
AFTERMATHS = {
    "estimates go on": {},
    "the worker is dead": {"modes": None},
    "the data is lost": {"sample": math.nan, "modes": None},
    "the meter does not find the mode yet": {"modes": [mode(1.0, 15, id="m2")]},
    "the window begins again": {"modes": [], "reason": "not yet"},
}


@pytest.mark.parametrize("aftermath", AFTERMATHS)
@pytest.mark.parametrize("opening", OPENINGS)
def test_the_alarm_stands_within_ten_seconds_of_the_loop_opening_and_stays(closed, opening, aftermath):
    opened_s = closed.now_s
    OPENINGS[opening](closed)
    closed.run(0.5 if opening in ("disarm", "trip") else 0)
    if "modes" not in AFTERMATHS[aftermath] or AFTERMATHS[aftermath]["modes"] is None:
        vars(closed).update(AFTERMATHS[aftermath])
    closed.run(9.5)
    vars(closed).update(AFTERMATHS[aftermath])
    later = closed.run(45)
    assert all(alarmed(later))
    assert headlines(later)[-1] == ("No data" if aftermath == "the data is lost" else "Poorly damped")
    (alarm,), weakest = later[-1].alarms, later[-1].modes[0]
    assert opened_s < alarm.since_s <= opened_s + 10
    assert alarm.name == f"damping:{weakest.id}" and f"{weakest.now_pct:.1f} %" in alarm.text
    assert (weakest.level, weakest.closed_loop_damping_pct) == (alarm.level, None)


def test_after_the_loop_opens_the_models_word_does_not_clear_the_alarm_and_the_meters_does(closed):
    closed.supervisor.disarm()
    assert "may have as little as 3.0 %" in closed.run(5)[-1].alarms[0].text
    closed.modes = [mode(damping_pct=19, error_pct=5)]
    waiting = closed.run(10)
    assert all(alarmed(waiting)) and (waiting[-1].modes[0].basis, waiting[-1].modes[0].rating) == ("inferred", "unsure")
    assert headlines(closed.run(20))[-1] == "Well damped"


def test_a_prediction_does_not_clear_an_alarm_and_a_measurement_does():
    grid = RatedGrid([mode()])
    grid.run(30)
    grid.supervisor.arm()
    waiting = grid.run(50)
    assert all(alarmed(waiting)) and waiting[-1].loop_closed and waiting[-1].modes[0].now_pct == 2.1
    assert "with control it has not been measured" in waiting[-1].alarms[0].text
    grid.modes = [mode(closed_loop_damping_pct=17.0)]
    last = grid.run(5)[-1]
    assert not last.alarms and (last.modes[0].basis, last.modes[0].rating) == ("measured", "damped")


def test_a_loop_that_closes_before_the_alarm_was_confirmed_does_not_hide_it():
    assert all(alarmed(RatedGrid([mode()], armed=True).run(50)[10:]))


def test_a_mode_too_damped_for_the_meter_to_find_is_unsure_and_never_green():
    grid = RatedGrid([mode()])
    grid.run(30)
    grid.supervisor.arm()
    seen = grid.run(120)
    assert headlines(seen) == ["Poorly damped", "Under control"]
    shown = seen[-1].modes[0]
    assert (shown.now_pct, shown.basis, shown.rating, shown.closed_loop_damping_pct) == (
        16,
        "predicted",
        "unsure",
        None,
    )


def test_a_weak_mode_that_the_meter_takes_for_forced_keeps_its_alarm(closed):
    closed.modes = [mode(closed_loop_damping_pct=2.0)]
    closed.run(15)
    closed.modes = [mode(), mode(0.56, 0, id="m2", kind="forced")]
    assert all(alarmed(closed.run(120)))


def test_short_pauses_raise_no_alarm(closed):
    for _ in range(5):
        closed.doubt = True
        seen = closed.run(0.5)
        closed.doubt = False
        assert headlines(seen + closed.run(30)) == ["Damped by control"]


@pytest.mark.parametrize(("measured_pct", "last"), [(2.0, "Poorly damped"), (7.0, "Below target with control")])
def test_a_loop_that_stops_damping_is_not_left_green(closed, measured_pct, last):
    closed.modes = [mode(closed_loop_damping_pct=measured_pct)]
    assert set(headlines(closed.run(30)[22:])) == {last}


def test_a_mode_whose_interval_reaches_under_the_warning_level_is_not_green(closed):
    found = closed.rater._assessment
    closed.rater.take(replace(found, with_control={"m1": mode(0.57, 16.0, 13.0, time_s=closed.now_s)}))
    closed.modes = None
    assert {each.rating for status in closed.run(2) for each in status.modes} == {"controlled"}


def test_a_weak_mode_that_the_design_does_not_damp_has_its_alarm_and_comes_first():
    modes = [mode(closed_loop_damping_pct=17.0), mode(1.2, 4.0, id="m2", closed_loop_damping_pct=4.0)]
    last = RatedGrid(modes, armed=True).run(40)[-1]
    assert [(each.id, each.rating) for each in last.modes] == [("m2", "weak"), ("m1", "damped")]
    assert grid_headline(last).mode == "m2"


def test_nothing_is_green_on_stale_evidence():
    grid = RatedGrid([mode(damping_pct=20)])
    assert headlines(grid.run(10)) == ["Well damped"]
    grid.sample = math.nan
    lost = grid.run(2)[-1]
    assert grid_headline(lost)[:2] == ("warning", "No data") and not lost.fresh and lost.modes[0].level == "unknown"
    grid.sample, grid.modes = 0.0, None
    last = (seen := grid.run(30))[-1]
    assert headlines(seen) == ["Well damped", "Estimate out of date"]
    assert not last.fresh and last.modes[0].rating == "old"


@pytest.mark.parametrize(("used_s", "at_once"), [(60, False), (300, True)])
def test_only_a_full_window_raises_an_alarm_with_its_first_estimate(used_s, at_once):
    seen = alarmed(RatedGrid([mode()], used_s=used_s).run(20))
    assert (seen[0], seen[-1]) == (at_once, True)


def test_a_forced_oscillation_is_shown_as_its_alarm_is():
    grid = RatedGrid([mode(1.13, 0, kind="forced")])
    assert grid.run(5)[-1].modes[0].level == "idle"
    grid.alarms = [Alarm("forced:m1", "warning", "forced", grid.now_s)]
    last = grid.run(5)[-1]
    assert last.modes[0].level == "warning" and grid_headline(last).title == "Forced oscillation"


def test_each_range_of_frequencies_has_its_own_levels():
    ranges = [{"band_hz": [0.1, 0.4], "warning_damping_pct": 9}, {"band_hz": [1.0, 3.0], "alarm_damping_pct": 1}]
    site = parse_site({"source": [SOURCE], "alarms": {"warning_damping_pct": 4, "range": ranges}})
    modes = [mode(0.3, 8, id="slow"), mode(0.6, 8), mode(1.5, 2, id="local"), mode(1.8, 4.5, id="other")]
    last = RatedGrid(modes, site).run(30)[-1]
    assert {alarm.name: alarm.level for alarm in last.alarms} == {"damping:slow": "warning", "damping:local": "warning"}
    with pytest.raises(BadInput, match=r"\[0.1, 0.4\] and \[0.3, 1.0\] overlap"):
        parse_site({"source": [SOURCE], "alarms": {"range": [ranges[0], {"band_hz": [0.3, 1.0]}]}})
