"""The status document in words, for a terminal."""

from collections.abc import Iterator
from typing import Any

from wadc.support.tables import cell
from wadc.support.text import printable, utc

MAX_LISTED = 10
LATEST_EVENTS = 5

Document = dict[str, Any]


def headline(status: Document) -> str:
    control = status["control"]
    armed = ", armed" if control["armed"] and status["mode"] == "control" else ""
    would = "would be " if status["mode"] == "shadow" and control["state"] in ("ramping", "active", "tripped") else ""
    return printable(f"{would}{control['state']} ({status['mode']} mode{armed}): {control['reason']}")


def arming_notice(status: Document) -> list[str]:
    """What else arming allows, which the person who arms must know."""
    if not (limits := status.get("relearning", {}).get("limits")):
        return []
    return [f"While armed, the gateway probes by itself if its model goes out of date: {limits}. See [relearn]."]


def summary(status: Document) -> list[str]:
    if "verdicts" not in status:  # between an upgrade and the restart
        return [headline(status), f"The running gateway is of release {status['release']}; --json shows the rest."]
    latest = sorted(status["events"], key=lambda event: event["time_s"] or 0)[-LATEST_EVENTS:]
    lines, grid = [headline(status)], status["verdicts"]["grid"]
    for title, rows in (
        ("Grid", [f"{grid['title']}: {grid['text']}"]),
        ("Control", _control(status)),
        ("Pair", _pair(status.get("pair"))),
        ("Probed model", _model(status)),
        ("Self-check", _self_check(status.get("self_check"))),
        ("Modes", _modes(status)),
        ("Alarms", _alarms(status)),
        ("Actuators", _actuators(status)),
        ("Data", _data(status)),
        ("Storage", filter(None, [status["storage_error"]])),
        ("Archive", _archive(status.get("archive"))),
        ("Outputs", map(_output, status.get("outputs", ()))),
        ("Latest", (f"{utc(e['time_s'])} {e['kind']}: {e['text']}" for e in latest)),
    ):
        if body := [f"  {printable(row)}" for row in rows]:
            lines += [title, *body]
    return lines


def _pair(pair: Document | None) -> Iterator[str]:
    if pair:
        release = f"; the other runs release {pair['peer_release']}" if pair["peer_release"] else ""
        yield f"this gateway's role is {pair['role']}{release}"
        yield "the standby is ready" if pair["ready"] else f"no standby is ready: {pair['detail']}"


def _output(output: Document) -> str:
    text = "{listen}: stations: {stations}; clients: {clients}; frames that missed their instant: {untimely}"
    return "; ".join(filter(None, [text.format_map(output), output["detail"]]))


def _archive(archive: Document | None) -> Iterator[str]:
    if archive:
        lost = ", ".join(f"{count} ({reason})" for reason, count in archive["lost"].items() if count) or "none"
        yield f"{archive['disk_bytes'] / 1e6:.1f} MB; frames written since the start: {archive['frames']}; lost: {lost}"
        for what in ("frames", "estimates"):
            if from_s := archive.get(f"{what}_from_s"):
                yield f"its {what} reach back to {utc(from_s)}"
        yield from filter(None, (archive["error"], archive["warning"]))


def _alarms(status: Document) -> Iterator[str]:
    def handling(alarm: Document) -> str:
        if not alarm.get("acknowledged_by"):
            return "not acknowledged"
        act = f"shelved until {utc(alarm['shelved_until_s'])}" if alarm["shelved_until_s"] else "acknowledged"
        return f"{act} by {alarm['acknowledged_by']}" + (f" ({alarm['reason']})" if alarm["reason"] else "")

    standing = {alarm["name"] for alarm in status["alarms"]}
    yield from (f"{a['level']}: {a['text']} [{a['name']}; {handling(a)}]" for a in status["alarms"])
    yield from (f"clear [{a['name']}; {handling(a)}]" for a in status.get("shelved", ()) if a["name"] not in standing)


def _control(status: Document) -> Iterator[str]:
    control, shadow = status["control"], status["mode"] == "shadow"
    if status["mode"] == "monitor":
        return
    yield f"{'would be in' if shadow else 'in'} the loop: {', '.join(control['actuators']) or 'none'}"
    yield from (f"arming would be refused: {objection}" for objection in control["objections"])
    if design := control["design"]:
        verdict = "to meet" if design["meets_limits"] else "to fall short of"
        made = f"made for a delay of {1000 * design['delay_s']:.0f} ms, and then predicted {verdict} the limits"
        yield f"design {design['version']} ({design['hash']}), {made}"
    if proposed := control["proposed"]:
        yield f"design {proposed['hash']} on {', '.join(proposed['actuators'])} awaits approval: see `wadc review`"
    if probe := control["probe"]:
        yield f"probing: {probe['done_pct']:.0f} % done"
    elif stage := control.get("probe_stage"):
        yield f"a probe is under way: {stage}"
    yield f"{'would-be ' if shadow else ''}trips: {control['trips']}, pauses: {control['pauses']}"


