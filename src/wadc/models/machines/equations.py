"""The swing equations as a regression on thinned data, with its instruments and its weights."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, signal

from wadc.models.machines.window import Swings

SLOWEST_WANDER_PER_S, FASTEST_WANDER_PER_S = 0.1, 1.0
INSTRUMENT_LAG = 4  # samples; the first whose angles are in no term of the equation
NARROWEST_RAD_S, WIDEST_RAD_S = 1.2, 4.5  # of an instrument's filter
DRIFT_RAD_S = 0.7  # instruments fade below this, where governors and exciters rule and not the swing equations
NOTCH_WIDTH_RAD_S = 0.15
BURST_S, HIGHEST_BURST_HZ = 8.0, 2.5


@dataclass(frozen=True)
class Equations:
    """target + regressors·[J, C]ᵀ = disturbance, a row for each sample. Rows without data are zero.

    Loads wander, as white noise behind 1/(s + wander). Every term has been through s + wander, which leaves the
    disturbance with no memory beyond a few samples.
    """

    target: np.ndarray
    regressors: np.ndarray
    speeds: np.ndarray
    usable: np.ndarray
    step_s: float

    @classmethod
    def of(cls, swings: Swings, basis: np.ndarray, wander_per_s: float) -> "Equations":
        """The last column of `basis` is the common motion."""
        step_s, complete = swings.step_s, swings.complete
        speeds = swings.speed_rad_s @ (swings.inertia_mw[:, None] * basis)
        speeds[:, -1] -= speeds[complete, -1].mean()
        speeds[~complete] = 0
        # Speeds hold the s already. The leak lets the angle that is lost in a gap be forgotten.
        rest = [1, -np.exp(-wander_per_s * step_s)], [1, -np.exp(-SLOWEST_WANDER_PER_S * step_s)]
        speed, force = (
            signal.lfilter(*rest, each, axis=0) for each in (speeds, np.nan_to_num(swings.power_mw) @ basis)
        )
        last, earlier = _delayed(speed, 1), _delayed(speed, 2)
        target = (speed - 2 * last + earlier) / step_s**2 - (force - _delayed(force, 1)) / step_s
        # Numerov's weights keep the frequencies right up to a quarter of the sampling rate.
        regressors = np.hstack([(speed + 10 * last + earlier) / 12, (speed - earlier) / (2 * step_s)])
        usable = complete & _delayed(complete, 1) & _delayed(complete, 2)
        target[~usable], regressors[~usable] = 0, 0
        return cls(target, regressors, speeds, usable, step_s)

    def residuals(self, coefficients: np.ndarray) -> np.ndarray:
        return self.target + self.regressors @ coefficients.T

    def instruments(
        self,
        speeds: np.ndarray,
        centres_rad_s: np.ndarray,
        weights: np.ndarray,
        forced_hz: Sequence[float],
        widths_rad_s: np.ndarray | float = NARROWEST_RAD_S,
    ) -> np.ndarray:
        """Each column's past around its own frequency, as a weighted phasor that is deaf to forced oscillations."""
        past = _delayed(speeds * (weights[:, None] > 0), INSTRUMENT_LAG).T
        past = signal.lfilter([1, -1], [1, -np.exp(-DRIFT_RAD_S * self.step_s)], past)
        for hertz in forced_hz:
            if 0 < hertz < 0.5 / self.step_s:
                quality = np.pi * hertz / NOTCH_WIDTH_RAD_S
                past = signal.lfilter(*signal.iirnotch(hertz, quality, fs=1 / self.step_s), past)
        poles = np.exp((1j * centres_rad_s - widths_rad_s) * self.step_s)
        rung = [signal.lfilter([1, 1], [1, -pole], own) for pole, own in zip(poles, past, strict=True)]
        return (np.array(rung) * weights).T

    def widths_rad_s(self, residuals: np.ndarray, weights: np.ndarray, centres_rad_s: np.ndarray) -> np.ndarray:
        """A wide filter is quick, so it foretells a damped swing better. It may reach to where PMU noise takes over."""
        power, angular = band_power(residuals * weights[:, None], self.step_s)
        near = np.abs(angular[:, None] - centres_rad_s) < NARROWEST_RAD_S
        loads = np.sum(power * near, axis=0) / np.maximum(near.sum(axis=0), 1)
        noise = power[-len(power) // 5 :].mean(axis=0) + 1e-300  # a third difference, so it rises as the sixth power
        return np.clip(2 / self.step_s * (loads / noise) ** (1 / 6) - centres_rad_s, NARROWEST_RAD_S, WIDEST_RAD_S)

    def weights(self, residuals: np.ndarray) -> np.ndarray:
        """One for an ordinary sample, less where the model fits badly, and zero around a kick, a spike or a gap."""
        if not self.usable.any():
            return np.zeros(len(residuals))
        usual = np.median(np.abs(residuals[self.usable][::3]), axis=0) / 0.6745
        squares = (residuals / np.maximum(usual, 1e-12)) ** 2
        excess, worst = squares.mean(axis=1), squares.max(axis=1)
        # Weights that followed ordinary noise would be correlated with it, hence the wide dead band.
        calm = self.usable / np.maximum(ndimage.uniform_filter1d(np.minimum(excess, 1e6), 9) / 4, 1)
        struck = ndimage.maximum_filter1d(worst > np.maximum(16 * ndimage.median_filter(worst, 25), 30), 5)
        # Noise is far larger at high frequencies than at the modes', and a sudden edge would spread it onto them.
        calm = ndimage.minimum_filter1d(calm * ~struck, 7, mode="constant")
        return ndimage.convolve1d(calm, np.array([1, 6, 15, 20, 15, 6, 1]) / 64, mode="constant")

    def outside_bursts(self, series: np.ndarray) -> np.ndarray:
        """Weights that are zero while a column is far stronger, at some frequency, than it is most of the time.

        A forcing that comes and goes hides below the broadband noise, and would pass for a mode with no damping.
        """
        span = round(BURST_S / self.step_s)
        if len(series) < 4 * span:
            return np.ones(len(series))
        starts = np.unique(np.append(np.arange(0, len(series) - span, span // 2), len(series) - span))
        pieces = sliding_window_view(series, span, axis=0)[starts] * signal.windows.hann(span)
        whole = sliding_window_view(self.usable, span)[starts].all(axis=1)
        if whole.sum() < 4:
            return np.ones(len(series))
        power = np.abs(fft.rfft(pieces)[:, :, 1 : round(BURST_S * HIGHEST_BURST_HZ)]) ** 2
        excess = (power / (np.median(power[whole], axis=0) + 1e-300)).max(axis=(1, 2))
        weights = np.ones(len(series))
        # The largest of so many exponential variables, over a median that is itself uncertain.
        for start in starts[excess > (2 + 12 / whole.sum()) * (np.log(power[0].size) + 4)]:
            weights[start : start + span] = 0
        return ndimage.uniform_filter1d(weights, span // 8) if weights.mean() > 0.4 else np.ones(len(series))

    def wander_per_s(self, residuals: np.ndarray, weights: np.ndarray, assumed: float) -> float:
        """How fast the loads forget, from the memory that is left in the residuals of the swings."""
        residuals = residuals[:, :-1] * weights[:, None]
        level = signal.lfilter([0, self.step_s], [1, -np.exp(-assumed * self.step_s)], residuals, axis=0)
        past = _delayed(signal.lfilter(*signal.butter(2, 0.2, fs=1 / self.step_s), level, axis=0), INSTRUMENT_LAG)
        past /= np.sum(past**2, axis=0) + 1e-300
        memory = np.sum(past * level)
        more = -np.sum(past * residuals) / memory if memory > 0 else 0.0
        return float(np.clip(assumed + more, SLOWEST_WANDER_PER_S, FASTEST_WANDER_PER_S))


def spectrum(series: np.ndarray, step_s: float) -> tuple[np.ndarray, np.ndarray]:
    """Of each column, and its frequencies in rad/s."""
    length = fft.next_fast_len(len(series), real=True)
    return fft.rfft(series, length, axis=0), 2 * np.pi * fft.rfftfreq(length, step_s)


def band_power(series: np.ndarray, step_s: float) -> tuple[np.ndarray, np.ndarray]:
    """The periodogram, averaged over bands of about 0.1 Hz, and their frequencies in rad/s."""
    lines, angular = spectrum(series, step_s)
    width = max(round(0.6 / angular[1]), 4)
    bands = len(lines) // width
    power = np.abs(lines[: bands * width]) ** 2
    return power.reshape(bands, width, -1).mean(axis=1), angular[width // 2 :: width][:bands]


def _delayed(series: np.ndarray, samples: int) -> np.ndarray:
    return np.concatenate([np.zeros_like(series[:samples]), series[:-samples]])
