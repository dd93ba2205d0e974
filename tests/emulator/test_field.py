import asyncio
import json
import tomllib

import numpy as np
import pytest
from scipy import linalg, signal

from tests.actuator_bridge.simulated import simulated, until
from tests.emulator.test_fleet import Listener
from wadc.emulator.builtin import BUILT_IN
from wadc.emulator.events import schedule
from wadc.emulator.fleet import Fleet, FleetSetup
from wadc.emulator.grids import Grid, load_grid
from wadc.emulator.plants import Conditions, LinearPlant, NonlinearPlant
from wadc.emulator.random_sites import random_field_plant
from wadc.emulator.site_file import site_text
from wadc.support.errors import BadInput

QUIET = {"rate_hz": 30, "load_noise_pct": 0, "pmu_noise": 0, "off_nominal_hz": 0}
NAMES = ["BATTERY", "HVDC", "STATCOM", "EXCITER-1"]


@pytest.fixture
def grid():
    return load_grid("two-area-field")


def limits(grid):
    return np.array([each.limit for each in grid.actuators])


def test_a_bus_pmu_gives_its_voltage_and_the_flow_into_its_first_line(grid):
    volts, amperes, _ = LinearPlant(grid, Conditions(**QUIET)).step()
    assert abs(volts) * 3**0.5 / 230e3 == pytest.approx([1.006, 0.961, 0.971, 1.008], abs=0.001)  # Kundur's example
    assert (3 * volts * amperes.conj()).real[[0, 3]] / 1e6 == pytest.approx([700, 719.1], abs=0.1)


@pytest.mark.parametrize(
    ("row", "at_once"),
    [
        ({"battery": [["name", "bus", "limit_mw"], ["A", "B5", 9]]}, 9),
        ({"hvdc": [["name", "from_bus", "to_bus", "limit_mw"], ["A", "B5", "B9", 9]]}, -9),
        ({"statcom": [["name", "bus", "limit_mvar"], ["A", "B5", 9]]}, 9j),
    ],
)
def test_a_converter_puts_its_setpoint_into_its_bus(row, at_once):
    model = BUILT_IN["two-area"]()
    model["lines"].insert(1, ["spur", "B12", "B5", 10, 100, 230, "p.u.", 0, 1e-3, 0])
    model["buses"].append(["B12", 230])
    pmus = [["name", "bus"], ["spur", "B12"], ["far", "B9"]]
    actuators = json.loads(json.dumps(row).replace("B5", "B12"))
    plant = NonlinearPlant(Grid("spur", model | {"pmus": pmus, "actuators": actuators}), Conditions(lag_s=0, **QUIET))
    volts, amperes, _ = plant.step(np.array([9.0]))
    assert 3e-6 * volts[0] * amperes[0].conj() == pytest.approx(at_once, abs=0.01)


def test_only_a_converter_moves_the_bus_angles_at_once(grid):
    battery, hvdc, _, exciter = grid.linearise().d_angle.T
    assert battery.argmax() == grid.station("B7") and battery.min() > 0
    assert hvdc[grid.station("B7")] < 0 < hvdc[grid.station("B9")]
    assert not exciter.any()


@pytest.mark.parametrize("name", NAMES)
def test_the_linear_and_nonlinear_plants_answer_an_actuator_alike(grid, name):
    setpoints = np.outer(np.sin(np.arange(45) / 8), 0.05 * limits(grid) * (np.array(NAMES) == name))
    linear, nonlinear = (
        np.log(kind(grid, Conditions(**QUIET)).run(1.5, setpoints)[0] / grid.linearise().phasor[0])
        for kind in (LinearPlant, NonlinearPlant)
    )
    assert abs(linear - nonlinear).max() < 0.02 * abs(linear).max()


@pytest.mark.parametrize("name", NAMES)
def test_each_actuator_alone_can_damp_the_weak_mode_within_its_limit(grid, name):
    model, k = grid.linearise(), grid.actuator(name)
    poles, left, _ = linalg.eig(model.a, left=True)
    modal = left[:, abs(poles - model.modes[0].pole).argmin()].conj()
    gain = (modal / (modal @ model.b_actuator[:, k])).real

    def swing_left_hz(strength):
        plant, setpoints, trace = LinearPlant(grid, Conditions(**QUIET)), np.zeros(4), []
        plant.kick(hertz=0.01)
        for _ in range(12 * 30):
            setpoints[k] = -strength * gain @ (plant.state - model.rest)[model.states]
            plant.step(setpoints.clip(-limits(grid), limits(grid)))
            trace.append(plant.swing_hz)
        return abs(np.array(trace[-60:])).max()

    assert swing_left_hz(1.0) < 0.1 * swing_left_hz(0.0)


