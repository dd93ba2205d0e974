"""Records that hold little but a transient: a simulator's output, or a generator's step test."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from tests.estimator.synthetic import INTER_AREA, LOCAL, NAMES, RATE_HZ, UNITS, ambient, nearest, wave
from wadc.estimator import Mode, ModeMeter, Ringdown, analyse
from wadc.estimator.sightings import with_ringdown_modes


def analysed(signals, unit=""):
    named = {str(k): column for k, column in enumerate(signals.T)}
    return analyse([], RATE_HZ, signals=named, units=dict.fromkeys(named, unit))


def since(seconds, from_s):
    return np.maximum(np.arange(round(seconds * RATE_HZ)) / RATE_HZ - from_s, 0)[:, None]


def told(found):
    return [(round(mode.frequency_hz, 2), round(mode.damping_pct, 1)) for mode in found.modes if mode.valid]


@pytest.mark.parametrize("damping_pct", [-3, -0.4, 0, 4, 25])
@pytest.mark.parametrize(("from_s", "channels", "drift"), [(0, 1, 0), (0.7, 4, 100), (2, 2, 10)])
def test_a_record_that_is_all_transient_gives_its_mode(damping_pct, from_s, channels, drift):
    swing = wave(12, 1.1, INTER_AREA[:channels], damping_pct, from_s) + drift * np.exp(-since(12, from_s) / 6)
    found = analysed(1 + 1e-3 * swing)
    assert found.ready and told(found) == [(1.1, pytest.approx(damping_pct, abs=0.15 + 0.04 * abs(damping_pct)))]
    assert found.modes[0].ringdown_s == pytest.approx(from_s, abs=0.6)


@pytest.mark.parametrize("damping", [-0.15, 0.15])
def test_a_swing_of_many_degrees_is_one_mode_with_the_damping_of_a_small_one(damping):
    def machine(_, state):
        return state[1], 25 * (np.sin(0.5) - np.sin(state[0])) - damping * state[1]

    start, time_s = [0.5, 0.9 if damping < 0 else 3.5], np.arange(0, 20, 1 / RATE_HZ)
    angle = solve_ivp(machine, (0, 20), start, t_eval=time_s, rtol=1e-7).y[0]
    angular_rad_s = 5 * np.sqrt(np.cos(0.5))
    truth = pytest.approx(angular_rad_s / (2 * np.pi), rel=0.04), pytest.approx(50 * damping / angular_rad_s, abs=0.5)
    assert told(analysed(np.sin(angle)[:, None])) == [truth]


def test_a_slow_growth_is_not_taken_for_a_forcing():
    (mode,) = analysed(wave(25, 0.9, INTER_AREA, -0.3, from_s=1)).modes
    assert (mode.kind, mode.damping_pct) == ("natural", pytest.approx(-0.3, abs=0.05))


@pytest.mark.parametrize("damping_pct", [-1, 2, 12])
def test_a_second_disturbance_is_a_second_event_of_the_same_mode(damping_pct):
    found = analysed(wave(18, 0.8, INTER_AREA, damping_pct, 1) - 0.7 * wave(18, 0.8, INTER_AREA, damping_pct, 8))
    assert [ringdown.start_s for ringdown in found.ringdowns] == pytest.approx([1, 8], abs=0.3)
    assert told(found) == [(0.8, pytest.approx(damping_pct, abs=0.3))]


@pytest.mark.parametrize("seconds", [20, 70])
def test_the_overtones_of_a_ringdown_are_no_modes(seconds):
    swing = wave(seconds, 0.6, INTER_AREA, 3, from_s=2) + 0.7 * wave(seconds, 1.0, LOCAL, 4, from_s=2)
    assert [hertz for hertz, _ in told(analysed(swing + 0.3 * swing**2))] == [0.6, 1.0]


def test_a_channel_that_wakes_up_is_no_ringdown():
    for seed in range(8):
        woken = ambient(60, seed + 100, ((0.3, 25.0, [3.0]),)) - 0.1
        assert not analysed(np.hstack([ambient(60, seed), woken * (since(60, 25) > 0)])).ringdowns


def test_both_steps_of_a_step_test_are_fitted():
    def step(from_s):
        rise = 1 - np.exp(-2 * since(80, from_s))
        return np.hstack([wave(80, 1.8, [0.4], 15, from_s), rise, 0.5 * rise])

    found = analysed(ambient(80, modes=((1.8, 15.0, [1.0, 0.1, 0.3]),)) + step(55) - step(63))
    assert [ringdown.start_s for ringdown in found.ringdowns] == pytest.approx([55, 63], abs=0.3)
    assert [nearest(each.modes, 1.8).damping_pct for each in found.ringdowns] == pytest.approx([15, 15], abs=3)
    assert len(told(found)) == 1


@pytest.mark.parametrize(("hertz", "damping_pct"), [(0.06, 30), (0.1, 12), (0.12, 25), (0.17, 15)])
def test_the_live_meter_does_not_tell_the_recovery_after_a_fault_as_a_mode(hertz, damping_pct):
    recovery = wave(130, hertz, np.ones(4), damping_pct, from_s=100)
    meter = ModeMeter(NAMES, RATE_HZ, units=UNITS)
    for k, block in enumerate(np.split(ambient(130) + recovery + 0.3 * wave(130, 0.5, INTER_AREA, 4, 100), 260)):
        meter.push(k / 2, block)
    (ringdown,) = meter.take_ringdowns()
    assert [round(mode.frequency_hz, 1) for mode in ringdown.modes] == [0.5]
    assert all(mode.frequency_hz > 0.2 for mode in meter.estimate().modes if mode.valid)


def test_a_slow_swing_of_one_area_against_another_is_a_mode():
    found = analysed(ambient(130) + wave(130, 0.17, INTER_AREA, 10, from_s=80), "rad/s")
    assert nearest(found.ringdowns[0].modes, 0.17).damping_pct == pytest.approx(10, abs=1)
    assert nearest(found.modes, 0.17).valid


def test_the_fitted_curve_follows_the_recording():
    found = analysed(wave(15, 0.7, INTER_AREA, 5, from_s=1) + 0.1 * since(15, 1), "rad/s")
    (ringdown,) = found.ringdowns
    first = round((ringdown.curve.start_s - found.start_s) * found.rate_hz)
    recorded = found.signals[first : first + len(ringdown.curve.values), found.names.index(ringdown.channel)]
    np.testing.assert_allclose(ringdown.curve.values, recorded, atol=0.02 * np.ptp(recorded))


def test_of_two_ringdowns_that_disagree_the_weaker_figure_stands():
    weak, damped = Mode(1.0, 3, (1, 5)), Mode(1.01, 15, (14, 16))
    (mode,) = with_ringdown_modes([], [Ringdown(10, 20, "P", (weak,), 99), Ringdown(50, 60, "P", (damped,), 99)])
    assert (mode.damping_pct, mode.ringdown_s) == (3, 10)
