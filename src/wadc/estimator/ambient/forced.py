"""Forced oscillations: found in a window's spectrum, measured, and taken out before natural modes are fitted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from wadc.estimator.ambient.sinusoids import Sinusoid, steady_sinusoids
from wadc.estimator.ambient.steadiness import Pole, Steadiness, grew_before, has_line_at, keeps_growing, steadiness_of
from wadc.estimator.modes import Mode
from wadc.estimator.results import Ringdown
from wadc.estimator.signals.components import (
    band_rms,
    band_spectrum,
    batches,
    centred,
    choose_basis,
    fault_weights,
    project,
)
from wadc.estimator.tracking import shape_likeness

BAND_HZ = (0.1, 5.0)
SHORTEST_S = 15.0
COMPONENTS = 16
EACH_CHANNEL_UP_TO = 64  # or any number, within EACH_VALUE_UP_TO
EACH_VALUE_UP_TO = 500_000
MAX_CANDIDATES = 24
PEAK_OVER_FLOOR = 40.0
BRIEF_S = 120.0  # a line rises with the window's length, so in a shorter one less will do
BUMP_OVER_FLOOR = 3.0
SWELL_WIDTH = 0.15  # of its frequency: peaks that near are its side bands
UNDAMPED_PCT = 0.2
NEARLY_STEADY_PCT = 0.7  # a free swing with less damping can pass for a line
SAME_SWING = 0.06  # of its frequency, which falls as a swing grows
EXACT_FIT_PCT = 99.99  # only a simulator's output is explained so well
SUSPECT_PCT = 2.0  # a model's pole with less damping is tried as a forced oscillation
MAX_MULTIPLE, MAX_HARMONIC = 5, 7  # a harmonic can be found first, since the grid may resonate with it
HARMONIC_BINS = 0.6  # of a spectrum of the line's length: how far it may lie from a multiple of its fundamental
FUNDAMENTAL_OVER_BESIDE = 120.0  # more than for a harmonic, since a false one would rename the oscillation
LOCKED_BINS = 0.06  # two lines so near to a simple ratio are harmonics of one fundamental
LEAST_CYCLES = 5  # of a fundamental
MAX_BLUR = 0.7  # a pole's error times the length of the data
LEAST_SHARE = 0.15  # of some channel's rms: instruments leave smaller lines than that
USUAL_OVER_QUIETEST = 1.3  # ambient data's rms, over that in its quietest third


@dataclass(frozen=True)
class ForcedLine:
    frequency_hz: float
    start_s: float
    end_s: float
    onset_s: float  # it rose from then to `start_s`
    coherent: bool  # one sinusoid describes it, which can be subtracted; otherwise a model spends several poles on it
    standing: bool  # it lasts to the window's end
    reported: bool  # false for a harmonic of another, and for a tiny line
    rms: np.ndarray  # complex, on each channel

    def accounts_for(self, mode: Mode) -> bool:
        """Whether a model's pole is only what is left of this oscillation."""
        multiple = max(1, round(mode.frequency_hz / self.frequency_hz))
        apart = abs(mode.frequency_hz / (multiple * self.frequency_hz) - 1)
        if not self.coherent and multiple <= 3:
            return apart < 0.04 and mode.damping_pct < 5
        resolution = 1 / ((self.end_s - self.start_s) * mode.frequency_hz)
        return apart < max(0.015 / multiple, resolution) and mode.damping_pct < np.clip(100 * resolution, 1, 3)

    def is_refuted_by(self, ringdown: Ringdown) -> bool:
        """Whether a ringdown's fit shows beyond doubt that this oscillation grows or decays by itself."""
        fitted = [mode for mode in ringdown.modes if abs(mode.frequency_hz / self.frequency_hz - 1) < SAME_SWING]
        clear = [m for m in fitted if abs(m.damping_pct) > 1.5 * np.ptp(m.damping_interval_pct)]
        if not clear or ringdown.start_s > self.end_s or ringdown.end_s < self.start_s:
            return False
        if ringdown.fit_pct > EXACT_FIT_PCT:
            return len(clear) == len(fitted)
        # In noise, a resonance seems to grow until its line begins, and a damped mode may ring beside a faint forcing.
        throughout = self.start_s < ringdown.start_s + 0.25 * (ringdown.end_s - ringdown.start_s)
        return throughout and len(clear) == len(fitted) and all(m.damping_pct < NEARLY_STEADY_PCT for m in clear)


