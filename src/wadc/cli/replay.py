"""`wadc replay`: a recorded event through the same pipeline, writing to no actuator."""

import json
from pathlib import Path
from typing import Annotated

import typer

from wadc.support.errors import JobFailed
from wadc.support.outputs import refuse_overwriting


def replay(
    event_file: Annotated[Path, typer.Argument(metavar="EVENT", help="A file from the state folder's events/.")],
    site_file: Annotated[
        Path | None,
        typer.Option("--site", metavar="SITE.toml", help="Settings to replay with; by default those in the record."),
    ] = None,
    report: Annotated[Path | None, typer.Option(metavar="OUT.html", help="Write a page with pictures.")] = None,
    csv: Annotated[Path | None, typer.Option(metavar="OUT.csv", help="Write the frames and setpoints.")] = None,
    comtrade: Annotated[Path | None, typer.Option(metavar="OUT.cfg", help="Write them as COMTRADE.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Run an event record through the pipeline, check that it gives the same setpoints, and export it."""
    from wadc.gateway.state.event_record import load_event
    from wadc.site import load_site
    from wadc.support.html import write_page
    from wadc.support.json import plain
    from wadc.support.text import printable
    from wadc.tools.replay import export
    from wadc.tools.replay import rerun as replaying
    from wadc.tools.replay.report import event_report, to_json

    refuse_overwriting([report, csv, comtrade], [event_file, site_file])
    event = load_event(event_file)
    site = load_site(site_file) if site_file else replaying.recorded_site(event)
    # These two need no pipeline, so they come first: they work even where the replay cannot.
    written = export.export_csv(event, csv) if csv else []
    written += export.export_comtrade(event, comtrade) if comtrade else []
    if (csv or comtrade) and not written:
        raise JobFailed(f"{event_file} holds no frames to export")
    result = replaying.replay(event, site) if event.take else None
    told = event_report(event, result)
    if report:
        write_page(told, report)
        written.append(report)
    if as_json:
        print(json.dumps(plain(to_json(event, result) | {"written": written})))
    else:
        print(told.text(), *(printable(f"Wrote {path}") for path in written), sep="\n")
    if result and not result.same:
        cause = "the site file has changed" if result.changed_keys else f"it was recorded by wadc {event.release}"
        raise JobFailed(printable(f"the replay does not give the recorded result; {cause}"))
