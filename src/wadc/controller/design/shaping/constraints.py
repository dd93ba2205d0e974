"""What is asked of a law, as constraints on its weights, each with its gradient.

Nearly all is asked of frequency responses, which are close to linear in the weights, where the poles are not.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from wadc.controller.design.judge import AMPLE, RISK, matched
from wadc.controller.design.loop import Filter, closed_step, late_frames
from wadc.controller.design.problem import LOWEST_RAD_S, Problem, needed_decay
from wadc.controller.design.shaping.filters import LawFilters
from wadc.models.dynamics import MOST_DAMPING, Dynamics, s_plane, upper_eigen

# Standard deviations by which each constraint is to hold. About seven of them bind, and share the judge's risk.
SURE = NormalDist().inv_cdf(1 - RISK / 7)
RELIED_ON = 0.85  # of the damping that the loop adds
PEAK = 1.25  # a target's resonance, over that of a plain mode which just meets the goal
OWN_GOAL = 1.35  # the least damping of any pole that the law moves on purpose, over the limit
WISH = 0.3  # of the goal: what a target gets on top, where that comes cheap
SPILLOVER, LOCAL_SPILLOVER = 0.04, 0.027  # of its decay, that a mode may be planned to lose
LOCAL_HZ = 0.85  # modes above it are local ones. Those crowd, so one pole of the model may stand for several
PHASE_ERROR, LOCAL_PHASE_ERROR = 0.3, 0.8  # of the shift of a mode that is not a target: so much may be a loss
DRAWS = 16  # of grids
DRAWN_GOAL, MODEST_GOAL = 1.25, 1.375  # over the needed decay: on each drawn grid, and then on the estimate
BESIDE_BAND = 1.2  # over the band's top: how far up the drawn grids' poles count
BUS_SHARE = 0.7  # how much of the swing of the machine that swings most a bus is taken to show
# Each loop's response keeps out of this disc, which holds all points with less than 7 dB or 50° of margin.
DISC_CENTRE, DISC_RADIUS = -2.04, 1.6
# Harm costs more than a missed target, so a goal that is out of reach ends in a safe law.
PEAK_WEIGHT, WISH_WEIGHT, POLE_WEIGHT, DRAWN_WEIGHT, HARM_WEIGHT, BOUND_WEIGHT = 4.0, 3.0, 15.0, 10.0, 6.0, 50.0


class Strictness(NamedTuple):
    goals: np.ndarray | float = 1.0  # scales each target's goal
    spillover: float = 1.0  # scales what the other modes may lose
    # Between two close modes a pole can stick at a zero, whose place is known too poorly for a first-order error.
    # This asks for less, but on many grids that the data allows. It takes several times as long.
    drawn: bool = False


class Constraints(NamedTuple):
    """Each is met where its `lack` is zero or less. A change δK of the law's response at one point of the s-plane
    takes Re Σ slopes·δK off that."""

    lack: np.ndarray
    basis: np.ndarray  # [constraints, weights]: the response at that point, through each weight
    slopes: np.ndarray  # [constraints, actuators, signals]

    def weighted(self, weight: float, raised: float = 0.0) -> "Constraints":
        return self._replace(lack=weight * (self.lack + raised), slopes=weight * self.slopes)


class Loop(NamedTuple):
    """With the law K and the grid G, at each frequency."""

    actuators: list[int]
    law: np.ndarray
    sensitivity: np.ndarray  # (1 − K·G)⁻¹
    closed_law: np.ndarray  # (1 − K·G)⁻¹·K
    closed_grid: np.ndarray  # G·(1 − K·G)⁻¹


class Requirements:
    """What one problem asks of a law on these inputs. `hertz` has each of the problem's followed poles, then a sweep
    across the targets, and then the `wide` sweep."""

    def __init__(self, problem: Problem, inputs: Sequence[str], filters: LawFilters, max_gain: float) -> None:
        self.problem, self.filters, self._max_gain, model = problem, filters, max_gain, problem.model
        self._rows, self._columns = model.rows(inputs), model.columns(problem.path.actuators)
        self.signals, self.grid = [model.signals[k] for k in self._rows], model.between(inputs, problem.path.actuators)
        self.scales, self.setpoint_scales = model.scales[self._rows], model.setpoint_scales[self._columns]
        self.poles, errors = self.grid.poles[problem.targets], self.grid.errors[problem.targets]
        wanted = needed_decay(self.poles, problem.limits) + SURE * errors + self.poles.real
        self.goals = np.maximum(wanted, 0) / RELIED_ON - self.poles.real

        across = self.poles.imag[:, None] + self.goals[:, None] * np.linspace(-2.5, 2.5, 16)
        across = np.exp(np.unique(np.round(32 * np.log(across[across > 0]))) / 32)
        self._across = len(problem.followed) + np.arange(len(across))
        self.wide = slice(len(problem.followed) + len(across), None)
        near_hz = np.concatenate([self.grid.poles[problem.followed].imag, across]) / math.tau
        self.hertz = np.concatenate([near_hz, problem.hertz[problem.hertz > 0.05]])
        self._drawn = self.grid.draws(DRAWS // 2, np.random.default_rng(1)) if len(self.grid.spread_root) else []
        self.work = 0  # the sum of the cubes of the orders of the loops solved so far
        self._late = late_frames(problem.path.delay_s, model.rate_hz)
        self.basis, self.response = self._passed(self.hertz), self.grid.response(self.hertz)
        self._stirring, self._spreading = self.grid.stirring(near_hz), self.grid.spreading(near_hz)

    def on(self, chosen: list[int], weights: np.ndarray, strictness: Strictness, exact: bool) -> Constraints:
        """`chosen` indexes the path's actuators. With `exact`, the closed loop's poles are solved for too."""
        loop, needed = self._loop(chosen, weights), strictness.goals * needed_decay(self.poles, self.problem.limits)
        goals = MODEST_GOAL * needed if strictness.drawn else strictness.goals * self.goals
        peaks = self._peaks(loop, goals)
        parts = [
            peaks.weighted(PEAK_WEIGHT),
            self._spillover(loop, strictness.spillover).weighted(HARM_WEIGHT),
            self._margins(loop).weighted(BOUND_WEIGHT),
            self._gains(loop).weighted(BOUND_WEIGHT),
        ]
        wishes = [peaks.weighted(WISH_WEIGHT / 2, WISH)]
        if exact:
            columns = [self._columns[k] for k in chosen]
            law = self.filters.law(weights).arriving(self.problem.model, columns, self.problem.path.delay_s)
            poles = self._slow_poles(self.grid, chosen, law, goals, OWN_GOAL, self.grid.top_hz)
            parts.append(poles.weighted(POLE_WEIGHT))
            wishes.append(poles.weighted(WISH_WEIGHT, WISH))
            top_hz = BESIDE_BAND * self.problem.limits.band_hz[1]
            for grid in self._drawn if strictness.drawn else ():
                poles = self._slow_poles(grid, chosen, law, DRAWN_GOAL * needed, DRAWN_GOAL, top_hz)
                parts.append(poles.weighted(DRAWN_WEIGHT))
        if not strictness.drawn:
            parts += wishes
        return Constraints(*(np.concatenate(each) for each in zip(*parts, strict=True)))

    def shortfall(self, chosen: list[int], weights: np.ndarray) -> float:
        """The share of its goal that the worst target lacks, by its resonance."""
        return float(self._peaks(self._loop(chosen, weights), self.goals).lack.max(initial=0))

    def _passed(self, hertz: np.ndarray) -> np.ndarray:
        """[frequencies, weights]: the response through each weight, with the path's delay."""
        rate_hz = self.problem.model.rate_hz
        return self.filters.response(hertz, rate_hz) * np.exp(-1j * math.tau * hertz * self._late / rate_hz)[:, None]

    def _loop(self, chosen: list[int], weights: np.ndarray) -> Loop:
        law, response = np.tensordot(self.basis, weights, (1, 1)), self.response[..., chosen]
        sensitivity = np.linalg.inv(np.eye(len(chosen)) - law @ response)
        return Loop(chosen, law, sensitivity, sensitivity @ law, response @ sensitivity)

    def _peaks(self, loop: Loop, goals: np.ndarray) -> Constraints:
        """A mode that decays at the rate η has a resonance of height 1/η. So the singular values of the closed loop's
        response among the targets' coordinates bound how slowly any swing in them dies out."""
        at, targets = self._across, self.problem.targets
        shapes, drives = self.grid.shapes[:, targets], self.grid.drives[targets][:, loop.actuators]
        resonances = np.sqrt(goals / PEAK) / (1j * math.tau * self.hertz[at, None] - self.poles)
        among = resonances[..., None] * (drives @ loop.closed_law[at] @ shapes) * resonances[:, None]
        balance = _balance(np.sum(np.abs(among) ** 2, axis=0))
        opened = (np.sqrt(goals / PEAK) * resonances)[..., None] * np.eye(len(goals))
        u, heights, vh = np.linalg.svd(opened + among * np.outer(balance, 1 / balance))
        point, k = np.nonzero(heights > 0.55)
        at, heights = at[point], heights[point, k][:, None]
        picked = (u[point, :, k].conj() * resonances[point] * balance / heights)[:, None]
        kicked = (vh[point, k].conj() * resonances[point] / balance / heights)[..., None]
        out, into = picked @ drives, shapes @ kicked
        sensitivity, around = loop.sensitivity[at], np.eye(len(self.scales)) + loop.closed_grid[at] @ loop.law[at]
        left, right = out @ sensitivity, around @ into
        rise = left.mT * right.mT  # of the height, over its square

        # The model's error N takes a·N·b off the inverse of the height.
        stirred, confounded = self.grid.pole_errors
        stirring, spreading = self._stirring[at], self._spreading[at][..., loop.actuators]
        a = picked @ stirred[targets] + out @ loop.closed_law[at] @ stirring
        b = confounded[:, targets] @ kicked + spreading @ (loop.closed_law[at] @ into)
        by_a, by_b = stirring @ a.conj().mT, spreading.mT @ b.conj()
        var_a, var_b = (a @ a.conj().mT).real + 1e-300, (b.mT @ b.conj()).real + 1e-300
        doubt = SURE * np.sqrt(var_a * var_b / 2)
        growth = left.mT * (around @ by_a).mT / var_a + (by_b.mT @ sensitivity).mT * right.mT / var_b
        slopes = -rise - doubt * (growth - 2 * heights[..., None] * rise)
        return Constraints(1 - 1 / heights[:, 0] + doubt[:, 0, 0], self.basis[at], slopes)

    def _slow_poles(
        self, grid: Dynamics, chosen: list[int], law: Filter, goals: np.ndarray, own_goal: float, top_hz: float
    ) -> Constraints:
        """The targets' and the law's own. One that nearly cancels a zero hardly shows in any response."""
        problem, order = self.problem, self.grid.order
        step = closed_step(grid, law, range(len(self.signals)), chosen)
        self.work += len(step) ** 3
        roots, left, right = upper_eigen(step)
        closed = s_plane(roots, grid.step_s)
        nearest = np.abs(closed.imag[:, None] - self.poles.imag).argmin(axis=1)
        goals = goals[nearest] * np.minimum(closed.imag / self.poles.imag[nearest], 1)
        goals = np.maximum(goals, own_goal * problem.limits.min_damping_pct / 100 * closed.imag)
        slow = (-closed.real < 1.6 * goals) & (closed.imag > LOWEST_RAD_S) & (closed.imag < math.tau * top_hz)
        slow &= -closed.real < MOST_DAMPING * np.abs(closed)
        slow[matched(self.grid.poles[problem.followed], closed, len(self.poles))[len(self.poles) :]] = False
        left, right, goals = (
            left[slow] / (grid.step_s * roots[slow] * goals[slow])[:, None],
            right[:, slow],
            goals[slow],
        )
        driven = left[:, :order] @ grid.b[:, chosen] + left[:, order:] @ law.b @ grid.d[:, chosen]
        seen = grid.c @ right[:order] + grid.d[:, chosen] @ law.c @ right[order:]
        basis = self._passed(closed[slow] / (1j * math.tau))
        return Constraints(1 + closed[slow].real / goals, basis, -_outer(driven, seen.T))

    def _spillover(self, loop: Loop, share: float) -> Constraints:
        """How far each other mode moves to the right, with the doubt of that, against what it may lose."""
        problem, grid, at = self.problem, self.grid, np.arange(len(self.poles), len(self.problem.followed))
        others = problem.followed[at]
        harmless, local = problem.harmless[others], grid.poles[others].imag > math.tau * LOCAL_HZ
        decays = np.abs(grid.poles[others].real) + 1e-6
        drives, shapes = grid.drives[others][:, None, loop.actuators], grid.shapes[:, others].T[..., None]
        returned = (drives @ loop.closed_law[at] @ shapes)[:, 0, 0]
        own = 1 + returned / decays  # takes the mode's own resonance out of the loop
        phase_errors = np.where(local, LOCAL_PHASE_ERROR, PHASE_ERROR)
        shifts, turned = returned / own, 1 + phase_errors * np.exp(-1j * np.angle(returned / own))
        left = -(drives @ loop.sensitivity[at])[:, 0] * (turned / own**2)[:, None]
        around = np.eye(len(self.scales)) + loop.closed_grid[at] @ loop.law[at]
        right = (around @ shapes)[..., 0]

        stirring, spreading = self._stirring[at], self._spreading[at][..., loop.actuators]
        pull = spreading.mT.conj() @ spreading
        pull = (stirring @ (loop.closed_law[at] @ stirring).conj().mT @ pull).mT
        error = np.sqrt(np.abs(np.sum(loop.closed_law[at] * pull, axis=(1, 2))) / 2) + 1e-12  # of the loop's response
        spare = decays - AMPLE * needed_decay(grid.poles[others], problem.limits) - SURE * grid.errors[others]
        real = np.isin(others, problem.model.modes)
        planned = np.where(real, np.where(local, LOCAL_SPILLOVER, SPILLOVER) * decays + 1e-3, harmless)
        harmless = np.where(real, 2 * planned, harmless)
        lack = (shifts * turned).real + SURE * decays * error - share * np.maximum(planned, spare)
        pull = loop.sensitivity[at].mT @ pull @ around.mT
        slopes = _outer(left, right) - (SURE * decays / (2 * error))[:, None, None] * pull
        return Constraints(lack / harmless, self.basis[at], slopes / harmless[:, None, None])

    def _margins(self, loop: Loop) -> Constraints:
        own = np.einsum("faa->fa", loop.sensitivity)
        away = 1 / own - 1 - DISC_CENTRE
        at, k = np.nonzero(np.abs(away) < DISC_RADIUS + 0.15)
        outward = -np.exp(-1j * np.angle(away[at, k])) / own[at, k] ** 2
        slopes = _outer(outward[:, None] * loop.sensitivity[at, k], loop.closed_grid[at, :, k])
        return Constraints(DISC_RADIUS - np.abs(away[at, k]), self.basis[at], slopes)

    def _gains(self, loop: Loop) -> Constraints:
        """Each actuator's setpoint in each target's swing, against what the site allows for a hertz of that swing."""
        problem, hertz = self.problem, self.poles.imag / math.tau
        at_rotors = np.array([each.is_rate / (1 if each.rotor else BUS_SHARE) for each in problem.model.signals])
        swings_hz = np.max(np.abs(problem.model.grid.shapes[:, problem.targets]) * at_rotors[:, None], axis=0) * hertz
        shapes = self.grid.shapes[:, problem.targets].T / np.where(swings_hz > 0, swings_hz, np.inf)[:, None]
        amplitudes = np.array([[problem.path.actuations[k].amplitude(each) for k in loop.actuators] for each in hertz])
        gains = (loop.law[: len(hertz)] @ shapes[..., None])[..., 0] / (self._max_gain * amplitudes)
        at, k = np.nonzero(np.abs(gains) > 0.3)
        inward = -np.exp(-1j * np.angle(gains[at, k])) / (self._max_gain * amplitudes[at, k])
        slopes = _outer(inward[:, None] * np.eye(len(loop.actuators))[k], shapes[at])
        return Constraints(np.abs(gains[at, k]) - 1, self.basis[at], slopes)


def _balance(energies: np.ndarray) -> np.ndarray:
    """Osborne's scaling of the modes' coordinates, under which each passes on as much as it gets from the others."""
    crossing, squares = energies * (1 - np.eye(len(energies))) + 1e-12 * np.eye(len(energies)), np.ones(len(energies))
    for _ in range(6):
        squares *= (squares @ crossing / (squares**2 * (crossing @ (1 / squares)))) ** 0.25
    return np.sqrt(squares)


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left[:, :, None] * right[:, None]
