"""What a design falls back on when any one of its PMUs or actuators is lost, so that one approval can cover it all."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import linalg

from wadc.controller.design.judge import Judge
from wadc.controller.design.problem import NoDesign, Path, Problem, damping_ratios
from wadc.controller.design.search import Choice
from wadc.controller.runtime.design import Design
from wadc.models.model import about_mean

PMU, ACTUATOR = "the PMU ", "the actuator "  # one name may stand for both
OTHER_MODES = 0.3  # how much a mode that is no target counts, when a lost signal is made up from the rest
RIDGE = 0.03  # keeps the weights small where the rest can hardly tell the modes apart


def fallbacks(design: Design, problem: Problem, make: Callable[[Judge], Choice]) -> Iterator[Design]:
    """A safe law for the loss of each device, where there is one. `make` designs anew, and may raise NoDesign."""
    judge, path = Judge(problem), problem.path

    def anew(others: Path, without: str) -> Iterator[Design]:
        with suppress(NoDesign):
            yield replace(make(Judge(replace(problem, path=others))).design, without=without, review=None)

    for name in design.inputs:
        others = replace(path, inputs=tuple(each for each in path.inputs if each != name)).within(problem.model)
        if not set(design.actuators) <= set(others.actuators):  # an actuator at a machine goes with its PMU
            yield from anew(others, PMU + name)
        elif (law := _without_input(design, problem, name)) and (verdict := judge.verdict(law)).safe:
            closed = judge.moved_poles(law)[: len(problem.targets)]
            expected_pct = tuple((100 * damping_ratios(closed)).tolist())
            yield replace(law, without=PMU + name, meets_limits=verdict.meets_limits, expected_damping_pct=expected_pct)
    for name in design.actuators:
        others = replace(path, actuations=tuple(each for each in path.actuations if each.name != name))
        yield from anew(others, ACTUATOR + name)


def devices(design: Design) -> list[str]:
    """All that the design uses, as a fallback names the one that it does without."""
    return [ACTUATOR + name for name in design.actuators] + [PMU + name for name in design.inputs]


def cover(design: Design, path: Path) -> Design:
    """The design itself, or the fallback for a device that the path lacks, if the path can carry one."""
    at_hand = {ACTUATOR + name for name in path.actuators} | {PMU + name for name in path.inputs}
    return next((each for each in design.fallbacks if each.without not in at_hand and path.carries(each)), design)


def _without_input(design: Design, problem: Problem, lost: str) -> Design | None:
    """The same law, with the lost signal made up from the others as it follows them in the model's modes.

    A new search for each of fifty PMUs would keep the worker busy for minutes.
    """
    model, k = problem.model, design.inputs.index(lost)
    rest, rows = design.inputs[:k] + design.inputs[k + 1 :], model.rows(design.inputs)
    signals = [model.signals[row] for row in rows]
    relative = np.delete(design.relative, k)
    if not rest or (design.relative[k] and relative.sum() < 2):
        return None
    modes = np.union1d(problem.targets, model.swings)
    of_rates = np.where([[each.is_rate] for each in signals], model.grid.poles[modes], 1)
    shapes = about_mean(signals) @ model.grid.shapes[rows][:, modes] * of_rates
    sizes = np.linalg.norm(shapes / model.scales[rows, None], axis=0)
    shapes *= np.where(np.isin(modes, problem.targets), 1, OTHER_MODES) / sizes
    given, wanted = (np.concatenate([part.real, part.imag], axis=-1).T for part in (np.delete(shapes, k, 0), shapes[k]))

    # The made-up signal must hold as much of the common frequency as the lost one did.
    weights = design.relative[k] * relative / max(relative.sum(), 1)
    free = linalg.null_space(relative[None].astype(float)) / np.delete(model.scales[rows], k)[:, None]
    seen = given @ free
    weights = weights + free @ np.linalg.solve(
        seen.T @ seen + RIDGE**2 * np.eye(len(seen.T)), seen.T @ (wanted - given @ weights)
    )
    from_rest = np.insert(np.eye(len(rest)), k, weights, axis=0)
    absolute = tuple(name for name in design.absolute if name != lost)
    return replace(design, inputs=rest, absolute=absolute, b=design.b @ from_rest, d=design.d @ from_rest, review=None)
