"""The report's document in words and tables, for the terminal and the page alike."""

from typing import Any

from wadc.support.tables import TextTable, cell
from wadc.support.text import printable, utc

MINUTE = "%Y-%m-%d %H:%M"
SECOND = "%Y-%m-%d %H:%M:%S"
MAX_PRINTED_ROWS = 12

Document = dict[str, Any]


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def title(report: Document) -> str:
    return f"{utc(report['from_s'], MINUTE)} to {utc(report['to_s'], MINUTE)} UTC"


def facts(report: Document) -> dict[str, str]:
    availability, control, span_s = report["availability"], report["control"], report["to_s"] - report["from_s"]
    found = {
        "Running": f"{_floor(availability['running_pct'])} % of {duration(span_s)}",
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
            share = f"{duration(control[key])} ({_floor(100 * control[key] / span_s)} %)"
            found[name] = f"{would}{share}; pauses: {pauses}, trips: {trips}"
    if moved_mwh := [each["moved_mwh"] for each in report["actuators"] if each["moved_mwh"] is not None]:
        found["Energy moved"] = f"{_amount(sum(moved_mwh))} MWh, both directions counted"
    if weakest := min(report["modes"], key=lambda mode: mode["least_damping_now_pct"], default=None):
        least = f"{weakest['least_damping_now_pct']:.1f} % at {weakest['frequency_hz']:.2f} Hz"
        found["Least damping"] = f"{least}, around {utc(weakest['least_at_s'], MINUTE)}"
    found["Events"] = ", ".join(f"{kind} {count}" for kind, count in report["event_counts"].items()) or "none found"
    return found


def mode_table(modes: list[Document]) -> TextTable:
    return TextTable(
        ("Mode, Hz", "Without control, %", "With control, %", "Least it had, %", "Short or in alarm, %", "Estimates"),
        [
            (
                *(f"{mode['frequency_hz']:.2f}", f"{mode['damping_pct']:.1f}"),
                *(cell(mode["closed_loop_damping_pct"], ".1f"), f"{mode['least_damping_now_pct']:.1f}"),
                *(f"{mode['short_pct']:.1f}", str(mode["estimates"])),
            )
            for mode in modes
        ],
    )


def state_table(report: Document) -> TextTable:
    span_s = report["to_s"] - report["from_s"]
    rows = [
        (each["state"], each["mode"], duration(each["seconds"]), f"{100 * each['seconds'] / span_s:.2f}")
        for each in report["control"]["states"]
    ]
    return TextTable(("State", "Mode", "Time", "Of the period, %"), rows)


def cause_table(report: Document) -> TextTable:
    rows = [
        (kind, each["cause"], each["mode"], str(each["count"]), duration(each["seconds"]))
        for kind in ("trip", "pause")
        for each in report["control"][f"{kind}s"]
    ]
    return TextTable(("Kind", "Cause", "Mode", "Times", "Open for"), rows)


def actuator_table(report: Document) -> TextTable:
    def energy(work: Document, key: str) -> str:
        return f"{_amount(work[key])} {work['unit']}{' ' * (work['unit'] == 'pu')}h"

    rows = [
        (
            work["name"] + ("" if work["written"] else " (not written)"),
            *(energy(work, "ordered_up"), energy(work, "ordered_down")),
            *(energy(work, key) if work["written"] else "" for key in ("delivered_up", "delivered_down")),
            f"{cell(work['peak'], '.3g')} {work['unit']}",
        )
        for work in report["actuators"]
    ]
    return TextTable(("Actuator", "Ordered up", "Ordered down", "Read back up", "Read back down", "Peak"), rows)


def source_table(sources: list[Document]) -> TextTable:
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


def outage_table(report: Document) -> TextTable:
    outages = report["availability"]["outages"]
    rows = [(utc(o["from_s"], SECOND), utc(o["to_s"], SECOND), duration(o["to_s"] - o["from_s"])) for o in outages]
    return TextTable(("Not running from", "To", "For"), rows)


def event_table(events: list[Document]) -> TextTable:
    return TextTable(("Time", "Kind", "What"), [(utc(e["time_s"], SECOND), e["kind"], e["text"]) for e in events])


def to_text(report: Document) -> str:
    lines = [title(report), *report["caveats"], *(f"{name + ':':24}{text}" for name, text in facts(report).items())]
    modes = sorted(report["modes"], key=lambda mode: -mode["estimates"])
    for header, rows in (
        *(mode_table(modes), state_table(report), cause_table(report)),
        *(actuator_table(report), source_table(report["sources"]), outage_table(report)),
    ):
        if rows:
            lines += ["", *TextTable(header, rows[:MAX_PRINTED_ROWS]).lines()]
        if len(rows) > MAX_PRINTED_ROWS:
            lines.append(f"and {len(rows) - MAX_PRINTED_ROWS} more, in --out or --json")
    return "\n".join(map(printable, lines))


def _amount(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def _floor(percent: float | None) -> str:
    """Rounded down, so that 100.00 means that nothing is missing."""
    return cell(percent and int(100 * percent + 1e-6) / 100, ".2f", "unknown")
