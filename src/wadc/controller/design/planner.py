"""Decides when to design, when to keep a design and when to let go. No I/O; all times are the frames' own.

| the design in hand | what calls for a search | what is adopted |
| --- | --- | --- |
| none | a mode is critical | the best that is safe |
| lacks a device, or the delay has used half its margin | at once | the best that is safe |
| has failed two reviews running | the next review | one that is materially better, or that is safe where it is not |
| any other | the model or the devices have become much better | one that is materially better |

The loop opens when no mode has needed damping for HEALTHY_S. A new probe is wanted when the grid has changed since the
last one, and what runs misses the limits on it.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wadc.controller.design import designer, paper_design
from wadc.controller.design.fallbacks import cover, fallbacks
from wadc.controller.design.judge import Judge
from wadc.controller.design.loop import can_close, mistaken_inputs
from wadc.controller.design.problem import (
    HEALTHY,
    SAME_MODE,
    DesignSettings,
    NoDesign,
    Path,
    Problem,
    describe,
    modes_to_damp,
    needed_decay,
)
from wadc.controller.design.search import Choice
from wadc.controller.runtime.design import Actuation, Design
from wadc.estimator.modes import Limits, Mode
from wadc.estimator.signals.machines import Machine
from wadc.models.dynamics import MOST_DAMPING
from wadc.models.machines.model import RotorActuator
from wadc.models.machines.source import MachineSource
from wadc.models.model import Model
from wadc.models.source import Knowledge, Samples, Source
from wadc.support.checkpoint import Arrays, nest, unnest
from wadc.support.stored import Document, Format

HEALTHY_S = 30.0  # for which the grid must look healthy before the loop opens
REVIEW_S = 15.0  # between two reviews of the running design, and between two searches that find nothing
KEPT_RISK = 0.35  # a design is made to the judge's risk, and kept until this one, so that noise does not change it
MORE_DATA = 1.6  # times that of the last search: worth another
MATERIALLY_BETTER = 0.08  # of merit, between two designs that fall short
SAME_DELAY_S = 0.02
PLAINLY_SHORT = 0.9  # the slack under which a changed grid is worth a new probe. It stays so until the limits are met


def _source_apart(stored: Document) -> Document:
    """Version 1 had one layout for machine data and another for a probe. Version 2 keeps the source's state apart."""
    source = {key: value for key, value in stored.items() if key.startswith("window.")}
    if "times_s" in stored:
        source["changed_s"], acted_s = np.array(stored["times_s"][0]), stored["times_s"][1]
    else:
        source |= {"outdated" if key == "refuted" else key: value for key, value in unnest("keeper", stored).items()}
        acted_s = stored["acted_s"]
    design = {key.removeprefix("keeper."): stored[key] for key in ("design", "keeper.design") if key in stored}
    return {"version": stored["version"], "acted_s": np.array(acted_s)} | design | nest("source", source)


FORMAT = Format("stored plan", migrations=(_source_apart,), version_key="format")


@dataclass(frozen=True)
class Plan:
    modes: tuple[Mode, ...]  # the model's, and so of the grid without the gateway, also while the loop is closed
    design: Design | None
    reason: str
    grid_changed_s: float | None = None
    model: Model | None = None  # the last that was no cause for doubt, or else the present one
    proposed: Design | None = None  # a design that awaits approval
    wants_probe: str = ""  # why it takes a new probe to meet the limits, if it does


