"""The study itself: finds a law or takes the given one, and holds it against every case."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from wadc.controller.design import designer
from wadc.controller.design.judge import Judge, Verdict, matched
from wadc.controller.design.loop import STILL_PER_S, can_close, mistaken_inputs
from wadc.controller.design.problem import NoDesign, Problem, needed_decay
from wadc.controller.runtime.design import Actuation, Design
from wadc.controller.runtime.review import ActuatorLoop
from wadc.estimator.modes import Limits
from wadc.models.model import about_mean
from wadc.recordings.readers.column import listed, shown
from wadc.support.errors import BadInput
from wadc.tools.study.planning import choice, sizing
from wadc.tools.study.planning.cases import PlanningCase, ReducedCase, Terms, in_order_of, without_devices
from wadc.tools.study.planning.model_file import LinearSystem

SAME_MODE = 0.7  # the most by which two cases' modes differ, in shape and frequency together, and are still one


@dataclass(frozen=True)
class CaseMode:
    """A mode of the band in one case."""

    number: int  # the same in every case that has this mode
    pole: complex
    closed: complex
    critical: bool
    added_damping_pct: dict[str, float]  # by each candidate actuator, in the study's swing
    visibility: dict[str, float]  # in each candidate PMU
    demand: sizing.Demand | None  # of a critical mode, on the law


@dataclass(frozen=True, eq=False)
class CaseResult:
    """With no law, the closed loop is the open one."""

    case: PlanningCase
    modes: tuple[CaseMode, ...]
    closed_poles: np.ndarray
    weakest: complex | None  # of all closed-loop poles in the band
    faults: tuple[str, ...]  # why it does not meet the limits
    harmed: bool
    loops: tuple[ActuatorLoop, ...] = ()
    delay_margin_s: float | None = None


@dataclass(frozen=True)
class Loss:
    """The law without one of its devices, in the case where that is worst."""

    device: str
    kind: str  # "actuator" or "PMU": at a machine the two share their name
    case: str
    weakest: complex | None
    meets_limits: bool
    harmed: bool
    spare: Design | None = None  # a new law without that device, if one was asked for and meets the limits


@dataclass(frozen=True, eq=False)
class PlanningStudy:
    terms: Terms
    actuations: tuple[Actuation, ...]
    design: Design | None
    reason: str
    cases: tuple[CaseResult, ...]
    conflict: choice.Conflict = choice.Conflict()  # noqa: RUF009
    losses: tuple[Loss, ...] = ()

    @property
    def meets_limits(self) -> bool:
        return not any(each.faults for each in self.cases)

    @property
    def worst(self) -> CaseResult:
        return min(self.cases, key=lambda each: (not each.harmed, not each.faults, _ratio(each.weakest)))

    @property
    def swing_hz(self) -> float:
        return self.terms.swing_hz or sizing.USUAL_SWING_HZ


def cases_of(systems: Iterable[LinearSystem], terms: Terms) -> list[PlanningCase]:
    """Each is reduced before the next is read, so that only one is ever in memory at its full size."""
    cases: list[PlanningCase] = []
    first = None
    for system in systems:
        first = first or replace(system, a=np.zeros((0, 0)))
        cases.append(ReducedCase(without_devices(in_order_of(first, system), terms), terms))
    return cases


def run_study(cases: Sequence[PlanningCase], terms: Terms, given: Design | None = None) -> PlanningStudy:
    """With a `given` law it designs none."""
    design, reason, conflict = given, "given", choice.Conflict()
    if given:
        _check_fits(given, cases[0])
        choice.widen(cases, given, terms)
    else:
        try:
            design = choice.one_law(cases, terms)
            reason = design.reason
        except NoDesign as refusal:
            reason = str(refusal)
        if len(cases) > 1 and not (design and design.meets_limits):
            conflict = choice.conflict_among(cases, terms)

    judges = choice.judges_of(cases, terms)
    numbers = _numbered([judge.problem for judge in judges])
    results = tuple(_result(*each, design, terms) for each in zip(cases, judges, numbers, strict=True))
    study = PlanningStudy(terms, judges[0].problem.path.actuations, design, reason, results, conflict)
    if not design:
        return study
    devices = [(name, True) for name in design.actuators] + [(name, False) for name in design.inputs]
    losses = tuple(_loss(*each, design, cases, judges, terms) for each in devices if terms.losses)
    return replace(study, design=given or _finished(design, study, judges), losses=losses)


def weakest_in_band(poles: np.ndarray, limits: Limits) -> complex | None:
    return min(_in_band(poles, limits).tolist(), key=_ratio, default=None)


def _in_band(poles: np.ndarray, limits: Limits) -> np.ndarray:
    return poles[(poles.imag >= math.tau * limits.band_hz[0]) & (poles.imag <= math.tau * limits.band_hz[1])]


def _ratio(pole: complex | None) -> float:
    return 1.0 if pole is None else -pole.real / abs(pole)


def _check_fits(design: Design, case: PlanningCase) -> None:
    model = case.model
    for verb, used, known in (("measures", design.inputs, model.names), ("drives", design.actuators, model.actuators)):
        if unknown := [name for name in used if name not in known]:
            raise BadInput(f"the law {verb} {shown(unknown[0])}, and {case.name} has {listed(list(known), 12)}")
    design.check_units({each.name: each.unit for each in case.actuations}, case.name)
    if mistaken := mistaken_inputs(design, model):
        raise BadInput(f"the law takes {shown(mistaken[0])} as another kind of signal than {case.name} gives")
    if abs(design.rate_hz / model.rate_hz - 1) > 1e-6:
        raise BadInput(f"the law is for {design.rate_hz:g} frames/s, and the study for {model.rate_hz:g}")
    if not can_close(design, model):
        raise BadInput("the law does not roll off, so a probe cannot tell what it would do")


def _band_modes(problem: Problem) -> np.ndarray:
    modes = problem.model.swings
    return modes[problem.in_band(problem.model.grid.poles[modes]) | np.isin(modes, problem.targets)]


def _numbered(problems: Sequence[Problem]) -> list[list[int]]:
    """A number for each case's modes of the band, the critical first. Those alike in shape and frequency share one."""
    known: list[tuple[float, np.ndarray]] = []
    numbers, critical = [], set()
    for problem in problems:
        model, modes = problem.model, _band_modes(problem)
        shapes = (about_mean(model.signals) @ model.grid.shapes[:, modes]).T / problems[0].model.scales
        own = [
            (pole.imag, shape / (np.linalg.norm(shape) or 1))
            for pole, shape in zip(model.grid.poles[modes], shapes, strict=True)
        ]
        apart = [[1 - abs(np.vdot(u, v)) ** 2 + abs(math.log(f / g)) for g, v in known] for f, u in own]
        costs = np.minimum(np.reshape(apart, (len(own), len(known))), SAME_MODE)
        same = {int(i): int(k) for i, k in zip(*linear_sum_assignment(costs), strict=True) if costs[i, k] < SAME_MODE}
        for i in sorted(set(range(len(own))) - same.keys()):
            same[i] = len(known)
            known.append(own[i])
        numbers.append([same[i] for i in range(len(own))])
        critical |= {same[i] for i, mode in enumerate(modes) if mode in problem.targets}
    in_order = sorted(range(len(known)), key=lambda k: (k not in critical, known[k][0]))
    return [[in_order.index(k) + 1 for k in each] for each in numbers]


