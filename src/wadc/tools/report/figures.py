"""The pictures in the report on a period."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from wadc.site.machines import alarm_levels, limits
from wadc.support.plots import COLOURS, WITH_CONTROL, WITHOUT_CONTROL, new_figure
from wadc.tools.report.modes import ModeHistory
from wadc.tools.report.period import Period

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TARGET = COLOURS[2]


def trends(period: Period, modes: Sequence[ModeHistory]) -> Figure:
    """A panel for each mode's damping."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    figure = new_figure(0.8 + 1.2 * len(modes))
    panels = figure.subplots(len(modes), sharex=True, squeeze=False)[:, 0]
    first = period.from_s // period.step_s
    middles_s = (np.arange(first, period.to_s // period.step_s + 1) + 0.5) * period.step_s
    for axes, mode in zip(panels, modes, strict=True):
        _trend(axes, period, mode, middles_s)
    axes.xaxis.set_major_locator(locator := AutoDateLocator(tz="UTC"))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz="UTC"))
    axes.set_xlabel("UTC")
    axes.set_xlim(*_dates(np.array([period.from_s, period.to_s])))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def _trend(axes: Axes, period: Period, mode: ModeHistory, middles_s: np.ndarray) -> None:
    by_time = {step.time_s: (step.damping_pct, step.low_pct, step.high_pct, step.closed_pct) for step in mode.steps}
    opened, low, high, closed = np.array([by_time.get(time_s, (None,) * 4) for time_s in middles_s], float).T
    hertz, dates = mode.frequency_hz, _dates(middles_s)
    level_pct = limits(period.site).target_pct(hertz) or alarm_levels(period.site).at(hertz).warning_pct
    in_loop = [time_s in period.steps_in_loop for time_s in middles_s]
    axes.fill_between(
        dates, 0, in_loop, step="mid", transform=axes.get_xaxis_transform(), color=WITH_CONTROL, alpha=0.08, lw=0
    )
    axes.fill_between(dates, low, high, color=WITHOUT_CONTROL, alpha=0.18, linewidth=0)
    axes.plot(dates, opened, ".-", color=WITHOUT_CONTROL, markersize=1.5, label="without control")
    axes.plot(dates, closed, ".-", color=WITH_CONTROL, markersize=1.5, label="with control")
    axes.axhline(level_pct, color=TARGET, linestyle=":", label="target or, outside the control band, warning level")
    figures_pct = np.r_[opened, closed, 0, level_pct]
    axes.set_title(f"{hertz:.2f} Hz", loc="left", pad=2, fontsize=9)
    axes.set(ylabel="damping, %", ylim=(np.nanmin(figures_pct) - 1, 1.15 * np.nanmax(figures_pct)))


def _dates(times_s: np.ndarray) -> np.ndarray:
    return (1000 * times_s).astype("datetime64[ms]")
