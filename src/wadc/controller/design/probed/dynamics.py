"""A sampled linear grid, from setpoints to signals, with its noise and with how well it is known."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy  # its parts load on first use: the gateway reads a model, and only the worker computes with it

from wadc.controller.design.probed.window import ModelSignal, about_mean

FASTEST_ROOT = 1e-4
MOST_DAMPING = 0.3  # a pole with more is no mode to speak of
VAGUE = 0.04  # the error of a damping ratio, beyond which its pole may be spurious
FOLDED_PER_S = 0.8
ABOVE_BAND, SHOWN_DAMPING = 1.4, 0.22
MODEL_END = 0.4  # of the sampling rate


@dataclass(frozen=True, eq=False)
class SampledModel:
    """[x⁺; y] = system·[x; u] + noise_root·w, with w white and of unit variance.

    The error of `system` is noise_root·N·spread_root, with N a matrix of independent standard normals.
    """

    step_s: float
    order: int
    system: np.ndarray
    noise_root: np.ndarray
    spread_root: np.ndarray

    @property
    def a(self) -> np.ndarray:
        return self.system[: self.order, : self.order]

    @property
    def b(self) -> np.ndarray:
        return self.system[: self.order, self.order :]

    @property
    def c(self) -> np.ndarray:
        return self.system[self.order :, : self.order]

    @property
    def d(self) -> np.ndarray:
        return self.system[self.order :, self.order :]

    @property
    def top_hz(self) -> float:
        """Where the model ends."""
        return MODEL_END / self.step_s

    @cached_property
    def eigen(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Roots, left vectors as rows and right vectors as columns. Of a conjugate pair only the upper is given."""
        return upper_eigen(self.a)

    @cached_property
    def poles(self) -> np.ndarray:
        return s_plane(self.eigen[0], self.step_s)

    @cached_property
    def errors(self) -> np.ndarray:
        """The standard deviation of each pole's real part, in 1/s."""
        stirred, confounded = self.pole_errors
        return np.linalg.norm(stirred, axis=1) * np.linalg.norm(confounded, axis=0) / math.sqrt(2)

    @cached_property
    def pole_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """A row and a column for each pole, whose error is row·N·column."""
        roots, left, right = self.eigen
        stirred = left @ self.noise_root[: self.order] / (self.step_s * np.where(roots == 0, 1, roots))[:, None]
        return stirred, self.spread_root[:, : self.order] @ right

    @cached_property
    def variances(self) -> np.ndarray:
        """Of each pole's coordinate, under ambient noise."""
        roots, left, _ = self.eigen
        stirred = np.linalg.norm(left @ self.noise_root[: self.order], axis=1) ** 2
        return stirred / np.maximum(1 - np.abs(roots) ** 2, 2 * self.step_s * self.errors)

    @cached_property
    def swinging(self) -> np.ndarray:
        """The poles that are modes of oscillation, as indices in order of frequency."""
        poles = self.poles
        inside = (poles.imag > 0) & (poles.imag < math.tau * self.top_hz)
        found = np.flatnonzero(inside & (-poles.real < MOST_DAMPING * np.abs(poles)))
        return found[np.argsort(poles.imag[found])]

    @cached_property
    def clear(self) -> np.ndarray:
        """Those of `swinging` that are known well enough to act on."""
        return self.swinging[self.errors[self.swinging] < VAGUE * np.abs(self.poles[self.swinging])]

    def shown(self, band_top_hz: float) -> np.ndarray:
        """The clear modes to report and to follow. Far above the band, or with much damping, a pole may stand for
        several modes, or for noise."""
        poles = self.poles[self.clear]
        return self.clear[
            (poles.imag < math.tau * ABOVE_BAND * band_top_hz) & (-poles.real < SHOWN_DAMPING * np.abs(poles))
        ]

    @cached_property
    def shapes(self) -> np.ndarray:
        """[signals, poles]"""
        return self.c @ self.eigen[2]

    @cached_property
    def drives(self) -> np.ndarray:
        """[poles, actuators]. Near a pole, signals over setpoints are shape·drive/(s − pole)."""
        roots, left, _ = self.eigen
        return left @ self.b / (self.step_s * np.where(roots == 0, 1, roots))[:, None]

    def response(self, hertz: np.ndarray) -> np.ndarray:
        """[frequencies, signals, actuators]"""
        return self._through(hertz, self.shapes, self.b) + self.d

    def stirring(self, hertz: np.ndarray) -> np.ndarray:
        """[frequencies, signals, noises]: the response to the noise."""
        return self._through(hertz, self.shapes, self.noise_root[: self.order]) + self.noise_root[self.order :]

    def spreading(self, hertz: np.ndarray) -> np.ndarray:
        """[frequencies, regressors, actuators]. The error of `response` is stirring·N·spreading."""
        seen = self.spread_root[:, : self.order] @ self.eigen[2]
        return self._through(hertz, seen, self.b) + self.spread_root[:, self.order :]

    def ambient(self, hertz: np.ndarray) -> np.ndarray:
        """The signals' one-sided spectral density with no setpoints: [frequencies, signals, signals]."""
        root = self.stirring(hertz)
        return 2 * self.step_s * root @ root.conj().mT

    def of(self, signals: Sequence[ModelSignal], rows: Sequence[int], actuators: Sequence[int]) -> "SampledModel":
        """With only these of its `signals`, taken about their own mean, and only these actuators."""
        outputs = about_mean([signals[k] for k in rows]) @ np.eye(len(signals))[list(rows)]
        kept = scipy.linalg.block_diag(np.eye(self.order), outputs)
        columns = [*range(self.order), *(self.order + k for k in actuators)]
        system, spread_root = kept @ self.system[:, columns], self.spread_root[:, columns]
        return replace(self, system=system, noise_root=kept @ self.noise_root, spread_root=spread_root)

    def moved(self, modes: np.ndarray, poles: np.ndarray) -> "SampledModel":
        """With these modes at other poles, and their shapes and drives as they were."""
        roots, left, right = self.eigen
        ratios, system = np.exp(poles * self.step_s) / roots[modes], self.system.copy()
        pairs = np.where(roots[modes].imag > 0, 2, 1)
        system[: self.order] += (right[:, modes] * pairs * (ratios - 1) @ left[modes] @ system[: self.order]).real
        return replace(self, system=system)

    def stabilised(self) -> "SampledModel":
        """A grid that has stood an open-loop probe is stable, so a growing pole is the fit's own. So is a sharp one
        beyond the model's end, where the probe folds over."""
        least = np.where(self.poles.imag > math.tau * self.top_hz, FOLDED_PER_S, 0.0)
        wrong = np.flatnonzero(-self.poles.real <= least)
        decays = np.maximum(least, self.errors + 1e-3)[wrong]
        return self.moved(wrong, 1j * self.poles.imag[wrong] - decays)

    def draws(self, pairs: int, random: np.random.Generator, wider: float = 1) -> list["SampledModel"]:
        """Other grids that the data allows, in pairs that err in opposite ways, `wider` times as much as it says."""
        size = (pairs, self.noise_root.shape[1], len(self.spread_root))
        errors = wider * self.noise_root @ random.standard_normal(size) @ self.spread_root
        return [replace(self, system=self.system + sign * error) for error in errors for sign in (1, -1)]

    def _through(self, hertz: np.ndarray, shapes: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        roots, left, _ = self.eigen
        shift, paired, driven = np.exp(1j * math.tau * hertz * self.step_s)[:, None], roots.imag > 0, left @ inputs
        shapes, driven = np.hstack([shapes, shapes[:, paired].conj()]), np.vstack([driven, driven[paired].conj()])
        resonances = 1 / (shift - np.concatenate([roots, roots[paired].conj()]))
        through = (shapes * resonances[:, None]).reshape(-1, len(driven)) @ driven
        return through.reshape(len(hertz), len(shapes), -1)


def upper_eigen(step: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    roots, right = np.linalg.eig(step)
    upper = roots.imag >= 0
    return roots[upper].astype(complex), np.linalg.inv(right)[upper], right[:, upper]


def s_plane(roots: np.ndarray, step_s: float) -> np.ndarray:
    return (np.log(np.maximum(np.abs(roots), FASTEST_ROOT)) + 1j * np.abs(np.angle(roots))) / step_s


def simulate(step: np.ndarray, drive: np.ndarray) -> np.ndarray:
    """The states of x⁺ = step·x + drive, from rest. `drive` is [samples, states] or [samples, states, cases]."""
    states = np.zeros_like(drive)
    if drive.ndim > 2:
        for k in range(1, len(drive)):
            states[k] = step @ states[k - 1] + drive[k - 1]
        return states
    states[1:], span = drive[:-1], 1
    while span < len(drive) and np.abs(step).max() > 1e-12:  # each pass doubles the past that every state has summed
        states[span:] += states[:-span] @ step.T
        step, span = step @ step, 2 * span
    return states
