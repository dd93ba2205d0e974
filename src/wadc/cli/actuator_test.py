"""`wadc test-actuator`: a small open-loop probe, which an actuator must pass before the gateway writes to it."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from wadc.cli.operate import asking
from wadc.support.errors import BadInput, JobFailed


def test_actuator(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml")],
    name: Annotated[str, typer.Argument(metavar="ACTUATOR", help="The actuator's name, or its generator's.")],
    amplitude: Annotated[
        float | None,
        typer.Option(
            "--amplitude",
            "--amplitude-mw",
            help="The probe's peak, in the unit of the limit; by default 25 % of it at a generator, else 5 %.",
        ),
    ] = None,
    seconds: Annotated[int, typer.Option(min=20, max=600, help="How long to probe at full size.")] = 30,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask before sending power.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Probe one actuator, open loop, and measure its response. This sends real power."""
    from wadc.gateway.serve.operator.tested import result_path
    from wadc.site import load_site
    from wadc.support.json import plain
    from wadc.tools.commission.actuator_test import run_test

    site = load_site(site_file)
    actuator = next((each for each in site.actuators if name in (each.name, each.generator)), None)
    if actuator is None:
        names = ", ".join(each.name for each in site.actuators) or "none"
        raise BadInput(f"{site_file}: no [[actuator]] has the name or generator {name!r}; there are: {names}")
    confirm = asking(actuator.generator or actuator.name, yes, actuator.name)
    verdict = run_test(site, actuator, amplitude, seconds, confirm)
    if as_json:
        result = {
            "actuator": actuator.name,
            "generator": actuator.generator,
            "passed": not verdict.faults,
            "faults": verdict.faults,
            "notes": verdict.notes,
        }
        print(json.dumps(plain(result | verdict.measured)))
    else:
        print("\n".join(verdict.lines()))
    if verdict.faults:
        raise JobFailed(f"the actuator of {name} failed its test: {verdict.faults[0]}")
    holds = "holds until this actuator's or generator's settings change"
    then = holds if actuator.generator else "arming needs `wadc identify`"
    print(f"Passed. The result is in {result_path(site, actuator.name)}, and {then}.", file=sys.stderr)
