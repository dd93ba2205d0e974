"""`wadc run`."""

from pathlib import Path
from typing import Annotated

import typer


def run(site_file: Annotated[Path, typer.Argument(metavar="SITE.toml")]) -> None:
    """Run the gateway until SIGTERM or Ctrl-C."""
    from wadc.gateway.service.launch import launch
    from wadc.site.load import read_site

    site, digest = read_site(site_file)
    launch(site, site_file.absolute(), digest)
