"""`wadc check`."""

import csv
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from wadc.site import Site


def check(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml")],
    live: Annotated[bool, typer.Option("--live", help="Also check the streams, and read the actuators.")] = False,
    seconds: Annotated[float, typer.Option(min=1, max=600, help="How long --live listens.")] = 3.0,
    points: Annotated[bool, typer.Option("--points", help="Print only the SCADA point list, as CSV.")] = False,
) -> None:
    """Validate a site file. Without --live it connects to nothing."""
    from wadc.tools.commission.site_check import checked_site, print_findings

    site = checked_site(site_file)
    if points:
        return _print_points(site_file, site)
    print_findings(site_file, site)
    if live:
        from wadc.tools.commission.sources.wiring import check_live

        raise typer.Exit(0 if check_live(site, seconds) else 1)


def _print_points(site_file: Path, site: "Site") -> None:
    from wadc.gateway.serve.scada.point_list import point_list

    if not (site.scada or site.iec104):
        print(f"wadc: {site_file} has no [scada] or [iec104] table, so these points are not served", file=sys.stderr)
    csv.writer(sys.stdout, lineterminator="\n").writerows(point_list(site))
