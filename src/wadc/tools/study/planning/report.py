"""A planning study in pictures, and as one HTML page."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from wadc.controller.design.problem import damping_ratios, needed_decay
from wadc.support.html import COLOURS, Page, new_figure
from wadc.tools.study.planning import summary
from wadc.tools.study.planning.study import PlanningStudy

NAMED_CASES = 10
TOP_PCT = 40  # more damping is of no interest


def draw_modes(axes: Axes, study: PlanningStudy) -> None:
    """Each case's modes of the band, without control and with the law, above the area that misses the limits."""
    limits = study.terms.limits
    poles = np.array([(mode.pole, mode.closed) for result in study.cases for mode in result.modes])
    least_pct = 100 * damping_ratios(poles).min(initial=0)
    band = 1j * math.tau * np.linspace(*limits.band_hz, 200)
    needed_pct = 100 * damping_ratios(band - needed_decay(band, limits))
    axes.fill_between(band.imag / math.tau, least_pct - 1, needed_pct, color=COLOURS[1], alpha=0.1, linewidth=0)
    for k, result in enumerate(study.cases):
        colour, moves = COLOURS[k % len(COLOURS)], np.reshape([(m.pole, m.closed) for m in result.modes], (-1, 2)).T
        hertz, percent = moves.imag / math.tau, 100 * damping_ratios(moves)
        label = result.case.name.replace("$", r"\$") if len(study.cases) <= NAMED_CASES else None
        axes.plot(hertz[0], percent[0], "o", color=colour, markerfacecolor="none", label=label)
        if study.design:
            axes.plot(hertz, percent, color=colour, linewidth=0.6)
            axes.plot(hertz[1], percent[1], "o", color=colour)
    axes.set(xlabel="frequency, Hz", ylabel="damping, %", ylim=(least_pct - 1, max(TOP_PCT, needed_pct.min() + 10)))
    if len(study.cases) <= NAMED_CASES:
        axes.legend()


def draw_loops(axes: Axes, study: PlanningStudy) -> None:
    """The Nichols chart of each actuator's loop in each case. The critical point is at 0 dB and −180°."""
    for number, result in enumerate(study.cases):
        for k, loop in enumerate(result.loops):
            phase_deg = np.array(loop.phase_deg) % -360
            phase_deg[1:][np.abs(np.diff(phase_deg)) > 180] = np.nan
            label = None if number else loop.actuator.replace("$", r"\$")
            axes.plot(phase_deg, loop.gain_db, color=COLOURS[k % len(COLOURS)], linewidth=0.8, label=label)
    axes.plot(-180, 0, "k+", markersize=12, label="critical point")
    axes.set(xlabel="phase, degrees", ylabel="gain, dB", xlim=(-360, 0), ylim=(-30, 30), xticks=range(-360, 1, 90))
    axes.legend()


def write_report(study: PlanningStudy, path: Path) -> None:
    page = Page("Planning study", "One law, held against every case")
    page.notice(" ".join(summary.conclusion(study)), warning=not study.meets_limits)
    page.facts(summary.facts(study))
    draw_modes((figure := new_figure(4.0)).subplots(), study)
    page.figure(
        figure, "The modes without control (open) and with the law (filled). The shaded area misses the limits."
    )
    for title, table in summary.tables(study):
        page.heading(title)
        page.table(table.header, table.rows)
    if study.design:
        draw_loops((figure := new_figure(4.0)).subplots(), study)
        page.figure(figure, "Each actuator's loop in each case, with the other loops closed.")
    page.write(path)
