import numpy as np

from wadc.models.dynamics import Dynamics


def test_only_the_chosen_poles_within_their_error_of_the_axis_are_moved():
    poles = [0.01 + 7j, -0.005 + 9j, -0.5 + 4j, 0.01 + 2j]
    rates = np.zeros((9, 9))
    for k, pole in enumerate(poles):
        rates[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] = [[pole.real, pole.imag], [-pole.imag, pole.real]]
    grid = Dynamics.sampled(rates, 8, 0.1, np.eye(8))
    grid = Dynamics(grid.step_s, 8, grid.system, grid.noise_root, 0.02 * np.eye(9))
    own = grid.indices_of(np.array(poles))
    assert (grid.errors[own] > 0.01).all()

    stable = grid.stabilised(among=grid.poles.imag > 3)
    decays = -stable.poles[stable.indices_of(np.array(poles))].real
    assert (decays[:2] >= grid.errors[own[:2]]).all() and np.allclose(decays[2:], [0.5, -0.01])
