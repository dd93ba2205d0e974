"""A law on an emulated grid, whose events make the cases of a planning study."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from wadc.controller.runtime.design import Design
from wadc.emulator.dynamics import Topology
from wadc.emulator.events import final_topology
from wadc.tools.study import responses
from wadc.tools.study.case import Case, Study
from wadc.tools.study.planning.cases import Terms
from wadc.tools.study.planning.job import study_models
from wadc.tools.study.planning.model_file import LinearSystem
from wadc.tools.study.planning.study import PlanningStudy

FIRST_SWINGS_S = 6.0
OUT_OF_STEP = "on the nonlinear grid, the events put the machines OUT OF STEP"


@dataclass(frozen=True)
class FinishedStudy:
    """A study, with what its design does beyond the small swings that the poles describe."""

    study: Study
    stays_in_step: bool  # through the events, on the nonlinear grid
    on_true_grid: PlanningStudy | None  # the design on the grid that the events leave, with its actuators' limits


def finish(study: Study) -> FinishedStudy:
    case, law = study.case, study.proposal.design
    return FinishedStudy(study, stays_in_step(case, law), _study_outcome(case, law) if law else None)


def study_law(case: Case, terms: Terms, law: Design) -> PlanningStudy:
    """On the grid as it is, and after each of the events."""
    terms = replace(terms, rate_hz=case.rate_hz, no_pmu=(), no_actuator=())  # the case leaves those out itself
    study = study_models(_systems(case), terms, law)
    if stays_in_step(case, law):
        return study
    *earlier, last = study.cases
    return replace(study, cases=(*earlier, replace(last, faults=(OUT_OF_STEP, *last.faults))))


def _study_outcome(case: Case, law: Design) -> PlanningStudy:
    """On the grid that the events leave."""
    terms = Terms(case.limits, delay_s=case.delay_s, lag_s=case.conditions.lag_s, losses=False)
    return study_models([case.system(case.grid.name, final_topology(case.schedule))], terms, law)


def stays_in_step(case: Case, law: Design | None) -> bool:
    return not case.events or responses.contingency(case, law, FIRST_SWINGS_S).in_step


def _systems(case: Case) -> Iterator[LinearSystem]:
    """A fault is no operating point, so there is a case only once it has cleared."""
    yield case.system(case.grid.name, Topology())
    for event in {event.time_s: event for event in case.schedule}.values():
        if event.topology and not event.topology.faulted_buses:
            yield case.system(f"after {event}", event.topology)
