"""Machines joined by springs, with wandering loads: a grid whose poles are known, alone or in a loop with a planner."""

from collections import deque

import numpy as np
from scipy import linalg

from wadc.controller.design.loop import closed_poles
from wadc.controller.design.planner import machine_planner
from wadc.controller.design.problem import DesignSettings
from wadc.controller.runtime.design import Actuation
from wadc.controller.runtime.law import Law
from wadc.estimator.modes import Limits
from wadc.estimator.signals.machines import Machine
from wadc.models.linear import linear_model
from wadc.models.machines.window import SwingWindow
from wadc.models.model import Signal
from wadc.models.source import Samples

RATE_HZ, NOMINAL_HZ, LAG_S, LIMIT_MW = 25, 50, 0.05, 30.0
LIMITS = Limits(band_hz=(0.1, 0.9))


class Springs:
    """Areas of two machines in a chain. With the defaults, one weak mode at 0.56 Hz and two local ones near 1.3 Hz."""

    def __init__(self, areas=2, tie=250.0, friction=0.15, seed=0, noise_rad=1e-4):
        self.names = tuple(f"G{k + 1}" for k in range(2 * areas))
        self.machines = [Machine(name, 900, 20, 5 + 0.7 * (k * 3 % 4)) for k, name in enumerate(self.names)]
        self.inertia_mw = np.array([machine.inertia_mw(NOMINAL_HZ) for machine in self.machines])
        self.actuations = [Actuation(name, -LIMIT_MW, LIMIT_MW, LAG_S) for name in self.names]
        self.random, self.noise_rad = np.random.default_rng(seed), noise_rad
        self.forcing = None  # machine, hertz, MW
        self.load_noise = 0.2
        self.frames, self._state, self.angles_rad = 0, np.zeros(8 * areas), np.zeros(2 * areas)
        self.become(tie, friction)

    def become(self, tie=250.0, friction=0.15):
        n = len(self.names)
        springs = np.kron(np.eye(n // 2), [[0, 1100], [1100, 0]]) + np.kron(
            np.eye(n // 2, k=1) + np.eye(n // 2, k=-1), np.full((2, 2), tie / 2.3)
        )
        stiffness = (np.diag(springs.sum(axis=1)) - springs) / self.inertia_mw[:, None]
        none, one, push = np.zeros((n, n)), np.eye(n), np.diag(1 / self.inertia_mw)
        a = np.block([[none, one], [-stiffness, -friction * one]])
        self.a, self.b, self.c = a, np.vstack([none, push]), np.hstack([one, none])
        # The state is angles, speeds, loads and delivered power; the inputs are setpoints and a forcing.
        whole = np.zeros((6 * n, 6 * n))
        whole[: 2 * n, : 2 * n] = a
        whole[n : 2 * n, 2 * n :] = np.hstack([push, push, none, push])
        whole[2 * n : 4 * n, 2 * n : 5 * n] = np.block([[-0.4 * one, none, none], [none, -one / LAG_S, one / LAG_S]])
        self._step = linalg.expm(whole / RATE_HZ)[: 4 * n]

    @property
    def poles(self):
        poles = np.linalg.eigvals(self.a)
        return np.array(sorted(poles[poles.imag > 0.5], key=np.imag))

    @property
    def model(self):
        lags_s, dead_times_s = zip(*((each.lag_s, each.dead_time_s) for each in self.actuations), strict=True)
        signals = [Signal(name) for name in self.names]
        return linear_model(self.a, self.b, self.c, None, signals, self.names, RATE_HZ, lags_s, dead_times_s)

    def closed_poles(self, design, delay_s):
        poles = closed_poles(self.model, design, delay_s)
        return poles[poles.imag > 0.5]

    def step(self, setpoint_mw):
        """The measured speeds, and the mean delivered power, over one frame."""
        n, forced_mw = len(self.names), np.zeros(len(self.names))
        self.frames += 1
        if self.forcing:
            machine, hertz, mw = self.forcing
            forced_mw[machine] = mw * np.sin(2 * np.pi * hertz * self.frames / RATE_HZ)
        before_mw, normal = self._state[3 * n :], self.random.standard_normal((2, n))
        self._state = self._step @ np.concatenate([self._state, setpoint_mw, forced_mw])
        self._state[2 * n : 3 * n] += self.load_noise * normal[0]
        before, self.angles_rad = self.angles_rad, self._state[:n] + self.noise_rad * normal[1]
        off_nominal_rad_s = 0.1
        speed_rad_s = (self.angles_rad - before) * RATE_HZ + off_nominal_rad_s
        return speed_rad_s, setpoint_mw - (self._state[3 * n :] - before_mw) * LAG_S * RATE_HZ

    def kick(self, speeds_rad_s):
        self._state[len(self.names) : 2 * len(self.names)] += speeds_rad_s

    def run(self, seconds, control=np.zeros_like):
        """Speeds and delivered power, with setpoints that are `control` of the last frame's speeds."""
        rows = [(np.zeros(len(self.names)),) * 2]
        for _ in range(round(seconds * RATE_HZ)):
            rows.append(self.step(control(rows[-1][0])))
        return tuple(np.array(column) for column in zip(*rows[1:], strict=True))

    def swings(self, *runs):
        window = SwingWindow(self.names, self.inertia_mw, RATE_HZ, 1200)
        window.push(0.0, *(np.concatenate(column) for column in zip(*runs, strict=True)))
        return window.swings()


class Loop:
    """A planner and its law around `springs`, with a delay of two frames and no mode meter."""

    delay_s = 2 / RATE_HZ

    def __init__(self, springs, window_s=120, approval=False, **settings):
        self.springs, self.law, self.window_s = springs, Law(springs.names, springs.names, RATE_HZ), window_s
        self.settings, self.approval = DesignSettings(**settings), approval
        self.planner = self.new_planner()
        self.measured, self.available = set(springs.names), set(springs.names)
        self.observed, self.polarity = None, 1
        self._on_their_way = deque([np.zeros(len(springs.names))] * 3)
        self.push(0.0, *springs.run(window_s))

    def new_planner(self):
        springs = self.springs
        return machine_planner(
            springs.machines,
            springs.actuations,
            RATE_HZ,
            NOMINAL_HZ,
            self.window_s,
            LIMITS,
            self.settings,
            self.approval,
        )

    def push(self, start_s, speed_rad_s, delivered_mw):
        self.planner.push(Samples(start_s, speed_rad_s, delivered_mw, delivered_mw))

    @property
    def now_s(self):
        return self.springs.frames / RATE_HZ

    def plan(self):
        plan = self.planner.plan(self.now_s, self.observed, self.delay_s, self.measured, self.available)
        self.law.adopt(plan.design)
        return plan

    def run(self, seconds, period_s=10):
        """A plan after each period."""
        plans, lost = [], [name not in self.measured for name in self.springs.names]
        for _ in range(round(seconds / period_s)):
            start_s, rows = self.now_s, []
            for _ in range(period_s * RATE_HZ):
                speed_rad_s, delivered_mw = self.springs.step(self.polarity * self._on_their_way.popleft())
                speed_rad_s[lost] = np.nan
                self._on_their_way.append(self.law.step(speed_rad_s).clip(-LIMIT_MW, LIMIT_MW))
                rows.append((speed_rad_s, self.polarity * delivered_mw))
            self.push(start_s, *(np.array(column) for column in zip(*rows, strict=True)))
            plans.append(self.plan())
        return plans


def slack(poles):
    """The least decay over that which the limits ask, among the poles in the band."""
    inside = poles[poles.imag < 2 * np.pi * LIMITS.band_hz[1]]
    return min(-inside.real / np.maximum(0.4, 0.1005 * inside.imag))
