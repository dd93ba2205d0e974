"""`wadc emulate`: a simulated grid behind real sockets, or a sample recording of it."""

import socket
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from wadc.cli import grid_options as options
from wadc.cli.grid_options import USUAL_EVENT_PORT, number
from wadc.support.errors import BadInput

if TYPE_CHECKING:
    from wadc.emulator.fleet import Fleet, FleetSetup
    from wadc.emulator.grids import Grid
    from wadc.emulator.plants import Forcing, Plant

USUAL_PMU_PORT, USUAL_ACTUATOR_PORT = 4712, 5020
PORT_HELP = "The first of consecutive ports; 0 takes free ones. By default from {}, if those are free."
EVENT_PORT_HELP = f"For `wadc disturb`; 0 takes a free one. By default {USUAL_EVENT_PORT}, if that is free."
SAMPLE_S, LONGEST_SAMPLE_S = 600.0, 86_400.0


class SiteMode(StrEnum):
    monitor = "monitor"
    shadow = "shadow"
    control = "control"


def emulate(
    grid_name: options.GridName,
    write_site: Annotated[Path | None, typer.Option(metavar="SITE.toml", help="A site file for `wadc run`.")] = None,
    record: Annotated[
        Path | None, typer.Option(metavar="OUT.csv", help="Serve nothing, and write a sample recording instead.")
    ] = None,
    site_mode: Annotated[SiteMode, typer.Option(help="The gateway's mode in that file.")] = SiteMode.control,
    site_armed: Annotated[bool, typer.Option("--site-armed/--site-disarmed", help="Its start_armed.")] = True,
    site_listen: Annotated[str, typer.Option(help="The address of the gateway's page in it.")] = "127.0.0.1:9118",
    site_host: Annotated[str | None, typer.Option(help="The emulator's host in it; by default --bind.")] = None,
    bind: Annotated[str, typer.Option(help="The address to listen on. No client is authenticated.")] = "127.0.0.1",
    pmu_port: Annotated[int | None, typer.Option(min=0, max=65535, help=PORT_HELP.format(USUAL_PMU_PORT))] = None,
    actuator_port: Annotated[
        int | None, typer.Option(min=0, max=65535, help=PORT_HELP.format(USUAL_ACTUATOR_PORT))
    ] = None,
    event_port: Annotated[int | None, typer.Option(min=0, max=65535, help=EVENT_PORT_HELP)] = None,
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
    seconds: Annotated[
        float | None, number(0, 1e9, f"Stop after this long; by default at Ctrl-C, or {SAMPLE_S:g} s with --record.")
    ] = None,
) -> None:
    """Serve a simulated grid behind C37.118.2 PMUs and Modbus/TCP actuators, or write a sample recording of it."""
    import asyncio

    from wadc.emulator import site_file
    from wadc.emulator.events import schedule
    from wadc.emulator.fleet import Fleet, FleetSetup
    from wadc.emulator.grids import load_grid
    from wadc.emulator.plants import Conditions
    from wadc.emulator.streams import LinkFaults

    if record and (write_site or delay_ms or jitter_ms or loss_pct):
        raise BadInput("--record serves no link, so it takes no --write-site, --delay-ms, --jitter-ms or --loss-pct")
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
    if record:
        return _record(record, grid, setup, SAMPLE_S if seconds is None else seconds)
    fleet = Fleet(grid, setup)
    host = site_host or {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(bind, bind)

    async def serve() -> None:
        await fleet.start(
            bind,
            _if_free(bind, USUAL_PMU_PORT, len(fleet.pmus.streams)) if pmu_port is None else pmu_port,
            _if_free(bind, USUAL_ACTUATOR_PORT, len(fleet.devices)) if actuator_port is None else actuator_port,
            _if_free(bind, USUAL_EVENT_PORT, 1) if event_port is None else event_port,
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

    return asyncio.run(serve())


def _record(path: Path, grid: "Grid", setup: "FleetSetup", seconds: float) -> None:
    from wadc.emulator.fleet import equipped
    from wadc.emulator.plants import LinearPlant
    from wadc.emulator.scenario import Scenario
    from wadc.tools.sample import write_sample

    if path.suffix.lower() != ".csv":
        raise BadInput(f"--record {path}: a sample is written as CSV, so its name must end in .csv")
    if not 1 <= seconds <= LONGEST_SAMPLE_S:
        raise BadInput(f"--seconds: a sample lasts 1 to {LONGEST_SAMPLE_S:g} s")
    if late := [event for event in setup.events if event.time_s >= seconds]:
        raise BadInput(f"--event: the one at {late[0].time_s:g} s comes after the end; give more --seconds")
    stations, _ = equipped(grid, setup.no_pmu, setup.no_actuator)
    scenario = Scenario(LinearPlant(grid, setup.conditions, setup.seed), setup.events, setup.nonlinear)
    print(_describe(scenario.plant), flush=True)
    write_sample(path, scenario, stations, seconds, lambda line: print(line, flush=True))
    print(f"Wrote {seconds:g} s of {len(stations)} PMUs to {path}. Next: wadc modes {path}")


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


def _describe(plant: "Plant") -> str:
    from wadc.support.text import printable

    grid = plant.grid
    lowest = [mode for mode in plant.model.modes if mode.frequency_hz < 1] or plant.model.modes[:1]
    return (
        f"{printable(grid.name)}: {len(grid.names)} machines, {grid.nominal_hz:g} Hz, {plant.rate_hz:g} frames/s\n"
        "True modes: " + ", ".join(f"{mode.frequency_hz:.3f} Hz at {mode.damping_pct:.1f} %" for mode in lowest)
    )


def _announce(fleet: "Fleet", host: str, site: Path | None) -> None:
    grid = fleet.grid
    lines = [
        _describe(fleet.plant),
        *(f"PMU {s.name}: tcp://{host}:{s.server.port} --idcode {s.idcode}" for s in fleet.pmus.streams),
        *(f"Actuator {grid.actuators[i].name}: modbus://{host}:{device.port}" for i, device in fleet.devices.items()),
        f"Events: wadc disturb kick --emulator {host}:{fleet.event_port.port}",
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
