import json
import math

import numpy as np
import pytest

from tests.estimator.synthetic import (
    AMBIENT_RAD_S,
    INTER_AREA,
    LOCAL,
    NAMES,
    RATE_HZ,
    UNITS,
    ambient,
    nearest,
    pole,
    wave,
)
from wadc.estimator import Limits, Machine, Mode, estimate_modes
from wadc.estimator.ambient.natural import is_overtone_of_any
from wadc.estimator.ambient.statespace import canonical_variates, refine
from wadc.estimator.signals.accumulator import LagAccumulator
from wadc.support.errors import BadInput


def estimate(speeds, rate_hz=RATE_HZ):
    return estimate_modes(speeds, rate_hz, NAMES, units=UNITS)


def test_modes_that_one_channel_cannot_part_are_not_told_as_one_well_damped_mode():
    crowd = [(hertz, 2.5, [1.0]) for hertz in (0.68, 0.73, 0.77, 0.82, 0.87)]
    for seed in range(5):
        modes = estimate_modes(ambient(250, seed, crowd), RATE_HZ, units=["rad/s"]).modes
        assert modes and all(not mode.valid or mode.damping_interval_pct[0] < 3 for mode in modes)


def test_a_fault_among_many_channels_does_not_cost_the_ambient_estimate():
    shapes = np.random.default_rng(0).normal(size=(2, 70))
    truth = (0.5, 4.0, shapes[0]), (0.8, 6.0, shapes[1])
    signals = ambient(150, modes=truth) + sum(wave(150, hertz, shape, pct, 70) for hertz, pct, shape in truth)
    signals[2100:2104] += 3 * np.random.default_rng(1).normal(size=(4, 70))
    modes = estimate_modes(signals, RATE_HZ).modes
    assert [nearest(modes, hertz).damping_pct for hertz in (0.5, 0.8)] == pytest.approx([4, 6], abs=0.7)


def test_damping_is_near_the_statistical_bound_and_intervals_are_honest():
    bound_pct = 100 * math.sqrt(-pole(0.5, 4).real / 300) / abs(pole(0.5, 4))
    estimates = [estimate(ambient(300, seed)) for seed in range(40)]
    modes = [nearest(each.modes, 0.5) for each in estimates]
    assert np.sqrt(np.mean([(mode.damping_pct - 4) ** 2 for mode in modes])) < 1.35 * bound_pct
    assert np.mean([low < 4 < high for low, high in (mode.damping_interval_pct for mode in modes)]) >= 0.8
    assert np.median([np.ptp(mode.damping_interval_pct) for mode in modes]) < 1.6 * 3.29 * bound_pct
    assert sum(len(each.modes) != 2 for each in estimates) <= 2


def test_shape_amplitude_and_participation():
    machines = [Machine(name, rating, 20, 5) for name, rating in zip(NAMES, (100, 100, 900, 100), strict=True)]
    mode = nearest(estimate_modes(ambient(600), RATE_HZ, machines=machines, start_s=1000).modes, 0.5)
    np.testing.assert_allclose([mode.shape[name] for name in NAMES], INTER_AREA, atol=0.05)
    assert (mode.channel, mode.unit, mode.time_s) == ("A", "Hz", pytest.approx(1600))
    assert mode.amplitude == pytest.approx(AMBIENT_RAD_S / math.tau, rel=0.2)
    assert mode.participation["C"] == pytest.approx(9 * 0.36 / (1 + 0.64 + 9 * 0.36 + 0.81), abs=0.03)


def test_modes_at_one_frequency_are_told_apart_by_shape():
    modes = estimate(ambient(600, modes=((0.6, 9.0, LOCAL), (0.6, 2.0, INTER_AREA)))).modes
    assert sorted(mode.damping_pct for mode in modes) == pytest.approx([2, 9], abs=1.5)
    assert [mode.frequency_hz for mode in modes] == pytest.approx([0.6, 0.6], rel=0.02)


def test_a_control_mode_above_the_swing_band_is_found():
    modes = estimate(ambient(300, modes=((0.5, 4.0, INTER_AREA), (3.7, 2.0, LOCAL)))).modes
    assert [round(mode.frequency_hz, 1) for mode in modes] == [0.5, 3.7]
    assert modes[1].damping_pct == pytest.approx(2, abs=0.5)


@pytest.mark.parametrize("rate_hz", [5, 10, 25, 60, 120])
def test_any_reporting_rate(rate_hz):
    mode = nearest(estimate(ambient(300, rate_hz=rate_hz), rate_hz).modes, 0.5)
    assert mode.damping_pct == pytest.approx(4, abs=2)


def test_one_signal_of_any_unit_and_offset():
    found = estimate_modes(900 + 1000 * ambient(600)[:, 0], RATE_HZ, ["tie"], units=["MW"])
    assert nearest(found.modes, 0.5).damping_pct == pytest.approx(4, abs=1.5)
    assert nearest(found.modes, 1.2).unit == "MW"


def test_frequency_in_hertz_equals_speed():
    speeds = ambient(300)
    in_hertz = estimate_modes(50 + speeds / math.tau, RATE_HZ, NAMES, units=["Hz"] * 4)
    assert nearest(in_hertz.modes, 0.5).pole == pytest.approx(nearest(estimate(speeds).modes, 0.5).pole, abs=1e-3)


def with_gaps(speeds, random):
    for start in random.integers(0, len(speeds), 8):
        speeds[start : start + random.integers(10, 200)] = np.nan


def with_lost_frames(speeds, random):
    speeds[random.random(speeds.shape) < 0.02] = np.nan


def with_spikes(speeds, random):
    speeds += (random.random(speeds.shape) < 0.003) * random.normal(0, 3, speeds.shape)


