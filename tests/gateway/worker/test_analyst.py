"""The analyst and the pipeline together, in simulated time."""

import numpy as np
import pytest

from tests.gateway.loop.closed import RATE, grid, site
from tests.gateway.loop.faults import spoiler
from wadc.controller.runtime.design import Actuation
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.gateway.loop.pipeline import Command, Pipeline
from wadc.gateway.messages.assessment import Reload
from wadc.gateway.simulation import Offline, site_for
from wadc.gateway.worker.analyst import Analyst
from wadc.gateway.worker.availability import Availability


@pytest.fixture
def loop():
    loop = Offline(site(estimator={"window_s": 200}), LinearPlant(grid(), Conditions(rate_hz=RATE), 1), 50)
    loop.history(200)
    return loop


def slowest(loop):
    return loop.assessment.modes[0]


def test_the_loop_closes_soon_after_history_and_the_damping_alarm_gives_way(loop):
    assert slowest(loop).is_critical() and loop.assessment.design is None
    first_id = slowest(loop).id
    assert "damping" in [alarm.kind for alarm in loop.rater.alarms]
    loop.run(8)
    assert loop.pipeline.supervisor.state == "active"
    loop.run(80)
    assert slowest(loop).is_critical() and loop.assessment.with_control[first_id].damping_pct > 8
    assert "damping" not in [alarm.kind for alarm in loop.rater.alarms]
    assert loop.analyst.snapshot()["closed_s"][-1, 1] > loop.time_s - 1
    loop.command(Command("disarm"))
    loop.run(0.5)
    assert [alarm.name for alarm in loop.rater.alarms] == [f"damping:{first_id}"] == [f"damping:{slowest(loop).id}"]


def test_a_reload_keeps_the_design_through_new_limits_and_the_window_through_a_generators_removal(loop):
    loop.run(8)
    design, used_s = loop.assessment.design, loop.analyst.watches[loop.setup.lane].estimate.used_s
    easier = site(estimator={"window_s": 200}, control={"min_damping_pct": 9.0})
    loop.analyst.follow_site(Reload(1, easier, None, (loop.setup,), keep_design=True))
    states = set()
    loop.run(6, lambda: states.add(loop.pipeline.supervisor.state))
    assert loop.assessment.design == design and states == {"active"}

    fewer = easier.model_copy(update={"generators": easier.generators[:3], "actuators": easier.actuators[:3]})
    setup = Pipeline(fewer, RATE).sensing.setup(RATE, 50)
    loop.analyst.follow_site(Reload(2, fewer, None, (setup,), keep_design=False))
    after = loop.analyst.assess()
    window = loop.analyst.watches[setup.lane].estimate
    assert after.design is None and window.used_s > 0.9 * used_s and set(window.modes[0].shape) == {"G1", "G2", "G3"}


def test_a_lost_actuator_and_then_a_lost_pmu_are_designed_out(loop):
    loop.run(8)
    lost = loop.pipeline.in_loop[0]
    loop.available[grid().names.index(lost)] = False
    loop.run(16)
    assert loop.pipeline.supervisor.state == "active" and lost not in loop.pipeline.in_loop
    loop.spoil = spoiler("missing", loop.tick, RATE, grid().names.index(lost))
    loop.run(16)
    assert loop.pipeline.supervisor.state == "active" and lost not in loop.pipeline.law.design.inputs


def restart(loop, new_site, seconds=4):
    loop.analyst = Analyst(new_site, stored=loop.analyst.snapshot())
    loop.analyst.set_up(loop.setup)
    loop.run(seconds)


def test_a_restart_keeps_the_window_and_the_design(loop):
    loop.run(8)
    design, frequency_hz = loop.assessment.design, slowest(loop).frequency_hz
    loop.available[:] = False  # while the links listen for another writer
    loop.run(1)
    restart(loop, loop.site, 3)
    loop.available[:] = True
    loop.run(2)
    assert loop.analyst.plan.design == design
    assert slowest(loop).frequency_hz == pytest.approx(frequency_hz, rel=0.02)


def test_a_design_made_for_other_actuators_does_not_come_back(loop):
    loop.run(8)
    version = loop.assessment.design.version
    restart(loop, site(min_mw=-20, estimator={"window_s": 200}))
    assert loop.analyst.plan.design.version > version


def test_a_window_that_lies_in_the_future_is_dropped(loop):
    loop.tick -= 3600 * RATE
    loop._now_s = loop._held_s = loop.time_s
    loop.run(6)
    assert loop.assessment.modes == () and loop.assessment.estimate_reason.startswith("not yet")


def test_a_flapping_device_stays_out_until_it_has_made_up():
    standing, second = Availability(["G1"]), np.ones((10, 1), dtype=bool)
    for _ in range(12):
        standing.push(second, 10)
        standing.push(~second, 10)
    counted = []
    for _ in range(40):
        standing.push(second, 10)
        counted.append(bool(standing.names))
    assert counted.index(True) == 31


def test_an_actuator_goes_by_its_own_name():
    actuations = [Actuation(f"battery {k}", -29, 29, 0.05, generator=name) for k, name in enumerate(grid().names)]
    named = site_for(grid().machines, actuations[::-1], estimator={"window_s": 200})
    loop = Offline(named, LinearPlant(grid(), Conditions(rate_hz=RATE), 1), 50)
    loop.history(200)
    loop.run(68)
    assert loop.pipeline.in_loop and all(name.startswith("battery") for name in loop.pipeline.in_loop)
    assert loop.assessment.with_control[slowest(loop).id].damping_pct > 8
