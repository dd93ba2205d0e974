"""One law for all the cases, on the fewest actuators and then the fewest PMUs; or else which cases conflict."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wadc.controller.design import designer
from wadc.controller.design.judge import Judge, Verdict
from wadc.controller.design.problem import NoDesign, Path, Problem, damping_ratios, modes_to_damp
from wadc.controller.runtime.design import Design
from wadc.tools.study.planning.cases import PlanningCase, Terms
from wadc.tools.study.planning.fewest_pmus import with_fewest_inputs

ROUNDS = 3  # of designing, each on models that have taken in the modes which the last law moved


class Conflict(NamedTuple):
    """Why no law was found that meets the limits in every case."""

    beyond_reach: tuple[str, ...] = ()  # the cases for which there is none even alone
    conflicting: tuple[str, ...] = ()  # cases that have no law in common, though any fewer of them have


def judges_of(cases: Sequence[PlanningCase], terms: Terms) -> list[Judge]:
    """An actuator counts with the least of its limits in any case."""
    by_actuator = zip(*(case.actuations for case in cases), strict=True)
    actuations = (min(each, key=lambda actuation: actuation.maximum) for each in by_actuator)
    inputs = tuple(name for name in cases[0].model.names if name not in terms.no_pmu)
    path = Path(inputs, tuple(each for each in actuations if each.name not in terms.no_actuator), terms.delay_s)
    return [Judge(Problem(case.model, modes_to_damp(case.model, terms.limits), terms.limits, path)) for case in cases]


def one_law(cases: Sequence[PlanningCase], terms: Terms) -> Design:
    """The law that meets the limits in every case, or else the best that is safe in all. Raises NoDesign."""
    for _ in range(ROUNDS):
        judges = _tuned_on(judges_of(cases, terms))
        design, claimed = designer.make(judges, terms.settings)
        if design.meets_limits:
            design = with_fewest_inputs(design, judges, terms.settings)
        if not widen(cases, design, terms):
            return design
        judges = judges_of(cases, terms)
        verdict = Verdict.joined([judge.verdict(design) for judge in judges])
        if verdict.safe and verdict.meets_limits >= claimed.meets_limits:
            return design
    if not verdict.safe:
        raise NoDesign("each law that was found harms a mode outside the band")
    return replace(design, meets_limits=False)


def widen(cases: Sequence[PlanningCase], design: Design, terms: Terms) -> bool:
    """Until each case's model has every mode that this law moves. Says whether any lacked one."""
    widened = False
    for case in cases:
        while case.widen(design, terms.delay_s):
            widened = True
    return widened


def conflict_among(cases: Sequence[PlanningCase], terms: Terms) -> Conflict:
    """For cases that have no law in common. The work grows with their number, and not with that of their subsets."""
    judges = dict(zip((case.name for case in cases), judges_of(cases, terms), strict=True))
    laws: list[Design] = []

    def served(names: Sequence[str]) -> bool:
        chosen = [judges[name] for name in names]
        if not any(len(judge.problem.targets) for judge in chosen):
            return True
        if any(all(judge.verdict(law).meets_limits for judge in chosen) for law in laws):
            return True
        if len(names) < len(cases) and (choice := designer.passing(_tuned_on(chosen), terms.settings)):
            laws.append(choice.design)
            return True
        return False

    beyond_reach = tuple(name for name in judges if not served([name]))
    rest = [name for name in judges if name not in beyond_reach]
    group = next((rest[:count] for count in range(2, len(rest) + 1) if not served(rest[:count])), [])
    for name in group[:-1]:
        if len(group) > 2 and not served(fewer := [each for each in group if each != name]):
            group = fewer
    return Conflict(beyond_reach, tuple(group))


def _tuned_on(judges: Sequence[Judge]) -> list[Judge]:
    """The tuner sees only cases that have a target, so a healthy one gets its weakest mode, to keep it healthy."""
    needy = [judge for judge in judges if len(judge.problem.targets)]
    healthy = []
    for problem in (judge.problem for judge in judges if judge not in needy):
        modes, poles = problem.model.swings, problem.model.grid.poles
        modes = modes[problem.in_band(poles[modes])]
        weakest = modes[np.argsort(damping_ratios(poles[modes]))[:1]]
        healthy.append(Judge(replace(problem, targets=weakest) if needy else problem))
    return sorted(needy, key=lambda judge: damping_ratios(judge.problem.target_poles).min()) + healthy
