"""Judges a design by its closed-loop poles and margins, on the probed model and on others that the data allows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle

import numpy as np
from scipy.optimize import linear_sum_assignment

from wadc.controller.design.loop import Path
from wadc.controller.design.probed.dynamics import MOST_DAMPING, SampledModel, s_plane
from wadc.controller.design.probed.loop import LevelLaw, closed_step, late_frames, ringdown_decays
from wadc.controller.design.probed.model import ProbedModel
from wadc.controller.design.probed.window import washout
from wadc.controller.design.verdict import DRIFT_PER_S, HARMLESS_SHARE, LOWEST_RAD_S, Verdict, needed_decay
from wadc.controller.runtime.design import Design
from wadc.controller.runtime.review import ModeChange, Review, frequencies_hz
from wadc.estimator.modes import Limits

# Each grid's gain in turn, and how much later its setpoints arrive. The estimate itself comes first.
VARIANTS = ((1, 0), (0.85, 0), (1.15, 0.02), (0.9, -0.02), (1.2, 0), (0.9, 0.02), (1.1, -0.02), (1, 0.03), (1, 0))
PAIRS, WIDER = 8, 1.25  # of drawn grids, and their errors over the model's own: some sites' are twice those of others
RISKED_SHARE, HARMLESS_PER_S = 0.75 * HARMLESS_SHARE, 0.002  # the true grid may be worse than all that are drawn
LOCAL_HZ, LOCAL_SHARE = 0.85, 0.5 * HARMLESS_SHARE
WELL_DAMPED = 1.8  # times the limit. Such a pole is not followed, and only may not become a weak one
AMPLE = 1.15  # a mode that keeps this much of the needed decay has come to no harm, whatever it lost


@dataclass(frozen=True, eq=False)
class Problem:
    """`grid` is the model as it is now. `targets` index its poles that are to meet the limits."""

    model: ProbedModel
    grid: SampledModel
    targets: np.ndarray
    doubts: np.ndarray  # of each target's decay, in 1/s: what tracking has added to the model's own error
    limits: Limits
    path: Path

    @cached_property
    def modes(self) -> np.ndarray:
        """The poles that are followed into the closed loop: the targets, and then the other oscillations."""
        swinging = self.grid.swinging
        swinging = swinging[_ratios(self.grid.poles[swinging]) < WELL_DAMPED * self.limits.min_damping_pct / 100]
        others = swinging[(self.grid.poles[swinging].imag >= LOWEST_RAD_S) & ~np.isin(swinging, self.targets)]
        return np.concatenate([self.targets, others]).astype(int)

    @cached_property
    def local(self) -> np.ndarray:
        """Which of `modes` are local ones. Those crowd, so one pole of the model may stand for several."""
        return self.grid.poles[self.modes].imag > math.tau * LOCAL_HZ

    @cached_property
    def harmless(self) -> np.ndarray:
        """The decay that each of `modes` may lose. One that may be spurious may lose more."""
        decays = np.abs(self.grid.poles[self.modes].real)
        clear = np.isin(self.modes, [*self.grid.clear, *self.targets])
        shares = np.where(self.local, LOCAL_SHARE, RISKED_SHARE)
        return np.where(clear, shares * decays + HARMLESS_PER_S, np.maximum(decays, 0.2) / 2)

    @cached_property
    def hertz(self) -> np.ndarray:
        return frequencies_hz(self.grid.poles[self.grid.swinging], 0.499 / self.grid.step_s)

    def in_band(self, poles: np.ndarray) -> np.ndarray:
        """Which of these are oscillations that the limits apply to."""
        low_hz, high_hz = self.limits.band_hz
        return (poles.imag >= math.tau * low_hz) & (poles.imag <= math.tau * high_hz) & (_ratios(poles) < MOST_DAMPING)

    def matched(self, opened: np.ndarray, closed: np.ndarray) -> np.ndarray:
        """Which of the `closed` poles each of `modes`, at `opened`, has become."""
        apart = opened[:, None] - closed
        across = np.where(np.arange(len(opened)) < len(self.targets), 0.1, 1)  # the targets are meant to move left
        return linear_sum_assignment(across[:, None] * apart.real**2 + apart.imag**2)[1]

    def indices(self, inputs: Sequence[str], actuators: Sequence[str]) -> tuple[list[int], list[int]]:
        names = [signal.name for signal in self.model.signals]
        return [names.index(name) for name in inputs], [self.model.actuators.index(name) for name in actuators]


class ModelJudge:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def nominal(self, design: Design) -> Verdict:
        return Verdict.of(*self._try(self.problem.grid, design))

    def worst(self, design: Design) -> Verdict:
        return Verdict.over([self._try(grid, design, *each) for grid, each in zip(self._grids, cycle(VARIANTS))])

    def moved_poles(self, design: Design) -> np.ndarray:
        """Where the design puts each of the problem's modes. A target that splits counts by its weaker pole."""
        problem, closed = self.problem, self._poles(self._step(self.problem.grid, design))
        opened, count = problem.grid.poles[problem.modes], len(problem.targets)
        after = problem.matched(opened, closed)
        moved, rest = closed[after], np.delete(closed, after)
        for pole in rest[problem.in_band(rest)] if count else ():
            nearest = np.abs(opened[:count].imag - pole.imag).argmin()
            moved[nearest] = min(moved[nearest], pole, key=_ratios)
        return moved

    def review(self, design: Design) -> Review:
        problem, hertz = self.problem, self.problem.hertz
        grid = problem.grid.of(problem.model.signals, *problem.indices(design.inputs, design.actuators))
        delay = np.exp(-1j * math.tau * hertz * late_frames(problem.path.delay_s, design.rate_hz) / design.rate_hz)
        moves = enumerate(zip(grid.poles[problem.modes], self.moved_poles(design), strict=True))
        shown = [*problem.grid.clear, *problem.targets]
        units = {each.name: each.unit for each in problem.path.actuations}
        return Review.of(
            (ModeChange.of(*poles, k < len(problem.targets)) for k, poles in moves if problem.modes[k] in shown),
            {name: units[name] for name in design.actuators},
            hertz,
            self._level_law(design).response(hertz, design.rate_hz),
            grid.response(hertz) * delay[:, None, None],
            grid.ambient(hertz) / np.abs(washout(hertz, grid.step_s))[:, None, None] ** 2,
        )

    @cached_property
    def _grids(self) -> list[SampledModel]:
        """The seed is fixed, so that the same data gives the same design."""
        return [self.problem.grid, *self.problem.grid.draws(PAIRS, np.random.default_rng(0), WIDER)]

    def _level_law(self, design: Design) -> LevelLaw:
        rates = {signal.name for signal in self.problem.model.signals if signal.is_rate}
        of_angles = design.rate_hz * (design.b - np.linalg.solve(design.a, design.b))
        return LevelLaw(design.a, np.where([name in rates for name in design.inputs], of_angles, design.b), design.c)

    def _step(self, grid: SampledModel, design: Design, gain: float = 1, later_s: float = 0) -> np.ndarray:
        model, law = self.problem.model, self._level_law(design)
        rows, columns = self.problem.indices(design.inputs, design.actuators)
        b, c = law.b @ np.eye(len(model.signals))[rows], gain * np.eye(len(model.actuators))[:, columns] @ law.c
        late = late_frames(self.problem.path.delay_s + later_s, model.rate_hz)
        return closed_step(grid, LevelLaw(law.a, b, c).thinned(model.frames, late))

    def _poles(self, step: np.ndarray) -> np.ndarray:
        roots = np.linalg.eigvals(step)
        return s_plane(roots[roots.imag >= 0], self.problem.grid.step_s)

    def _try(self, grid: SampledModel, design: Design, gain: float = 1, later_s: float = 0) -> tuple[np.ndarray, float]:
        """Each target's slack on one grid, and the harm."""
        problem, count = self.problem, len(self.problem.targets)
        own = linear_sum_assignment(np.abs(problem.grid.poles[problem.modes, None] - grid.poles) ** 2)[1]
        step = self._step(grid, design, gain, later_s)
        opened, closed = grid.poles[own], self._poles(step)
        after = problem.matched(opened, closed)
        decays, needed = -closed.real, needed_decay(closed, problem.limits)
        ample = AMPLE * needed[after] - decays[after] + problem.harmless
        losses = np.minimum(-opened.real - decays[after], ample) / problem.harmless

        # The rest are the law's own poles and the grid's well-damped ones. None may become a weak mode or a drift.
        rest, unmatched = np.delete(closed, after), np.delete(grid.poles, own)
        swings, drifts = rest[rest.imag >= LOWEST_RAD_S], -rest[rest.imag < LOWEST_RAD_S].real
        own_swings = unmatched[unmatched.imag >= LOWEST_RAD_S]  # a drawn grid may have a weak one, with no law at all
        weakest = np.min(_ratios(own_swings), initial=AMPLE * problem.limits.min_damping_pct / 100)
        slowest = np.min(-unmatched[unmatched.imag < LOWEST_RAD_S].real, initial=DRIFT_PER_S)
        beside = swings[~problem.in_band(swings)] if count else swings  # those in the band count against the targets
        weakened = (weakest - _ratios(beside)) / (HARMLESS_SHARE * max(abs(weakest), 0.05))
        weak = swings[_ratios(swings) < problem.limits.min_damping_pct / 100]
        unsettled = (weak.real - np.append(opened[:count], own_swings).real.max()) / HARMLESS_PER_S if count else []
        harm = np.concatenate([losses, weakened, unsettled, (slowest - drifts) / (DRIFT_PER_S / 2)]).max(initial=0)

        if not count:
            return np.full(1, np.inf), float(harm)
        slowest_decays = np.minimum(decays[after[:count]], ringdown_decays(grid, step, own[:count]))
        slacks = (slowest_decays - problem.doubts) / needed[after[:count]]
        near = rest[problem.in_band(rest)]
        nearest = np.abs(near.imag[:, None] - opened[:count].imag).argmin(axis=1)
        np.minimum.at(slacks, nearest, -near.real / needed_decay(near, problem.limits))
        return slacks, float(harm)


def _ratios(poles: np.ndarray) -> np.ndarray:
    return -poles.real / np.abs(poles)
