"""Whether a spectral peak is forced or natural, by how steady its oscillation is.

A natural mode is stirred by noise, so its amplitude and phase wander and its peak has skirts. A forced oscillation
is a line without them, or a swell that holds its height for longer than a free swing would.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

SKIRT_BINS = 16
LEAST_NATURAL_DAMPING = 0.004
LEAST_NATURAL_DECAYS = 1.0  # decay rate times the window: a slower mode cannot be told from a line
LINE_EVIDENCE = 7.0  # log-likelihood of a line over that of the likeliest natural mode
EVIDENCE_CYCLES = 250  # over the window's cycles, on top of that: in a short window any weak mode looks steady
LINE_OVER_SKIRTS = 32.0
ENVELOPE_CYCLES = 2.0  # the standard deviation of its smoothing
PLATEAU_HEIGHT = 0.7  # of the envelope's top
SWELL_OVER_BEFORE = 8.0
SWELL_CYCLES, SWELL_CYCLES_WITH_HARMONIC, PLATEAU_CYCLES = 30, 15, 150
MAX_SAG = 0.002  # of a plateau, as the damping ratio that would explain it
HARMONIC_OVER_BESIDE = 30.0
GROWTH_CYCLES = 6  # from an eighth of the plateau to half of it


@dataclass(frozen=True)
class Steadiness:
    frequency_hz: float
    first: int  # the samples in which it holds its height
    end: int
    steady: bool  # one sinusoid describes it over the whole window
    standing: bool  # it lasts to the window's end
    grew: bool = False  # exponentially, into a plateau that still stands: an unstable mode's limit cycle


def steadiness_of(signal: np.ndarray, rate_hz: float, hertz: float, undamped: bool = False) -> Steadiness | None:
    """None for a natural mode. `undamped` says that a model has already found it to be a pure sinusoid."""
    present = np.isfinite(signal)
    signal = np.where(present, signal - np.mean(signal[present]), 0.0)
    cycles = _sharpen(signal, hertz / rate_hz, 1 / len(signal))
    if _is_line(signal, present, cycles):
        return Steadiness(cycles * rate_hz, 0, len(signal), steady=True, standing=True)

    envelope = _envelope(signal, present, cycles)
    first, end = _longest_run(envelope >= PLATEAU_HEIGHT * envelope.max())
    held = present[first:end].sum() * cycles
    if held < (4 if undamped else SWELL_CYCLES_WITH_HARMONIC):
        return None
    sag = abs(np.polyfit(np.arange(first, end) * math.tau * cycles, np.log(envelope[first:end]), 1)[0])
    period, top = round(1 / cycles), envelope[first:end].mean()
    standing = bool(envelope[-4 * period :].max() > top / 2)
    # What is quiet after it may only be a grid that has gone still, unless the plateau is a true line.
    before, after = envelope[: max(0, first - 4 * period)], envelope[end + 4 * period :]
    rose, fell = (
        len(side) > 8 * period and SWELL_OVER_BEFORE * np.quantile(side, 0.3) < top for side in (before, after)
    )
    if sag > MAX_SAG and not undamped:
        return None
    # The plateau is that of the strongest oscillation nearby, which need not be the peak that led here.
    bins = np.fft.rfftfreq(end - first)
    strongest = np.argmax(abs(np.fft.rfft(signal[first:end])) * (abs(bins / cycles - 1) < 0.2))
    cycles = _sharpen(signal[first:end], bins[strongest], 1 / (end - first))
    inner = slice(first + 2 * period, end - 2 * period)
    if not (
        undamped
        or held >= PLATEAU_CYCLES
        or (rose and (held >= SWELL_CYCLES or _has_harmonic(signal[first:end], cycles)))
        or (fell and held >= SWELL_CYCLES and _is_line(signal[inner], present[inner], cycles))
    ):
        return None
    return Steadiness(cycles * rate_hz, first, end, False, standing, standing and _grew(envelope[:first] / top, cycles))


def _is_line(signal: np.ndarray, present: np.ndarray, cycles: float) -> bool:
    """Compares Whittle's likelihood of the bins around a peak if it is a line, and if it is a natural mode's.

    Both allow a resonance of any height, width and place over a flat floor. The line frees the peak's own bin.
    """
    wave = _wave(cycles, len(signal))
    amplitude = signal @ wave / max(present.sum(), 1)
    rest = signal - 2 * (amplitude * wave.conj()).real * present
    reach = max(3, min(SKIRT_BINS, int(0.5 * cycles * len(signal))))
    bins = np.arange(-reach, reach + 1)
    power = abs(fft.fft(rest * wave)[bins]) ** 2 + 1e-300
    power[reach] = abs(amplitude * present.sum()) ** 2
    power /= power[reach] + 1e-300

    if np.median(power[reach - 3 : reach + 4]) > 4 / LINE_OVER_SKIRTS:  # plainly not, as for most peaks
        return False

    narrowest = max(LEAST_NATURAL_DECAYS, LEAST_NATURAL_DAMPING * math.tau * cycles * len(signal)) / math.tau
    width = narrowest * np.array([1, 1.5, 2.5, 4, 7, 12, 25])[:, None, None, None]
    place = np.array([-3, -1.5, -0.7, -0.3, 0, 0.3, 0.7, 1.5, 3])[:, None, None] * width
    floor = np.array([0, 0.001, 0.01, 0.1, 10])[:, None]
    shapes = (1 / (1 + ((bins - place) / width) ** 2) + floor).reshape(-1, len(bins))

    def fit(used: np.ndarray) -> tuple[float, float]:
        """The best likelihood of these bins, and what it expects in the peak's own."""
        level = np.mean(power[used] / shapes[:, used], axis=1) + 1e-300
        likelihood = -used.sum() * (np.log(level) + 1) - np.log(shapes[:, used]).sum(axis=1)
        best = np.argmax(likelihood)
        return likelihood[best], level[best] * shapes[best, reach]

    (of_skirts, expected), (of_all, _) = fit(bins != 0), fit(np.ones(len(bins), bool))
    needed = LINE_EVIDENCE + EVIDENCE_CYCLES / (cycles * len(signal))
    # The peak was picked from thousands of bins, so it must also stand well above what its skirts foretell.
    return bool(of_skirts - 1 - of_all > needed and LINE_OVER_SKIRTS * expected < 1)


