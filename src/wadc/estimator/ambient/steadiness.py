"""Whether a spectral peak is forced or natural, by how steady its oscillation is.

A natural mode is stirred by noise, so its amplitude and phase wander and its peak has skirts. A forced oscillation
is a line without them, or a swell that holds its height for longer than a free swing would.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from scipy import fft, ndimage

SKIRT_BINS = 16
LEAST_NATURAL_DAMPING = 0.004
LEAST_NATURAL_DECAYS = 1.0  # decay rate times the window: a slower mode cannot be told from a line
LINE_EVIDENCE = 7.0  # log-likelihood of a line over that of the likeliest natural mode
EVIDENCE_CYCLES = 500  # over the window's cycles, on top of that: in a short window any weak mode looks steady
LINE_OVER_SKIRTS = 32.0
ENVELOPE_CYCLES = 1.5  # the standard deviation of its smoothing
PLATEAU_HEIGHTS = (0.65, 1.5)  # of the height that the envelope keeps for LEAST_CYCLES
SWELL_OVER_BEFORE = 6.0
LEAST_CYCLES, UNDAMPED_CYCLES, SWELL_CYCLES, PLATEAU_CYCLES = 9, 14, 30, 150
MAX_SAG = 0.002  # of a plateau, as the damping ratio that would explain it
WANDER_PER_CYCLE = 0.004  # rms, of a sinusoid's height: a free swing with 0.2 % damping strays as far from one
MAX_WANDER = 0.15
LINE_OVER_BESIDE = 40.0  # at a frequency that is known beforehand
DOUBLING_CYCLES = 3  # the least for an unstable mode, from a quarter of the plateau to half of it


@dataclass(frozen=True)
class Steadiness:
    frequency_hz: float
    first: int  # the samples in which it holds its height
    end: int
    coherent: bool  # one sinusoid describes it there
    standing: bool  # it lasts to the window's end
    onset: int = 0  # where it began to rise
    grew: bool = False  # exponentially, into a plateau that still stands: an unstable mode's limit cycle


class Pole(Enum):
    """What a model of all the channels has found at a peak."""

    UNKNOWN = auto()
    MAY_BE_UNDAMPED = auto()  # its interval reaches zero
    SINUSOID = auto()  # undamped, and sharper than noise would leave it


def steadiness_of(signal: np.ndarray, rate_hz: float, hertz: float, pole: Pole = Pole.UNKNOWN) -> Steadiness | None:
    """Where the oscillation at that peak is steady, or None for a natural mode."""
    present = np.isfinite(signal)
    signal = np.where(present, signal - np.mean(signal[present]), 0.0)
    cycles = _peak_frequency(signal, hertz / rate_hz, 1 / len(signal))
    switched = _switched_on(signal, present, cycles, rate_hz, pole)
    # A line that began late or has ended must be subtracted only where it is.
    if not (switched and (switched.onset or not switched.standing)) and _is_line(signal, present, cycles):
        return Steadiness(cycles * rate_hz, 0, len(signal), coherent=True, standing=True)
    return switched or _faint_line(signal, present, cycles, rate_hz)


def _faint_line(signal: np.ndarray, present: np.ndarray, cycles: float, rate_hz: float) -> Steadiness | None:
    """One that began within the window, and that noise or a neighbour hides from the envelope."""
    tails = np.cumsum((signal * _wave(cycles, len(signal)))[::-1])[::-1]
    onset = int(np.argmax(abs(tails) ** 2 / np.arange(len(signal), 0, -1)))
    first = onset + (len(signal) - onset) // 6
    if not onset or present[first:].sum() * cycles < SWELL_CYCLES:
        return None
    cycles = _peak_frequency(signal[first:], cycles, 1 / (len(signal) - first))
    earlier = abs(tails[0] - tails[onset]) / onset
    if earlier > abs(tails[onset]) / (len(signal) - onset) / 3 or not _is_line(signal[first:], present[first:], cycles):
        return None
    return Steadiness(cycles * rate_hz, first, len(signal), coherent=True, standing=True, onset=onset)


def _switched_on(
    signal: np.ndarray, present: np.ndarray, cycles: float, rate_hz: float, pole: Pole
) -> Steadiness | None:
    """By its plateau, which need not fill the window."""
    envelope, period = abs(_envelope(signal, present, cycles)), round(1 / cycles)
    first, end = _plateau(envelope, period)
    held = present[first:end].sum() * cycles
    if held < (4 if pole is Pole.SINUSOID else LEAST_CYCLES):
        return None
    top = np.median(envelope[first:end])
    standing = bool(envelope[-4 * period :].max() > top / 2)
    before = envelope[: max(0, first - 2 * period)]
    rose = len(before) > period and SWELL_OVER_BEFORE * np.quantile(before, 0.25) < top
    # The plateau is that of the strongest oscillation nearby, which need not be the peak that led here.
    bins = np.fft.rfftfreq(end - first)
    strongest = np.argmax(abs(np.fft.rfft(signal[first:end])) * (abs(bins / cycles - 1) < 0.2))
    cycles = _peak_frequency(signal[first:end], bins[strongest], 1 / (end - first))
    # A fault's ringdown, or a resonance that builds up, spoils the plateau's start.
    starts = np.linspace(first + (first > 0) * period, end, 4, endpoint=False).astype(int)[:3]
    last = end - 2 * period * (end < len(signal))
    parts = [slice(start, last) for start in starts if (last - start) * cycles >= LEAST_CYCLES]
    parts = [part for part in parts if present[part].mean() > 0.3]
    wanders = [_wander(signal[part], present[part], cycles) for part in parts]
    level = any(
        wander < min(MAX_WANDER, WANDER_PER_CYCLE * cycles * present[part].sum())
        for part, wander in zip(parts, wanders, strict=True)
    )
    sag = abs(np.polyfit(np.arange(first, end) * math.tau * cycles, np.log(envelope[first:end]), 1)[0])
    swelled = rose and len(before) > 8 * period and envelope[end:].max(initial=0) < PLATEAU_HEIGHTS[1] * top
    if not (
        pole is Pole.SINUSOID
        or (pole is Pole.MAY_BE_UNDAMPED and swelled and held >= UNDAMPED_CYCLES)
        or (rose and level and (standing or held >= SWELL_CYCLES))
        or (sag < MAX_SAG and held >= (SWELL_CYCLES if swelled else PLATEAU_CYCLES))
    ):
        return None
    quiet = np.flatnonzero(envelope[:first] < top / 4)
    onset = max(1, int(quiet[-1]) - period) if len(quiet) else 0
    coherent = bool(parts) and wanders[0] < MAX_WANDER * (1 if standing else 0.4)
    if coherent:
        cycles = _peak_frequency(signal[parts[0]], cycles, 0.5 / (end - first))
    grew = standing and _grew(envelope[:first] / top, cycles)
    return Steadiness(cycles * rate_hz, first, end, coherent, standing, onset, grew)


def has_line_at(signals: np.ndarray, cycles: float, over_beside: float = LINE_OVER_BESIDE) -> bool:
    """Whether any column has a line at just that frequency: far above the bins around it, and alike in both halves."""
    offsets = np.array([0, -3, -2, 2, 3, *range(4, 11), *range(-10, -3)]) / len(signals)
    waves = np.array([_wave(cycles + offset, len(signals)) for offset in offsets])
    tapered = waves * np.hanning(len(signals))
    power = (tapered.real @ signals) ** 2 + (tapered.imag @ signals) ** 2
    clear = (power[0] > over_beside * np.median(power[1:], axis=0)) & (power[0] > 10 * power[1:5].mean(axis=0))
    early, late = (
        (wave * np.hanning(len(wave))) @ half
        for wave, half in zip(np.array_split(waves[0], 2), np.array_split(signals[:, clear], 2), strict=True)
    )
    return bool(cycles < 0.48 and np.any(abs(early - late) < 0.25 * abs(early + late)))


def _plateau(envelope: np.ndarray, period: int) -> tuple[int, int]:
    """A stretch at the greatest height that lasts, or at the final height if that lasts much longer than a ringdown."""
    coarse, runs = envelope[:: max(1, period // 2)], []
    lasting = ndimage.minimum_filter1d(coarse, 2 * LEAST_CYCLES, mode="constant").max() or coarse.max()
    lasting = np.median(coarse[(coarse >= lasting) & (coarse <= PLATEAU_HEIGHTS[1] * lasting)])
    for height in (lasting, np.quantile(coarse[-2 * LEAST_CYCLES :], 0.5, method="lower")):
        marks = (envelope >= PLATEAU_HEIGHTS[0] * height) & (envelope <= PLATEAU_HEIGHTS[1] * height)
        first, end = _longest_run(marks)
        runs.append(((end - first) * math.sqrt(height), first, end))
    return max(runs)[1:]


def _wander(signal: np.ndarray, present: np.ndarray, cycles: float) -> float:
    """How far its height and phase stray from those of one sinusoid: rms, as a share of its height."""
    swing = _envelope(signal, present, _peak_frequency(signal, cycles, 1 / len(signal)))
    return float(np.std(swing) / abs(np.mean(swing)))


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


def _peak_frequency(signal: np.ndarray, cycles: float, reach: float) -> float:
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
    """Complex, smoothed over a few cycles, and carried across gaps."""
    time, stretch = np.arange(len(signal)), max(1, round(0.5 / cycles))
    slow = np.add.reduceat([signal * _wave(cycles, len(signal)), present], time[::stretch], axis=1)
    swing, weight = ndimage.gaussian_filter1d(slow, ENVELOPE_CYCLES / (cycles * stretch), mode="constant")
    known = np.flatnonzero(weight.real >= 0.7 * weight.real.max())
    return np.interp(time, (known + 0.5) * stretch, swing[known] / weight.real[known]) + 1e-300


def _wave(cycles: float, count: int) -> np.ndarray:
    """exp(−j·2π·cycles·t), by repeated turning, which is several times quicker than the exponential."""
    turns = np.full(count, np.exp(-1j * math.tau * cycles))
    turns[0] = 1
    return np.cumprod(turns)


def _longest_run(marks: np.ndarray) -> tuple[int, int]:
    starts, ends = np.flatnonzero(np.diff(marks, prepend=False, append=False)).reshape(-1, 2).T
    longest = np.argmax(ends - starts)
    return int(starts[longest]), int(ends[longest])


def keeps_growing(signal: np.ndarray, cycles: float) -> bool:
    """Whether an oscillation rises to the end, as an unstable mode does. A resonance that builds up levels off."""
    envelope = abs(_envelope(np.nan_to_num(signal), np.isfinite(signal), cycles))
    early, middle, late = (part.mean() for part in np.array_split(envelope, 3))
    return bool(middle > 1.1 * early and late > 1.1 * middle and late - middle > 0.7 * (middle - early))


def grew_before(signal: np.ndarray, cycles: float, first: int) -> bool:
    """Whether an oscillation that is steady from sample `first` got there as an unstable mode would."""
    envelope = abs(_envelope(np.nan_to_num(signal), np.isfinite(signal), cycles))
    return _grew(envelope[:first] / np.median(envelope[first:]), cycles)


def _grew(rise: np.ndarray, cycles: float) -> bool:
    """An unstable mode takes as long for each doubling; the answer to a forcing that is switched on slows down."""
    below = [np.flatnonzero(rise < height) for height in (1 / 8, 1 / 4, 1 / 2)]
    if not len(below[0]):
        return False
    eighth, quarter, half = (samples[-1] for samples in below)
    risen = rise[eighth : half + 1]
    if np.any(risen < 0.7 * np.maximum.accumulate(risen)):  # the beats of a fault's ringdown
        return False
    return bool((half - quarter) * cycles >= DOUBLING_CYCLES and quarter - eighth >= 0.7 * (half - quarter))
