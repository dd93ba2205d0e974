from functools import cache

import numpy as np
import pytest

from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions, Forcing, LinearPlant
from wadc.models.machines.onset import has_lost_damping
from wadc.models.machines.window import SwingWindow

RATE, CALM_S = 25, 100
grid = cache(load_grid)


def noticed_after_s(change, seed):
    plant = LinearPlant(grid("two-area-pss"), Conditions(rate_hz=RATE), seed)
    calm = plant.run(CALM_S)
    change(plant)
    volts, amperes, _ = (np.vstack(pair) for pair in zip(calm, plant.run(25), strict=True))
    machines = plant.grid.machines
    emf = volts + 1j * amperes * [machine.reactance_ohm for machine in machines]
    speeds = np.angle(emf[1:] / emf[:-1]) * RATE
    window = SwingWindow(plant.names, np.array([machine.inertia_mw(50) for machine in machines]), RATE, 200)
    window.push(0.0, speeds, np.zeros_like(speeds))
    swings = window.swings()
    return next((s for s in range(1, 25) if has_lost_damping(swings.between(0, CALM_S + s))), np.inf)


def test_a_mode_that_loses_its_damping_is_noticed_within_seconds():
    times_s = [noticed_after_s(lambda plant: plant.become(grid("two-area-unstable")), seed) for seed in range(7)]
    assert np.median(times_s) <= 11


@pytest.mark.parametrize("mw", [3, 8, 25])
@pytest.mark.parametrize("hertz", [0.56, 0.7])
def test_a_forcing_that_begins_is_not_taken_for_it(hertz, mw):
    assert noticed_after_s(lambda plant: setattr(plant, "forcing", Forcing("G3", hertz, mw)), seed=mw) == np.inf


@pytest.mark.parametrize("hertz", [0.005, 0.05])
def test_nor_is_a_kick(hertz):
    assert noticed_after_s(lambda plant: plant.kick(hertz=hertz), seed=0) == np.inf
