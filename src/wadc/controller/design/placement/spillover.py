"""Tips the modes that a law is not meant to touch towards more damping.

No filter is quite blind to the other modes, and what leaks through harms them as often as it helps. So a little of
each is let through on purpose, in the phase that damps it. That is done for many modes that the grid may have: the
estimated ones as the data allows them to be, and local ones that the data does not show at all.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import linalg

from wadc.controller.design.placement.rotors import Rotors, SwingModes, frame_mean
from wadc.controller.runtime.design import Design

KNOWN = 1.2  # a pole's error times the root of the data's length, up to which its shape says where no other mode can be
UNSEEN_POLES = -0.4 + 1j * math.tau * np.array([0.88, 0.96, 1.03, 1.1, 1.17, 1.27, 1.42, 1.65])  # closest near the band
SHAPES_PER_POLE = 100
PHASE_ERROR_RAD = 0.25  # between a mode's shape and how it is driven: the work of exciters
UNSEEN_HARMLESS_PER_S = 0.06
UNKNOWN_SHAPE = 0.03  # of any shape: modes that the data cannot tell apart
PRICE = 0.04  # this share of a harmless loss costs as much as doubling the weights
BESIDE_RAD_S = 0.01
NEWTON_STEPS = 6


def with_spillover_damped(design: Design, gain: np.ndarray, rotors: Rotors, chosen: list[int]) -> Design:
    """For a law on the `chosen` actuators whose setpoints are `gain` times its newest state.

    It hears the targets as it did before.
    """
    problem, model, inputs, nominal = rotors.problem, rotors.problem.model, rotors.inputs, rotors.grids[0]
    root = np.sqrt(rotors.inertia_mw[inputs])
    fixed = np.vstack([np.ones(len(inputs)), nominal.shapes[problem.targets][:, inputs].real])
    free = linalg.null_space(fixed * root).T * root * np.linalg.norm(design.b / root) / np.sqrt(len(design.b))
    if not len(free):
        return design

    def through(poles: np.ndarray, modes: SwingModes) -> np.ndarray:
        """From what enters the filters to delivered power, with the loop closed through these modes."""
        law = gain @ np.linalg.inv(np.eye(len(design.a)) - design.a * np.exp(-poles / rotors.rate_hz)[:, None, None])
        law *= rotors.delivery(poles)[:, chosen, None] * frame_mean(poles, rotors.rate_hz)[:, None, None]
        # On either side of a pole, its own share of the response cancels.
        modes = replace(modes, shapes=modes.shapes[:, inputs], drives=modes.drives[:, chosen])
        sides = (modes.speed_per_mw(poles + side * BESIDE_RAD_S) for side in (1j, -1j))
        return np.linalg.solve(np.eye(len(chosen)) - law @ design.b @ (sum(sides) / 2), law)

    # For each mode that the grid may have: how the filters' input drives it, its shape, and what its loss weighs.
    drives, shapes, weights = [], [], []
    others = np.setdiff1d(model.modes, problem.targets)
    if len(others):
        reach = through(nominal.poles[others], nominal)
        for grid in rotors.grids:
            drives.append(np.einsum("ma,mas->ms", grid.drives[others][:, chosen], reach))
            shapes.append(grid.shapes[others])
            weights.append(1 / problem.harmless[others] / np.sqrt(len(rotors.grids)))
    sharp = model.swings[model.grid.errors[model.swings] * math.sqrt(model.seconds) <= KNOWN]
    known = np.union1d(problem.targets, sharp)
    if (missing := len(model.signals) - 1 - len(known)) > 0:
        unseen = _unseen_modes(rotors, known, [rotors.machines[k] for k in chosen])
        reach = through(UNSEEN_POLES, SwingModes(nominal.poles[known], nominal.shapes[known], nominal.drives[known]))
        drives.append(np.einsum("ma,mas->ms", unseen.drives, np.repeat(reach, SHAPES_PER_POLE, axis=0)))
        shapes.append(unseen.shapes)
        weights.append(np.full(len(unseen.poles), np.sqrt(missing / len(unseen.poles)) / UNSEEN_HARMLESS_PER_S))
    if not drives:
        return design
    drive, shape = np.vstack(drives) * np.concatenate(weights)[:, None], np.vstack(shapes)[:, inputs]
    heard = drive @ design.b
    losses = np.sum(heard * shape, axis=1).real + UNKNOWN_SHAPE * np.linalg.norm(heard / root, axis=1)
    effect = (drive[:, :, None] * (shape @ free.T)[:, None, :]).real.reshape(len(drive), -1)
    b = design.b + _least_loss(losses, effect).reshape(len(design.b), -1) @ free
    return replace(design, b=b, d=gain @ b)


def _unseen_modes(rotors: Rotors, known: np.ndarray, machines: list[int]) -> SwingModes:
    """Local modes that the grid may have beside the `known` ones, driven by an actuator at each of `machines`.

    Their shapes are unknown, but not free: n machines have n − 1 swings, whose shapes are orthogonal through the
    inertias. So what the known modes leave over is sampled. Each swings at one of the `machines`, or it would be safe.
    """
    random, inertia_mw = np.random.default_rng(0), rotors.inertia_mw  # so that the same data gives the same design
    poles = np.repeat(UNSEEN_POLES, SHAPES_PER_POLE)
    size = len(poles), len(inertia_mw)
    root = np.sqrt(inertia_mw * (1 + 2 * rotors.problem.model.gain_error * random.uniform(-1, 1, size)))
    shapes = random.standard_normal(size) ** 3  # a few machines swing, and the others hardly
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    shapes[np.arange(len(poles)), np.resize(machines, len(poles))] += random.standard_normal(len(poles))

    taken = np.vstack([np.ones(len(inertia_mw)), rotors.grids[0].shapes[known].real])
    basis = np.linalg.qr(root[:, :, None] * taken.T)[0]
    shapes -= (basis @ (shapes[:, None, :] @ basis).swapaxes(1, 2))[..., 0]
    shapes /= np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-6) * root
    turns = np.exp(1j * PHASE_ERROR_RAD * random.standard_normal((len(poles), 1)))
    return SwingModes(poles, shapes.astype(complex), shapes[:, machines] / 2 * turns)


def _least_loss(losses: np.ndarray, effect: np.ndarray) -> np.ndarray:
    """The x with the least Σ max(losses + effect·x, 0)² + (PRICE·x)², by Newton's steps on the modes that lose."""

    def cost(x: np.ndarray) -> float:
        return float(np.sum(np.maximum(losses + effect @ x, 0) ** 2) + PRICE**2 * x @ x)

    x = np.zeros(effect.shape[1])
    for _ in range(NEWTON_STEPS):
        losing = losses + effect @ x > 0
        rows = effect[losing]
        if len(rows) < len(x):  # the same solution, from the smaller system
            aim = -rows.T @ np.linalg.solve(rows @ rows.T + PRICE**2 * np.eye(len(rows)), losses[losing])
        else:
            aim = -np.linalg.solve(rows.T @ rows + PRICE**2 * np.eye(len(x)), rows.T @ losses[losing])
        x = min((x + share * (aim - x) for share in (1, 0.5, 0.25, 0.1, 0)), key=cost)
    return x
