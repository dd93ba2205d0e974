"""`wadc test-actuator`: a small open-loop probe, which an actuator at a generator must pass before arming."""

import json
import os
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from wadc.support.errors import BadInput, JobFailed

if TYPE_CHECKING:
    from wadc.site import Actuator, Site
    from wadc.tools.commission.actuator.acceptance import Acceptance


def test_actuator(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml")],
    name: Annotated[str, typer.Argument(metavar="ACTUATOR", help="The actuator's name, or its generator's.")],
    amplitude: Annotated[
        float | None,
        typer.Option(
            "--amplitude",
            "--amplitude-mw",
            help="The probe's peak, in the unit of the limit; by default a quarter of it.",
        ),
    ] = None,
    seconds: Annotated[int, typer.Option(min=20, max=600, help="How long to probe at full size.")] = 30,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask before sending power.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Probe one actuator, open loop, and measure its response. This sends real power."""
    from wadc.gateway.serve.operator import claim_actuators, tested
    from wadc.gateway.serve.operator.console import identify
    from wadc.site import load_site
    from wadc.support.json import plain
    from wadc.tools.commission.actuator.signal import Multisine

    site = load_site(site_file)
    actuator = next((each for each in site.actuators if name in (each.name, each.generator)), None)
    if actuator is None:
        names = ", ".join(each.name for each in site.actuators) or "none"
        raise BadInput(f"{site_file}: no [[actuator]] has the name or generator {name!r}; there are: {names}")
    if not actuator.generator and actuator.register_map.readback_table == "none":
        raise BadInput(f"{site_file}: {name!r} has no `generator` and no readback to measure; `wadc identify` tests it")
    probe = Multisine.for_actuator(actuator, amplitude, seconds)
    who = identify(os.getpid(), os.getuid())
    with claim_actuators([actuator]):
        _confirm(actuator, probe.peak, probe.total_s, yes)
        tested.prepare(site)
        tested.announce(site, actuator, who, f"up to ±{probe.peak:.3g} {actuator.quantity} for {probe.total_s:g} s")
        verdict = _run(site, actuator, probe.peak, seconds)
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
    path = tested.save_result(site, actuator, time.time(), who, verdict.faults, verdict.measured)
    if verdict.faults:
        raise JobFailed(f"the actuator of {name} failed its test: {verdict.faults[0]}")
    holds = "and holds until this actuator's or generator's settings change"
    _say(f"Passed. The result is in {path}, {holds if actuator.generator else 'and arming needs `wadc identify`'}.")


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _confirm(actuator: "Actuator", peak: float, seconds: float, yes: bool) -> None:
    from wadc.tools.commission.actuator.signal import survives_swapping

    coding = actuator.register_map.setpoint
    _say(
        f"This sends up to ±{peak:.3g} {actuator.quantity}, at 0.2 to 3.8 Hz, for {seconds:g} s to the actuator "
        f"{actuator.name} ({actuator.url}, unit {actuator.unit}). Ctrl-C stops it."
    )
    if not survives_swapping(coding, peak):
        _say(
            "If word_order is wrong, this int32 setpoint asks for the device's full range until the test stops itself."
        )
    elif coding.width == 2:
        _say("If nothing responds, it tries once more with the two words swapped.")
    if not yes:
        print(f"Type {actuator.generator or actuator.name} to go on: ", end="", file=sys.stderr, flush=True)
        answer = ""
        with suppress(UnicodeError, OSError):
            answer = sys.stdin.readline() if sys.stdin else ""
        if answer.strip() not in {actuator.name, actuator.generator}:
            raise JobFailed("not confirmed, so nothing was sent; --yes skips the question")


def _run(site: "Site", actuator: "Actuator", peak: float, seconds: float) -> "Acceptance":
    import asyncio

    from wadc.gateway.host import logs
    from wadc.tools.commission.actuator.trial import try_actuator

    async def until_signalled() -> "Acceptance":
        task = asyncio.create_task(try_actuator(site, actuator, peak, seconds, _say))
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            # Only the first counts: a second would cut the last zero short.
            asyncio.get_running_loop().add_signal_handler(number, lambda: task.cancelling() or task.cancel())
        try:
            return await task
        except asyncio.CancelledError:
            raise JobFailed("interrupted; the test says nothing") from None

    logs.configure("text", "error")
    return asyncio.run(until_signalled())
