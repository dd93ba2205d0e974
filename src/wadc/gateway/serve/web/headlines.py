"""The two headlines: how the grid is, from the judged modes and the alarms, and whether the loop is closed."""

from typing import NamedTuple

from wadc.controller.supervision.supervisor import IN_LOOP, State
from wadc.gateway.messages.rated_mode import Basis, Level, RatedMode, Rating
from wadc.gateway.messages.status import Status

ALARM_TITLES = {"band": "Large oscillation", "forced": "Forced oscillation", "damping": "Poorly damped"}

# For each state of the supervisor: its level, its title, and its title in shadow mode.
LOOP: dict[str, tuple[Level, str, str]] = {
    State.STARTING: ("idle", "Starting", "Starting"),
    State.MONITORING: ("idle", "Monitoring only", "Monitoring only"),
    State.DISARMED: ("idle", "Open: disarmed", "Shadow: disarmed"),
    State.STANDBY: ("idle", "Open: standing by", "Shadow: standing by"),
    State.PAUSED: ("warning", "Open: paused", "Shadow: would pause"),
    State.PROBING: ("warning", "Open: probing", "Open: probing"),
    State.RAMPING: ("good", "Closing", "Shadow: would close"),
    State.ACTIVE: ("good", "Closed", "Shadow: would be closed"),
    State.TRIPPED: ("alarm", "Open: tripped", "Shadow: would have tripped"),
    State.STOPPING: ("idle", "Stopping", "Stopping"),
}


class Badge(NamedTuple):
    level: Level
    title: str
    text: str = ""
    mode: str = ""  # the id of the mode that the text is about


def loop_headline(status: Status) -> Badge:
    if status.silent:
        return Badge("unknown", "Unknown", status.reason)
    level, title, shadow_title = LOOP[status.state]
    if status.mode == "shadow":
        level, title = "idle" if level == "good" else level, shadow_title
    if (pair := status.pair) and pair.role == "standby" and status.armed:
        text = "The other gateway is active, and this one is ready to take over." if pair.ready else pair.detail
        return Badge("idle" if pair.ready else "warning", "Standby of a pair", text)
    if status.state == State.PROBING:
        return Badge(level, f"{title}, {100 * (status.probe or 0):.0f} % done", status.reason)
    if status.probe_stage and status.state in (State.STANDBY, State.DISARMED):
        return Badge("idle", "Open: a probe is under way", status.probe_stage)
    if status.state == State.STANDBY and status.proposed:
        text = f"Design {status.proposed.digest} is proposed; see `wadc review`, then `wadc approve`."
        return Badge("warning", "Open: awaiting approval", text)
    if status.in_loop:  # there is none yet in the first frame of a ramp
        title += " on " + (
            ", ".join(status.in_loop) if len(status.in_loop) <= 4 else f"{len(status.in_loop)} actuators"
        )
    names_a_mode = status.state in IN_LOOP and status.reason[:1].isdigit()
    return Badge(level, title, f"Needed for: {status.reason}" if names_a_mode else status.reason)


def grid_headline(status: Status) -> Badge:
    if status.data_age_s is None:
        return Badge("unknown", "No data", "No usable sample has arrived yet.")
    if status.data_lost:
        level: Level = "alarm" if any(alarm.level == "alarm" for alarm in status.grid_alarms) else "warning"
        return Badge(level, "No data", f"No usable sample has arrived for {status.data_age_s:.0f} s.")
    if status.grid_alarms:
        return _worst_alarm(status)
    if status.estimate_reason:
        return Badge("unknown", "No estimate yet", status.estimate_reason)
    if status.estimate_stale or any(mode.stale for mode in status.modes):
        age_s = max([status.estimate_age_s or 0, *(status.time_s - mode.time_s for mode in status.modes)])
        why = " No estimate is made during a probe." if status.state == State.PROBING or status.probe_stage else ""
        return Badge("unknown", "Estimate out of date", f"The data in it ended {age_s:.0f} s ago.{why}")
    return _by_modes(status)


def _worst_alarm(status: Status) -> Badge:
    """Of one level, a swing comes before low damping, and the weakest mode before the others."""
    places = {f"damping:{mode.id}": place for place, mode in enumerate(status.modes)}
    worst = min(status.grid_alarms, key=lambda alarm: (alarm.level != "alarm", places.get(alarm.name, -1)))
    subject = "" if worst.kind == "band" else worst.name.partition(":")[2]
    return Badge("alarm" if worst.level == "alarm" else "warning", ALARM_TITLES[worst.kind], worst.text, subject)


def _by_modes(status: Status) -> Badge:
    def rated(*ratings: Rating) -> list[RatedMode]:
        return [mode for mode in status.modes if mode.rating in ratings]

    if short := rated(Rating.CRITICAL):
        title = "Below target with control" if status.loop_closed else "Damping below target"
        others = f" {len(short)} modes miss their targets." if len(short) > 1 else ""
        return Badge(
            "warning", title, f"{short[0].describe()}; it needs {short[0].target_pct:.0f} %.{others}", short[0].id
        )
    warning_pct = {mode.id: status.levels.at(mode.frequency_hz).warning_pct for mode in status.modes}
    for mode in rated(Rating.UNSURE):
        if mode.now_pct < max(mode.target_pct or 0, warning_pct[mode.id]):
            return Badge("unknown", "Damping uncertain", f"{mode.describe()}, but that is not sure yet.", mode.id)
    for mode in rated(Rating.UNSURE):
        if status.loop_closed and mode.is_critical(status.limits):
            rest = "that is not sure yet" if mode.basis == Basis.MEASURED else "that has not been measured"
            return Badge("idle", "Under control", f"{mode.describe()}; {rest}.", mode.id)
    for mode in rated(Rating.CONTROLLED):
        return Badge("idle", "Under control", f"{mode.describe()}; that is not shown to meet its target.", mode.id)
    for mode in rated(Rating.DAMPED):
        return Badge("good", "Damped by control", f"{mode.describe()}.", mode.id)
    for mode in rated(Rating.SOUND, Rating.WATCHED):
        return Badge("good", "Well damped", f"{mode.describe()}, the least of any.", mode.id)
    for mode in rated(Rating.UNSURE):
        if mode.basis == Basis.INFERRED:
            return Badge("unknown", "Damping uncertain", f"{mode.describe()}; that has not been measured.", mode.id)
    return Badge("good", "No weak mode", "No weakly damped oscillation stands out of the data.")
