"""Band-RMS detectors and their alarms: they see a swing within seconds, where a window of minutes would not."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wadc.estimator.results import Alarm, AlarmLevels
from wadc.estimator.signals.channels import Channels
from wadc.estimator.signals.filters import BandPass
from wadc.support.jit import jit

LEARNING_S = 2.0  # before a channel's ambient level is used
YOUNG_S = 30.0  # a level learnt in a lull may be too low, so it is raised by this over the time that it rests on
FILLING_S = 8.0  # and far more at first, while the filters fill and a simulation's noise builds up
AMBIENT_MEMORY_S = 300.0
UNUSUAL_RATIO = 2.5  # above it the ambient level learns much more slowly, so that a swing does not become the norm
SUDDEN_RATIO = 6.0  # of a single sample over the RMS of the seconds before it: a disturbance
LOBE_RATIO = 3.5  # of a half cycle's peak over the ambient RMS
BRIEF_S = 0.7  # the averaging by which the two bands are compared
SLOWER_IN_GAP = 4.0  # a swing is taken to go on while it is not seen
QUIETEST_RAD_S = 2e-4  # no speed's ambient level is taken to be lower, nor any other channel's than QUIETEST_SHARE
QUIETEST_SHARE = 1e-5  # of its value

HOLD_S = 2.0  # how long a level must be passed, or be left
WAIT_S = 3.0  # more, while the swing may belong to the other band
LEAST_LOBES = 3  # a mere step rings in the filter too, but for fewer half cycles
CLEAR_SHARE = 0.7  # of the warning level
SAME_EVENT_S = 20.0  # for so long after its start, a swing in either band belongs to the alarm that stands
ONSET_S = 6.0  # a level that is passed this soon after a disturbance has that disturbance's time
MAX_KEPT = 1000


@dataclass(frozen=True)
class Band:
    name: str
    band_hz: tuple[float, float]
    averaging_s: float


BANDS = (Band("0.15-1Hz", (0.15, 1.0), 3.0), Band("1-5Hz", (1.0, 5.0), 1.0))


@dataclass(frozen=True)
class BandLevels:
    """Each is [samples, bands]."""

    ratio: np.ndarray  # the highest of any channel's RMS over its ambient level
    channel: np.ndarray  # which that is
    excess: np.ndarray  # the unusual part of the last moment's swing, summed over the channels: it compares the bands
    sudden: np.ndarray  # the channel with the most sudden sample, or −1
    lobes: np.ndarray  # the unusually large half cycles in a row on `channel`


class BandDetector:
    """Each channel's RMS in each band, over its own ambient level."""

    def __init__(self, channels: Channels, rate_hz: float) -> None:
        self._is_speed, self._rate_hz = channels.is_speed, rate_hz
        self.bands = [band for band in BANDS if band.band_hz[0] < 0.25 * rate_hz]
        self._filters = [BandPass(len(channels), rate_hz, band.band_hz, 4, wait=False) for band in self.bands]
        # By band and channel: the mean square now and a little later, the ambient one, and the samples behind that.
        self.state = np.zeros((len(self.bands), 4, len(channels)))
        # The mean square of the last moment, and the count of large half cycles with the last one's sign.
        self._recent = np.zeros((2, len(self.bands), len(channels)))

    def push(self, samples: np.ndarray) -> BandLevels:
        highest, lowest = np.fmax.reduce(samples, axis=0), np.fmin.reduce(samples, axis=0)
        floor = np.where(self._is_speed, QUIETEST_RAD_S, np.fmax(highest, -lowest) * QUIETEST_SHARE).astype(float)
        filtered = np.array([each.push(samples) for each in self._filters])
        averaging_s = np.array([band.averaging_s for band in self.bands])
        return BandLevels(
            *_follow_levels(filtered, self.state, self._recent, np.nan_to_num(floor**2), self._rate_hz, averaging_s)
        )


