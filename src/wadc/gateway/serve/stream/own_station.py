"""The gateway's own values as a station of the stream: those of the table of points that have a channel name."""

from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from wadc.c37118 import Analog, Digital, Station
from wadc.gateway.serve.points import READBACK, SETPOINT, Kind, Point, Sample, Value, point_table

HOLD_S = 0.25  # an instant's setpoints stand for this long, if no newer ones come
SAME_S = 1e-4  # two times that are closer are one instant
REMEMBERED_INSTANTS = 4096


class OwnInstant(NamedTuple):
    """What was sent to the actuators for one instant. It is finer in time than a `Sample`."""

    time_s: float
    actuators: dict[str, tuple[float, float]]  # each one's setpoint and readback


def own_station(name: str, idcode: int, nominal_hz: float, actuators: Sequence[str]) -> Station:
    """Its FREQ is the mean of the good stations', as an integer, which every client reads."""
    analogs, words = _channels(actuators)
    digitals = [
        Digital(tuple(names.get(bit, "") for bit in range(max(names) + 1)), valid_mask=_word(names)) for names in words
    ]
    return Station(
        name, idcode, (), [Analog(each, kind=1) for each in analogs], digitals, nominal_hz, float_frequency=False
    )


class OwnValues:
    """What was true at each instant, which leaves a little after it."""

    def __init__(self) -> None:
        self.samples: deque[Sample] = deque(maxlen=REMEMBERED_INSTANTS)
        self.instants: deque[OwnInstant] = deque(maxlen=REMEMBERED_INSTANTS)
        self._sample: Sample | None = None
        self._actuators: Sequence[str] | None = None
        self._row: dict[str | int, Value] = {}  # of those two: the analogs by name, then the digital words by number

    def at(self, time_s: float, actuators: Sequence[str]) -> np.ndarray:
        """The analogs, then the digital words. Times must not fall from one call to the next."""
        for past in (self.samples, self.instants):
            while len(past) > 1 and not past[0].time_s < past[1].time_s > time_s + SAME_S:
                past.popleft()
        sample = self.samples[0] if self.samples else None
        if sample is not self._sample or actuators != self._actuators:
            self._sample, self._actuators, self._row = sample, actuators, _row(sample, actuators)
        row = self._row.copy()
        if self.instants and -SAME_S < time_s - self.instants[0].time_s < HOLD_S:
            for name in self.instants[0].actuators.keys() & set(actuators):
                setpoint, readback = self.instants[0].actuators[name]
                row[SETPOINT.channel.format(name=name)] = setpoint
                row[READBACK.channel.format(name=name)] = readback
        return np.array(list(row.values()), float)


def _channels(actuators: Sequence[str]) -> tuple[list[str], list[dict[int, str]]]:
    """The names of the analogs; and for each digital word, the names of its bits."""
    named: list[Point] = [point for point in point_table(tuple((name, "") for name in actuators)) if point.channel]
    words: dict[int, dict[int, str]] = defaultdict(dict)
    for point in named:
        if point.kind is Kind.FLAG:
            words[point.register][point.bit] = point.channel
    return [point.channel for point in named if point.kind is not Kind.FLAG], list(words.values())


def _row(sample: Sample | None, actuators: Sequence[str]) -> dict[str | int, Value]:
    values = {point.channel: value for point, value in sample.by_point().items()} if sample else {}
    analogs, words = _channels(actuators)
    row: dict[str | int, Value] = {name: values.get(name) for name in analogs}
    for number, names in enumerate(words):
        row[number] = _word(bit for bit, name in names.items() if values.get(name))
    return row


def _word(bits: Iterable[int]) -> int:
    return sum(1 << bit for bit in bits)
