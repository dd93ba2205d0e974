"""How often `wadc test-actuator` judges rightly, on simulated grids: python -m benchmarks.actuator_test [--runs N]."""

import argparse
from dataclasses import replace

import numpy as np

from wadc.controller.runtime.design import Actuation
from wadc.controller.runtime.probe import FADE_S
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.gateway.actuator_test.acceptance import judge
from wadc.gateway.actuator_test.response import Trial
from wadc.gateway.actuator_test.signal import peak_for, probe_for, tones_hz
from wadc.gateway.simulation import START_S, site_for

GRIDS = ("two-area", "two-area-pss", "ieee68")
FAULTS = ("reversed", "0.1 s more dead time", "0.4 times the gain", "twice the gain", "dead", "at another generator")
TEST_S, READBACKS_HZ = 30, 10


def site_of(grid, name, inertia_factor, lag_s, dead_time_s):
    """With one actuator, and inertias that are all wrong by this factor."""
    machine = grid.machines[grid.names.index(name)]
    limit_mw = 0.005 * machine.inertia_s * machine.rating_mva
    believed = [replace(each, inertia_s=inertia_factor * each.inertia_s) for each in grid.machines]
    return site_for(believed, [Actuation(name, -limit_mw, limit_mw, lag_s, dead_time_s)])


def trial_of(plant, actuator, at, gain):
    """The actuator delivers `gain` times its setpoint at the generator `at`, and reads back as if all were well."""
    rate_hz, driven = plant.rate_hz, np.array(plant.names) == at
    probe = probe_for([actuator], {actuator.name: peak_for(actuator)}, 0, TEST_S, rate_hz)
    ticks = np.arange(round(probe.end_s * rate_hz))
    times_s, sent_mw = START_S + (ticks + 1) / rate_hz, np.array([probe.setpoints(t / rate_hz)[0] for t in ticks])
    steps = [(*plant.step(gain * mw * driven)[:2], plant.delivered_mw[driven].item()) for mw in sent_mw]
    volts, amperes, delivered_mw = map(np.array, zip(*steps, strict=True))
    readbacks = np.c_[times_s, delivered_mw / (gain or 1)][:: round(rate_hz / READBACKS_HZ)]
    begin_s = START_S + FADE_S
    conditions = tones_hz(actuator, rate_hz), rate_hz, plant.nominal_hz, begin_s, begin_s + TEST_S
    return Trial(*conditions, readbacks, times_s, sent_mw, volts, amperes)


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
    site = site_of(grid, name, random.uniform(0.85, 1.15), lag_s, dead_time_s)
    gain = {"0.4 times the gain": 0.4, "twice the gain": 2.0, "dead": 0.0}.get(fault, 1.0)
    at = other if fault == "at another generator" else name
    (actuator,) = site.actuators
    return judge(site, actuator, trial_of(LinearPlant(grid, truth, seed), actuator, at, gain))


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
