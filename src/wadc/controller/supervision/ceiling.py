"""The hard ceiling on the swing. It needs neither a model nor the worker, so it stands behind the watermark's test."""

import math

from wadc.controller.supervision.supervisor import Cause, Finding
from wadc.controller.supervision.swing import BIN_S, SwingMonitor
from wadc.support.checkpoint import Checkpointed

CEILING = 7.0  # over the ambient amplitude. Loads five times noisier seldom reach it under a sound loop
ROOM = 2.0  # that a swing has above what is known not to be the loop's doing
DAMPED = 1.6  # a loop that brings a swing down by this factor is stable
# Rises within half a period. An instability grows at one pace, while a kick rises all at once and a forcing levels off.
SUDDEN, STEADY = 1.5, 1.1  # one of the first, next to none of the second, may be a disturbance: the next will tell
STRUCK, UNEVEN = 2.6, 1 / 3  # one of the first, next to this share of it on a logarithmic scale, surely is
RACING = 1.35  # two like rises of more, each within a quarter period, are an instability, however steep
AGAIN_S = 120.0  # within which a check counts as the second one
DRAIN_S = 0.5  # until the last setpoints have left the actuators
LONGEST_CHECK_S = 20.0  # a mode with 1 % damping at 0.4 Hz falls to DIED_DOWN in this time
DIED_DOWN, REBOUND = 0.6, 1.25  # of the amplitude that the loop left


class Ceiling(Checkpointed):
    """When the swing climbs through the ceiling under control, the loop opens for a check.

    Once is no proof: a kick, a forcing that ends or a spell of noisy loads also rises and then falls. So the loop
    closes again, and trips if the same happens before it has brought a swing down. A swing that grows on without the
    loop is forced, or the grid is unstable, and never counts.

    The ceiling makes room for a swing that is plainly not the loop's, and sinks back with it.
    """

    STATE = ADDED = ("_room", "_unfolding_s", "_closed_s", "_checked_s", "_left", "_again_s")

    def __init__(self, swing: SwingMonitor) -> None:
        self._swing = swing
        self._room = 0.0  # the amplitude that is allowed for now, whatever the ambient one
        self._unfolding_s = 0.0  # left of the time in which a disturbance may still rise
        self._closed_s = 0.0  # since the loop was last open
        self._checked_s = self._left = 0.0  # how long the loop has been held open, and the amplitude that it left
        self._again_s = 0.0  # left of the time in which a check counts as a second one

    @property
    def check(self) -> Finding | None:
        """Why the loop must be open now, if it must."""
        if not self._left:
            return None
        return Finding(
            Cause.GROWTH_CHECK, "the swing reached its ceiling: the loop is open to see whether it dies down"
        )

    def update(self, closed: bool) -> Finding | None:
        """Call it with each new amplitude. Returns the reason to trip, if there is one."""
        swing = self._swing
        self._closed_s = self._closed_s + BIN_S if closed else 0.0
        if self._left:
            return self._go_on_checking()
        self._room, self._unfolding_s = min(self._room, ROOM * swing.highest()), max(self._unfolding_s - BIN_S, 0.0)
        self._again_s = max(self._again_s - BIN_S, 0.0)
        if DAMPED * swing.amplitude < (highest := swing.highest(self._closed_s)):
            self._room, self._again_s = max(self._room, ROOM * highest), 0.0
        if not self._unfolding_s and swing.amplitude > max(swing.times_ambient(CEILING), self._room):
            self._meet_ceiling(closed)
        if self._unfolding_s:
            self._room = max(self._room, ROOM * swing.amplitude)
        return None

    def _meet_ceiling(self, closed: bool) -> None:
        swing, span_s = self._swing, self._swing.hold_s + BIN_S
        slower, faster = self._rises(span_s / 2)
        races = closed and slower > max(RACING, math.sqrt(faster))
        slower, faster = self._rises(span_s)
        is_struck = faster > STRUCK and slower < faster**UNEVEN and not races
        if is_struck or swing.since_driven_s > DRAIN_S + swing.hold_s:
            self._unfolding_s = 2 * span_s
        elif races or (swing.growth(span_s) > 1 and not (faster > SUDDEN and slower < STEADY)):
            self._checked_s, self._left = 0.0, swing.amplitude

    def _rises(self, span_s: float) -> list[float]:
        """By what factors the swing rose in the last two spans, the smaller first."""
        last = self._swing.growth(span_s)
        return sorted((last, self._swing.growth(2 * span_s) / max(last, 1e-30)))

    def _go_on_checking(self) -> Finding | None:
        swing, amplitude = self._swing, self._swing.amplitude
        self._checked_s += BIN_S
        if self._checked_s <= DRAIN_S + swing.hold_s:
            self._left = max(self._left, amplitude)
        left, is_again = self._left, self._again_s > 0
        fell, grew = amplitude < DIED_DOWN * left, amplitude > REBOUND * left
        if not (fell or grew or self._checked_s >= LONGEST_CHECK_S):
            return None
        self._left, self._again_s, self._room = 0.0, 0.0 if grew else AGAIN_S, 0.0 if fell else ROOM * amplitude
        if grew or not is_again:
            return None
        times, without = left / max(swing.ambient, 1e-30), "fell" if fell else "stopped growing"
        text = f"the swing grew under control a second time, to {times:.0f} times ambient, and {without} without it"
        return Finding(Cause.GROWTH, text)
