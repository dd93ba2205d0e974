"""Pairs of channels that make a phasor, and triples of phasors that make a positive sequence."""

import cmath
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from wadc.recordings.channels.units import typical
from wadc.recordings.readers.column import Column, PhasorPart, Quantity
from wadc.support.jit import jit

THIRD_OF_A_TURN = cmath.rect(1, math.tau / 3)
NOT_POSITIVE = re.compile(r"(?<![0-9])[02]$|neg|zer|-$|^[vi][nz]$", re.I)
NAMED_UNBALANCE, UNNAMED_UNBALANCE = 0.6, 0.15  # three phasors that are named A, B and C need less proof
RESIDUAL_SHARE = 0.1  # of the station's largest: a phasor below it whose name says so is a zero or negative sequence


@dataclass(frozen=True)
class PhasorColumns:
    quantity: Quantity
    station: str
    label: str
    first: int | None  # the channel of its magnitude or real part; None where the file has only the angle
    second: int  # of its angle or imaginary part
    polar: bool = True

    @property
    def columns(self) -> list[int]:
        return [self.second] if self.first is None else [self.first, self.second]

    def of(self, values: np.ndarray) -> np.ndarray:
        if self.polar:
            magnitude = np.ones(values.shape[1]) if self.first is None else values[self.first]
            return _from_polar(magnitude, values[self.second])
        phasor = np.empty(values.shape[1], complex)
        phasor.real, phasor.imag = values[self.first], values[self.second]
        phasor[phasor == 0] = np.nan
        return phasor


@jit
def _from_polar(magnitude: np.ndarray, angle_rad: np.ndarray) -> np.ndarray:
    """By the series of a quarter of the angle: right to 15 digits, and several times quicker than sin and cos."""
    phasor = np.empty(len(magnitude), np.complex128)
    for k in range(len(phasor)):
        x = (angle_rad[k] - math.tau * np.rint(angle_rad[k] * (1 / math.tau))) / 4
        cos = sinc = 1.0
        for n in range(16, 0, -2):
            cos, sinc = 1 - cos * (x * x * (1 / (n * (n - 1)))), 1 - sinc * (x * x * (1 / (n * (n + 1))))
        half = complex(cos, x * sinc) * complex(cos, x * sinc)
        phasor[k] = magnitude[k] * (half * half)
    return phasor


# A weighted sum of phasors: one as it is, three phases, or the currents of several breakers.
Sum = tuple[tuple[complex, PhasorColumns], ...]


def total(terms: Sum, values: np.ndarray) -> np.ndarray | None:
    parts = [phasor.of(values) if weight == 1 else weight * phasor.of(values) for weight, phasor in terms]
    return sum(parts[1:], parts[0]) if parts else None


def find_phasors(channels: Sequence[Column]) -> list[PhasorColumns]:
    columns = {c.identity: k for k, c in enumerate(channels) if c.part}
    phasors = []
    for (quantity, station, label, part), second in columns.items():
        if part in (PhasorPart.ANGLE, PhasorPart.IMAGINARY):
            first = columns.get(
                (quantity, station, label, PhasorPart.MAGNITUDE if part is PhasorPart.ANGLE else PhasorPart.REAL)
            )
            if first is not None or (part, quantity) == (PhasorPart.ANGLE, Quantity.VOLTAGE):
                channel = channels[second]
                phasors.append(
                    PhasorColumns(quantity, channel.station, channel.phasor, first, second, part is PhasorPart.ANGLE)
                )
    return phasors


def positive_sequences(phasors: list[PhasorColumns], sample: np.ndarray) -> Iterator[tuple[str, Sum]]:
    """The label and the terms of each, from one station's voltages or from its currents."""
    sizes = {phasor: typical(np.abs(phasor.of(sample))) for phasor in phasors} if len(phasors) > 1 else {}
    largest = max((size for size in sizes.values() if size > 0), default=math.nan)
    waiting = list(phasors)
    while waiting:
        if triple := _triple(waiting, sample):
            labels = [phasor.label for _, phasor in triple]
            yield "+".join(labels), triple
            waiting = [phasor for phasor in waiting if all(phasor != used for _, used in triple)]
            continue
        phasor = waiting.pop(0)
        if not (NOT_POSITIVE.search(phasor.label) and sizes.get(phasor, largest) < RESIDUAL_SHARE * largest):
            yield phasor.label, ((1, phasor),)


def _triple(phasors: list[PhasorColumns], sample: np.ndarray) -> Sum:
    """The first phasor's fellows, by their names or else by their places, if the three stand 120° apart."""
    by_label = {phasor.label.casefold(): phasor for phasor in phasors}
    label = phasors[0].label.casefold()
    named = [
        [by_label.get(label[:at] + letter + label[at + 1 :]) for letter in letters]
        for at in range(len(label))
        for letters in ("abc", "ryb")
        if label[at] in letters
    ]
    trials = [([phasor for phasor in three if phasor], NAMED_UNBALANCE) for three in named]
    for three, most_unbalance in [*trials, (phasors[:3], UNNAMED_UNBALANCE)]:
        if len(three) < 3:
            continue
        phases = np.array([phasor.of(sample) for phasor in three])
        for turn in (THIRD_OF_A_TURN, THIRD_OF_A_TURN.conjugate()):  # either rotation
            turned = phases * turn ** np.arange(3)[:, None]
            if typical(np.abs(turned - turned.mean(axis=0))) < most_unbalance * typical(np.abs(phases)):
                return tuple((turn**k / 3, phasor) for k, phasor in enumerate(three))
    return ()
