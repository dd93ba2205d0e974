"""`wadc waveform`: the probe's setpoints as a file, to play in a simulator or by other means."""

from pathlib import Path
from typing import Annotated

import typer

from wadc.cli.grid_options import limits_by_name, number


def waveform(
    path: Annotated[Path, typer.Argument(metavar="OUT.csv", help="A row for each frame, a column for each actuator.")],
    inputs: Annotated[
        list[str], typer.Option("--input", metavar="NAME=LIMIT", help="An actuator, like HVDC=100MW. Repeatable.")
    ],
    seconds: Annotated[int, typer.Option(min=30, max=1800, help="How long the probe lasts.")] = 180,
    size_pct: Annotated[float, number(0.01, 25, "Each setpoint's rms, in percent of its limit.")] = 2,
    rate: Annotated[int, typer.Option(min=10, max=120, help="Rows a second.")] = 30,
    top_hz: Annotated[float, number(0.1, 2.5, "The top of the band whose modes are sought.")] = 1.0,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Of the sinusoids' phases.")] = 0,
) -> None:
    """Write a probe like that of `wadc identify`, to play elsewhere. `wadc study --input` takes its recording."""
    from wadc.tools.study.planning.waveform import write_waveform

    write_waveform(path, limits_by_name(inputs), seconds, size_pct / 100, rate, top_hz, seed)
