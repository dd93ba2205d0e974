"""Judges each mode once: the damping that the grid has now, given whether the loop is closed, and its alarm.

It runs beside the supervisor and not in the worker, because the loop may open while no estimate is coming. Two sets
of alarms are kept up at all times, for the grid with and without control, and the state of the loop picks one.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from wadc.controller.runtime.design import Design
from wadc.controller.supervision.supervisor import Supervisor
from wadc.estimator import Alarm, Mode
from wadc.estimator.alarms import CONFIRM_S, ModeAlarms
from wadc.gateway.messages.assessment import Assessment
from wadc.gateway.messages.blocks import Block
from wadc.gateway.messages.rated_mode import Basis, Level, RatedMode, Rating
from wadc.gateway.messages.status import Status
from wadc.site import Site
from wadc.site.machines import alarm_levels, limits

DATA_LOST_S = 1.75  # so that the page says so within 3 s
MIN_STALE_S, STALE_PERIODS = 30.0, 3
STEP_S, GAIN_STEPS = 0.25, 40  # the loop's gain is averaged over 10 s
CLOSED_ABOVE, OPEN_BELOW = 0.7, 0.3  # of that mean: a pause counts after 7 s, and short ones change nothing
MEASURABLE_S = 12.0  # closed for less, a model's figure with control rests on no data taken with it
MEASURED_LIFE_S = 120.0  # each pause and each new design starts the measurement again, which takes up to a minute
TARGET_SLACK = 0.2  # of the target: about the error of a closed loop's measured damping
TRUSTED_S = 120.0  # of data behind an estimate
SAME_MODE = 0.1  # of frequency


class ModeRater:
    def __init__(self, site: Site) -> None:
        self.modes: tuple[RatedMode, ...] = ()  # the weakest now first
        self.alarms: tuple[Alarm, ...] = ()
        self.closed, self.data_lost, self.stale = False, True, False
        self._assessment = Assessment()
        self._known: dict[str, Mode] = {}  # by id, with those that only an alarm remembers
        self._measured: dict[str, tuple[float, float]] = {}  # damping with control and its time, by id
        self._short_since_s: dict[str, float] = {}
        self._design: Design | None = None
        self._gains = deque([0.0] * GAIN_STEPS, GAIN_STEPS)
        self._heard_s = self._sampled_s = self._acted_s = -math.inf
        self._open_s = 0.0  # when the loop was last open
        self._judged_on: object = None
        self._has_judged = False
        self._without, self._with = ModeAlarms(alarm_levels(site)), ModeAlarms(alarm_levels(site))
        self.follow_site(site)

    def follow_site(self, site: Site) -> None:
        self._site, self._limits, self._judged_on = site, limits(site), None
        self._without.levels = self._with.levels = alarm_levels(site)
        self._stale_s = max(MIN_STALE_S, STALE_PERIODS * site.estimator.period_s)

    def hear(self, block: Block, now_s: float) -> None:
        """A PDC goes on sending when its PMUs are down, so only usable samples count."""
        if np.isfinite(block.columns["signals"]).any():
            self._heard_s = now_s

    def take(self, assessment: Assessment) -> None:
        self._assessment, self._judged_on = assessment, None
        alarmed = {name.partition(":")[2] for name in self._without.standing | self._with.standing}
        self._known = {key: mode for key, mode in self._known.items() if key in alarmed}
        for mode in assessment.modes:
            self._known[mode.id] = mode
            if self._acted_s - self._open_s >= MEASURABLE_S and mode.closed_loop_damping_pct is not None:
                self._measured[mode.id] = mode.closed_loop_damping_pct, mode.time_s

    def update(self, now_s: float, supervisor: Supervisor, design: Design | None) -> bool:
        """Call it several times a second. It is cheap unless something has changed, and returns whether."""
        self._follow_loop(now_s, supervisor, design)
        self.data_lost = not abs(now_s - self._heard_s) <= DATA_LOST_S
        estimate_s = self._assessment.time_s
        self.stale = estimate_s is not None and now_s - estimate_s > self._stale_s
        old = {key for key, mode in self._known.items() if self.data_lost or now_s - mode.time_s > self._stale_s}
        judged_on = self.closed, old, self._design
        if judged_on == self._judged_on:
            return False
        self._judged_on = judged_on
        self._judge(now_s, old)
        return True

    @property
    def estimate_reason(self) -> str:
        """Why there is no estimate; empty if there is one."""
        if self._inferred and not any(mode.kind == "natural" for mode in self._assessment.modes):
            return self._assessment.estimate_reason or "the window was taken with the loop closed, and shows no mode"
        return self._assessment.estimate_reason

    @property
    def _inferred(self) -> bool:
        """While the window holds closed-loop data, the grid without control is inferred and not seen."""
        return (self._assessment.time_s or math.inf) - self._acted_s < self._site.estimator.window_s

    def report(self, status: Status) -> None:
        status.modes, status.alarms, status.loop_closed = self.modes, self.alarms, self.closed
        status.estimate_s, status.estimate_reason = self._assessment.time_s, self.estimate_reason
        status.estimate_stale, status.data_lost = self.stale, self.data_lost
        status.data_age_s = status.time_s - self._heard_s if self._heard_s > -math.inf else None

    def _follow_loop(self, now_s: float, supervisor: Supervisor, design: Design | None) -> None:
        if not supervisor.armed or supervisor.mode != "control":
            self._gains.extend([0.0] * GAIN_STEPS)
        elif steps := int(min(abs(now_s - self._sampled_s) / STEP_S, GAIN_STEPS)):
            self._sampled_s = self._sampled_s + steps * STEP_S if 0 < now_s - self._sampled_s < 1 else now_s
            self._gains.extend([0.0] * (steps - 4) + [supervisor.gain] * min(steps, 4))  # held up, it wrote nothing
        self.closed = sum(self._gains) / GAIN_STEPS > (OPEN_BELOW if self.closed else CLOSED_ABOVE)
        if self.closed:
            self._design, self._acted_s = design or self._design, now_s
        else:
            self._design, self._measured, self._open_s = design, {}, now_s

    def _judge(self, now_s: float, old: set[str]) -> None:
        controlled = self._with_control()
        self._follow_alarms(controlled)
        standing = (self._with if self.closed else self._without).standing
        present, modes, alarms = {mode.id for mode in self._assessment.modes}, [], list(self._assessment.alarms)
        for key, mode in self._known.items():
            alarm = standing.get(f"damping:{key}")
            if key in present or alarm:
                judged = replace(controlled[key] if self.closed else self._open_loop(mode), stale=key in old)
                level, rating = self._rate(judged, alarm)
                modes.append(replace(judged, level=level, rating=rating))
            if alarm:
                alarms.append(replace(alarm, text=self._alarm_text(modes[-1]), since_s=self._since_s(alarm, now_s)))
        self.modes = tuple(sorted(modes, key=lambda mode: (not mode.valid and mode.level == "unknown", mode.now_pct)))
        self.alarms = tuple(alarms)

    def _open_loop(self, mode: Mode) -> RatedMode:
        return RatedMode(
            **vars(replace(mode, closed_loop_damping_pct=None)),
            now_pct=mode.damping_pct,
            basis=Basis.OPEN_LOOP,
            now_s=mode.time_s,
            target_pct=self._limits.target_pct(mode.frequency_hz) if mode.kind == "natural" else None,
        )

    def _with_control(self) -> dict[str, RatedMode]:
        """Each mode as it is, or would be, with the loop closed."""
        modes, design = {key: self._open_loop(mode) for key, mode in self._known.items()}, self._design
        unclaimed = [mode for mode in modes.values() if mode.kind == "natural"]
        for hertz, percent in zip(design.modes_hz, design.expected_damping_pct, strict=False) if design else ():
            nearest = min(unclaimed, key=lambda mode: abs(mode.frequency_hz - hertz), default=None)
            if nearest and abs(nearest.frequency_hz / hertz - 1) < SAME_MODE:
                unclaimed.remove(nearest)
                modes[nearest.id] = replace(nearest, now_pct=percent, basis=Basis.PREDICTED)
        self._measured = {
            key: (percent, time_s)
            for key, (percent, time_s) in self._measured.items()
            if key in modes and abs(modes[key].time_s - time_s) < MEASURED_LIFE_S
        }
        for key, (percent, time_s) in self._measured.items():
            modes[key] = replace(
                modes[key], now_pct=percent, closed_loop_damping_pct=percent, basis=Basis.MEASURED, now_s=time_s
            )
        return modes

    def _follow_alarms(self, controlled: dict[str, RatedMode]) -> None:
        """With no estimate nothing is known, so nothing clears."""
        time_s, window_s = self._assessment.time_s, self._site.estimator.window_s
        if time_s is None or self.estimate_reason:
            return
        natural = [mode for mode in self._assessment.modes if mode.kind == "natural"]
        if not self._has_judged and self._assessment.used_s >= TRUSTED_S:
            for alarms in (self._without, self._with):  # after a restart, the window has done the confirming
                alarms.update(time_s - CONFIRM_S, natural)
        self._has_judged = True
        self._without.update(time_s, natural, inferred_for_s=window_s if self._inferred else 0.0)
        # A measurement that is only being held keeps an alarm up, but does not confirm one.
        news = [m for m in natural if controlled[m.id].now_s == m.time_s or f"damping:{m.id}" in self._with.standing]
        self._with.update(time_s, [_at_present(controlled[mode.id]) for mode in news])
        self._short_since_s = {
            key: self._short_since_s.get(key, mode.now_s)
            for key, mode in controlled.items()
            if mode.now_pct < (mode.target_pct or 0) * (1 if key in self._short_since_s else 1 - TARGET_SLACK)
        }

    def _rate(self, mode: RatedMode, alarm: Alarm | None) -> tuple[Level, Rating]:
        if mode.kind == "forced":  # one that is over stays in the window for a while
            stands = any(each.name == f"forced:{mode.id}" for each in self._assessment.alarms)
            return "warning" if stands else "idle", Rating.FORCED
        if alarm:
            rating = Rating.WEAK if mode.target_pct is None else Rating.CRITICAL
            return "alarm" if alarm.level == "alarm" else "warning", rating
        if mode.stale:
            return "unknown", Rating.OLD
        if not mode.valid:
            return "unknown", Rating.UNSURE
        if mode.target_pct is None:
            unconfirmed = mode.now_pct < self._with.levels.at(mode.frequency_hz).warning_pct
            return ("unknown", Rating.UNSURE) if unconfirmed else ("idle", Rating.WATCHED)
        if not self.closed:
            return ("warning", Rating.CRITICAL) if mode.now_pct < mode.target_pct else ("good", Rating.SOUND)
        if mode.now_s - self._short_since_s.get(mode.id, math.inf) >= CONFIRM_S:
            return "warning", Rating.CRITICAL
        was_good = any(before.id == mode.id and before.level == "good" for before in self.modes)
        if mode.basis == Basis.PREDICTED or mode.now_pct < mode.target_pct * (1 - TARGET_SLACK * was_good):
            return "idle", Rating.CONTROLLED
        needs_control = mode.basis == Basis.MEASURED and mode.is_critical(self._limits)
        return "good", Rating.DAMPED if needs_control else Rating.SOUND

    def _alarm_text(self, mode: RatedMode) -> str:
        levels, text = self._with.levels, mode.describe().removeprefix("The ")
        if mode.now_pct < levels.at(mode.frequency_hz).warning_pct + levels.hysteresis_pct:
            return text
        return f"{text}, but may have as little as {_at_present(mode).damping_interval_pct[0]:.1f} %"

    def _since_s(self, alarm: Alarm, now_s: float) -> float:
        """From when an operator could see it at this level, not from when it began to wait behind a closed loop."""
        return next(
            (each.since_s for each in self.alarms if (each.name, each.level) == (alarm.name, alarm.level)), now_s
        )


def _at_present(mode: RatedMode) -> Mode:
    low_pct, high_pct = (end + mode.now_pct - mode.damping_pct for end in mode.damping_interval_pct)
    return replace(mode, damping_pct=mode.now_pct, damping_interval_pct=(low_pct, high_pct))
