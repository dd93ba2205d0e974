"""A plant in real time, behind C37.118.2 PMUs and Modbus/TCP actuators."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from wadc.actuator_bridge.modbus.device import Device
from wadc.emulator.event_port import EventPort
from wadc.emulator.events import Contingency
from wadc.emulator.grids import Grid
from wadc.emulator.linear import LinearModel
from wadc.emulator.plants import Conditions, LinearPlant, Plant
from wadc.emulator.scenario import Scenario
from wadc.emulator.streams import LinkFaults, Pmus
from wadc.support.errors import BadInput, JobFailed

HISTORY_S = 300.0
LATE_S, WARNING_PERIOD_S = 0.3, 30.0
MAX_BEHIND_S = 5.0  # further from the host's clock than this, the emulator jumps to it
MAX_HISTORY_VALUES = 100_000_000


@dataclass(frozen=True)
class FleetSetup:
    conditions: Conditions = field(default_factory=Conditions)
    faults: LinkFaults = field(default_factory=LinkFaults)
    history_s: float | None = None  # by default HISTORY_S, or less on an unstable grid
    history_speed: int = 30  # times real time, at which a new client gets it
    pdc: bool = False
    no_pmu: tuple[str, ...] = ()
    no_actuator: tuple[str, ...] = ()
    limit_mw: float | None = None
    events: Sequence[Contingency] = ()  # timed from `Fleet.start`
    nonlinear: bool = False  # from the start, and not only from the first event in the network
    seed: int = 0


def actuator_limits_mw(grid: Grid, limit_mw: float | None = None) -> np.ndarray:
    """`limit_mw` replaces the limits that are in MW. One in Mvar or per unit is returned as it is."""
    return np.array([limit_mw if limit_mw and each.quantity == "MW" else each.limit for each in grid.actuators])


def lasting_s(model: LinearModel, wanted_s: float) -> float:
    """How much ambient data a grid can give: an unstable one, only until its swing has grown tenfold."""
    return round(min(wanted_s, math.log(10) / max(model.poles.real.max(), 1e-9)))


def equipped(grid: Grid, no_pmu: Sequence[str], no_actuator: Sequence[str]) -> tuple[list[int], list[int]]:
    """The stations and the actuators that are left. One on a shaft needs the PMU of its machine."""
    unmeasured, idle = {grid.station(name) for name in no_pmu}, {grid.actuator(name) for name in no_actuator}
    measured = [i for i in range(len(grid.stations)) if i not in unmeasured]
    if len(measured) < 2:
        raise BadInput("--no-pmu must leave at least two stations with a PMU")
    idle |= {i for i, each in enumerate(grid.actuators) if each.kind == "shaft" and i in unmeasured}
    return measured, [i for i in range(len(grid.actuators)) if i not in idle]


class Fleet:
    """Making one simulates its history, which takes a second or so; `start` then puts that just before the present."""

    def __init__(self, grid: Grid, setup: FleetSetup | None = None) -> None:
        self.grid, self.setup = grid, setup or FleetSetup()
        setup = self.setup
        self.measured, acting = equipped(grid, setup.no_pmu, setup.no_actuator)
        self.devices = {i: Device() for i in acting}
        self.limits_mw = actuator_limits_mw(grid, setup.limit_mw)
        past = LinearPlant(grid, setup.conditions, setup.seed)
        rate_hz = past.rate_hz
        self.history_s = lasting_s(past.model, HISTORY_S) if setup.history_s is None else setup.history_s
        if self.history_s * rate_hz * len(grid.stations) * 7 > MAX_HISTORY_VALUES:
            raise BadInput(f"{self.history_s:g} s of history is too much to keep for {len(grid.stations)} PMUs")
        self.pmus = Pmus(
            grid.stations,
            self.measured,
            grid.nominal_hz,
            rate_hz,
            history_s=self.history_s,
            history_speed=setup.history_speed,
            pdc=setup.pdc,
            faults=setup.faults,
            seed=setup.seed,
        )
        self._simulate_history(past)
        self.scenario = Scenario(past, setup.events, setup.nonlinear)
        self.pmus.history.failed = self.scenario.pmus_out
        self.event_port = EventPort(self._take_event)
        self._host = ""
        self._frame = 0  # the newest, counted from 1970

    @property
    def plant(self) -> Plant:
        return self.scenario.plant

    async def start(
        self, host: str = "127.0.0.1", pmu_port: int = 0, actuator_port: int = 0, event_port: int | None = None
    ) -> None:
        """Devices take consecutive ports from those given, or free ones for 0. Events need an `event_port`."""
        self._host = host
        try:
            for offset, stream in enumerate(self.pmus.streams):
                await _listen(stream.server.start, host, pmu_port and pmu_port + offset)
            for offset, device in enumerate(self.devices.values()):
                await _listen(device.start, host, actuator_port and actuator_port + offset)
            if event_port is not None:
                await _listen(self.event_port.start, host, event_port)
        except JobFailed:
            await self.close()
            raise
        history, self._frame = self.pmus.history, math.floor(time.time() * self.plant.rate_hz)
        history.time_s[: history.count] = (self._frame + np.arange(1 - history.count, 1)) / self.plant.rate_hz

    async def run(self, say: Callable[[str], None] = lambda line: None) -> None:
        """Until cancelled. Raises JobFailed if the machines fall out of step."""
        rate_hz, warned_s = self.plant.rate_hz, -math.inf
        while True:
            early_s = (self._frame + 1) / rate_hz - time.time()
            if early_s < -LATE_S and self.scenario.elapsed_s > warned_s + WARNING_PERIOD_S:
                warned_s = self.scenario.elapsed_s
                say(f"The emulator is {-early_s:.1f} s behind real time: this computer is too busy or too slow")
            if abs(early_s) > MAX_BEHIND_S:  # the host slept, or its clock was set
                self._frame = math.floor(time.time() * rate_hz)
                continue
            await asyncio.sleep(early_s)
            for event in self.scenario.take_due():
                await self._switch_device(event)
                say(event.announcement)
            self._frame += 1
            self._step(self._frame / rate_hz)

    async def close(self) -> None:
        self.event_port.close()
        for stream in self.pmus.streams:
            await stream.server.close()
        for device in self.devices.values():
            await device.close()

    def _simulate_history(self, past: LinearPlant) -> None:
        for _ in range(max(1, round(self.history_s * past.rate_hz))):
            self.pmus.history.append(0.0, past.step())
        if not past.in_step or abs(past.swing_hz).max() > 0.5:
            raise JobFailed(
                f"{self.grid.name} falls out of step within its {self.history_s:g} s of history: it is unstable "
                "or driven too hard; try a shorter --history-s"
            )
        for stream in self.pmus.streams:
            stream.released = self.pmus.history.count - 1
            stream.encode(stream.released)  # compiles the encoder before anyone waits for it

    def _step(self, time_s: float) -> None:
        setpoints = np.zeros(len(self.grid.actuators))
        for i, device in self.devices.items():
            setpoints[i] = device.mean_mw(time_s - 1 / self.plant.rate_hz, time_s)
        frame = self.scenario.step(setpoints.clip(-self.limits_mw, self.limits_mw))
        self.pmus.publish(time_s, frame, time.time())
        for i, device in self.devices.items():
            device.delivered_mw = self.plant.delivered[i]

    def _take_event(self, text: str) -> str:
        return f"{self.grid.name}: {', then '.join(map(str, self.scenario.add(text)))}"

    async def _switch_device(self, event: Contingency) -> None:
        """An actuator fails by closing its server, and comes back on the same port."""
        if event.kind.startswith("actuator") and (device := self.devices.get(self.grid.actuator(event.target))):
            await device.close()
            if event.kind == "actuator-in":
                await _listen(device.start, self._host, device.port)


async def _listen(start: Callable[[str, int], Awaitable[None]], host: str, port: int) -> None:
    try:
        await start(host, port)
    except (OSError, OverflowError, UnicodeError) as error:
        raise JobFailed(
            f"cannot listen on {host!r}, port {port}: {getattr(error, 'strerror', None) or error}"
        ) from None
