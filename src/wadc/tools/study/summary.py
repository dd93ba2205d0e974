"""A study in words, tables and JSON, for the terminal and the report alike."""

import math
from typing import Any

from wadc.controller.design.paper import damping_ratio
from wadc.emulator.linear import TrueMode
from wadc.estimator.modes import Mode, json_number
from wadc.support.tables import TextTable
from wadc.support.text import printable
from wadc.tools.study.case import Study
from wadc.tools.study.outcome import Outcome

MODE_HEADER = (
    *("True Hz", "True ζ %", "Settles s", "Estimated Hz", "Estimated ζ %"),
    *("Closed Hz", "Closed ζ %", "Closed settles s", "Takes part"),
)


def settings(study: Study) -> dict[str, str]:
    case = study.case
    facts = {
        "Grid": f"{case.grid.name}, {len(case.grid.names)} machines",
        "After": "; ".join(str(event) for event in case.schedule),
        "Method": case.method,
        "Data": f"{case.window_s:g} s at {case.rate_hz:g} frames a second, PMU noise {case.conditions.pmu_noise:g}, "
        f"seed {case.seed}",
        "Loop": f"{1000 * case.delay_s:g} ms of delay, {case.conditions.lag_s:g} s of actuator lag",
        "Probe": "" if case.grid.has_shaft_actuators else f"{case.probe_s:g} s, on all actuators at once",
        "No PMU": ", ".join(case.no_pmu),
        "No actuator": ", ".join(case.no_actuator),
        "Limits": f"{case.limits.min_damping_pct:g} % and {case.limits.max_settling_s:g} s, "
        f"from {case.limits.band_hz[0]:g} to {case.limits.band_hz[1]:g} Hz",
    }
    return {name: text for name, text in facts.items() if text}


def findings(study: Study) -> dict[str, str]:
    verdict, margin_s = study.verdict, study.verdict.delay_margin_s
    facts = {
        "Actuators": ", ".join(generators(study)) or "none",
        "Design": study.proposal.reason,
        "Delay margin": "" if margin_s is None else f"{1000 * margin_s:.0f} ms more, on the true grid",
    }
    if verdict.local_modes:
        before = min(outcome.true.damping_pct for outcome in verdict.local_modes)
        after = min(outcome.closed.damping_pct for outcome in verdict.local_modes)
        facts["Outside the band"] = f"the least damping of a mode goes from {before:.1f} % to {after:.1f} %"
    if verdict.bystanders:
        slow = ", ".join(f"{mode.frequency_hz:.2f} Hz at {mode.damping_pct:.0f} %" for mode in verdict.bystanders)
        facts["Not judged"] = f"{slow}: of governors or exciters, in which no machines swing against each other"
    return {name: text for name, text in facts.items() if text}


def conclusion(study: Study) -> str:
    verdict, loop = study.verdict, "With control" if study.proposal.design else "Without control"
    if not verdict.stable:
        pole = verdict.closed_poles[verdict.closed_poles.real.argmax()]
        hertz = abs(pole.imag) / math.tau
        return f"{loop}, the true grid is UNSTABLE: a pole at {hertz:.2f} Hz grows by {pole.real:.3f} 1/s."
    if verdict.still_critical:
        failing = "; ".join(
            f"{mode.frequency_hz:.2f} Hz has {mode.damping_pct:.1f} % and settles in {seconds(mode.settling_s)} s"
            for mode in verdict.still_critical
        )
        return f"{loop}, the true grid misses the limits: {failing}."
    return f"{loop}, every swing mode of the true grid in the band meets both limits."


def generators(study: Study) -> tuple[str, ...]:
    return study.proposal.design.actuators if study.proposal.design else ()


def mode_table(study: Study, outcomes: list[Outcome]) -> TextTable:
    rows: list[tuple[str, ...]] = []
    for outcome in outcomes:
        shares = list(participation(study, outcome.true).items())[:3]
        estimated = outcome.estimated
        rows.append(
            (
                *_cells(outcome.open),
                *(_cells(estimated)[:2] if estimated else ("not seen", "")),
                *_cells(outcome.closed),
                ", ".join(f"{name} {share:.2f}" for name, share in shares),
            )
        )
    return TextTable(MODE_HEADER, rows)


def participation(study: Study, mode: TrueMode) -> dict[str, float]:
    """The largest first."""
    return {study.case.grid.names[i]: round(float(mode.participation[i]), 4) for i in (-mode.participation).argsort()}


def seconds(settling_s: float) -> str:
    return f"{settling_s:.1f}" if math.isfinite(settling_s) else "∞"


def to_text(study: Study) -> str:
    def listed(facts: dict[str, str]) -> list[str]:
        return [f"{name + ':':18}{printable(text)}" for name, text in facts.items()]

    modes = mode_table(study, study.verdict.modes).lines() if study.verdict.modes else ["No mode is in the band."]
    return "\n".join([*listed(settings(study)), "", *modes, "", *listed(findings(study)), "", conclusion(study)])


def to_json(study: Study) -> dict[str, Any]:
    case, verdict, design = study.case, study.verdict, study.proposal.design
    document = {
        "grid": case.grid.name,
        "method": case.method,
        "events": list(case.events),
        "window_s": case.window_s,
        "delay_s": case.delay_s,
        "lag_s": case.conditions.lag_s,
        "seed": case.seed,
        "modes": [_outcome_json(study, outcome) for outcome in verdict.modes],
        "modes_outside_band": [_outcome_json(study, outcome) for outcome in verdict.local_modes],
        "estimated_modes": [mode.to_json(case.limits) for mode in study.proposal.modes],
        "generators": list(generators(study)),
        "actuators": list(generators(study)),
        "delay_margin_s": verdict.delay_margin_s,
        "stable": verdict.stable,
        "meets_limits": verdict.meets_limits,
        "conclusion": conclusion(study),
        "reason": study.proposal.reason,
        "design": design and design.summary(),
    }
    if (poles := study.proposal.poles_under_delay) is not None:
        low_hz, high_hz = case.limits.band_hz
        in_band = poles[(poles.imag >= math.tau * low_hz) & (poles.imag <= math.tau * high_hz)]
        document["estimated_poles_under_delay"] = [
            {"frequency_hz": float(pole.imag / math.tau), "damping_pct": float(100 * damping_ratio(pole))}
            for pole in in_band[in_band.imag.argsort()]
        ]
    return document


def _outcome_json(study: Study, outcome: Outcome) -> dict[str, Any]:
    return {
        "frequency_hz": outcome.true.frequency_hz,
        "damping_pct": outcome.true.damping_pct,
        "settling_s": json_number(outcome.true.settling_s),
        "critical": outcome.open.is_critical(study.case.limits),
        "kind": "natural",
        "participation": participation(study, outcome.true),
        "estimated_frequency_hz": outcome.estimated and outcome.estimated.frequency_hz,
        "estimated_damping_pct": outcome.estimated and outcome.estimated.damping_pct,
        "closed_loop_frequency_hz": outcome.closed.frequency_hz,
        "closed_loop_damping_pct": outcome.closed.damping_pct,
        "closed_loop_settling_s": json_number(outcome.closed.settling_s),
    }


def _cells(mode: Mode) -> tuple[str, str, str]:
    return f"{mode.frequency_hz:.3f}", f"{mode.damping_pct:.1f}", seconds(mode.settling_s)
