from dataclasses import replace

import numpy as np
import pytest

from tests.controller.springs import Loop, Springs
from wadc.controller.runtime.review import Review


def test_the_margins_of_an_integrator_with_a_delay():
    hertz = np.geomspace(0.02, 3, 400)
    s = 2j * np.pi * hertz[:, None, None]
    (loop,) = Review.of({"A": "MW"}, hertz, -2 / s, np.exp(-0.25 * s), None).loops
    assert loop.gain_margin_db == pytest.approx(20 * np.log10(np.pi), abs=0.05)
    assert loop.phase_margin_deg == pytest.approx(90 - np.degrees(0.5), abs=0.2)
    assert loop.delay_margin_s == pytest.approx(np.pi / 4 - 0.25, abs=0.005)


def test_a_generator_designs_review_agrees_with_the_true_grid():
    springs = Springs()
    running = Loop(springs, window_s=240, max_generators=1)
    design = running.plan().design
    (loop,), mode = design.review.loops, design.review.modes[0]
    assert mode.targeted and mode.damping_pct < 5 and mode.closed_damping_pct > 10

    def is_stable(design, more_s=0.0):
        return springs.closed_poles(design, running.delay_s + more_s).real.max() < 0

    assert is_stable(design, 0.6 * loop.delay_margin_s) and not is_stable(design, 1.5 * loop.delay_margin_s)
    gain = 0.6 * 10 ** (loop.gain_margin_db / 20)
    assert is_stable(replace(design, c=gain * design.c, d=gain * design.d))
    rms_mw = springs.run(120, running.law.step)[1].std(axis=0).max()
    assert rms_mw == pytest.approx(loop.ambient_rms, rel=0.4)
