"""The recent past of some channels: cleaned, brought down to a working rate, and kept in bounded memory."""

import math

import numpy as np

from wadc.estimator.signals.filters import Decimator, Despiker

FAST_HZ = 12.0  # the lowest working rate that still holds 5 Hz
CHUNK_VALUES = 250_000  # filtered at a time, which bounds the memory that a long block or gap takes


class Ring:
    """The newest `length` samples of a stream whose sample 0 was at `origin_s`."""

    def __init__(self, channels: int, rate_hz: float, window_s: float) -> None:
        self.rate_hz, self.length = rate_hz, max(1, round(window_s * rate_hz))
        self.origin_s = math.nan
        self.first = self.end = 0  # the numbers of the oldest sample held, and of the next to come
        self._values = np.empty((self.length, channels), np.float32)

    @property
    def start_s(self) -> float:
        return self.origin_s + self.first / self.rate_hz

    @property
    def end_s(self) -> float:
        return self.origin_s + self.end / self.rate_hz

    def time_s(self, number: float) -> float:
        return self.origin_s + number / self.rate_hz

    def number(self, time_s: float) -> int:
        """Of the sample nearest to that time, within those held."""
        if not self.end:
            return 0
        return round(min(max((time_s - self.origin_s) * self.rate_hz, self.first), self.end))

    def push(self, block: np.ndarray) -> None:
        self.end += len(block)
        self.first = max(self.first, self.end - self.length)
        kept = block[-self.length :]
        self._values[np.arange(self.end - len(kept), self.end) % self.length] = kept

    def read(self, first: int = 0, end: int | None = None) -> np.ndarray:
        numbers = np.arange(max(first, self.first), self.end if end is None else min(end, self.end))
        return self._values[numbers % self.length]

    def forget(self, before_s: float) -> None:
        self.first = self.number(before_s)


class History:
    """Takes blocks of frames at their own times, and keeps them without spikes at 12 to 24 Hz."""

    def __init__(self, channels: int, rate_hz: float, window_s: float) -> None:
        factor = max(1, int(rate_hz / FAST_HZ))
        self.ring = Ring(channels, rate_hz / factor, window_s)
        self.despiker = Despiker(channels, rate_hz)
        self._decimator = Decimator(channels, factor)
        self._channels, self._rate_hz = channels, rate_hz
        self._frames = 0

    @property
    def end_s(self) -> float:
        """Of the frames pushed, which is ahead of the ring by the filters' delay."""
        return self.ring.origin_s + (self._frames + self.despiker.delay) / self._rate_hz

    def continues_at(self, start_s: float) -> bool:
        """False when a block at that time has nothing to do with what is held."""
        return not self._frames or abs(start_s - self.end_s) <= self.ring.length / self.ring.rate_hz

    def push(self, start_s: float, block: np.ndarray) -> np.ndarray:
        """Returns the ring's new samples. A jump ahead is a gap; frames that were pushed before are skipped."""
        if math.isnan(self.ring.origin_s):
            self.ring.origin_s = start_s - self.despiker.delay / self._rate_hz
        jump = round((start_s - self.end_s) * self._rate_hz)
        gap = np.broadcast_to(np.nan, (max(jump, 0), self._channels))
        size = max(1, CHUNK_VALUES // self._channels)
        new = [np.empty((0, self._channels), np.float32)]
        for part in (gap, block[max(-jump, 0) :]):
            self._frames += len(part)
            for first in range(0, len(part), size):
                cleaned = self.despiker.push(part[first : first + size])
                new.append(self._decimator.push(cleaned).astype(np.float32))
                self.ring.push(new[-1])
        return np.vstack(new)

    def resume(self, start_s: float, samples: np.ndarray) -> None:
        """Fills a new history with what another's ring held."""
        self.ring.origin_s = start_s
        self.ring.push(samples)
        self._frames = round(len(samples) * self._rate_hz / self.ring.rate_hz)
