"""The page's judgements in words: is the grid well damped, is each mode, and is the loop closed?"""

import math
from typing import Literal, NamedTuple

from wadc.controller.supervisor import State
from wadc.estimator.modes import SETTLING_TIME_CONSTANTS, Limits, Mode
from wadc.gateway.messages.status import Status
from wadc.gateway.web.document import estimate_age_s

MAX_ESTIMATE_AGE_S = 60.0
ALARM_TITLES = {"band": "Large oscillation", "forced": "Forced oscillation", "damping": "Poorly damped"}

Level = Literal["good", "idle", "unknown", "warning", "alarm"]

# For each state of the supervisor: its level, its title, and its title in shadow mode.
LOOP: dict[str, tuple[Level, str, str]] = {
    State.STARTING: ("idle", "Starting", "Starting"),
    State.MONITORING: ("idle", "Monitoring only", "Monitoring only"),
    State.DISARMED: ("idle", "Open: disarmed", "Shadow: disarmed"),
    State.STANDBY: ("idle", "Open: standing by", "Shadow: standing by"),
    State.PAUSED: ("warning", "Open: paused", "Shadow: would pause"),
    State.RAMPING: ("good", "Closing", "Shadow: would close"),
    State.ACTIVE: ("good", "Closed", "Shadow: would be closed"),
    State.TRIPPED: ("alarm", "Open: tripped", "Shadow: would have tripped"),
    State.STOPPING: ("idle", "Stopping", "Stopping"),
}


class Badge(NamedTuple):
    level: Level
    title: str
    text: str = ""


def loop_verdict(status: Status) -> Badge:
    level, title, shadow_title = LOOP[status.state]
    if status.mode == "shadow":
        level, title = "idle" if level == "good" else level, shadow_title
    if not status.in_loop:
        return Badge(level, title, status.reason)
    where = ", ".join(status.in_loop) if len(status.in_loop) <= 4 else f"{len(status.in_loop)} generators"
    return Badge(level, f"{title} on {where}", f"Needed for: {status.reason}")


def grid_verdict(status: Status) -> Badge:
    age_s = estimate_age_s(status)
    sure = sorted((m for m in status.modes if m.kind == "natural" and m.valid), key=lambda mode: mode.damping_pct)
    cured = status.active and min(map(_present_pct, sure), default=0) > status.levels.warning_pct
    # A damping alarm is only as fresh as the estimate, and can outlast the closing of the loop.
    doubted = (age_s or 0) > MAX_ESTIMATE_AGE_S or cured
    if alarms := [alarm for alarm in status.alarms if not (doubted and alarm.kind == "damping")]:
        worst = min(alarms, key=lambda alarm: (alarm.level != "alarm", alarm.kind == "damping"))
        return Badge("alarm" if worst.level == "alarm" else "warning", ALARM_TITLES[worst.kind], worst.text)

    if age_s is None:
        return Badge("unknown", "No estimate yet", status.estimate_reason)
    if age_s > MAX_ESTIMATE_AGE_S:
        return Badge("unknown", "Estimate out of date", f"The data in it ended {age_s:.0f} s ago.")

    critical = [mode for mode in sure if mode.is_critical(status.limits)]
    if critical and not status.active:
        others = f"; {len(critical)} modes miss the target" if len(critical) > 1 else ""
        return Badge("warning", "Damping below target", f"{_describe(critical[0])}{others}.")
    if weak := [mode for mode in sure if mode_verdict(mode, status).title == "weak"]:
        return Badge("warning", "Weak mode", f"{_describe(weak[0])}.")
    if critical:
        return _controlled_verdict(critical, status)
    if any(mode.is_critical(status.limits) for mode in status.modes):
        return Badge("unknown", "Damping uncertain", "A mode may be below the target; its interval is too wide.")
    if sure:
        return Badge("good", "Well damped", f"{_describe(sure[0])}, the least of any.")
    if not status.ready:
        return Badge("unknown", "No estimate", status.estimate_reason)
    return Badge("good", "No weak mode", "No oscillation stands out of the data.")


def mode_verdict(mode: Mode, status: Status) -> Badge:
    if mode.kind == "forced":
        return Badge("warning", "forced", f"Likeliest source: {mode.source}" if mode.source else "No source found")
    if not mode.valid:
        return Badge("unknown", "unsure")
    if mode.is_critical(status.limits) and _shortfall_pct(mode, status.limits) <= 0:
        return Badge("good", "damped")
    word = "critical" if mode.is_critical(status.limits) else "weak"
    if _present_pct(mode) < status.levels.alarm_pct:
        return Badge("alarm", word)
    if mode.is_critical(status.limits) or _present_pct(mode) < status.levels.warning_pct:
        return Badge("warning", word)
    return Badge("idle", "watched") if target_pct(mode, status.limits) is None else Badge("good", "sound")


def target_pct(mode: Mode, limits: Limits) -> float | None:
    """The damping that meets both limits: a slow mode needs more to settle in time. None outside the control band."""
    low_hz, high_hz = limits.band_hz
    if not low_hz <= mode.frequency_hz <= high_hz:
        return None
    decay = SETTLING_TIME_CONSTANTS / limits.max_settling_s
    return max(limits.min_damping_pct, 100 * decay / math.hypot(decay, math.tau * mode.frequency_hz))


def _present_pct(mode: Mode) -> float:
    return mode.damping_pct if mode.closed_loop_damping_pct is None else mode.closed_loop_damping_pct


def _shortfall_pct(mode: Mode, limits: Limits) -> float:
    return (target_pct(mode, limits) or 0.0) - _present_pct(mode)


def _controlled_verdict(critical: list[Mode], status: Status) -> Badge:
    if unmeasured := [mode for mode in critical if mode.closed_loop_damping_pct is None]:
        text = f"{_describe(unmeasured[0])} without control; with it, not measured yet."
        return Badge("idle", "Weak, under control", text)
    worst = max(critical, key=lambda mode: _shortfall_pct(mode, status.limits))
    if _shortfall_pct(worst, status.limits) > 0:
        text = f"{_describe(worst)}; it needs {target_pct(worst, status.limits):.0f} %."
        return Badge("warning", "Below target with control", text)
    return Badge("good", "Damped by control", f"{_describe(worst)}.")


def _describe(mode: Mode) -> str:
    text = f"The {mode.frequency_hz:.2f} Hz mode has {_present_pct(mode):.1f} % damping"
    if mode.closed_loop_damping_pct is None:
        return text
    return f"{text} with control, {mode.damping_pct:.1f} % without"
