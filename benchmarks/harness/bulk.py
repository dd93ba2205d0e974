"""Many stations that swing together, sent from a process of their own."""

import asyncio
import math
import sys
import time
from contextlib import contextmanager

import numpy as np

from benchmarks.harness.gateway import SPAWN, beside, source_tables
from wadc.c37118 import Config, Layout, Phasor, Server, Station

RATE_HZ, FIRST_IDCODE = 60, 1000
MAX_BEHIND_S = 0.5
POLE = math.tau * 0.4 * complex(-0.12, 1)
STAT, VOLTS, VOLTS_ANGLE, AMPERES, AMPERES_ANGLE, FREQUENCY, ROCOF = range(7)  # a station's values


class Bulk:
    def __init__(self, pipe):
        self._pipe = pipe
        self.ports = pipe.recv()
        self.tables = source_tables("bulk", self.ports)

    def is_flowing(self):
        """It starts once the gateway has turned every stream on."""
        return self._pipe.poll()

    def stop(self):
        """Returns how many frames were sent."""
        self._pipe.recv()
        self._pipe.send(None)
        sent, behind_s = self._pipe.recv()
        if behind_s > MAX_BEHIND_S:
            sys.exit(
                f"the sender fell {behind_s:.1f} s behind, so the load was not the one stated: the machine is busy"
            )
        return sent


@contextmanager
def bulk_sender(streams, stations_each):
    ours, theirs = SPAWN.Pipe()
    with beside(_main, theirs, streams, stations_each):
        yield Bulk(ours)


def losses(status, sent):
    """Frames that the gateway did not get or could not use, and samples that it shed."""
    sources = [source for source in status["sources"] if source["name"].startswith("bulk")]
    lost = {"not received": sent - sum(source["frames"] for source in sources)}
    for source in sources:
        for reason, count in source["dropped"].items():
            lost[reason] = lost.get(reason, 0) + count
    lost["samples shed"] = status["shed"]["samples"]
    lost["not archived"] = sum(status["archive"]["lost"].values()) if status["archive"] else 0
    return {reason: count for reason, count in lost.items() if count}


def _main(pipe, streams, stations_each):
    asyncio.run(_send(pipe, streams, stations_each))


async def _send(pipe, streams, stations_each):
    phasors, layouts = [Phasor("V1"), Phasor("I1", is_current=True)], []
    for stream in range(streams):
        numbers = range(stream * stations_each, (stream + 1) * stations_each)
        stations = [Station(f"BUS {number}", FIRST_IDCODE + number, phasors) for number in numbers]
        layouts.append(Layout(Config(FIRST_IDCODE + stream, data_rate=RATE_HZ, stations=stations)))
    servers = [Server(layout.config) for layout in layouts]
    for server in servers:
        await server.start()
    measurements = _measurements(streams, stations_each)
    layouts[0].encode(0, next(measurements)[0])  # compiles the encoder
    pipe.send({server.config.idcode: server.port for server in servers})
    while not all(server.listeners for server in servers):  # noqa: ASYNC110
        await asyncio.sleep(0.05)
    await asyncio.sleep(0.5)
    pipe.send("flowing")
    tick = first = math.ceil(time.time() * RATE_HZ)
    while not pipe.poll():
        frames = [each.encode(tick / RATE_HZ, row) for each, row in zip(layouts, next(measurements), strict=True)]
        await asyncio.sleep(tick / RATE_HZ - time.time())
        for server, frame in zip(servers, frames, strict=True):
            server.send(frame)
        tick += 1
    pipe.send(((tick - first) * streams, time.time() - tick / RATE_HZ))
    await asyncio.Event().wait()  # with the connections open, until the process is ended


def _measurements(streams, stations_each):
    """One ambient mode, and noise in every channel, which no archive can compress. A row of values for each stream."""
    random, count = np.random.default_rng(1), streams * stations_each
    shape, swing, values = np.linspace(-1, 1, count), 0j, np.zeros((count, 7))
    standing_rad = random.uniform(-2, 2, count)
    while True:
        swing = swing * np.exp(POLE / RATE_HZ) + 1e-3 * complex(*random.normal(size=2))
        noise = 1e-4 * random.standard_normal((6, count))
        values[:, VOLTS], values[:, AMPERES] = 132_790 * (1 + noise[0]), 500 * (1 + shape * swing.real + 10 * noise[1])
        values[:, VOLTS_ANGLE] = standing_rad + shape * swing.real + noise[2]
        values[:, AMPERES_ANGLE] = values[:, VOLTS_ANGLE] - 0.2 + shape * swing.real + 10 * noise[3]
        values[:, FREQUENCY] = 60 + shape * (POLE * swing).real / math.tau + 5 * noise[4]
        values[:, ROCOF] = 100 * noise[5]
        yield values.reshape(streams, -1)
