"""A `Status` as JSON: the answer to GET /api/status and to `wadc status`."""

from dataclasses import asdict
from importlib.metadata import version
from typing import Any

from wadc.gateway.messages.status import Status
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
        "limits": asdict(status.limits)
        | {"warning_damping_pct": status.levels.warning_pct, "alarm_damping_pct": status.levels.alarm_pct},
        "alarms": [alarm.to_json() for alarm in status.alarms],
        "sources": [{key: value for key, value in vars(source).items() if key != "delay"} for source in status.sources],
        "generators": [vars(generator) for generator in status.generators],
        "actuators": [vars(actuator) for actuator in status.actuators],
        "shed": status.shed,
        "restarts": status.restarts,
        "storage_error": status.storage_error,
        "events": status.events,
    }
    return plain(document)


def estimate_age_s(status: Status) -> float | None:
    return None if status.estimate_s is None else status.time_s - status.estimate_s
