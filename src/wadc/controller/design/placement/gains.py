"""The law's form: a filter picks each weak mode out of all speeds, and a gain puts its pole where it is wanted.

The gain is solved at the wanted poles themselves, through the whole estimated grid and the path's delay and lag, so
they are placed exactly. Everything here works on many sets of generators at once, as rows of actuator indices.
"""

import math

import numpy as np
from scipy import linalg

from wadc.controller.design.placement.rotors import Rotors, SwingModes, frame_mean
from wadc.controller.design.placement.spillover import with_spillover_damped
from wadc.controller.runtime.design import Design

STRAIN_PER_S = 3.0  # acceleration per speed that costs as much as the highest gain allowed
STIRRING = 0.3  # the cost of stirring another mode as much as the one that is meant
EXCITED_RAD_S = 2.0  # more of it, over a mode's frequency, for faster modes: exciters blur how those act back on it
LEAKAGE = 0.03  # what a filter is assumed to pass of motion that the model does not hold
NUDGE = 1e-4  # of a pole, for a derivative


class Filters:
    """x ← retention·x + weights·speed: a complex resonator for each target, whose two parts are the law's states."""

    def __init__(self, rotors: Rotors, width_per_s: float) -> None:
        self._rate_hz, self._inputs = rotors.rate_hz, rotors.inputs
        self.retention = np.exp((1j * rotors.problem.target_poles.imag - width_per_s) / rotors.rate_hz)
        self.weights = self._pickers(rotors) * (1 - np.abs(self.retention))[:, None]

    def hear(self, s: np.ndarray, speeds: np.ndarray) -> np.ndarray:
        """The states, real parts then imaginary, for speeds[k]·exp(s[k]·t): [points, states, columns of speeds]."""
        measured = frame_mean(s, self._rate_hz)[:, None, None] * speeds[:, self._inputs]
        ahead = self._resonance(s)[:, :, None] * (self.weights @ measured)
        behind = self._resonance(s.conj()).conj()[:, :, None] * (self.weights.conj() @ measured)
        return np.concatenate([(ahead + behind) / 2, (ahead - behind) / 2j], axis=1)

    def _resonance(self, s: np.ndarray) -> np.ndarray:
        return 1 / (1 - self.retention * np.exp(-s[:, None] / self._rate_hz))

    def _pickers(self, rotors: Rotors) -> np.ndarray:
        """Weights that pass one mode, none of the common frequency, and least of the modes that are easily harmed."""
        inertia_mw, grids = rotors.inertia_mw[self._inputs], rotors.few
        differences = linalg.null_space(np.ones((1, len(inertia_mw))))
        unmodelled = LEAKAGE**2 * differences.T / inertia_mw @ differences
        poles = np.array([grid.poles for grid in grids])
        shapes = np.array([grid.shapes[:, self._inputs] @ differences for grid in grids])
        fragility = rotors.fragility**2 / len(grids)
        pickers = []
        for k, target in enumerate(rotors.problem.targets):
            heard = unmodelled.astype(complex)
            for sign, side in ((1, shapes), (-1, shapes.conj())):
                passed = self._resonance(sign * 1j * poles.imag.ravel())[:, k] * (1 - abs(self.retention[k]))
                share = np.abs(passed.reshape(poles.shape)) ** 2 * fragility
                share[:, target] = 0
                flat = side.reshape(share.size, -1)
                heard += (flat.conj().T * share.ravel()) @ flat
            picker = np.linalg.solve(heard, shapes[0, target].conj())
            pickers.append(differences @ picker / (shapes[0, target] @ picker))
        return np.array(pickers)


