"""Refines a model's states by the prediction-error method.

An autoregression forgets what is older than its memory, so it gives too much damping to a mode that the signals show
only faintly. The predictor x⁺ = F·x + K·channels + B·setpoints has no such bound, and is tuned here to the data itself.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from wadc.models.dynamics import simulate

STEPS = 25  # more lower the misfit a little, and the model's error not at all
MOST_WORK = 2e9  # steps × samples × states², so that the longest probe is fitted in seconds too
SLOWEST, BARRIER = 0.97, 50.0  # a root of F beyond the first costs up to half the second, in log-likelihood
RIDGE = 1e-9


class Prediction(NamedTuple):
    states: np.ndarray
    errors: np.ndarray  # whitened
    seen: np.ndarray  # from the states to the whitened channels
    misfit: float  # the negative log-likelihood, but for a constant


def likeliest_states(
    states: np.ndarray, channels: np.ndarray, setpoints: np.ndarray, rows: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """From a first guess of the `states`. Only the `rows` count, each by its weight."""
    order, inputs, row_weights = states.shape[1], np.hstack([channels, setpoints]), np.zeros((len(states), 1))
    row_weights[rows, 0] = weights

    def predict(predictor: np.ndarray) -> Prediction:
        """`predictor` is [F, K, B]. The way from the states to the channels follows by least squares."""
        states = simulate(predictor[:, :order], inputs @ predictor[:, order:].T)
        known, wanted = np.hstack([states, setpoints]) * row_weights, channels * row_weights
        outputs = np.linalg.solve(_gram(known), known.T @ wanted)
        errors = wanted - known @ outputs
        whitener = np.linalg.inv(np.linalg.cholesky(errors.T @ errors / len(rows)))
        misfit = -len(rows) * np.log(np.diag(whitener)).sum()
        return Prediction(states, errors @ whitener.T, whitener @ outputs[:order].T, misfit)

    given = (np.hstack([states, inputs]) * row_weights)[rows[:-1]]
    from_given = np.linalg.inv(np.linalg.cholesky(_gram(given)))
    start = (states[rows[:-1] + 1] * weights[:-1, None]).T @ given @ from_given.T @ from_given
    start[:, :order] *= min(SLOWEST / np.abs(np.linalg.eigvals(start[:, :order])).max(), 1)
    first = predict(start)
    # The unknowns are scaled so that each moves the prediction about as much, or the search would crawl.
    visible = linalg.solve_discrete_lyapunov(start[:, :order].T, first.seen.T @ first.seen)
    to_step = np.linalg.inv(np.linalg.cholesky(visible + RIDGE * np.trace(visible) * np.eye(order))).T

    def predictor_of(unknowns: np.ndarray) -> np.ndarray:
        return start + to_step @ unknowns.reshape(order, -1) @ from_given

    def cost(unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        predictor, slopes = predictor_of(unknowns), np.zeros_like(start)
        roots, right = np.linalg.eig(predictor[:, :order])
        excess = np.maximum(np.abs(roots) - SLOWEST, 0) / (1 - SLOWEST)
        outward = BARRIER / (1 - SLOWEST) * excess * np.exp(-1j * np.angle(roots))
        value, slopes[:, :order] = BARRIER * excess @ excess / 2, (right * outward @ np.linalg.inv(right)).real.T
        if excess.max() < 1:  # an unstable predictor would overflow
            now = predict(predictor)
            adjoint = simulate(predictor[:, :order].T, (now.errors * row_weights @ now.seen)[::-1])[::-1]
            value, slopes = value + now.misfit - first.misfit, slopes - adjoint.T @ np.hstack([now.states, inputs])
        return value, (to_step.T @ slopes @ from_given.T).ravel()

    steps = min(STEPS, math.ceil(MOST_WORK / (len(states) * order**2)))
    options = {"maxiter": steps, "maxfun": 2 * steps}
    found = optimize.minimize(cost, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options)
    return predict(predictor_of(found.x)).states


def _gram(columns: np.ndarray) -> np.ndarray:
    return columns.T @ columns + RIDGE * len(columns) * np.eye(columns.shape[1])
