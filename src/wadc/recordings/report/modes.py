"""The report of `wadc modes`: the findings first, and then the evidence for them."""

import numpy as np

from wadc.recordings import summary
from wadc.recordings.report import figures
from wadc.recordings.report.digest import FREQUENCIES_HZ, Digest
from wadc.recordings.survey import Survey, Track
from wadc.support.html import Page
from wadc.support.text import printable

MAX_SIGNALS, MAX_SHAPES, MAX_TRENDS, MAX_RINGDOWNS, MAX_SOURCES = 4, 9, 5, 4, 10
MAX_ROWS = 1000


def modes_page(survey: Survey, digest: Digest) -> Page:
    paths = survey.recording.paths
    title = printable(paths[0].name) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
    page = Page(f"Modes in {title}", summary.headline(survey))
    for finding in summary.findings(survey):
        page.notice(finding.text, warning=finding.warning)
    only_ringdowns = bool(survey.tracks) and all(track.typical.ringdown_s is not None for track in survey.tracks)
    if only_ringdowns:
        _ringdowns(page, survey, digest)
    _modes(page, survey)
    _sources(page, survey)
    _signals(page, survey, digest)
    _shapes(page, survey)
    _trend(page, survey)
    if not only_ringdowns:
        _ringdowns(page, survey, digest)
    if survey.alarms:
        page.heading("Swings above the ambient level")
        page.table(*summary.alarms_table(survey))
    _quality(page, survey)
    return page


def _modes(page: Page, survey: Survey) -> None:
    if not survey.tracks:
        return
    limits = survey.settings.limits
    modes = [track.typical for track in survey.tracks]
    page.heading("Modes")
    marked = [index for index, mode in enumerate(modes) if summary.rating(survey, mode) not in ("", "uncertain")]
    page.table(*summary.modes_table(survey), marked=marked)
    if len(survey.windows) > 1:
        page.text(
            "Each mode is shown as it was in its window of median damping, and a forced oscillation at its largest."
        )
    if survey.settings.method == "covariance":
        page.notice(summary.COVARIANCE_CAVEAT)
    if natural := [mode for mode in modes if mode.kind == "natural"]:
        page.figure(
            figures.damping_by_frequency(survey, natural),
            "Damping with its 90 % interval. Shaded: critical, which is "
            f"{limits.band_hz[0]:g} to {limits.band_hz[1]:g} Hz with under {limits.min_damping_pct:g} % of damping or "
            f"over {limits.max_settling_s:g} s to settle. Hollow: too uncertain to act on.",
        )


def _sources(page: Page, survey: Survey) -> None:
    for track in (track for track in survey.tracks if track.source_ranking):
        page.heading(f"Source of the {track.typical.frequency_hz:.2f} Hz oscillation")
        page.figure(
            figures.source_ranking(track.source_ranking[:MAX_SOURCES]),
            f"The likeliest source comes first. {summary.FLOW_SIGN}",
        )
        if (evidence := summary.source_lines_table(track, 3)).rows:
            page.table(*evidence)


def _signals(page: Page, survey: Survey, digest: Digest) -> None:
    if not (names := _telling_signals(survey, digest)):
        return
    page.heading("Signals")
    which = f"{len(names)} of the {len(digest.traces)} signals" if len(names) < len(digest.traces) else "The signals"
    keys = " Grey: gaps." * bool(survey.recording.gaps) + " Amber: ringdowns." * bool(survey.ringdowns)
    page.figure(figures.signals(survey, digest, names), f"{which} that the meter derived from the recording.{keys}")
    if all(np.nansum(digest.traces[name].density) > 0 for name in names):
        page.heading("Spectrum")
        modes = [track.typical for track in survey.tracks]
        page.figure(
            figures.spectra(digest, names, modes),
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


def _shapes(page: Page, survey: Survey) -> None:
    modes = [track.typical for track in _gravest(survey) if np.isfinite(list(track.typical.shape.values())).sum() > 1]
    if modes:
        page.heading("Mode shapes")
        page.figure(
            figures.compasses(sorted(modes[:MAX_SHAPES], key=lambda mode: mode.frequency_hz)),
            "An arrow's length is how much a signal swings, and its angle is the phase. Signals with opposite arrows "
            "swing against each other.",
        )


def _trend(page: Page, survey: Survey) -> None:
    if len(survey.windows) > 1 and survey.tracks:
        page.heading("Trend")
        page.figure(
            figures.trend(survey, summary.trending(survey, MAX_TRENDS)),
            "One estimate for each window, with its 90 % interval. Dotted: the warning and alarm levels. "
            "Crosses: forced oscillations.",
        )
        page.table(*summary.trend_table(survey, MAX_TRENDS), folded="Damping in each window, %")


def _ringdowns(page: Page, survey: Survey, digest: Digest) -> None:
    if survey.ringdowns:
        page.heading("Ringdowns")
        page.table(*summary.ringdowns_table(survey))
    if drawn := [ringdown for ringdown in survey.ringdowns if ringdown.start_s in digest.excerpts][:MAX_RINGDOWNS]:
        page.figure(figures.ringdowns(survey, digest, drawn), "Blue: the recording. Dashed: the fitted curve.")


def _quality(page: Page, survey: Survey) -> None:
    recording = survey.recording
    page.heading("Data quality")
    page.bullets(summary.quality_lines(survey) + recording.notes)
    if recording.gaps:
        page.figure(figures.availability(survey), "Green: the recording has data. White: a gap in all channels.")
        gaps = [[f"{recording.offset_s(gap.start_s):.3f}", f"{gap.duration_s:.3f}"] for gap in recording.gaps]
        folded = "Each gap" if len(gaps) <= MAX_ROWS else f"The first {MAX_ROWS:,} gaps"
        page.table(["at s", "length s"], gaps[:MAX_ROWS], folded=folded)
    rows = [
        [each.channel.name, each.channel.measures, ", ".join(each.used_in), f"{each.missing:,}", f"{each.flagged:,}"]
        for each in survey.quality
    ]
    page.table(
        ["channel", "read as", "used in", "missing", "flagged"],
        rows,
        marked=[index for index, each in enumerate(survey.quality) if each.missing or each.flagged],
        folded="Each channel, and what it was read as",
    )
