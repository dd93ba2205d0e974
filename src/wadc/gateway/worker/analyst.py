"""Blocks of samples in; modes, alarms and designs out. No I/O: the worker process and simulated time both use it."""

import json
import logging
import math
from dataclasses import replace

import numpy as np

from wadc.controller.design.planning import Plan
from wadc.controller.runtime.design import Design
from wadc.estimator.modes import Mode
from wadc.estimator.results import Alarm
from wadc.gateway.messages.assessment import Assessment, Reload, Setup
from wadc.gateway.messages.blocks import CONTROL_LANE, SIGNALS_LANE, Block
from wadc.gateway.messages.commissioning import Commissioned, ProbeNews, ProbeOrder
from wadc.gateway.worker.lane_meter import LaneMeter
from wadc.gateway.worker.mode_names import ModeNames, trimmed, twin
from wadc.gateway.worker.planning import Planning
from wadc.gateway.worker.terms import design_terms
from wadc.site import Site
from wadc.site.machines import alarm_levels, limits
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
        self._acted_s = float(self._stored.get("acted_s", -math.inf))  # when feedback last moved an actuator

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
        kept = {setup.lane for setup in reload.setups if same and setup in [w.setup for w in self.watches.values()]}
        if (key := f"{CONTROL_LANE}.terms") in stored:  # the gateway has judged whether the design outlasts the edit
            stored[key] = np.array(json.dumps(design_terms(site, reload.frozen) if reload.keep_design else {}))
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
            self._acted_s = min(self._acted_s, block.start_s)
            self._start(self.watches[block.lane].setup)
        probed = self.planning is not None and block.start_s < self.planning.probed_until_s
        new = self.watches[block.lane].push(block, ambient=not probed)
        if new and block.lane == CONTROL_LANE and self.planning:
            self.planning.push(new)
            if not probed and new.columns["setpoints"].any():
                self._acted_s = new.end_s

    @property
    def due(self) -> bool:
        estimate_due = any(watch.due for watch in self.watches.values()) or self._urgent()
        return estimate_due or _levels(self._alarms()) != self._alarms_told

    def assess(self) -> Assessment:
        planned, urgent = False, self._urgent()
        for lane, watch in self.watches.items():
            if watch.due or (urgent and lane == CONTROL_LANE):
                watch.update()
                planned |= lane == CONTROL_LANE and self._make_plan(watch)
        modes = self._names.identify(self._modes())
        self._alarms_told = _levels(alarms := self._alarms())
        watches = list(self._current().values())
        ready = [watch for watch in watches if watch.estimate.ready]
        ends_s = [min(watch.estimate.time_s, watch.usable_s) for watch in ready or watches]
        ends_s += [mode.time_s for mode in modes]  # the meter leaves a probe out, and the planner's model does not
        ringdowns = [ringdown for watch in self.watches.values() for ringdown in watch.meter.take_ringdowns()]
        return Assessment(
            time_s=max(ends_s) if ready or modes else None,
            estimate_reason="" if ready or modes else watches[0].estimate.reason,
            used_s=max((watch.estimate.used_s for watch in ready), default=0.0),
            modes=modes,
            alarms=tuple(alarms),
            ringdowns=tuple(replace(each, modes=tuple(map(trimmed, each.modes))) for each in ringdowns),
            planned=planned,
            design=self.plan.design if self.plan else None,
            proposed=self.planning.proposed if self.planning else None,
            plan_reason=self.plan.reason if self.plan else "",
        )

    def _modes(self) -> list[Mode]:
        """The control lane's modes, as without this gateway, and those that only the other signals show."""
        modes: list[Mode] = []
        for lane, watch in self._current().items():
            seen = self.plan.modes if self.plan and lane == CONTROL_LANE else watch.estimate.modes
            if max(watch.end_s - self._site.estimator.window_s, self._forgotten_s) < self._acted_s:
                seen = self._without_flattered(seen, watch)
            modes += [replace(mode, time_s=min(mode.time_s, watch.usable_s)) for mode in seen if not twin(mode, modes)]
        return sorted(modes, key=lambda mode: mode.frequency_hz)

    def _without_flattered(self, modes: tuple[Mode, ...], watch: LaneMeter) -> tuple[Mode, ...]:
        """A meter whose window holds closed-loop data can show that a mode is weak, but not that it is sound."""
        wanted, levels = limits(self._site), alarm_levels(self._site)
        flattered = {
            (mode.frequency_hz, mode.damping_pct)
            for mode in watch.estimate.modes
            if mode.damping_pct >= levels.at(mode.frequency_hz).warning_pct + levels.hysteresis_pct
            and not mode.is_critical(wanted)
        }
        return tuple(mode for mode in modes if (mode.frequency_hz, mode.damping_pct) not in flattered)

    def snapshot(self) -> Arrays:
        stored = self._stored | self._names.snapshot()
        if self._acted_s > -math.inf:
            stored["acted_s"] = np.array(self._acted_s)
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
        if (changed_s := self.plan.grid_changed_s) is not None and changed_s != self._forgotten_s:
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
