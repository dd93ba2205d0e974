"""One study: simulate ambient data, estimate and design as the gateway would, then judge the result."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from wadc.controller.design import paper
from wadc.controller.design.paper_design import METHODS, as_design
from wadc.controller.design.planner import design_from_ambient
from wadc.controller.design.problem import DesignSettings
from wadc.controller.runtime.design import Actuation, Design
from wadc.emulator.dynamics import Topology
from wadc.emulator.events import Contingency, final_topology, schedule
from wadc.emulator.fleet import actuator_limits_mw, equipped, lasting_s
from wadc.emulator.grids import Grid
from wadc.emulator.linear import LinearModel
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.estimator.covariance import state_matrix
from wadc.estimator.modes import DEFAULT_LIMITS, Limits, Mode
from wadc.estimator.signals.machines import angle_speed_rad_s, rotor_angle_rad
from wadc.gateway.simulation import Offline, site_for
from wadc.models.linear import linear_model
from wadc.models.model import Model, Signal
from wadc.support.errors import BadInput, JobFailed
from wadc.tools.study.outcome import TrueEffect, true_effect
from wadc.tools.study.planning.model_file import LinearSystem

SHORTEST_S = 30
SETTLE_S = 10  # for the gateway to learn its delay, and after a probe to design


@dataclass(frozen=True)
class Case:
    grid: Grid
    method: str = "robust"  # or one of the paper's, which also estimate the paper's way
    conditions: Conditions = field(default_factory=Conditions)
    events: tuple[str, ...] = ()  # the study is of the grid that they leave
    no_pmu: tuple[str, ...] = ()
    no_actuator: tuple[str, ...] = ()
    window_s: float = 600.0
    delay_s: float = 0.02
    limit_mw: float | None = None
    limits: Limits = DEFAULT_LIMITS
    sigma: float = 2.0
    max_generators: int | None = None
    seed: int = 0
    probe_s: float = 180.0  # on a field grid

    @property
    def rate_hz(self) -> float:
        return self.conditions.rate_hz or self.grid.nominal_hz

    @property
    def schedule(self) -> list[Contingency]:
        events = schedule(self.events, self.grid)
        if idle := [event.kind for event in events if not event.topology]:
            raise BadInput(f"--event {idle[0]} leaves the network as it is; a study takes --no-pmu and --no-actuator")
        return events

    @property
    def model(self) -> LinearModel:
        return self.grid.linearise(final_topology(self.schedule))

    @property
    def actuations(self) -> list[Actuation]:
        limits_mw = actuator_limits_mw(self.grid, self.limit_mw)
        acting = equipped(self.grid, self.no_pmu, self.no_actuator)[1]
        placed = [(self.grid.actuators[i], limits_mw[i]) for i in acting]
        lag_s = self.conditions.lag_s
        return [
            Actuation(each.name, -limit, limit, lag_s if each.lag_s is None else each.lag_s, unit=each.quantity)
            for each, limit in placed
        ]

    def system(self, name: str, topology: Topology) -> LinearSystem:
        """The true grid with this network, from the case's actuators to its PMUs."""
        grid, model, actuations = self.grid, self.grid.linearise(topology), self.actuations
        rows = equipped(grid, self.no_pmu, self.no_actuator)[0]
        columns = [[each.name for each in grid.actuators].index(each.name) for each in actuations]
        if grid.has_shaft_actuators:
            names, b, c, d = model.names, model.b_power, model.c_rotor, np.zeros((len(model.names),) * 2)
        else:
            names, b, c, d = grid.stations, model.b_actuator, model.c_angle, model.d_angle
        matrices, outputs = (model.a, b[:, columns], c[rows], d[rows][:, columns]), {names[k]: "rad" for k in rows}
        return LinearSystem(name, *matrices, tuple(actuations), outputs, of_rotors=grid.has_shaft_actuators)

    def exact_model(self, actuators: Sequence[str]) -> Model:
        """The true grid, from these of its actuators to its PMUs."""
        true = self.system(self.grid.name, final_topology(self.schedule))
        columns = [[each.name for each in true.actuations].index(name) for name in actuators]
        signals, lags_s = [Signal(name) for name in true.outputs], [true.actuations[k].lag_s for k in columns]
        matrices = true.a, true.b[:, columns], true.c, true.d[:, columns]
        return linear_model(*matrices, signals, actuators, self.rate_hz, lags_s, [0.0] * len(lags_s))

    def effect_of(self, design: Design | None, estimates: Sequence[Mode] = ()) -> TrueEffect:
        exact = self.exact_model(design.actuators) if design else None
        return true_effect(self.model, exact, estimates, design, self.delay_s, self.limits)


@dataclass(frozen=True)
class Proposal:
    """What a method makes of the data, knowing nothing of the true grid."""

    modes: list[Mode]
    design: Design | None
    reason: str
    poles_under_delay: np.ndarray | None = None  # the paper's own check, on its estimate of A


