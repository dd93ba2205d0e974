"""How large the swing is in signals of several kinds, with no inertias to weigh them by."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.signal import butter, sosfilt

from wadc.models.model import Signal
from wadc.models.probed.subspace import MEMORY_S
from wadc.models.window import SETTLE_S, ProbeWindow, SampledSeries, lately

SWING_HZ = (0.15, 2.0)
SPAN_S = 15.0
OPENED = 3.0  # the swing's energy with the loop open over that with it closed, where only the second is known
LOWEST_HZ, CORNER = 0.1, 1.5  # of a probe's spectrum; the corner is over the top of the band


def sound_signals(window: ProbeWindow, since_s: float) -> list[Signal]:
    """Leaves out those that lose so many samples that the others would be of little use."""
    present = window.present(since_s)
    spoilt = lately(~present, round((SETTLE_S + MEMORY_S) / window.step_s))
    order = np.argsort(spoilt.sum(axis=0), kind="stable")
    whole = (~np.logical_or.accumulate(spoilt[:, order], axis=1)).sum(axis=0)
    kept = [window.signals[k] for k in np.sort(order[whole >= 0.7 * whole[min(1, len(whole) - 1)]])]
    return kept if sum(signal.relative for signal in kept) > 1 else [each for each in kept if not each.relative]


def signal_scales(signals: Sequence[Signal], series: SampledSeries) -> np.ndarray:
    """Each signal's usual size. The angles share theirs, so that a mode keeps its shape among them."""
    sizes = np.median(np.abs(series.signals[series.good]), axis=0)
    rates = np.array([signal.is_rate for signal in signals])
    sizes[rates] = math.sqrt(np.sum(sizes[rates] ** 2) / max(rates.sum(), 1))
    return np.where(sizes > 0, sizes, 1.0)


def plain_spectrum(hertz: np.ndarray, band_top_hz: float) -> np.ndarray:
    """A probe's relative amplitude: flat over the band, and falling above it, where less need be known."""
    return hertz**2 / np.sqrt((hertz**4 + LOWEST_HZ**4) * (1 + (hertz / (CORNER * band_top_hz)) ** 2))


@cache
def swing_filter(step_s: float) -> np.ndarray:
    """From angles to the speeds that count as swing, as second-order sections."""
    band = butter(1, SWING_HZ[0], "highpass", fs=1 / step_s, output="sos")
    return np.vstack([[1, -1, 0, 1, 0, 0], band, butter(2, SWING_HZ[1], fs=1 / step_s, output="sos")])


def swing_energy(series: SampledSeries, scales: np.ndarray) -> np.ndarray:
    """For each sample."""
    if not len(series.signals):
        return np.zeros(0)
    return np.sum(sosfilt(swing_filter(series.step_s), series.signals / scales, axis=0) ** 2, axis=1)


def ambient_energy(series: SampledSeries, scales: np.ndarray, before_s: float) -> float:
    """In open loop: the median of its means over spans, which an event in the window does not raise."""
    before = series.good & (series.times_s < before_s)
    opened = before & ~lately(series.moved.sum(axis=1) > 0, round(SPAN_S / series.step_s))
    known = opened.sum() * series.step_s >= 2 * SPAN_S
    energy = swing_energy(series, scales)[opened if known else before] * (1 if known else OPENED)
    if not len(energy):  # a recording may begin with its probe
        return 0.0
    spans = np.array_split(energy, max(round(len(energy) * series.step_s / SPAN_S), 1))
    return float(np.median([span.mean() for span in spans]))
