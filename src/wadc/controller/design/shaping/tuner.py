"""Chooses the feedback signals, and tunes a law for a set of actuators until the judge passes it."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from wadc.controller.design.loop import Filter
from wadc.controller.design.problem import HIGHEST_HZ, Problem
from wadc.controller.design.search import WORTH_AN_ACTUATOR, Actuators, Verify
from wadc.controller.design.shaping.constraints import Requirements, Strictness
from wadc.controller.design.shaping.filters import LawFilters
from wadc.controller.design.shaping.weights import Cost, LawTuning
from wadc.controller.runtime.design import Design
from wadc.models.model import about_mean

METHOD = "probed"  # as designs of this form are stored
MOST_INPUTS = 12
HOPELESS = 0.27  # the shortfall after rough tuning, beyond which a larger set is tried first
ROUNDS, NEAR, FAR = 3, 0.88, 0.4  # the slack from which stricter goals are worth a try, and drawn grids
EXACT_ROUNDS, EXACT_NEAR = 5, 0.75  # for a model with no error, where stricter goals are all that there is to try
WORK = 2e8  # about two seconds. No round on drawn grids begins after it, as the worker does nothing else meanwhile


class ShapingTuner:
    """For one law that serves all these problems, which share their signals and actuators."""

    def __init__(self, problems: Sequence[Problem], max_gain: float) -> None:
        self._model, self._path, self._inputs = problems[0].model, problems[0].path, feedback_signals(problems)
        poles = np.concatenate([problem.target_poles for problem in problems])
        filters = LawFilters.around(poles, min(self._model.grid.top_hz, HIGHEST_HZ), self._model.rate_hz)
        self._cost = Cost([Requirements(problem, self._inputs, filters, max_gain) for problem in problems])
        self._passed_over: list[LawTuning] = []

    def risks(self, sets: np.ndarray) -> np.ndarray:
        return np.array([np.linalg.norm(self._cost.first_order(chosen)) for chosen in sets])

    def tune(self, chosen: Actuators, verify: Verify) -> None:
        if (tuning := LawTuning(self._cost, chosen)).shortfall > HOPELESS:
            self._passed_over.append(tuning)
        else:
            self._refine(tuning, verify)

    def settle_for_less(self, ranked: Sequence[Actuators], verify: Verify) -> None:
        """Of the sets that were passed over, it takes the one that came nearest, and the largest."""
        nearest = sorted(self._passed_over, key=lambda each: each.shortfall + WORTH_AN_ACTUATOR * len(each.chosen))
        for tuning in dict.fromkeys([*nearest[:1], *self._passed_over[-1:]]):
            if self._refine(tuning, verify):
                break

    def _refine(self, tuning: LawTuning, verify: Verify) -> bool:
        """Where the judge finds the law short, or harmful, it is tuned again more strictly. Says whether it passed."""
        strictness, any_safe = Strictness(), False
        is_exact = not len(self._model.grid.spread_root)
        rounds, near = (EXACT_ROUNDS, EXACT_NEAR) if is_exact else (ROUNDS, NEAR)
        for _ in range(rounds):
            verdict = verify(self._design(tuning.refined(strictness), tuning.chosen))
            any_safe |= verdict.safe
            affordable = sum(case.work for case in self._cost.cases) < WORK and not is_exact
            drawn = (strictness.drawn or verdict.slack < 1) and affordable
            hopeless = verdict.safe and verdict.slack < (FAR if drawn and not strictness.drawn else near)
            if any_safe and (verdict.meets_limits or hopeless):
                break
            # Only the targets that are short are pressed: more for the others would use up the same margins.
            slacks = np.array([slack for slack in verdict.slacks if slack < np.inf])
            raised = np.clip(1.04 / slacks, 1, 1.04 / NEAR) ** (1 if drawn else 2) if verdict.slack >= near else 1.0
            spillover = strictness.spillover / (1 if verdict.safe else 2 * verdict.harm)
            strictness = Strictness(strictness.goals * raised, spillover, drawn)
        return verdict.meets_limits

    def _design(self, law: Filter, chosen: Sequence[int]) -> Design:
        """The law as the frame path runs it, on rates and not on their angles."""
        model = self._model
        signals = [model.signals[k] for k in model.rows(self._inputs)]
        of_rates = np.linalg.solve(law.a - np.eye(len(law.a)), law.a @ law.b) / model.rate_hz
        return Design(
            tuple(self._path.actuators[k] for k in chosen),
            tuple(self._inputs),
            model.rate_hz,
            law.a,
            np.where([signal.is_rate for signal in signals], of_rates, law.b) @ about_mean(signals),
            law.c,
            law.d,
            method=METHOD,
            absolute=tuple(signal.name for signal in signals if not signal.relative),
        )


def feedback_signals(problems: Sequence[Problem], most: int = MOST_INPUTS) -> list[str]:
    """The measured signals that best tell the modes apart, the targets above all."""
    model = problems[0].model
    rows = model.rows(problems[0].path.inputs)
    if len(rows) > most:
        shapes = []
        for problem in problems:
            own = about_mean([model.signals[k] for k in rows]) @ problem.model.grid.shapes[rows][:, problem.followed]
            own /= model.scales[rows, None]
            own *= np.where(np.isin(problem.followed, problem.targets), 3, 1) / (np.linalg.norm(own, axis=0) + 1e-300)
            shapes += [own.real.T, own.imag.T]
        telling = linalg.qr(np.vstack(shapes), mode="r", pivoting=True)[1]
        rows = sorted(rows[k] for k in telling[:most])
    signals = [model.signals[k] for k in rows]
    return [each.name for each in signals if not each.relative or sum(other.relative for other in signals) > 1]
