"""What the report keeps of the signals: an outline and a spectrum of each, whose size does not grow with the file."""

from dataclasses import dataclass, field

import numpy as np

from wadc.estimator.results import Analysis

OUTLINE_POINTS = 2400  # over the whole recording
MAX_EXCERPTS = 12
SEGMENT_S = 50.0
FREQUENCIES_HZ = np.arange(0.04, 5.001, 0.005)


@dataclass
class Outline:
    unit: str
    times_s: list[np.ndarray] = field(default_factory=list)  # a piece for each window
    values: list[np.ndarray] = field(default_factory=list)
    density_sum: np.ndarray = field(default_factory=lambda: np.zeros(len(FREQUENCIES_HZ)))
    windows: int = 0

    @property
    def density(self) -> np.ndarray:
        """Power spectral density at FREQUENCIES_HZ, in unit²/Hz."""
        return self.density_sum / max(self.windows, 1)


class Digest:
    def __init__(self, window_count: int) -> None:
        self.traces: dict[str, Outline] = {}
        self.excerpts: dict[float, tuple[np.ndarray, np.ndarray]] = {}  # times and values, by a ringdown's start
        self._points = max(8, OUTLINE_POINTS // window_count)

    def add(self, analysis: Analysis) -> None:
        if len(analysis.signals) < 2:
            return
        time_s = analysis.start_s + np.arange(len(analysis.signals)) / analysis.rate_hz
        ambient = np.ones(len(time_s), bool)
        for ringdown in analysis.ringdowns:
            ambient &= (time_s < ringdown.start_s - 1) | (time_s > ringdown.end_s)
            if ringdown.channel in analysis.names and len(self.excerpts) < MAX_EXCERPTS:
                around = (time_s > ringdown.start_s - 3) & (time_s < ringdown.end_s + 5)
                values = analysis.signals[around, analysis.names.index(ringdown.channel)]
                self.excerpts[ringdown.start_s] = time_s[around], values
        for name, unit, samples in zip(analysis.names, analysis.units, analysis.signals.T, strict=True):
            trace = self.traces.setdefault(name, Outline(unit))
            kept = outline(samples, self._points)
            trace.times_s.append(time_s[kept])
            trace.values.append(samples[kept].astype(np.float32))
            if (density := spectrum(np.where(ambient, samples, np.nan), analysis.rate_hz)) is not None:
                trace.density_sum += density
                trace.windows += 1

    def extend(self, later: "Digest") -> None:
        self.excerpts |= dict(list(later.excerpts.items())[: MAX_EXCERPTS - len(self.excerpts)])
        for name, part in later.traces.items():
            trace = self.traces.setdefault(name, Outline(part.unit))
            trace.times_s += part.times_s
            trace.values += part.values
            trace.density_sum += part.density_sum
            trace.windows += part.windows


def outline(samples: np.ndarray, points: int) -> np.ndarray:
    """The indices of the lowest and the highest sample of each short run: drawn, they look like all the samples."""
    run = -(-2 * len(samples) // points)
    if run <= 2:
        return np.arange(len(samples))
    runs = np.pad(samples, (0, -len(samples) % run), constant_values=np.nan).reshape(-1, run)
    lowest = np.where(np.isnan(runs), np.inf, runs).argmin(axis=1)
    highest = np.where(np.isnan(runs), -np.inf, runs).argmax(axis=1)
    return (np.sort([lowest, highest], axis=0) + run * np.arange(len(runs))).T.ravel()


def spectrum(samples: np.ndarray, rate_hz: float) -> np.ndarray | None:
    """Welch's mean of periodograms. It is taken of the differences, in which a gap leaves no step, and scaled back."""
    steps = np.diff(samples)
    length = min(round(SEGMENT_S * rate_hz), len(steps))
    segments = np.lib.stride_tricks.sliding_window_view(steps, length)[:: max(1, length // 3)]
    segments = segments[np.isfinite(segments).mean(axis=1) > 0.8]
    if not len(segments) or length < 8:
        return None
    taper = np.hanning(length)
    centred = np.nan_to_num(segments - np.nanmean(segments, axis=1, keepdims=True))
    power = (np.abs(np.fft.rfft(centred * taper, 2 * length)) ** 2).mean(axis=0)[1:]
    hertz = np.fft.rfftfreq(2 * length, 1 / rate_hz)[1:]
    density = 2 * power / (rate_hz * (taper**2).sum() * (2 * np.sin(np.pi * hertz / rate_hz)) ** 2)
    return np.interp(FREQUENCIES_HZ, hertz, density, right=np.nan)
