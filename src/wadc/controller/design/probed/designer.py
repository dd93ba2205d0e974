"""Chooses the feedback signals and the fewest actuators that meet the limits, and makes the design."""

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from wadc.controller.design.loop import LONGEST_MARGIN_S
from wadc.controller.design.planning import PlannerSettings
from wadc.controller.design.probed.demands import Demands, Strictness
from wadc.controller.design.probed.judge import ModelJudge, Problem
from wadc.controller.design.probed.loop import LevelLaw
from wadc.controller.design.probed.tuning import Cost, LawTuning
from wadc.controller.design.probed.window import about_mean
from wadc.controller.design.verdict import NoDesign, Verdict, describe, needed_decay
from wadc.controller.runtime.design import Design

METHOD = "probed"
MOST_INPUTS, MOST_ACTUATORS = 12, 8
BEAM, TRIED = 6, 2  # sets of each size that are extended, and that are tuned
RIVAL = 4.0  # the first-order cost, over the cheapest set's, up to which a set is worth tuning
HOPELESS = 0.27  # the shortfall after rough tuning, beyond which a larger set is tried first
ROUNDS, NEAR, FAR = 3, 0.88, 0.4  # the slack from which stricter goals are worth a try, and drawn grids
WORK = 2e8  # about two seconds. No round on drawn grids begins after it, as the worker does nothing else meanwhile
LONG_PROBE_S = 1200  # advised where a design falls short
BACK_OFF = (0.8, 0.6, 0.4, 0.2)
WORTH_AN_ACTUATOR = 0.03  # of reach, between two designs that fall short


class ProbedChoice(NamedTuple):
    design: Design
    verdict: Verdict

    @property
    def merit(self) -> float:
        return self.verdict.reach + 0.2 * min(self.verdict.slack, 1) - WORTH_AN_ACTUATOR * len(self.design.actuators)


def make(problem: Problem, settings: PlannerSettings, incumbent: Collection[str] = ()) -> ProbedChoice:
    """Raises NoDesign. Among sets of one size, the `incumbent` actuators are tried first."""
    wanted, inputs = describe(problem.grid.poles[problem.targets], problem.limits), _feedback_signals(problem)
    if not problem.path.actuations:
        raise NoDesign(f"{wanted}, but no identified actuator is available")
    if not inputs:
        raise NoDesign(f"{wanted}, but too few of the model's signals are measured")
    judge, cost = ModelJudge(problem), Cost(Demands(problem, inputs, settings.max_gain))
    most = min(settings.max_generators or MOST_ACTUATORS, MOST_ACTUATORS, len(problem.path.actuations))
    choices, passed_over = [], []
    for chosen in _sets(cost, problem.path.actuators, most, incumbent):
        with suppress(np.linalg.LinAlgError):
            if (tuning := LawTuning(cost, chosen)).shortfall > HOPELESS:
                passed_over.append(tuning)
            elif choice := _refined(tuning, inputs, judge):
                choices.append(choice)
                if choice.verdict.meets_limits:
                    break
    # Failing that, the set that came nearest, and the largest one.
    nearest = sorted(passed_over, key=lambda tuning: tuning.shortfall + WORTH_AN_ACTUATOR * len(tuning.chosen))
    for tuning in dict.fromkeys([*nearest[:1], *passed_over[-1:]]):
        if any(choice.verdict.meets_limits for choice in choices):
            break
        with suppress(np.linalg.LinAlgError):
            choices += filter(None, [_refined(tuning, inputs, judge)])
    if not choices:
        raise NoDesign(f"{wanted}, but no design is safe with these actuators, these signals and this delay")
    best = max(choices, key=lambda choice: (choice.verdict.meets_limits, choice.merit))
    return ProbedChoice(_explained(best, judge, wanted, most), best.verdict)


def _feedback_signals(problem: Problem) -> list[str]:
    """The measured signals that best tell the modes apart, the targets above all."""
    model, grid = problem.model, problem.grid
    rows = [k for k, signal in enumerate(model.signals) if signal.name in problem.path.inputs]
    if len(rows) > MOST_INPUTS:
        shapes = about_mean([model.signals[k] for k in rows]) @ grid.shapes[rows][:, problem.modes]
        shapes /= np.array(model.scales)[rows, None]
        shapes *= np.where(np.isin(problem.modes, problem.targets), 3, 1) / np.linalg.norm(shapes, axis=0)
        telling = linalg.qr(np.vstack([shapes.real.T, shapes.imag.T]), mode="r", pivoting=True)[1]
        rows = sorted(rows[k] for k in telling[:MOST_INPUTS])
    signals = [model.signals[k] for k in rows]
    return [each.name for each in signals if not each.relative or sum(other.relative for other in signals) > 1]


