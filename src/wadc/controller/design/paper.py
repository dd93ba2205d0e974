"""The design of Zenelis, Wang and Kamwa, "Online PMU-Based Wide-Area Damping Control for Multiple Inter-Area Modes".

Everything here works on a state matrix A with x = [angles, speeds], whose machines are those that have a PMU.

The gain K = −Bc·Σ σk·(φk·ψk + conjugate) sees only the critical modes. In modal coordinates the closed loop is
therefore block triangular: the other poles stay exactly where they were, and the critical ones become the eigenvalues
of Λ − Ψ·Bc·Φ·σ, which has two rows a mode whatever the size of the grid. The paper's first-order shift is its diagonal.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import chain, combinations

import numpy as np
from scipy.optimize import linear_sum_assignment

from wadc.estimator.modes import DEFAULT_LIMITS, SETTLING_TIME_CONSTANTS, Limits, Mode

MAX_COMBINATIONS = 50_000  # of one size; past this, only extensions of the best of the size before are tried
EXACT_TRIALS = 48  # of one size: those with the best first-order shift get their exact poles
SIGMA_STEP = 0.02


@dataclass(frozen=True, eq=False)
class CriticalModes:
    poles: np.ndarray  # [modes], by rising frequency
    right: np.ndarray  # φ: [states, modes]
    left: np.ndarray  # ψ: [modes, states], with ψ·φ = 1

    @classmethod
    def of(cls, a: np.ndarray, limits: Limits = DEFAULT_LIMITS) -> "CriticalModes":
        """Step 3."""
        if a.ndim != 2 or a.shape[0] != a.shape[1] or len(a) % 2 or not np.isfinite(a).all():
            raise ValueError(f"a has shape {a.shape}; it must be finite and square, with two states a machine")
        poles, right = np.linalg.eig(a)
        critical = [k for k in np.argsort(poles.imag) if poles[k].imag > 0]
        critical = [k for k in critical if Mode.from_pole(complex(poles[k])).is_critical(limits)]
        # With no damping at all the common angle and speed form a Jordan block, which has no inverse.
        left = np.linalg.lstsq(right.T, np.eye(len(a))[:, critical])[0].T
        return cls(poles[critical].astype(complex), right[:, critical], left)

    @property
    def machine_count(self) -> int:
        return len(self.right) // 2

    @property
    def shares(self) -> np.ndarray:
        """ψ·φ over each machine's speed, [modes, machines]. Its magnitude is the participation factor."""
        return (self.left * self.right.T)[:, self.machine_count :]

    def gain(self, chosen: Collection[int], sigma: np.ndarray) -> np.ndarray:
        """The rows of K for the speeds, [machines, states]: the acceleration that each machine is to get."""
        rows = -2 * ((self.right[self.machine_count :] * sigma) @ self.left).real
        return rows * np.isin(np.arange(self.machine_count), list(chosen))[:, None]

    def first_order_poles(self, members: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """λ − σ·ψ·Bc·φ, for each row of `members`: [combinations, machines], 1 where a machine acts."""
        return self.poles - sigma * (members @ self.shares.T)

    def exact_poles(self, members: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """One pole a mode, in no order. Of a pair that has turned real, it is the slower."""
        count, speeds = len(self.poles), slice(self.machine_count, None)
        decay, turn = np.diag(self.poles.real), np.diag(self.poles.imag)
        open_loop = np.block([[decay, -turn], [turn, decay]])  # on the real and imaginary parts of ψ·x
        into = np.vstack([self.left[:, speeds].real, self.left[:, speeds].imag])
        out_of = 2 * np.hstack([self.right[speeds].real * sigma, -self.right[speeds].imag * sigma])
        poles = np.linalg.eigvals(open_loop - (into * members[:, None, :]) @ out_of).astype(complex)
        return np.take_along_axis(poles, np.lexsort((-poles.real, -poles.imag))[:, :count], axis=1)

    def poles_by_mode(self, members: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """The exact poles of one combination, each beside the mode that it came from."""
        exact, guess = self.exact_poles(members[None], sigma)[0], self.first_order_poles(members, sigma)
        return exact[linear_sum_assignment(abs(guess[:, None] - exact) ** 2)[1]]


@dataclass(frozen=True, eq=False)
class PaperChoice:
    generators: tuple[int, ...]  # O_G, as places among the machines
    sigma: np.ndarray  # for each critical mode
    gain: np.ndarray  # the speeds' rows of K
    open_poles: np.ndarray
    closed_poles: np.ndarray
    meets_limits: bool

    @property
    def index(self) -> float:
        return float(performance_index(self.closed_poles))


def damping_ratio(poles: np.ndarray) -> np.ndarray:
    return -poles.real / abs(poles)


def performance_index(poles: np.ndarray) -> np.ndarray:
    """J = Σζ/‖ζ‖ − Σt/‖t‖, along the last axis."""
    ratio, settling_s = damping_ratio(poles), SETTLING_TIME_CONSTANTS / np.maximum(abs(poles.real), 1e-12)
    return ratio.sum(-1) / np.linalg.norm(ratio, axis=-1) - settling_s.sum(-1) / np.linalg.norm(settling_s, axis=-1)


def margin(poles: np.ndarray, limits: Limits) -> np.ndarray:
    """Each pole's decay over the least that meets both limits: 1 or more passes."""
    by_damping = 100 * damping_ratio(poles) / limits.min_damping_pct
    by_settling = -poles.real * limits.max_settling_s / SETTLING_TIME_CONSTANTS
    return np.minimum(by_damping, by_settling).round(9)  # a pole right on a limit passes on every processor


def fewest_generators(
    a: np.ndarray,
    available: Collection[int],
    limits: Limits = DEFAULT_LIMITS,
    sigma: float = 2.0,
    max_generators: int | None = None,
) -> PaperChoice | None:
    """Steps 3 to 9. None when no mode is critical or no generator available.

    The paper assumes that some combination meets the limits. Where none does, this is the one that comes nearest.
    """
    modes = CriticalModes.of(a, limits)
    if not len(modes.poles) or not available:
        return None
    sigmas = np.full(len(modes.poles), sigma)
    nearest, nearest_margin = np.zeros(modes.machine_count), -math.inf
    promising = nearest[None]
    for candidates, size in _rounds(modes, available, max_generators or modes.machine_count):
        members = _combinations(candidates, size, promising)  # step 6
        hopes = margin(modes.first_order_poles(members, sigmas), limits).min(axis=1)
        promising = members[np.argsort(-hopes, kind="stable")[:EXACT_TRIALS]]
        poles = modes.exact_poles(promising, sigmas)  # step 7
        margins = margin(poles, limits).min(axis=1)
        if (passing := margins >= 1).any():  # step 8
            return _choice(modes, promising[passing][performance_index(poles[passing]).argmax()], sigmas, limits)
        if margins.max() > nearest_margin + 0.01:  # one more generator has to earn its place
            nearest, nearest_margin = promising[margins.argmax()], margins.max()
    return _choice(modes, nearest, sigmas, limits)


def least_effort(
    a: np.ndarray,
    available: Collection[int],
    limits: Limits = DEFAULT_LIMITS,
    sigma: float = 2.0,
    max_generators: int | None = None,
) -> PaperChoice | None:
    """The paper's variant: every available generator acts, and each mode's σ grows until it passes or reaches `sigma`.

    With `max_generators`, those that participate most act.
    """
    modes = CriticalModes.of(a, limits)
    if not len(modes.poles) or not available:
        return None
    participation = abs(modes.shares).max(axis=0)
    members = np.zeros(modes.machine_count)
    members[sorted(available, key=lambda i: -participation[i])[:max_generators]] = 1
    sigmas = np.full(len(modes.poles), min(SIGMA_STEP, sigma))
    while (growing := (margin(modes.poles_by_mode(members, sigmas), limits) < 1) & (sigmas < sigma)).any():
        sigmas = np.minimum(sigmas + SIGMA_STEP * growing, sigma)
    return _choice(modes, members, sigmas, limits)


def _rounds(modes: CriticalModes, available: Collection[int], most: int) -> Iterator[tuple[list[int], int]]:
    """Steps 4 and 5: G_E ∩ G_A, and how many of them to take, as n_m rises.

    With fewer candidates than n_m the paper would have no combination, now or later; here they are all taken.
    """
    ranking = np.argsort(-abs(modes.shares), axis=1)
    last = None
    for n_m in range(1, modes.machine_count + 1):
        candidates = sorted(set(ranking[:, :n_m].ravel().tolist()) & set(available))
        this = (candidates, min(n_m, len(candidates), most))
        if candidates and this != last:
            yield this
        last = this


def _combinations(candidates: list[int], size: int, promising: np.ndarray) -> np.ndarray:
    """As rows of 0 and 1, like `promising`, the best of the round before."""
    single = np.eye(promising.shape[1])
    if math.comb(len(candidates), size) <= MAX_COMBINATIONS:
        places = np.fromiter(chain.from_iterable(combinations(candidates, size)), int).reshape(-1, size)
        members = np.zeros((len(places), len(single)))
        np.put_along_axis(members, places, 1, axis=1)
        return members
    members = promising
    while members.sum(axis=1).max() < size:
        members = np.unique(np.maximum(members[:, None], single[candidates]).reshape(-1, len(single)), axis=0)
        members = members[members.sum(axis=1) == members.sum(axis=1).max()]
    return members


def _choice(modes: CriticalModes, members: np.ndarray, sigma: np.ndarray, limits: Limits) -> PaperChoice:
    chosen = tuple(np.flatnonzero(members).tolist())
    closed = modes.poles_by_mode(members, sigma)
    return PaperChoice(
        chosen, sigma, modes.gain(chosen, sigma), modes.poles, closed, bool(margin(closed, limits).min() >= 1)
    )


def poles_under_delay(a: np.ndarray, gain: np.ndarray, delay_s: float, nodes: int = 10) -> np.ndarray:
    """The roots of det(−sI + A + Bc·K·exp(−τ·s)) = 0 that matter: those with |s|·τ below about `nodes`/2.

    The signals on their way are a transport equation over [−τ, 0], collocated at Chebyshev points.
    """
    acting = np.flatnonzero(gain.any(axis=1))
    into = np.eye(len(a))[:, len(a) // 2 + acting]
    if delay_s <= 0:
        return np.linalg.eigvals(a + into @ gain[acting])
    points = np.cos(np.pi * np.arange(nodes + 1) / nodes)  # 1 is now, −1 is τ ago
    weights = (-1.0) ** np.arange(nodes + 1) * np.r_[2, np.ones(nodes - 1), 2]
    slope = np.outer(weights, 1 / weights) / (points[:, None] - points + np.eye(nodes + 1))
    slope = (slope - np.diag(slope.sum(axis=1))) * 2 / delay_s
    oldest = np.eye(nodes)[-1:]
    return np.linalg.eigvals(
        np.block(
            [
                [a, np.kron(oldest, into)],
                [np.kron(slope[1:, :1], gain[acting]), np.kron(slope[1:, 1:], np.eye(len(acting)))],
            ]
        )
    )
