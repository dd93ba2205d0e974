"""Alarms on low damping and on forced oscillations, with hysteresis."""

from collections.abc import Sequence

from wadc.estimator.modes import Mode
from wadc.estimator.results import Alarm, AlarmLevels

CONFIRM_S = 15.0  # every estimate for this long must find a mode weak, unless it plainly grows
HOLD_S = 30.0  # an alarm outlasts its mode by this, so that one poor estimate does not clear it
MAX_UNCERTAINTY_PCT = 5.0  # no alarm is raised while the interval reaches further than this above its level


def damping_level(mode: Mode, levels: AlarmLevels, standing: str | None) -> str | None:
    """The level of alarm that a mode's damping calls for, if any, given the level that stands."""
    limits = levels.at(mode.frequency_hz)
    for level, limit_pct in (("alarm", limits.alarm_pct), ("warning", limits.warning_pct)):
        if standing in (level, "alarm"):
            if mode.damping_pct < limit_pct + levels.hysteresis_pct:
                return level
        elif mode.damping_pct < limit_pct and mode.damping_interval_pct[1] < limit_pct + MAX_UNCERTAINTY_PCT:
            return level
    return None


class ModeAlarms:
    def __init__(self, levels: AlarmLevels, confirm_s: float = CONFIRM_S) -> None:
        self.levels, self._confirm_s = levels, confirm_s
        self.standing: dict[str, Alarm] = {}
        self._seen_s: dict[str, float] = {}
        self._weak_since_s: dict[str, float] = {}

    def update(self, now_s: float, modes: Sequence[Mode]) -> None:
        """`modes` have their ids, and leave out forced oscillations that are over."""
        earlier, self._weak_since_s = self._weak_since_s, {}
        for mode in modes:
            if mode.kind == "forced":
                where = f", {mode.source_text}" if mode.source else ""
                text = f"forced oscillation of {mode.frequency_hz:.2f} Hz{where}"
                self._set(f"forced:{mode.id}", "warning", text, now_s)
            elif mode.valid:
                name = f"damping:{mode.id}"
                standing = self.standing.get(name)
                level = damping_level(mode, self.levels, standing.level if standing else None)
                if level and name not in self.standing and mode.damping_interval_pct[1] > 0:
                    self._weak_since_s[name] = earlier.get(name, now_s)
                    if now_s - self._weak_since_s[name] < self._confirm_s:
                        continue
                self._set(name, level, f"{mode.frequency_hz:.2f} Hz mode has {mode.damping_pct:.1f} % damping", now_s)
        for name in list(self.standing):
            if abs(now_s - self._seen_s.setdefault(name, now_s)) > HOLD_S:
                self._set(name, None, "", now_s)

    def _set(self, name: str, level: str | None, text: str, now_s: float) -> None:
        before = self.standing.get(name)
        if level is None:
            self.standing.pop(name, None)
            self._seen_s.pop(name, None)
            return
        self.standing[name] = Alarm(name, level, text, before.since_s if before and before.level == level else now_s)
        self._seen_s[name] = now_s
