"""A free swing as a sum of damped sinusoids on a trend: y = trend + Σ Re(a·exp(λt)).

A matrix pencil gives the poles λ, and least squares refines them. Poles are in 1/s, one of each conjugate pair.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import fft, optimize

TREND_DEGREE = 2  # what bends more than a parabola gets poles of its own
MAX_ORDER = 24
MAX_DELAYS = 80
MAX_DECAY_PER_S = 20.0
MAX_GROWTH = 12.0  # e-folds over the data
ITERATIONS = 12
TRIED_DECAYS_PER_S = (0.4, 0.8, 1.5, 3.0)
OVER_NOISE = 8.0  # in power: noise seldom gives so much to any of the waves that are tried
MAX_ADDED = 3
NOISE_ORDER = 12  # of the autoregression that stands for ambient data: enough for several modes


@lru_cache(maxsize=8)
def _polynomials(count: int, degree: int) -> np.ndarray:
    return np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, count), degree))[0]


def detrended(x: np.ndarray, degree: int = TREND_DEGREE) -> np.ndarray:
    """Each column less its best polynomial."""
    trends = _polynomials(len(x), degree)
    return x - trends @ (trends.T @ x)


class Exponentials:
    """The best fit of given poles to y, which is [samples, components] and has no trend."""

    def __init__(self, poles: np.ndarray, y: np.ndarray, rate_hz: float) -> None:
        self.y, self.rate_hz, self.time_s = y, rate_hz, np.arange(len(y)) / rate_hz
        growth = np.clip(poles.real, -MAX_DECAY_PER_S, MAX_GROWTH / self.time_s[-1])
        self.poles = growth + 1j * np.minimum(abs(poles.imag), math.pi * rate_hz)
        # Each wave is 1 where it is largest.
        self.waves = np.exp(np.outer(self.time_s, self.poles) - np.maximum(self.poles.real, 0) * self.time_s[-1])
        self._design = detrended(np.hstack([self.waves.real, self.waves.imag]))
        self._inverse = np.linalg.pinv(self._design, 1e-9)
        self.residual = y - self._design @ (self._inverse @ y)
        self.misfit = float(np.linalg.norm(self.residual)) / math.sqrt(len(y))  # rms, over all components

    def amplitudes(self, signals: np.ndarray) -> np.ndarray:
        """The complex a of each wave in each of these signals, as [poles, signals]."""
        of_real, of_imaginary = np.split(self._inverse @ signals, 2)
        return of_real - 1j * of_imaginary

    def jacobian(self) -> np.ndarray:
        """The fit's slope by each pole's real part and then by its imaginary part, with the amplitudes kept best."""
        slopes = (self.time_s[:, None] * self.waves)[:, None, :] * self.amplitudes(self.y).T
        slopes = detrended(np.concatenate([slopes.real, -slopes.imag], axis=2).reshape(len(self.y), -1))
        return (slopes - self._design @ (self._inverse @ slopes)).reshape(-1, 2 * len(self.poles))

    def refined(self) -> "Exponentials":
        """With the poles moved to the least squares. A real pole stays real."""
        if not len(self.poles):
            return self
        parts = np.concatenate([self.poles.real, self.poles.imag])
        free = np.concatenate([np.ones(len(self.poles), bool), self.poles.imag > 0])
        size = np.linalg.norm(self.y)

        @lru_cache(maxsize=1)
        def at(*steps: float) -> Exponentials:
            moved = parts.copy()
            moved[free] += steps
            return Exponentials(np.array([1, 1j]) @ moved.reshape(2, -1), self.y, self.rate_hz)

        best = optimize.least_squares(
            lambda x: -at(*x).residual.ravel() / size,
            np.zeros(free.sum()),  # so that the first steps are short
            lambda x: at(*x).jacobian()[:, free] / size,
            max_nfev=ITERATIONS,
            ftol=1e-4,
        )
        return at(*best.x)

    def completed(self, noises: Sequence[np.ndarray], faintest: float) -> "Exponentials":
        """Refined, and with the poles that are missing from it, down to a misfit of `faintest`."""
        fit = self.refined()
        for _ in range(MAX_ADDED):
            if fit.misfit < faintest or (pole := fit._missing_pole(noises)) is None:
                break
            fit = Exponentials(np.append(fit.poles, pole), self.y, self.rate_hz).refined()
        return fit

    def pole_errors(self, noises: Sequence[np.ndarray]) -> np.ndarray:
        """Standard deviations, as [real or imaginary part, poles]. `noises` are stretches of ambient data."""
        sensitivity = np.linalg.pinv(self.jacobian(), 1e-9)
        # The residual is seldom white: what it has at a pole's own frequency is what moves that pole.
        variance = 3 * np.mean([(sensitivity @ each.ravel()) ** 2 for each in self._shifted_residuals()], axis=0)
        if noises:
            variance = np.maximum(variance, np.mean([(sensitivity @ each.ravel()) ** 2 for each in noises], axis=0))
        else:  # the fit has absorbed much of the noise at its own poles, and nothing else shows how much
            variance *= 1.6
        return np.sqrt(variance).reshape(2, -1)

    def _missing_pole(self, noises: Sequence[np.ndarray]) -> complex | None:
        """The damped wave that stands out most from the residual, if any does. A pencil overlooks brief ones."""
        size = 2 * len(self.y)
        fades = np.exp(-np.outer(TRIED_DECAYS_PER_S, self.time_s))[:, :, None]

        def spectrum(x: np.ndarray) -> np.ndarray:
            """[decay, frequency, component] of what the poles so far leave of x."""
            left = x - self._design @ (self._inverse @ x)
            return fft.rfft(fades * left, size, axis=1) / np.linalg.norm(fades, axis=1, keepdims=True)

        waves = spectrum(self.residual)
        others = np.array([spectrum(each) for each in (*self._shifted_residuals()[1:], *noises[-6:])])
        found = np.sum(abs(waves) ** 2, axis=2)
        in_its_shape = np.median(abs(np.sum(others * waves.conj(), axis=3)) ** 2, axis=0) / (found + 1e-300)
        in_any_shape = np.median(np.sum(abs(others) ** 2, axis=3), axis=0)
        found[found < OVER_NOISE * in_its_shape + 2 * in_any_shape] = 0
        decay, place = np.unravel_index(np.argmax(found), found.shape)
        return complex(-TRIED_DECAYS_PER_S[decay], math.tau * place * self.rate_hz / size) if found.any() else None

    def _shifted_residuals(self) -> list[np.ndarray]:
        return [np.roll(self.residual, -k * len(self.y) // 8, axis=0) for k in range(1, 8)]


def pencil(y: np.ndarray, rate_hz: float, noises: Sequence[np.ndarray], faintest: float) -> np.ndarray:
    """The poles of what stands above the noise, and has more than the rms `faintest`."""
    hankel = _hankel(y)
    power, left = np.linalg.eigh(hankel @ hankel.T)
    sizes, left = np.sqrt(abs(power[::-1])), left[:, ::-1]
    noise = np.full(len(sizes), np.median(sizes) * (1 + 3 * math.sqrt(len(hankel) / hankel.shape[1])))
    if noises:
        noise = np.maximum(noise, 1.5 * np.linalg.norm(left.T @ _hankel(noises[-1]), axis=1))
    clear = np.flatnonzero(sizes > np.maximum(noise, faintest * math.sqrt(hankel.size / y.shape[1])))
    order = min(max(2, clear[-1] + 1 if len(clear) else 0), MAX_ORDER, len(sizes) // 2)
    roots = np.linalg.eigvals(np.linalg.lstsq(left[:-1, :order], left[1:, :order], rcond=None)[0])
    roots = roots[(roots.imag > 0) | ((roots.imag == 0) & (roots.real > 0))]
    return np.log(roots + 0j) * rate_hz


def _hankel(y: np.ndarray) -> np.ndarray:
    """[delay, every start of every component], with what a trend would give taken out of each delay."""
    windows = np.lib.stride_tricks.sliding_window_view(y, min(len(y) // 3, MAX_DELAYS), axis=0)
    return detrended(windows.reshape(len(windows), -1)).reshape(-1, windows.shape[2]).T


def stationary_cost(x: np.ndarray) -> np.ndarray:
    """Minus the log-likelihood of each column as stationary noise: Burg's autoregression, of its best order."""
    forward, backward, count = x[1:], x[:-1], len(x)
    cost = best = count / 2 * np.log(np.mean(x**2, axis=0))
    for order in range(1, min(NOISE_ORDER, count // 4) + 1):
        reflection = 2 * np.sum(forward * backward, axis=0) / np.sum(forward**2 + backward**2, axis=0)
        forward, backward = (forward - reflection * backward)[1:], (backward - reflection * forward)[:-1]
        cost = cost + (count - order) / 2 * np.log1p(-(reflection**2)) + 1
        best = np.minimum(best, cost)
    return best
