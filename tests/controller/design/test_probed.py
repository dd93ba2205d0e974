from dataclasses import replace

import numpy as np
import pytest

from tests.controller.probing import DELAY_S, LIMITS, Site, identified
from wadc.controller.design.problem import DesignSettings
from wadc.controller.runtime.design import Actuation, Design
from wadc.estimator.modes import Mode
from wadc.models.probed.stored import ProbedModel


def test_one_actuator_is_enough_and_it_spares_the_local_modes():
    site = identified()
    design = site.plan().design
    assert design.meets_limits and design.actuators in (("G1",), ("G4",)) and len(design.a) <= 9
    assert site.weakest_pct(design) > 10
    closed = site.springs.closed_poles(design, DELAY_S)
    for local in site.springs.poles[1:]:
        assert closed[np.abs(closed - local).argmin()].real < 0.9 * local.real
    (loop,) = design.review.loops
    assert loop.has_margins and max(loop.gain_db[-10:]) < -30
    assert Design.from_json(design.to_json()).review == design.review


def test_with_no_model_or_one_for_another_site_it_asks_for_a_probe():
    site = identified()
    model, site.planner = site.probed, site.new_planner()
    assert site.plan().design is None and "wadc identify" in site.plan().reason
    site.actuations[0] = replace(site.actuations[0], unit="Mvar")
    site.planner = site.new_planner(model)
    assert site.plan().design is None and "G1, which the site now lacks or has in another unit" in site.plan().reason


def test_it_keeps_the_open_loop_mode_in_view_through_kicks_and_a_quiet_grid():
    site = identified()
    first, pole = site.plan(), site.springs.poles[0]
    plans = site.run(130)
    site.springs.load_noise = 0.0
    site.springs.kick(0.1 * np.array([1, 1, -1, -1]))
    plans += site.run(180, 20)
    for plan in plans:
        mode = plan.modes[0]
        assert plan.design == first.design and mode.is_critical(LIMITS)
        assert mode.damping_pct == pytest.approx(-100 * pole.real / abs(pole), abs=2)


def test_the_review_foresees_the_effort():
    site = identified()
    (loop,) = site.plan().design.review.loops
    site.advance(20)
    assert site.advance(200)[1].std(axis=0).max() == pytest.approx(loop.ambient_rms, rel=0.35)


def test_it_follows_a_weaker_tie_without_opening_the_loop():
    site = identified()
    site.plan()
    site.springs.become(tie=180)
    plans = site.run(150)
    assert all(plan.design for plan in plans) and plans[-1].grid_changed_s and not plans[-1].wants_probe
    assert plans[-1].modes[0].frequency_hz == pytest.approx(site.springs.poles[0].imag / (2 * np.pi), rel=0.05)
    assert site.weakest_pct(plans[-1].design) > 10


def test_a_changed_grid_on_which_the_loop_falls_short_wants_a_probe_and_keeps_its_loop_meanwhile():
    site = identified()
    site.actuations = [Actuation(each.name, -1.0, 1.0) for each in site.actuations]
    site.planner = site.new_planner(site.probed)
    assert not site.plan().design.meets_limits and not site.run(20)[-1].wants_probe
    site.springs.become(tie=180)
    last = site.run(100)[-1]
    assert last.design and "the grid has changed" in last.wants_probe
    site.available -= {"G1"}
    assert not site.plan().wants_probe


def test_an_actuator_that_damps_more_than_modelled_is_not_taken_for_a_changed_grid():
    site = identified()
    design, site.polarity = site.plan().design, 2 * site.polarity
    assert all(plan.grid_changed_s is None and plan.design == design for plan in site.run(120))


def test_it_redesigns_without_a_lost_actuator_or_station_and_never_takes_one_that_it_does_not_know():
    site = identified()
    site.available -= set(site.plan().design.actuators)
    site.measured -= {"G3"}
    design = site.plan().design
    assert set(design.actuators) == site.available & {"G1", "G4"} and "G3" not in design.inputs
    assert site.weakest_pct(design) > 10
    site.available = {"G2", "G3"}
    assert site.plan().design is None and "no actuator is available" in site.plan().reason


