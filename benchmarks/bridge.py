"""What the Modbus bridge and the event recorder add to the frame path."""

import asyncio
import multiprocessing
import struct
import tempfile
import time
from contextlib import asynccontextmanager
from pathlib import Path
from statistics import median

import numpy as np
from pymodbus.client import AsyncModbusTcpClient

from wadc.actuator_bridge.link import Link
from wadc.actuator_bridge.modbus.connection import ModbusHost
from wadc.actuator_bridge.modbus.device import Device
from wadc.actuator_bridge.modbus.driver import ModbusDriver
from wadc.actuator_bridge.modbus.registers import RegisterMap
from wadc.controller.runtime.design import Actuation, Design
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.gateway.loop.pipeline import Command, Feedback, Pipeline
from wadc.gateway.messages.instant import Instant
from wadc.gateway.simulation import START_S, site_for
from wadc.gateway.state.folder import StateFolder
from wadc.gateway.state.recorder import Recorder

ACTIVE, IDLE = 4, 50
ROUNDS, FRAME_S, IDLE_S = 200, 1 / 60, 5.0
RECORDED_HZ, RECORDED_STEPS = 50, 2500


def serve_devices(pipe):
    async def serve():
        devices = [Device() for _ in range(2 * ACTIVE + IDLE)]
        for device in devices:
            await device.start()
        pipe.send([device.port for device in devices])
        await asyncio.to_thread(pipe.recv)

    asyncio.run(serve())


@asynccontextmanager
async def linked(ports):
    """A running link to each device, once all are available."""
    links = [Link(ModbusDriver(ModbusHost("127.0.0.1", port), 1, RegisterMap())) for port in ports]
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(link.run()) for link in links]
        async with asyncio.timeout(10):
            while not all(link.available for link in links):  # noqa: ASYNC110
                await asyncio.sleep(FRAME_S)
        yield links
        for task in tasks:
            task.cancel()


async def processor_s(update):
    """The median processor time within the call, and in all up to the next frame, with the replies."""
    inside, whole = [], []
    for beat in range(ROUNDS):
        began_s = time.thread_time()
        update(beat)
        inside.append(time.thread_time() - began_s)
        await asyncio.sleep(FRAME_S)
        whole.append(time.thread_time() - began_s)
    return median(inside), median(whole)


async def measure_links(ports):
    loop, others = asyncio.get_running_loop(), ports[ACTIVE : 2 * ACTIVE]
    async with linked(ports[:ACTIVE]) as links:
        ours = await processor_s(lambda beat: [link.send(1.0, True) for link in links])

    bare = [(await loop.create_connection(asyncio.Protocol, "127.0.0.1", port))[0] for port in others]
    request = struct.Struct(">HHHBBHHBfHH")
    floor = await processor_s(
        lambda beat: [each.write(request.pack(1, 0, 15, 1, 16, 0, 4, 8, 1, beat, 1)) for each in bare]
    )

    clients = [AsyncModbusTcpClient("127.0.0.1", port=port, retries=0) for port in others]
    await asyncio.gather(*(client.connect() for client in clients))
    peer = await processor_s(lambda beat: asyncio.gather(*(c.write_registers(0, [0, 0, beat, 1]) for c in clients)))
    for connection in bare + clients:
        connection.close()

    for work, mine, name, other, target in (
        (f"send {ACTIVE} setpoints", ours[0], "bare socket writes", floor[0], "within 3 times"),
        ("the same, with replies", ours[1], "pymodbus's client", peer[1], ""),
    ):
        print(f"| {work} | {1e6 * mine:.0f} µs | {name}: {1e6 * other:.0f} µs | {mine / other:.2f} | {target} |")

    async with linked(ports[2 * ACTIVE :]):
        began_s = time.thread_time()
        await asyncio.sleep(IDLE_S)
        share = (time.thread_time() - began_s) / IDLE_S
    print(f"| watch {IDLE} idle actuators | {100 * share:.1f} % of a core | one core | {share:.3f} | |")


def measure_recorder():
    """Two pipelines get the same frames and the same law, and one of them is recorded."""
    grid, names = load_grid("two-area"), ("G1", "G3")
    site = site_for(grid.machines, [Actuation(name, -29.0, 29.0, 0.05) for name in names])
    gains = 20 * np.array([[-1, 1], [1, -1]])
    law = Design(names, names, RECORDED_HZ, [], [], [], gains, delay_s=0.02, delay_margin_s=0.3, modes_hz=(0.57,))
    plant, feedback = LinearPlant(grid, Conditions(rate_hz=RECORDED_HZ), seed=2), Feedback.healthy(2)
    with tempfile.TemporaryDirectory() as path, StateFolder(Path(path)) as folder:
        recorder = Recorder(folder, site)
        recorder.nominal_hz = grid.nominal_hz
        pipelines, spent_s = (recorder.tap(Pipeline(site, RECORDED_HZ)), Pipeline(site, RECORDED_HZ)), ([], [])
        for pipeline in pipelines:
            pipeline.command(Command("plan", "a fixed law", law), START_S)
        for tick in range(START_S * RECORDED_HZ, START_S * RECORDED_HZ + RECORDED_STEPS):
            phasors = plant.step()
            for pipeline, times_s in zip(pipelines, spent_s, strict=True):
                instant, began_s = Instant.of(tick, *phasors), time.perf_counter()
                pipeline.step(instant, tick / RECORDED_HZ + 0.005, feedback)
                times_s.append(time.perf_counter() - began_s)
    taped, plain = (1e6 * median(times_s) for times_s in spent_s)
    print(f"| a pipeline step, recorded | {taped:.0f} µs | not recorded: {plain:.0f} µs | {taped / plain:.2f} | |")


def main():
    ours, theirs = multiprocessing.Pipe()
    devices = multiprocessing.Process(target=serve_devices, args=(theirs,), daemon=True)
    devices.start()
    asyncio.run(measure_links(ours.recv()))
    ours.send(None)
    devices.join()
    measure_recorder()


if __name__ == "__main__":
    main()
