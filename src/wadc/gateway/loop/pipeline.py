"""The frame path: one synchronous call from an aligned instant to the setpoints.

It does no I/O and reads no clock. All that it depends on comes through `step`, `idle` and `command`, so the same
calls on the same snapshot give the same setpoints: live, in a replay, or in simulated time.
"""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, Self

import numpy as np

from wadc.controller.runtime.design import Design
from wadc.controller.runtime.law import Law
from wadc.controller.runtime.limits import Output
from wadc.controller.runtime.probe import Probe
from wadc.controller.runtime.readback import Following
from wadc.controller.runtime.watermark import WatermarkPlayer
from wadc.controller.supervision.ceiling import Ceiling
from wadc.controller.supervision.harm import FollowWatch, SaturationWatch
from wadc.controller.supervision.results import Fault
from wadc.controller.supervision.supervisor import Cause, Finding, Supervisor
from wadc.controller.supervision.swing import SwingMonitor
from wadc.gateway.loop.bus_sensing import BusSensing
from wadc.gateway.loop.checkpoint import stamped, upgraded
from wadc.gateway.loop.interlocks import Interlocks
from wadc.gateway.loop.probing import ProbePlayer
from wadc.gateway.loop.sensing import RotorSensing, Sensing
from wadc.gateway.messages.assessment import Assessment
from wadc.gateway.messages.blocks import CONTROL_LANE, Block, Gatherer
from wadc.gateway.messages.feedback import FeedbackSignal
from wadc.gateway.messages.instant import COLUMNS, Instant
from wadc.site import Site
from wadc.site.machines import actuations
from wadc.support.checkpoint import Arrays, Checkpointed, nest, unnest

MAX_STEP_S = 0.25  # timers count no more for one call, whatever the host's clock does
LEAP_SILENCE_S = 0.9
CLOSED_GAIN = 0.3  # below it the loop counts as open
Sink = Callable[[np.ndarray, np.ndarray, float], None]  # setpoint and enable for each actuator, and their timestamp


@dataclass(slots=True)
class Feedback:
    """What the actuators' links know. The arrays are in the order of the site's actuators."""

    available: np.ndarray
    delivered: np.ndarray
    delivered_at_s: np.ndarray
    permitted: bool = True
    transit_s: float = 0.0  # from sending a setpoint to its arrival
    headroom: np.ndarray = field(default_factory=lambda: np.empty((2, 0)))  # rows: the lowest and highest setpoints now

    def __post_init__(self) -> None:
        if not self.headroom.size:
            self.headroom = np.outer([-np.inf, np.inf], np.ones(len(self.available)))

    @classmethod
    def healthy(cls, actuators: int) -> Self:
        return cls(np.ones(actuators, dtype=bool), np.full(actuators, np.nan), np.full(actuators, np.nan))


@dataclass(frozen=True)
class Command:
    """A "plan" brings a design, or none, with its reason as `text`. A "latch" restores a trip of an earlier run.

    A "probe" and a "resize_probe" have a `Probe` as their text, and "following" the measured lags and dead times.
    A "watermark" has a `Watermark`, a "key" the secret that it is made from, and a "fault" what it has shown.
    A "taken_out" has the actuators that the other gateway of a pair has taken out of the loop.
    """

    kind: Literal[
        "plan",
        "drop",
        "arm",
        "disarm",
        "latch",
        "clock_step",
        "restart",
        "probe",
        "resize_probe",
        "end_probe",
        "following",
        "watermark",
        "key",
        "fault",
        "taken_out",
        "stop",
    ]
    text: str = ""
    design: Design | None = field(default=None, repr=False)
    step_s: float = 0.0

    @classmethod
    def playing(cls, probe: Probe, last: Probe | None) -> Self:
        """Begins the probe, or resizes it if it is the `last` one still."""
        return cls("resize_probe" if last and last.start_s == probe.start_s else "probe", probe.to_json())

    @classmethod
    def following(cls, measured: Mapping[str, Following]) -> Self:
        return cls("following", json.dumps({name: (each.lag_s, each.dead_time_s) for name, each in measured.items()}))

    @classmethod
    def of(cls, assessment: Assessment) -> list[Self]:
        """What the frame path must be told of an assessment, in order."""
        commands = []
        if assessment.watermark is not None:
            commands.append(cls("watermark", assessment.watermark.to_json()))
        if assessment.planned:
            commands.append(cls("plan", assessment.plan_reason, assessment.design))
        if assessment.fault:
            commands.append(cls("fault", json.dumps(assessment.fault)))
        return commands


