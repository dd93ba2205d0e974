"""Watches the closed loop through its watermark, block by block. No I/O; all times are the frames' own."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wadc.controller.runtime.design import Actuation, Design
from wadc.controller.runtime.watermark import Watermark
from wadc.controller.supervision.evidence import LULL_MEMORY_S, Evidence
from wadc.controller.supervision.loop_test import SPANS, LoopTest
from wadc.controller.supervision.measurement import measure
from wadc.controller.supervision.modelled_loop import ModelledLoop, size_watermark
from wadc.controller.supervision.readout import FILTER_S, WASHOUT_HZ, Noise, Readouts
from wadc.controller.supervision.results import Fault, Measurement
from wadc.models.model import Model, Signal
from wadc.models.window import ProbeWindow, SampledSeries, frames_per_sample
from wadc.support.checkpoint import Arrays

NOISE_S, NOISE_REFIT_S = 300.0, 60.0  # of data from which the ambient noise is learnt, and how often
MOST_RAISE = 4  # of the watermark. At that it is as large as a probe
FAINT_RAISE = 2 * MOST_RAISE  # which moves the grid no more, through an actuator with under half its effect
QUIET = 0.25  # of the watermark, at least, however quiet the loads are
RAISED_S = 4.0  # after the last hint of a fault
OUT_WITHIN_S = 10.0  # an actuator that was found faulty shows in the blocks as taken out by then


class Report(NamedTuple):
    watermark: Watermark | None = None
    measurement: Measurement | None = None
    fault: Fault | None = None


class SelfCheck:
    """It sizes the watermark, tests the loop and measures it.

    The watermark stays a small share of the swing: it rises with a swing that lasts, and falls in a lull. It also rises
    for some seconds on a hint of a fault, so that the test is soon decided.
    """

    def __init__(
        self, signals: Sequence[Signal], actuations: Sequence[Actuation], rate_hz: float, band_top_hz: float
    ) -> None:
        self._actuations, self._names = actuations, [each.name for each in actuations]
        columns = [*self._names, *(f"watermark of {name}" for name in self._names)]
        self._window = ProbeWindow(signals, columns, rate_hz, frames_per_sample(rate_hz, band_top_hz), NOISE_S)
        self._test = LoopTest()
        self._loop: ModelledLoop | None = None
        self._noise: Noise | None = None
        self._readouts: Readouts | None = None
        self._sizes: dict[str, float] = {}  # of the watermarks, before any raise
        self._raised: dict[str, float] = {}
        self._level = 1.0  # of the watermarks, as the swing has it
        self._now_s = self._noise_s = self._marked_s = -math.inf
        self._looked_s = dict.fromkeys(SPANS, -math.inf)
        self._measurement: Measurement | None = None
        self._fault: Fault | None = None
        self.urgent = False  # the frame path should have the next report at once

    def follow(self, model: Model | None, design: Design | None) -> None:
        """The design that is to run, and the model that it was verified on. The evidence so far stays."""
        before = self._loop
        if before and before.model is model and before.design is design:
            return
        self._loop = self._readouts = None
        if model and design and {*design.inputs} <= {*model.names} and {*design.actuators} <= {*model.actuators}:
            loop = ModelledLoop(model, design)
            self._loop = loop if len(loop.poles) else None
        if not (before and self._loop and before.devices == self._loop.devices):
            self._noise, self._noise_s, self._measurement, self._level, self._sizes = None, -math.inf, None, 1.0, {}
        self._prepare()

    def forget(self, before_s: float) -> None:
        """Data from before this is of another grid."""
        self._test.since_s = max(self._test.since_s, before_s)

    def note_refit(self, since_s: float) -> None:
        """The model rests on data since then. Older data still tells of the devices, but no longer of the modes."""
        self._test.refitted_s = since_s

    def push(
        self, start_s: float, signals: np.ndarray, setpoints: np.ndarray, watermark: np.ndarray, taken_out: bool
    ) -> Fault | None:
        """Consecutive frames, a row for each, and whether any actuator stands taken out. Returns a new fault."""
        test, fault = self._test, None
        self._window.push(start_s, signals, np.hstack([setpoints, watermark]))
        self._now_s = now_s = start_s + (len(signals) - 1) / self._window.rate_hz
        test.since_s = min(test.since_s, now_s)  # the clock may have been set back
        test.is_unanswered &= taken_out or now_s < test.since_s + OUT_WITHIN_S
        self._prepare()
        self._marked_s = now_s if watermark.any() else self._marked_s
        if abs(now_s - self._marked_s) >= SPANS[0].seconds:
            self._level = 1.0  # the loop is open, and the swing may be another when it closes
        elif self._readouts and not self._fault:
            self._fault = fault = self._look(self._readouts)
        raised = dict.fromkeys(self._sizes, self._level)
        for times_s, times in ((test.suspect_s, MOST_RAISE * min(self._level, 1)), (test.faint_s, FAINT_RAISE)):
            raised |= {
                name: max(times, self._level) for name, time_s in times_s.items() if abs(now_s - time_s) < RAISED_S
            }
        self._raised, self.urgent = raised, self.urgent or bool(fault) or raised != self._raised
        return fault

    def report(self) -> Report:
        """A fault is reported once."""
        fault, self._fault, self.urgent = self._fault, None, False
        if not (loop := self._loop):
            return Report(Watermark(), None, fault)
        rms = {
            each.name: min(self._raised.get(each.name, 1) * self._sizes[each.name], loop.largest_watermark(each))
            for each in self._actuations
            if each.name in self._sizes
        }
        return Report(Watermark(rms=rms, top_hz=loop.top_hz), self._measurement, fault)

    def snapshot(self) -> Arrays:
        own = {"since_s": np.array(self._test.since_s), "is_unanswered": np.array(self._test.is_unanswered)}
        return self._window.snapshot() | own

    def restore(self, stored: Arrays) -> None:
        if "since_s" in stored:
            self._window.restore(stored)
            self._test.since_s, self._test.is_unanswered = float(stored["since_s"]), bool(stored["is_unanswered"])

    def _prepare(self) -> None:
        """Learns the noise, sizes the watermark and makes the readouts, where they are missing or old."""
        if not (loop := self._loop):
            return
        if not abs(self._now_s - self._noise_s) < (NOISE_REFIT_S if self._noise else SPANS[0].seconds):
            series = self._series(loop, -math.inf).of(range(len(loop.columns)))
            self._noise = Noise.fit(series, loop.model.scales[loop.rows]) or self._noise
            self._noise_s, self._readouts = self._now_s, None
        if self._noise and not self._readouts:
            self._readouts = Readouts(loop, self._noise, self._window.step_s)
            sizes = size_watermark(loop, self._actuations, self._noise.stirring(loop.hertz))
            self._sizes = {name: size.rms for name, size in sizes.items()}

    def _look(self, readouts: Readouts) -> Fault | None:
        now_s, test = self._now_s, self._test
        due = [span for span, last_s in self._looked_s.items() if abs(now_s - last_s) > 0.8 * span.stride_s]
        if not due:
            return None
        self._looked_s |= dict.fromkeys(due, now_s)
        since_s = max(now_s - due[-1].seconds, test.since_s)
        series = self._series(readouts.loop, min(since_s, now_s - LULL_MEMORY_S) - FILTER_S)
        if not series.good.any() or not (evidence := Evidence(readouts, series)).has_enough(since_s):
            return None
        lowered = 2.0 ** round(math.log2(min(max(evidence.quietest_loads, QUIET), 1)))
        self._level = lowered if lowered < 1 else int(max(evidence.lasting_swing, 1))
        fault, gains = test.look(evidence, due, now_s)
        if test.since_s == now_s:
            self._measurement, self._level = None, 1.0
        elif due[-1] == SPANS[-1]:
            seconds = float(evidence.marked_s(since_s).max())
            self._measurement = measure(readouts.loop, gains, evidence.effects(since_s), now_s, seconds)
        return fault

    def _series(self, loop: ModelledLoop, since_s: float) -> SampledSeries:
        columns = np.array([self._names.index(name) for name in loop.design.actuators])
        signals = {each.name: each for each in self._window.signals}
        series = self._window.series([signals[name] for name in loop.design.inputs], since_s, WASHOUT_HZ)
        return series.of([*columns, *(columns + len(self._names))])
