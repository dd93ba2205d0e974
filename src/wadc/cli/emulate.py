"""`wadc emulate`: a simulated grid behind real sockets."""

import socket
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from wadc.cli import grid_options as options
from wadc.cli.grid_options import number
from wadc.support.errors import BadInput

if TYPE_CHECKING:
    from wadc.emulator.fleet import Fleet
    from wadc.emulator.grids import Grid
    from wadc.emulator.plants import Forcing

USUAL_PMU_PORT, USUAL_ACTUATOR_PORT = 4712, 5020
PORT_HELP = "The first of consecutive ports; 0 takes free ones. By default from {}, if those are free."


class SiteMode(StrEnum):
    monitor = "monitor"
    shadow = "shadow"
    control = "control"


def emulate(
    grid_name: options.GridName,
    write_site: Annotated[Path | None, typer.Option(metavar="SITE.toml", help="A site file for `wadc run`.")] = None,
    site_mode: Annotated[SiteMode, typer.Option(help="The gateway's mode in that file.")] = SiteMode.control,
    site_armed: Annotated[bool, typer.Option("--site-armed/--site-disarmed", help="Its start_armed.")] = True,
    site_listen: Annotated[str, typer.Option(help="The address of the gateway's page in it.")] = "127.0.0.1:9118",
    site_host: Annotated[str | None, typer.Option(help="The emulator's host in it; by default --bind.")] = None,
    bind: Annotated[str, typer.Option(help="The address to listen on. No client is authenticated.")] = "127.0.0.1",
    pmu_port: Annotated[int | None, typer.Option(min=0, max=65535, help=PORT_HELP.format(USUAL_PMU_PORT))] = None,
    actuator_port: Annotated[
        int | None, typer.Option(min=0, max=65535, help=PORT_HELP.format(USUAL_ACTUATOR_PORT))
    ] = None,
    pdc: Annotated[bool, typer.Option("--pdc", help="One stream with every station, not one for each.")] = False,
    rate: options.Rate = None,
    history_s: Annotated[
        float | None, number(0, 3600, "What a new client gets first, at 30 times real time.  [default: 300]")
    ] = None,
    events: options.Events = None,
    nonlinear: Annotated[bool, typer.Option("--nonlinear", help="Nonlinear dynamics even with no event.")] = False,
    forced: Annotated[str | None, typer.Option(metavar="GENERATOR:HERTZ:MW", help="A forced oscillation.")] = None,
    delay_ms: Annotated[float, number(0, 5000, "On each PMU link.")] = 0,
    jitter_ms: Annotated[float, number(0, 5000, "Each frame is later still, by up to this much.")] = 0,
    loss_pct: Annotated[float, number(0, 100, "Frames that never arrive.")] = 0,
    noise: options.Noise = None,
    load_noise_pct: options.LoadNoise = None,
    lag_s: options.Lag = None,
    dead_time_s: Annotated[float, number(0, 2, "From a setpoint's arrival to the actuator's first response.")] = 0,
    limit_mw: options.Limit = None,
    reversed_actuator: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Does the opposite of what it is told and reports.")
    ] = None,
    no_pmu: options.NoPmu = None,
    no_actuator: options.NoActuator = None,
    seed: options.Seed = 0,
    seconds: Annotated[float | None, number(0, 1e9, "Stop after this long; by default at Ctrl-C.")] = None,
) -> None:
    """Serve a simulated grid behind C37.118.2 PMUs and Modbus/TCP actuators."""
    import asyncio

    from wadc.emulator import site_file
    from wadc.emulator.events import schedule
    from wadc.emulator.fleet import Fleet, FleetSetup
    from wadc.emulator.grids import load_grid
    from wadc.emulator.plants import Conditions
    from wadc.emulator.streams import LinkFaults

    if write_site:
        site_file.check_replaceable(write_site)
    grid = load_grid(grid_name)
    conditions = Conditions(
        rate_hz=rate,
        dead_time_s=dead_time_s,
        reversed_actuators=options.names(reversed_actuator),
        forcing=_forcing(forced, grid) if forced is not None else None,
        **options.given(pmu_noise=noise, load_noise_pct=load_noise_pct, lag_s=lag_s),
    )
    setup = FleetSetup(
        conditions=conditions,
        faults=LinkFaults(delay_ms / 1000, jitter_ms / 1000, loss_pct),
        history_s=history_s,
        pdc=pdc,
        no_pmu=options.names(no_pmu),
        no_actuator=options.names(no_actuator),
        limit_mw=limit_mw,
        events=schedule(events or (), grid),
        nonlinear=nonlinear,
        seed=seed,
    )
    fleet = Fleet(grid, setup)
    host = site_host or {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(bind, bind)

    async def serve() -> None:
        await fleet.start(
            bind,
            _if_free(bind, USUAL_PMU_PORT, len(fleet.pmus.streams)) if pmu_port is None else pmu_port,
            _if_free(bind, USUAL_ACTUATOR_PORT, len(fleet.devices)) if actuator_port is None else actuator_port,
        )
        try:
            if write_site:
                text = site_file.site_text(fleet, host=host, listen=site_listen, mode=site_mode, armed=site_armed)
                _check_site(text, write_site)
                site_file.write_site(write_site, text)
            _announce(fleet, host, write_site)
            await _run(fleet, seconds)
        finally:
            await fleet.close()

    asyncio.run(serve())


def _forcing(text: str, grid: "Grid") -> "Forcing":
    from wadc.emulator.plants import Forcing

    try:
        generator, hertz, megawatts = text.rsplit(":", 2)
        forcing = Forcing(generator, float(hertz), float(megawatts))
    except ValueError:
        raise BadInput(f"--forced {text!r}: write GENERATOR:HERTZ:MW, such as G1:0.7:5") from None
    if not (0.01 <= forcing.frequency_hz <= 5 and 0 < forcing.amplitude_mw <= 1e4):
        raise BadInput(f"--forced {text!r}: it takes 0.01 to 5 Hz, and above 0 up to 10000 MW")
    grid.machine(generator)
    return forcing


def _if_free(host: str, first_port: int, count: int) -> int:
    try:
        for port in range(first_port, first_port + count):
            socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except (OSError, TypeError):
        return 0
    return first_port


def _check_site(text: str, path: Path) -> None:
    import tomllib

    from wadc.site import parse_site

    try:
        parse_site(tomllib.loads(text), path)
    except tomllib.TOMLDecodeError:
        raise BadInput("--site-host and --site-listen must be printable text") from None


def _announce(fleet: "Fleet", host: str, site: Path | None) -> None:
    from wadc.support.text import printable

    grid, plant = fleet.grid, fleet.plant
    lowest = [mode for mode in plant.model.modes if mode.frequency_hz < 1] or plant.model.modes[:1]
    lines = [
        f"{printable(grid.name)}: {len(grid.names)} machines, {grid.nominal_hz:g} Hz, {plant.rate_hz:g} frames/s",
        "True modes: " + ", ".join(f"{mode.frequency_hz:.3f} Hz at {mode.damping_pct:.1f} %" for mode in lowest),
        *(f"PMU {s.name}: tcp://{host}:{s.server.port} --idcode {s.idcode}" for s in fleet.pmus.streams),
        *(f"Actuator {grid.actuators[i].name}: modbus://{host}:{device.port}" for i, device in fleet.devices.items()),
        *([f"Wrote {site}. In another terminal: wadc run {site}"] if site else []),
        *([f"Then, to measure what its actuators do: wadc identify {site}"] if site and grid.is_field else []),
        f"Running, with {fleet.history_s:g} s of history for each new client. Ctrl-C stops it.",
    ]
    print("\n".join(lines), flush=True)


async def _run(fleet: "Fleet", seconds: float | None) -> None:
    import asyncio
    import contextlib
    import signal

    running = asyncio.create_task(fleet.run(lambda line: print(line, flush=True)))
    for stop in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(stop, running.cancel)
    with contextlib.suppress(asyncio.CancelledError, TimeoutError):
        await asyncio.wait_for(running, seconds)
