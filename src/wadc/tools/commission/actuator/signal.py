"""The probing signal of an actuator test: a few sines at once, bounded in size and slope."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from wadc.actuator_bridge.modbus.coding import Coding
from wadc.site import Actuator
from wadc.support.errors import BadInput

PERIOD_S = 5.0
# Odd harmonics only: a device that treats the two directions differently answers at the even ones.
TONES_HZ = np.arange(1, 20, 2) / PERIOD_S
FRAMES_PER_CYCLE = 5
FADE_S = 2.0
DEFAULT_SHARE = 0.25  # of the smaller limit
WORD = 65536


@dataclass(frozen=True)
class Multisine:
    """u(t) = Σ cos(2π·f_k·t − π·k²/n): Schroeder's phases give the most power for a given peak."""

    peak: float
    seconds: float  # at full size; the fades come on top
    tones_hz: np.ndarray

    @classmethod
    def for_actuator(cls, actuator: Actuator, peak: float | None, seconds: float, rate_hz: float = math.inf) -> Self:
        """No faster than the actuator's ramp rate, which may make it smaller than asked."""
        limit = min(actuator.maximum, -actuator.minimum)
        if peak is not None and not 0 < peak <= limit:
            raise BadInput(f"--amplitude must be above 0 and at most {limit:g} {actuator.quantity}, its limit")
        tones_hz = TONES_HZ[rate_hz >= TONES_HZ * FRAMES_PER_CYCLE]
        unit = cls(1.0, seconds, tones_hz)
        slope = np.abs(np.diff(unit._period)).max() * (len(unit._period) - 1) / PERIOD_S / np.abs(unit._period).max()
        return cls(min(peak or DEFAULT_SHARE * limit, actuator.ramp_per_s / (slope + 1 / FADE_S)), seconds, tones_hz)

    @property
    def total_s(self) -> float:
        return self.seconds + 2 * FADE_S

    def at(self, elapsed_s: float) -> float:
        fade = max(0.0, min(1.0, elapsed_s / FADE_S, (self.total_s - elapsed_s) / FADE_S))
        return self.peak * fade * max(-1.0, min(1.0, float(self._sum(elapsed_s)) / self._crest))

    def _sum(self, time_s: float | np.ndarray) -> np.ndarray:
        count = len(self.tones_hz)
        angles = math.tau * np.multiply.outer(time_s, self.tones_hz) - math.pi * np.arange(count) ** 2 / count
        return np.cos(angles).sum(axis=-1)

    @cached_property
    def _period(self) -> np.ndarray:
        return self._sum(np.linspace(0, PERIOD_S, 2001))

    @cached_property
    def _crest(self) -> float:
        return float(np.abs(self._period).max())


def survives_swapping(coding: Coding, peak: float) -> bool:
    """Whether the probe can be written so that a device with the other word order sees next to nothing."""
    return coding.format != "int32" or peak >= 20 * WORD * abs(coding.step)


def swap_proof(coding: Coding, peak: float, value: float) -> float:
    """`value`, drawn towards zero until its low word is empty. Swapped, any other value could be enormous."""
    count = value / coding.step
    if coding.format == "float32":
        count = float((np.float32(count).view(np.uint32) & np.uint32(0xFFFF0000)).view(np.float32))
    elif coding.format == "int32" and survives_swapping(coding, peak):
        count = math.trunc(count / WORD) * WORD
    return count * coding.step
