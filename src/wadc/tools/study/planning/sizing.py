"""Where an actuator does most for a mode, how large it must be for a swing, and what is left at its limit.

A swing is the amplitude of the frequency, about the mean of all PMUs, at the PMU where the mode is largest.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from wadc.controller.design.judge import Judge
from wadc.controller.design.loop import Filter, late_frames
from wadc.controller.design.problem import Problem
from wadc.controller.runtime.design import Design
from wadc.models.model import about_mean

USUAL_SWING_HZ = 0.02  # what the trip of a large unit leaves in an inter-area mode, roughly
BESIDE_PER_S = 1e-3
SATURATION_STEPS = 20


@dataclass(frozen=True)
class Demand:
    """What a swing of one mode asks of the law's actuators, each in its own unit."""

    peaks: dict[str, float]
    ramps_per_s: dict[str, float]
    linear_hz: float  # the largest swing in which no actuator reaches its limit
    limited_pole: complex  # while the swing has that size, with the actuators held to their limits


def added_damping_pct(problem: Problem, mode: int, swing_hz: float) -> dict[str, float]:
    """The points of damping that each actuator can add to this swing: a sinusoid at its limit, in the best phase."""
    grid, size = problem.model.grid, _size(problem, mode, swing_hz)
    pole, drives = grid.poles[mode], np.abs(grid.drives[mode, problem.model.columns(problem.path.actuators)])
    return {
        each.name: float(100 * drive * each.amplitude(pole.imag / math.tau) / (size * abs(pole)))
        for each, drive in zip(problem.path.actuations, drives, strict=True)
    }


def visibility(problem: Problem, mode: int) -> dict[str, float]:
    """How large the mode is in each signal, over the largest."""
    model = problem.model
    sizes = np.abs(about_mean(model.signals) @ model.grid.shapes[:, mode]) / model.scales
    return dict(zip(model.names, (sizes / (sizes.max() or 1)).tolist(), strict=True))


def demand(judge: Judge, design: Design, mode: int, swing_hz: float) -> Demand | None:
    """For one of the followed modes. A limit acts as a lower gain, by its describing function.

    None where no signal is a frequency, in which the swing is stated.
    """
    problem, model = judge.problem, judge.problem.model
    if not math.isfinite(size := _size(problem, mode, swing_hz)):
        return None
    grid, pole = model.between(design.inputs, design.actuators), model.grid.poles[mode]
    hertz, late_s = pole.imag / math.tau, late_frames(problem.path.delay_s, model.rate_hz) / model.rate_hz
    law = Filter.of(design, model).response(np.array([hertz]), model.rate_hz)[0] * np.exp(-1j * pole.imag * late_s)
    # Setpoints also come back through the network and the other modes. Across the pole, its own part cancels.
    others = law @ grid.response(_beside(pole)).mean(axis=0)
    swing = law @ grid.c @ model.grid.eigen[2][:, mode] * size
    actuations = {each.name: each for each in problem.path.actuations}
    limits = np.array([actuations[name].amplitude(hertz) for name in design.actuators])

    def asked(gains: np.ndarray) -> np.ndarray:
        return np.abs(np.linalg.solve(np.eye(len(gains)) - others * gains, swing)) + 1e-300

    peaks = asked(gains := np.ones(len(limits)))
    for _ in range(SATURATION_STEPS):
        shares = np.minimum(limits / asked(gains), 1)
        gains = (np.arcsin(shares) + shares * np.sqrt(1 - shares**2)) / (math.pi / 2)
    limited = replace(design, c=gains[:, None] * design.c, d=gains[:, None] * design.d)
    return Demand(
        dict(zip(design.actuators, peaks.tolist(), strict=True)),
        dict(zip(design.actuators, (peaks * pole.imag).tolist(), strict=True)),
        float(swing_hz * np.min(limits / peaks)),
        complex(judge.moved_poles(limited)[problem.followed.tolist().index(mode)]),
    )


def _beside(pole: complex) -> np.ndarray:
    """Two points of the s-plane, as complex frequencies."""
    return (pole + np.array([BESIDE_PER_S, -BESIDE_PER_S])) / (1j * math.tau)


def _size(problem: Problem, mode: int, swing_hz: float) -> float:
    """The amplitude of a signal whose shape is one, in this swing."""
    model = problem.model
    angles = np.abs(about_mean(model.signals) @ model.grid.shapes[:, mode])[[each.is_rate for each in model.signals]]
    largest_hz = float(angles.max(initial=0) * abs(model.grid.poles[mode])) / math.tau
    return swing_hz / largest_hz if largest_hz else math.inf
