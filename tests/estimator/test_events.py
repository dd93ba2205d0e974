import numpy as np
import pytest

from tests.estimator.synthetic import AMBIENT_RAD_S, INTER_AREA, LOCAL, NAMES, RATE_HZ, UNITS, ambient, nearest, wave
from tests.needs import shared
from wadc.estimator import AlarmLevels, Mode, ModeMeter, Terminal, analyse
from wadc.estimator.alarms import ModeAlarms
from wadc.estimator.events.ringdown import fit_ringdown


def watch(speeds):
    signals = dict(zip(NAMES, speeds.T, strict=True))
    return analyse([], RATE_HZ, signals=signals, units=dict.fromkeys(NAMES, "rad/s"))


def band_alarms(found):
    return [alarm for alarm in found.alarms if alarm.kind == "band"]


@pytest.mark.parametrize(
    ("hertz", "band", "within_s"),
    [(0.15, "0.15-1Hz", 12), (0.5, "0.15-1Hz", 12), (0.9, "0.15-1Hz", 12), (1.1, "1-5Hz", 6), (5.0, "1-5Hz", 6)],
)
def test_band_detectors_answer_in_time_and_clear(hertz, band, within_s):
    burst = wave(240, hertz, INTER_AREA, from_s=150)
    burst[round(190 * RATE_HZ) :] = 0
    speeds, meter = ambient(240) + 14 * AMBIENT_RAD_S * burst, ModeMeter(NAMES, RATE_HZ, units=UNITS)
    seen = round((150 + within_s) * RATE_HZ)
    meter.push(0, speeds[:seen])
    assert [alarm.name for alarm in meter.alarms] == [f"band:{band}"]
    meter.push(150 + within_s, speeds[seen:])
    (alarm,) = band_alarms(meter.finish())
    assert 149.5 < alarm.since_s < 153 and 190 < alarm.until_s < 210


@pytest.mark.parametrize("height", [0.07, 1.0])
def test_a_kick_is_one_alarm_in_its_own_band_with_its_own_time(height):
    found = watch(ambient(200) + height * wave(200, 0.57, INTER_AREA, 2.1, from_s=100))
    (alarm,) = band_alarms(found)
    assert (alarm.name, alarm.since_s) == ("band:0.15-1Hz", pytest.approx(100, abs=0.2))


def test_a_later_swing_in_the_other_band_has_its_own_alarm():
    found = watch(ambient(200) + 0.1 * wave(200, 2.5, LOCAL, from_s=60) + 0.1 * wave(200, 0.4, INTER_AREA, from_s=120))
    assert [(a.name, round(a.since_s)) for a in band_alarms(found)] == [("band:1-5Hz", 60), ("band:0.15-1Hz", 120)]


@pytest.mark.parametrize(("gap_s", "every_s"), [(0.4, 6), (0.4, 3), (3, 7)])
def test_gaps_neither_mute_the_alarm_nor_raise_it(gap_s, every_s):
    speeds = ambient(260) + 0.005 * wave(260, 0.57, INTER_AREA, -2, from_s=200)
    speeds[np.arange(len(speeds)) / RATE_HZ % every_s < gap_s] = np.nan
    first = band_alarms(watch(speeds))[0]
    assert first.name == "band:0.15-1Hz" and 200 < first.since_s < 235  # by then it has grown twelvefold


@pytest.mark.parametrize(("at_s", "noise", "channels"), [(0, 1, 4), (1.5, 1, 4), (5, 1, 4), (5, 0, 4), (3, 1, 150)])
def test_a_ringdown_early_in_a_short_record(at_s, noise, channels):
    shapes = np.random.default_rng(0).uniform(-1, 1, (2, channels))
    truth = (0.6, 4.0, shapes[0]), (1.1, 7.0, shapes[1])
    speeds = noise * ambient(20, modes=truth) + sum(wave(20, f, shape, pct, at_s) for f, pct, shape in truth)
    names = [str(k) for k in range(channels)]
    found = analyse([], RATE_HZ, signals=dict(zip(names, speeds.T, strict=True)), units=dict.fromkeys(names, "rad/s"))
    (ringdown,) = found.ringdowns
    assert ringdown.start_s == pytest.approx(at_s, abs=0.6)
    assert [nearest(ringdown.modes, f).damping_pct for f in (0.6, 1.1)] == pytest.approx([4, 7], abs=0.4)
    assert at_s < 5 or len(band_alarms(found)) == 1