class LineSearch:
    """The forced oscillations in one window.

    `limit_cycles_hz` are steady now, but were seen to grow as an unstable natural mode does. Those of the last
    search are passed in, so that they stay natural after their growth has left the window.
    """

    def __init__(
        self,
        signals: np.ndarray,
        start_s: float,
        rate_hz: float,
        is_speed: np.ndarray,
        limit_cycles_hz: Sequence[float],
    ) -> None:
        self.limit_cycles_hz: list[float] = []
        self.bumps_hz: tuple[float, ...] = ()  # where the smoothed spectrum has a peak of any kind
        self.spread = np.zeros(len(is_speed))  # each channel's rms in the band
        self._found: list[ForcedLine] = []
        self._earlier_cycles_hz, self._rate_hz, self._is_speed = limit_cycles_hz, rate_hz, is_speed
        self._steps = np.zeros((0, 0))
        present = np.flatnonzero(np.isfinite(signals).any(axis=1))
        if len(present) < SHORTEST_S * rate_hz:
            return
        self._signals, self._start_s = signals[present[0] : present[-1] + 1], start_s + int(present[0]) / rate_hz
        self._top_hz = min(1.02 * BAND_HZ[1], 0.45 * rate_hz)
        spectrum = band_spectrum(self._signals, rate_hz, self._in_band)
        self.spread = band_rms(spectrum)
        basis, _ = choose_basis(spectrum, self.spread > 0, is_speed, COMPONENTS, keep_noise=True)
        del spectrum  # as large as the window
        if basis.shape[1]:
            columns = project(self._signals, basis, is_speed)
            if len(is_speed) <= EACH_CHANNEL_UP_TO or self._signals.size <= EACH_VALUE_UP_TO:
                # A local source may show on one small machine alone, and so in no leading component.
                columns = np.column_stack([columns, self._signals])
            # Differences take the drift out, which would otherwise leak over the whole spectrum.
            self._steps = np.diff(columns, axis=0)
            self._weights = fault_weights(self._signals, rate_hz)
            self._search()
            if len(self._signals) < BRIEF_S * rate_hz:
                for sinusoid in self._sinusoids:
                    self._admit_sinusoid(sinusoid)

    @property
    def forced(self) -> list[ForcedLine]:
        """By rising frequency."""

        def is_harmonic(line: ForcedLine) -> bool:
            fundamentals_hz = [*(other.frequency_hz for other in self._found if other.reported), *self.limit_cycles_hz]
            blur_hz = max(
                HARMONIC_BINS / (line.end_s - line.start_s), (0.004 if line.coherent else 0.01) * line.frequency_hz
            )
            multiples_hz = [hertz * max(2, round(line.frequency_hz / hertz)) for hertz in fundamentals_hz]
            return any(abs(line.frequency_hz - hertz) < blur_hz for hertz in multiples_hz)

        lines = sorted(self._found, key=lambda line: line.frequency_hz)
        return [replace(line, reported=False) if is_harmonic(line) else line for line in lines]

    def explains(self, mode: Mode, others: Sequence[Mode], seconds: float) -> bool:
        """Whether a pole of a model fitted to that much data is a forced oscillation's, found before or now.

        A natural mode is stirred, which blurs its decay rate by 1/seconds at the least. A pole without damping
        that is known far better is a sinusoid, even one too young to show as a line. So is one that has a damped
        twin in frequency and shape: it is what drives that mode at its resonance.
        """
        if any(line.accounts_for(mode) for line in self._found):
            return True
        low_pct, high_pct = mode.damping_interval_pct
        sharp = math.tau * mode.frequency_error_hz * seconds < MAX_BLUR
        twinned = any(
            other.damping_pct > 1
            and abs(other.frequency_hz / mode.frequency_hz - 1) < 0.05
            and shape_likeness(mode, other) > 0.9
            for other in others
        )
        pole = Pole.UNKNOWN
        if (sharp or twinned) and max(-low_pct, high_pct) < UNDAMPED_PCT:
            pole = Pole.SINUSOID
        elif low_pct < UNDAMPED_PCT and high_pct > 0 and abs(mode.damping_pct) < 2 * UNDAMPED_PCT:
            pole = Pole.MAY_BE_UNDAMPED
        if abs(mode.damping_pct) > SUSPECT_PCT or not self._steps.size:
            return False
        found = steadiness_of(self._clearest(mode.frequency_hz), self._rate_hz, mode.frequency_hz, pole)
        if found and abs(found.frequency_hz / mode.frequency_hz - 1) < 0.03:
            return self._admit(found)
        sinusoids = () if pole is Pole.UNKNOWN else self._sinusoids
        return any(self._admit_sinusoid(s) for s in sinusoids if abs(s.frequency_hz / mode.frequency_hz - 1) < 0.015)

    def may_explain(self, mode: Mode) -> bool:
        """Whether a weak pole sits on a line. If that wanders, subtracting a sinusoid leaves just such a pole."""
        return mode.damping_interval_pct[0] < 1 and any(
            abs(mode.frequency_hz - line.frequency_hz) * (line.end_s - line.start_s) < 2 for line in self._found
        )

    @cached_property
    def _sinusoids(self) -> list[Sinusoid]:
        return steady_sinusoids(self._signals, self._rate_hz, self._is_speed)

    def _clearest(self, hertz: float) -> np.ndarray:
        """The column in which that frequency stands out most."""
        steps = self._steps * self._weights
        clarity = abs(_amplitude(steps, hertz / self._rate_hz)) / (centred(steps).std(axis=0) + 1e-30)
        return self._steps[:, np.argmax(clarity)]

    def _admit_sinusoid(self, sinusoid: Sinusoid) -> bool:
        hertz, known_hz = sinusoid.frequency_hz, [*self.limit_cycles_hz, *(line.frequency_hz for line in self._found)]
        if any(abs(hertz / each - 1) < 0.03 for each in known_hz):
            return False
        column, cycles = self._clearest(hertz), hertz / self._rate_hz
        if keeps_growing(column[sinusoid.first :], cycles):  # a filter can level a large swing with its own overtones
            return False
        grew = grew_before(column, cycles, sinusoid.first)
        return self._admit(Steadiness(hertz, sinusoid.first, len(self._steps), True, True, sinusoid.onset, grew))

    def _search(self) -> None:
        candidates, self.bumps_hz = _peaks(self._steps * self._weights, self._rate_hz, self._top_hz)
        tried_hz: list[float] = []
        swells_hz: list[float] = []
        while candidates and len(tried_hz) < MAX_CANDIDATES:
            hertz, column = candidates.pop(0)
            if hertz in tried_hz or any(abs(hertz / swell_hz - 1) < SWELL_WIDTH for swell_hz in swells_hz):
                continue
            tried_hz.append(hertz)
            if found := steadiness_of(self._steps[:, column], self._rate_hz, hertz):
                known = len(self._found)
                if self._admit(found) and found.coherent:
                    # Its side lobes would pass for further peaks.
                    self._steps = without_forced(self._steps, self._start_s, self._rate_hz, self._found[known:])
                    candidates, self.bumps_hz = _peaks(self._steps * self._weights, self._rate_hz, self._top_hz)
                if not found.coherent or found.onset or not found.standing:
                    swells_hz.append(found.frequency_hz)

    def _admit(self, found: Steadiness) -> bool:
        """With its fundamental and harmonics. False for a limit cycle."""
        hertz = found.frequency_hz
        if found.grew or any(abs(hertz / known - 1) < 0.03 for known in self._earlier_cycles_hz):
            self.limit_cycles_hz.append(hertz)
            return False
        seconds = (found.end - found.first) / self._rate_hz
        during = centred(self._steps[found.first : found.end])
        lowest_hz = self._fundamental_hz(hertz, during)
        multiples_hz = [lowest_hz * multiple for multiple in range(2, 12)]
        family_hz = [hertz, lowest_hz, *(each for each in multiples_hz if has_line_at(during, each / self._rate_hz))]
        start_s, end_s, onset_s = (self._start_s + k / self._rate_hz for k in (found.first, found.end, found.onset))
        swings = {each: self._swing(replace(found, frequency_hz=each)) for each in family_hz}
        # An instrument's own lines are small, and always there.
        large = found.onset > 0 or any(map(self._stands_out, swings.values()))
        for each, rms in swings.items():
            if all(abs(each - known.frequency_hz) > min(1.5 / seconds, 0.05 * each) for known in self._found):
                self._found.append(
                    ForcedLine(each, start_s, end_s, onset_s, found.coherent, found.standing, large, rms)
                )
        return True

    def _fundamental_hz(self, hertz: float, during: np.ndarray) -> float:
        """The lowest whole fraction of a line's frequency that is a line too, or has a known line as a harmonic."""
        seconds = len(during) / self._rate_hz
        known_hz = np.array([line.frequency_hz for line in self._found if line.reported])
        for multiple in range(MAX_MULTIPLE, 1, -1):
            lower_hz = hertz / multiple
            if lower_hz < max(BAND_HZ[0], LEAST_CYCLES / seconds):
                continue
            others = [k for k in range(2, MAX_HARMONIC + 1) if math.gcd(k, multiple) == 1]
            apart_hz = abs(np.subtract.outer(known_hz, lower_hz * np.array(others)))
            if np.any(apart_hz * seconds < LOCKED_BINS) or has_line_at(
                during, lower_hz / self._rate_hz, FUNDAMENTAL_OVER_BESIDE
            ):
                return lower_hz
        return hertz

    def _stands_out(self, rms: np.ndarray) -> bool:
        """Whether a line is a fair share of what some channel shows when no disturbance rings."""
        size = abs(rms) / LEAST_SHARE
        return bool(np.any(size > self.spread) or np.any(size > USUAL_OVER_QUIETEST * self._quiet_spread))

    @cached_property
    def _quiet_spread(self) -> np.ndarray:
        """Each channel's rms in the band, in its quietest third of the window."""
        spreads = []
        for third in np.array_split(self._signals, 3):
            share = np.isfinite(third).mean(axis=0)
            rms = band_rms(band_spectrum(third, self._rate_hz, self._in_band))
            spreads.append(np.where((share > 0.9) & (rms > 0), rms, np.inf))
        return np.min(spreads, axis=0)

    def _in_band(self, hertz: np.ndarray) -> np.ndarray:
        return 1.0 * (hertz >= BAND_HZ[0]) * (hertz <= self._top_hz)

    def _swing(self, steadiness: Steadiness) -> np.ndarray:
        """In stretches of a few cycles, each turned to the phase of the first, as the frequency may wander."""
        during, cycles = self._signals[steadiness.first : steadiness.end], steadiness.frequency_hz / self._rate_hz
        length = len(during) if steadiness.coherent else min(len(during), round(8 / cycles))
        parts = [_amplitude(during[k : k + length], cycles) for k in range(0, len(during) - length + 1, length)]
        scale = np.divide(1, self.spread**2, out=np.zeros_like(self.spread), where=self.spread > 0)
        turned = [part * np.exp(1j * np.angle(np.vdot(part * scale, parts[0]))) for part in parts]
        return np.mean(turned, axis=0) / math.sqrt(2)


