"""A design in words, tables and JSON, for the terminal and the report alike."""

import math
from typing import Any

from wadc.controller.design.fallbacks import devices
from wadc.controller.runtime.review import (
    HARMLESS_SHARE,
    LEAST_GAIN_MARGIN_DB,
    LEAST_PHASE_MARGIN_DEG,
    ActuatorLoop,
    ModeChange,
)
from wadc.estimator.modes import Z_90
from wadc.site.machines import limits
from wadc.support.json import plain
from wadc.support.tables import TextTable, cell
from wadc.support.text import printable, utc
from wadc.tools.commission.review.chosen import ChosenDesign
from wadc.tools.commission.review.state_space import state_space

MEAN_OVER_RMS = math.sqrt(2 / math.pi)  # of the size of a Gaussian signal
HOURS_A_DAY = 24
DOUBTFUL_PCT = 1.5  # the error of a pole's damping, beyond which it is marked


def facts(chosen: ChosenDesign) -> dict[str, str]:
    design = chosen.design
    return {
        "Verdict": verdict(chosen),
        "Hash": design.digest,
        "Design": f"{design.version}, {design.method}" + (f", made {utc(design.made_s)}" if design.made_s else ""),
        "Reason": design.reason,
        "Actuators": ", ".join(design.actuators),
        "Signals": ", ".join(design.inputs),
        "Law": f"{len(design.a)} states at {design.rate_hz:g} frames a second",
        "Delay": f"designed for {1000 * design.delay_s:.0f} ms; stable with {1000 * design.delay_margin_s:.0f} ms more",
    }


def verdict(chosen: ChosenDesign) -> str:
    """The one sentence that says whether the design meets the limits."""
    design = chosen.design
    if design.meets_limits:
        return "It meets the limits, on the model and on nine in ten of the grids that the model's errors allow."
    if not (design.review and design.review.poles):
        return "It does not surely meet the limits."
    wanted = limits(chosen.site)
    pole = min(design.review.poles, key=lambda p: p.worst_damping_pct / (wanted.target_pct(p.frequency_hz) or 1e-9))
    target_pct = wanted.target_pct(pole.frequency_hz) or wanted.min_damping_pct
    if pole.worst_damping_pct >= target_pct:
        return "It does not surely meet the limits: its poles do, but a swing may at first die out more slowly."
    return (
        f"It does not surely meet the limits: the pole at {pole.frequency_hz:.2f} Hz may have "
        f"{pole.worst_damping_pct:.1f} %, and needs {target_pct:.1f} %."
    )


def concerns(chosen: ChosenDesign) -> list[str]:
    """What a signer should see first."""
    design, review = chosen.design, chosen.design.review
    found = [] if design.meets_limits else ["It falls short of the limits, or may: see the verdict."]
    if unknown := sorted(set(design.actuators) - {actuator.name for actuator in chosen.site.actuators}):
        found.append(f"The site file no longer has the actuator {', '.join(unknown)}.")
    if not chosen.site.supervisor.watermark:
        found.append("The watermark is off: only the ceiling on the swing can notice a faulty actuator or false data.")
    if review is None:
        return [*found, "It was stored without its frequency responses, so its margins cannot be shown."]
    usual = f"{LEAST_GAIN_MARGIN_DB:g} dB and {LEAST_PHASE_MARGIN_DEG:g}°"
    found += [f"The loop at {loop.actuator} has less than {usual}." for loop in review.loops if not loop.has_margins]
    return found + [
        f"The {mode.frequency_hz:.2f} Hz mode falls from {mode.damping_pct:.1f} % to {mode.closed_damping_pct:.1f} %."
        for mode in review.modes
        if is_harmed(mode, chosen)
    ]


def is_harmed(mode: ModeChange, chosen: ChosenDesign) -> bool:
    """Whether it ends weak, having lost more than is harmless."""
    kept_pct = mode.damping_pct - HARMLESS_SHARE * abs(mode.damping_pct)
    return mode.closed_damping_pct < min(chosen.site.control.min_damping_pct, kept_pct)


def mode_table(chosen: ChosenDesign) -> TextTable:
    design, wanted = chosen.design, limits(chosen.site)

    def target(hertz: float) -> str:
        return cell(wanted.target_pct(hertz), ".1f", "outside the band")

    if design.review is None:
        pairs = zip(design.modes_hz, design.expected_damping_pct, strict=False)
        rows = [(f"{hertz:.3f}", f"{percent:.1f}", target(hertz)) for hertz, percent in pairs]
        return TextTable(("Mode, Hz", "With control, %", "Target, %"), rows)
    return TextTable(
        ("Mode, Hz", "Without control, %", "With control, %", "Moves to, Hz", "Target, %", "Remark"),
        [
            (
                *(f"{mode.frequency_hz:.3f}", f"{mode.damping_pct:.1f}", f"{mode.closed_damping_pct:.1f}"),
                *(f"{mode.closed_frequency_hz:.3f}", target(mode.frequency_hz), _remark(mode)),
            )
            for mode in design.review.modes
        ],
    )


