"""Blocks of samples in; modes, alarms and designs out. No I/O: the worker process and simulated time both use it."""

import json
import logging
from dataclasses import replace

import numpy as np

from wadc.controller.design import Design
from wadc.controller.planning import Plan, Planner, PlannerSettings, Samples
from wadc.controller.swing.planner import SwingPlanner
from wadc.estimator.modes import Mode
from wadc.estimator.results import Alarm
from wadc.gateway.analysis.availability import Availability, Delay
from wadc.gateway.analysis.lane_meter import LaneMeter
from wadc.gateway.analysis.mode_names import ModeNames, trimmed, twin
from wadc.gateway.analysis.terms import design_terms, stored_terms
from wadc.gateway.messages.assessment import Assessment, Setup
from wadc.gateway.messages.blocks import CONTROL_LANE, SIGNALS_LANE, Block
from wadc.site import Site
from wadc.site.machines import actuations, limits, machines
from wadc.support.checkpoint import Arrays, nest, unnest

log = logging.getLogger(__name__)

LEFT_BEHIND_S = 30.0  # a lane whose data ended so long before the other's no longer tells of the present
MIN_URGENT_S = 1.0


class Analyst:
    """`stored` is an earlier `snapshot`. What of it still fits the site is taken up as each lane is set up."""

    def __init__(self, site: Site, frozen: Design | None = None, stored: Arrays | None = None) -> None:
        self._site, self._frozen, self._stored, self._limits = site, frozen, stored or {}, limits(site)
        self.watches: dict[str, LaneMeter] = {}
        self.planner: Planner | None = None
        self.plan: Plan | None = None
        self._measured = Availability([generator.name for generator in site.generators])
        self._available = Availability([actuator.name for actuator in site.actuators])
        self._delay = Delay(site.supervisor.max_age_s)
        self._planned_s = -np.inf
        self._must_plan, self._names = False, ModeNames(self._stored)
        self._alarms_told: list[tuple[str, str]] = []
        self._forgotten_s: float | None = None

    def set_up(self, setup: Setup) -> None:
        earlier = self.watches.get(setup.lane)  # set up again, for a station that has come late
        stored = earlier.snapshot() if earlier else unnest(setup.lane, self._stored)
        self._start(setup)
        self._stored = {name: array for name, array in self._stored.items() if not name.startswith(f"{setup.lane}.")}
        try:
            if self.watches[setup.lane].restore(stored) and setup.lane == CONTROL_LANE:
                self._restore_planner(stored)
        except (ValueError, LookupError, TypeError, SyntaxError) as error:
            log.warning("%s: the stored window is of no use, so a new one begins: %s", setup.lane, error)
            self._start(setup)

    def push(self, block: Block) -> None:
        if self.watches[block.lane].is_rewound_by(block):
            log.warning("%s: the window lay in the future, so a new one begins", block.lane)
            self._start(self.watches[block.lane].setup)
        new = self.watches[block.lane].push(block)
        if new is None or block.lane != CONTROL_LANE or self.planner is None:
            return
        columns, knew_delay = new.columns, self._delay.seconds is not None
        self.planner.push(Samples(new.start_s, columns["signals"], columns["setpoints"], columns["delivered"]))
        if self._delay.push(columns["delay_s"]):  # on history's time, a moment without a link would count as minutes
            self._must_plan |= self._available.push(columns["available"], new.rate_hz)
        good = np.isfinite(columns["signals"])
        if good.any():  # when all are lost, none is to blame
            self._must_plan |= self._measured.push(good, new.rate_hz)
        self._must_plan |= not knew_delay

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
            plan_reason=self.plan.reason if self.plan else "",
        )

    def _modes(self) -> list[Mode]:
        """The control lane's modes, as without this gateway, and those that only the other signals show."""
        modes: list[Mode] = []
        for lane, watch in self._current().items():
            seen = self.plan.modes if self.plan and lane == CONTROL_LANE else watch.estimate.modes
            modes += [replace(mode, time_s=min(mode.time_s, watch.usable_s)) for mode in seen if not twin(mode, modes)]
        return sorted(modes, key=lambda mode: mode.frequency_hz)

    def snapshot(self) -> Arrays:
        stored = self._stored | self._names.snapshot()
        for lane, watch in self.watches.items():
            stored |= nest(lane, watch.snapshot())
        if self.planner:
            stored |= nest(f"{CONTROL_LANE}.planner", self.planner.snapshot())
            stored[f"{CONTROL_LANE}.terms"] = np.array(json.dumps(design_terms(self._site, self._frozen)))
        return stored

    def _start(self, setup: Setup) -> None:
        site, control = self._site, self._site.control
        self.watches[setup.lane] = LaneMeter(site, setup)
        if setup.lane == CONTROL_LANE and site.gateway.mode != "monitor" and site.generators:
            bounds = {"max_gain": control.max_gain, "min_redesign_s": control.min_redesign_s}
            settings = PlannerSettings(
                method=control.design,
                max_generators=control.max_generators,
                sigma=control.sigma,
                frozen=self._frozen,
                **{key: value for key, value in bounds.items() if value is not None},
            )
            window_s = site.estimator.window_s
            self.planner = SwingPlanner(
                machines(site),
                actuations(site, setup.rate_hz),
                setup.rate_hz,
                setup.nominal_hz,
                window_s,
                self._limits,
                settings,
            )
            self.plan, self._planned_s = None, -np.inf

    def _restore_planner(self, stored: Arrays) -> None:
        if self.planner and "terms" in stored:
            same = stored_terms(stored["terms"].item()) == design_terms(self._site, self._frozen)
            self.planner.restore(unnest("planner", stored), keep_design=same)

    def _urgent(self) -> bool:
        if self.planner is None or self._delay.seconds is None:
            return False
        waited_s = self.watches[CONTROL_LANE].end_s - self._planned_s
        return waited_s >= MIN_URGENT_S and (self._must_plan or self.planner.urgent)

    def _make_plan(self, watch: LaneMeter) -> bool:
        if self.planner is None or (delay_s := self._delay.seconds) is None:
            return False
        self._must_plan, self._planned_s = False, watch.end_s
        usable = self._measured.names, self._available.names
        try:
            self.plan = self.planner.plan(watch.end_s, watch.estimate.modes, delay_s, *usable)
        except np.linalg.LinAlgError as error:  # unconfirmed, the design expires unless the next window does better
            log.warning("%s: this window gives no plan: %s", CONTROL_LANE, error)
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
