"""Fits the swing equations q″ + C·q′ + J·q = Φᵀ·mw + disturbance, whether or not a loop is closed around them.

Under feedback the power is a function of past speeds, so no free fit can tell the grid from the controller. Here its
gain is not fitted: it is one over the inertia. The equations are solved with older speeds as instruments, which
neither the loads' noise nor the PMUs' reaches, in coordinates that are turned towards the modes pass by pass.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from wadc.models.machines.equations import NARROWEST_RAD_S, SLOWEST_WANDER_PER_S, Equations, band_power, spectrum
from wadc.models.machines.model import SwingFit
from wadc.models.machines.window import Swings

SHORTEST_S = 12.0
SAMPLES_PER_MACHINE = 12
MOST_COORDINATES = 64
PASSES = 5
LEAST_CORRELATION, FAINT_CORRELATION, CLEAR_CORRELATION = 0.25, 0.35, 0.5
FAINT = 0.05  # of the strongest coordinate's energy
SWING_BAND_RAD_S = (0.8, 16.0)
COMMON_RAD_S = 1.5  # where the common motion is best seen to act on the swings
# What is assumed where the data is silent: a swing that ambient data does not show is a local one.
LOCAL_MODE_RAD_S, GOVERNORS_RAD_S = 8.0, 0.15**0.5
DULL_FRICTION_PER_S = 6.0
LOSSES_RAD2_S2 = 1.3  # how far losses and exciters leave the stiffness from symmetric, even between slow modes
USUAL_FRICTION_PER_S, COMMON_FRICTION_PER_S = 0.8, 0.4


def shortest_fit_s(swings: Swings) -> float:
    return max(SHORTEST_S, SAMPLES_PER_MACHINE * min(len(swings.names), MOST_COORDINATES) * swings.step_s)


def fit_swings(swings: Swings, forced_hz: Sequence[float] = (), skip_bursts: bool = True) -> SwingFit | None:
    """None when there is too little data, or no motion in it."""
    if len(swings.names) < 2 or swings.complete_s < shortest_fit_s(swings):
        return None
    try:
        with np.errstate(all="ignore"):
            model = _fit(swings.without(forced_hz), forced_hz, skip_bursts)
            return model if np.isfinite(model.errors).all() else None
    except np.linalg.LinAlgError:
        return None


def _fit(swings: Swings, forced_hz: Sequence[float], skip_bursts: bool) -> SwingFit:
    basis, wander_per_s = _first_basis(swings.inertia_mw), SLOWEST_WANDER_PER_S
    equations = Equations.of(swings, basis, wander_per_s)

    def weigh(misfit: np.ndarray, bursting: np.ndarray) -> np.ndarray:
        weights = equations.weights(misfit) * (equations.outside_bursts(bursting) if skip_bursts else 1)
        if not weights.sum() * swings.step_s > 0.5 * shortest_fit_s(swings):
            raise np.linalg.LinAlgError("gaps and disturbances leave too little")
        return weights

    weights = weigh(equations.target, equations.speeds)
    turn, centres_rad_s = _principal_axes(equations, weights)
    residuals, frictions = equations.target, None
    for done in range(1, PASSES + 1):
        turn, centres_rad_s = linalg.block_diag(turn, 1), np.append(centres_rad_s, COMMON_RAD_S)
        basis = basis @ turn
        widths_rad_s = equations.widths_rad_s(residuals @ turn, weights, centres_rad_s) if done > 2 else NARROWEST_RAD_S
        equations = Equations.of(swings, basis, wander_per_s)
        instruments = equations.instruments(equations.speeds, centres_rad_s, weights, forced_hz, widths_rad_s)
        coefficients, covariances = _solve(equations, instruments, weights, centres_rad_s, frictions)
        if done < PASSES:
            residuals = equations.residuals(coefficients)
            weights = weigh(residuals, residuals)
            wander_per_s = equations.wander_per_s(residuals, weights, wander_per_s)
            stiffness = coefficients[:-1, : len(coefficients) - 1]
            squares, turn = np.linalg.eigh(stiffness + stiffness.T)
            centres_rad_s = np.clip(np.sqrt(np.abs(squares) / 2), *SWING_BAND_RAD_S)
            friction = coefficients[:-1, len(coefficients) : -1]
            frictions = np.append(np.diag(turn.T @ friction @ turn), COMMON_FRICTION_PER_S)
    seconds, noise_rad = float(weights.sum() * swings.step_s), _noise_rad(equations, basis, weights)
    disturbances = _disturbances(equations, coefficients, weights, centres_rad_s)
    fitted = basis, coefficients, covariances, disturbances, wander_per_s, noise_rad
    return SwingFit(swings.names, swings.inertia_mw, *fitted, seconds, swings.end_s)


def _first_basis(inertia_mw: np.ndarray) -> np.ndarray:
    """Any basis of the motions about the centre of inertia, and last the common one."""
    root = np.sqrt(inertia_mw)
    return np.column_stack([linalg.null_space(root[None]), root / np.linalg.norm(root)]) / root[:, None]


def _principal_axes(equations: Equations, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A first guess at the modes: the directions with most energy in the band of swings, and their frequencies."""
    lines, angular = spectrum(equations.speeds[:, :-1] * weights[:, None], equations.step_s)
    inside = (angular > SWING_BAND_RAD_S[0]) & (angular < SWING_BAND_RAD_S[1])
    lines, angular = lines[inside], angular[inside]
    energies, axes = np.linalg.eigh((lines.conj().T @ lines).real)
    if not energies[-1] > 1e-18:
        raise np.linalg.LinAlgError("nothing moves")
    axes = axes[:, ::-1][:, :MOST_COORDINATES]
    power = np.abs(lines @ axes) ** 2 + 1e-30
    return axes, angular @ power / power.sum(axis=0)


