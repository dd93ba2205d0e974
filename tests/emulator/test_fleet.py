import asyncio
import socket
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, closing

import numpy as np
import pytest
from pymodbus.client import AsyncModbusTcpClient

from tests.actuator_bridge.simulated import simulated, until
from wadc.c37118 import Client
from wadc.emulator import site_file
from wadc.emulator.event_port import send_event
from wadc.emulator.events import schedule
from wadc.emulator.fleet import Fleet, FleetSetup
from wadc.emulator.grids import load_grid
from wadc.emulator.streams import NO_DATA, LinkFaults
from wadc.site import load_site, parse_site
from wadc.support.errors import BadInput, JobFailed

RATE_HZ = 50


class Listener:
    def __init__(self, stream):
        self.frames, self.ages_s = [], []
        self.task = asyncio.create_task(Client(f"tcp://127.0.0.1:{stream.server.port}", stream.idcode, self).run())

    def on_config(self, layout):
        self.layout = layout

    def on_data(self, frame, arrival_s):
        self.frames.append(self.layout.decode(frame))
        self.ages_s.append(arrival_s - self.frames[-1].time_s)

    def on_drop(self, reason):
        raise AssertionError(reason)

    def on_link(self, up, detail):
        pass

    @property
    def numbers(self):
        return np.array([round(frame.time_s * RATE_HZ) for frame in self.frames])


@asynccontextmanager
async def running(events=(), **setup):
    grid = load_grid("two-area")
    fleet = Fleet(grid, FleetSetup(events=schedule(events, grid), **setup))
    await fleet.start(event_port=0)
    task = asyncio.create_task(fleet.run())
    try:
        yield fleet
        assert not task.done()
    finally:
        task.cancel()
        await fleet.close()


def test_each_client_gets_the_history_and_then_the_present_with_no_gap():
    async def scenario():
        async with running(history_s=30, faults=LinkFaults(delay_s=0.04, jitter_s=0.04)) as fleet:
            first, beside = (Listener(stream) for stream in fleet.pmus.streams[:2])
            await until(lambda: first.frames)
            later = Listener(fleet.pmus.streams[0])
            await until(lambda: len(later.frames) > 32 * RATE_HZ)
        return first, beside, later

    first, beside, later = simulated(scenario)()
    for client in (first, beside, later):
        assert (np.diff(client.numbers) == 1).all()
        assert client.ages_s[0] == pytest.approx(30, abs=0.1)
        assert 0.04 <= min(client.ages_s) < max(client.ages_s[-25:]) < 0.081
        assert (client.frames[1000].time_s - client.frames[0].time_s) / (
            client.ages_s[0] - client.ages_s[1000]
        ) == pytest.approx(30 / 29, abs=0.002)
    assert first.numbers[0] == beside.numbers[0] < later.numbers[0]
    same_instant = first.frames[later.numbers[0] - first.numbers[0]]
    assert np.array_equal(same_instant.values, later.frames[0].values)


def test_a_pdc_stream_loses_frames_and_flags_a_failed_pmu():
    async def scenario():
        setup = {"history_s": 0, "pdc": True, "no_pmu": ("G2",), "faults": LinkFaults(loss_pct=30)}
        async with running(["0:pmu-out:G3"], **setup) as fleet:
            client = Listener(*fleet.pmus.streams)
            await until(lambda: len(client.frames) > 300)
        return client

    client = simulated(scenario)()
    values, (good, failed, _) = client.frames[-1].values, client.layout.stations
    assert [station.name for station in client.layout.config.stations] == ["G1", "G3", "G4"]
    assert 0.63 < len(client.numbers) / np.ptp(client.numbers) < 0.77
    assert (values[good.stat], values[failed.stat]) == (0, NO_DATA)
    assert values[good.phasors[0]] == pytest.approx(1.03 * 20e3 / 3**0.5, rel=0.01)
    assert np.isnan(values[failed.phasors[0]])


def test_a_modbus_write_is_delivered_within_the_limit_until_the_heartbeat_stops():
    async def scenario():
        async with running(["0:line-out:L7-8-1"], history_s=0) as fleet:
            device = fleet.devices[0]
            async with AsyncModbusTcpClient("127.0.0.1", port=device.port) as client:
                words, beat = client.convert_to_registers(500.0, client.DATATYPE.FLOAT32), 0
                while device.delivered_mw < 28.9 and beat < 500:
                    await client.write_registers(0, [*words, beat := beat + 1, 1])
                    await asyncio.sleep(0.02)
                read = (await client.read_input_registers(0, count=2)).registers
                assert 28 < client.convert_from_registers(read, client.DATATYPE.FLOAT32) <= 29
            await until(lambda: device.delivered_mw < 1)
            assert fleet.plant.topology.lines_out == {"L7-8-1"}

    simulated(scenario)()


