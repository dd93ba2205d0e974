"""Random field sites: the probed design beside the usual fixed one, both judged by exact poles on the true grid.

Each draw is a grid, its PMUs and actuators, and a delay. Ours gets the ambient history and a probe, and then the
long probe if it asks for that. The fixed design gets the true model: one signal, one actuator, and a lead-lag tuned by
the residue of the least damped mode.
"""

import argparse
import math
import sys
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import signal
from scipy.optimize import linear_sum_assignment
from threadpoolctl import threadpool_limits

from benchmarks.harness.field import LIMITS, PROBE_S, FieldSite, Truth, hertz
from wadc.controller.design.loop import STILL_PER_S
from wadc.controller.design.planning import PlannerSettings
from wadc.controller.design.probed.designer import LONG_PROBE_S
from wadc.controller.design.probed.model import NotIdentified
from wadc.controller.design.verdict import HARMLESS_SHARE, LOWEST_RAD_S, needed_decay
from wadc.controller.runtime.design import Actuation, Design
from wadc.emulator.random_sites import BASES, random_field_plant
from wadc.estimator.modes import Limits

MOST_DELAY = 6  # frames
FIXED_GOAL, WASHOUT_S, LOW_PASS_HZ = 1.5, 10.0, 3.0  # the goal is over the needed decay
LEAST_MEETING = 0.95
LAWS = ("probed", "advised", "fixed")
AUTHORITY, GAP = 2.0, 1.06
MAX_GAIN = PlannerSettings().max_gain


def critical(poles: np.ndarray, limits: Limits) -> np.ndarray:
    inside = (hertz(poles) >= limits.band_hz[0]) & (hertz(poles) <= limits.band_hz[1])
    return inside & (-poles.real < needed_decay(poles, limits))


def band_within_reach(truth: Truth, actuations: list[Actuation]) -> Limits | None:
    """The band as an engineer would set it from a planning model: up to the gap below the first weak mode that the
    actuators cannot reach. None if that leaves no weak mode.

    A mode is within reach if all of them, at the greatest gain and in the best phase, could add AUTHORITY times the
    decay that it lacks.
    """
    poles, shapes, drives = truth.residues()
    added = np.abs(drives) @ [each.maximum for each in actuations] * MAX_GAIN * np.abs(shapes).max(axis=0) / math.tau
    lacking = needed_decay(poles, LIMITS) + poles.real
    weak = np.flatnonzero((lacking > 0) & (hertz(poles) >= LIMITS.band_hz[0]))
    weak = weak[np.argsort(poles.imag[weak])]
    reached = np.logical_and.accumulate(critical(poles[weak], LIMITS) & (added[weak] >= AUTHORITY * lacking[weak]))
    weak_hz = np.append(hertz(poles[weak]), np.inf)
    gaps = np.flatnonzero(reached & (weak_hz[1:] > GAP * weak_hz[:-1]))
    if not len(gaps):
        return None
    return replace(LIMITS, band_hz=(LIMITS.band_hz[0], min(float(weak_hz[gaps[-1] :][:2].mean()), LIMITS.band_hz[1])))


def fixed_design(truth: Truth, actuations: list[Actuation], limits: Limits) -> Design | None:
    """Gain · washout · low-pass · two lead-lags, on the frequency difference that sees the weakest mode best."""
    poles, shapes, drives = truth.residues()
    if not critical(poles, limits).any():
        return None
    mode = np.argmin(np.where(critical(poles, limits), -poles.real / np.abs(poles), np.inf))
    pole, differences = poles[mode], shapes[:, mode, None] - shapes[:, mode]
    pair = np.unravel_index(np.abs(differences).argmax(), differences.shape)
    actuator = np.argmax(np.abs(drives[mode]) * [each.maximum for each in actuations])
    zeros, lags = [0.0], [-1 / WASHOUT_S, -math.tau * LOW_PASS_HZ]

    def shift() -> complex:
        """Of the pole, for a unit gain."""
        return differences[pair] * drives[mode, actuator] * np.prod(pole - zeros) / np.prod(pole - lags)

    lead = math.remainder(-np.angle(shift()), math.pi) / 2  # of each stage; the gain's sign does the rest
    ratio = math.sqrt((1 + math.sin(lead)) / (1 - math.sin(lead)))
    zeros, lags = [*zeros, *[-pole.imag / ratio] * 2], [*lags, *[-pole.imag * ratio] * 2]
    gain = (-FIXED_GOAL * needed_decay(pole, LIMITS) - pole.real) / shift().real
    per_hertz = abs(gain * shift() / drives[mode, actuator]) * math.tau / np.abs(shapes[:, mode]).max()
    gain *= min(1, MAX_GAIN * actuations[actuator].maximum / per_hertz)
    a, b, c, d, _ = signal.cont2discrete(signal.zpk2ss(zeros, lags, gain), 1 / truth.rate_hz, "bilinear")
    inputs = tuple(truth.stations[k] for k in pair)
    return Design((truth.actuators[actuator],), inputs, truth.rate_hz, a, b * [1, -1], c, d * [1, -1])