def _result(case: PlanningCase, judge: Judge, numbers: list[int], design: Design | None, terms: Terms) -> CaseResult:
    problem, grid, swing_hz = judge.problem, case.model.grid, terms.swing_hz or sizing.USUAL_SWING_HZ
    closed, moved = grid.poles, dict(enumerate(grid.poles))
    if design:
        closed = judge.poles(design)
        moved = dict(zip(grid.swinging, closed[matched(grid.poles[grid.swinging], closed, 0)], strict=True))
        moved |= dict(zip(problem.followed, judge.moved_poles(design), strict=True))
    modes = tuple(
        CaseMode(
            number,
            complex(grid.poles[k]),
            complex(moved[k]),
            k in problem.targets,
            sizing.added_damping_pct(problem, k, swing_hz),
            sizing.visibility(problem, k),
            sizing.demand(judge, design, k, swing_hz) if design and k in problem.targets else None,
        )
        for number, k in zip(numbers, _band_modes(problem), strict=True)
    )
    verdict, loops = (judge.verdict(design), judge.margins(design).loops) if design else (None, ())
    faults, harmed = _faults(case, problem, closed, verdict)
    faults += [f"the loop through {loop.actuator} lacks its margins" for loop in loops if not loop.has_margins]
    if terms.swing_hz and not faults:
        limited = np.array([mode.demand.limited_pole for mode in modes if mode.demand], complex)
        if (-limited.real < needed_decay(limited, terms.limits)).any():
            faults.append(f"the actuators are too small for a swing of {1000 * swing_hz:g} mHz")
    margin_s = judge.delay_margin_s(design) if design else None
    return CaseResult(
        case, modes, closed, weakest_in_band(closed, terms.limits), tuple(faults), harmed, loops, margin_s
    )


