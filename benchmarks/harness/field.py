"""An emulated field site under the probed planner, in simulated time, and the exact poles of a law on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from wadc.controller.design.planning import Plan, PlannerSettings, Samples
from wadc.controller.design.probed.model import ModelSignal
from wadc.controller.design.probed.planner import ProbedPlanner
from wadc.controller.runtime.design import Actuation, Design
from wadc.emulator.plants import LinearPlant
from wadc.estimator.modes import Limits

LIMITS = Limits(min_damping_pct=10, max_settling_s=30, band_hz=(0.1, 1.0))
WINDOW_S, HISTORY_S, PROBE_S = 300, 420, 180


class FieldSite:
    """`delay` is in frames, from a timestamp to the setpoint's arrival."""

    def __init__(self, plant: LinearPlant, delay: int) -> None:
        self.plant, self.delay, grid = plant, delay, plant.grid
        self.actuations = [Actuation(each.name, -each.limit, each.limit, unit=each.quantity) for each in grid.actuators]
        self.names = [each.name for each in self.actuations]
        self._volts = plant.step()[0]

    def probe(
        self,
        limits: Limits,
        seed: int,
        seconds: float = PROBE_S,
        names: Sequence[str] = (),
        history_s: float = HISTORY_S,
    ) -> None:
        """The ambient history, and then the whole probe, up to the fit. By default all actuators are probed."""
        plant, signals = self.plant, [ModelSignal(name) for name in self.plant.grid.stations]
        self.planner = ProbedPlanner(signals, self.actuations, plant.rate_hz, WINDOW_S, limits, PlannerSettings())
        self._run(history_s, np.zeros((round(history_s * plant.rate_hz), len(self.names))))
        self.planner.start_probe(plant.time_s, seconds, names or self.names, seed)
        while (probe := self.planner.probe(plant.time_s)).end_s > plant.time_s:
            sent_s = plant.time_s + (np.arange(round(2 * plant.rate_hz)) - self.delay) / plant.rate_hz
            to_all = np.eye(len(self.names))[[self.names.index(name) for name in probe.actuators]]
            self._run(2, np.array([probe.setpoints(time_s) for time_s in sent_s]) @ to_all)

    def plan(self) -> Plan:
        plant = self.plant
        return self.planner.plan(plant.time_s, None, self.delay / plant.rate_hz, plant.grid.stations, self.names)

    def truth(self) -> "Truth":
        return Truth(*self.plant.sampled(), list(self.plant.grid.stations), self.names, self.plant.rate_hz, self.delay)

    def _run(self, seconds: float, setpoints: np.ndarray) -> None:
        start_s = self.plant.time_s + 1 / self.plant.rate_hz
        volts = np.vstack([self._volts, self.plant.run(seconds, setpoints)[0]])
        self._volts = volts[-1]
        self.planner.push(Samples(start_s, np.angle(volts[1:] / volts[:-1]) * self.plant.rate_hz, setpoints, setpoints))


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
    delay: int

    def poles(self, design: Design | None = None) -> np.ndarray:
        """One of each conjugate pair, in 1/s."""
        roots = np.linalg.eigvals(self._closed(design) if design else self.a)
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

    def _closed(self, design: Design) -> np.ndarray:
        """The step of [grid; last angles; law; setpoints on their way]."""
        rows = [self.stations.index(name) for name in design.inputs]
        columns = [self.actuators.index(name) for name in design.actuators]
        sizes = [len(self.a), len(rows), len(design.a), (self.delay + 1) * len(columns)]
        grid, last, law, queue = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        arrived = queue[: len(columns)]
        angles = self.c[rows] @ grid + self.d[np.ix_(rows, columns)] @ arrived
        rates = (angles - last) * self.rate_hz
        moved = self.a @ grid + self.b[:, columns] @ arrived
        return np.vstack(
            [moved, angles, design.a @ law + design.b @ rates, queue[len(columns) :], design.c @ law + design.d @ rates]
        )


def hertz(poles: np.ndarray) -> np.ndarray:
    return poles.imag / math.tau
