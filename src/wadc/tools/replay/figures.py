"""The pictures in the report on an event record."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from wadc.gateway.state.event_record import STEP, Event, PipelineRecord, SignalRecord
from wadc.recordings.readers.event import frame_times_s
from wadc.site import Site
from wadc.support.plots import COLOURS, GREY, label, new_figure
from wadc.tools.replay.rerun import Replay, recorded_site

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_LINES = 6
MAX_ACTUATORS = 12
SMOOTH_S = 0.1


def acting(take: PipelineRecord, replay: Replay) -> list[int]:
    """The actuators that moved most, in the record or in the replay."""
    recorded = take.calls["mw"]
    return [k for k in _largest(recorded + replay.mw, MAX_ACTUATORS) if recorded[:, k].any() or replay.mw[:, k].any()]


def swings_and_setpoints(event: Event, take: PipelineRecord, replay: Replay, actuators: Sequence[int]) -> Figure:
    zero_s, calls, site = event.triggers[0].time_s, take.calls, recorded_site(event)
    figure, heights = new_figure(2.2 + 1.1 * len(actuators)), [1.7] + [1] * len(actuators)
    axes = list(figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0])
    time_s, swing = _broken(frame_times_s(take) - zero_s, _swing_mhz(site, replay.speed_rad_s, take.rate_hz))
    for m in _largest(swing, MAX_LINES):
        axes[0].plot(time_s, swing[:, m], gid=take.generators[m], rasterized=True)
    axes[0].set_ylabel("swing, mHz")
    shown = (calls["kind"] == STEP) | (np.diff(calls["mw"], axis=0, prepend=0) != 0).any(axis=1)
    sent_s = calls["now_s"][shown] - zero_s
    for k, each in zip(actuators, axes[1:], strict=True):
        each.step(sent_s, calls["mw"][shown, k], where="post", gid="setpoint", rasterized=True)
        read_s, first = np.unique(calls["delivered_at_s"][:, k], return_index=True)
        if np.isfinite(delivered_mw := calls["delivered_mw"][first, k]).any():
            each.plot(read_s - zero_s, delivered_mw, ".", markersize=2.5, gid="read back", rasterized=True)
        if not replay.same:
            each.plot(sent_s, replay.mw[shown, k], "--", color=COLOURS[2], gid="replayed", rasterized=True)
        each.set_title(label(take.actuators[k], 80), loc="left", pad=2, fontsize=9)
        each.set_ylabel(site.actuators[k].quantity)
    _finish(axes, event)
    return figure


def monitored(event: Event, signals: SignalRecord, units: Sequence[str]) -> Figure:
    figure = new_figure(0.5 + 1.9 * len(units))
    axes = list(figure.subplots(len(units), sharex=True, squeeze=False)[:, 0])
    time_s, values = _broken(signals.time_s - event.triggers[0].time_s, signals.values)
    for unit, each in zip(units, axes, strict=True):
        columns = [k for k, own in enumerate(signals.units) if own == unit]
        for k in _largest(values[:, columns], MAX_LINES):
            each.plot(time_s, values[:, columns[k]], gid=signals.names[columns[k]], rasterized=True)
        each.set_ylabel(unit)
    _finish(axes, event)
    return figure


def _broken(time_s: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With a NaN in each gap, so that no line is drawn across it."""
    steps_s = np.diff(time_s)
    gaps = 1 + np.flatnonzero(np.abs(steps_s) > 3 * np.median(steps_s)) if len(steps_s) else np.zeros(0, int)
    return np.insert(time_s, gaps, np.nan), np.insert(values, gaps, np.nan, axis=0)


def _largest(values: np.ndarray, count: int) -> list[int]:
    spread = np.ma.masked_invalid(values).std(axis=0).filled(0.0)
    return sorted(np.argsort(-spread)[:count].tolist())


def _finish(axes: list[Axes], event: Event) -> None:
    for each in axes:
        for trigger in event.triggers:
            each.axvline(trigger.time_s - event.triggers[0].time_s, color=GREY, linestyle=":", linewidth=1)
        if lines := [line for line in each.lines if line.get_gid()]:
            names = [label(str(line.get_gid()), 34) for line in lines]
            each.legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, handlelength=1.2)
    axes[-1].set_xlabel("seconds from the first trigger")


def _swing_mhz(site: Site, speed_rad_s: np.ndarray, rate_hz: float) -> np.ndarray:
    speed = np.ma.masked_invalid(speed_rad_s)
    weights = [generator.inertia_s * generator.rating_mva for generator in site.generators] or None
    swing = (speed - np.ma.average(speed, axis=1, weights=weights)[:, None]).filled(np.nan) * 1000 / math.tau
    width = min(len(swing), max(1, round(SMOOTH_S * rate_hz)))
    return np.apply_along_axis(np.convolve, 0, swing, np.ones(width) / width, "same")
