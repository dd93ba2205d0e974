"""Gives each mode the damping that it has now, with the loop as it is, and from that its rating and its alarm.

It runs beside the supervisor and not in the worker, because the loop may open while no estimate is coming.
"""

import math
from dataclasses import replace

import numpy as np

from wadc.controller.runtime.design import Design
from wadc.controller.supervision.supervisor import Supervisor
from wadc.estimator import Alarm, Mode
from wadc.gateway.messages.assessment import Assessment
from wadc.gateway.messages.blocks import Block
from wadc.gateway.messages.rated_mode import Basis, Level, RatedMode, Rating
from wadc.gateway.messages.status import Status
from wadc.gateway.worker.damping_alarms import DampingAlarms
from wadc.gateway.worker.loop_history import PAUSE_S
from wadc.gateway.worker.present_damping import is_surely_low
from wadc.site import Site
from wadc.site.machines import alarm_levels, limits

DATA_LOST_S = 1.75  # so that the page says so within 3 s
MIN_STALE_S, STALE_PERIODS = 30.0, 3
HYSTERESIS = 0.2  # of the target: about the error of a closed loop's measured damping
FAR_SHORT = 2 / 3  # of the target: the swing then dies out too slowly, whatever its poles may be
SAME_MODE = 0.1  # of frequency


