"""A planning study, as a report and as JSON."""

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import Any

from wadc.estimator.modes import Mode
from wadc.support.json import plain
from wadc.support.report import Finding, Report
from wadc.support.tables import TextTable, cell
from wadc.tools.commission.review.report import limits_text
from wadc.tools.study.planning import figures
from wadc.tools.study.planning.study import CaseMode, CaseResult, Loss, PlanningStudy

MODES_ABREAST = 4
RANKED = 5  # devices shown for each mode


def planning_report(study: PlanningStudy) -> Report:
    names = [result.case.name for result in study.cases]
    headline = f"One law, held against {f'each of {len(names)} cases' if len(names) > 1 else names[0]}."
    title = f"Planning study of law {study.design.digest}" if study.design else "Planning study"
    report = Report(title, headline, {"Cases": ", ".join(names)})
    report.summary.blocks += _findings(study)
    report.summary.facts(_facts(study))
    critical, swing = _critical_modes(study), f"a swing of {1000 * study.swing_hz:g} mHz"

    section = report.section("Damping in %, without control" + " → with the law" * bool(study.design))
    for k in range(0, len(critical), MODES_ABREAST):
        section.table(_case_table(study, list(critical)[k : k + MODES_ABREAST]))
    section.plot(
        partial(figures.figure_of, figures.draw_modes, study),
        "The modes without control (open) and with the law (filled). The shaded area misses the limits.",
    )
    section = report.section("The weakest pole in the band, and the least margins")
    section.table(_margin_table(study), marked={k for k, result in enumerate(study.cases) if result.faults})
    if study.design:
        caption = "Each actuator's loop in each case, with the other loops closed."
        section.plot(partial(figures.figure_of, figures.draw_loops, study), caption)
    title = f"Where to act and to measure, in the worst case for each, in {swing}"
    report.section(title).table(_ranking_table(critical))
    report.section(f"What {swing} needs, in the worst case").table(_sizing_table(study, critical))
    harmful = {k for k, loss in enumerate(study.losses) if loss.harmed}
    report.section("With one device lost, in the worst case").table(_loss_table(study), marked=harmful)
    section = report.section("Remarks on the cases", page_only=True)  # a terminal has them on standard error
    for note in (note for result in study.cases for note in result.case.notes):
        section.paragraph(note)
    return report


def damping_pct(pole: complex | None) -> float | None:
    return None if pole is None else -100 * pole.real / abs(pole)


def _facts(study: PlanningStudy) -> dict[str, str]:
    limits, design, first = study.terms.limits, study.design, study.cases[0].case
    lags = sorted({f"{each.lag_s:g} s" for each in study.actuations})
    lag = f"{' or '.join(lags)} of actuator lag" if math.isinf(first.model.seconds) else "and the lag as recorded"
    found = {
        "Loop": f"{first.model.rate_hz:g} frames a second, {1000 * study.terms.delay_s:g} ms of delay, {lag}",
        "Limits": limits_text(limits),
        "Law": f"{design.digest}: {study.reason}" if design else f"none: {study.reason}",
    }
    return found | ({"Actuators": ", ".join(design.actuators), "PMUs": ", ".join(design.inputs)} if design else {})


def _findings(study: PlanningStudy) -> list[Finding]:
    """What a reader should know first."""
    loop, warnings = "With this law" if study.design else "Without control", []
    for result in study.cases:
        for pole in result.case.growing:
            kind = f"a swing at {pole.imag / math.tau:.2f} Hz" if pole.imag else "a drift"
            warnings.append(
                f"{result.case.name} is unstable without control: {kind} grows by {pole.real:.3f} 1/s. "
                "That pole is the grid's own."
            )
    for result in (each for each in study.cases if each.faults):
        warnings.append(f"{loop}, {result.case.name} misses the limits: {'; '.join(result.faults)}.")
    if beyond := study.conflict.beyond_reach:
        warnings.append(f"No law was found even for this alone: {', '.join(beyond)}.")
    if conflicting := study.conflict.conflicting:
        warnings.append(f"These cases conflict: {', '.join(conflicting)}. Each has a law, but none was found for all.")
    found = [Finding(text, warning=True) for text in warnings]
    if study.meets_limits:
        worst = study.worst
        least = f" The worst is {worst.case.name}, with {_pct(worst.weakest)} %." if worst.weakest else ""
        found.append(Finding(f"{loop}, every case meets the limits.{least}"))
    return found + [Finding(text) for text in (_damping_change(study), " ".join(swing_sentences(study))) if text]


