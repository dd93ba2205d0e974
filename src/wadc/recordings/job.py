"""The whole of `wadc modes`: read, wire, analyse, and say what was found."""

import json
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from wadc.estimator.results import Analysis
from wadc.recordings import summary
from wadc.recordings.channels.units import Units
from wadc.recordings.channels.wiring import Wiring, wire_by_names
from wadc.recordings.readers.column import listed
from wadc.recordings.readers.reading import Options
from wadc.recordings.readers.recording import Recording, open_recording, total_bytes
from wadc.recordings.report.digest import Digest
from wadc.recordings.report.modes import modes_report
from wadc.recordings.scan.joining import Findings, join
from wadc.recordings.scan.spans import plan_spans
from wadc.recordings.scan.workers import Task, Workers
from wadc.recordings.survey import Settings, plan_windows, run_survey
from wadc.support.errors import BadInput
from wadc.support.progress import progress

if TYPE_CHECKING:
    from wadc.site import Site


def find_modes(
    paths: Sequence[Path],
    options: Options,
    *,
    site_path: Path | None,
    method: str | None,
    window_s: float | None,
    as_json: bool,
    report: Path | None,
    jobs: int | None = None,
    cluster: str | None = None,
) -> None:
    """The site file's and the report's libraries are imported only when they are needed: they are slow to load."""
    if report:
        _check_destination(report)
    with surveyed(paths, options, site_path, method, window_s, bool(report), jobs, cluster) as found:
        survey = found.survey
        told = modes_report(survey, found.digest, _site_title(site_path) if report else "")
        print(json.dumps(summary.to_json(survey), allow_nan=False) if as_json else told.text(), flush=True)
        for note in survey.recording.notes:
            print(f"wadc: {note}", file=sys.stderr)
        if report:
            from wadc.support.html import write_page

            write_page(told, report)


@contextmanager
def surveyed(
    paths: Sequence[Path],
    options: Options,
    site_path: Path | None,
    method: str | None,
    window_s: float | None,
    pictures: bool = False,
    jobs: int | None = None,
    cluster: str | None = None,
) -> Iterator[Findings]:
    """What the recording holds. A long scan keeps its finished parts until the block has ended well."""
    site, settings = _site_and_settings(site_path)
    settings = replace(settings, method=method or settings.method, window_s=window_s or settings.window_s)
    if settings.method == "covariance" and not (site and site.generators):
        raise BadInput("--method covariance needs each machine's inertia: give --site a file with [[generator]] tables")
    with ExitStack() as stack:
        workers = Workers(stack, jobs, cluster)
        if plan := plan_spans(paths, options, settings.window_s, workers):
            count = len(plan.spans) if pictures else 0
            tasks = [
                Task(_of_span, (span.paths, span.within(options), site, settings, count), span.files)
                for span in plan.spans
            ]
            results = workers.run("analysing", tasks)
            try:
                found = join(plan, results)
            except BadInput:  # no span could be read, and the cause may be gone by the next try
                workers.forget()
                raise
        else:
            found = _findings(paths, options, site, settings, pictures, progress)
        yield found
        workers.forget()


def _findings(
    paths: Sequence[Path],
    options: Options,
    site: "Site | None",
    settings: Settings,
    spans_in_report: int,
    shown: Callable[[str, int], AbstractContextManager[Callable[..., None]]],
) -> Findings:
    with ExitStack() as stack:
        with shown("reading", total_bytes(paths)) as advance:
            recording = stack.enter_context(open_recording(paths, options, advance))
        units = Units(recording)
        wiring = _wire(recording, units, site, settings)
        window_count = len(plan_windows(recording, settings.window_s))
        digest = Digest(window_count * spans_in_report) if spans_in_report else None

        def on_window(analysis: Analysis) -> None:
            advance()
            if digest:
                digest.add(analysis)

        with shown("analysing", window_count) as advance:
            return Findings(run_survey(recording, units, wiring, settings, on_window), digest)


def _of_span(
    paths: Sequence[Path], options: Options, site: "Site | None", settings: Settings, spans_in_report: int
) -> Findings | str:
    """One bad hour must not cost the month: its fault is told, and the rest is analysed."""
    try:
        return _findings(paths, options, site, settings, spans_in_report, lambda *_: nullcontext(lambda *_: None))
    except BadInput as error:
        return str(error)


def _site_and_settings(path: Path | None) -> tuple["Site | None", Settings]:
    if path is None:
        return None, Settings()
    from wadc.site import load_site
    from wadc.site.machines import alarm_levels, limits

    site = load_site(path)
    return site, Settings(site.estimator.method, limits=limits(site), levels=alarm_levels(site))


def _site_title(path: Path | None) -> str:
    site, _ = _site_and_settings(path)
    return site.title(path) if site and path else ""


def _wire(recording: Recording, units: Units, site: "Site | None", settings: Settings) -> Wiring:
    has_phasors = any(channel.part for channel in units.channels)  # an export of signals has them ready made
    if site and (site.generators or site.signals) and (has_phasors or not recording.exported):
        from wadc.recordings.channels.site_wiring import wire_by_site

        wiring = wire_by_site(site, recording, units)
        if settings.method == "covariance" and len(wiring.terminals) < 2:
            raise BadInput(f"{recording.name}: --method covariance needs at least two of the site file's generators")
        return wiring
    wiring = wire_by_names(units, chosen=bool(recording.reading.options.channels))
    if not wiring.columns:
        names = listed([channel.name for channel in units.channels])
        raise BadInput(
            f"{recording.name}: no signal can be made of {names}. Choose a phasor's voltage and current together"
        )
    return wiring


def _check_destination(report: Path) -> None:
    """Before the work, which may take minutes."""
    if report.is_dir() or not report.parent.is_dir():
        raise BadInput(f"{report}: --report needs the name of a file in a folder that exists")
    if report.is_file() and report.stat().st_size and report.suffix.lower() not in (".html", ".htm"):
        raise BadInput(f"{report}: --report would overwrite it, and it is no .html file")
