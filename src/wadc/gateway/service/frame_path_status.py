"""The frame path's share of the `Status` snapshot."""

import numpy as np

from wadc.controller.supervision.supervisor import Cause
from wadc.estimator.modes import json_number
from wadc.gateway.messages import quality
from wadc.gateway.messages.status import ActuatorStatus, GeneratorStatus, Status
from wadc.gateway.service.frame_path import FramePath
from wadc.site.machines import alarm_levels, limits
from wadc.support.power import power_mva

FRAMES_ARRIVE_S = 2.0


def report(path: FramePath, status: Status) -> None:
    pipeline, feedback, now_s = path.pipeline, path.actuators.feedback, status.time_s
    supervisor, writes = pipeline.supervisor, status.mode == "control"
    refused = supervisor.cause == Cause.PERMISSIVE and not feedback.permitted
    status.state, status.cause = supervisor.state.value, supervisor.cause.value
    status.reason = supervisor.reason + (f" ({path.permissive(now_s)[1]})" if refused else "")
    status.in_loop, status.trips, status.pauses = pipeline.in_loop, supervisor.trips, supervisor.pauses
    status.armed, status.active = supervisor.armed and writes, bool(status.in_loop) and writes
    status.limits, status.levels, status.design = limits(path.site), alarm_levels(path.site), pipeline.law.design
    status.loop_delay_s = json_number(pipeline.interlocks.delay_s + feedback.transit_s)
    status.sources = [feed.status for feed in path.intake.feeds]
    status.is_field, status.archive_dir = path.site.is_field, path.site.archive.dir if path.site.archive else None
    status.site_name = path.site.gateway.name
    path.rater.report(status)
    status.ready = not status.data_lost and not status.estimate_reason
    status.generators, status.actuators = _generators(path, now_s), _actuators(path)
    status.monitored_signals, status.shed["frames"] = path.monitored_signals, path.intake.backlog.shed
    status.processing_latency, status.loop_latency = path.processing_latency, path.actuators.loop_latency


def _generators(path: FramePath, now_s: float) -> list[GeneratorStatus]:
    pipeline, missing, instant = path.pipeline, path.intake.missing(), path.instant
    if instant is None or now_s - pipeline.heard_s > FRAMES_ARRIVE_S:
        return [GeneratorStatus(name, detail=missing.get(name, "no data")) for name in pipeline.names]
    with np.errstate(all="ignore"):
        powers_mw = (power_mva(instant.voltage_v, instant.current_a).real).tolist()
    rows = zip(
        pipeline.names,
        pipeline.sensing.rotors.health.tolist(),
        powers_mw,
        pipeline.sensing.rotors.voltage_pu.tolist(),
        strict=False,  # a reference's point has no row
    )
    return [
        GeneratorStatus(name, detail=missing.get(name, quality.WORDS[code]))
        if code
        else GeneratorStatus(name, True, "good", json_number(mw) if mw else None, voltage_pu)
        for name, code, mw, voltage_pu in rows
    ]


def _actuators(path: FramePath) -> list[ActuatorStatus]:
    pipeline, output, writes = path.pipeline, path.pipeline.output, path.site.gateway.mode == "control"
    in_loop, probing = pipeline.in_loop, pipeline.supervisor.probing
    return [
        ActuatorStatus(
            actuator.name,
            actuator.minimum,
            actuator.maximum,
            actuator.quantity,
            actuator.generator,
            available=link.available,
            detail=link.detail,
            in_loop=actuator.name in in_loop,
            probed=probing and bool(output.enabled[k]),
            setpoint=float(output.setpoints[k]) if writes else 0.0,
            wanted=float(output.setpoints[k]),
            peak=float(pipeline.peaks[k]),
            delivered=json_number(link.delivered),
            saturated=bool(output.saturated[k]),
            saturated_s=float(pipeline.saturated_s[k]),
            writes=link.counters.writes,
            failures=link.counters.refusals + link.counters.disconnects,
        )
        for k, (actuator, link) in enumerate(zip(path.site.actuators, path.actuators.links, strict=False))
    ]
