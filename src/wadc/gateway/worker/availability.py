"""Which machines and actuators a design may count on, and at what delay."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from wadc.gateway.loop.interlocks import MAX_EARLY_S

GIVE_UP_S = 8.0  # a shorter fault only pauses the loop
FORGIVE = 0.25  # a good second makes up for this much of a bad one, so a flapping device stays out
FIRST_LOOK_S = 4.0  # a new link listens for another writer for up to 2 s before its actuator is available
DELAY_BLOCKS, MIN_DELAY_BLOCKS = 12, 4


class Availability:
    """A device counts from its first good sample until it has been bad for a while, and again once it has made up."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = np.array(names, dtype=object)
        self._debt_s, self._watched_s = np.zeros(len(names)), 0.0
        self._seen, self._counts = np.zeros((2, len(names)), dtype=bool)

    def push(self, good: np.ndarray, rate_hz: float) -> bool:
        """`good` is [samples, devices]. Returns whether the set has changed."""
        good_s, all_s = good.sum(axis=0) / rate_hz, len(good) / rate_hz
        self._debt_s = np.clip(self._debt_s + (all_s - good_s) - FORGIVE * good_s, 0, GIVE_UP_S) * self._seen
        self._seen |= good_s > 0
        self._watched_s += all_s
        before, self._counts = (
            self._counts,
            self._seen & np.where(self._counts, self._debt_s < GIVE_UP_S, self._debt_s == 0),
        )
        return bool((before != self._counts).any())

    @property
    def is_known(self) -> bool:
        """False at first, while a device that has not shown yet may only be connecting."""
        return bool(self._seen.all()) or self._watched_s >= FIRST_LOOK_S

    @property
    def names(self) -> set[str]:
        return set(self._names[self._counts])


class Delay:
    """The loop's usual delay, from fresh frames only. It keeps its last value while there are none."""

    def __init__(self, max_age_s: float) -> None:
        self._max_age_s = max_age_s
        self._blocks_s: deque[float] = deque(maxlen=DELAY_BLOCKS)

    def push(self, delays_s: np.ndarray) -> bool:
        """Returns whether the block was fresh."""
        typical_s = float(np.median(delays_s))
        if fresh := -MAX_EARLY_S <= typical_s <= self._max_age_s:
            self._blocks_s.append(max(typical_s, 0.0))
        return fresh

    @property
    def seconds(self) -> float | None:
        return float(np.median(self._blocks_s)) if len(self._blocks_s) >= MIN_DELAY_BLOCKS else None
