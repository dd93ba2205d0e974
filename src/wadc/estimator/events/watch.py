"""What cannot wait for a window: band alarms, and ringdowns that trigger by themselves."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from wadc.estimator.events.bands import MAX_KEPT, SUDDEN_RATIO, BandAlarms, BandDetector
from wadc.estimator.events.ringdown import fit_swing
from wadc.estimator.results import AlarmLevels, Ringdown
from wadc.estimator.signals.channels import Channels
from wadc.estimator.signals.components import centred
from wadc.estimator.signals.history import Ring

SHORTEST_S, LONGEST_S = 4.0, 20.0  # of a ringdown's fit
SKIP_S = 0.7  # the disturbance itself, and the filters' memory of it
ONSET_SEARCH_S = 2.5  # the band filters answer up to this late
RISE_S = 1.2  # by then a disturbance has shown its size
EARLY_S = 6.0  # the band detectors may miss a disturbance so soon after the start
AMBIENT_S = 90.0
LEAST_FIT = 0.6
FREE_SHARE = 0.12  # of the error that ambient data would leave in a decay rate: a swing known so well is not stirred


class EventWatch:
    def __init__(self, channels: Channels, rate_hz: float, levels: AlarmLevels) -> None:
        self._channels = channels
        self.detector = BandDetector(channels, rate_hz)
        self.alarms = BandAlarms(self.detector.bands, channels.names, rate_hz, levels)
        self.ringdowns: deque[Ringdown] = deque(maxlen=MAX_KEPT)
        self._onsets_s: deque[float] = deque(maxlen=8)
        self._trigger: tuple[float, int] | None = None  # the time and channel of a disturbance that still rings
        self._size = 0.0  # of its largest sample so far
        self._at_start = True  # the data may have begun in a ringdown, with no calm before it to show that

    def push(self, start_s: float, samples: np.ndarray, ring: Ring) -> None:
        """`samples` are already in `ring`."""
        found = self.detector.push(samples)
        for t, band in np.argwhere(found.sudden >= 0).tolist():
            time_s, channel = start_s + t / ring.rate_hz, int(found.sudden[t, band])
            since_s = time_s - self._trigger[0] if self._trigger else math.inf
            # A glitch must not take the place of a fault that follows it closely.
            overtakes = band and since_s > RISE_S and found.size[t, band] > 10 * self._size
            if since_s > SHORTEST_S or overtakes:
                onset_s = _onset_s(ring, time_s, channel)
                self.finish(ring, onset_s - SKIP_S)
                self._trigger, self._size = (time_s, channel), 0.0
                self._onsets_s.append(onset_s)
            if self._trigger and time_s <= self._trigger[0] + RISE_S:
                self._size = max(self._size, found.size[t, band])
        if self._trigger:  # the samples since may have shown its onset better
            self._onsets_s[-1] = _onset_s(ring, *self._trigger)
        self.alarms.update(start_s, found, self._onsets_s)
        began_s = self._trigger[0] if self._trigger else ring.origin_s + EARLY_S
        if ring.end_s > began_s + LONGEST_S + SKIP_S:
            self.finish(ring, math.inf)

    def finish(self, ring: Ring, until_s: float) -> None:
        """Fits the disturbance that is waiting, if any, on the data up to that time."""
        trigger, at_start, self._trigger, self._at_start = self._trigger, self._at_start, None, False
        if trigger:
            ringdown = self._fit(ring, _onset_s(ring, *trigger), until_s, trigger[1])
        else:
            ringdown = self._fit_start(ring, until_s) if at_start and ring.end and not ring.first else None
        if ringdown:
            self.ringdowns.append(ringdown)

    def _fit_start(self, ring: Ring, until_s: float) -> Ringdown | None:
        """A disturbance before the ambient level was known, or before the data began."""
        signals = ring.read(0, ring.number(min(until_s, ring.origin_s + LONGEST_S)))
        if len(signals) < 3 * SHORTEST_S * ring.rate_hz:
            return None
        early, _, late = (centred(part).std(axis=0) for part in np.array_split(np.diff(signals, axis=0), 3))
        fall = np.divide(early, late, out=np.zeros_like(early), where=late > 0)
        if fall.max() < 3 and np.quantile(fall, 0.75) < 1.6:  # as in most ambient data: spare the fit
            return None
        channel = int(np.argmax(fall))
        onset_s = _onset_s(ring, ring.origin_s + EARLY_S, channel, EARLY_S)
        steps, at = np.nan_to_num(abs(np.diff(signals, axis=0))), ring.number(onset_s)
        calm = steps[: max(0, at - round(0.3 * ring.rate_hz))]
        rise = steps[at : at + round(2 * ring.rate_hz)].mean(axis=0) > SUDDEN_RATIO * calm.sum(axis=0) / max(
            len(calm), 1
        )
        ringdown = self._fit(ring, onset_s, until_s, channel, 0.0)
        if ringdown is None or (np.count_nonzero(calm[:, channel]) >= 0.5 * ring.rate_hz and rise.mean() > 0.2):
            return ringdown
        # Ambient swings also rise and fall, but not along an exact exponential.
        main, seconds = ringdown.modes[0], ringdown.end_s - ringdown.start_s
        free = (math.tau * main.frequency_error_hz) ** 2 * seconds < -main.pole.real * FREE_SHARE**2
        return ringdown if free else None

    def _fit(
        self, ring: Ring, onset_s: float, until_s: float, channel: int, calm_s: float = AMBIENT_S
    ) -> Ringdown | None:
        first = ring.number(onset_s + SKIP_S)
        swing = ring.read(first, ring.number(min(until_s, onset_s + SKIP_S + LONGEST_S)))
        ambient = ring.read(ring.number(onset_s - calm_s), ring.number(onset_s - SKIP_S))
        swing = swing[: _ringing_samples(swing[:, channel], ambient[:, channel], ring.rate_hz)]
        if len(swing) < max(SHORTEST_S * ring.rate_hz, 20):
            return None
        modes, explained = fit_swing(swing, ambient, ring.rate_hz, self._channels)
        if explained < LEAST_FIT or not modes:
            return None
        end_s = ring.origin_s + (first + len(swing)) / ring.rate_hz
        modes = tuple(replace(mode, time_s=end_s) for mode in modes)
        return Ringdown(onset_s, end_s, self._channels.names[channel], modes, 100 * explained)


def _onset_s(ring: Ring, trigger_s: float, channel: int, search_s: float = ONSET_SEARCH_S) -> float:
    """Where the channel first moved at a good part of its fastest."""
    first = ring.number(trigger_s - search_s)
    steps = np.nan_to_num(abs(np.diff(ring.read(first, ring.number(trigger_s + SKIP_S))[:, channel])))
    if not len(steps):
        return trigger_s
    return ring.origin_s + (first + int(np.argmax(steps >= 0.5 * steps.max())) + 0.5) / ring.rate_hz


def _ringing_samples(swing: np.ndarray, ambient: np.ndarray, rate_hz: float) -> int:
    """Up to a gap, or to where the swing has sunk into the ambient noise, which would only blur the fit."""
    end = int(np.argmax(np.append(np.isnan(swing), True)))
    span = max(2, round(3 * rate_hz))

    def sizes(x: np.ndarray) -> np.ndarray:
        spans = x[: len(x) // span * span].reshape(-1, span).std(axis=1)
        return spans[np.isfinite(spans)]

    usual = sizes(ambient)
    loud = np.flatnonzero(sizes(swing[:end]) > 2 * np.median(usual)) if len(usual) else [end]
    return min(end, span * max(3, loud[-1] + 2 if len(loud) else 0))
