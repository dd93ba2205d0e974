import numpy as np
import pytest
from scipy.signal import butter, sosfilt

from wadc.estimator.signals.filters import BandPass, Decimator, Despiker


def sine(hertz, rate_hz=30, seconds=60):
    return np.sin(2 * np.pi * hertz * np.arange(seconds * rate_hz) / rate_hz)[:, None]


def test_spikes_go_and_short_gaps_are_bridged_but_a_step_and_a_long_gap_stay():
    clean = sine(0.5)
    clean[1200:] += 20
    spoilt = clean.copy()
    spoilt[[300, 500, 501]] += 30
    spoilt[600], spoilt[700:702], spoilt[900:930] = 1e30, np.nan, np.nan
    despiker = Despiker(1, 30)
    out = np.vstack([despiker.push(block) for block in np.array_split(spoilt, 37)])[despiker.delay :]
    assert despiker.spikes[0] == 3
    assert np.flatnonzero(np.isnan(out)).tolist() == list(range(900, 930))
    assert np.nanmax(abs(out - clean[: len(out)])) < 0.25


def test_the_crests_of_a_swing_after_a_calm_are_no_spikes():
    signal = 1e-6 * np.random.default_rng(0).normal(size=(1800, 1))
    signal[900:] += sine(2)[:900]
    despiker = Despiker(1, 30)
    despiker.push(signal)
    assert despiker.spikes[0] == 0


def test_rounding_does_not_make_spikes_of_a_coarse_channels_steps():
    random = np.random.default_rng(0)
    coarse = 0.01 * np.round(2 * sine(0.1)) + 1e-14 * random.normal(size=(1800, 1))
    coarse[600::100] += 0.01
    despiker = Despiker(1, 30)
    despiker.push(coarse)
    assert despiker.spikes[0] == 0


@pytest.mark.parametrize(("hertz", "gain"), [(0.5, 1), (1.8, 1), (4.3, 0)])
def test_decimation_keeps_its_band_without_delay_and_lets_nothing_alias(hertz, gain):
    decimator = Decimator(1, 6)
    out = np.vstack([decimator.push(block) for block in np.array_split(sine(hertz), 41)])
    assert abs(out - gain * sine(hertz)[::6][: len(out)])[10:].max() < 0.01


def test_decimated_white_noise_is_white():
    out = Decimator(1, 3).push(np.random.default_rng(0).standard_normal((90_000, 1)))[10:, 0]
    assert all(abs(np.corrcoef(out[k:], out[:-k])[0, 1]) < 0.025 for k in range(1, 6))


def test_band_pass_is_scipys_butterworth():
    noise = np.random.default_rng(0).normal(size=(600, 1))
    sections = np.vstack([butter(4, hertz, kind, fs=30, output="sos") for hertz, kind in ((0.5, "high"), (2, "low"))])
    expected = sosfilt(sections, noise - noise[0], axis=0)
    np.testing.assert_allclose(BandPass(1, 30, (0.5, 2.0), order=4).push(noise)[60:], expected[60:], atol=1e-9)


def test_band_pass_does_not_ring_on_a_level_that_changed_during_a_gap():
    signal = 500 + sine(0.5)
    signal[900:] += 100
    signal[880:900] = np.nan
    out = BandPass(1, 30, (0.15, 1.0), order=4).push(signal)
    assert 0.95 < np.nanmax(abs(out[900:])) < 1.1