def _faults(
    case: PlanningCase, problem: Problem, closed: np.ndarray, verdict: Verdict | None
) -> tuple[list[str], bool]:
    """Why these closed-loop poles do not meet the limits, and whether the law has made the grid worse."""
    faults, limits = [], problem.limits
    own, growing = problem.model.grid.poles.real > STILL_PER_S, closed[closed.real > STILL_PER_S]
    destabilised = len(growing) > own.sum()
    if destabilised:
        faults.append(f"the law makes it UNSTABLE, at {growing[growing.real.argmax()].imag / math.tau:.2f} Hz")
    elif len(growing) or len(case.growing) > own.sum():
        faults.append("it is UNSTABLE, by a pole of the grid's own")
    elif verdict and not verdict.safe:
        faults.append("the law takes damping from a weak mode")
    inside = _in_band(closed, limits)
    if (short := weakest_in_band(inside[-inside.real < needed_decay(inside, limits)], limits)) is not None:
        slow = " and settles too slowly" * (100 * _ratio(short) >= limits.min_damping_pct)
        faults.append(f"{short.imag / math.tau:.2f} Hz has {100 * _ratio(short):.1f} %{slow}")
    elif verdict.slack < 1 if verdict else len(problem.targets):
        exact = math.isinf(problem.model.seconds)
        faults.append("a swing dies out more slowly than its poles say" if exact else "the probe leaves it unsure")
    return faults, destabilised or bool(verdict and not verdict.safe)


def _loss(
    device: str, acts: bool, design: Design, cases: Sequence[PlanningCase], judges: Sequence[Judge], terms: Terms
) -> Loss:
    """A lost actuator delivers nothing. A lost PMU counts as the mean of the others, as in the frame path."""
    acting = np.array([name != device or not acts for name in design.actuators], float)[:, None]
    left = np.array([name != device or acts for name in design.inputs])
    sharing = left & design.relative
    seen = np.diag(left) - np.outer(sharing, sharing) / max(sharing.sum(), 1)
    lamed = replace(design, b=design.b @ seen, c=acting * design.c, d=acting * design.d @ seen)
    is_open = not (acting.any() and seen.any())
    losses = []
    for case, judge in zip(cases, judges, strict=True):
        closed = case.model.grid.poles if is_open else judge.poles(lamed)
        faults, harmed = _faults(case, judge.problem, closed, None if is_open else judge.verdict(lamed))
        losses.append(
            Loss(
                device,
                "actuator" if acts else "PMU",
                case.name,
                weakest_in_band(closed, terms.limits),
                not faults,
                harmed,
            )
        )
    worst = min(losses, key=lambda each: (not each.harmed, each.meets_limits, _ratio(each.weakest)))
    if not terms.spares:
        return worst
    try:
        lost = replace(terms, no_actuator=(device,)) if acts else replace(terms, no_pmu=(device,))
        spare = choice.one_law(cases, lost)
    except NoDesign:
        return worst
    return replace(worst, spare=spare if spare.meets_limits else None)


def _finished(design: Design, study: PlanningStudy, judges: Sequence[Judge]) -> Design:
    """With the review of the worst case that needs it, and the least delay margin of any."""
    judge = min((each for each in judges if len(each.problem.targets)), key=lambda each: each.verdict(design).slack)
    margin_s = min(each.delay_margin_s or 0.0 for each in study.cases)
    return replace(designer.finished(design, judge), delay_margin_s=margin_s, meets_limits=study.meets_limits)
