"""pypmu as a peer, in both directions."""

import asyncio
import collections.abc
import json
import math
import subprocess
import sys
from pathlib import Path

import pytest

from tests.c37118.samples import T0, running, simple, until
from tests.needs import absent
from wadc.c37118 import Layout, Server
from wadc.emulator.fleet import Fleet, FleetSetup
from wadc.emulator.grids import load_grid

FLEET = Path(__file__).parents[2] / "examples" / "pypmu_fleet.py"


@pytest.fixture
def pdc_class(monkeypatch):
    monkeypatch.setattr(collections, "Sequence", collections.abc.Sequence, raising=False)
    try:
        from synchrophasor.pdc import Pdc
    except ImportError:
        absent("pypmu (synchrophasor) is not installed")
    return Pdc


def test_pypmu_reads_our_server(pdc_class):
    layout = Layout(simple(float_frequency=False))  # pypmu refuses a standard float FREQ

    async def exchange():
        async with Server(layout.config, header="Bay 12") as server:
            await server.start()
            pdc = pdc_class(7, "127.0.0.1", server.port)
            pdc.run()
            pdc.pmu_socket.settimeout(20)
            header, config = await asyncio.to_thread(pdc.get_header), await asyncio.to_thread(pdc.get_config)
            pdc.start()
            await until(lambda: server.listeners)
            server.send(layout.encode(T0 + 0.02, [0, 11547, 0.5, 900, -0.25, 49.987, 0]))
            frame = await asyncio.to_thread(pdc.get)
            pdc.quit()
        return header, config, frame.get_measurements()

    header, config, read = asyncio.run(exchange())
    assert "Bay 12" in header.get_header()
    assert (config.get_station_name().strip(), config.get_data_rate()) == ("NORTH", 50)
    assert read["time"] == pytest.approx(T0 + 0.02, rel=0, abs=1e-6)
    assert read["measurements"][0]["phasors"] == [(11547, 0.5), (900, -0.25)]
    assert read["measurements"][0]["frequency"] == pytest.approx(49.987)


def test_pypmu_reads_our_emulator(pdc_class):
    fleet = Fleet(load_grid("two-area"), FleetSetup(history_s=0))

    def read(port):
        pdc = pdc_class(1, "127.0.0.1", port)
        pdc.run()
        pdc.pmu_socket.settimeout(20)
        pdc.get_config()
        pdc.start()
        frames = (pdc.get() for _ in range(100))  # it loses those that arrive together
        measured = next(filter(None, frames)).get_measurements()["measurements"][0]
        pdc.quit()
        return measured

    async def exchange():
        await fleet.start()
        running_fleet = asyncio.create_task(fleet.run())
        try:
            return await asyncio.to_thread(read, fleet.pmus.streams[0].server.port)
        finally:
            running_fleet.cancel()
            await fleet.close()

    measured = asyncio.run(exchange())
    (volts, voltage_rad), (amperes, current_rad) = measured["phasors"]
    assert 3e-6 * volts * amperes * math.cos(voltage_rad - current_rad) == pytest.approx(700, rel=0.05)
    assert measured["frequency"] == pytest.approx(fleet.grid.nominal_hz, abs=0.1)


def test_our_client_reads_pypmu_with_its_deviation_in_float_freq(pdc_class):
    from synchrophasor.frame import ConfigFrame2
    from synchrophasor.pmu import Pmu

    pmu = Pmu(7, 30, port=0)
    channels = (1, 1, 0, ["V1", "MW"], [(0, "v")], [(1, "rms")], [])
    pmu.set_configuration(ConfigFrame2(7, 1_000_000, 1, "Station A", 7, (True,) * 4, *channels, 60, 1, 30))
    pmu.run()

    async def receive():
        async with running(f"tcp://127.0.0.1:{pmu.socket.getsockname()[1]}") as heard:
            await until(lambda: heard.layouts and pmu.client_buffers)
            pmu.send_data([(11547.0, 0.5)], [700.0], freq=-0.025)
            await until(lambda: heard.frames)
        return heard.layouts[0], heard.frames[0]

    try:
        layout, frame = asyncio.run(receive())
    finally:
        for process in pmu.clients:
            process.terminate()
    assert layout.config.stations[0].name == "Station A"
    assert layout.decode(frame).values == pytest.approx([0, 11547, 0.5, 59.975, 0, 700])


def test_the_gateway_monitors_a_pypmu_fleet(pdc_class):
    printed = subprocess.check_output([sys.executable, FLEET, "--seconds", "2", "--json"], text=True, timeout=200)
    status = json.loads(printed.splitlines()[-1])
    assert status["estimate"]["signals"] == 4
    for source in status["sources"]:
        assert source["connected"]
        assert source["quality"] == 1
        assert sum(source["dropped"].values()) < source["frames"] / 2
