"""A linear grid of thousands of states as a sum over its poles, and a small model that stands for it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from wadc.models.dynamics import MOST_DAMPING

# Equal lags in a row make a matrix defective. A random change this small parts their poles, and moves no mode.
BLUR_PER_S = 1e-10
FAITHFUL = 1e-3  # the relative error of the sum over the poles
SMALLEST_ROOT = 0.02  # of a sampled model. What dies out faster acts at once
HOLD_CHECK_HZ, HOLD_ERROR = np.array([0.3, 1.0]), 0.05  # where, and how nearly, it must act as the sampled one
STATIC_PER_S = 300.0  # a faster pole acts at once, as far as a frame can tell
SHIFTS_PER_S = np.geomspace(0.02, STATIC_PER_S, 20)  # at which the Gramians are sampled
MOST_DAMPED_STATES = 24
NEGLIGIBLE = 3e-4  # a Hankel singular value, over the response in the band

StateSpace = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class ModalForm:
    """outputs / inputs = direct + Σ shape·drive / (s − pole), over both poles of each conjugate pair."""

    poles: np.ndarray
    shapes: np.ndarray  # [outputs, poles]
    drives: np.ndarray  # [poles, inputs]
    direct: np.ndarray

    @classmethod
    def of(cls, a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, step_s: float = 0.0) -> "ModalForm":
        """With a `step_s` the system is sampled, with its inputs held. Raises LinAlgError, whose text says why."""
        a, (scales, _) = linalg.matrix_balance(a, permute=False, separate=True)
        b, c = b / scales[:, None], c * scales
        point = math.exp(math.pi * step_s) if step_s else math.pi  # any real point that is unlikely to be a pole
        expected = c @ np.linalg.solve(point * np.eye(len(a)) - a, b)
        a += BLUR_PER_S * (step_s or 1) * np.random.default_rng(0).standard_normal(a.shape)
        form = cls(*_diagonalised(a, b, c), d)
        error = form.response(np.array([point]))[0] - d - expected
        if not np.linalg.norm(error) <= FAITHFUL * np.linalg.norm(expected) + 1e-9:
            raise np.linalg.LinAlgError("its A is too ill-conditioned to be split into modes")
        return form._unsampled(step_s) if step_s else form

    def response(self, s: np.ndarray) -> np.ndarray:
        """[points, outputs, inputs], at these points of the s-plane."""
        return np.array([self.shapes / (point - self.poles) @ self.drives for point in s]) + self.direct

    def between(self, outputs: np.ndarray, inputs: Sequence[int]) -> "ModalForm":
        """With `outputs` times its outputs as the new ones, and with only these inputs."""
        columns = list(inputs)
        return ModalForm(self.poles, outputs @ self.shapes, self.drives[:, columns], outputs @ self.direct[:, columns])

    def filtered(self, rows: np.ndarray, through: float, gain: float, pole: float) -> "ModalForm":
        """With the outputs where `rows` is true passed through the filter `through` + `gain` / (s − `pole`)."""
        if not rows.any():
            return self
        inputs, own = len(self.direct.T), gain * rows[:, None] * self.response(np.array([pole]))[0].real
        shapes = self.shapes * np.where(rows[:, None], through + gain / (self.poles - pole), 1)
        return ModalForm(
            np.append(self.poles, [pole] * inputs),
            np.hstack([shapes, own]),
            np.vstack([self.drives, np.eye(inputs)]),
            self.direct * np.where(rows, through, 1)[:, None],
        )

    @property
    def weak(self) -> np.ndarray:
        """Whether each pole is an oscillation to speak of, or grows."""
        return -self.poles.real < MOST_DAMPING * np.abs(self.poles)

    def reduced(self, kept: np.ndarray, band: np.ndarray, outputs: np.ndarray, inputs: np.ndarray) -> StateSpace:
        """A real system that has the `kept` poles exactly, and a few states for all the well-damped ones.

        `kept` indexes real poles and the upper ones of pairs. What is still left out is made up for in the direct
        path, at the points `band`. `outputs` and `inputs` are weights that make their responses comparable.
        """
        damped = ~self.weak & (np.abs(self.poles) < STATIC_PER_S)
        weighted = outputs[:, None] * self.shapes[:, damped], self.drives[damped] * inputs
        a, b, c = _balanced(self.poles[damped], *weighted)
        blocks = [(a, b / inputs, c / outputs[:, None])]
        for k in kept:
            size = math.sqrt((np.linalg.norm(self.shapes[:, k]) + 1e-30) / (np.linalg.norm(self.drives[k]) + 1e-30))
            blocks.append(_real_block(self.poles[k], self.drives[k] * size, self.shapes[:, k] / size))
        rates, driven, seen = zip(*blocks, strict=True)
        a, b, c = linalg.block_diag(*rates), np.vstack(driven), np.hstack(seen)
        lacking = self.response(band) - c @ np.linalg.solve(band[:, None, None] * np.eye(len(a)) - a, b[None])
        return a, b, c, lacking.real.mean(axis=0)

    def _unsampled(self, step_s: float) -> "ModalForm":
        """The continuous system that gives this sampled one when its inputs are held."""
        gone = (np.abs(self.poles) < SMALLEST_ROOT) | (np.abs(np.angle(self.poles)) > 0.99 * math.pi)
        at_once = (self.shapes[:, gone] / (1 - self.poles[gone]) @ self.drives[gone]).real
        poles = np.log(self.poles[~gone]) / step_s + 1e-300
        drives = self.drives[~gone] * (poles / np.expm1(poles * step_s))[:, None]
        form = replace(self, poles=poles, shapes=self.shapes[:, ~gone], drives=drives, direct=self.direct + at_once)
        # A chain of delays has all its roots at zero. They are then among those that are gone, or scattered around.
        s = 1j * math.tau * HOLD_CHECK_HZ
        z = np.exp(s * step_s)[:, None, None]
        sampled = self.response(z.ravel())
        held = (form.response(s) - form.direct) / np.sqrt(z) + at_once / z + self.direct
        errors = [
            held[0] - sampled[0],
            self.shapes[:, gone] / (z[1] - self.poles[gone]) @ self.drives[gone] - at_once / z[1],
        ]
        if (np.linalg.norm(errors, axis=(1, 2)) > HOLD_ERROR * np.linalg.norm(sampled, axis=(1, 2))).any():
            raise np.linalg.LinAlgError("it holds delays of whole samples. Export it without them, or continuous")
        return form


def _diagonalised(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Poles, shapes and drives. LAPACK's real vectors take half the memory of complex ones, and solve faster."""
    work, _ = linalg.lapack.dgeev_lwork(len(a), compute_vl=0)
    real, imaginary, _, vectors, failed = linalg.lapack.dgeev(a, compute_vl=0, lwork=int(work), overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues of its A cannot be found")
    shapes, drives = (c @ vectors).astype(complex), np.linalg.solve(vectors, b).astype(complex)
    upper = np.flatnonzero(imaginary > 0)  # a pair's columns are the real and the imaginary part of its vector
    shapes[:, upper] += 1j * shapes[:, upper + 1]
    drives[upper] = (drives[upper] - 1j * drives[upper + 1]) / 2
    shapes[:, upper + 1], drives[upper + 1] = shapes[:, upper].conj(), drives[upper].conj()
    return real + 1j * imaginary, shapes, drives


def _real_block(pole: complex, drive: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if not pole.imag:
        return np.array([[pole.real]]), drive.real[None], shape.real[:, None]
    a = np.array([[pole.real, -pole.imag], [pole.imag, pole.real]])
    return a, np.array([drive.real, drive.imag]), 2 * np.array([shape.real, -shape.imag]).T


def _balanced(poles: np.ndarray, shapes: np.ndarray, drives: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Balanced truncation of a well-damped system. The Gramians' factors come from the ADI iteration, which for a
    diagonal system is a product of scalars."""
    shifts = SHIFTS_PER_S[:, None]
    passed = np.cumprod(np.vstack([np.ones(len(poles)), ((poles + shifts) / (poles - shifts))[:-1]]), axis=0)
    basis = np.sqrt(2 * shifts) / (shifts - poles) * passed
    seen = np.vstack([shapes * each for each in basis])
    driven = np.hstack([drives * each[:, None] for each in basis])
    left, sizes, right = np.linalg.svd((seen @ driven).real, full_matrices=False)
    order = min(int(np.sum(sizes > NEGLIGIBLE)), MOST_DAMPED_STATES)
    into, out_of = (
        (left[:, :order] / np.sqrt(sizes[:order])).T @ seen,
        driven @ (right[:order].T / np.sqrt(sizes[:order])),
    )
    a, b, c = (into * poles @ out_of).real, (into @ drives).real, (shapes @ out_of).real
    # Truncation may invent a weak pole, which would pass for a mode of the grid.
    while order and ((found := np.linalg.eigvals(a[:order, :order])).real > -0.8 * MOST_DAMPING * np.abs(found)).any():
        order -= 1
    return a[:order, :order], b[:order], c[:, :order]
