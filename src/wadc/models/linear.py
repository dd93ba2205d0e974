"""A model from a grid's linearised equations, which are taken as exact."""

from collections.abc import Sequence

import numpy as np

from wadc.models.dynamics import Dynamics
from wadc.models.model import Model, Signal


def linear_model(
    a: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
    d: np.ndarray | None,
    signals: Sequence[Signal],
    actuators: Sequence[str],
    rate_hz: float,
    lags_s: Sequence[float],
    dead_times_s: Sequence[float],
) -> Model:
    """x′ = a·x + b·delivered, and the signals, with rates as their angles, are c·x + d·delivered.

    The lags become states of the grid: a PMU on a bus sees what is delivered at that instant, and not a frame's mean.
    """
    count, order = len(actuators), len(a) + len(actuators)
    quickness = np.diag(1 / np.maximum(lags_s, 0.01 / rate_hz))
    system = np.zeros((order + len(c), order + count))
    system[: len(a), :order] = np.hstack([a, b])
    system[len(a) : order, len(a) :] = np.hstack([-quickness, quickness])
    system[order:, :order] = np.hstack([c, np.zeros((len(c), count)) if d is None else d])
    grid = Dynamics.sampled(system, order, 1 / rate_hz)
    return Model(
        tuple(signals),
        tuple(actuators),
        rate_hz,
        grid,
        modes=grid.swinging,
        scales=np.ones(len(c)),
        setpoint_scales=np.ones(count),
        lags_s=np.zeros(count),
        dead_times_s=np.array(dead_times_s, dtype=float),
    )
