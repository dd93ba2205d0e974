"""The pictures in a design's review."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from wadc.controller.runtime.review import ActuatorLoop, Review
from wadc.estimator.modes import Limits
from wadc.support.plots import COLOURS, GREY, WITH_CONTROL, WITHOUT_CONTROL, label, new_figure
from wadc.tools.commission.review.findings import Crossing, crossings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LOWEST_DB = -60
GAIN_MARGIN, PHASE_MARGIN = COLOURS[1], COLOURS[2]


def damping(review: Review, wanted: Limits) -> Figure:
    """Where control moves each mode, above the area that misses the limits."""
    figure = new_figure(2.6)
    axes = figure.subplots()
    band_hz = np.linspace(*wanted.band_hz, 60)
    targets_pct = [wanted.target_pct(hertz) or 0 for hertz in band_hz]
    axes.fill_between(band_hz, 0, targets_pct, color=WITHOUT_CONTROL, alpha=0.1, lw=0, label="short of the target")
    before = np.array([(mode.frequency_hz, mode.damping_pct) for mode in review.modes]).reshape(-1, 2)
    after = np.array([(mode.closed_frequency_hz, mode.closed_damping_pct) for mode in review.modes]).reshape(-1, 2)
    poles = np.array([(pole.frequency_hz, pole.damping_pct) for pole in review.poles]).reshape(-1, 2)
    axes.plot(*np.stack([before, after]).transpose(2, 0, 1), color=GREY, linewidth=0.6)
    axes.plot(*before.T, "x", color=WITHOUT_CONTROL, label="without control")
    axes.plot(*after.T, "o", color=WITH_CONTROL, fillstyle="none", label="with control")
    axes.plot(*poles.T, ".", color=WITH_CONTROL, label="closed-loop pole in the band")
    drawn_pct = np.r_[before[:, 1], after[:, 1], poles[:, 1], 0, 15]
    axes.set(xlabel="frequency, Hz", ylabel="damping, %", ylim=(1.1 * drawn_pct.min(), 1.1 * drawn_pct.max()))
    figure.legend(loc="outside upper center", ncols=4)
    return figure


def bode(review: Review, loop: ActuatorLoop) -> Figure:
    """The loop's gain and phase, with each margin as a bar from its curve to a critical line."""
    figure, hertz, phase_deg = new_figure(3.6), np.array(review.frequency_hz), np.array(loop.phase_deg)
    gain, phase = figure.subplots(2, sharex=True)
    gain.semilogx(hertz, loop.gain_db)
    gain.axhline(0, color=GREY, linewidth=0.8)
    gain.set_title(label(loop.actuator, 90), loc="left")
    gain.set(ylabel="gain, dB", ylim=(LOWEST_DB, max(10, max(loop.gain_db) + 5)))
    wraps = 1 + np.flatnonzero(np.abs(np.diff(phase_deg)) > 180)
    phase.semilogx(np.insert(hertz, wraps, np.nan), np.insert(phase_deg, wraps, np.nan))
    phase.hlines([-180, 180], hertz[0], hertz[-1], color=GREY, linewidth=0.8)
    phase.set(xlabel="frequency, Hz", ylabel="phase, °", yticks=range(-180, 181, 90), xlim=(hertz[0], hertz[-1]))
    ticks_hz = [tick for tick in (0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20) if hertz[0] <= tick <= hertz[-1]]
    phase.set_xticks(ticks_hz, [f"{tick:g}" for tick in ticks_hz])

    of_gain, of_phase = crossings(review, loop)
    if of_gain:
        _mark(gain, phase, of_gain, 0, f"gain margin {loop.gain_margin_db:.1f} dB", GAIN_MARGIN)
    if of_phase:
        critical_deg = math.copysign(180, of_phase.value)
        _mark(phase, gain, of_phase, critical_deg, f"phase margin {loop.phase_margin_deg:.0f}°", PHASE_MARGIN)
    if of_gain or of_phase:
        figure.legend(loc="outside lower center", ncols=2)
    return figure


def _mark(axes: Axes, other: Axes, crossing: Crossing, critical: float, margin: str, colour: str) -> None:
    """A bar as long as the margin, and a dotted line at its frequency in the other panel."""
    hertz, value = crossing
    axes.plot([hertz] * 2, [critical, value], color=colour, linewidth=2.5, label=f"{margin} at {hertz:.2f} Hz")
    axes.plot(hertz, value, "o", color=colour, markersize=4)
    other.axvline(hertz, color=colour, linestyle=":", linewidth=1)
