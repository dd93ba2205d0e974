"""What `wadc identify` shows of the model that the gateway has measured."""

from collections.abc import Iterator
from typing import Any

from wadc.support.tables import TextTable
from wadc.support.text import printable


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
    yield from ["", "The model is stored. `wadc review` shows the design made on it."]
