"""Two whole frame paths as a pair, on the emulator's devices."""

import asyncio
import copy
import socket
import time
from contextlib import asynccontextmanager
from dataclasses import replace
from itertools import pairwise

import pytest

from tests.actuator_bridge.simulated import simulated, until
from tests.gateway.loop.closed import brake
from tests.gateway.service.unplugged import operate
from tests.gateway.service.wired import emulated, wired
from wadc.controller.supervision.supervisor import Cause, Finding
from wadc.gateway.loop.pipeline import Command
from wadc.gateway.messages.assessment import Assessment
from wadc.gateway.serve.operator import tested
from wadc.gateway.serve.operator.approved import find_design, load_approval
from wadc.gateway.state.latch import read_latch
from wadc.site import parse_site
from wadc.support.errors import BadInput, JobFailed

RATE_HZ = 20
DESIGN = replace(brake(20), rate_hz=RATE_HZ)


@asynccontextmanager
async def pair(folder, edit=lambda tables: None, **control):
    """The active one and its standby. Only the first has tested the actuators, and `edit` changes the second's file."""
    async with emulated(rate_hz=RATE_HZ) as (fleet, tables):
        tables["actuator"], tables["supervisor"] = tables["actuator"][::2], {"ramp_s": 0.5}
        tables["control"] = tables.get("control", {}) | control
        with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
            addresses = [f"127.0.0.1:{each.getsockname()[1]}" for each in (one, other)]
        sites = [copy.deepcopy(tables) | {"standby": {"listen": a, "peer": b}} for a, b in (addresses, addresses[::-1])]
        for name, each in zip("ab", sites, strict=True):
            each["gateway"]["state_dir"] = str(folder / name)
        edit(sites[1])
        tested.prepare(site := parse_site(sites[0]))
        for each in site.actuators:
            tested.save_result(site, each, time.time(), "ann", [], {})
        async with wired(sites[0]) as first:
            await until(lambda: fleet.devices[0].writes and fleet.devices[2].writes)
            async with wired(sites[1]) as second:
                for gateway in (first, second):
                    gateway.worker._on_message(Assessment(planned=True, design=DESIGN))
                await until(lambda: second.pair.member.hears_active)
                yield fleet.devices[0], first, second


def status(gateway):
    return gateway.status(time.time())


@simulated
async def test_commands_work_on_the_standby_and_a_handover_has_no_bump(tmp_path):
    async with pair(tmp_path) as (device, first, second):
        await until(lambda: status(first).pair.ready)
        assert tested.lacking_tests(second.path.site) == {}
        first.worker._on_message(Assessment(planned=True, design=DESIGN, proposed=(stronger := brake(30, 2))))
        await until(lambda: status(second).proposed)
        second.folder.flush()
        assert find_design(second.path.site, stronger.digest) and status(second).design.digest == DESIGN.digest
        assert (await operate(second, "arm"))["pair"]["role"] == "active"
        await until(lambda: status(first).state == "active" and status(first).pair.ready)
        assert status(second).armed and not status(second).active and not status(second).actuators[0].setpoint
        first.event_log.supervisor.take_out("G2", Finding(Cause.DEAD, "it does nothing"))
        first.path.command(Command("key", "a secret"))
        for asked, taker in ((first, second), (first, first)):
            await until(lambda taker=taker: status(taker).pair.ready)
            device.log.clear()
            await asyncio.sleep(0.2)
            await operate(asked, "handover")
            await asyncio.sleep(0.5)
            assert (status(taker).pair.role, status(taker).state) == ("active", "active")
            assert all(mw for _, mw in device.log)
            assert list(taker.event_log.supervisor.taken_out) == ["G2"] and taker.arming.armed_by == "ann"
            assert first.path.pipeline.watermark.key == second.path.pipeline.watermark.key != ""
            assert max(b[0] - a[0] for a, b in pairwise(device.log)) < 1.5 / RATE_HZ
        await operate(second, "disarm")
        assert not status(first).armed and await until(lambda: not device.in_loop(time.time())) < 0.1


