"""What the Modbus bridge and the event recorder add to the frame path."""

import asyncio
import multiprocessing
import struct
import tempfile
import time
from pathlib import Path
from statistics import median

from pymodbus.client import AsyncModbusTcpClient

from tests.actuator_bridge.simulated import modbus_link, running, until
from tests.gateway.state.recorded import Loop, two_area_site
from wadc.actuator_bridge.modbus.device import Device
from wadc.gateway.loop.pipeline import Feedback
from wadc.gateway.messages.instant import Instant
from wadc.gateway.state.folder import StateFolder

ACTIVE, IDLE = 4, 50
ROUNDS, FRAME_S, IDLE_S = 200, 1 / 60, 5.0


def serve_devices(pipe):
    async def serve():
        devices = [Device() for _ in range(2 * ACTIVE + IDLE)]
        for device in devices:
            await device.start()
        pipe.send([device.port for device in devices])
        await asyncio.to_thread(pipe.recv)

    asyncio.run(serve())


def link_to(port):
    return modbus_link(f"modbus://127.0.0.1:{port}")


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
    loop, links, others = asyncio.get_running_loop(), [*map(link_to, ports[:ACTIVE])], ports[ACTIVE : 2 * ACTIVE]
    async with running(*links):
        await until(lambda: all(link.available for link in links))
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

    idle = [*map(link_to, ports[2 * ACTIVE :])]
    async with running(*idle):
        await until(lambda: all(link.available for link in idle))
        began_s = time.thread_time()
        await asyncio.sleep(IDLE_S)
        share = (time.thread_time() - began_s) / IDLE_S
    print(f"| watch {IDLE} idle actuators | {100 * share:.1f} % of a core | one core | {share:.3f} | |")


def measure_recorder():
    with tempfile.TemporaryDirectory() as path, StateFolder(Path(path)) as folder:
        loops = [Loop(folder, two_area_site(), 50) for _ in range(2)]
        spent_s, feedback = ([], []), Feedback.healthy(2)
        for _ in range(2500):
            for loop, calls, times_s in zip(loops, (loops[0].tape, loops[1].pipeline), spent_s, strict=True):
                loop.tick += 1
                instant, began_s = Instant.of(loop.tick, *loop.plant.step()), time.perf_counter()
                calls.step(instant, loop.now_s, feedback)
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
