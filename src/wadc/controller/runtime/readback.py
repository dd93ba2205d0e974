"""An actuator's lag and dead time, from its readback during a probe. The watch on its following needs them."""

import math
from typing import NamedTuple

import numpy as np
import scipy  # its parts load on first use, which only the worker makes

from wadc.controller.runtime.design import Actuation

LAGS_S = np.concatenate([[0.0], np.geomspace(0.02, 5, 30)])
DEAD_TIMES_S = np.arange(0, 2.01, 0.01)
MOST_READINGS, LEAST_READINGS = 600, 20
WORST_ERROR = 0.5  # rms, over that of the command: well inside what would trip the loop


class Following(NamedTuple):
    lag_s: float
    dead_time_s: float
    fault: str = ""


def fit_following(
    actuation: Actuation,
    tolerance: float,
    time_s: np.ndarray,
    setpoints: np.ndarray,
    read_s: np.ndarray,
    read: np.ndarray,
) -> Following:
    """readback = e^(−s·dead time)/(1 + s·lag)·setpoint. A row for each frame: its mean setpoint and last reading."""
    fresh = np.unique(read_s, return_index=True)[1]
    during = np.isfinite(read) & (read_s > time_s[0]) & (read_s < time_s[-1])
    fresh = fresh[during[fresh]][-MOST_READINGS:]
    if len(fresh) < LEAST_READINGS:
        return Following(actuation.lag_s, actuation.dead_time_s, f"only {len(fresh)} readbacks came")
    read_s, read, period_s = read_s[fresh], read[fresh], float(np.median(np.diff(time_s)))
    fits = []
    for lag_s in LAGS_S.tolist():
        kept = math.exp(-period_s / max(lag_s, 1e-6))
        expected = np.interp(
            read_s - DEAD_TIMES_S[:, None], time_s, scipy.signal.lfilter([1 - kept], [1, -kept], setpoints)
        )
        errors = np.sqrt(np.mean((expected - read) ** 2, axis=1))
        best = int(errors.argmin())
        fits.append((float(errors[best]), lag_s, float(DEAD_TIMES_S[best]), float(expected[best].std())))
    error, lag_s, dead_time_s, size = min(fits)
    if error <= max(WORST_ERROR * size, min(tolerance, size / math.sqrt(2))):
        return Following(round(lag_s, 3), round(dead_time_s, 3))
    asked, unit = np.interp(read_s, time_s, setpoints).std(), actuation.unit
    fault = f"its readback does not follow: it is {error:.2g} {unit} rms off a command of {asked:.2g} {unit} rms"
    return Following(lag_s, dead_time_s, fault)