def _damping_change(study: PlanningStudy) -> str:
    """Of each critical mode: the least that it has in any case, without the law and with it."""
    changes = []
    for number in _critical_modes(study) if study.design else ():
        modes = [mode for result in study.cases for mode in result.modes if mode.number == number]
        weakest = min((mode.pole for mode in modes), key=lambda pole: _least([pole]))
        after_pct = _least(mode.closed for mode in modes)
        changes.append(f"from {_pct(weakest)} % to {after_pct:.1f} % at {weakest.imag / math.tau:.2f} Hz")
    which = "least damping of any case" if len(study.cases) > 1 else "damping"
    return f"The law takes the {which} {'; '.join(changes)}." if changes else ""


def swing_sentences(study: PlanningStudy) -> list[str]:
    """Up to which swing the actuators follow the law, and what is left in a larger one."""
    if not (demands := [mode.demand for result in study.cases for mode in result.modes if mode.demand]):
        return []
    linear_hz, left = min(each.linear_hz for each in demands), _least(each.limited_pole for each in demands)
    sentences = [f"An actuator reaches its limit in a swing of {_amount(1000 * linear_hz, 'mHz')}."]
    return sentences + [f"A swing of {1000 * study.swing_hz:g} mHz is left with {left:.1f} %."] * (
        linear_hz < study.swing_hz
    )


def to_json(study: PlanningStudy) -> dict[str, Any]:
    design, worst = study.design, study.worst
    margins_s = [each.delay_margin_s for each in study.cases if each.delay_margin_s is not None]
    document = {
        "meets_limits": study.meets_limits,
        "conclusion": " ".join(finding.text for finding in _findings(study)),
        "reason": study.reason,
        "actuators": design.actuators if design else [],
        "generators": design.actuators if design else [],
        "pmus": design.inputs if design else [],
        "delay_s": study.terms.delay_s,
        "delay_margin_s": min(margins_s, default=None),
        "swing_hz": study.swing_hz,
        "worst_case": worst.case.name,
        "modes": [mode_json(mode) for mode in worst.modes],
        "cases": [_case_json(each) for each in study.cases],
        "cases_beyond_reach": study.conflict.beyond_reach,
        "conflicting_cases": study.conflict.conflicting,
        "losses": [loss_json(each) for each in study.losses],
        "design": design and design.summary(),
    }
    return plain(document)


def mode_json(mode: CaseMode) -> dict[str, Any]:
    opened, closed, demand = Mode.from_pole(mode.pole), Mode.from_pole(mode.closed), mode.demand
    return {
        "mode": mode.number,
        "frequency_hz": opened.frequency_hz,
        "damping_pct": opened.damping_pct,
        "settling_s": opened.settling_s,
        "critical": mode.critical,
        "kind": "natural",
        "closed_loop_frequency_hz": closed.frequency_hz,
        "closed_loop_damping_pct": closed.damping_pct,
        "closed_loop_settling_s": closed.settling_s,
        "added_damping_pct": _largest_first(mode.added_damping_pct),
        "visibility": _largest_first(mode.visibility),
        "peak_setpoints": demand and demand.peaks,
        "ramps_per_s": demand and demand.ramps_per_s,
        "linear_up_to_hz": demand and demand.linear_hz,
        "damping_at_limit_pct": demand and damping_pct(demand.limited_pole),
    }


def loss_json(loss: Loss) -> dict[str, Any]:
    return {
        "device": loss.device,
        "kind": loss.kind,
        "worst_case": loss.case,
        "weakest_damping_pct": damping_pct(loss.weakest),
        "meets_limits": loss.meets_limits,
        "harms": loss.harmed,
        "spare": loss.spare and {"actuators": loss.spare.actuators, "pmus": loss.spare.inputs},
    }


def _case_json(result: CaseResult) -> dict[str, Any]:
    return {
        "name": result.case.name,
        "states": result.case.states,
        "reduced_states": result.case.model.grid.order,
        "meets_limits": not result.faults,
        "faults": result.faults,
        "harmed": result.harmed,
        "weakest_damping_pct": damping_pct(result.weakest),
        "weakest_frequency_hz": result.weakest and result.weakest.imag / math.tau,
        **_margins(result),
        "unstable_without_control": [
            {"frequency_hz": pole.imag / math.tau, "growth_per_s": pole.real} for pole in result.case.growing
        ],
        "modes": [mode_json(mode) for mode in result.modes],
        "notes": result.case.notes,
    }


