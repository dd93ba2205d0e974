"""The gateway's own pipeline and analyst in simulated time, with no sockets and no second process."""

import math
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import asdict, replace
from typing import Any, Protocol

import numpy as np

from wadc.controller.runtime.design import Actuation, Design
from wadc.estimator.signals.machines import Machine
from wadc.gateway.loop.pipeline import Command, Feedback, Pipeline
from wadc.gateway.messages.assessment import Assessment
from wadc.gateway.messages.blocks import Block
from wadc.gateway.messages.commissioning import Commissioned, ProbeNews, ProbeOrder
from wadc.gateway.messages.feedback import FeedbackSignal
from wadc.gateway.messages.instant import Instant
from wadc.gateway.worker.analyst import Analyst
from wadc.gateway.worker.mode_rater import ModeRater
from wadc.gateway.worker.relearning import Relearning, Situation
from wadc.site import Site, parse_site
from wadc.support.errors import JobFailed

START_S = 1_700_000_000
READBACK_S = 0.1
FOLLOW_S = 0.5  # between two looks at a probe


class SteppedPlant(Protocol):
    @property
    def rate_hz(self) -> float: ...

    @property
    def delivered_mw(self) -> np.ndarray: ...

    def step(self, setpoint_mw: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...


def site_for(machines: Sequence[Machine], actuations: Sequence[Actuation], **tables: dict[str, Any]) -> Site:
    """An armed site with made-up addresses: with no machines, a field site.

    `tables` add to its tables, as in `estimator={"window_s": 120}`.
    """
    generators = [
        {key: value if key == "name" else float(value) for key, value in asdict(machine).items()}
        | {"station": machine.name, "voltage": "V1", "current": "I1"}
        for machine in machines
    ]
    actuators = []
    for k, each in enumerate(actuations):
        unit, generator = each.unit.lower(), each.generator or (each.name if machines else None)
        actuators.append(
            {"name": each.name, "generator": generator, "url": f"modbus://127.0.0.1:{5020 + k}"}
            | {f"limit_{unit}": float(each.maximum), f"absorb_limit_{unit}": float(-each.minimum)}
            | {"lag_s": float(each.lag_s), "dead_time_s": float(each.dead_time_s)}
            | ({f"max_ramp_{unit}_s": float(each.ramp_per_s)} if math.isfinite(each.ramp_per_s) else {})
        )
    defaults: dict[str, dict[str, Any]] = {"gateway": {"mode": "control"}, "control": {"start_armed": True}}
    settings = {name: defaults.get(name, {}) | tables.get(name, {}) for name in defaults | tables}
    source = {"name": "simulation", "url": "tcp://127.0.0.1:4712", "idcode": 1}
    return parse_site({**settings, "source": [source], "generator": generators, "actuator": actuators})


class Offline:
    """A plant in the loop. Between runs a caller may change `delay_s`, `spoil`, `available` and `permitted`.

    `plant_names` are the plant's stations and `plant_actuators` its actuators, by default the site's generators.
    """

    def __init__(
        self,
        site: Site,
        plant: SteppedPlant,
        nominal_hz: float,
        delay_s: float = 0.02,
        plant_names: Sequence[str] | None = None,
        frozen: Design | None = None,
        plant_actuators: Sequence[str] | None = None,
    ) -> None:
        self.site, self.plant, self.delay_s, self.rate_hz = site, plant, delay_s, plant.rate_hz
        self.spoil: Callable[[Instant], Instant | None] | None = None  # None from it is a lost instant
        self.available, self.permitted = np.ones(len(site.actuators), dtype=bool), True
        self.assessment, self.rater = Assessment(), ModeRater(site)
        self.on_assessment: Callable[[Assessment], None] = lambda assessment: None
        buses = [FeedbackSignal(name, "bus", True) for name in site.control.signals or plant_names or ()]
        self.pipeline = Pipeline(site, self.rate_hz, self._write, self._push, feedback=buses if site.is_field else ())
        self.setup = self.pipeline.sensing.setup(self.rate_hz, nominal_hz)
        self.analyst = Analyst(site, frozen)
        self.analyst.set_up(self.setup)
        self._pushed = self._probing = False
        self.relearning, self._wants_probe = Relearning(), ""
        self.failed_probes: list[str] = []  # why, of those that it has made unasked
        self._own_probe: Generator[ProbeNews | None] | None = None
        self.calls: Any = self.pipeline  # or a recorder's tape around it
        names = list(plant_names or self.pipeline.names)
        self._metered = np.array([names.index(name) for name in self.pipeline.names])
        inputs = list(plant_actuators or names)
        self._driven = np.array([inputs.index(each.generator or each.name) for each in site.actuators], dtype=np.int64)
        self.tick = round(START_S * self.rate_hz)
        self._arriving: deque[tuple[float, Instant]] = deque()
        self._held_mw, self._energy_mws = np.zeros(len(inputs)), np.zeros(len(inputs))
        self._now_s = self._held_s = self.time_s
        self._feedback = Feedback.healthy(len(site.actuators))

    @property
    def time_s(self) -> float:
        return self.tick / self.rate_hz

    def history(self, seconds: float) -> None:
        """Old frames, as a source sends them before it reaches the present: for estimation, never for control."""
        count = round(seconds * self.rate_hz)
        for left in range(count, 0, -1):
            instant = self._measure(np.zeros(len(self._held_mw)))
            self.calls.step(instant, self.time_s + self.delay_s + left / self.rate_hz * 29 / 30, self._feedback)
            self._consult(self.time_s)
        self._now_s = self._held_s = self.time_s

    def run(self, seconds: float, each_frame: Callable[[], None] | None = None) -> None:
        for frame in range(round(seconds * self.rate_hz)):
            end_s = (self.tick + 1) / self.rate_hz
            if frame % max(1, round(READBACK_S * self.rate_hz)) == 0:
                delivered_mw, at_s = self.plant.delivered_mw[self._driven], np.full(len(self._driven), self.time_s)
                self._feedback = Feedback(self.available.copy(), delivered_mw, at_s, self.permitted)
            while self._arriving and self._arriving[0][0] < end_s:
                arrival_s, instant = self._arriving.popleft()
                self._now_s = max(self._now_s, arrival_s)
                self.calls.step(instant, self._now_s, self._feedback)
            if self._now_s < self.time_s:
                self._now_s = self.time_s
                self.calls.idle(self._now_s, self._feedback)
            self._consult(self._now_s)
            if self.tick % round(FOLLOW_S * self.rate_hz) == 0:
                self._relearn()
            self._hold_until(end_s)
            mean_mw, self._energy_mws = self._energy_mws * self.rate_hz, np.zeros(len(self._held_mw))
            measured = self._measure(mean_mw)
            if arrives := self.spoil(measured) if self.spoil else measured:
                self._arriving.append((end_s + self.delay_s, arrives))
            if each_frame:
                each_frame()

    def identify(
        self, seconds: float, seed: int = 0, each_frame: Callable[[], None] | None = None, most_s: float = 0.0
    ) -> ProbeNews:
        """As `wadc identify` does it, on all actuators. Raises JobFailed."""
        with closing(self._probe(ProbeOrder(seconds, tuple(self.pipeline.actuator_names), seed, most_s))) as course:
            while not (news := next(course)):
                self.run(FOLLOW_S, each_frame)
        return news

    def _probe(self, order: ProbeOrder) -> Generator[ProbeNews | None]:
        """The course of a probe. It yields None whenever time must pass, and at last the news of the model."""
        supervisor, in_force = self.pipeline.supervisor, self.analyst.commissioned
        news, self._probing = self.analyst.start_probe(order), True
        try:
            if news.probe:
                self.command(Command.playing(news.probe, None))
            while news.probe and self.analyst.planning and (supervisor.probing or not supervisor.probe_fault):
                yield None
                if (latest := self.analyst.planning.follow_probe()) and (news := latest).probe:
                    self.command(Command.playing(news.probe, self.pipeline.player.probe))
            if not news.identified:
                raise JobFailed(news.failure or supervisor.probe_fault or "no readback follows")
            in_force = replace(in_force, model=news.model, identified=news.identified)
        finally:
            self._probing = False
            self.command(Command("end_probe"))
            self.commission(in_force)
        yield news

    def _relearn(self) -> None:
        """Probes unasked when the live gateway would."""
        identified, pipeline = self.analyst.commissioned.identified, self.pipeline
        situation = Situation(self._wants_probe, identified, pipeline.swing.over_ambient, self._probing)
        if self.relearning.is_due(self.time_s, self.site, pipeline.supervisor, situation):
            self.relearning.begin(self.time_s)
            self._own_probe = self._probe(ProbeOrder(self.site.relearn.probe_s, tuple(identified), self.tick % 2**31))
        try:
            if self._own_probe and next(self._own_probe):
                self._own_probe, self._wants_probe = None, ""
        except JobFailed as failure:
            self._own_probe = None
            self.failed_probes.append(str(failure))

    def commission(self, commissioned: Commissioned) -> None:
        self.analyst.commission(commissioned)
        self.command(Command.following(commissioned.identified))

    def command(self, command: Command) -> None:
        self.calls.command(command, self._now_s)

    def _measure(self, setpoint_mw: np.ndarray) -> Instant:
        self.tick += 1
        return Instant.of(self.tick, *(values[self._metered] for values in self.plant.step(setpoint_mw)))

    def _write(self, mw: np.ndarray, enabled: np.ndarray, stamp_s: float) -> None:
        self._hold_until(self._now_s)
        self._held_mw[self._driven] = mw * self.available

    def _hold_until(self, until_s: float) -> None:
        if until_s > self._held_s:
            self._energy_mws += self._held_mw * (until_s - self._held_s)
            self._held_s = until_s

    def _push(self, block: Block) -> None:
        self.analyst.push(block)
        self.rater.hear(block, self.time_s)
        self._pushed = True

    def _consult(self, now_s: float) -> None:
        pushed, self._pushed = self._pushed, False
        if pushed and self.analyst.due:
            self.assessment = assessment = self.analyst.assess()
            for command in Command.of(assessment):
                self.calls.command(command, now_s)
            self.rater.take(assessment)
            self._wants_probe = assessment.wants_probe if assessment.planned else self._wants_probe
            self.on_assessment(assessment)
        if pushed or self.tick % 4 == 0:
            self.rater.update(now_s, self.pipeline.supervisor, self.pipeline.law.design)
