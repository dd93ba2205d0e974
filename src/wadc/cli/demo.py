"""`wadc demo`."""

import json
from typing import Annotated

import typer

from wadc.cli import grid_options as options


def demo(
    grid: Annotated[str, typer.Option(metavar="NAME", help=options.GRID_HELP)] = "two-area",
    seconds: Annotated[float, options.number(0, 1e9, "How long to stay up afterwards, for the page.")] = 30,
    as_json: Annotated[bool, typer.Option("--json", help="End with the result as one line of JSON.")] = False,
    seed: options.Seed = 0,
) -> None:
    """Run an emulated grid and a gateway together, and show the damping before and after the loop closes."""
    from wadc.emulator.grids import load_grid
    from wadc.tools.demo.show import run_demo

    outcome = run_demo(load_grid(grid), seconds, seed)
    if as_json:
        print(json.dumps(vars(outcome), allow_nan=False))
