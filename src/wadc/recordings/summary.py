"""A survey in words, tables and JSON. The terminal and the report show the same ones."""

import math
from collections.abc import Sequence
from typing import Any

from wadc.estimator.modes import Mode
from wadc.recordings.readers.column import listed
from wadc.recordings.survey import Survey, Track
from wadc.support.report import Finding
from wadc.support.tables import TextTable, cell
from wadc.support.text import SECOND, utc

TREND_KEYS = (
    "id",
    "kind",
    "frequency_hz",
    "damping_pct",
    "damping_interval_pct",
    "critical",
    "valid",
    "amplitude",
    "unit",
)


FLOW_SIGN = (
    "Energy flows away from a source. A positive flow leaves a bus by its metered lines, or goes the way that a "
    "terminal's current is measured, out of a machine or into a line. A negative one on a line comes from its far end."
)
COVARIANCE_CAVEAT = "By the covariance method, damping follows from the site file's damping_pu, and not from the data."
DATED_FROM_S = 3600  # in a longer recording, a time of day says more than a count of seconds


def to_json(survey: Survey) -> dict[str, Any]:
    """Keys that end in `offset_s` count from the first row. Other times are the file's own."""
    recording, limits = survey.recording, survey.settings.limits
    start_s, end_s = survey.windows[0].start_s, survey.windows[-1].end_s

    def since(time_s: float) -> dict[str, float]:
        return {"start_s": time_s, "offset_s": recording.offset_s(time_s)}

    def of_track(track: Track) -> dict[str, Any]:
        lowest = {"lowest_damping_pct": track.lowest.to_json()["damping_pct"], "lowest_time_s": track.lowest.time_s}
        origin = {"windows": track.window_count, "ringdown_offset_s": _ringdown_offset_s(survey, track.typical)}
        return track.typical.to_json(limits) | origin | lowest

    def in_trend(mode: Mode) -> dict[str, Any]:
        return {name: value for name, value in mode.to_json(limits).items() if name in TREND_KEYS}

    return {
        "verdict": " ".join(finding.text for finding in findings(survey)),
        "modes": [of_track(track) for track in survey.tracks],
        "ready": survey.ready,
        "reason": survey.reason,
        "method": survey.settings.method,
        "ringdowns": [ringdown.to_json(limits) | since(ringdown.start_s) for ringdown in survey.ringdowns],
        "alarms": [alarm.to_json() | {"offset_s": recording.offset_s(alarm.since_s)} for alarm in survey.alarms],
        "source_ranking": [flow.to_json() for track in survey.tracks for flow in track.source_ranking],
        "trend": [
            since(window.start_s)
            | {"end_s": window.end_s, "ready": window.ready, "reason": window.reason}
            | {"modes": [in_trend(mode) for mode in window.modes]}
            for window in survey.windows
        ],
        "recording": {
            "files": [str(path) for path in recording.paths],
            "format": recording.format,
            "rate_hz": recording.rate_hz,
            "start": utc(start_s) if recording.dated else None,
            **since(start_s),
            "duration_s": round(end_s - start_s, 4),
            "frames": recording.frame_count,
            "truncated": recording.truncated,
            "repeated_rows": recording.repeated_rows,
            "clashing_frames": recording.clashing_frames,
            "channels": [
                {
                    "name": each.channel.name,
                    "measures": each.channel.measures,
                    "used_in": each.used_in,
                    "missing": each.missing,
                    "flagged": each.flagged,
                }
                for each in survey.quality
            ],
            "spikes": dict(survey.spikes),
        },
        "gaps": [since(gap.start_s) | {"duration_s": round(gap.duration_s, 4)} for gap in recording.gaps],
        "notes": recording.notes,
    }


def unused(survey: Survey) -> list[str]:
    """Columns that went into no terminal and no signal, but for times, counters and status words."""
    return [each.channel.name for each in survey.quality if not each.used_in]


def headline(survey: Survey) -> str:
    recording = survey.recording
    start_s, end_s = survey.windows[0].start_s, survey.windows[-1].end_s
    used = sum(bool(each.used_in) for each in survey.quality)
    begins = utc(start_s) if recording.dated else f"{recording.offset_s(start_s):g} s"
    windows = f", in {len(survey.windows)} windows" if len(survey.windows) > 1 else ""
    return (
        f"{recording.format}: {counted(used, 'channel')} at {recording.rate_hz:g} frames/s, "
        f"{duration(end_s - start_s)} from {begins}{windows}"
    )


