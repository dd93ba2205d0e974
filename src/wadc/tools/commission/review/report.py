"""The report of `wadc review`: the verdict first, and then what it rests on."""

from functools import partial
from pathlib import Path

from wadc.controller.design.fallbacks import devices
from wadc.controller.runtime.review import ModeChange, Review
from wadc.estimator.modes import Z_90, Limits
from wadc.site.machines import limits
from wadc.support.report import Report, Section
from wadc.support.tables import TextTable, cell
from wadc.support.text import MINUTE, utc
from wadc.tools.commission.review import figures, findings
from wadc.tools.commission.review.chosen import ChosenDesign

DOUBTFUL_PCT = 1.5  # the error of a pole's damping, beyond which it is marked


def review_report(chosen: ChosenDesign, site_file: Path) -> Report:
    design, review = chosen.design, chosen.design.review
    headline = f"{chosen.remark} All figures are predictions on the estimated grid."
    report = Report(f"Review of design {design.digest}", headline, {"Site": chosen.site.title(site_file)})
    if findings.meets_limits(chosen):
        report.summary.finding(findings.verdict(chosen))
    for concern in findings.concerns(chosen):
        report.summary.finding(concern, warning=True)
    report.summary.facts(_facts(chosen))

    section = report.section("Damping of each mode")
    harmed = [k for k, mode in enumerate(review.modes if review else ()) if findings.is_harmed(mode, chosen)]
    section.table(_mode_table(chosen), marked=harmed)
    if review:
        section.plot(partial(figures.damping, review, limits(chosen.site)), "Each mode without and with control.")
        report.section("The model behind the design").facts(_model_facts(review))
        report.section("Every pole in the band, with the loop closed").table(_pole_table(chosen))
        _margins(report.section("Margins"), review)
        section = report.section("What ambient swings will cost")
        section.table(_cost_table(chosen))
        section.paragraph("The energy counts both directions. A disturbance takes more, up to the limit.")
    if design.fallbacks:
        section = report.section("When one device is lost")
        section.table(_fallback_table(chosen))
        section.paragraph("The approval of this design covers these laws too.")
    if chosen.role == "proposed":
        report.section("Next step").facts({"To let it run": f"wadc approve SITE.toml {design.digest}"})
    return report


def limits_text(wanted: Limits) -> str:
    return (
        f"{wanted.min_damping_pct:g} % of damping and {wanted.max_settling_s:g} s to settle, "
        f"from {wanted.band_hz[0]:g} to {wanted.band_hz[1]:g} Hz"
    )


def _facts(chosen: ChosenDesign) -> dict[str, str]:
    design = chosen.design
    ranges = {each.name: f" ({each.minimum:g} to {each.maximum:g} {each.quantity})" for each in chosen.site.actuators}
    made = f", made {utc(design.made_s, MINUTE)} UTC" if design.made_s else ""
    approval = f"given by {chosen.approval.who} at {chosen.approval.time}" if chosen.approval else "not given"
    return {
        "Hash": design.digest,
        "Approval": approval if chosen.site.control.approval else "",
        "Design": f"number {design.version}, by the {design.method} method{made}",
        "Reason": design.reason,
        "Limits": limits_text(limits(chosen.site)),
        "Actuators": ", ".join(name + ranges.get(name, "") for name in design.actuators),
        "Signals": ", ".join(design.inputs),
        "Law": f"{len(design.a)} states at {design.rate_hz:g} frames a second",
        "Delay": f"designed for {1000 * design.delay_s:.0f} ms; stable with {1000 * design.delay_margin_s:.0f} ms more",
    }


def _model_facts(review: Review) -> dict[str, str]:
    probe = review.probe
    if review.data_s is None:
        return {"Source": "a planner's model, or one that the design did not record"}
    if probe is None:
        return {"Source": f"machine data and {review.data_s:.0f} s of ambient swings, with no probe"}
    later_s = review.data_s - probe.seconds
    return {
        "Probe": f"{probe.seconds:.0f} s long, ended {utc(probe.made_s, MINUTE)} UTC",
        "Later data": f"{later_s:.0f} s" if later_s >= 1 else "",
        "Swing": f"{probe.swing_ratio:.1f} times the ambient swing, during the probe",
        "Fit": f"on data that it was not fitted to, the model predicts {probe.prediction_pct:.0f} % of the swing a "
        f"second ahead, and the setpoints alone explain {probe.response_pct:.0f} %",
        "Coherence": ", ".join(f"{name} {value:.2f}" for name, value in probe.coherences.items()),
    }


def _margins(section: Section, review: Review) -> None:
    section.table(_margin_table(review), marked=[k for k, loop in enumerate(review.loops) if not loop.has_margins])
    for loop in review.loops:
        section.plot(
            partial(figures.bode, review, loop),
            f"The loop broken at {loop.actuator}, with the others closed and the delay included. "
            "It would be unstable with 0 dB at ±180°. The bars are the margins.",
        )


def _mode_table(chosen: ChosenDesign) -> TextTable:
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


def _pole_table(chosen: ChosenDesign) -> TextTable:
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


def _fallback_table(chosen: ChosenDesign) -> TextTable:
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


def _margin_table(review: Review) -> TextTable:
    rows = []
    for loop in review.loops:
        of_gain, of_phase = (f"{each.frequency_hz:.2f}" if each else "" for each in findings.crossings(review, loop))
        gain, phase = cell(loop.gain_margin_db, ".1f", "unlimited"), cell(loop.phase_margin_deg, ".0f", "unlimited")
        delay = cell(loop.delay_margin_s and 1000 * loop.delay_margin_s, ".0f", "unlimited")
        rows.append((loop.actuator, gain, of_gain, phase, of_phase, delay))
    return TextTable(("Loop broken at", "Gain, dB", "at Hz", "Phase, °", "at Hz", "Delay, ms"), rows)


def _cost_table(chosen: ChosenDesign) -> TextTable:
    absent = "unknown" if chosen.site.supervisor.watermark else "off"
    rows = [
        (
            cost["actuator"],
            "unknown" if cost["rms"] is None else f"{cost['rms']:.3g} {cost['unit']}",
            cell(cost["limit_pct"], ".1f"),
            cell(cost["moved_mwh_per_day"], ".3g"),
            absent if cost["watermark_rms"] is None else f"{cost['watermark_rms']:.2g} {cost['unit']}",
            cell(cost["watermark_swing_pct"], ".0f"),
        )
        for cost in findings.costs(chosen)
    ]
    head = ("Actuator", "Ambient setpoint, rms", "Of its limit, %", "Moved, MWh a day")
    return TextTable((*head, "Watermark, rms", "Adds to the swing, %"), rows)


def _remark(mode: ModeChange) -> str:
    """A pole of the model whose damping is poorly known may stand for noise, or for several modes."""
    error_pct = mode.damping_error_pct or 0.0
    if mode.targeted:
        return "designed for"
    return f"may be no mode: ± {Z_90 * error_pct:.1f} %" if error_pct > DOUBTFUL_PCT else ""
