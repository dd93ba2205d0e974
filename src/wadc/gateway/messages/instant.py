"""One timestamp's worth of aligned measurements."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from wadc.gateway.messages.quality import MISSING

VOLTS_RE, VOLTS_IM, AMPERES_RE, AMPERES_IM, FREQUENCY_HZ = range(5)
COLUMNS = 5


@dataclass(slots=True)
class Instant:
    """The timestamp is `tick / rate_hz`. Row k of `values` and `quality` belongs to point k of its lane."""

    tick: int
    values: np.ndarray  # float64 [points, COLUMNS]
    quality: np.ndarray  # uint8 [points], a code of `gateway.quality`
    arrival_s: float = 0.0  # of its last frame

    @classmethod
    def missing(cls, tick: int, points: int) -> Self:
        return cls(tick, np.zeros((points, COLUMNS)), np.full(points, MISSING, dtype=np.uint8))

    @classmethod
    def of(cls, tick: int, voltage_v: np.ndarray, current_a: np.ndarray, frequency_hz: np.ndarray) -> Self:
        values = np.empty((len(voltage_v), COLUMNS))
        instant = cls(tick, values, np.zeros(len(values), dtype=np.uint8))
        instant.voltage_v[:], instant.current_a[:], values[:, FREQUENCY_HZ] = voltage_v, current_a, frequency_hz
        return instant

    @property
    def voltage_v(self) -> np.ndarray:
        return self.values[:, VOLTS_RE : VOLTS_IM + 1].view(complex)[:, 0]

    @property
    def current_a(self) -> np.ndarray:
        return self.values[:, AMPERES_RE : AMPERES_IM + 1].view(complex)[:, 0]

    @property
    def frequency_hz(self) -> np.ndarray:
        return self.values[:, FREQUENCY_HZ]
