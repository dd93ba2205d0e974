"""The floor: asyncio on the gateway's sockets, writing to each actuator when a frame has come from each PMU."""

import asyncio
import struct

from wadc.c37118.frames import Command, encode_command

WRITE = struct.pack(">HHHBBHHBfHH", 1, 0, 15, 1, 16, 0, 4, 8, 0.0, 0, 1)


class _Reader(asyncio.BufferedProtocol):
    def __init__(self, on_bytes):
        self._buffer, self.buffer_updated = memoryview(bytearray(1 << 15)), on_bytes

    def get_buffer(self, sizehint):
        return self._buffer


def bare_reader(pmu_ports):
    """The floor of monitoring: it reads every socket, and throws the bytes away."""

    async def read():
        for idcode, port in pmu_ports.items():
            (await _connect(port, lambda size: None)).write(encode_command(idcode, Command.DATA_ON))
        await asyncio.Event().wait()

    asyncio.run(read())


async def _connect(port, on_bytes):
    return (await asyncio.get_running_loop().create_connection(lambda: _Reader(on_bytes), "127.0.0.1", port))[0]


def relay(pmu_ports, actuator_ports, frame_bytes):
    asyncio.run(_relay(pmu_ports, actuator_ports, frame_bytes))


async def _relay(pmu_ports, actuator_ports, frame_bytes):
    instant_bytes, received = frame_bytes * len(pmu_ports), 0

    def on_frame(size):
        nonlocal received
        received += size
        if received >= instant_bytes:
            received %= instant_bytes
            for actuator in actuators:
                actuator.write(WRITE)

    actuators = [await _connect(port, lambda size: None) for port in actuator_ports]
    for idcode, port in pmu_ports.items():
        (await _connect(port, on_frame)).write(encode_command(idcode, Command.DATA_ON))
    await asyncio.Event().wait()
