"""The report of `wadc report`. Its words and tables are made from the document that `--json` prints."""

from functools import partial
from pathlib import Path
from typing import Any

from wadc.support.plots import by_figure
from wadc.support.report import Report, Section
from wadc.support.tables import TextTable, cell
from wadc.support.text import MINUTE, SECOND, utc
from wadc.tools.report import figures, words
from wadc.tools.report.operation import MIN_OUTAGE_S
from wadc.tools.report.period import GRAVE_KINDS, Period

TERMINAL_ROWS = 12
MOST_PLOTS = 12
RARE = 0.05  # of the estimates of the mode that was seen most

Document = dict[str, Any]


def period_report(period: Period, document: Document, site_file: Path) -> Report:
    span = f"{utc(period.from_s, MINUTE)} to {utc(period.to_s, MINUTE)} UTC"
    headline = f"What the grid and the controller did from {span}."
    days = " to ".join(dict.fromkeys(utc(time_s, "%Y-%m-%d") for time_s in (period.from_s, period.to_s - 1)))
    report = Report(f"Damping report, {days}", headline, {"Site": period.site.title(site_file)})
    for trip in (each for each in document["control"]["trips"] if each["count"]):
        tripped = "Control tripped" if trip["mode"] == "control" else "In shadow mode, control would have tripped"
        times = "once" if trip["count"] == 1 else f"{trip['count']} times"
        report.summary.finding(f"{tripped} {times}: {_cause(trip['cause'])}.", warning=True)
    for caveat in period.caveats:
        report.summary.finding(caveat, warning=True)
    report.summary.facts(_facts(document))
    _damping(report, period, document["modes"])
    _list(report.section("Time in each state"), _state_table(document), "The gateway did not run.")
    _list(report.section("Trips and pauses"), _cause_table(document), "Control did not trip or pause.")
    _list(report.section("Energy moved by control"), _actuator_table(document["actuators"]), "No actuator was driven.")
    _list(report.section("Energy moved by probes and actuator tests"), _actuator_table(document["probes"]))
    never_down = f"The gateway was never down for more than {MIN_OUTAGE_S:g} s."
    _list(report.section("Outages"), _outage_table(document), never_down)

    section = report.section("Data from each source")
    _list(section, _source_table(document["sources"]))
    section.paragraph("The worst comes first. Shares are of the frames that were due while the gateway ran.")

    grave = [event for event in document["events"] if event["kind"] in GRAVE_KINDS]
    trips = {k for k, event in enumerate(grave) if event["kind"] == "trip"}
    section = report.section("Commands, trips, starts and stops", page_only=True)
    section.table(_event_table(grave), marked=trips, if_empty="None was found.")
    others = [event for event in document["events"] if event["kind"] not in GRAVE_KINDS]
    report.appendix("Other events").table(_event_table(others))
    return report


def _list(section: Section, table: TextTable, if_empty: str = "") -> None:
    section.table(table, terminal_rows=TERMINAL_ROWS, if_empty=if_empty)


def _damping(report: Report, period: Period, modes: list[Document]) -> None:
    section = report.section("Damping")
    most = max((mode["estimates"] for mode in modes), default=0)
    usual = [k for k, mode in enumerate(modes) if mode["estimates"] >= RARE * most or mode["short_pct"]]
    section.table(_mode_table([modes[k] for k in usual]), if_empty="No mode was estimated.")
    if usual:
        section.paragraph(
            "The damping without and with control is a mean. Short is the share of a mode's estimates that missed "
            "the target or an alarm level."
        )
    drawn = sorted(usual, key=lambda k: (modes[k]["estimates"] < RARE * most, modes[k]["damping_pct"]))[:MOST_PLOTS]
    for some in by_figure([period.modes[k] for k in sorted(drawn)]):
        section.plot(
            partial(figures.trends, period, some),
            f"Means over {_duration(period.step_s)}, with the widest 90 % interval in each. "
            "The loop was closed in the blue spans, or in shadow mode would have been. "
            "The dotted level is that of today's site file.",
        )
    rare = [mode for k, mode in enumerate(modes) if k not in usual]
    _list(report.section("Modes that were seldom seen, and never short"), _mode_table(rare))


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _facts(document: Document) -> dict[str, str]:
    availability, control, span_s = document["availability"], document["control"], document["to_s"] - document["from_s"]
    found = {
        "Running": f"{_floor(availability['running_pct'])} % of {_duration(span_s)}",
        "With a fresh estimate": f"{_floor(availability['estimating_pct'])} %",
    }
    modes = {state["mode"] for state in control["states"]}
    for mode, name, key in (
        ("control", "In the loop", "in_loop_s"),
        ("shadow", "In shadow mode", "would_be_in_loop_s"),
    ):
        if mode in modes:
            pauses, trips = (
                sum(e["count"] for e in control[kind] if e["mode"] == mode) for kind in ("pauses", "trips")
            )
            would = "would have been in the loop for " if mode == "shadow" else ""
            share = f"{_duration(control[key])} ({_floor(100 * control[key] / span_s)} %)"
            found[name] = f"{would}{share}; pauses: {pauses}, trips: {trips}"
    for name, key in (("Moved by control", "actuators"), ("Moved by probes", "probes")):
        if moved_mwh := [each["moved_mwh"] for each in document[key] if each["moved_mwh"] is not None]:
            found[name] = f"{_amount(sum(moved_mwh))} MWh, both directions counted"
    if least := document["least_damping"]:
        when = utc(least["time_s"], MINUTE)
        found["Least damping"] = f"{least['damping_pct']:.1f} % at {least['frequency_hz']:.2f} Hz, around {when}"
    counts = [f"{_kind(kind)} {count}" for kind, count in document["event_counts"].items()]
    found["Events"] = ", ".join(counts) or "none found"
    return found


