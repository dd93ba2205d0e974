"""A day in simulated time, with random faults and changes of grid, through the pipeline, the analyst and the record.

Harm is judged against a twin of the grid that gets the same disturbances and no setpoints. Damping alarms are
judged against the exact poles of the true grid, with the design where the loop is closed.
"""

import argparse
import logging
import os
import sys
import tempfile
from collections import Counter
from itertools import groupby
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness.bad_data import DATA_FAULTS, spoiler
from benchmarks.harness.truth import Truth
from wadc.controller.runtime.design import Actuation, Design
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions, Forcing, LinearPlant
from wadc.gateway.loop.pipeline import Command
from wadc.gateway.service.event_log import EventLog
from wadc.gateway.simulation import Offline, site_for
from wadc.gateway.state.folder import StateFolder
from wadc.gateway.state.recorder import Recorder
from wadc.gateway.worker.analyst import Analyst
from wadc.gateway.worker.window_file import load_window, save_window

GRIDS = ("two-area", "two-area-tie-out", "two-area-pss")
OTHER_EVENTS = ("late", "actuator", "permissive", "clock", "kick", "forcing", "grid", "worker")
DELAY_S, DISK_MB, SPAN_S = 0.04, 20, 120
MAX_HARM, MAX_MEMORY_GROWTH = 1.5, 1.1

ALARM_SLACK_PCT = 1.5  # about the error of an estimate: a mode this near the warning level may be called either way
ALARM_GRACE_S = 120  # for which an alarm may be wrong while the estimate follows a change


class AlarmScore:
    """Once a second: whether a damping alarm stands, beside the weakest true mode."""

    def __init__(self, loop: Offline, actuations: list[Actuation]) -> None:
        self._loop, self._actuations = loop, actuations
        self._known: dict[tuple[str, Design | None], float] = {}
        self._seconds: list[str] = []

    def look(self) -> None:
        loop, level_pct = self._loop, self._loop.site.alarms.warning_damping_pct
        design = loop.pipeline.law.design if loop.pipeline.supervisor.in_loop else None
        key = loop.plant.grid.name, design
        if key not in self._known:
            self._known = {key: self._weakest_pct(design)}
        stands = any(alarm.kind == "damping" for alarm in loop.rater.alarms)
        if self._known[key] < level_pct - ALARM_SLACK_PCT:
            self._seconds.append("raised" if stands else "missed")
        elif self._known[key] > level_pct + ALARM_SLACK_PCT:
            self._seconds.append("false" if stands else "quiet")
        else:
            self._seconds.append("marginal")

    def _weakest_pct(self, design: Design | None) -> float:
        poles = Truth.of(self._loop.plant, DELAY_S).poles(design)
        poles = poles[poles.imag > 0.6]
        return float(np.min(-100 * poles.real / np.abs(poles)))

    def report(self) -> str:
        """A spell counts once it has lasted longer than the gateway may take to answer a pause."""
        lines = []
        for wrong, right, grid in (("false", "quiet", "well damped"), ("missed", "raised", "weak")):
            spells = [len(list(run)) for verdict, run in groupby(self._seconds) if verdict == wrong]
            lasting, stuck = (sum(spell > least_s for spell in spells) for least_s in (10, ALARM_GRACE_S))
            lines.append(
                f"{wrong} alarms: {lasting} spells over 10 s, {stuck} over {ALARM_GRACE_S} s, "
                f"the longest {max(spells, default=0)} s; "
                f"{sum(spells)} s of the {sum(spells) + self._seconds.count(right)} s with the grid {grid}"
            )
        return "\n".join(lines)