@simulated
async def test_a_trip_reaches_both_latches_and_outlasts_a_takeover_until_it_is_cleared_once(tmp_path):
    async with pair(tmp_path) as (device, first, second):
        await until(lambda: status(first).pair.ready)
        await operate(first, "arm")
        await until(lambda: device.in_loop(time.time()))
        first.event_log.supervisor.trip(Finding(Cause.NOT_FOLLOWING, "it does not follow"))
        await until(lambda: status(second).state == "tripped")
        await operate(first, "handover")
        await asyncio.sleep(1)
        assert (status(second).pair.role, status(second).state) == ("active", "tripped")
        for cleared in (False, True):
            for gateway in (first, second):
                gateway.folder.flush()
                assert (read_latch(gateway.folder.layout.latch, 0) is None) == cleared
            await operate(first, "arm")
            await until(lambda: status(first).armed and device.in_loop(time.time()))


@simulated
async def test_a_revoked_approval_opens_the_loop_and_outlasts_a_takeover(tmp_path):
    async with pair(tmp_path, approval=True) as (device, first, second):

        def offer(gateway):
            gateway.worker._on_message(Assessment(planned=True, design=DESIGN, proposed=DESIGN))

        offer(first)
        await operate(first, "approve", hash=DESIGN.digest)
        offer(first)
        await operate(first, "arm")
        await until(lambda: device.in_loop(time.time()) and second.commissioning.in_force.approved)
        with pytest.raises(JobFailed, match=f"nothing was revoked: the approved design is {DESIGN.digest}"):
            await operate(second, "revoke", hash="abc")
        await operate(second, "revoke", hash=DESIGN.digest, reason="wrong limits")
        assert await until(lambda: not device.in_loop(time.time())) < 0.1
        (entry,) = (each for each in first.folder.journal.recent if each["kind"] == "revoke")
        assert (entry["who"], entry["hash"]) == ("ann", DESIGN.digest) and "wrong limits" in entry["text"]
        await until(lambda: not second.commissioning.in_force.approved and status(first).pair.ready)
        await operate(first, "handover")
        offer(second)
        await asyncio.sleep(1)
        assert status(second).armed and not device.in_loop(time.time())
        assert not any(load_approval(gateway.path.site) for gateway in (first, second))
        await operate(first, "approve", hash=DESIGN.digest)
        offer(second)
        await until(lambda: device.in_loop(time.time()))


@simulated
async def test_differing_site_files_are_named_and_such_a_standby_takes_over_only_disarmed(tmp_path):
    async with pair(tmp_path, lambda tables: tables["actuator"][0].update(limit_mw=5.0)) as (device, first, second):
        await operate(first, "arm")
        await until(lambda: status(first).alarms, 12)
        assert "the site files differ in actuator.G1.limit_mw" in status(first).alarms[0].text
        with pytest.raises(JobFailed, match="no handover: the site files differ"):
            await operate(second, "handover")
        await first.shut_down()
        assert await until(lambda: status(second).pair.role == "active") < 1.5
        assert "disarmed at the takeover, since the site files differ" in status(second).reason
        assert not device.in_loop(time.time())


@pytest.mark.parametrize(
    ("standby", "actuator", "words"),
    [
        ({"peer": "192.0.2.12:9201"}, {}, "beyond loopback uses TLS, which needs a .tls. table"),
        ({"listen": "0.0.0.0:9201"}, {}, "must be one IP address"),
        ({"peer": "127.0.0.1:9201"}, {}, "this gateway's own"),
        ({}, {"registers": {"heartbeat_reads_back": False}}, "heartbeat of .* 'A' to show who writes"),
    ],
)
def test_a_pair_that_could_not_be_safe_is_refused(standby, actuator, words):
    tables = {"source": [{"name": "pdc", "url": "tcp://127.0.0.1", "idcode": 1}]}
    tables["actuator"] = [{"name": "A", "url": "modbus://127.0.0.1", "limit_mw": 1.0} | actuator]
    with pytest.raises(BadInput, match=words):
        parse_site(tables | {"standby": {"listen": "127.0.0.1:9201", "peer": "127.0.0.1:9202"} | standby})