class Planner:
    """With `approval`, only the `approved` design runs, and any other is proposed."""

    def __init__(
        self,
        source: Source,
        actuations: Sequence[Actuation],
        window_s: float,
        limits: Limits,
        settings: DesignSettings,
        approval: bool = False,
    ) -> None:
        self.source, self._actuations, self._window_s = source, tuple(actuations), window_s
        self._limits, self._settings, self._approval = limits, settings, approval
        self._design: Design | None = None
        self._approved: Design | None = None
        self._running: Design | None = None  # which under approval need not be the one in hand
        self._reason, self._version = "", 0
        self._trusted: Problem | None = None  # the last that was no cause for doubt
        self._searched: Problem | None = None  # that of the last search
        self._searched_s = self._reviewed_s = self._acted_s = -math.inf
        self._needed_s, self._failed_reviews, self._wants_probe = math.inf, 0, ""

    def push(self, samples: Samples) -> None:
        self.source.push(samples)
        if (np.abs(samples.setpoints) > 1e-9).any():
            self._acted_s = samples.start_s

    def approve(self, design: Design | None) -> None:
        """The approved design becomes the one in hand, so that nothing is proposed while it serves."""
        if self._approval and design != self._approved:
            self._approved, self._design = design, design or self._design

    def start_again(self) -> None:
        """Forgets the design and the model behind it, as when the source has been given a new one."""
        self._design, self._trusted, self._searched, self._searched_s = self._approved, None, None, -math.inf

    def plan(
        self,
        now_s: float,
        observed: Sequence[Mode] | None,
        delay_s: float,
        measured: Collection[str],
        available: Collection[str],
    ) -> Plan:
        """`observed` are the mode meter's modes, if there is one. `delay_s` is from timestamp to setpoint's arrival."""
        if not self._actuations:
            return Plan((), None, "the site has no actuator")
        damped_hz = self._damped_hz()
        forced_hz = [mode.frequency_hz for mode in observed or () if mode.kind == "forced"]
        known = self.source.update(now_s, measured, forced_hz, damped_hz)
        changed_s = self.source.changed_s if self.source.changed_s > -math.inf else None
        if known.model is None:
            self._design = self._running = self._trusted = None
            return Plan((), None, known.doubt, changed_s, wants_probe=known.doubt if known.outdated else "")

        path = Path(tuple(measured), tuple(each for each in self._actuations if each.name in available), delay_s)
        targets = modes_to_damp(known.model, self._limits, damped_hz, known.forced_hz)
        present = Problem(known.model, targets, self._limits, path.within(known.model))
        if not known.doubt or known.growing:
            if not self._trusted:  # with the first model, the approved design is in hand again
                self._design = self._design or self._approved
            self._trusted = present
        # What cannot wait for a doubt to pass is decided on the last model that was trusted.
        trusted = self._trusted or present
        judge = Judge(replace(trusted, path=path.within(trusted.model)))
        closed_loop_data = self._acted_s > max(now_s - self._window_s, self.source.changed_s)

        if self._approved and self._design and self._design.digest in self._approved.digests:
            self._design = cover(self._approved, judge.problem.path)
        if frozen := self._settings.frozen:
            self._design, self._reason = self._vetted(frozen, "frozen", judge, known)
        elif self._design is None:
            self._consider_closing(now_s, judge, known, None if closed_loop_data else observed)
        else:
            self._keep_up(now_s, judge, known, self._design)

        self._wants_probe = self._why_probe(judge) if known.outdated and not frozen else ""
        modes = self._modes(now_s, present, closed_loop_data)
        plan = Plan(modes, self._design, self._reason, changed_s, trusted.model, wants_probe=self._wants_probe)
        plan = self._held_for_approval(plan, judge, known) if self._approval else plan
        self._running = plan.design
        return plan

    def wants_surer(self, model: Model, delay_s: float) -> bool:
        """Whether a longer probe may bring a design on this model within the limits."""
        path = Path(tuple(model.names), self._actuations, delay_s).within(model)
        judge = Judge(Problem(model, modes_to_damp(model, self._limits), self._limits, path))
        try:
            return designer.wants_surer_model(designer.make([judge], self._settings), judge)
        except NoDesign:
            return len(judge.problem.targets) > 0

    def snapshot(self) -> Arrays:
        stored = {"format": FORMAT.version, "version": self._version, "acted_s": self._acted_s}
        design = {"design": self._design.to_array()} if self._design else {}
        return {key: np.array(value) for key, value in stored.items()} | design | nest("source", self.source.snapshot())

    def restore(self, stored: Arrays, keep_design: bool = True) -> None:
        stored = FORMAT.upgrade(stored)
        keep_design &= self.source.restore(unnest("source", stored))
        self._version, self._acted_s = int(stored["version"]), float(stored["acted_s"])
        self._design = Design.from_array(stored["design"]) if keep_design and "design" in stored else self._approved

    def _damped_hz(self) -> Sequence[float]:
        """Where the modes that the design damps were last seen. A design may outlast a shift of them."""
        design = self._design or self._running
        if design and self._trusted and len(self._trusted.targets):
            return (self._trusted.target_poles.imag / math.tau).tolist()
        return design.modes_hz if design else ()

    def _consider_closing(self, now_s: float, judge: Judge, known: Knowledge, observed: Sequence[Mode] | None) -> None:
        """The loop is open. A growing swing needs neither a full estimate nor a second opinion."""
        problem, limits = judge.problem, self._limits
        poles, errors = problem.target_poles, problem.model.grid.errors[problem.targets]
        # A model from machine data is only as right as the site file, so it must be surer, and the meter must agree.
        inferred = problem.model.inertia_mw is not None
        sigmas = inferred * (2 if observed is None else 1)
        critical = poles[-poles.real + sigmas * errors < needed_decay(poles, limits)]
        metered_hz = np.array([mode.frequency_hz for mode in observed or () if mode.is_critical(limits)])
        seconded = (np.abs(metered_hz[:, None] * math.tau / critical.imag - 1) < SAME_MODE).any()
        if known.doubt and not known.growing and (inferred or not self._trusted):
            self._reason = known.doubt
        elif not len(critical):
            shown_healthy = len(problem.model.swings) and not (len(poles) or inferred)
            self._reason = HEALTHY if shown_healthy else "no natural mode in the band is surely critical"
            if len(metered_hz):
                self._reason = (
                    f"the model does not confirm the critical {metered_hz[0]:.2f} Hz mode: "
                    "it is marginal, forced, or beyond the model"
                )
        elif inferred and observed is not None and not (seconded or known.growing):
            self._reason = f"{describe(critical, limits)}, but the mode meter does not confirm it"
        elif known.growing or self._has_other_devices(problem) or abs(now_s - self._searched_s) >= self._retry_s:
            self._replace(now_s, judge)

    def _keep_up(self, now_s: float, judge: Judge, known: Knowledge, design: Design) -> None:
        """The loop is closed, or could be."""
        problem, self._reason = judge.problem, design.reason + (f"; {known.doubt}" if known.doubt else "")
        self._needed_s = now_s if len(problem.targets) or known.doubt else min(self._needed_s, now_s)
        too_late = problem.path.delay_s > design.delay_s + max(design.delay_margin_s / 2, SAME_DELAY_S)
        if now_s - self._needed_s >= HEALTHY_S:
            self._design, self._reason = None, HEALTHY
        elif too_late or not (problem.path.carries(design) and can_close(design, problem.model)):
            self._replace(now_s, judge)
        elif known.doubt or not len(problem.targets):
            self._failed_reviews = 0
        elif abs(now_s - self._reviewed_s) >= REVIEW_S:
            self._reviewed_s = now_s
            self._review(now_s, judge, design)

    def _review(self, now_s: float, judge: Judge, design: Design) -> None:
        problem, searched = judge.problem, self._searched
        sound = judge.verdict(design, KEPT_RISK, hasty=True).meets_limits
        self._failed_reviews = 0 if sound else self._failed_reviews + 1
        stale = self._failed_reviews > 1
        if stale and judge.nominal(design).harmful:
            return self._replace(now_s, judge)
        self._searched = searched = searched or problem
        hopeful = problem.model.seconds > MORE_DATA * searched.model.seconds or self._has_other_devices(problem)
        # A design that was known to fall short is no news, so it is searched over less often.
        wait_s = self._settings.min_redesign_s
        if not (design.meets_limits or hopeful):
            wait_s = max(wait_s, self._window_s)
        if not (stale or hopeful) or abs(now_s - self._searched_s) < wait_s or self._settings.method != "robust":
            return None
        try:
            choice = self._search(now_s, judge)
        except NoDesign:
            return None
        if _is_materially_better(choice, design, judge, stale):
            self._adopt(now_s, choice.design, judge)
        return None

    def _why_probe(self, judge: Judge) -> str:
        """For a grid that has changed. While an actuator is missing, a probe is not what the loop lacks."""
        problem, poles = judge.problem, judge.problem.target_poles
        if len(problem.path.actuators) < len(problem.model.actuators):
            return ""
        slack = np.min(-poles.real / needed_decay(poles, self._limits), initial=np.inf)
        slack = judge.nominal(self._design).slack if self._design else slack
        is_short = slack < (1 if self._wants_probe else PLAINLY_SHORT)
        return "the grid has changed since it was probed, and a mode now misses the limits" if is_short else ""

    def _replace(self, now_s: float, judge: Judge) -> None:
        """Takes the best design that is safe, or none."""
        try:
            self._adopt(now_s, self._search(now_s, judge).design, judge)
        except NoDesign as reason:
            self._design, self._reason = None, str(reason)

    def _search(self, now_s: float, judge: Judge) -> Choice:
        self._searched, self._searched_s = judge.problem, now_s
        return self._designed(judge)

    def _designed(self, judge: Judge) -> Choice:
        if isinstance(self.source, MachineSource) and self._settings.method in paper_design.METHODS:
            return paper_design.make(judge, self.source, self._settings)
        return designer.make([judge], self._settings, self._design.actuators if self._design else ())

    def _adopt(self, now_s: float, design: Design, judge: Judge) -> None:
        self._version += 1
        if self._approval:
            others = fallbacks(design, judge.problem, self._designed)
            design = replace(
                design, fallbacks=tuple(replace(each, version=self._version, made_s=now_s) for each in others)
            )
        self._design, self._reason = replace(design, version=self._version, made_s=now_s), design.reason
        self._needed_s, self._reviewed_s, self._failed_reviews = now_s, now_s, 0

    @property
    def _retry_s(self) -> float:
        """Between searches that find nothing. A probed model changes far more slowly than one that is refitted."""
        return REVIEW_S if isinstance(self.source, MachineSource) else 4 * REVIEW_S

    def _has_other_devices(self, problem: Problem) -> bool:
        """Whether there is a device that the last search did not have."""
        then, now = (self._searched or problem).path, problem.path
        return not (set(now.inputs) <= set(then.inputs) and set(now.actuators) <= set(then.actuators))

    def _vetted(self, given: Design, role: str, judge: Judge, known: Knowledge) -> tuple[Design | None, str]:
        """A design that a person chose runs unchanged, unless it cannot or would do harm. Also gives the reason."""
        problem, name = judge.problem, f"the {role} design"
        if abs(given.rate_hz / problem.model.rate_hz - 1) > 1e-6:
            return None, f"{name} is for {given.rate_hz:g} frames/s, and the data has {problem.model.rate_hz:g}"
        if not can_close(given, problem.model):
            return None, f"{name} does not roll off, so a probed model cannot tell what it would do"
        if not problem.path.carries(given):
            return None, f"{name} needs a PMU or an actuator that is not available"
        if mistaken := mistaken_inputs(given, problem.model):
            return None, f"{name} takes {mistaken[0]} as another kind of signal than the site gives"
        if not self._trusted:
            return None, known.doubt
        if (verdict := judge.nominal(given)).harmful:
            return None, f"{name} would harm a mode of the grid as it is now"
        shortfall = "" if verdict.slack >= 1 else ", which does not meet the limits on the grid as it is now"
        without = f", without {given.without}" if given.without else ""
        return given, f"{role} design {given.version}{without}{shortfall}"

    def _held_for_approval(self, wanted: Plan, judge: Judge, known: Knowledge) -> Plan:
        running, reasons = None, []
        if self._approved:
            running, reason = self._vetted(cover(self._approved, judge.problem.path), "approved", judge, known)
            reasons.append(reason)
        proposed = wanted.design
        if proposed and self._approved and proposed.digest in self._approved.digests:
            proposed = None
        if proposed and not running:
            reasons.append(f"design {proposed.digest} awaits approval: see `wadc review`")
        return replace(wanted, design=running, proposed=proposed, reason="; ".join(reasons) or wanted.reason)

    def _modes(self, now_s: float, problem: Problem, closed_loop_data: bool) -> tuple[Mode, ...]:
        """The model's modes. Under control, the error of the actuators' effect passes for the grid's own damping."""
        model, modes = problem.model, []
        for k in model.shown(self._limits.band_hz[1]):
            pole, targeted = model.grid.poles[k], self._design is not None and k in problem.targets
            added = needed_decay(pole, self._limits) if targeted and closed_loop_data else 0.0
            if -pole.real < MOST_DAMPING * abs(pole):
                modes.append(replace(model.mode(k, float(model.gain_error * added)), time_s=now_s, targeted=targeted))
        return tuple(sorted(modes, key=lambda mode: mode.frequency_hz))


