"""`wadc modes` on a terminal: the result as plain text."""

import textwrap
from collections.abc import Iterator

from wadc.recordings import summary
from wadc.recordings.summary import SummaryTable
from wadc.recordings.survey import Survey
from wadc.support.text import printable


def text(survey: Survey) -> str:
    return "\n".join(_lines(survey))


def _lines(survey: Survey) -> Iterator[str]:
    yield summary.headline(survey)
    yield ""
    for finding in summary.findings(survey):
        yield from textwrap.wrap(printable(finding.text), 100)
    title = "Modes" if len(survey.windows) == 1 else "Modes, each in its median window"
    yield from _section(title, summary.modes_table(survey))
    if survey.tracks and survey.settings.method == "covariance":
        yield from _remark(summary.COVARIANCE_CAVEAT)
    for track in (track for track in survey.tracks if track.source_ranking):
        title = f"Source of {track.typical.frequency_hz:.2f} Hz, likeliest first"
        yield from _section(title, summary.sources_table(track, 4))
        yield from _section("The first bus's lines", summary.source_lines_table(track, 1))
    if any(track.source_ranking for track in survey.tracks):
        yield from _remark(summary.FLOW_SIGN)
    yield from _section("Ringdowns", summary.ringdowns_table(survey))
    yield from _section("Swings above the ambient level", summary.alarms_table(survey))
    if len(survey.windows) > 1:
        yield from _section("Damping trend, %", summary.trend_table(survey, 8))
    yield ""
    yield "Data"
    for line in summary.quality_lines(survey):
        yield f"  {printable(line)}"


def _remark(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="  ", subsequent_indent="  ")


def _section(title: str, table: SummaryTable) -> Iterator[str]:
    if not table.rows:
        return
    rows = [[printable(cell) for cell in row] for row in (table.header, *table.rows)]
    columns = list(zip(*rows, strict=True))
    widths = [max(map(len, column)) for column in columns]
    numeric = [all(cell.lstrip("+-")[:1].isdigit() or cell in ("", "-", "never") for cell in c[1:]) for c in columns]
    yield ""
    yield title
    for row in rows:
        padded = (
            f"{cell:{'>' if right else '<'}{width}}" for cell, width, right in zip(row, widths, numeric, strict=True)
        )
        yield f"  {'  '.join(padded)}".rstrip()
