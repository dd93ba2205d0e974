"""The pictures of a planning study, for its report and for notebooks."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from wadc.controller.design.problem import damping_ratios, needed_decay
from wadc.support.plots import COLOURS, new_figure
from wadc.tools.study.planning.study import PlanningStudy

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

NAMED_CASES = 10
TOP_PCT = 40  # more damping is of no interest


def draw_modes(axes: "Axes", study: PlanningStudy) -> None:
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


def draw_loops(axes: "Axes", study: PlanningStudy) -> None:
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


def figure_of(draw: Callable[["Axes", PlanningStudy], None], study: PlanningStudy) -> "Figure":
    figure = new_figure(3.4)
    draw(figure.subplots(), study)
    return figure
