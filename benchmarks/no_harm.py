"""Does the default design ever leave a mode less stable than it was, and does it meet the limits? Random sites of both
kinds, with every design judged by exact poles on the true grid.

A generator site is a grid, perhaps an outage, a delay and an error in every inertia. The gateway gets one window of
ambient data and then the loop. A field site is a grid, its PMUs and actuators, and a delay. The planner gets the
ambient history and one `wadc identify`. Beside it stands the usual fixed design, on the true model.
"""

import argparse
import logging
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from threadpoolctl import threadpool_limits

from benchmarks.harness.field import LIMITS, FieldSite
from benchmarks.harness.planning_study import band_within_reach, critical, fixed_design
from benchmarks.harness.random_grids import FAMILIES, RATE_HZ, draw_grid
from benchmarks.harness.truth import Truth, hertz
from wadc.controller.design.loop import STILL_PER_S
from wadc.controller.design.problem import LOWEST_RAD_S, damping_ratios
from wadc.controller.runtime.design import Actuation, Design
from wadc.controller.runtime.probe import LONG_PROBE_S
from wadc.emulator.fleet import actuator_limits_mw
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.emulator.random_sites import random_field_plant
from wadc.estimator.modes import DEFAULT_LIMITS, Limits
from wadc.gateway.simulation import Offline, site_for
from wadc.models.probed.stored import NotIdentified

WINDOW_S, CLOSED_S = 300, 45
MOST_DELAY_S, INERTIA_ERROR = 0.25, 0.3  # on a generator site
MOST_DELAY = 6  # frames, on a field site
GAIN_STEPS = 12
# The marks. No finite data places a pole exactly, so a mode counts as harmed only beyond a share of its decay rate.
TOLERANCE, WELL_DAMPED = 0.1, 0.1  # and only if it ends under this damping ratio
LEAST_MEETING, MOST_WRONG = 0.95, 0.01  # of the sites within reach, and of all sites
OUT_OF_REACH, FIXED = "out of reach", "all, by the fixed design"


@dataclass(frozen=True)
class Effect:
    """Of a design, or of none, on the true grid."""

    stable: bool
    loss: float  # the largest share of its decay that a mode loses, among those that end weak
    meets_limits: bool
    claimed: bool  # that it meets them
    actuators: int

    @classmethod
    def of(cls, design: Design | None, truth: Truth, limits: Limits, bystanders: Sequence[complex] = ()) -> "Effect":
        """`bystanders` are poles that need not meet the limits if the loop leaves them where they are."""
        closed = truth.poles()
        opened = closed[(closed.imag > LOWEST_RAD_S) & (damping_ratios(closed) < 0.9)]
        moved, after = opened, linear_sum_assignment(np.abs(opened[:, None] - closed))[1]
        # Each pole is followed as the gain rises. In one leap, one that moves far would be mistaken for its neighbour.
        for gain in np.linspace(0, 1, GAIN_STEPS + 1)[1:] ** 1.5 if design else ():
            closed = truth.poles(design, gain)
            after = linear_sum_assignment(np.abs(moved[:, None] - closed) ** 2)[1]
            moved = closed[after]
        losses = 1.0 * (hertz(closed) > limits.band_hz[1])  # a weak mode of the law's own, beside the band, is harm too
        losses[after] = (moved - opened).real / np.abs(opened.real)
        weak = (closed.imag > LOWEST_RAD_S) & (damping_ratios(closed) < WELL_DAMPED)
        failing, stable = closed[critical(closed, limits)], bool(closed.real.max() < STILL_PER_S)
        return cls(
            stable,
            float(losses[weak].max(initial=0)),
            meets_limits=stable and all(np.abs(pole - np.array(bystanders)).min(initial=1) < 0.1 for pole in failing),
            claimed=bool(design and design.meets_limits),
            actuators=len(design.actuators) if design else 0,
        )

    @property
    def harms(self) -> bool:
        return not self.stable or self.loss > TOLERANCE


