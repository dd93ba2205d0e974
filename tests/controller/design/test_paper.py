from itertools import combinations

import numpy as np
import pytest

from tests.needs import shared
from wadc.controller.design import paper
from wadc.controller.design.paper_design import paper_design
from wadc.controller.runtime.design import Design
from wadc.controller.runtime.law import Law
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.estimator.modes import Limits
from wadc.estimator.signals.machines import rotor_angle_rad
from wadc.gateway.simulation import Offline, site_for
from wadc.tools.study.case import Case

LIMITS = Limits()


def chain(count=6, seed=0, damping=0.1):
    """Masses on a line, joined by springs."""
    random = np.random.default_rng(seed)
    mass, spring = random.uniform(1, 3, count), random.uniform(15, 40, count - 1)
    stretch = np.diff(np.eye(count), axis=0)
    stiffness = stretch.T @ (spring[:, None] * stretch) / mass[:, None]
    return np.block([[np.zeros((count, count)), np.eye(count)], [-stiffness, -damping * np.eye(count)]])


def closed_loop(a, gain):
    return np.linalg.eigvals(a + np.vstack([np.zeros_like(gain), gain]))


def passes(a, gain):
    poles = closed_loop(a, gain)
    moved = [pole for pole in poles if abs(np.linalg.eigvals(a) - pole).min() > 1e-7]
    return len(moved) == 2 * len(paper.CriticalModes.of(a).poles) and paper.margin(np.array(moved), LIMITS).min() >= 1


@pytest.fixture(scope="module")
def ieee68():
    grid = load_grid(shared("grids/ieee68-classical.json"))
    return grid, grid.linearise().swing_matrix


def test_the_gain_moves_the_critical_poles_as_predicted_and_no_others():
    a = chain()
    choice = paper.fewest_generators(a, range(6))
    before, after = np.linalg.eigvals(a), closed_loop(a, choice.gain)
    untouched = [pole for pole in before if abs(choice.open_poles - complex(pole.real, abs(pole.imag))).min() > 1e-9]
    assert 0 < len(choice.open_poles) < 5
    assert max(abs(after - pole).min() for pole in [*choice.closed_poles, *untouched]) < 1e-6
    assert choice.meets_limits


def test_with_every_generator_a_small_sigma_moves_each_mode_left_by_half_of_it():
    modes = paper.CriticalModes.of(chain())
    sigma = np.full(len(modes.poles), 0.05)
    assert modes.poles_by_mode(np.ones(6), sigma) == pytest.approx(modes.poles - 0.025, abs=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_the_selection_is_that_of_the_nine_steps_done_literally(seed):
    a = chain(8, seed)
    modes = paper.CriticalModes.of(a)
    sigma, ranking = np.full(len(modes.poles), 2.0), np.argsort(-abs(modes.shares), axis=1)
    for size in range(1, 9):
        tried = combinations(sorted(set(ranking[:, :size].ravel())), size)
        if passing := [chosen for chosen in tried if passes(a, modes.gain(chosen, sigma))]:
            break
    best = max(passing, key=lambda c: paper.performance_index(modes.poles_by_mode(np.isin(range(8), c) * 1.0, sigma)))
    assert paper.fewest_generators(a, range(8)).generators == best


def test_on_the_68_bus_grid_only_one_triple_damps_the_four_inter_area_modes(ieee68):
    grid, a = ieee68
    choice = paper.fewest_generators(a, range(16), Limits(band_hz=(0.1, 0.85)))
    assert [grid.names[i] for i in choice.generators] == ["G13", "G15", "G16"]


def test_a_generator_that_cannot_act_is_made_up_for_by_more_of_the_others(ieee68):
    _, a = ieee68
    choice = paper.fewest_generators(a, set(range(16)) - {12})
    assert 12 not in choice.generators
    assert len(choice.generators) > len(paper.fewest_generators(a, range(16)).generators)
    assert passes(a, choice.gain)


def test_past_the_limit_on_combinations_the_best_are_extended(monkeypatch):
    monkeypatch.setattr(paper, "MAX_COMBINATIONS", 5)
    a = chain(10)
    assert passes(a, paper.fewest_generators(a, range(10)).gain)


def test_out_of_reach_is_said_and_nothing_to_do_is_none():
    choice = paper.fewest_generators(chain(), [2], sigma=0.1)
    assert (choice.generators, choice.meets_limits) == ((2,), False)
    assert len(paper.fewest_generators(chain(), range(6), max_generators=1).generators) == 1
    assert paper.fewest_generators(chain(damping=2), range(6)) is None
    assert paper.least_effort(chain(), []) is None


def test_least_effort_just_meets_the_limits_with_less_sigma():
    a = chain()
    choice = paper.least_effort(a, range(6))
    assert choice.generators == tuple(range(6))
    assert passes(a, choice.gain)
    assert paper.margin(choice.closed_poles, LIMITS).max() < 1.05
    assert np.linalg.norm(choice.gain) < np.linalg.norm(paper.fewest_generators(a, range(6)).gain) / 1.4


def test_poles_under_delay_solve_the_characteristic_equation():
    a = chain()
    gain = paper.fewest_generators(a, range(6)).gain
    poles = paper.poles_under_delay(a, gain, 0.25)
    slow = poles[abs(poles) < 10]
    feedback = np.vstack([np.zeros_like(gain), gain])
    assert len(slow) >= 12
    for pole in slow:
        assert np.linalg.svd(a + feedback * np.exp(-0.25 * pole) - pole * np.eye(12), compute_uv=False)[-1] < 1e-6
    assert paper.poles_under_delay(a, gain, 0.6).real.max() > 0.01


def test_the_design_gives_a_simulated_grid_the_damping_that_it_expects(ieee68):
    grid, a = ieee68
    inertia_mw = np.array([machine.inertia_mw(60) for machine in grid.machines])
    design = Design.from_json(paper_design(a, grid.names, inertia_mw, grid.names, LIMITS, 60).to_json())
    reactance_ohm = np.array([machine.reactance_ohm for machine in grid.machines])
    left_hz = []
    for adopted in (None, design):
        plant, law = (
            LinearPlant(grid, Conditions(load_noise_pct=0, pmu_noise=0, lag_s=0)),
            Law(grid.names, grid.names, 60),
        )
        law.adopt(adopted, fade=False)
        plant.kick(plant.model.modes[1])
        angle_rad, setpoint_mw, trace = rotor_angle_rad(*plant.step()[:2], reactance_ohm), None, []
        for _ in range(12 * 60):
            before_rad, angle_rad = angle_rad, rotor_angle_rad(*plant.step(setpoint_mw)[:2], reactance_ohm)
            setpoint_mw = law.step(np.angle(np.exp(1j * (angle_rad - before_rad))) * 60)
            trace.append(plant.model.weights @ plant.swing_hz**2)
        left_hz.append(np.mean(trace[-120:]) ** 0.5)
    assert left_hz[1] < 0.1 * left_hz[0]


@pytest.mark.parametrize("method", ["paper", "least-effort"])
def test_the_gateway_closes_the_loop_by_the_papers_method_when_the_site_asks(method):
    case = Case(load_grid("two-area"))
    tables = {"estimator": {"method": "covariance", "window_s": 120}, "control": {"design": method}}
    gateway = Offline(site_for(case.grid.machines, case.actuations, **tables), LinearPlant(case.grid, seed=1), 50)
    gateway.history(120)
    gateway.run(15)
    design = gateway.assessment.design
    assert (gateway.pipeline.supervisor.state, design.method) == ("active", method)
    assert case.effect_of(design).meets_limits
