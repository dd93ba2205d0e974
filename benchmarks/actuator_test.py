"""How often `wadc test-actuator` judges rightly, on simulated grids: python -m benchmarks.actuator_test [--runs N]."""

import argparse

import numpy as np

from tests.gateway.actuator_test.probing import probe_plant, site_for
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.gateway.actuator_test.acceptance import judge

GRIDS = ("two-area", "two-area-pss", "ieee68")
FAULTS = ("reversed", "0.1 s more dead time", "0.4 times the gain", "twice the gain", "dead", "at another generator")


def verdict_on(grid, seed, fault):
    random = np.random.default_rng(seed)
    name, other = map(str, random.choice(grid.names, 2, replace=False))
    lag_s, dead_time_s = random.uniform(0.02, 0.15), float(random.choice([0.0, 0.1]))
    truth = Conditions(
        rate_hz=float(random.choice([30, 60])),
        pmu_noise=10 ** random.uniform(-4, -3.3),
        lag_s=lag_s,
        dead_time_s=dead_time_s + 0.1 * (fault == "0.1 s more dead time"),
        reversed_actuators=(name,) if fault == "reversed" else (),
    )
    site = site_for(grid, name, inertia_factor=random.uniform(0.85, 1.15), lag_s=lag_s, dead_time_s=dead_time_s)
    gain = {"0.4 times the gain": 0.4, "twice the gain": 2.0, "dead": 0.0}.get(fault, 1.0)
    at = other if fault == "at another generator" else name
    return judge(site, site.actuators[0], probe_plant(LinearPlant(grid, truth, seed), site, at=at, gain=gain))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=12, help="draws for each row")
    runs, grids = parser.parse_args().runs, [load_grid(name) for name in GRIDS]
    for fault in ("", *FAULTS):
        verdicts = [verdict_on(grids[seed % len(grids)], seed, fault) for seed in range(runs)]
        passed = sum(not verdict.faults for verdict in verdicts)
        target = "none" if fault else "all"
        print(f"| actuator test: {fault or 'sound'} | {passed} pass | {runs} draws | {passed / runs:.2f} | {target} |")
        if not fault:
            found = [verdict.measured for verdict in verdicts if "gain" in verdict.measured]
            errors = [(each["gain"] - 1, each["phase_lag_deg"] - each["expected_phase_lag_deg"]) for each in found]
            gain, degrees = np.sqrt(np.mean(np.square(errors), axis=0))
            print(f"| its rms error | gain {100 * gain:.0f} %, phase at 1 Hz {degrees:.1f}° | the true values | | |")


if __name__ == "__main__":
    main()
