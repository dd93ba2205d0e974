"""`wadc run`."""

from pathlib import Path
from typing import Annotated

import typer


def run(site_file: Annotated[Path, typer.Argument(metavar="SITE.toml")]) -> None:
    """Run the gateway until SIGTERM or Ctrl-C."""
    from wadc.gateway.host import logs
    from wadc.site.load import read_site

    site, digest = read_site(site_file)
    logs.configure(site.gateway.log_format, site.gateway.log_level)

    from wadc.gateway.service.appliance import run_gateway

    run_gateway(site, site_file.absolute(), digest)
