"""The control lane's planners: which one designs, on which signals and actuators, and the course of a probe."""

import json
import logging
import math
from dataclasses import replace

import numpy as np

from wadc.controller.design.planning import Plan, Planner, PlannerSettings, Samples
from wadc.controller.design.probed.model import ModelSignal
from wadc.controller.design.probed.planner import ProbedPlanner
from wadc.controller.design.swing.planner import SwingPlanner
from wadc.controller.runtime.design import Design
from wadc.controller.runtime.readback import Following, fit_following
from wadc.estimator.modes import Mode
from wadc.gateway.messages.assessment import Setup
from wadc.gateway.messages.blocks import Block
from wadc.gateway.messages.commissioning import Commissioned, ProbeNews, ProbeOrder
from wadc.gateway.worker.availability import Availability, Delay
from wadc.gateway.worker.terms import design_terms
from wadc.site import Site
from wadc.site.machines import actuations, limits, machines
from wadc.support.checkpoint import Arrays, nest, unnest
from wadc.support.errors import BadInput, JobFailed

log = logging.getLogger(__name__)

MIN_URGENT_S = 1.0
RESIZE_S = 1.0
RINGING_S = 10.0  # after a probe
PROBING = "the actuators are being probed"


class Planning:
    """With machine data the rotor model serves, until a probe has measured a better one.

    Where designs need approval, that planner only proposes. A second one judges the approved design, as a frozen one.
    """

    def __init__(self, site: Site, setup: Setup, frozen: Design | None, commissioned: Commissioned) -> None:
        self._site, self._setup, self._frozen, self._commissioned = site, setup, frozen, commissioned
        self._measured = Availability(setup.names)
        self._available = Availability([actuator.name for actuator in site.actuators])
        self._delay = Delay(site.supervisor.max_age_s)
        self._swing = self._swing_planner(frozen) if site.generators else None
        self._probed = self._probed_planner(frozen)
        self._approved: Planner | None = None
        self._judge_approved()
        self.plan: Plan | None = None
        self.proposed: Design | None = None
        self._end_s = self._planned_s = self._resized_s = self.probed_until_s = -math.inf
        self._must_plan = False
        self._order: ProbeOrder | None = None  # until the gateway has said what is in force after it
        self._probe_blocks: list[Block] | None = None

    def push(self, block: Block) -> None:
        columns, knew_delay, self._end_s = block.columns, self._delay.seconds is not None, block.end_s
        planners: list[Planner | None] = [self._swing, self._probed, self._approved]
        for planner in filter(None, planners):
            planner.push(Samples(block.start_s, columns["signals"], columns["setpoints"], columns["delivered"]))
        if self._probe_blocks is not None:
            kept = {name: columns[name] for name in ("setpoints", "readbacks", "readbacks_s")}
            self._probe_blocks.append(replace(block, columns=kept))
        if self._delay.push(columns["delay_s"]):  # on history's time, a moment without a link would count as minutes
            self._must_plan |= self._available.push(columns["available"], block.rate_hz)
        good = np.isfinite(columns["signals"])
        if good.any():  # when all are lost, none is to blame
            self._must_plan |= self._measured.push(good, block.rate_hz)
        self._must_plan |= not knew_delay

    @property
    def urgent(self) -> bool:
        waited = self._delay.seconds is not None and self._end_s - self._planned_s >= MIN_URGENT_S
        return waited and (self._must_plan or self._designer.urgent)

    def make_plan(self, now_s: float, observed: tuple[Mode, ...]) -> bool:
        if (delay_s := self._delay.seconds) is None:
            return False
        self._must_plan, self._planned_s = False, now_s
        available = self._available.names
        if self._designer is self._probed:
            available &= self._commissioned.identified.keys()
        facts = now_s, observed, delay_s, self._measured.names, available
        try:
            plan = self._designer.plan(*facts)
            if self._site.control.approval:
                plan = self._hold_for_approval(plan, self._approved.plan(*facts) if self._approved else None)
        except np.linalg.LinAlgError as error:  # unconfirmed, the design expires unless the next window does better
            log.warning("%s: this window gives no plan: %s", self._setup.lane, error)
            return False
        self.plan = replace(plan, design=None, reason=PROBING) if self._order else plan
        return True

    def commission(self, commissioned: Commissioned) -> None:
        """It also ends a probe."""
        if self._probe_blocks is not None:
            self._probed.abort_probe()
            self.probed_until_s = self._end_s  # at once, since a real swing may be what stopped it
        self._commissioned, self._order, self._probe_blocks, self._must_plan = commissioned, None, None, True
        if commissioned.model != self._probed.model:
            stored, self._probed = self._probed.snapshot(), self._probed_planner(self._frozen)
            self._probed.restore(stored, keep_design=False)
        self._judge_approved()

    def start_probe(self, order: ProbeOrder) -> ProbeNews:
        try:
            self._probed.start_probe(self._end_s, order.seconds, order.actuators, order.seed)
        except (JobFailed, BadInput) as failure:
            return ProbeNews(order.seed, failure=str(failure))
        self._order, self._probe_blocks, self._resized_s, self._must_plan = order, [], self._end_s, True
        self._probe = self._probed.probe(self._end_s)
        self.probed_until_s = self._probe.end_s + RINGING_S
        return ProbeNews(order.seed, self._probe)

    def follow_probe(self) -> ProbeNews | None:
        if not self._order or not (blocks := self._probe_blocks) or self._end_s - self._resized_s < RESIZE_S:
            return None
        seed, self._resized_s = self._order.seed, self._end_s
        try:
            if self._end_s < self._probe.end_s:
                self._probe = self._probed.probe(self._end_s)
                return ProbeNews(seed, self._probe)
            self._probe_blocks = None
            model = self._probed.finish_probe()
        except (JobFailed, np.linalg.LinAlgError) as failure:
            return ProbeNews(seed, failure=str(failure))
        time_s = np.concatenate([b.start_s + np.arange(len(b.columns["setpoints"])) / b.rate_hz for b in blocks])
        columns = [
            np.concatenate([b.columns[name] for b in blocks]) for name in ("setpoints", "readbacks_s", "readbacks")
        ]
        share = self._site.supervisor.readback_tolerance_pct / 100
        following = {
            each.name: fit_following(each, share * each.maximum, time_s, *(column[:, k] for column in columns))
            if self._site.actuators[k].has_readback
            else Following(each.lag_s, each.dead_time_s)  # the PMUs alone vouch for it
            for k, each in enumerate(actuations(self._site))
            if each.name in model.actuators
        }
        return ProbeNews(seed, model=model, following=following)

    def snapshot(self) -> Arrays:
        stored = nest("probed", self._probed.snapshot()) | nest(
            "planner", self._swing.snapshot() if self._swing else {}
        )
        return stored | {"terms": np.array(json.dumps(design_terms(self._site, self._frozen)))}

    def restore(self, stored: Arrays) -> None:
        if "terms" in stored:
            same = json.loads(stored["terms"].item()) == design_terms(self._site, self._frozen)
            for planner, name in ((self._swing, "planner"), (self._probed, "probed")):
                if planner and (own := unnest(name, stored)):
                    planner.restore(own, keep_design=same)
            self._judge_approved()

    @property
    def _designer(self) -> Planner:
        measured = self._commissioned.model and self._site.control.design == "robust"
        return self._probed if measured or not self._swing else self._swing

    def _judge_approved(self) -> None:
        self._approved, design = None, self._commissioned.approved
        if design and self._site.control.approval:
            self._approved = (self._probed_planner if self._designer is self._probed else self._swing_planner)(design)
            self._approved.restore(self._designer.snapshot(), keep_design=False)

    def _hold_for_approval(self, wanted: Plan, approved: Plan | None) -> Plan:
        running = approved.design if approved else None
        self.proposed = (
            wanted.design if wanted.design and not (running and running.digest == wanted.design.digest) else None
        )
        reasons = [approved.reason.replace("frozen design", "approved design")] if approved else []
        if self.proposed and not running:
            reasons.append(f"design {self.proposed.digest} awaits approval: see `wadc review`")
        return replace(
            approved if approved and running else wanted, design=running, reason="; ".join(reasons) or wanted.reason
        )

    def _settings(self, frozen: Design | None) -> PlannerSettings:
        control = self._site.control
        bounds = {"max_gain": control.max_gain, "min_redesign_s": control.min_redesign_s}
        given = {key: value for key, value in bounds.items() if value is not None}
        return PlannerSettings(control.design, control.max_generators, sigma=control.sigma, frozen=frozen, **given)

    def _swing_planner(self, frozen: Design | None) -> SwingPlanner:
        site, setup = self._site, self._setup
        timing = setup.rate_hz, setup.nominal_hz, site.estimator.window_s
        return SwingPlanner(
            machines(site), actuations(site, setup.rate_hz), *timing, limits(site), self._settings(frozen)
        )

    def _probed_planner(self, frozen: Design | None) -> ProbedPlanner:
        site, setup, settings = self._site, self._setup, self._settings(frozen)
        signals = [
            ModelSignal(name, unit, name not in setup.absolute, rotor=not self._site.is_field)
            for name, unit in zip(setup.names, setup.units, strict=True)
        ]
        timing = setup.rate_hz, site.estimator.window_s
        return ProbedPlanner(
            signals, actuations(site, setup.rate_hz), *timing, limits(site), settings, self._commissioned.model
        )