def findings(survey: Survey) -> list[Finding]:
    """What a reader should know first, in sentences."""
    modes, found = [track.typical for track in survey.tracks], []
    for mode in (mode for mode in modes if mode.kind == "forced"):
        place = "likeliest source is at" if mode.source_metered else "source is not metered, and lies nearest to"
        source = f" Its {place} {mode.source}." if mode.source else ""
        until = moment(survey, mode.time_s)
        when = f", largest in the window that ends at {until}" if len(survey.windows) > 1 else ""
        found.append(Finding(f"A forced oscillation at {mode.frequency_hz:.2f} Hz{when}.{source}", warning=True))
    if survey.ready:
        found += _damping_findings([mode for mode in modes if mode.kind == "natural"], survey)
    else:
        found.append(Finding(f"No estimate: {survey.reason}.", warning=True))
    if survey.ringdowns:
        first, which = survey.ringdowns[0], "" if len(survey.ringdowns) == 1 else ", the first"
        main = _listed_modes(first.modes[:1]) + " (uncertain)" * (not first.modes[0].valid)
        when = moment(survey, first.start_s)
        found.append(Finding(f"{counted(len(survey.ringdowns), 'ringdown')}{which} at {when}, mainly {main}."))
    if survey.recording.truncated:
        found.append(Finding("The recording is truncated.", warning=True))
    return found


def _damping_findings(modes: list[Mode], survey: Survey) -> list[Finding]:
    limits, found = survey.settings.limits, []
    for word in ("growing", "critical", "weak"):
        if some := [mode for mode in modes if rating(survey, mode) == word]:
            found.append(Finding(f"{counted(len(some), f'{word} mode')}: {_listed_modes(some)}.", warning=True))
    if not found:
        found.append(Finding("No critical mode was found." if modes else "No natural mode stands out of the noise."))
    unsure = [mode for mode in modes if not mode.valid]
    if doubtful := [mode for mode in unsure if mode.damping_interval_pct[0] < limits.min_damping_pct]:
        where = listed([f"{mode.frequency_hz:.2f}" for mode in doubtful])
        found.append(Finding(f"{counted(len(doubtful), 'uncertain mode')} may be weak: {where} Hz."))
    return found


def _listed_modes(modes: Sequence[Mode]) -> str:
    return ", ".join(f"{mode.frequency_hz:.2f} Hz at {mode.damping_pct:z.1f} %" for mode in modes)


def _ringdown_offset_s(survey: Survey, mode: Mode) -> float | None:
    return None if mode.ringdown_s is None else survey.recording.offset_s(mode.ringdown_s)


def rating(survey: Survey, mode: Mode) -> str:
    """The gravest word that is sure of a mode. One outside the controlled band may still be weak."""
    if mode.kind == "forced":
        return f"forced, {mode.source_text}" if mode.source else "forced"
    if not mode.valid:
        return "uncertain"
    if mode.damping_interval_pct[1] < 0:
        return "growing"
    if mode.is_critical(survey.settings.limits):
        return "critical"
    return "weak" if mode.damping_pct < survey.settings.levels.at(mode.frequency_hz).warning_pct else ""


def modes_table(survey: Survey) -> TextTable:
    header = ["Hz", "damping %", "90 % interval", "settling s", "rms", "largest at", "verdict"]
    modes = [track.typical for track in survey.tracks]
    rows = [[*_mode_cells(mode), _amplitude(mode), mode.channel, rating(survey, mode)] for mode in modes]
    if any(mode.ringdown_s is not None for mode in modes):
        header.insert(-1, "from")
        for row, mode in zip(rows, modes, strict=True):
            at_s = mode.ringdown_s
            row.insert(-1, "all the data" if at_s is None else f"ringdown at {moment(survey, at_s)}")
    if len(survey.windows) > 1:
        header[4:4] = ["lowest %", "windows"]
        for row, track in zip(rows, survey.tracks, strict=True):
            lowest = "" if track.typical.kind == "forced" else f"{track.lowest.damping_pct:.1f}"
            row[4:4] = [lowest, f"{track.window_count} of {len(survey.windows)}"]
    return TextTable(header, rows)


def ringdowns_table(survey: Survey) -> TextTable:
    rows = []
    for ringdown in survey.ringdowns:
        event = [moment(survey, ringdown.start_s), ringdown.channel, f"{ringdown.fit_pct:.0f}"]
        fitted = [[*_mode_cells(mode), rating(survey, mode)] for mode in ringdown.modes]
        rows += [[*(event if index == 0 else [""] * 3), *cells] for index, cells in enumerate(fitted)]
    return TextTable(["at", "largest at", "fit %", "Hz", "damping %", "90 % interval", "settling s", "verdict"], rows)


def alarms_table(survey: Survey) -> TextTable:
    rows = [
        [moment(survey, alarm.since_s), moment(survey, alarm.until_s or alarm.since_s), alarm.level, alarm.text]
        for alarm in survey.alarms
    ]
    return TextTable(["from", "to", "level", "swing"], rows)


def sources_table(track: Track, most: int) -> TextTable:
    rows = [[flow.name, f"{flow.flow_mw_rad_s:+.3g}", f"{100 * abs(flow.share):.0f}"] for flow in track.source_ranking]
    place = "bus" if any(flow.lines for flow in track.source_ranking) else "terminal"
    return TextTable([place, "energy flow, MW·rad/s", "% of the largest"], rows[:most])


