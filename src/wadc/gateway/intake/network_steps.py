"""Tells a short circuit or a switching from bad data: the network steps the voltage at many stations at once.

A PMU that fails is alone, and a clock that jumps moves no magnitude.
"""

import math

import numpy as np

from wadc.gateway.messages.instant import VOLTS_IM, VOLTS_RE
from wadc.support.jit import jit

FEWEST_WITNESSES, WITNESS_SHARE = 2, 0.25  # of the stations, at which the magnitude must step
STEP_SIGMAS, LEAST_STEP = 8.0, 0.002  # beyond a magnitude's course, as a share of it; the same for an angle, in rad
NOISE_MEMORY_S = 2.0
SUDDEN_STEP = 0.05  # of a magnitude in one frame
STILL_STEPPING_PER_S, LEAST_STILL_STEPPING = 0.45, 0.01  # a PMU's filter spreads a step over some frames
DIP, TOUCHED = 0.1, 0.03  # of the voltage before: at one station it makes a dip, and at each a part in it
LONGEST_S, RECOVERY = 0.8, 0.25  # steps and dips may fill so long, and each calm second gives so much of it back

MAGNITUDE, CHANGE, VARIANCE, BUS_ANGLE, BEFORE, DEEPEST = range(6)  # for each station
STATION_COLUMNS = 6
SINCE_STEP_S, SINCE_DIP_S, BUSY_S, DEPTH, DEEPEST_STATION = range(5)  # for the grid


def calm_grid() -> np.ndarray:
    return np.array([math.inf, math.inf, 0.0, 0.0, 0.0])


@jit
def is_stepping(
    values: np.ndarray,
    trusted: np.ndarray,
    speed_rad_s: np.ndarray,
    angle_jumps: bool,
    period_s: float,
    stations: np.ndarray,
    grid: np.ndarray,
) -> bool:
    """Whether this frame lies in a step or a dip, so that its change of angle is no speed."""
    stepping = grid[SINCE_STEP_S] == 0
    stations_seen, witnesses, largest, turned = _steps(values, trusted, speed_rad_s, period_s, stepping, stations)
    if witnesses < max(FEWEST_WITNESSES, WITNESS_SHARE * stations_seen):
        stepping = False
    elif stepping:
        stepping = angle_jumps or largest > max(STILL_STEPPING_PER_S * period_s, LEAST_STILL_STEPPING)
    else:
        stepping = angle_jumps or (turned and largest > SUDDEN_STEP)
    dipping = (stepping or grid[DEPTH] > 0) and _dips(trusted, stations, grid)
    stepping = (stepping or dipping) and grid[BUSY_S] < LONGEST_S
    grid[BUSY_S] = grid[BUSY_S] + period_s if stepping else max(grid[BUSY_S] - RECOVERY * period_s, 0.0)
    if stepping and grid[BUSY_S] >= LONGEST_S:
        grid[BUSY_S] *= 2  # this is no fault that clears: the tests of each station take over for some seconds
    grid[SINCE_STEP_S] = 0.0 if stepping else grid[SINCE_STEP_S] + period_s
    grid[SINCE_DIP_S] = 0.0 if stepping and dipping else grid[SINCE_DIP_S] + period_s
    if not stepping:
        grid[DEPTH] = 0.0
        for station in stations:
            station[BEFORE], station[DEEPEST] = station[MAGNITUDE], 0.0
    elif not dipping:
        grid[DEPTH] = 0.0
    return stepping


@jit
def _steps(
    values: np.ndarray,
    trusted: np.ndarray,
    speed_rad_s: np.ndarray,
    period_s: float,
    stepping: bool,
    stations: np.ndarray,
) -> tuple[int, int, float, bool]:
    """How many stations are trusted, at how many of them the magnitude leaves its course, its largest change there,
    and whether an angle steps with it.
    """
    seen, witnesses, largest, turned = 0, 0, 0.0, False
    for m, station in enumerate(stations):
        station[BUS_ANGLE] += speed_rad_s[m] * period_s
        if not trusted[m]:
            continue
        seen += 1
        volts = complex(values[m, VOLTS_RE], values[m, VOLTS_IM])
        magnitude, angle = abs(volts), math.atan2(volts.imag, volts.real)
        change = (magnitude - station[MAGNITUDE]) / max(magnitude, station[MAGNITUDE], 1e-30)
        surprise, noise = abs(change - (0.0 if stepping else station[CHANGE])), math.sqrt(station[VARIANCE])
        least = max(STEP_SIGMAS * noise, LEAST_STEP)
        if surprise > least and station[MAGNITUDE] > 0:
            turn = angle - station[BUS_ANGLE]
            witnesses, largest = witnesses + 1, max(largest, abs(change))
            turned = turned or abs(turn - math.tau * np.rint(turn / math.tau)) > least
        station[VARIANCE] += period_s / NOISE_MEMORY_S * (min(surprise, least / 2) ** 2 - station[VARIANCE])
        station[CHANGE] = change if station[MAGNITUDE] > 0 else 0.0
        station[MAGNITUDE], station[BUS_ANGLE] = magnitude, angle
    return seen, witnesses, largest, turned


@jit
def _dips(trusted: np.ndarray, stations: np.ndarray, grid: np.ndarray) -> bool:
    """A dip lasts until half its stations are half way back, since the faulted one may never be."""
    touched = down = 0
    for m, station in enumerate(stations):
        if trusted[m] and station[BEFORE] > 0:
            depth = 1 - station[MAGNITUDE] / station[BEFORE]
            station[DEEPEST] = max(station[DEEPEST], depth)
            touched += station[DEEPEST] > TOUCHED
            down += station[DEEPEST] > TOUCHED and depth > station[DEEPEST] / 2
            if station[DEEPEST] > max(grid[DEPTH], DIP):
                grid[DEPTH], grid[DEEPEST_STATION] = station[DEEPEST], m
    return bool(grid[DEPTH] > 0 and 2 * down > touched)
