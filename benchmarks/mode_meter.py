"""The mode meter's speed: its accumulator beside recomputing in NumPy, and an estimate beside nfoursid's."""

import math
import time

import numpy as np
import pandas as pd
from nfoursid.nfoursid import NFourSID
from scipy import signal
from threadpoolctl import threadpool_limits

from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.estimator import Mode, ModeMeter
from wadc.estimator.signals.accumulator import LagAccumulator
from wadc.estimator.signals.machines import angle_speed_rad_s, rotor_angle_rad

RATE_HZ = 60
N4SID_HZ, N4SID_BLOCK_ROWS = 5, 10


def rotor_speeds(grid, volts, amperes, rate_hz):
    angles = rotor_angle_rad(volts, amperes, [machine.reactance_ohm for machine in grid.machines])
    return angle_speed_rad_s(angles, rate_hz)[1:]


def n4sid(speeds, rate_hz, weights, order):
    """On speeds about the centre of inertia."""
    swings = speeds - (speeds @ weights)[:, None]
    table = pd.DataFrame(signal.resample_poly(swings, 1, round(rate_hz / N4SID_HZ), axis=0)).rename(columns=str)
    fit = NFourSID(table, output_columns=list(table), num_block_rows=N4SID_BLOCK_ROWS)
    fit.subspace_identification()
    poles = np.log(np.linalg.eigvals(fit.system_identification(rank=order)[0].a) + 0j) * N4SID_HZ
    return [Mode.from_pole(pole) for pole in poles if 0.1 < pole.imag / math.tau < 2 and -pole.real < 0.35 * abs(pole)]


def median_s(work, runs):
    work()
    times_s = []
    for _ in range(runs):
        began_s = time.process_time()
        work()
        times_s.append(time.process_time() - began_s)
    return float(np.median(times_s))


def accumulator_us(window, channels=16, lags=16, block=25):
    """A sample's cost as the meter pushes them, and that of the same sums from scratch."""
    samples = np.random.default_rng(0).standard_normal((window, channels))
    accumulator = LagAccumulator(channels, lags, window)
    accumulator.push(samples)
    blocks = np.split(samples[:1500], 1500 // block)
    sliding_s = median_s(lambda: [accumulator.push(each) for each in blocks], 15) / 1500
    afresh_s = median_s(lambda: [samples[: window - k].T @ samples[k:] for k in range(lags)], 15)
    return 1e6 * sliding_s, 1e6 * afresh_s


def estimate_s(speeds, machines):
    """Five more seconds of frames into a full window of 300 s, and a new estimate."""
    meter = ModeMeter([machine.name for machine in machines], RATE_HZ, 300, machines=machines)
    meter.push(0, speeds[: 300 * RATE_HZ])
    starts = iter(range(300 * RATE_HZ, len(speeds), 5 * RATE_HZ))

    def update():
        start = next(starts)
        for first in range(start, start + 5 * RATE_HZ, RATE_HZ // 2):
            meter.push(first / RATE_HZ, speeds[first : first + RATE_HZ // 2])
        assert meter.estimate().ready

    return median_s(update, 11)


def main():
    (short_us, short_afresh_us), (long_us, long_afresh_us) = accumulator_us(1500), accumulator_us(18_000)
    print(
        f"| accumulator, per sample, 16 channels and 16 lags | {short_us:.1f} µs for 300 s, {long_us:.1f} µs for 1 h "
        f"| recomputing in NumPy: {short_afresh_us:.0f} and {long_afresh_us:.0f} µs "
        f"| {long_us / short_us:.2f} times for 12 times the window | independent of the window's length |"
    )
    grid = load_grid("ieee68")
    volts, amperes, _ = LinearPlant(grid, Conditions(rate_hz=RATE_HZ), 1).run(365)
    speeds = rotor_speeds(grid, volts, amperes, RATE_HZ)
    own_s = estimate_s(speeds, grid.machines)
    peer_s = median_s(lambda: n4sid(speeds[: 300 * RATE_HZ], RATE_HZ, grid.linearise().weights, 26), 3)
    print(
        f"| a new ambient estimate, 16 machines, 300 s | {1e3 * own_s:.0f} ms "
        f"| `nfoursid` at order 26: {1e3 * peer_s:.0f} ms | {peer_s / own_s:.1f} times faster | 5 times faster |"
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
