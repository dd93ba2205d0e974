"""`wadc modes`."""

import atexit
import gc
import math
from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Argument, Option


def _finite(number: float | None) -> float | None:
    if number is not None and not math.isfinite(number):
        raise typer.BadParameter("it must be a number")
    return number


def _encoding(name: str | None) -> str | None:
    try:
        b"test".decode(name or "ascii", "replace")
    except (LookupError, UnicodeError):
        raise typer.BadParameter("no such text encoding; try utf-8, cp1251 or gbk") from None
    return name


def _spare_memory_work() -> None:
    # Nearly all objects here are numba's and live to the end: looking among them for garbage took a sixth of a run.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    # Once glibc has freed a block this large, it reuses the memory of smaller ones instead of asking for fresh pages.
    bytes(30 << 20)


def modes(
    files: Annotated[
        list[Path],
        Argument(metavar="FILE...", help="Recordings, folders of them, or an archive. Several are joined by time."),
    ],
    site: Annotated[Path | None, Option(metavar="SITE.toml", help="Machine data, wiring and limits.")] = None,
    method: Annotated[
        Literal["subspace", "covariance"] | None, Option(help="covariance is the paper's, and needs --site.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="One JSON object instead of text.")] = False,
    report: Annotated[Path | None, Option(metavar="OUT.html", help="Also write a page with pictures.")] = None,
    start: Annotated[str | None, Option(metavar="TIME", help="Seconds since the first row, or a time in UTC.")] = None,
    end: Annotated[str | None, Option(metavar="TIME", help="Like --start.")] = None,
    channel: Annotated[
        list[str] | None, Option(metavar="NAME", help="Use only this channel or station; * and ? match. Repeatable.")
    ] = None,
    exclude: Annotated[list[str] | None, Option(metavar="NAME", help="Leave this one out. Repeatable.")] = None,
    window_s: Annotated[
        float | None, Option(min=60, max=7200, callback=_finite, help="Of each point of the trend; 600 by default.")
    ] = None,
    keep_flagged: Annotated[bool, Option("--keep-flagged", help="Use data that a status word marks as bad.")] = False,
    rate: Annotated[
        float | None, Option(min=2, max=2000, callback=_finite, help="Ignore the times: rows come at this rate, in Hz.")
    ] = None,
    time_column: Annotated[str | None, Option(metavar="NAME", help="If it is not recognised.")] = None,
    decimal: Annotated[Literal["point", "comma"] | None, Option(help="Settles numbers like 59,985.")] = None,
    date_order: Annotated[Literal["mdy", "dmy"] | None, Option(help="Settles dates like 01/02/2024.")] = None,
    zone: Annotated[
        str | None, Option(metavar="NAME", help="Of times that name none, like Europe/Berlin or -05:00; else UTC.")
    ] = None,
    measures: Annotated[
        list[str] | None,
        Option(metavar="NAME=KIND", help="What a column or a file holds, like 'a.csv=voltage-angle'. Repeatable."),
    ] = None,
    angles: Annotated[Literal["degrees", "radians"] | None, Option(help="The unit of all angles in the file.")] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", callback=_encoding, help="Of the text, like gbk.")] = None,
    config: Annotated[Path | None, Option(help="A stored configuration, for a capture that has none.")] = None,
    jobs: Annotated[int | None, Option(min=1, max=1024, help="Processes for a long scan; else one a core.")] = None,
    cluster: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run a long scan on this Dask scheduler, like tcp://host:8786.")
    ] = None,
) -> None:
    """Find the modes, forced oscillations and ringdowns in a recording."""
    _spare_memory_work()
    from wadc.recordings.job import find_modes
    from wadc.recordings.readers.dialects import told_kind
    from wadc.recordings.readers.reading import Options

    options = Options(
        channels=tuple(channel or ()),
        exclude=tuple(exclude or ()),
        start=start,
        end=end,
        rate_hz=rate,
        time_column=time_column,
        decimal=decimal,
        date_order=date_order,
        zone=zone,
        measures=tuple(map(told_kind, measures or ())),
        angles=angles,
        encoding=encoding,
        keep_flagged=keep_flagged,
        config=config,
    )
    find_modes(
        files,
        options,
        site_path=site,
        method=method,
        window_s=window_s,
        as_json=as_json,
        report=report,
        jobs=jobs,
        cluster=cluster,
    )
