"""A `Status` as JSON: the answer to GET /api/status and to `wadc status`. Its keys are promised to users."""

import json
from importlib.metadata import version
from typing import Any

from wadc.gateway.messages.status import ActuatorStatus, SourceStatus, Status
from wadc.support.json import plain

RELEASE = version("wadc")


def status_json(status: Status) -> dict[str, Any]:
    document = {
        "release": RELEASE,
        "time_s": status.time_s,
        "started_s": status.started_s,
        "mode": status.mode,
        "ready": status.ready,
        "modes": [mode.to_json(status.limits) for mode in status.modes],
        "control": {
            "active": status.active,
            "generators": status.in_loop,
            "reason": status.reason,
            "state": status.state,
            "cause": status.cause,
            "armed": status.armed,
            "objections": status.arm_objections,
            "trips": status.trips,
            "pauses": status.pauses,
            "loop_delay_s": status.loop_delay_s,
            "design": status.design.summary() if status.design else None,
        },
        "estimate": {
            "time_s": status.estimate_s,
            "age_s": estimate_age_s(status),
            "reason": status.estimate_reason,
            "signals": status.monitored_signals,
        },
        "limits": {
            "min_damping_pct": status.limits.min_damping_pct,
            "max_settling_s": status.limits.max_settling_s,
            "band_hz": status.limits.band_hz,
            "warning_damping_pct": status.levels.warning_pct,
            "alarm_damping_pct": status.levels.alarm_pct,
        },
        "alarms": [alarm.to_json() for alarm in status.alarms],
        "sources": [_source(source) for source in status.sources],
        "generators": [
            {"name": g.name, "good": g.good, "detail": g.detail, "power_mw": g.power_mw, "voltage_pu": g.voltage_pu}
            for g in status.generators
        ],
        "actuators": [_actuator(actuator) for actuator in status.actuators],
        "shed": status.shed,
        "restarts": status.restarts,
        "storage_error": status.storage_error,
        "events": status.events,
    }
    return plain(document)


def status_bytes(status: Status) -> bytes:
    return json.dumps(status_json(status)).encode()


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
    }


def _actuator(actuator: ActuatorStatus) -> dict[str, Any]:
    return {
        "generator": actuator.generator,
        "min_mw": actuator.min_mw,
        "max_mw": actuator.max_mw,
        "available": actuator.available,
        "detail": actuator.detail,
        "in_loop": actuator.in_loop,
        "setpoint_mw": actuator.setpoint_mw,
        "wanted_mw": actuator.wanted_mw,
        "peak_mw": actuator.peak_mw,
        "delivered_mw": actuator.delivered_mw,
        "saturated": actuator.saturated,
        "saturated_s": actuator.saturated_s,
        "writes": actuator.writes,
        "failures": actuator.failures,
    }


def estimate_age_s(status: Status) -> float | None:
    return None if status.estimate_s is None else status.time_s - status.estimate_s
