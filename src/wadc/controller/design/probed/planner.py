"""Probes, designs on the measured model, and keeps up with the grid. No I/O; all times are the frames' own."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from wadc.controller.design.loop import Path
from wadc.controller.design.planning import Plan, PlannerSettings, Samples
from wadc.controller.design.probed.identify import identify
from wadc.controller.design.probed.keeper import Keeper
from wadc.controller.design.probed.model import ModelSignal, NotIdentified, ProbedModel
from wadc.controller.design.probed.sizing import SIZING_S, Sizer
from wadc.controller.design.probed.window import ProbeWindow, frames_per_sample
from wadc.controller.runtime.design import Actuation
from wadc.controller.runtime.probe import MAX_PROBE_S, MIN_PROBE_S, Probe
from wadc.estimator.modes import Limits, Mode
from wadc.support.checkpoint import Arrays, nest, unnest
from wadc.support.errors import BadInput
from wadc.support.stored import Format

FORMAT = Format("stored plan", version_key="format")
HISTORY_S = 600.0  # kept at least, since ambient data sharpens the poles of the next probe
NO_MODEL = "no actuator has been identified: run `wadc identify`"


class ProbedPlanner:
    def __init__(
        self,
        signals: Sequence[ModelSignal],
        actuations: Sequence[Actuation],
        rate_hz: float,
        window_s: float,
        limits: Limits,
        settings: PlannerSettings,
        model: ProbedModel | None = None,
    ) -> None:
        self._actuations, self._limits, self._settings, self._window_s = tuple(actuations), limits, settings, window_s
        frames = frames_per_sample(rate_hz, limits.band_hz[1])
        self._window = ProbeWindow(
            signals, [each.name for each in actuations], rate_hz, frames, max(window_s, HISTORY_S)
        )
        self._sizer: Sizer | None = None
        self._keeper: Keeper | None = None
        self._version, self._acted_s, self.urgent = 0, -math.inf, False
        self._take(model)

    def push(self, samples: Samples) -> None:
        self._window.push(samples.start_s, samples.signals, samples.setpoints)
        if len(moved := np.flatnonzero((np.abs(samples.setpoints) > 1e-9).any(axis=1))):
            self._acted_s = samples.start_s + moved[-1] / self._window.rate_hz

    def start_probe(self, now_s: float, seconds: float, actuator_names: Collection[str], seed: int) -> None:
        known = [each.name for each in self._actuations]
        if unknown := sorted(set(actuator_names) - set(known)) or not actuator_names:
            raise BadInput(
                f"a probe needs actuators from {', '.join(known)}, and not {unknown if actuator_names else 'none'}"
            )
        if not MIN_PROBE_S <= seconds <= MAX_PROBE_S:
            raise BadInput(f"a probe lasts from {MIN_PROBE_S} to {MAX_PROBE_S} s, not {seconds:g}")
        top_hz = self._limits.band_hz[1]
        self._sizer = Sizer(self._window, self._actuations, actuator_names, now_s, seconds, seed, top_hz)
        self._window.seconds = max(self._window_s, HISTORY_S) + SIZING_S + seconds
        if self._keeper:
            self._keeper.design = None

    def probe(self, now_s: float) -> Probe:
        sizer = self._running()
        sizer.resize(now_s)
        return sizer.probe

    def abort_probe(self) -> None:
        self._sizer, self._window.seconds, self.urgent = None, max(self._window_s, HISTORY_S), True

    def finish_probe(self) -> ProbedModel:
        """Raises NotIdentified, and then the model stays as it was."""
        probe = self._running().probe
        try:
            since_s = min(self._keeper.tracker.changed_s, probe.start_s) if self._keeper else -math.inf
            model = identify(self._window, self._actuations, probe, since_s, self._limits)
        finally:
            self.abort_probe()
        self._take(model)
        return model

    def plan(
        self,
        now_s: float,
        observed: Sequence[Mode] | None,
        delay_s: float,
        measured: Collection[str],
        available: Collection[str],
    ) -> Plan:
        keeper, self.urgent = self._keeper, False
        if not self._actuations:
            return Plan(tuple(observed or ()), None, "the site has no actuator")
        if self._sizer or not keeper:
            return Plan(tuple(observed or ()), None, "probing" if self._sizer else self._why_not)
        inputs = tuple(
            each.name for each in keeper.model.signals if each.name in measured and each in self._window.signals
        )
        usable = tuple(
            each for each in self._actuations if each.name in available and each.name in keeper.model.actuators
        )
        before = keeper.design
        modes = keeper.update(now_s, Path(inputs, usable, self._window.rate_hz, delay_s), observed or (), self._acted_s)
        if keeper.design and keeper.design is not before and keeper.design is not self._settings.frozen:
            self._version += 1
            keeper.design = replace(keeper.design, version=self._version, made_s=now_s)
        changed_s = keeper.tracker.changed_s
        return Plan(
            tuple(sorted(modes, key=lambda mode: mode.frequency_hz)),
            keeper.design,
            keeper.reason,
            changed_s if changed_s > -math.inf else None,
        )

    def snapshot(self) -> Arrays:
        stored = {
            "format": np.array(FORMAT.version),
            "version": np.array(self._version),
            "acted_s": np.array(self._acted_s),
        }
        return (
            stored
            | nest("window", self._window.snapshot())
            | nest("keeper", self._keeper.snapshot() if self._keeper else {})
        )

    def restore(self, stored: Arrays, keep_design: bool = True) -> None:
        stored = FORMAT.upgrade(stored)
        self._version, self._acted_s = int(stored["version"]), float(stored["acted_s"])
        self._window.restore(unnest("window", stored))
        if self._keeper:
            self._keeper.restore(unnest("keeper", stored), keep_design)

    def _running(self) -> Sizer:
        if self._sizer is None:
            raise NotIdentified("no probe is running")
        return self._sizer

    def _take(self, model: ProbedModel | None) -> None:
        self.model, self._keeper = model, None
        self._why_not = self._unsuited(model) if model else NO_MODEL
        if model and not self._why_not:
            names = [each.name for each in self._actuations]
            columns = [names.index(name) for name in model.actuators]
            self._keeper = Keeper(model, self._window, columns, self._window_s, self._limits, self._settings)

    def _unsuited(self, model: ProbedModel) -> str:
        window, units = self._window, {each.name: each.unit for each in self._actuations}
        changed = [
            each.name for each in model.report.actuators if each.identified and units.get(each.name) != each.unit
        ]
        if abs(model.rate_hz / window.rate_hz - 1) > 1e-6:
            cause = f"is for {model.rate_hz:g} frames/s, and the data has {window.rate_hz:g}"
        elif model.frames != window.frames:
            cause = "was measured for another band"
        elif changed:
            cause = f"has {', '.join(changed)}, which the site now lacks or has in another unit"
        else:
            return ""
        return f"the model {cause}: run `wadc identify`"