def source_lines_table(track: Track, most: int) -> TextTable:
    """The evidence for the first few buses: what leaves each by its metered lines."""
    rows = [
        [flow.name, line, f"{mw_rad_s:+.3g}"]
        for flow in track.source_ranking[:most]
        for line, mw_rad_s in sorted(flow.lines.items(), key=lambda pair: -abs(pair[1]))
    ]
    return TextTable(["bus", "metered line", "energy that leaves by it, MW·rad/s"], rows)


def trending(survey: Survey, most: int) -> list[Mode]:
    """The natural modes that are worth a trend: the weakest of those that most windows show."""
    natural = [track for track in survey.tracks if track.typical.kind == "natural"]
    natural.sort(key=lambda track: (2 * track.window_count < len(survey.windows), -track.typical.settling_s))
    return sorted((track.typical for track in natural[:most]), key=lambda mode: mode.frequency_hz)


def trend_table(survey: Survey, modes: Sequence[Mode], most_windows: int) -> TextTable:
    """The damping of these modes in each window or, of too many windows, in those where it is least."""
    ids = {mode.id for mode in modes}
    found = [(window, {m.id: m.damping_pct for m in window.modes if m.id in ids}) for window in survey.windows]
    weakest = sorted(found, key=lambda each: min(each[1].values(), default=math.inf))[:most_windows]
    rows = [
        [moment(survey, window.start_s), *(cell(damping_pct.get(mode.id), ".1f", "-") for mode in modes)]
        for window, damping_pct in sorted(weakest, key=lambda each: each[0].start_s)
    ]
    return TextTable(["window from", *(f"{mode.frequency_hz:.2f} Hz, %" for mode in modes)], rows if modes else [])


def moment(survey: Survey, time_s: float) -> str:
    """When something happened: in seconds since the first row or, in a long recording with dates, in UTC."""
    if survey.recording.dated and survey.windows[-1].end_s - survey.windows[0].start_s > DATED_FROM_S:
        return f"{utc(time_s, SECOND)}Z"
    return f"{survey.recording.offset_s(time_s):.1f} s"


def quality_lines(survey: Survey) -> list[str]:
    recording, lines = survey.recording, []
    if gaps := recording.gaps:
        longest = sorted(gaps, key=lambda gap: -gap.duration_s)[:3]
        where = ", ".join(f"{duration(gap.duration_s)} at {moment(survey, gap.start_s)}" for gap in longest)
        in_all = duration(sum(gap.duration_s for gap in gaps))
        lines.append(f"{counted(len(gaps), 'gap')}, {in_all} in all. The longest: {where}.")
    used = [each for each in survey.quality if each.used_in and each.missing < recording.frame_count]
    if dead := [each.channel.name for each in survey.quality if each.missing == recording.frame_count]:
        lines.append(f"No value, or zero throughout: {listed(dead, 4)}.")
    for what, counts in (
        ("Missing or impossible values", {each.channel.name: each.missing for each in used}),
        ("Values flagged by a status word, left out", {each.channel.name: each.flagged for each in used}),
        ("Spikes left out", survey.spikes),
    ):
        if worst := sorted((name for name in counts if counts[name]), key=lambda name: -counts[name]):
            lines.append(f"{what}: {listed([f'{counts[name]:,} in {name}' for name in worst], 4)}.")
    if recording.repeated_rows:
        clashes = recording.clashing_frames
        differ = f"; {counted(clashes, 'instant')} with differing values left out" if clashes else ""
        lines.append(f"{counted(recording.repeated_rows, 'row')} with a repeated time{differ}.")
    if names := unused(survey):
        lines.append(f"Not used: {listed(names)}.")
    return lines or ["No gaps, and no missing or flagged values."]


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    if seconds < 1000:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.3g} min" if seconds < 7200 else f"{seconds / 3600:,.1f} h"


def has_interval(mode: Mode) -> bool:
    """The paper's method has none: its damping follows from the site file's D, and not from the data."""
    return mode.damping_interval_pct[1] - mode.damping_interval_pct[0] < 199


def _amplitude(mode: Mode) -> str:
    return f"{1000 * mode.amplitude:.3g} mHz" if mode.unit == "Hz" else f"{mode.amplitude:.3g} {mode.unit}".strip()


def _mode_cells(mode: Mode) -> list[str]:
    if mode.kind == "forced":
        return [f"{mode.frequency_hz:.3f}", "", "", ""]
    low_pct, high_pct = mode.damping_interval_pct
    interval = f"{low_pct:z.1f} to {high_pct:z.1f}" if has_interval(mode) else "-"
    settling = f"{mode.settling_s:.1f}" if math.isfinite(mode.settling_s) else "never"
    return [f"{mode.frequency_hz:.3f}", f"{mode.damping_pct:z.1f}", interval, settling]
