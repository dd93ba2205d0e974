"""A study on an emulated grid, as a report and as JSON."""

import math
from functools import partial
from pathlib import Path
from typing import Any

from wadc.controller.design.paper import damping_ratio
from wadc.emulator.linear import TrueMode
from wadc.estimator.modes import Mode, json_number
from wadc.support.report import Finding, Report, Section
from wadc.support.tables import TextTable
from wadc.tools.commission.review.report import limits_text
from wadc.tools.study import figures, responses
from wadc.tools.study.case import Study
from wadc.tools.study.emulated import OUT_OF_STEP, FinishedStudy
from wadc.tools.study.outcome import Outcome
from wadc.tools.study.planning.report import swing_sentences

MODE_HEADER = (
    *("True Hz", "Damping %", "Settles s", "Estimated Hz", "Estimated %"),
    *("With control, Hz", "With control, %", "Settles s", "Takes part"),
)


def study_report(finished: FinishedStudy, for_page: bool) -> Report:
    """The contingency is simulated to its end only for a page, since that takes seconds."""
    study, verdict, grid = finished.study, finished.study.verdict, finished.study.case.grid
    headline = "The design is made from simulated data, and judged on the true grid."
    report = Report(f"Damping study of {Path(grid.name).name}", headline, {"Grid": grid.name})
    report.summary.blocks += findings(finished)
    report.summary.facts(_design_facts(study))
    report.section("Conditions").facts(_settings(study))

    section = report.section("Modes")
    failing = [k for k, outcome in enumerate(verdict.modes) if outcome.closed in verdict.still_critical]
    section.table(_mode_table(study, verdict.modes), marked=failing, if_empty="No mode is in the band.")
    section.plot(
        partial(figures.eigenvalues, study),
        "Eigenvalues without and with control. A swing mode in the shaded region is critical.",
    )
    report.section("Modes outside the band", page_only=True).table(_mode_table(study, verdict.local_modes))
    if verdict.modes:
        report.section("Participation").plot(
            partial(figures.participation, study),
            "Each machine's share in each true mode. A star marks one with an actuator that acts.",
        )
        report.section("Ringdowns").plot(
            partial(figures.ringdowns, study),
            "Each mode is started by a short pulse, with no noise. Shown is the machine that swings most. "
            f"The dotted line is at {study.case.limits.max_settling_s:g} s.",
        )
    if study.case.events and for_page:
        _contingency(report.section("The contingency", page_only=True), study)
    return report


def findings(finished: FinishedStudy) -> list[Finding]:
    """What a reader should know first."""
    study = finished.study
    found = [Finding(conclusion(study), warning=not study.verdict.meets_limits)]
    if not finished.stays_in_step:
        found.append(Finding(f"But it never gets there: {OUT_OF_STEP}.", warning=True))
    if change := _damping_change(study):
        found.append(Finding(change))
    if finished.on_true_grid and study.verdict.stable and (swing := swing_sentences(finished.on_true_grid)):
        found.append(Finding(" ".join(swing)))
    return found


def _damping_change(study: Study) -> str:
    """Of each mode that is critical without control or with it, or else of the weakest."""
    limits, modes = study.case.limits, study.verdict.modes
    told = [each for each in modes if each.open.is_critical(limits) or each.closed in study.verdict.still_critical]
    if not (told := told or sorted(modes, key=lambda each: each.true.damping_pct)[:1]):
        return ""
    if not study.proposal.design:
        figures_pct = (f"{each.true.damping_pct:.1f} % at {each.true.frequency_hz:.2f} Hz" for each in told)
        return f"The damping is {'; '.join(figures_pct)}."
    changes = (
        f"from {each.true.damping_pct:.1f} % to {each.closed.damping_pct:.1f} % at {each.true.frequency_hz:.2f} Hz"
        for each in told
    )
    return f"Control takes the damping {'; '.join(changes)}."


def _contingency(section: Section, study: Study) -> None:
    case, design = study.case, study.proposal.design
    without, controlled = responses.contingency(case, None), responses.contingency(case, design) if design else None
    for label, response in (("Without control", without), ("With control", controlled)):
        if response and not response.in_step:
            section.finding(f"{label}, the machines fall out of step after {response.time_s[-1]:.1f} s.", warning=True)
    section.plot(
        partial(figures.contingency, study, without, controlled),
        "On the nonlinear grid, with the actuators' limits and the design for the grid that is left.",
    )


def _settings(study: Study) -> dict[str, str]:
    case = study.case
    return {
        "Grid": f"{case.grid.name}, {len(case.grid.names)} machines",
        "After": "; ".join(str(event) for event in case.schedule),
        "Method": case.method,
        "Data": f"{case.window_s:g} s at {case.rate_hz:g} frames a second, PMU noise {case.conditions.pmu_noise:g}, "
        f"seed {case.seed}",
        "Loop": f"{1000 * case.delay_s:g} ms of delay, {case.conditions.lag_s:g} s of actuator lag",
        "Probe": "" if case.grid.has_shaft_actuators else f"{case.probe_s:g} s, on all actuators at once",
        "No PMU": ", ".join(case.no_pmu),
        "No actuator": ", ".join(case.no_actuator),
        "Limits": limits_text(case.limits),
    }


def _design_facts(study: Study) -> dict[str, str]:
    verdict, margin_s = study.verdict, study.verdict.delay_margin_s
    facts = {
        "Actuators": ", ".join(study.actuators) or "none",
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
    return facts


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


def _mode_table(study: Study, outcomes: list[Outcome]) -> TextTable:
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


def finished_json(finished: FinishedStudy) -> dict[str, Any]:
    sentences = " ".join(finding.text for finding in findings(finished))
    return to_json(finished.study) | {"conclusion": sentences, "stays_in_step": finished.stays_in_step}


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
        "generators": list(study.actuators),
        "actuators": list(study.actuators),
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
