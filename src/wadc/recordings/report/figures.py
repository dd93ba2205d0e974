"""The pictures in the report of `wadc modes`."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from wadc.estimator.modes import Mode
from wadc.estimator.results import EnergyFlow, Ringdown
from wadc.recordings.report.digest import FREQUENCIES_HZ, Digest
from wadc.recordings.summary import has_interval, moment
from wadc.recordings.survey import Survey
from wadc.support.plots import COLOURS, GREY, label, new_figure
from wadc.support.text import SECOND, utc

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

BLUE, RED, AMBER, PALE = COLOURS[0], COLOURS[1], COLOURS[4], "#c9ced3"
MAX_GAPS_DRAWN = 300
NAMED_ARROWS = 5


class TimeAxis:
    """Counts from the first row, in a unit that suits the recording's length."""

    def __init__(self, survey: Survey) -> None:
        self._first_s = survey.recording.first_s
        self._origin = utc(self._first_s, f"{SECOND} UTC") if survey.recording.dated else "the first row"
        self._span_s = survey.windows[0].start_s, survey.windows[-1].end_s
        length_s = self._span_s[1] - self._span_s[0]
        self._unit, self._unit_s = ("s", 1) if length_s < 1800 else ("min", 60) if length_s < 14_400 else ("h", 3600)

    def at(self, time_s: float | Sequence[float] | np.ndarray) -> np.ndarray:
        return (np.asarray(time_s) - self._first_s) / self._unit_s

    def label(self, axes: Axes) -> None:
        axes.set(xlim=tuple(self.at(self._span_s)), xlabel=f"time since {self._origin}, {self._unit}")


def signals(survey: Survey, digest: Digest, names: list[str]) -> Figure:
    figure, time = new_figure(0.5 + 1.0 * len(names)), TimeAxis(survey)
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for index, (name, axes) in enumerate(zip(names, panels, strict=True)):
        trace = digest.traces[name]
        for time_s, values in zip(trace.times_s, trace.values, strict=True):
            axes.plot(time.at(time_s), values, color=COLOURS[index], linewidth=0.7)
        _shade_gaps(axes, survey, time)
        for ringdown in survey.ringdowns:
            axes.axvspan(*time.at([ringdown.start_s, ringdown.end_s]), color=AMBER, alpha=0.2, linewidth=0)
        axes.set_title(label(name, 90), loc="left", pad=2, fontsize=9)
        axes.set_ylabel(trace.unit)
    time.label(panels[-1])
    figure.align_ylabels()
    return figure


def spectra(digest: Digest, names: list[str], modes: list[Mode]) -> Figure:
    units = list(dict.fromkeys(digest.traces[name].unit for name in names))
    figure = new_figure(1.4 + 1.7 * len(units))
    panels = figure.subplots(len(units), sharex=True, squeeze=False)[:, 0]
    top_hz = min(5.0, max([2.0, *(1.15 * mode.frequency_hz for mode in modes)]))
    band = top_hz >= FREQUENCIES_HZ
    for index, name in enumerate(names):
        trace = digest.traces[name]
        density = np.where(trace.density > 0, trace.density, np.nan)
        panels[units.index(trace.unit)].plot(FREQUENCIES_HZ[band], density[band], color=COLOURS[index])
    for unit, axes in zip(units, panels, strict=True):
        axes.set(
            yscale="log", xlim=(0, top_hz), ylabel=f"{f'({unit})' if '/' in unit else unit}²/Hz" if unit else "density"
        )
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:.0e}".replace("e-0", "e-").replace("e+0", "e"))
        axes.tick_params(which="minor", left=False, labelleft=False)
        for mode in modes:
            axes.axvline(mode.frequency_hz, color=_ink(mode), linewidth=0.8, linestyle="--", zorder=1)
    _label_modes(panels[0], modes, top_hz)
    panels[-1].set_xlabel("frequency, Hz")
    keys = _keys(panels[0], len(names)), [label(name, 45) for name in names]
    figure.legend(*keys, loc="outside lower center", ncols=2)
    return figure


def damping_by_frequency(survey: Survey, modes: list[Mode]) -> Figure:
    figure = new_figure(2.4)
    draw_damping(figure.subplots(), survey, modes)
    return figure


