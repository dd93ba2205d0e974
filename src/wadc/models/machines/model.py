"""The grid without the gateway, as coupled swing equations, with how far they can be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

VAGUE = 3.0  # a pole whose vagueness is above this may be no mode at all
BRIEF_S = 90.0  # with less data than this, the prior alone would make a spurious mode look sharp
COMMON_SHARE = 0.7  # of a mode's energy
EXCITERS_RAD_S = 0.15  # over a mode's frequency: the error of how it is driven, however long the data
MOST_MIXING = 0.5  # of all other modes' shapes into one


@dataclass(frozen=True, eq=False)
class SwingModes:
    """x′ = pole·x + drive·mw, and speed = 2·Re(shape·x): real poles, then one of each pair by rising frequency."""

    poles: np.ndarray
    shapes: np.ndarray  # [modes, machines], scaled so that Σ M·|shape|² is 1, or nearly
    drives: np.ndarray  # [modes, machines]

    @property
    def paired(self) -> np.ndarray:
        """Which poles have a conjugate."""
        return np.abs(self.poles.imag) > 1e-9

    def speed_per_mw(self, s: np.ndarray, seen: Sequence[int], driven: Sequence[int]) -> np.ndarray:
        """The response between these machines at these points of the s-plane: [points, seen, driven]."""
        parts = self.poles, self.shapes[:, seen], self.drives[:, driven]
        poles, shapes, drives = (np.concatenate([part, part.conj()]) for part in parts)
        return shapes.T / (s[:, None, None] - poles) @ drives


@dataclass(frozen=True, eq=False)
class SwingModel:
    """q″ + C·q′ + J·q = Φᵀ·mw and angle = Φ·q, with ΦᵀMΦ = I. The last of the q is the centre of inertia's."""

    names: tuple[str, ...]
    inertia_mw: np.ndarray
    basis: np.ndarray  # Φ, [machines, coordinates]
    coefficients: np.ndarray  # [J, C], side by side
    covariances: np.ndarray  # of each row of the coefficients
    wander_per_s: float  # how fast the loads forget
    noise_rad: float  # rms error of a measured angle, were it sampled once a second
    seconds: float  # of data behind it
    end_s: float

    @cached_property
    def modes(self) -> SwingModes:
        return self._modes_of(*self._eigen)

    @property
    def pickers(self) -> np.ndarray:
        """x = pickers·[q, q′]."""
        return self._eigen[2][: len(self.modes.poles)]

    @cached_property
    def errors(self) -> np.ndarray:
        """One standard deviation of each pole's real part, and about as much of its imaginary part."""
        size, count = len(self.coefficients), len(self.modes.poles)
        right, left = self._eigen[1][:, :count], self.pickers[:, size:]
        # A pole moves by −left·δ[J, C]·right, and the rows' errors are taken as independent.
        spread = sum(np.sum(part * (self.covariances @ part), axis=1) for part in (right.real, right.imag))
        return np.sqrt(np.sum(np.abs(left.T) ** 2 * spread, axis=0) / 2)

    @cached_property
    def common(self) -> np.ndarray:
        """Which poles are real, or the governors' common mode. These equations only sketch them."""
        shares = np.abs(self.modes.shapes @ (self.inertia_mw * self.basis[:, -1])) ** 2
        return (shares > COMMON_SHARE) | ~self.modes.paired

    @cached_property
    def vagueness(self) -> np.ndarray:
        """Each pole's error times the root of the data's length: under 1 for a weak mode, over 4 if spurious."""
        return np.where(self.common, np.inf, self.errors * np.sqrt(max(self.seconds, BRIEF_S)))

    def draws(self, pairs: int, random: np.random.Generator) -> list[SwingModes]:
        """The modes of other grids that could have given the same data, in opposite pairs.

        They are moved to first order only. Coefficients that the data hardly shows have errors so large that their
        products would move sharp poles much further than the data allows.
        """
        poles, right, left = self._eigen
        size, count = len(self.coefficients), len(self.modes.poles)
        steps = _root(self.covariances) @ random.standard_normal((size, 2 * size, pairs))
        # Exciters make the stiffness depend on frequency, and J holds a faster coordinate's at that one's own.
        squares = np.maximum(np.diag(self.coefficients), 1)
        unseen = EXCITERS_RAD_S / np.sqrt(squares)[:, None] * np.maximum(squares - squares[:, None], 0)
        steps[:-1, :size] += unseen[:-1, :, None] * random.standard_normal((size - 1, size, pairs))

        vague = self.vagueness > 2 * VAGUE
        vague = np.concatenate([vague, vague[poles[:count].imag > 0]])
        drawn = []
        for step in np.moveaxis(steps, 2, 0):
            coupling = -left[:, size:] @ step @ right * ~np.outer(vague, vague)
            gaps = poles - poles[:, None]
            mixing = coupling * gaps.conj() / (np.abs(gaps) ** 2 + np.abs(coupling / MOST_MIXING) ** 2 + 1e-12)
            totals = np.maximum.outer(np.linalg.norm(mixing, axis=1), np.linalg.norm(mixing, axis=0))
            mixing /= np.maximum(totals / MOST_MIXING, 1)
            moves = np.diag(coupling), right @ mixing, -mixing @ left
            for sign in (1, -1):
                drawn.append(self._modes_of(poles + sign * moves[0], right + sign * moves[1], left + sign * moves[2]))
        return drawn

    @cached_property
    def _eigen(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Poles with right and left eigenvectors, in the order of `modes`, and then the conjugates."""
        size = len(self.coefficients)
        poles, right = np.linalg.eig(np.vstack([np.eye(size, 2 * size, size), -self.coefficients]))
        order = [k for k in np.argsort(poles.imag) if poles[k].imag >= 0]
        poles, right = poles[order].astype(complex), right[:, order] / np.linalg.norm(right[size:, order], axis=0)
        paired = poles.imag > 0
        right = np.hstack([right, right[:, paired].conj()]).astype(complex)
        return np.concatenate([poles, poles[paired].conj()]), right, np.linalg.inv(right)

    def _modes_of(self, poles: np.ndarray, right: np.ndarray, left: np.ndarray) -> SwingModes:
        size, own = len(self.coefficients), self._eigen[0]
        kept = own.imag >= 0
        halved = np.where(own[kept].imag == 0, 0.5, 1.0)[:, None]  # a real pole is its own conjugate
        return SwingModes(poles[kept], (self.basis @ right[size:, kept]).T, halved * left[kept, size:] @ self.basis.T)


def _root(covariances: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(covariances)
    except np.linalg.LinAlgError:  # rounding has left a variance just below zero
        variances, directions = np.linalg.eigh(covariances)
        return directions * np.sqrt(variances.clip(0))[..., None, :]
