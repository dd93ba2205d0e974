"""Does the default design ever leave a mode less stable than it was? Random grids through the gateway's own pipeline.

Each draw is a grid, perhaps an outage, a delay and an error in every inertia of the site file. The gateway gets one
window of ambient data and then the loop. Every design that enters the loop is judged by exact poles on the true grid.
"""

import argparse
import copy
import logging
import sys
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from threadpoolctl import threadpool_limits

from benchmarks import no_harm_field
from wadc.controller.design.loop import STILL_PER_S, LinearGrid, SampledGrid, acting
from wadc.controller.runtime.design import Actuation, Design
from wadc.emulator.fleet import actuator_limits_mw
from wadc.emulator.grids import Grid, load_grid
from wadc.emulator.linear import LinearModel
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.estimator.modes import Mode
from wadc.gateway.simulation import Offline, site_for
from wadc.support.errors import BadInput

FAMILIES = ("two-area", "ring", "ring", "ieee68")
RATE_HZ, WINDOW_S = 25, 300
MOST_DELAY_S, INERTIA_ERROR = 0.25, 0.3
LEAST_MEETING = 0.95  # of the draws that need control, those that must meet both limits
# No finite data places a pole exactly, so a mode that the loop is not meant to touch counts as harmed beyond this.
TOLERANCE = 0.1  # of its decay rate
WELL_DAMPED_PCT = 10.0  # a mode that ends above this is not harmed
GAIN_STEPS = 12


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


@dataclass(frozen=True)
class Effect:
    """Of one design on the true grid."""

    loss: float  # the largest share of its decay that any mode loses
    loss_pct: float  # the most damping that any mode loses
    stable: bool
    meets_limits: bool

    @classmethod
    def of(cls, design: Design, model: LinearModel, actuations: list[Actuation], delay_s: float) -> "Effect":
        grid = LinearGrid(model.names, model.a, model.b_power, model.c_rotor)
        sampled = SampledGrid(grid, acting(design, actuations), RATE_HZ)
        # Every oscillation is followed as the gain rises, those of governors and exciters too. In one leap, a mode
        # that has moved far would be mistaken for its neighbour. Any pole left over is the loop's own.
        opened = moved = model.poles[model.poles.imag > 0.3]
        for share in np.linspace(0, 1, GAIN_STEPS + 1)[1:] ** 1.5:
            closed = sampled.poles(design, delay_s, share)
            closed = closed[closed.imag >= 0]
            moved = closed[linear_sum_assignment(np.abs(moved[:, None] - closed) ** 2)[1]]
        stable = bool(closed.real.max() < STILL_PER_S)
        pairs = zip(map(Mode.from_pole, opened), map(Mode.from_pole, moved), strict=True)
        weak = [(one, other) for one, other in pairs if other.damping_pct < WELL_DAMPED_PCT]
        # As in `wadc study`, a slow mode of the exciters that the loop leaves where it was is not the loop's to damp.
        swings = np.array([mode.pole for mode in model.modes])
        slow = opened[np.abs(opened[:, None] - swings).min(axis=1) > 1e-6]
        failing = [pole for pole in closed[closed.imag > 0] if Mode.from_pole(pole).is_critical()]
        return cls(
            loss=max(((other.pole - one.pole).real / abs(one.pole.real) for one, other in weak), default=0.0),
            loss_pct=max((one.damping_pct - other.damping_pct for one, other in weak), default=0.0),
            stable=stable,
            meets_limits=stable and all(np.abs(slow - pole).min(initial=np.inf) < 0.1 for pole in failing),
        )

    @property
    def harms(self) -> bool:
        return not self.stable or self.loss > TOLERANCE


@dataclass(frozen=True)
class Outcome:
    family: str
    needs_control: bool
    generators: int
    effects: list[Effect]  # of each design that entered the loop
    tripped: bool

    @property
    def meets_limits(self) -> bool:
        return self.effects[-1].meets_limits if self.generators else not self.needs_control


