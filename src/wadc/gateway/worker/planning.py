"""The control lane's planners: which one designs, on which signals and actuators, and the course of a probe."""

import json
import logging
import math
from dataclasses import replace

import numpy as np

from wadc.controller.design.planner import Plan, Planner, machine_planner
from wadc.controller.design.probing import Probing, TooLittleHistory
from wadc.controller.design.problem import DesignSettings
from wadc.controller.runtime.design import Design
from wadc.controller.runtime.readback import Following, fit_following
from wadc.controller.supervision.self_check import Report, SelfCheck
from wadc.controller.supervision.supervisor import Cause
from wadc.estimator.modes import Mode
from wadc.gateway.messages.assessment import Setup
from wadc.gateway.messages.blocks import Block
from wadc.gateway.messages.commissioning import Commissioned, ProbeNews, ProbeOrder
from wadc.gateway.worker.availability import Availability, Delay
from wadc.gateway.worker.terms import design_terms
from wadc.models.model import Signal
from wadc.models.probed.source import ProbedSource
from wadc.models.probed.stored import ProbedModel
from wadc.models.source import Samples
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
    """With machine data the rotor model serves, until a probe has measured a better one."""

    def __init__(self, site: Site, setup: Setup, frozen: Design | None, commissioned: Commissioned) -> None:
        self._site, self._setup, self._frozen, self._commissioned = site, setup, frozen, commissioned
        self._measured = Availability(setup.names)
        self._available = Availability([actuator.name for actuator in site.actuators])
        self._delay = Delay(site.supervisor.max_age_s)
        self._actuations, window_s = actuations(site, setup.rate_hz), site.estimator.window_s
        signals = [
            Signal(name, unit, name not in setup.absolute, rotor=not site.is_field)
            for name, unit in zip(setup.names, setup.units, strict=True)
        ]
        units = {each.name: each.unit for each in self._actuations}
        self._probed = ProbedSource(signals, units, setup.rate_hz, window_s, limits(site).band_hz[1])
        self._probed.take(commissioned.model)
        terms = window_s, limits(site), _settings(site, frozen), site.control.approval
        self._planners = {"probed": Planner(self._probed, self._actuations, *terms)}  # by their stored names
        if site.generators:
            self._planners["planner"] = machine_planner(
                machines(site), self._actuations, setup.rate_hz, setup.nominal_hz, *terms
            )
        self.planner.approve(commissioned.approved)
        self._check: SelfCheck | None = None
        if site.supervisor.watermark and site.gateway.mode == "control":
            self._check = SelfCheck(signals, self._actuations, setup.rate_hz, limits(site).band_hz[1])
        self._taken_out: set[str] = set()
        self.plan: Plan | None = None
        self._end_s = self._planned_s = self._resized_s = self.probed_until_s = -math.inf
        self._must_plan = False
        self._order: ProbeOrder | None = None  # until the gateway has said what is in force after it
        self._probing: Probing | None = None
        self._probe_blocks: list[Block] = []

    @property
    def planner(self) -> Planner:
        """The one whose designs run."""
        measured = self._commissioned.model and self._site.control.design == "robust"
        return self._planners["probed" if measured or not self._site.generators else "planner"]

    def push(self, block: Block) -> None:
        columns, knew_delay, self._end_s = block.columns, self._delay.seconds is not None, block.end_s
        for planner in self._planners.values():
            planner.push(Samples(block.start_s, columns["signals"], columns["setpoints"], columns["delivered"]))
        if self._probing:
            kept = {name: columns[name] for name in ("setpoints", "readbacks", "readbacks_s")}
            self._probe_blocks.append(replace(block, columns=kept))
        if self._delay.push(columns["delay_s"]):  # on history's time, a moment without a link would count as minutes
            self._must_plan |= self._available.push(columns["available"], block.rate_hz)
        good = np.isfinite(columns["signals"])
        if good.any():  # when all are lost, none is to blame
            self._must_plan |= self._measured.push(good, block.rate_hz)
        self._must_plan |= not knew_delay
        taken_out = {each.name for each, out in zip(self._actuations, columns["taken_out"][-1], strict=True) if out}
        self._must_plan, self._taken_out = self._must_plan or taken_out != self._taken_out, taken_out
        if self._check:
            marked = columns["signals"], columns["setpoints"], columns["watermark"]
            fault = self._check.push(block.start_s, *marked, bool(taken_out))
            if fault and fault.cause == Cause.GRID_CHANGED:  # all data so far may be of the old grid
                self.planner.source.forget(self._end_s)
                self.planner.start_again()
                self._must_plan = True

    @property
    def has_report(self) -> bool:
        """Whether the self-check has something that the frame path should know at once."""
        return self._check is not None and self._check.urgent

    def report(self) -> Report:
        return self._check.report() if self._check else Report()

    @property
    def urgent(self) -> bool:
        waited = self._delay.seconds is not None and self._end_s - self._planned_s >= MIN_URGENT_S
        return waited and self._available.is_known and (self._must_plan or self.planner.source.urgent)

    def make_plan(self, now_s: float, observed: tuple[Mode, ...]) -> bool:
        if (delay_s := self._delay.seconds) is None or not self._available.is_known:
            return False
        self._must_plan, self._planned_s = False, now_s
        available, planner = self._available.names - self._taken_out, self.planner
        if planner.source is self._probed:
            available &= self._commissioned.identified.keys()
            if self._order:  # its model is about to be replaced
                return self._take(Plan((), None, PROBING))
        try:
            plan = planner.plan(now_s, observed, delay_s, self._measured.names, available)
        except np.linalg.LinAlgError as error:  # unconfirmed, the design expires unless the next window does better
            log.warning("%s: this window gives no plan: %s", self._setup.lane, error)
            return False
        return self._take(replace(plan, design=None, reason=PROBING) if self._order else plan)

    def _take(self, plan: Plan) -> bool:
        self.plan = plan
        if self._check:
            self._check.follow(plan.model, plan.design)
            if self.planner.source is not self._probed:  # a probed model keeps its paths, however its poles move
                self._check.note_refit(plan.grid_changed_s or -math.inf)
        return True

    def commission(self, commissioned: Commissioned) -> None:
        """It also ends a probe."""
        if self._probing:
            self.probed_until_s = self._end_s  # at once, since a real swing may be what stopped it
        self._commissioned, self._order, self._probing, self._must_plan = commissioned, None, None, True
        if commissioned.model != self._probed.probed:
            self._probed.take(commissioned.model)
            self._planners["probed"].start_again()
            if self._check:
                self._check.forget(self._end_s)
        self.planner.approve(commissioned.approved)

    def start_probe(self, order: ProbeOrder) -> ProbeNews:
        try:
            probing = Probing(self._probed, self._actuations, order.actuators, self._end_s, order.seconds, order.seed)
        except (JobFailed, BadInput) as failure:
            return ProbeNews(order.seed, failure=str(failure), too_early=isinstance(failure, TooLittleHistory))
        self._order, self._probing, self._probe_blocks = order, probing, []
        self._resized_s, self.probed_until_s, self._must_plan = self._end_s, probing.probe.end_s + RINGING_S, True
        return ProbeNews(order.seed, probing.probe)

    def follow_probe(self) -> ProbeNews | None:
        if not (self._order and (probing := self._probing)) or self._end_s - self._resized_s < RESIZE_S:
            return None
        seed, self._resized_s = self._order.seed, self._end_s
        try:
            if self._end_s < probing.probe.end_s:
                probing.resize(self._end_s)
                return ProbeNews(seed, probing.probe)
            self._probing, model = None, probing.fit()
            if self._goes_on(probing, model, self._order):
                self._probing, self.probed_until_s = probing, probing.probe.end_s + RINGING_S
                return ProbeNews(seed, probing.probe)
        except (JobFailed, np.linalg.LinAlgError) as failure:
            return ProbeNews(seed, failure=str(failure))
        blocks, self._probe_blocks = self._probe_blocks, []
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

    def _goes_on(self, probing: Probing, probed: ProbedModel, order: ProbeOrder) -> bool:
        """Lengthens a probe whose model is too unsure, as far as its order allows."""
        if order.most_s <= order.seconds or (delay_s := self._delay.seconds) is None:
            return False
        return self._planners["probed"].wants_surer(probed.model, delay_s) and probing.go_on(self._end_s, order.most_s)

    def snapshot(self) -> Arrays:
        stored = {"terms": np.array(json.dumps(design_terms(self._site, self._frozen)))}
        for name, planner in self._planners.items():
            stored |= nest(name, planner.snapshot())
        if self._check:
            stored |= nest("self_check", self._check.snapshot())
        return stored

    def restore(self, stored: Arrays) -> None:
        if self._check:
            self._check.restore(unnest("self_check", stored))
        if "terms" in stored:
            same = json.loads(stored["terms"].item()) == design_terms(self._site, self._frozen)
            for name, planner in self._planners.items():
                if own := unnest(name, stored):
                    planner.restore(own, keep_design=same)


def _settings(site: Site, frozen: Design | None) -> DesignSettings:
    control = site.control
    bounds = {"max_gain": control.max_gain, "min_redesign_s": control.min_redesign_s}
    given = {key: value for key, value in bounds.items() if value is not None}
    if frozen:  # one from `wadc study` names the generators, and not their actuators
        frozen = frozen.renamed({each.generator: each.name for each in site.actuators if each.generator})
    return DesignSettings(control.design, control.max_generators, sigma=control.sigma, frozen=frozen, **given)
