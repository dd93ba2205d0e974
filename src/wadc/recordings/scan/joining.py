"""The surveys of consecutive spans as one. Each is loaded in turn, so that memory hardly grows with their number."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from wadc.estimator.modes import Mode
from wadc.estimator.tracking import Tracker
from wadc.recordings.readers.column import listed
from wadc.recordings.readers.recording import Gap, Overview
from wadc.recordings.report.digest import Digest
from wadc.recordings.scan.spans import ScanPlan
from wadc.recordings.scan.workers import load
from wadc.recordings.survey import ChannelQuality, Survey, add_events, tracks_of
from wadc.support.errors import BadInput
from wadc.support.text import utc

MAX_NOTES = 50


@dataclass
class Findings:
    survey: Survey
    digest: Digest | None


def join(plan: ScanPlan, results: Sequence[Path]) -> Findings:
    """Each result is a span's findings, or the reason why it has none."""
    whole, tracker, notes, kept = None, Tracker(), list(plan.notes), []
    quality: dict[str, ChannelQuality] = {}
    covered: dict[str, int] = {}  # the frames of the spans that have each channel
    for span, result in zip(plan.spans, results, strict=True):
        if isinstance(found := load(result), str):
            notes.append(f"left out from {utc(max(span.range_s[0], plan.first_s))} on: {found}")
            continue
        part = found.survey
        for each in part.quality:
            name = each.channel.name
            quality[name] = _sum(quality[name], each) if name in quality else each
            covered[name] = covered.get(name, 0) + part.recording.frame_count
        if whole is None:
            whole = Findings(Survey(part.recording, part.settings), found.digest)
        else:
            _extend(whole.survey.recording, part.recording)
            if whole.digest and found.digest:
                whole.digest.extend(found.digest)
        notes += part.recording.notes
        for window in part.windows:
            modes = tuple(replace(mode, shape={}, participation={}) for mode in tracker.identify(window.modes))
            whole.survey.windows.append(replace(window, modes=modes))
        whole.survey.spikes.update(part.spikes)
        add_events(whole.survey, part.ringdowns, part.alarms)
        kept.append((part.windows[-1].end_s, result))
    if whole is None:
        raise BadInput(load(results[0]))
    survey, recording = whole.survey, whole.survey.recording
    survey.quality = [
        replace(each, missing=each.missing + recording.frame_count - covered[name]) for name, each in quality.items()
    ]
    survey.tracks = [
        replace(track, typical=_with_shape(track.typical, kept), lowest=_with_shape(track.lowest, kept))
        for track in tracks_of(survey)
    ]
    # What was left out comes first, lest the remarks on a thousand files crowd it out.
    notes = sorted(dict.fromkeys(notes), key=lambda note: not note.startswith("left out"))
    recording.notes = notes[:MAX_NOTES] + [f"and {len(notes) - MAX_NOTES:,} more remarks."] * (len(notes) > MAX_NOTES)
    recording.first_s = plan.first_s
    return whole


def _extend(whole: Overview, part: Overview) -> None:
    if part.start_s - whole.end_s > 0.5 / part.rate_hz:
        whole.gaps.append(Gap(whole.end_s, part.start_s - whole.end_s))
    if part.rate_hz != whole.rate_hz:
        part.notes.append(f"parts of it were analysed at {part.rate_hz:g} frames/s.")
    whole.paths = list(dict.fromkeys(whole.paths + part.paths))
    whole.format = listed(list(dict.fromkeys(f"{whole.format}, {part.format}".split(", "))), 20)
    whole.end_s = part.end_s
    whole.gaps += part.gaps
    whole.frame_count += part.frame_count
    whole.repeated_rows += part.repeated_rows
    whole.clashing_frames += part.clashing_frames
    whole.truncated |= part.truncated


def _sum(one: ChannelQuality, other: ChannelQuality) -> ChannelQuality:
    used_in = list(dict.fromkeys(one.used_in + other.used_in))
    return ChannelQuality(one.channel, used_in, one.missing + other.missing, one.flagged + other.flagged)


def _with_shape(mode: Mode, kept: list[tuple[float, Path]]) -> Mode:
    """Only the modes that are shown get their shapes back."""
    at = bisect_left(kept, mode.time_s, key=lambda each: each[0])
    for _, result in kept[max(at - 1, 0) : at + 1]:
        for full in (each for window in load(result).survey.windows for each in window.modes):
            if (full.time_s, full.frequency_hz, full.kind) == (mode.time_s, mode.frequency_hz, mode.kind):
                return replace(full, id=mode.id)
    return mode
