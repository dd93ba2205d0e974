"""The review of a design on the swing model."""

import math

import numpy as np
from scipy.signal.windows import tukey

from wadc.controller.design.loop import frame_mean
from wadc.controller.design.swing.judge import Judge
from wadc.controller.runtime.design import Design
from wadc.controller.runtime.review import ModeChange, Review, frequencies_hz
from wadc.models.machines.model import VAGUE, SwingModel
from wadc.models.machines.window import Swings

TOP_HZ = 5.0


def review(design: Design, judge: Judge, swings: Swings) -> Review:
    model, targets, path = judge.ensemble.model, judge.ensemble.targets, judge.path
    hertz = frequencies_hz(model.modes.poles, min(TOP_HZ, 0.49 * design.rate_hz))
    s, seen = 1j * math.tau * hertz, [model.names.index(name) for name in design.inputs]
    grid = model.modes.speed_per_mw(s, seen, [model.names.index(name) for name in design.actuators])
    late = path.response(s)[:, [path.actuators.index(name) for name in design.actuators]]
    shift = np.exp(s / design.rate_hz)[:, None, None] * np.eye(len(design.a))
    moves = enumerate(zip(model.modes.poles, judge.moved_poles(design), strict=True))
    units = {each.name: each.unit for each in path.actuations}
    return Review.of(
        (ModeChange.of(*poles, k in targets) for k, poles in moves if model.vagueness[k] <= VAGUE or k in targets),
        {name: units[name] for name in design.actuators},
        hertz,
        np.linalg.solve(shift - design.a.T, design.c.T[None]).mT @ design.b + design.d,
        grid * (late * frame_mean(s, design.rate_hz)[:, None])[:, None],
        _ambient(model, swings.of(model.names), hertz, seen),
    )


def _ambient(model: SwingModel, swings: Swings, hertz: np.ndarray, seen: list[int]) -> np.ndarray | None:
    """The spectral density of the speeds, less what the actuators did to them, in a cell around each frequency."""
    if swings.complete_s < 20:
        return None
    taper = (tukey(len(swings.complete), 0.2) * swings.complete)[:, None]
    speeds = np.nan_to_num(swings.speed_rad_s[:, seen])
    speeds, powers = (
        np.fft.rfft(taper * each, axis=0)[1:]
        for each in (speeds - speeds.mean(axis=1, keepdims=True), np.nan_to_num(swings.power_mw))
    )
    lines, driven = np.fft.rfftfreq(len(taper), swings.step_s)[1:], np.flatnonzero(powers.any(axis=0)).tolist()
    speeds -= (model.modes.speed_per_mw(1j * math.tau * lines, seen, driven) @ powers[:, driven, None])[..., 0]
    cells = np.split(speeds, np.searchsorted(lines, (hertz[1:] + hertz[:-1]) / 2))
    power = np.array([cell.T @ cell.conj() for cell in cells]) * 2 / (len(taper) * np.sum(taper**2))
    return power / np.gradient(hertz)[:, None, None]
