"""A `Status` as JSON: the answer to GET /api/status and to `wadc status`. Its keys are promised to users."""

import json
from importlib.metadata import version
from typing import Any

from wadc.gateway.messages.status import ActuatorStatus, Handling, SourceStatus, Status
from wadc.gateway.serve.web.headlines import grid_headline, loop_headline
from wadc.support.json import plain

RELEASE = version("wadc")


def status_json(status: Status) -> dict[str, Any]:
    generators = {actuator.name: actuator.generator for actuator in status.actuators}
    document = {
        "release": RELEASE,
        "time_s": status.time_s,
        "started_s": status.started_s,
        "site": status.site_name,
        "mode": status.mode,
        "field_site": status.is_field,
        "ready": status.ready,
        "modes": _modes(status),
        "verdicts": {"grid": grid_headline(status)._asdict(), "loop": loop_headline(status)._asdict()},
        "data": {"lost": status.data_lost, "age_s": status.data_age_s},
        "control": {
            "active": status.active,
            "closed": status.loop_closed,
            "actuators": status.in_loop,
            "generators": [generators[name] for name in status.in_loop if generators.get(name)],
            "reason": status.reason,
            "state": status.state,
            "cause": status.cause,
            "armed": status.armed,
            "objections": status.arm_objections,
            "trips": status.trips,
            "pauses": status.pauses,
            "loop_delay_s": status.loop_delay_s,
            "design": status.design.summary() if status.design else None,
            "proposed": status.proposed.summary() if status.proposed else None,
            "probe": None if status.probe is None else {"done_pct": 100 * status.probe},
            "probe_stage": status.probe_stage,
        },
        "model": _model(status),
        "self_check": _self_check(status),
        "relearning": vars(status.relearning),
        "estimate": {
            "time_s": status.estimate_s,
            "age_s": status.estimate_age_s,
            "stale": status.estimate_stale,
            "reason": status.estimate_reason,
            "signals": status.monitored_signals,
        },
        "limits": {
            "min_damping_pct": status.limits.min_damping_pct,
            "max_settling_s": status.limits.max_settling_s,
            "band_hz": status.limits.band_hz,
            "warning_damping_pct": status.levels.warning_pct,
            "alarm_damping_pct": status.levels.alarm_pct,
            "ranges": [
                {"band_hz": each.band_hz, "warning_damping_pct": each.warning_pct, "alarm_damping_pct": each.alarm_pct}
                for each in status.levels.ranges
            ],
        },
        "alarms": [alarm.to_json() | _handling(status.handled.get(alarm.name)) for alarm in status.alarms],
        "shelved": [{"name": name} | _handling(each) for name, each in status.handled.items() if each.shelved_until_s],
        "sources": [_source(source) for source in status.sources],
        "generators": [
            {"name": g.name, "good": g.good, "detail": g.detail, "power_mw": g.power_mw, "voltage_pu": g.voltage_pu}
            for g in status.generators
        ],
        "actuators": [_actuator(actuator) for actuator in status.actuators],
        "shed": status.shed,
        "restarts": status.restarts,
        "storage_error": status.storage_error,
        **({"pair": vars(status.pair)} if status.pair else {}),
        "archive": status.archive and vars(status.archive),
        "certificate_ends_s": status.certificate_ends_s,
        "outputs": [vars(output) for output in status.outputs],
        "events": status.events,
    }
    return plain(document)


def status_bytes(status: Status) -> bytes:
    return json.dumps(status_json(status)).encode()


def _modes(status: Status) -> list[dict[str, Any]]:
    """By rising frequency. The weakest now has rank 0."""
    return [
        mode.to_json(status.limits) | {"age_s": status.time_s - mode.now_s, "rank": rank}
        for rank, mode in sorted(enumerate(status.modes), key=lambda ranked: ranked[1].frequency_hz)
    ]


def _handling(handling: Handling | None) -> dict[str, Any]:
    """To shelve an alarm is also to acknowledge it."""
    return {
        "acknowledged_by": handling and handling.who,
        "acknowledged_s": handling and handling.time_s,
        "reason": handling and handling.reason,
        "shelved_until_s": handling and handling.shelved_until_s,
    }


def _model(status: Status) -> dict[str, Any] | None:
    """`in_force` names the actuators that it still vouches for."""
    if status.model is None:
        return None
    return status.model.model_dump() | {"made_s": status.model_s, "in_force": status.identified}


def _self_check(status: Status) -> dict[str, Any]:
    """What the closed loop has measured of itself lately, and the faults that stand."""
    measured = status.fresh_measurement
    return {
        "age_s": status.time_s - measured.time_s if measured.seconds else None,
        "seconds": measured.seconds,
        "responses": [each._asdict() for each in measured.responses],
        "effects": [each._asdict() for each in measured.effects],
        "margins": [each._asdict() for each in measured.margins],
        "faults": [each._asdict() | {"cause": each.cause.value} for each in status.faults],
    }


def _source(source: SourceStatus) -> dict[str, Any]:
    return {
        "name": source.name,
        "connected": source.connected,
        "detail": source.detail,
        "stations": source.stations,
        "rate_hz": source.rate_hz,
        "frames": source.frames,
        "dropped": source.dropped,
        "last_frame_s": source.last_frame_s,
        "delay_s": source.delay_s,
        "completeness": source.completeness,
        "quality": source.quality,
        "unused_stations": source.unused,
    }


def _actuator(actuator: ActuatorStatus) -> dict[str, Any]:
    figures = {
        "min": actuator.minimum,
        "max": actuator.maximum,
        "setpoint": actuator.setpoint,
        "wanted": actuator.wanted,
        "peak": actuator.peak,
        "delivered": actuator.delivered,
    }
    return {
        "name": actuator.name,
        "generator": actuator.generator,
        "unit": actuator.unit,
        **figures,
        **{f"{key}_mw": value if actuator.unit == "MW" else None for key, value in figures.items()},
        "available": actuator.available,
        "detail": actuator.detail,
        "in_loop": actuator.in_loop,
        "probed": actuator.probed,
        "saturated": actuator.saturated,
        "saturated_s": actuator.saturated_s,
        "writes": actuator.writes,
        "failures": actuator.failures,
    }