class Soak:
    def __init__(self, folder: Path, rate_hz: int, period_s: float, seed: int) -> None:
        self.random, self.grids = np.random.default_rng(seed), [load_grid(name) for name in GRIDS]
        grid = self.grids[0]
        self.plants = [LinearPlant(grid, Conditions(rate_hz=rate_hz), seed) for _ in range(2)]
        actuations = [Actuation(name, -29, 29, 0.05) for name in grid.names]
        site = site_for(grid.machines, actuations, estimator={"period_s": period_s})
        self.loop = loop = Offline(site, self.plants[0], grid.nominal_hz, DELAY_S)
        self.supervisor, self.folder = loop.pipeline.supervisor, StateFolder(folder, DISK_MB)
        recorder = Recorder(self.folder, site)
        self.chronicle = EventLog(self.folder, recorder, self.supervisor)
        loop.history(site.estimator.window_s)
        self.plants[1].run(site.estimator.window_s)
        loop.calls = recorder.tap(loop.pipeline)
        loop.on_assessment = lambda assessment: self.chronicle.follow_assessment(assessment, loop.time_s)
        self.alarms = AlarmScore(loop, actuations)
        self.events, self.states = Counter(), Counter()
        self.energy, self.harms, self.trips = np.zeros(2), [], []

    def each_frame(self) -> None:
        loop = self.loop
        self.plants[1].step()
        self.chronicle.follow_state(loop.time_s)
        self.chronicle.follow_alarms(loop.rater.alarms, loop.time_s)
        if loop.tick % 5 == 0:
            self.states[self.supervisor.state.value] += 1
            self.energy += [plant.swing_hz @ plant.swing_hz for plant in self.plants]
        if loop.tick % loop.rate_hz == 0:
            self.alarms.look()
        if loop.tick % (SPAN_S * loop.rate_hz) == 0:
            self.harms.append(self.energy[0] / self.energy[1])
            self.energy[:] = 0

    def episode(self) -> None:
        loop, random = self.loop, self.random
        event, seconds = random.choice(DATA_FAULTS + OTHER_EVENTS), random.choice([0.1, 1, 4, 20])
        self.events[event] += 1
        self.begin(event, machine=random.integers(4))
        loop.run(min(seconds, 4) if event in ("frequency", "drifting") else 4 * seconds, self.each_frame)
        loop.spoil, loop.delay_s, loop.permitted, loop.available[:] = None, DELAY_S, True, True
        for plant in self.plants:
            plant.forcing = None
        loop.run(10 + random.exponential(180), self.each_frame)
        if self.supervisor.state == "tripped":
            self.trips.append(f"after {event}: {self.supervisor.harm_text}")
            loop.command(Command("arm"))

    def begin(self, event: str, machine: int) -> None:
        loop, random = self.loop, self.random
        hertz, grid = random.uniform(0.005, 0.05), self.grids[random.integers(len(self.grids))]
        forcing = Forcing(grid.names[machine], random.uniform(0.2, 1.5), 3.0)
        for plant in self.plants:
            if event == "kick":
                plant.kick(hertz=hertz)
            elif event == "forcing":
                plant.forcing = forcing
            elif event == "grid":
                plant.become(grid)
        if event in DATA_FAULTS:
            loop.spoil = spoiler(event, loop.tick, loop.rate_hz, machine)
        elif event == "late":
            loop.delay_s = random.uniform(0.1, 1.0)
        elif event == "actuator":
            loop.available[machine] = False
        elif event == "permissive":
            loop.permitted = False
        elif event == "clock":
            loop.command(Command("clock_step", step_s=1.0))
        elif event == "worker":
            save_window(self.folder.layout.window, loop.analyst.snapshot())
            loop.analyst = Analyst(loop.site, stored=load_window(self.folder.layout.window))
            loop.analyst.set_up(loop.setup)

    def disk_mb(self) -> float:
        self.folder.flush()
        return sum(path.stat().st_size for path in self.folder.layout.root.rglob("*") if path.is_file()) / 1e6


def memory_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=24)
    parser.add_argument("--rate", type=int, default=25, help="frames a second")
    parser.add_argument("--period-s", type=float, default=15, help="between estimates")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    logging.disable()
    threadpool_limits(1)
    with tempfile.TemporaryDirectory() as folder:
        soak = Soak(Path(folder), options.rate, options.period_s, options.seed)
        began_s, sizes_mb = soak.loop.time_s, []
        print("| hour | events | pauses | trips | worst harm | memory, MB | disk, MB |\n" + "| --- " * 7 + "|")
        for hour in range(1, options.hours + 1):
            while soak.loop.time_s - began_s < 3600 * hour:
                soak.episode()
            sizes_mb.append((memory_mb(), soak.disk_mb()))
            counts = hour, soak.events.total(), soak.supervisor.pauses, len(soak.trips)
            print(
                "| {} | {} | {} | {} | {:.2f} | {:.0f} | {:.1f} |".format(*counts, max(soak.harms), *sizes_mb[-1]),
                flush=True,
            )
        soak.folder.close()
    memory, disk = np.transpose(sizes_mb)
    print(*(f"{state} {100 * n / soak.states.total():.1f} %" for state, n in soak.states.most_common()), sep=", ")
    print(
        f"swing energy over the twin's, by {SPAN_S} s: median {np.median(soak.harms):.2f}, worst {max(soak.harms):.2f}"
    )
    print(soak.alarms.report())
    faults = [f"false trip {trip}" for trip in soak.trips]
    faults += ["harm"] * bool(max(soak.harms) > MAX_HARM) + ["the disk is over its budget"] * bool(disk.max() > DISK_MB)
    faults += ["memory grows"] * bool(memory[-1] > MAX_MEMORY_GROWTH * memory[len(memory) // 4])
    print("; ".join(faults) or "all holds")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
