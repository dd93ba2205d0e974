import numpy as np
import pytest

from wadc.estimator.signals.accumulator import LagAccumulator
from wadc.estimator.signals.screening import complete_rows


def direct(samples, lags):
    x = np.nan_to_num(samples)
    return np.array([x[: len(x) - k].T @ x[k:] for k in range(lags)])


@pytest.mark.parametrize("block", [1, 7, 49, 50, 120])
def test_sums_equal_those_of_the_window_however_it_is_pushed(block):
    random = np.random.default_rng(block)
    samples = random.standard_normal((363, 3))
    samples[random.random(samples.shape) < 0.05] = np.nan
    accumulator = LagAccumulator(3, 5, 50)
    for first in range(0, len(samples), block):
        accumulator.push(samples[first : first + block])
        window = samples[: first + block][-50:]
        np.testing.assert_array_equal(accumulator.samples, window)
        if len(window) >= 5:
            np.testing.assert_allclose(accumulator.sums, direct(window, 5), atol=1e-11)


def test_a_huge_sample_and_days_of_data_leave_no_error():
    samples = np.random.default_rng(0).standard_normal((1_300_000, 2))  # three days at 5 Hz
    samples[2000] = 1e11
    accumulator = LagAccumulator(2, 4, 1500)
    for first in range(0, len(samples), 1000):
        accumulator.push(samples[first : first + 1000])
    np.testing.assert_allclose(accumulator.sums, direct(samples[-1500:], 4), atol=1e-10)


def test_stacked_covariance_is_that_of_the_chosen_rows():
    random = np.random.default_rng(1)
    samples, basis = 5 + random.standard_normal((200, 3)), random.standard_normal((3, 2))
    samples[90:95, 1] = np.nan
    accumulator = LagAccumulator(3, 4, 200)
    accumulator.push(samples)
    rows = complete_rows(np.isfinite(samples).all(axis=1), 4)
    rows[20:30] = False
    stacked = np.array([(samples[t : t + 4] @ basis).ravel() for t in np.flatnonzero(rows)])
    found = accumulator.stacked_covariance(basis, rows).reshape(8, 8)
    np.testing.assert_allclose(found, np.cov(stacked.T, bias=True), atol=1e-11)
