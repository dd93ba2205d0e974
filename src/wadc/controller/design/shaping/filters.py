"""The form of the law: for each actuator, broad resonators around the weak modes, and then a low-pass.

Only the weights from the signals to the resonators are tuned. The law is stable whatever they are, has no gain on a
standing angle, and above the modes its gain on an angle falls with the cube of frequency.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from wadc.controller.design.loop import Filter

MOST_RESONATORS = 3
RESONATOR_DAMPING = 0.6
REACH = 1.25  # the resonators begin this much below the slowest mode, and end this much above the fastest
CUTOFF = 2.0  # the low-pass, over the fastest mode


@dataclass(frozen=True, eq=False)
class LawFilters:
    """One actuator's, once a frame. `b` has a column for each weight that a signal has."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray

    @classmethod
    def around(cls, poles: np.ndarray, top_hz: float, rate_hz: float) -> "LawFilters":
        lowest, highest = poles.imag.min() / REACH, poles.imag.max() * REACH
        centres = np.geomspace(lowest, highest, min(len(poles) + 1, MOST_RESONATORS))
        cutoff = min(CUTOFF * poles.imag.max(), math.tau * top_hz * 0.6)
        turn = math.sqrt(1 - RESONATOR_DAMPING**2)
        resonator = np.array([[-RESONATOR_DAMPING, turn], [-turn, -RESONATOR_DAMPING]])
        low_pass = cutoff * np.array([[-1.5, 0, 0], [1, -1.4, -1], [0, 1, 0]])
        a, weights = linalg.block_diag(*(centre * resonator for centre in centres), low_pass), 2 * len(centres)
        a[weights, :weights:2] = 1.5 * cutoff
        step = linalg.expm(a / rate_hz)
        return cls(step, (step - np.eye(len(a)))[:, :weights], np.eye(len(a))[-1:])

    def response(self, hertz: np.ndarray, rate_hz: float) -> np.ndarray:
        """[frequencies, weights]: the response through each weight."""
        roots, vectors = np.linalg.eig(self.a)
        resonances = 1 / (np.exp(1j * math.tau * hertz / rate_hz)[:, None] - roots)
        return (self.c @ vectors * resonances) @ np.linalg.solve(vectors, self.b)

    def law(self, weights: np.ndarray) -> Filter:
        """`weights` is [actuators, columns of b, signals]."""
        each, none = np.eye(len(weights)), np.zeros(weights.shape[::2])
        return Filter(np.kron(each, self.a), np.vstack(list(self.b @ weights)), np.kron(each, self.c), none)
