"""A design as one HTML page."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from wadc.controller.runtime.review import ActuatorLoop, Review
from wadc.estimator import Limits
from wadc.site.machines import limits
from wadc.support.html import COLOURS, Page, new_figure
from wadc.tools.commission.review import sheet
from wadc.tools.commission.review.chosen import ChosenDesign

OPEN, CLOSED = COLOURS[1], COLOURS[0]
LOWEST_DB = -60


def write_review(chosen: ChosenDesign, path: Path) -> None:
    design, review = chosen.design, chosen.design.review
    page = Page(f"Review of design {design.digest}", "All figures are predictions on the estimated grid")
    page.notice(chosen.remark)
    for concern in sheet.concerns(chosen):
        page.notice(concern, warning=True)
    page.facts(sheet.facts(chosen))
    page.heading("Damping of each mode")
    page.table(
        *sheet.mode_table(chosen),
        marked=[k for k, m in enumerate(review.modes if review else ()) if sheet.is_harmed(m, chosen)],
    )
    if review:
        page.figure(_modes(review, limits(chosen.site)), "Each mode without and with control.")
        if review.poles:
            page.heading("Every pole in the band, with the loop closed")
            page.table(*sheet.pole_table(chosen))
        page.heading("Margins")
        short = [k for k, loop in enumerate(review.loops) if not loop.has_margins]
        page.table(*sheet.margin_table(review.loops), marked=short)
        for loop in review.loops:
            caption = f"The loop broken at {loop.actuator}, with the others closed and the delay included."
            page.figure(_bode(review, loop), f"{caption} It would be unstable with 0 dB at ±180°.")
        page.heading("What ambient swings will cost")
        page.table(*sheet.cost_table(chosen))
        page.text("The energy counts both directions; the net is near zero. A disturbance takes more, up to the limit.")
    if design.fallbacks:
        page.heading("When one device is lost")
        page.table(*sheet.fallback_table(chosen))
        page.text("The approval of this design covers these laws too.")
    page.heading("The law")
    page.text(f"For planning tools: wadc review SITE.toml --design {design.digest} --export law.mat (or law.json)")
    page.write(path)


def _modes(review: Review, wanted: Limits) -> Figure:
    figure = new_figure()
    axes = figure.subplots()
    band_hz = np.linspace(*wanted.band_hz, 60)
    axes.fill_between(band_hz, 0, [wanted.target_pct(hertz) or 0 for hertz in band_hz], color=OPEN, alpha=0.1, lw=0)
    before = np.array([(mode.frequency_hz, mode.damping_pct) for mode in review.modes]).reshape(-1, 2)
    after = np.array([(mode.closed_frequency_hz, mode.closed_damping_pct) for mode in review.modes]).reshape(-1, 2)
    axes.plot(*np.stack([before, after]).transpose(2, 0, 1), color="grey", linewidth=0.6)
    axes.plot(*before.T, "x", color=OPEN, label="without control")
    axes.plot(*after.T, "o", color=CLOSED, fillstyle="none", label="with control")
    axes.set(xlabel="frequency, Hz", ylabel="damping, %")
    axes.set_ylim(min(0, after[:, 1].min(initial=0), before[:, 1].min(initial=0)), 1.1 * after[:, 1].max(initial=15))
    figure.legend(loc="outside upper center", ncols=2, title="shaded: short of the target")
    return figure


def _bode(review: Review, loop: ActuatorLoop) -> Figure:
    figure, hertz, phase_deg = new_figure(4.0), np.array(review.frequency_hz), np.array(loop.phase_deg)
    gain, phase = figure.subplots(2, sharex=True)
    gain.semilogx(hertz, loop.gain_db)
    gain.axhline(0, color=OPEN, linewidth=0.8)
    gain.set(title=loop.actuator, ylabel="gain, dB", ylim=(LOWEST_DB, max(10, max(loop.gain_db) + 5)))
    wraps = 1 + np.flatnonzero(np.abs(np.diff(phase_deg)) > 180)
    phase.semilogx(np.insert(hertz, wraps, np.nan), np.insert(phase_deg, wraps, np.nan))
    phase.hlines([-180, 180], hertz[0], hertz[-1], color=OPEN, linewidth=0.8)
    phase.set(xlabel="frequency, Hz", ylabel="phase, °", yticks=range(-180, 181, 90), xlim=(hertz[0], hertz[-1]))
    phase.set_xticks([tick for tick in (0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20) if hertz[0] <= tick <= hertz[-1]])
    phase.xaxis.set_major_formatter(ScalarFormatter())
    return figure