def without_forced(signals: np.ndarray, start_s: float, rate_hz: float, forced: Sequence[ForcedLine]) -> np.ndarray:
    """Less each coherent line while it lasts. Where one sets in or ends, there is a gap."""
    lines = [line for line in forced if line.coherent and line.frequency_hz < 0.9 * rate_hz]
    if not lines:
        return signals
    signals, unsure = signals.copy(), np.zeros(len(signals), bool)
    for line in lines:
        times_s = np.array([line.onset_s, line.start_s, line.end_s])
        onset, first, end = np.clip(np.rint((times_s - start_s) * rate_hz), 0, len(signals)).astype(int)
        cycles, end = line.frequency_hz / rate_hz, len(signals) if line.standing else end
        first *= first > rate_hz
        if end - first < 3:
            continue
        phase, amplitude = math.tau * cycles * np.arange(end - first), _amplitude(signals[first:end], cycles)
        waves = np.column_stack([np.cos(phase), -np.sin(phase)]).astype(signals.dtype)
        signals[first:end] -= waves @ np.array([amplitude.real, amplitude.imag], signals.dtype)
        unsure[onset:first] = True
        unsure[end : end + round(3 / cycles)] = True
    signals[unsure] = np.nan
    return signals


def _amplitude(signals: np.ndarray, cycles: float) -> np.ndarray:
    """The complex peak amplitude on each channel of a sinusoid with that many cycles a sample."""
    phase = math.tau * cycles * np.arange(len(signals) - 1)
    # A taper keeps other lines, and a ringdown at the start, out of it.
    taper = np.sqrt(np.hanning(len(phase) + 2)[1:-1]).astype(signals.dtype)
    waves, parts = taper * np.array([np.cos(phase), -np.sin(phase)], signals.dtype), np.empty((2, signals.shape[1]))
    for batch in batches(signals.shape[1]):
        steps = np.diff(signals[:, batch], axis=0)
        parts[:, batch] = waves @ centred(steps) / np.maximum(taper @ np.isfinite(steps), 1)
    return 2 * (parts[0] + 1j * parts[1]) / (np.exp(1j * math.tau * cycles) - 1)


