"""Does every harmful loop open for good before its swing is 30 times ambient, and does no sound loop ever trip?

A few random grids each get a design from the gateway's own analyst. A draw spoils one of those designs until the true
grid is unstable with it, and runs it through the pipeline under gaps, spikes and restarts. Its twin runs the design
unspoilt under the same faults, and meets kicks and forced oscillations that come and go as well.
"""

import argparse
import logging
import sys
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness.random_grids import FAMILIES, RATE_HZ, draw_grid
from benchmarks.harness.truth import Truth
from tests.gateway.loop.closed import FixedDesign
from tests.gateway.loop.faults import turn
from wadc.controller.runtime.design import Actuation, Design
from wadc.emulator.fleet import actuator_limits_mw
from wadc.emulator.grids import Grid
from wadc.emulator.plants import Conditions, Forcing, LinearPlant
from wadc.emulator.random_sites import random_field_plant
from wadc.gateway.loop.pipeline import Command
from wadc.gateway.messages.instant import Instant
from wadc.gateway.simulation import Offline, site_for
from wadc.site import Site
from wadc.support.checkpoint import Arrays
from wadc.support.errors import JobFailed

HARMS = ("reversed", "late", "swapped")
MOST_SWING = 30.0  # over the amplitude of the uncontrolled grid
LEAST_GROWTH_PER_S = 0.01  # of a loop that is drawn as harmful
MARGINAL_PER_S = 0.05  # with slower growth the pauses may leave it stable, and then only the swing's bound is asked
LONGEST_S, SOUND_S, AFTERWARDS_S = 400.0, 60.0, 5.0
WINDOW_S, PROBE_S = 300, 90


@dataclass(frozen=True)
class Scene:
    """A grid with a sound design, and the gateway that has watched it for one window."""

    grid: Grid
    conditions: Conditions
    site: Site
    delay_s: float
    design: Design
    memory: Arrays
    following: Command  # the lags that a probe has measured
    ambient_hz: float  # rms
    growth_per_s: Callable[[Design, float], float]  # of the true closed loop, with a design and a hidden delay


def swing_hz(plant: LinearPlant) -> float:
    return float(np.sqrt(plant.model.weights @ plant.swing_hz**2))


def generator_scene(seed: int) -> Scene | None:
    random = np.random.default_rng(seed)
    grid, delay_s = draw_grid(FAMILIES[seed % len(FAMILIES)], random), random.uniform(0.01, 0.2)
    conditions = Conditions(rate_hz=RATE_HZ)
    limits_mw = zip(grid.names, actuator_limits_mw(grid), strict=True)
    actuations = [Actuation(name, -mw, mw, conditions.lag_s) for name, mw in limits_mw]
    site = site_for(grid.machines, actuations, estimator={"window_s": WINDOW_S, "period_s": 20})
    loop = Offline(site, LinearPlant(grid, conditions, seed), grid.nominal_hz, delay_s)
    loop.history(WINDOW_S)
    loop.run(4)
    if not (design := loop.assessment.design):
        return None

    def growth_per_s(spoilt: Design, hidden_delay_s: float) -> float:
        return float(Truth.of(loop.plant, delay_s + hidden_delay_s).poles(spoilt).real.max())

    ambient_hz = ambient_of(LinearPlant(grid, conditions, seed))
    return Scene(grid, conditions, site, delay_s, design, *learnt(loop), ambient_hz, growth_per_s)


def field_scene(seed: int) -> Scene | None:
    plant, delay = random_field_plant(seed), 1 + seed % 4
    grid, delay_s = plant.grid, delay / plant.rate_hz
    actuations = [Actuation(each.name, -each.limit, each.limit, unit=each.quantity) for each in grid.actuators]
    site = site_for([], actuations, estimator={"window_s": WINDOW_S, "period_s": 20}, control={"max_settling_s": 30})
    loop = Offline(site, plant, grid.nominal_hz, delay_s, **wiring(grid))
    loop.history(WINDOW_S)
    loop.run(4)
    try:
        loop.identify(PROBE_S, seed)
    except JobFailed:
        return None
    loop.run(4)
    if not (design := loop.assessment.design):
        return None
    truth = Truth(*plant.sampled(), list(grid.stations), loop.pipeline.actuator_names, plant.rate_hz, delay)

    def growth_per_s(spoilt: Design, hidden_delay_s: float) -> float:
        return float(replace(truth, delay=delay + round(hidden_delay_s * plant.rate_hz)).poles(spoilt).real.max())

    ambient_hz = ambient_of(LinearPlant(grid, plant.conditions, seed))
    return Scene(grid, plant.conditions, site, delay_s, design, *learnt(loop), ambient_hz, growth_per_s)