def _sets(cost: Cost, names: Sequence[str], most: int, incumbent: Collection[str]) -> Iterator[tuple[int, ...]]:
    """The most promising sets of one actuator, then of two and so on."""
    kept = tuple(k for k, name in enumerate(names) if name in incumbent)
    beam: list[tuple[int, ...]] = [()]
    for size in range(1, most + 1):
        grown = {tuple(sorted({*chosen, k})) for chosen in beam for k in range(len(names)) if k not in chosen}
        costs = {
            chosen: np.sum(cost.first_order(chosen) ** 2)
            for chosen in sorted(grown | ({kept} if len(kept) == size else set()))
        }
        beam = sorted(costs, key=costs.__getitem__)[:BEAM]
        rivals = [chosen for chosen in beam if costs[chosen] < RIVAL * costs[beam[0]]]
        yield from sorted(rivals, key=lambda chosen: chosen != kept)[:TRIED]


def _design(problem: Problem, law: LevelLaw, inputs: Sequence[str], actuators: Sequence[str]) -> Design:
    model = problem.model
    signals = [signal for signal in model.signals if signal.name in inputs]
    of_rates = np.linalg.solve(law.a - np.eye(len(law.a)), law.a @ law.b) / model.rate_hz
    return Design(
        tuple(actuators),
        tuple(inputs),
        model.rate_hz,
        law.a,
        np.where([signal.is_rate for signal in signals], of_rates, law.b) @ about_mean(signals),
        law.c,
        np.zeros((len(actuators), len(inputs))),
        method=METHOD,
        delay_s=problem.path.delay_s,
        modes_hz=tuple((problem.grid.poles[problem.targets].imag / math.tau).tolist()),
        absolute=tuple(signal.name for signal in signals if not signal.relative),
    )


def _refined(tuning: LawTuning, inputs: Sequence[str], judge: ModelJudge) -> ProbedChoice | None:
    """Where the judge finds it short, or harmful, the law is tuned again under stricter demands."""
    names, strictness, choices = [judge.problem.path.actuators[k] for k in tuning.chosen], Strictness(), []
    for _ in range(ROUNDS):
        design = _design(judge.problem, tuning.refined(strictness), inputs, names)
        verdict = judge.worst(design)
        if verdict.safe and (choice := _with_margins(design, verdict, judge)):
            choices.append(choice)
        drawn = (strictness.drawn or verdict.slack < 1) and tuning.demands.work < WORK
        hopeless = verdict.safe and verdict.slack < (FAR if drawn and not strictness.drawn else NEAR)
        if choices and (verdict.meets_limits or hopeless):
            break
        raised = (1.04 / min(verdict.slack, 1.04)) if verdict.slack >= NEAR else 1.0
        spillover = strictness.spillover / (1 if verdict.safe else 2 * verdict.harm)
        strictness = Strictness(strictness.goals * raised, spillover, drawn)
    return (
        max(choices, key=lambda choice: (choice.verdict.meets_limits, choice.merit))
        if choices
        else _eased(design, judge)
    )


def _with_margins(design: Design, verdict: Verdict, judge: ModelJudge) -> ProbedChoice | None:
    review = judge.review(design)
    return (
        ProbedChoice(replace(design, review=review), verdict)
        if all(loop.has_margins for loop in review.loops)
        else None
    )


def _eased(design: Design, judge: ModelJudge) -> ProbedChoice | None:
    """With as much of its gain as harms no mode and keeps the margins."""
    for share in BACK_OFF:
        eased = replace(design, c=share * design.c)
        if (verdict := judge.worst(eased)).safe and (choice := _with_margins(eased, verdict, judge)):
            return choice
    return None


def _explained(choice: ProbedChoice, judge: ModelJudge, wanted: str, most: int) -> Design:
    problem, design = judge.problem, choice.design
    closed = judge.moved_poles(design)[: len(problem.targets)]
    damping_pct = -100 * closed.real / np.abs(closed)
    margins_s = [loop.delay_margin_s for loop in (design.review.loops if design.review else ())]
    if not choice.verdict.meets_limits:
        worst = int(np.argmin(-closed.real / needed_decay(closed, problem.limits)))
        capped = most < len(problem.path.actuations)
        wanted += (
            f"; the limits may be out of reach, and this is the best that is safe: the {design.modes_hz[worst]:.2f} Hz "
            f"mode gets about {damping_pct[worst]:.0f} %. It needs "
            f"{'more actuators in the loop' if capped else 'an actuator with a larger part in it'}"
        )
        if problem.model.report.seconds < LONG_PROBE_S / 2:
            wanted += f", or a longer probe: `wadc identify --seconds {LONG_PROBE_S}`"
    return replace(
        design,
        delay_margin_s=min(each for each in (*margins_s, LONGEST_MARGIN_S) if each is not None),
        expected_damping_pct=tuple(damping_pct.tolist()),
        meets_limits=choice.verdict.meets_limits,
        reason=wanted,
    )
