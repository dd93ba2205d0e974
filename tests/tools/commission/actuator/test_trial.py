"""The whole test against the emulator, over sockets."""

import asyncio
import time
import tomllib
from contextlib import asynccontextmanager

import pytest

from tests.actuator_bridge.simulated import modbus_link, running, simulated, until
from wadc.actuator_bridge.modbus.device import Device
from wadc.actuator_bridge.modbus.registers import RegisterMap
from wadc.emulator.fleet import Fleet, FleetSetup
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions
from wadc.emulator.site_file import site_text
from wadc.gateway.serve.operator import tested
from wadc.gateway.state.layout import StatePaths
from wadc.gateway.state.probes import was_probed
from wadc.site import parse_site
from wadc.support.errors import JobFailed
from wadc.tools.commission.actuator.trial import try_actuator
from wadc.tools.commission.sources.inputs import inspect_actuators

PEAK_MW = 7.0


@pytest.fixture(autouse=True)
def state_folder_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@asynccontextmanager
async def bench(filed=None, true=None, history_s=1, permissive=False):
    fleet = Fleet(load_grid("two-area"), FleetSetup(Conditions(rate_hz=15), history_s=history_s, pdc=True))
    fleet.devices[0] = device = Device(RegisterMap(**true or {}))
    await fleet.start()
    tables = tomllib.loads(site_text(fleet))
    tables["actuator"][0]["registers"] = filed or {}
    if permissive:
        tables["permissive"] = {"url": tables["actuator"][1]["url"], "address": 0}
    site = parse_site(tables)
    tested.prepare(site)
    try:
        async with running(fleet):
            yield fleet, device, site, lambda: try_actuator(site, site.actuators[0], PEAK_MW, 20, lambda text: None)
    finally:
        await fleet.close()


@simulated
async def test_commissioning_finds_a_schedule_before_the_first_write():
    async with bench() as (_, device, site, test):
        device.points["holding", 0] = 0x4140  # 12 MW
        ((name, finding),) = await inspect_actuators(site)
        assert name == "G1" and finding.fault and "holds 12 MW" in finding.text
        with pytest.raises(JobFailed, match=r"cannot start.*holds 12 MW.*adds to the schedule"):
            await test()
        assert device.writes == 0


@pytest.mark.parametrize(("word_order", "fault"), [("big", ""), ("little", "swapped")])
@simulated
async def test_a_field_actuator_is_tested_by_its_readback(word_order, fault):
    fleet = Fleet(load_grid("two-area-field"), FleetSetup(Conditions(rate_hz=10), history_s=1, pdc=True))
    await fleet.start()
    tables = tomllib.loads(site_text(fleet))
    tables["actuator"][2]["registers"] = {"word_order": word_order, "readback_sign": 1}
    tested.prepare(site := parse_site(tables))
    try:
        async with running(fleet):
            verdict = await try_actuator(site, site.actuators[2], 10.0, 20, lambda text: None)
    finally:
        await fleet.close()
    assert verdict.measured["peak_mvar"] == 10 and [fault in each for each in verdict.faults] == [True] * bool(fault)


def largest_mw(device):
    seen, write = [0.0], device.setValues

    def watch(*arguments):
        outcome = write(*arguments)
        seen[0] = max(seen[0], abs(device.setpoint_mw(time.time())))
        return outcome

    device.setValues = watch
    return seen


@simulated
async def test_it_waits_out_the_history_passes_and_leaves_zero():
    async with bench(history_s=60) as (fleet, device, _, test):
        seen = largest_mw(device)
        verdict = await test()
        assert verdict.faults == [] and verdict.measured["lag_s"] == pytest.approx(0.05, abs=0.03)
        assert 0.8 * PEAK_MW < seen[0] <= PEAK_MW and not device.in_loop(time.time())
        assert [other.writes for other in fleet.devices.values() if other is not device] == [0, 0, 0]


@simulated
async def test_swapped_floats_are_found_without_one_large_setpoint():
    async with bench({"readback_table": "none"}, {"word_order": "little"}) as (_, device, _, test):
        seen = largest_mw(device)
        assert (await test()).faults == ['its words are swapped: it responds with `registers.word_order = "little"`']
        assert seen[0] <= PEAK_MW


@simulated
async def test_swapped_integers_stop_it_within_a_moment():
    kilowatts = {"format": "int32", "power_unit": "kW"}
    async with bench(kilowatts, kilowatts | {"word_order": "little"}) as (_, device, _, test):
        task = asyncio.create_task(test())
        await until(lambda: device.setpoint_mw(time.time()))
        assert await until(task.done) < 0.4
        assert "words seem swapped" in task.result().faults[0] and not device.in_loop(time.time())


@simulated
async def test_a_scale_that_also_fools_the_readback_stops_it_early():
    async with bench({}, {"scale": 3}) as (_, _, _, test):
        assert "stopped: it delivers" in (await test()).faults[0]


@pytest.mark.parametrize("trouble", ["data", "permissive", "cancel"])
@simulated
async def test_trouble_ends_the_probe_at_zero_with_no_verdict(trouble):
    async with bench(permissive=True) as (fleet, device, site, test):
        fleet.devices[1].points["discrete", 0] = 1
        task = asyncio.create_task(test())
        await until(lambda: abs(device.setpoint_mw(time.time())) > 1)
        probes, now_s = StatePaths(site.gateway.state_dir).probes, time.time()
        assert [was_probed(probes, now_s + at_s, now_s + at_s) for at_s in (-3, 0, 30, 40)] == [
            False,
            True,
            True,
            False,
        ]
        fleet.pmus.history.failed[0] = trouble == "data"
        fleet.devices[1].points["discrete", 0] = trouble != "permissive"
        if trouble == "cancel":
            task.cancel()
        assert await until(lambda: not device.points["holding", 3]) < 0.6
        with pytest.raises(asyncio.CancelledError if trouble == "cancel" else JobFailed):
            await task
        assert was_probed(probes, now_s, now_s) and not was_probed(probes, now_s + 15, now_s + 30)


@simulated
async def test_it_does_not_start_beside_another_writer():
    async with bench() as (_, device, site, test), running(rival := modbus_link(site.actuators[0].url)):
        await until(lambda: rival.available)
        with pytest.raises(JobFailed, match="another writer"):
            await test()
        assert device.writes == rival.counters.writes
