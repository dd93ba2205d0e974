"""The report of `wadc modes`: the findings first, and then the evidence for them."""

import os
from functools import partial

import numpy as np

from wadc.recordings import summary
from wadc.recordings.readers.column import listed
from wadc.recordings.report import figures
from wadc.recordings.report.digest import FREQUENCIES_HZ, Digest
from wadc.recordings.survey import Survey, Track
from wadc.support.plots import by_figure
from wadc.support.report import Report
from wadc.support.tables import TextTable

MAX_SIGNALS, MAX_SHAPES, MAX_TRENDS, MAX_RINGDOWNS, MAX_SOURCES = 4, 8, 8, 4, 10
SOURCES_LISTED, SOURCES_EXPLAINED = 4, 2
MAX_ROWS = 150  # of windows or gaps: a day's windows, on three sheets


def modes_report(survey: Survey, digest: Digest | None = None, site: str = "") -> Report:
    """Without a digest, it has no pictures of the signals."""
    paths = survey.recording.paths
    title = paths[0].name + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
    origin = {"Site": site} if site else {}
    origin["Recording"] = os.path.commonpath([path.absolute() for path in paths])
    report = Report(f"Modes in {title}", summary.headline(survey), origin)
    report.summary.blocks += summary.findings(survey)
    only_ringdowns = bool(survey.tracks) and all(track.typical.ringdown_s is not None for track in survey.tracks)
    if only_ringdowns:
        _ringdowns(report, survey, digest)
    _modes(report, survey)
    _sources(report, survey)
    if digest:
        _signals(report, survey, digest)
    _shapes(report, survey)
    if not only_ringdowns:
        _ringdowns(report, survey, digest)
    report.section("Swings above the ambient level").table(summary.alarms_table(survey))
    _trend(report, survey)
    _quality(report, survey)
    return report


def _modes(report: Report, survey: Survey) -> None:
    if not survey.tracks:
        return
    section, limits = report.section("Modes"), survey.settings.limits
    modes = [track.typical for track in survey.tracks]
    marked = [index for index, mode in enumerate(modes) if summary.rating(survey, mode) not in ("", "uncertain")]
    section.table(summary.modes_table(survey), marked=marked)
    if len(survey.windows) > 1:
        section.paragraph("Each mode is shown in its window of median damping, and a forced one at its largest.")
    if survey.settings.method == "covariance":
        section.paragraph(summary.COVARIANCE_CAVEAT)
    if natural := [mode for mode in modes if mode.kind == "natural"]:
        section.plot(
            partial(figures.damping_by_frequency, survey, natural),
            "Damping with its 90 % interval. Shaded: critical, which is "
            f"{limits.band_hz[0]:g} to {limits.band_hz[1]:g} Hz with under {limits.min_damping_pct:g} % of damping or "
            f"over {limits.max_settling_s:g} s to settle. Hollow: too uncertain to act on.",
        )


def _sources(report: Report, survey: Survey) -> None:
    for track in (track for track in survey.tracks if track.source_ranking):
        section = report.section(f"Source of the {track.typical.frequency_hz:.2f} Hz oscillation")
        section.plot(
            partial(figures.source_ranking, track.source_ranking[:MAX_SOURCES]), "The likeliest source comes first."
        )
        section.table(summary.sources_table(track, SOURCES_LISTED))
        section.table(summary.source_lines_table(track, SOURCES_EXPLAINED))
        section.paragraph(summary.FLOW_SIGN)


def _signals(report: Report, survey: Survey, digest: Digest) -> None:
    if not (names := _telling_signals(survey, digest)):
        return
    which = f"{len(names)} of the {len(digest.traces)} signals" if len(names) < len(digest.traces) else "The signals"
    keys = " Grey: gaps." * bool(survey.recording.gaps) + " Amber: ringdowns." * bool(survey.ringdowns)
    report.section("Signals").plot(
        partial(figures.signals, survey, digest, names), f"{which} that the meter derived from the recording.{keys}"
    )
    if all(np.nansum(digest.traces[name].density) > 0 for name in names):
        report.section("Spectrum").plot(
            partial(figures.spectra, digest, names, [track.typical for track in survey.tracks]),
            "Power spectral density of those signals, outside ringdowns. Dashed: the modes.",
        )


