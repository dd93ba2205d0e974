"""Brings one source's frames onto the common grid of timestamps."""

import math
from bisect import insort
from typing import NamedTuple

import numpy as np

SNAP_S = 0.00105  # timestamps rounded or cut to a millisecond are on their grid
MAX_GAP_FRAMES = 2.5  # nothing is drawn across a longer gap
EPSILON = 1e-3  # of a period: seconds since 1970 carry only a quarter of a microsecond

Sample = tuple[int, np.ndarray, np.ndarray]  # tick, values, quality


class _Frame(NamedTuple):
    at: float  # in periods of the common rate
    values: np.ndarray
    quality: np.ndarray


class Resampler:
    """A frame on the common grid passes untouched. A slower or off-grid source is interpolated.

    A faster one is averaged under a triangle one common period wide on each side. That has a double zero at every
    multiple of the common rate, which is what would fold onto the swings, and it shifts no phase.
    """

    def __init__(self, source_hz: float, common_hz: float) -> None:
        self._source_hz, self._common_hz = source_hz, common_hz
        self._spacing = common_hz / source_hz
        self._reach = max(1 - self._spacing, 0.0)
        self._frames: list[_Frame] = []
        self._next_tick = 0
        self._on_grid_run = math.inf

    def tick_as_it_is(self, time_s: float) -> int | None:
        """Every frame's time comes here first. Its tick if it needs no resampling, or else None."""
        own_tick = round(time_s * self._source_hz)
        self._on_grid_run = self._on_grid_run + 1 if abs(own_tick / self._source_hz - time_s) <= SNAP_S else 0
        return own_tick if self._spacing == 1 and self._on_grid_run > self._source_hz else None

    def resample(self, time_s: float, values: np.ndarray, quality: np.ndarray) -> list[Sample] | str:
        """The samples that this frame completes, or why it is of no use."""
        at = round(time_s * self._source_hz) * self._spacing if self._on_grid_run else time_s * self._common_hz
        frame = _Frame(at, values, quality)
        frames = self._frames
        if not frames or not -self._common_hz < frame.at - frames[-1].at < MAX_GAP_FRAMES * self._spacing + 1:
            frames.clear()
            self._next_tick = math.ceil(frame.at - EPSILON)
        elif any(abs(frame.at - other.at) < EPSILON for other in frames):
            return "duplicate"
        elif frame.at <= self._next_tick - 1 + EPSILON:
            return "late"
        insort(frames, frame, key=lambda each: each.at)
        return self._complete()

    def _complete(self) -> list[Sample]:
        frames, samples = self._frames, []
        while self._next_tick + self._reach <= frames[-1].at + EPSILON:
            if sample := self._sample(self._next_tick):
                samples.append(sample)
            self._next_tick += 1
        while len(frames) > 1 and frames[1].at <= self._next_tick - 1:
            del frames[0]
        return samples

    def _sample(self, tick: int) -> Sample | None:
        before = [frame for frame in self._frames if frame.at <= tick + EPSILON]
        after = [frame for frame in self._frames if frame.at >= tick - EPSILON]
        if not before or after[0].at - before[-1].at > MAX_GAP_FRAMES * self._spacing:
            return None
        near = [frame for frame in self._frames if abs(frame.at - tick) < 1 - EPSILON] if self._reach else []
        if len(near) < 2:
            near = [before[-1]] if before[-1] is after[0] else [before[-1], after[0]]
        if len(near) == 1:
            return tick, near[0].values, near[0].quality
        # A weighted straight line, read at the tick: uneven spacing then does not turn a steady rotation into noise.
        offsets = [frame.at - tick for frame in near]
        shares = [max(1 - abs(offset), EPSILON) for offset in offsets]
        s0, s1, s2 = (sum(share * offset**n for share, offset in zip(shares, offsets, strict=True)) for n in range(3))
        # Summed as differences, so that frozen values stay exactly frozen and are seen to be.
        values, quality = near[0].values.copy(), near[0].quality
        for frame, share, offset in zip(near, shares, offsets, strict=True):
            values += share * (s2 - s1 * offset) / (s0 * s2 - s1**2) * (frame.values - near[0].values)
            quality = np.maximum(quality, frame.quality)
        return tick, values, quality
