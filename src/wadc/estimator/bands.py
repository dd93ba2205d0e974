"""Band-RMS detectors: they see a swing within seconds, where a window of minutes would not."""

import math
from dataclasses import dataclass, replace

import numpy as np

from wadc.estimator.channels import Channels
from wadc.estimator.filters import BandPass
from wadc.estimator.results import Alarm, AlarmLevels
from wadc.support.jit import jit

LEARNING_S = 30.0  # before a channel's ambient level is known
AMBIENT_MEMORY_S = 300.0
UNUSUAL_RATIO = 2.5  # above it the ambient level learns much more slowly, so that a swing does not become the norm
CLEAR_SHARE = 0.7  # of a level, below which it clears
SUDDEN_RATIO = 6.0  # of a single sample over the RMS of the seconds before it: a disturbance
QUIETEST_RAD_S = 2e-4  # no speed's ambient level is taken to be lower, nor any other channel's than QUIETEST_SHARE
QUIETEST_SHARE = 1e-5  # of its value


@dataclass(frozen=True)
class Band:
    name: str
    band_hz: tuple[float, float]
    averaging_s: float
    hold_s: float  # how long a level must be passed


BANDS = (Band("0.15-1Hz", (0.15, 1.0), 3.0, 2.0), Band("1-5Hz", (1.0, 5.0), 1.0, 2.0))


class BandDetector:
    """Each channel's RMS in one band, over its own ambient level; the worst channel sets the alarm."""

    def __init__(self, band: Band, channels: Channels, rate_hz: float, levels: AlarmLevels) -> None:
        self.band, self._channels, self._rate_hz, self._levels = band, channels, rate_hz, levels
        self._filter = BandPass(len(channels), rate_hz, band.band_hz, order=4)
        # By channel: the mean square now and a little later, the ambient one, and the samples that it rests on.
        self.state = np.zeros((4, len(channels)))
        self.alarm: Alarm | None = None
        self._passed = {"warning": 0, "alarm": 0}

    def push(self, start_s: float, samples: np.ndarray) -> tuple[list[Alarm], list[tuple[float, int]]]:
        """Returns the alarms that ended, and the time and channel of each sudden sample."""
        floor = np.nan_to_num(np.fmax.reduce(abs(samples), axis=0)) * QUIETEST_SHARE
        floor = np.where(self._channels.is_speed, QUIETEST_RAD_S, floor).astype(float)
        filtered = self._filter.push(samples)
        ratios, worst, sudden = _watch(filtered, self.state, floor**2, self._rate_hz, self.band.averaging_s)
        ended = []
        if self.alarm or self._passed["warning"] or ratios.max() >= self._levels.warning_ratio:
            for t, ratio in enumerate(ratios):
                ended += self._judge(start_s + t / self._rate_hz, ratio, worst[t])
        return ended, [(start_s + t / self._rate_hz, int(sudden[t])) for t in np.flatnonzero(sudden >= 0)]

    def _judge(self, time_s: float, ratio: float, channel: int) -> list[Alarm]:
        standing = self.alarm.level if self.alarm else None
        level = None
        for name, limit in (("warning", self._levels.warning_ratio), ("alarm", self._levels.alarm_ratio)):
            self._passed[name] = self._passed[name] + 1 if ratio >= limit else 0
            holds = standing in (name, "alarm") and ratio >= CLEAR_SHARE * limit
            if holds or self._passed[name] >= self.band.hold_s * self._rate_hz:
                level = name
        if level == standing:
            return []
        ended = [replace(self.alarm, until_s=time_s)] if self.alarm else []
        low_hz, high_hz = self.band.band_hz
        name = self._channels.names[channel]
        text = f"swing of {low_hz:g} to {high_hz:g} Hz at {ratio:.0f} times its ambient level on {name}"
        self.alarm = Alarm(f"band:{self.band.name}", level, text, time_s) if level else None
        return ended


@jit
def _watch(
    x: np.ndarray, state: np.ndarray, floor: np.ndarray, rate_hz: float, averaging_s: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each sample: the highest ratio, its channel, and the most sudden channel or −1."""
    ratios, worst, sudden = np.zeros(len(x)), np.zeros(len(x), np.int64), np.full(len(x), -1)
    now, lately, ambient, learnt = state[0], state[1], state[2], state[3]
    quick = 1 / (averaging_s * rate_hz)
    for t in range(len(x)):
        highest, most_sudden = 0.0, SUDDEN_RATIO**2
        for c in range(x.shape[1]):
            square = x[t, c] ** 2
            if math.isnan(square):
                now[c] -= quick * now[c]
                continue
            now[c] += quick * (square - now[c])
            lately[c] += quick * (now[c] - lately[c])
            usual, pace = max(ambient[c], floor[c]), 1 / min(learnt[c] + 1, AMBIENT_MEMORY_S * rate_hz)
            if learnt[c] >= LEARNING_S * rate_hz and usual > 0:
                # A level learnt in a lull may be too low, so a young one is given room.
                usual *= 1 + LEARNING_S * rate_hz / learnt[c]
                if now[c] > highest * usual:
                    highest, worst[t] = now[c] / usual, c
                if square > most_sudden * max(usual, lately[c]):
                    most_sudden, sudden[t] = square / max(usual, lately[c]), c
                if now[c] > UNUSUAL_RATIO**2 * usual:
                    square, pace = UNUSUAL_RATIO**2 * usual, pace / 30
            ambient[c] += pace * (square - ambient[c])
            learnt[c] += square > 0
        ratios[t] = math.sqrt(highest)
    return ratios, worst, sudden