@dataclass(frozen=True)
class Effect:
    """Of a design, or of none, on the true grid."""

    stable: bool
    loss: float  # the largest share of its decay that a mode loses, among those that end under the damping limit
    meets_limits: bool
    claimed: bool  # that it meets them
    actuators: int

    @classmethod
    def of(cls, design: Design | None, truth: Truth, limits: Limits) -> "Effect":
        opened, closed = truth.poles(), truth.poles(design)
        opened = opened[opened.imag > LOWEST_RAD_S]
        before, after = linear_sum_assignment(np.abs(opened[:, None] - closed) ** 2)
        weak = (closed.imag > LOWEST_RAD_S) & (-closed.real < LIMITS.min_damping_pct / 100 * np.abs(closed))
        losses = 1.0 * (hertz(closed) > limits.band_hz[1])  # a weak mode of the law's own, beside the band, is harm too
        losses[after] = 1 - closed[after].real / opened[before].real
        stable = bool(closed.real.max() < STILL_PER_S)
        return cls(
            stable,
            float(losses[weak].max(initial=0)),
            meets_limits=stable and not critical(closed, limits).any(),
            claimed=bool(design and design.meets_limits),
            actuators=len(design.actuators) if design else 0,
        )

    @property
    def harms(self) -> bool:
        return not self.stable or self.loss > HARMLESS_SHARE


@dataclass(frozen=True)
class Outcome:
    family: str
    within_reach: bool
    probed: Effect
    advised: Effect  # after the long probe, or the same as `probed` if none was asked for
    probed_again: bool
    fixed: Effect


def probed_design(site: FieldSite, limits: Limits, seed: int, probe_s: float) -> Design | None:
    site.probe(limits, seed, probe_s)
    with suppress(NotIdentified):
        site.planner.finish_probe()
    return site.plan().design


def run_draw(seed: int, probe_s: float, whole_band: bool, as_advised: bool = True) -> Outcome:
    site = FieldSite(random_field_plant(seed), int(np.random.default_rng(seed).integers(1, MOST_DELAY, endpoint=True)))
    truth, family = site.truth(), site.plant.grid.name.partition(",")[0]
    reached = band_within_reach(truth, site.actuations)
    limits = LIMITS if whole_band or not reached else reached
    design = probed_design(site, limits, seed, probe_s)
    probed = advised = Effect.of(design, truth, limits)
    if again := bool(as_advised and design and f"--seconds {LONG_PROBE_S}" in design.reason):
        advised = Effect.of(probed_design(site, limits, seed + 1, LONG_PROBE_S), truth, limits)
    fixed = Effect.of(fixed_design(truth, site.actuations, limits), truth, limits)
    return Outcome(family, reached == limits, probed, advised, again, fixed)


def row(name: str, law: str, effects: list[Effect]) -> str:
    cells = (
        name,
        law,
        len(effects),
        sum(not each.stable for each in effects),
        sum(each.harms for each in effects),
        f"{100 * max(each.loss for each in effects):.0f}",
        sum(each.meets_limits for each in effects),
        sum(each.claimed and not each.meets_limits for each in effects) if law != "fixed" else "",
        f"{np.median([each.actuators for each in effects]):g}",
    )
    return "| " + " | ".join(map(str, cells)) + " |"


def table(outcomes: list[Outcome]) -> str:
    groups = {family: [each for each in outcomes if each.family == family and each.within_reach] for family in BASES}
    groups |= {"out of reach": [each for each in outcomes if not each.within_reach], "all": outcomes}
    head = "| field sites | design | draws | unstable | harmed | most decay lost, % | meet the limits "
    lines = [head + "| wrongly say so | actuators, median |", "| --- " * 9 + "|"]
    for name, group in groups.items():
        lines += [row(name, law, [getattr(each, law) for each in group]) for law in LAWS if group]
    return "\n".join([*lines, f"\n{sum(each.probed_again for each in outcomes)} draws asked for the long probe."])


def run(seeds: range, verbose: bool, probe_s: float = PROBE_S, whole_band: bool = False) -> bool:
    """Prints the table, and returns whether the probed design did any harm, or met the limits too seldom."""
    outcomes = []
    for seed in seeds:
        outcomes.append(run_draw(seed, probe_s, whole_band))
        if verbose:
            print(seed, outcomes[-1], file=sys.stderr, flush=True)
    print(table(outcomes), end="\n\n", flush=True)
    meeting = [outcome.advised.meets_limits for outcome in outcomes if outcome.within_reach]
    harmed = any(outcome.probed.harms or outcome.advised.harms for outcome in outcomes)
    return harmed or sum(meeting) < LEAST_MEETING * len(meeting)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--probe-s", type=float, default=PROBE_S)
    parser.add_argument("--whole-band", action="store_true", help="ask for every mode up to 1 Hz, within reach or not")
    parser.add_argument("--verbose", action="store_true", help="a line for each draw, on standard error")
    options = parser.parse_args()
    threadpool_limits(1)
    seeds = range(options.first_seed, options.first_seed + options.draws)
    return run(seeds, options.verbose, options.probe_s, options.whole_band)


if __name__ == "__main__":
    sys.exit(main())
