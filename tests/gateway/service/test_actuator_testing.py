"""Nothing is written to a device before a confirmed test, and the test does no harm to one that is mapped wrongly."""

import asyncio
import time

import pytest

from tests.actuator_bridge.simulated import modbus_link, running, simulated, until
from tests.gateway.service.unplugged import operate
from tests.gateway.service.wired import confirmed, emulated, wired
from wadc.gateway.serve.operator import tested
from wadc.gateway.service.private_gateway import private_gateway, site_to_test
from wadc.gateway.state.journal import read_journal
from wadc.gateway.state.layout import StatePaths
from wadc.gateway.state.probes import was_probed
from wadc.site import parse_site
from wadc.support.errors import BadInput, JobFailed
from wadc.tools.commission.sources.inputs import inspect_actuators

PEAK_MW = 7.0


@pytest.fixture(autouse=True)
def state_folder_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


async def alone(tables, registers=None):
    """As `wadc test-actuator` does it with no gateway running."""
    tables["actuator"][0]["registers"] = registers or {}
    site = parse_site(tables)
    async with private_gateway(site_to_test(site, site.actuators[0])) as gateway:
        return await confirmed(gateway, "test-actuator", amplitude=PEAK_MW, seconds=20)


def pass_all(tables):
    tested.prepare(site := parse_site(tables))
    for each in site.actuators:
        tested.save_result(site, each, time.time(), "ann", [], {})


@simulated
async def test_it_waits_out_the_history_passes_and_leaves_zero():
    async with emulated(history_s=30) as (fleet, tables):
        verdict, device = await alone(tables), fleet.devices[0]
        assert verdict["faults"] == [] and verdict["measured"]["lag_s"] == pytest.approx(0.05, abs=0.03)
        assert verdict["measured"]["dead_time_s"] == pytest.approx(0, abs=0.02)
        assert 0.8 * PEAK_MW < device.largest <= PEAK_MW and not device.in_loop(time.time())
        assert [other.writes for other in fleet.devices.values() if other is not device] == [0, 0, 0]
    site = parse_site(tables)
    assert list(tested.lacking_tests(site)) == ["G2", "G3", "G4"]
    began, ended = read_journal(site.gateway.state_dir / "journal")
    assert "ann begins a test of the actuator of G1: up to ±7 MW" in began["text"] and ended["passed"]


@simulated
async def test_a_schedule_is_found_before_the_first_write():
    async with emulated(rate_hz=10) as (fleet, tables):
        fleet.devices[0].points["holding", 0] = 0x4140  # 12 MW
        ((name, finding),) = await inspect_actuators(parse_site(tables))
        assert name == "G1" and finding.fault and "holds 12 MW" in finding.text
        with pytest.raises(JobFailed, match=r"cannot start.*holds 12 MW.*adds to the schedule"):
            await alone(tables)
        assert fleet.devices[0].writes == 0


@simulated
async def test_swapped_floats_are_found_with_no_readback_and_without_one_large_setpoint():
    async with emulated(registers={"word_order": "little"}) as (fleet, tables):
        faults = (await alone(tables, {"readback_table": "none"}))["faults"]
        assert faults == ['its words are swapped: it responds with `registers.word_order = "little"`']
        assert fleet.devices[0].largest <= PEAK_MW


@simulated
async def test_swapped_integers_stop_it_within_a_moment():
    kilowatts = {"format": "int32", "power_unit": "kW"}
    async with emulated(registers=kilowatts | {"word_order": "little"}) as (fleet, tables):
        task, device = asyncio.create_task(alone(tables, kilowatts)), fleet.devices[0]
        await until(lambda: device.largest)
        assert await until(lambda: not device.in_loop(time.time())) < 0.4
        assert "words seem swapped" in (await task)["faults"][0]


@simulated
async def test_a_scale_that_also_fools_the_readback_stops_it_early():
    async with emulated(registers={"scale": 3}) as (_, tables):
        assert "stopped: it delivers" in (await alone(tables))["faults"][0]


@pytest.mark.parametrize("trouble", ["data", "permissive", "cancel"])
@simulated
async def test_trouble_ends_the_probe_at_zero_with_no_verdict(trouble):
    async with emulated() as (fleet, tables):
        tables["permissive"] = {"url": tables["actuator"][1]["url"], "address": 0}
        fleet.devices[1].points["discrete", 0] = 1
        task, device = asyncio.create_task(alone(tables)), fleet.devices[0]
        await until(lambda: device.largest > 1)
        probes, now_s = StatePaths(parse_site(tables).gateway.state_dir).probes, time.time()
        assert [at_s for at_s in (-3, 0, 30, 40) if was_probed(probes, now_s + at_s, now_s + at_s)] == [0, 30]
        fleet.pmus.history.failed[0] = trouble == "data"
        fleet.devices[1].points["discrete", 0] = trouble != "permissive"
        if trouble == "cancel":
            task.cancel()
        assert await until(lambda: not device.points["holding", 3]) < 0.6
        with pytest.raises(asyncio.CancelledError if trouble == "cancel" else JobFailed):
            await task
        assert was_probed(probes, now_s, now_s) and not was_probed(probes, now_s + 15, now_s + 30)
    assert tested.lacking_tests(parse_site(tables))["G1"] == "it has not been tested"


