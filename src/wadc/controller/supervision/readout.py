"""Filters that read each actuator's action back from the PMU data, with the grid's own swing taken out.

Each actuator has two readouts. The wide one combines all signals so that the actuator stands out most from the
ambient noise; it tells of the device and its data. The law's one combines them as the control law does; it tells
what the loop does to the modes. Noise is learnt from the data, since a model knows it only near its modes.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg

from wadc.controller.runtime.watermark import spectrum
from wadc.controller.supervision.modelled_loop import ModelledLoop
from wadc.models.window import SampledSeries, washout

WASHOUT_HZ = 0.3  # of all data here. A gap leaves a step in the angles, which is then gone within two seconds
POINTS = 512  # of the frequency grid on which the filters are made: over a minute, so that resonances do not fold
FILTER_S = 10.0  # the length of each filter
NOISE_MEMORY_S = 2.0  # of the autoregression
ROWS_PER_WEIGHT = 8  # that it needs
NOISE_FLOOR = 0.02  # of the signals' size. No model is right to better than this, however quiet the PMUs are
MATCHED_S = 0.7  # how much of an actuator's response the wide readout waits for
MEASURED_RESPONSE_S, TYPED_RESPONSE_S = 2.5, 0.5  # for how long a response is as the model says
LEAD = 2  # samples by which a response seems to begin before its cause, since it is band-limited
DEEPEST = 1e-3  # of a readout's typical noise power: no frequency is amplified more than one with this much


@dataclass(frozen=True, eq=False)
class Noise:
    """taps[k] times the signals of k samples ago, summed, is white where no actuator moves."""

    taps: np.ndarray  # [lags, signals, signals]
    step_s: float
    usual_error: float  # the rms of that, which is under one by the floor that the fit assumes

    def stirring(self, hertz: np.ndarray) -> np.ndarray:
        """A root of the signals' one-sided spectral density in open loop: [frequencies, signals, signals]."""
        delays = np.exp(-1j * math.tau * np.outer(hertz, np.arange(len(self.taps))) * self.step_s)
        whitener = np.tensordot(delays, self.taps, 1) * washout(hertz, self.step_s, WASHOUT_HZ)[:, None, None]
        return math.sqrt(2 * self.step_s) * np.linalg.inv(whitener)

    @classmethod
    def fit(cls, series: SampledSeries, scales: np.ndarray) -> "Noise | None":
        """By an autoregression that allows for the setpoints, so the loop may be closed. None on too little data."""
        signals, moved = series.signals / scales, series.setpoints[:, series.moved.any(axis=0)]
        count, good = signals.shape[1], np.flatnonzero(series.good)
        lags = min(round(NOISE_MEMORY_S / series.step_s), len(good) // (ROWS_PER_WEIGHT * (count + moved.shape[1])))
        if lags < 2 or not signals.any():
            return None
        rows = good[good >= lags]
        both = np.hstack([signals, moved / (moved.std(axis=0) + 1e-300) * signals.std()])
        regressors = np.hstack([*(both[rows - lag] for lag in range(1, lags + 1)), both[rows, count:]])
        # A kick or a fault would otherwise count for more than minutes of ambient data.
        sizes = np.sum(regressors**2, axis=1) + np.sum(signals[rows] ** 2, axis=1)
        weights = 1 / np.sqrt(np.maximum(sizes / (4 * np.median(sizes) + 1e-300), 1))[:, None]
        regressors, targets = regressors * weights, signals[rows] * weights
        floor = NOISE_FLOOR**2 * np.mean(targets**2)
        gram = regressors.T @ regressors + len(rows) * floor * np.eye(regressors.shape[1])
        solved = linalg.solve(gram, regressors.T @ targets, assume_a="pos")
        errors = targets - regressors @ solved
        past = solved[: lags * both.shape[1]].reshape(lags, -1, count)[:, :count].mT
        taps = np.concatenate([np.eye(count)[None], -past])
        covariance = errors.T @ errors / len(rows) + floor * np.sum(taps @ taps.mT, axis=0)
        scaling = np.linalg.inv(np.linalg.cholesky(covariance))
        return cls(scaling @ taps / scales, series.step_s, float(np.sqrt(np.mean((errors @ scaling.T) ** 2))))


@dataclass(frozen=True, eq=False)
class Readout:
    """A filter for each actuator, with white noise in its output. The arrays are taps: [lags, actuators, inputs]."""

    of_signals: np.ndarray
    of_setpoints: np.ndarray  # what the model says that it then shows

    @classmethod
    def of(cls, combining: np.ndarray, whitened: np.ndarray, whitener: np.ndarray, step_s: float) -> "Readout":
        """From frequency responses: of the combination of whitened signals, of those to setpoints, and to signals."""
        power = np.sum(np.abs(combining) ** 2, axis=2)
        combining = combining / _causal_root(power + DEEPEST * np.median(power, axis=0))[:, :, None]
        # Cut short while it acts on white noise. Cut later, it would let the swing through, which is far larger.
        combining = response_of(taps_of(combining, step_s)[: -round(NOISE_MEMORY_S / step_s)])
        return cls(taps_of(combining @ whitener, step_s), taps_of(combining @ whitened, step_s))

    @property
    def of_own_setpoint(self) -> np.ndarray:
        return np.einsum("lkk->lk", self.of_setpoints)


class Readouts:
    def __init__(self, loop: ModelledLoop, noise: Noise, step_s: float) -> None:
        self.loop, self.step_s, self.usual_error = loop, step_s, noise.usual_error
        hertz = np.maximum(fft.rfftfreq(POINTS, step_s), 1e-3)  # an angle has no finite response at zero
        whitener, grid, law = response_of(noise.taps), loop.grid(hertz), loop.law(1j * math.tau * hertz)
        whitened, colouring = whitener @ grid, np.linalg.inv(whitener)
        late = _delay(hertz, LEAD * step_s)
        self.law = Readout.of(law @ colouring * late, whitened, whitener, step_s)
        self.each_signal = Readout(np.pad(noise.taps, ((LEAD, 0), (0, 0), (0, 0))), taps_of(whitened * late, step_s))

        # Machine data is sure only of how the pushed rotor first gives way. The rest depends on vague local modes.
        trusted_s = MEASURED_RESPONSE_S if loop.is_measured else TYPED_RESPONSE_S
        known = whitened if loop.is_measured else _of_own_rotors(loop, whitened, noise.taps[0])
        lags_s = fft.fftfreq(POINTS, 1 / POINTS)[:, None, None] * step_s
        first = response_of(fft.irfft(known, POINTS, axis=0) * np.exp(-((lags_s / trusted_s) ** 4)))
        # The matched filter: that response, backwards in time, and so late that it is causal.
        density = spectrum(hertz, loop.top_hz) ** 2
        marked = first * density[:, None, None] * late
        early = fft.irfft(marked, POINTS, axis=0)[: LEAD + round(MATCHED_S / step_s)]
        self.wide = Readout.of(response_of(early[::-1].mT), first, whitener, step_s)

        # The variance of the law's setpoints in the closed loop, if the grid is as modelled and as noisy as it was.
        closed = np.linalg.solve(np.eye(law.shape[1]) - law @ grid, law)
        washed = density * np.abs(washout(hertz, step_s, WASHOUT_HZ)) ** 2
        self.feedback = taps_of(law, step_s)
        self.usual_squares = np.sum(np.abs(closed @ colouring) ** 2, axis=2).mean(axis=0)
        self.squares_per_watermark = np.average(np.abs(closed @ grid) ** 2, axis=0, weights=washed)

        # What each mode adds to the law's readout of the actuator's own setpoint, and the same a quarter turn ahead.
        reading = response_of(self.law.of_signals)
        upper = reading @ loop.shapes * loop.drives(hertz).mT
        lower = reading @ loop.shapes.conj() * loop.drives(-hertz).conj().mT
        self.modal = taps_of(np.concatenate([upper + lower, 1j * (upper - lower)], axis=2), step_s)


def response_of(taps: np.ndarray) -> np.ndarray:
    return np.asarray(fft.rfft(taps, POINTS, axis=0))


def taps_of(response: np.ndarray, step_s: float) -> np.ndarray:
    return np.asarray(fft.irfft(response, POINTS, axis=0)[: round(FILTER_S / step_s)])


def _of_own_rotors(loop: ModelledLoop, whitened: np.ndarray, scaling: np.ndarray) -> np.ndarray:
    """Of each whitened response, the part by which the actuator's own rotor departs from its predicted course."""
    grid, each = loop.model.grid, np.arange(len(loop.columns))
    rotors = np.abs(grid.c[loop.rows] @ grid.b[:, loop.columns]).argmax(axis=0)
    alone = loop.seen[:, loop.rows][:, rotors]
    return np.asarray(
        scaling @ alone * (np.linalg.solve(scaling, whitened)[:, None, rotors, each] / alone[rotors, each])
    )


def _delay(hertz: np.ndarray, seconds: float) -> np.ndarray:
    return np.exp(-1j * math.tau * hertz * seconds)[:, None, None]


def _causal_root(power: np.ndarray) -> np.ndarray:
    """The causal filter, with a causal inverse, that gives white noise this power spectrum: by its cepstrum."""
    cepstrum = fft.irfft(np.log(power + 1e-300), POINTS, axis=0)[: POINTS // 2]
    cepstrum[0] /= 2
    return np.exp(response_of(cepstrum))
