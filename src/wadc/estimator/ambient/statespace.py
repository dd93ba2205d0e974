"""Canonical variate analysis: a state-space model and its order from the covariance of stacked samples."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from wadc.estimator.signals.usable import with_ridge


@dataclass(frozen=True)
class StateSpace:
    """x⁺ = A·x + K·e and y = C·x + e, with innovations e. The state is `from_past`·[y of the samples before]."""

    a: np.ndarray
    k: np.ndarray
    c: np.ndarray
    from_past: np.ndarray
    state_covariance: np.ndarray
    innovation_covariance: np.ndarray


@dataclass(frozen=True)
class Poles:
    """A model's oscillations, one of each conjugate pair."""

    poles: np.ndarray  # in 1/s
    errors: np.ndarray  # the standard deviation of each one's real part, and of its imaginary part
    swings: np.ndarray  # [outputs, poles], complex rms


def canonical_variates(covariance: np.ndarray, width: int, past: int, future: int, rows: int) -> StateSpace | None:
    """The states are the combinations of the past that are most correlated with the future.

    Akaike's criterion on those canonical correlations sets how many there are; None if it finds only white noise.
    """
    now, end = past * width, (past + future) * width
    root_past = linalg.cholesky(covariance[:now, :now], lower=True)
    root_future = linalg.cholesky(covariance[now:end, now:end], lower=True)
    cross = linalg.solve_triangular(root_past, covariance[:now, now:end], lower=True)
    cross = linalg.solve_triangular(root_future, cross.T, lower=True)
    squared, directions = np.linalg.eigh(cross @ cross.T)
    squared, directions = np.clip(squared[::-1], 1e-15, 1 - 1e-15), directions[:, ::-1]
    orders = np.arange(1, len(squared) + 1)
    criterion = rows * np.cumsum(np.log1p(-squared)) + 2 * orders * (end - orders)
    if criterion.min() >= 0:
        return None
    order = orders[np.argmin(criterion)]
    variates = cross.T @ directions[:, :order] / np.sqrt(squared[:order])
    from_past = linalg.solve_triangular(root_past, variates, lower=True, trans="T").T

    following, present = slice(width, now + width), slice(now, now + width)
    a = from_past @ covariance[following, :now] @ from_past.T
    c = covariance[present, :now] @ from_past.T
    innovations = with_ridge(covariance[present, present] - c @ c.T)
    k = np.linalg.solve(innovations, (from_past @ covariance[following, present] - a @ c.T).T).T
    return StateSpace(a, k, c, from_past, np.eye(order), innovations)


def oscillations(model: StateSpace, rate_hz: float, rows: int) -> Poles:
    """For a root μ with left and right vectors w and v, var μ = (w·K·Σ·Kᵀ·wᴴ)·(vᴴ·X⁻¹·v)/rows."""
    roots, right = np.linalg.eig(model.a)
    upper = roots.imag > 0
    left, right, roots = np.linalg.inv(right)[upper], right[:, upper], roots[upper]

    def variance(vectors: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        return abs(np.sum(vectors @ covariance * vectors.conj(), axis=1))

    stirred = variance(left @ model.k, model.innovation_covariance)
    confounded = variance(right.T, np.linalg.inv(with_ridge(model.state_covariance)))
    errors = np.sqrt(stirred * confounded / (2 * rows)) * rate_hz / abs(roots)
    poles = np.log(roots + 0j) * rate_hz
    # That is first order. Two poles that nearly coincide part only as the square root of a disturbance.
    nearest = np.min(abs(poles - poles[:, None]) + np.diag(np.full(len(poles), np.inf)), axis=1, initial=np.inf)
    errors = np.minimum(errors, np.sqrt(errors * nearest / 2))
    return Poles(poles, errors, model.c @ right * np.sqrt(2 * variance(left, model.state_covariance)))
