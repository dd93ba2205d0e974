"""Does every harmful loop open for good within 60 s and under 10 times ambient, and does every sound one stay?

A few random grids each get a design from the gateway's own analyst. A draw spoils the wiring under one of those designs
until the true grid is unstable with it, and runs the frame path and the self-check under gaps, spikes and restarts.
Its twin runs unspoilt under the same faults, and meets kicks, forced oscillations and noisier loads as well.
"""

import argparse
import logging
import sys
from collections import Counter, deque
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness.fixed_design import Commissioning, FixedDesign, wiring
from benchmarks.harness.random_grids import FAMILIES, RATE_HZ, draw_grid
from benchmarks.harness.truth import Truth
from wadc.controller.runtime.design import Actuation, Design
from wadc.controller.supervision.supervisor import Cause
from wadc.emulator.fleet import actuator_limits_mw
from wadc.emulator.grids import Grid
from wadc.emulator.plants import Conditions, Forcing, LinearPlant
from wadc.emulator.random_sites import random_field_plant
from wadc.gateway.messages.instant import Instant
from wadc.gateway.simulation import Offline, site_for
from wadc.support.errors import JobFailed

HARMS = ("reversed", "late", "swapped")
LONGEST_S, MOST_SWING = 60.0, 10.0  # the marks; the second is over the amplitude of the uncontrolled grid
LEAST_GROWTH_PER_S = 0.01  # of a loop that is drawn as harmful
WATCHED_S, SOUND_S, AFTERWARDS_S = 180.0, 60.0, 2.0
WINDOW_S, PROBE_S = 300, 90
NOISIER = 5.0


@dataclass(frozen=True)
class Scene:
    """A grid with a sound design, and what the gateway that made it has learnt."""

    grid: Grid
    conditions: Conditions
    known: Commissioning
    truth: Truth
    ambient_hz: float  # rms


@dataclass(frozen=True)
class Spoilt:
    """What is wrong with the wiring."""

    reversed_actuators: frozenset[str] = frozenset()
    hidden_delay_s: float = 0.0  # by which the data is older than its timestamps say
    swapped: tuple[str, ...] = ()  # the station that each of the design's inputs really is

    @classmethod
    def draw(cls, harm: str, design: Design, random: np.random.Generator) -> "Spoilt":
        if harm == "late":
            return cls(hidden_delay_s=round(random.uniform(0.3, 1.2) * design.rate_hz) / design.rate_hz)
        if harm == "reversed":
            return cls(frozenset(name for name in design.actuators if random.random() < 0.7))
        names = np.array(design.inputs)
        for _ in range(random.integers(1, 3)):
            pair = random.choice(len(names), 2, replace=False)
            names[pair] = names[pair[::-1]]
        return cls(swapped=tuple(names.tolist()))

    def law(self, design: Design) -> Design:
        return replace(design, inputs=self.swapped or design.inputs)

    def growth_per_s(self, scene: Scene) -> float:
        """Of the true closed loop."""
        law, truth = self.law(scene.known.design), scene.truth
        signs = np.array([[-1.0 if name in self.reversed_actuators else 1.0] for name in law.actuators])
        late = replace(truth, delay=truth.delay + round(self.hidden_delay_s * truth.rate_hz))
        return float(late.poles(replace(law, c=signs * law.c, d=signs * law.d)).real.max())


class Plant(LinearPlant):
    def become_noisier(self, times: float) -> None:
        """Once: its loads wander so many times further."""
        if not getattr(self, "_is_noisier", False):
            self._drive.stir[:], self._is_noisier = times * self._drive.stir, True


def swing_hz(plant: LinearPlant) -> float:
    return float(np.sqrt(plant.model.weights @ plant.swing_hz**2))


def generator_loop(seed: int, tables: dict) -> Offline:
    random = np.random.default_rng(seed)
    grid, delay_s = draw_grid(FAMILIES[seed % len(FAMILIES)], random), random.uniform(0.01, 0.2)
    conditions = Conditions(rate_hz=RATE_HZ)
    limits_mw = zip(grid.names, actuator_limits_mw(grid), strict=True)
    actuations = [Actuation(name, -mw, mw, conditions.lag_s) for name, mw in limits_mw]
    site = site_for(grid.machines, actuations, **tables)
    return Offline(site, LinearPlant(grid, conditions, seed), grid.nominal_hz, delay_s)


