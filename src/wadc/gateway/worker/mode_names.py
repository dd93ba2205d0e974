"""One id for each mode, whichever lane or model has seen it, that outlasts a restart."""

import json
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from wadc.estimator.modes import Mode
from wadc.estimator.tracking import Tracker, shape_likeness
from wadc.support.checkpoint import Arrays

SAME_MODE = 0.05  # two lanes' modes this close in frequency are one
MAX_SHIFT = 1.5  # ratio of frequencies: control moves a pole this far, which counts as much as another shape
MAX_DISTANCE = 1.2  # so a pole within 8 % of a mode's frequency is that mode's, whatever its shape
MAX_SHAPE = 64  # channels of a mode's shape that are passed on
KEY = "mode_names"


class ModeNames:
    def __init__(self, stored: Arrays) -> None:
        self._tracker = Tracker()
        self._latest: tuple[Mode, ...] = ()
        with suppress(KeyError, TypeError, ValueError):  # an id is a frequency, so most come back by themselves
            self._tracker.restore(json.loads(stored[KEY].tobytes()))

    def identify(self, modes: Iterable[Mode]) -> tuple[Mode, ...]:
        self._latest = self._tracker.identify([trimmed(mode) for mode in modes])
        return self._latest

    def name_pole(self, pole: Mode) -> Mode:
        """For a closed-loop pole that belongs to none of the modes."""
        return self._tracker.identify([trimmed(pole)])[0]

    def id_of(self, mode: Mode) -> str:
        """For a mode as one lane sees it."""
        return (twin(mode, self._latest) or twin(mode, self._tracker.known.values()) or mode).id

    def snapshot(self) -> Arrays:
        tracks = self._tracker.to_json()
        return {KEY: np.frombuffer(json.dumps(tracks).encode(), np.uint8)} if tracks else {}


def twin(mode: Mode, others: Iterable[Mode]) -> Mode | None:
    """The same oscillation, as another lane sees it."""

    def distance(other: Mode) -> float:
        return abs(mode.frequency_hz / other.frequency_hz - 1)

    near = [other for other in others if other.kind == mode.kind and distance(other) < SAME_MODE]
    return min(near, key=distance, default=None)


def parent(pole: Mode, modes: Iterable[Mode]) -> Mode | None:
    """The mode that a closed-loop pole comes from. Control moves a mode, and may split it, but keeps its shape."""

    def distance(mode: Mode) -> float:
        likeness = shape_likeness(pole, mode)
        shift = abs(math.log(pole.frequency_hz / mode.frequency_hz)) / math.log(MAX_SHIFT)
        return shift + (0.0 if math.isnan(likeness) else 1 - likeness)

    return min((mode for mode in modes if distance(mode) < MAX_DISTANCE), key=distance, default=None)


def trimmed(mode: Mode) -> Mode:
    return replace(mode, shape=_largest(mode.shape), participation=_largest(mode.participation))


def _largest(parts: Mapping[str, complex]) -> dict:
    kept = set(sorted(parts, key=lambda name: -abs(parts[name]))[:MAX_SHAPE])
    return {name: part for name, part in parts.items() if name in kept}
