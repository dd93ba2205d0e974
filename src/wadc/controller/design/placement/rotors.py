"""A model of rotors in the terms that poles are placed in: continuous modes, from megawatts to speeds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wadc.controller.design.judge import Variant, variants
from wadc.controller.design.problem import Problem

DRAWS = 30  # of grids. With fewer, a law is tuned to the draws and not to the grid
FEW = 16  # of them serve for the forecast of many sets


@dataclass(frozen=True, eq=False)
class SwingModes:
    """x′ = pole·x + drive·mw, and speed = 2·Re(shape·x), for real poles and one of each pair."""

    poles: np.ndarray
    shapes: np.ndarray  # [modes, machines], as nearly real as they can be, and scaled so that Σ M·|shape|² is 1
    drives: np.ndarray  # [modes, actuators]
    later_s: float = 0.0  # than the path says

    def speed_per_mw(self, s: np.ndarray) -> np.ndarray:
        """The response at these points of the s-plane: [points, machines, actuators]."""
        poles, shapes, drives = (np.concatenate([part, part.conj()]) for part in (self.poles, self.shapes, self.drives))
        return shapes.T / (s[:, None, None] - poles) @ drives


class Rotors:
    """Its actuators are those of the problem's path, in that order."""

    def __init__(self, problem: Problem) -> None:
        model, path = problem.model, problem.path
        assert model.inertia_mw is not None
        self.problem, self.inertia_mw, self.rate_hz = problem, model.inertia_mw, model.rate_hz
        self.inputs, self._columns = model.rows(path.inputs), model.columns(path.actuators)
        self.machines = model.rows([each.generator or each.name for each in path.actuations])
        self.grids = [self._modes_of(variant) for variant in variants(problem, DRAWS, seed=1)]  # the estimate first
        self.few = self.grids[: 1 + FEW]

    @cached_property
    def fragility(self) -> np.ndarray:
        """How much it matters that a filter passes each mode: most for a weak one that the actuators reach."""
        problem = self.problem
        ranges_mw = np.array([each.maximum - each.minimum for each in problem.path.actuations])
        reach = np.linalg.norm(self.grids[0].drives * ranges_mw, axis=1)
        fragility = 0.1 * reach / reach[problem.targets].mean() / problem.harmless
        fragility[problem.targets] = 0
        return np.maximum(fragility, 0.5)

    def delivery(self, s: np.ndarray, later_s: float = 0.0) -> np.ndarray:
        """Delivered power over a held setpoint, at these points of the s-plane: [points, actuators]."""
        late = frame_mean(s, self.rate_hz) * np.exp(-s * (self.problem.path.delay_s + later_s))
        return late[:, None] * self.problem.model.delivery(s)[:, self._columns]

    def _modes_of(self, variant: Variant) -> SwingModes:
        """In the order of the estimate's poles. The sampling's hold and step are taken out."""
        grid = variant.grid
        own = grid.indices_of(self.problem.model.grid.poles)
        poles = grid.poles[own] - 1e-9
        shapes = grid.shapes[:, own].T * (poles * np.exp(-poles * grid.step_s))[:, None]
        drives = (grid.drives[own] * variant.gains)[:, self._columns] / frame_mean(poles, self.rate_hz)[:, None]
        sizes = np.sqrt(np.abs(shapes) ** 2 @ self.inertia_mw) * np.exp(0.5j * np.angle(shapes**2 @ self.inertia_mw))
        halved = np.where(poles.imag == 0, 0.5, 1.0)  # a real pole is its own conjugate
        return SwingModes(poles, shapes / sizes[:, None], drives * (halved * sizes)[:, None], variant.later_s)


def frame_mean(s: np.ndarray, rate_hz: float) -> np.ndarray:
    """The response of a mean over one frame: both a held setpoint and a speed from two angles are one."""
    return -np.expm1(-s / rate_hz) * rate_hz / s
