"""What the modes call for. It takes more to close the loop than to keep it closed, so the loop does not cycle."""

import math
from collections.abc import Sequence

import numpy as np

from wadc.controller.design.swing.ensemble import EFFECT_ERROR, Ensemble
from wadc.controller.design.swing.judge import Judge
from wadc.controller.design.swing.selection import USUAL
from wadc.controller.design.verdict import Verdict, needed_decay
from wadc.controller.runtime.design import Design
from wadc.estimator.modes import Limits, Mode
from wadc.models.machines.model import VAGUE, SwingModel

SURE = 1.64  # standard deviations: the end of the 90 % interval
LIKELY = 0.8  # a mode that clears the limits by this many is not taken on
SAME_MODE, MOVED_MODE = 0.1, 0.3  # of frequency
BAND_SLACK = 0.01  # of frequency, by which a mode that is being damped may leave the band
SAME_DELAY_S = 0.02
KEEP_SLACK = 1.05  # a design is made with 1.4 or more, and serves until the estimate leaves it less than this
KEEP_HARM = 2.0
UNDAMPED_PER_S = 0.03
ON_A_LINE_RAD_S = 0.1
MOST_GROWTH_PER_S = 0.3  # an open loop that seems less stable than this is more likely a reversed actuator


def to_damp(
    model: SwingModel,
    limits: Limits,
    damped_hz: Sequence[float] = (),
    acted_share: float = 0.0,
    lines_hz: Sequence[float] = (),
) -> np.ndarray:
    """The modes in the band that may miss the limits. One that is being damped stays until its interval clears."""
    poles, errors = model.modes.poles, model.errors
    hertz, needed = poles.imag / math.tau, needed_decay(poles, limits)
    damped = np.zeros(len(poles), dtype=bool)
    for known_hz in damped_hz:
        near = np.flatnonzero((np.abs(hertz / known_hz - 1) < SAME_MODE) & ~damped)
        if len(near):
            damped[near[np.argmin(errors[near] + np.abs(hertz[near] - known_hz) * math.tau)]] = True
    # Damping blurs a mode, so one that is being damped is believed in for longer.
    real = model.vagueness <= np.where(damped, 2 * VAGUE, VAGUE)
    on_a_line = (np.abs(poles.imag[:, None] - math.tau * np.array(lines_hz)) < ON_A_LINE_RAD_S).any(axis=1)
    forced = on_a_line & (np.abs(poles.real) < UNDAMPED_PER_S) & ~damped
    leeway_hz = BAND_SLACK * hertz * damped + 0.5 * errors / math.tau
    inside = (hertz >= limits.band_hz[0] - leeway_hz) & (hertz <= limits.band_hz[1] + leeway_hz)
    # What the loop adds is taken out by the inertias, and their error stays in the open loop's damping.
    doubt = np.where(damped, SURE * errors + EFFECT_ERROR * acted_share * needed, LIKELY * errors)
    return np.flatnonzero(real & inside & ~forced & (-poles.real - doubt < needed))


def surely_critical(ensemble: Ensemble, seconded: bool) -> np.ndarray:
    """The targets' poles that miss the limits beyond doubt; with a second opinion to come, less doubt will do."""
    poles, errors = ensemble.target_poles, ensemble.model.errors[ensemble.targets]
    return poles[-poles.real + (1 if seconded else 2) * errors < needed_decay(poles, ensemble.limits)]


def is_stale(design: Design, judge: Judge, verdict: Verdict, closed: np.ndarray) -> bool:
    """Whether a design is too weak, too strong, or made for other modes or another delay."""
    ensemble = judge.ensemble
    poles = ensemble.target_poles
    late = abs(judge.path.delay_s - design.delay_s) > max(design.delay_margin_s / 4, SAME_DELAY_S)
    detuned = (_nearest(design.modes_hz, poles) > SAME_MODE).any()
    added = (poles - closed[ensemble.targets]).real
    excessive = added.sum() > 2.5 * np.sum(USUAL.decays(ensemble) + poles.real)
    return bool(verdict.harm > KEEP_HARM or verdict.slack < KEEP_SLACK or late or detuned or excessive)


def misses(model: SwingModel, design: Design) -> bool:
    """Whether a mode that the design damps has no clear counterpart in the model."""
    poles = model.modes.poles[model.vagueness <= VAGUE]
    return not len(poles) or bool((_nearest(design.modes_hz, poles) > SAME_MODE).any())


def seem_undamped(poles: np.ndarray) -> bool:
    """As a forced oscillation does. A natural mode with no damping grows, and that is seen sooner."""
    return bool((np.abs(poles.real) < 2 * UNDAMPED_PER_S).all())


def seems_reversed(ensemble: Ensemble) -> bool:
    return bool(ensemble.target_poles.real.max() > MOST_GROWTH_PER_S)


def seems_forced(ensemble: Ensemble, design: Design, closed: np.ndarray | None) -> bool:
    """A forcing that is not yet known for one shows as a pole with no damping, and crowds a true mode out."""
    vanished = (_nearest(design.modes_hz, ensemble.target_poles) > MOVED_MODE).any()
    return bool(vanished or (closed is not None and closed[ensemble.targets].real.max() > -2 * UNDAMPED_PER_S))


def _nearest(modes_hz: Sequence[float], poles: np.ndarray) -> np.ndarray:
    """From each frequency to the nearest of the poles', as a share of it."""
    return np.abs(poles.imag / math.tau / np.array(modes_hz)[:, None] - 1).min(axis=1)


def seconded(poles: np.ndarray, observed: Sequence[Mode], limits: Limits) -> bool:
    """Whether the mode meter, which assumes nothing about machines, also finds one of these modes critical."""
    critical_hz = np.array([mode.frequency_hz for mode in observed if mode.is_critical(limits)])
    return bool((np.abs(critical_hz[:, None] * math.tau / poles.imag - 1) < SAME_MODE).any())
