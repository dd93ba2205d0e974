"""Whether the evidence excludes every sound actuator, and if so, what has gone wrong."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from wadc.controller.supervision.evidence import UNDERSTATED, Gains, Misfits
from wadc.controller.supervision.modelled_loop import ModelledLoop
from wadc.controller.supervision.supervisor import Cause

MOST_LAG_RAD = math.pi / 4  # of a sound actuator, at the fastest damped mode: the phase margin that a design keeps
FAINT = 0.3  # of the modelled response. A model's errors can make so much of it seem to come late, or backwards
PROMPT_S = 0.1  # about as well as the model knows when a response comes
SAME_SHAPE = 0.25  # of the modelled response: a faulty device leaves no more of it unexplained
LATE_LEAD = 1.3  # by which a late response must beat one in time, where machine data gives only its start
MISFIT = 0.3  # the rms error of the answer to the watermark, over that answer, that a measured model may have
PATIENCE = 1.7  # times the evidence that opens the loop. If that cannot tell the grid from the device, a person must
SUSPICIOUS_SIGMAS = 3.0


class Diagnosis(NamedTuple):
    """Of one actuator, from one stretch of data."""

    gain: float  # of its response over the modelled one, at the delay that fits best
    later_s: float
    error: float  # of `gain`
    sigmas: float  # by which the data speaks against every sound actuator; below zero, for one
    cause: Cause  # NONE unless the data is clear on it

    def borne_out_by(self, latest: "Diagnosis", was_suspect: bool) -> "Diagnosis":
        """With no cause if the latest data shows another: half sound and half reversed would pass for dead."""
        same = abs(abs(self.gain) - abs(latest.gain)) < SUSPICIOUS_SIGMAS * latest.error
        return self if same and was_suspect else self._replace(cause=Cause.NONE)

    def blamed(self) -> "Diagnosis":
        """For one that passes for sound, but is why the loop fails. With no cause unless it is late or weak."""
        if self.later_s >= PROMPT_S:
            return self._replace(cause=Cause.DELAYED)
        return self._replace(cause=Cause.DEAD if self.gain < 1 - MISFIT else Cause.NONE)


def threshold(risk: float, freedom: ArrayLike) -> np.ndarray:
    """In standard errors: chance goes beyond it with this probability."""
    return np.asarray(-special.stdtrit(freedom, risk))


def on_time(loop: ModelledLoop, found: Gains) -> np.ndarray:
    """Which of the delays a sound actuator may have."""
    return np.abs(found.delays_s) <= MOST_LAG_RAD / (math.tau * max(loop.design.modes_hz, default=1.0))


def diagnose(loop: ModelledLoop, found: Gains, least_gains: list[float], risk: float) -> list[Diagnosis]:
    """Holds the likeliest faulty actuator against the likeliest sound one, which has its least gain, in time."""
    in_time, diagnoses = on_time(loop, found), []
    handicap = np.where(in_time | loop.is_measured, 1.0, LATE_LEAD**-2)
    # A reversal delays nothing. Any response swings negative some time after its start.
    lowest = np.where(np.abs(found.delays_s) < PROMPT_S, -np.inf, np.where(in_time, 0.0, FAINT))
    for k, (gains, errors, least) in enumerate(zip(found.gains, found.errors, least_gains, strict=True)):
        sound = _likelihoods(gains, errors, least, np.inf)[in_time].max()
        faulty = handicap * _likelihoods(gains, errors, lowest, np.where(in_time, np.maximum(least, lowest), np.inf))
        sigmas = math.copysign(math.sqrt(abs(faulty.max() - sound)), faulty.max() - sound)
        best = int((handicap * _likelihoods(gains, errors, lowest, np.inf)).argmax())
        gain, error, cause = float(gains[best]), float(errors[best]), Cause.NONE
        if sigmas > (enough := threshold(risk, found.freedom[k])):
            leftover = float(np.max(np.abs(found.leftovers[k]) / errors)) * error
            # A gain below zero speaks against a sound actuator sooner, but tells the grid from the device no better.
            can_wait = bool(sigmas + min(gain, 0) / error < PATIENCE * enough)
            cause = _cause(loop, gain, not in_time[best], leftover, error, can_wait)
        diagnoses.append(Diagnosis(gain, float(found.delays_s[best]), error, sigmas, cause))
    return diagnoses


def misfit_sigmas(found: Misfits) -> np.ndarray:
    """For each actuator: by how many standard errors the answer to its watermark lies beyond the model's errors."""
    allowed = MISFIT**2 * found.modelled + found.terms
    return np.asarray(np.sqrt(np.maximum(found.misfits, 0)) - np.sqrt(allowed))


def _likelihoods(gains: np.ndarray, errors: np.ndarray, lowest: ArrayLike, highest: ArrayLike) -> np.ndarray:
    """Twice the log likelihood of the likeliest gain in this range, over that of no response at all."""
    return np.asarray((gains**2 - (gains - np.clip(gains, lowest, highest)) ** 2) / errors**2)


def _cause(loop: ModelledLoop, gain: float, is_late: bool, leftover: float, error: float, can_wait: bool) -> Cause:
    """A faulty device gives the modelled response whole, reversed or late, or else little of it. A response of any
    other shape means that the grid has changed. Only a measured model knows the shape well enough to tell."""
    if loop.is_measured and gain + 2 * error > FAINT - 1:
        misfit = max(leftover, min(1 - abs(gain), abs(gain)) if is_late or gain < 0 else 0.0)
        is_other = misfit > max(SAME_SHAPE, SAME_SHAPE / 2 + SUSPICIOUS_SIGMAS * UNDERSTATED * error)
        if is_other and gain > FAINT - 1:  # what may be a reversal is never put down to the grid, and probed away
            return Cause.GRID_CHANGED
        if misfit + error > SAME_SHAPE and can_wait:
            return Cause.NONE
    if is_late and gain > FAINT:
        return Cause.DELAYED
    return Cause.REVERSED if gain < -FAINT else Cause.DEAD
