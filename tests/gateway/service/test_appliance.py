"""`wadc run` closes the loop over real sockets, from its own estimate."""

import asyncio
import json
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress

import numpy as np

from tests.actuator_bridge.simulated import running, until
from wadc.emulator.fleet import Fleet, FleetSetup
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions
from wadc.emulator.site_file import site_text

PATIENCE_S = 120  # a first start compiles


class Relay:
    """A second way to a stream, which can be cut."""

    def __init__(self, port):
        self.target, self.writers = port, []

    async def start(self):
        self.server = await asyncio.start_server(self.join, "127.0.0.1", 0)
        self.url = f"tcp://127.0.0.1:{self.server.sockets[0].getsockname()[1]}"
        return self

    async def join(self, reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.target)
        self.writers += [writer, far_writer]
        await asyncio.gather(self.copy(reader, far_writer), self.copy(far_reader, writer))

    async def copy(self, reader, writer):
        with suppress(ConnectionError):
            while data := await reader.read(65536):
                writer.write(data)

    def cut(self):
        self.server.close()
        for writer in self.writers:
            writer.transport.abort()


async def swing_left(fleet):
    """Of a kick's energy, after 6 s of the plant's time."""
    fleet.plant.kick(hertz=0.03)
    began_s, energies = fleet.plant.time_s, []
    while (since_s := fleet.plant.time_s - began_s) < 8:
        energies.append((since_s, np.sum(fleet.plant.swing_hz**2)))
        await asyncio.sleep(0.02)
    since_s, energy = np.transpose(energies)
    return energy[since_s > 6.2].mean() / energy[(since_s > 0.2) & (since_s < 2)].mean()


async def close_the_loop(path, fleet):
    stream = fleet.pmus.streams[0]
    first, second = [await Relay(stream.server.port).start() for _ in range(2)]
    with socket.create_server(("127.0.0.1", 0)) as free:
        listen = f"127.0.0.1:{free.getsockname()[1]}"
    text = site_text(fleet, listen=listen).replace(f"tcp://127.0.0.1:{stream.server.port}", first.url)
    path.write_text(f'{text}[[source]]\nname = "second"\nurl = "{second.url}"\nidcode = {stream.idcode}\n')
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    async def status():
        return await asyncio.to_thread(lambda: json.load(opener.open(f"http://{listen}/api/status", timeout=30)))

    def driven():
        return [fleet.grid.names[k] for k, device in fleet.devices.items() if device.in_loop(time.time())]

    gateway = await asyncio.create_subprocess_exec(sys.executable, "-m", "wadc", "run", path)
    try:
        await until(driven, PATIENCE_S)
        await asyncio.sleep(3)
        before = await status()
        assert before["control"]["active"] and before["control"]["generators"] == driven()
        assert before["modes"][0]["critical"] and abs(before["modes"][0]["frequency_hz"] - 0.568) < 0.02
        first.cut()
        assert await swing_left(fleet) < 0.1  # the open loop leaves 0.4
        after = await status()
        assert [source["connected"] for source in after["sources"]] == [False, True]
        await until(driven, PATIENCE_S)
        gateway.terminate()
        assert await gateway.wait() == 0
        assert not driven() and not any(device.setpoint_mw(time.time()) for device in fleet.devices.values())
    finally:
        with suppress(ProcessLookupError):
            gateway.kill()
        await gateway.wait()
        second.cut()


def test_the_loop_closes_damps_through_the_loss_of_a_pdc_and_ends_at_zero(tmp_path):
    async def run():
        fleet = Fleet(load_grid("two-area"), FleetSetup(Conditions(rate_hz=25), history_s=200, pdc=True))
        await fleet.start()
        async with running(fleet):
            await close_the_loop(tmp_path / "site.toml", fleet)
        await fleet.close()

    asyncio.run(run())


def test_the_gateway_never_imports_the_emulator_and_its_frame_path_nothing_heavy():
    def imported(module):
        code = f"import sys, wadc.cli.run, {module}; print(*sys.modules)"
        return set(
            subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
        )

    assert not imported("wadc.gateway.service.appliance") & {
        "wadc.emulator",
        "pandas",
        "matplotlib",
        "aiohttp",
        "scipy.linalg",
    }
    assert "wadc.emulator" not in imported("wadc.gateway.worker.process")