def _telling_signals(survey: Survey, digest: Digest) -> list[str]:
    """Those in which the gravest modes and the ringdowns are largest, and then the liveliest."""
    band = (FREQUENCIES_HZ > 0.1) & (FREQUENCIES_HZ < 2)
    power = {name: np.nansum(trace.density[band]) for name, trace in digest.traces.items()}
    wanted = [track.typical.channel for track in _gravest(survey)[:3]] + [each.channel for each in survey.ringdowns[:1]]
    liveliest = sorted((name for name in power if power[name] > 0), key=lambda name: -power[name])
    return [name for name in dict.fromkeys(wanted + liveliest) if name in digest.traces][:MAX_SIGNALS]


def _gravest(survey: Survey) -> list[Track]:
    return sorted(survey.tracks, key=lambda track: (track.typical.kind != "forced", -track.typical.pole.real))


def _shapes(report: Report, survey: Survey) -> None:
    modes = [track.typical for track in _gravest(survey) if np.isfinite(list(track.typical.shape.values())).sum() > 1]
    section = report.section("Mode shapes")
    for some in by_figure(sorted(modes[:MAX_SHAPES], key=lambda mode: mode.frequency_hz)):
        section.plot(
            partial(figures.compasses, some),
            "An arrow's length is how much a signal swings, and its angle is the phase. Signals with opposite arrows "
            "swing against each other.",
        )


def _trend(report: Report, survey: Survey) -> None:
    if len(survey.windows) < 2 or not survey.tracks:
        return
    section, modes = report.section("Damping trend"), summary.trending(survey, MAX_TRENDS)
    for some in by_figure(modes) or [[]]:  # a forced oscillation alone has a trend too
        section.plot(
            partial(figures.trend, survey, some),
            "One estimate for each window, with its 90 % interval. Dotted: the warning and alarm levels. "
            "Crosses: forced oscillations.",
        )
    table = summary.trend_table(survey, modes, MAX_ROWS)
    if 0 < len(table.rows) < len(survey.windows):
        section.paragraph(f"Of {len(survey.windows):,} windows, these have the least damping. --json has all.")
    section.table(table)


def _ringdowns(report: Report, survey: Survey, digest: Digest | None) -> None:
    section = report.section("Ringdowns")
    section.table(summary.ringdowns_table(survey))
    if digest and (drawn := [ringdown for ringdown in survey.ringdowns if ringdown.start_s in digest.excerpts]):
        section.plot(
            partial(figures.ringdowns, survey, digest, drawn[:MAX_RINGDOWNS]),
            "Blue: the recording. Dashed: the fitted curve.",
        )


def _quality(report: Report, survey: Survey) -> None:
    section, recording = report.section("Data quality"), survey.recording
    for line in summary.quality_lines(survey):
        section.paragraph(line)
    if recording.gaps:
        section.plot(partial(figures.availability, survey), "Green: there is data. White: a gap in all channels.")

    section = report.section("Remarks on the recording", page_only=True)  # a terminal has them on standard error
    for note in recording.notes:
        section.paragraph(note)

    gaps = sorted(recording.gaps, key=lambda gap: -gap.duration_s)[:MAX_ROWS]
    title = "Gaps" if len(gaps) == len(recording.gaps) else f"The {MAX_ROWS} longest of {len(recording.gaps):,} gaps"
    gaps.sort(key=lambda gap: gap.start_s)
    rows = [[summary.moment(survey, gap.start_s), f"{gap.duration_s:.3f}"] for gap in gaps]
    report.appendix(title).table(TextTable(["from", "length s"], rows))

    rows = [
        [each.channel.name, each.channel.measures, listed(each.used_in, 1), f"{each.missing:,}", f"{each.flagged:,}"]
        for each in survey.quality
    ]
    report.appendix("Channels").table(
        TextTable(["channel", "read as", "used in", "missing", "flagged"], rows),
        marked={index for index, each in enumerate(survey.quality) if each.missing or each.flagged},
    )
