"""A sampled linear grid, from setpoints to signals, with its noise and with how well it is known."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy  # its parts load on first use: the gateway reads a model, and only the worker computes with it

FASTEST_ROOT = 1e-4  # a smaller root counts as this, so that every pole is finite
MOST_DAMPING = 0.3  # a pole with more is no mode to speak of
VAGUE = 0.04  # the error of a damping ratio, beyond which its pole may be spurious
FOLDED_PER_S = 0.8  # the least decay that a pole beyond the model's end is given
ON_AXIS_PER_S = 0.1  # a pole with less decay than this, and than its own error, may as well grow
MODEL_END = 0.4  # of the sampling rate


@dataclass(frozen=True, eq=False)
class Dynamics:
    """[x⁺; y] = system·[x; u] + noise_root·w, with w white and of unit variance.

    The error of `system` is noise_root·N·spread_root, with N a matrix of independent normals. Their standard
    deviations are `shares`: all one for a plain regression, and less where a prior bounds what the data leaves open.
    """

    step_s: float
    order: int
    system: np.ndarray
    noise_root: np.ndarray
    spread_root: np.ndarray
    shares: np.ndarray | float = 1.0

    @classmethod
    def sampled(
        cls,
        system: np.ndarray,
        order: int,
        step_s: float,
        disturbance_root: np.ndarray | None = None,
        measurement_rms: np.ndarray | float = 0.0,
    ) -> "Dynamics":
        """From [x′; y] = system·[x; u], known exactly. Each u is held over a step, and y is taken at the step's end.

        `disturbance_root` times white noise of unit intensity adds to x′.
        """
        rates = np.vstack([system[:order], np.zeros((system.shape[1] - order, system.shape[1]))])
        step, outputs = scipy.linalg.expm(rates * step_s), system[order:]
        disturbed = np.zeros((order, 0)) if disturbance_root is None else disturbance_root * math.sqrt(step_s)
        measured = np.eye(len(system), len(outputs), -order) * measurement_rms
        noise_root = np.hstack([np.vstack([disturbed, outputs[:, :order] @ disturbed]), measured])
        return cls(step_s, order, np.vstack([step[:order], outputs @ step]), noise_root, np.zeros((0, len(step))))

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
        return np.sqrt(np.sum(np.abs(stirred) ** 2 @ self._variances * np.abs(confounded.T) ** 2, axis=1) / 2)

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

    def response_variances(self, hertz: np.ndarray) -> np.ndarray:
        """The mean squared error of `response`: [frequencies, signals, actuators]."""
        return np.abs(self.stirring(hertz)) ** 2 @ self._variances @ np.abs(self.spreading(hertz)) ** 2

    def ambient(self, hertz: np.ndarray) -> np.ndarray:
        """The signals' one-sided spectral density with no setpoints: [frequencies, signals, signals]."""
        root = self.stirring(hertz)
        return 2 * self.step_s * root @ root.conj().mT

    def of(self, outputs: np.ndarray, actuators: Sequence[int]) -> "Dynamics":
        """With `outputs` times its signals as the new signals, and with only these actuators."""
        kept = scipy.linalg.block_diag(np.eye(self.order), outputs)
        columns = [*range(self.order), *(self.order + k for k in actuators)]
        system, spread_root = kept @ self.system[:, columns], self.spread_root[:, columns]
        return replace(self, system=system, noise_root=kept @ self.noise_root, spread_root=spread_root)

    def indices_of(self, poles: np.ndarray) -> np.ndarray:
        """Which of its own poles stands for each of these, which are those of a similar grid."""
        apart = np.abs(poles[:, None] - self.poles) ** 2
        indices, (given, own) = apart.argmin(axis=1), scipy.optimize.linear_sum_assignment(apart)
        indices[given] = own
        return indices

    def widened(self, modes: np.ndarray, errors: np.ndarray) -> "Dynamics":
        """With these modes' poles less sure, as far as `errors` exceed their own. Their shapes are less sure too."""
        lacking = np.sqrt(np.maximum(errors**2 - self.errors[modes] ** 2, 0))
        rows = self.eigen[1][modes] * (2 * lacking / np.linalg.norm(self.pole_errors[0][modes], axis=1))[:, None]
        rows = np.pad(np.vstack([rows.real, rows.imag]), ((0, 0), (0, self.system.shape[1] - self.order)))
        return replace(self, spread_root=np.vstack([self.spread_root, rows]))

    def moved(self, modes: np.ndarray, poles: np.ndarray) -> "Dynamics":
        """With these modes at other poles, and their shapes and drives as they were."""
        roots, left, right = self.eigen
        ratios, system = np.exp(poles * self.step_s) / roots[modes], self.system.copy()
        pairs = np.where(roots[modes].imag > 0, 2, 1)
        system[: self.order] += (right[:, modes] * pairs * (ratios - 1) @ left[modes] @ system[: self.order]).real
        return replace(self, system=system)

    def stabilised(self, among: np.ndarray | bool = True) -> "Dynamics":
        """For a grid that is known to be stable. There a pole on the axis or past it is the fit's own, and any law that
        touched it would seem to have no margin. So is a sharp one beyond the model's end, where a probe folds over."""
        is_folded = self.poles.imag > math.tau * self.top_hz
        least = np.where(is_folded, FOLDED_PER_S, np.minimum(self.errors, ON_AXIS_PER_S) * (self.poles.imag > 0))
        wrong = np.flatnonzero(among & (-self.poles.real <= least))
        decays = np.maximum(least, self.errors + 1e-3)[wrong]
        return self.moved(wrong, 1j * self.poles.imag[wrong] - decays) if len(wrong) else self

    def draws(self, pairs: int, random: np.random.Generator) -> list["Dynamics"]:
        """Other grids that the data allows, in pairs that err in opposite ways."""
        size = (pairs, self.noise_root.shape[1], len(self.spread_root))
        errors = self.noise_root @ (self.shares * random.standard_normal(size)) @ self.spread_root
        return [replace(self, system=self.system + sign * error) for error in errors for sign in (1, -1)]

    @property
    def _variances(self) -> np.ndarray:
        return np.broadcast_to(self.shares, (self.noise_root.shape[1], len(self.spread_root))) ** 2

    def _through(self, hertz: np.ndarray, shapes: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        roots, left, _ = self.eigen
        shift, paired, driven = np.exp(1j * math.tau * hertz * self.step_s)[:, None], roots.imag > 0, left @ inputs
        shapes, driven = np.hstack([shapes, shapes[:, paired].conj()]), np.vstack([driven, driven[paired].conj()])
        resonances = 1 / (shift - np.concatenate([roots, roots[paired].conj()]))
        through = (shapes * resonances[:, None]).reshape(-1, len(driven)) @ driven
        return through.reshape(len(hertz), len(shapes), inputs.shape[1])


def upper_eigen(step: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    roots, right = np.linalg.eig(step)
    upper = roots.imag >= 0
    return roots[upper].astype(complex), np.linalg.inv(right)[upper], right[:, upper]


def s_plane(roots: np.ndarray, step_s: float) -> np.ndarray:
    return (np.log(np.maximum(np.abs(roots), FASTEST_ROOT)) + 1j * np.abs(np.angle(roots))) / step_s


def simulate(step: np.ndarray, drive: np.ndarray) -> np.ndarray:
    """The states of x⁺ = step·x + drive, from rest. `drive` is [samples, states] or [samples, states, cases]."""
    if drive.ndim > 2:
        states = np.zeros_like(drive)
        for k in range(1, len(drive)):
            states[k] = step @ states[k - 1] + drive[k - 1]
        return states
    # One sample at a time would be slow. All blocks are stepped at once: from rest, and then from their true starts.
    length = math.isqrt(len(drive)) + 1
    blocks = np.pad(drive, ((0, length**2 - len(drive)), (0, 0))).reshape(length, length, len(step)).swapaxes(0, 1)
    ends, states, leap = blocks[0], np.zeros_like(blocks), np.linalg.matrix_power(step, length)
    for driven in blocks[1:]:
        ends = ends @ step.T + driven
    for k in range(1, length):
        states[0, k] = leap @ states[0, k - 1] + ends[k - 1]
    for k in range(1, length):
        states[k] = states[k - 1] @ step.T + blocks[k - 1]
    return states.swapaxes(0, 1).reshape(-1, len(step))[: len(drive)]