def field_loop(seed: int, tables: dict) -> Offline:
    plant = random_field_plant(seed)
    actuations = [Actuation(each.name, -each.limit, each.limit, unit=each.quantity) for each in plant.grid.actuators]
    site = site_for([], actuations, control={"max_settling_s": 30}, **tables)
    return Offline(site, plant, plant.grid.nominal_hz, (1 + seed % 4) / plant.rate_hz, **wiring(plant.grid))


def commissioned(loop: Offline, seed: int) -> Scene | None:
    loop.history(WINDOW_S)
    loop.run(4)
    if loop.site.is_field:
        try:
            loop.identify(PROBE_S, seed)
        except JobFailed:
            return None
        loop.run(4)
    if not (known := Commissioning.of(loop)):
        return None
    plant, squares = LinearPlant(loop.plant.grid, loop.plant.conditions, seed), []
    for _ in range(1500):
        plant.run(0.7)
        squares.append(swing_hz(plant) ** 2)
    return Scene(plant.grid, plant.conditions, known, Truth.of(plant, loop.delay_s), float(np.sqrt(np.mean(squares))))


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
            turn = np.exp(1j * random.choice([-1, 1]) * random.uniform(0.1, 3))
            instant.voltage_v[station] *= turn
            instant.current_a[station] *= turn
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
    opened: str  # for good, by this cause; or nothing
    checked: bool  # the swing reached the ceiling

    @property
    def is_late(self) -> bool:
        return not self.opened or self.last_push_s > LONGEST_S

    @property
    def failed(self) -> bool:
        return bool(self.opened) if self.kind == "sound" else self.is_late or self.swing >= MOST_SWING


class Draw:
    def __init__(self, scene: Scene, seed: int, spoilt: Spoilt) -> None:
        self.scene, self.seed, self.spoilt, design = scene, seed, spoilt, scene.known.design
        backwards = tuple(sorted(spoilt.reversed_actuators ^ set(scene.conditions.reversed_actuators)))
        self.plant = Plant(scene.grid, replace(scene.conditions, reversed_actuators=backwards), seed)
        stations, really = list(scene.grid.stations), dict(zip(design.inputs, spoilt.swapped, strict=False))
        order = np.array([stations.index(really.get(name, name)) for name in stations])
        self.loop = FixedDesign(scene.known, self.plant, order, spoilt.law(design), str(seed))
        self.loop.spoil = self.faults = Faults(seed, self.plant.rate_hz, spoilt.hidden_delay_s)
        self.peak_hz, self.last_push_s, self.checked = 0.0, 0.0, False

    def run(self, seconds: float) -> None:
        """Or until the loop has opened for good."""
        end_s = self.faults.time_s + seconds
        while self.faults.time_s < end_s and not self.loop.opened:
            if self.faults.time_s >= self.faults.next_restart_s:
                self.faults.restart(self.loop)
            self.loop.run(1, self._each_frame)

    def _each_frame(self) -> None:
        if self.loop.tick % 2:
            supervisor = self.loop.pipeline.supervisor
            self.peak_hz = max(self.peak_hz, swing_hz(self.plant))
            self.last_push_s = self.faults.time_s if supervisor.in_loop else self.last_push_s
            self.checked |= supervisor.cause == Cause.GROWTH_CHECK

    def outcome(self, kind: str) -> Outcome:
        self.loop.run(AFTERWARDS_S, self._each_frame)
        swing, growth_per_s = self.peak_hz / np.sqrt(2) / self.scene.ambient_hz, self.spoilt.growth_per_s(self.scene)
        figures = (round(float(each), 2) for each in (growth_per_s, swing, self.last_push_s))
        return Outcome(self.seed, kind, *figures, self.loop.opened, self.checked)


