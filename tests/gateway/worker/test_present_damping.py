"""Which data the damping of the present rests on."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from tests.gateway.worker.rating import DESIGN, mode
from wadc.controller.runtime.review import ClosedPole, Review
from wadc.estimator import AlarmLevels, ModeMeter
from wadc.gateway.messages.rated_mode import Basis, RatedMode
from wadc.gateway.worker.loop_history import LoopHistory
from wadc.gateway.worker.mode_list import ModeList
from wadc.gateway.worker.mode_names import ModeNames
from wadc.gateway.worker.present_damping import PresentDamping, weakest

RATE, HERTZ, SHAPE = 10, 0.57, np.array([1.0, 0.8, -1.0, -0.9])
ALWAYS = [(-math.inf, math.inf)]


def swings(seed, *spells):
    """One mode in noise. Each spell is its length in seconds and its damping in percent."""
    random, state, parts = np.random.default_rng(seed), np.zeros(1, complex), []
    for seconds, percent in spells:
        root = np.exp(math.tau * HERTZ * (-percent / 100 + 1j) / RATE)
        part, state = signal.lfilter([1], [1, -root], random.standard_normal(seconds * RATE), zi=state)
        parts.append(part.real)
    swing = np.concatenate(parts)
    return 1e-3 * (np.outer(swing, SHAPE) + 0.3 * random.standard_normal((len(swing), len(SHAPE))))


def follow(samples, from_s, spans=ALWAYS, **design):
    """The swing's weakest pole under control, every 10 s from that time on."""
    meter = ModeMeter(list("ABCD"), RATE, units=["rad/s"] * 4)
    present = PresentDamping(meter, AlarmLevels())
    present.design = replace(DESIGN, **design)
    for now_s in range(from_s, len(samples) // RATE + 1, 10):
        meter.push(0.0, samples[: now_s * RATE])
        poles = present.estimate(meter.estimate(), spans, closed=True, seek_change=True).modes
        yield weakest(pole for pole in poles if pole.frequency_hz < 1)


@pytest.mark.parametrize("percent", [3, -1])
def test_a_fall_shows_within_forty_seconds_as_a_rule_though_the_window_is_full_of_good_damping(percent):
    poles = [list(follow(swings(seed, (300, 16), (40, percent)), 330)) for seed in range(6)]
    assert sum(any(pole.damping_pct < 5 for pole in run) for run in poles) >= (5 if percent > 0 else 6)


@pytest.mark.parametrize("percent", [15, 25])
def test_a_sound_loop_is_never_shown_as_weak(percent):
    poles = [pole for pole in follow(swings(percent, (300, percent)), 100) if pole]
    assert min(pole.damping_interval_pct[1] for pole in poles) > 10


@pytest.mark.parametrize(("percent", "share"), [(18, 0.5), (2, 1)])
def test_among_close_modes_a_broad_pole_may_hide_a_weaker_one(percent, share):
    samples = swings(1, (200, percent))
    alone, far, crowded = (next(follow(samples, 200, modes_hz=(HERTZ, *more))) for more in ((), (0.9,), (0.65,)))
    low_pct, high_pct = alone.damping_interval_pct
    assert far == alone and crowded.damping_interval_pct == pytest.approx((share * low_pct, high_pct))


@pytest.mark.parametrize(("hertz", "worst_pct", "lowers"), [(0.6, 3.0, True), (0.6, 30.0, False), (0.9, 3.0, False)])
def test_a_weak_pole_that_the_design_expects_nearby_lowers_the_interval(hertz, worst_pct, lowers):
    samples, expected = (
        swings(1, (200, 18)),
        ClosedPole(frequency_hz=hertz, damping_pct=35, worst_damping_pct=worst_pct),
    )
    low_pct, high_pct = next(follow(samples, 200)).damping_interval_pct
    shown = next(follow(samples, 200, review=Review(poles=(expected,), frequency_hz=(), loops=())))
    assert shown.damping_interval_pct == (worst_pct if lowers else low_pct, high_pct)


def test_a_mode_that_has_recovered_is_not_blackened_by_its_past():
    *_, last = follow(swings(0, (180, 1), (120, 16)), 240)
    assert last.damping_pct > 10


def test_data_from_before_the_loop_closed_is_left_out():
    (pole,) = follow(swings(0, (240, 1), (60, 16)), 300, [(244, math.inf)])
    assert pole.damping_pct > 10


@pytest.mark.parametrize(
    ("acting_s", "now_s", "closed", "spans"),
    [
        ([], 100, False, ALWAYS),
        ([(10, 100)], 100, True, [(13, math.inf)]),
        ([(10, 50), (55, 100)], 103, True, [(13, math.inf)]),  # a short pause
        ([(10, 50), (70, 100)], 100, True, [(13, 50), (73, math.inf)]),  # a longer one is cut out
        ([(10, 50), (90, 100)], 100, True, [(93, math.inf)]),
        ([(10, 50)], 60, False, [(50, math.inf)]),
        ([(30, 50)], 60, False, [(-math.inf, 30), (50, math.inf)]),
    ],
)
def test_the_spans_with_the_loop_as_it_is_now_outlast_a_restart(acting_s, now_s, closed, spans):
    history = LoopHistory({})
    for second in range(now_s):
        history.push(second, second + 1, any(start <= second < end for start, end in acting_s), 300)
        history = LoopHistory(history.snapshot()) if second == 40 else history
    assert (history.closed, history.present_spans(3)) == (closed, spans)


def test_a_closed_loop_pole_is_never_a_further_mode_without_control():
    modes = ModeList(ModeNames({}))
    (known,) = modes.inferred([mode(0.57, 2)], [], 0.0, 300)
    poles = [mode(0.43, 18), mode(0.75, 12), mode(1.6, 15), mode(2.0, 2)]
    (listed, weak), with_control = modes.with_control([known], poles, AlarmLevels())
    assert listed == known and {key: pole.damping_pct for key, pole in with_control.items()} == {
        known.id: 12,
        weak.id: 2,
    }
    shown = RatedMode(**vars(weak), now_pct=2, basis=Basis.MEASURED, now_s=0, target_pct=None).to_json()
    assert [shown[key] for key in ("damping_pct", "settling_s", "critical")] == [None, None, False]
