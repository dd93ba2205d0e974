from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment, minimize

from tests.controller.springs import LIMITS, NOMINAL_HZ, RATE_HZ, Springs, slack
from wadc.controller.design.placement import gains, spillover
from wadc.controller.design.planner import design_from_ambient
from wadc.controller.design.problem import DesignSettings

DELAY_S = 0.1


def local_decay(springs, design):
    """The local modes' mean decay rate with the loop closed, over that with it open."""
    local, closed = springs.poles[2:], springs.closed_poles(design, DELAY_S)
    return np.mean(closed[linear_sum_assignment(np.abs(local[:, None] - closed))[1]].real / local.real)


def test_local_modes_gain_damping_in_spite_of_wrong_inertias(monkeypatch):
    gained = []
    for seed in range(4):
        springs = Springs(areas=3, seed=seed)
        speed_rad_s, errors = springs.run(300)[0], 1 + 0.3 * springs.random.uniform(-1, 1, 6)
        machines = [replace(m, inertia_s=m.inertia_s * e) for m, e in zip(springs.machines, errors, strict=True)]
        given = speed_rad_s, machines, springs.actuations, RATE_HZ, NOMINAL_HZ, LIMITS, DELAY_S, DesignSettings()
        made = []

        def remembered(bare, *rest, made=made):
            made.append((spillover.with_spillover_damped(bare, *rest), bare))
            return made[-1][0]

        monkeypatch.setattr(gains, "with_spillover_damped", remembered)
        design = design_from_ambient(*given).design
        bare = next(bare for damped, bare in made if damped.digest == design.digest)
        assert slack(springs.closed_poles(design, DELAY_S)) > 1
        assert np.abs(design.b.sum(axis=1)).max() < 1e-9 * np.abs(design.b).max()  # deaf to the common frequency
        gained.append(local_decay(springs, design) - local_decay(springs, bare))
    assert min(gained) > -0.01 and np.mean(gained) > 0.03  # it acts only where a mode would lose


def test_the_least_loss_is_what_a_general_optimiser_finds():
    random = np.random.default_rng(0)
    losses, effect = random.standard_normal(60), random.standard_normal((60, 8))

    def cost(x):
        return np.sum(np.maximum(losses + effect @ x, 0) ** 2) + spillover.PRICE**2 * x @ x

    assert cost(spillover._least_loss(losses, effect)) == pytest.approx(minimize(cost, np.zeros(8)).fun, rel=1e-3)
