"""The 68-bus grid behind 16 PMUs and 4 actuators, timing each instant from its last frame to its last setpoint."""

import asyncio
import math
import struct
import time
from dataclasses import replace
from functools import cache, partial

import numpy as np

from benchmarks.harness.gateway import source_tables, table, write_site
from wadc.c37118 import Config, Layout, Phasor, Server, Station
from wadc.c37118.server import Connection
from wadc.controller.design.shaping.tuner import METHOD
from wadc.controller.runtime.design import Actuation, Design
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.gateway.serve.operator.identified import save_identification
from wadc.gateway.simulation import Offline, site_for
from wadc.site import load_site

RATE_HZ, HISTORY_SPEED = 60, 30
ACTING = ("G13", "G14", "G15", "G16")
LIMIT_MW, MW_PER_RAD_S = 200.0, 100.0
PROBE_S = 180


class Client(asyncio.Protocol):
    """One connection to an actuator."""

    def __init__(self, actuator):
        self._actuator = actuator

    def connection_made(self, transport):
        self._transport = transport

    def data_received(self, request):
        # A moment later, so that answering one actuator does not delay the timing of the next.
        asyncio.get_running_loop().call_later(0.001, self._answer, self._actuator.reply_to(request))

    def _answer(self, reply):
        if not self._transport.is_closing():
            self._transport.write(reply)


class Actuator:
    """The default register map and no more: a full Modbus server's own time would be counted as the gateway's."""

    def __init__(self):
        self.holding, self.delivered_mw, self.written_s = bytearray(8), 0.0, -math.inf

    def reply_to(self, request):
        now_s = time.perf_counter()
        function, start, count = struct.unpack_from(">BHH", request, 7)
        span = slice(2 * start, 2 * (start + count))
        if function == 16:
            self.holding[span], reply = request[13 : 13 + 2 * count], request[6:12]
            self.written_s = min(self.written_s, now_s) if self.in_loop else self.written_s
        else:
            registers = self.holding if function == 3 else struct.pack(">f", self.delivered_mw)
            reply = request[6:8] + bytes([2 * count]) + registers[span]
        return request[:4] + len(reply).to_bytes(2) + reply

    @property
    def in_loop(self):
        return self.holding[7] == 1

    @property
    def setpoint_mw(self):
        return struct.unpack_from(">f", self.holding)[0] if self.in_loop else 0.0


@cache
def _probed():
    """What `wadc identify` would find on this grid, in simulated time. A field site closes no loop without it."""
    grid = load_grid("ieee68")
    site = site_for([], [Actuation(name, -LIMIT_MW, LIMIT_MW) for name in ACTING])
    loop = Offline(site, LinearPlant(grid, Conditions(rate_hz=RATE_HZ), 2), grid.nominal_hz, plant_names=grid.names)
    loop.history(60)
    loop.run(4)
    return loop.identify(PROBE_S)


