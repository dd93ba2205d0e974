"""Streaming filters on blocks of [samples, channels] that keep a gap a gap."""

import math

import numpy as np

from wadc.support.jit import jit

SPIKE_RATIO = 8.0  # a spike's distance from the local median, in typical steps between samples
LONGEST_SPIKE_S = 0.1  # and the longest gap that is bridged
LARGEST_VALUE = 1e12  # anything larger is a device's way of saying "no data"
ROUNDING = 1e-9  # more than arithmetic leaves between two speeds that come from equal steps of an angle
DECIMATOR_SPAN = 6  # output samples on either side
MAX_MISSING_WEIGHT = 0.05
LEVEL_S = 0.5  # the mean of so long is the level after a gap: one noisy sample would leave a step


class Despiker:
    """Replaces spikes by the local median and bridges short gaps. Its output is `delay` samples late."""

    def __init__(self, channels: int, rate_hz: float) -> None:
        self.delay = max(1, round(LONGEST_SPIKE_S * rate_hz))
        self.spikes = np.zeros(channels, np.int64)
        self._memory = max(30.0, rate_hz)
        self._tail = np.full((2 * self.delay, channels), np.nan)
        self._last = np.full(channels, np.nan)
        self._step, self._seen = np.zeros(channels), np.zeros(channels)

    def push(self, block: np.ndarray) -> np.ndarray:
        joined = np.ascontiguousarray(np.vstack([self._tail, block]))
        joined[abs(joined) > LARGEST_VALUE] = np.nan
        self._tail = joined[len(block) :].copy()
        return _despike(joined, self.delay, self._memory, self._last, self._step, self._seen, self.spikes)