def _solve(
    equations: Equations,
    instruments: np.ndarray,
    weights: np.ndarray,
    centres_rad_s: np.ndarray,
    frictions: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients that leave each row's residual uncorrelated with the instruments, and their covariances."""
    ringing = _ringing(equations, instruments, weights)
    prior, prior_error = _prior(centres_rad_s, ringing, frictions)
    # The instruments of a coordinate that does not ring would only make up a mode out of noise.
    used = np.append(ringing[:-1] > 0, True)
    instruments = _orthonormal(np.hstack([instruments.real, instruments.imag]))[:, np.tile(used, 2)]
    gram, moments = instruments.T @ equations.regressors, instruments.T @ equations.target
    coefficients, swinging = prior.copy(), np.flatnonzero(used[:-1])
    coefficients[swinging, swinging] = centres_rad_s[swinging] ** 2
    instrument_power = band_power(instruments, equations.step_s)[0]
    instrument_power /= instrument_power.sum(axis=0)
    diagonal = np.arange(gram.shape[1])
    for _ in range(2):
        # A moment is as uncertain as the residual is strong at its instrument's frequencies.
        residual_power = band_power(equations.residuals(coefficients) * weights[:, None], equations.step_s)[0]
        variances = residual_power.T @ instrument_power / np.sum(weights**2) + 1e-30
        weighted = gram.T / variances[:, None, :]
        precisions = weighted @ gram
        precisions[:, diagonal, diagonal] += prior_error**-2
        pull = (prior / prior_error**2)[:, :, None] - weighted @ moments.T[:, :, None]
        coefficients = np.linalg.solve(precisions, pull)[:, :, 0]
    return coefficients, np.linalg.inv(precisions)


def _ringing(equations: Equations, instruments: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The correlation of each coordinate with its own past, less what stronger ones leak into it; zero if slight."""
    energies = weights @ equations.speeds**2
    order = np.append(np.argsort(-energies[:-1]), len(energies) - 1)
    phases = np.ascontiguousarray(instruments[:, order]).view(float)
    speeds = equations.regressors[:, order] * weights[:, None]

    def whitening(columns: np.ndarray) -> np.ndarray:
        gram = columns.T @ columns
        return np.linalg.inv(np.linalg.cholesky(gram + np.diag(1e-10 * np.diag(gram) + 1e-300)))

    correlations = whitening(phases) @ (phases.T @ speeds) @ whitening(speeds).T
    ringing = np.hypot(np.diag(correlations[0::2]), np.diag(correlations[1::2]))[np.argsort(order)]
    least = np.where(energies > FAINT * energies[:-1].max(), LEAST_CORRELATION, FAINT_CORRELATION)
    by_chance = 2.5 / np.sqrt(weights.sum() * equations.step_s * NARROWEST_RAD_S)
    return ringing * (ringing > np.maximum(least, by_chance))


def _prior(
    centres_rad_s: np.ndarray, ringing: np.ndarray, frictions: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Means and standard deviations of [J, C]. With `frictions`, from a pass before, they are nearly uncoupled."""
    own, rings = np.eye(len(ringing)), np.append(ringing[:-1] > 0, True)
    centres_rad_s = np.where(rings, centres_rad_s, LOCAL_MODE_RAD_S)
    stiffness = own * LOCAL_MODE_RAD_S**2
    between = np.hypot(np.outer(centres_rad_s, centres_rad_s) * (0.5 if frictions is None else 0.06), LOSSES_RAD2_S2)
    stiffness_error = np.where(own, np.where(rings, 1.0, 0.15) * stiffness, between)

    # A coordinate that hardly rings is well damped. Left to the fit, it would become a spurious mode.
    dullness = rings * np.maximum(1 - ringing / CLEAR_CORRELATION, 0)
    friction = np.diag(USUAL_FRICTION_PER_S + DULL_FRICTION_PER_S * dullness)
    # Friction only takes energy out, so between two coordinates it is less than the geometric mean of their own.
    roots = np.ones(len(own)) if frictions is None else np.sqrt(np.maximum(frictions, 1))
    friction_error = np.where(own, np.where(rings, 1.5, 0.2), 0.4 * np.outer(roots, roots))

    # Only governors feel the common motion, but through losses and loads each swing drives it.
    stiffness_error[-1], stiffness_error[:, -1] = 0.2 * centres_rad_s**2, 0.2
    stiffness[-1, -1], stiffness_error[-1, -1] = GOVERNORS_RAD_S**2, GOVERNORS_RAD_S**2 / 3
    friction[-1, -1], friction_error[-1, -1] = COMMON_FRICTION_PER_S, COMMON_FRICTION_PER_S / 4
    return np.hstack([stiffness, friction]), np.hstack([stiffness_error, friction_error])


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """The nearest orthonormal columns, so that each keeps to its own frequencies."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-30)
    squares, axes = np.linalg.eigh(columns.T @ columns)
    return columns @ (axes / np.sqrt(np.maximum(squares, 1e-10)) @ axes.T)


def _disturbances(
    equations: Equations, coefficients: np.ndarray, weights: np.ndarray, centres_rad_s: np.ndarray
) -> np.ndarray:
    """The root of the intensity of the white noise that would stir each coordinate as the loads do."""
    power, angular = band_power(equations.residuals(coefficients) * weights[:, None], equations.step_s)
    near = np.abs(angular[:, None] - centres_rad_s) < NARROWEST_RAD_S
    intensities = np.sum(power * near, axis=0) / np.maximum(near.sum(axis=0), 1) * equations.step_s / np.sum(weights**2)
    return np.sqrt(intensities + 1e-30) / centres_rad_s  # the equations are differentiated once


def _noise_rad(equations: Equations, basis: np.ndarray, weights: np.ndarray) -> float:
    """From the third difference of angle, in which white noise has 20 times its variance and swings have little."""
    third_rad = equations.target[weights > 0.5] @ basis.T * equations.step_s**3
    return float(np.sqrt(np.median(np.mean(third_rad**2, axis=0)) / 20 * equations.step_s)) if len(third_rad) else 0.0
