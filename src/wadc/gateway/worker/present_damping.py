"""The modes that the grid has now, from as much of the meter's window as tells of the present.

A long window is exact and slow. So the last half minute or so is also estimated by itself, and held against the data
before it. Where the two disagree the grid has changed, and the older data is no longer used.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from wadc.controller.runtime.design import Design
from wadc.estimator import AlarmLevels, Mode
from wadc.estimator.alarms import MAX_UNCERTAINTY_PCT
from wadc.estimator.modes import Z_90, is_narrow
from wadc.estimator.results import Estimate
from wadc.estimator.tracking import SAME_SHAPE, shape_likeness
from wadc.gateway.worker.loop_history import Span
from wadc.gateway.worker.mode_names import MAX_SHIFT

if TYPE_CHECKING:  # it brings SciPy, and the frame path's process uses this module too
    from wadc.estimator import ModeMeter

SHORTEST_S = 20.0  # of good data: enough to tell 2 % from 15, and no more than that
RECENT_S = (30.0, 50.0, 100.0)  # the shortest shows a large fall soon, the longest a small one
SECOND_LOOK = 1.25  # times as long: a pole that a short fit has made up does not come back in it
SAME_POLE = 0.05  # of frequency
UNRESOLVED = 0.12  # of frequency: about how far a damped pole reaches
LEAST_CYCLES = 8  # in fewer, the loads' own wander passes for a slow mode
NEAR = 1.3  # ratio of frequencies: two looks' poles this close tell of one mode


class PresentDamping:
    def __init__(self, meter: "ModeMeter", levels: AlarmLevels) -> None:
        self._meter, self._levels = meter, levels
        self.changed_s = -math.inf  # no data from before this is used
        self.design: Design | None = None  # that runs when the loop is closed

    def estimate(self, whole: Estimate, spans: Sequence[Span], closed: bool, seek_change: bool) -> Estimate:
        """`whole` is the meter's estimate of its window, and `spans` are those with the loop as it is now."""
        now_s, spans = whole.time_s, _between(spans, self.changed_s, math.inf)
        fills_window = spans[0][0] <= now_s - self._meter.window_s and len(spans) == 1
        present = whole if fills_window and not closed else self._during(spans, closed)
        if not (seek_change and present.ready):
            return present
        looks = []
        for seconds in (each for each in RECENT_S if each + SHORTEST_S < present.used_s):
            recent = self._during(_between(spans, now_s - seconds, math.inf), closed)
            if self._has_changed(recent, present, spans, now_s, seconds, closed):
                self.changed_s = now_s - seconds
                return recent
            looks.append(recent)
        modes = list(present.modes)
        for recent in reversed(looks if closed else ()):  # a long fit may split a broad pole, and keep neither half
            modes += [mode for mode in recent.modes if mode.valid and not _weakest_near(mode, modes)]
        return replace(present, modes=tuple(map(self._among_others, modes) if closed else modes))

    def _during(self, spans: Sequence[Span], closed: bool) -> Estimate:
        estimate = self._meter.estimate_during(spans, SHORTEST_S)
        modes = [mode for mode in estimate.modes if mode.valid or mode.frequency_hz * estimate.used_s >= LEAST_CYCLES]
        return replace(estimate, modes=tuple(map(self._under_control, modes) if closed else modes))

    def _under_control(self, pole: Mode) -> Mode:
        """With the interval of a pole that the loop has moved, if it is one.

        The meter fears that any broad pole is several weak modes side by side, but this one is broad by design. The
        loop tends to split its mode into two close poles instead, which look like one of half their damping.
        """
        if not self._damped_within(MAX_SHIFT, pole):
            return pole
        error_pct = 100 * math.tau * pole.frequency_error_hz / abs(pole.pole)
        low_pct, high_pct = pole.damping_interval_pct
        low_pct = max(low_pct, pole.damping_pct - Z_90 * error_pct)
        valid = is_narrow(low_pct, high_pct, pole.damping_pct)
        if not is_surely_low(pole, self._levels):
            high_pct = max(high_pct, 2 * pole.damping_pct)
        return replace(pole, damping_interval_pct=(low_pct, high_pct), valid=valid)

    def _among_others(self, pole: Mode) -> Mode:
        """A broad pole may hide a faint and weaker one: of half its damping where the loop damps several close modes,
        or one that the design itself expects. So the model may lower an interval, and never raises one."""
        if is_surely_low(pole, self._levels):
            return pole
        low_pct, high_pct = pole.damping_interval_pct
        lows_pct = [low_pct, low_pct / 2] if self._damped_within(NEAR, pole) > 1 else [low_pct]
        for expected in self.design.review.poles if self.design and self.design.review else ():
            if abs(expected.frequency_hz / pole.frequency_hz - 1) < UNRESOLVED:
                lows_pct.append(expected.worst_damping_pct)
        return replace(pole, damping_interval_pct=(min(lows_pct), high_pct))

    def _damped_within(self, ratio: float, pole: Mode) -> int:
        """How many of the modes that the loop acts on lie this near the pole's frequency."""
        damped_hz = self.design.modes_hz if self.design else ()
        return sum(1 / ratio < pole.frequency_hz / hertz < ratio for hertz in damped_hz)

    def _has_changed(
        self, recent: Estimate, present: Estimate, spans: Sequence[Span], now_s: float, seconds: float, closed: bool
    ) -> bool:
        """Whether a mode has become weak in the last `seconds`, or is weak no longer.

        Smaller changes are left to the long window.
        """
        if fallen := [mode for mode in recent.modes if is_surely_low(mode, self._levels)]:
            again = self._during(_between(spans, now_s - SECOND_LOOK * seconds, math.inf), closed).modes
            weak_hz = [m.frequency_hz for m in again if m.damping_pct < self._levels.at(m.frequency_hz).warning_pct]
            fallen = [m for m in fallen if any(abs(hertz / m.frequency_hz - 1) < SAME_POLE for hertz in weak_hz)]
        risen = [m for m in recent.modes if self._clears_warning(m) and _weakest_near(m, recent.modes) is m]
        before = _between(spans, -math.inf, now_s - seconds)
        was_low = any(is_surely_low(mode, self._levels) for mode in present.modes)
        if not (fallen or (risen and was_low)) or not (earlier := self._during(before, closed)).ready:
            return False
        for mode in fallen:
            old = _weakest_near(mode, earlier.modes)
            if (_lies_above(old, mode) and self._clears_warning(old)) if old else closed:  # too damped to be found
                return True
        for mode in risen:  # by its shape too, since a short look may miss a faint weak mode beside a sound one
            old = _weakest_near(mode, earlier.modes)
            if (
                old
                and is_surely_low(old, self._levels)
                and _lies_above(mode, old)
                and shape_likeness(mode, old) >= SAME_SHAPE
            ):
                return True
        return False

    def _clears_warning(self, mode: Mode) -> bool:
        return mode.damping_interval_pct[0] >= self._levels.at(mode.frequency_hz).warning_pct


def is_surely_low(mode: Mode, levels: AlarmLevels) -> bool:
    """Whether its whole interval lies where an alarm may be raised."""
    return mode.damping_interval_pct[1] < levels.at(mode.frequency_hz).warning_pct + MAX_UNCERTAINTY_PCT


def weakest(poles: Iterable[Mode]) -> Mode | None:
    """By the upper end of the interval, so that a vague pole does not hide one that is well known."""
    return min(poles, key=lambda pole: pole.damping_interval_pct[1], default=None)


def _weakest_near(mode: Mode, others: Iterable[Mode]) -> Mode | None:
    return weakest(other for other in others if 1 / NEAR < other.frequency_hz / mode.frequency_hz < NEAR)


def _lies_above(upper: Mode, lower: Mode) -> bool:
    return upper.damping_interval_pct[0] > lower.damping_interval_pct[1]


def _between(spans: Sequence[Span], from_s: float, to_s: float) -> list[Span]:
    return [(max(start_s, from_s), min(end_s, to_s)) for start_s, end_s in spans if from_s < end_s and start_s < to_s]
