"""Swings in time, with and without a design, through the law that the gateway runs."""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from wadc.controller.runtime.design import Design
from wadc.controller.runtime.law import Law
from wadc.emulator.events import final_topology
from wadc.emulator.fleet import actuator_limits_mw
from wadc.emulator.linear import TrueMode
from wadc.emulator.plants import Conditions, LinearPlant, NonlinearPlant, Plant
from wadc.estimator.signals.machines import angle_speed_rad_s, rotor_angle_rad
from wadc.tools.study.case import Case

RINGDOWN_S = 20.0
KICK_HZ = 0.005


@dataclass(frozen=True)
class TimeResponse:
    time_s: np.ndarray
    swing_hz: np.ndarray  # [samples, machines], about the centre of inertia
    delivered: np.ndarray  # [samples, actuators], each in its unit
    in_step: bool


def ringdown(case: Case, design: Design | None, mode: TrueMode) -> TimeResponse:
    plant = LinearPlant(case.grid, _quiet(case), topology=final_topology(case.schedule))
    plant.kick(mode, KICK_HZ)
    return _respond(plant, case, design, RINGDOWN_S)


def contingency(case: Case, design: Design | None, after_s: float = RINGDOWN_S) -> TimeResponse:
    """The case's events on the nonlinear grid, from a second before the first to `after_s` past the last."""
    plant, events = NonlinearPlant(case.grid, _quiet(case)), case.schedule
    time_s, last_s = 1.0, events[0].time_s
    for event in events:
        time_s, last_s = time_s + min(event.time_s - last_s, RINGDOWN_S), event.time_s  # long waits add nothing
        plant.switch(event.topology or plant.topology, time_s)
    return _respond(plant, case, design, time_s + after_s)


def _quiet(case: Case) -> Conditions:
    return replace(case.conditions, load_noise_pct=0, rotor_noise_pct=0, pmu_noise=0)


def _respond(plant: Plant, case: Case, design: Design | None, seconds: float) -> TimeResponse:
    actuators = [each.name for each in case.grid.actuators]
    law = Law(case.grid.stations, actuators, plant.rate_hz)
    law.adopt(design, fade=False)
    limits_mw = actuator_limits_mw(case.grid, case.limit_mw)
    reactance_ohm = case.grid.sensed_reactance_ohm
    late_share, whole_frames = math.modf(case.delay_s * plant.rate_hz)
    sent_mw = deque([np.zeros(len(actuators))] * (int(whole_frames) + 2), maxlen=int(whole_frames) + 2)
    angles_rad = deque([rotor_angle_rad(*plant.step()[:2], reactance_ohm)], maxlen=2)
    samples = []
    while plant.time_s < seconds and plant.in_step:
        volts, amperes, _ = plant.step(late_share * sent_mw[0] + (1 - late_share) * sent_mw[1])
        angles_rad.append(rotor_angle_rad(volts, amperes, reactance_ohm))
        sent_mw.append(law.step(angle_speed_rad_s(np.array(angles_rad), plant.rate_hz)[1]).clip(-limits_mw, limits_mw))
        samples.append((plant.time_s, plant.swing_hz, plant.delivered.copy()))
    time_s, swing_hz, delivered = map(np.array, zip(*samples, strict=True))
    return TimeResponse(time_s, swing_hz, delivered, plant.in_step)
