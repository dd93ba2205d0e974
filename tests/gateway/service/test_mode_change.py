"""A reload that changes `[gateway] mode`."""

import asyncio

import pytest

from tests.actuator_bridge.simulated import simulated
from tests.gateway.service.bench import closed_loop, first_tables, toml
from tests.gateway.service.unplugged import operate
from tests.gateway.service.wired import emulated, wired
from wadc.controller.supervision.supervisor import Cause, Finding
from wadc.gateway.serve.operator.claims import claim_actuators
from wadc.gateway.service.site_edits import needs_restart
from wadc.site import parse_site
from wadc.support.errors import JobFailed


def mode(name):
    return lambda tables: tables["gateway"].update(mode=name)


def trip(bench):
    bench.supervisor.trip(Finding(Cause.REVERSED, "G1 is reversed"))
    bench.run(0.1)


def test_control_mode_comes_back_disarmed_whatever_start_armed_says(tmp_path):
    async def run():
        async with closed_loop(tmp_path) as bench:
            bench.plant.kick(hertz=0.01)
            bench.run(0.3)
            assert bench.path.site.control.start_armed and any(bench.written.values())
            with pytest.raises(JobFailed, match="disarmed: shadow mode writes nothing"):
                await bench.reload(mode("shadow"), may_open=False)
            await bench.reload(mode("shadow"))
            bench.plan(bench.design)
            bench.run(1.5)
            assert bench.supervisor.state == "active" and not any(bench.written.values())
            with claim_actuators(bench.path.site.actuators), pytest.raises(JobFailed, match="held by another"):
                await bench.reload(mode("control"))

            (note,) = (await bench.reload(mode("control")))["notes"]
            assert bench.unanswered[-1].keep_design  # the one that was watched in shadow mode
            assert "writes zero and a heartbeat to G1, G2, G3, G4" in note
            bench.plan(bench.design)
            bench.run(1.5)
            assert bench.supervisor.state == "disarmed" and not any(bench.written.values())
            await operate(bench.gateway, "arm")
            bench.run(1)
            assert bench.supervisor.state == "active" and any(bench.written.values())

    asyncio.run(run())


def test_a_trip_outlasts_shadow_mode_and_a_would_be_trip_does_not(tmp_path):
    async def run():
        async with closed_loop(tmp_path) as bench:
            await bench.reload(mode("shadow"))
            trip(bench)
            await bench.reload(mode("control"))
            assert (bench.supervisor.state, bench.supervisor.trips) == ("disarmed", 0)
            trip(bench)
            await bench.reload(mode("shadow"))
            assert bench.supervisor.state == "standby"
            await bench.reload(mode("control"))
            assert bench.supervisor.state == "tripped" and "G1 is reversed" in bench.supervisor.reason

    asyncio.run(run())


def test_a_pair_needs_a_restart_to_begin_or_end_control():
    standby = {"standby": {"listen": "127.0.0.1:9201", "peer": "127.0.0.1:9202"}}
    monitor, shadow, control = (
        parse_site(first_tables() | standby | {"gateway": {"mode": name}}) for name in ("monitor", "shadow", "control")
    )
    assert needs_restart(shadow, control) == needs_restart(control, monitor) == ["the [gateway] mode of a pair"]
    assert not needs_restart(monitor, shadow)


@simulated
async def test_a_field_site_s_devices_are_written_to_only_in_control_mode(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The state, whether the devices were written to, and the counts of feedback and of monitored signals.
    expected = {
        "monitor": ("monitoring", {False}, 0, 4),
        "shadow": ("standby", {False}, 4, 0),
        "control": ("disarmed", {True}, 4, 0),
    }
    async with emulated("two-area-field") as (fleet, tables):
        tables["gateway"]["mode"], tables["control"]["start_armed"] = "monitor", True
        del tables["archive"]
        async with wired(tables) as gateway:
            gateway.reloader.busy, path, devices = "", gateway.path, fleet.devices.values()
            await asyncio.sleep(2)
            for name in ("shadow", "control", "shadow", "monitor", "control", "monitor"):
                mode(name)(tables)
                (tmp_path / "site.toml").write_text("".join(f"{key} = {toml(each)}\n" for key, each in tables.items()))
                await operate(gateway, "reload")
                for device in devices:
                    device.log.clear()
                await asyncio.sleep(4)
                written, state = {bool(device.log) for device in devices}, path.pipeline.supervisor.state
                assert (state, written, len(path.pipeline.names), path.monitored_signals) == expected[name]
            assert not any(device.largest for device in devices)
