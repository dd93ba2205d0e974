"""On the nonlinear grids, with generator and bus PMUs."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from tests.gateway.loop.closed import RATE, FixedDesign, Loop, brake
from tests.gateway.loop.faults import turn
from wadc.controller.runtime.design import Actuation
from wadc.emulator.events import schedule
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions, LinearPlant, NonlinearPlant
from wadc.gateway.simulation import site_for


@cache
def field_grid():
    return load_grid("two-area-field")


def field_loop():
    """The HVDC link carries more towards the end whose frequency is lower."""
    grid, law = field_grid(), brake(250.0)
    across = 0.35 * np.array([[-1.0, 0, 0, 1]]) / 2
    matrices = {"a": law.a[:1, :1], "b": across, "c": law.c[:1, :1], "d": -250 * across}
    design = replace(law, actuators=("HVDC",), inputs=tuple(grid.stations), **matrices)
    names = {"plant_names": grid.stations, "plant_actuators": [each.name for each in grid.actuators]}
    plant = LinearPlant(grid, Conditions(rate_hz=RATE), 0)
    return FixedDesign(site_for([], [Actuation("HVDC", -100, 100, 0.05)]), plant, design, **names)


def meet(loop, event, seconds, smoothing=1):
    """The supervisor's cause and gain at each frame. `smoothing` is the frames over which a PMU spreads a step."""
    recent = []

    def filtered(instant):
        recent.append(instant.values)
        instant.values = np.mean(recent[-smoothing:], axis=0)
        return instant

    loop.spoil = filtered
    loop.run(5)
    loop.plant = plant = NonlinearPlant.continuing(loop.plant)
    for step in schedule([event], plant.grid):
        plant.switch(step.topology, plant.time_s + step.time_s)
    seen = []
    loop.run(seconds, lambda: seen.append((loop.supervisor.cause, loop.supervisor.gain)))
    return [cause for cause, _ in seen], np.array([gain for _, gain in seen])


@pytest.mark.parametrize("make", [Loop, field_loop])
@pytest.mark.parametrize(("event", "smoothing"), [("0.1:fault:8::0.1", 1), ("0.1:fault:7:L7-8-1:0.1", 4)])
def test_it_is_a_disturbance_and_full_gain_is_back_within_half_a_second(make, event, smoothing):
    loop = make()
    causes, gains = meet(loop, event, 3, smoothing)
    assert set(causes) == {"", "disturbance"} and gains[round(0.19 * RATE)] == 0
    assert (gains[round(0.7 * RATE) :] == 1).all() and loop.output.setpoints.any()


def test_a_switching_moves_bus_angles_and_pauses_nothing():
    causes, gains = meet(field_loop(), "0.1:line-out:L7-8-1", 1)
    assert set(causes) == {""} and (gains == 1).all()


@pytest.mark.parametrize(("rows", "scale"), [(slice(0, 1), 0.5), (slice(0, 2), 1.0)])
def test_one_pmu_alone_or_clocks_that_jump_are_no_disturbance(rows, scale):
    def spoil(instant):
        instant.values[rows, :4] *= scale
        return turn(instant, 0.4, rows)

    loop = field_loop()
    loop.run(5)
    loop.spoil = spoil
    loop.run(0.3)
    assert loop.supervisor.cause == "spiking" and loop.until("ramping", 1.5) is None


def test_a_dip_that_does_not_clear_pauses_as_low_voltage():
    def spoil(instant):
        instant.values[:, :4] *= 0.6
        return turn(instant, 0.3, slice(0, 2))

    loop, pushes = Loop(), []
    loop.run(5)
    loop.spoil = spoil
    loop.run(0.1)
    loop.run(10, lambda: pushes.append(loop.output.enabled.any()))
    assert not any(pushes) and loop.supervisor.cause == "voltage"
