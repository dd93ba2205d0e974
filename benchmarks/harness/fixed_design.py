"""The gateway's frame path and self-check under one fixed design, with no estimator or planner: a quick closed loop."""

from dataclasses import dataclass

import numpy as np

from wadc.controller.runtime.design import Design
from wadc.controller.supervision.self_check import Report, SelfCheck
from wadc.emulator.grids import Grid
from wadc.emulator.plants import LinearPlant
from wadc.gateway.loop.pipeline import Command, Pipeline
from wadc.gateway.messages.assessment import Assessment
from wadc.gateway.messages.blocks import Block
from wadc.gateway.simulation import Offline
from wadc.gateway.state.supervisor_memory import SaveSchedule
from wadc.gateway.worker.process import SAVE_S
from wadc.models.model import Model
from wadc.site import Site
from wadc.site.machines import actuations, limits
from wadc.support.checkpoint import Arrays, unnest

PLAN_S = 5.0


@dataclass(frozen=True)
class Commissioning:
    """What a whole gateway had when it first closed the loop."""

    site: Site
    delay_s: float
    tick: int
    model: Model
    design: Design
    memory: Arrays  # of the frame path
    window: Arrays  # of the self-check
    following: Command  # the lags that a probe has measured

    @classmethod
    def of(cls, loop: Offline) -> "Commissioning | None":
        plan, planning = loop.analyst.plan, loop.analyst.planning
        if not (planning and plan and plan.design and plan.model):
            return None
        learnt = loop.pipeline.memory(), unnest("self_check", planning.snapshot())
        following = Command.following(loop.analyst.commissioned.identified)
        return cls(loop.site, loop.delay_s, loop.tick, plan.model, plan.design, *learnt, following)


def wiring(grid: Grid) -> dict:
    return {"plant_names": grid.stations, "plant_actuators": [each.name for each in grid.actuators]}


class FixedDesign(Offline):
    """`order` says which station's signal each of the site's really is. `opened` is why it opened for good."""

    def __init__(self, known: Commissioning, plant: LinearPlant, order: np.ndarray, law: Design, key: str) -> None:
        """`law` is the design as that wiring makes it act."""
        super().__init__(known.site, plant, plant.nominal_hz, known.delay_s, **wiring(plant.grid))
        self._known, self._order, self._law, self._key, self.opened = known, order, law, key, ""
        self.tick = known.tick + round(self.rate_hz)
        self._now_s = self._held_s = self.time_s
        self._memory, self._window = known.memory, known.window
        self._start()

    def restart(self) -> None:
        """As after a crash: with what was last saved."""
        self._held_mw[:] = 0
        feedback = self.pipeline.feedback_signals
        self.pipeline = self.calls = Pipeline(self.site, self.rate_hz, self._write, self._push, feedback=feedback)
        self._start()

    def _start(self) -> None:
        self.pipeline.recall(self._memory)
        for command in (self._known.following, Command("key", self._key)):
            self.command(command)
        self._schedule, self._saved_s, self._planned_s = SaveSchedule(), self.time_s - SAVE_S / 2, 0.0
        devices = self._known.model.signals, actuations(self.site, self.rate_hz)
        self.check = SelfCheck(*devices, self.rate_hz, limits(self.site).band_hz[1])
        self.check.restore(self._window)
        self._rows = self._order[[self.pipeline.names.index(name) for name in self._known.model.names]]
        self.check.follow(self._known.model, self._known.design)

    def _push(self, block: Block) -> None:
        columns, self._pushed = block.columns, True
        if self.site.supervisor.watermark:
            marked = columns["signals"][:, self._rows], columns["setpoints"], columns["watermark"]
            self.check.push(block.start_s, *marked, False)

    def _consult(self, now_s: float) -> None:
        pushed, self._pushed = self._pushed, False
        if pushed and not self.opened and (self.check.urgent or now_s > self._planned_s + PLAN_S):
            report, self._planned_s = self.check.report() if self.site.supervisor.watermark else Report(), now_s
            for command in Command.of(Assessment(planned=True, design=self._law, **report._asdict())):
                self.command(command)
            self.opened = report.fault.cause.value if report.fault else ""
        self.opened = self.opened or self.pipeline.supervisor.harm.value
        if self._schedule.is_due(self.pipeline, now_s):
            self._memory = self.pipeline.memory()
        if now_s > self._saved_s + SAVE_S:
            self._window, self._saved_s = self.check.snapshot(), now_s

    def _relearn(self) -> None:
        """The design is fixed."""
