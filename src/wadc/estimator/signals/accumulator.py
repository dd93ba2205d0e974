"""Lagged covariances over a sliding window, at a cost per sample that does not depend on the window."""

import math

import numpy as np

from wadc.support.jit import jit


class LagAccumulator:
    """Sₖ = Σₜ xₜ·xₜ₊ₖᵀ for k < `lags`, over the pairs inside the last `window` samples. NaN counts as zero.

    Each sample adds its products and takes away those of the sample that leaves. Rounding would pile up in that,
    and a huge sample would leave its own behind. So a second sum starts from zero and only adds, and replaces the
    first each time that it spans a window: no error outlives two windows.
    """

    def __init__(self, channels: int, lags: int, window: int) -> None:
        self.lags, self.window = lags, max(window, lags)
        self.sums = np.zeros((lags, channels, channels))
        self._fresh = np.zeros_like(self.sums)
        self._ring = np.full((self.window, channels), np.nan)
        self._count = 0

    @property
    def samples(self) -> np.ndarray:
        """Those in the window, the oldest first."""
        return self._ring[np.arange(max(0, self._count - self.window), self._count) % self.window]

    def push(self, block: np.ndarray) -> None:
        if self._count and len(block) < self.window:
            _slide(np.ascontiguousarray(block, float), self._ring, self._count, self.sums, self._fresh)
            self._count += len(block)
            return
        # With nothing to keep, matrix products are quicker.
        block = block[-self.window :]
        self._count = len(block)
        self._ring[: len(block)] = block
        x = np.nan_to_num(self._ring[: len(block)])
        for k in range(min(self.lags, len(x))):
            self.sums[k] = x[: len(x) - k].T @ x[k:]
        self._fresh[:] = self.sums if len(x) < self.window else 0.0

    def stacked_covariance(self, basis: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Cov [yₜ, yₜ₊₁, …] of y = x·basis, as [lag, component, lag, component], over the t that `rows` marks.

        The sums give it for all t, with zeros beyond the window's ends. Taking away the rows that are not wanted
        makes it exact, which matters: a lightly damped mode is so predictable that an edge would swamp its noise.
        """
        lags, width, count = self.lags, basis.shape[1], int(rows.sum())
        lagged = basis.T @ self.sums @ basis
        total = np.empty((lags, width, lags, width))
        for i in range(lags):
            for j in range(i, lags):
                total[i, :, j], total[j, :, i] = lagged[j - i], lagged[j - i].T
        flat = total.reshape(lags * width, lags * width)
        y = np.pad(np.nan_to_num(self.samples) @ basis, ((lags - 1, lags - 1), (0, 0)))
        unwanted = np.flatnonzero(~np.pad(rows, lags - 1))
        row_sum = np.tile(y.sum(axis=0), lags)
        for first in range(0, len(unwanted), 2048):
            stacked = y[unwanted[first : first + 2048, None] + np.arange(lags)].reshape(-1, lags * width)
            flat -= stacked.T @ stacked
            row_sum -= stacked.sum(axis=0)
        flat -= np.outer(row_sum, row_sum / count)
        return total / count


@jit
def _slide(block: np.ndarray, ring: np.ndarray, count: int, sums: np.ndarray, fresh: np.ndarray) -> None:
    lags, channels = sums.shape[:2]
    window = len(ring)
    new, later = np.zeros(channels), np.zeros(channels)
    for t in range(len(block)):
        slot = (count + t) % window
        if count + t >= window:
            for k in range(lags):
                for j in range(channels):
                    later[j] = _or_zero(ring[(slot + k) % window, j])
                for i in range(channels):
                    leaving = _or_zero(ring[slot, i])
                    for j in range(channels):
                        sums[k, i, j] -= leaving * later[j]
        for j in range(channels):
            ring[slot, j], new[j] = block[t, j], _or_zero(block[t, j])
        for k in range(min(lags, count + t + 1)):
            for i in range(channels):
                earlier = _or_zero(ring[(slot - k) % window, i])
                earlier_if_fresh = earlier if k <= slot else 0.0
                for j in range(channels):
                    sums[k, i, j] += earlier * new[j]
                    fresh[k, i, j] += earlier_if_fresh * new[j]
        if slot == window - 1:
            for k in range(lags):
                for i in range(channels):
                    for j in range(channels):
                        sums[k, i, j], fresh[k, i, j] = fresh[k, i, j], 0.0


@jit
def _or_zero(value: float) -> float:
    return 0.0 if math.isnan(value) else value
