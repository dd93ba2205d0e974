"""`wadc identify` and `wadc approve`: commissioning through the running gateway."""

import json
from pathlib import Path
from typing import Annotated

import typer

from wadc.cli.operate import Reason, SiteFile, asking
from wadc.cli.running import ask_gateway
from wadc.support.errors import BadInput, JobFailed


def identify(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml", help="The running gateway's site file.")],
    seconds: Annotated[
        int | None,
        typer.Option(min=30, max=1800, help="How long to probe. By default 180, or up to 1200 if the model needs it."),
    ] = None,
    actuator: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Probe only this one; may be repeated. Feedback then uses no other."),
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask before moving the actuators.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Have the running gateway test and probe its actuators, and keep the measured model. This moves real power."""
    from wadc.site import load_site
    from wadc.tools.commission.identification import result_json, result_lines
    from wadc.tools.commission.ordering import order

    site = load_site(site_file)
    known = [each.name for each in site.actuators]
    if unknown := [name for name in actuator or [] if name not in known]:
        raise BadInput(f"--actuator {unknown[0]!r}: the site file has {', '.join(known) or 'no actuator'}")
    if site.gateway.mode != "control":
        raise BadInput(f'a probe needs [gateway] mode = "control", and the site file has "{site.gateway.mode}"')
    try:
        answer = order(site, "identify", {"seconds": seconds, "actuators": actuator or []}, asking("yes", yes))
    except KeyboardInterrupt:
        raise JobFailed("interrupted: the gateway stops the probe, and keeps the model that it had") from None
    print(json.dumps(result_json(answer)) if as_json else "\n".join(result_lines(answer)))


def approve(
    site_file: SiteFile,
    digest: Annotated[str, typer.Argument(metavar="HASH", help="The design's hash, as `wadc review` shows it.")],
    reason: Reason = "",
    revoke: Annotated[bool, typer.Option("--revoke", help="Withdraw its approval, which opens the loop.")] = False,
) -> None:
    """Let a proposed design run, on a site with [control] approval = true, or withdraw that approval."""
    from wadc.support.text import printable

    arguments = {"hash": digest.strip(), "reason": reason}
    answer = ask_gateway(site_file, "revoke" if revoke else "approve", arguments, timeout_s=15)
    if revoke:
        print(f"Design {answer['hash']} is no longer approved. The loop stays open until a design is.")
        if answer["paired"]:
            print("The standby knows this once `wadc status` shows that the pair is ready.")
        return
    when = "for as long as it harms no mode" if answer["armed"] else "once the gateway is armed"
    print(printable(f"Design {answer['hash']} is approved. It runs on {', '.join(answer['actuators'])} {when}."))
