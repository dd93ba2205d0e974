"""How soon is the loop closed on a healthy grid that turns unstable, and does it stay open on one that does not?

In simulated time, through the gateway's pipeline and analyst. The time that the design takes to compute is not in it.
"""

import argparse
import logging
import sys
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from wadc.controller.runtime.design import Actuation
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions, Forcing, LinearPlant
from wadc.gateway.simulation import Offline, site_for

RATE_HZ, WINDOW_S, WATCH_S, TARGET_S = 25, 120, 45, 12.0
HEALTHY: dict[str, Callable[[LinearPlant, np.random.Generator], None]] = {
    "left alone": lambda plant, random: None,
    "kicked": lambda plant, random: plant.kick(hertz=np.exp(random.uniform(-5.5, -2))),
    "forced at its mode": lambda plant, random: force(plant, random, random.uniform(0.53, 0.6)),
    "forced elsewhere": lambda plant, random: force(plant, random, random.uniform(0.2, 1.3)),
}


def force(plant: LinearPlant, random: np.random.Generator, hertz: float) -> None:
    plant.forcing = Forcing(str(random.choice(plant.names)), hertz, np.exp(random.uniform(0, 3.5)))


def seconds_to_close(seed: int, change: Callable[[LinearPlant, np.random.Generator], None]) -> float:
    grid = load_grid("two-area-pss")
    site = site_for(
        grid.machines, [Actuation(name, -29, 29, 0.05) for name in grid.names], estimator={"window_s": WINDOW_S}
    )
    plant = LinearPlant(grid, Conditions(rate_hz=RATE_HZ), seed)
    loop = Offline(site, plant, grid.nominal_hz)
    loop.history(WINDOW_S)
    loop.run(3)
    change(plant, np.random.default_rng(seed))
    changed_s = loop.time_s
    while loop.time_s - changed_s < WATCH_S:
        loop.run(0.2)
        if loop.pipeline.supervisor.in_loop:
            return loop.time_s - changed_s
    return np.inf


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    logging.disable()
    threadpool_limits(1)
    seeds, unstable = range(options.first_seed, options.first_seed + options.seeds), load_grid("two-area-unstable")
    times_s = [seconds_to_close(seed, lambda plant, random: plant.become(unstable)) for seed in seeds]
    print(f"turns unstable: in the loop after {np.median(times_s):.1f} s at the median", np.sort(times_s).round(1))
    closings = 0
    for name, change in HEALTHY.items():
        closed = sum(np.isfinite(seconds_to_close(seed, change)) for seed in seeds)
        print(f"healthy and {name}: the loop closed on {closed} of {len(seeds)} seeds", flush=True)
        closings += closed
    return bool(closings or np.median(times_s) > TARGET_S)


if __name__ == "__main__":
    sys.exit(main())
