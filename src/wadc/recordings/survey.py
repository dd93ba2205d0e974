"""The mode meter over a recording: one window for a short one, and window after window for a long one."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from wadc.estimator.analysis import analyse
from wadc.estimator.modes import DEFAULT_LIMITS, Limits, Mode
from wadc.estimator.results import DEFAULT_LEVELS, Alarm, AlarmLevels, Analysis, EnergyFlow, Ringdown
from wadc.estimator.tracking import Tracker
from wadc.recordings.channels.thinning import read_clean
from wadc.recordings.channels.units import Units
from wadc.recordings.channels.wiring import Wiring
from wadc.recordings.readers.column import Column, Quantity
from wadc.recordings.readers.recording import Overview, Recording
from wadc.support.errors import BadInput

WINDOW_S = 600.0
OVERLAP_S = 30.0  # each window starts this much early, so that an event at the seam is whole in one of them
SAME_EVENT_S = 5.0
MAX_WINDOW_VALUES = 200_000_000
SELDOM_SHARE = 0.25  # of the windows: a healthy mode that is found in fewer stays in the trend only


@dataclass(frozen=True)
class Settings:
    method: str = "subspace"
    window_s: float = WINDOW_S
    limits: Limits = DEFAULT_LIMITS
    levels: AlarmLevels = DEFAULT_LEVELS


@dataclass(frozen=True)
class Window:
    start_s: float
    end_s: float
    ready: bool
    reason: str
    modes: tuple[Mode, ...]
    source_ranking: tuple[EnergyFlow, ...]


@dataclass(frozen=True)
class Track:
    """One mode through all the windows in which it was found."""

    typical: Mode  # the estimate of median damping, or a forced oscillation's largest
    lowest: Mode
    window_count: int
    source_ranking: tuple[EnergyFlow, ...]


@dataclass(frozen=True)
class ChannelQuality:
    channel: Column
    used_in: list[str]  # terminals and signals
    missing: int  # frames that the recording has, in which this channel has no value or an impossible one
    flagged: int


@dataclass
class Survey:
    recording: Overview
    settings: Settings
    windows: list[Window] = field(default_factory=list)
    tracks: list[Track] = field(default_factory=list)
    ringdowns: list[Ringdown] = field(default_factory=list)
    alarms: list[Alarm] = field(default_factory=list)
    quality: list[ChannelQuality] = field(default_factory=list)
    spikes: Counter[str] = field(default_factory=Counter)

    @property
    def ready(self) -> bool:
        return any(window.ready for window in self.windows)

    @property
    def reason(self) -> str:
        return "" if self.ready else max(self.windows, key=lambda window: window.end_s - window.start_s).reason


def plan_windows(recording: Recording, window_s: float) -> list[range]:
    """Of equal length within each stretch, as near to `window_s` as that allows."""
    windows = []
    for stretch in recording.stretches:
        count = max(1, math.ceil(len(stretch) / (window_s * recording.rate_hz) - 0.5))
        edges = np.linspace(stretch.start, stretch.stop, count + 1).round().astype(int)
        windows += [range(start, stop) for start, stop in pairwise(edges)]
    if (size := max(map(len, windows)) * len(recording.channels)) > MAX_WINDOW_VALUES:
        raise BadInput(
            f"{recording.name}: a window would hold {size:,} values, and the limit is {MAX_WINDOW_VALUES:,}. "
            "Choose fewer channels with --channel, or a shorter --window-s"
        )
    return windows


def run_survey(
    recording: Recording,
    units: Units,
    wiring: Wiring,
    settings: Settings,
    on_window: Callable[[Analysis], None] = lambda analysis: None,
) -> Survey:
    survey, tracker = Survey(recording.overview(), settings), Tracker()
    usable, flagged = np.zeros((2, len(units.channels)), np.int64)
    for frames in plan_windows(recording, settings.window_s):
        lead_s = 0 if frames.start in recording.fresh_starts else min(OVERLAP_S, settings.window_s / 4)
        lead = round(lead_s * recording.rate_hz)
        values, marks = read_clean(recording, units, range(frames.start - lead, frames.stop))
        flagged += [np.count_nonzero(row[lead:]) for row in marks]
        usable += [np.count_nonzero(np.isfinite(row[lead:])) for row in values]
        start_s = recording.time_s(frames.start - lead)
        analysis = _analyse(values, start_s, recording.rate_hz, units, wiring, settings)
        _add(survey, replace(analysis, modes=tracker.identify(analysis.modes)), start_s, recording.time_s(frames.stop))
        on_window(analysis)
    users = defaultdict(list)
    for name, columns in wiring.columns.items():
        for column in dict.fromkeys(columns):
            users[column].append(name)
    missing = recording.frame_count - usable - flagged
    survey.quality = [
        ChannelQuality(channel, users[column], int(missing[column]), int(flagged[column]))
        for column, channel in enumerate(units.channels)
        if channel.quantity is not Quantity.STATUS
    ]
    if not usable[[column for column, names in users.items() if names]].any():
        cause = "flagged by its status word; --keep-flagged uses it anyway" if flagged.any() else "missing or zero"
        raise BadInput(f"{recording.name}: all its data is {cause}")
    survey.recording, survey.tracks = recording.overview(), tracks_of(survey)  # clashes show only when read
    return survey


def _analyse(
    values: np.ndarray, start_s: float, rate_hz: float, units: Units, wiring: Wiring, settings: Settings
) -> Analysis:
    terminals = [terminal.of(values) for terminal in wiring.terminals]
    terminals = [t for t in terminals if t.voltage_v is not None or t.frequency_hz is not None]
    signals = {signal.name: signal.of(values) for signal in wiring.signals}
    signals = {name: samples for name, samples in signals.items() if not np.isnan(samples).all()}
    if not terminals and not signals:
        return Analysis(reason="no usable data", start_s=start_s)
    return analyse(
        terminals,
        rate_hz,
        signals=signals,
        units={signal.name: signal.unit for signal in wiring.signals if signal.name in signals},
        method=settings.method,
        nominal_hz=units.nominal_hz,
        start_s=start_s,
        levels=settings.levels,
    )


def _add(survey: Survey, analysis: Analysis, start_s: float, end_s: float) -> None:
    survey.windows.append(
        Window(start_s, end_s, analysis.ready, analysis.reason, analysis.modes, analysis.source_ranking)
    )
    survey.spikes.update({name: count for name, count in analysis.spikes.items() if count})
    # Alarms of damping and of forcing would only repeat the modes.
    swings = [alarm for alarm in analysis.alarms if alarm.kind == "band"]
    ended = [replace(alarm, until_s=end_s if alarm.until_s is None else alarm.until_s) for alarm in swings]
    add_events(survey, analysis.ringdowns, ended)


def add_events(survey: Survey, ringdowns: Sequence[Ringdown], alarms: Sequence[Alarm]) -> None:
    """Those of the next window. What the overlap shows twice is kept once."""
    for ringdown in ringdowns:
        if not (survey.ringdowns and ringdown.start_s < survey.ringdowns[-1].end_s):
            survey.ringdowns.append(ringdown)
    for alarm in sorted(alarms, key=lambda alarm: alarm.since_s):
        _add_swing(survey.alarms, alarm)


def _add_swing(swings: list[Alarm], alarm: Alarm) -> None:
    """Alarms of one band that follow each other are one swing, told by its gravest."""
    index = next((k for k in reversed(range(len(swings))) if swings[k].name == alarm.name), None)
    if index is None or alarm.since_s > (swings[index].until_s or 0) + SAME_EVENT_S:
        swings.append(alarm)
        return
    known = swings[index]
    gravest = alarm if (known.level, alarm.level) == ("warning", "alarm") else known
    swings[index] = replace(gravest, since_s=known.since_s, until_s=max(known.until_s or 0, alarm.until_s or 0))


def tracks_of(survey: Survey) -> list[Track]:
    found: dict[str, list[tuple[Mode, Window]]] = defaultdict(list)
    for window in survey.windows:
        for mode in window.modes:
            found[mode.id].append((mode, window))
    tracks = []
    for sightings in found.values():
        by_damping = sorted(sightings, key=lambda sighting: sighting[0].damping_pct)
        mode, window = by_damping[(len(sightings) - 1) // 2]
        ranking: tuple[EnergyFlow, ...] = ()
        if mode.kind == "forced":
            mode, window = max(sightings, key=lambda sighting: sighting[0].amplitude)
            ranking = tuple(
                f for f in window.source_ranking if math.isclose(f.frequency_hz, mode.frequency_hz, rel_tol=0.01)
            )
        often = len(sightings) >= SELDOM_SHARE * sum(window.ready for window in survey.windows)
        lowest = by_damping[0][0]
        if often or mode.kind == "forced" or (lowest.valid and lowest.damping_pct < survey.settings.levels.warning_pct):
            tracks.append(Track(mode, lowest, len(sightings), ranking))
    return sorted(tracks, key=lambda track: track.typical.frequency_hz)