def _mode_table(modes: list[Document]) -> TextTable:
    return TextTable(
        ("Mode, Hz", "Without control, %", "With control, %", "Least, %", "Short, %", "Estimates"),
        [
            (
                *(f"{mode['frequency_hz']:.2f}", f"{mode['damping_pct']:.1f}"),
                *(cell(mode["closed_loop_damping_pct"], ".1f"), f"{mode['least_damping_now_pct']:.1f}"),
                *(f"{mode['short_pct']:.1f}", str(mode["estimates"])),
            )
            for mode in modes
        ],
    )


def _state_table(document: Document) -> TextTable:
    span_s = document["to_s"] - document["from_s"]
    rows = [
        (
            words.STATES.get(each["state"], each["state"]),
            each["mode"],
            _duration(each["seconds"]),
            _floor(100 * each["seconds"] / span_s),
        )
        for each in document["control"]["states"]
    ]
    return TextTable(("State", "Gateway mode", "Time", "Of the period, %"), rows)


def _cause_table(document: Document) -> TextTable:
    rows = [
        (
            kind,
            _cause(each["cause"]),
            each["mode"],
            str(each["count"]),
            _duration(each["seconds"]),
        )
        for kind in ("trip", "pause")
        for each in document["control"][f"{kind}s"]
    ]
    return TextTable(("Kind", "Cause", "Gateway mode", "Opened the loop, times", "Kept it open for"), rows)


def _actuator_table(works: list[Document]) -> TextTable:
    def energy(work: Document, key: str) -> str:
        return f"{_amount(work[key])} {work['unit']}{' ' * (work['unit'] == 'pu')}h"

    rows = [
        (
            work["name"] + ("" if work["written"] else " (not written)"),
            *(energy(work, "ordered_up"), energy(work, "ordered_down")),
            *(energy(work, key) if work["written"] else "" for key in ("delivered_up", "delivered_down")),
            f"{cell(work['peak'], '.3g')} {work['unit']}",
        )
        for work in works
    ]
    return TextTable(("Actuator", "Ordered up", "Ordered down", "Read back up", "Read back down", "Peak"), rows)


def _source_table(sources: list[Document]) -> TextTable:
    def milliseconds(seconds: float | None) -> str:
        return cell(seconds and 1000 * seconds, ".0f")

    rows = [
        (
            *(each["name"], str(each["frames"]), _floor(each["received_pct"]), _floor(each["good_pct"])),
            *(milliseconds(each["usual_delay_s"]), milliseconds(each["max_delay_s"])),
        )
        for each in sources
    ]
    return TextTable(("Source", "Frames", "Received, %", "Good, %", "Usual delay, ms", "Longest, ms"), rows)


def _outage_table(document: Document) -> TextTable:
    outages = document["availability"]["outages"]
    rows = [(utc(o["from_s"], SECOND), utc(o["to_s"], SECOND), _duration(o["to_s"] - o["from_s"])) for o in outages]
    return TextTable(("From, UTC", "To", "For"), rows)


def _event_table(events: list[Document]) -> TextTable:
    rows = [(utc(event["time_s"], SECOND), _kind(event["kind"]), event["text"]) for event in events]
    return TextTable(("Time, UTC", "Kind", "What"), rows)


def _cause(code: str) -> str:
    return words.CAUSES.get(code, code)


def _kind(code: str) -> str:
    return words.EVENT_KINDS.get(code, code)


def _amount(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def _floor(percent: float | None) -> str:
    """Rounded down, so that 100.00 means that nothing is missing."""
    return cell(percent and int(100 * percent + 1e-6) / 100, ".2f", "unknown")
