"""Steady sinusoids in a short record, also under a ringdown or at a natural mode's own frequency.

For each frequency, least squares finds the short filter over all channels whose output is nearest to a sinusoid.
Such a filter cancels other modes and the build-up of a resonance. It cannot cancel the wander that noise gives a
natural mode: with the time constant τ, that leaves the share m ≈ T/3τ of a sinusoid unexplained over a time T.

Many modes together can mimic any wave, and so hide some of the wander. A sinusoid whose height is a ramp shows how
much: if the filters miss the share c of that, they leave the share c of a wander in sight. So the oscillation keeps
its height and phase as well as a natural mode would with the time constant

    τ = c·T / 3m,

its coherence time. It is forced if that is far longer than any natural mode's.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from wadc.estimator.signals.components import centred, clearest_components
from wadc.estimator.signals.filters import Decimator
from wadc.estimator.signals.screening import with_ridge

RATE_HZ = 7.0  # faster lines have cycles enough to show in the spectrum
LOWEST_HZ, TOP_CYCLES = 0.12, 0.32  # above that many cycles a sample, decimation lets aliases through
COMPONENTS = 16
TAILS = (1.0, 0.85, 0.7, 0.55, 0.4)  # of the record, since a forcing may begin in it
LEAST_S, LEAST_CYCLES = 8.0, 3
TAPS_PER_S, MAX_TAPS = 2.0, 72  # with more, a filter fits the noise
LEAST_LAGS, MAX_LAGS = 4, 48
MAX_TRIED = 6  # frequencies in each tail

# At 1 Hz. Modes with 0.7 to 2 % damping, whose time constants are under 25 s there, pass it in about one short record
# of fifty. Slower modes ring for longer, though for fewer cycles, so the limit goes with the square root of the period.
FORCED_COHERENCE_S = 620.0
SWELL_CREDIT = (0.5, 4.0)  # the least and the most: see `_swell_credit`
# Of what a filter misses, the slow part is surely wander, and the fast part mostly the instruments' noise.
SLOW_BINS, FAST_WEIGHT = 3, 0.25
DECAY_WEIGHT = 1.5  # on top: a free swing decays, and a forced one has no reason to
# A slope with this much power over the wander's other slow terms is a free swing's, however slight. A filter leaves
# some decay of a large ringdown behind, so that must be as plain as only a simulator makes it.
PLAIN_GROWTH, PLAIN_DECAY = 30.0, 1000.0
LEAST_DAMPING = 5e-4  # no slope below this ratio counts


@dataclass(frozen=True)
class Sinusoid:
    frequency_hz: float
    onset: int  # it was not yet steady at this sample
    first: int  # and was from this one to the end


def steady_sinusoids(signals: np.ndarray, rate_hz: float, is_speed: np.ndarray) -> list[Sinusoid]:
    """The forced oscillations that last to the end of [samples, channels], by rising frequency."""
    factor = max(1, round(rate_hz / RATE_HZ))
    slow_hz = rate_hz / factor
    components = clearest_components(signals, rate_hz, is_speed, (LOWEST_HZ, TOP_CYCLES * slow_hz), COMPONENTS)
    if not components.shape[1]:
        return []
    slow = Decimator(components.shape[1], factor).push(components)
    starts = [round((1 - tail) * len(slow)) for tail in TAILS]
    found: list[Sinusoid] = []
    for onset, first in zip([0, *starts], starts, strict=False):
        for hertz, coherence_s in _steadiest(slow[first:], slow_hz):
            needed_s = FORCED_COHERENCE_S / math.sqrt(hertz)
            known = any(abs(hertz - other.frequency_hz) * len(slow) / slow_hz < 1 for other in found)
            if known or coherence_s * SWELL_CREDIT[1] < needed_s:
                continue
            if coherence_s * _swell_credit(slow, first, hertz / slow_hz) > needed_s:
                found.append(Sinusoid(hertz, onset * factor, first * factor))
    return sorted(found, key=lambda sinusoid: sinusoid.frequency_hz)


def _swell_credit(signals: np.ndarray, first: int, cycles: float) -> float:
    """How much the coherence of a tail counts, beside that of a whole record.

    Among a natural mode's ups and downs some stretch is always level, so it counts for less, unless the swing has
    risen from much lower, as noise seldom makes it.
    """
    if not first:
        return 1.0
    turned = centred(np.diff(signals, axis=0)) * np.exp(-1j * math.tau * cycles * np.arange(len(signals) - 1))[:, None]

    def height(start: int, count: int) -> float:
        taper = np.hanning(count + 2)[1:-1]
        return float(np.linalg.norm(taper @ turned[start : start + count]) / taper.sum())

    count = min(first, max(round(2 / cycles), first // 3))
    starts = [k for k in (0, (first - count) // 2, first - count) if np.isfinite(signals[k : k + count]).mean() > 0.5]
    before = min((height(start, count) for start in starts), default=math.inf)
    return float(np.clip(height(first, len(turned) - first) / (2 * before + 1e-100), *SWELL_CREDIT))


def _steadiest(signals: np.ndarray, rate_hz: float) -> list[tuple[float, float]]:
    """The frequencies in Hz that filters give best, each with its coherence time in s."""
    if np.isfinite(signals).all(axis=1).sum() < LEAST_S * rate_hz:
        return []
    times, span = _filter_outputs(signals, rate_hz)
    if len(times) <= 1.5 * span.shape[1]:  # gaps have left so few samples that a filter would fit anything
        return []
    size, spread_out = fft.next_fast_len(4 * len(signals), real=True), np.zeros((span.shape[1], len(signals)), "f")
    spread_out[:, times] = span.T
    given = np.sum(abs(fft.rfft(spread_out, size)) ** 2, axis=0) / len(times)
    peaks = 1 + np.flatnonzero(given[1:-1] > np.maximum(0.5, np.maximum(given[:-2], given[2:])))
    peaks = peaks[(peaks > size * max(LOWEST_HZ / rate_hz, LEAST_CYCLES / len(times))) & (peaks < size * TOP_CYCLES)]
    tried_hz = peaks[np.argsort(-given[peaks])[:MAX_TRIED]] * rate_hz / size
    return [_coherence(span, times / rate_hz, hertz, len(times) / rate_hz) for hertz in tried_hz]


def _coherence(span: np.ndarray, times_s: np.ndarray, hertz: float, seconds: float) -> tuple[float, float]:
    """The frequency of the steadiest oscillation nearby, and its coherence time: zero if it plainly grows or decays."""
    count, spread_s = len(times_s), times_s.std()
    ramp = (times_s - times_s.mean()) / spread_s
    for _ in range(3):  # Gauss-Newton steps: the ramp is the wave's derivative by its pole
        wave = np.exp(1j * math.tau * hertz * times_s)
        waves = np.array([wave.real, wave.imag, ramp * wave.real, ramp * wave.imag])
        parts = waves - (waves @ span) @ span.T
        missed, missed_ramp = (parts[::2] + 1j * parts[1::2]) * wave.conj()
        c = np.vdot(missed_ramp, missed_ramp).real / count
        slope = -np.vdot(missed_ramp, missed) / (c * count)
        hertz += np.clip(slope.imag / (math.tau * spread_s), -0.2 / seconds, 0.2 / seconds)

    growth = slope.real  # in e-folds over `spread_s`
    bends = (missed + slope * missed_ramp) @ np.linalg.qr(np.vander(ramp, 5, increasing=True))[0][:, 2:]
    plain = (growth * c) ** 2 * count > (PLAIN_GROWTH if growth > 0 else PLAIN_DECAY) * np.mean(abs(bends) ** 2)
    if plain and abs(growth) / spread_s > LEAST_DAMPING * math.tau * hertz:
        return float(hertz), 0.0
    shares = abs(fft.fft(missed) / count) ** 2
    slow = shares[1 : SLOW_BINS + 1].sum() + shares[-SLOW_BINS:].sum()
    m = slow + FAST_WEIGHT * (shares.sum() - slow) + DECAY_WEIGHT * c * min(growth, 0) ** 2
    return float(hertz), float(c * seconds / (3 * m + 1e-12))


def _filter_outputs(signals: np.ndarray, rate_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """The samples at which a filter has all its inputs, and an orthonormal basis of all that filters can give there."""
    taps = min(int(np.isfinite(signals).all(axis=1).sum() / rate_hz * TAPS_PER_S), MAX_TAPS)
    width = min(signals.shape[1], taps // LEAST_LAGS)
    steps = centred(np.diff(signals, axis=0))
    directions = np.linalg.eigh(steps.T @ steps)[1][:, -width:]
    inputs = np.lib.stride_tricks.sliding_window_view(signals @ directions, min(MAX_LAGS, taps // width), axis=0)
    inputs = inputs.reshape(len(inputs), -1)
    times = np.flatnonzero(np.isfinite(inputs).all(axis=1))
    columns = np.column_stack([np.ones(len(times)), centred(np.column_stack([times, inputs[times]]))])
    root = np.linalg.cholesky(with_ridge(columns.T @ columns, 1e-12))  # several times quicker than QR
    return times, columns @ np.linalg.inv(root).T
