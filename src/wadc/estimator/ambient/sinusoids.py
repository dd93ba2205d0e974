"""Steady sinusoids in a short record, also under a ringdown or at a natural mode's own frequency.

For each frequency, least squares finds the short filter over all channels whose output is nearest to a sinusoid.
Such a filter cancels other modes and the build-up of a resonance. It cannot cancel the slow wander that noise gives
a natural mode, nor a decay. So what comes out steady is forced.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, optimize

from wadc.estimator.signals.components import centred
from wadc.estimator.signals.filters import Decimator

RATE_HZ = 5.0  # faster lines have cycles enough to show in the spectrum
BAND_CYCLES = (0.024, 0.44)  # a sample
TAILS = (1.0, 0.8, 0.6, 0.45)  # of the record, since a forcing may begin in it
LEAST_SAMPLES = 40
LEAST_CYCLES = 3
MAX_TAPS, MAX_LAGS = 64, 20
MAX_MISFIT = 0.3
SHARPNESS = 6.0  # the misfit half a cycle away, over that at the line: many modes together can mimic any frequency
# The variance of the slow wander, for each cycle: a thirtieth of what noise gives a mode with 0.4 % damping.
WANDER_PER_CYCLE, MAX_WANDER = 2e-4, 0.03
PLAIN_SLOPE = 30.0  # over the other slow terms, in power: the swing grows or decays
LEAST_DAMPING = 5e-4  # no slope below this ratio counts
MAX_TRIED = 8


@dataclass(frozen=True)
class Sinusoid:
    frequency_hz: float
    onset: int  # it was not yet steady at this sample
    first: int  # and was from this one to the end


def steady_sinusoids(signals: np.ndarray, rate_hz: float) -> list[Sinusoid]:
    """`signals` are [samples, components], the leading ones first, on scales that can be compared."""
    factor = max(1, round(rate_hz / RATE_HZ))
    slow = Decimator(signals.shape[1], factor).push(signals)
    starts = [round((1 - tail) * len(slow)) for tail in TAILS]
    found: list[Sinusoid] = []
    for onset, first in zip([0, *starts], starts, strict=False):
        for cycles in _steady_frequencies(slow[first:]):
            hertz = cycles * rate_hz / factor
            if factor > 1 and _is_alias(signals[first * factor :], cycles / factor, (1 - cycles) / factor):
                continue
            if all(abs(hertz - known.frequency_hz) * len(signals) / rate_hz > 1 for known in found):
                found.append(Sinusoid(hertz, onset * factor, first * factor))
    return found


def _is_alias(signals: np.ndarray, cycles: float, mirrored: float) -> bool:
    """Whether a line is only what decimation has let through of a larger one, at `mirrored` cycles a sample."""
    waves = np.exp(-1j * math.tau * np.outer([cycles, mirrored], np.arange(len(signals)))) * np.hanning(len(signals))
    here, there = abs(waves @ centred(signals))
    return bool(np.linalg.norm(there) > 3 * np.linalg.norm(here))


def _steady_frequencies(signals: np.ndarray) -> list[float]:
    """In cycles a sample."""
    if np.isfinite(signals).all(axis=1).sum() < LEAST_SAMPLES:
        return []
    times, span = _filter_outputs(signals)
    if len(times) <= 1.1 * span.shape[1]:  # gaps have left so few samples that a filter would fit anything
        return []
    length, slow_terms = np.ptp(times) + 1, np.linalg.qr(np.vander(times / times[-1] - 0.5, 5, increasing=True))[0]

    def misfit(cycles: float, growth: float = 0.0) -> float:
        """The share of that wave which no filter gives. `growth` is in e-folds over the record."""
        wave = np.exp((1j * math.tau * cycles + growth / length) * times)
        missed = 1 - np.sum(abs(wave @ span) ** 2) / np.sum(abs(wave) ** 2)
        return float(missed * len(times) / (len(times) - span.shape[1]))

    def is_steady(cycles: float) -> bool:
        least, count = misfit(cycles), cycles * len(times)
        beside = min(misfit(cycles + side / length) for side in (-0.5, 0.5))
        if count < LEAST_CYCLES or least > MAX_MISFIT or beside < SHARPNESS * least:
            return False
        wave = np.exp(1j * math.tau * cycles * times)
        terms = abs((span @ (wave @ span) * wave.conj()) @ slow_terms) ** 2
        # A filter hides some wander too. A ramp, whose variance is known, shows how much is left to see.
        seen = min(1.0, 12 * ((misfit(cycles, -1) + misfit(cycles, 1)) / 2 - least))
        wander = terms[1:] / terms[0]
        sloping = wander[0] > max(PLAIN_SLOPE * wander[1:].mean(), seen * (math.tau * count * LEAST_DAMPING) ** 2 / 12)
        return bool(not sloping and wander.sum() < seen * min(WANDER_PER_CYCLE * count, MAX_WANDER))

    size, spread_out = fft.next_fast_len(6 * len(signals), real=True), np.zeros((len(signals), span.shape[1]))
    spread_out[times] = span
    missed = 1 - np.sum(abs(fft.rfft(spread_out, size, axis=0)) ** 2, axis=1) / len(times)
    dips = 1 + np.flatnonzero((missed[1:-1] < np.minimum(missed[:-2], missed[2:])) & (missed[1:-1] < MAX_MISFIT))
    dips = dips[(dips > BAND_CYCLES[0] * size) & (dips < BAND_CYCLES[1] * size)]
    best = [
        optimize.minimize_scalar(misfit, bounds=((k - 1) / size, (k + 1) / size), options={"xatol": 1e-3 / size}).x
        for k in dips[np.argsort(missed[dips])[:MAX_TRIED]]
    ]
    return [float(cycles) for cycles in best if is_steady(cycles)]


def _filter_outputs(signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The samples at which a filter has all its inputs, and an orthonormal basis of all that filters can give there."""
    taps = min(int(np.isfinite(signals).all(axis=1).sum()) // 2, MAX_TAPS)
    width = min(signals.shape[1], taps // 3)
    directions = np.linalg.svd(centred(np.diff(signals, axis=0)), full_matrices=False)[2][:width]
    inputs = np.lib.stride_tricks.sliding_window_view(signals @ directions.T, min(MAX_LAGS, taps // width), axis=0)
    inputs = inputs.reshape(len(inputs), -1)
    times = np.flatnonzero(np.isfinite(inputs).all(axis=1))
    return times, np.linalg.qr(np.column_stack([np.ones(len(times)), times, inputs[times]]))[0]
