"""`wadc events`."""

import json
import os
import sys
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Annotated, Any

import typer

from wadc.cli.operate import SiteFile
from wadc.cli.running import ask_gateway, state_folder
from wadc.support.errors import BadInput
from wadc.support.json import plain
from wadc.support.text import printable, utc


def events(
    site_file: SiteFile,
    trigger: Annotated[bool, typer.Option("--trigger", help="Make the running gateway record an event now.")] = False,
    reason: Annotated[str, typer.Option(help="With --trigger: why, for the record and the journal.")] = "",
    journal: Annotated[bool, typer.Option("--journal", help="List the journal's entries instead.")] = False,
    last: Annotated[int | None, typer.Option(min=1, help="List only this many of the newest.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object a line.")] = False,
) -> None:
    """List the event records, oldest first, or trigger one by hand. Listing needs no running gateway."""
    from wadc.gateway.state.journal import read_journal
    from wadc.gateway.state.layout import StatePaths

    if (trigger and (journal or last)) or (reason and not trigger):
        raise BadInput("--reason needs --trigger, which does not go with --journal or --last")
    if trigger:
        answer = ask_gateway(site_file, "trigger", {"reason": reason})
        due = f"triggered at {utc(answer['time_s'])}; `wadc events` will list the record in {answer['after_s']:g} s"
        return print(json.dumps(answer) if as_json else due)
    layout = StatePaths(state_folder(site_file, "events"))
    folder = layout.journal if journal else layout.events
    if folder.exists():
        os.listdir(folder)  # a folder that may not be read must not pass for an empty one
    rows = read_journal(folder, last) if journal else list(islice(_records(folder), last))[::-1]
    for row in rows:
        line = f"{utc(row['time_s'])}  {row['kind']:<10}  {row['text']}" + ("" if journal else f"  ({row['file']})")
        print(json.dumps(plain(row)) if as_json else printable(line))
    if not rows:
        print(f"nothing is in {folder}", file=sys.stderr)


def _records(folder: Path) -> Iterator[dict[str, Any]]:
    """Newest first."""
    from wadc.gateway.state.event_record import SUFFIX, chief_trigger, load_triggers
    from wadc.support.disk import numbered

    for _, path in reversed(numbered(folder, SUFFIX)):
        try:
            triggers = load_triggers(path)
        except BadInput as error:
            print(f"wadc: {error}", file=sys.stderr)
            continue
        each = [{"time": utc(time_s), "time_s": time_s, "kind": kind, "text": text} for time_s, kind, text in triggers]
        yield each[triggers.index(chief_trigger(triggers))] | {"file": str(path), "triggers": each}
