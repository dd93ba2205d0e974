"""A `Status` as Prometheus metrics. Each scrape is built anew from one snapshot, so nothing outlives its subject."""

import os
import platform
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import accumulate
from typing import Any, get_args

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from wadc.controller.supervision.results import ActuatorResponse, Margins, ModeEffect
from wadc.controller.supervision.supervisor import State
from wadc.estimator import Alarm
from wadc.estimator.modes import json_number
from wadc.gateway.messages.rated_mode import Level, RatedMode
from wadc.gateway.messages.status import UPKEEP_ALARMS, ActuatorStatus, Histogram, Status
from wadc.gateway.serve.web.document import RELEASE
from wadc.gateway.serve.web.headlines import ALARM_TITLES, grid_headline

WATTS_PER_MW = 1e6
RATIO_PER_PCT = 0.01
SAME_MODE = 0.1  # of frequency

# One value, or one for each label value or tuple of them. None leaves the series out.
Values = float | None | Mapping[Any, float | None]


def render(status: Status | None, age_s: float) -> bytes:
    """Pass no status when the last one is stale: an old "control is active" is worse than none."""
    registry = CollectorRegistry()
    registry.register(Scrape(status, age_s))
    ProcessCollector(pid=os.getppid, registry=registry)  # the frame path is the process whose load matters
    return generate_latest(registry)


class Scrape(Collector):
    def __init__(self, status: Status | None, age_s: float) -> None:
        self._status, self._age_s = status, age_s

    def collect(self) -> Iterator[Metric]:
        build = {(RELEASE, platform.python_version()): 1}
        yield _gauge("build_info", "The release that is running.", build, "version", "python")
        yield _gauge("status_age_seconds", "Time since the frame path last reported.", self._age_s)
        if self._status:
            for group in (_modes, _control, _self_check, _actuators, _sources, _generators, _gateway):
                yield from group(self._status)


def _modes(status: Status) -> Iterator[Metric]:
    def of_all(name: str, text: str, value: Callable[[RatedMode], float | None]) -> Metric:
        return _gauge(f"mode_{name}", text, {mode.id: json_number(value(mode)) for mode in status.modes}, "mode")

    def damping(name: str, text: str, percent: Callable[[RatedMode], float | None]) -> Metric:
        values = {mode.id: json_number(percent(mode)) for mode in status.modes if mode.kind == "natural"}
        return _gauge(f"mode_{name}_ratio", text, values, "mode", scale=RATIO_PER_PCT)

    yield of_all("frequency_hertz", "Frequency of the oscillation.", lambda mode: mode.frequency_hz)
    yield damping("damping_now", "Damping that the grid has now, with the loop as it is.", lambda mode: mode.now_pct)
    yield damping("damping_now_lower", "Lower end of its 90 % interval.", lambda mode: mode.now_interval_pct[0])
    yield damping("damping_now_upper", "Upper end of its 90 % interval.", lambda mode: mode.now_interval_pct[1])
    yield of_all("age_seconds", "Age of the data behind that damping.", lambda mode: status.time_s - mode.now_s)
    verdicts = {(mode.id, mode.level, mode.rating.value, mode.basis.value): 1 for mode in status.modes}
    yield _gauge("mode_verdict_info", "How the mode is rated.", verdicts, "mode", "level", "rating", "basis")
    yield damping("target_damping", "The least damping that meets both limits.", lambda mode: mode.target_pct)
    yield damping("damping", "Damping without this gateway's control.", lambda mode: mode.damping_pct)
    yield damping("damping_lower", "Lower end of its 90 % interval.", lambda mode: mode.damping_interval_pct[0])
    yield damping("damping_upper", "Upper end of its 90 % interval.", lambda mode: mode.damping_interval_pct[1])
    yield damping("closed_loop_damping", "Damping measured with control.", lambda mode: mode.closed_loop_damping_pct)
    yield of_all("settling_seconds", "Settling time without control, if it settles.", lambda mode: mode.settling_s)
    yield of_all("critical", "1 if in the control band and short of a limit.", lambda m: m.is_critical(status.limits))
    yield of_all("valid", "0 while the interval is too wide to act on.", lambda mode: mode.valid)
    yield of_all("forced", "1 for a forced oscillation, 0 for a natural mode.", lambda mode: mode.kind == "forced")
    amplitudes = {(mode.id, mode.unit): mode.amplitude for mode in status.modes}
    yield _gauge("mode_amplitude", "RMS on the signal where the mode is largest.", amplitudes, "mode", "unit")
    yield _gauge("estimate_age_seconds", "Age of the newest frame in the estimate.", status.estimate_age_s)
    yield _gauge("estimate_fresh", "1 while data arrives and the estimate tells of the present.", status.fresh)
    yield _gauge("data_age_seconds", "Time since the last usable sample.", status.data_age_s)
    headline = grid_headline(status).level
    levels = {level: level == headline for level in get_args(Level)}
    yield _gauge("grid_verdict", "1 for the level of the page's headline.", levels, "level")

    def alarms(name: str, text: str, counted: Iterable[Alarm]) -> Metric:
        none = {(kind, level): 0 for kind in (*ALARM_TITLES, *UPKEEP_ALARMS) for level in ("warning", "alarm")}
        return _gauge(name, text, none | Counter((alarm.kind, alarm.level) for alarm in counted), "kind", "level")

    unshelved = status.unshelved_alarms
    yield alarms("alarms", "Alarms that stand now, and are not shelved.", unshelved)
    yield alarms("alarms_shelved", "Alarms that are shelved.", (a for a in status.alarms if a not in unshelved))
    yield alarms(
        "alarms_unacknowledged", "Alarms not yet handled.", (a for a in unshelved if a.name not in status.handled)
    )