class PolePlacement:
    """Moves the targets to these decay rates."""

    def __init__(self, rotors: Rotors, filters: Filters, decays: np.ndarray, max_gain: float) -> None:
        self._rotors, self._filters, self._targets, path = rotors, filters, rotors.problem.targets, rotors.problem.path
        self.wanted = -decays + 1j * rotors.problem.target_poles.imag
        nominal, *drawn = rotors.few
        self._heard = self._loop(nominal, self.wanted)
        self._slope = (self._loop(nominal, self.wanted + NUDGE) - self._heard) / NUDGE
        self._changes = np.array([self._loop(grid, self.wanted) - self._heard for grid in drawn])
        # For each grid and mode: what the filters hear of it, and how a setpoint drives it.
        self._swings = np.array([filters.hear(grid.poles, grid.shapes[:, :, None])[:, :, 0] for grid in rotors.few])
        self._drives = np.array([grid.drives * rotors.delivery(grid.poles, grid.later_s) for grid in rotors.few])

        hertz, shapes = self.wanted.imag / math.tau, nominal.shapes[self._targets]
        reach_mw = np.array([[each.amplitude(f) for each in path.actuations] for f in hertz])
        self._gain_per_mw = math.tau / (reach_mw * np.abs(shapes).max(axis=1)[:, None])
        self._costs = self._price(nominal, max_gain)

    def design(self, chosen: np.ndarray) -> Design:
        gain, filters, path = self._gains(chosen[None])[0][0], self._filters, self._rotors.problem.path
        keep, turn = np.diag(filters.retention.real), np.diag(filters.retention.imag)
        a, b = np.block([[keep, -turn], [turn, keep]]), np.vstack([filters.weights.real, filters.weights.imag])
        generators = tuple(path.actuations[k].name for k in chosen)
        design = Design(generators, path.inputs, self._rotors.rate_hz, a, b, gain @ a, gain @ b)
        return with_spillover_damped(design, gain, self._rotors, list(chosen))

    def forecast(self, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """To first order, for each set: how far each placed pole strays over the grids, in 1/s rms; the most decay
        that each mode loses; and each target's gain, in actuator ranges for 1 Hz at the machine that swings most."""
        gains, setpoints = self._gains(sets)
        loops = gains[:, None] @ _columns(self._heard, sets)
        # A placed pole makes I − loop singular, with the setpoints as its right null vector. One solve gives the left.
        singular = (1 + 1e-9) * np.eye(sets.shape[1]) - loops
        left = np.linalg.solve(singular.swapaxes(2, 3), setpoints.conj()[..., None])[..., 0] @ gains
        everywhere = np.zeros((len(self.wanted), self._drives.shape[2], len(sets)), dtype=complex)
        everywhere[:, sets, np.arange(len(sets))[:, None]] = setpoints.swapaxes(0, 1)
        left = left.transpose(1, 2, 0)
        strays = np.sum(left * (self._changes @ everywhere), axis=2) / np.sum(left * (self._slope @ everywhere), axis=1)

        swings = self._swings.reshape(-1, gains.shape[2]).T
        mw = (gains.reshape(-1, len(swings)) @ swings).reshape(*sets.shape, *self._swings.shape[:2])
        losses = np.sum(mw * self._drives.transpose(2, 0, 1)[sets], axis=1).real.max(axis=1).clip(0)
        gains_per_hz = (np.abs(mw[:, :, 0, self._targets]) * self._gain_per_mw.T[sets]).max(axis=1)
        return np.sqrt(np.mean(np.abs(strays) ** 2, axis=0)).T, losses, gains_per_hz

    def _gains(self, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cheapest setpoints that sustain each wanted mode, and the K that makes them of what the filters hear."""
        costs = self._costs[:, sets[:, :, None], sets[:, None, :]].swapaxes(0, 1)
        drives = self._drives[0, self._targets][:, sets].swapaxes(0, 1)
        setpoints = np.linalg.solve(costs, drives.conj()[..., None])
        setpoints /= np.linalg.norm(setpoints, axis=2, keepdims=True) + 1e-300
        heard, setpoints = (_columns(self._heard, sets) @ setpoints)[..., 0], setpoints[..., 0]
        heard, asked = (np.concatenate([part.real, part.imag], axis=1) for part in (heard, setpoints))
        # A set that cannot reach a mode must come out with a huge gain, and not as an error.
        heard += 1e-12 * np.abs(self._heard).max() * np.eye(heard.shape[1])
        return np.linalg.solve(heard, asked).swapaxes(1, 2), setpoints

    def _price(self, grid: SwingModes, max_gain: float) -> np.ndarray:
        """For each wanted mode, a quadratic cost of setpoints. It counts MW against the actuators' ranges; against
        the inertias, since a push that is large beside them rests on a small share of the mode, which is never well
        known; and by how much they stir the other modes, since a coupled loop is a sensitive one."""
        inertia_mw, targets = self._rotors.inertia_mw[self._rotors.machines], self._targets
        own = (self._gain_per_mw / max_gain) ** 2 + 1 / (STRAIN_PER_S**2 * inertia_mw)
        nearness = STIRRING / np.abs(self.wanted[:, None] - grid.poles)
        nearness += EXCITED_RAD_S / self.wanted.imag[:, None] * (grid.poles.imag > self.wanted.imag[:, None])
        nearness[np.arange(len(targets)), targets] = 0
        stirred = nearness[:, :, None] * self._drives[0]
        return own[:, :, None] * np.eye(len(inertia_mw)) + stirred.conj().swapaxes(1, 2) @ stirred

    def _loop(self, grid: SwingModes, s: np.ndarray) -> np.ndarray:
        """From setpoints to the filters' states: [points, states, actuators]."""
        return self._filters.hear(s, grid.speed_per_mw(s) * self._rotors.delivery(s, grid.later_s)[:, None, :])


def noise_mw(design: Design, noise_rad: float) -> np.ndarray:
    """The rms setpoint of each generator, from a white error of this rms in each measured angle."""
    # Per unit of noise in one angle the setpoints are d, then c·b − d, then c·aᵏ·(a − I)·b.
    later = (design.a - np.eye(len(design.a))) @ design.b
    states = linalg.solve_discrete_lyapunov(design.a, later @ later.T)
    first = np.sum(design.d**2 + (design.c @ design.b - design.d) ** 2, axis=1)
    return noise_rad * design.rate_hz * np.sqrt(first + np.diag(design.c @ states @ design.c.T))


def _columns(responses: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """[modes, states, actuators] to [sets, modes, states, the set's actuators]."""
    return responses[:, :, sets].transpose(2, 0, 1, 3)
