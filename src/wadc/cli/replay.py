"""`wadc replay`: a recorded event through the same pipeline, writing to no actuator."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from wadc.support.errors import JobFailed
from wadc.support.outputs import refuse_overwriting

if TYPE_CHECKING:
    from wadc.gateway.state.event_record import Event
    from wadc.tools.replay.rerun import Replay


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
    from wadc.support.json import plain
    from wadc.support.text import printable
    from wadc.tools.replay import export
    from wadc.tools.replay import rerun as replaying

    refuse_overwriting([report, csv, comtrade], [event_file, site_file])
    event = load_event(event_file)
    site = load_site(site_file) if site_file else replaying.recorded_site(event)
    # These two need no pipeline, so they come first: they work even where the replay cannot.
    written = export.export_csv(event, csv) if csv else []
    written += export.export_comtrade(event, comtrade) if comtrade else []
    if (csv or comtrade) and not written:
        raise JobFailed(f"{event_file} holds no frames to export")
    result = replaying.replay(event, site) if event.take else None
    if report:
        from wadc.tools.replay.report import write_report

        write_report(report, event, result)
        written.append(report)
    if as_json:
        print(json.dumps(plain(_document(event, result) | {"written": written})))
    else:
        for line in _lines(event, result) + [f"Wrote {path}" for path in written]:
            print(printable(line))
    if result and not result.same:
        cause = "the site file has changed" if result.changed_keys else f"it was recorded by wadc {event.release}"
        raise JobFailed(printable(f"the replay does not give the recorded result; {cause}"))


def _document(event: "Event", result: "Replay | None") -> dict[str, Any]:
    document = {"triggers": [each._asdict() for each in event.triggers], "complete": event.complete}
    document["signals"] = len(event.signals.names) if event.signals else 0
    if event.take and result:
        peaks = dict(zip(event.take.actuators, abs(event.take.calls["mw"]).max(axis=0, initial=0.0), strict=True))
        document |= {"frames": len(event.take.frames), "peaks": peaks}
        document |= {"same": result.same, "error_mw": result.error_mw, "changed_keys": result.changed_keys}
        document |= {"states": [each._asdict() for each in event.take.changes]}
        document |= {"replayed_states": [each._asdict() for each in result.changes]}
    return document


def _lines(event: "Event", result: "Replay | None") -> list[str]:
    from wadc.support.text import utc
    from wadc.tools.replay.rerun import recorded_site, verdict

    zero_s, document = event.triggers[0].time_s, _document(event, result)
    lines = [f"{utc(each.time_s)} {each.kind}: {each.text}" for each in event.triggers]
    if not event.complete:
        lines.append("The record stops early: the gateway ended, or the record reached its size limit.")
    if event.signals:
        lines.append(f"{len(event.signals.time_s)} samples of {len(event.signals.names)} monitored signals.")
    if not (event.take and result):
        return [*lines, "It holds no feedback signals, so there are no setpoints to replay."]
    units = {actuator.name: actuator.quantity for actuator in recorded_site(event).actuators}
    peaks = ", ".join(f"{name} {peak:.3g} {units[name]}" for name, peak in document["peaks"].items() if peak)
    lines.append(f"{document['frames']} frames; largest setpoints: {peaks or 'none'}.")
    lines += [f"{each.time_s - zero_s:+.2f} s {each.state}: {each.reason}" for each in event.take.changes]
    lines += [verdict(result, zero_s), *result.changed_keys]
    if not result.same:
        lines += [f"replayed: {each.time_s - zero_s:+.2f} s {each.state}: {each.reason}" for each in result.changes]
    return lines