def _control(status: Status) -> Iterator[Metric]:
    states = {state.value: state == status.state for state in State}
    yield _gauge("supervisor_state", "1 for the state that the supervisor is in.", states, "state")
    yield _gauge("supervisor_cause_info", "Why it is in that state.", {status.cause or "none": 1}, "cause")
    yield _gauge("control_armed", "1 while control is armed.", status.armed)
    yield _gauge("control_objections", "Reasons for which arming would be refused.", len(status.arm_objections))
    yield _gauge("control_active", "1 while feedback setpoints go out.", status.active)
    yield _counter("control_pauses", "Times that control has paused.", status.pauses)
    yield _counter("control_trips", "Times that control has tripped.", status.trips)
    target_pct = status.limits.min_damping_pct
    yield _gauge("control_min_damping_ratio", "The damping that control aims at.", target_pct, scale=RATIO_PER_PCT)

    pair = status.pair
    roles = {role: role == pair.role for role in ("active", "standby") if pair}
    yield _gauge("pair_role", "1 for this gateway's role in its pair.", roles, "role")
    yield _gauge("pair_ready", "1 while the pair's standby could take over.", pair.ready if pair else None)
    yield _gauge("pair_peer_heard", "1 while the other gateway is heard.", pair.peer_heard if pair else None)

    design = status.design
    yield _gauge("design_version", "Version of the design in use.", design.version if design else None)
    yield _gauge("design_meets_limits", "1 if predicted to meet both limits.", design.meets_limits if design else None)
    yield _gauge("design_delay_seconds", "The loop delay that the design is for.", design.delay_s if design else None)
    yield _gauge(
        "design_delay_margin_seconds", "Extra delay that it allows.", design.delay_margin_s if design else None
    )

    yield _gauge("design_awaiting_approval", "1 while a design is proposed.", status.proposed is not None)
    yield _gauge("probe_progress_ratio", "How far a running probe has got.", status.probe)
    age_s = None if status.model_s is None else status.time_s - status.model_s
    yield _gauge("model_age_seconds", "Time since the probed model was measured.", age_s)
    shown_pct = status.model.prediction_pct if status.model else None
    yield _gauge("model_prediction_ratio", "Share of the swing that it predicts.", shown_pct, scale=RATIO_PER_PCT)

    processing, loop = {(): status.processing_latency}, {(): status.loop_latency}
    yield _histogram("processing_latency_seconds", "Last frame of an instant received to setpoint sent.", processing)
    yield _histogram("loop_latency_seconds", "Timestamp to setpoint acknowledged.", loop)


