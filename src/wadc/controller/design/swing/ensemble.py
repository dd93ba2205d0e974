"""The estimated grid, and others that the data allows, with actuators that are stronger, weaker or later."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wadc.controller.design.loop import Path
from wadc.controller.design.verdict import HARMLESS_SHARE, LOWEST_RAD_S
from wadc.estimator.modes import Limits
from wadc.models.machines.model import VAGUE, SwingModel, SwingModes

WEAKER, STRONGER, SCATTER = 0.85, 1.3, 0.25  # an actuator's effect is only as well known as its machine's inertia
EFFECT_ERROR = 0.15  # the same, as one standard deviation
VARIANT_PAIRS = 20  # with fewer, a law is tuned to the draws and not to the grid
INERTIA_ERROR = 0.3  # the most that a site file is expected to be off
LATER_S, EARLIER_S = 0.04, 0.02
HARMLESS_PER_S = 0.01  # what a mode may lose on the worst of the grids, besides a share of its decay rate
WEAK_COMMON = 0.25  # a damping ratio. The governors' common mode has about twice as much


def in_phase(shapes: np.ndarray, inertia_mw: np.ndarray) -> np.ndarray:
    """The real shapes nearest to these."""
    return (shapes * np.exp(-0.5j * np.angle(shapes**2 @ inertia_mw))[:, None]).real


@dataclass(frozen=True, eq=False)
class GridVariant:
    modes: SwingModes  # in the order of the estimate's
    effect: np.ndarray  # of a MW at each machine, over that which the inertias imply
    later_s: float


@dataclass(frozen=True, eq=False)
class Ensemble:
    """`targets` index the modes that are to meet the limits. All others must come to no harm."""

    model: SwingModel
    targets: np.ndarray
    limits: Limits

    @cached_property
    def grids(self) -> list[GridVariant]:
        """The estimate first. The seed is fixed, so that the same data gives the same design."""
        random, same = np.random.default_rng(0), np.ones(len(self.model.names))
        scatter = SCATTER * random.uniform(-1, 1, (2, len(same)))
        modes = [self.model.modes, *self.model.draws(3, random)]
        effects = [same, WEAKER * same, STRONGER * same, *(1 + scatter), *(1 - scatter)]
        laters_s = [0.0, 0.0, LATER_S, -EARLIER_S, 0.0, LATER_S / 2, 0.0]
        return [GridVariant(*parts) for parts in zip(modes, effects, laters_s, strict=True)]

    @cached_property
    def variants(self) -> list[GridVariant]:
        """More grids, for tuning a law. They are drawn apart from `grids`, so that it is not tuned to its judge."""
        random, size = np.random.default_rng(1), len(self.model.names)
        modes = [self.model.modes, *self.model.draws(VARIANT_PAIRS, random)]
        return [GridVariant(each, 1 + INERTIA_ERROR * random.uniform(-1, 1, size), 0.0) for each in modes]

    @property
    def target_poles(self) -> np.ndarray:
        return self.model.modes.poles[self.targets]

    @cached_property
    def believed(self) -> np.ndarray:
        """Which poles are modes beyond doubt. Exciters can make a weak one of the common swing, too."""
        poles = self.model.modes.poles
        weak = self.model.common & (poles.imag > LOWEST_RAD_S) & (-poles.real < WEAK_COMMON * np.abs(poles))
        return weak | (self.model.vagueness <= VAGUE)

    @cached_property
    def harmless(self) -> np.ndarray:
        """The decay that each mode may lose. One that may be spurious may lose more; a target has no such bound."""
        decays = np.abs(self.model.modes.poles.real)
        harmless = np.where(self.believed, HARMLESS_SHARE * decays + HARMLESS_PER_S, np.maximum(decays, 0.2) / 2)
        harmless[self.targets] = np.inf
        return harmless

    def fragility(self, path: Path) -> np.ndarray:
        """How much it matters that a filter passes each mode: most for a weak one that the actuators reach."""
        machines = [self.model.names.index(each.name) for each in path.actuations]
        ranges_mw = np.array([each.maximum - each.minimum for each in path.actuations])
        reach = np.linalg.norm(self.model.modes.drives[:, machines] * ranges_mw, axis=1)
        return np.maximum(0.1 * reach / reach[self.targets].mean() / self.harmless, 0.5)
