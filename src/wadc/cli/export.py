"""`wadc export`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from wadc.cli.times import moment_s
from wadc.support.errors import BadInput
from wadc.support.outputs import refuse_overwriting
from wadc.support.text import utc


def export(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml", help="The site file, or an archive's folder.")],
    first: Annotated[str, typer.Option("--from", help="The first time, in ISO 8601; UTC unless it has an offset.")],
    end: Annotated[str, typer.Option("--to", help="The end, which is left out.")],
    station: Annotated[
        list[str] | None, typer.Option(help="A station's name or a pattern such as 'BUS *'; repeat it. Default: all.")
    ] = None,
    csv: Annotated[Path | None, typer.Option(help="Write this CSV file, in the JSIS layout.")] = None,
    comtrade: Annotated[Path | None, typer.Option(help="Write COMTRADE 2013: this name with .cfg and .dat.")] = None,
    parquet: Annotated[Path | None, typer.Option(help="Write this Parquet file, a column for each channel.")] = None,
) -> None:
    """Write a span of the archive to files. The gateway need not be running."""
    from wadc.gateway.archive.folders import refuse_inside
    from wadc.recordings.export import Targets, export_span
    from wadc.recordings.writers import comtrade_paths

    from_s, to_s = moment_s(first, "--from"), moment_s(end, "--to")
    if to_s <= from_s:
        raise BadInput(f"--to ({utc(to_s)}) must be later than --from ({utc(from_s)})")
    if not (csv or comtrade or parquet):
        raise BadInput("name a file to write, with --csv, --comtrade or --parquet")
    refuse_overwriting([csv, comtrade, parquet], [site_file])
    paths = [path for path in (csv, *(comtrade_paths(comtrade) if comtrade else ()), parquet) if path]
    refuse_overwriting(paths, [site_file])
    folder = _archive_folder(site_file)
    for path in paths:
        refuse_inside(path, folder)
    done = export_span(folder, from_s, to_s, station or [], Targets(csv, comtrade, parquet))
    span = f"{utc(done.first_s)} to {utc(done.last_s)}"
    print(f"wrote {', '.join(map(str, paths))}: {span}; rows: {done.rows}; stations: {done.stations}", file=sys.stderr)


def _archive_folder(site_file: Path) -> Path:
    if site_file.is_dir():
        return site_file
    from wadc.site import load_site

    if archive := load_site(site_file).archive:
        return archive.dir
    raise BadInput(f"{site_file}: it has no [archive] table, so its gateway keeps no archive")
