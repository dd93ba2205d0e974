import numpy as np
from scipy.signal import lfilter

from wadc.models.probed.subspace import reduce, regress
from wadc.models.window import SampledSeries

STEP_S, SAMPLES = 0.125, 8000
POLE = 2 * np.pi * 0.6 * (-0.03 + 1j)


def faint_mode(seed):
    """One mode at 3 %, under far more measurement noise than it has swing."""
    random = np.random.default_rng(seed)
    setpoints = random.standard_normal((SAMPLES, 1))
    swing = lfilter([0, 1], [1, -np.exp(POLE * STEP_S)], 0.3 * setpoints[:, 0] + random.standard_normal(SAMPLES)).real
    signals = np.outer(swing / swing.std(), [1, -1]) + 3 * random.standard_normal((SAMPLES, 2))
    good = np.ones(SAMPLES, dtype=bool)
    series = SampledSeries(STEP_S, STEP_S * np.arange(SAMPLES), signals, setpoints, good, setpoints != 0)
    return regress(series, np.ones(2), good, memory_s=2.5)


def test_a_faint_mode_gets_too_much_damping_until_the_states_are_refined():
    def excess_per_s(grid):
        return (POLE - grid.poles[np.abs(grid.poles - POLE).argmin()]).real

    fits = [faint_mode(seed) for seed in range(4)]
    plain, refined = (np.mean([excess_per_s(reduce(fit, each)) for fit in fits]) for each in (False, True))
    assert abs(refined) < 0.03 < plain / 2
