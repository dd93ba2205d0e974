"""A state-space model from the covariance of stacked samples: canonical variates, refined by prediction error."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from wadc.estimator.signals.screening import with_ridge

# The first steps take out the subspace fit's bias. Later ones only fit noise with the weakest states.
ITERATIONS = 6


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


def refine(model: StateSpace, covariance: np.ndarray) -> StateSpace:
    """Lowers log det Σ, which is to raise the Gaussian likelihood.

    The predictor x⁺ = F·x + K·y, F = A − K·C, starts from the model's own state and runs over the rest of the stack.
    """
    problem = _Likelihood(model, covariance)
    order, width = model.k.shape
    start, options = np.zeros(order * (order + 2 * width)), {"maxiter": ITERATIONS}
    best = optimize.minimize(problem.cost_and_gradient, start, jac=True, method="L-BFGS-B", options=options)
    f, k, c = problem.matrices(best.x)
    last = problem.predictors(f, k)[-1]
    error = np.hstack([-c @ last, np.eye(width)])
    from_past = np.hstack([last[:, :order] @ model.from_past, last[:, order:]])
    states = last @ problem.covariance[:-width, :-width] @ last.T
    return StateSpace(f + k @ c, k, c, from_past, states, error @ problem.covariance @ error.T)


class _Likelihood:
    """In coordinates about the given model in which the cost's curvature is near 1 in every direction."""

    def __init__(self, model: StateSpace, covariance: np.ndarray) -> None:
        self._model = model
        (order, width), past = model.k.shape, model.from_past.shape[1]
        self._steps = (len(covariance) - past) // width - 1
        # The samples before the first state count only through it, which halves the work.
        rows = np.vstack([model.from_past @ covariance[:past], covariance[past:]])
        self.covariance = np.hstack([rows[:, :past] @ model.from_past.T, rows[:, past:]])
        self._f = model.a - model.k @ model.c
        self._output_scale = np.linalg.cholesky(model.innovation_covariance)
        self._input_scale = np.linalg.inv(self._output_scale)
        seen, observability = self._input_scale @ model.c, np.zeros((order, order))
        for _ in range(self._steps):
            observability += seen.T @ seen
            seen = seen @ self._f
        strength, directions = np.linalg.eigh(observability)
        self._state_scale = directions / np.sqrt(abs(strength) + 1e-3)

    def matrices(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        order, width = self._model.k.shape
        for_a, for_k, for_c = np.split(step.reshape(order, -1), [order, order + width], axis=1)
        k_change = self._state_scale @ for_k @ self._input_scale
        f = self._f + self._state_scale @ for_a - k_change @ self._model.c
        return f, self._model.k + k_change, self._model.c + self._output_scale @ for_c.T

    def predictors(self, f: np.ndarray, k: np.ndarray) -> list[np.ndarray]:
        """The state after each step, as a map from the first state and the samples since."""
        maps = [np.eye(len(f))]
        for _ in range(self._steps):
            maps.append(np.concatenate([f @ maps[-1], k], axis=1))
        return maps

    def cost_and_gradient(self, step: np.ndarray) -> tuple[float, np.ndarray]:
        f, k, c = self.matrices(step)
        width, (*earlier_maps, last) = len(c), self.predictors(f, k)
        error = np.hstack([-c @ last, np.eye(width)])
        correlation = error @ self.covariance
        innovations = with_ridge(correlation @ error.T)
        pull = -np.linalg.inv(innovations) @ correlation[:, :-width]
        by_c, back = pull @ last.T, c.T @ pull
        by_f, by_k = np.zeros_like(f), np.zeros_like(k)
        for earlier in reversed(earlier_maps):
            by_k += back[:, -width:]
            by_f += back[:, :-width] @ earlier.T
            back = f.T @ back[:, :-width]
        by_k = (by_k - by_f @ self._model.c.T) @ self._input_scale.T
        gradient = np.hstack([self._state_scale.T @ by_f, self._state_scale.T @ by_k, by_c.T @ self._output_scale])
        return 0.5 * np.linalg.slogdet(innovations)[1], gradient.ravel()
