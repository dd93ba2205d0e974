"""`wadc review`: a design's modes, margins and cost, for an engineer to sign off."""

import json
from pathlib import Path
from typing import Annotated

import typer

from wadc.support.outputs import refuse_overwriting


def review(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml", help="The gateway's site file.")],
    design: Annotated[
        str | None, typer.Option(metavar="HASH", help="Another stored design, by its hash or as a .json file.")
    ] = None,
    report: Annotated[Path | None, typer.Option(metavar="OUT.html", help="Write a page with the Bode plots.")] = None,
    export: Annotated[
        Path | None, typer.Option(metavar="LAW.mat", help="Write the law as state space: .mat or .json.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print everything, the law too, as JSON.")] = False,
) -> None:
    """Show the design that awaits approval, or else the running one: its modes, margins and cost."""
    from wadc.site import load_site
    from wadc.support.html import write_page
    from wadc.tools.commission.review import findings, state_space
    from wadc.tools.commission.review.chosen import choose
    from wadc.tools.commission.review.report import review_report

    site = load_site(site_file)
    refuse_overwriting([report, export], [site_file, site.control.frozen_design, Path(design) if design else None])
    if export:
        state_space.check_destination(export)
    chosen = choose(site, design)
    if export:
        state_space.export(state_space.state_space(chosen.design, site), export)
    told = review_report(chosen, site_file)
    if report:
        write_page(told, report)
    print(json.dumps(findings.to_json(chosen)) if as_json else told.text())