def draw_damping(axes: Axes, survey: Survey, modes: list[Mode]) -> None:
    limits = survey.settings.limits
    top_hz = 1.1 * max([limits.band_hz[1], *(mode.frequency_hz for mode in modes)])
    lows_pct, highs_pct = np.reshape([_interval_pct(mode) for mode in modes], (-1, 2)).T
    bottom_pct = float(np.clip(lows_pct.min(initial=1) - 1, -10, 0))
    top_pct = float(np.clip(highs_pct.max(initial=0) + 2, 1.5 * limits.min_damping_pct, 80))
    # Below this line a mode misses the damping limit or the settling limit: η < 4/T.
    band_hz = np.linspace(*limits.band_hz, 200)
    settling_pct = 100 * np.sin(np.arctan2(4 / limits.max_settling_s, math.tau * band_hz))
    axes.fill_between(band_hz, bottom_pct, np.maximum(limits.min_damping_pct, settling_pct), color=RED, alpha=0.1, lw=0)
    for mode in modes:
        colour = RED if mode.valid and mode.is_critical(limits) else BLUE
        axes.plot([mode.frequency_hz] * 2, _interval_pct(mode), color=colour, linewidth=1.6)
        axes.plot(mode.frequency_hz, mode.damping_pct, "o", color=colour, markerfacecolor=colour if mode.valid else "w")
    axes.set(xlim=(0, top_hz), ylim=(bottom_pct, top_pct), xlabel="frequency, Hz", ylabel="damping, %")


def compasses(modes: Sequence[Mode]) -> Figure:
    """Two modes abreast, each with the whole names of its most telling signals beside it."""
    rows = math.ceil(len(modes) / 2)
    figure = new_figure(2.0 * rows)
    grid = figure.add_gridspec(rows, 4, width_ratios=[4, 5] * 2)
    for index, mode in enumerate(modes):
        named = _compass(figure.add_subplot(grid[2 * index], projection="polar"), mode)
        beside = figure.add_subplot(grid[2 * index + 1])
        beside.set_axis_off()
        keys = _keys(beside, len(named)), [label(name, 26) for name in named]
        beside.legend(*keys, loc="center left", fontsize=8, handlelength=1, borderaxespad=0).set_in_layout(False)
    return figure


def _compass(axes: Axes, mode: Mode) -> list[str]:
    """Draws an arrow for each signal, and returns the names of the coloured ones."""
    shape = {name: part for name, part in mode.shape.items() if cmath.isfinite(part)}
    named, largest = _telling(shape), max(map(abs, shape.values())) or 1.0
    others = sorted((name for name in shape if name not in named), key=lambda name: -abs(shape[name]))[:100]
    for name, colour in [*((name, PALE) for name in others), *zip(named, COLOURS, strict=False)]:
        arrow = {"arrowstyle": "-|>", "color": colour, "lw": 0.8 if colour == PALE else 1.6, "shrinkA": 0, "shrinkB": 0}
        axes.annotate("", (cmath.phase(shape[name]), abs(shape[name]) / largest), (0, 0), arrowprops=arrow)
    axes.set(ylim=(0, 1.03), yticks=[0.5], yticklabels=[], xticks=np.radians(range(0, 360, 45)), xticklabels=[])
    what = "forced" if mode.kind == "forced" else f"{mode.damping_pct:.1f} %"
    axes.set_title(f"{mode.frequency_hz:.2f} Hz, {what}", pad=6)
    return named


def trend(survey: Survey, modes: Sequence[Mode]) -> Figure:
    """A panel of damping for each mode, and one for all their frequencies."""
    figure, time, levels = new_figure(1.7 + 0.95 * len(modes)), TimeAxis(survey), survey.settings.levels
    heights = [1.0] * len(modes) + [1.5]
    *panels, frequency = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    middles = time.at([(window.start_s + window.end_s) / 2 for window in survey.windows])
    style = {"marker": "o", "markersize": 4 if len(middles) < 40 else 2}
    for mode, axes, colour in zip(modes, panels, COLOURS, strict=False):
        found = [next((m for m in window.modes if m.id == mode.id), None) for window in survey.windows]
        rows = [(m.frequency_hz, m.damping_pct, *_interval_pct(m)) if m else [np.nan] * 4 for m in found]
        hertz, middle_pct, low_pct, high_pct = np.array(rows).T
        axes.vlines(middles, low_pct, high_pct, color=colour, alpha=0.35, linewidth=style["markersize"])
        axes.plot(middles, middle_pct, color=colour, **style)
        for level_pct in (levels.warning_pct, levels.alarm_pct):
            axes.axhline(level_pct, color=GREY, linewidth=0.8, linestyle=":")
        axes.set_title(f"{mode.frequency_hz:.2f} Hz", loc="left", pad=2, fontsize=9)
        axes.set(ylabel="damping, %", ylim=(min(0, axes.get_ylim()[0]), None))
        frequency.plot(middles, hertz, color=colour, **style)
    for middle, window in zip(middles, survey.windows, strict=True):
        for mode in (mode for mode in window.modes if mode.kind == "forced"):
            frequency.plot(middle, mode.frequency_hz, "x", color="k")
    frequency.set_ylabel("frequency, Hz")
    time.label(frequency)
    figure.align_ylabels()
    return figure


