"""A whole gateway in simulated time: frames go in at its feeds, and setpoints come out at links that never connect."""

import asyncio
import cmath
import copy
import json
from contextlib import ExitStack, asynccontextmanager
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np

from tests.gateway.loop.closed import RATE, brake, grid, site
from tests.gateway.service.unplugged import operate
from wadc.actuator_bridge.link import Link
from wadc.c37118 import Client, Config, Layout, Phasor, Station
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.gateway.host.clock import HostClock
from wadc.gateway.messages.assessment import Assessment, Reload, Reloaded
from wadc.gateway.messages.blocks import Block
from wadc.gateway.service import appliance, frame_path
from wadc.gateway.state.folder import StateFolder
from wadc.site import load_site

START_S = 1_700_000_000
STREAMS = {1: ("G1", "G2"), 2: ("G3", "G4"), 3: ("G1", "G2"), 4: ("SPARE",)}  # by IDCODE


def source(idcode, port=None):
    return {"name": f"s{idcode}", "url": f"tcp://127.0.0.1:{port or 4700 + idcode}", "idcode": idcode}


def first_tables():
    tables = site(supervisor={"resume_s": 0.5, "ramp_s": 0.5}).model_dump(
        mode="json", by_alias=True, exclude_unset=True
    )
    return tables | {"source": [source(1), source(2)], "signal": [], "alarms": {}, "estimator": {}}


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(each)}" for key, each in value.items() if each is not None) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value)


class Bench:
    def __init__(self, folder, tables):
        self.file, self.tables, self.design = folder / "site.toml", tables, brake()
        self.plant, self.frame = LinearPlant(grid(), Conditions(rate_hz=RATE), 0), START_S * RATE
        self.now_s, self.written, self.to_worker, self.unanswered, self.trace = START_S, {}, [], [], []
        self.write()

    def write(self, tail=""):
        self.file.write_text("".join(f"{key} = {toml(value)}\n" for key, value in self.tables.items()) + tail)

    async def reload(self, edit=lambda tables: None, tail="", **arguments):
        before = copy.deepcopy(self.tables)
        edit(self.tables)
        self.write(tail)
        try:
            return await operate(self.gateway, "reload", **{"may_open": True} | arguments)
        except Exception:
            self.tables = before
            raise

    def plan(self, design, heard_reloads=True):
        """In the worker's place."""
        while heard_reloads and self.unanswered:
            self.gateway.worker._on_message(Reloaded(self.unanswered.pop(0).number))
        self.gateway.worker._on_message(Assessment(planned=True, design=design, plan_reason="a test"))

    def blocks(self, lane):
        return [each for each in self.to_worker if isinstance(each, Block) and each.lane == lane]

    def run(self, seconds, check=lambda: None):
        for _ in range(round(seconds * RATE)):
            self.begin_frame()
            self.deliver(self.path.intake.feeds)
            check()

    def begin_frame(self):
        links = {
            each.name: link for each, link in zip(self.path.site.actuators, self.path.actuators.links, strict=True)
        }
        setpoints = np.array([self.written.get(links.get(name), 0.0) for name in grid().names])
        self.phasors = self.plant.step(setpoints)
        self.trace.append(setpoints)
        self.frame += 1
        self.now_s = self.frame / RATE + 0.02
        for link in links.values():
            link.available = True

    def deliver(self, feeds):
        for feed in feeds:
            names = STREAMS[feed.source.idcode]
            if feed.layout is None:
                stations = [Station(name, 9, [Phasor("V1"), Phasor("I1", is_current=True)]) for name in names]
                feed.on_config(Layout(Config(feed.source.idcode, 1_000_000, RATE, stations)))
            values = np.zeros(feed.layout.width)
            for name, indices in zip(names, feed.layout.stations, strict=True):
                k = grid().names.index(name) if name in grid().names else 0
                values[indices.frequency_hz] = self.phasors[2][k]
                for at, phasors in zip(indices.phasors, self.phasors, strict=False):
                    values[at : at + 2] = cmath.polar(phasors[k])
            feed.on_data(feed.layout.encode(self.frame / RATE, values), self.now_s)
        while self.path.intake.drain():
            pass
        self.path._tick()

    def _to_worker(self, message, share=1.0):
        self.to_worker.append(message)
        self.unanswered += [message] * isinstance(message, Reload)
        return True


@asynccontextmanager
async def closed_loop(folder, tables=None):
    bench = Bench(folder, tables or first_tables())

    def send(link, value, enabled, stamp_s=0.0):
        bench.written[link] = value if enabled else 0.0

    with ExitStack() as stack:
        for owner, name, stand_in in (
            (frame_path, "time", SimpleNamespace(time=lambda: bench.now_s, monotonic=lambda: 0.0)),
            (HostClock, "step_s", lambda clock: 0.0),
            (Link, "send", send),
            (Link, "run", lambda link: asyncio.Event().wait()),
            (Client, "run", lambda client: asyncio.Event().wait()),
            (appliance, "PARTS", []),
        ):
            stack.enter_context(patch.object(owner, name, stand_in))
        state = stack.enter_context(StateFolder(folder / "state"))
        bench.gateway = gateway = appliance.Appliance(load_site(bench.file), state, bench.file)
        bench.path, bench.supervisor = gateway.path, gateway.event_log.supervisor
        gateway.worker.child.send, gateway.reloader.busy = bench._to_worker, ""
        gateway.commissioning.vet = lambda assessment: assessment  # the fixed law rests on no model
        gateway.arming.start()
        await gateway.path.connect(gateway.spawn)
        bench.run(0.6)
        bench.plan(bench.design)
        bench.path.intake.feeds[0].status.dropped.clear()  # its first frame came before the other's configuration
        bench.run(0.7)
        try:
            yield bench
        finally:
            gateway.reloader.claims.keep_only(())
        assert not gateway.stop.is_set(), gateway._failure
