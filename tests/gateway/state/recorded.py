"""A closed loop on the two-area grid in simulated time, with a fixed design and no estimator."""

from collections import deque

import numpy as np

from wadc.controller.runtime.design import Actuation, Design
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.gateway.loop.pipeline import Command, Feedback, Pipeline
from wadc.gateway.messages.instant import Instant
from wadc.gateway.simulation import START_S, site_for
from wadc.gateway.state.recorder import Recorder


def tie_damper(rate_hz, gain=20.0, version=1):
    """G1 and G3 oppose the difference of their speeds, through a light filter."""
    names, push = ("G1", "G3"), np.array([[-gain], [gain]])
    matrices = np.array([[0.3]]), np.array([[0.7, -0.7]]), 0.3 * push, push * [0.7, -0.7]
    facts = {"delay_s": 0.02, "delay_margin_s": 0.3, "modes_hz": (0.57,)}
    return Design(names, names, rate_hz, *matrices, version=version, **facts)


def two_area_site(**tables):
    actuations = [Actuation(name, -29.0, 29.0, 0.05) for name in ("G1", "G3")]
    return site_for(
        load_grid("two-area").machines, actuations, **{"record": {"before_s": 4.0, "after_s": 2.0}} | tables
    )


class Loop:
    def __init__(self, folder, site, rate_hz=25):
        self.plant = LinearPlant(load_grid("two-area"), Conditions(rate_hz=rate_hz), seed=2)
        self.rate_hz, self.tick, self.following = rate_hz, START_S * rate_hz, True
        self.recorder = Recorder(folder, site)
        self.recorder.nominal_hz = 50
        self.pipeline = Pipeline(site, rate_hz)
        self.tape = self.recorder.tap(self.pipeline)
        self.headroom_mw = np.inf  # of G1, upwards
        self.written = deque(maxlen=10_000)
        self.plan(tie_damper(rate_hz))

    @property
    def now_s(self):
        return self.tick / self.rate_hz + 0.005

    def plan(self, design):
        self.design = design
        self.tape.command(Command("plan", "0.57 Hz mode below 10 %", design), self.now_s)

    def run(self, seconds, silent=False):
        for _ in range(round(seconds * self.rate_hz)):
            setpoints = np.zeros(4)
            setpoints[[0, 2]] = (
                self.pipeline.output.setpoints * self.following * (self.pipeline.site.gateway.mode == "control")
            )
            self.tick += 1
            instant, read_s = Instant.of(self.tick, *self.plant.step(setpoints)), self.tick / self.rate_hz
            feedback = Feedback(np.ones(2, bool), self.plant.delivered_mw[[0, 2]], np.full(2, read_s), True, 0.001)
            feedback.headroom[1, 0] = self.headroom_mw
            if not silent:
                self.tape.step(instant, self.now_s, feedback)
                self.written.append((self.tick, self.pipeline.output.setpoints.copy()))
            self.tape.idle(self.now_s + 0.002, feedback)
            if self.tick % (20 * self.rate_hz) == 0:
                self.plan(self.design)

    def trip(self):
        """The actuators stop following during a swing."""
        self.following = False
        self.plant.kick(hertz=0.08)
        for _ in range(200):
            self.run(0.12)
            if self.pipeline.supervisor.state == "tripped":
                return
        raise AssertionError("no trip")