@dataclass(frozen=True)
class Study:
    case: Case
    proposal: Proposal
    verdict: TrueEffect

    @property
    def actuators(self) -> tuple[str, ...]:
        """Those that the design drives."""
        return self.proposal.design.actuators if self.proposal.design else ()


def run_study(case: Case) -> Study:
    measured = equipped(case.grid, case.no_pmu, case.no_actuator)[0]
    case = replace(case, window_s=lasting_s(case.model, case.window_s))
    if case.window_s < SHORTEST_S:
        growth = case.model.poles.real.max()
        raise JobFailed(f"{case.grid.name} is too unstable to give ambient data: a pole grows by {growth:.3f} 1/s")
    if case.grid.has_shaft_actuators:
        # The same ambient data serves every method and delay.
        ambient = Case(case.grid, "", case.conditions, case.events, window_s=case.window_s, seed=case.seed)
        propose = _by_the_paper if case.method in METHODS else _by_the_planner
        proposal = propose(case, measured, _ambient_speeds(ambient)[:, measured])
    else:
        proposal = _by_a_probe(case, measured)
    if proposal.design:
        proposal = replace(proposal, design=replace(proposal.design, delay_s=case.delay_s))
    return Study(case, proposal, case.effect_of(proposal.design, proposal.modes))


@lru_cache(maxsize=1)
def _ambient_speeds(case: Case) -> np.ndarray:
    plant = LinearPlant(case.grid, case.conditions, case.seed, final_topology(case.schedule))
    volts, amperes, _ = plant.run(case.window_s + 1 / case.rate_hz)
    if not plant.in_step:
        raise JobFailed(f"the ambient swing puts {case.grid.name} out of step: try a smaller --load-noise-pct")
    reactance_ohm = [machine.reactance_ohm for machine in case.grid.machines]
    return angle_speed_rad_s(rotor_angle_rad(volts, amperes, reactance_ohm), case.rate_hz)[1:]


def _by_the_planner(case: Case, measured: list[int], speed_rad_s: np.ndarray) -> Proposal:
    machines = [case.grid.machines[i] for i in measured]
    settings = DesignSettings(max_generators=case.max_generators)
    plan = design_from_ambient(
        speed_rad_s, machines, case.actuations, case.rate_hz, case.grid.nominal_hz, case.limits, case.delay_s, settings
    )
    return Proposal(list(plan.modes), plan.design, plan.reason)


def _by_a_probe(case: Case, measured: list[int]) -> Proposal:
    """The gateway itself, in simulated time: history, `wadc identify`, and its first design."""
    grid, limits = case.grid, case.limits
    if case.method in METHODS:
        raise BadInput(
            f"--method {case.method} needs a PMU and an actuator at each machine, and {grid.name} is a field grid"
        )
    if not case.actuations:
        raise BadInput("--no-actuator must leave an actuator to probe")
    control: dict[str, Any] = {"min_damping_pct": limits.min_damping_pct, "max_settling_s": limits.max_settling_s}
    control |= {"band_hz": list(limits.band_hz), "max_generators": case.max_generators}
    control |= {"signals": [grid.stations[i] for i in measured], "start_armed": False}
    tables: dict[str, Any] = {"control": control, "estimator": {"window_s": max(case.window_s, 60), "period_s": 30}}
    site = site_for([], case.actuations, supervisor={"max_age_s": 1}, **tables)
    plant = LinearPlant(grid, case.conditions, case.seed, final_topology(case.schedule))
    names = [each.name for each in grid.actuators]
    loop = Offline(site, plant, grid.nominal_hz, case.delay_s, grid.stations, plant_actuators=names)
    loop.history(case.window_s)
    loop.run(SETTLE_S)
    try:
        loop.identify(case.probe_s, case.seed)
    except JobFailed as failure:
        return Proposal(list(loop.assessment.modes), None, f"the probe gives no model: {failure}")
    loop.run(SETTLE_S)
    return Proposal(list(loop.assessment.modes), loop.assessment.design, loop.assessment.plan_reason)


def _by_the_paper(case: Case, measured: list[int], speed_rad_s: np.ndarray) -> Proposal:
    """To the letter. The gateway adds a veto on a design that would destabilise the grid; this shows what it vetoes."""
    machines = [case.grid.machines[i] for i in measured]
    names = [machine.name for machine in machines]
    a = state_matrix(speed_rad_s, case.rate_hz, machines, case.grid.nominal_hz)
    modes = [Mode.from_pole(complex(pole)) for pole in sorted(np.linalg.eigvals(a), key=np.imag) if pole.imag > 0]
    available = [names.index(actuation.name) for actuation in case.actuations]
    choice = METHODS[case.method](a, available, case.limits, case.sigma, case.max_generators)
    if choice is None:
        return Proposal(modes, None, "no estimated mode is critical" if available else "no generator can act")
    inertia_mw = np.array([machine.inertia_mw(case.grid.nominal_hz) for machine in machines])
    design = as_design(choice, names, inertia_mw, case.rate_hz, case.method)
    return Proposal(modes, design, design.reason, paper.poles_under_delay(a, choice.gain, case.delay_s))
