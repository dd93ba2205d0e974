"""What cannot wait for a window: band alarms, and ringdowns that trigger by themselves."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from wadc.estimator.events.bands import MAX_KEPT, BandAlarms, BandDetector
from wadc.estimator.events.onsets import (
    SEARCH_S,
    SMEAR_S,
    has_grown,
    is_still_before,
    next_disturbance,
    onset_before,
    ringing_samples,
    unbroken,
)
from wadc.estimator.events.ringdown import SwingFit, fit_swing
from wadc.estimator.results import AlarmLevels, Ringdown, Trace
from wadc.estimator.signals.channels import Channels
from wadc.estimator.signals.history import Ring

LONGEST_S = 20.0  # of a ringdown's fit
LEAST_SAMPLES = 30  # 2 to 2.5 s at the usual rates
RISE_S = 1.2  # sudden samples this close are one disturbance
AMBIENT_S = 90.0
LINEAR_FIT = 0.9999  # the share that modes explain of a swing without noise
# After the onset. The fit starts at the first of these by which the disturbance itself no longer spoils it.
SKIPS_S, MAX_EARLY_MISFIT = (0.15, 0.6, 1.5), 2.0
# Ambient data seldom gives an evidence of 3, and that of a very weak mode seldom 6. An onset is evidence in itself.
EVIDENCE_AFTER_ONSET, EVIDENCE_AT_START = 3.0, 6.0


class EventWatch:
    """Fits the swing after each disturbance, and that at the start of the data, which may lie in a transient."""

    def __init__(self, channels: Channels, rate_hz: float, levels: AlarmLevels) -> None:
        self._channels = channels
        self.detector = BandDetector(channels, rate_hz)
        self.alarms = BandAlarms(self.detector.bands, channels.names, rate_hz, levels)
        self.ringdowns: deque[Ringdown] = deque(maxlen=MAX_KEPT)
        self._triggers: deque[tuple[float, int]] = deque()  # the times and channels of recent sudden samples
        self._first_s = math.nan  # of the data
        self._waiting_s: float | None = None  # the onset of the swing that is yet to be fitted
        self._rung_s = -math.inf  # the end of the last ringdown
        self._ambient_s = 0.0, 0.0  # the start and the end of the ambient data before it

    def push(self, start_s: float, samples: np.ndarray, ring: Ring) -> None:
        """`samples` are already in `ring`."""
        if math.isnan(self._first_s):
            self._first_s = self._waiting_s = start_s
        found = self.detector.push(samples)
        for t, band in np.argwhere(found.sudden >= 0).tolist():
            time_s = start_s + t / ring.rate_hz
            if not self._triggers or time_s > self._triggers[-1][0] + RISE_S:
                self._triggers.append((time_s, int(found.sudden[t, band])))
                if self._waiting_s is None:
                    self._waiting_s = onset_before(ring, *self._triggers[-1])
        self.alarms.update(start_s, found, self._onsets_s(ring))
        while self._waiting_s is not None and ring.end_s > self._waiting_s + LONGEST_S + RISE_S:
            self._fit_waiting(ring, self._waiting_s)
        while self._triggers and self._triggers[0][0] < ring.end_s - LONGEST_S - RISE_S:
            self._triggers.popleft()

    def finish(self, ring: Ring) -> None:
        """Fits what is waiting on the data that there is."""
        while self._waiting_s is not None:
            self._fit_waiting(ring, self._waiting_s)

    def _onsets_s(self, ring: Ring) -> list[float]:
        return [onset_before(ring, *trigger) for trigger in self._triggers]

    def _fit_waiting(self, ring: Ring, onset_s: float) -> None:
        """Up to a gap, or to the next disturbance, which then waits in its turn."""
        least_evidence = EVIDENCE_AFTER_ONSET
        if onset_s == self._first_s:
            onset_s = onset_before(ring, onset_s + SEARCH_S, slice(None))
            least_evidence = EVIDENCE_AFTER_ONSET if is_still_before(ring, onset_s) else EVIDENCE_AT_START
        first = ring.number(onset_s + SKIPS_S[0])
        signals = ring.read(first, ring.number(onset_s + LONGEST_S + RISE_S))
        whole = unbroken(signals)
        later_s = [each for each in self._onsets_s(ring) if each > onset_s + RISE_S]
        if (kink := next_disturbance(signals[whole], ring.rate_hz, self._channels.is_speed)) is not None:
            later_s.append(ring.time_s(first + whole.start + kink))
        self._waiting_s = min(later_s, default=None)
        end = min(first + whole.stop, ring.number(min(later_s, default=math.inf) - SMEAR_S))
        if ringdown := self._fit(ring, onset_s, range(first + whole.start, end), least_evidence):
            self.ringdowns.append(ringdown)
            self._rung_s = ringdown.end_s

    def _fit(self, ring: Ring, onset_s: float, samples: range, least_evidence: float) -> Ringdown | None:
        if onset_s - self._rung_s > LONGEST_S:  # or else it shares the ambient data of the ringdown before it
            self._ambient_s = max(onset_s - AMBIENT_S, self._rung_s), onset_s - SMEAR_S
        ambient, ringdown = ring.read(*map(ring.number, self._ambient_s)), None
        for skip_s in SKIPS_S:
            first = max(samples.start, ring.number(onset_s + skip_s))
            swing = ring.read(first, min(samples.stop, first + round(LONGEST_S * ring.rate_hz)))
            if len(swing) < LEAST_SAMPLES:
                break
            swing = swing[: max(LEAST_SAMPLES, ringing_samples(swing, ambient, ring.rate_hz))]
            fit = self._fit_while_linear(swing, ambient, ring.rate_hz, least_evidence)
            if fit.modes:
                ringdown = self._ringdown(fit, onset_s, ring.time_s(first), ring.rate_hz)
            if fit.early_misfit < MAX_EARLY_MISFIT:
                break
        return ringdown

    def _fit_while_linear(
        self, swing: np.ndarray, ambient: np.ndarray, rate_hz: float, least_evidence: float
    ) -> SwingFit:
        """A swing that grows leaves the range in which it has modes. Its first half may then be explained better."""
        fit = fit_swing(swing, ambient, rate_hz, self._channels, least_evidence)
        if fit.explained < LINEAR_FIT and len(swing) >= 4 * LEAST_SAMPLES and has_grown(swing):
            early = self._fit_while_linear(swing[: len(swing) // 2], ambient, rate_hz, least_evidence)
            return early if early.modes and early.explained > fit.explained else fit
        return fit

    def _ringdown(self, fit: SwingFit, onset_s: float, from_s: float, rate_hz: float) -> Ringdown:
        end_s, channel = from_s + len(fit.curves) / rate_hz, fit.modes[0].channel
        column = self._channels.names.index(channel)
        curve = Trace(from_s, rate_hz, tuple((fit.curves[:, column] * self._channels.to_reported[column]).tolist()))
        modes = tuple(replace(mode, time_s=end_s) for mode in fit.modes)
        return Ringdown(onset_s, end_s, channel, modes, 100 * fit.explained, curve)
