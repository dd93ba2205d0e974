"""`wadc run` as a process, in real time, through one outage after another."""

import asyncio
import os
import resource
import signal
import socket
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from tests.actuator_bridge.awkward import Awkward
from tests.actuator_bridge.simulated import running, serving, until
from tests.gateway.state.recorded import tie_damper
from wadc.cli.reload import reload
from wadc.emulator.fleet import Fleet, FleetSetup
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions
from wadc.emulator.site_file import site_text
from wadc.gateway.serve.operator import tested
from wadc.gateway.serve.operator.client import ask
from wadc.gateway.state.event_record import load_event
from wadc.gateway.state.journal import read_journal
from wadc.gateway.state.latch import read_latch
from wadc.gateway.state.layout import StatePaths
from wadc.site import load_site
from wadc.support.errors import JobFailed
from wadc.tools.replay.rerun import replay

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="finds the worker in /proc and limits it with prlimit")
PATIENCE_S = 90  # a first start compiles


class Station:
    """The emulator's grid. G1's actuator is the emulator's own; G3's can hang, and moves no power."""

    def __init__(self, folder, fleet, awkward):
        self.fleet, self.sound, self.awkward = fleet, fleet.devices[0], awkward
        self.path, self.layout, self.process = folder / "site.toml", StatePaths(folder / "state"), None
        with socket.create_server(("127.0.0.1", 0)) as free:
            text = site_text(fleet, listen=f"127.0.0.1:{free.getsockname()[1]}", armed=False)
        text = text.replace("[control]", '[control]\nfrozen_design = "design.json"')
        text = text.replace(f'"modbus://127.0.0.1:{fleet.devices[2].port}"', f'"{awkward.url}"')
        text += '[actuator.registers]\nreadback_table = "none"\n'
        text += "[supervisor]\nresume_s = 0.5\nramp_s = 0.5\n[record]\nbefore_s = 2\nafter_s = 1\n"
        self.path.write_text(text)
        (folder / "design.json").write_text(tie_damper(25).to_json())
        self.site = load_site(self.path)

    async def start(self):
        # Pipes, not files: the limit that stands in for a full disk would cut the log off too.
        self.process = await asyncio.create_subprocess_exec(sys.executable, "-m", "wadc", "run", self.path, stderr=-1)

    async def ask(self, command):
        return await asyncio.to_thread(ask, self.layout.socket, command, timeout_s=PATIENCE_S)

    async def status_when(self, holds):
        deadline_s, status = time.monotonic() + PATIENCE_S, None
        while time.monotonic() < deadline_s:
            assert self.process.returncode is None, await self.process.stderr.read()
            with suppress(JobFailed):
                if holds(status := await self.ask("status")):
                    return status
            await asyncio.sleep(0.05)
        raise AssertionError(status)

    async def reaches(self, state):
        return await self.status_when(lambda status: status["control"]["state"] == state)

    async def keeps_controlling(self):
        writes = len(self.awkward.writes)
        await until(lambda: sum(bool(write.mw) for write in self.awkward.writes[writes:]) >= 10, PATIENCE_S)

    def worker(self):
        children = " ".join(path.read_text() for path in Path(f"/proc/{self.process.pid}/task").glob("*/children"))
        for pid in children.split():
            with suppress(OSError):  # it has just ended
                if b"worker" in Path(f"/proc/{pid}/cmdline").read_bytes():
                    return int(pid)
        return None

    def limit_files(self, size_bytes):
        resource.prlimit(self.process.pid, resource.RLIMIT_FSIZE, (size_bytes, resource.RLIM_INFINITY))

    def journal(self, kind):
        return [entry for entry in read_journal(self.layout.journal) if entry["kind"] == kind]


async def arming_needs_tests(station):
    await station.reaches("disarmed")
    with pytest.raises(JobFailed, match="G1: it has not been tested"):
        await station.ask("arm")
    for actuator in station.site.actuators:
        tested.save_result(station.site, actuator, time.time(), "a test", [], {})
    assert not any(write.enabled for write in station.awkward.writes)
    await station.ask("arm")
    await station.reaches("active")
    await station.keeps_controlling()
    assert f"uid {os.getuid()}" in station.journal("arm")[-1]["who"]


