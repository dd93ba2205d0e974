"""`wadc report`: one page on a day or a month."""

import json
import time
from pathlib import Path
from typing import Annotated

import typer

from wadc.cli.times import moment_s
from wadc.support.outputs import refuse_overwriting


def report(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml", help="A site file with an [archive] table.")],
    start: Annotated[str, typer.Option("--from", metavar="TIME", help="ISO 8601, such as 2026-03-01; UTC by default.")],
    end: Annotated[str, typer.Option("--to", metavar="TIME", help="The end, which is left out.")],
    out: Annotated[Path | None, typer.Option(metavar="F.html", help="Write the page, with plots and events.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print everything as JSON.")] = False,
) -> None:
    """Sum up what the grid and the controller did in a period, whether the gateway runs or not."""
    from_s, to_s = moment_s(start, "--from"), moment_s(end, "--to")
    refuse_overwriting([out], [site_file])

    from wadc.gateway.archive.folders import refuse_inside
    from wadc.site import load_site
    from wadc.support.html import write_page
    from wadc.tools.report import period
    from wadc.tools.report.report import period_report

    site = load_site(site_file)
    if out and site.archive:
        refuse_inside(out, site.archive.dir)
    gathered = period.gather(site, from_s, to_s, time.time())
    document = period.to_json(gathered)
    told = period_report(gathered, document, site_file)
    if out:
        write_page(told, out)
    print(json.dumps(document) if as_json else told.text())
