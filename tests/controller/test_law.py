import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

from wadc.controller.runtime.design import Actuation, Design
from wadc.controller.runtime.law import FADE_S, Law
from wadc.support.errors import BadInput

NAMES, RATE_HZ = ("A", "B", "C"), 50
ON_A = Design(
    ("A",), ("A", "B"), RATE_HZ, [[0.9]], [[0.1, -0.1]], [[-20.0]], [[-1 / 3, 1 / 3]], version=1, modes_hz=(0.5,)
)
ON_C = Design(("C",), ("B", "C"), RATE_HZ, [[0.8]], [[0.2, -0.2]], [[30.0]], [[0.0, 0.0]], version=2)
SPEEDS = np.sin(np.arange(600)[:, None] / RATE_HZ * 3) * [0.1, -0.05, 0.08]
# As the first release wrote it.
STORED = """{"format": 1, "generators": ["A"], "inputs": ["A", "B"], "rate_hz": 50, "version": 3, "method": "robust",
"delay_s": 0.1, "delay_margin_s": 0.3, "modes_hz": [0.5], "expected_damping_pct": [15.0], "meets_limits": true,
"reason": "", "made_s": 1.7e9, "a": [[0.9]], "b": [[0.1, -0.1]], "c": [[-20.0]], "d": [[0.0, 0.0]]}"""


def running(design, fade=False):
    law = Law(NAMES, NAMES, RATE_HZ)
    law.adopt(design, fade=fade)
    return law


def setpoints(law, speeds):
    return np.array([law.step(speed) for speed in speeds])


def test_steps_the_equations_and_is_blind_to_the_common_frequency():
    state, expected = 0.0, []
    for speed in SPEEDS:
        expected.append([-20 * state - (speed[0] - speed[1]) / 3, 0, 0])
        state = 0.9 * state + 0.1 * (speed[0] - speed[1])
    np.testing.assert_allclose(setpoints(running(ON_A), SPEEDS + 3.0), expected, atol=1e-12)


def test_a_new_design_starts_warm_and_takes_over_without_a_bump():
    law = running(ON_A)
    before = setpoints(law, SPEEDS[:270])
    law.adopt(ON_C)
    assert law.acting.tolist() == [True, False, True]
    after, alone = setpoints(law, SPEEDS[270:]), setpoints(running(ON_C), SPEEDS)
    assert law.acting.tolist() == [False, False, True]
    steepest_mw = np.abs(np.diff(alone, axis=0)).max()
    assert np.abs(np.diff(np.vstack([before, after]), axis=0)).max() < 1.1 * steepest_mw
    share = np.minimum(np.arange(1, len(after) + 1) / (FADE_S * RATE_HZ), 1)
    np.testing.assert_allclose(after[:, 2], share * alone[270:, 2], atol=1e-9)


def test_letting_go_fades_to_nothing():
    law = running(ON_A)
    setpoints(law, SPEEDS[:100])
    law.adopt(None)
    fading = setpoints(law, SPEEDS[100:])
    assert fading[0].any() and not fading[round(FADE_S * RATE_HZ) :].any() and not law.acting.any()


def test_an_outgoing_design_stops_when_it_loses_an_input():
    law = running(ON_A)
    setpoints(law, SPEEDS[:100])
    law.adopt(ON_C)
    assert law.step(np.array([np.nan, 0.1, 0.0]))[0] == 0
    assert law.acting.tolist() == [False, False, True]


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1.7e308])
def test_bad_speeds_give_finite_setpoints(bad):
    speeds = SPEEDS.copy()
    speeds[100:150, 0], speeds[120:130, 1] = bad, -bad
    assert np.isfinite(setpoints(running(ON_A), speeds)).all()


def test_a_snapshot_in_mid_fade_replays_exactly():
    law, twin = running(ON_A), Law(NAMES, NAMES, RATE_HZ)
    setpoints(law, SPEEDS[:230])
    law.adopt(ON_C)
    setpoints(law, SPEEDS[230:260])
    twin.restore(law.snapshot())
    for each in (law, twin):
        each.adopt(replace(ON_A, version=3))
    np.testing.assert_array_equal(setpoints(twin, SPEEDS[260:]), setpoints(law, SPEEDS[260:]))


def test_a_design_for_another_site_is_refused_and_the_present_one_stays():
    law = running(ON_A)
    with pytest.raises(BadInput, match="'Z'"):
        law.adopt(replace(ON_C, actuators=("Z",)))
    with pytest.raises(BadInput, match="60 frames/s"):
        law.adopt(replace(ON_C, rate_hz=60))
    assert law.design is ON_A


def test_a_design_survives_json_and_pickle_and_the_first_format_opens():
    assert Design.from_json(ON_A.to_json()) == ON_A == pickle.loads(pickle.dumps(ON_A)) != ON_C
    assert Design.from_json(STORED).expected_damping_pct == (15.0,)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "version 2 is from a later"),
        ({"format": None}, "not a design"),
        ({"a": [[1.1]]}, "unstable"),
        ({"b": [[0.1, 0.1]]}, "common frequency"),
        ({"b": [[0.1]]}, "shape"),
        ({"c": [[float("nan")]]}, "not finite"),
        ({"c": [["x"]]}, "damaged"),
        ({"generators": "A"}, "actuators"),
        ({"inputs": ["A", "A"]}, "inputs"),
        ({"modes_hz": [0]}, "modes_hz"),
        ({"rate_hz": "50"}, "rate_hz"),
        ({"delay_margin_s": -1}, "delay_margin_s"),
    ],
)
def test_a_damaged_design_is_refused_with_the_cause(change, message):
    with pytest.raises(BadInput, match=message):
        Design.from_json(json.dumps(json.loads(STORED) | change))


@pytest.mark.parametrize("text", ["", "[]", b"\xff\xfe\x00", STORED[:100], '{"format": 1}'])
def test_what_is_no_design_is_refused(text):
    with pytest.raises(BadInput):
        Design.from_json(text)


def test_an_actuators_reach_counts_its_ramp_and_its_shorter_side():
    assert Actuation("A", -10, 14, 0.1).amplitude(0.5) == 10
    assert Actuation("A", 0, 40, 0.1).amplitude(0.5) == 10
    assert Actuation("A", -10, 10, 0.1, ramp_per_s=np.pi).amplitude(0.5) == pytest.approx(1)
