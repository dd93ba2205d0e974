"""Builds the `Status` snapshot from the parts of a running gateway."""

import math
from typing import TYPE_CHECKING

import numpy as np

from wadc.c37118 import DROP_REASONS
from wadc.controller.supervisor import Cause
from wadc.estimator.modes import json_number
from wadc.gateway.intake import router
from wadc.gateway.messages import quality
from wadc.gateway.messages.blocks import Block
from wadc.gateway.messages.instant import Instant
from wadc.gateway.messages.status import ActuatorStatus, GeneratorStatus, Status, Trace
from wadc.site.machines import alarm_levels, limits
from wadc.support.power import power_mva

if TYPE_CHECKING:
    from wadc.gateway.service.appliance import Appliance

TRACE_HZ = 10
LEVEL_SMOOTHING = 0.1  # about a second: the system frequency's wander would hide the swings
MAX_TRACED, MAX_TRACED_SIGNALS, MAX_TRACE_POINTS = 64, 16, 600
FRAMES_ARRIVE_S = 2.0


class Reporter:
    def __init__(self, gateway: "Appliance", started_s: float) -> None:
        self._gateway, self._started_s = gateway, started_s
        site = gateway.site
        self._instant: Instant | None = None
        self._points: list[tuple[float, np.ndarray, np.ndarray]] = []
        self._traced = [generator.name for generator in site.generators[:MAX_TRACED]]
        self._traced_columns: list[int] = []
        for feed in gateway.intake.feeds:  # a counter that is born at one would hide its first event
            feed.status.dropped |= dict.fromkeys([*DROP_REASONS, *router.DROP_REASONS], 0)

    def trace_instant(self, instant: Instant) -> None:
        pipeline, self._instant = self._gateway.pipeline, instant
        if instant.tick % max(1, round(pipeline.rate_hz / TRACE_HZ)) == 0 and len(self._points) < MAX_TRACE_POINTS:
            swing_hz = pipeline.vitals.swing_rad_s[:MAX_TRACED] / math.tau
            self._points.append((instant.tick / pipeline.rate_hz, swing_hz, pipeline.output.mw.copy()))

    def trace_signals(self, units: dict[str, str]) -> None:
        """A site with no generators shows its first frequencies and angles instead."""
        if not self._gateway.site.generators:
            columns = [(k, name) for k, (name, unit) in enumerate(units.items()) if unit != "MW"][:MAX_TRACED_SIGNALS]
            self._traced_columns, self._traced = [k for k, _ in columns], [name for _, name in columns]
            self._to_hz = np.array([1.0 if units[name] == "Hz" else 1 / math.tau for name in self._traced])
            self._level_hz = np.full(len(columns), np.nan)
            self._points.clear()

    def trace_block(self, block: Block) -> None:
        if not self._traced_columns or len(self._points) >= MAX_TRACE_POINTS:
            return
        hertz, stride = block.columns["signals"][:, self._traced_columns] * self._to_hz, round(block.rate_hz / TRACE_HZ)
        for row in range(0, len(hertz), stride):
            mean_hz = hertz[row : row + stride].mean(axis=0)
            level_hz = np.where(np.isnan(self._level_hz), mean_hz, self._level_hz)
            self._level_hz = np.where(np.isnan(mean_hz), level_hz, level_hz + LEVEL_SMOOTHING * (mean_hz - level_hz))
            self._points.append((block.start_s + row / block.rate_hz, mean_hz - self._level_hz, np.zeros(0)))

    def status(self, now_s: float, *, with_sources: bool = True, take_trace: bool = False) -> Status:
        gateway = self._gateway
        pipeline, assessment, feeds = gateway.pipeline, gateway.worker.assessment, gateway.intake.feeds
        supervisor, design, in_loop = pipeline.supervisor, pipeline.law.design, pipeline.in_loop
        arriving = any(now_s - (feed.status.last_frame_s or 0) < FRAMES_ARRIVE_S for feed in feeds)
        refused = supervisor.cause == Cause.PERMISSIVE and not gateway.actuators.feedback.permitted
        return Status(
            time_s=now_s,
            started_s=self._started_s,
            mode=supervisor.mode,
            state=supervisor.state.value,
            cause=supervisor.cause.value,
            reason=supervisor.reason + (f" ({gateway.permissive(now_s)[1]})" if refused else ""),
            ready=arriving and not assessment.estimate_reason,
            armed=supervisor.armed and supervisor.mode == "control",
            active=bool(in_loop) and supervisor.mode == "control",
            in_loop=in_loop,
            trips=supervisor.trips,
            pauses=supervisor.pauses,
            limits=limits(gateway.site),
            levels=alarm_levels(gateway.site),
            modes=assessment.modes,
            alarms=assessment.alarms,
            estimate_s=assessment.time_s,
            estimate_reason=assessment.estimate_reason,
            design=design,
            loop_delay_s=json_number(pipeline.interlocks.delay_s + gateway.actuators.feedback.transit_s),
            sources=[feed.status for feed in feeds] if with_sources else [],
            generators=self._generators(now_s),
            actuators=self._actuators(),
            monitored_signals=gateway.monitored_signals,
            shed={
                "samples": gateway.worker.shed_samples,
                "snapshots": gateway.web.shed_snapshots,
                "frames": gateway.intake.shed,
            },
            restarts={child.name: child.restarts for child in (gateway.worker.child, gateway.web.child)},
            storage_error=gateway.folder.error,
            processing_latency=gateway.processing_latency,
            loop_latency=gateway.actuators.loop_latency,
            events=list(gateway.folder.journal.recent),
            trace=self._take_trace() if take_trace else Trace(),
        )

    def _generators(self, now_s: float) -> list[GeneratorStatus]:
        pipeline, missing, instant = self._gateway.pipeline, self._gateway.intake.missing(), self._instant
        if instant is None or now_s - pipeline.heard_s > FRAMES_ARRIVE_S:
            return [GeneratorStatus(name, detail=missing.get(name, "no data")) for name in pipeline.names]
        with np.errstate(all="ignore"):
            powers_mw = (power_mva(instant.voltage_v, instant.current_a).real).tolist()
        rows = zip(
            pipeline.names, pipeline.rotors.health.tolist(), powers_mw, pipeline.rotors.voltage_pu.tolist(), strict=True
        )
        return [
            GeneratorStatus(name, detail=missing.get(name, quality.WORDS[code]))
            if code
            else GeneratorStatus(name, True, "good", json_number(mw) if mw else None, voltage_pu)
            for name, code, mw, voltage_pu in rows
        ]

    def _actuators(self) -> list[ActuatorStatus]:
        gateway, pipeline = self._gateway, self._gateway.pipeline
        output, writes = pipeline.output, gateway.site.gateway.mode == "control"
        return [
            ActuatorStatus(
                actuator.generator,
                actuator.min_mw,
                actuator.max_mw,
                available=link.available,
                detail=link.detail,
                in_loop=bool(output.enabled[k]),
                setpoint_mw=float(output.mw[k]) if writes else 0.0,
                wanted_mw=float(output.mw[k]),
                peak_mw=float(pipeline.peak_mw[k]),
                delivered_mw=json_number(link.delivered),
                saturated=bool(output.saturated[k]),
                saturated_s=float(pipeline.saturated_s[k]),
                writes=link.counters.writes,
                failures=link.counters.refusals + link.counters.disconnects,
            )
            for k, (actuator, link) in enumerate(zip(gateway.site.actuators, gateway.actuators.links, strict=False))
        ]

    def _take_trace(self) -> Trace:
        if not self._points:
            return Trace()
        times_s, swings_hz, setpoints_mw = zip(*self._points, strict=True)
        self._points = []
        driven = self._gateway.pipeline.actuator_names if self._gateway.actuators.links else []
        return Trace(
            list(times_s),
            dict(zip(self._traced, np.transpose(swings_hz).tolist(), strict=True)),
            dict(zip(driven, np.transpose(setpoints_mw).tolist(), strict=False)),
        )
