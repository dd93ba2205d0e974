"""Are a model's stated errors its true ones? Random sites of both kinds, each model held against its true grid.

A ratio of one means that they are. The factors that calibrate the errors were set on other seeds than the default.
"""

import argparse
import logging
import math
import sys

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness.field import LIMITS, FieldSite
from benchmarks.harness.random_grids import FAMILIES, RATE_HZ, draw_grid
from benchmarks.harness.truth import Truth
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.emulator.random_sites import random_field_plant
from wadc.estimator.modes import DEFAULT_LIMITS
from wadc.estimator.signals.machines import angle_speed_rad_s, rotor_angle_rad
from wadc.models.machines.model import RotorActuator
from wadc.models.machines.source import MachineSource
from wadc.models.model import Model, about_mean
from wadc.models.source import Samples

HERTZ, WINDOW_S = np.linspace(0.25, 1.0, 30), 300
HONEST = 0.5, 2.0  # the marks, for the median site


def from_machines(seed: int) -> tuple[Model | None, Truth]:
    grid = draw_grid(FAMILIES[seed % len(FAMILIES)], np.random.default_rng(seed))
    plant = LinearPlant(grid, Conditions(rate_hz=RATE_HZ), seed)
    volts, amperes, _ = plant.run(WINDOW_S)
    speeds = angle_speed_rad_s(rotor_angle_rad(volts, amperes, [m.reactance_ohm for m in grid.machines]), RATE_HZ)
    pushing = [RotorActuator(name, name, lag_s, 0.0) for name, lag_s in zip(grid.names, plant.lag_s, strict=True)]
    source = MachineSource(grid.machines, pushing, RATE_HZ, grid.nominal_hz, WINDOW_S, DEFAULT_LIMITS.band_hz[1])
    source.push(Samples(0.0, speeds, *np.zeros((2, *speeds.shape))))
    return source.update(WINDOW_S, grid.names, (), ()).model, Truth.of(plant, 0.0)


def from_a_probe(seed: int) -> tuple[Model | None, Truth]:
    site = FieldSite(random_field_plant(seed), delay=2)
    site.probe(LIMITS, seed)
    return site.probing.fit().model, site.truth()


def ratios(model: Model, truth: Truth) -> tuple[float, float]:
    """True errors over stated ones, as an rms: of the response across the band, and of the weak modes' poles."""
    shift = np.exp(1j * math.tau * HERTZ / truth.rate_hz)[:, None, None] * np.eye(len(truth.a))
    true = truth.c @ np.linalg.solve(shift - truth.a, truth.b[None]) + truth.d
    true = true[:, [truth.stations.index(name) for name in model.names]][
        ..., [*map(truth.actuators.index, model.actuators)]
    ]
    errors = about_mean(model.signals) @ (model.response(HERTZ) - true)
    stated = model.between(model.names, model.actuators).response_variances(HERTZ)
    poles, pole_errors = model.grid.poles[model.swings], model.grid.errors[model.swings]
    weak = (poles.imag < math.tau * HERTZ[-1]) & (-poles.real < 0.1 * np.abs(poles))
    misses = np.abs(poles[weak, None] - truth.poles()).min(axis=1) / (math.sqrt(2) * pole_errors[weak])
    return math.sqrt(np.mean(np.abs(errors) ** 2 / stated)), math.sqrt(np.mean(misses**2)) if weak.any() else math.nan


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=60)
    parser.add_argument("--first-seed", type=int, default=50000)
    options = parser.parse_args()
    logging.disable()
    threadpool_limits(1)
    print(
        "| model from | sites | response: median, 10 % and 90 % of sites | weak modes' poles |\n" + "| --- " * 4 + "|"
    )
    honest = True
    for name, draw in (("machine data", from_machines), ("a probe", from_a_probe)):
        drawn = map(draw, range(options.first_seed, options.first_seed + options.draws))
        found = [ratios(model, truth) for model, truth in drawn if model]
        spread = np.nanquantile(found, [0.5, 0.1, 0.9], axis=0).T
        print(
            f"| {name} | {len(found)} | "
            + " | ".join("{:.1f}, {:.1f} to {:.1f}".format(*each) for each in spread)
            + " |"
        )
        honest &= bool(((spread[:, 0] > HONEST[0]) & (spread[:, 0] < HONEST[1])).all())
    return not honest


if __name__ == "__main__":
    sys.exit(main())