@jit
def _despike(
    x: np.ndarray, reach: int, memory: float, last: np.ndarray, step: np.ndarray, seen: np.ndarray, spikes: np.ndarray
) -> np.ndarray:
    clean, near = np.empty((len(x) - 2 * reach, x.shape[1])), np.empty(2 * reach + 1)
    for t in range(reach, len(x) - reach):
        for c in range(x.shape[1]):
            value, limit = x[t, c], SPIKE_RATIO * step[c]
            if math.isnan(value):
                for ahead in range(1, reach + 1):
                    if not math.isnan(x[t + ahead, c]):
                        value = last[c] + (x[t + ahead, c] - last[c]) / (ahead + 1)
                        break
            elif not abs(value - last[c]) <= limit:
                count = 0
                for k in range(t - reach, t + reach + 1):
                    if not math.isnan(x[k, c]):
                        place = count
                        while place > 0 and near[place - 1] > x[k, c]:
                            near[place] = near[place - 1]
                            place -= 1
                        near[place] = x[k, c]
                        count += 1
                median = near[count // 2]
                # The crest of a sudden swing is no spike: its neighbours lie as far on the median's other side.
                other_side = median - near[0] if value > median else near[count - 1] - median
                if limit > 0 and seen[c] >= 10 and abs(value - median) > max(limit, other_side):
                    value = median
                    spikes[c] += 1
            change = abs(x[t, c] - x[t - 1, c])
            if change > ROUNDING * (1 + abs(x[t, c])):  # a channel that is coarsely quantised mostly stands still
                seen[c] = min(seen[c] + 1, memory)
                step[c] += ((min(change, limit) if limit > 0 else change) - step[c]) / seen[c]
            last[c] = clean[t - reach, c] = value
    return clean


class Decimator:
    """Keeps every `factor`-th sample: output k is centred on input k·factor.

    The low-pass is flat in band and at half power at the new Nyquist frequency, so white noise stays white and a
    model of the output needs no poles for the filter.
    """

    def __init__(self, channels: int, factor: int) -> None:
        self._factor, half = factor, DECIMATOR_SPAN * factor if factor > 1 else 0
        taps = np.sinc(1.07 * np.arange(-half, half + 1) / factor) * np.kaiser(2 * half + 1, 5.5)
        self._taps = taps / taps.sum()
        self._waiting = np.full((half, channels), np.nan)

    def push(self, block: np.ndarray) -> np.ndarray:
        joined = np.ascontiguousarray(np.vstack([self._waiting, block]))
        count = max(0, (len(joined) - len(self._taps)) // self._factor + 1)
        self._waiting = joined[count * self._factor :].copy()
        return _decimate(joined, self._taps, self._factor, count, bool(np.isfinite(joined).all()))


@jit
def _decimate(x: np.ndarray, taps: np.ndarray, factor: int, count: int, whole: bool) -> np.ndarray:
    channels = x.shape[1]
    out, missing = np.zeros((count, channels)), np.zeros(channels)
    for k in range(count):
        centre = np.uintp(k * factor + len(taps) // 2)
        for j in range(len(taps)):
            row, tap = np.uintp(k * factor + j), taps[j]
            if whole:
                for c in range(channels):
                    out[k, c] += tap * (x[row, c] - x[centre, c])
                continue
            for c in range(channels):
                change = x[row, c] - x[centre, c]
                out[k, c] += 0.0 if math.isnan(change) else tap * change
                missing[c] += abs(tap) if math.isnan(change) else 0.0
        for c in range(channels):
            out[k, c] = out[k, c] + x[centre, c] if missing[c] <= MAX_MISSING_WEIGHT else math.nan
            missing[c] = 0.0
    return out


class BandPass:
    """Butterworth high-pass and low-pass of an even `order` each.

    After a gap it starts from the new level. With `wait` it is then silent until it has settled; without, its start
    adds an error of about the swing's own size.
    """

    def __init__(
        self,
        channels: int,
        rate_hz: float,
        band_hz: tuple[float, float],
        order: int = 2,
        *,
        integrating: bool = False,
        wait: bool = True,
    ) -> None:
        low_hz, high_hz = band_hz
        sections = _butterworth(low_hz / rate_hz, order, high_pass=True)
        if integrating:  # by the trapezoid rule, whose pole cancels one of the high-pass's zeros
            gain = sections[0][0] / (2 * rate_hz)
            sections[0][:3] = gain, 0.0, -gain
        if high_hz < 0.45 * rate_hz:
            sections += _butterworth(high_hz / rate_hz, order, high_pass=False)
        self._sections, self._settling = np.array(sections), round(rate_hz / low_hz) * wait
        self._levelling = 1 if wait else math.ceil(LEVEL_S * rate_hz)
        self._state = np.zeros((2, len(sections), channels))
        self._offset, self._age = np.zeros(channels), np.zeros(channels, np.int64)

    def push(self, block: np.ndarray) -> np.ndarray:
        block = np.ascontiguousarray(block, float)
        return _band_pass(block, self._sections, self._settling, self._levelling, self._state, self._offset, self._age)


def _butterworth(corner_cycles: float, order: int, high_pass: bool) -> list[list[float]]:
    """Second-order sections [b0, b1, b2, a1, a2] as `scipy.signal.butter` gives them; the corner is in cycles a sample.

    Importing `scipy.signal` takes 0.3 s, which is longer than the analysis of most recordings.
    """
    w, sections = math.tan(math.pi * corner_cycles), []
    for k in range(order // 2):
        spread = 2 * w * math.sin(math.pi * (2 * k + 1) / (2 * order))
        top = (1.0, -2.0, 1.0) if high_pass else (w * w, 2 * w * w, w * w)
        sections.append([term / (1 + spread + w * w) for term in (*top, 2 * (w * w - 1), 1 - spread + w * w)])
    return sections


@jit
def _band_pass(
    x: np.ndarray,
    sections: np.ndarray,
    settling: int,
    levelling: int,
    state: np.ndarray,
    offset: np.ndarray,
    age: np.ndarray,
) -> np.ndarray:
    out, channels, first, second = np.empty_like(x), x.shape[1], state[0], state[1]
    for t in range(len(x)):
        for c in range(channels):
            age[c] = 0 if math.isnan(x[t, c]) else age[c] + 1
            if age[c] == 1:  # start as if this value had always stood
                offset[c] = x[t, c]
                for s in range(len(sections)):
                    first[s, c] = second[s, c] = 0.0
            elif 1 < age[c] <= levelling:
                offset[c] += (x[t, c] - offset[c]) / age[c]
            out[t, c] = x[t, c] - offset[c]
        for s in range(len(sections)):
            b0, b1, b2, a1, a2 = sections[s, 0], sections[s, 1], sections[s, 2], sections[s, 3], sections[s, 4]
            for c in range(channels):  # innermost, so that several channels go in one instruction
                value = out[t, c]
                result = b0 * value + first[s, c]
                first[s, c] = b1 * value - a1 * result + second[s, c]
                second[s, c] = b2 * value - a2 * result
                out[t, c] = result
        for c in range(channels):
            out[t, c] = out[t, c] if age[c] > settling else math.nan
    return out
