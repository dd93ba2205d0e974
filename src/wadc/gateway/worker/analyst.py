"""Blocks of samples in; modes, alarms and designs out. No I/O: the worker process and simulated time both use it."""

import json
import logging
import math
from dataclasses import replace

import numpy as np

from wadc.controller.design.planner import Plan
from wadc.controller.runtime.design import Design
from wadc.controller.supervision.self_check import Report
from wadc.estimator.modes import Mode
from wadc.estimator.results import Alarm
from wadc.gateway.messages.assessment import Assessment, Reload, Setup
from wadc.gateway.messages.blocks import CONTROL_LANE, SIGNALS_LANE, Block
from wadc.gateway.messages.commissioning import Commissioned, ProbeNews, ProbeOrder
from wadc.gateway.worker.lane_meter import LaneMeter
from wadc.gateway.worker.loop_history import LoopHistory
from wadc.gateway.worker.mode_list import ModeList
from wadc.gateway.worker.mode_names import ModeNames, trimmed, twin
from wadc.gateway.worker.planning import Planning
from wadc.gateway.worker.terms import design_terms
from wadc.site import Site
from wadc.site.machines import alarm_levels
from wadc.support.checkpoint import Arrays, nest, unnest

log = logging.getLogger(__name__)

LEFT_BEHIND_S = 30.0  # a lane whose data ended so long before the other's no longer tells of the present
RESTS_ON = ("estimator", "control", "supervisor", "generators", "actuators")  # of the site


