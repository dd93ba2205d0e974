from dataclasses import replace

import numpy as np
import pytest

from tests.controller.springs import LIMITS, Loop, Springs, slack
from wadc.controller.runtime.design import Design
from wadc.estimator.modes import Mode
from wadc.support.errors import BadInput

METHODS = ("robust", "paper", "least-effort")
every_method = pytest.mark.parametrize("loop", METHODS, indirect=True)


@pytest.fixture
def loop(request):
    loop = Loop(Springs(), method=getattr(request, "param", "robust"))
    assert loop.plan().design
    return loop


def true_slack(loop, plan):
    return slack(loop.springs.closed_poles(plan.design, loop.delay_s))


def test_holds_on_while_the_window_fills_with_the_closed_loop(loop):
    plans = loop.run(300)
    assert all(plan.design for plan in plans) and len({plan.design.actuators for plan in plans}) == 1
    assert plans[-1].design.version <= 3 and true_slack(loop, plans[-1]) > 1
    mode = plans[-1].modes[0]
    assert mode.is_critical(LIMITS) and mode.pole == pytest.approx(loop.springs.poles[0], abs=0.25)


def test_follows_a_changed_grid(loop):
    loop.run(30)
    changed_s = loop.now_s
    loop.springs.become(tie=100)
    loop.springs.kick([0.2, 0.2, -0.2, -0.2])
    plans = loop.run(150)
    assert all(plan.design for plan in plans)
    assert plans[2].grid_changed_s == pytest.approx(changed_s, abs=10)
    assert plans[-1].design.modes_hz == pytest.approx([loop.springs.poles[0].imag / (2 * np.pi)], rel=0.1)
    assert true_slack(loop, plans[-1]) > 1


@every_method
def test_lets_go_of_a_grid_that_has_become_healthy_and_stays_open(loop):
    loop.springs.become(friction=2.0)
    acting = [plan.design is not None for plan in loop.run(400)]
    assert acting[0] and not acting[-10] and acting == sorted(acting, reverse=True)


@pytest.mark.parametrize("method", METHODS)
def test_catches_a_growing_swing_without_the_meter(method):
    loop = Loop(Springs(friction=1.6), method=method)
    loop.observed = []
    assert loop.plan().design is None
    loop.springs.become(friction=-0.08)
    plan = loop.run(40 if method == "robust" else 80, period_s=4)[-1]
    assert plan.design and true_slack(loop, plan) > (0.8 if method == "robust" else 0)


def test_an_open_loop_closes_only_if_the_meter_agrees():
    loop = Loop(Springs())
    loop.observed = [Mode(0.56, 20, (15, 25))]
    plan = loop.plan()
    assert plan.design is None and "does not confirm" in plan.reason
    loop.observed = [Mode(0.56, 2, (1, 3))]
    assert loop.plan().reason == "0.56 Hz mode below 10 %"


def test_leaves_a_forced_oscillation_alone_even_if_the_meter_is_fooled():
    loop = Loop(Springs(friction=1.6))
    loop.springs.forcing, loop.observed = (0, 0.7, 6.0), [Mode(0.7, 0.1, (0, 1))]
    assert not any(plan.design for plan in loop.run(200))


def test_keeps_damping_the_true_mode_through_a_forcing(loop):
    loop.springs.forcing = 0, 0.8, 8.0
    plans = loop.run(80)
    loop.springs.forcing = None
    assert min(true_slack(loop, plan) for plan in plans + loop.run(100)) > 0.8


@pytest.mark.parametrize("device", ["available", "measured"])
def test_redesigns_at_once_without_a_lost_device(loop, device):
    lost = loop.run(30)[-1].design.actuators[0]
    getattr(loop, device).remove(lost)
    plans = [loop.plan(), *loop.run(200)]
    for plan in plans[0], plans[-1]:
        assert lost not in plan.design.actuators and (lost in plan.design.inputs) == (device == "available")
        assert true_slack(loop, plan) > 0.9
    assert all(plan.design for plan in plans)


@every_method
def test_says_so_when_no_actuator_is_left_and_comes_back_with_them(loop):
    loop.available = set()
    plan = loop.plan()
    assert plan.design is None and "no actuator is available" in plan.reason
    loop.available = set(loop.springs.names)
    assert loop.plan().design.version == 2


def test_redesigns_at_once_for_a_much_longer_delay(loop):
    loop.delay_s = 0.35
    plan = loop.plan()
    assert plan.design.delay_s == 0.35 and true_slack(loop, plan) > 1


@every_method
def test_does_not_answer_reversed_wiring_with_more_gain(loop):
    design = loop.run(60)[-1].design
    loop.polarity = -1
    assert all(plan.design is design for plan in loop.run(30, period_s=5))


