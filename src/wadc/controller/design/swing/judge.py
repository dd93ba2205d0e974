"""Judges a design by its exact closed-loop poles, on every grid of an ensemble."""

import math

import numpy as np
from scipy.optimize import linear_sum_assignment

from wadc.controller.design.loop import LinearGrid, Path, SampledGrid, acting, s_plane_poles
from wadc.controller.design.swing.ensemble import HARMLESS_PER_S, Ensemble, GridVariant, in_phase
from wadc.controller.design.verdict import (
    DRIFT_PER_S,
    HARMLESS_SHARE,
    LOWEST_RAD_S,
    Verdict,
    energy_decays,
    needed_decay,
)
from wadc.controller.runtime.design import Design

DELAY_ORDER = 3
FAST = 2.5  # a pole that dies out this many times faster than the limits ask is no mode to speak of
SIDEWAYS = 0.25  # of a mode's shift in frequency, that may be lost decay: close modes blur the direction of a shift
RINGDOWN_STEP_S, LONGEST_RINGDOWN_S = 0.1, 30.0
HIGHEST_RAD_S = 20.0  # above this a pole need only be as quick as one here


class Judge:
    def __init__(self, ensemble: Ensemble, path: Path) -> None:
        self.ensemble, self.path = ensemble, path
        self.work = 0.0  # the sum of the cubes of the orders of the loops solved so far
        self._order = list(ensemble.grids)

    def nominal(self, design: Design) -> Verdict:
        return Verdict.of(*self._try(self.ensemble.grids[0], design))

    def worst(self, design: Design, give_up_below: float = -math.inf) -> Verdict:
        """Over all the grids. It stops as soon as the design is unsafe, or has less slack than `give_up_below`."""
        trials = []
        for grid in list(self._order):
            slacks, harm = self._try(grid, design)
            trials.append((slacks, harm))
            worst = Verdict.over(trials)
            if slacks.min() < give_up_below or harm > 1:
                self._order.remove(grid)
                self._order.insert(0, grid)  # the next design is likely to fail there too
            if worst.slack < give_up_below or not worst.safe:
                break
        return worst

    def moved_poles(self, design: Design) -> np.ndarray:
        """Where the design puts each of the estimate's modes."""
        closed = self._poles(self._step(self.ensemble.grids[0], design))
        distance = np.abs(self.ensemble.model.modes.poles[:, None] - closed)
        distance[self.ensemble.targets] *= 0.1 * distance[self.ensemble.targets]  # these are meant to move
        return closed[linear_sum_assignment(distance)[1]]

    def delay_margin_s(self, design: Design) -> float:
        """Until one more pole is unstable. Those that are already may be spurious, and are not the law's doing."""
        grid = self.ensemble.grids[0]
        already = np.sum(self._poles(self._step(grid, design)).real > 0)
        return self._sampled(grid, design).delay_margin_s(design, self.path.delay_s, unstable=int(already))

    def _sampled(self, grid: GridVariant, design: Design) -> SampledGrid:
        linear = LinearGrid.of(self.ensemble.model.names, grid.modes)
        return SampledGrid(linear, acting(design, self.path.actuations), design.rate_hz, DELAY_ORDER)

    def _step(self, grid: GridVariant, design: Design) -> np.ndarray:
        effect = grid.effect[[self.ensemble.model.names.index(name) for name in design.actuators]]
        return self._sampled(grid, design).closed(design, max(self.path.delay_s + grid.later_s, 0), effect)

    def _poles(self, step: np.ndarray) -> np.ndarray:
        self.work += len(step) ** 3
        poles = s_plane_poles(step, self.path.rate_hz)
        return poles[poles.imag >= 0]

    def _try(self, grid: GridVariant, design: Design) -> tuple[np.ndarray, float]:
        """Each target's slack on one grid, and the harm."""
        targets, harmless, opened = self.ensemble.targets, self.ensemble.harmless, grid.modes.poles
        step = self._step(grid, design)
        closed = self._poles(step)
        decays, needed = -closed.real, needed_decay(1j * np.minimum(closed.imag, HIGHEST_RAD_S), self.ensemble.limits)
        others = np.flatnonzero(np.isfinite(harmless))
        after = linear_sum_assignment(np.abs(opened[others, None] - closed))[1]
        shifts = closed[after] - opened[others]
        losses = (shifts.real + SIDEWAYS * np.abs(shifts.imag)) / harmless[others]
        losses *= decays[after] < FAST * needed[after]

        # The rest are the damped modes and the law's own poles. In order of decay, none may be below a target's before.
        closed, decays, needed = (np.delete(part, after) for part in (closed, decays, needed))
        drifting = closed.imag < LOWEST_RAD_S
        swinging = np.sort(decays[~drifting])
        before = np.sort(np.minimum(-opened[targets].real, needed.min()) if len(targets) else needed.min(keepdims=True))
        before = before[np.minimum(np.arange(len(swinging)), len(before) - 1)]
        worsened = (before - swinging) / (HARMLESS_SHARE * np.abs(before) + HARMLESS_PER_S)
        sluggish = (DRIFT_PER_S / 2 - decays[drifting]) / HARMLESS_PER_S
        harm = np.concatenate([losses, worsened, sluggish]).max(initial=0)

        slacks = decays / np.where(drifting, DRIFT_PER_S, needed)
        if not len(targets):
            return slacks.min(keepdims=True), float(harm)
        by_target = self._ringdown_slacks(grid, step) if slacks.min() > 0 else np.zeros(len(targets))
        np.minimum.at(by_target, np.abs(closed.imag[:, None] - opened[targets].imag).argmin(axis=1), slacks)
        return by_target, float(harm)

    def _ringdown_slacks(self, grid: GridVariant, step: np.ndarray) -> np.ndarray:
        """How fast each target's own energy dies out after a kick in its shape, over the needed decay.

        Good poles are not enough where few generators share the work: a swing can pass to other modes and come back.
        """
        targets, modes, inertia_mw = self.ensemble.targets, grid.modes, self.ensemble.model.inertia_mw
        imaginary = len(modes.poles) + np.cumsum(modes.paired) - 1  # where LinearGrid keeps each mode's second state
        kicks_mw = in_phase(modes.shapes[targets], inertia_mw) * inertia_mw
        state, kicked = np.zeros((len(step), len(targets))), modes.drives @ kicks_mw.T
        state[: len(modes.poles)], state[imaginary[modes.paired]] = kicked.real, kicked.imag[modes.paired]

        frames = max(round(RINGDOWN_STEP_S * self.path.rate_hz), 1)
        stride, stride_s, each = np.linalg.matrix_power(step, frames), frames / self.path.rate_hz, range(len(targets))
        energy = []
        for _ in range(round(np.clip(self.ensemble.limits.max_settling_s, 4, LONGEST_RINGDOWN_S) / stride_s)):
            state = stride @ state
            energy.append(state[targets, each] ** 2 + state[imaginary[targets], each] ** 2)
        poles = modes.poles[targets]
        return energy_decays(np.array(energy), stride_s, poles) / needed_decay(poles, self.ensemble.limits)