def test_one_call_stepping_and_the_sampled_model_agree(grid):
    setpoints = 0.02 * limits(grid) * np.random.default_rng(0).standard_normal((90, 4))
    awkward = {"dead_time_s": 0.1, "reversed_actuators": ("HVDC",)}
    at_once, stepped = (LinearPlant(grid, Conditions(rate_hz=30, **awkward), seed=1) for _ in range(2))
    volts = np.vstack([at_once.run(1, setpoints[:30])[0], at_once.run(2, setpoints[30:])[0]])
    assert np.array_equal(volts, [stepped.step(each)[0] for each in setpoints])

    quiet = LinearPlant(grid, Conditions(**awkward, **QUIET))
    angles = np.angle(quiet.run(3, setpoints)[0] / quiet.model.phasor[0])
    assert abs(signal.dlsim((*quiet.sampled(), 1), setpoints)[1] - angles).max() < 0.005 * abs(angles).max()


@pytest.mark.parametrize(("event", "line_opens"), [("0.1:fault:5", False), ("0.1:fault:8:L7-8-1", True)])
def test_a_short_circuit_beside_a_converter_at_its_limit_clears(event, line_opens):
    model = BUILT_IN["two-area-field"]()
    model["pmus"] = [["name", "bus"], ["mid", "B8"], ["west", "B5"]]
    grid = Grid("grid", model)
    plant = NonlinearPlant(grid, Conditions(**QUIET))
    for step in schedule([event], grid):
        plant.switch(step.topology, step.time_s)
    volts, amperes, _ = plant.run(1, np.tile(limits(grid) * [1, 1, 1, 0], (30, 1)))
    volts_pu = abs(volts) * 3**0.5 / 230e3
    assert volts_pu[3].min() < 0.01 and volts_pu[8:].min() > 0.8 and plant.in_step
    assert (amperes[-1, 0] == 0) == line_opens


def test_a_random_site_repeats_with_its_seed_and_has_a_weak_mode():
    first, again, other = (random_field_plant(seed, "two-area") for seed in (1, 1, 2))
    assert np.array_equal(first.run(1)[0], again.run(1)[0])
    assert first.grid.actuators != other.grid.actuators
    assert abs(first.model.modes[0].pole - other.model.modes[0].pole) > 0.01
    for plant in (first, other, random_field_plant(0, "ieee68")):
        assert abs(np.linalg.eigvals(plant.sampled()[0])).max() < 1 + 1e-5
        assert plant.grid.is_field and min(mode.damping_pct for mode in plant.model.modes) < 10


def test_the_fleet_serves_bus_pmus_and_writes_a_field_site(grid):
    async def scenario():
        setup = FleetSetup(history_s=1, pdc=True, no_pmu=("B5",), no_actuator=("BATTERY",), limit_mw=20)
        fleet = Fleet(grid, setup)
        await fleet.start()
        running = asyncio.create_task(fleet.run())
        client = Listener(*fleet.pmus.streams)
        await until(lambda: client.frames)
        text = site_text(fleet)
        running.cancel()
        await fleet.close()
        return client, tomllib.loads(text)

    client, site = simulated(scenario)()
    assert [station.name for station in client.layout.config.stations] == ["B7", "B9", "B11"]
    assert "generator" not in site
    assert [each | {"url": ""} for each in site["actuator"]] == [
        {"name": "HVDC", "url": "", "limit_mw": 20},
        {"name": "STATCOM", "url": "", "limit_mvar": 100},
        {"name": "EXCITER-1", "url": "", "limit_pu": 0.05},
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pmus": [["name", "bus"], ["A", "B7"], ["B", "B77"]]}, "pmus, 'B': bus 'B77' is not in buses"),
        ({"pmus": [["name", "bus"], ["A", "B7"], ["A", "B9"]]}, "'A' appears twice"),
        ({"pmus": [["name", "bus"], ["A", "B7"], ["B" * 17, "B9"]]}, "up to 16 bytes"),
        ({"pmus": [["name", "bus"], ["A", "B7"]]}, "from 2 to 200 pmus"),
        ({"actuators": {"svc": []}}, "'svc' is not supported"),
        ({"actuators": {"statcom": [["name", "bus", "limit_mw"], ["S", "B7", 1]]}}, "no column 'limit_mvar'"),
        ({"actuators": {"hvdc": [["name", "from_bus", "to_bus", "limit_mw"], ["H", "B7", "B7", 1]]}}, "both ends"),
        ({"avr": {}}, "'EXCITER-1': gen 'G1' has no avr"),
    ],
)
def test_wrong_equipment_is_refused_by_name(change, message):
    with pytest.raises(BadInput, match=message):
        Grid("grid.json", BUILT_IN["two-area-field"]() | change)


def test_an_hvdc_link_does_not_hold_the_network_together(grid):
    with pytest.raises(BadInput, match="in pieces"):
        schedule(["1:line-out:L7-8-1", "2:line-out:L7-8-2"], grid)
