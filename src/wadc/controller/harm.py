"""Notices a loop that does harm: a swing that grows, saturation that lasts, power that does not follow."""

import math
from collections.abc import Sequence

import numpy as np

from wadc.controller.design import Actuation
from wadc.controller.supervisor import Cause, Finding
from wadc.support.checkpoint import Checkpointed

MIN_SPAN_S = 2.0  # the swing's energy is averaged over spans of this, or half a period if that is longer
FAST_SPANS, FAST_RISE, FAST_LAST_RISE = 5, 1.2, 1.35
SLOW_SPANS, SLOW_RISE, SLOW_TOTAL = 10, 1.02, 3.0
STIRRED, LARGE = 4.0, 25.0  # energy over the ambient level
NEGLIGIBLE_RAD_S = math.tau * 0.003  # rms; no swing below 3 mHz trips, however quiet the grid was before
AMBIENT_MEMORY_S = 120.0
FORGET_S = 20.0  # out of the loop. A shorter pause clears nothing, or a flaky link would hide the harm
DECAYING = 0.75  # energy over that of the span before

FOLLOW_MEMORY_S = 2.0
FOLLOW_PATIENCE_S = 5.0
FOLLOW_ERROR = 0.7  # rms error over rms command: a dead actuator gives 1, a reversed one 2


class SwingWatch(Checkpointed):
    """A disturbance raises the swing's energy in one step, and a forcing levels off. Only instability keeps rising."""

    STATE = {
        "_energies": "_energies",
        "_ambient": "_ambient",
        "_sum": "_sum",
        "_span_s": "_span_s",
        "_in_loop_spans": "_in_loop_spans",
        "_saturated": "_saturated",
        "_saturated_s": "_saturated_s",
        "_open_s": "_open_s",
        "_least_gain": "_least_gain",
    }

    def __init__(self, max_saturation_s: float) -> None:
        self._max_saturation_s = max_saturation_s
        self._energies = np.zeros(SLOW_SPANS)
        self._ambient = self._sum = self._span_s = self._saturated_s = self._open_s = self._least_gain = 0.0
        self._in_loop_spans = 0
        self._saturated = False

    def update(self, step_s: float, energy: float, gain: float, saturated: bool, slowest_hz: float) -> Finding | None:
        """`energy` is the mean square of the machines' speeds about their centre, in (rad/s)²."""
        self._sum += energy * step_s
        self._span_s += step_s
        self._saturated |= saturated
        self._least_gain = min(self._least_gain, gain)
        self._open_s = 0.0 if gain else self._open_s + step_s
        if self._open_s > FORGET_S:
            self._in_loop_spans, self._saturated_s = 0, 0.0
        if self._span_s < max(MIN_SPAN_S, 0.5 / slowest_hz):
            return None
        span_s, self._span_s = self._span_s, 0.0
        self._energies[:-1] = self._energies[1:]
        self._energies[-1], self._sum = self._sum / span_s, 0.0
        self._in_loop_spans += gain > 0
        harm = (self._growth(span_s) if self._least_gain else None) or self._saturation(span_s)
        self._least_gain = 1.0
        if harm:
            self._in_loop_spans, self._saturated_s = 0, 0.0
        self._follow_ambient(span_s)
        return harm

    def _growth(self, span_s: float) -> Finding | None:
        energies = self._energies
        if energies[-1] < max(LARGE * self._ambient, NEGLIGIBLE_RAD_S**2):
            return None
        rises = energies[1:] / np.maximum(energies[:-1], 1e-30)
        fast = (
            self._in_loop_spans >= FAST_SPANS
            and energies[-3] > STIRRED * self._ambient
            and rises[1 - FAST_SPANS :].min() > FAST_RISE
            and rises[-1] > FAST_LAST_RISE
        )
        slow = self._in_loop_spans >= SLOW_SPANS and rises.min() > SLOW_RISE and rises[2:].prod() > SLOW_TOTAL
        if not (fast or slow):
            return None
        steps = (FAST_SPANS if fast else SLOW_SPANS) - 1
        factor = math.sqrt(rises[-steps:].prod())
        return Finding(Cause.GROWTH, f"the swing grew {factor:.1f}-fold in {steps * span_s:.0f} s under control")

    def _saturation(self, span_s: float) -> Finding | None:
        before, now = self._energies[-2:]
        winning = LARGE * self._ambient < now < DECAYING * before
        if not self._saturated and self._least_gain == 1:
            self._saturated_s = 0.0
        elif self._saturated and not winning:  # to fight a large swing at their limits is what they are for
            self._saturated_s += span_s
        self._saturated = False
        if self._saturated_s < self._max_saturation_s:
            return None
        return Finding(Cause.SATURATION, f"at its limits for {self._saturated_s:.0f} s, and the swing does not die out")

    def _follow_ambient(self, span_s: float) -> None:
        """A running geometric mean, in which an event counts for little."""
        energy = float(self._energies[-1])
        if energy > 0 and self._ambient > 0:
            self._ambient *= min(max(energy / self._ambient, 0.1), 10) ** (span_s / AMBIENT_MEMORY_S)
        elif energy > 0:
            self._ambient = energy


class FollowWatch(Checkpointed):
    """Compares each actuator's readback with what its setpoints should have delivered at that moment."""

    STATE = {
        "_error_mw2": "_error_square",
        "_expected_mw2": "_expected_square",
        "_compared_s": "_compared_s",
        "_astray_s": "_astray_s",
    }

    def __init__(self, actuations: Sequence[Actuation], tolerance_pct: float) -> None:
        self._actuations, self._tolerance = actuations, [tolerance_pct / 100 * each.maximum for each in actuations]
        self._error_square, self._expected_square, self._compared_s, self._astray_s = np.zeros((4, len(actuations)))

    def compare(self, actuator: int, at_s: float, expected: float, delivered: float) -> Finding | None:
        elapsed_s, self._compared_s[actuator] = at_s - self._compared_s[actuator], at_s
        if not 0 < elapsed_s < FORGET_S:  # the first readback of a spell in the loop
            self._error_square[actuator] = self._expected_square[actuator] = self._astray_s[actuator] = 0.0
            return None
        elapsed_s = min(elapsed_s, FOLLOW_MEMORY_S / 4)
        share = elapsed_s / FOLLOW_MEMORY_S
        allowed = max(FOLLOW_ERROR * math.sqrt(self._expected_square[actuator]), self._tolerance[actuator])
        # Capped, so that one wild readback is forgotten before the patience ends.
        error = min(abs(delivered - expected), 4 * allowed)
        self._error_square[actuator] += share * (error**2 - self._error_square[actuator])
        self._expected_square[actuator] += share * (expected**2 - self._expected_square[actuator])
        rms = math.sqrt(self._error_square[actuator])
        self._astray_s[actuator] = self._astray_s[actuator] + elapsed_s if rms > allowed else 0.0
        if self._astray_s[actuator] < FOLLOW_PATIENCE_S:
            return None
        self._compared_s[actuator] = 0.0
        asked = math.sqrt(self._expected_square[actuator])
        name, unit = self._actuations[actuator].name, self._actuations[actuator].unit
        text = f"{name} does not follow: {rms:.2g} {unit} rms off a command of {asked:.2g} {unit} rms"
        return Finding(Cause.NOT_FOLLOWING, text)