def _self_check(check: Document | None) -> Iterator[str]:
    def measured(row: Document, key: str, interval_key: str, form: str) -> str:
        value, low, high = (cell(each, form, "unknown") for each in (row[key], *row[interval_key]))
        return f"{value} ({low} to {high})"

    if not check:
        return
    yield from (f"{fault['cause']}: {fault['text']}" for fault in check["faults"])
    if check["seconds"]:
        yield f"from {check['seconds']:.0f} s in the loop; a gain of 1 at 0° is as modelled"
    for row in check["responses"]:
        later_s = cell(row["later_s"], "+.2f", "unknown")
        yield f"{row['actuator']}  gain {measured(row, 'gain', 'gain_interval', '.2f')}, delay {later_s} s"
    for row in check["effects"]:
        gain, phase = (
            measured(row, "gain", "gain_interval", ".2f"),
            measured(row, "phase_deg", "phase_interval_deg", "+.0f"),
        )
        yield f"{row['actuator']} on {row['frequency_hz']:.2f} Hz  gain {gain}, phase {phase}°"
    for row in check["margins"]:
        units = {
            "gain_margin_db": (".1f", "dB"),
            "phase_margin_deg": (".0f", "degrees"),
            "delay_margin_s": (".2f", "s"),
        }
        margins = [f"{row[key]:{form}} {unit}" for key, (form, unit) in units.items() if row[key] is not None]
        yield f"margins at {row['actuator']}: {', '.join(margins) or 'unlimited'}"


def _model(status: Document) -> Iterator[str]:
    if (relearning := status.get("relearning")) and relearning["wanted"]:
        yield f"a new probe is needed: {relearning['wanted']}"
        yield f"not probing by itself: {relearning['obstacle']}" if relearning["obstacle"] else "it probes by itself"
    if model := status["model"]:
        yield f"measured {utc(model['made_s'])}; it predicted {model['prediction_pct']:.0f} % of an unseen swing"
        yield f"identified: {', '.join(model['in_force']) or 'none'}"
        left_out = (each for each in model["actuators"] if each["name"] not in model["in_force"])
        yield from (f"{each['name']}: {each['reason'] or 'probe it again'}" for each in left_out)
    elif status["field_site"]:
        under_way = status["control"].get("probe_stage")
        yield "none yet: a probe is under way" if under_way else "none yet: run `wadc identify`"


def _modes(status: Document) -> Iterator[str]:
    if not status["modes"]:
        yield status["estimate"]["reason"] or "none found"
    for mode in sorted(status["modes"], key=lambda mode: mode["rank"]):
        if mode["kind"] == "forced":
            where = f", {'from' if mode['source_metered'] else 'from near'} {mode['source']}" if mode["source"] else ""
            yield f"{mode['frequency_hz']:.3f} Hz  forced{where}"
            continue
        without = f" ({mode['basis']}; {cell(mode['damping_pct'], '.1f', 'unknown')} % without control)"
        now = cell(mode["damping_now_pct"], ".1f", "unknown")
        yield (
            f"{mode['frequency_hz']:.3f} Hz  {mode['rating']:10}  damping {now} %"
            f"{'' if mode['basis'] == 'open_loop' else without}, as of {max(mode['age_s'], 0):.0f} s ago"
        )


def _actuators(status: Document) -> Iterator[str]:
    key, verb = ("wanted", "would be ") if status["mode"] == "shadow" else ("setpoint", "")
    for actuator in status["actuators"] if status["mode"] != "monitor" else ():
        health, unit = "" if actuator["available"] else "unavailable: ", actuator["unit"]
        health = "being probed; " if actuator.get("probed") else health
        form = ".4f" if unit == "pu" else ".2f"
        yield (
            f"{actuator['name']}  {verb}{cell(actuator[key], '+' + form, 'unknown')} {unit}, "
            f"peak {actuator['peak']:{form}} {unit}, "
            f"saturated for {actuator['saturated_s']:.1f} s; {health}{actuator['detail']}"
        )


def _data(status: Document) -> Iterator[str]:
    down = [source for source in status["sources"] if not source["connected"]]
    yield f"{len(status['sources']) - len(down)} of {len(status['sources'])} sources connected"
    faults = [f"{each['name']}: {each['detail']}" for each in down + [g for g in status["generators"] if not g["good"]]]
    faults += [
        f"{each['name']}: unusable data from {each['detail']}"
        for each in status["sources"]
        if each.get("unused_stations")
    ]
    yield from faults[:MAX_LISTED]
    if len(faults) > MAX_LISTED:
        yield f"and {len(faults) - MAX_LISTED} more"
