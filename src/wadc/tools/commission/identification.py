"""The caller's end of `wadc identify`: what it says before a probe, and what it shows during and after it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from wadc.gateway.serve.operator.console import ask
from wadc.site import Site
from wadc.support.errors import BadInput
from wadc.support.progress import progress
from wadc.support.tables import TextTable
from wadc.support.text import printable


def announcement(site: Site, names: list[str], seconds: int) -> str:
    known = {actuator.name: actuator for actuator in site.actuators}
    if unknown := [name for name in names if name not in known]:
        raise BadInput(f"--actuator {unknown[0]!r}: the site file has {', '.join(known) or 'no actuator'}")
    if site.gateway.mode != "control":
        raise BadInput(f'a probe needs [gateway] mode = "control", and the site file has "{site.gateway.mode}"')
    chosen = ", ".join(f"{name} (limit {known[name].maximum:g} {known[name].quantity})" for name in names or known)
    return (
        f"This moves {chosen} for a little over {seconds} s, gently enough that the grid swings about twice as much "
        "as usual. The loop is open meanwhile. Ctrl-C or `wadc disarm` stops it."
    )


def run_probe(socket: Path, seconds: int, names: list[str]) -> dict[str, Any]:
    """The gateway probes for as long as this call waits for it."""
    with progress("starting", 1.0) as advance:
        done = 0.0

        def show(news: dict[str, Any]) -> None:
            nonlocal done
            before, done = done, max(done, news.get("share", 0.0))
            advance(done - before, printable(news["doing"]))

        return ask(socket, "identify", {"seconds": seconds, "actuators": names}, show, timeout_s=15)


def result_json(answer: dict[str, Any]) -> dict[str, Any]:
    """An actuator counts as identified only if its readback follows too."""
    actuators = []
    for actuator in answer["report"]["actuators"]:
        readback = answer["readbacks"].get(actuator["name"])
        fault = readback["fault"] if readback else ""
        verdict = {"identified": actuator["identified"] and not fault, "reason": actuator["reason"] or fault}
        actuators.append(
            actuator | verdict | {"readback": readback and {key: readback[key] for key in ("lag_s", "dead_time_s")}}
        )
    return answer["report"] | {"actuators": actuators}


def result_lines(answer: dict[str, Any]) -> Iterator[str]:
    result = result_json(answer)
    yield f"Probed for {result['seconds']:.0f} s; the grid swung {result['swing_ratio']:.1f} times as much as usual."
    yield (
        f"On data that it was not fitted to, the model predicts {result['prediction_pct']:.0f} % of the swing a second "
        f"ahead. The setpoints alone explain {result['response_pct']:.0f} %; the rest is mostly ambient."
    )
    rows: list[tuple[str, ...]] = [
        (f"{mode['frequency_hz']:.3f}", f"{mode['damping_pct']:.1f} ± {mode['damping_error_pct']:.1f}", mode["signal"])
        for mode in result["modes"]
    ]
    yield from ["", *map(printable, TextTable(("Mode, Hz", "Damping, %", "Largest at"), rows).lines())]
    for actuator in result["actuators"]:
        yield ""
        if not actuator["identified"]:
            yield printable(f"{actuator['name']}: NOT identified, so feedback will not move it: {actuator['reason']}")
            continue
        lag = "unknown" if actuator["lag_s"] is None else f"{1000 * actuator['lag_s']:.0f} ms"
        if readback := actuator["readback"]:
            lag += f" by the PMUs, {1000 * (readback['lag_s'] + readback['dead_time_s']):.0f} ms by its readback"
        yield printable(
            f"{actuator['name']}: probed with {actuator['probe_rms']:.3g} {actuator['unit']} rms; lag {lag}"
        )
        effects: list[tuple[str, ...]] = [
            (
                f"{each['frequency_hz']:.3f}",
                f"{100 * each['share']:.0f}",
                f"{each['phase_deg']:+.0f}",
                f"{each['coherence']:.2f}",
            )
            for each in actuator["modes"]
        ]
        table = TextTable(("Mode, Hz", "Effect, % of the best", "Phase, °", "Coherence"), effects)
        yield from (f"  {line}" for line in table.lines())
    yield from ["", "The model is stored, and counts as the actuator test. `wadc review` shows the design made on it."]
