"""Makes a design for a problem, or one design for several: the law, its verdict, its review and its reason."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from wadc.controller.design.judge import Judge
from wadc.controller.design.placement.tuner import PlacementTuner
from wadc.controller.design.problem import HEALTHY, DesignSettings, NoDesign, damping_ratios, describe, needed_decay
from wadc.controller.design.search import Choice, Search, Tuner
from wadc.controller.design.shaping.tuner import ShapingTuner, feedback_signals
from wadc.controller.runtime.design import Design
from wadc.controller.runtime.probe import LONG_PROBE_S

MOST_ACTUATORS = 24
PROMPT_S = 0.05  # the delay of a good link, against which a longer one is blamed
CLEAR = 1.15  # the slack on the drawn grids under which a pass is narrow, and more probing is worth its time
HOPEFUL = 0.7  # the slack on the estimate itself, from which a surer model may bring a design within the limits


def make(judges: Sequence[Judge], settings: DesignSettings, incumbent: Collection[str] = ()) -> Choice:
    """One law for the problems of all these judges. Raises NoDesign.

    Among sets of one size, the `incumbent` actuators are tried first.
    """
    needy = [judge.problem for judge in judges if len(judge.problem.targets)]
    if not needy:
        raise NoDesign(HEALTHY)
    problem = needy[0]
    wanted = describe(problem.target_poles, problem.limits)
    if not problem.path.actuations:
        raise NoDesign(f"{wanted}, but no actuator is available")
    if not feedback_signals([problem]):
        raise NoDesign(f"{wanted}, but too few of the model's signals are measured")
    try:
        choice = _search(judges, settings).best(incumbent)
    except np.linalg.LinAlgError:
        choice = None
    if choice is None:
        raise NoDesign(f"{wanted}, but no design is safe with these actuators, these signals and this delay")
    if not choice.verdict.meets_limits:
        shortfall = _shortfall(choice, judges, settings)
        wanted += f"; the limits may be out of reach, and this is the best that is safe: {shortfall}"
    judge = next(judge for judge in judges if judge.problem is problem)
    design = replace(choice.design, reason=wanted, meets_limits=choice.verdict.meets_limits)
    return Choice(finished(design, judge), choice.verdict)


def wants_surer_model(choice: Choice, judge: Judge) -> bool:
    """Whether the design falls short, or passes narrowly, for the model's errors rather than for its devices."""
    nominal = judge.nominal(choice.design).slack
    return choice.verdict.slack < CLEAR <= nominal if choice.verdict.meets_limits else nominal >= HOPEFUL


def passing(judges: Sequence[Judge], settings: DesignSettings, all_actuators: bool = False) -> Choice | None:
    """A law that meets the limits, with no second best and no review. Some problem must have a target."""
    try:
        search = _search(judges, settings)
        everyone = tuple(range(len(judges[0].problem.path.actuations)))
        return (search.with_set(everyone) if all_actuators else search.passing()) or search.after_all()
    except np.linalg.LinAlgError:
        return None


def finished(design: Design, judge: Judge) -> Design:
    """With what the judge expects of it, and its review."""
    problem = judge.problem
    closed = judge.moved_poles(design)[: len(problem.targets)]
    return replace(
        design,
        delay_s=problem.path.delay_s,
        delay_margin_s=judge.delay_margin_s(design),
        modes_hz=tuple((problem.target_poles.imag / (2 * np.pi)).tolist()),
        expected_damping_pct=tuple((100 * damping_ratios(closed)).tolist()),
        review=judge.review(design),
    )


def _search(judges: Sequence[Judge], settings: DesignSettings) -> Search:
    """Shaping serves any model, but with fifty machines it is slow, and leaves modes near 3 % with twelve generators.

    There the inertias let poles be placed.
    """
    problems = [judge.problem for judge in judges if len(judge.problem.targets)]
    tuner: Tuner
    if problems[0].model.inertia_mw is None:
        tuner = ShapingTuner(problems, settings.max_gain)
    else:
        tuner = PlacementTuner(problems[0], settings.max_gain)
    return Search(judges, tuner, settings.max_generators or MOST_ACTUATORS)


def _shortfall(choice: Choice, judges: Sequence[Judge], settings: DesignSettings) -> str:
    """Which mode falls short, and what would help."""
    design = choice.design
    judge = min((each for each in judges if len(each.problem.targets)), key=lambda each: each.verdict(design).slack)
    problem, path = judge.problem, judge.problem.path
    closed = judge.moved_poles(design)[: len(problem.targets)]
    worst = int(np.argmin(-closed.real / needed_decay(closed, problem.limits)))
    hertz, percent = problem.target_poles[worst].imag / (2 * np.pi), 100 * damping_ratios(closed)[worst]
    text = f"the {hertz:.2f} Hz mode gets about {percent:.0f} %"

    if path.delay_s > 2 * PROMPT_S:
        prompt = [Judge(replace(each.problem, path=replace(path, delay_s=PROMPT_S))) for each in judges]
        if _search(prompt, settings).with_set(tuple(path.actuators.index(name) for name in design.actuators)):
            return f"{text}. It needs less delay than {1000 * path.delay_s:.0f} ms"
    if wants_surer_model(choice, judge) and problem.model.seconds < LONG_PROBE_S / 2:
        more = "data" if problem.model.inertia_mw is not None else "probing: run `wadc identify` with no `--seconds`"
        return f"{text}, but the model is too unsure of that. It needs more {more}"
    if (settings.max_generators or MOST_ACTUATORS) < len(path.actuations):
        return f"{text}. It needs more actuators in the loop"
    return f"{text}. It needs an actuator with a larger part in it"
