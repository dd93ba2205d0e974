"""An emulated field site under the planner, in simulated time."""

from collections.abc import Sequence

import numpy as np

from benchmarks.harness.truth import Truth
from wadc.controller.design.planner import Plan, Planner
from wadc.controller.design.probing import Probing
from wadc.controller.design.problem import DesignSettings
from wadc.controller.runtime.design import Actuation
from wadc.emulator.plants import LinearPlant
from wadc.estimator.modes import Limits
from wadc.models.model import Signal
from wadc.models.probed.source import ProbedSource
from wadc.models.source import Samples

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
        plant, signals = self.plant, [Signal(name) for name in self.plant.grid.stations]
        units = {each.name: each.unit for each in self.actuations}
        self.source = ProbedSource(signals, units, plant.rate_hz, WINDOW_S, limits.band_hz[1])
        self.planner = Planner(self.source, self.actuations, WINDOW_S, limits, DesignSettings())
        self._run(history_s, np.zeros((round(history_s * plant.rate_hz), len(self.names))))
        self.probing = Probing(self.source, self.actuations, names or self.names, plant.time_s, seconds, seed)
        self._play()

    def fit(self, most_s: float = 0.0) -> None:
        """Goes on probing as `wadc identify` does, for up to `most_s` in all. Raises NotIdentified."""
        probed, delay_s = self.probing.fit(), self.delay / self.plant.rate_hz
        while (
            most_s and self.planner.wants_surer(probed.model, delay_s) and self.probing.go_on(self.plant.time_s, most_s)
        ):
            self._play()
            probed = self.probing.fit()
        self.source.take(probed)

    def plan(self) -> Plan:
        plant = self.plant
        return self.planner.plan(plant.time_s, None, self.delay / plant.rate_hz, plant.grid.stations, self.names)

    def truth(self) -> Truth:
        return Truth.of(self.plant, self.delay / self.plant.rate_hz)

    def _play(self) -> None:
        plant = self.plant
        while self.probing.probe.end_s > plant.time_s:
            self.probing.resize(plant.time_s)
            probe = self.probing.probe
            sent_s = plant.time_s + (np.arange(round(2 * plant.rate_hz)) - self.delay) / plant.rate_hz
            to_all = np.eye(len(self.names))[[self.names.index(name) for name in probe.actuators]]
            self._run(2, np.array([probe.setpoints(time_s) for time_s in sent_s]) @ to_all)

    def _run(self, seconds: float, setpoints: np.ndarray) -> None:
        start_s = self.plant.time_s + 1 / self.plant.rate_hz
        volts = np.vstack([self._volts, self.plant.run(seconds, setpoints)[0]])
        self._volts = volts[-1]
        self.planner.push(Samples(start_s, np.angle(volts[1:] / volts[:-1]) * self.plant.rate_hz, setpoints, setpoints))