def test_ambient_data_does_not_start_with_a_ringdown_or_an_alarm():
    for seed in range(30):
        found = watch(ambient(30, seed, modes=((0.5, 1.0, INTER_AREA),)))
        assert (found.ringdowns, band_alarms(found)) == ((), [])


def test_a_decaying_swing_whose_frequency_bends_gives_no_growing_mode():
    since_s = np.arange(600) / RATE_HZ
    height = np.exp(-0.07 * since_s)
    swing = np.outer(height * np.cos(np.cumsum(3.6 - 0.25 * height**2) / RATE_HZ), INTER_AREA)
    for seed in range(5):
        modes = fit_ringdown(swing + 10 * ambient(20, seed), RATE_HZ, NAMES)
        assert modes and all(mode.damping_pct > 0 for mode in modes)


def test_a_swing_that_does_grow_is_fitted_so():
    (ringdown,) = watch(ambient(130) + 0.2 * wave(130, 0.6, INTER_AREA, -1.5, from_s=100)).ringdowns
    assert ringdown.modes[0].damping_pct == pytest.approx(-1.5, abs=0.3)


def test_ambient_data_with_gaps_and_spikes_raises_no_event():
    speeds = ambient(1800)
    speeds[20_000:21_000], speeds[30_000::1000] = np.nan, 5.0
    speeds[21_000:] += 0.3
    found = watch(speeds)
    assert (band_alarms(found), found.ringdowns) == ([], ())
    assert found.spikes == dict.fromkeys(NAMES, 24)


def test_a_slowly_growing_swing_does_not_become_the_norm():
    found = watch(ambient(300) + 0.005 * wave(300, 0.5, INTER_AREA, -0.9, from_s=120))
    assert [(a.level, a.until_s) for a in band_alarms(found) if a.name == "band:0.15-1Hz"][-1] == ("alarm", None)


def test_ringdowns_trigger_by_themselves():
    kick = 0.3 * (wave(200, 0.5, INTER_AREA, 4, from_s=120) + wave(200, 1.2, LOCAL, 8, from_s=120))
    first, second = watch(ambient(200) + kick + 0.5 * wave(200, 0.5, INTER_AREA, 4, from_s=185)).ringdowns
    assert (first.start_s, second.start_s) == pytest.approx((120, 185), abs=0.15)
    assert first.fit_pct > 95
    assert [round(mode.frequency_hz, 1) for mode in first.modes] == [0.5, 1.2]
    for mode, truth_pct in zip(first.modes, (4, 8), strict=True):
        assert mode.damping_pct == pytest.approx(truth_pct, abs=0.5)
        assert np.ptp(mode.damping_interval_pct) < 5
    np.testing.assert_allclose([first.modes[0].shape[name] for name in NAMES], INTER_AREA, atol=0.05)


def test_a_step_without_a_swing_is_no_ringdown_and_no_alarm():
    speeds = ambient(200)
    speeds[4000:, 0] += 0.5
    assert not watch(speeds).ringdowns
    speeds[4000:] += [-0.4, 0.1, 0.1, 0.1]
    assert not band_alarms(watch(speeds))


def test_close_and_well_damped_modes_in_a_short_ringdown():
    random, truth = np.random.default_rng(0), [(0.39, 25), (0.52, 12), (0.59, 20), (0.78, 15)]
    speeds = sum(wave(10, hertz, random.uniform(-1, 1, 16), damping_pct) for hertz, damping_pct in truth)
    modes = fit_ringdown(speeds + random.normal(0, 0.01, speeds.shape), RATE_HZ, [str(k) for k in range(16)])
    assert [nearest(modes, hertz).damping_pct for hertz, _ in truth] == pytest.approx([25, 12, 20, 15], abs=1)


