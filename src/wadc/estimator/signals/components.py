"""The few combinations of many channels that carry their swings."""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

Emphasis = Callable[[np.ndarray], np.ndarray]  # frequencies in Hz to weights

LOUDEST = 4.0  # times the median speed channel: a louder one is turned down, so that a bad PMU cannot take over
OTHERS_SHARE = 0.25  # of the components, for channels that are not speeds
ENOUGH_SPEEDS = 32  # with so many components speeds show every mode, and powers would only add the loads' states
OVER_NOISE = 1.6  # a component's power over the mean of those behind it
LEAST_REPRODUCED = 0.45  # of its power, on data that it was not picked from
MAX_LOST = 0.25  # of a component's weight, in channels that are missing
LOUD_S = 12.0  # what is twice as loud as any stretch of this length is a disturbance
NOISE_SAMPLES = 300  # enough to know a channel's noise to a tenth
LEAST_NOISE = 0.01  # of a channel's rms: one that is coarsely rounded mostly stands still, and only looks clean
BATCH = 128  # channels: more are taken in batches and in single precision, to spare memory


def batches(count: int) -> list[slice]:
    return [slice(first, first + BATCH) for first in range(0, count, BATCH)]


def centred(signals: np.ndarray) -> np.ndarray:
    """Each channel about its mean, and zero in its gaps."""
    present = np.isfinite(signals)
    if len(signals) and present.all():
        return signals - (signals.sum(axis=0, dtype=float) / len(signals)).astype(signals.dtype)
    filled = np.where(present, signals, 0)
    filled -= (filled.sum(axis=0, dtype=float) / np.maximum(present.sum(axis=0), 1)).astype(filled.dtype)
    filled *= present
    return filled


def fill_with_mean_speed(speeds: np.ndarray) -> np.ndarray:
    """Fills each missing speed with the mean of those present, or with zero."""
    present = np.isfinite(speeds)
    mean = np.where(present, speeds, 0).sum(axis=1) / np.maximum(present.sum(axis=1), 1)
    return np.where(present, speeds, mean[:, None].astype(speeds.dtype))


