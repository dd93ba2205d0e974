"""The demo's course: history, the gateway's estimate, the loop closing, and a ringdown of each weak mode."""

import asyncio
import multiprocessing
import signal
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from wadc.emulator.fleet import Fleet, FleetSetup, lasting_s
from wadc.emulator.grids import Grid
from wadc.emulator.plants import Conditions
from wadc.emulator.site_file import site_text, write_site
from wadc.estimator.modes import DEFAULT_LIMITS, Mode
from wadc.site import load_site
from wadc.support.errors import JobFailed
from wadc.support.jit import COMPILING, when_compiling
from wadc.support.progress import progress
from wadc.support.tables import TextTable
from wadc.support.text import printable
from wadc.tools.commission.identification import result_lines
from wadc.tools.commission.ordering import order
from wadc.tools.demo import gateway
from wadc.tools.demo.gateway import HOST, GatewayProcess
from wadc.tools.demo.tap import Tap

LOAD_NOISE_PCT = 0.1  # a quiet grid, so that one short ringdown measures the damping well
HISTORY_S = 500.0  # gives a damping of 2 % to about a third of a point
HISTORY_SPEED = 150  # times real time; a gateway that is slower only takes longer
KICK_HZ = 0.04
AFTER_KICK_S, RINGDOWN_S = 0.5, 6.5
SAME_MODE = 0.15  # of its frequency
ATTEMPTS = 3
POLL_S = 0.25
PATIENCE_S = 180.0  # a first start compiles, which can take a slow machine minutes
STANDBY_S = 12.0  # two estimates with nothing to damp mean a healthy grid
ENCORE_S = 20.0
PROBE_S = 60

Json = dict[str, Any]


@dataclass
class DemoResult:
    before: list[Json] = field(default_factory=list)
    after: list[Json] = field(default_factory=list)
    generators: list[str] = field(default_factory=list)  # the actuators in the loop, by name


def run_demo(grid: Grid, seconds: float, seed: int) -> DemoResult:
    """Raises JobFailed if it is interrupted before there is an outcome."""
    equipment = f"{len(grid.stations)} PMUs and {', '.join(each.name for each in grid.actuators)}"
    equipment = "each with a PMU and an actuator" if grid.has_shaft_actuators else f"with {equipment}"
    _say(printable(f"Simulating {grid.name}: {len(grid.names)} machines, {equipment}."))
    other_core = multiprocessing.Process(target=gateway.compile_ahead, daemon=True)
    other_core.start()
    when_compiling(lambda: _say(f"It is {COMPILING}."))
    history_s = lasting_s(grid.linearise(), HISTORY_S)
    quiet = Conditions(load_noise_pct=LOAD_NOISE_PCT)
    fleet = Fleet(grid, FleetSetup(quiet, history_s=history_s, history_speed=HISTORY_SPEED, pdc=True, seed=seed))
    other_core.join()
    outcome = DemoResult()
    with tempfile.TemporaryDirectory(prefix="wadc-demo-") as folder, suppress(asyncio.CancelledError):
        asyncio.run(_stage(fleet, Path(folder) / "site.toml", outcome, seconds))
    if not outcome.after:
        raise JobFailed("the demo was interrupted")
    return outcome


async def _stage(fleet: Fleet, site: Path, outcome: DemoResult, seconds: float) -> None:
    await fleet.start(HOST)
    port, tap = gateway.free_port(), Tap(fleet, HOST)
    write_site(site, site_text(fleet, host=HOST, listen=f"{HOST}:{port}"))
    tasks = [asyncio.create_task(fleet.run()), asyncio.create_task(tap.client.run())]
    try:
        async with gateway.running(site, port) as watched:
            tasks.append(
                asyncio.create_task(_Show(fleet, watched, tap, f"http://{HOST}:{port}/", site).run(outcome, seconds))
            )
            for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                asyncio.get_running_loop().add_signal_handler(stop, tasks[-1].cancel)
            for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
                task.result()
    finally:
        for task in tasks:
            task.cancel()
        await fleet.close()