def ringdowns(survey: Survey, digest: Digest, events: list[Ringdown]) -> Figure:
    columns = min(2, len(events))
    rows = math.ceil(len(events) / columns)
    figure = new_figure(2.3 * rows)
    for number, ringdown in enumerate(events, 1):
        axes = figure.add_subplot(rows, columns, number)
        time_s, values = digest.excerpts[ringdown.start_s]
        axes.plot(time_s - ringdown.start_s, values, color=BLUE)
        if curve := ringdown.curve:
            fitted_s = curve.start_s - ringdown.start_s + np.arange(len(curve.values)) / curve.rate_hz
            axes.plot(fitted_s, curve.values, color=RED, linestyle="--", linewidth=1.2)
        axes.axvspan(0, ringdown.end_s - ringdown.start_s, color=AMBER, alpha=0.2, linewidth=0)
        axes.set_title(label(ringdown.channel, 42), loc="left", pad=2, fontsize=9)
        since = f"seconds from {moment(survey, ringdown.start_s)}"
        axes.set(xlabel=since, ylabel=digest.traces[ringdown.channel].unit)
    return figure


def source_ranking(flows: Sequence[EnergyFlow]) -> Figure:
    figure = new_figure(0.8 + 0.26 * len(flows))
    axes = figure.subplots()
    colours = [RED, *[BLUE] * (len(flows) - 1)]
    axes.barh(range(len(flows)), [flow.flow_mw_rad_s for flow in flows], color=colours, height=0.65)
    axes.set_yticks(range(len(flows)), [label(flow.name, 50) for flow in flows])
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set(xlabel="dissipating energy flow, MW·rad/s", ylim=(len(flows) - 0.4, -0.6))
    axes.grid(axis="y", visible=False)
    return figure


def availability(survey: Survey) -> Figure:
    figure, time = new_figure(1.0), TimeAxis(survey)
    axes = figure.subplots()
    axes.set(facecolor=COLOURS[2], yticks=[])
    axes.grid(visible=False)
    axes.spines.left.set_visible(False)
    _shade_gaps(axes, survey, time, "w", 0.6)
    time.label(axes)
    return figure


def _shade_gaps(axes: Axes, survey: Survey, time: TimeAxis, colour: str = "#e3e6e9", edge: float = 0.0) -> None:
    for gap in sorted(survey.recording.gaps, key=lambda gap: -gap.duration_s)[:MAX_GAPS_DRAWN]:
        axes.axvspan(*time.at([gap.start_s, gap.start_s + gap.duration_s]), color=colour, linewidth=edge, zorder=0.5)


def _label_modes(axes: Axes, modes: list[Mode], top_hz: float) -> None:
    """Above the plot, each pushed to the right as far as its neighbour needs."""
    at_hz = -math.inf
    for mode in modes:
        at_hz = max(mode.frequency_hz, at_hz + 0.02 * top_hz)
        label = f"{mode.frequency_hz:.2f} Hz" + (", forced" if mode.kind == "forced" else "")
        above = axes.get_xaxis_transform()
        axes.text(at_hz, 1.02, label, transform=above, rotation=90, ha="center", va="bottom", size=8, color=_ink(mode))


def _telling(shape: dict[str, complex]) -> list[str]:
    """The largest parts that would not hide each other, with some that swing against the largest."""
    by_size = sorted(shape, key=lambda name: -abs(shape[name]))[:200]
    largest = shape[by_size[0]]
    apart: list[str] = []
    for name in by_size:
        if len(shape) <= NAMED_ARROWS or all(abs(shape[name] - shape[other]) > 0.06 * abs(largest) for other in apart):
            apart.append(name)
    against = [name for name in apart if (shape[name] * largest.conjugate()).real < 0][:2]
    along = [name for name in apart if name not in against][: NAMED_ARROWS - len(against)]
    return sorted(along + against, key=by_size.index)


def _interval_pct(mode: Mode) -> tuple[float, float]:
    return mode.damping_interval_pct if has_interval(mode) else (mode.damping_pct, mode.damping_pct)


def _ink(mode: Mode) -> str:
    return RED if mode.kind == "forced" else GREY


def _keys(axes: Axes, count: int) -> list[Line2D]:
    """For a legend: a short line in each of the first colours."""
    return [axes.plot([], [], color=colour, linewidth=2)[0] for colour in COLOURS[:count]]