class ModeRater:
    def __init__(self, site: Site) -> None:
        self.modes: tuple[RatedMode, ...] = ()  # the weakest now first
        self.alarms: tuple[Alarm, ...] = ()
        self.closed, self.data_lost, self.stale = False, True, False
        self._assessment = Assessment()
        self._known: dict[str, Mode] = {}  # by id, with those that only an alarm remembers
        self._damping_alarms = DampingAlarms(alarm_levels(site))
        self._design: Design | None = None
        self._heard_s = self._acted_s = -math.inf
        self._rated_on: object = None
        self.follow_site(site)

    def follow_site(self, site: Site) -> None:
        self._limits, self._rated_on = limits(site), None
        self._levels = self._damping_alarms.levels = alarm_levels(site)
        self._stale_s = max(MIN_STALE_S, STALE_PERIODS * site.estimator.period_s)

    def hear(self, block: Block, now_s: float) -> None:
        """A PDC goes on sending when its PMUs are down, so only usable samples count."""
        if np.isfinite(block.columns["signals"]).any():
            self._heard_s = now_s

    def take(self, assessment: Assessment) -> None:
        self._assessment, self._rated_on = assessment, None
        self._known = {key: mode for key, mode in self._known.items() if key in self._damping_alarms.standing}
        self._known |= {mode.id: mode for mode in assessment.modes}

    def update(self, now_s: float, supervisor: Supervisor, design: Design | None) -> bool:
        """Call it several times a second. It is cheap unless something has changed, and returns whether."""
        self._follow_loop(now_s, supervisor, design)
        self.data_lost = not abs(now_s - self._heard_s) <= DATA_LOST_S
        estimate_s = self._assessment.time_s
        self.stale = estimate_s is not None and now_s - estimate_s > self._stale_s
        old = {key for key, mode in self._known.items() if self.data_lost or now_s - mode.time_s > self._stale_s}
        rated_on = self.closed, old, self._design
        if rated_on == self._rated_on:
            return False
        self._rated_on = rated_on
        self._rate_all(now_s, old)
        return True

    def report(self, status: Status) -> None:
        status.modes, status.alarms, status.loop_closed = self.modes, self.alarms, self.closed
        status.estimate_s, status.estimate_reason = self._assessment.time_s, self._assessment.estimate_reason
        status.estimate_stale, status.data_lost = self.stale, self.data_lost
        status.data_age_s = status.time_s - self._heard_s if self._heard_s > -math.inf else None

    def _follow_loop(self, now_s: float, supervisor: Supervisor, design: Design | None) -> None:
        """A disarm or a trip opens the loop at once, and a pause once it has lasted."""
        if not supervisor.armed or supervisor.mode != "control":
            self._acted_s = -math.inf
        elif supervisor.in_loop:
            self._acted_s, self._design = now_s, design
        self.closed = abs(now_s - self._acted_s) < PAUSE_S

    def _measured(self) -> dict[str, Mode] | None:
        """By id, what the meter finds with the loop as it is now. None while it has too little such data."""
        found = self._assessment
        if not found.used_s or found.loop_closed != self.closed:
            return None
        return found.with_control if self.closed else {m.id: m for m in found.modes if m.kind == "natural"}

    def _hidden(self) -> set[str]:
        """The weak modes on a forced oscillation's frequency. It may be such a mode itself, that the meter mistakes."""
        lines_hz = [mode.frequency_hz for mode in self._assessment.modes if mode.kind == "forced"]
        weak = (mode for mode in self._assessment.modes if mode.is_critical(self._limits))
        return {mode.id for mode in weak if any(abs(hertz / mode.frequency_hz - 1) < SAME_MODE for hertz in lines_hz)}

    def _rate_all(self, now_s: float, old: set[str]) -> None:
        found, measured = self._assessment, self._measured()
        if measured is not None and found.time_s is not None:
            self._damping_alarms.measure(found.time_s, measured, found.used_s, self.closed, self._hidden())
        else:
            critical = (mode for mode in found.modes if mode.is_critical(self._limits))
            self._damping_alarms.presume(now_s, critical, self.closed)
        listed, modes, alarms = {mode.id for mode in found.modes}, [], list(found.alarms)
        for key, mode in self._known.items():
            alarm_level = self._damping_alarms.standing.get(key)
            if key not in listed and not alarm_level:
                continue
            seen = (measured or {}).get(key)
            rated = replace(self._at_present(mode, seen, bool(alarm_level)), stale=key in old)
            level, rating = self._rate(rated, self._is_sure(seen), alarm_level)
            modes.append(replace(rated, level=level, rating=rating))
            if alarm_level:
                alarms.append(self._alarm(rated, alarm_level, now_s))
        self.modes = tuple(sorted(modes, key=lambda mode: (not mode.valid and mode.level == "unknown", mode.now_pct)))
        self.alarms = tuple(alarms)

    def _is_sure(self, seen: Mode | None) -> bool:
        return seen is not None and (seen.valid or is_surely_low(seen, self._levels))

    def _at_present(self, mode: Mode, seen: Mode | None, alarmed: bool) -> RatedMode:
        """With its best figure for now. A prediction is not shown beside an alarm, which it cannot answer."""
        seen = mode if mode.kind == "forced" else seen
        rated = RatedMode(
            **vars(replace(mode, closed_loop_damping_pct=None)),
            now_pct=mode.damping_pct,
            basis=Basis.INFERRED,
            now_s=mode.time_s,
            target_pct=self._limits.target_pct(mode.frequency_hz) if mode.kind == "natural" else None,
        )
        if seen:
            with_control = self.closed and mode.kind == "natural"
            return replace(
                rated,
                now_pct=seen.damping_pct,
                now_interval_pct=seen.damping_interval_pct,
                now_hz=seen.frequency_hz,
                now_s=seen.time_s,
                basis=Basis.MEASURED if with_control else Basis.OPEN_LOOP,
                closed_loop_damping_pct=seen.damping_pct if with_control and self._is_sure(seen) else None,
            )
        if math.isnan(mode.damping_pct):  # a pole of the closed loop alone, which only its alarm remembers
            last_pct = next((before.now_pct for before in self.modes if before.id == mode.id), math.nan)
            return replace(rated, now_pct=last_pct, basis=Basis.MEASURED)
        if self.closed and not alarmed and (predicted_pct := self._predicted_pct(mode)) is not None:
            return replace(rated, now_pct=predicted_pct, basis=Basis.PREDICTED)
        return rated

    def _predicted_pct(self, mode: Mode) -> float | None:
        design, natural = self._design, [each for each in self._assessment.modes if each.kind == "natural"]
        for hertz, percent in zip(design.modes_hz, design.expected_damping_pct, strict=False) if design else ():
            nearest = min(natural, key=lambda each: abs(each.frequency_hz - hertz))
            if nearest.id == mode.id and abs(mode.frequency_hz / hertz - 1) < SAME_MODE:
                return percent
        return None

    def _rate(self, mode: RatedMode, is_sure: bool, alarm_level: str | None) -> tuple[Level, Rating]:
        if mode.kind == "forced":  # one that is over stays in the window for a while
            stands = any(each.name == f"forced:{mode.id}" for each in self._assessment.alarms)
            return "warning" if stands else "idle", Rating.FORCED
        if alarm_level:
            rating = Rating.WEAK if mode.target_pct is None else Rating.CRITICAL
            return "alarm" if alarm_level == "alarm" else "warning", rating if is_sure else Rating.UNSURE
        if mode.stale:
            return "unknown", Rating.OLD
        if not is_sure:
            return "unknown", Rating.UNSURE
        if mode.target_pct is None:
            unconfirmed = mode.now_pct < self._levels.at(mode.frequency_hz).warning_pct
            return ("unknown", Rating.UNSURE) if unconfirmed else ("idle", Rating.WATCHED)
        if not self.closed:
            return ("warning", Rating.CRITICAL) if mode.now_pct < mode.target_pct else ("good", Rating.SOUND)
        if mode.now_interval_pct[1] < mode.target_pct or mode.now_pct < FAR_SHORT * mode.target_pct:
            return "warning", Rating.CRITICAL
        was_good = any(before.id == mode.id and before.level == "good" for before in self.modes)
        leeway = 1 - HYSTERESIS * was_good
        may_be_weak = mode.now_interval_pct[0] < self._levels.at(mode.frequency_hz).warning_pct * leeway
        if may_be_weak or mode.now_pct < mode.target_pct * leeway:
            return "idle", Rating.CONTROLLED
        return "good", Rating.DAMPED if mode.is_critical(self._limits) else Rating.SOUND

    def _alarm(self, mode: RatedMode, level: str, now_s: float) -> Alarm:
        name, text = f"damping:{mode.id}", mode.describe().removeprefix("The ")
        low_pct = (mode.damping_interval_pct if mode.basis == Basis.INFERRED else mode.now_interval_pct)[0]
        if low_pct < mode.now_pct >= self._levels.at(mode.frequency_hz).warning_pct + self._levels.hysteresis_pct:
            name_hz, _, estimate = text.partition(" mode ")
            text = f"{name_hz} mode may have as little as {low_pct:.1f} %: by a rough estimate it {estimate}"
        if mode.basis == Basis.INFERRED and self.closed:
            text += "; with control it has not been measured yet"
        since_s = next((each.since_s for each in self.alarms if (each.name, each.level) == (name, level)), now_s)
        return Alarm(name, level, text, since_s)
