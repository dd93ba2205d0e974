from wadc.controller.runtime.design import Actuation
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions, Forcing, LinearPlant
from wadc.gateway.simulation import Offline, site_for


class Rewired(LinearPlant):
    """A device that is wired backwards does not know it."""

    sign = 1

    def step(self, setpoints=None):
        return super().step(self.sign * setpoints)

    @property
    def delivered_mw(self):
        return self.sign * self.delivered


def test_a_probed_loop_opens_within_seconds_of_a_reversal_and_not_for_a_kick_or_a_forcing():
    grid = load_grid("two-area-field")
    plant = Rewired(grid, Conditions(rate_hz=25), 0)
    site = site_for([], [Actuation("HVDC", -100, 100)], estimator={"window_s": 120}, control={"max_settling_s": 30})
    loop = Offline(site, plant, 50, plant_names=grid.stations, plant_actuators=[each.name for each in grid.actuators])
    loop.history(90)
    loop.run(3)
    loop.identify(40)
    loop.run(6)
    plant.kick(hertz=0.02)
    loop.run(6)
    plant.forcing = Forcing("G1", 0.57, 3.0)
    loop.run(6)
    plant.forcing = None
    loop.run(10)
    assert loop.pipeline.supervisor.state == "active"
    plant.sign = -1
    loop.run(15)
    assert not loop.pipeline.supervisor.in_loop and "HVDC is the opposite" in loop.assessment.plan_reason
