"""The two-area grid under a plain, fixed law, for tests of all that stands around the law."""

from dataclasses import replace
from functools import cache

import numpy as np

from wadc.controller.runtime.design import Actuation, Design
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.gateway.loop.pipeline import Command, Pipeline
from wadc.gateway.simulation import Offline, site_for
from wadc.gateway.state.supervisor_memory import SaveSchedule

RATE = 50
LIMIT_MW = 29.0


@cache
def grid():
    return load_grid("two-area")


def site(min_mw=-LIMIT_MW, ramp_mw_s=np.inf, **tables):
    actuations = [Actuation(name, min_mw, LIMIT_MW, 0.05, ramp_per_s=ramp_mw_s) for name in grid().names]
    return site_for(grid().machines, actuations, **tables)


def brake(mw_per_rad_s=80.0, version=1):
    """G1 and G3 each push against their own smoothed speed about the mean."""
    smoothing, about_mean = 0.35, (np.eye(4) - 0.25)[[0, 2]]
    a, b = (1 - smoothing) * np.eye(2), smoothing * about_mean
    law = a, b, -mw_per_rad_s * a, -mw_per_rad_s * b
    design = Design(("G1", "G3"), tuple(grid().names), RATE, *law, version=version, modes_hz=(0.57,))
    return replace(design, delay_s=0.02, delay_margin_s=0.15)


class FixedDesign(Offline):
    """Confirms `design` twice a second, in the analyst's place. `memory` is that of an earlier run."""

    def __init__(self, site, plant, design, delay_s=0.02, memory=None, **names):
        self.design, self.confirming, self.first_trip = design, True, ""
        super().__init__(site, plant, plant.nominal_hz, delay_s, **names)
        self._start(memory)

    def restart(self):
        """As after a crash: a new pipeline, with the latch and with the memory that was last saved."""
        self._held_mw[:] = 0
        feedback = self.pipeline.feedback_signals
        self.pipeline = self.calls = Pipeline(self.site, self.rate_hz, self._write, self._push, feedback=feedback)
        self._start(self._saved)
        if self.first_trip:
            self.command(Command("latch", "an earlier run tripped"))

    def _start(self, memory):
        self.supervisor, self.output = self.pipeline.supervisor, self.pipeline.output
        self._schedule, self._saved = SaveSchedule(), memory
        if memory:
            self.pipeline.recall(memory)

    def _push(self, block):
        self._pushed = True

    def _consult(self, now_s):
        if self._pushed and self.confirming:
            self.command(Command("plan", "a test", self.design))
        if self._schedule.is_due(self.pipeline, now_s):
            self._saved = self.pipeline.memory()
        self.first_trip = self.first_trip or self.supervisor.harm.value
        self._pushed = False

    def closed(self):
        self.run(12)
        assert self.supervisor.state == "active"
        return self

    def until(self, state, seconds):
        """The time that it took, or None."""
        for frame in range(round(seconds * 10)):
            if self.supervisor.state == state:
                return frame / 10
            self.run(0.1)
        return None


class Loop(FixedDesign):
    def __init__(self, seed=0, conditions=None, design=None, **tables):
        plant = LinearPlant(grid(), Conditions(rate_hz=RATE, **(conditions or {})), seed)
        super().__init__(site(**tables), plant, design or brake())