class Stopwatch:
    def __init__(self):
        self._grid = grid = load_grid("ieee68")
        self._plant = LinearPlant(grid, Conditions(rate_hz=RATE_HZ), 1)
        phasors = [Phasor("V1"), Phasor("I1", is_current=True)]
        self._layouts = [
            Layout(Config(k, data_rate=RATE_HZ, stations=[Station(name, k, phasors, nominal_hz=grid.nominal_hz)]))
            for k, name in enumerate(grid.names, 1)
        ]
        self._servers = [Server(layout.config) for layout in self._layouts]
        self._actuators = {grid.names.index(name): Actuator() for name in ACTING}
        self.frame_bytes = self._layouts[0].frame_bytes
        self.pmu_ports, self.actuator_ports = {}, []

    async def start(self, tls=None):
        """`tls` is a server's context, for every link."""

        async def port_for(protocol, device):
            loop = asyncio.get_running_loop()
            server = await loop.create_server(partial(protocol, device), "127.0.0.1", 0, ssl=tls)
            return server.sockets[0].getsockname()[1]

        self.pmu_ports = {server.config.idcode: await port_for(Connection, server) for server in self._servers}
        self.actuator_ports = [await port_for(Client, actuator) for actuator in self._actuators.values()]
        self._next_frames(0)  # compiles the encoder

    def site_tables(self, folder, is_field=False):
        """A frozen design keeps all four actuators in the loop; the worker still estimates, and reviews it."""
        names = self._grid.names
        about_mean = np.eye(len(names))[list(self._actuators)] - 1 / len(names)
        smoothing, none = 0.5 * np.eye(len(ACTING)), np.zeros_like(about_mean)
        matrices = smoothing, smoothing @ about_mean, -MW_PER_RAD_S * np.eye(len(ACTING)), none
        design = Design(ACTING, tuple(names), RATE_HZ, *matrices, version=1, delay_margin_s=0.1, modes_hz=(0.4,))
        design = replace(design, method=METHOD) if is_field else design
        (folder / "design.json").write_text(design.to_json())
        feedback = {"signals": list(names)} if is_field else {}
        tables = [
            table("[control]", start_armed=True, frozen_design="design.json", **feedback),
            *source_tables("pmu", self.pmu_ports),
        ]
        for machine in () if is_field else self._grid.machines:
            keys = ("name", "rating_mva", "rated_kv", "inertia_s", "transient_reactance_pu")
            nameplate = {key: getattr(machine, key) for key in keys}
            tables.append(table("[[generator]]", **nameplate, station=machine.name, voltage="V1", current="I1"))
        for name, port in zip(ACTING, self.actuator_ports, strict=True):
            place = {"name" if is_field else "generator": name}
            tables.append(table("[[actuator]]", **place, url=f"modbus://127.0.0.1:{port}", limit_mw=LIMIT_MW))
        if is_field:
            site, news = load_site(write_site(folder, "control", tables)), _probed()
            site.gateway.state_dir.mkdir()
            save_identification(site, time.time(), "the benchmark", news.model, news.identified)
        return tables

    @property
    def stations(self):
        return list(self._grid.names)

    def is_heard(self, clients):
        return all(server.listeners >= clients for server in self._servers)

    async def instants(self, history_s):
        """Sends for ever, and yields the latency of each instant of the present: infinity if a setpoint is missing."""
        began_s = time.time()
        tick = first = math.ceil((began_s - history_s) * RATE_HZ)
        sent_s = None
        while True:
            *frames, last = self._next_frames(tick)
            catching_up_s = began_s + (tick - first) / RATE_HZ / HISTORY_SPEED
            await asyncio.sleep(max(tick / RATE_HZ, catching_up_s) - time.time())
            if sent_s is not None:
                yield max(actuator.written_s for actuator in self._actuators.values()) - sent_s
            for actuator in self._actuators.values():
                actuator.written_s = math.inf
            for server, frame in zip(self._servers, frames, strict=False):
                server.send(frame)
            if tick / RATE_HZ >= catching_up_s:
                sent_s = time.perf_counter()
            self._servers[-1].send(last)
            tick += 1
            if sent_s is not None:  # idle while the setpoints are due, so that they are timed as they come
                await asyncio.sleep((tick - 0.25) / RATE_HZ - time.time())

    def _next_frames(self, tick):
        setpoint_mw = np.zeros(len(self._layouts))
        for k, actuator in self._actuators.items():
            setpoint_mw[k], actuator.delivered_mw = actuator.setpoint_mw, self._plant.delivered_mw[k]
        volts, amperes, hertz = self._plant.step(setpoint_mw)
        zero = np.zeros(len(hertz))
        rows = np.column_stack([zero, abs(volts), np.angle(volts), abs(amperes), np.angle(amperes), hertz, zero])
        return [layout.encode(tick / RATE_HZ, row) for layout, row in zip(self._layouts, rows, strict=True)]
