from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

from tests.controller.probing import DELAY_S, LIMITS, identified
from tests.controller.springs import Springs
from wadc.controller.design import designer
from wadc.controller.design.judge import RISK, Judge, Trial, Verdict, _verdict, variants
from wadc.controller.design.loop import closed_poles
from wadc.controller.design.planner import _is_materially_better
from wadc.controller.design.problem import DesignSettings, Path, Problem, damping_ratios, modes_to_damp
from wadc.controller.design.search import Choice
from wadc.models.dynamics import Dynamics


def judge_of(model, actuations, delay_s=DELAY_S):
    path = Path(tuple(model.names), tuple(actuations), delay_s).within(model)
    return Judge(Problem(model, modes_to_damp(model, LIMITS), LIMITS, path))


@pytest.fixture(scope="module")
def judged():
    site = identified()
    judge = judge_of(site.probed.model, site.actuations)
    return judge, designer.make([judge], DesignSettings()).design


def test_a_design_misses_the_verdicts_slack_on_about_the_stated_share_of_fresh_grids(judged):
    judge, design = judged
    problem, slack, missed = judge.problem, judge.verdict(design).slack, []
    for grid, gains, later_s in variants(problem, 100, seed=7)[1:]:
        model, path = replace(problem.model, grid=grid), replace(problem.path, delay_s=DELAY_S + later_s)
        scaled = replace(design, c=gains[model.columns(design.actuators), None] * design.c)
        missed.append(
            Judge(Problem(model, grid.indices_of(problem.target_poles), LIMITS, path)).nominal(scaled).slack < slack
        )
    assert 0 < np.mean(missed) < 2.5 * RISK


def test_targets_that_fail_on_different_grids_are_not_each_excused():
    def slack(*grids):
        return _verdict([Trial(np.zeros(0), np.array(each), np.zeros(1)) for each in ((2, 2), *grids)], 1).slack

    assert slack((0.8, 0.9), (1.2, 1.3), (1.4, 1.4)) == 1.2 and slack((0.8, 1.3), (1.2, 0.9), (1.4, 1.4)) == 0.9


@pytest.mark.parametrize(("slack", "wanted"), [(0.9, True), (1.05, True), (1.3, False)])
def test_a_narrow_pass_is_worth_more_probing(judged, slack, wanted):
    judge, design = judged
    assert designer.wants_surer_model(Choice(design, Verdict((slack,), 0.0)), judge) == wanted


def test_a_law_that_serves_on_the_estimate_does_not_give_way_to_one_that_does_nothing(judged):
    judge, design = judged
    problem, grid = judge.problem, judge.problem.model.grid
    vague = replace(problem.model, grid=grid.widened(problem.targets, np.full(len(problem.targets), 0.4)))
    judge, idle = Judge(replace(problem, model=vague)), replace(design, c=0.01 * design.c)
    assert judge.nominal(design).meets_limits and not judge.verdict(design).meets_limits
    assert not _is_materially_better(Choice(idle, Verdict((0.99,), 0.0)), design, judge, stale=True)


def test_an_undamped_pole_on_a_forced_line_is_a_target_only_in_a_loop_that_closes_for_other_modes(judged):
    model = judged[0].problem.model
    modes = model.swings[:2]
    hertz, limits = model.grid.poles[modes].imag / (2 * np.pi), replace(LIMITS, band_hz=(0.1, 2.0))

    def targets(other_decay_per_s, damped_hz=()):
        poles = 2j * np.pi * hertz - [other_decay_per_s, 0.01]
        grid = model.grid.moved(modes, poles)
        found = modes_to_damp(replace(model, grid=grid, modes=grid.indices_of(poles)), limits, damped_hz, hertz[1:])
        return len(found)

    assert (targets(0.1), targets(0.1, hertz[:1]), targets(0.9)) == (2, 1, 0)


def test_the_review_lists_every_closed_loop_pole_in_the_band_with_its_worst_case(judged):
    judge, design = judged
    closed = closed_poles(judge.problem.model, design, DELAY_S)
    closed = closed[(closed.imag > 0.63) & (closed.imag < 5.65) & (damping_ratios(closed) < 0.5)]
    poles = design.review.poles
    assert [pole.frequency_hz for pole in poles] == pytest.approx(sorted(closed.imag / (2 * np.pi)))
    assert all(10 < pole.worst_damping_pct < pole.damping_pct for pole in poles)


def test_a_reversed_law_is_harmful_and_a_feeble_one_falls_short(judged):
    judge, design = judged
    reversed_, feeble = (judge.verdict(replace(design, c=gain * design.c)) for gain in (-1, 0.2))
    assert reversed_.harmful and feeble.safe and not feeble.meets_limits


def test_a_weak_pole_that_only_a_drawn_grid_has_is_not_blamed_on_the_law(judged, monkeypatch):
    def with_slow_swing(grid):
        root = np.exp((-0.03 + 0.45j) * grid.step_s)
        system = linalg.block_diag([[root.real, root.imag], [-root.imag, root.real]], grid.system)
        return replace(grid, order=grid.order + 2, system=system)

    draws = Dynamics.draws
    monkeypatch.setattr(Dynamics, "draws", lambda *given: [with_slow_swing(each) for each in draws(*given)])
    judge, design = judged
    assert Judge(judge.problem).verdict(design).meets_limits


def test_one_law_serves_several_exact_grids():
    grids = [Springs(tie=tie) for tie in (250, 170, 120)]
    judges = [judge_of(each.model, each.actuations) for each in grids]
    design = designer.make(judges, DesignSettings()).design
    assert design.meets_limits and len(design.actuators) == 1
    for each in grids:
        closed = each.closed_poles(design, DELAY_S)
        assert damping_ratios(closed[closed.imag < 5.65]).min() > 0.1


def test_a_delay_that_is_too_long_is_named_as_the_cause():
    springs = Springs(areas=3)
    design = designer.make([judge_of(springs.model, springs.actuations[:1], 2.5)], DesignSettings()).design
    assert not design.meets_limits and "less delay than 2500 ms" in design.reason and "identify" not in design.reason
