"""The evidence of a sound loop as figures for its operator: responses, effects on the modes, and margins."""

import cmath
import math

import numpy as np

from wadc.controller.runtime.review import Review
from wadc.controller.supervision.diagnosis import on_time
from wadc.controller.supervision.evidence import EFFECT_PRIOR, UNDERSTATED, Effects, Gains
from wadc.controller.supervision.modelled_loop import ModelledLoop
from wadc.controller.supervision.results import ActuatorResponse, Margins, Measurement, ModeEffect
from wadc.estimator.modes import Z_90

KNOWN = EFFECT_PRIOR / 2  # the largest error of a figure that is shown: beyond it the prior speaks, and not the data
ACTING = 0.1  # of what the loop does to a mode: an actuator with a smaller part has no effect to speak of


def measure(loop: ModelledLoop, gains: Gains, found: Effects, time_s: float, seconds: float) -> Measurement:
    names, modes = loop.design.actuators, len(loop.poles)
    responses, effects = [], []
    for k, name in enumerate(names):
        best = int(np.where(on_time(loop, gains), gains.gains[k] / gains.errors[k], -np.inf).argmax())
        if (error := UNDERSTATED * float(gains.errors[k, best])) < KNOWN:
            gain, later_s = float(gains.gains[k, best]), float(gains.delays_s[best])
            responses.append(ActuatorResponse(name, gain, (gain - Z_90 * error, gain + Z_90 * error), later_s))
        for m in np.flatnonzero(np.abs(loop.shifts[:, k]) >= ACTING * np.abs(loop.shifts).sum(axis=1)):
            covariance = found.covariances[k][np.ix_([m, m + modes], [m, m + modes])]
            if np.trace(covariance) < 2 * KNOWN**2:
                effects.append(_effect(name, loop.poles[m].imag / math.tau, complex(found.effects[k, m]), covariance))
    is_known = {each.frequency_hz for each in effects} == {pole.imag / math.tau for pole in loop.poles}
    margins = _margins(loop, found.effects) if effects and is_known else ()
    return Measurement(time_s, seconds, tuple(responses), tuple(effects), margins)


def _effect(actuator: str, hertz: float, effect: complex, covariance: np.ndarray) -> ModeEffect:
    gain, phase = cmath.polar(effect)
    axes = np.array([[math.cos(phase), math.sin(phase)], [-math.sin(phase), math.cos(phase)]])
    along, across = (Z_90 * np.sqrt(np.diag(axes @ covariance @ axes.T))).tolist()
    phase_deg, turn_deg = math.degrees(phase), math.degrees(math.asin(across / gain)) if across < gain else 180.0
    gains, phases_deg = (max(gain - along, 0.0), gain + along), (phase_deg - turn_deg, phase_deg + turn_deg)
    return ModeEffect(actuator, float(hertz), gain, gains, phase_deg, phases_deg)


def _margins(loop: ModelledLoop, effects: np.ndarray) -> tuple[Margins, ...]:
    """Of the model, with each actuator's effect on each damped mode as measured."""
    (law, grid), changes = loop.responses, effects.T - 1
    grid = grid + loop.shapes @ (loop.drives(loop.hertz) * changes)
    grid += (loop.shapes @ (loop.drives(-loop.hertz) * changes)).conj()
    loops = Review.of(dict.fromkeys(loop.design.actuators, ""), loop.hertz, law, grid, None).loops
    return tuple(
        Margins(each.actuator, each.gain_margin_db, each.phase_margin_deg, each.delay_margin_s) for each in loops
    )