@simulated
async def test_identify_tests_first_and_only_a_device_that_passes_is_written_to_afterwards():
    async with emulated("two-area-field", {"word_order": "little"}, rate_hz=10) as (fleet, tables):
        swapped, sound, left_out, _ = fleet.devices.values()
        names, limit = [each["name"] for each in tables["actuator"][:2]], tables["actuator"][0]["limit_mw"]
        async with wired(tables) as gateway:
            await asyncio.sleep(4)
            assert all(each["available"] for each in (await operate(gateway, "status"))["actuators"])
            assert swapped.writes == sound.writes == 0
            with pytest.raises(JobFailed, match=f'not begun: {names[0]} failed its test.*word_order = "little"'):
                await confirmed(gateway, "identify", seconds=30, actuators=names)
            await asyncio.sleep(0.1)
            before = swapped.writes, sound.writes
            await asyncio.sleep(2)
            assert (swapped.writes, left_out.writes) == (before[0], 0) and sound.writes > before[1]
            assert 0 < swapped.largest <= 0.05 * limit
            words = (await operate(gateway, "announce-identify", seconds=30, actuators=names))["words"]
            assert [f"{name} has passed no test" in words for name in names] == [True, False]


@simulated
async def test_only_what_the_gateway_itself_has_announced_is_done():
    async with emulated("two-area-field", rate_hz=10) as (fleet, tables), wired(tables) as gateway:
        edited = parse_site(tables | {"actuator": [tables["actuator"][0] | {"limit_mw": 0.1}]})
        with pytest.raises(JobFailed, match="run `wadc reload` first"):
            await operate(gateway, "announce-identify", seconds=30, tables=tested.tables_digest(edited))
        one = await operate(gateway, "announce-identify", seconds=30, actuators=[edited.actuators[0].name])
        for token in (None, one["token"]):
            with pytest.raises(JobFailed, match="not what was confirmed"):
                await operate(gateway, "identify", seconds=30, confirmed=token)
        assert not any(device.writes for device in fleet.devices.values())


@simulated
async def test_another_writer_disarms_and_then_refuses_arming_and_tests():
    async with emulated(rate_hz=10) as (fleet, tables):
        pass_all(tables)
        async with wired(tables) as gateway:
            await until(lambda: fleet.devices[0].writes)
            assert (await operate(gateway, "arm"))["control"]["armed"]
            rival = modbus_link(tables["actuator"][0]["url"])
            rival.driver.echoes_heartbeat = False  # so it does not give way
            async with running(rival):
                await until(lambda: not gateway.event_log.supervisor.armed, 3)
                await asyncio.sleep(3)
                with pytest.raises(JobFailed, match="not armed: G1: another writer"):
                    await operate(gateway, "arm")
                ours = fleet.devices[0].writes - rival.counters.writes
                with pytest.raises(JobFailed, match=r"cannot start: G1 is not available \(another writer"):
                    await confirmed(gateway, "test-actuator", actuators=["G1"])
                assert fleet.devices[0].writes - rival.counters.writes == ours
            await asyncio.sleep(4)
            control = (await operate(gateway, "status"))["control"]
            assert (control["armed"], control["objections"]) == (False, [])


@pytest.mark.parametrize("url", ["udp-listen://0.0.0.0:4713", "multicast://239.1.1.1:4713", "tcp-listen://0.0.0.0"])
def test_control_takes_no_data_from_an_unnamed_sender(url):
    def site(mode, **keys):
        actuator = {"name": "A", "url": "modbus://127.0.0.1", "limit_mw": 1.0}
        source = {"name": "pdc", "url": "tcp://127.0.0.1", "idcode": 1} | keys
        return parse_site({"gateway": {"mode": mode}, "source": [source], "actuator": [actuator]})

    assert site("shadow", url=url) and site("control", url=url, senders=["192.0.2.1"])
    for keys in ({"url": url}, {"backup_urls": [url]}):
        with pytest.raises(BadInput, match="'pdc' would take data from any host"):
            site("control", **keys)