@jit
def _follow_levels(
    x: np.ndarray, state: np.ndarray, recent: np.ndarray, floor: np.ndarray, rate_hz: float, averaging_s: np.ndarray
) -> tuple[np.ndarray, ...]:
    bands, count, channels = x.shape
    brief, turns, lobes = recent[0], recent[1], np.zeros((count, bands))
    ratios, excess = np.zeros((count, bands)), np.zeros((count, bands))
    worst, sudden = np.zeros((count, bands), np.int64), np.full((count, bands), -1)
    usual, briefly = np.zeros((bands, channels)), 1 / (BRIEF_S * rate_hz)
    for t in range(count):
        moving = 0
        for b in range(bands):
            ambient, learnt = state[b, 2], state[b, 3]
            for c in range(channels):
                youth = rate_hz / max(learnt[c], 1)
                usual[b, c] = max(ambient[c], floor[c]) * (1 + YOUNG_S * youth + (FILLING_S * youth) ** 3)
                if not math.isnan(x[b, t, c]):
                    brief[b, c] += briefly * (x[b, t, c] ** 2 - brief[b, c])
                    moving += 1 if x[b, t, c] ** 2 > 1e-6 * floor[c] else -1
        for b in range(bands):
            now, lately, ambient, learnt = state[b, 0], state[b, 1], state[b, 2], state[b, 3]
            quick, other = 1 / (averaging_s[b] * rate_hz), bands - 1 - b
            highest, most_sudden = 0.0, SUDDEN_RATIO**2
            for c in range(channels):
                square, level = x[b, t, c] ** 2, usual[b, c]
                known = learnt[c] >= LEARNING_S * rate_hz and level > 0
                if math.isnan(square):
                    now[c] -= quick * now[c] / SLOWER_IN_GAP
                else:
                    # What a larger swing leaks through the filter from the other band is no swing in this one.
                    own = brief[b, c] >= brief[other, c] - UNUSUAL_RATIO**2 * usual[other, c]
                    now[c] += quick * ((square if own else min(square, level)) - now[c])
                    lately[c] += max(quick, 1 / (learnt[c] + 1)) * (brief[b, c] - lately[c])
                    # The ambient level learns from `lately`, so that a swing is seen before it has been learnt.
                    taught, pace = lately[c], 1 / min(learnt[c] + 1, AMBIENT_MEMORY_S * rate_hz)
                    if learnt[c] < FILLING_S * rate_hz:
                        taught = max(taught, brief[b, c])
                    if known and max(brief[b, c], lately[c]) > UNUSUAL_RATIO**2 * level:
                        taught, pace = min(taught, UNUSUAL_RATIO**2 * level), pace / 30
                        excess[t, b] += own * brief[b, c] / (level + usual[other, c])
                        if square > max(LOBE_RATIO**2 * level, 1.4 * now[c]) and x[b, t, c] * turns[b, c] <= 0:
                            turns[b, c] = math.copysign(abs(turns[b, c]) + 1, x[b, t, c])
                    else:
                        turns[b, c] = 0.0
                    if known and square > most_sudden * max(level, lately[c]):
                        most_sudden, sudden[t, b] = square / max(level, lately[c]), c
                    # One channel that stands still is frozen. When most do, it is a simulation without noise.
                    if square > 0 or moving < 0:
                        ambient[c] += pace * (taught - ambient[c])
                        learnt[c] += 1
                if known and now[c] > highest * level:
                    highest, worst[t, b] = now[c] / level, c
            ratios[t, b], lobes[t, b] = math.sqrt(highest), abs(turns[b, worst[t, b]])
    return ratios, worst, excess, sudden, lobes


class BandAlarms:
    """One alarm for each disturbance, in the band that holds most of its swing.

    An alarm keeps its highest level until the swing is over, so that a ringdown's beats raise no new ones.
    """

    def __init__(self, bands: Sequence[Band], names: Sequence[str], rate_hz: float, levels: AlarmLevels) -> None:
        self._bands, self._names, self._rate_hz, self._levels = bands, names, rate_hz, levels
        self.standing: dict[str, Alarm] = {}
        self.ended: deque[Alarm] = deque(maxlen=MAX_KEPT)
        self._counts = [[0] * 4 for _ in bands]  # the samples in a row that each condition has held

    def update(self, start_s: float, found: BandLevels, onsets_s: Sequence[float]) -> None:
        """`onsets_s` are the times of recent disturbances."""
        if not self.standing and found.ratio.max() < self._levels.warning_ratio:
            self._counts = [[0] * 4 for _ in self._bands]
            return
        for t in range(len(found.ratio)):
            for k in range(len(self._bands)):
                self._update_band(k, start_s + t / self._rate_hz, found, t, onsets_s)

    def _update_band(self, k: int, now_s: float, found: BandLevels, t: int, onsets_s: Sequence[float]) -> None:
        """Band k, at sample t."""
        ratios, excess = found.ratio[t].tolist(), found.excess[t].tolist()
        band, levels, name = self._bands[k], self._levels, f"band:{self._bands[k].name}"
        alarm = self.standing.get(name)
        # Until a band has an alarm of its own, its swing keeps up the one that stands.
        loudest = ratios.index(max(ratios)) if alarm and len(self.standing) == 1 else k
        ratio = ratios[loudest]
        calm, leads = ratio < CLEAR_SHARE * levels.warning_ratio, excess[k] >= max(excess) > 0
        conditions = ratio >= levels.warning_ratio, ratio >= levels.alarm_ratio, calm, leads
        self._counts[k] = [(count + 1) * holds for count, holds in zip(self._counts[k], conditions, strict=True)]
        warned_s, alarmed_s, calm_s, led_s = (count / self._rate_hz for count in self._counts[k])
        if alarm is None:
            since_s = now_s - warned_s
            # A fault's own sharp edges fill the upper band at first, whatever swing follows.
            waits = not leads or (k > 0 and ratios[0] >= levels.warning_ratio)
            if not excess[k] or found.lobes[t, k] < LEAST_LOBES or warned_s < HOLD_S + WAIT_S * waits:
                return
            # A second alarm is for a swing that began apart from the first, or that has outgrown it.
            apart_s = now_s if led_s > HOLD_S + WAIT_S else since_s
            if any(apart_s < each.since_s + SAME_EVENT_S for each in self.standing.values()):
                return
            since_s = max((each for each in onsets_s if -1 < since_s - each < ONSET_S), default=since_s)
        elif calm_s >= HOLD_S:
            self.ended.append(replace(self.standing.pop(name), until_s=now_s - calm_s))
            return
        elif alarm.level == "alarm" or alarmed_s < HOLD_S:
            return
        elif now_s < alarm.since_s + SAME_EVENT_S:
            since_s = alarm.since_s
        else:
            since_s = now_s - alarmed_s
            self.ended.append(replace(alarm, until_s=since_s))
        (low_hz, high_hz), channel = band.band_hz, self._names[found.channel[t, loudest]]
        size = f"{ratio:.0f}" if ratio < 1000 else "over 1000"
        text = f"swing of {low_hz:g} to {high_hz:g} Hz reached {size} times its ambient level on {channel}"
        self.standing[name] = Alarm(name, "alarm" if alarmed_s else "warning", text, since_s)