async def a_stalled_actuator_pauses_and_is_recorded(station):
    station.awkward.awake.clear()
    await station.status_when(lambda status: status["control"]["cause"] == "actuator")
    await until(lambda: not station.sound.in_loop(time.time()))
    woken = len(station.awkward.writes)
    station.awkward.awake.set()
    await station.reaches("active")
    assert not station.awkward.writes[woken + 1].enabled
    await until(lambda: station.journal("record"), PATIENCE_S)
    event = load_event(station.layout.events / station.journal("record")[0]["file"])
    assert replay(event, station.site).error_mw == 0 and event.take.calls["mw"].any()


async def a_full_disk_stops_no_setpoint_and_loses_no_entry(station):
    before = read_journal(station.layout.journal)
    station.limit_files(100)
    await station.ask("disarm")
    await station.ask("arm")
    await station.status_when(lambda status: "cannot write" in status["storage_error"])
    await station.keeps_controlling()
    assert not station.journal("disarm")
    station.limit_files(resource.RLIM_INFINITY)
    await station.ask("arm")
    await until(lambda: station.journal("disarm"))
    assert read_journal(station.layout.journal)[: len(before)] == before


async def a_reload_is_heard_by_the_worker_and_opens_no_loop(station):
    pauses = (await station.reaches("active"))["control"]["pauses"]
    text = station.path.read_text().replace("limit_mw = 29", "limit_mw = 28", 1)
    station.path.write_text(f'{text}[[signal]]\nname = "f"\nkind = "frequency"\nstation = "G2"\n')
    await asyncio.to_thread(reload, station.path)
    status = await station.status_when(lambda status: status["estimate"]["signals"] == 1)
    await station.keeps_controlling()
    assert status["actuators"][0]["max_mw"] == 28 and (status["control"]["pauses"], status["restarts"]["worker"]) == (
        pauses,
        0,
    )
    assert station.journal("reload")[0]["hash"] != station.journal("start")[0]["hash"]


async def a_killed_worker_is_replaced_while_control_goes_on(station):
    killed = station.worker()
    os.kill(killed, signal.SIGKILL)
    await station.keeps_controlling()
    await station.status_when(lambda status: status["restarts"]["worker"] == 1)
    await until(lambda: station.worker() not in (None, killed), PATIENCE_S)


async def a_trip_on_a_full_disk_outlasts_a_kill(station):
    station.limit_files(4096)  # the latch's own block, and no more
    station.fleet.limits_mw[0] = 0
    station.fleet.plant.kick(hertz=0.1)
    reason = (await station.reaches("tripped"))["control"]["reason"]
    await until(lambda: read_latch(station.layout.latch, 0))
    station.process.kill()
    await station.process.communicate()
    station.fleet.limits_mw[0] = 29
    station.path.write_text(station.path.read_text().replace("start_armed = false", "start_armed = true"))
    await station.start()
    status = await station.status_when(lambda status: all(each["available"] for each in status["actuators"]))
    assert (status["control"]["state"], status["control"]["reason"]) == ("tripped", reason)
    assert len(station.journal("start")) == 2
    await station.ask("arm")
    await station.keeps_controlling()


async def a_kill_in_the_loop_leaves_the_device_to_its_watchdog(station):
    await until(lambda: station.sound.in_loop(time.time()), PATIENCE_S)
    station.process.kill()
    await until(lambda: not station.sound.in_loop(time.time()))
    assert station.sound.setpoint_mw(time.time()) == 0 and read_latch(station.layout.latch, 0) is None


def test_outages(tmp_path):
    async def run():
        setup = FleetSetup(Conditions(rate_hz=25), history_s=50, pdc=True, no_actuator=("G2", "G4"))
        fleet = Fleet(load_grid("two-area"), setup)
        await fleet.start()
        async with running(fleet), serving(Awkward()) as awkward:
            station = Station(tmp_path, fleet, awkward)
            await station.start()
            try:
                await arming_needs_tests(station)
                await a_stalled_actuator_pauses_and_is_recorded(station)
                await a_full_disk_stops_no_setpoint_and_loses_no_entry(station)
                await a_reload_is_heard_by_the_worker_and_opens_no_loop(station)
                await a_killed_worker_is_replaced_while_control_goes_on(station)
                await a_trip_on_a_full_disk_outlasts_a_kill(station)
                await a_kill_in_the_loop_leaves_the_device_to_its_watchdog(station)
            finally:
                with suppress(ProcessLookupError):
                    station.process.kill()
                await station.process.communicate()
                await fleet.close()

    asyncio.run(run())
