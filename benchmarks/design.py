"""The time from ambient speeds to a judged default design, beside one eigenvalue problem of the loop's size.

python -m benchmarks.design [GRID]: by default the 50 machines of the 145-bus system in ../shared, or else `ieee68`.
"""

import sys
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from wadc.controller.design.planner import design_from_ambient
from wadc.controller.design.problem import DesignSettings
from wadc.controller.runtime.design import Actuation
from wadc.emulator.fleet import actuator_limits_mw
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.estimator.modes import DEFAULT_LIMITS
from wadc.estimator.signals.machines import angle_speed_rad_s, rotor_angle_rad

LARGE_GRID = Path(__file__).resolve().parents[2] / "shared/grids/ieee145-classical.json"
RATE_HZ, WINDOW_S, DELAY_S, SEEDS = 30, 600, 0.02, 5


def main() -> None:
    threadpool_limits(1)
    grid = load_grid(sys.argv[1] if len(sys.argv) > 1 else LARGE_GRID if LARGE_GRID.exists() else "ieee68")
    actuations = [Actuation(name, -mw, mw, 0.05) for name, mw in zip(grid.names, actuator_limits_mw(grid), strict=True)]
    reactance_ohm = [machine.reactance_ohm for machine in grid.machines]
    times_s = []
    for seed in range(SEEDS):
        volts, amperes, _ = LinearPlant(grid, Conditions(rate_hz=RATE_HZ), seed).run(WINDOW_S)
        speed_rad_s = angle_speed_rad_s(rotor_angle_rad(volts, amperes, reactance_ohm), RATE_HZ)
        began_s = time.process_time()
        plan = design_from_ambient(
            speed_rad_s, grid.machines, actuations, RATE_HZ, grid.nominal_hz, DEFAULT_LIMITS, DELAY_S, DesignSettings()
        )
        times_s.append(time.process_time() - began_s)
        if plan.design is None:
            sys.exit(f"no design from seed {seed}: {plan.reason}")

    order = 3 * len(grid.names)
    matrices = np.random.default_rng(0).standard_normal((20, order, order))
    began_s = time.process_time()
    np.linalg.eigvals(matrices)
    floor_s, median_s = (time.process_time() - began_s) / len(matrices), float(np.median(times_s))
    print(
        f"| estimate and default design, {len(grid.names)} machines, {WINDOW_S} s | {median_s:.2f} s "
        f"(slowest of {SEEDS} seeds: {max(times_s):.2f} s) | the eigenvalues of one matrix of order {order}: "
        f"{1000 * floor_s:.1f} ms | {median_s / floor_s:.0f} times | under 2 s |"
    )


if __name__ == "__main__":
    main()
