"""Notices a loop that does harm: saturation that lasts, and power that does not follow its setpoint."""

import math
from collections.abc import Sequence

import numpy as np

from wadc.controller.runtime.design import Actuation
from wadc.controller.supervision.supervisor import Cause, Finding
from wadc.controller.supervision.swing import SwingMonitor
from wadc.support.checkpoint import Checkpointed

DECAYING, DECAYING_S = 0.95, 2.0  # a swing that falls to this share in that time is being fought down
OFF_LIMIT_S = 2.0  # at full gain, or half the slowest period: so long off the limits ends a spell of saturation

FORGET_S = 20.0  # out of the loop. A shorter pause clears nothing, or a flaky link would hide the harm
FOLLOW_MEMORY_S = 2.0
FOLLOW_PATIENCE_S = 5.0
FOLLOW_ERROR = 0.7  # rms error over rms command: a dead actuator gives 1, a reversed one 2
WILDEST = 1e12  # of a readback's error, so that its square stays finite


class SaturationWatch(Checkpointed):
    """Trips a loop that keeps an actuator at its limit, unless it is winning against a large swing."""

    STATE = ("_saturated_s", "_open_s", "_free_s")
    ADDED = ("_free_s",)

    def __init__(self, swing: SwingMonitor, max_saturation_s: float) -> None:
        self._swing, self._max_saturation_s = swing, max_saturation_s
        self._saturated_s = self._open_s = 0.0
        self._free_s = 0.0  # at full gain, since an actuator was last at a limit

    def update(self, step_s: float, gain: float, saturated: bool) -> Finding | None:
        self._open_s = 0.0 if gain else self._open_s + step_s
        self._free_s = 0.0 if saturated else self._free_s + step_s * (gain == 1)
        if self._open_s > FORGET_S or self._free_s > max(OFF_LIMIT_S, self._swing.hold_s):
            self._saturated_s = 0.0
        elif gain and (saturated or self._saturated_s):
            # To fight a large swing at their limits is what the actuators are for.
            winning = self._swing.large and self._swing.growth(DECAYING_S) < DECAYING
            self._saturated_s += step_s * (not winning)
        if not saturated or self._saturated_s < self._max_saturation_s:
            return None
        seconds, self._saturated_s = self._saturated_s, 0.0
        return Finding(Cause.SATURATION, f"at its limits for {seconds:.0f} s, and the swing does not die out")


class FollowWatch(Checkpointed):
    """Compares each actuator's readback with what its setpoints should have delivered at that moment."""

    STATE = ("_error_square", "_expected_square", "_compared_s", "_astray_s", "_astray_squares")
    ADDED = ("_astray_squares",)

    def __init__(self, actuations: Sequence[Actuation], tolerance_pct: float) -> None:
        self._actuations, self._tolerance = actuations, [tolerance_pct / 100 * each.maximum for each in actuations]
        self._error_square, self._expected_square, self._compared_s, self._astray_s = np.zeros((4, len(actuations)))
        self._astray_squares = np.zeros((len(actuations), 2))  # of the whole error and the command, summed while astray

    def compare(self, actuator: int, at_s: float, expected: float, delivered: float) -> Finding | None:
        elapsed_s, self._compared_s[actuator] = at_s - self._compared_s[actuator], at_s
        if not 0 < elapsed_s < FORGET_S:  # the first readback of a spell in the loop
            self._error_square[actuator] = self._expected_square[actuator] = self._astray_s[actuator] = 0.0
            self._astray_squares[actuator] = 0.0
            return None
        elapsed_s = min(elapsed_s, FOLLOW_MEMORY_S / 4)
        share = elapsed_s / FOLLOW_MEMORY_S
        allowed = max(FOLLOW_ERROR * math.sqrt(self._expected_square[actuator]), self._tolerance[actuator])
        # Capped, so that one wild readback is forgotten before the patience ends.
        error = min(abs(delivered - expected), 4 * allowed)
        self._error_square[actuator] += share * (error**2 - self._error_square[actuator])
        self._expected_square[actuator] += share * (expected**2 - self._expected_square[actuator])
        if self._error_square[actuator] <= allowed**2:
            self._astray_s[actuator] = self._astray_squares[actuator] = 0.0
            return None
        self._astray_s[actuator] += elapsed_s
        self._astray_squares[actuator] += elapsed_s * np.square([min(abs(delivered - expected), WILDEST), expected])
        if self._astray_s[actuator] < FOLLOW_PATIENCE_S:
            return None
        self._compared_s[actuator] = 0.0
        rms, asked = np.sqrt(self._astray_squares[actuator] / self._astray_s[actuator])
        name, unit = self._actuations[actuator].name, self._actuations[actuator].unit
        text = f"{name} does not follow: {rms:.3g} {unit} rms off a command of {asked:.3g} {unit} rms"
        return Finding(Cause.NOT_FOLLOWING, text)