def with_a_glitch(speeds, random):
    speeds[4000:4020, 1] += 2


def with_a_lost_pmu(speeds, random):
    speeds[3000:, 2] = np.nan


def with_a_frozen_pmu(speeds, random):
    speeds[:, 3] = 0.1


@pytest.mark.parametrize(
    "spoil", [with_gaps, with_lost_frames, with_spikes, with_a_glitch, with_a_lost_pmu, with_a_frozen_pmu]
)
def test_bad_data_neither_biases_nor_stops_it(spoil):
    shifts_pct = []
    for seed in range(5):
        speeds = ambient(300, seed)
        clean = nearest(estimate(speeds).modes, 0.5)
        spoil(speeds, np.random.default_rng(seed))
        found = estimate(speeds)
        assert all(mode.kind == "natural" for mode in found.modes)
        shifts_pct.append(nearest(found.modes, 0.5).damping_pct - clean.damping_pct)
    assert abs(np.mean(shifts_pct)) < 0.4


def test_a_channel_that_is_mostly_missing_is_left_out_of_the_model_but_not_of_the_shape():
    speeds = ambient(300)
    speeds[3000:, 2] = np.nan
    found = estimate(speeds)
    assert found.channels == ("A", "B", "D")
    assert nearest(found.modes, 0.5).shape["C"] == pytest.approx(-0.6, abs=0.1)


def test_a_wide_fleet_with_gaps_and_a_noisy_station():
    random = np.random.default_rng(0)
    shapes = random.uniform(-1, 1, (2, 300))
    speeds = ambient(200, modes=((0.5, 4.0, shapes[0]), (0.8, 6.0, shapes[1])))
    speeds[:, 7] += random.standard_normal(len(speeds))
    speeds[:, 8] = np.nan
    for channel, start in enumerate(random.integers(0, len(speeds), 300)):
        speeds[start : start + 60, channel] = np.nan
    found = estimate_modes(speeds, RATE_HZ, units=["rad/s"] * 300)
    assert [round(mode.frequency_hz, 1) for mode in found.modes if mode.damping_pct < 10] == [0.5, 0.8]
    shape = nearest(found.modes, 0.5).shape
    assert len(shape) == 128
    named = [name for name in shape if name != "7"]
    assert abs(np.corrcoef([shape[name] for name in named], shapes[0][[int(name) for name in named]])[0, 1]) > 0.99


@pytest.mark.parametrize(
    "signals", [ambient(30), np.empty((0, 4)), np.ones((3, 4)), np.ones((9000, 4)), np.full((9000, 4), np.nan)]
)
def test_too_little_data_is_not_yet(signals):
    found = estimate(signals)
    assert (found.ready, found.modes) == (False, ())
    assert found.reason.startswith("not yet")


def test_noise_alone_has_no_modes():
    for seed in range(5):
        found = estimate(np.random.default_rng(seed).standard_normal((9000, 4)))
        assert (found.ready, found.modes) == (True, ())


def test_refinement_lowers_the_prediction_error():
    accumulator = LagAccumulator(4, 12, 1500)
    accumulator.push(ambient(300, rate_hz=5))
    covariance = accumulator.stacked_covariance(np.eye(4), np.ones(1489, bool)).reshape(48, 48)
    model = canonical_variates(covariance, 4, 2, 2, 1489)
    before, after = (np.linalg.slogdet(m.innovation_covariance)[1] for m in (model, refine(model, covariance)))
    assert after < before - 0.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rate_hz": 0}, "rate_hz"),
        ({"rate_hz": math.nan}, "rate_hz"),
        ({"names": ["A", "A", "B", "C"]}, "'A' is there twice"),
        ({"names": ["A"]}, r"not \(samples, 1\)"),
        ({"units": ["Hz"]}, "1 for 4 channels"),
        ({"method": "prony"}, "prony"),
        ({"method": "covariance"}, "machines"),
        ({"signals": np.ones((10, 4), complex)}, "real"),
        ({"signals": [["a", "b"]]}, "numbers"),
        ({"signals": np.ones((4, 18000))}, "samples, channels"),
        ({"names": NAMES, "machines": [Machine("E", 100, 20, 5)]}, "'E'"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(BadInput, match=message):
        estimate_modes(**{"signals": np.ones((10, 4)), "rate_hz": 30, **arguments})


def test_limits_and_json():
    slow = Mode.from_pole(pole(0.3, 12), 0.01)
    assert slow.pole == pytest.approx(pole(0.3, 12))
    assert slow.is_critical(Limits()) and not slow.is_critical(Limits(max_settling_s=20))
    assert not Mode.from_pole(pole(1.3, 2)).is_critical()
    assert not Mode(0.5, 0, (0, 0), "forced").is_critical()
    growing = json.loads(json.dumps(Mode.from_pole(pole(0.5, -1), math.nan).to_json(), allow_nan=False))
    assert (growing["settling_s"], growing["critical"], growing["damping_interval_pct"]) == (None, True, [None, None])


@pytest.mark.parametrize(
    ("hertz", "rms_hz", "overtone"),
    [(1.138, 3e-6, True), (1.707, 3e-6, True), (1.138, 1e-4, False), (1.06, 3e-6, False)],
)
def test_a_faint_pole_at_a_multiple_of_a_swing_is_its_overtone_whatever_its_decay(hertz, rms_hz, overtone):
    swing = Mode(0.569, 2.1, (1.5, 2.7), amplitude=2.4e-3, unit="Hz")
    weak = Mode(hertz, -0.4, (-0.9, 0.2), amplitude=rms_hz, unit="Hz")
    assert is_overtone_of_any(weak, [swing, weak]) == overtone
