"""The model's Kalman filter."""

import numpy as np
from scipy import linalg

from wadc.models.dynamics import Dynamics, simulate


class Predictor:
    """For signals that are off by `distrust` of their usual size."""

    def __init__(self, grid: Dynamics, scales: np.ndarray, distrust: float) -> None:
        self.grid, c = grid, grid.c / scales[:, None]
        process, measured = grid.noise_root[: grid.order], grid.noise_root[grid.order :] / scales[:, None]
        noise, cross = measured @ measured.T + distrust**2 * np.eye(len(c)), process @ measured.T
        covariance = linalg.solve_discrete_are(grid.a.T, c.T, process @ process.T, noise, s=cross)
        innovation = c @ covariance @ c.T + noise
        self.gain = np.linalg.solve(innovation, (grid.a @ covariance @ c.T + cross).T).T / scales
        self.whitener = np.linalg.inv(np.linalg.cholesky(innovation)) / scales
        self.step = grid.a - self.gain @ grid.c

    def run(self, signals: np.ndarray, setpoints: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The state that each sample was expected from, and its whitened innovation."""
        grid, undriven = self.grid, signals - setpoints @ self.grid.d.T
        states = simulate(self.step, undriven @ self.gain.T + setpoints @ grid.b.T)
        return states, (undriven - states @ grid.c.T) @ self.whitener.T