def test_a_ringdown_on_one_channel_that_steps_and_drifts():
    since_s = np.arange(round(131 * RATE_HZ)) / RATE_HZ - 120
    level = (since_s >= 0) * (-3 + 1.5 * np.exp(-abs(since_s) / 2) - 0.05 * since_s)
    kick = wave(131, 0.85, [1.0], 10, from_s=120) + wave(131, 0.4, [0.3], 5, from_s=120)
    (ringdown,) = analyse([], RATE_HZ, signals={"P": ambient(131)[:, 0] + kick[:, 0] + level}).ringdowns
    assert [mode.frequency_hz for mode in ringdown.modes] == pytest.approx([0.85, 0.4], abs=0.02)
    assert [mode.damping_pct for mode in ringdown.modes] == pytest.approx([10, 5], abs=1.5)


def test_a_main_swing_that_its_neighbours_blur_is_still_told_first():
    truth = [(0.35, 5, 0.1), (0.5, 8, 0.2), (0.75, 12, 0.2), (1.1, 20, 1.5)]
    signal = ambient(130, 92, [(hertz, damping_pct, [3.0]) for hertz, damping_pct, _ in truth])
    signal += sum(wave(130, hertz, [height], damping_pct, from_s=120) for hertz, damping_pct, height in truth)
    (ringdown,) = analyse([], RATE_HZ, signals={"P": signal[:, 0]}).ringdowns
    assert ringdown.modes[0].frequency_hz == pytest.approx(1.1, abs=0.05)
    assert ringdown.modes[0].damping_interval_pct[0] < 20 < ringdown.modes[0].damping_interval_pct[1]


def test_the_ringdown_of_one_real_pmu():
    table = np.loadtxt(shared("recordings/one-pmu-with-gaps.csv.gz"), str, delimiter=",", skiprows=1, encoding="utf-8")
    stamps = table[:, 0].astype("datetime64[ms]")
    frames = np.rint((stamps - stamps[0]).astype(float) * 0.03).astype(int)
    volts, amperes = phasors = np.full((2, frames[-1] + 1), np.nan, complex)
    phasors[:, frames] = (table[:, [5, 3]].astype(float) * np.exp(1j * np.radians(table[:, [6, 4]].astype(float)))).T
    (ringdown,) = analyse([Terminal("pmu", volts, amperes)], 30).ringdowns
    assert ringdown.start_s == pytest.approx(120.4, abs=0.1)


def test_damping_alarms_have_hysteresis_and_end_with_their_mode():
    alarms, levels = ModeAlarms(AlarmLevels(), confirm_s=0), []
    for step, damping_pct in enumerate([5.5, 4.9, 5.5, 2.9, 3.5, 4.2, 5.9, 6.1, 4.0]):
        alarms.update(5 * step, [Mode(0.5, damping_pct, (damping_pct - 1, damping_pct + 1), id="a")])
        levels.append("".join(alarm.level[0] for alarm in alarms.standing.values()) or "-")
    assert "".join(levels) == "-wwaaww-w"
    alarms.update(50, [])
    assert alarms.standing["damping:a"].since_s == 40
    alarms.update(80, [Mode(0.8, 2, (-6, 10), id="vague")])
    assert not alarms.standing


def test_a_damping_alarm_waits_for_later_estimates_unless_the_mode_grows():
    alarms, weak, raised = ModeAlarms(AlarmLevels()), Mode(0.5, 2, (1, 3), id="a"), []
    for step, modes in enumerate([[weak], [weak], [], [weak], [weak], [weak], [weak]]):
        alarms.update(5 * step, modes)
        raised.append(bool(alarms.standing))
    assert raised == [False] * 6 + [True]
    alarms.update(35, [Mode(0.8, -1, (-1.5, -0.5), id="b")])
    assert "damping:b" in alarms.standing