class _Show:
    def __init__(self, fleet: Fleet, watched: GatewayProcess, tap: Tap, page: str, site: Path) -> None:
        self._fleet, self._gateway, self._tap, self._page, self._site = fleet, watched, tap, page, site

    async def run(self, outcome: DemoResult, seconds: float) -> None:
        await self._status()
        _say(f"The gateway is up, over C37.118.2 and Modbus/TCP on loopback. Its page: {self._page}")
        if not self._fleet.grid.has_shaft_actuators:
            await self._identify()
        status = await self._until(_Decided())
        outcome.before, control = status["modes"], status["control"]
        low_hz, high_hz = DEFAULT_LIMITS.band_hz
        natural = [m for m in outcome.before if m["kind"] == "natural" and low_hz <= m["frequency_hz"] <= high_hz]
        shown = [mode for mode in natural if mode["critical"]] or sorted(natural, key=lambda m: m["damping_pct"])[:1]
        if not shown:
            raise JobFailed(f"the gateway finds no mode of {low_hz:g} to {high_hz:g} Hz in {self._fleet.grid.name}")
        data = "ambient data alone" if self._fleet.grid.has_shaft_actuators else "ambient data and the probe"
        _say(f"From {data}, it finds " + ", ".join(_described(mode) for mode in shown) + ".")
        if control["active"]:
            _say(f"It has closed the loop on {', '.join(control['actuators'])}.")
        else:
            _say(f"It leaves the loop open: {control['reason']}.")

        for _ in range(ATTEMPTS):
            outcome.generators = control["actuators"]
            after = [await self._measure(mode["frequency_hz"], bool(outcome.generators)) for mode in shown]
            control = (await self._status())["control"]
            if control["actuators"] == outcome.generators:
                break
            _say(f"Meanwhile it has changed to {', '.join(control['actuators']) or 'no actuator'}.")
        outcome.after = [mode.to_json() for mode in after]
        rows = [_row(before, mode) for before, mode in zip(shown, after, strict=True)]
        first, second = ("before", "after") if outcome.generators else ("from ambient", "from ringdown")
        header = ("Mode", f"Damping {first}", second, f"Settling {first}", second)
        _say("", *TextTable(header, rows).lines(), f"In the loop: {', '.join(outcome.generators) or 'none'}", "")
        if seconds:
            _say(f"Staying up for {seconds:g} s at {self._page}, with a kick every {ENCORE_S:g} s. Ctrl-C ends it.")
            with suppress(TimeoutError):
                await asyncio.wait_for(self._encore(), seconds)

    async def _identify(self) -> None:
        await self._until(lambda status: status["control"]["state"] == "standby" and status["ready"])
        _say(f"It knows nothing of its actuators, so `wadc identify` has it test them, and probe them for {PROBE_S} s.")
        site, arguments = load_site(self._site), {"seconds": PROBE_S}
        _say("", *result_lines(await asyncio.to_thread(order, site, "identify", arguments, lambda words: None)), "")

    async def _status(self) -> Json:
        return await self._until(lambda status: True)

    async def _until(self, reached: Callable[[Json], bool]) -> Json:
        began_s = time.monotonic()
        with progress("") as advance:
            while not ((status := await self._gateway.status()) and reached(status)):
                advance(doing=(doing := self._doing(status)))
                if time.monotonic() - began_s > PATIENCE_S:
                    raise JobFailed(f"after {PATIENCE_S:.0f} s the gateway has got no further than this: {doing}")
                await asyncio.sleep(POLL_S)
        return status

    def _doing(self, status: Json | None) -> str:
        if not status or not status["sources"]:
            return "starting"
        if COMPILING in status["estimate"]["reason"]:
            return f"the gateway is {COMPILING}"
        read_s = status["sources"][0]["frames"] / self._fleet.plant.rate_hz
        if read_s < self._fleet.history_s:
            return f"reading history: {read_s:.0f} of {self._fleet.history_s:g} s"
        return f"{status['control']['state']}: {status['control']['reason']}"

    async def _measure(self, frequency_hz: float, closed: bool) -> Mode:
        plant = self._fleet.plant
        kicked = min(plant.model.modes, key=lambda mode: abs(mode.frequency_hz - frequency_hz), default=None)
        for _ in range(ATTEMPTS if kicked else 0):
            before = await self._until(lambda status: not closed or status["control"]["state"] == "active")
            _say(f"Kicking the {frequency_hz:.2f} Hz mode, to measure its ringdown in the PMU stream.")
            plant.kick(kicked, KICK_HZ)
            start_s = time.time() + AFTER_KICK_S
            await asyncio.sleep(AFTER_KICK_S + RINGDOWN_S + 0.1)
            found = await asyncio.to_thread(self._tap.ringdown, start_s, start_s + RINGDOWN_S)
            near = [mode for mode in found if abs(mode.frequency_hz / frequency_hz - 1) < SAME_MODE]
            control = (await self._status())["control"]
            if (control["active"], control["pauses"]) != (closed, before["control"]["pauses"]):
                _say("  the loop did not stay as it was, as on a busy computer")
            elif near:
                return replace(near[0], time_s=start_s + RINGDOWN_S)
        raise JobFailed(f"no clean ringdown of the {frequency_hz:.2f} Hz mode in {ATTEMPTS} kicks")

    async def _encore(self) -> None:
        while True:
            await asyncio.sleep(ENCORE_S / 2)
            await self._gateway.status()
            self._fleet.plant.kick(hertz=KICK_HZ)
            await asyncio.sleep(ENCORE_S / 2)


class _Decided:
    """Whether the gateway has closed the loop, or has looked at the present grid for a while and left it open."""

    def __init__(self) -> None:
        self._busy_s = time.monotonic()

    def __call__(self, status: Json) -> bool:
        state = status["control"]["state"]
        if state == "tripped":
            raise JobFailed(f"the gateway has tripped: {status['control']['reason']}")
        if state != "standby" or not status["ready"] or (status["estimate"]["age_s"] or 0) > STANDBY_S:
            self._busy_s = time.monotonic()
        return state == "active" or time.monotonic() - self._busy_s > STANDBY_S


def _described(mode: Json) -> str:
    low_pct, high_pct = mode["damping_interval_pct"]
    return f"{mode['frequency_hz']:.2f} Hz at {mode['damping_pct']:.1f} % ({low_pct:.1f} to {high_pct:.1f})"


def _row(before: Json, after: Mode) -> tuple[str, ...]:
    settling = (f"{s:.0f} s" if s else "never" for s in (before["settling_s"], after.to_json()["settling_s"]))
    return f"{before['frequency_hz']:.2f} Hz", f"{before['damping_pct']:.1f} %", f"{after.damping_pct:.1f} %", *settling


def _say(*lines: str) -> None:
    print("\n".join(lines), flush=True)
