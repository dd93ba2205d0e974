"""An event record as a page with pictures."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from wadc.gateway.messages import quality
from wadc.gateway.state.event_record import STEP, Event, PipelineRecord, SignalRecord
from wadc.recordings.readers.event import frame_times_s
from wadc.site import Site
from wadc.support.html import COLOURS, Page, new_figure
from wadc.support.text import utc
from wadc.tools.replay.rerun import Replay, designs, recorded_site, verdict

MAX_LINES = 8
MAX_ACTUATORS = 12
SMOOTH_S = 0.1


def write_report(path: Path, event: Event, replay: Replay | None) -> None:
    first, site = event.triggers[0], recorded_site(event)
    page = Page(f"Event of {utc(first.time_s)}", f"{event.path.name}, recorded by wadc {event.release}")
    page.notice(f"{event.main.kind.capitalize()}: {event.main.text}", warning=event.main.kind == "trip")
    if site.gateway.mode == "shadow":
        page.notice("Shadow mode: these setpoints were computed, and none was written.")
    if not event.complete:
        page.notice("The record stops early: the gateway ended, or the record reached its size limit.", warning=True)
    if replay:
        page.notice(verdict(replay, first.time_s), warning=not replay.same)
        if replay.changed_keys:
            page.bullets(replay.changed_keys)
    if event.take and replay and len(event.take.frames):
        page.heading("Swings and setpoints")
        _plot_take(page, event, site, event.take, replay)
    if event.signals:
        page.heading("Monitored signals")
        _plot_signals(page, event, event.signals)
    page.heading("Sequence of events")
    rows = [(each.time_s, f"trigger: {each.kind}", each.text) for each in event.triggers] + _sequence(event.take)
    rows.sort(key=lambda row: row[0])
    page.table(["Time (UTC)", "s", "What", "Why"], [(utc(t), f"{t - first.time_s:+.2f}", *rest) for t, *rest in rows])
    if event.take:
        _tabulate(page, event, event.take)
    page.write(path)


def _sequence(take: PipelineRecord | None) -> list[tuple[float, str, str]]:
    if take is None:
        return []
    rows: list[tuple[float, str, str]] = [*take.changes]
    number: int | None = -1
    for time_s, order in zip(take.order_times_s, take.orders, strict=True):
        if order.kind not in (
            "plan",
            "probe",
            "resize_probe",
            "following",
            "watermark",
            "key",
            "fault",
            "taken_out",
        ):  # no words
            rows.append((time_s, f"command: {order.kind}", order.text))
        elif order.kind == "plan" and order.design != number:
            number = order.design
            rows.append((time_s, "plan", order.text))
    return rows


def _tabulate(page: Page, event: Event, take: PipelineRecord) -> None:
    if known := designs(event):
        page.heading("Designs")
        page.table(
            ["Version", "Actuators", "Modes, Hz", "Delay, ms", "Delay margin, ms", "Meets the limits"],
            [
                (
                    *(design.version, ", ".join(design.actuators), ", ".join(f"{hz:.2f}" for hz in design.modes_hz)),
                    *(f"{1000 * design.delay_s:.0f}", f"{1000 * design.delay_margin_s:.0f}"),
                    "yes" if design.meets_limits else "no",
                )
                for design in known
            ],
        )
    page.heading("Data quality")
    codes = take.frames["quality"]
    faults = [
        (name, words, count)
        for m, name in enumerate(take.generators)
        for code, words in enumerate(quality.WORDS)
        if code != quality.GOOD and (count := int((codes[:, m] == code).sum()))
    ]
    skipped = int(np.maximum(np.diff(take.frames["tick"]) - 1, 0).sum())
    page.text(f"{len(codes)} frames at {take.rate_hz:g} a second; {skipped} more never came.")
    if faults:
        page.table(["Station", "On arrival", "Frames"], faults)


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
            each.axvline(trigger.time_s - event.triggers[0].time_s, color="#56606a", linestyle=":", linewidth=1)
        if lines := [line for line in each.lines if line.get_gid()]:
            each.legend(lines, [str(line.get_gid()) for line in lines], loc="upper left", bbox_to_anchor=(1, 1))
    axes[-1].set_xlabel("seconds from the first trigger")


def _swing_mhz(site: Site, speed_rad_s: np.ndarray, rate_hz: float) -> np.ndarray:
    speed = np.ma.masked_invalid(speed_rad_s)
    weights = [generator.inertia_s * generator.rating_mva for generator in site.generators] or None
    swing = (speed - np.ma.average(speed, axis=1, weights=weights)[:, None]).filled(np.nan) * 1000 / math.tau
    width = min(len(swing), max(1, round(SMOOTH_S * rate_hz)))
    return np.apply_along_axis(np.convolve, 0, swing, np.ones(width) / width, "same")


def _plot_take(page: Page, event: Event, site: Site, take: PipelineRecord, replay: Replay) -> None:
    zero_s, calls = event.triggers[0].time_s, take.calls
    used = [
        k for k in _largest(calls["mw"] + replay.mw, MAX_ACTUATORS) if calls["mw"][:, k].any() or replay.mw[:, k].any()
    ]
    figure = new_figure(2.6 + 1.5 * len(used))
    axes = list(figure.subplots(1 + len(used), sharex=True, squeeze=False, height_ratios=[1.6] + [1] * len(used))[:, 0])
    time_s, swing = _broken(frame_times_s(take) - zero_s, _swing_mhz(site, replay.speed_rad_s, take.rate_hz))
    for m in _largest(swing, MAX_LINES):
        axes[0].plot(time_s, swing[:, m], gid=take.generators[m][:30], rasterized=True)
    axes[0].set_ylabel("swing, mHz")
    shown = (calls["kind"] == STEP) | (np.diff(calls["mw"], axis=0, prepend=0) != 0).any(axis=1)
    sent_s = calls["now_s"][shown] - zero_s
    for k, each in zip(used, axes[1:], strict=True):
        each.step(sent_s, calls["mw"][shown, k], where="post", gid="setpoint", rasterized=True)
        read_s, first = np.unique(calls["delivered_at_s"][:, k], return_index=True)
        if np.isfinite(delivered_mw := calls["delivered_mw"][first, k]).any():
            each.plot(read_s - zero_s, delivered_mw, ".", markersize=2.5, gid="read back", rasterized=True)
        if not replay.same:
            each.plot(sent_s, replay.mw[shown, k], "--", color=COLOURS[2], gid="replayed", rasterized=True)
        each.set_ylabel(f"{take.actuators[k][:20]}, {site.actuators[k].quantity}")
    _finish(axes, event)
    speeds = "bus frequencies" if take.feedback else "rotor speeds"
    page.figure(
        figure,
        f"Above, the {speeds} that swing most, about their centre, by the PMUs' time. "
        + ("Below, each actuator that acted, by the gateway's clock. " if used else "No actuator acted. ")
        + "Dotted lines are triggers.",
    )


def _plot_signals(page: Page, event: Event, signals: SignalRecord) -> None:
    units = list(dict.fromkeys(signals.units))
    figure = new_figure(0.6 + 2 * len(units))
    axes = list(figure.subplots(len(units), sharex=True, squeeze=False)[:, 0])
    time_s, values = _broken(signals.time_s - event.triggers[0].time_s, signals.values)
    for unit, each in zip(units, axes, strict=True):
        columns = [k for k, own in enumerate(signals.units) if own == unit]
        for k in _largest(values[:, columns], MAX_LINES):
            each.plot(time_s, values[:, columns[k]], gid=signals.names[columns[k]][:30], rasterized=True)
        each.set_ylabel(unit)
    _finish(axes, event)
    page.figure(figure, f"Of {len(signals.names)} signals, those of each unit that vary most.")
