"""The fitted swing equations, with how far they can be trusted, and the model that they make."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wadc.models.dynamics import MOST_DAMPING, Dynamics
from wadc.models.model import COMMON_SHARE, Model, Signal

VAGUE = 3.0  # a pole whose vagueness is above this may be no mode at all
BRIEF_S = 90.0  # with less data than this, the prior alone would make a spurious mode look sharp
# The fit gives the error of a pole rightly, but overstates that of the couplings between modes, by its wide priors.
CROSS_ERROR = 0.65
EXCITERS_RAD_S = 0.15  # over a mode's frequency: the error of how it is driven, however long the data
GAIN_ERROR = 0.15  # an actuator's effect is only as well known as its machine's inertia


class RotorActuator(NamedTuple):
    """An actuator that pushes a machine's rotor, as the site file describes it."""

    name: str
    machine: str
    lag_s: float
    dead_time_s: float


@dataclass(frozen=True, eq=False)
class SwingFit:
    """q″ + C·q′ + J·q = Φᵀ·mw and angle = Φ·q, with ΦᵀMΦ = I. The last of the q is the centre of inertia's."""

    names: tuple[str, ...]
    inertia_mw: np.ndarray
    basis: np.ndarray  # Φ, [machines, coordinates]
    coefficients: np.ndarray  # [J, C], side by side
    covariances: np.ndarray  # of each row of the coefficients
    disturbances: np.ndarray  # the root of the loads' intensity in each row, at that row's own frequency
    wander_per_s: float  # how fast the loads forget
    noise_rad: float  # rms error of a measured angle, were it sampled once a second
    seconds: float  # of data behind it
    end_s: float

    @cached_property
    def poles(self) -> np.ndarray:
        """Real poles, and one of each conjugate pair."""
        return self._eigen[0]

    @property
    def pickers(self) -> np.ndarray:
        """Each pole's coordinate is pickers·[q, q′]."""
        return self._eigen[2]

    @cached_property
    def errors(self) -> np.ndarray:
        """One standard deviation of each pole's real part, and about as much of its imaginary part."""
        pushed = np.abs(self.pickers[:, len(self.coefficients) :].T)
        return np.sqrt(np.sum((pushed * self._couplings) ** 2, axis=0) / 2)

    @cached_property
    def common(self) -> np.ndarray:
        """Which poles are real, or the governors' common mode. These equations only sketch them."""
        return (np.abs(self._eigen[1][-1]) ** 2 > COMMON_SHARE) | (self.poles.imag == 0)

    @cached_property
    def vagueness(self) -> np.ndarray:
        """Each pole's error times the root of the data's length: under 1 for a weak mode, over 4 if spurious."""
        return np.where(self.common, np.inf, self.errors * self._root_s)

    def model(self, actuators: Sequence[RotorActuator], rate_hz: float, real: np.ndarray) -> Model:
        """With a sample for each frame. `real` says which poles are taken for modes."""
        size, count = len(self.coefficients), len(self.names)
        actuators = [each for each in actuators if each.machine in self.names]
        pushed = self.basis[[self.names.index(each.machine) for each in actuators]].T
        system = np.zeros((2 * size + count, 2 * size + len(actuators)))
        system[: 2 * size, : 2 * size], system[size : 2 * size, 2 * size :] = self._state_matrix, pushed
        system[2 * size :, :size] = self.basis
        disturbed = np.eye(2 * size, size, -size) * self.disturbances
        grid = Dynamics.sampled(system, 2 * size, 1 / rate_hz, disturbed, self.noise_rad * math.sqrt(rate_hz))

        # A pole that the data hardly shows is the prior's. Drawn as widely as that, it would push the sharp ones about.
        couplings = self._couplings * np.where(real, 1, np.minimum(VAGUE / self._root_s / self.errors, 1))
        couplings *= CROSS_ERROR + (1 - CROSS_ERROR) * np.abs(self._eigen[1][size:]) ** 2
        # Exciters make the stiffness depend on frequency, and a row holds a faster mode's at the row's own.
        own_rad_s, faster_rad_s = np.sqrt(np.maximum(np.diag(self.coefficients), 1))[:-1, None], np.abs(self.poles)
        unseen = EXCITERS_RAD_S * np.maximum(faster_rad_s**2 - own_rad_s**2, 0) / (own_rad_s * faster_rad_s)
        couplings[:-1] = np.hypot(couplings[:-1], unseen)
        per_noise = couplings * np.where(self.poles.imag > 0, math.sqrt(2), 1) / self.disturbances[:, None]
        widest = per_noise.max(axis=0)
        spread_root = np.pad(self.pickers * widest[:, None] / math.sqrt(rate_hz), ((0, 0), (0, len(actuators))))
        shares = np.pad(np.tile(per_noise / widest, 2), ((0, count), (0, 0)))
        grid = replace(grid, spread_root=np.vstack([spread_root.real, spread_root.imag]), shares=shares)

        # Exciters can make a weak mode of the common motion. No law damps it, but none may harm it.
        weak_common = self.common & (-self.poles.real < MOST_DAMPING * self.poles.imag)
        return Model(
            tuple(Signal(name, rotor=True) for name in self.names),
            tuple(each.name for each in actuators),
            rate_hz,
            grid,
            modes=grid.indices_of(self.poles)[real | weak_common],
            scales=np.ones(count),
            setpoint_scales=np.ones(len(actuators)),
            lags_s=np.array([each.lag_s for each in actuators]),
            dead_times_s=np.array([each.dead_time_s for each in actuators]),
            gain_error=GAIN_ERROR,
            seconds=self.seconds,
            inertia_mw=self.inertia_mw,
        )

    @cached_property
    def _couplings(self) -> np.ndarray:
        """The error with which each pole's motion acts on each row: [rows, poles]. The rows err independently."""
        right = self._eigen[1]
        return np.sqrt(sum(np.sum(part * (self.covariances @ part), axis=1) for part in (right.real, right.imag)))

    @property
    def _root_s(self) -> float:
        return math.sqrt(max(self.seconds, BRIEF_S))

    @property
    def _state_matrix(self) -> np.ndarray:
        size = len(self.coefficients)
        return np.vstack([np.eye(size, 2 * size, size), -self.coefficients])

    @cached_property
    def _eigen(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Poles by rising frequency, with right vectors whose speeds have unit norm, and left vectors."""
        poles, right = np.linalg.eig(self._state_matrix)
        right = right / np.linalg.norm(right[len(self.coefficients) :], axis=0)
        upper = [k for k in np.argsort(poles.imag) if poles[k].imag >= 0]
        return poles[upper].astype(complex), right[:, upper], np.linalg.inv(right)[upper]
