"""Random grids with a PMU and an actuator at each generator."""

import copy
from collections import defaultdict

import numpy as np

from wadc.controller.design.loop import STILL_PER_S
from wadc.emulator.grids import Grid, load_grid
from wadc.support.errors import BadInput

FAMILIES = ("two-area", "ring", "ring", "ieee68")
RATE_HZ = 25


def scale(table: list[list], column: str, random: np.random.Generator, low: float, high: float) -> None:
    for row in table[1:]:
        row[table[0].index(column)] *= random.uniform(low, high)


def ring(random: np.random.Generator) -> dict:
    """Three to five areas of the two-area grid's kind, of unequal size, tied in a ring."""
    pattern, areas = load_grid("two-area").model, int(random.integers(3, 6))
    model = {key: pattern[key] for key in ("base_mva", "f")} | {"slack_bus": "G1"}
    tables: dict[str, list[dict]] = defaultdict(list)

    def add(table: str, like: list[list], **changes: object) -> None:
        tables[table].append(dict(zip(like[0], like[1], strict=True)) | changes)

    exports = random.uniform(-120, 120, areas)
    for area, export_mw in enumerate(exports - exports.mean()):
        size, hub = random.uniform(0.7, 2.5), f"A{area}"
        add("buses", pattern["buses"], name=hub, V_n=230)
        add("loads", pattern["loads"], name=hub, bus=hub, P=1280 * size - export_mw, Q=100 * size)
        tie = {"from_bus": hub, "to_bus": f"A{(area + 1) % areas}", "length": random.uniform(60, 220)}
        add("lines", pattern["lines"], name=f"tie {area}", **tie)
        for name in (f"G{2 * area + 1}", f"G{2 * area + 2}"):
            add("buses", pattern["buses"], name=name, V_n=20)
            step_up = {"from_bus": name, "to_bus": hub, "S_n": 900 * size, "X": random.uniform(0.15, 0.35)}
            add("transformers", pattern["transformers"], name=name, **step_up)
            add("GEN", pattern["generators"]["GEN"], name=name, bus=name, S_n=900 * size, P=640 * size)
            add("SEXS", pattern["avr"]["SEXS"], name=f"AVR-{name}", gen=name)
            add("TGOV1", pattern["gov"]["TGOV1"], name=f"GOV-{name}", gen=name)
    listed = {name: [list(rows[0]), *(list(row.values()) for row in rows)] for name, rows in tables.items()}
    groups = {"generators": "GEN", "avr": "SEXS", "gov": "TGOV1"}
    return model | {group: {kind: listed.pop(kind)} for group, kind in groups.items()} | listed


def draw_grid(family: str, random: np.random.Generator) -> Grid:
    """One that has a power flow and is stable, as a grid in service is."""
    while True:
        model = ring(random) if family == "ring" else copy.deepcopy(load_grid(family).model)
        scale(model["generators"]["GEN"], "H", random, 0.7, 1.3)
        scale(model["avr"]["SEXS"], "K", random, 0.3, 1.2)
        if random.random() < 0.5:
            del model["lines"][random.integers(1, len(model["lines"]))]
        try:
            grid = Grid(family, model)
            if grid.linearise().poles.real.max() < STILL_PER_S:
                return grid
        except BadInput:
            continue
