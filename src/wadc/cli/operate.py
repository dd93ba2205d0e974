"""`wadc status`, `arm` and `disarm`: they talk to the running gateway over its Unix socket."""

import json
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from wadc.support.errors import BadInput, JobFailed

SiteFile = Annotated[
    Path, typer.Argument(metavar="SITE.toml", help="The running gateway's site file, or its state folder.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the document that /api/status gives.")]
Reason = Annotated[str, typer.Option(help="Why, in your own words, for the journal.")]


def status(site_file: SiteFile, as_json: AsJson = False) -> None:
    """Show what the running gateway is doing, and why."""
    from wadc.gateway.serve.operator.summary import summary

    document = ask_gateway(site_file, "status")
    print(json.dumps(document) if as_json else "\n".join(summary(document)))


def arm(site_file: SiteFile, reason: Reason = "") -> None:
    """Let the running gateway close the loop. This also clears a trip."""
    _order(site_file, "arm", reason)


def disarm(site_file: SiteFile, reason: Reason = "") -> None:
    """Open the loop: every setpoint goes to zero until `wadc arm`."""
    from wadc.gateway.serve.operator.console import MAX_TEXT

    _order(site_file, "disarm", reason[:MAX_TEXT])  # too many words must not keep the loop closed


def _order(site_file: Path, command: str, reason: str) -> None:
    from wadc.gateway.serve.operator.summary import headline

    print(headline(ask_gateway(site_file, command, {"reason": reason})))


def asking(word: str, yes: bool, *synonyms: str) -> Callable[[str], None]:
    """What shows an announcement, and raises unless the user types `word` or has said `--yes`."""

    def confirm(announcement: str) -> None:
        print(announcement, file=sys.stderr, flush=True)
        if not yes:
            print(f"Type {word} to go on: ", end="", file=sys.stderr, flush=True)
            answer = ""
            with suppress(UnicodeError, OSError):
                answer = sys.stdin.readline() if sys.stdin else ""
            if answer.strip().lower() not in [each.lower() for each in (word, *synonyms)]:
                raise JobFailed("not confirmed, so nothing was sent; --yes skips the question")

    return confirm


def ask_gateway(site_file: Path, command: str, *more: Any, **options: Any) -> dict[str, Any]:
    """`console.ask`, at the socket of this site file or state folder."""
    from wadc.gateway.serve.operator.console import ask
    from wadc.gateway.state.layout import StatePaths

    return ask(StatePaths(state_folder(site_file, command)).socket, command, *more, **options)


def state_folder(site_file: Path, command: str) -> Path:
    from wadc.site import load_site

    try:
        return site_file if os.path.isdir(site_file) else load_site(site_file).gateway.state_dir
    except BadInput as error:
        # A site file that is half edited must not stand in the way of disarming.
        raise BadInput(f"{error}\n`wadc {command}` also takes the state folder in place of the site file") from None
