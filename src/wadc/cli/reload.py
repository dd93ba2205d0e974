"""`wadc reload`."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from wadc.cli.operate import Reason
from wadc.support.errors import JobFailed
from wadc.support.text import printable

PATIENCE_S = 60.0  # for a large file, and servers that start


def reload(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml", help="The file that the gateway runs from.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would change.")] = False,
    yes: Annotated[
        bool, typer.Option("--yes", "-y", help="At a terminal, do not ask before opening the loop.")
    ] = False,
    delete: Annotated[
        bool,
        typer.Option(
            "--delete", help="Agree that much of the archive or record is deleted, if the limits call for it."
        ),
    ] = False,
    reason: Reason = "",
    as_json: Annotated[bool, typer.Option("--json", help="Print the changes as JSON.")] = False,
) -> None:
    """Make the running gateway take its edited site file. A file with a fault changes nothing."""
    from wadc.gateway.serve.operator.client import NoGateway, ask
    from wadc.gateway.state.layout import StatePaths
    from wadc.site.advice import advice
    from wadc.site.load import read_site

    site, digest = read_site(site_file)
    socket = StatePaths(site.gateway.state_dir).socket
    try:
        answer = ask(socket, "reload", {"hash": digest, "dry_run": True}, timeout_s=PATIENCE_S)
    except NoGateway as error:
        raise JobFailed(f"{error}; a new state_dir takes a restart") from None
    for line in [] if as_json else answer["changes"] or ["no key has changed"]:
        print(printable(line), flush=True)
    for line in [*advice(site), *answer["notes"], *(f"after this reload {why}" for why in answer["opens"])]:
        print(printable(f"warning: {line}"), file=sys.stderr, flush=True)
    if loss := answer.get("deletes"):
        unless = "" if delete else "; it is kept unless you agree, with --delete"
        print(f"warning: this would delete {loss}{unless}", file=sys.stderr, flush=True)
    if not dry_run:
        asks = not yes and sys.stdin and sys.stdin.isatty()
        if loss and asks and not delete:
            delete = typer.confirm("Delete it?", err=True)
        if answer["opens"] and asks and not typer.confirm("Reload?", err=True):
            raise JobFailed("not confirmed, so nothing has changed")
        arguments = {"hash": digest, "may_open": bool(answer["opens"]), "may_delete": bool(loss and delete)}
        arguments["reason"] = reason
        answer = ask(socket, "reload", arguments, timeout_s=PATIENCE_S)
    outcome = "a dry run: nothing has changed" if dry_run else f"reloaded; the file's SHA-256 is {digest}"
    print(json.dumps(answer) if as_json else outcome)
