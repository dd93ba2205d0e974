"""Tunes the law's weights: the least uncertain loop that meets the requirements, or comes nearest to them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from wadc.controller.design.loop import Filter
from wadc.controller.design.shaping.constraints import Constraints, Requirements, Strictness
from wadc.models.model import about_mean
from wadc.models.probed.swing_level import plain_spectrum

SHAPE_ERROR = 0.2  # of each signal, over their rms: what a change of the operating point may do
OUTSIDE = 6.0  # the weight of the loop's uncertainty away from the targets
CROWDED_HZ, AMONG_LOCAL = (0.8, 1.5), 20.0  # and where local modes may hide from the model
ROUGH_STEPS, EXACT_STEPS = 7, 9
FIRST_DAMPING, SETTLED = 20.0, 0.01
MOST_ROWS = 150
DAMPED = 1.3  # the targets' decay over their goals, in the closed loop whose spectrum the cost is taken on


class Cost:
    """A loop's variance at a frequency is the ambient setpoint's spectrum over the probe's. Its integral is the cost,
    which so keeps down both the effort and the spillover that the model cannot see.

    `to_weights` is [actuators, weights × signals, unknowns], for unknowns whose squared norm is that cost.
    """

    def __init__(self, cases: Sequence[Requirements]) -> None:
        self.cases, first = cases, cases[0]
        free = linalg.orth(about_mean(first.signals)) / first.scales[:, None]
        cost = np.mean([_cost(case, free) for case in cases], axis=0)
        whitening = np.linalg.inv(np.linalg.cholesky(cost + 1e-9 * np.diag(np.diag(cost)))).T
        of_unknowns = np.kron(np.eye(first.basis.shape[1]), free) @ whitening
        self.to_weights = first.setpoint_scales[:, None, None] * of_unknowns
        self._slopes = np.concatenate([_decay_slopes(case) for case in cases], axis=1) @ self.to_weights
        self._wanted = np.concatenate([np.maximum(case.goals + case.poles.real, 0.1 * case.goals) for case in cases])

    def first_order(self, chosen: Sequence[int]) -> np.ndarray:
        """The cheapest unknowns that would meet the targets' goals, if all were linear and nothing else counted."""
        slopes = np.hstack(list(self._slopes[list(chosen)]))
        weight = 1e4 / np.linalg.norm(slopes)  # so that a goal counts for far more than the cost
        return _solve(weight * self._wanted, weight * slopes)


def _cost(case: Requirements, free: np.ndarray) -> np.ndarray:
    """The cost as a quadratic form, in each weight of each `free` combination of the signals."""
    scales, poles, hertz, basis = case.scales, case.poles, case.hertz[case.wide], case.basis[case.wide]
    damped = case.grid.moved(case.problem.targets, 1j * poles.imag - DAMPED * case.goals)
    ambient = damped.ambient(hertz)
    shape = plain_spectrum(hertz, case.problem.limits.band_hz[1]) ** 2
    shape /= np.trapezoid(shape, hertz)
    driven = np.sum(np.abs(damped.response(hertz) * case.setpoint_scales) ** 2, axis=2) * shape[:, None]
    power = np.mean((np.einsum("fss->fs", ambient).real + driven) / scales**2, axis=1)
    ambient = ambient + SHAPE_ERROR**2 * power[:, None, None] * np.diag(scales**2)
    outside = (hertz < 0.8 * poles.imag.min() / math.tau) | (hertz > 1.15 * poles.imag.max() / math.tau)
    local = (hertz > CROWDED_HZ[0]) & (hertz < CROWDED_HZ[1])
    counts = np.where(outside, np.where(local, AMONG_LOCAL, OUTSIDE), 1) * np.gradient(hertz) / shape
    pairs = counts[:, None, None] * basis[:, :, None] * basis[:, None].conj()
    cost = np.tensordot(pairs, free.T @ ambient @ free, (0, 0)).real.transpose(0, 2, 1, 3)
    return cost.reshape(len(cost) * free.shape[1], -1)


