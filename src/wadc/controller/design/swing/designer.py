"""Makes a design by the site's method, for the modes that a judge's ensemble names."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wadc.controller.design.planning import PlannerSettings
from wadc.controller.design.swing.judge import Judge
from wadc.controller.design.swing.paper_design import paper_design
from wadc.controller.design.swing.selection import MOST_GENERATORS, Choice, Search
from wadc.controller.design.verdict import HEALTHY, NoDesign, describe
from wadc.controller.runtime.design import Design
from wadc.estimator.covariance import state_matrix
from wadc.estimator.signals.machines import Machine
from wadc.models.machines.window import Swings

MOST_NEWCOMERS = 2  # generators that a running set may gain at a time
CLEARLY_BETTER = 0.1  # of merit, between two designs that fall short


@dataclass(frozen=True)
class Designer:
    machines: Sequence[Machine]
    nominal_hz: float
    settings: PlannerSettings

    def make(self, judge: Judge, swings: Swings, incumbent: Collection[str] = ()) -> Design:
        """Raises NoDesign. The `incumbent` generators are kept if they can do it."""
        ensemble = judge.ensemble
        if not len(ensemble.targets):
            raise NoDesign(HEALTHY)
        wanted = describe(ensemble.target_poles, ensemble.limits)
        if not judge.path.actuations or len(judge.path.inputs) < 2:
            raise NoDesign(f"{wanted}, but no actuator is available at a generator with a good PMU")
        try:
            if self.settings.method != "robust":
                return _explained(self._by_the_paper(judge, swings), judge)
            choice = self._search(judge).best(incumbent)
        except np.linalg.LinAlgError:
            choice = None
        if choice is None:
            raise NoDesign(f"{wanted}, but no design is safe with these actuators and this delay")
        return _explained(choice.design, judge)

    def better_than(self, design: Design, judge: Judge, stale: bool) -> Design | None:
        """One with fewer generators; or, if `design` is `stale` or falls short, one that is clearly no worse."""
        if self.settings.method != "robust":
            return None
        try:
            search, present = (
                self._search(judge, len(design.actuators) + MOST_NEWCOMERS),
                Choice(design, judge.worst(design)),
            )
            choice = search.fewer_than(len(design.actuators))
            if choice is None and (stale or not design.meets_limits or not present.verdict.meets_limits):
                choice = search.best(design.actuators)
        except np.linalg.LinAlgError:
            return None
        if choice is None:
            return None
        better = (
            choice.verdict.meets_limits or not present.verdict.safe or choice.merit > present.merit + CLEARLY_BETTER
        )
        return _explained(choice.design, judge) if better else None

    def _search(self, judge: Judge, most: int = MOST_GENERATORS) -> Search:
        return Search(judge, min(most, self.settings.max_generators or most), self.settings.max_gain)

    def _by_the_paper(self, judge: Judge, swings: Swings) -> Design:
        """The paper's gain knows no delay, so the swing model has a veto."""
        settings, path = self.settings, judge.path
        swings = swings.of(path.inputs)
        machines = [machine for machine in self.machines if machine.name in path.inputs]
        try:
            a = state_matrix(swings.speed_rad_s, 1 / swings.step_s, machines, self.nominal_hz)
        except ValueError as error:
            raise NoDesign(f"the paper's method has no estimate: {error}") from None
        design = paper_design(
            a,
            swings.names,
            swings.inertia_mw,
            [each.name for each in path.actuations],
            judge.ensemble.limits,
            path.rate_hz,
            method=settings.method,
            sigma=settings.sigma,
            max_generators=settings.max_generators,
        )
        if design is None:
            raise NoDesign("no mode is critical by the covariance estimate")
        verdict = judge.nominal(design)
        if verdict.harmful:
            raise NoDesign(f"the paper's gain would harm a mode at this delay of {1000 * path.delay_s:.0f} ms")
        margin_s = judge.delay_margin_s(design)
        return replace(design, delay_s=path.delay_s, delay_margin_s=margin_s, meets_limits=verdict.slack >= 1)


def _explained(design: Design, judge: Judge) -> Design:
    reason = describe(judge.ensemble.target_poles, judge.ensemble.limits)
    shortfall = "" if design.meets_limits else "; the limits may be out of reach, and this is the best that is safe"
    return replace(design, reason=reason + shortfall)