def run_draw(seed: int, closed_s: float) -> Outcome:
    random, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    grid = draw_grid(family, random)
    delay_s, lag_s = random.uniform(0.01, MOST_DELAY_S), random.uniform(0.03, 0.1)
    conditions = Conditions(rate_hz=RATE_HZ, lag_s=lag_s, load_memory_s=float(np.exp(random.uniform(-0.7, 2.3))))
    errors = 1 + INERTIA_ERROR * random.uniform(-1, 1, len(grid.names))
    machines = [
        replace(each, inertia_s=each.inertia_s * error) for each, error in zip(grid.machines, errors, strict=True)
    ]
    actuations = [
        Actuation(name, -mw, mw, lag_s) for name, mw in zip(grid.names, actuator_limits_mw(grid), strict=True)
    ]
    site = site_for(machines, actuations, estimator={"window_s": WINDOW_S, "period_s": 20})
    loop = Offline(site, LinearPlant(grid, conditions, seed), grid.nominal_hz, delay_s)
    designs: dict[Design | None, None] = {}
    loop.on_assessment = lambda assessment: designs.setdefault(assessment.design)
    loop.history(WINDOW_S)
    loop.run(closed_s)
    model = grid.linearise()
    return Outcome(
        family,
        needs_control=any(Mode.from_pole(mode.pole).is_critical() for mode in model.modes),
        generators=int(loop.pipeline.output.enabled.sum()),
        effects=[Effect.of(design, model, actuations, delay_s) for design in designs if design],
        tripped=loop.pipeline.supervisor.state == "tripped",
    )


def row(name: str, outcomes: list[Outcome]) -> str:
    effects = [effect for outcome in outcomes for effect in outcome.effects]
    needy = [outcome for outcome in outcomes if outcome.needs_control]
    losses_pct = [max(effect.loss_pct for effect in outcome.effects) for outcome in outcomes if outcome.effects] or [0]
    cells = (
        name,
        len(outcomes),
        len(needy),
        f"{sum(outcome.meets_limits for outcome in needy)}",
        f"{np.median([outcome.generators for outcome in needy] or [0]):g}",
        sum(any(effect.harms for effect in outcome.effects) for outcome in outcomes),
        f"{np.median(losses_pct):.2f}, {max(losses_pct):.2f}",
        f"{100 * max((effect.loss for effect in effects), default=0):.1f}",
        sum(outcome.tripped for outcome in outcomes),
    )
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--closed-s", type=float, default=45, help="how long the loop runs")
    parser.add_argument("--verbose", action="store_true", help="a line for each draw, on standard error")
    parser.add_argument("--sites", choices=("generator", "field", "both"), default="both")
    options = parser.parse_args()
    logging.disable()
    threadpool_limits(1)
    seeds, outcomes = range(options.first_seed, options.first_seed + options.draws), []
    field_failed = options.sites != "generator" and no_harm_field.run(seeds, options.verbose)
    if options.sites == "field":
        return field_failed
    for seed in seeds:
        outcomes.append(run_draw(seed, options.closed_s))
        if options.verbose:
            print(seed, outcomes[-1], file=sys.stderr, flush=True)
    print(
        "| grids | draws | need control | of those, meet both limits | generators, median | harmed "
        "| most damping lost, points: median, worst | most decay lost, % | trips |\n" + "| --- " * 9 + "|"
    )
    for family in dict.fromkeys(FAMILIES):
        print(row(family, [outcome for outcome in outcomes if outcome.family == family]))
    print(row("all", outcomes))
    needy = [outcome.meets_limits for outcome in outcomes if outcome.needs_control]
    harmed = any(effect.harms for outcome in outcomes for effect in outcome.effects)
    return field_failed or harmed or sum(needy) < LEAST_MEETING * len(needy)


if __name__ == "__main__":
    sys.exit(main())
