import pytest

from tests.gateway.web.snapshots import NOW_S, closed_loop, mode
from wadc.controller.supervisor import State
from wadc.estimator import Alarm
from wadc.gateway.web.verdicts import grid_verdict, loop_verdict, mode_verdict

OPEN = {"active": False, "in_loop": []}
FORCED = Alarm("forced:m2", "warning", "1.13 Hz", NOW_S)
HARMED = mode(0.96, 16, closed_loop_damping_pct=1.4)
LOW_DAMPING = Alarm("damping:m1", "alarm", "2.1 %", NOW_S)


@pytest.mark.parametrize(
    ("changes", "level", "title"),
    [
        ({}, "good", "Damped by control"),
        ({"modes": [mode()]}, "idle", "Weak, under control"),
        ({"modes": [mode(0.3, closed_loop_damping_pct=15.0)]}, "warning", "Below target with control"),  # too slow
        ({"modes": [mode(closed_loop_damping_pct=17.0), HARMED]}, "warning", "Weak mode"),
        (OPEN, "warning", "Damping below target"),
        (OPEN | {"modes": [mode(damping_pct=22)]}, "good", "Well damped"),
        (OPEN | {"modes": [mode(damping_pct=22), mode(valid=False)]}, "unknown", "Damping uncertain"),
        (OPEN | {"modes": []}, "good", "No weak mode"),
        (OPEN | {"modes": [], "ready": False}, "unknown", "No estimate"),
        ({"estimate_s": None}, "unknown", "No estimate yet"),
        ({"estimate_s": NOW_S - 90}, "unknown", "Estimate out of date"),
        (OPEN | {"estimate_s": NOW_S - 90, "alarms": [LOW_DAMPING]}, "unknown", "Estimate out of date"),
        ({"alarms": [FORCED]}, "warning", "Forced oscillation"),
        (OPEN | {"alarms": [FORCED, LOW_DAMPING]}, "alarm", "Poorly damped"),
        ({"alarms": [LOW_DAMPING]}, "good", "Damped by control"),
        ({"alarms": [LOW_DAMPING], "modes": [mode(closed_loop_damping_pct=2.5)]}, "alarm", "Poorly damped"),
    ],
)
def test_the_grid(changes, level, title):
    assert grid_verdict(closed_loop(**changes))[:2] == (level, title)


@pytest.mark.parametrize(
    ("described", "level", "word"),
    [
        (mode(), "alarm", "critical"),
        (mode(damping_pct=7), "warning", "critical"),
        (mode(closed_loop_damping_pct=17.0), "good", "damped"),
        (mode(damping_pct=15), "good", "sound"),
        (mode(1.5, 7), "idle", "watched"),
        (mode(1.5, 4), "warning", "weak"),
        (mode(valid=False), "unknown", "unsure"),
        (mode(1.13, 0, kind="forced"), "warning", "forced"),
    ],
)
def test_a_mode(described, level, word):
    assert mode_verdict(described, closed_loop())[:2] == (level, word)


@pytest.mark.parametrize("state", State)
def test_only_a_loop_that_writes_is_shown_as_good(state):
    assert (loop_verdict(closed_loop(state=state)).level == "good") == (state in ("ramping", "active"))
    assert loop_verdict(closed_loop(state=state, mode="shadow")).level != "good"
