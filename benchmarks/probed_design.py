"""The time from the end of a probe to a judged design, beside one least-squares fit of the regression's size.

python -m benchmarks.probed_design: 48 or more machines where the 145-bus system is in ../shared, or else `ieee68`.
"""

import sys
import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.design import LARGE_GRID
from benchmarks.harness.field import HISTORY_S, LIMITS, PROBE_S, FieldSite
from wadc.emulator.grids import Grid, load_grid
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.emulator.tables import rows

PMUS, BATTERIES, LIMIT_MW, SEEDS = 14, 5, 300, 3
REGRESSION = (4500, 560)


def field_grid() -> Grid:
    """With PMUs at the buses of the largest machines, and batteries at the first of those."""
    grid = load_grid(LARGE_GRID if LARGE_GRID.exists() else "ieee68")
    machines = rows(grid.model["generators"]["GEN"])
    buses = [machines[k]["bus"] for k in np.argsort(-grid.dynamics.stored_mws)[:PMUS]]
    batteries = [["name", "bus", "limit_mw"], *([f"BATTERY-{bus}", bus, LIMIT_MW] for bus in buses[:BATTERIES])]
    pmus = [["name", "bus"], *([f"PMU-{bus}", bus] for bus in buses)]
    return Grid(grid.name, grid.model | {"pmus": pmus, "actuators": {"battery": batteries}})


def main() -> None:
    threadpool_limits(1)
    grid, times_s = field_grid(), []
    for seed in range(SEEDS):
        site = FieldSite(LinearPlant(grid, Conditions(rate_hz=30), seed), delay=3)
        site.probe(LIMITS, seed)
        began_s = time.process_time()
        site.fit()
        plan = site.plan()
        times_s.append(time.process_time() - began_s)
        if plan.design is None:
            sys.exit(f"no design from seed {seed}: {plan.reason}")

    given = np.random.default_rng(0).standard_normal(REGRESSION)
    began_s = time.process_time()
    np.linalg.lstsq(given, given[:, :PMUS])
    floor_s, median_s = time.process_time() - began_s, float(np.median(times_s))
    print(
        f"| identify and design, {len(grid.names)} machines, {PMUS} PMUs, {BATTERIES} actuators, "
        f"{HISTORY_S + PROBE_S} s | {median_s:.2f} s (slowest of {SEEDS} seeds: {max(times_s):.2f} s) | one "
        f"`numpy.linalg.lstsq` of the fit's size: {floor_s:.2f} s | {median_s / floor_s:.0f} times | under 5 s |"
    )


if __name__ == "__main__":
    main()