def _self_check(status: Status) -> Iterator[Metric]:
    measured, relearning = status.fresh_measurement, status.relearning

    def mode_id(hertz: float) -> str:
        near = [m for m in status.modes if m.kind == "natural" and abs(m.frequency_hz / hertz - 1) < SAME_MODE]
        return min(near, key=lambda mode: abs(mode.frequency_hz - hertz)).id if near else f"{hertz:.2f}Hz"

    def of_effects(name: str, text: str, value: Callable[[ModeEffect], float]) -> Metric:
        values = {(each.actuator, mode_id(each.frequency_hz)): json_number(value(each)) for each in measured.effects}
        return _gauge(f"effect_{name}", text, values, "actuator", "mode")

    def by_actuator(name: str, text: str, rows: Iterable[ActuatorResponse | Margins], field: str) -> Metric:
        return _gauge(name, text, {row.actuator: json_number(getattr(row, field)) for row in rows}, "actuator")

    yield of_effects("gain_ratio", "An actuator's measured effect on a mode, over the model's.", lambda e: e.gain)
    yield of_effects("gain_lower_ratio", "Lower end of its 90 % interval.", lambda e: e.gain_interval[0])
    yield of_effects("gain_upper_ratio", "Upper end of its 90 % interval.", lambda e: e.gain_interval[1])
    yield of_effects("phase_degrees", "The phase of that effect, less the model's.", lambda e: e.phase_deg)
    yield of_effects("phase_lower_degrees", "Lower end of its 90 % interval.", lambda e: e.phase_interval_deg[0])
    yield of_effects("phase_upper_degrees", "Upper end of its 90 % interval.", lambda e: e.phase_interval_deg[1])
    responses, margins = measured.responses, measured.margins
    yield by_actuator(
        "actuator_response_ratio", "An actuator's measured response, over the model's.", responses, "gain"
    )
    yield by_actuator("actuator_extra_delay_seconds", "Its measured delay beyond the model's.", responses, "later_s")
    yield by_actuator("loop_gain_margin_decibels", "Measured gain margin.", margins, "gain_margin_db")
    yield by_actuator("loop_phase_margin_degrees", "Measured phase margin.", margins, "phase_margin_deg")
    yield by_actuator("loop_delay_margin_seconds", "Measured delay margin.", margins, "delay_margin_s")
    faults = {(name, fault.cause.value): 1 for fault in status.faults for name in fault.actuators or ("",)}
    yield _gauge("self_check_fault_info", "What the loop's self-check has found.", faults, "actuator", "cause")
    yield _gauge("model_outdated", "1 while a new probe is needed.", bool(relearning.wanted))
    yield _gauge(
        "model_awaiting_person", "1 while the gateway will not make that probe itself.", relearning.needs_person
    )
    yield _gauge("own_probes_left", "Own probes left of those allowed in 24 hours.", relearning.probes_left)


def _actuators(status: Status) -> Iterator[Metric]:
    def share(actuator: ActuatorStatus, value: float | None) -> float | None:
        """Of the limit on that side, so that 1 and -1 are the two limits."""
        if not value:
            return value
        return value / ((actuator.maximum if value > 0 else -actuator.minimum) or actuator.maximum)

    units = {(actuator.name, actuator.unit): actuator.maximum for actuator in status.actuators}
    yield _gauge("actuator_limit", "The highest setpoint allowed, in its own unit.", units, "actuator", "unit")
    for name, text, field in (
        ("setpoint", "The setpoint that was written", "setpoint"),
        ("wanted", "The setpoint, or in shadow mode the would-be one", "wanted"),
        ("delivered", "The modulation that the actuator reports", "delivered"),
    ):
        shares = {actuator.name: share(actuator, getattr(actuator, field)) for actuator in status.actuators}
        yield _gauge(f"actuator_{name}_ratio", f"{text}, as a share of its limit.", shares, "actuator")

    # The label of these is `generator`, as released. It holds the actuator's name, by default that of its generator.
    for name, text, field in (
        ("setpoint_watts", "The setpoint that was written.", "setpoint"),
        ("wanted_setpoint_watts", "The setpoint, or in shadow mode the one that would have been written.", "wanted"),
        ("actuator_delivered_watts", "The modulation that the actuator reports.", "delivered"),
        ("actuator_min_watts", "The lowest setpoint allowed.", "minimum"),
        ("actuator_max_watts", "The highest setpoint allowed.", "maximum"),
    ):
        megawatts = {actuator.name: getattr(actuator, field) for actuator in status.actuators if actuator.unit == "MW"}
        yield _gauge(name, text, megawatts, "generator", scale=WATTS_PER_MW)
    for family, name, text, field in (
        (_gauge, "available", "1 while the actuator answers and can act.", "available"),
        (_gauge, "in_loop", "1 while the actuator is, or would be, in the loop.", "in_loop"),
        (_gauge, "probed", "1 while a probe or a test moves the actuator.", "probed"),
        (_counter, "saturated_seconds", "Time with the setpoint at a limit.", "saturated_s"),
        (_counter, "writes", "Modbus writes.", "writes"),
        (_counter, "failures", "Modbus requests that failed or timed out.", "failures"),
    ):
        values = {actuator.name: getattr(actuator, field) for actuator in status.actuators}
        yield family(f"actuator_{name}", text, values, "generator")


