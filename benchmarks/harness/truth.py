"""The exact poles of a law on an emulated grid. It shares no code with the judge that the gateway designs by."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from wadc.controller.runtime.design import Design
from wadc.emulator.plants import LinearPlant


@dataclass(frozen=True)
class Truth:
    """x⁺ = a·x + b·setpoints, and the stations' angles at the end of that frame are c·x + d·setpoints."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray
    stations: list[str]
    actuators: list[str]
    rate_hz: float
    delay: float  # in frames, from a timestamp to the setpoint's arrival

    @classmethod
    def of(cls, plant: LinearPlant, delay_s: float) -> "Truth":
        names = [each.name for each in plant.grid.actuators]
        return cls(*plant.sampled(), list(plant.grid.stations), names, plant.rate_hz, round(delay_s * plant.rate_hz, 9))

    def poles(self, design: Design | None = None, gain: float = 1.0) -> np.ndarray:
        """One of each conjugate pair, in 1/s."""
        roots = np.linalg.eigvals(self._closed(design, gain) if design else self.a)
        return np.log(roots[(roots.imag >= 0) & (np.abs(roots) > 0.2)].astype(complex)) * self.rate_hz

    def residues(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Poles, shapes[stations, poles] and drives[poles, actuators]. Near a pole, a station's rate of angle about
        the stations' mean, over a setpoint as it is sent, is shape·drive/(s − pole)."""
        roots, left, right = linalg.eig(self.a, left=True)
        swings = (roots.imag > 0) & (np.abs(roots) > 0.9)
        roots, left, right = roots[swings], left[:, swings].conj().T, right[:, swings]
        drives = left @ self.b / np.sum(left * right.T, axis=1)[:, None]
        shapes = (self.c - self.c.mean(axis=0)) @ right * (1 - 1 / roots) * self.rate_hz
        return np.log(roots) * self.rate_hz, shapes, drives * (self.rate_hz / roots ** (self.delay + 2))[:, None]

    def _closed(self, design: Design, gain: float) -> np.ndarray:
        """The step of [grid; last angles; law; setpoints on their way]."""
        rows = [self.stations.index(name) for name in design.inputs]
        columns = [self.actuators.index(name) for name in design.actuators]
        sizes = [len(self.a), len(rows), len(design.a), (math.ceil(self.delay) + 1) * len(columns)]
        grid, last, law, queue = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        # A setpoint that lands within a frame counts pro rata.
        early, count = math.ceil(self.delay) - self.delay, len(columns)
        arrived = gain * ((1 - early) * queue[:count] + early * np.roll(queue, -count, axis=0)[:count])
        angles = self.c[rows] @ grid + self.d[np.ix_(rows, columns)] @ arrived
        rates = (angles - last) * self.rate_hz
        moved = self.a @ grid + self.b[:, columns] @ arrived
        return np.vstack(
            [moved, angles, design.a @ law + design.b @ rates, queue[len(columns) :], design.c @ law + design.d @ rates]
        )


def hertz(poles: np.ndarray) -> np.ndarray:
    return poles.imag / math.tau
