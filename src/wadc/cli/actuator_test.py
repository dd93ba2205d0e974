"""`wadc test-actuator`: a small open-loop probe, which an actuator must pass before the gateway can be armed."""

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
    from wadc.commission.actuator.acceptance import Acceptance
    from wadc.site import Actuator, Site


def test_actuator(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml")],
    generator: Annotated[str, typer.Argument(metavar="GENERATOR", help="Whose actuator to test.")],
    amplitude_mw: Annotated[
        float | None, typer.Option(help="The probe's peak; by default a quarter of the actuator's smaller limit.")
    ] = None,
    seconds: Annotated[int, typer.Option(min=20, max=600, help="How long to probe at full size.")] = 30,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask before sending power.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Probe one actuator, open loop, and measure its sign, gain and lag from the PMUs. This sends real power."""
    from wadc.commission.actuator.signal import Probe
    from wadc.gateway.operator import claim_actuators, tested
    from wadc.gateway.operator.console import identify
    from wadc.site import load_site
    from wadc.support.json import plain

    site = load_site(site_file)
    actuator = next((each for each in site.actuators if generator in (each.name, each.generator)), None)
    if actuator is None:
        names = ", ".join(each.generator for each in site.actuators if each.generator) or "none"
        raise BadInput(f"{site_file}: no [[actuator]] has generator = {generator!r}; those that have one: {names}")
    if not actuator.generator:
        raise BadInput(f"{site_file}: {generator!r} has no `generator` to be measured at; `wadc identify` tests it")
    probe = Probe.for_actuator(actuator, amplitude_mw, seconds)
    who = identify(os.getpid(), os.getuid())
    with claim_actuators([actuator]):
        _confirm(actuator, probe.peak_mw, probe.total_s, yes)
        tested.prepare(site)
        tested.announce(site, actuator, who, f"up to ±{probe.peak_mw:.3g} MW for {probe.total_s:g} s")
        verdict = _run(site, actuator, probe.peak_mw, seconds)
    if as_json:
        result = {
            "generator": generator,
            "passed": not verdict.faults,
            "faults": verdict.faults,
            "notes": verdict.notes,
        }
        print(json.dumps(plain(result | verdict.measured)))
    else:
        print("\n".join(verdict.lines()))
    path = tested.save_result(site, actuator, time.time(), who, verdict.faults, verdict.measured)
    if verdict.faults:
        raise JobFailed(f"the actuator of {generator} failed its test: {verdict.faults[0]}")
    _say(f"Passed. The result is in {path}, and holds until this actuator's or generator's settings change.")


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _confirm(actuator: "Actuator", peak_mw: float, seconds: float, yes: bool) -> None:
    from wadc.commission.actuator.signal import survives_swapping

    coding = actuator.register_map.setpoint
    _say(
        f"This sends up to ±{peak_mw:.3g} MW, at 0.2 to 3.8 Hz, for {seconds:g} s to the actuator of "
        f"{actuator.generator} ({actuator.url}, unit {actuator.unit}). Ctrl-C stops it."
    )
    if not survives_swapping(coding, peak_mw):
        _say(
            "If word_order is wrong, this int32 setpoint asks for the device's full range until the test stops itself."
        )
    elif coding.width == 2:
        _say("If nothing responds, it tries once more with the two words swapped.")
    if not yes:
        print(f"Type {actuator.generator} to go on: ", end="", file=sys.stderr, flush=True)
        answer = ""
        with suppress(UnicodeError, OSError):
            answer = sys.stdin.readline() if sys.stdin else ""
        if answer.strip() != actuator.generator:
            raise JobFailed("not confirmed, so nothing was sent; --yes skips the question")


def _run(site: "Site", actuator: "Actuator", peak_mw: float, seconds: float) -> "Acceptance":
    import asyncio

    from wadc.commission.actuator.trial import try_actuator
    from wadc.gateway.host import logs

    async def until_signalled() -> "Acceptance":
        task = asyncio.create_task(try_actuator(site, actuator, peak_mw, seconds, _say))
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            # Only the first counts: a second would cut the last zero short.
            asyncio.get_running_loop().add_signal_handler(number, lambda: task.cancelling() or task.cancel())
        try:
            return await task
        except asyncio.CancelledError:
            raise JobFailed("interrupted; the test says nothing") from None

    logs.configure("text", "error")
    return asyncio.run(until_signalled())