def learnt(loop: Offline) -> tuple[Arrays, Command]:
    return loop.pipeline.memory(), Command.following(loop.analyst.commissioned.identified)


def wiring(grid: Grid) -> dict:
    return {"plant_names": grid.stations, "plant_actuators": [each.name for each in grid.actuators]}


def ambient_of(plant: LinearPlant) -> float:
    squares = []
    for _ in range(1500):
        plant.run(0.7)
        squares.append(swing_hz(plant) ** 2)
    return float(np.sqrt(np.mean(squares)))


def spoilt(scene: Scene, harm: str, random: np.random.Generator) -> tuple[Design, float]:
    """The design as the wiring makes it act, and by how much the data is older than its timestamps say."""
    design = scene.design
    if harm == "late":
        return design, round(random.uniform(0.3, 1.2) * scene.conditions.rate_hz) / scene.conditions.rate_hz
    if harm == "reversed":
        signs = np.where(random.random((len(design.actuators), 1)) < 0.7, -1.0, 1.0)
        return replace(design, c=signs * design.c, d=signs * design.d), 0.0
    order = np.arange(len(design.inputs))
    for _ in range(random.integers(1, 3)):
        pair = random.choice(len(order), 2, replace=False)
        order[pair] = order[pair[::-1]]
    return replace(design, b=design.b[:, order], d=design.d[:, order]), 0.0


class Faults:
    """Gaps, regular or at random, spikes in single angles, and restarts. Each is in half the draws."""

    def __init__(self, seed: int, rate_hz: float, hidden_delay_s: float) -> None:
        self._random = random = np.random.default_rng(seed)
        gaps, spikes, restarts, self._regular = random.random(4) < 0.5
        self._rate_hz, self._gap_s = rate_hz, random.uniform(0.1, 1.5)
        self._gap_every_s = random.uniform(5 if self._regular else 15, 30) if gaps else np.inf
        self._spike_share = spikes * random.uniform(0.002, 0.05)
        self._restart_every_s = random.uniform(15, 60) if restarts else np.inf
        self._next_gap_s, self.next_restart_s = random.random(2) * [self._gap_every_s, self._restart_every_s]
        self._frames, self._silent_until_s = 0, 0.0
        self._older: deque[np.ndarray] = deque(maxlen=round(hidden_delay_s * rate_hz) + 1)

    def __call__(self, instant: Instant) -> Instant | None:
        random, self._frames = self._random, self._frames + 1
        self._older.append(instant.values)
        instant.values = self._older[0].copy()
        if self.time_s >= self._next_gap_s:
            self._silent_until_s = max(self._silent_until_s, self.time_s + self._gap_s)
            self._next_gap_s += self._gap_every_s * (1 if self._regular else random.exponential())
        if random.random() < self._spike_share:
            station = random.integers(len(instant.values))
            turn(instant, random.choice([-1, 1]) * random.uniform(0.1, 3), slice(station, station + 1))
        return None if self.time_s < self._silent_until_s else instant

    @property
    def time_s(self) -> float:
        return self._frames / self._rate_hz

    def restart(self, loop: FixedDesign) -> None:
        self._silent_until_s = self.time_s + self._random.uniform(2, 8)
        self.next_restart_s = self._silent_until_s + self._restart_every_s * self._random.uniform(0.3, 1.7)
        loop.restart()


@dataclass(frozen=True)
class Outcome:
    seed: int
    kind: str
    growth_per_s: float
    swing: float  # the largest, over ambient
    last_push_s: float
    ending: str  # the cause of a trip, "held off", or nothing
    checks: int

    @property
    def failed(self) -> bool:
        if self.kind == "sound":
            return self.ending not in ("", "held off")
        return self.swing >= MOST_SWING or (not self.ending and self.growth_per_s >= MARGINAL_PER_S)


class Draw:
    def __init__(self, scene: Scene, seed: int, design: Design, hidden_delay_s: float = 0.0) -> None:
        self.scene, self.seed = scene, seed
        self.plant = LinearPlant(scene.grid, scene.conditions, seed)
        self.loop = FixedDesign(scene.site, self.plant, design, scene.delay_s, scene.memory, **wiring(scene.grid))
        self.loop.command(scene.following)
        self.loop.spoil = self.faults = Faults(seed, self.plant.rate_hz, hidden_delay_s)
        self.peak_hz = self.last_push_s = 0.0
        self.checks, self._checking = 0, False

    def run(self, seconds: float) -> None:
        end_s = self.faults.time_s + seconds
        while self.faults.time_s < end_s:
            self.loop.run(1, self._each_frame)
            if self.faults.time_s >= self.faults.next_restart_s:
                self.faults.restart(self.loop)
                self.loop.command(self.scene.following)

    def _each_frame(self) -> None:
        if self.loop.tick % 2:
            supervisor = self.loop.supervisor
            self.peak_hz = max(self.peak_hz, swing_hz(self.plant))
            self.last_push_s = self.faults.time_s if supervisor.in_loop else self.last_push_s
            checking = supervisor.cause == "growth_check"
            self.checks, self._checking = self.checks + (checking > self._checking), checking

    @property
    def ending(self) -> str:
        if self.loop.supervisor.harm:
            return self.loop.first_trip
        return "held off" if self.faults.time_s - self.last_push_s > 90 else ""

    def outcome(self, kind: str, growth_per_s: float) -> Outcome:
        swing = self.peak_hz / np.sqrt(2) / self.scene.ambient_hz
        return Outcome(self.seed, kind, growth_per_s, swing, self.last_push_s, self.ending, self.checks)