@dataclass(frozen=True)
class Outcome:
    family: str
    effects: list[Effect]  # of each design that entered the loop, and last of what it was left with
    tripped: bool = False

    @property
    def wrong(self) -> bool:
        return self.effects[-1].claimed and not self.effects[-1].meets_limits


def generator_site(seed: int) -> list[Outcome]:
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
    loop.run(CLOSED_S)
    truth, model = Truth.of(loop.plant, delay_s), grid.linearise()
    # As in `wadc study`, a slow mode of the exciters that the loop leaves where it was is not the loop's to damp.
    slow = [pole for pole in model.poles if min(abs(pole - mode.pole) for mode in model.modes) > 1e-6]
    last = loop.pipeline.law.design if loop.pipeline.output.enabled.any() else None
    effects = [Effect.of(each, truth, DEFAULT_LIMITS, slow) for each in (*(designs.keys() - {last, None}), last)]
    return [Outcome(family, effects, loop.pipeline.supervisor.state == "tripped")]


def field_site(seed: int, default_limits: bool) -> list[Outcome]:
    site = FieldSite(random_field_plant(seed), int(np.random.default_rng(seed).integers(1, MOST_DELAY, endpoint=True)))
    truth, family = site.truth(), site.plant.grid.name.partition(",")[0]
    reached = DEFAULT_LIMITS if default_limits else band_within_reach(truth, site.actuations)
    limits = reached or LIMITS
    site.probe(limits, seed)
    with suppress(NotIdentified):
        site.fit(LONG_PROBE_S)
    ours, fixed = (
        Effect.of(d, truth, limits) for d in (site.plan().design, fixed_design(truth, site.actuations, limits))
    )
    return [Outcome(family if reached else OUT_OF_REACH, [ours]), Outcome(FIXED, [fixed])]


def row(name: str, outcomes: list[Outcome]) -> str:
    cells = (
        name,
        len(outcomes),
        sum(not all(effect.stable for effect in each.effects) for each in outcomes),
        sum(any(effect.harms for effect in each.effects) for each in outcomes),
        f"{100 * max(effect.loss for each in outcomes for effect in each.effects):.0f}",
        sum(each.effects[-1].meets_limits for each in outcomes),
        sum(each.wrong for each in outcomes),
        f"{np.mean([each.effects[-1].actuators for each in outcomes]):.1f}",
        sum(each.tripped for each in outcomes),
    )
    return "| " + " | ".join(map(str, cells)) + " |"


def report(kind: str, outcomes: list[Outcome]) -> bool:
    """Prints the table, and returns whether the marks are met."""
    head = "draws | unstable | harmed | most decay lost, % | meet the limits | wrongly say so | actuators, mean | trips"
    print(f"| {kind} sites | {head} |\n" + "| --- " * 9 + "|")
    ours = [each for each in outcomes if each.family != FIXED]
    for family in sorted({each.family for each in outcomes}):
        print(row(family, [each for each in outcomes if each.family == family]))
    print(row("all", ours), end="\n\n", flush=True)
    meeting = [each.effects[-1].meets_limits for each in ours if each.family != OUT_OF_REACH]
    harmed = any(effect.harms for each in ours for effect in each.effects)
    return not harmed and np.mean(meeting) >= LEAST_MEETING and np.mean([each.wrong for each in ours]) < MOST_WRONG


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=400, help="of each kind of site")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--sites", choices=("generator", "field", "both"), default="both")
    parser.add_argument("--default-limits", action="store_true", help="hold field sites to these, within reach or not")
    parser.add_argument("--verbose", action="store_true", help="a line for each draw, on standard error")
    options = parser.parse_args()
    logging.disable()
    threadpool_limits(1)
    kinds = {"generator": generator_site, "field": lambda seed: field_site(seed, options.default_limits)}
    held = True
    for kind in kinds if options.sites == "both" else [options.sites]:
        outcomes = []
        for seed in range(options.first_seed, options.first_seed + options.draws):
            outcomes += (drawn := kinds[kind](seed))
            if options.verbose:
                print(seed, drawn[0], file=sys.stderr, flush=True)
        held &= report(kind, outcomes)
    return not held


if __name__ == "__main__":
    sys.exit(main())
