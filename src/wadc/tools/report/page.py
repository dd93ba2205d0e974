"""The report as one HTML page."""

from importlib.metadata import version
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from wadc.site.machines import alarm_levels, limits
from wadc.support.html import COLOURS, Page, new_figure
from wadc.support.tables import TextTable
from wadc.tools.report import wording
from wadc.tools.report.modes import ModeHistory
from wadc.tools.report.period import Period

OPEN, CLOSED, TARGET = COLOURS[1], COLOURS[0], COLOURS[2]
MOST_PLOTS = 10
MOST_ROWS = 25  # of a table, before the rest is folded away
RARE = 0.05  # of the estimates of the mode that was seen most


def write_report(period: Period, report: wording.Document, path: Path) -> None:
    page = Page("Damping report", f"{wording.title(report)}; made by wadc {version('wadc')}")
    for caveat in period.caveats:
        page.notice(caveat, warning=True)
    page.facts(wording.facts(report))
    _modes(page, period, report)
    page.heading("Time in the loop")
    _table(page, wording.state_table(report), "The gateway did not run.")
    _table(page, wording.cause_table(report), "Control did not pause or trip.")
    page.heading("Energy moved")
    _table(page, wording.actuator_table(report), "No actuator was driven.")
    page.heading("Availability and data quality")
    _table(page, wording.outage_table(report), "The gateway was never down for more than 2 s.")
    _table(page, wording.source_table(report["sources"]), "There is no source.")
    page.text("The worst source comes first. Shares are of the frames that were due while the gateway ran.")
    page.heading("Events")
    _table(page, wording.event_table(report["events"]), "None was found.")
    page.write(path)


def _table(page: Page, table: TextTable, when_empty: str) -> None:
    if not table.rows:
        return page.text(when_empty)
    page.table(table.header, table.rows[:MOST_ROWS])
    if rest := table.rows[MOST_ROWS:]:
        page.table(table.header, rest, folded=f"{len(rest)} more")
    return None


def _modes(page: Page, period: Period, report: wording.Document) -> None:
    page.heading("Damping")
    if not period.modes:
        return page.text("No mode was estimated.")
    modes, most = report["modes"], max(mode.estimates for mode in period.modes)
    usual = [k for k, mode in enumerate(modes) if mode["estimates"] >= RARE * most or mode["short_pct"]]
    page.table(*wording.mode_table([modes[k] for k in usual]))
    if rare := [mode for k, mode in enumerate(modes) if k not in usual]:
        page.table(*wording.mode_table(rare), folded=f"{len(rare)} more, seldom seen and never short")
    page.text(
        "The first two figures are means. The last share is of its estimates that missed the target or an alarm level."
    )
    drawn = sorted(usual, key=lambda k: (modes[k]["estimates"] < RARE * most, modes[k]["damping_pct"]))[:MOST_PLOTS]
    caption = (
        f"Means over {wording.duration(period.step_s)}, with the widest 90 % interval in each. "
        "The loop was closed in the blue spans, or in shadow mode would have been. "
        "The dotted level is that of today's site file."
    )
    return page.figure(_trends(period, [period.modes[k] for k in sorted(drawn)]), caption)


def _trends(period: Period, modes: list[ModeHistory]) -> Figure:
    figure = new_figure(0.8 + 1.7 * len(modes))
    panels = figure.subplots(len(modes), sharex=True, squeeze=False)[:, 0]
    first = period.from_s // period.step_s
    middles_s = (np.arange(first, period.to_s // period.step_s + 1) + 0.5) * period.step_s
    for axes, mode in zip(panels, modes, strict=True):
        _trend(axes, period, mode, middles_s)
    axes.xaxis.set_major_locator(locator := AutoDateLocator(tz="UTC"))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz="UTC"))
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
        dates, 0, in_loop, step="mid", transform=axes.get_xaxis_transform(), color=CLOSED, alpha=0.08, lw=0
    )
    axes.fill_between(dates, low, high, color=OPEN, alpha=0.18, linewidth=0)
    axes.plot(dates, opened, ".-", color=OPEN, markersize=1.5, label="without control")
    axes.plot(dates, closed, ".-", color=CLOSED, markersize=1.5, label="with control")
    axes.axhline(level_pct, color=TARGET, linestyle=":", label="target or, outside the control band, warning level")
    figures_pct = np.r_[opened, closed, 0, level_pct]
    axes.set(ylabel=f"{hertz:.2f} Hz, %", ylim=(np.nanmin(figures_pct) - 1, 1.15 * np.nanmax(figures_pct)))


def _dates(times_s: np.ndarray) -> np.ndarray:
    return (1000 * times_s).astype("datetime64[ms]")