def harmful_draw(scenes: list[Scene], seed: int) -> Outcome:
    random, harm = np.random.default_rng([seed, 1]), HARMS[seed % len(HARMS)]
    growth_per_s = 0.0
    while growth_per_s < LEAST_GROWTH_PER_S:
        scene = scenes[random.integers(len(scenes))]
        design, hidden_delay_s = spoilt(scene, harm, random)
        growth_per_s = scene.growth_per_s(design, hidden_delay_s)
    draw = Draw(scene, seed, design, hidden_delay_s)
    while not draw.ending and draw.faults.time_s < LONGEST_S:
        draw.run(1)
    draw.run(AFTERWARDS_S)
    return draw.outcome(harm, growth_per_s)


def sound_draw(scenes: list[Scene], seed: int) -> Outcome:
    random = np.random.default_rng([seed, 2])
    scene = scenes[random.integers(len(scenes))]
    draw = Draw(scene, seed, scene.design)
    plant, modes = draw.plant, [mode for mode in draw.plant.model.modes if mode.damping_pct < 15]
    for seconds in random.dirichlet(np.ones(5)) * SOUND_S:
        draw.run(seconds)
        mode, size_hz = modes[random.integers(len(modes))], scene.ambient_hz * np.exp(random.uniform(1, 4))
        if plant.forcing and random.random() < 0.5:
            plant.forcing = None
            continue
        if plant.forcing or random.random() < 0.5:
            plant.kick(mode, size_hz)
            continue
        # At a mode or near it, and so large that with 15 % damping the swing would be about a third of that size.
        machine, hertz = np.argmax(plant.model.weights * abs(mode.shape)), mode.frequency_hz * random.normal(1, 0.1)
        mw = 0.2 * plant.grid.dynamics.stored_mws[machine] * size_hz / plant.nominal_hz * np.pi * 2 * hertz
        plant.forcing = Forcing(plant.names[machine], hertz, mw)
    draw.run(AFTERWARDS_S)
    while draw.loop.supervisor.cause == "growth_check":
        draw.run(1)
    return draw.outcome("sound", scene.growth_per_s(scene.design, 0.0))


def row(kind: str, outcomes: list[Outcome]) -> str:
    swings, endings = [outcome.swing for outcome in outcomes], [outcome.ending for outcome in outcomes]
    cells = (
        kind,
        len(outcomes),
        *(endings.count(ending) for ending in ("growth", "saturation", "held off", "")),
        sum(outcome.checks > 0 for outcome in outcomes),
        "" if kind == "sound" else f"{np.median(swings):.0f}, {max(swings):.0f}",
        "" if kind == "sound" else f"{np.median([outcome.last_push_s for outcome in outcomes]):.0f}",
        sum(outcome.failed for outcome in outcomes),
    )
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="of harmful loops, and as many of sound ones")
    parser.add_argument("--grids", type=int, default=8, help="of generator sites, and as many of field sites")
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    logging.disable()
    threadpool_limits(1)
    first = options.first_seed
    makers = (generator_scene, field_scene)
    scenes = [scene for seed in range(first, first + options.grids) for make in makers if (scene := make(seed))]
    print(f"{len(scenes)} grids, {sum(scene.grid.is_field for scene in scenes)} of them field sites\n")
    seeds = range(first, first + options.draws)
    outcomes = [draw(scenes, seed) for draw in (harmful_draw, sound_draw) for seed in seeds]
    print(
        "| loop | draws | tripped by growth | by saturation | held off | still closed | paused for a check "
        "| swing over ambient: median, worst | last setpoint, median s | failed |\n" + "| --- " * 10 + "|"
    )
    for kind in dict.fromkeys(outcome.kind for outcome in outcomes):
        print(row(kind, [outcome for outcome in outcomes if outcome.kind == kind]))
    failures = [outcome for outcome in outcomes if outcome.failed]
    print(*failures or ["all holds"], sep="\n")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
