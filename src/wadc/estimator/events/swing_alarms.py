"""Alarms from the band detectors: one for each disturbance, in the band that holds most of its swing."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

from wadc.estimator.events.bands import Band, BandLevels
from wadc.estimator.results import Alarm, AlarmLevels

HOLD_S = 2.0  # how long a level must be passed, or be left
WAIT_S = 3.0  # more, while the swing may belong to the other band
LEAST_LOBES = 3  # a mere step rings in the filter too, but for fewer half cycles
CLEAR_SHARE = 0.7  # of the warning level
SAME_EVENT_S = 20.0  # for so long after its start, a swing in either band belongs to the alarm that stands
ONSET_S = 6.0  # a level that is passed this soon after a disturbance has that disturbance's time
MAX_KEPT = 1000


class SwingAlarms:
    """An alarm keeps its highest level until the swing is over, so that a ringdown's beats raise no new ones."""

    def __init__(self, bands: Sequence[Band], names: Sequence[str], rate_hz: float, levels: AlarmLevels) -> None:
        self._bands, self._names, self._rate_hz, self._levels = bands, names, rate_hz, levels
        self.standing: dict[str, Alarm] = {}
        self.ended: deque[Alarm] = deque(maxlen=MAX_KEPT)
        self._counts = [[0] * 4 for _ in bands]  # for each condition of `_judge`, the samples in a row that it held

    def update(self, start_s: float, found: BandLevels, onsets_s: Sequence[float]) -> None:
        """`onsets_s` are the times of recent disturbances."""
        if not self.standing and found.ratio.max() < self._levels.warning_ratio:
            self._counts = [[0] * 4 for _ in self._bands]
            return
        for t in range(len(found.ratio)):
            for k in range(len(self._bands)):
                self._judge(k, start_s + t / self._rate_hz, found, t, onsets_s)

    def _judge(self, k: int, now_s: float, found: BandLevels, t: int, onsets_s: Sequence[float]) -> None:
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
        text = f"swing of {low_hz:g} to {high_hz:g} Hz at {size} times its ambient level on {channel}"
        self.standing[name] = Alarm(name, "alarm" if alarmed_s else "warning", text, since_s)