def _margins(result: CaseResult) -> dict[str, float | None]:
    margins = {
        key: min((value for loop in result.loops if (value := getattr(loop, key)) is not None), default=None)
        for key in ("gain_margin_db", "phase_margin_deg")
    }
    return margins | {"delay_margin_s": result.delay_margin_s}


def _critical_modes(study: PlanningStudy) -> dict[int, list[CaseMode]]:
    """By its number, each mode that is critical in some case, as it is in those cases."""
    found = defaultdict(list)
    for mode in (mode for result in study.cases for mode in result.modes if mode.critical):
        found[mode.number].append(mode)
    return dict(sorted(found.items()))


def _case_table(study: PlanningStudy, numbers: list[int]) -> TextTable:
    def told(mode: CaseMode) -> str:
        return f"{mode.pole.imag / math.tau:.2f} Hz {_pct(mode.pole)}" + f" → {_pct(mode.closed)}" * bool(study.design)

    rows = []
    for result in study.cases:
        cells = {mode.number: told(mode) for mode in result.modes}
        rows.append((result.case.name, *(cells.get(number, "-") for number in numbers)))
    return TextTable(("Case", *(f"Mode {number}" for number in numbers)), rows)


def _margin_table(study: PlanningStudy) -> TextTable:
    rows = []
    for result in study.cases:
        gain_db, phase_deg, delay_s = _margins(result).values()
        unbounded = "∞" if study.design else "-"
        rows.append(
            (
                result.case.name,
                cell(result.weakest.imag / math.tau if result.weakest else None, ".2f", "-"),
                _pct(result.weakest),
                cell(gain_db, ".1f", unbounded),
                cell(phase_deg, ".0f", unbounded),
                cell(delay_s and 1000 * delay_s, ".0f", "-"),
                "NO" if result.faults else "yes",
            )
        )
    return TextTable(("Case", "Hz", "Damping %", "Gain dB", "Phase °", "Delay ms", "Meets limits"), rows)


def _ranking_table(critical: dict[int, list[CaseMode]]) -> TextTable:
    def ranked(by_case: list[dict[str, float]], form: str) -> str:
        least = _largest_first({name: min(each[name] for each in by_case) for name in by_case[0]})
        return ", ".join(f"{name} {value:{form}}" for name, value in list(least.items())[:RANKED])

    rows: list[tuple[str, ...]] = []
    for number, modes in critical.items():
        if any(any(mode.added_damping_pct.values()) for mode in modes):
            rows.append((str(number), "points it can add", ranked([mode.added_damping_pct for mode in modes], ".1f")))
        rows.append((str(number), "size at each PMU", ranked([mode.visibility for mode in modes], ".2f")))
    return TextTable(("Mode", "By", "Best first"), rows)


def _sizing_table(study: PlanningStudy, critical: dict[int, list[CaseMode]]) -> TextTable:
    rows, actuations = [], {each.name: each for each in study.actuations}
    for number, modes in critical.items():
        demands = [mode.demand for mode in modes if mode.demand]
        for name in demands[0].peaks if demands else ():
            peak, ramp = max(each.peaks[name] for each in demands), max(each.ramps_per_s[name] for each in demands)
            unit, left = actuations[name].unit, _least(each.limited_pole for each in demands)
            sizes = _amount(peak, unit), _amount(ramp, f"{unit}/s"), _amount(actuations[name].maximum, unit)
            rows.append((str(number), name, *sizes, f"{left:.1f}"))
    return TextTable(("Mode", "Actuator", "Peak", "Ramp", "Limit", "Damping % at the limits"), rows)


def _loss_table(study: PlanningStudy) -> TextTable:
    rows = []
    for loss in study.losses:
        outcome = "HARMS" if loss.harmed else "meets the limits" if loss.meets_limits else "misses the limits"
        spare = f"{', '.join(loss.spare.actuators)} from {', '.join(loss.spare.inputs)}" if loss.spare else "none found"
        rows.append(
            (f"{loss.kind} {loss.device}", loss.case, _pct(loss.weakest), outcome, *[spare] * study.terms.spares)
        )
    return TextTable(("Lost", "Case", "Damping %", "The same law", *["Another law"] * study.terms.spares), rows)


def _amount(value: float, unit: str) -> str:
    return f"{value:.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}"


def _least(poles: Iterable[complex]) -> float:
    return min(-100 * pole.real / abs(pole) for pole in poles)


def _pct(pole: complex | None) -> str:
    return cell(damping_pct(pole), ".1f", "-")


def _largest_first(values: dict[str, float]) -> dict[str, float]:
    return dict(sorted(values.items(), key=lambda item: -item[1]))
