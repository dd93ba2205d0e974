"""A law that runs once a frame, closed around a model that has one sample for several frames."""

import math
from typing import NamedTuple

import numpy as np

from wadc.controller.design.probed.dynamics import SampledModel, simulate
from wadc.controller.design.verdict import energy_decays

RINGDOWN_S = 10.0


class LevelLaw(NamedTuple):
    """x⁺ = a·x + b·levels and setpoints = c·x, once a frame. A rate enters as its angle, as it does in the model."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray

    def thinned(self, frames: int, late_frames: float) -> "LevelLaw":
        """The same for one sample in `frames`, with its impulse response `late_frames` later.

        That holds for a law that has rolled off by half the lower rate, as ours have.
        """
        first = math.ceil((late_frames + 1) / frames)
        whole, part = divmod(first * frames - late_frames - 1, 1)
        c = frames * self.c @ np.linalg.matrix_power(self.a, int(whole))
        c = (1 - part) * c + part * c @ self.a
        states, outputs = len(self.a), len(c)
        size = states + (first - 1) * outputs
        a = np.eye(size + outputs, size, -outputs)
        a[: states + outputs] = 0.0
        a[:states, :states], a[states : states + outputs, :states] = np.linalg.matrix_power(self.a, frames), c
        return LevelLaw(a[:size], np.pad(self.b, ((0, size - states), (0, 0))), a[size:])

    def response(self, hertz: np.ndarray, rate_hz: float) -> np.ndarray:
        """[frequencies, actuators, signals]"""
        roots, vectors = np.linalg.eig(self.a)
        resonances = 1 / (np.exp(1j * math.tau * hertz / rate_hz)[:, None, None] - roots)
        return (self.c @ vectors * resonances) @ np.linalg.solve(vectors, self.b)


def late_frames(delay_s: float, rate_hz: float) -> float:
    """A setpoint that arrives at once first counts in the next frame's mean."""
    return max(delay_s, 0) * rate_hz + 1


def ringdown_decays(grid: SampledModel, step: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """How fast each of these modes loses its own energy after a kick in its shape, under the closed loop's `step`."""
    _, left, right = grid.eigen
    kicks = np.zeros((round(RINGDOWN_S / grid.step_s), len(step), len(modes)), dtype=complex)
    kicks[0, : grid.order] = right[:, modes]
    own = np.einsum("mx,txm->tm", left[modes], simulate(step, kicks.view(float)).view(complex)[1:, : grid.order])
    return energy_decays(np.abs(own) ** 2, grid.step_s, grid.poles[modes])


def closed_step(grid: SampledModel, law: LevelLaw) -> np.ndarray:
    """The step of [grid; law], for a thinned law."""
    return np.block([[grid.a, grid.b @ law.c], [law.b @ grid.c, law.a + law.b @ grid.d @ law.c]])
