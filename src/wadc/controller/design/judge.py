"""Judges a design by its exact closed-loop poles, on the model and on other grids that the model's errors allow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from wadc.controller.design.loop import (
    STILL_PER_S,
    Filter,
    closed_poles,
    closed_step,
    delay_margin_s,
    late_frames,
    poles_of,
)
from wadc.controller.design.problem import LOWEST_RAD_S, Problem, damping_ratios, needed_decay
from wadc.controller.runtime.design import Design
from wadc.controller.runtime.review import HARMLESS_SHARE, ClosedPole, ModeChange, Review
from wadc.controller.supervision.modelled_loop import ModelledLoop, with_watermark
from wadc.models.dynamics import Dynamics

RISK = 0.1  # the chance, by the model's own errors, that a design which passes misses a limit on the true grid
DRAWS = 20  # of grids. The true one is worse than all but one of them with about that chance
DELAY_ERROR_S = 0.02  # one standard deviation, of the delay and the actuators' lags together
DRIFT_PER_S = 0.08  # a pole that is no swing need only die out this fast
AMPLE = 1.15  # a mode that keeps this much of the needed decay has come to no harm, whatever it lost
RINGDOWN_S, RINGDOWN_STEP_S = 10.0, 0.12
REVIEWED_DAMPING = 0.5  # a closed-loop pole with more is not worth an engineer's look


@dataclass(frozen=True)
class Verdict:
    """How a design fares. It meets the limits with a slack of one or more, and is safe with a harm of one or less."""

    slacks: tuple[float, ...]  # for each target, the decay over the needed one. The law's own poles count too
    harm: float  # the largest loss of decay over the harmless one

    @classmethod
    def joined(cls, verdicts: Sequence["Verdict"]) -> "Verdict":
        """Over several problems at once."""
        return cls(tuple(slack for each in verdicts for slack in each.slacks), max(each.harm for each in verdicts))

    @property
    def slack(self) -> float:
        return min(self.slacks)

    @property
    def safe(self) -> bool:
        return self.harm <= 1

    @property
    def harmful(self) -> bool:
        """Beyond what the estimate's own noise can make of a design that was safe."""
        return self.harm > 3

    @property
    def meets_limits(self) -> bool:
        return self.safe and self.slack >= 1


class Variant(NamedTuple):
    """A grid that the true one may be, with actuators that are stronger or weaker, and later or earlier."""

    grid: Dynamics
    gains: np.ndarray
    later_s: float


class Trial(NamedTuple):
    """A design on one variant."""

    poles: np.ndarray
    slacks: np.ndarray  # of each target
    harms: np.ndarray  # to each followed pole, and last to all the rest


