"""`wadc check`."""

import csv
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from wadc.support.text import printable

if TYPE_CHECKING:
    from wadc.site import Site


def check(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml")],
    live: Annotated[bool, typer.Option("--live", help="Also check the streams, and read the actuators.")] = False,
    seconds: Annotated[float, typer.Option(min=1, max=600, help="How long --live listens.")] = 3.0,
    points: Annotated[bool, typer.Option("--points", help="Print only the SCADA point list, as CSV.")] = False,
) -> None:
    """Validate a site file. Without --live it connects to nothing."""
    from wadc.site import load_site
    from wadc.site.advice import advice

    site = load_site(site_file)
    if site.control.frozen_design:
        from wadc.gateway.state.frozen_design import frozen_design

        frozen_design(site)
    for source in site.sources:
        if source.config_file:
            from wadc.gateway.intake.feed import stored_config

            stored_config(source)
    if site.iec104:
        from wadc.gateway.serve.scada.point_list import check_driver

        check_driver(site)
    if site.tls:
        from wadc.support.tls import load_credentials

        load_credentials(site.tls)
    if points:
        return _print_points(site_file, site)
    sizes = len(site.sources), len(site.generators), len(site.signals), len(site.actuators)
    tables = zip(("source", "generator", "signal", "actuator"), sizes, strict=True)
    counts = ", ".join(f"{size} {name}{'s' * (size != 1)}" for name, size in tables if size)
    print(f"{site_file}: valid; {site.gateway.mode} mode with {counts}")
    for name, server in (("SCADA", site.scada), ("IEC 104", site.iec104)):
        if server:
            print(f"{name} at {server.listen}, commands: {server.commands}; --points prints the point list")
    for line in advice(site):
        print(f"warning: {line}")
    if site.gateway.mode == "control":
        from wadc.gateway.serve.operator.objections import clearance

        folder = site.gateway.state_dir
        for line in clearance(site, folder.exists() and folder.stat().st_uid == os.geteuid()).objections:
            print(f"arming would be refused: {printable(line)}")
    if live:
        from wadc.tools.commission.sources.wiring import check_live

        raise typer.Exit(0 if check_live(site, seconds) else 1)


def _print_points(site_file: Path, site: "Site") -> None:
    from wadc.gateway.serve.scada.point_list import point_list

    if not (site.scada or site.iec104):
        print(f"wadc: {site_file} has no [scada] or [iec104] table, so these points are not served", file=sys.stderr)
    csv.writer(sys.stdout, lineterminator="\n").writerows(point_list(site))