class Analyst:
    """`stored` is an earlier `snapshot`. What of it still fits the site is taken up as each lane is set up."""

    def __init__(self, site: Site, frozen: Design | None = None, stored: Arrays | None = None) -> None:
        self._site, self._frozen, self._stored = site, frozen, stored or {}
        self.watches: dict[str, LaneMeter] = {}
        self.planning: Planning | None = None
        self.commissioned, self._names = Commissioned(), ModeNames(self._stored)
        self._alarms_told: list[tuple[str, str]] = []
        self._forgotten_s = -math.inf
        self._loop, self._list = LoopHistory(self._stored), ModeList(self._names)
        self._closed_told = False

    @property
    def plan(self) -> Plan | None:
        return self.planning.plan if self.planning else None

    def commission(self, commissioned: Commissioned) -> None:
        self.commissioned = commissioned
        if self.planning:
            self.planning.commission(commissioned)

    def start_probe(self, order: ProbeOrder) -> ProbeNews:
        return self.planning.start_probe(order) if self.planning else ProbeNews(order.seed, failure="no data has come")

    def set_up(self, setup: Setup) -> None:
        again = setup.lane in self.watches  # for a station that has come late
        stored = unnest(setup.lane, self.snapshot() if again else self._stored)
        self._start(setup)
        self._stored = {name: array for name, array in self._stored.items() if not name.startswith(f"{setup.lane}.")}
        try:
            if self.watches[setup.lane].restore(stored) and setup.lane == CONTROL_LANE and self.planning:
                self.planning.restore(stored)
        except (ValueError, LookupError, TypeError) as error:
            log.warning("%s: the stored window is of no use, so a new one begins: %s", setup.lane, error)
            self._start(setup)

    def follow_site(self, reload: Reload) -> None:
        """Every window goes on. A lane starts again from its snapshot only if what it rests on has changed."""
        before, site, stored = self._site, reload.site, self.snapshot()
        same = reload.frozen == self._frozen and all(getattr(before, key) == getattr(site, key) for key in RESTS_ON)
        same &= before.gateway.mode == site.gateway.mode
        kept = {setup.lane for setup in reload.setups if same and setup in [w.setup for w in self.watches.values()]}
        if (key := f"{CONTROL_LANE}.terms") in stored:  # the gateway has judged whether the design outlasts the edit
            stored[key] = np.array(json.dumps(design_terms(site, reload.frozen) if reload.keep_design else {}))
        if before.is_field != site.is_field:  # the stations change lanes with the mode, and take their window along
            old, new = (SIGNALS_LANE, CONTROL_LANE) if site.is_field else (CONTROL_LANE, SIGNALS_LANE)
            if old in self.watches and new not in self.watches:
                stored |= nest(new, self.watches[old].snapshot())
        self._site, self._frozen = site, reload.frozen
        self._stored = {name: array for name, array in stored.items() if name.partition(".")[0] not in kept}
        self.watches = {lane: self.watches[lane] for lane in kept}
        self.planning = self.planning if CONTROL_LANE in kept else None
        for setup in reload.setups:
            if setup.lane not in kept:
                self.set_up(setup)

    def push(self, block: Block) -> None:
        if self.watches[block.lane].is_rewound_by(block):
            log.warning("%s: the window lay in the future, so a new one begins", block.lane)
            self._loop.rewind(block.start_s)
            self._start(self.watches[block.lane].setup)
        probed = self.planning is not None and block.start_s < self.planning.probed_until_s
        new = self.watches[block.lane].push(block, ambient=not probed)
        if not new:
            return
        acted = False
        if block.lane == CONTROL_LANE and self.planning:
            self.planning.push(new)
            is_feedback = not probed or bool(self.plan and self.plan.design)
            acted = is_feedback and bool(new.columns["setpoints"].any())
        self._loop.push(new.start_s, new.end_s, acted, self._site.estimator.window_s)

    @property
    def due(self) -> bool:
        estimate_due = any(watch.due for watch in self.watches.values()) or self._urgent()
        estimate_due |= self.planning is not None and self.planning.has_report
        return estimate_due or self._loop.closed != self._closed_told or _levels(self._alarms()) != self._alarms_told

    def assess(self) -> Assessment:
        planned, urgent = False, self._urgent()
        switched, self._closed_told = self._loop.closed != self._closed_told, self._loop.closed
        for lane, watch in self.watches.items():
            if watch.due or switched or (urgent and lane == CONTROL_LANE):
                watch.update(self._loop)
                planned |= lane == CONTROL_LANE and self._make_plan(watch)
        found = self._modes()
        self._alarms_told = _levels(alarms := self._alarms())
        ringdowns = [ringdown for watch in self.watches.values() for ringdown in watch.meter.take_ringdowns()]
        report = self.planning.report() if self.planning else Report()
        for watch in self.watches.values() if report.fault else ():
            watch.note_change()
        return replace(
            found,
            watermark=report.watermark,
            measurement=report.measurement,
            fault=report.fault,
            alarms=tuple(alarms),
            ringdowns=tuple(replace(each, modes=tuple(map(trimmed, each.modes))) for each in ringdowns),
            planned=planned,
            design=self.plan.design if self.plan else None,
            proposed=self.plan.proposed if self.plan else None,
            plan_reason=self.plan.reason if self.plan else "",
            wants_probe=self.plan.wants_probe if self.plan else "",
        )

    def _modes(self) -> Assessment:
        """The control lane's modes, and those that only the other signals show."""
        watches, closed = list(self._current().values()), self._loop.closed
        ready = [watch for watch in watches if watch.present.ready]
        seen: list[Mode] = []
        for watch in watches:
            own = [mode for mode in watch.present.modes if mode.kind == "natural"]
            own += [mode for mode in watch.estimate.modes if mode.kind == "forced"]
            seen += [replace(mode, time_s=min(mode.time_s, watch.usable_s)) for mode in own if not twin(mode, seen)]
        ends_s = [min(watch.estimate.time_s, watch.usable_s) for watch in ready or watches]
        used_s = max((watch.present.used_s for watch in ready), default=0.0)
        if ready and not closed:
            return Assessment(max(ends_s), "", used_s, self._list.measured(seen))

        modelled = self._modelled()
        # The meter leaves a probe out, and the model does not.
        now_s = max([*ends_s, *(min(mode.time_s, watches[0].usable_s) for mode in modelled)])
        forced = [mode for mode in seen if mode.kind == "forced"]
        modes = self._list.inferred(modelled, forced, now_s, self._site.estimator.window_s)
        if not (ready or any(mode.kind == "natural" for mode in modes)):
            return Assessment(estimate_reason=watches[0].present.reason, modes=modes, loop_closed=closed)
        poles = [mode for mode in seen if mode.kind == "natural"]
        modes, with_control = self._list.with_control(modes, poles, alarm_levels(self._site))
        return Assessment(now_s, "", used_s, modes, with_control=with_control, loop_closed=closed)

    def _modelled(self) -> list[Mode]:
        """The model's modes of the grid without control."""
        return list(self.plan.modes) if self.plan and CONTROL_LANE in self._current() else []

    def snapshot(self) -> Arrays:
        stored = self._stored | self._names.snapshot() | self._loop.snapshot()
        for lane, watch in self.watches.items():
            stored |= nest(lane, watch.snapshot())
        if self.planning:
            stored |= nest(CONTROL_LANE, self.planning.snapshot())
        return stored

    def _start(self, setup: Setup) -> None:
        self.watches[setup.lane] = LaneMeter(self._site, setup)
        if setup.lane == CONTROL_LANE and self._site.gateway.mode != "monitor":
            self.planning = Planning(self._site, setup, self._frozen, self.commissioned)

    def _urgent(self) -> bool:
        return self.planning is not None and self.planning.urgent

    def _make_plan(self, watch: LaneMeter) -> bool:
        if not (self.planning and self.planning.make_plan(watch.end_s, watch.estimate.modes) and self.plan):
            return False
        if self.plan.design:
            self._loop.design = self.plan.design
        # With the loop closed, the meter checks the model, and must not lose its data at the model's word.
        changed_s = None if self._loop.closed else self.plan.grid_changed_s
        if changed_s is not None and changed_s != self._forgotten_s:
            self._forgotten_s = changed_s
            for each in self.watches.values():
                each.meter.forget(changed_s)
        return True

    def _current(self) -> dict[str, LaneMeter]:
        """The machines' lane comes first."""
        newest_s = max((watch.usable_s for watch in self.watches.values()), default=0.0)
        watches = ((lane, self.watches.get(lane)) for lane in (CONTROL_LANE, SIGNALS_LANE))
        return {lane: watch for lane, watch in watches if watch and watch.usable_s >= newest_s - LEFT_BEHIND_S}

    def _alarms(self) -> list[Alarm]:
        """One for each band and forced oscillation, at the worse level where both lanes raise it."""
        alarms: dict[str, Alarm] = {}
        for watch in self._current().values():
            for alarm in (each for each in watch.meter.alarms if each.kind != "damping"):
                mode = watch.known.get(alarm.name.partition(":")[2])
                name = f"{alarm.kind}:{self._names.id_of(mode)}" if mode else alarm.name
                if name not in alarms or (alarms[name].level, alarm.level) == ("warning", "alarm"):
                    alarms[name] = replace(alarm, name=name)
        return list(alarms.values())


def _levels(alarms: list[Alarm]) -> list[tuple[str, str]]:
    return [(alarm.name, alarm.level) for alarm in alarms]
