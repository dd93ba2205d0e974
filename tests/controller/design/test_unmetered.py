from tests.gateway.loop.closed import grid
from wadc.controller.runtime.design import Actuation
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.gateway.simulation import Offline, site_for


def test_closing_the_loop_is_no_change_of_grid_though_a_missing_inertia_overrates_the_actuators():
    machines = [machine for machine in grid().machines if machine.name != "G2"]
    site = site_for(machines, [Actuation(machine.name, -29, 29, 0.05) for machine in machines])
    loop = Offline(site, LinearPlant(grid(), Conditions(rate_hz=25), 0), 50, plant_names=grid().names)
    loop.history(250)
    loop.run(100)
    assert loop.pipeline.supervisor.in_loop and loop.analyst.plan.grid_changed_s is None
    assert 0 < loop.assessment.modes[0].damping_pct < 4
