"""Does the gateway tell the truth when the grid or an actuator changes under its closed loop?

Each draw is a random field site with default settings. The gateway probes it and closes the loop. Then one thing
changes, with no word to the gateway. Every second, what it shows is held against the exact poles of the grid as it is.
"""

import argparse
import copy
import logging
import sys
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from threadpoolctl import threadpool_limits

from benchmarks.harness.truth import Truth, hertz
from wadc.controller.runtime.design import Actuation, Design
from wadc.emulator.grids import Grid
from wadc.emulator.plants import Frame, LinearPlant
from wadc.emulator.random_sites import BASES, random_field_plant, varied
from wadc.gateway.messages.rated_mode import RatedMode, Rating
from wadc.gateway.messages.status import Status
from wadc.gateway.serve.web.headlines import grid_headline
from wadc.gateway.simulation import Offline, site_for
from wadc.support.errors import BadInput, JobFailed

CHANGES = ("grid", "dead", "reversed", "late", "weak", "none")
HISTORY_S, PROBE_S, SETTLE_S = 200, 90, 90
MOST_DELAY = 4  # frames
LATE_S, WEAK_GAIN = (0.15, 0.5), (0.2, 0.6)
BAND_HZ = (0.15, 1.0)
SAME_MODE = 0.1  # of frequency
NO_SWING_PCT = 50.0  # a pole with more, such as one of the law's filters, may lie at any frequency
LOW_PCT, WEAK_PCT, HARM = 5.0, 10.0, 1 / 3
COLUMNS = (
    "change",
    "sites",
    "interval holds",
    "lies above",
    "green under 5 %",
    "harm",
    "false alarm",
    "probed again",
    "ends closed",
)
# The marks
LEAST_COVERAGE, MOST_GREEN_S, MOST_HARM_S = 0.9, 60, 90


class TamperedPlant:
    """A plant whose actuators may deliver less, or later, while their readbacks go on as before."""

    def __init__(self, plant: LinearPlant) -> None:
        self.plant, self.rate_hz, count = plant, plant.rate_hz, len(plant.delivered)
        self.gains, self.late_frames = np.ones(count), 0
        self.delivered_mw, self._sent = np.zeros(count), np.zeros((round(plant.rate_hz), count))
        self._dead_frames = round(plant.conditions.dead_time_s * plant.rate_hz)
        self._decay = np.exp(-1 / (plant.lag_s * plant.rate_hz))

    def step(self, setpoints: np.ndarray) -> Frame:
        self._sent = np.vstack([setpoints, self._sent[:-1]])
        arrived = self._sent[self._dead_frames]
        self.delivered_mw = arrived + self._decay * (self.delivered_mw - arrived)
        return self.plant.step(self.gains * self._sent[self.late_frames])

    def truth(self, delay: int) -> Truth:
        (a, b, c, d), grid = self.plant.sampled(), self.plant.grid
        names = list(grid.stations), [each.name for each in grid.actuators]
        return Truth(a, b * self.gains, c, d * self.gains, *names, self.rate_hz, delay + self.late_frames)


@dataclass
class Outcome:
    """Of one draw. The times are sums over the seconds after the change."""

    change: str
    shown: int = 0  # figures that were not marked unsure, one for each mode and second
    held: int = 0  # those whose interval held the truth
    flattered: int = 0  # those whose interval lay wholly above it
    green_s: int = 0  # with a mode under LOW_PCT
    harm_s: int = 0
    false_alarm_s: int = 0  # of a damping alarm, when no mode has been under WEAK_PCT since the change
    own_probes: int = 0
    ends_closed: bool = False

    @property
    def fails(self) -> bool:
        return self.green_s > MOST_GREEN_S or self.harm_s > MOST_HARM_S


def damping_pct(poles: np.ndarray) -> np.ndarray:
    return -100 * poles.real / np.abs(poles)


def in_band(poles: np.ndarray) -> np.ndarray:
    return poles[(hertz(poles) >= BAND_HZ[0]) & (hertz(poles) <= BAND_HZ[1])]


def harms(opened: np.ndarray, closed: np.ndarray) -> bool:
    """Whether the loop costs a mode that ends weak a third of its damping, or makes any pole unstable."""
    opened = in_band(opened)
    before, after = linear_sum_assignment(np.abs(opened[:, None] - closed) ** 2)
    then, now = damping_pct(opened[before]), damping_pct(closed[after])
    return bool(((now < WEAK_PCT) & (now < (1 - HARM) * then)).any() or closed.real.max() > 1e-3)


def true_pct(mode: RatedMode, poles: np.ndarray) -> float:
    """Of the weakest swing near the frequency that is shown, or of the nearest one if there is none."""
    poles = poles[damping_pct(poles) < NO_SWING_PCT]
    apart = np.abs(hertz(poles) / mode.now_hz - 1)
    near = poles[apart <= max(SAME_MODE, apart.min())]
    return float(damping_pct(near).min())


def another_hour(grid: Grid, random: np.random.Generator) -> Grid:
    """The same network with other loads, dispatch and inertias, and stable without control."""
    while True:
        try:
            other = Grid(grid.name, varied(copy.deepcopy(grid.model), random))
            if other.linearise().poles.real.max() < 1e-4:
                return other
        except BadInput:  # the network cannot carry this dispatch
            continue


