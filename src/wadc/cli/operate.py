"""`wadc status`, `arm` and `disarm`: they talk to the running gateway over its Unix socket."""

import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from wadc.cli.running import ask_gateway, give_order, show_status
from wadc.gateway.serve.operator.client import MAX_TEXT
from wadc.support.errors import JobFailed
from wadc.support.text import printable

SiteFile = Annotated[
    Path, typer.Argument(metavar="SITE.toml", help="The running gateway's site file, or its state folder.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the document that /api/status gives.")]
Reason = Annotated[str, typer.Option(help="Why, in your own words, for the journal.")]


def status(site_file: SiteFile, as_json: AsJson = False) -> None:
    """Show what the running gateway is doing, and why."""
    show_status(site_file, as_json)


def arm(site_file: SiteFile, reason: Reason = "") -> None:
    """Let the running gateway close the loop, and probe again by itself when it must. This also clears a trip."""
    give_order(site_file, "arm", reason)


def disarm(site_file: SiteFile, reason: Reason = "") -> None:
    """Open the loop: every setpoint goes to zero until `wadc arm`."""
    give_order(site_file, "disarm", reason[:MAX_TEXT])  # too many words must not keep the loop closed


def handover(site_file: SiteFile, reason: Reason = "") -> None:
    """Have the active gateway of a pair pass the loop to the other, without opening it. Ask on either host."""
    answer = ask_gateway(site_file, "handover", {"reason": reason}, timeout_s=15)
    print(printable(f"The gateway at {answer['active']} is active now."))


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