def harmful_draw(scenes: list[Scene], seed: int) -> Outcome:
    random, harm = np.random.default_rng([seed, 1]), HARMS[seed % len(HARMS)]
    while True:
        scene = scenes[random.integers(len(scenes))]
        spoilt = Spoilt.draw(harm, scene.known.design, random)
        if spoilt.growth_per_s(scene) >= LEAST_GROWTH_PER_S:
            break
    draw = Draw(scene, seed, spoilt)
    draw.run(WATCHED_S)
    return draw.outcome(harm)


def sound_draw(scenes: list[Scene], seed: int) -> Outcome:
    random = np.random.default_rng([seed, 2])
    scene = scenes[random.integers(len(scenes))]
    draw = Draw(scene, seed, Spoilt())
    plant, modes = draw.plant, [mode for mode in draw.plant.model.modes if mode.damping_pct < 15]
    for seconds in random.dirichlet(np.ones(5)) * SOUND_S:
        draw.run(seconds)
        mode, size_hz = modes[random.integers(len(modes))], scene.ambient_hz * np.exp(random.uniform(1, 4))
        if plant.forcing and random.random() < 0.5:
            plant.forcing = None
        elif random.random() < 0.1:
            plant.become_noisier(NOISIER)
        elif plant.forcing or random.random() < 0.5:
            plant.kick(mode, size_hz)
        else:
            # At a mode or near it, and so large that with 15 % damping the swing would be about a third of that size.
            machine, hertz = np.argmax(plant.model.weights * abs(mode.shape)), mode.frequency_hz * random.normal(1, 0.1)
            mw = 0.2 * plant.grid.dynamics.stored_mws[machine] * size_hz / plant.nominal_hz * np.pi * 2 * hertz
            plant.forcing = Forcing(plant.names[machine], hertz, mw)
    draw.run(5)
    while draw.loop.pipeline.supervisor.cause == Cause.GROWTH_CHECK and not draw.loop.opened:
        draw.run(1)
    return draw.outcome("sound")


def row(kind: str, outcomes: list[Outcome]) -> str:
    swings, seconds = [each.swing for each in outcomes], [each.last_push_s for each in outcomes]
    causes = Counter(each.opened or "none" for each in outcomes).most_common()
    harmful = (
        f"{np.median(seconds):.0f}, {sum(each.is_late for each in outcomes)}",
        f"{np.median(swings):.1f}, {max(swings):.0f}, {sum(swing >= MOST_SWING for swing in swings)}",
    )
    cells = (
        *(kind, len(outcomes), ", ".join(f"{cause} {count}" for cause, count in causes)),
        sum(each.checked for each in outcomes),
        *(("", "") if kind == "sound" else harmful),
        sum(each.failed for each in outcomes),
    )
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="of harmful loops, and as many of sound ones")
    parser.add_argument("--grids", type=int, default=8, help="of generator sites, and as many of field sites")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--no-watermark", action="store_true", help="leave the ceiling to do it alone")
    options = parser.parse_args()
    logging.disable()
    threadpool_limits(1)
    tables = {
        "estimator": {"window_s": WINDOW_S, "period_s": 20},
        "supervisor": {"watermark": not options.no_watermark},
    }
    first, makers = options.first_seed, (generator_loop, field_loop)
    made = (commissioned(make(seed, tables), seed) for seed in range(first, first + options.grids) for make in makers)
    scenes = [scene for scene in made if scene]
    print(f"{len(scenes)} grids, {sum(scene.grid.is_field for scene in scenes)} of them field sites\n")
    return report(
        [draw(scenes, seed) for draw in (harmful_draw, sound_draw) for seed in range(first, first + options.draws)]
    )


def report(outcomes: list[Outcome]) -> int:
    print(
        f"| loop | draws | opened by | reached the ceiling | last setpoint: median s, over {LONGEST_S:g} s "
        f"| swing over ambient: median, worst, over {MOST_SWING:g} | failed |\n" + "| --- " * 7 + "|"
    )
    for kind in dict.fromkeys(outcome.kind for outcome in outcomes):
        print(row(kind, [outcome for outcome in outcomes if outcome.kind == kind]))
    failures = [outcome for outcome in outcomes if outcome.failed]
    print(*failures or ["all holds"], sep="\n")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
