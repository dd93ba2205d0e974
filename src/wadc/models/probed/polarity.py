"""Notices within seconds that an actuator acts the opposite way to the probed model.

The swing alone takes long to show it, and a grid that has lost damping looks the same. But the PMUs also see an
actuator through the network, so the model predicts the signals well with one sign of its setpoints and not the other.
"""

from collections.abc import Collection

import numpy as np

from wadc.models.model import Model
from wadc.models.predictor import Predictor
from wadc.models.window import ProbeWindow

WARM_S, JUDGED_S = 10.0, 6.0
DISTRUST = 0.05
REVERSED_EFFECT = (-1.6, -0.55)  # over the modelled one
MOST_EFFECT_ERROR = 0.2
MOST_MISFIT = 1.1  # a kick, a forcing or a changed grid leaves far more unexplained, whatever the sign


def reversed_actuators(
    model: Model, window: ProbeWindow, columns: list[int], inputs: Collection[str], now_s: float
) -> list[str]:
    """`columns` are those of the model's actuators in the window, and `inputs` the signals to judge by."""
    rows = [k for k, signal in enumerate(model.signals) if signal.name in inputs]
    series = window.series([model.signals[k] for k in rows], now_s - WARM_S - JUDGED_S).of(columns)
    judged = round(JUDGED_S / series.step_s)
    acting = np.flatnonzero(series.moved[-judged:].any(axis=0))
    if len(series.good) < 2 * judged or not series.good[-judged:].all() or not len(acting):
        return []
    grid = model.between([model.names[k] for k in rows], model.actuators)
    predictor = Predictor(grid, model.scales[rows], DISTRUST)

    def innovations(setpoints: np.ndarray) -> np.ndarray:
        return predictor.run(series.signals, setpoints)[1][-judged:].ravel()

    # They are linear in each actuator's effect, which is 1 as modelled.
    modelled, each = innovations(series.setpoints), np.arange(len(columns))
    parts = np.column_stack([innovations(series.setpoints * (each != k)) - modelled for k in acting])
    covariance = np.linalg.inv(parts.T @ parts + 1e-9 * np.eye(len(acting)))
    changes = covariance @ parts.T @ modelled
    if np.mean((modelled - parts @ changes) ** 2) > MOST_MISFIT:
        return []
    return [
        model.actuators[k]
        for k, change, variance in zip(acting, changes, np.diag(covariance), strict=True)
        if REVERSED_EFFECT[0] < 1 + change < REVERSED_EFFECT[1] and variance < MOST_EFFECT_ERROR**2
    ]
