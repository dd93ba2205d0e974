"""Faults of PMU data, as functions that spoil each instant on its way to the pipeline."""

import math
from collections.abc import Callable

import numpy as np

from wadc.gateway.messages import quality
from wadc.gateway.messages.instant import Instant

DATA_FAULTS = ("stale", "flagged", "missing", "frozen", "spiking", "absurd", "voltage", "frequency", "drifting")
FLAGS = {"flagged": quality.FLAGGED, "missing": quality.MISSING}
FALLING_HZ_S, DRIFTING_HZ_S = 0.8, 0.3


def spoiler(fault: str, first_tick: int, rate_hz: float, machine: int) -> Callable[[Instant], Instant | None]:
    """The fault is at one machine, but for a fall of voltage or frequency everywhere, and a drift of the first two."""
    random, first = np.random.default_rng(first_tick), {}

    def spoil(instant: Instant) -> Instant | None:
        angles_rad, since_s = np.zeros(len(instant.values)), (instant.tick - first_tick) / rate_hz
        if fault in FLAGS:
            instant.quality[machine] = FLAGS[fault]
        elif fault == "frozen":
            instant.values[machine] = first.setdefault("values", instant.values[machine].copy())
        elif fault == "absurd":
            instant.voltage_v[machine] *= 1000
        elif fault == "voltage":
            instant.values[:, :4] *= 0.6
        elif fault == "spiking":
            angles_rad[machine] = random.uniform(-3, 3)
        elif fault == "frequency":
            angles_rad[:] = -math.pi * FALLING_HZ_S * since_s**2
        elif fault == "drifting":
            angles_rad[:2] = math.pi * DRIFTING_HZ_S * since_s**2
        for phasors in (instant.voltage_v, instant.current_a):
            phasors *= np.exp(1j * angles_rad)
        return None if fault == "stale" else instant

    return spoil
