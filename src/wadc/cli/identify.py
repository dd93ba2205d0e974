"""`wadc identify` and `wadc approve`: commissioning through the running gateway."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from wadc.cli.operate import Reason, SiteFile, ask_gateway
from wadc.support.errors import JobFailed


def identify(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml", help="The running gateway's site file.")],
    seconds: Annotated[int, typer.Option(min=30, max=1800, help="How long to probe, once its size is found.")] = 180,
    actuator: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Probe only this one; may be repeated. Feedback then uses no other."),
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask before moving the actuators.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Have the running gateway probe its actuators, and keep the measured model. This moves real power."""
    from wadc.gateway.state.layout import StatePaths
    from wadc.site import load_site
    from wadc.tools.commission.identification import announcement, result_json, result_lines, run_probe

    site = load_site(site_file)
    print(announcement(site, actuator or [], seconds), file=sys.stderr)
    if not yes:
        print("Type yes to go on: ", end="", file=sys.stderr, flush=True)
        if sys.stdin is None or sys.stdin.buffer.readline().strip().lower() != b"yes":
            raise JobFailed("not confirmed, so nothing was sent; --yes skips the question")
    try:
        answer = run_probe(StatePaths(site.gateway.state_dir).socket, seconds, actuator or [])
    except KeyboardInterrupt:
        raise JobFailed("interrupted: the gateway stops the probe, and keeps the model that it had") from None
    print(json.dumps(result_json(answer)) if as_json else "\n".join(result_lines(answer)))


def approve(
    site_file: SiteFile,
    digest: Annotated[str, typer.Argument(metavar="HASH", help="The design's hash, as `wadc review` shows it.")],
    reason: Reason = "",
) -> None:
    """Let a proposed design run, on a site with [control] approval = true."""
    from wadc.support.text import printable

    answer = ask_gateway(site_file, "approve", {"hash": digest.strip(), "reason": reason}, timeout_s=15)
    when = "for as long as it harms no mode" if answer["armed"] else "once the gateway is armed"
    print(printable(f"Design {answer['hash']} is approved. It runs on {', '.join(answer['actuators'])} {when}."))
