"""Takes PMUs out of a law that meets the limits, for as long as it can be made to meet them without."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wadc.controller.design import designer
from wadc.controller.design.judge import Judge
from wadc.controller.design.loop import Filter
from wadc.controller.design.problem import DesignSettings, Problem, needed_decay
from wadc.controller.runtime.design import Design
from wadc.models.model import about_mean

RIDGE = 0.003  # the price of changing the law's weights, against that of moving a mode otherwise
FIRST_CASES = 2  # the hardest, for which a law is tuned before it is for more


def with_fewest_inputs(design: Design, judges: Sequence[Judge], settings: DesignSettings) -> Design:
    """By bisection on their number. The other signals may stand in for those that go; if not, it is tuned again."""
    too_few = 0 if design.absolute else 1  # one bus shows no swing
    while too_few + 1 < len(design.inputs):
        count = too_few + max((len(design.inputs) - too_few) // 3, 1)  # few are likely to do, and quick to try
        fewer = _refitted(design, [judge.problem for judge in judges], count)
        if _first_failure(fewer, judges) is None:
            design = fewer
        elif tuned := _tuned(fewer, sorted(judges, key=lambda judge: judge.nominal(design).slack), settings):
            design = replace(tuned, reason=design.reason, meets_limits=True)
        else:
            too_few = count
    return design


def _first_failure(design: Design, judges: Sequence[Judge]) -> Judge | None:
    for judge in judges:
        passes = judge.verdict(design, hasty=True).meets_limits
        if not (passes and all(loop.has_margins for loop in judge.margins(design).loops)):
            return judge
    return None


def _tuned(like: Design, judges: Sequence[Judge], settings: DesignSettings) -> Design | None:
    """A law on the same devices. A case enters the tuning only once a law has failed it, since each costs time."""
    path = judges[0].problem.path
    actuations = tuple(each for each in path.actuations if each.name in like.actuators)
    path, chosen = replace(path, inputs=like.inputs, actuations=actuations), list(judges[:FIRST_CASES])
    while True:
        narrowed = [Judge(replace(judge.problem, path=path)) for judge in chosen]
        if not (choice := designer.passing(narrowed, settings, all_actuators=True)):
            return None
        if not (failed := _first_failure(choice.design, [judge for judge in judges if judge not in chosen])):
            return choice.design
        chosen.append(failed)


def _refitted(design: Design, problems: Sequence[Problem], count: int) -> Design:
    """The law on `count` of its inputs, so mixed that it moves every mode as nearly as it can in the same way.

    The input that is least missed goes first. With the law K, a mode moves by drive·K·shape.
    """
    model = problems[0].model
    rows, columns = model.rows(design.inputs), model.columns(design.actuators)
    signals, scales = [model.signals[k] for k in rows], model.scales[rows]
    law, effects, sights = Filter(design.a, design.b, design.c, design.d), [], []
    for problem in problems:
        grid, modes = problem.model.grid, problem.followed
        poles = grid.poles[modes]
        decays = np.maximum(-poles.real, needed_decay(poles, problem.limits) / 2)
        reach = np.linalg.norm(grid.drives[modes][:, columns] * model.setpoint_scales[columns], axis=1)
        shares = law.response(poles.imag / math.tau, model.rate_hz) / model.setpoint_scales[columns, None]
        effects.append(shares * scales * (reach / decays)[:, None, None])
        as_fed_back = np.where([[signal.is_rate] for signal in signals], 1j * poles.imag, 1)
        sights.append((grid.shapes[rows][:, modes] * as_fed_back / scales[:, None]).T)
    # A row for each mode and actuator, and a column for each input that the law has and each that stands in for it.
    through = np.einsum("mai,mj->maij", np.concatenate(effects), np.concatenate(sights) @ about_mean(signals))
    through = through.reshape(-1, len(rows) ** 2)
    gram = (through.conj().T @ through).real
    gram += RIDGE * np.trace(gram) / len(gram) * np.eye(len(gram))
    as_it_is = about_mean(signals).ravel()

    def fitted(kept: list[int]) -> tuple[float, np.ndarray]:
        """The misfit, and the mixture that gives each of the law's inputs from those that are kept."""
        free = np.eye(len(rows))[:, kept] @ about_mean([signals[k] for k in kept])
        basis = np.kron(np.eye(len(rows)), free)
        normal = basis.T @ gram @ basis
        mixture = basis @ np.linalg.solve(normal + 1e-9 * gram[0, 0] * np.eye(len(normal)), basis.T @ gram @ as_it_is)
        return float((mixture - as_it_is) @ gram @ (mixture - as_it_is)), mixture.reshape(len(rows), -1)[:, kept]

    kept = list(range(len(rows)))
    while len(kept) > count:
        kept = min(([k for k in kept if k != lost] for lost in kept), key=lambda each: fitted(each)[0])
    mixture = scales[:, None] * fitted(kept)[1] / scales[kept] @ about_mean([signals[k] for k in kept])
    inputs = tuple(design.inputs[k] for k in kept)
    absolute = tuple(name for name in design.absolute if name in inputs)
    return replace(design, inputs=inputs, absolute=absolute, b=design.b @ mixture, d=design.d @ mixture)
