"""The options that `emulate`, `study` and `demo` have in common."""

import math
from typing import Annotated, Any

import typer

from wadc.support.errors import BadInput


def _finite(value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter("must be a finite number")
    return value


def number(low: float, high: float, help: str) -> Any:
    """A float option. typer's own range lets NaN through."""
    return typer.Option(min=low, max=high, help=help, callback=_finite)


def names(given: list[str] | None) -> tuple[str, ...]:
    """An option that is repeated, or holds a list with commas."""
    return tuple(name.strip() for text in given or () for name in text.split(",") if name.strip())


def limits_by_name(inputs: list[str]) -> dict[str, str]:
    """From each --input NAME=LIMIT."""
    limits = {}
    for text in inputs:
        name, _, limit = (part.strip() for part in text.rpartition("="))
        if not name or name in limits:
            raise BadInput(f"--input {text!r}: give each name once, with its limit, as in --input HVDC=100")
        limits[name] = limit
    return limits


GRID_HELP = (
    "two-area, two-area-pss, two-area-tie-out, two-area-unstable, ieee68, ieee68-pss, ieee68-tie-out, "
    "two-area-field, two-area-field-tie-out, ieee68-field, or a TOPS model in a JSON file."
)
GridName = Annotated[str, typer.Argument(metavar="GRID", help=GRID_HELP)]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Of the loads, the noise and the links.")]
Rate = Annotated[int | None, typer.Option(min=10, max=120, help="Frames a second; by default the nominal frequency.")]
NoPmu = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="Leave out this PMU, and its machine's actuator.")
]
NoActuator = Annotated[list[str] | None, typer.Option(metavar="NAME", help="Leave out this actuator.")]
Lag = Annotated[float | None, number(0, 10, "The actuators' first-order lag.  [default: 0.05]")]
Limit = Annotated[
    float | None, number(0.001, 1e5, "Of each actuator in MW; on a shaft 0.5 % of H times MVA by default.")
]
Noise = Annotated[float | None, number(0, 0.1, "Rms error of a phasor, in radians and per unit.  [default: 0.0001]")]
LoadNoise = Annotated[float | None, number(0, 10, "Rms wander of each load.  [default: 0.3]")]
USUAL_EVENT_PORT = 4711
EVENT_KINDS = (
    "line-out:LINE, line-in:LINE, fault:BUS[:LINE[:SECONDS]], load-trip:BUS[:PERCENT], kick[:HERTZ], "
    "pmu-out:STATION, pmu-in:STATION, actuator-out:ACTUATOR or actuator-in:ACTUATOR."
)
Events = Annotated[
    list[str] | None,
    typer.Option("--event", metavar="SECONDS:KIND[:DETAIL]", help=f"May be repeated. {EVENT_KINDS}"),
]


def given(**options: Any) -> dict[str, Any]:
    """Those that the user set, so that the others keep their defaults."""
    return {name: value for name, value in options.items() if value is not None}
