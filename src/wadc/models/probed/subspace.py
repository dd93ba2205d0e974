"""From a series to a state-space model: a vector ARX fit, reduced by predictor-based subspace identification."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage

from wadc.models.dynamics import Dynamics
from wadc.models.probed.likelihood import likeliest_states
from wadc.models.window import SampledSeries, lately

MEMORY_S = 5.0
MOST_CHANNELS = 10
ROWS_PER_REGRESSOR = 4
MOST_STATES = 72
NOISE_FLOOR = 0.65  # a state is kept above this share of the largest singular value that noise alone would give
RIDGE = 1e-9
PRIOR_ROWS = 0.3  # as if this many rows had shown no response, which keeps the first seconds of a probe in bounds
LOUD = 6.0  # swing energy over the usual, beyond which a row counts no more
OUTLIER = 8.0  # squared innovation over the usual
# The fit's own covariance takes the states as known, and they are not. These factors, for the states and for the
# setpoints, make its errors those that are found against the true grids of other sites: see benchmarks/model_errors.py.
CALIBRATION = 1.6, 3.5


@dataclass(frozen=True, eq=False)
class Regression:
    """y = direct·u + Σ lagged[k]·[y; u] of k + 1 samples before + e, in principal components and scaled setpoints."""

    series: SampledSeries
    to_channels: np.ndarray
    scales: np.ndarray  # of the setpoints
    rows: np.ndarray  # of the series, that were fitted
    weights: np.ndarray
    regressors: np.ndarray  # for every row: the past, newest first, and then the present setpoints
    gram: np.ndarray
    coefficients: np.ndarray  # [regressors, channels]
    innovation: np.ndarray  # its covariance

    @property
    def channels(self) -> int:
        return self.to_channels.shape[1]

    @property
    def lagged(self) -> np.ndarray:
        """[lags, channels, channels and actuators]"""
        return self.coefficients[: -len(self.scales)].reshape(-1, self.channels + len(self.scales), self.channels).mT

    def spectra(self, hertz: np.ndarray, to_outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ambient spectrum of these outputs; their squared response to each actuator; and how much of that the
        fit's noise would give."""
        delays = np.exp(-1j * math.tau * self.series.step_s * np.outer(hertz, np.arange(len(self.lagged) + 1)))
        summed = np.tensordot(delays[:, 1:], self.lagged, 1)
        through = to_outputs @ np.linalg.inv(np.eye(self.channels) - summed[..., : self.channels])
        response = through @ (summed[..., self.channels :] + self.coefficients[-len(self.scales) :].T)
        ambient = np.sum(through @ self.innovation * through.conj(), axis=(1, 2)).real
        spread = np.array([np.sum(delays @ each * delays.conj(), axis=1).real for _, each in self._by_actuator()])
        return ambient, np.sum(np.abs(response) ** 2, axis=1) / self.scales**2, (ambient * spread).T / self.scales**2

    def significance(self) -> np.ndarray:
        """For each actuator, by how many standard deviations its coefficients stand out from noise (Wald's test)."""
        scores = []
        for coefficients, covariance in self._by_actuator():
            whitened = coefficients @ self.whitener.T
            wald = np.sum(whitened * np.linalg.solve(covariance, whitened))
            scores.append((wald - whitened.size) / math.sqrt(2 * whitened.size))
        return np.array(scores)

    def _by_actuator(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each one's coefficients, from the present backwards, and their covariance for a unit innovation."""
        covariance, count = np.linalg.inv(self.gram), len(self.scales)
        for k in range(count):
            own = [k - count, *range(self.channels + k, len(self.gram) - count, self.channels + count)]
            yield self.coefficients[own], covariance[np.ix_(own, own)]

    @property
    def whitener(self) -> np.ndarray:
        return np.linalg.inv(np.linalg.cholesky(self.innovation))


def regress(
    series: SampledSeries,
    scales: np.ndarray,
    usable: np.ndarray,
    most_channels: int = MOST_CHANNELS,
    memory_s: float = MEMORY_S,
) -> Regression:
    """Fits the `usable` rows. `scales` makes the signals comparable. Raises LinAlgError if the data is too little."""
    lags, actuators = round(memory_s / series.step_s), series.setpoints.shape[1]
    rows = np.flatnonzero(usable & ~lately(~series.good, lags))
    room = len(rows) // (ROWS_PER_REGRESSOR * lags) - actuators
    if room < 1:
        raise np.linalg.LinAlgError("too few rows")
    weights = _calmness(series.signals / scales, series.step_s, rows)
    scaled = series.signals[rows] / scales * weights[:, None]
    variances, directions = np.linalg.eigh(scaled.T @ scaled / len(rows))
    kept = np.flatnonzero(variances > 1e-9 * variances[-1])[-min(most_channels, room) :]
    if not len(kept):
        raise np.linalg.LinAlgError("the signals are constant")
    to_channels = directions[:, kept] / np.sqrt(variances[kept]) / scales[:, None]
    moved = series.moved[rows].sum(axis=0)
    sizes = np.sqrt(np.sum(series.setpoints[rows] ** 2, axis=0) / np.maximum(moved, 1))
    sizes[sizes == 0] = 1.0
    channels, setpoints = series.signals @ to_channels, series.setpoints / sizes
    both = np.pad(np.hstack([channels, setpoints]), ((lags, 0), (0, 0)))
    past = sliding_window_view(both[:-1], lags, axis=0)[..., ::-1].mT
    regressors = np.hstack([past.reshape(len(channels), -1), setpoints])
    prior = np.tile([RIDGE * len(rows)] * len(kept) + [PRIOR_ROWS] * actuators, lags + 1)
    prior = np.diag(np.delete(prior, slice(-len(both.T), -actuators)))

    for _ in range(2):
        given, wanted = regressors[rows] * weights[:, None], channels[rows] * weights[:, None]
        gram = given.T @ given + prior
        coefficients = linalg.cho_solve(linalg.cho_factor(gram), given.T @ wanted)
        errors = wanted - given @ coefficients
        innovation = errors.T @ errors / (len(rows) - len(gram)) + RIDGE * np.eye(len(kept))
        fit = Regression(series, to_channels, sizes, rows, weights, regressors, gram, coefficients, innovation)
        # A switching or a bad frame spoils its own row, and those that have it in their past.
        surprise, spoilt = np.mean((errors @ fit.whitener.T) ** 2, axis=1), np.zeros(len(channels), dtype=bool)
        spoilt[rows] = surprise > max(OUTLIER, 25 / len(kept)) * surprise.mean()
        sound = ~lately(spoilt, lags)[rows]
        if sound.all() or sound.mean() < 0.5:
            break
        rows, weights = rows[sound], weights[sound]
    return fit


def reduce(fit: Regression, refined: bool = False) -> Dynamics:
    """The states are the combinations of the past that tell most about the innovations' future."""
    series, lagged, actuators = fit.series, fit.whitener @ fit.lagged, len(fit.scales)
    lags, channels, width = lagged.shape
    flat = lagged.transpose(1, 0, 2).reshape(channels, -1)
    future = np.vstack([np.pad(flat[:, k * width :], ((0, 0), (0, k * width))) for k in range(lags)])
    strengths, directions = np.linalg.eigh(future @ fit.gram[:-actuators, :-actuators] @ future.T)
    floor = NOISE_FLOOR * (math.sqrt(len(future)) + math.sqrt(lags * width)) ** 2
    order = int(np.clip(np.sum(strengths > floor), 2, MOST_STATES))
    to_states = future.T @ directions[:, -order:] * np.sqrt(len(fit.rows) / strengths[-order:])
    states, setpoints = fit.regressors[:, :-actuators] @ to_states, series.setpoints / fit.scales
    if refined:
        states = likeliest_states(states, series.signals @ fit.to_channels, setpoints, fit.rows, fit.weights)

    rows, weights = fit.rows[:-1], fit.weights[:-1, None]
    given = np.hstack([states, setpoints])[rows] * weights
    wanted = np.hstack([states[rows + 1], series.signals[rows]]) * weights
    spread_root = np.linalg.inv(np.linalg.cholesky(given.T @ given + RIDGE * len(rows) * np.eye(order + actuators)))
    system = wanted.T @ given @ spread_root.T @ spread_root
    errors = wanted - given @ system.T
    noise_root = linalg.qr(errors, mode="r")[0][: errors.shape[1]].T / math.sqrt(len(rows) - order - actuators)
    units = np.concatenate([np.ones(order), fit.scales])
    factors = np.repeat(CALIBRATION, [order, actuators])
    return Dynamics(series.step_s, order, system / units, noise_root, factors * spread_root / units).stabilised()


def _calmness(signals: np.ndarray, step_s: float, rows: np.ndarray) -> np.ndarray:
    """The weight of each row. A large swing is not linear, and must not outweigh the minutes around it."""
    energy = ndimage.uniform_filter1d(np.sum(signals**2, axis=1), round(MEMORY_S / step_s))[rows]
    usual = LOUD * np.quantile(energy, 0.9) + 1e-300
    return np.sqrt(usual / np.maximum(energy, usual))
