"""An event record and its replay, as a report and as JSON."""

from functools import partial
from typing import Any

import numpy as np

from wadc.gateway.messages import quality
from wadc.gateway.state.event_record import TRIP, Change, Event, PipelineRecord
from wadc.recordings.readers.column import listed
from wadc.support.plots import by_figure
from wadc.support.report import Report, Section
from wadc.support.tables import TextTable
from wadc.support.text import SECOND, utc
from wadc.tools.replay import figures
from wadc.tools.replay.rerun import Replay, designs, recorded_site, verdict

# The commands whose text is for people, and what they do. The others carry the gateway's own data, and its secrets.
COMMANDS = {
    "arm": "armed by",
    "disarm": "disarmed by",
    "drop": "design dropped",
    "latch": "earlier trip restored",
    "clock_step": "the host's clock jumped",
    "restart": "signals started anew",
    "end_probe": "probe ended",
    "stop": "gateway stopping",
}

Moment = tuple[float, str, str]  # when, what, and why


def to_json(event: Event, replay: Replay | None) -> dict[str, Any]:
    document = {"triggers": [each._asdict() for each in event.triggers], "complete": event.complete}
    document["signals"] = len(event.signals.names) if event.signals else 0
    if event.take and replay:
        document |= {"frames": len(event.take.frames), "peaks": _peaks(event.take)}
        document |= {"same": replay.same, "error_mw": replay.error_mw, "changed_keys": replay.changed_keys}
        document |= {"states": [each._asdict() for each in event.take.changes]}
        document |= {"replayed_states": [each._asdict() for each in replay.changes]}
    return document


def event_report(event: Event, replay: Replay | None) -> Report:
    """It shows no path, since the gateway's page serves it to anyone who can reach that."""
    zero_s, site, take = event.triggers[0].time_s, recorded_site(event), event.take
    origin = {"Site": site.gateway.name} if site.gateway.name else {}
    origin |= {
        "Sources": listed([source.name for source in site.sources]),
        "Record": f"{event.path.name}, by wadc {event.release}",
    }
    title = f"Event of {utc(zero_s, SECOND)} UTC"
    report = Report(title, f"Recorded in {site.gateway.mode} mode, and first triggered at {utc(zero_s)}.", origin)
    _summary(report.summary, event, replay)

    triggers = [(each.time_s, f"trigger: {each.kind}", each.text) for each in event.triggers]
    happened = [*triggers, *_commands(take), *take.changes] if take else triggers
    report.section("Sequence of events").table(_sequence(happened, zero_s))
    if replay and not replay.same:
        report.section("States in the replay").table(_sequence(replay.changes, zero_s))
    if take and replay and len(take.frames):
        _swings(report.section("Swings and setpoints"), event, take, replay)
    if signals := event.signals:
        section = report.section("Monitored signals")
        for units in by_figure(list(dict.fromkeys(signals.units))):
            caption = f"Of {len(signals.names)} signals, those of each unit that vary most. Dotted: the triggers."
            section.plot(partial(figures.monitored, event, signals, units), caption)
    if take:
        report.section("Designs").table(_designs(event))
        report.section("Data quality").table(_bad_frames(take), if_empty="Every frame that came was good.")
    return report


def _summary(summary: Section, event: Event, replay: Replay | None) -> None:
    site, facts = recorded_site(event), {}
    summary.finding(f"{event.main.kind.capitalize()}: {event.main.text}", warning=event.main.kind == TRIP)
    if site.gateway.mode == "shadow":
        summary.finding("Shadow mode: these setpoints were computed, and none was written.")
    if not event.complete:
        summary.finding("The record stops early: the gateway ended, or it reached its size limit.", warning=True)
    if (take := event.take) and replay:
        summary.finding(verdict(replay, event.triggers[0].time_s), warning=not replay.same)
        skipped = int(np.maximum(np.diff(take.frames["tick"]) - 1, 0).sum())
        units = {actuator.name: actuator.quantity for actuator in site.actuators}
        peaks = [f"{name} {peak:.3g} {units[name]}" for name, peak in _peaks(take).items() if peak]
        facts["Frames"] = f"{len(take.frames)} at {take.rate_hz:g} a second; {skipped} more never came"
        facts["Largest setpoints"] = ", ".join(peaks) or "none"
        facts["Changed settings"] = "; ".join(replay.changed_keys)
    else:
        summary.finding("It holds no feedback signals, so there are no setpoints to replay.")
    if event.signals:
        facts["Signals"] = f"{len(event.signals.time_s)} samples of {len(event.signals.names)} monitored signals"
    summary.facts(facts)


def _peaks(take: PipelineRecord) -> dict[str, float]:
    return dict(zip(take.actuators, abs(take.calls["mw"]).max(axis=0, initial=0.0), strict=True))


def _commands(take: PipelineRecord) -> list[Moment]:
    """A plan is confirmed every few seconds, and is told only when its design changes."""
    told: list[Moment] = []
    design: int | None = -1
    for time_s, order in zip(take.order_times_s, take.orders, strict=True):
        if order.kind in COMMANDS:
            told.append((time_s, COMMANDS[order.kind], order.text))
        elif order.kind == "plan" and order.design != design:
            design = order.design
            told.append((time_s, "no design" if design is None else "design", order.text))
    return told


def _sequence(moments: list[Moment] | list[Change], zero_s: float) -> TextTable:
    rows = [
        (utc(time_s).partition("T")[2].removesuffix("Z"), f"{time_s - zero_s:+z.2f}", what, why)
        for time_s, what, why in sorted(moments, key=lambda moment: moment[0])
    ]
    return TextTable(("Time, UTC", "s", "What", "Detail"), rows)


def _swings(section: Section, event: Event, take: PipelineRecord, replay: Replay) -> None:
    acting = figures.acting(take, replay)
    speeds = "bus frequencies" if take.feedback else "rotor speeds"
    below = "Below, each actuator that acted, by the gateway's clock." if acting else "No actuator acted."
    for actuators in by_figure(acting) or [[]]:
        section.plot(
            partial(figures.swings_and_setpoints, event, take, replay, actuators),
            f"Above, the {speeds} that swing most, about their centre, by the PMUs' time. {below} "
            "Dotted: the triggers.",
        )


def _designs(event: Event) -> TextTable:
    rows = [
        (
            str(design.version),
            design.digest,
            ", ".join(design.actuators),
            ", ".join(f"{hertz:.2f}" for hertz in design.modes_hz),
            f"{1000 * design.delay_s:.0f}",
            f"{1000 * design.delay_margin_s:.0f}",
            "yes" if design.meets_limits else "not surely",
        )
        for design in designs(event)
    ]
    header = ("Design", "Hash", "Actuators", "Modes, Hz", "Delay, ms", "Delay margin, ms", "Meets the limits")
    return TextTable(header, rows)


def _bad_frames(take: PipelineRecord) -> TextTable:
    rows = [
        (name, words, str(count))
        for name, codes in zip(take.generators, take.frames["quality"].T, strict=True)
        for code, words in enumerate(quality.WORDS)
        if code != quality.GOOD and (count := int((codes == code).sum()))
    ]
    return TextTable(("Station", "On arrival", "Frames"), rows)