def test_min_redesign_s_bounds_adaptation():
    loop = Loop(Springs(), min_redesign_s=1000)
    design = loop.plan().design
    loop.springs.become(tie=170)
    assert loop.run(150)[-1].design is design


def test_a_frozen_design_runs_unchanged_unless_it_cannot_or_would_harm(loop):
    approved = loop.plan().design
    frozen = Loop(Springs(seed=1, tie=200), frozen=approved)
    assert all(plan.design is approved for plan in [frozen.plan(), *frozen.run(60)])
    frozen.available.remove(approved.actuators[0])
    assert frozen.plan().design is None
    plan = Loop(Springs(), frozen=replace(approved, c=-approved.c, d=-approved.d)).plan()
    assert plan.design is None and "would harm" in plan.reason


@every_method
def test_a_restart_carries_on_with_the_window_and_the_design(loop):
    before, stored = loop.run(130)[-1], loop.planner.snapshot()
    loop.observed = [Mode(0.56, 20, (15, 25))]  # what the meter shows of the closed loop
    loop.planner = loop.new_planner()
    loop.planner.restore(stored)
    assert loop.plan().design == before.design
    loop.planner = loop.new_planner()
    loop.planner.restore(stored, keep_design=False)
    assert loop.plan().design.version == before.design.version + 1
    with pytest.raises(BadInput, match="version 3"):
        loop.planner.restore(stored | {"format": np.array(3)})


@every_method
def test_without_data_the_design_ends(loop):
    loop.measured = set()
    plan = loop.run(260, period_s=20)[-1]
    assert plan.design is None and "too little good data" in plan.reason


@every_method
def test_no_change_of_the_grid_or_of_the_devices_ends_the_planner(loop):
    plans = loop.run(20)
    for change in (
        lambda: loop.springs.become(friction=-0.3),
        lambda: loop.measured.remove("G1"),
        lambda: loop.available.remove("G2"),
        lambda: loop.springs.become(tie=100),
        lambda: setattr(loop, "delay_s", 0.35),
    ):
        change()
        plans += loop.run(20)
    assert all(plan.reason and (not plan.design or plan.design.method == loop.settings.method) for plan in plans)


def test_a_plan_that_an_earlier_release_stored_keeps_its_window_and_its_design(loop):
    design, now = loop.plan().design, loop.planner.snapshot()
    stored = {key.removeprefix("source."): array for key, array in now.items() if key.startswith("source.window.")}
    stored |= {"format": np.array(1), "version": now["version"], "design": now["design"]}
    loop.planner = loop.new_planner()
    loop.planner.restore(stored | {"times_s": np.array([5.0, -np.inf, 0.0, 100.0])})
    plan = loop.plan()
    assert plan.design == design and plan.grid_changed_s == 5 and plan.model.seconds > 90


def test_nothing_is_proposed_while_the_approved_design_serves_not_even_after_a_restart():
    loop = Loop(Springs(), approval=True)
    plan = loop.plan()
    assert plan.design is None and "awaits approval" in plan.reason
    loop.planner.approve(plan.proposed)
    plans, stored = loop.run(100), loop.planner.snapshot()
    loop.planner = loop.new_planner()
    loop.planner.approve(plan.proposed)
    loop.planner.restore(stored, keep_design=False)
    for delay_s in np.random.default_rng(0).uniform(0.05, 0.12, 10):
        loop.delay_s = delay_s
        plans += loop.run(20)
    assert all(each.design is plan.proposed and each.proposed is None for each in plans)
    loop.planner.approve(None)
    assert (revoked := loop.plan()).design is None and revoked.proposed


def test_nor_after_a_start_with_no_stored_window():
    loop = Loop(Springs(), approval=True)
    approved, loop.planner = loop.plan().proposed, loop.new_planner()
    loop.planner.approve(approved)
    plans = loop.run(200)
    assert plans[0].model is None and plans[-1].design is approved
    assert not any(each.proposed for each in plans)


@pytest.mark.parametrize("device", ["available", "measured"])
def test_an_approval_covers_the_loss_of_any_one_device(device):
    loop = Loop(Springs(), approval=True)
    approved = Design.from_json(loop.plan().proposed.to_json())
    loop.planner.approve(approved)
    assert approved.digest != replace(approved, fallbacks=approved.fallbacks[1:]).digest
    for lost in approved.actuators if device == "available" else approved.inputs:
        getattr(loop, device).remove(lost)
        plan = loop.plan()
        assert plan.proposed is None and lost in plan.reason
        assert plan.design.digest in approved.digests and true_slack(loop, plan) > 0.9
        getattr(loop, device).add(lost)
        assert loop.plan().design is approved
