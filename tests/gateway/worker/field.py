"""The two-area grid as a field site, in simulated time."""

from functools import cache

from wadc.controller.runtime.design import Actuation
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.gateway.simulation import Offline, site_for

RATE = 25


@cache
def grid():
    return load_grid("two-area-field")


def field_site(names=("HVDC",), **tables):
    placed = [each for each in grid().actuators if each.name in names]
    actuations = [Actuation(each.name, -each.limit, each.limit, unit=each.quantity) for each in placed]
    tables["control"] = {"max_settling_s": 30.0} | tables.get("control", {})
    return site_for([], actuations, **tables)


def field_loop(names=("HVDC",), seed=0, history_s=200, conditions=None, **tables):
    plant = LinearPlant(grid(), Conditions(rate_hz=RATE, **conditions or {}), seed)
    actuators = [each.name for each in grid().actuators]
    loop = Offline(field_site(names, **tables), plant, 50, 0.06, grid().stations, plant_actuators=actuators)
    loop.history(history_s)
    loop.run(4)
    return loop


@cache
def probed():
    """The news at the end of a probe of the HVDC link."""
    return field_loop().identify(40)
