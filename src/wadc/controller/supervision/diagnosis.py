"""The test that opens the loop: whether the evidence excludes every sound loop, and if so, what has gone wrong."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from wadc.controller.supervision.evidence import Gains, Misfits
from wadc.controller.supervision.modelled_loop import ModelledLoop
from wadc.controller.supervision.supervisor import Cause

# What still counts as sound. The first of each pair is for a measured path, and the second for one from machine data,
# which takes an actuator to push the rotor itself: a battery on the station's bus shows a third of that at first.
LEAST_GAINS = (0.5, 0.2)  # of the modelled response
MOST_MISFITS = (0.3, 0.7)  # the rms error of the loop's response, over that response
MOST_LAG_RAD = math.pi / 4  # at the fastest mode that is damped: the phase margin that a design keeps

SUSPICIOUS_SIGMAS = 3.0
SAME_SHAPE = 0.25  # of the modelled response: a faulty device leaves no more of it unexplained


class Diagnosis(NamedTuple):
    """Of one actuator, from one stretch of data."""

    gain: float  # of its response, at the delay that fits best
    later_s: float
    error: float  # of `gain`
    sigmas: float  # by which the data speaks against every sound actuator; below zero, for one
    cause: Cause  # NONE unless the data is clear on it

    def borne_out_by(self, latest: "Diagnosis") -> "Diagnosis":
        """With no cause if the latest data shows another: half sound and half reversed would pass for dead."""
        same = abs(abs(self.gain) - abs(latest.gain)) < SUSPICIOUS_SIGMAS * latest.error
        return self if same else self._replace(cause=Cause.NONE)


def threshold(risk: float, freedom: np.ndarray) -> np.ndarray:
    """In standard errors: chance goes beyond it with this probability."""
    return np.asarray(-special.stdtrit(freedom, risk))


def diagnose(loop: ModelledLoop, found: Gains, risk: float) -> list[Diagnosis]:
    """Holds the likeliest faulty actuator against the likeliest sound one, which has LEAST_GAINS or more, in time."""
    least, in_time = least_gain(loop), on_time(loop, found)
    diagnoses = []
    for k, (gains, errors) in enumerate(zip(found.gains, found.errors, strict=True)):
        sound = _likelihoods(gains, errors, least, np.inf)[in_time].max()
        faulty = _likelihoods(gains, errors, np.where(in_time, -np.inf, 0), np.where(in_time, least, np.inf))
        sigmas = math.copysign(math.sqrt(abs(faulty.max() - sound)), faulty.max() - sound)
        best = int((np.where(in_time, np.abs(gains), gains) / errors).argmax())
        gain, error, cause = float(gains[best]), float(errors[best]), Cause.NONE
        if sigmas > threshold(risk, found.freedom[k]):
            cause = _cause(loop, gain, not in_time[best], float(np.abs(found.leftovers[k]).max()), error)
        diagnoses.append(Diagnosis(gain, float(found.delays_s[best]), error, sigmas, cause))
    return diagnoses


def least_gain(loop: ModelledLoop) -> float:
    return LEAST_GAINS[not loop.is_measured]


def on_time(loop: ModelledLoop, found: Gains) -> np.ndarray:
    """Which of the delays a sound actuator may have."""
    fastest_hz = max(loop.design.modes_hz, default=1.0)
    return np.abs(found.delays_s) <= max(MOST_LAG_RAD / (math.tau * fastest_hz), 1.01 * np.ptp(found.delays_s[:2]))


def _likelihoods(gains: np.ndarray, errors: np.ndarray, lowest: ArrayLike, highest: ArrayLike) -> np.ndarray:
    """Twice the log likelihood of the likeliest gain in this range, over that of no response at all."""
    return np.asarray((gains**2 - (gains - np.clip(gains, lowest, highest)) ** 2) / errors**2)


def _cause(loop: ModelledLoop, gain: float, is_late: bool, leftover: float, error: float) -> Cause:
    """A faulty device gives the modelled response whole, reversed or late, or else little of it. A response of any
    other shape means that the grid has changed. Only a measured model knows the shape well enough to tell."""
    is_faint = abs(gain) < least_gain(loop)
    if loop.is_measured:
        misfit = max(leftover, min(1 - abs(gain), abs(gain)) if is_late or gain < 0 else 0.0)
        if misfit - SUSPICIOUS_SIGMAS * error > SAME_SHAPE / 2 and misfit > SAME_SHAPE:
            return Cause.GRID_CHANGED
        if misfit + error > SAME_SHAPE:
            return Cause.NONE
    return Cause.DEAD if is_faint else Cause.DELAYED if is_late else Cause.REVERSED


def misfit_sigmas(loop: ModelledLoop, found: Misfits) -> np.ndarray:
    """For each actuator: by how many standard errors the answer to its watermark lies beyond the model's errors."""
    allowed = np.sqrt(MOST_MISFITS[not loop.is_measured] ** 2 * found.modelled + found.terms)
    return np.asarray(np.sqrt(np.maximum(found.misfits, 0)) - allowed)