def test_events_sent_to_a_running_emulator_happen_at_once_and_bad_ones_change_nothing():
    async def scenario():
        async with running(["900:line-out:L7-8-2"], history_s=0, pdc=True) as fleet:
            client, device = Listener(*fleet.pmus.streams), fleet.devices[0]

            async def send(event):
                return await asyncio.to_thread(send_event, "127.0.0.1", fleet.event_port.port, event)

            async def is_served():
                with closing(AsyncModbusTcpClient("127.0.0.1", port=device.port)) as modbus:
                    return await modbus.connect()

            for event, why in (("line-out:L7-8-1", "spoil the event at 900 s.*in pieces"), ("fault", "write fault:")):
                with pytest.raises(BadInput, match=why):
                    await send(event)
            assert await send("load-trip:7:5") == "two-area: 5 % of the load at bus B7 trips"
            for back, stat in (("out", NO_DATA), ("in", 0)):
                await send(f"actuator-{back}:G1")
                await send(f"pmu-{back}:G1")
                await until(lambda stat=stat: client.frames and client.frames[-1].values[0] == stat)
                assert await is_served() == (back == "in")
            assert (fleet.plant.topology.lines_out, fleet.plant.topology.load_tripped) == (set(), (("B7", 0.05),))

    asyncio.run(scenario())


def test_no_event_is_sent_to_what_is_no_emulator():
    with socket.create_server(("127.0.0.1", 0)) as device, ThreadPoolExecutor() as threads:
        sending = threads.submit(send_event, *device.getsockname(), "kick")
        with device.accept()[0] as link:
            link.sendall(b"login:\n")
            assert link.recv(100) == b""
        with pytest.raises(JobFailed, match="something else listens there"):
            sending.result()


def test_a_port_in_use_is_named():
    async def scenario():
        with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(JobFailed, match="port"):
            await Fleet(load_grid("two-area"), FleetSetup(history_s=0)).start(pmu_port=taken.getsockname()[1])

    simulated(scenario)()


def test_an_unstable_grid_has_a_short_history_or_is_reported():
    assert Fleet(load_grid("two-area-unstable")).history_s == 75
    with pytest.raises(JobFailed, match="out of step"):
        Fleet(load_grid("two-area-unstable"), FleetSetup(history_s=400))


def test_the_site_file_matches_the_fleet(tmp_path):
    async def scenario():
        async with running(history_s=0, no_actuator=("G4",)) as fleet:
            return fleet, site_file.site_text(fleet, host="emulator", mode="shadow")

    fleet, text = simulated(scenario)()
    site = parse_site(tomllib.loads(text), tmp_path / "site.toml")
    assert [source.url for source in site.sources] == [f"tcp://emulator:{s.server.port}" for s in fleet.pmus.streams]
    assert [(actuator.generator, actuator.limit_mw) for actuator in site.actuators] == [
        ("G1", 29),
        ("G2", 29),
        ("G3", 28),
    ]
    assert (site.gateway.mode, site.control.start_armed) == ("shadow", False)


def test_only_the_emulators_own_site_file_is_replaced(tmp_path):
    path = tmp_path / "site.toml"
    site_file.write_site(path, site_file.MARK + "\nold")
    site_file.write_site(path, "edited")
    with pytest.raises(BadInput, match="left alone"):
        site_file.write_site(path, site_file.MARK)
    assert path.read_text() == "edited"


def test_the_command_writes_a_site_and_stops_cleanly_on_sigterm(tmp_path):
    command = [sys.executable, "-m", "wadc", "emulate", "two-area", "--write-site", tmp_path / "site.toml"]
    options = ["--pmu-port", "0", "--actuator-port", "0", "--event-port", "0", "--history-s", "1", "--event", "0:kick"]
    with subprocess.Popen(command + options, stdout=subprocess.PIPE, text=True) as process:
        assert any("a kick of" in line for line in process.stdout)
        process.terminate()
        assert process.wait() == 0
    assert load_site(tmp_path / "site.toml").control.start_armed