def _peaks(steps: np.ndarray, rate_hz: float, top_hz: float) -> tuple[list[tuple[float, int]], tuple[float, ...]]:
    """Sharp peaks, the highest over its surroundings first, each with the column that shows it best; and bumps."""
    size = fft.next_fast_len(2 * len(steps), real=True)
    power = abs(fft.rfft(centred(steps).astype(np.float32, copy=False), size, axis=0)) ** 2
    hertz = np.fft.rfftfreq(size, 1 / rate_hz)
    block = max(16, round(0.05 * size / rate_hz))
    blocks = power[: len(power) // block * block].reshape(-1, block, power.shape[1])
    means = blocks.mean(axis=1)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(means, ((5, 5), (0, 0)), "reflect"), 11, axis=0)
    floor = np.maximum(_median(around), 1e-30)
    wider = np.lib.stride_tricks.sliding_window_view(np.pad(means, ((12, 12), (0, 0)), "reflect"), 25, axis=0)
    bumpy = (around[..., 4:7].mean(axis=-1) > BUMP_OVER_FLOOR * _median(wider)).any(axis=1)
    bumps_hz = hertz[block // 2 :: block][: len(bumpy)][bumpy]

    ratio = (blocks / floor[:, None]).reshape(-1, power.shape[1])
    hertz = hertz[: len(ratio)]
    best = np.where((hertz >= 0.98 * BAND_HZ[0]) & (hertz <= top_hz), ratio.max(axis=1), 0)
    peaks: list[tuple[float, int]] = []
    while len(peaks) < MAX_CANDIDATES and best.max() > PEAK_OVER_FLOOR * min(
        1, math.sqrt(len(steps) / rate_hz / BRIEF_S)
    ):
        k = int(np.argmax(best))
        peaks.append((float(hertz[k]), int(np.argmax(ratio[k]))))
        best[max(0, k - 12) : k + 13] = 0
    return peaks, tuple(bumps_hz[bumps_hz <= top_hz].tolist())


def _median(windows: np.ndarray) -> np.ndarray:
    """The median along the last axis, whose length is odd. For so few values a sort is much the quicker."""
    return np.sort(windows, axis=-1)[..., windows.shape[-1] // 2]
