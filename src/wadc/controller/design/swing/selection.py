"""Finds the fewest generators, and the gains, that meet both limits on the grids that the judge tries.

Sets grow one generator at a time in a narrow beam, ranked by a first-order forecast. Only the best few of each size
come before the judge, so the work grows with the number of generators and not with that of their subsets.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from wadc.controller.design.loop import acting
from wadc.controller.design.swing.ensemble import Ensemble
from wadc.controller.design.swing.gains import Filters, PolePlacement, noise_mw
from wadc.controller.design.swing.judge import Judge
from wadc.controller.design.verdict import Verdict, needed_decay
from wadc.controller.runtime.design import Design

BEAM = 4
SETS_PER_SIZE = 3
MOST_GENERATORS = 24
HOPELESS_RISK = 1.8
PLATEAU = 0.97  # two more generators that leave this much of the risk are no help
NOISE_SHARE = 0.1  # of an actuator's range that the PMUs' noise may take, rms
LONE_GAIN = 10.0  # a lone actuator that a swing of 0.1 Hz would saturate gets a partner
SPARE_SLACK = 1.2
SHARED_SLACK = 1.15  # with fewer generators than modes, a set that has less is likely to miss on the true grid
LEAST_SHIFT_PER_S = 0.08
WORK = 3e8  # for the judge; about a second
WORTH_A_GENERATOR = 0.015  # of merit, where the limits are out of reach


@dataclass(frozen=True)
class Tuning:
    margin: float  # the wanted decay over the needed one
    width_per_s: float  # of the filters
    shares: tuple[float, ...] | float = 1.0  # of the way there, for each target

    def decays(self, ensemble: Ensemble) -> np.ndarray:
        """Where to put each target: beyond the limits by the margin, and by the estimate's error."""
        now, errors = -ensemble.target_poles.real, np.minimum(ensemble.model.errors[ensemble.targets], 0.12)
        wanted = self.margin * needed_decay(ensemble.target_poles, ensemble.limits) + errors
        return now + np.array(self.shares) * np.maximum(wanted - now, LEAST_SHIFT_PER_S)


# Narrow filters come first, since they pass least of the modes that the data does not show.
TUNINGS = (Tuning(1.6, 1.7), Tuning(1.4, 3.0), Tuning(1.65, 3.0))
USUAL = TUNINGS[1]
# Meets the limits with actuators of 60 % of their modelled effect, as on a station's high-voltage bus. It takes wide
# filters, since a narrow one bounds the gain, so it is tried only where there are more generators than modes.
STRONG = Tuning(1.9, 3.0)
RETREATS = ((1.0, 3.0), (0.75, 2.5), (0.5, 2.0), (0.3, 1.5), (0.15, 1.0), (0.05, 0.7))  # share and width


@dataclass(frozen=True)
class Choice:
    design: Design
    verdict: Verdict

    @property
    def merit(self) -> float:
        """For designs that fall short: the weakest mode counts as much as all together."""
        return (min(self.verdict.slack, 1) + self.verdict.reach) / 2 - WORTH_A_GENERATOR * len(self.design.actuators)


