"""Actuator tests in simulated time."""

import math

import numpy as np

from wadc.controller.runtime.probe import FADE_S
from wadc.gateway.actuator_test.response import Trial
from wadc.gateway.actuator_test.signal import peak_for, probe_for, tones_hz
from wadc.site import parse_site

START_S = 1_700_000_000


def site_for(grid, generator, *, inertia_factor=1.0, **actuator):
    tables = [
        {"name": m.name, "station": m.name, "voltage": "V1", "current": "I1", "rating_mva": m.rating_mva}
        | {"rated_kv": m.rated_kv, "inertia_s": m.inertia_s * inertia_factor, "damping_pu": m.damping_pu}
        | {"transient_reactance_pu": m.transient_reactance_pu}
        for m in grid.machines
    ]
    machine = grid.machines[grid.names.index(generator)]
    limit_mw = 0.005 * machine.inertia_s * machine.rating_mva
    actuator = {"generator": generator, "url": "modbus://127.0.0.1:5020", "limit_mw": limit_mw} | actuator
    source = {"name": "pdc", "url": "tcp://127.0.0.1:4712", "idcode": 1}
    return parse_site({"source": [source], "generator": tables, "actuator": [actuator]})


def probe_plant(plant, site, *, at=None, gain=1.0, readback=1.0, seconds=30):
    """The site's actuator delivers `gain` times its setpoint at generator `at`, and reports `readback` times it."""
    (actuator,) = site.actuators
    column, rate_hz = plant.names.index(at or actuator.generator), plant.rate_hz
    probe = probe_for([actuator], {actuator.name: peak_for(actuator)}, 0, seconds, rate_hz)
    read_back, frames, setpoints = [], [], np.zeros(len(plant.names))
    for tick in range(round(probe.end_s * rate_hz)):
        (mw,) = probe.setpoints(tick / rate_hz)
        setpoints[column] = gain * mw
        frames.append((START_S + (tick + 1) / rate_hz, mw, *plant.step(setpoints)[:2]))
        if tick % round(rate_hz / 10) == 0:
            read_back.append((frames[-1][0], readback * plant.delivered_mw[column] / (gain or 1)))
    span_s = START_S + FADE_S, START_S + FADE_S + seconds
    columns = (np.array(each) for each in zip(*frames, strict=True))
    return Trial(tones_hz(actuator, rate_hz), rate_hz, plant.nominal_hz, *span_s, np.array(read_back), *columns)


class BusFedPlant:
    """Classical machines, each tied to a stiff grid, with the actuator on the bus outside the current transformer."""

    def __init__(self, grid, *, network_pu=0.3, lag_s=0.05, seed=0):
        self.names, self.nominal_hz, self.rate_hz = grid.names, grid.nominal_hz, grid.nominal_hz
        self.machine, self.network_pu, self.lag_s = grid.machines[0], network_pu, lag_s
        self.angle, self.speed, self.delivered_mw = np.zeros((3, len(self.names)))
        self.random = np.random.default_rng(seed)

    def step(self, setpoint_mw):
        machine, step_s = self.machine, 0.1 / self.rate_hz
        own, network = machine.rating_mva / machine.transient_reactance_pu, machine.rating_mva / self.network_pu
        inertia, load_mw = machine.inertia_mw(self.nominal_hz), self.random.normal(0, 0.5, len(self.names))
        for _ in range(10):
            self.delivered_mw += (setpoint_mw - self.delivered_mw) * (1 - math.exp(-step_s / self.lag_s))
            bus = (own * self.angle + self.delivered_mw - load_mw) / (own + network)
            self.speed -= step_s * (own * (self.angle - bus) / inertia + 1.0 * self.speed)
            self.angle += step_s * self.speed
        base_v = machine.rated_kv * 1e3 / math.sqrt(3)
        volts, emf = base_v * np.exp(1j * bus), base_v * np.exp(1j * (self.angle + 0.15))
        noise = 1 + 1e-4 * (self.random.standard_normal((2, len(self.names), 2)) @ [1, 1j])
        return volts * noise[0], (emf - volts) / (1j * machine.reactance_ohm) * noise[1]
