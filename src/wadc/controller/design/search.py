"""Finds the fewest actuators with which a tuner's law passes the judge, or else the best law that is safe.

Sets grow one actuator at a time in a narrow beam, ranked by the tuner's first-order forecast. Only the best few of each
size are tuned and judged, so the work grows with the number of actuators and not with that of their subsets.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from wadc.controller.design.judge import Judge, Verdict
from wadc.controller.runtime.design import Design

BEAM, TRIED = 5, 2  # sets of each size that are extended, and that are tuned
RIVAL = 2.0  # the forecast risk, over the best set's, up to which a set is worth tuning
PLATEAU = 0.97  # two more actuators that leave this much of the risk are no help
BACK_OFF = (0.8, 0.6, 0.4, 0.2)  # shares of its gain, for a law that is not safe
WORTH_AN_ACTUATOR = 0.015  # of merit, between two designs that fall short
LARGE_ORDER = 80  # of a model, beyond which a verdict is cut short once a law has failed
NEAR_MISSES = 3  # of the laws whose verdict was cut short: so many are judged in full, if no law passes
WORK = 4e8  # for the judges, on sets that fail: a second or two, in which the worker does nothing else

Actuators = tuple[int, ...]  # indices into the path's
Verify = Callable[[Design], Verdict]


class Tuner(Protocol):
    """Makes laws of one form. It hands each to `verify`, which judges it and keeps it."""

    def risks(self, sets: np.ndarray) -> np.ndarray:
        """A forecast for each row of actuators, in proportion to what may go wrong with it."""

    def tune(self, chosen: Actuators, verify: Verify) -> None:
        """Tries for a law that meets the limits. It may pass over a set that is hopeless."""

    def settle_for_less(self, ranked: Sequence[Actuators], verify: Verify) -> None:
        """Tries for the best laws that there are, when none has passed. `ranked` has the best set of each size."""


class Choice(NamedTuple):
    design: Design
    verdict: Verdict

    @property
    def merit(self) -> float:
        """Ranks designs that fall short. The weakest mode counts as much as all together."""
        reached = np.minimum(self.verdict.slacks, 1)
        return float(reached.mean() + reached.min()) / 2 - WORTH_AN_ACTUATOR * len(self.design.actuators)


class Search:
    """For one law that serves the problems of all the `judges`, which share one path."""

    def __init__(self, judges: Sequence[Judge], tuner: Tuner, most: int) -> None:
        self._judges, self._tuner, self._names = judges, tuner, judges[0].problem.path.actuators
        self._most = min(most, len(self._names))
        grid = judges[0].problem.model.grid
        self._is_large = grid.order > LARGE_ORDER and len(grid.spread_root) > 0  # an exact one has no draws to spare
        self._tried: list[Choice] = []
        self._near_misses: list[Choice] = []
        self._ranked: list[Actuators] = []

    def passing(self, incumbent: Collection[str] = ()) -> Choice | None:
        """The first set whose law meets the limits. Among sets of one size, the `incumbent` is tried first."""
        kept = tuple(k for k, name in enumerate(self._names) if name in incumbent)
        for sets in self._growing_sets(kept):
            for chosen in sets[: TRIED if self._work < WORK / 8 else 1]:
                if choice := self.with_set(chosen):
                    return choice
        return None

    def with_set(self, chosen: Actuators) -> Choice | None:
        """A law on these actuators that meets the limits, if the tuner finds one."""
        if self._work < WORK:
            with suppress(np.linalg.LinAlgError):
                self._tuner.tune(chosen, partial(self._verify, hasty=self._is_large))
        return self._passed()

    def after_all(self) -> Choice | None:
        """A law that meets the limits, from among the sets that had seemed hopeless."""
        with suppress(np.linalg.LinAlgError):
            self._tuner.settle_for_less(self._ranked, self._verify)
        return self._passed()

    def best(self, incumbent: Collection[str] = ()) -> Choice | None:
        """The first set to meet the limits; or else the best law that is safe, if any is."""
        if choice := self.passing(incumbent) or self.after_all():
            return choice
        for missed in sorted(self._near_misses, key=lambda each: -each.verdict.slack)[:NEAR_MISSES]:
            self._verify(missed.design)
        if self._tried and not any(each.verdict.safe for each in self._tried):
            design = min(self._tried, key=lambda each: each.verdict.harm).design
            for share in BACK_OFF:
                if self._verify(replace(design, c=share * design.c, d=share * design.d)).safe:
                    break
        return max((each for each in self._tried if each.verdict.safe), key=lambda each: each.merit, default=None)

    @property
    def _work(self) -> int:
        return max(judge.work for judge in self._judges)  # a study of many cases tries as many sets as one

    def _verify(self, design: Design, hasty: bool = False) -> Verdict:
        """A hasty verdict flatters a law that fails, so such a law cannot be chosen on it."""
        verdict = Verdict.joined([judge.verdict(design, hasty=hasty) for judge in self._judges])
        if verdict.meets_limits or not hasty:
            loops = (loop for judge in self._judges for loop in judge.margins(design).loops)
            if verdict.safe and not all(loop.has_margins for loop in loops):
                verdict = replace(verdict, harm=1.01)
            self._tried.append(Choice(design, verdict))
        elif verdict.safe and all(judge.nominal(design).meets_limits for judge in self._judges):
            self._near_misses.append(Choice(design, verdict))
        return verdict

    def _passed(self) -> Choice | None:
        passed = (choice for choice in self._tried if choice.verdict.meets_limits)
        return max(passed, key=lambda choice: choice.verdict.slack, default=None)

    def _growing_sets(self, kept: Actuators) -> Iterator[list[Actuators]]:
        """The most promising sets of each size: add one actuator, then try swaps."""
        everyone, least = range(len(self._names)), []
        beam: list[Actuators] = [()]
        for size in range(1, self._most + 1):
            beam = list(self._risks([(*chosen, k) for chosen in beam for k in everyone if k not in chosen]))[:BEAM]
            swapped = [(*(k for k in beam[0] if k != old), new) for old in beam[0] for new in everyone]
            risks = self._risks([each for each in (*beam, *swapped, kept) if len(set(each)) == len(each) == size])
            beam = list(risks)[:BEAM]
            self._ranked.append(beam[0])
            least.append(risks[beam[0]])
            if size > 2 and least[-1] > PLATEAU * least[-3]:
                return
            rivals = [chosen for chosen, risk in risks.items() if risk < RIVAL * least[-1]]
            yield sorted(rivals, key=lambda chosen: chosen != kept)

    def _risks(self, candidates: Sequence[Actuators]) -> dict[Actuators, float]:
        """By rising risk."""
        sets = sorted({tuple(sorted(chosen)) for chosen in candidates})
        risks = np.nan_to_num(self._tuner.risks(np.array(sets)), nan=np.inf)
        return {sets[k]: float(risks[k]) for k in np.argsort(risks, kind="stable")}