class Search:
    def __init__(self, judge: Judge, max_generators: int, max_gain: float) -> None:
        self._judge, self._max_gain = judge, max_gain
        self._names = judge.path.actuators
        self._most = min(max_generators, len(self._names))
        self._placements: dict[Tuning, PolePlacement] = {}
        self._filters: dict[float, Filters] = {}
        self._near_misses: list[Choice] = []
        self._best_by_size: list[tuple[np.ndarray, float]] = []

    def best(self, incumbent: Collection[str] = ()) -> Choice | None:
        """The first set to meet the limits, `incumbent` before all others; else the best that is safe, if any is."""
        kept = np.array([k for k, name in enumerate(self._names) if name in incumbent], dtype=int)
        choice = self._tune(kept) if 0 < len(kept) <= self._most and not self._is_overworked(kept) else None
        choice = choice or self._fewest(self._most) or self._best_safe()
        return choice and self._finished(choice)

    def fewer_than(self, count: int) -> Choice | None:
        """Only with room to spare, so that a set does not shrink and grow with the noise of the estimate."""
        choice = self._fewest(min(count - 1, self._most), HOPELESS_RISK * 0.75)
        return choice and self._finished(choice)

    def _fewest(self, most: int, hopeless: float = HOPELESS_RISK) -> Choice | None:
        began, targets = self._judge.work, len(self._judge.ensemble.targets)
        last_resort: Choice | None = None
        for sets, risks in self._growing_sets(most):
            spent = (self._judge.work - began) / WORK
            # Two modes at nearly one frequency stray far to first order, though as a pair they stay.
            overall = np.maximum(np.mean(risks[:, :targets] ** 2, axis=1) ** 0.5, risks[:, targets:].max(axis=1))
            for chosen in sets[overall < hopeless][: SETS_PER_SIZE if spent < 0.3 else 1]:
                if spent < 1 and (choice := self._tune(chosen)):
                    marginal = len(chosen) < min(targets, self._most) and choice.verdict.slack < SHARED_SLACK
                    if not (marginal or self._is_overworked(chosen)):
                        return choice
                    last_resort = last_resort or choice
                    break
        return last_resort if most == self._most else None

    def _is_overworked(self, chosen: np.ndarray) -> bool:
        """Such a set serves only if no larger one does. With two modes or more to a generator, small errors of the
        model cost more damping than the ensemble shows; and a lone actuator saturates early."""
        if len(chosen) == self._most:
            return False
        lone = len(chosen) == 1 and self._gains(chosen, USUAL).max() > LONE_GAIN
        return bool(lone or 2 * len(chosen) <= len(self._judge.ensemble.targets))

    def _growing_sets(self, most: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The least risky sets of each size, with their risks: add one generator, then try swaps."""
        beam, everyone = [frozenset[int]()], range(len(self._names))
        found = self._best_by_size = []
        for _ in range(most):
            grown = {members | {new} for members in beam for new in everyone if new not in members}
            beam = self._ranked(grown)[2]
            swapped = {beam[0] - {old} | {new} for old in beam[0] for new in everyone if new not in beam[0]}
            sets, risks, beam = self._ranked({*beam, *swapped})
            found.append((sets[0], float(np.linalg.norm(risks[0], 4))))
            if len(found) > 2 and found[-1][1] > PLATEAU * found[-3][1]:
                return
            yield sets, risks

    def _ranked(self, candidates: set[frozenset[int]]) -> tuple[np.ndarray, np.ndarray, list[frozenset[int]]]:
        """By the forecast of all that can fail, each scaled so that the judge begins to refuse at about one."""
        sets = np.array(sorted(sorted(members) for members in candidates))
        placement, ensemble = self._placement(USUAL), self._judge.ensemble
        strays, losses, gains = placement.forecast(sets)
        room = (USUAL.margin - 1) * needed_decay(placement.wanted, ensemble.limits)
        risks = np.hstack([strays / room, losses / ensemble.harmless, (gains / self._max_gain) ** 2])
        risks = np.minimum(np.nan_to_num(risks, nan=1e9), 1e9)
        best = np.argsort(np.sum(risks**4, axis=1))[:BEAM]
        return sets[best], risks[best], [frozenset(members) for members in sets[best].tolist()]

    def _tune(self, chosen: np.ndarray) -> Choice | None:
        """The first tuning to meet the limits with some to spare, or else the one that meets them best."""
        passed: list[Choice] = []
        for tuning in (STRONG, *TUNINGS) if len(chosen) > len(self._judge.ensemble.targets) else TUNINGS:
            if design := self._design(chosen, tuning):
                choice = Choice(design, self._judge.worst(design, give_up_below=1))
                if choice.verdict.meets_limits:
                    passed.append(choice)
                    if choice.verdict.slack >= SPARE_SLACK:
                        break
                elif choice.verdict.safe:
                    self._near_misses.append(choice)
        return max(passed, key=lambda choice: choice.verdict.slack, default=None)

    def _best_safe(self) -> Choice | None:
        """Of the designs that fell short, and of ever gentler ones, the safe one that damps most."""
        hopes = sorted(self._near_misses, key=lambda choice: -choice.merit)[:2]
        choices = [Choice(hope.design, self._judge.worst(hope.design)) for hope in hopes]
        least = min(risk for _, risk in self._best_by_size)
        chosen = next(chosen for chosen, risk in self._best_by_size if risk <= 1.1 * least)
        # A mode that these generators hardly reach moves as far as it can, and does not hold the others back.
        shares = np.ones(len(self._judge.ensemble.targets))
        for _ in range(3):
            gains = self._gains(chosen, Tuning(USUAL.margin, RETREATS[0][1], tuple(shares)))
            shares = np.maximum(shares * np.minimum(0.9 * self._max_gain / gains, 1), 0.01)
        for share, width in RETREATS:
            if design := self._design(chosen, Tuning(USUAL.margin, width, tuple(share * shares))):
                choices.append(Choice(design, self._judge.worst(design)))
                if choices[-1].verdict.safe:
                    break
        return max((choice for choice in choices if choice.verdict.safe), key=lambda choice: choice.merit, default=None)

    def _design(self, chosen: np.ndarray, tuning: Tuning) -> Design | None:
        """None if it asks too much of the actuators."""
        if not self._gains(chosen, tuning).max() <= self._max_gain:
            return None
        design = self._placement(tuning).design(chosen)
        reach_mw = [each.amplitude(max(design.modes_hz)) for each in acting(design, self._judge.path.actuations)]
        quiet = noise_mw(design, self._judge.ensemble.model.noise_rad) <= NOISE_SHARE * np.array(reach_mw)
        return design if quiet.all() else None

    def _gains(self, chosen: np.ndarray, tuning: Tuning) -> np.ndarray:
        return np.nan_to_num(self._placement(tuning).forecast(chosen[None])[2][0], nan=math.inf)

    def _placement(self, tuning: Tuning) -> PolePlacement:
        if tuning not in self._placements:
            ensemble, path, width = self._judge.ensemble, self._judge.path, tuning.width_per_s
            if width not in self._filters:
                self._filters[width] = Filters(ensemble, path, width)
            self._placements[tuning] = PolePlacement(
                ensemble, path, self._filters[width], tuning.decays(ensemble), self._max_gain
            )
        return self._placements[tuning]

    def _finished(self, choice: Choice) -> Choice:
        design, judge = choice.design, self._judge
        moved = judge.moved_poles(design)[judge.ensemble.targets]
        finished = replace(
            design,
            meets_limits=choice.verdict.meets_limits,
            delay_margin_s=judge.delay_margin_s(design),
            expected_damping_pct=tuple((-100 * moved.real / np.abs(moved)).tolist()),
        )
        return Choice(finished, choice.verdict)
