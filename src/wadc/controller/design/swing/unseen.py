"""Local modes that the grid may have, though its ambient data does not show them.

Their frequencies and shapes are unknown, but not free: n machines have n − 1 swings, whose shapes are orthogonal
through the inertias. So what the known modes leave over is sampled, with inertias as wrong as a site file's may be.
"""

import math

import numpy as np

from wadc.controller.design.swing.ensemble import INERTIA_ERROR, in_phase
from wadc.models.machines.model import SwingModel, SwingModes

POLES = -0.4 + 1j * math.tau * np.array([0.88, 0.96, 1.03, 1.1, 1.17, 1.27, 1.42, 1.65])  # closest near the band
SHAPES_PER_POLE = 100
PHASE_ERROR_RAD = 0.25  # between a mode's shape and how it is driven: the work of exciters


def unseen_modes(model: SwingModel, known: np.ndarray, machines: list[int]) -> SwingModes:
    """Beside the `known` modes. Each swings at one of the `machines`, since a mode that they cannot drive is safe."""
    random = np.random.default_rng(0)  # so that the same data gives the same design
    poles = np.repeat(POLES, SHAPES_PER_POLE)
    size = len(poles), len(model.names)
    root = np.sqrt(model.inertia_mw * (1 + INERTIA_ERROR * random.uniform(-1, 1, size)))
    shapes = random.standard_normal(size) ** 3  # a few machines swing, and the others hardly
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    shapes[np.arange(len(poles)), np.resize(machines, len(poles))] += random.standard_normal(len(poles))

    taken = np.vstack([np.ones(len(model.names)), in_phase(model.modes.shapes[known], model.inertia_mw)])
    basis = np.linalg.qr(root[:, :, None] * taken.T)[0]
    shapes -= (basis @ (shapes[:, None, :] @ basis).swapaxes(1, 2))[..., 0]
    shapes /= np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-6) * root
    turns = np.exp(1j * PHASE_ERROR_RAD * random.standard_normal((len(poles), 1)))
    return SwingModes(poles, shapes.astype(complex), shapes / 2 * turns)
