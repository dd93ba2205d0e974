"""One law for all the cases, on the fewest actuators and then the fewest PMUs; or else which cases conflict."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wadc.controller.design import designer
from wadc.controller.design.judge import Judge, Verdict
from wadc.controller.design.loop import Filter
from wadc.controller.design.problem import NoDesign, Path, Problem, damping_ratios, modes_to_damp, needed_decay
from wadc.controller.design.shaping.filters import LawFilters
from wadc.controller.runtime.design import Design
from wadc.models.model import about_mean
from wadc.tools.study.planning.cases import PlanningCase, Terms

ROUNDS = 3  # of designing, each on models that have taken in the modes which the last law moved
RIDGE = 0.003  # the price of large weights, against that of moving a mode otherwise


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
            design = _with_fewest_inputs(design, judges, terms)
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


def _with_fewest_inputs(design: Design, judges: Sequence[Judge], terms: Terms) -> Design:
    """By bisection on their number, with the same actuators."""
    path = judges[0].problem.path
    path = replace(path, actuations=tuple(each for each in path.actuations if each.name in design.actuators))
    problems = [judge.problem for judge in judges]
    too_few = 0 if design.absolute else 1  # one bus shows no swing
    while too_few + 1 < len(design.inputs):
        count = too_few + max((len(design.inputs) - too_few) // 3, 1)  # few are likely to do, and quick to try
        fewer = replace(path, inputs=_telling_inputs(design, problems, count))
        narrowed = [Judge(replace(problem, path=fewer)) for problem in problems]
        if choice := designer.passing(narrowed, terms.settings, all_actuators=True):
            design = replace(choice.design, reason=design.reason, meets_limits=True)
        else:
            too_few = count
    return design


def _telling_inputs(design: Design, problems: Sequence[Problem], count: int) -> tuple[str, ...]:
    """Those of its inputs from which small weights can move every mode as this law does."""
    model, targets = problems[0].model, np.concatenate([problem.target_poles for problem in problems])
    filters = LawFilters.around(targets, model.grid.top_hz, model.rate_hz)
    rows, columns = model.rows(design.inputs), model.columns(design.actuators)
    through, wanted = [], []
    for problem in problems:
        grid, modes = problem.model.grid, problem.followed
        hertz = grid.poles[modes].imag / math.tau
        decays = np.maximum(-grid.poles[modes].real, needed_decay(grid.poles[modes], problem.limits) / 2)
        reach = np.linalg.norm(grid.drives[modes][:, columns] * model.setpoint_scales[columns], axis=1)
        shapes = (grid.shapes[rows][:, modes] * reach / decays).T
        wanted.append((Filter.of(design, model).response(hertz, model.rate_hz) @ shapes[..., None])[..., 0])
        through.append(filters.response(hertz, model.rate_hz)[..., None] * (shapes / model.scales[rows])[:, None])
    features = np.concatenate([np.concatenate(through).real, np.concatenate(through).imag])  # [rows, weights, inputs]
    goals = np.vstack([np.vstack(wanted).real, np.vstack(wanted).imag]) / model.setpoint_scales[columns]
    ridge = RIDGE * np.sum(features**2) / features[0].size

    def misfit(kept: list[int]) -> float:
        own = (features[..., kept] @ about_mean([model.signals[rows[k]] for k in kept])).reshape(len(features), -1)
        explained = own.T @ goals
        return -float(np.sum(explained * np.linalg.solve(own.T @ own + ridge * np.eye(len(own.T)), explained)))

    kept = list(range(len(rows)))
    while len(kept) > count:
        kept = min(([k for k in kept if k != lost] for lost in kept), key=misfit)
    return tuple(design.inputs[k] for k in kept)
