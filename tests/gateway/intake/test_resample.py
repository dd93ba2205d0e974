import numpy as np
import pytest

from wadc.gateway.intake.resample import Resampler
from wadc.gateway.messages.quality import FLAGGED

START_S = 1_700_000_000


def resample(source_hz, common_hz, signal, seconds=None, flagged=()):
    resampler, samples = Resampler(source_hz, common_hz), []
    for k, second in enumerate(np.arange(4 * source_hz) / source_hz if seconds is None else seconds):
        quality = np.array([FLAGGED * (k in flagged)], dtype=np.uint8)
        time_s, values = START_S + second, np.array([[signal(second)]])
        tick = resampler.tick_as_it_is(time_s)
        samples += resampler.resample(time_s, values, quality) if tick is None else [(tick, values, quality)]
    ticks, values, quality = (np.array(column).ravel() for column in zip(*samples, strict=True))
    return ticks / common_hz - START_S, values, quality


@pytest.mark.parametrize(("source_hz", "common_hz"), [(60, 30), (120, 30), (60, 50), (50, 30), (25, 50), (30, 30)])
def test_a_swing_keeps_its_size_and_phase(source_hz, common_hz):
    seconds, values, _ = resample(source_hz, common_hz, lambda t: np.sin(4 * t) + 3 * t)
    assert np.allclose(np.diff(seconds), 1 / common_hz, atol=1e-5)
    assert np.abs(values - np.sin(4 * seconds) - 3 * seconds).max() < 0.004


@pytest.mark.parametrize(("source_hz", "common_hz"), [(60, 30), (120, 30), (50, 25), (60, 20)])
def test_what_would_fold_onto_a_swing_is_removed(source_hz, common_hz):
    _, values, _ = resample(source_hz, common_hz, lambda t: np.cos(2 * np.pi * (common_hz - 0.6) * t))
    assert np.abs(values[1:]).max() < 0.005


def test_timestamps_off_the_grid_are_interpolated():
    stamps = 0.007 + np.cumsum(np.random.default_rng(1).uniform(0.0335, 0.036, 200))
    seconds, values, _ = resample(30, 30, lambda t: 5 * t, stamps)
    assert np.allclose(np.diff(seconds), 1 / 30, atol=1e-5)
    assert np.abs(values - 5 * seconds).max() < 0.006


def test_timestamps_cut_to_a_millisecond_pass_untouched():
    _, values, _ = resample(30, 30, lambda t: t, stamps := np.floor(np.arange(90) / 30 * 1000) / 1000)
    assert np.array_equal(values, stamps)


@pytest.mark.parametrize(("source_hz", "common_hz"), [(60, 50), (30, 50)])
def test_frozen_values_stay_exactly_frozen(source_hz, common_hz):
    assert set(resample(source_hz, common_hz, lambda t: 11547.0053)[1]) == {11547.0053}


def test_nothing_is_drawn_across_a_gap():
    seconds, _, _ = resample(60, 30, lambda t: t, np.r_[0:60, 90:150] / 60)
    assert not ((seconds > 1.01) & (seconds < 1.49)).any()


def test_a_flagged_frame_marks_each_sample_that_it_touches():
    _, _, quality = resample(60, 30, lambda t: t, flagged={21})
    assert np.flatnonzero(quality).tolist() == [10, 11]
