"""The built-in grids: networks and machines that TOPS ships, with the controls that make them a damping problem."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from tops.ps_models import ieee68, k2a

Model = dict[str, Any]

# TOPS's 68-bus machines are on a 100 MVA base and deliver up to 20 times that, so the valve limit is left wide open.
GOVERNOR = {"R": 0.05, "D_t": 0, "V_min": 0, "V_max": 100, "T_1": 0.5, "T_2": 2, "T_3": 7}
FAST_EXCITER = {"K": 200, "T_a": 1, "T_b": 1, "T_e": 0.02, "E_min": -6, "E_max": 6}
SLOW_EXCITER = {"K": 40, "T_a": 1, "T_b": 10, "T_e": 0.05, "E_min": -6, "E_max": 6}
TWO_AREA_STABILISER = {"T": 10, "T_1": 0.05, "T_2": 3, "T_3": 0.02, "T_4": 5.4, "H_lim": 0.1}
IEEE68_STABILISER = {"K": 200, "T": 10, "T_1": 0.3, "T_2": 0.3, "T_3": 0.05, "T_4": 0.05, "H_lim": 0.2}


def _fitted(prefix: str, machines: Sequence[str], settings: dict[str, Any]) -> list[list[Any]]:
    """A TOPS table that gives each machine the same control."""
    return [["name", "gen", *settings], *([f"{prefix}-{name}", name, *settings.values()] for name in machines)]


def _two_area(stabiliser_gain: float = 0.0) -> Model:
    model = k2a.load()
    machines = [row[0] for row in model["generators"]["GEN"][1:]]
    model["avr"] = {"SEXS": _fitted("AVR", machines, FAST_EXCITER)}
    model["gov"] = {"TGOV1": _fitted("GOV", machines, GOVERNOR)}
    del model["pss"]
    if stabiliser_gain:
        model["pss"] = {"STAB1": _fitted("PSS", machines, {"K": stabiliser_gain, **TWO_AREA_STABILISER})}
    return model


def _ieee68(stabilised: int = 0) -> Model:
    model = ieee68.load()
    header, *rows = model["generators"]["GEN"]
    for row in rows:
        row[header.index("name")] = f"G{int(row[header.index('name')])}"
        row[header.index("D")] = 0  # the damper windings are modelled, so D would count them twice
    machines = [row[header.index("name")] for row in rows]
    model["avr"] = {"SEXS": _fitted("AVR", machines, SLOW_EXCITER)}
    model["gov"] = {"TGOV1": _fitted("GOV", machines, GOVERNOR)}
    if stabilised:
        model["pss"] = {"STAB1": _fitted("PSS", machines[:stabilised], IEEE68_STABILISER)}
    return model


def _without(build: Callable[[], Model], line: str) -> Model:
    model = build()
    model["lines"] = [row for row in model["lines"] if row[0] != line]
    return model


def _pmus(buses: str, prefix: str = "") -> list[list[str]]:
    return [["name", "bus"], *([prefix + bus, bus] for bus in buses.split())]


def _two_area_field() -> Model:
    return _two_area() | {
        "pmus": _pmus("B5 B7 B9 B11"),
        "actuators": {
            "battery": [["name", "bus", "limit_mw"], ["BATTERY", "B7", 50]],
            "hvdc": [["name", "from_bus", "to_bus", "limit_mw"], ["HVDC", "B7", "B9", 50]],
            "statcom": [["name", "bus", "limit_mvar"], ["STATCOM", "B8", 100]],
            "exciter": [["name", "gen", "limit_pu"], ["EXCITER-1", "G1", 0.05]],
        },
    }


def _ieee68_field() -> Model:
    return _ieee68() | {
        "pmus": _pmus("17 18 19 22 29 31 36 41 42 53 58 61", prefix="B"),
        "actuators": {
            "battery": [["name", "bus", "limit_mw"], ["BATTERY-22", "22", 150], ["BATTERY-42", "42", 200]],
            "hvdc": [["name", "from_bus", "to_bus", "limit_mw"], ["HVDC", "41", "17", 300]],
            "statcom": [["name", "bus", "limit_mvar"], ["STATCOM", "50", 200]],
            "exciter": [["name", "gen", "limit_pu"], ["EXCITER-9", "G9", 0.05]],
        },
    }


BUILT_IN: dict[str, Callable[[], Model]] = {
    "two-area": _two_area,
    "two-area-tie-out": partial(_without, _two_area, "L7-8-1"),
    "two-area-pss": partial(_two_area, stabiliser_gain=200),
    "two-area-unstable": partial(_two_area, stabiliser_gain=-30),
    "two-area-field": _two_area_field,
    "two-area-field-tie-out": partial(_without, _two_area_field, "L7-8-1"),
    "ieee68": _ieee68,
    "ieee68-field": _ieee68_field,
    "ieee68-tie-out": partial(_without, _ieee68, "L40-41"),
    "ieee68-pss": partial(_ieee68, stabilised=12),
}
