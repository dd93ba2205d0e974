"""What an engineer would do with the true model of a field site: choose a band, and tune the usual fixed design."""

import math
from dataclasses import replace

import numpy as np
from scipy import signal

from benchmarks.harness.field import LIMITS
from benchmarks.harness.truth import Truth, hertz
from wadc.controller.design.problem import DesignSettings, needed_decay
from wadc.controller.runtime.design import Actuation, Design
from wadc.estimator.modes import Limits

FIXED_GOAL, WASHOUT_S, LOW_PASS_HZ = 1.5, 10.0, 3.0  # the goal is over the needed decay
AUTHORITY, GAP = 2.0, 1.06
MAX_GAIN = DesignSettings().max_gain


def critical(poles: np.ndarray, limits: Limits) -> np.ndarray:
    inside = (hertz(poles) >= limits.band_hz[0]) & (hertz(poles) <= limits.band_hz[1])
    return inside & (-poles.real < needed_decay(poles, limits))


def band_within_reach(truth: Truth, actuations: list[Actuation]) -> Limits | None:
    """The band as an engineer would set it from a planning model: up to the gap below the first weak mode that the
    actuators cannot reach. None if that leaves no weak mode.

    A mode is within reach if all of them, at the greatest gain and in the best phase, could add AUTHORITY times the
    decay that it lacks.
    """
    poles, shapes, drives = truth.residues()
    added = np.abs(drives) @ [each.maximum for each in actuations] * MAX_GAIN * np.abs(shapes).max(axis=0) / math.tau
    lacking = needed_decay(poles, LIMITS) + poles.real
    weak = np.flatnonzero((lacking > 0) & (hertz(poles) >= LIMITS.band_hz[0]))
    weak = weak[np.argsort(poles.imag[weak])]
    reached = np.logical_and.accumulate(critical(poles[weak], LIMITS) & (added[weak] >= AUTHORITY * lacking[weak]))
    weak_hz = np.append(hertz(poles[weak]), np.inf)
    gaps = np.flatnonzero(reached & (weak_hz[1:] > GAP * weak_hz[:-1]))
    if not len(gaps):
        return None
    return replace(LIMITS, band_hz=(LIMITS.band_hz[0], min(float(weak_hz[gaps[-1] :][:2].mean()), LIMITS.band_hz[1])))


def fixed_design(truth: Truth, actuations: list[Actuation], limits: Limits) -> Design | None:
    """Gain · washout · low-pass · two lead-lags, on the frequency difference that sees the weakest mode best."""
    poles, shapes, drives = truth.residues()
    if not critical(poles, limits).any():
        return None
    mode = np.argmin(np.where(critical(poles, limits), -poles.real / np.abs(poles), np.inf))
    pole, differences = poles[mode], shapes[:, mode, None] - shapes[:, mode]
    pair = np.unravel_index(np.abs(differences).argmax(), differences.shape)
    actuator = np.argmax(np.abs(drives[mode]) * [each.maximum for each in actuations])
    zeros, lags = [0.0], [-1 / WASHOUT_S, -math.tau * LOW_PASS_HZ]

    def shift() -> complex:
        """Of the pole, for a unit gain."""
        return differences[pair] * drives[mode, actuator] * np.prod(pole - zeros) / np.prod(pole - lags)

    lead = math.remainder(-np.angle(shift()), math.pi) / 2  # of each stage; the gain's sign does the rest
    ratio = math.sqrt((1 + math.sin(lead)) / (1 - math.sin(lead)))
    zeros, lags = [*zeros, *[-pole.imag / ratio] * 2], [*lags, *[-pole.imag * ratio] * 2]
    gain = (-FIXED_GOAL * needed_decay(pole, LIMITS) - pole.real) / shift().real
    per_hertz = abs(gain * shift() / drives[mode, actuator]) * math.tau / np.abs(shapes[:, mode]).max()
    gain *= min(1, MAX_GAIN * actuations[actuator].maximum / per_hertz)
    a, b, c, d, _ = signal.cont2discrete(signal.zpk2ss(zeros, lags, gain), 1 / truth.rate_hz, "bilinear")
    inputs = tuple(truth.stations[k] for k in pair)
    return Design((truth.actuators[actuator],), inputs, truth.rate_hz, a, b * [1, -1], c, d * [1, -1])
