"""Stored channels, rearranged for another list, so that a window outlasts a change of stations."""

from collections.abc import Hashable, Sequence

import numpy as np


def carry_over(stored: np.ndarray, then: Sequence[Hashable], now: Sequence[Hashable], blank: float) -> np.ndarray:
    """The last axis of `stored` runs over `then`, and the result's over `now`. A new channel is `blank`."""
    if stored.shape[-1] != len(then):
        raise ValueError(f"it names {len(then)} channels and holds {stored.shape[-1]}")
    places = {channel: k for k, channel in enumerate(then)}
    padded = np.concatenate([stored, np.full((*stored.shape[:-1], 1), blank, stored.dtype)], axis=-1)
    return padded[..., [places.get(channel, -1) for channel in now]]
