import pytest

from tests.gateway.serve.web.snapshots import NOW_S, closed_loop, mode
from wadc.controller.supervision.supervisor import State
from wadc.estimator import Alarm
from wadc.gateway.serve.web.headlines import grid_headline, loop_headline

OPEN = {"active": False, "in_loop": []}
FORCED = Alarm("forced:m2", "warning", "1.13 Hz", NOW_S)
DAMPED = mode(closed_loop_damping_pct=17.0)


@pytest.mark.parametrize(
    ("changes", "level", "title", "ratings"),
    [
        ({}, "good", "Damped by control", ["damped"]),
        ({"modes": [mode()]}, "alarm", "Poorly damped", ["unsure"]),
        ({"modes": [mode(0.57, 7)]}, "idle", "Under control", ["unsure"]),
        ({"modes": [mode(closed_loop_damping_pct=9.0)]}, "idle", "Under control", ["controlled"]),
        ({"modes": [mode(0.3, 6, closed_loop_damping_pct=12.0)]}, "warning", "Below target with control", ["critical"]),
        (
            {"modes": [DAMPED, mode(1.5, 4, id="m2", closed_loop_damping_pct=4.0)]},
            "warning",
            "Poorly damped",
            ["weak", "damped"],
        ),
        (OPEN, "alarm", "Poorly damped", ["critical"]),
        (OPEN | {"modes": [mode(0.57, 7)]}, "warning", "Damping below target", ["critical"]),
        (OPEN | {"modes": [mode(0.57, 22), mode(1.5, 7, id="m2")]}, "good", "Well damped", ["watched", "sound"]),
        (OPEN | {"modes": [mode(0.57, 4, 9, valid=False)]}, "unknown", "Damping uncertain", ["unsure"]),
        (OPEN | {"modes": []}, "good", "No weak mode", []),
        ({"alarms": [FORCED]}, "warning", "Forced oscillation", ["damped"]),
        (OPEN | {"alarms": [FORCED]}, "alarm", "Poorly damped", ["critical"]),
    ],
)
def test_the_grid(changes, level, title, ratings):
    status = closed_loop(**changes)
    assert grid_headline(status)[:2] == (level, title)
    assert [mode.rating for mode in status.modes] == ratings


@pytest.mark.parametrize("state", State)
def test_only_a_loop_that_writes_is_shown_as_good(state):
    assert (loop_headline(closed_loop(state=state)).level == "good") == (state in ("ramping", "active"))
    assert loop_headline(closed_loop(state=state, mode="shadow")).level != "good"