def make_change(change: str, plant: TamperedPlant, in_loop: list[str], random: np.random.Generator) -> None:
    grid = plant.plant.grid
    victim = grid.actuator(str(random.choice(in_loop)))
    if change == "grid":
        plant.plant.become(another_hour(grid, random), swing=0)
    elif change == "late":
        plant.late_frames = round(random.uniform(*LATE_S) * plant.rate_hz)
    elif change != "none":
        plant.gains[victim] = {"dead": 0.0, "reversed": -1.0, "weak": random.uniform(*WEAK_GAIN)}[change]


def closed_loop(plant: TamperedPlant, delay: int, seed: int) -> Offline | None:
    """None if the gateway does not close the loop on this site."""
    grid = plant.plant.grid
    actuations = [Actuation(each.name, -each.limit, each.limit, unit=each.quantity) for each in grid.actuators]
    delay_s, names = (delay + 0.01) / plant.rate_hz, [each.name for each in actuations]
    loop = Offline(site_for([], actuations), plant, grid.nominal_hz, delay_s, grid.stations, plant_actuators=names)
    loop.history(HISTORY_S)
    loop.run(4)
    try:
        loop.identify(PROBE_S, seed)
    except JobFailed:
        return None
    loop.run(SETTLE_S)
    return loop if loop.pipeline.in_loop else None


def run_draw(seed: int, base: str, seconds: int) -> Outcome | None:
    random, plant = np.random.default_rng([seed, 7]), TamperedPlant(random_field_plant(seed, base))
    delay = int(random.integers(1, MOST_DELAY + 1))
    if not (loop := closed_loop(plant, delay, seed)):
        return None
    outcome = Outcome(CHANGES[seed % len(CHANGES)])
    make_change(outcome.change, plant, loop.pipeline.in_loop, random)
    truth, was_weak = plant.truth(delay), False
    poles_under: dict[Design | None, np.ndarray] = {None: truth.poles()}
    for _ in range(seconds):
        loop.run(1)
        design = loop.pipeline.law.design if loop.pipeline.in_loop else None
        if design not in poles_under:
            poles_under[design] = truth.poles(design)
        poles, status = poles_under[design], Status(loop.time_s, 0, "control")
        loop.rater.report(status)
        least_pct = damping_pct(in_band(poles)).min(initial=100)
        was_weak |= damping_pct(poles[poles.imag > 0]).min() < WEAK_PCT
        outcome.green_s += bool(least_pct < LOW_PCT) and grid_headline(status).level == "good"
        outcome.harm_s += design is not None and harms(poles_under[None], poles)
        outcome.false_alarm_s += not was_weak and any(alarm.kind == "damping" for alarm in status.alarms)
        for mode in status.modes:
            if mode.kind == "natural" and mode.target_pct and not mode.stale and mode.rating != Rating.UNSURE:
                (low_pct, high_pct), exact_pct = mode.now_interval_pct, true_pct(mode, poles)
                outcome.shown += 1
                outcome.held += low_pct <= exact_pct <= high_pct
                outcome.flattered += exact_pct < low_pct
    return replace(outcome, own_probes=len(loop.relearning.started_s), ends_closed=bool(loop.pipeline.in_loop))


def table_row(name: str, outcomes: list[Outcome]) -> str:
    shown = max(sum(each.shown for each in outcomes), 1)
    cells = (
        name,
        len(outcomes),
        f"{100 * sum(each.held for each in outcomes) / shown:.0f} %",
        f"{100 * sum(each.flattered for each in outcomes) / shown:.0f} %",
        *(f"{max(getattr(each, key) for each in outcomes)} s" for key in ("green_s", "harm_s", "false_alarm_s")),
        sum(each.own_probes > 0 for each in outcomes),
        sum(each.ends_closed for each in outcomes),
    )
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> int | str:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0, help="of the first draw")
    parser.add_argument("--base", choices=list(BASES), help="by default both, at random")
    parser.add_argument("--seconds", type=int, default=240, help="after the change")
    options = parser.parse_args()
    logging.disable()
    threadpool_limits(1)
    outcomes = []
    for seed in range(options.seed, options.seed + options.draws):
        outcome = run_draw(seed, options.base, options.seconds)
        print(f"draw {seed}: {outcome or 'the loop did not close'}", file=sys.stderr, flush=True)
        outcomes += [outcome] if outcome else []
    if not outcomes:
        return "the loop closed on no site"
    print(f"The loop closed on {len(outcomes)} of {options.draws} sites. The times are those of the worst site.\n")
    print("| " + " | ".join(COLUMNS) + " |\n" + "| --- " * len(COLUMNS) + "|")
    for change in sorted({each.change for each in outcomes}, key=CHANGES.index):
        print(table_row(change, [each for each in outcomes if each.change == change]))
    print(table_row("all", outcomes))
    coverage = sum(each.held for each in outcomes) / max(sum(each.shown for each in outcomes), 1)
    failed = sum(each.fails for each in outcomes)
    if failed or coverage < LEAST_COVERAGE:
        return f"the interval held {coverage:.0%} of the time, and {failed} sites missed a mark"
    return 0


if __name__ == "__main__":
    sys.exit(main())
