"""Tips the modes that a law is not meant to touch towards more damping.

No filter is quite blind to the other modes, and what leaks through harms them as often as it helps. So a little of
each is let through on purpose, in the phase that damps it. That is done for many modes that the grid may have: the
estimated ones as the data allows them to be, and local ones that the data does not show at all.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from wadc.controller.design.loop import Path, acting, frame_mean
from wadc.controller.design.swing.ensemble import Ensemble
from wadc.controller.design.swing.unseen import POLES, SHAPES_PER_POLE, unseen_modes
from wadc.controller.runtime.design import Design
from wadc.models.machines.model import SwingModes

KNOWN = 1.2  # the vagueness up to which a mode's shape is good enough to say where no other mode can be
UNSEEN_HARMLESS_PER_S = 0.06
UNKNOWN_SHAPE = 0.03  # of any shape: modes that the data cannot tell apart
PRICE = 0.04  # this share of a harmless loss costs as much as doubling the weights
BESIDE_RAD_S = 0.01
NEWTON_STEPS = 6


def with_spillover_damped(design: Design, gain: np.ndarray, ensemble: Ensemble, path: Path) -> Design:
    """For a law whose setpoints are `gain` times its newest state. It hears the targets as it did before."""
    model = ensemble.model
    inputs, machines = ([model.names.index(name) for name in group] for group in (design.inputs, design.actuators))
    path = replace(path, actuations=tuple(acting(design, path.actuations)))
    root = np.sqrt(model.inertia_mw[inputs])
    fixed = np.vstack([np.ones(len(inputs)), model.modes.shapes[ensemble.targets][:, inputs].real])
    free = linalg.null_space(fixed * root).T * root * np.linalg.norm(design.b / root) / np.sqrt(len(design.b))
    if not len(free):
        return design

    def through(poles: np.ndarray, modes: SwingModes) -> np.ndarray:
        """From what enters the filters to delivered power, with the loop closed through these modes."""
        law = gain @ np.linalg.inv(np.eye(len(design.a)) - design.a * np.exp(-poles / path.rate_hz)[:, None, None])
        law *= path.response(poles)[:, :, None] * frame_mean(poles, path.rate_hz)[:, None, None]
        # On either side of a pole, its own share of the response cancels.
        sides = (modes.speed_per_mw(poles + side * BESIDE_RAD_S, inputs, machines) for side in (1j, -1j))
        return np.linalg.solve(np.eye(len(machines)) - law @ design.b @ (sum(sides) / 2), law)

    # For each mode that the grid may have: how the filters' input drives it, its shape, and what its loss weighs.
    drives, shapes, weights = [], [], []
    others = np.flatnonzero(np.isfinite(ensemble.harmless) & ensemble.believed)
    if len(others):
        reach = through(model.modes.poles[others], model.modes)
        for grid in ensemble.variants:
            drives.append(np.einsum("ma,mas->ms", (grid.modes.drives[others] * grid.effect)[:, machines], reach))
            shapes.append(grid.modes.shapes[others])
            weights.append(1 / ensemble.harmless[others] / np.sqrt(len(ensemble.variants)))
    known = np.isinf(ensemble.harmless) | (model.vagueness <= KNOWN)
    if (missing := len(model.names) - 1 - known.sum()) > 0:
        unseen, kept = unseen_modes(model, known, machines), known | model.common
        reach = through(POLES, SwingModes(model.modes.poles[kept], model.modes.shapes[kept], model.modes.drives[kept]))
        drives.append(np.einsum("ma,mas->ms", unseen.drives[:, machines], np.repeat(reach, SHAPES_PER_POLE, axis=0)))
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
