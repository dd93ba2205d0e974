from dataclasses import replace

import numpy as np
import pytest

from tests.controller.springs import LIMITS, NOMINAL_HZ, RATE_HZ, Springs, slack
from wadc.controller.design import loop
from wadc.controller.design.loop import delay_margin_s
from wadc.controller.design.placement.gains import noise_mw
from wadc.controller.design.planner import design_from_ambient
from wadc.controller.design.problem import DesignSettings
from wadc.controller.runtime.law import Law

SPRINGS = Springs(areas=3)


@pytest.fixture(scope="module")
def speed_rad_s():
    return SPRINGS.run(300)[0]


def plan_for(speed_rad_s, delay_s=0.04, machines=SPRINGS.machines, actuations=SPRINGS.actuations, **settings):
    bounds = DesignSettings(**settings)
    return design_from_ambient(speed_rad_s, machines, actuations, RATE_HZ, NOMINAL_HZ, LIMITS, delay_s, bounds)


@pytest.fixture(scope="module")
def design(speed_rad_s):
    return plan_for(speed_rad_s).design


def assert_no_harm(closed):
    assert closed.real.max() < 0.9 * SPRINGS.poles.real.max()


@pytest.mark.parametrize("delay_s", [0.02, 0.25])
def test_meets_both_limits_on_the_true_grid_with_few_generators(speed_rad_s, delay_s):
    design = plan_for(speed_rad_s, delay_s).design
    closed = SPRINGS.closed_poles(design, delay_s)
    assert slack(SPRINGS.poles) < 0.2 and slack(closed) > 1.1
    assert design.meets_limits and len(design.actuators) <= 3
    assert design.modes_hz == pytest.approx(SPRINGS.poles[:2].imag / (2 * np.pi), abs=0.01)
    assert min(design.expected_damping_pct) > 10
    assert_no_harm(closed)


def test_bears_inertias_that_are_off_by_a_third(speed_rad_s):
    errors = [1.3, 0.7, 0.7, 1.3, 1.3, 0.7]
    machines = [
        replace(each, inertia_s=each.inertia_s * error) for each, error in zip(SPRINGS.machines, errors, strict=True)
    ]
    closed = SPRINGS.closed_poles(plan_for(speed_rad_s, machines=machines).design, 0.04)
    assert slack(closed) > 0.8 > 4 * slack(SPRINGS.poles)
    assert_no_harm(closed)


def test_makes_up_for_dead_time_and_lag(speed_rad_s):
    slow = Springs(areas=3)
    slow.actuations = [replace(each, dead_time_s=0.15, lag_s=0.2) for each in slow.actuations]
    told, untold = (plan_for(speed_rad_s, actuations=each.actuations).design for each in (slow, SPRINGS))
    assert slack(slow.closed_poles(told, 0.04)) > 1 > slack(slow.closed_poles(untold, 0.04))


def test_small_actuators_do_the_best_that_is_safe_and_say_so(speed_rad_s):
    small = [replace(each, minimum=-1, maximum=1) for each in SPRINGS.actuations]
    plan = plan_for(speed_rad_s, actuations=small)
    closed = SPRINGS.closed_poles(plan.design, 0.04)
    assert not plan.design.meets_limits and "out of reach" in plan.reason
    assert 1.5 * slack(SPRINGS.poles) < slack(closed) < 1
    assert_no_harm(closed)
    # A swing of 25 mHz in the slowest mode stays within the 1 MW.
    law, shape = (
        Law(SPRINGS.names, SPRINGS.names, RATE_HZ),
        np.array([plan.modes[0].shape[name] for name in SPRINGS.names]),
    )
    law.adopt(plan.design, fade=False)
    phases = np.exp(2j * np.pi * plan.modes[0].frequency_hz * np.arange(500) / RATE_HZ)
    setpoints_mw = np.array([law.step(2 * np.pi * 0.025 * (shape * phase).real) for phase in phases])
    assert 0.3 < np.abs(setpoints_mw[250:]).max() < 1.02


def test_keeps_to_the_sites_number_of_generators_and_to_its_actuators(speed_rad_s):
    assert len(plan_for(speed_rad_s, max_generators=1).design.actuators) == 1
    assert set(plan_for(speed_rad_s, actuations=SPRINGS.actuations[1:4]).design.actuators) <= {"G2", "G3", "G4"}


def test_a_healthy_grid_gets_no_design():
    plan = plan_for(Springs(areas=3, friction=1.6).run(300)[0])
    assert plan.design is None and plan.modes and not any(mode.is_critical(LIMITS) for mode in plan.modes)


def test_the_papers_gain_runs_without_delay_and_is_vetoed_with_it():
    white = Springs()
    speed_rad_s = white.run(300)[0]
    prompt, late = (
        plan_for(speed_rad_s, delay_s, white.machines, white.actuations, method="paper") for delay_s in (0.01, 0.5)
    )
    assert prompt.design.method == "paper" and slack(white.closed_poles(prompt.design, 0.01)) > 1
    assert late.design is None and "would harm" in late.reason


def test_the_poles_are_those_of_the_law_run_frame_by_frame(design):
    """The loop is made unstable by delay, so that its fastest-growing pole is all that a long run shows."""
    springs, law, frames = Springs(areas=3, noise_rad=0), Law(SPRINGS.names, SPRINGS.names, RATE_HZ), 18
    law.adopt(design, fade=False)
    setpoints_mw = [np.zeros(6)] * (frames + 1)
    for _ in range(100 * RATE_HZ):
        setpoints_mw.append(law.step(springs.step(setpoints_mw[-frames - 1])[0]))
    early, late = np.linalg.norm(np.reshape(setpoints_mw[-40 * RATE_HZ :], (2, -1)), axis=1)
    assert np.log(late / early) / 20 == pytest.approx(
        SPRINGS.closed_poles(design, frames / RATE_HZ).real.max(), abs=0.01
    )


def test_the_delay_margin_is_where_the_true_loop_turns_unstable(design):
    margin_s = delay_margin_s(SPRINGS.model, design, 0.04)
    inside, outside = (SPRINGS.closed_poles(design, 0.04 + margin_s + more_s).real.max() for more_s in (-0.01, 0.02))
    assert inside < 0 < outside
    assert design.delay_margin_s == pytest.approx(margin_s, rel=0.3)


def test_the_all_pass_stands_in_for_a_long_delay(design, monkeypatch):
    short = loop.closed_poles(SPRINGS.model, design, 0.4)
    monkeypatch.setattr(loop, "ALL_PASS_ORDER", 100)
    exact = loop.closed_poles(SPRINGS.model, design, 0.4)
    assert len(short) < len(exact)
    assert max(np.abs(short - pole).min() for pole in exact[exact.real > -1]) < 0.005


def test_the_noise_figure_is_what_white_angles_give(design):
    law = Law(SPRINGS.names, SPRINGS.names, RATE_HZ)
    law.adopt(design, fade=False)
    speeds = np.diff(1e-3 * np.random.default_rng(0).standard_normal((8000, 6)), axis=0) * RATE_HZ
    measured_mw = np.std([law.step(speed) for speed in speeds], axis=0)[law.acting]
    np.testing.assert_allclose(noise_mw(design, 1e-3), measured_mw, rtol=0.06)
