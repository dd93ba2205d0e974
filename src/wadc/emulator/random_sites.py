"""Seeded random field sites, for tests and benchmarks."""

from typing import Any

import numpy as np

from wadc.emulator.builtin import BUILT_IN
from wadc.emulator.equipment import limit_key
from wadc.emulator.grids import Grid
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.emulator.tables import Model, Table, rows
from wadc.support.errors import BadInput

# Base grid -> the fewest and most PMUs and actuators, and the usual limit in MW or Mvar.
BASES = {"two-area": ((3, 6), (1, 4), 60.0), "ieee68": ((9, 15), (3, 6), 200.0)}
KINDS = ("battery", "hvdc", "statcom", "exciter")
EXCITER_LIMIT_PU = 0.05
ATTEMPTS = 50


def random_field_plant(seed: int, base: str | None = None, **conditions: Any) -> LinearPlant:
    """A stable grid with a mode under 10 % below 1 Hz, which its actuators may or may not be able to reach.

    `conditions` replace those drawn, as in `dead_time_s=0`.
    """
    random = np.random.default_rng([seed, 2])
    base = base or str(random.choice(list(BASES)))
    for _ in range(ATTEMPTS):
        model = varied(BUILT_IN[base](), random)
        try:
            grid = Grid(f"{base}, draw {seed}", model | _equipment(model, base, random))
            truth = grid.linearise()
        except BadInput:  # the network cannot carry this dispatch
            continue
        if truth.poles.real.max() < 1e-4 and any(m.frequency_hz < 1 and m.damping_pct < 10 for m in truth.modes):
            drawn: dict[str, Any] = {
                "rate_hz": 30,
                "dead_time_s": random.integers(4) / 30,
                "reversed_actuators": tuple(each.name for each in grid.actuators if random.random() < 0.2),
            }
            return LinearPlant(grid, Conditions(**drawn | conditions), seed)
    raise RuntimeError(f"none of {ATTEMPTS} variations of {base} is stable with a weak mode")


def varied(model: Model, random: np.random.Generator) -> Model:
    """The whole grid's loading moves, and so does each load and machine within it, which changes the tie flows."""
    machines, loads = model["generators"]["GEN"], model["loads"]

    def scale(table: Table, column: str, factors: np.ndarray) -> float:
        """Returns what the column's sum was multiplied by."""
        k = table[0].index(column)
        before = np.array([row[k] for row in table[1:]])
        for row, value in zip(table[1:], before * factors, strict=True):
            row[k] = float(value)
        return float(before @ factors / before.sum())

    count = len(machines) - 1
    demand = random.uniform(0.8, 1.03) * random.uniform(0.92, 1.08, len(loads) - 1)
    scale(loads, "Q", demand)
    scale(machines, "P", scale(loads, "P", demand) * random.uniform(0.95, 1.05, count))
    scale(machines, "H", random.uniform(0.75, 1.25) * random.uniform(0.8, 1.2, count))
    return model


def _equipment(model: Model, base: str, random: np.random.Generator) -> Model:
    pmu_range, actuator_range, usual_limit = BASES[base]
    machines = rows(model["generators"]["GEN"])
    terminals = {machine["bus"] for machine in machines}
    buses = [bus["name"] for bus in rows(model["buses"]) if bus["name"] not in terminals]
    metered = sorted(random.choice(buses, random.integers(*pmu_range, endpoint=True), replace=False).tolist())
    actuators: dict[str, Table] = {}
    for number in range(1, 1 + random.integers(*actuator_range, endpoint=True)):
        kind = str(random.choice(KINDS))
        one, other = random.choice(buses, 2, replace=False).tolist()
        machine = machines[random.integers(len(machines))]["name"]
        place = {"hvdc": {"from_bus": one, "to_bus": other}, "exciter": {"gen": machine}}.get(kind, {"bus": one})
        limit = EXCITER_LIMIT_PU if kind == "exciter" else round(usual_limit * random.uniform(0.5, 1.5))
        row = {"name": f"{kind.upper()}-{number}", **place, limit_key(kind): limit, "lag_s": random.uniform(0.02, 0.15)}
        actuators.setdefault(kind, [list(row)]).append(list(row.values()))
    return {"pmus": [["name", "bus"], *([bus, bus] for bus in metered)], "actuators": actuators}
