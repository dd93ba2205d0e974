"""The paper's gain as a design that the gateway can run. As in the paper, nothing makes up for delay or lag."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from wadc.controller.design.designer import finished
from wadc.controller.design.judge import Judge
from wadc.controller.design.paper import PaperChoice, damping_ratio, fewest_generators, least_effort
from wadc.controller.design.problem import HEALTHY, DesignSettings, NoDesign, describe
from wadc.controller.design.search import Choice
from wadc.controller.runtime.design import Design
from wadc.estimator.modes import Limits
from wadc.models.machines.source import MachineSource
from wadc.support.errors import JobFailed

METHODS = {"paper": fewest_generators, "least-effort": least_effort}
# Angles are taken about their mean over this long, which stands in for the steady state. It is a pole of the closed
# loop, so it has to settle within the limits too; the gain on angles is small, and hardly feels it.
WASHOUT_S = 1.5


def make(judge: Judge, source: MachineSource, settings: DesignSettings) -> Choice:
    """The paper's gain on the paper's estimate. It knows no delay, so the judge has a veto. Raises NoDesign."""
    problem, model, path = judge.problem, judge.problem.model, judge.problem.path
    if not len(problem.targets) or model.inertia_mw is None:
        raise NoDesign(HEALTHY)
    wanted = describe(problem.target_poles, problem.limits)
    if not path.actuations or len(path.inputs) < 2:
        raise NoDesign(f"{wanted}, but no actuator is available")
    actuator_at = {each.generator or each.name: each.name for each in path.actuations}
    try:
        design = paper_design(
            source.state_matrix(path.inputs),
            path.inputs,
            model.inertia_mw[model.rows(path.inputs)],
            actuator_at,
            problem.limits,
            model.rate_hz,
            method=settings.method,
            sigma=settings.sigma,
            max_generators=settings.max_generators,
        )
    except (ValueError, JobFailed) as error:
        raise NoDesign(f"{wanted}, but the paper's method has no estimate: {error}") from None
    if design is None:
        raise NoDesign("no mode is critical by the covariance estimate")
    design = design.renamed(actuator_at)
    if (verdict := judge.nominal(design)).harmful:
        raise NoDesign(f"the paper's gain would harm a mode at this delay of {1000 * path.delay_s:.0f} ms")
    shortfall = "" if verdict.slack >= 1 else "; the paper's gain does not meet the limits"
    return Choice(finished(replace(design, meets_limits=verdict.slack >= 1, reason=wanted + shortfall), judge), verdict)


def paper_design(
    a: np.ndarray,
    names: Sequence[str],
    inertia_mw: np.ndarray,
    available: Collection[str],
    limits: Limits,
    rate_hz: float,
    *,
    method: str = "paper",
    sigma: float = 2.0,
    max_generators: int | None = None,
) -> Design | None:
    """`a` and `inertia_mw` are of the machines in `names`. None when no mode is critical or no generator available."""
    places = [i for i, name in enumerate(names) if name in available]
    choice = METHODS[method](a, places, limits, sigma, max_generators)
    return as_design(choice, names, inertia_mw, rate_hz, method) if choice else None


def as_design(choice: PaperChoice, names: Sequence[str], inertia_mw: np.ndarray, rate_hz: float, method: str) -> Design:
    """MW = M·K·x, with x about the centre of inertia and its angles summed from the speeds."""
    chosen, inertia_mw = list(choice.generators), np.asarray(inertia_mw)
    about_centre = np.eye(len(names)) - inertia_mw / inertia_mw.sum()
    on_angle, on_speed = (part @ about_centre for part in np.hsplit(inertia_mw[chosen, None] * choice.gain[chosen], 2))
    keep = math.exp(-1 / (WASHOUT_S * rate_hz)) * np.eye(len(chosen))
    modes_hz = choice.open_poles.imag / math.tau
    listed = ", ".join(f"{frequency:.2f}" for frequency in modes_hz)
    shortfall = "" if choice.meets_limits else "; no combination of generators meets the limits"
    return Design(
        actuators=tuple(names[i] for i in chosen),
        units=("MW",) * len(chosen),
        inputs=tuple(names),
        rate_hz=rate_hz,
        a=keep,
        b=on_angle / rate_hz,
        c=keep,
        d=on_speed + on_angle / rate_hz,
        method=method,
        modes_hz=tuple(modes_hz.tolist()),
        expected_damping_pct=tuple((100 * damping_ratio(choice.closed_poles)).tolist()),
        meets_limits=choice.meets_limits,
        reason=f"critical by the covariance estimate: {listed} Hz{shortfall}",
    )
