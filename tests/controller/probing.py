"""The springs as a field site: the planner is told nothing of them but the names and limits."""

import copy
from collections import deque
from functools import cache

import numpy as np

from tests.controller.springs import LIMIT_MW, RATE_HZ, Springs
from wadc.controller.design.planner import Planner
from wadc.controller.design.probing import Probing
from wadc.controller.design.problem import DesignSettings
from wadc.controller.runtime.design import Actuation
from wadc.controller.runtime.law import Law
from wadc.estimator.modes import Limits
from wadc.models.model import Signal
from wadc.models.probed.source import ProbedSource
from wadc.models.source import Samples

LIMITS = Limits(max_settling_s=30, band_hz=(0.1, 0.9))
DELAY_S = 2 / RATE_HZ


class Site:
    """`polarity` is what each actuator makes of its setpoint, and `spoil` edits the signals of each frame."""

    def __init__(self, springs=None, history_s=120, polarity=1.0, with_tie=False, **settings):
        self.springs, self.polarity, self.with_tie = springs or Springs(), polarity, with_tie
        self.signals = [Signal(name) for name in self.springs.names] + [Signal("tie", "MW", False)] * with_tie
        self.actuations = [Actuation(name, -LIMIT_MW, LIMIT_MW) for name in self.springs.names]
        self.settings, self.observed, self.spoil = DesignSettings(**settings), (), None
        self.measured, self.available = {each.name for each in self.signals}, set(self.springs.names)
        self.planner, self.law = self.new_planner(), Law([s.name for s in self.signals], self.springs.names, RATE_HZ)
        self._on_their_way = deque([np.zeros(len(self.actuations))] * 3)
        self.advance(history_s)

    def new_planner(self, model=None):
        units = {each.name: each.unit for each in self.actuations}
        source = ProbedSource(self.signals, units, RATE_HZ, 120, LIMITS.band_hz[1])
        source.take(model)
        return Planner(source, self.actuations, 120, LIMITS, self.settings)

    @property
    def probed(self):
        return self.planner.source.probed

    @property
    def now_s(self):
        return self.springs.frames / RATE_HZ

    def advance(self, seconds, probe=None):
        start_s, rows = self.now_s + 1 / RATE_HZ, []
        columns = [self.springs.names.index(name) for name in probe.actuators] if probe else []
        for _ in range(round(seconds * RATE_HZ)):
            arrived = self._on_their_way.popleft()
            signals = self.springs.step(self.polarity * arrived)[0]
            if self.with_tie:
                signals = np.append(signals, 100 * self.springs.angles_rad @ (1, 1, -1, -1))
            if self.spoil:
                self.spoil(signals)
            setpoints = self.law.step(signals).clip(-LIMIT_MW, LIMIT_MW)
            if probe:
                setpoints[columns] = probe.setpoints(self.now_s)
            self._on_their_way.append(setpoints)
            rows.append((signals, arrived))
        signals, arrived = map(np.array, zip(*rows, strict=True))
        self.planner.push(Samples(start_s, signals, arrived, arrived))
        return signals, arrived

    def start_probe(self, names, seconds, seed=1):
        return Probing(self.planner.source, self.actuations, names, self.now_s, seconds, seed)

    def finish(self, probing):
        while probing.probe.end_s > self.now_s:
            probing.resize(self.now_s)
            self.advance(1, probing.probe)
        self.planner.source.take(probing.fit())
        self.planner.start_again()
        return self.probed

    def identify(self, names, seconds=60):
        return self.finish(self.start_probe(names, seconds))

    def plan(self):
        plan = self.planner.plan(self.now_s, self.observed, DELAY_S, self.measured, self.available)
        self.law.adopt(plan.design)
        return plan

    def run(self, seconds, period_s=10):
        """A plan after each period."""
        return [self.advance(period_s) and self.plan() for _ in range(round(seconds / period_s))]

    def weakest_pct(self, design):
        poles = self.springs.closed_poles(design, DELAY_S)
        poles = poles[poles.imag < 2 * np.pi * LIMITS.band_hz[1]]
        return float(np.min(-100 * poles.real / np.abs(poles)))


@cache
def _identified():
    site = Site(polarity=np.array([1.0, 0.0, 1.0, 1.0]))
    site.identify(["G1", "G2", "G4"], 90)
    return site


def identified():
    """G1 and G4 are identified, G2 was probed and is dead, and G3 was not probed."""
    return copy.deepcopy(_identified())
