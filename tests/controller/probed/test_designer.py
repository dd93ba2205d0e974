from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

from benchmarks.harness.field import PROBE_S
from benchmarks.no_harm_field import run_draw
from tests.controller.probed.probing import identified
from wadc.controller.design.probed.dynamics import SampledModel


def test_a_weak_pole_that_only_a_drawn_grid_has_is_not_blamed_on_the_law(monkeypatch):
    def with_slow_swing(grid):
        root = np.exp((-0.03 + 0.45j) * grid.step_s)
        system = linalg.block_diag([[root.real, root.imag], [-root.imag, root.real]], grid.system)
        return replace(grid, order=grid.order + 2, system=system)

    draws = SampledModel.draws
    monkeypatch.setattr(SampledModel, "draws", lambda *given: [with_slow_swing(each) for each in draws(*given)])
    site = identified()
    assert site.weakest_pct(site.plan().design) > 10


@pytest.mark.parametrize("seed", [3027, 21169], ids=["a zero between two close modes", "crowded local modes"])
def test_a_hard_site_of_the_68_bus_grid_meets_the_limits_unharmed(seed):
    effect = run_draw(seed, PROBE_S, whole_band=False, as_advised=False).probed
    assert effect.meets_limits and not effect.harms