def _sharpen(signal: np.ndarray, cycles: float, reach: float) -> float:
    """The frequency near `cycles` a sample at which the periodogram is highest."""
    # Summed in short stretches after demodulation, the signal is short enough to try many frequencies on.
    starts = np.arange(0, len(signal), max(1, len(signal) // 32))
    slow = np.add.reduceat(signal * _wave(cycles, len(signal)), starts)
    centre = 0.0
    for span in (reach, reach / 10, reach / 100):
        offsets = centre + np.linspace(-span, span, 21)
        centre = offsets[np.argmax(abs(np.exp(-1j * math.tau * np.outer(offsets, starts)) @ slow))]
    return float(cycles + centre)


def _envelope(signal: np.ndarray, present: np.ndarray, cycles: float) -> np.ndarray:
    """Smoothed over a few cycles, and carried across gaps."""
    time, stretch = np.arange(len(signal)), max(1, round(0.5 / cycles))
    slow = np.add.reduceat([signal * _wave(cycles, len(signal)), present], time[::stretch], axis=1)
    swing, weight = abs(ndimage.gaussian_filter1d(slow, ENVELOPE_CYCLES / (cycles * stretch), mode="constant"))
    known = np.flatnonzero(weight >= 0.7 * weight.max())
    return np.interp(time, (known + 0.5) * stretch, swing[known] / weight[known]) + 1e-300


def _wave(cycles: float, count: int) -> np.ndarray:
    """exp(−j·2π·cycles·t), by repeated turning, which is several times quicker than the exponential."""
    turns = np.full(count, np.exp(-1j * math.tau * cycles))
    turns[0] = 1
    return np.cumprod(turns)


def _longest_run(marks: np.ndarray) -> tuple[int, int]:
    starts, ends = np.flatnonzero(np.diff(marks, prepend=False, append=False)).reshape(-1, 2).T
    longest = np.argmax(ends - starts)
    return int(starts[longest]), int(ends[longest])


def _has_harmonic(signal: np.ndarray, cycles: float) -> bool:
    power = abs(np.fft.rfft(signal * np.hanning(len(signal)))) ** 2
    multiples = np.fft.rfftfreq(len(signal)) / cycles
    for order in (2, 3):
        apart = abs(multiples - order)
        if (order + 0.5) * cycles < 0.5:
            beside = np.median(power[(apart > 0.15) & (apart < 0.5)])
            if power[apart < 0.05].max() > HARMONIC_OVER_BESIDE * beside:
                return True
    return False


def _grew(rise: np.ndarray, cycles: float) -> bool:
    """An unstable mode takes as long for each doubling; the answer to a forcing that is switched on slows down."""
    below = [np.flatnonzero(rise < height) for height in (1 / 8, 1 / 4, 1 / 2)]
    if not len(below[0]):
        return False
    eighth, quarter, half = (samples[-1] for samples in below)
    return bool((half - eighth) * cycles >= GROWTH_CYCLES and quarter - eighth >= 0.7 * (half - quarter))
