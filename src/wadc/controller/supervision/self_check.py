"""Watches the closed loop through its watermark, block by block. No I/O; all times are the frames' own."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wadc.controller.runtime.design import Actuation, Design
from wadc.controller.runtime.watermark import Watermark
from wadc.controller.supervision.diagnosis import (
    SUSPICIOUS_SIGMAS,
    Diagnosis,
    diagnose,
    least_gain,
    misfit_sigmas,
    threshold,
)
from wadc.controller.supervision.evidence import Evidence
from wadc.controller.supervision.measurement import measure
from wadc.controller.supervision.modelled_loop import ModelledLoop, size_watermark
from wadc.controller.supervision.readout import FILTER_S, Noise, Readouts
from wadc.controller.supervision.results import Fault, Measurement
from wadc.controller.supervision.supervisor import Cause
from wadc.models.model import Model, Signal
from wadc.models.window import ProbeWindow, SampledSeries, frames_per_sample
from wadc.support.checkpoint import Arrays

FALSE_OPENINGS_A_YEAR = 1.0
# Each of these spans of the latest data is tested once in a stride: a plain fault shows in the shortest, and a faint
# one in the longest, which also gives the measurement.
SPANS_S = (5.0, 10.0, 24.0, 64.0, 240.0)
STRIDES_S = (0.5, 1.0, 2.0, 4.0, 8.0)
TESTS_A_YEAR = 2 * sum(365 * 86400 / stride_s for stride_s in STRIDES_S)  # for each actuator: its path, and the loop
NOISE_S, NOISE_REFIT_S = 300.0, 60.0

MOST_RAISE = 4.0  # of the watermark. At that it is as large as a probe
RAISED_S = 4.0  # after the last cause for suspicion
SWING_SPAN_S = 3.0
DISTURBED = 0.01  # the share of the time for which disturbances keep a sound loop's swing at UNDAMPED, at most
UNDAMPED = 1.7  # a swing so many times the design's is about that of the grid without the loop


class Report(NamedTuple):
    watermark: Watermark | None = None
    measurement: Measurement | None = None
    fault: Fault | None = None


class SelfCheck:
    def __init__(
        self, signals: Sequence[Signal], actuations: Sequence[Actuation], rate_hz: float, band_top_hz: float
    ) -> None:
        self._actuations, self._names = actuations, [each.name for each in actuations]
        columns = [*self._names, *(f"watermark of {name}" for name in self._names)]
        self._window = ProbeWindow(signals, columns, rate_hz, frames_per_sample(rate_hz, band_top_hz), NOISE_S)
        self._loop: ModelledLoop | None = None
        self._readouts: Readouts | None = None
        self._noise: Noise | None = None
        self._sizes: dict[str, float] = {}
        self._now_s = self._since_s = self._noise_s = -math.inf
        self._suspect_s = np.full(len(actuations), -math.inf)
        self._tested_s = np.full(len(SPANS_S), -math.inf)
        self._swing, self._raised = 1.0, np.ones(len(actuations))  # over what the design should leave; the watermarks
        self._usual_gains: dict[str, float] = {}
        self._is_unanswered = False  # an actuator has been taken out, and none has been seen to work since
        self._measurement: Measurement | None = None
        self._fault: Fault | None = None
        self.urgent = False  # the frame path should have the next report at once

    def follow(self, model: Model | None, design: Design | None) -> None:
        """The design that is to run, and the model that it was verified on. The evidence so far stays."""
        before, loop = self._loop, None
        if model and design and {*design.inputs} <= {*model.names} and {*design.actuators} <= {*model.actuators}:
            loop = (
                before if before and before.model is model and before.design is design else ModelledLoop(model, design)
            )
        if loop is before:
            return
        if not (loop and before and (design_of(loop), loop.is_measured) == (design_of(before), before.is_measured)):
            self._noise, self._measurement, self._swing = None, None, 1.0
        self._loop, self._readouts = loop, None
        self._prepare()

    def forget(self, before_s: float) -> None:
        """Data from before this is of another grid."""
        self._since_s = max(self._since_s, before_s)

    def push(
        self, start_s: float, signals: np.ndarray, setpoints: np.ndarray, watermark: np.ndarray, taken_out: bool
    ) -> Fault | None:
        """Consecutive frames, a row for each, and whether any actuator stands taken out. Returns a new fault."""
        unreported = self._fault
        self._window.push(start_s, signals, np.hstack([setpoints, watermark]))
        self._now_s = start_s + (len(signals) - 1) / self._window.rate_hz
        if watermark.any() and not self._fault and self._prepare():
            self._is_unanswered &= taken_out or self._now_s < self._since_s + FILTER_S
            self._test()
        with_swing = min(math.floor(max(self._swing, 1.0)), MOST_RAISE)
        raised = np.where(self._now_s < self._suspect_s + RAISED_S, MOST_RAISE, with_swing)
        self._raised, self.urgent = raised, self.urgent or bool((raised != self._raised).any())
        return None if unreported else self._fault

    def report(self) -> Report:
        """A fault is reported once."""
        fault, self._fault, self.urgent = self._fault, None, False
        if not self._loop:
            return Report(Watermark(), None, fault)
        rms = {
            each.name: min(float(raised) * self._sizes[each.name], self._loop.largest_watermark(each))
            for each, raised in zip(self._actuations, self._raised, strict=True)
            if each.name in self._sizes
        }
        return Report(Watermark(rms=rms, top_hz=self._loop.top_hz), self._measurement, fault)

    def snapshot(self) -> Arrays:
        own = {"since_s": np.array(self._since_s), "is_unanswered": np.array(self._is_unanswered)}
        return self._window.snapshot() | own

    def restore(self, stored: Arrays) -> None:
        if "since_s" in stored:
            self._window.restore(stored)
            self._since_s, self._is_unanswered = float(stored["since_s"]), bool(stored["is_unanswered"])

    def _prepare(self) -> bool:
        """Sizes the watermark and makes the readouts, if they are missing or old. Returns whether there are any."""
        if not (loop := self._loop):
            return False
        if abs(self._now_s - self._noise_s) > (NOISE_REFIT_S if self._noise else 0):
            series = self._series(loop, -math.inf).of(range(len(loop.design.actuators)))
            self._noise = Noise.fit(series, loop.model.scales[loop.rows]) or self._noise
            self._noise_s, self._readouts = self._now_s, None
        if self._noise and not self._readouts:
            self._readouts = Readouts(loop, self._noise, self._window.step_s)
            sizes = size_watermark(loop, self._actuations, self._noise.stirring(loop.hertz))
            self._sizes = {name: size.rms for name, size in sizes.items()}
        return self._readouts is not None

    def _series(self, loop: ModelledLoop, since_s: float) -> SampledSeries:
        columns = np.array([self._names.index(name) for name in loop.design.actuators])
        signals = [next(each for each in self._window.signals if each.name == name) for name in loop.design.inputs]
        return self._window.series(signals, since_s).of([*columns, *(columns + len(self._names))])

    def _test(self) -> None:
        assert self._loop and self._readouts
        loop, now_s, names = self._loop, self._now_s, self._loop.design.actuators
        self._since_s = min(self._since_s, now_s)  # the clock may have stepped back
        due = np.flatnonzero(np.abs(now_s - self._tested_s) > np.array(STRIDES_S) - 0.01)
        if not len(due):
            return
        self._tested_s[due] = now_s
        longest_s = min(SPANS_S[due[-1]], now_s - self._since_s)
        evidence = Evidence(self._readouts, self._series(loop, now_s - max(longest_s, 2 * SWING_SPAN_S) - FILTER_S))
        if not evidence.marked_s(now_s - longest_s).any():
            return
        feedback = evidence.feedback()
        self._swing, ringing_hz = _lasting_swing(feedback, self._window.step_s)
        risk = FALSE_OPENINGS_A_YEAR / TESTS_A_YEAR / len(names)
        latest: list[Diagnosis] = []
        for span_s in (SPANS_S[k] for k in due):
            since_s = max(now_s - span_s, self._since_s)
            gains = evidence.gains(since_s)
            found = diagnose(loop, gains, risk)
            latest = latest or found
            diagnoses = {name: each.borne_out_by(now) for name, each, now in zip(names, found, latest, strict=True)}
            self._weigh(diagnoses, span_s == SPANS_S[-1], least_gain(loop))
            fault = self._fault_of(diagnoses, since_s)
            if fault and fault.cause == Cause.GRID_CHANGED and now_s > self._since_s + SPANS_S[2]:
                # Data from both sides of a device's fault fits no device, so it takes fresh data to blame the grid.
                self._since_s = now_s
                return
            # With sound devices, a grid that has changed matters only if the loop no longer damps it.
            are_sound = all(each.sigmas < 0 for each in found + latest)
            if (
                not fault
                and are_sound
                and span_s in SPANS_S[2:-1]
                and _is_undamped(feedback[:, evidence.times_s >= since_s])
            ):
                misfits = evidence.misfits(since_s, ringing_hz)
                sigmas = misfit_sigmas(loop, misfits)
                self._suspect_s[np.isin(self._names, np.array(names)[sigmas > 1])] = now_s
                changed = sigmas > threshold(risk / DISTURBED, misfits.freedom)
                fault = _grid_changed(np.array(names)[changed].tolist(), since_s) if changed.any() else None
            if fault:
                self._fault, self._since_s, self._measurement, self.urgent = fault, now_s, None, True
                self._is_unanswered |= fault.cause in (Cause.DEAD, Cause.DELAYED)
                self._suspect_s[:] = -math.inf
                return
            if span_s == SPANS_S[-1]:
                seconds = float(evidence.marked_s(since_s).max())
                self._measurement = measure(loop, gains, evidence.effects(since_s), now_s, seconds)

    def _weigh(self, diagnoses: dict[str, Diagnosis], is_longest: bool, least: float) -> None:
        """Raises the watermark on a hint of a fault, so that the test is soon decided."""
        for name, each in diagnoses.items():
            if is_longest and each.error < least and each.sigmas < 0:
                self._usual_gains[name] = min(each.gain, 1.0)
            fallen = (self._usual_gains.get(name, 2 * least) - abs(each.gain)) / each.error
            if each.sigmas > SUSPICIOUS_SIGMAS or (each.sigmas > 0 and fallen > SUSPICIOUS_SIGMAS):
                self._suspect_s[self._names.index(name)] = self._now_s
            self._is_unanswered &= each.sigmas > -2 * SUSPICIOUS_SIGMAS

    def _fault_of(self, diagnoses: dict[str, Diagnosis], since_s: float) -> Fault | None:
        """One actuator may fail. When a second does, and none is seen to work, what they share has: the data."""
        found = {name: each for name, each in diagnoses.items() if each.cause}
        if not found:
            return None
        name, worst = max(found.items(), key=lambda item: (item[1].cause == Cause.REVERSED, item[1].sigmas))
        if worst.cause == Cause.GRID_CHANGED:
            return _grid_changed([name], since_s)
        text = {
            Cause.REVERSED: f"{name} acts backwards: the PMUs show {worst.gain:.0%} of its modelled response",
            Cause.DEAD: f"{name} has no effect: the PMUs show {abs(worst.gain):.0%} of its modelled response",
            Cause.DELAYED: f"{name} acts {worst.later_s:.1f} s later than modelled",
        }[worst.cause]
        fail_alike = len(diagnoses) > 1 and all(each.sigmas > SUSPICIOUS_SIGMAS for each in diagnoses.values())
        if worst.cause != Cause.REVERSED and (fail_alike or self._is_unanswered):
            text = f"no actuator is answered in time, so the PMU data may be replayed or wrongly stamped ({text})"
            return Fault(Cause.UNANSWERED, tuple(diagnoses), text, since_s)
        return Fault(worst.cause, (name,), text, since_s)


def design_of(loop: ModelledLoop) -> tuple[tuple[str, ...], ...]:
    return loop.design.inputs, loop.design.actuators


def _grid_changed(actuators: list[str], since_s: float) -> Fault:
    text = f"the grid has changed: it no longer answers {', '.join(actuators)} as the model says"
    return Fault(Cause.GRID_CHANGED, tuple(actuators), text, since_s)


def _is_undamped(feedback: np.ndarray) -> bool:
    """By the median, which a kick does not move. That of a normal variable's size is two thirds of its rms."""
    return bool(np.median(np.abs(feedback), axis=1).max() > UNDAMPED * 0.6745)


def _lasting_swing(feedback: np.ndarray, step_s: float) -> tuple[float, float]:
    """The swing that the law sees, over that which it should leave, and its main frequency.

    A swing that is dying out counts for what will be left of it, so that a kick raises no watermark.
    """
    span = round(SWING_SPAN_S / step_s)
    recent = feedback[:, -2 * span :]
    earlier, later = (float(np.mean(half**2)) + 1e-300 for half in np.array_split(recent, 2, axis=1))
    power = np.sum(np.abs(np.fft.rfft(recent * np.hanning(recent.shape[1]), 8 * span)) ** 2, axis=0)
    return math.sqrt(min(earlier, later**2 / earlier)), float(power.argmax()) / (8 * span * step_s)