def pole_table(chosen: ChosenDesign) -> TextTable:
    """Every pole in the band with the loop closed, the law's own too."""
    wanted, review = limits(chosen.site), chosen.design.review
    return TextTable(
        ("Closed-loop pole, Hz", "Damping, %", "At worst, %", "Target, %"),
        [
            (
                *(f"{pole.frequency_hz:.3f}", f"{pole.damping_pct:.1f}", f"{pole.worst_damping_pct:.1f}"),
                cell(wanted.target_pct(pole.frequency_hz), ".1f", "outside the band"),
            )
            for pole in (review.poles if review else ())
        ],
    )


def fallback_table(chosen: ChosenDesign) -> TextTable:
    """What runs, under the same approval, when one device is lost."""
    design = chosen.design
    without, rows = {each.without: each for each in design.fallbacks}, []
    for name in devices(design) if without else ():
        if fallback := without.get(name):
            weakest = cell(min(fallback.expected_damping_pct, default=None), ".1f")
            rows.append(
                (name, ", ".join(fallback.actuators), weakest, "yes" if fallback.meets_limits else "not surely")
            )
        else:
            rows.append((name, "none: the loop opens", "", ""))
    return TextTable(("Without", "Actuators", "Weakest mode, %", "Meets the limits"), rows)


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
            cell(cost["watermark_rms"], ".2g", "unknown" if chosen.site.supervisor.watermark else "off"),
            cell(cost["watermark_swing_pct"], ".0f"),
        )
        for cost in _costs(chosen)
    ]
    head = ("Actuator", "Ambient setpoint, rms", "Of its limit, %", "Moved, MWh a day")
    return TextTable((*head, "Watermark, rms", "Adds to the swing, %"), rows)


def to_text(chosen: ChosenDesign) -> str:
    lines = [chosen.remark, *(f"{name + ':':12}{text}" for name, text in facts(chosen).items())]
    tables = [mode_table(chosen)]
    if review := chosen.design.review:
        tables += [pole_table(chosen), margin_table(review.loops), cost_table(chosen), fallback_table(chosen)]
    for table in (each for each in tables if each.rows):
        lines += ["", *table.lines()]
    lines += ["", "All figures are predictions on the estimated grid.", *(f"Note: {each}" for each in concerns(chosen))]
    if chosen.role == "proposed":
        lines.append(f"To let it run: wadc approve SITE.toml {chosen.design.digest}")
    return "\n".join(map(printable, lines))


def to_json(chosen: ChosenDesign) -> dict[str, Any]:
    design = chosen.design
    review = (
        design.review.model_dump() if design.review else {"modes": [], "poles": [], "frequency_hz": [], "loops": []}
    )
    head: dict[str, Any] = {
        "hash": design.digest,
        "role": chosen.role,
        "concerns": concerns(chosen),
        "design": design.summary(),
    }
    head |= {"verdict": verdict(chosen), "fallbacks": [each.summary() for each in design.fallbacks]}
    return plain(head | review | {"ambient": _costs(chosen), "state_space": state_space(design, chosen.site)})


def _remark(mode: ModeChange) -> str:
    """A pole of the model whose damping is poorly known may stand for noise, or for several modes."""
    error_pct = mode.damping_error_pct or 0.0
    if mode.targeted:
        return "designed for"
    return f"may be no mode: ± {Z_90 * error_pct:.1f} %" if error_pct > DOUBTFUL_PCT else ""


def _costs(chosen: ChosenDesign) -> list[dict[str, Any]]:
    """The energy counts both directions; the net is near zero."""
    review, reach = chosen.design.review, {actuator.name: actuator.maximum for actuator in chosen.site.actuators}
    costs, is_marked = [], chosen.site.supervisor.watermark
    for loop in review.loops if review else ():
        rms, limit = loop.ambient_rms, reach.get(loop.actuator)
        share_pct = 100 * rms / limit if rms is not None and limit else None
        moved_mwh = MEAN_OVER_RMS * rms * HOURS_A_DAY if rms is not None and loop.unit == "MW" else None
        costs.append(
            {"actuator": loop.actuator, "unit": loop.unit, "rms": rms, "limit_pct": share_pct}
            | {"moved_mwh_per_day": moved_mwh}
            | {key: getattr(loop, key) if is_marked else None for key in ("watermark_rms", "watermark_swing_pct")}
        )
    return costs