def variants(problem: Problem, count: int, seed: int) -> list[Variant]:
    """The estimate, and then `count` draws in pairs that err in opposite ways. A model that is exact has no draws.

    The seed is fixed, so that the same data gives the same design. A tuner uses another seed than its judge.
    """
    model, random = problem.model, np.random.default_rng(seed)
    drawn = [Variant(model.grid, np.ones(len(model.actuators)), 0.0)]
    if len(model.grid.spread_root):
        errors = np.kron(random.standard_normal((count // 2, len(model.actuators) + 1)), [[1], [-1]])
        for grid, error in zip(model.grid.draws(count // 2, random), errors, strict=True):
            drawn.append(Variant(grid, 1 + model.gain_error * error[1:], DELAY_ERROR_S * error[0]))
    return drawn


class Judge:
    """It remembers each trial, so a verdict that was cut short can be finished later."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.work = 0  # the sum of the cubes of the orders of the loops solved so far
        self._trials: dict[str, dict[int, Trial]] = {}  # by the design's hash, and then by variant
        self._failures = np.zeros(DRAWS + 1)  # of each variant. The next design is likely to fail there too

    def nominal(self, design: Design) -> Verdict:
        """On the estimate alone."""
        return _verdict([self._trial(design, 0)], 0)

    def verdict(self, design: Design, risk: float = RISK, hasty: bool = False) -> Verdict:
        """On the estimate, and on all drawn grids but the worst `risk` of them.

        If `hasty`, it stops once the design cannot pass. The verdict then flatters it.
        """
        excused, trials = max(int(risk * (DRAWS + 1)) - 1, 0), [self._trial(design, 0)]
        for k in 1 + np.argsort(-self._failures[1 : len(self._variants)], kind="stable"):
            if hasty and not _verdict(trials, excused).meets_limits:
                break
            trials.append(self._trial(design, k))
        return _verdict(trials, excused)

    def poles(self, design: Design) -> np.ndarray:
        """All those of the closed loop, on the estimate."""
        return self._trial(design, 0).poles

    def moved_poles(self, design: Design) -> np.ndarray:
        """Where the design puts each of the followed poles. A target that splits counts by its weaker pole."""
        problem, closed = self.problem, self._trial(design, 0).poles
        opened, count = problem.model.grid.poles[problem.followed], len(problem.targets)
        after = matched(opened, closed, count)
        moved, rest = closed[after], np.delete(closed, after)
        for pole in rest[problem.in_band(rest)] if count else ():
            nearest = np.abs(opened[:count].imag - pole.imag).argmin()
            moved[nearest] = min(moved[nearest], pole, key=damping_ratios)
        return moved

    def delay_margin_s(self, design: Design) -> float:
        """Until one more pole is unstable. Those that are already may be spurious, and are not the law's doing."""
        model, delay_s = self.problem.model, self.problem.path.delay_s
        return delay_margin_s(
            model, design, delay_s, int(np.sum(closed_poles(model, design, delay_s).real > STILL_PER_S))
        )

    def margins(self, design: Design) -> Review:
        """A review with only the loops' responses and margins, which takes no trial."""
        problem, model, hertz = self.problem, self.problem.model, self.problem.hertz
        grid, s = model.between(design.inputs, design.actuators), 1j * math.tau * hertz
        delay = np.exp(-s * late_frames(problem.path.delay_s, model.rate_hz) / model.rate_hz)
        delivery = delay[:, None] * model.delivery(s)[:, model.columns(design.actuators)]
        units = {each.name: each.unit for each in problem.path.actuations}
        return Review.of(
            {name: units[name] for name in design.actuators},
            hertz,
            Filter.of(design, model).response(hertz, model.rate_hz),
            grid.response(hertz) * delivery[:, None],
            grid.ambient(hertz) if grid.noise_root.any() else None,
        )

    def review(self, design: Design) -> Review:
        """What an engineer signs: each mode before and after, every closed-loop pole in the band, and the margins."""
        problem, grid = self.problem, self.problem.model.grid
        modes = [
            ModeChange.of(grid.poles[k], grid.errors[k], closed, targeted=k in problem.targets)
            for k, closed in zip(problem.followed, self.moved_poles(design), strict=True)
            if k in problem.model.modes
        ]
        closed, (low_hz, high_hz) = self._trial(design, 0).poles, problem.limits.band_hz
        inside = (closed.imag >= math.tau * low_hz) & (closed.imag <= math.tau * high_hz)
        listed = np.flatnonzero(inside & (damping_ratios(closed) < REVIEWED_DAMPING))
        drawn = (self._trial(design, k).poles for k in range(len(self._variants)))
        ratios = np.sort(
            [
                damping_ratios(each[linear_sum_assignment(np.abs(closed[listed, None] - each) ** 2)[1]])
                for each in drawn
            ],
            axis=0,
        )
        worst = np.minimum(ratios[int(RISK * len(ratios)) - (len(ratios) > 1)], damping_ratios(closed[listed]))
        poles = [ClosedPole.of(pole, 100 * ratio) for pole, ratio in zip(closed[listed], worst, strict=True)]
        in_order = (tuple(sorted(each, key=lambda row: row.frequency_hz)) for each in (modes, poles))
        review = self.margins(design).model_copy(update=dict(zip(("modes", "poles"), in_order, strict=True)))
        data_s = problem.model.seconds if math.isfinite(problem.model.seconds) else None
        review = review.model_copy(update={"data_s": data_s, "probe": problem.model.probe})
        return with_watermark(review, ModelledLoop(problem.model, design), problem.path.actuations)

    @cached_property
    def _variants(self) -> list[Variant]:
        return variants(self.problem, DRAWS, seed=0)

    def _trial(self, design: Design, k: int) -> Trial:
        trials, model = self._trials.setdefault(design.digest, {}), self.problem.model
        if k not in trials:
            grid, gains, later_s = self._variants[k] if k else (model.grid, np.ones(len(model.actuators)), 0.0)
            rows, columns = model.rows(design.inputs), model.columns(design.actuators)
            law = Filter.of(design, model).arriving(model, columns, self.problem.path.delay_s + later_s)
            step = closed_step(grid, law._replace(c=gains[columns, None] * law.c), rows, columns)
            trials[k] = self._examined(grid, step)
            self.work += len(step) ** 3
            self._failures[k] += trials[k].harms.max() > 1 or trials[k].slacks.min() < 1
        return trials[k]

    def _examined(self, grid: Dynamics, step: np.ndarray) -> Trial:
        """The poles of one grid with the loop closed, held against the limits and against that grid's own poles."""
        problem, count, limit = self.problem, len(self.problem.targets), self.problem.limits.min_damping_pct / 100
        own = grid.indices_of(problem.model.grid.poles[problem.followed])
        opened, closed = grid.poles[own], poles_of(step, grid.step_s)
        after = matched(opened, closed, count)
        decays, needed = -closed[after].real, needed_decay(closed[after], problem.limits)
        lost, harmless = (closed[after] - opened).real, problem.harmless[problem.followed]
        losses = np.minimum(lost, AMPLE * needed - decays + harmless) / harmless
        if grid is not problem.model.grid:  # a pole that may be spurious says nothing by how it is drawn
            losses *= np.isin(problem.followed, problem.model.modes)

        # The rest are the law's own poles and the grid's well-damped ones. None may become a weak mode or a drift.
        rest, unfollowed = np.delete(closed, after), np.delete(grid.poles, own)
        swings, drifts = rest[rest.imag >= LOWEST_RAD_S], -rest[rest.imag < LOWEST_RAD_S].real
        own_swings = unfollowed[unfollowed.imag >= LOWEST_RAD_S]  # a drawn grid may have a weak one, with no law at all
        weakest = np.min(damping_ratios(own_swings), initial=AMPLE * limit)
        slowest = np.min(-unfollowed[unfollowed.imag < LOWEST_RAD_S].real, initial=DRIFT_PER_S)
        beside = swings[~problem.in_band(swings)] if count else swings  # those in the band count against the targets
        weakened = (weakest - damping_ratios(beside)) / (HARMLESS_SHARE * max(abs(weakest), limit / 2))
        harm = np.concatenate([weakened, (slowest - drifts) / (DRIFT_PER_S / 2)]).max(initial=0)
        if not count:
            return Trial(closed, np.full(1, np.inf), np.append(losses, harm))

        # A pole in the band that is slower than every target was has made the grid worse.
        near, slowest_before = rest[problem.in_band(rest)], np.append(opened[:count], own_swings).real.max()
        weak = near[damping_ratios(near) < limit]
        harm = np.max((weak.real - slowest_before) / harmless[:count].min(), initial=harm)
        slacks = np.minimum(decays[:count], _ringdown_decays(grid, step, own[:count])) / needed[:count]
        nearest = np.abs(near.imag[:, None] - opened[:count].imag).argmin(axis=1)
        np.minimum.at(slacks, nearest, -near.real / needed_decay(near, problem.limits))
        return Trial(closed, slacks, np.append(losses, harm))


def matched(opened: np.ndarray, closed: np.ndarray, targets: int) -> np.ndarray:
    """Which of the `closed` poles each of the `opened` has become. The first `targets` are meant to move left.

    Where close poles could be paired either way, a swap of their places counts as no loss.
    """
    shifts, leftwards = closed - opened[:, None], np.where(np.arange(len(opened)) < targets, 0.1, 1)
    return linear_sum_assignment(np.where(shifts.real < 0, leftwards[:, None], 4) * shifts.real**2 + shifts.imag**2)[1]


def _verdict(trials: Sequence[Trial], excused: int) -> Verdict:
    """From the estimate's trial and then the drawn grids', of which the `excused` worst do not count."""
    slacks, harms = trials[0].slacks, trials[0].harms
    if len(drawn := trials[1:]) > excused:
        # Whole grids are excused. If each target could excuse its own, the risk would grow with their number.
        counted = sorted((trial.slacks for trial in drawn), key=np.min)[excused:]
        slacks = np.min([slacks, *counted], axis=0)
        harms = np.maximum(harms, np.sort([trial.harms for trial in drawn], axis=0)[-1 - excused])
    return Verdict(tuple(slacks.tolist()), float(harms.max()))


def _ringdown_decays(grid: Dynamics, step: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """How fast each of these modes loses its own energy after a kick in its shape, under the closed loop's `step`.

    Good poles are not enough where few actuators share the work: a swing can pass to other modes and come back.
    """
    samples = max(round(RINGDOWN_STEP_S / grid.step_s), 1)
    stride, stride_s, (_, left, right) = np.linalg.matrix_power(step, samples), samples * grid.step_s, grid.eigen
    # A kick changes speeds and leaves the angles alone, so it comes at the phase where the signals cross zero.
    state, history = np.zeros((len(step), len(modes))), []
    state[: grid.order] = (right[:, modes] * np.exp(-0.5j * np.angle(np.sum(grid.shapes[:, modes] ** 2, axis=0)))).imag
    for _ in range(round(RINGDOWN_S / stride_s)):
        history.append(state[: grid.order])
        state = stride @ state
    energy = np.abs(np.einsum("mx,txm->tm", left[modes], np.array(history))) ** 2
    # After a tenth of the time the loop has taken hold. From then, exp(−2·decay·t) of the energy is left after t.
    remaining = np.cumsum(energy[: len(energy) // 10 - 1 : -1], axis=0)[::-1] + 1e-300
    period = np.clip(np.rint(math.tau / np.maximum(grid.poles[modes].imag, 1e-3) / stride_s), 1, len(remaining) // 2)
    return np.log(remaining[0] / remaining[period.astype(int), range(len(modes))]) / (2 * period * stride_s)