def fault_weights(signals: np.ndarray, rate_hz: float) -> np.ndarray:
    """A weight for each step between samples, which turns a fault down, so that it does not drown all else."""
    power = np.nan_to_num(np.diff(signals[:, :: 1 + signals.shape[1] // 12], axis=0).astype(float)) ** 2
    loudness = power @ (1 / (power.mean(axis=0) + 1e-100))
    loudness = abs(ndimage.uniform_filter1d(loudness, max(1, round(2 * rate_hz)))) + 1e-100
    usual = np.quantile(loudness, max(0.5, 1 - LOUD_S * rate_hz / len(loudness)))
    return np.minimum(1, 2 * np.sqrt(usual / loudness)).astype(signals.dtype)[:, None]


def band_spectrum(signals: np.ndarray, rate_hz: float, emphasis: Emphasis) -> np.ndarray:
    """[real parts and then imaginary ones, channels], whose products are the covariances in the emphasised band.

    It goes through the differences between samples, so that neither drift nor the edges of gaps leak into the band.
    """
    count, channels = signals.shape
    size = fft.next_fast_len(count - 1, real=True)
    cycles = np.fft.rfftfreq(size)[1:]
    weights = emphasis(cycles * rate_hz) / np.sin(np.pi * cycles) / np.sqrt(2 * count * size)
    kept = np.flatnonzero(weights)
    spectrum = np.empty((2, len(kept), channels), np.float32 if channels > BATCH else float)
    weight = fault_weights(signals, rate_hz)
    for batch in batches(channels):
        steps = np.diff(signals[:, batch], axis=0) * weight
        steps[np.isnan(steps)] = 0
        bins = fft.rfft(steps, size, axis=0)[kept + 1] * weights[kept, None].astype(steps.dtype)
        spectrum[0, :, batch], spectrum[1, :, batch] = bins.real, bins.imag
    return spectrum.reshape(-1, channels)


def band_rms(spectrum: np.ndarray) -> np.ndarray:
    """Each channel's rms in the band."""
    return np.sqrt(np.einsum("ij,ij->j", spectrum, spectrum), dtype=float)


def matmul(large: np.ndarray, small: np.ndarray) -> np.ndarray:
    """The matrix product, without a copy of `large` in double precision."""
    return (large @ small.astype(large.dtype)).astype(float, copy=False)


def choose_basis(
    spectrum: np.ndarray, chosen: np.ndarray, is_speed: np.ndarray, count: int, keep_noise: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """At most `count` components of rms 1, as [channels, components], and which of them are relative speeds.

    First the speeds' principal components about their mean, then that mean, then the other channels' components.
    """
    spread = band_rms(spectrum) * chosen
    speeds, others = is_speed & (spread > 0), ~is_speed & (spread > 0)
    inverse = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    for_others = min(others.sum(), round(OTHERS_SHARE * count)) if count < ENOUGH_SPEEDS else 0
    leading = _principal if keep_noise else _above_noise
    relative = common = rest = np.zeros((len(spread), 0))
    if speeds.any():
        gains = np.minimum(1, LOUDEST * np.median(spread[speeds]) * inverse) * speeds
        common = (gains**2 / np.sum(gains**2))[:, None]
        relative = leading(spectrum, gains, min(speeds.sum(), count - for_others) - 1, about=common)
    if others.any():
        room = min(others.sum(), count - relative.shape[1] - common.shape[1])
        rest = leading(spectrum, inverse * others, room, about=np.zeros((len(spread), 1)))
    basis = np.hstack([relative, common, rest])
    size = np.linalg.norm(matmul(spectrum, basis), axis=0)
    real = size > 1e-5 * (spread @ abs(basis))  # not just what rounding leaves of channels that cancel
    return basis[:, real] / size[real], (np.arange(len(size)) < relative.shape[1])[real]


def clearest_components(
    signals: np.ndarray, rate_hz: float, is_speed: np.ndarray, band_hz: tuple[float, float], count: int
) -> np.ndarray:
    """The combinations of channels that stand highest above the instruments' noise, as [samples, components].

    Unlike `choose_basis`, it favours no kind of channel: a line's power is often far cleaner than a bus's frequency.
    """
    spectrum = band_spectrum(signals, rate_hz, lambda hertz: hertz * (hertz >= band_hz[0]) * (hertz <= band_hz[1]))
    spread = band_rms(spectrum)
    # Fourth differences leave little of a swing, and their median nothing of a fault.
    rough = np.sort(abs(np.diff(signals[-NOISE_SAMPLES:], 4, axis=0)), axis=0)
    middle = rough[np.isfinite(rough).sum(axis=0) // 2, np.arange(len(spread))]
    noise = np.hypot(np.where(np.isnan(middle), 10 * spread, middle), LEAST_NOISE * spread)
    gains = np.divide(1, noise, out=np.zeros_like(spread), where=spread > 0)
    return project(signals, _principal(spectrum, gains, count, about=np.zeros((len(spread), 1))), is_speed)


def _above_noise(spectrum: np.ndarray, gains: np.ndarray, count: int, about: np.ndarray) -> np.ndarray:
    """`_principal`, less the trailing components that are only noise which happens to line up.

    Picked from many channels, such a component has peaks of its own, which would pass for modes. A spectrum's real
    and imaginary parts are independent, so a true component of the one stands out in the other too.
    """
    found = _principal(spectrum, gains, count, about)
    dimensions = np.count_nonzero(gains) - about.any()
    if found.shape[1] < count or count >= dimensions or count <= 2:  # nothing was picked
        return found
    halves, power = np.split(spectrum, 2), np.zeros(count)
    for first, second in (halves, halves[::-1]):
        trial = _principal(first, gains, count, about)
        power[: trial.shape[1]] += np.sum(matmul(second, trial) ** 2, axis=0)
    total = np.sum((gains * band_rms(spectrum)) ** 2) - np.sum(gains**2) * np.sum(matmul(spectrum, about) ** 2)
    rest = (total - np.cumsum(power)) / (dimensions - 1 - np.arange(count))
    real = (power > OVER_NOISE * rest) & (power > LEAST_REPRODUCED * np.sum(matmul(spectrum, found) ** 2, axis=0))
    return found[:, : max(2, int(np.argmin(np.append(real, False))))]


def _principal(spectrum: np.ndarray, gains: np.ndarray, count: int, about: np.ndarray) -> np.ndarray:
    """Weights on the channels for the leading components of (spectrum − spectrum·about)·diag(gains).

    For many channels they are sought in the span that a seeded random range finder gives.
    """

    def weights(directions: np.ndarray) -> np.ndarray:
        scaled = gains[:, None] * directions
        return scaled - about * scaled.sum(axis=0)

    def directions_of(series: np.ndarray) -> np.ndarray:
        back = matmul(spectrum.T, series)
        return np.linalg.qr(gains[:, None] * (back - about.T @ back))[0]

    if count <= 0:
        return np.zeros((len(gains), 0))
    if len(gains) <= BATCH:
        span = weights(np.eye(len(gains)))
    else:
        span = weights(directions_of(np.random.default_rng(0).standard_normal((len(spectrum), count + 8))))
        span = weights(directions_of(np.linalg.qr(matmul(spectrum, span))[0]))
    series = matmul(spectrum, span)
    power, directions = np.linalg.eigh(series.T @ series)
    return span @ directions[:, ::-1][:, : min(count, np.sum(power > 1e-10 * power[-1]))]


def project(signals: np.ndarray, basis: np.ndarray, is_speed: np.ndarray) -> np.ndarray:
    """signals·basis, made up for the channels that are missing, or NaN where those are too many."""
    present = np.isfinite(signals)
    # A speed that is missing follows the others; any other channel is at its mean.
    total, count = np.zeros((2, len(signals)))
    for batch in batches(len(is_speed)):
        total += np.where(present[:, batch], signals[:, batch], 0) @ is_speed[batch].astype(float)
        count += present[:, batch] @ is_speed[batch].astype(np.float32)
    fleet = total / np.maximum(count, 1)
    shares = basis**2 / np.sum(basis**2, axis=0)
    swing, lost = np.zeros((2, len(signals), basis.shape[1]))
    for batch in batches(len(is_speed)):
        swing += matmul(
            centred(signals[:, batch] - np.outer(fleet, is_speed[batch]).astype(signals.dtype)), basis[batch]
        )
        lost += matmul((~present[:, batch]).astype(np.float32), shares[batch])
    return swing / np.where(lost > MAX_LOST, np.nan, 1 - lost) + np.outer(fleet, is_speed @ basis)