def make_supervisor(site: Site) -> Supervisor:
    timing = site.supervisor
    armed = site.control.start_armed
    return Supervisor(site.gateway.mode, start_armed=armed, resume_s=timing.resume_s, ramp_s=timing.ramp_s)


class Pipeline(Checkpointed):
    """`output.setpoints` and `output.enabled` are the result. `sink` gets them only in control mode."""

    STATE = ("tick", "heard_s", "peaks", "saturated_s", "_now_s", "_taken_s")

    def __init__(
        self,
        site: Site,
        rate_hz: float,
        sink: Sink = lambda setpoints, enabled, stamp_s: None,
        on_block: Callable[[Block], None] = lambda block: None,
        supervisor: Supervisor | None = None,
        feedback: Sequence[FeedbackSignal] = (),
    ) -> None:
        """A field site needs `feedback`."""
        self.feedback_signals = list(feedback)
        self.site, self.rate_hz, self._period_s = site, rate_hz, 1 / rate_hz
        self._sink = sink if site.gateway.mode == "control" else None
        self.sensing: Sensing = BusSensing(site, rate_hz, feedback) if feedback else RotorSensing(site, rate_hz)
        self.names, self.actuator_names = self.sensing.names, [actuator.name for actuator in site.actuators]
        self.interlocks = Interlocks(site.supervisor)
        self.law = Law(self.names, self.actuator_names, rate_hz)
        self.player = ProbePlayer(len(self.names), self.actuator_names)
        self.watermark = WatermarkPlayer(self.actuator_names, rate_hz)
        self.supervisor = supervisor or make_supervisor(site)
        self.output = Output(actuations(site, rate_hz))
        self.swing = SwingMonitor()
        self.start_watches()
        self._follow = FollowWatch(actuations(site), site.supervisor.readback_tolerance_pct)
        count, self._points = len(site.actuators), len(self.sensing.places)
        columns: dict[str, tuple[int, type]] = {"signals": (len(self.names), float), "delay_s": (1, float)}
        columns |= {"setpoints": (count, float), "delivered": (count, float), "available": (count, bool)}
        columns |= {"readbacks": (count, float), "readbacks_s": (count, float)}
        columns |= {"watermark": (count, float), "taken_out": (count, bool)}
        columns["values"] = (len(self.sensing.terminals) * COLUMNS, float)
        self.gatherer = Gatherer(CONTROL_LANE, rate_hz, columns, on_block)
        self.tick, self.heard_s, self._now_s = -1, -math.inf, math.nan
        self.peaks, self.saturated_s, self._taken_s = self.output.peaks, self.output.saturated_s, np.zeros(count)
        self._nothing = np.zeros(count)
        self._follow_law()

    def step(self, instant: Instant, now_s: float, feedback: Feedback) -> None:
        if instant.tick != self.tick + 1 or now_s - self.heard_s > self.site.supervisor.max_silence_s:
            self._cross_gap(instant.tick, now_s, feedback)
        self.tick, self.heard_s = instant.tick, now_s
        time_s = instant.tick / self.rate_hz
        wishes = self._advance(instant)
        elapsed_s = self._elapse(now_s)
        doubt = (
            self.interlocks.about_time(now_s - time_s, self._period_s, feedback.transit_s)
            or self.sensing.interlock()
            or self._about_actuators(feedback)
            or self._ceiling.check
        )
        if self.supervisor.probing:
            response = self.sensing.vitals.swing_rad_s, feedback.delivered, feedback.delivered_at_s
            doubt = doubt or self.player.check_response(*response, self.output)
            doubt = doubt or self.player.watch(self._period_s, self.swing.over_ambient)
        gain = self.supervisor.update(elapsed_s, doubt, self._has_design)
        watermark = self.watermark.at(instant.tick) if gain else self._nothing
        if self._probing:
            wishes, gain = self._play_probe(time_s)
        self.output.headroom = feedback.headroom
        saturated = self._put_out(wishes, watermark, gain, elapsed_s, now_s + feedback.transit_s, time_s)
        # The setpoints are on their way: what follows delays nothing.
        self._gather(instant, now_s, feedback)
        if harm := self._look_for_harm(saturated and not self._probing, feedback):
            self.supervisor.trip(harm)
            self._open(now_s)

    def idle(self, now_s: float, feedback: Feedback) -> None:
        """Call it every few hundredths of a second, so that silence is noticed too."""
        silent_s = now_s - self.heard_s
        if not -MAX_STEP_S <= silent_s <= self.site.supervisor.max_silence_s:
            text = f"no frames for {silent_s:.1f} s" if 0 < silent_s < math.inf else "waiting for frames"
            doubt: Finding | None = Finding(Cause.STALE, text)
            self.gatherer.flush()
        else:
            doubt = self._about_actuators(feedback)
        if doubt:
            self.supervisor.update(self._elapse(now_s), doubt, self._has_design)
            if self._probing:
                self._follow_law()
            self._open(now_s)

    def prepare(self) -> None:
        """Does between two frames the occasional work that the next would have to wait for. It changes no result."""
        if self.gatherer.is_full:
            self.gatherer.flush()
        if self.supervisor.in_loop:
            self.watermark.at(self.tick + 1)

    def command(self, command: Command, now_s: float) -> None:
        match command.kind:
            case "plan":
                self.law.adopt(command.design, fade=self.supervisor.in_loop)
                self.supervisor.plan_reason = command.text
                self.interlocks.confirm_design()
            case "drop":  # the design, at once and with no fading
                self.law.adopt(None, fade=False)
                self.supervisor.lose_design(command.text)
            case "arm":
                self.supervisor.arm()
            case "disarm":
                self.supervisor.disarm()
            case "latch":
                self.supervisor.trip(Finding(Cause.LATCHED, command.text))
            case "clock_step":
                self.interlocks.note_clock_step(command.step_s)
                self.supervisor.update(0.0, self.interlocks.about_time(0.0, 0.0, 0.0), self._has_design)
            case "restart":
                self.supervisor.update(0.0, Finding(Cause.MISSING, "a station has joined the feedback signals"), False)
            case "probe":
                self.player.take(command.text)
                self.player.inputs[:] = np.isfinite(self.sensing.signals)
                self.law.adopt(None, fade=False)
                self.supervisor.start_probe()
            case "resize_probe":
                self.player.take(command.text)
            case "end_probe":
                self.supervisor.end_probe(command.text)
            case "following":
                measured = json.loads(command.text)
                for k, name in enumerate(self.actuator_names):
                    self.output.measured_s[:, k] = measured.get(name, np.nan)
                self.output.follow_measured()
            case "watermark":
                self.watermark.take(command.text)
            case "key":
                self.watermark.key = command.text
            case "fault":
                self._act_on(Fault(*json.loads(command.text)))
            case "taken_out":
                self.supervisor.follow_taken_out(command.text)
            case "stop":
                self.supervisor.stop()
        self._follow_law()
        if not (self.supervisor.in_loop or self._probing):
            self._open(now_s)

    @property
    def in_loop(self) -> list[str]:
        return [] if self._probing else [self.actuator_names[k] for k in np.flatnonzero(self.output.enabled)]

    def snapshot(self) -> Arrays:
        stored = super().snapshot()
        for name, part in self._parts().items():
            stored |= nest(name, part.snapshot())
        return stamped(stored)

    def restore(self, stored: Arrays) -> None:
        stored = upgraded(stored)
        super().restore(stored)
        for name, part in self._parts().items():
            part.restore(unnest(name, stored))
        self.output.follow_measured()
        self._follow_law()

    def start_watches(self) -> None:
        """Also at a change of mode: what a shadow loop seemed to do says nothing of a real one."""
        self._ceiling = Ceiling(self.swing)
        self._saturation = SaturationWatch(self.swing, self.site.supervisor.max_saturation_s)

    def memory(self) -> Arrays:
        """What a restart must not forget, or it would give a harmful loop a fresh start."""
        memory = nest("supervisor", self.supervisor.memory())
        for name, part in self._watches().items():
            memory |= nest(name, part.snapshot())
        return stamped(memory)

    def recall(self, memory: Arrays) -> None:
        memory = upgraded(memory)
        self.supervisor.recall(unnest("supervisor", memory))
        for name, part in self._watches().items():
            part.restore(unnest(name, memory))
        self._follow_law()

    def _watches(self) -> dict[str, Checkpointed]:
        return {"swing": self.swing, "ceiling": self._ceiling, "saturation": self._saturation}

    def _parts(self) -> dict[str, Checkpointed | Law]:
        return {
            **self.sensing.parts(),
            "interlocks": self.interlocks,
            "law": self.law,
            "player": self.player,
            "watermark": self.watermark,
            "supervisor": self.supervisor,
            "output": self.output,
            **self._watches(),
            "follow": self._follow,
        }

    def _follow_law(self) -> None:
        """Call it whenever the law's design or its acting actuators have changed, or a probe has begun or ended."""
        self._probing, self._law_acting = self.supervisor.probing, self.law.acting
        self._has_design, design = bool(self._law_acting.any()), None if self._probing else self.law.design
        self._acting_mask = self.player.acting if self._probing else self._law_acting
        self._acting = np.flatnonzero(self._acting_mask).tolist()
        self._taken_out = np.isin(self.actuator_names, list(self.supervisor.taken_out))
        self._barred = [] if self._probing else [self.actuator_names[k] for k in self._acting if self._taken_out[k]]
        slowest_hz = min(design.modes_hz, default=1.0) if design else 1.0
        self.swing.expect(slowest_hz)
        self.interlocks.design = design
        probed = [self.names[k] for k in np.flatnonzero(self.player.inputs)] if self._probing else ()
        self.sensing.expect(design.inputs if design else probed, slowest_hz if design and design.modes_hz else math.nan)

    def _act_on(self, fault: Fault) -> None:
        """A changed grid needs a new design, a dead or late actuator another in its place, and all else a person."""
        finding = Finding(Cause(fault.cause), fault.text)
        if finding.cause == Cause.GRID_CHANGED:
            self.law.adopt(None, fade=False)
            self.supervisor.lose_design(fault.text)
        elif finding.cause in (Cause.DEAD, Cause.DELAYED):
            for name in fault.actuators:
                self.supervisor.take_out(name, finding)
            self.supervisor.update(0.0, finding, self._has_design)
        else:
            self.supervisor.trip(finding)

    def _play_probe(self, time_s: float) -> tuple[np.ndarray, float]:
        """The setpoints and their gain. The frame in which it ends has zeros, whatever the law would like."""
        if not self.player.probe or time_s >= self.player.probe.end_s:
            self.supervisor.end_probe()
        if self.supervisor.probing:
            return self.player.setpoints(time_s), 1.0
        self._follow_law()
        return self._nothing, 0.0

    def _cross_gap(self, tick: int, now_s: float, feedback: Feedback) -> None:
        # After a silence the ticks may still follow on, as across a leap second, while the angles do not.
        heard_lately = now_s - self.heard_s <= self.site.supervisor.max_silence_s
        if heard_lately and 0 < tick - self.tick - 1 <= self.sensing.rotors.bridged_frames:
            for skipped in range(self.tick + 1, tick):
                missing = Instant.missing(skipped, self._points)
                self._advance(missing)
                self._gather(missing, now_s, feedback)
        elif tick != self.tick + 1 or now_s - self.heard_s > LEAP_SILENCE_S:
            self.sensing.rotors.lose()
            self.law.reset()

    def _advance(self, instant: Instant) -> np.ndarray:
        self.sensing.update(instant)
        wishes = self.law.step(self.sensing.signals)
        if self.law.acting is not self._law_acting:
            self._follow_law()
        return wishes

    def _elapse(self, now_s: float) -> float:
        elapsed_s, self._now_s = now_s - self._now_s, now_s
        elapsed_s = min(elapsed_s, MAX_STEP_S) if elapsed_s > 0 else 0.0
        self.interlocks.advance(elapsed_s)
        return elapsed_s

    def _about_actuators(self, feedback: Feedback) -> Finding | None:
        if not feedback.permitted:
            return Finding(Cause.PERMISSIVE, "the permissive is open")
        if self._barred:
            return self.supervisor.taken_out[self._barred[0]]
        for k in self._acting:
            if not feedback.available[k]:
                return Finding(Cause.ACTUATOR, f"the actuator {self.actuator_names[k]} is not available")
        return None

    def _put_out(
        self, wishes: np.ndarray, watermark: np.ndarray, gain: float, elapsed_s: float, at_s: float, stamp_s: float
    ) -> bool:
        output = self.output
        saturated = output.limit(wishes, watermark, self._acting_mask, gain, elapsed_s)
        if self._sink:
            self._sink(output.setpoints, output.enabled, stamp_s)
            # Never later than the supervisor allows, so that a host clock that leaps leaves no setpoint in the model.
            timing = self.site.supervisor
            output.note_written(min(at_s, self.tick / self.rate_hz + timing.max_age_s + timing.max_silence_s))
        return saturated

    def _open(self, now_s: float) -> None:
        if self.output.enabled.any():
            self._put_out(self._nothing, self._nothing, 0.0, 0.0, now_s, math.nan)

    def _gather(self, instant: Instant, now_s: float, feedback: Feedback) -> None:
        row, columns, time_s = self.gatherer.row(instant.tick), self.gatherer.columns, instant.tick / self.rate_hz
        columns["signals"][row] = self.sensing.signals
        columns["values"][row] = instant.values.take(self.sensing.terminals, axis=0).ravel()
        columns["delay_s"][row] = now_s - time_s + feedback.transit_s
        columns["available"][row], columns["taken_out"][row] = feedback.available, self._taken_out
        if self._probing:
            columns["readbacks"][row], columns["readbacks_s"][row] = feedback.delivered, feedback.delivered_at_s
        means = columns["setpoints"][row], columns["delivered"][row], columns["watermark"][row]
        self.output.deliver(time_s, self._period_s, *means)

    def _look_for_harm(self, saturated: bool, feedback: Feedback) -> Finding | None:
        gain, probing = self.supervisor.gain, self.supervisor.probing
        closed = gain >= CLOSED_GAIN
        is_fresh = self.swing.update(self._period_s, self.sensing.energy, driven=closed or probing)
        harm = self._ceiling.update(closed) if is_fresh and not probing else None
        harm = harm or self._saturation.update(self._period_s, gain, saturated)
        for k in self._acting if gain and self._sink else ():
            at_s, delivered = feedback.delivered_at_s[k], feedback.delivered[k]
            if abs(at_s - self._taken_s[k]) > 0 and math.isfinite(delivered):
                self._taken_s[k] = at_s
                harm = harm or self._follow.compare(k, at_s, self.output.expected_at(k, at_s), delivered)
        return harm