def _sources(status: Status) -> Iterator[Metric]:
    def each(field: str) -> dict[str, Any]:
        return {source.name: getattr(source, field) for source in status.sources}

    yield _gauge("source_connected", "1 while the link is up.", each("connected"), "source")
    yield _gauge("source_stations", "Stations in the stream.", each("stations"), "source")
    yield _gauge("source_completeness_ratio", "Samples used over samples due, lately.", each("completeness"), "source")
    yield _gauge("source_quality_ratio", "Share of the stations in use with good data.", each("quality"), "source")
    yield _counter("frames", "Data frames received.", each("frames"), "source")
    drops = {(source.name, reason): count for source in status.sources for reason, count in source.dropped.items()}
    yield _counter("frames_dropped", "Frames that were not used.", drops, "source", "reason")
    yield _histogram("source_delay_seconds", "Timestamp to arrival.", each("delay"), "source")


def _generators(status: Status) -> Iterator[Metric]:
    def each(field: str) -> Values:
        return {generator.name: getattr(generator, field) for generator in status.generators}

    yield _gauge("generator_data_good", "1 while the generator's PMU data is usable.", each("good"), "generator")
    yield _gauge("generator_power_watts", "Active power.", each("power_mw"), "generator", scale=WATTS_PER_MW)
    yield _gauge("generator_voltage_ratio", "Voltage over rated voltage.", each("voltage_pu"), "generator")


def _gateway(status: Status) -> Iterator[Metric]:
    yield _gauge("gateway_info", "The site file's mode.", {status.mode: 1}, "gateway_mode")
    yield _gauge("ready", "1 while frames arrive and there is an estimate.", status.ready)
    yield _gauge("monitored_signals", "Signals that the mode meter watches.", status.monitored_signals)
    yield _gauge("storage_failing", "1 while the record cannot be written.", bool(status.storage_error))
    yield _counter("shed", "Work that was dropped to keep up.", status.shed, "what")
    yield _counter("restarts", "Restarts of the gateway's other processes.", status.restarts, "process")
    left_s = {name: end_s - status.time_s for name, end_s in status.certificate_ends_s.items()}
    yield _gauge("certificate_left_seconds", "Time until the certificate expires.", left_s, "certificate")
    if archive := status.archive:
        yield _gauge("archive_failing", "1 while the archive cannot be written.", bool(archive.error))
        yield _gauge("archive_bytes", "The archive's size on the disk.", archive.disk_bytes)
        oldest_s = archive.frames_from_s
        yield _gauge("archive_reach_seconds", "Age of its oldest frame.", oldest_s and status.time_s - oldest_s)
        yield _counter("archive_deleted_early_bytes", "Data deleted for want of room.", archive.deleted_early_bytes)
        yield _counter("archive_frames", "Data frames that are in the archive.", archive.frames)
        yield _counter("archive_lost_frames", "Data frames that are missing from it.", archive.lost, "reason")
        yield _counter("archive_lost_estimates", "Estimates that are missing from it.", archive.lost_estimates)
    for family, name, text, field in (
        (_gauge, "clients", "Clients that take the stream.", "clients"),
        (_counter, "frames", "Data frames in the stream.", "frames"),
        (_counter, "untimely_frames", "The sources' frames that came too late or too early.", "untimely"),
        (_counter, "slow_clients", "Clients that were dropped for not keeping up.", "slow_clients"),
    ):
        yield family(f"output_{name}", text, {each.listen: getattr(each, field) for each in status.outputs}, "listen")


def _series(values: Any) -> Iterable[tuple[tuple[str, ...], Any]]:
    pairs = values.items() if isinstance(values, Mapping) else [((), values)]
    return ((key if isinstance(key, tuple) else (key,), value) for key, value in pairs if value is not None)


def _gauge(name: str, text: str, values: Values, *labels: str, scale: float = 1.0) -> Metric:
    family = GaugeMetricFamily(f"wadc_{name}", text, labels=labels)
    for label_values, value in _series(values):
        family.add_metric(label_values, scale * value)
    return family


def _counter(name: str, text: str, values: Values, *labels: str) -> Metric:
    family = CounterMetricFamily(f"wadc_{name}", text, labels=labels)
    for label_values, value in _series(values):
        family.add_metric(label_values, value)
    return family


def _histogram(name: str, text: str, values: Mapping[Any, Histogram], *labels: str) -> Metric:
    family = HistogramMetricFamily(f"wadc_{name}", text, labels=labels)
    for label_values, histogram in _series(values):
        bounds = [*map(floatToGoString, histogram.bounds), "+Inf"]
        family.add_metric(label_values, list(zip(bounds, accumulate(histogram.counts), strict=True)), histogram.total)
    return family
