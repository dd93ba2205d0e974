"""Decides when to design, when to keep a design and when to let go. No I/O; all times are the frames' own."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from wadc.controller.design.loop import Path
from wadc.controller.design.planning import Plan, PlannerSettings, Samples
from wadc.controller.design.swing import hysteresis
from wadc.controller.design.swing.designer import Designer
from wadc.controller.design.swing.ensemble import Ensemble
from wadc.controller.design.swing.judge import Judge
from wadc.controller.design.swing.open_loop import OpenLoop, shows_growth
from wadc.controller.design.swing.reviewer import review
from wadc.controller.design.verdict import HEALTHY, NoDesign, describe
from wadc.controller.runtime.design import Actuation, Design
from wadc.estimator.modes import Limits, Mode
from wadc.estimator.signals.machines import Machine
from wadc.estimator.tracking import Tracker
from wadc.models.machines.model import SwingModel
from wadc.models.machines.window import SwingWindow
from wadc.support.checkpoint import Arrays, nest, unnest
from wadc.support.stored import Format

FORMAT = Format("stored plan", version_key="format")
HEALTHY_S = 30.0  # for which the grid must look healthy before the loop opens
STALE_S = 15.0  # for which a design must look stale before it is changed
RETRY_S = 15.0  # between searches that find nothing
GROWTH_CHECK_S = 0.45  # with each block
ACTED_LATELY_S = 30.0  # a pause, or the supervisor's check, does not make a swing the grid's own
PATIENCE_S = 150.0  # of data, after which a model is trusted however strange it looks
REVIEW_GROWTH = 1.6  # of the data, after which a design is made again
NOT_CONFIRMED = "the swing model does not confirm the critical mode: marginal, forced, or of other machines"
NO_MODEL = "too little good data from the machines for a model of their swings"


class SwingPlanner:
    """Its model has one coordinate for each machine, so inside it an actuator goes by its machine's name."""

    def __init__(
        self,
        machines: Sequence[Machine],
        actuations: Sequence[Actuation],
        rate_hz: float,
        nominal_hz: float,
        window_s: float,
        limits: Limits,
        settings: PlannerSettings,
    ) -> None:
        self._machine_of = {each.name: each.generator or each.name for each in actuations}
        self._actuator_at = {machine: name for name, machine in self._machine_of.items()}
        self._actuations = [replace(each, name=self._machine_of[each.name]) for each in actuations]
        self._pushes = np.array([[each.name == machine.name for machine in machines] for each in self._actuations])
        self._limits, self._settings, self._window_s = limits, settings, window_s
        inertia_mw = np.array([machine.inertia_mw(nominal_hz) for machine in machines])
        self._window = SwingWindow([machine.name for machine in machines], inertia_mw, rate_hz, window_s)
        self.open_loop = OpenLoop(self._window)
        self.urgent = False  # a swing is growing in an open loop
        self._designer, self._tracker = Designer(machines, nominal_hz, settings), Tracker()
        self._design: Design | None = None
        self._reason, self._version = "", 0
        self._trusted_model: SwingModel | None = None  # the last model that a design was made on, or reviewed on
        self._reviewed_on_s = 0.0  # how much data there was at the last search
        self._searched_s = self._critical_s = self._fresh_s = self._acted_s = self._growth_checked_s = -math.inf
        self._closed_since_s = math.inf

    def push(self, samples: Samples) -> None:
        start_s, speed_rad_s = samples.start_s, samples.signals
        delivered_mw = samples.delivered @ self._pushes.reshape(-1, speed_rad_s.shape[1])
        self._window.push(start_s, speed_rad_s, delivered_mw)
        end_s = start_s + len(speed_rad_s) / self._window.rate_hz
        if (np.abs(delivered_mw) > 1e-9).any():
            self._acted_s, self._closed_since_s = end_s, min(self._closed_since_s, start_s)
        else:
            self._closed_since_s = math.inf
        watching = self.open_loop.model and not self._design and not self.open_loop.growing
        if watching and abs(end_s - self._growth_checked_s) >= GROWTH_CHECK_S:
            self._growth_checked_s, self.urgent = end_s, shows_growth(self._window.swings(), closed=False)

    def plan(
        self,
        now_s: float,
        observed: Sequence[Mode] | None,
        delay_s: float,
        measured: Collection[str],
        available: Collection[str],
    ) -> Plan:
        open_loop, self.urgent = self.open_loop, False
        if not self._actuations:
            return Plan(tuple(observed or ()), None, "the site has no actuator")
        forced = [mode for mode in observed or () if mode.kind == "forced"]
        open_loop.update(now_s, measured, [mode.frequency_hz for mode in forced], closed=self._design is not None)
        if self._acted_s > max(now_s - self._window_s, open_loop.changed_s):
            observed = None  # the meter shows the closed loop for as long as its window holds any of it

        closed, closed_since_s = None, self._closed_since_s
        if open_loop.model is None:
            self._drop(NO_MODEL)
        else:
            judge = self._judge(
                open_loop.model, delay_s, measured, [self._machine_of.get(name, "") for name in available]
            )
            if self._design and judge.path.carries(self._design):
                closed, closed_since_s = judge.moved_poles(self._design), max(closed_since_s, self._design.made_s)
            self._decide(now_s, judge, closed, observed)

        if observed is None or (self._design and not any(mode.is_critical(self._limits) for mode in observed)):
            observed = open_loop.modes(closed, closed_since_s) + forced
        modes = self._tracker.identify(sorted(observed, key=lambda mode: mode.frequency_hz))
        design = self._design.renamed(self._actuator_at) if self._design else None
        return Plan(modes, design, self._reason, open_loop.changed_s if open_loop.changed_s > -math.inf else None)

    def snapshot(self) -> Arrays:
        times_s = np.array([self.open_loop.changed_s, self._acted_s, self._critical_s, self._reviewed_on_s])
        stored = {"format": np.array(FORMAT.version), "version": np.array(self._version), "times_s": times_s}
        design = {"design": self._design.to_array()} if self._design else {}
        return stored | design | nest("window", self._window.snapshot())

    def restore(self, stored: Arrays, keep_design: bool = True) -> None:
        stored = FORMAT.upgrade(stored)
        self._window.restore(unnest("window", stored))
        self._version = int(stored["version"])
        self.open_loop.changed_s, self._acted_s, self._critical_s, self._reviewed_on_s = stored["times_s"].tolist()
        self._design = Design.from_array(stored["design"]) if keep_design and "design" in stored else None

    def _judge(self, model: SwingModel, delay_s: float, measured: Collection[str], available: Collection[str]) -> Judge:
        inputs = tuple(name for name in model.names if name in measured)
        usable = tuple(each for each in self._actuations if each.name in available and each.name in inputs)
        damped_hz = self._design.modes_hz if self._design else ()
        targets = hysteresis.to_damp(
            model, self._limits, damped_hz, self.open_loop.acted_share, self.open_loop.lines_hz
        )
        return Judge(Ensemble(model, targets, self._limits), Path(inputs, usable, self._window.rate_hz, delay_s))

    def _decide(self, now_s: float, judge: Judge, closed: np.ndarray | None, observed: Sequence[Mode] | None) -> None:
        design, path = self._design, judge.path
        if self._settings.frozen:
            self._keep_frozen(judge, self._settings.frozen.renamed(self._machine_of))
        elif design is None:
            if self._is_wanted(now_s, judge.ensemble, observed):
                self._make(now_s, judge)
        elif closed is None or path.delay_s > design.delay_s + max(design.delay_margin_s / 2, hysteresis.SAME_DELAY_S):
            # This cannot wait for a model to settle, so the last one that did may have to serve.
            if self._trusted_model and self._is_unreliable(judge.ensemble, design, closed):
                judge = self._judge(self._trusted_model, path.delay_s, path.inputs, path.actuators)
            self._make(now_s, judge)
        else:
            self._review(now_s, judge, design, closed)

    def _is_wanted(self, now_s: float, ensemble: Ensemble, observed: Sequence[Mode] | None) -> bool:
        """Whether to close an open loop. A growing swing needs neither a full estimate nor a second opinion."""
        critical = hysteresis.surely_critical(ensemble, seconded=observed is not None)
        if not len(critical):
            disputed = any(mode.is_critical(self._limits) for mode in observed or ())
            self._reason = NOT_CONFIRMED if disputed else "no natural mode in the band is surely critical"
        elif self.open_loop.growing:
            return True
        elif not self.open_loop.settled or (
            self._has_little_data(ensemble.model) and hysteresis.seem_undamped(critical)
        ):
            self._reason = f"{ensemble.model.seconds:.0f} s of data are too few for a design"
        elif observed is not None and not hysteresis.seconded(critical, observed, self._limits):
            self._reason = f"{describe(critical, self._limits)}, but the mode meter does not confirm it"
        else:
            return abs(now_s - self._searched_s) >= RETRY_S
        return False

    def _review(self, now_s: float, judge: Judge, design: Design, closed: np.ndarray) -> None:
        ensemble, self._reason = judge.ensemble, design.reason
        if len(ensemble.targets) or not self.open_loop.settled or self._has_lost_a_mode(ensemble.model, design):
            self._critical_s = now_s
        if now_s - self._critical_s >= HEALTHY_S:
            return self._drop(HEALTHY)
        if self._is_unreliable(ensemble, design, closed):
            self._fresh_s = now_s
            return None
        self._trusted_model, self._reviewed_on_s = ensemble.model, min(self._reviewed_on_s, ensemble.model.seconds)
        verdict = judge.nominal(design)
        if not hysteresis.is_stale(design, judge, verdict, closed):
            self._fresh_s = now_s
        stale = now_s - self._fresh_s >= STALE_S
        if stale and verdict.harmful:
            return self._make(now_s, judge)
        stale = stale or ensemble.model.seconds > REVIEW_GROWTH * self._reviewed_on_s
        if (stale or not design.meets_limits) and abs(now_s - self._searched_s) >= self._settings.min_redesign_s:
            self._searched_s, self._reviewed_on_s = now_s, ensemble.model.seconds
            if better := self._designer.better_than(design, judge, stale):
                self._adopt(now_s, better, judge)
        return None

    def _is_unreliable(self, ensemble: Ensemble, design: Design, closed: np.ndarray | None) -> bool:
        """Whether the model is no ground for changing a design. A swing that grows under control is the supervisor's
        to judge: more gain would only feed a reversed loop."""
        if not self.open_loop.settled or not len(ensemble.targets) or self._has_lost_a_mode(ensemble.model, design):
            return True
        acted_lately = self._acted_s > ensemble.model.end_s - ACTED_LATELY_S
        if acted_lately and (self.open_loop.growing or hysteresis.seems_reversed(ensemble)):
            return True
        return self._has_little_data(ensemble.model) and hysteresis.seems_forced(ensemble, design, closed)

    def _has_lost_a_mode(self, model: SwingModel, design: Design) -> bool:
        """A lost PMU leaves more modes than coordinates. That a mode is then gone from the model is no news of it."""
        return bool(
            self._trusted_model
            and len(model.names) < len(self._trusted_model.names)
            and hysteresis.misses(model, design)
        )

    def _has_little_data(self, model: SwingModel) -> bool:
        return model.seconds < min(PATIENCE_S, 0.7 * self._window.seconds)

    def _keep_frozen(self, judge: Judge, frozen: Design) -> None:
        rate_hz = self._window.rate_hz
        if abs(frozen.rate_hz / rate_hz - 1) > 1e-6:
            self._drop(f"the frozen design is for {frozen.rate_hz:g} frames/s, and the data has {rate_hz:g}")
        elif not judge.path.carries(frozen):
            self._drop("the frozen design needs a PMU or an actuator that is not available")
        elif not self.open_loop.settled:
            self._reason = f"frozen design {frozen.version}" if self._design else NO_MODEL
        elif (verdict := judge.nominal(frozen)).harmful:
            self._drop("the frozen design would harm a mode of the grid as it is now")
        else:
            shortfall = "" if verdict.slack >= 1 else ", which does not meet the limits on the grid as it is now"
            self._design, self._reason = frozen, f"frozen design {frozen.version}{shortfall}"

    def _make(self, now_s: float, judge: Judge) -> None:
        self._trusted_model, self._reviewed_on_s, self._critical_s = (
            judge.ensemble.model,
            judge.ensemble.model.seconds,
            now_s,
        )
        self._searched_s = now_s if judge.path.actuations else -math.inf
        swings = self._window.swings().between(self.open_loop.changed_s)
        try:
            incumbent = self._design.actuators if self._design else ()
            self._adopt(now_s, self._designer.make(judge, swings, incumbent), judge)
        except NoDesign as reason:
            self._drop(str(reason))

    def _adopt(self, now_s: float, design: Design, judge: Judge) -> None:
        reviewed = review(design, judge, self._window.swings().between(self.open_loop.changed_s))
        self._version, self._fresh_s = self._version + 1, now_s
        self._design = replace(design, version=self._version, made_s=now_s, review=reviewed)
        self._reason = design.reason

    def _drop(self, reason: str) -> None:
        self._design, self._reason = None, reason


def design_from_ambient(
    speed_rad_s: np.ndarray,
    machines: Sequence[Machine],
    actuations: Sequence[Actuation],
    rate_hz: float,
    nominal_hz: float,
    limits: Limits,
    delay_s: float,
    settings: PlannerSettings,
) -> Plan:
    """One design from open-loop speeds[samples, machines]. Its modes are those of the swing model."""
    seconds, names = len(speed_rad_s) / rate_hz, {machine.name for machine in machines}
    planner = SwingPlanner(machines, actuations, rate_hz, nominal_hz, seconds, limits, settings)
    planner.push(Samples(0.0, speed_rad_s, *np.zeros((2, len(speed_rad_s), len(actuations)))))
    return planner.plan(seconds, None, delay_s, names, [each.name for each in actuations])