def test_it_does_not_adapt_to_reversed_actuators():
    site = identified()
    design = site.plan().design
    site.polarity = -site.polarity
    plans = site.run(100, 5)
    assert all(plan.design in (design, None) for plan in plans)


def test_it_lets_go_when_two_stations_are_swapped():
    site = identified()
    site.plan()
    site.run(20)

    def swap(signals):
        signals[[1, 2]] = signals[[2, 1]]

    site.spoil = swap
    last = site.run(120)[-1]
    assert last.design is None and "check the PMUs' wiring" in last.reason and not last.wants_probe


def test_a_forced_oscillation_is_not_taken_for_the_mode():
    site = identified()
    first = site.plan()
    site.springs.forcing = (2, 0.5, 3.0)
    site.run(20)
    site.observed = (Mode(0.5, 0.0, (0.0, 0.0), "forced"),)
    last = site.run(80)[-1]
    assert last.design == first.design
    assert last.modes[0].pole == pytest.approx(site.springs.poles[0], abs=0.15)


def test_out_of_reach_it_does_what_is_safe_and_says_what_is_missing():
    site = identified()
    site.actuations = [Actuation(each.name, -1.0, 1.0) for each in site.actuations]
    site.settings = DesignSettings(max_generators=1)
    site.planner = site.new_planner(site.probed)
    design = site.plan().design
    assert not design.meets_limits and len(design.actuators) == 1 and "It needs more actuators" in design.reason
    assert "identify" not in design.reason
    assert 2.5 < site.weakest_pct(design) < 10


@pytest.mark.parametrize("with_window", [True, False])
def test_it_outlasts_a_restart(with_window):
    site = identified()
    site.plan()
    design, stored = site.run(20)[-1].design, site.planner.snapshot()
    site.planner = site.new_planner(ProbedModel.from_json(site.probed.to_json()))
    if with_window:
        site.planner.restore(stored)
        assert site.plan().design == design
    assert site.weakest_pct(site.run(20)[-1].design) > 10


def test_a_line_flow_alone_can_serve():
    site = Site(with_tie=True)
    site.identify(["G1"])
    site.measured = {"tie", "G3"}
    design = site.plan().design
    assert design.inputs == design.absolute == ("tie",)
    closed = site.advance(150)[0][:, -1].std()
    site.law.adopt(None)
    assert closed < 0.7 * site.advance(150)[0][:, -1].std()


@pytest.mark.parametrize("rewired", [False, True])
def test_the_model_sharpens_under_the_closed_loop_unless_the_data_contradicts_the_probe(rewired):
    site = identified()
    site.available = {"G1"}
    before = site.plan().model
    site.polarity = site.polarity * (0.1 if rewired else 1)
    site.advance(310)
    after = site.plan().model
    if rewired:
        assert after is None or after.seconds == before.seconds
    else:
        errors = [model.grid.errors[model.grid.indices_of(site.springs.poles[1:2])] for model in (before, after)]
        assert after.seconds > before.seconds + 300 and errors[1] < 0.95 * errors[0]
        assert site.weakest_pct(site.run(40)[-1].design) > 10


def test_a_model_that_shows_no_mode_does_not_call_the_grid_healthy():
    site = identified()
    vague = 30 * np.array(site.probed.spread_root)
    site.planner = site.new_planner(ProbedModel(**dict(site.probed) | {"spread_root": vague.tolist()}))
    plan = site.plan()
    assert not len(plan.model.modes) and "meets both limits" not in plan.reason


def test_a_frozen_law_may_not_take_a_frequency_for_another_kind_of_signal():
    """The model holds no common frequency, so the judge would not see such a law answer a change of it."""
    site = identified()
    design = site.plan().design
    b = design.b + 1e-3 * np.abs(design.b).max() * np.eye(len(design.inputs))[0]
    frozen = Design.from_json(replace(design, b=b, absolute=design.inputs).to_json())
    site.settings = DesignSettings(frozen=frozen)
    site.planner = site.new_planner(site.probed)
    plan = site.run(20)[-1]
    assert plan.design is None and "another kind of signal" in plan.reason
