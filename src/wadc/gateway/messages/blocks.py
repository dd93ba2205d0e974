"""Samples on their way to the estimator, gathered into blocks so that the frame path pays little for each."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

BLOCK_S = 0.5
CONTROL_LANE, SIGNALS_LANE = "machines", "signals"  # stored windows go by these names


@dataclass(frozen=True)
class Block:
    """Consecutive samples of one lane. Each column set is [samples, width]."""

    lane: str
    start_s: float
    rate_hz: float
    columns: dict[str, np.ndarray]

    @property
    def end_s(self) -> float:
        """The timestamp of the last sample."""
        return self.start_s + (len(next(iter(self.columns.values()))) - 1) / self.rate_hz


class Gatherer:
    def __init__(
        self,
        lane: str,
        rate_hz: float,
        columns: dict[str, tuple[int, type]],
        emit: Callable[[Block], None],
        block_s: float = BLOCK_S,
    ) -> None:
        self._lane, self._rate_hz, self._emit = lane, rate_hz, emit
        self._size = max(1, round(block_s * rate_hz))
        self.columns: dict[str, np.ndarray] = {
            name: np.zeros((self._size, width), kind) for name, (width, kind) in columns.items()
        }
        self._first_tick = self._count = 0

    @property
    def is_full(self) -> bool:
        return self._count == self._size

    def row(self, tick: int) -> int:
        """Where in `columns` the sample of `tick` goes. A full block, or one before a gap, is emitted first."""
        if self.is_full or tick != self._first_tick + self._count:
            self.flush()
            self._first_tick = tick
        self._count += 1
        return self._count - 1

    def flush(self) -> None:
        if count := self._count:
            self._count = 0
            columns = {name: column[:count].copy() for name, column in self.columns.items()}
            self._emit(Block(self._lane, self._first_tick / self._rate_hz, self._rate_hz, columns))