def _decay_slopes(case: Requirements) -> np.ndarray:
    """How each target's decay rises with each weight, with the loop open: [actuators, targets, weights × signals]."""
    grid, targets = case.grid, case.problem.targets
    shifts = np.einsum("tw,st,ta->atws", case.basis[: len(targets)], grid.shapes[:, targets], grid.drives[targets])
    return -shifts.real.reshape(len(shifts), len(targets), -1)


class Linearised(NamedTuple):
    merit: float  # the cost and the squared lacks
    lack: np.ndarray
    slopes: np.ndarray  # how the lacks fall with the unknowns


class LawTuning:
    """One set of actuators, as indices into the path's. It starts roughly tuned, which is enough for `shortfall`."""

    def __init__(self, cost: Cost, chosen: Sequence[int]) -> None:
        self.chosen, self._cases, first = list(chosen), cost.cases, cost.first_order(chosen)
        self._to_weights = np.linalg.norm(first) * cost.to_weights[self.chosen]
        # A response does not show on which side of the axis its pole is, so a growing mode is first moved across.
        growing = max(case.poles.real.max() for case in self._cases) > -0.02
        self._unknowns = first / np.linalg.norm(first) * (0.8 if growing else 0.0)
        self._minimise(Strictness(), exact=False, steps=ROUGH_STEPS)
        self.shortfall = max(case.shortfall(self.chosen, self._weights(self._unknowns)) for case in self._cases)

    def refined(self, strictness: Strictness) -> Filter:
        self._minimise(strictness, exact=True, steps=EXACT_STEPS)
        return self._cases[0].filters.law(self._weights(self._unknowns))

    def _weights(self, unknowns: np.ndarray) -> np.ndarray:
        flat = self._to_weights @ unknowns.reshape(len(self.chosen), -1, 1)
        return flat.reshape(len(self.chosen), -1, len(self._cases[0].signals))

    def _linearised(self, x: np.ndarray, strictness: Strictness, exact: bool) -> Linearised:
        ends = np.cumsum([len(case.poles) for case in self._cases])
        goals = np.split(np.broadcast_to(strictness.goals, ends[-1]), ends[:-1])
        parts = [
            case.on(self.chosen, self._weights(x), strictness._replace(goals=own), exact)
            for case, own in zip(self._cases, goals, strict=True)
        ]
        constraints = Constraints(*(np.concatenate(each) for each in zip(*parts, strict=True)))
        lack, basis, by_law = (each[np.argsort(-constraints.lack)[:MOST_ROWS]] for each in constraints)
        by_weight = np.einsum("pas,pw->apws", by_law, basis).real
        slopes = by_weight.reshape(len(self.chosen), len(lack), self._to_weights.shape[1]) @ self._to_weights
        return Linearised(_merit(x, constraints.lack), lack, np.hstack(list(slopes)))

    def _minimise(self, strictness: Strictness, exact: bool, steps: int) -> None:
        """Levenberg and Marquardt's method, with a quadratic programme for each step."""
        x, damping = self._unknowns, FIRST_DAMPING
        now = self._linearised(x, strictness, exact)
        for _ in range(steps):
            anchor, root = x * damping / (1 + damping), math.sqrt(1 + damping)
            tried = anchor + _solve(now.lack + now.slopes @ (x - anchor), now.slopes / root) / root
            promised = now.merit - _merit(tried, now.lack - now.slopes @ (tried - x))
            if promised * (1 + damping) < SETTLED * now.merit:
                break
            then = self._linearised(tried, strictness, exact)
            gained = now.merit - then.merit
            damping *= 0.3 if gained > 0.6 * promised else 1 if gained > 0.2 * promised else 5
            if gained > 0:
                x, now = tried, then
        self._unknowns = x


def _merit(x: np.ndarray, lack: np.ndarray) -> float:
    return float(x @ x + np.sum(np.maximum(lack, 0) ** 2))


def _solve(lack: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The x that minimises |x|² + |max(lack − slopes·x, 0)|², by the dual, which is non-negative least squares."""
    if not len(lack):
        return np.zeros(slopes.shape[1])
    root = np.linalg.cholesky(slopes @ slopes.T + np.eye(len(lack)))
    return slopes.T @ optimize.nnls(root.T, np.linalg.solve(root, lack), maxiter=50 * len(lack))[0]
