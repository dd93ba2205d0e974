"""A design in words, tables and JSON, for the terminal and the report alike."""

import math
from typing import Any

from wadc.controller.runtime.review import LEAST_GAIN_MARGIN_DB, LEAST_PHASE_MARGIN_DEG, ActuatorLoop, ModeChange
from wadc.site.machines import limits
from wadc.support.json import plain
from wadc.support.tables import TextTable, cell
from wadc.support.text import printable, utc
from wadc.tools.commission.review.chosen import ChosenDesign
from wadc.tools.commission.review.state_space import state_space

MEAN_OVER_RMS = math.sqrt(2 / math.pi)  # of the size of a Gaussian signal
HOURS_A_DAY = 24
HARMLESS_FROM_PCT, HARMFUL_LOSS = 10.0, 0.1  # a mode below the first should not lose over this share of its damping


def facts(chosen: ChosenDesign) -> dict[str, str]:
    design = chosen.design
    return {
        "Hash": design.digest,
        "Design": f"{design.version}, {design.method}" + (f", made {utc(design.made_s)}" if design.made_s else ""),
        "Reason": design.reason,
        "Actuators": ", ".join(design.actuators),
        "Signals": ", ".join(design.inputs),
        "Law": f"{len(design.a)} states at {design.rate_hz:g} frames a second",
        "Delay": f"designed for {1000 * design.delay_s:.0f} ms; stable with {1000 * design.delay_margin_s:.0f} ms more",
    }


def concerns(chosen: ChosenDesign) -> list[str]:
    """What a signer should see first."""
    design, review = chosen.design, chosen.design.review
    found = [] if design.meets_limits else ["Given the uncertainty of the model, a mode may miss its target."]
    if unknown := sorted(set(design.actuators) - {actuator.name for actuator in chosen.site.actuators}):
        found.append(f"The site file no longer has the actuator {', '.join(unknown)}.")
    if review is None:
        return [*found, "It was stored without its frequency responses, so its margins cannot be shown."]
    usual = f"{LEAST_GAIN_MARGIN_DB:g} dB and {LEAST_PHASE_MARGIN_DEG:g}°"
    found += [f"The loop at {loop.actuator} has less than {usual}." for loop in review.loops if not loop.has_margins]
    return found + [
        f"The {mode.frequency_hz:.2f} Hz mode falls from {mode.damping_pct:.1f} % to {mode.closed_damping_pct:.1f} %."
        for mode in review.modes
        if is_harmed(mode)
    ]


def is_harmed(mode: ModeChange) -> bool:
    return mode.closed_damping_pct < min(HARMLESS_FROM_PCT, mode.damping_pct - HARMFUL_LOSS * abs(mode.damping_pct))


def mode_table(chosen: ChosenDesign) -> TextTable:
    design, wanted = chosen.design, limits(chosen.site)

    def target(hertz: float) -> str:
        return cell(wanted.target_pct(hertz), ".1f", "outside the band")

    if design.review is None:
        pairs = zip(design.modes_hz, design.expected_damping_pct, strict=False)
        rows = [(f"{hertz:.3f}", f"{percent:.1f}", target(hertz)) for hertz, percent in pairs]
        return TextTable(("Mode, Hz", "With control, %", "Target, %"), rows)
    return TextTable(
        ("Mode, Hz", "Without control, %", "With control, %", "Moves to, Hz", "Target, %", "Designed for"),
        [
            (
                *(f"{mode.frequency_hz:.3f}", f"{mode.damping_pct:.1f}", f"{mode.closed_damping_pct:.1f}"),
                *(f"{mode.closed_frequency_hz:.3f}", target(mode.frequency_hz), "yes" if mode.targeted else ""),
            )
            for mode in design.review.modes
        ],
    )


def margin_table(loops: tuple[ActuatorLoop, ...]) -> TextTable:
    return TextTable(
        ("Loop broken at", "Gain margin, dB", "Phase margin, °", "Delay margin, ms"),
        [
            (
                loop.actuator,
                cell(loop.gain_margin_db, ".1f", "unlimited"),
                cell(loop.phase_margin_deg, ".0f", "unlimited"),
                cell(loop.delay_margin_s and 1000 * loop.delay_margin_s, ".0f", "unlimited"),
            )
            for loop in loops
        ],
    )


def cost_table(chosen: ChosenDesign) -> TextTable:
    rows = [
        (
            cost["actuator"],
            "unknown" if cost["rms"] is None else f"{cost['rms']:.3g} {cost['unit']}",
            cell(cost["limit_pct"], ".1f"),
            cell(cost["moved_mwh_per_day"], ".3g"),
        )
        for cost in _costs(chosen)
    ]
    return TextTable(("Actuator", "Ambient setpoint, rms", "Of its limit, %", "Moved, MWh a day"), rows)


def to_text(chosen: ChosenDesign) -> str:
    lines = [chosen.remark, *(f"{name + ':':12}{text}" for name, text in facts(chosen).items())]
    tables = [mode_table(chosen)]
    if review := chosen.design.review:
        tables += [margin_table(review.loops), cost_table(chosen)]
    for table in tables:
        lines += ["", *table.lines()]
    lines += ["", "All figures are predictions on the estimated grid.", *(f"Note: {each}" for each in concerns(chosen))]
    if chosen.role == "proposed":
        lines.append(f"To let it run: wadc approve SITE.toml {chosen.design.digest}")
    return "\n".join(map(printable, lines))


def to_json(chosen: ChosenDesign) -> dict[str, Any]:
    design = chosen.design
    review = design.review.model_dump() if design.review else {"modes": [], "frequency_hz": [], "loops": []}
    head = {"hash": design.digest, "role": chosen.role, "concerns": concerns(chosen), "design": design.summary()}
    return plain(head | review | {"ambient": _costs(chosen), "state_space": state_space(design, chosen.site)})


def _costs(chosen: ChosenDesign) -> list[dict[str, Any]]:
    """The energy counts both directions; the net is near zero."""
    review, reach = chosen.design.review, {actuator.name: actuator.maximum for actuator in chosen.site.actuators}
    costs = []
    for loop in review.loops if review else ():
        rms, limit = loop.ambient_rms, reach.get(loop.actuator)
        share_pct = 100 * rms / limit if rms is not None and limit else None
        moved_mwh = MEAN_OVER_RMS * rms * HOURS_A_DAY if rms is not None and loop.unit == "MW" else None
        costs.append(
            {"actuator": loop.actuator, "unit": loop.unit, "rms": rms, "limit_pct": share_pct}
            | {"moved_mwh_per_day": moved_mwh}
        )
    return costs
