from types import SimpleNamespace as Fake

import numpy as np

from wadc.controller.design.judge import Verdict
from wadc.controller.design.search import LARGE_ORDER, Search


def test_on_a_large_grid_a_near_miss_is_preferred_to_a_retreat():
    near_miss, retreat = Fake(actuators=("G1",), slack=0.9), Fake(actuators=("G1",), slack=0.5)
    grid = Fake(order=LARGE_ORDER + 1, spread_root=[1])
    judge = Fake(
        problem=Fake(path=Fake(actuators=("G1",)), model=Fake(grid=grid)),
        work=0,
        verdict=lambda design, hasty: Verdict((design.slack,), 0.0),
        nominal=lambda design: Verdict((design.slack + 0.3,), 0.0),
        margins=lambda design: Fake(loops=()),
    )
    tuner = Fake(
        risks=lambda sets: np.ones(len(sets)),
        tune=lambda chosen, verify: verify(near_miss),
        settle_for_less=lambda ranked, verify: verify(retreat),
    )
    choice = Search([judge], tuner, most=1).best()
    assert choice.design is near_miss and not choice.verdict.meets_limits