def _is_materially_better(new: Choice, design: Design, judge: Judge, stale: bool) -> bool:
    """Whether a change from `design` is worth its disturbance, and perhaps an engineer's approval."""
    if new.verdict.meets_limits:
        return stale or not design.meets_limits or len(new.design.actuators) < len(design.actuators)
    # By the estimate alone: on a vague model every law fails some drawn grids, and the safest is one that does nothing.
    before, after = (Choice(each, judge.nominal(each)) for each in (design, new.design))
    return stale and (not before.verdict.safe or after.merit > before.merit + MATERIALLY_BETTER)


def machine_planner(
    machines: Sequence[Machine],
    actuations: Sequence[Actuation],
    rate_hz: float,
    nominal_hz: float,
    window_s: float,
    limits: Limits,
    settings: DesignSettings,
    approval: bool = False,
) -> Planner:
    """A planner whose model comes from machine data."""
    pushing = [RotorActuator(a.name, a.generator or a.name, a.lag_s, a.dead_time_s) for a in actuations]
    source = MachineSource(machines, pushing, rate_hz, nominal_hz, window_s, limits.band_hz[1])
    return Planner(source, actuations, window_s, limits, settings, approval)


def design_from_ambient(
    speed_rad_s: np.ndarray,
    machines: Sequence[Machine],
    actuations: Sequence[Actuation],
    rate_hz: float,
    nominal_hz: float,
    limits: Limits,
    delay_s: float,
    settings: DesignSettings,
) -> Plan:
    """One design from open-loop speeds[samples, machines]."""
    seconds, names = len(speed_rad_s) / rate_hz, [machine.name for machine in machines]
    planner = machine_planner(machines, actuations, rate_hz, nominal_hz, seconds, limits, settings)
    planner.push(Samples(0.0, speed_rad_s, *np.zeros((2, len(speed_rad_s), len(actuations)))))
    return planner.plan(seconds, None, delay_s, names, [each.name for each in actuations])
