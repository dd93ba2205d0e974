"""Chooses where to place the poles for a set of generators, and forecasts how each set would fare."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wadc.controller.design.placement.gains import Filters, PolePlacement, noise_mw
from wadc.controller.design.placement.rotors import Rotors
from wadc.controller.design.problem import Problem, needed_decay
from wadc.controller.design.search import Actuators, Verify
from wadc.controller.runtime.design import Design

# The judge all but never passes a set whose forecast is beyond these: for the targets' poles, and for all else.
HOPELESS_STRAY, HOPELESS_RISK = 1.0, 1.5
NOISE_SHARE = 0.1  # of an actuator's range that the PMUs' noise may take, rms
LONE_GAIN = 10.0  # a lone actuator that a swing of 0.1 Hz would saturate gets a partner
NEAR = 0.6  # the slack from which a further aim is worth a try
# A target that falls short is aimed further: so many times, to so much slack, and up to so much of the needed decay.
ROUNDS, SPARE, MOST_MARGIN = 3, 1.1, 2.6
LEAST_SHIFT_PER_S, MOST_ERROR_PER_S = 0.08, 0.12


@dataclass(frozen=True)
class Aim:
    """Where to put the targets, and through how wide a filter."""

    margins: tuple[float, ...] | float  # for each target, the wanted decay over the needed one
    width_per_s: float
    shares: tuple[float, ...] | float = 1.0  # of the way there, for each target

    def decays(self, problem: Problem) -> np.ndarray:
        """Beyond the limits by the margin, and by the estimate's error."""
        now, errors = -problem.target_poles.real, problem.model.grid.errors[problem.targets]
        wanted = np.array(self.margins) * needed_decay(problem.target_poles, problem.limits) + np.minimum(
            errors, MOST_ERROR_PER_S
        )
        return now + np.array(self.shares) * np.maximum(wanted - now, LEAST_SHIFT_PER_S)


USUAL_MARGIN, WIDE_PER_S = 1.5, 3.0
USUAL = Aim(USUAL_MARGIN, WIDE_PER_S)
# Narrow filters pass least of the modes that the data does not show.
NARROW = Aim(1.6, 1.7)
# Meets the limits with actuators of 60 % of their modelled effect, as on a station's high-voltage bus. It takes wide
# filters, since a narrow one bounds the gain, so it is tried only where there are more generators than modes.
STRONG = Aim(1.9, WIDE_PER_S)
RETREATS = ((1.0, 3.0), (0.75, 2.5), (0.5, 2.0), (0.3, 1.5), (0.15, 1.0), (0.05, 0.7))  # share and width


class PlacementTuner:
    def __init__(self, problem: Problem, max_gain: float) -> None:
        self._problem, self._rotors, self._max_gain = problem, Rotors(problem), max_gain
        self._placements: dict[Aim, PolePlacement] = {}
        self._filters: dict[float, Filters] = {}

    def risks(self, sets: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._forecast(sets), 4, axis=1)

    def tune(self, chosen: Actuators, verify: Verify) -> None:
        risks, targets = self._forecast(np.array([chosen]))[0], len(self._problem.targets)
        # Two modes at nearly one frequency stray far to first order, though as a pair they stay.
        hopeless = np.mean(risks[:targets] ** 2) ** 0.5 > HOPELESS_STRAY or risks[targets:].max() > HOPELESS_RISK
        lonely = len(chosen) == 1 < len(self._problem.path.actuations) and self._gains(chosen, USUAL).max() > LONE_GAIN
        if hopeless or lonely:
            return
        first = self._design(chosen, STRONG if len(chosen) > targets else NARROW)
        if not (first and verify(first).meets_limits):
            self._aim_further(chosen, verify)

    def settle_for_less(self, ranked: Sequence[Actuators], verify: Verify) -> None:
        risks = [self.risks(np.array([chosen]))[0] for chosen in ranked]
        chosen = next(chosen for chosen, risk in zip(ranked, risks, strict=True) if risk <= 1.1 * min(risks))
        if self._aim_further(chosen, verify):
            return
        # A mode that these generators hardly reach moves as far as it can, and does not hold the others back.
        shares = np.ones(len(self._problem.targets))
        for _ in range(3):
            gains = self._gains(chosen, Aim(USUAL_MARGIN, WIDE_PER_S, tuple(shares)))
            shares = np.maximum(shares * np.minimum(0.9 * self._max_gain / gains, 1), 0.01)
        for share, width in RETREATS:
            design = self._design(chosen, Aim(USUAL_MARGIN, width, tuple(share * shares)))
            if design and verify(design).safe:
                break

    def _aim_further(self, chosen: Actuators, verify: Verify) -> bool:
        """From the usual aim, further for each target that falls short. Says whether any law was safe."""
        aim, best, any_safe = USUAL, NEAR, False
        for _ in range(ROUNDS):
            if not (design := self._design(chosen, aim)):
                break
            any_safe |= (verdict := verify(design)).safe
            if verdict.harmful or not best <= verdict.slack < 1:
                break
            margins = np.array(aim.margins) * np.maximum(SPARE / np.maximum(verdict.slacks, NEAR), 1)
            aim, best = Aim(tuple(np.minimum(margins, MOST_MARGIN)), WIDE_PER_S), verdict.slack
        return any_safe

    def _forecast(self, sets: np.ndarray) -> np.ndarray:
        """For each set, all that can fail: each target's stray, each other mode's loss, and each target's gain."""
        problem, placement = self._problem, self._placement(USUAL)
        strays, losses, gains = placement.forecast(sets)
        room = (USUAL_MARGIN - 1) * needed_decay(placement.wanted, problem.limits)
        losses = np.delete(losses / problem.harmless, problem.targets, axis=1)
        risks = np.hstack([strays / room, losses, (gains / self._max_gain) ** 2])
        return np.minimum(np.nan_to_num(risks, nan=1e9), 1e9)

    def _design(self, chosen: Actuators, aim: Aim) -> Design | None:
        """None if it asks too much of the actuators."""
        if not self._gains(chosen, aim).max() <= self._max_gain:
            return None
        problem, design = self._problem, self._placement(aim).design(np.array(chosen))
        top_hz, grid = problem.target_poles.imag.max() / math.tau, problem.model.grid
        reach_mw = np.array([problem.path.actuations[k].amplitude(top_hz) for k in chosen])
        noise_rad = float(np.median(np.linalg.norm(grid.noise_root[grid.order :], axis=1)))
        return design if (noise_mw(design, noise_rad) <= NOISE_SHARE * reach_mw).all() else None

    def _gains(self, chosen: Actuators, aim: Aim) -> np.ndarray:
        return np.nan_to_num(self._placement(aim).forecast(np.array([chosen]))[2][0], nan=math.inf)

    def _placement(self, aim: Aim) -> PolePlacement:
        if aim not in self._placements:
            if aim.width_per_s not in self._filters:
                self._filters[aim.width_per_s] = Filters(self._rotors, aim.width_per_s)
            filters, decays = self._filters[aim.width_per_s], aim.decays(self._problem)
            self._placements[aim] = PolePlacement(self._rotors, filters, decays, self._max_gain)
        return self._placements[aim]
