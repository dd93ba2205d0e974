"""What the gateway shows, held against the grid's exact poles, when the model has become wrong under a closed loop."""

import copy
import math
from functools import cache

import numpy as np
import pytest

from tests.gateway.loop import closed
from tests.gateway.worker.field import field_loop, grid
from wadc.emulator.grids import Grid
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.gateway.messages.commissioning import Commissioned
from wadc.gateway.messages.status import Status
from wadc.gateway.serve.web.headlines import grid_headline
from wadc.gateway.simulation import Offline

DEFAULT_LIMITS = {"control": {"max_settling_s": 10.0}}


@cache
def probed(name):
    news = field_loop([name], history_s=150, **DEFAULT_LIMITS).identify(60)
    return Commissioned(news.model, news.identified)


def damped(loop):
    """Once the damping under control has been measured, and the alarm has cleared."""
    loop.run(40)
    for _ in range(10):
        if shown(loop).alarms:
            loop.run(10)
    assert loop.pipeline.in_loop and not shown(loop).alarms
    return loop


def field_site(name, seed):
    loop = field_loop([name], seed, history_s=100, **DEFAULT_LIMITS)
    loop.commission(probed(name))
    return damped(loop)


def generator_site(seed):
    loop = Offline(closed.site(), LinearPlant(closed.grid(), Conditions(rate_hz=25), seed), 50)
    loop.history(200)
    return damped(loop)


def shown(loop):
    status = Status(time_s=loop.time_s, started_s=0, mode="control")
    loop.rater.report(status)
    return status


def true_pct(loop):
    """Of the inter-area mode. A law acts on it only on the field site, since the generators' actuators are dead."""
    a, b, c, d = loop.plant.sampled()
    if loop.site.is_field and loop.pipeline.in_loop:
        law, names = loop.pipeline.law.design, [each.name for each in grid().actuators]
        rows, columns = [grid().stations.index(n) for n in law.inputs], [names.index(n) for n in law.actuators]
        sizes = [len(a), len(rows), len(law.a), 2 * len(columns)]
        x, last, z, queue = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        u = queue[: len(columns)]
        angles = c[rows] @ x + d[np.ix_(rows, columns)] @ u
        y = (angles - last) * loop.rate_hz
        moved = a @ x + b[:, columns] @ u
        a = np.vstack([moved, angles, law.a @ z + law.b @ y, queue[len(columns) :], law.c @ z + law.d @ y])
    poles = np.log(np.linalg.eigvals(a).astype(complex) + 1e-30) * loop.rate_hz
    return min(-100 * pole.real / abs(pole) for pole in poles if 0.25 < pole.imag / math.tau < 0.9)


def assert_honest(loop, notice_s):
    loop.run(notice_s)
    for _ in range(4):
        status, truth_pct = shown(loop), true_pct(loop)
        swings = [mode for mode in status.modes if mode.kind == "natural" and mode.frequency_hz < 0.9]
        assert truth_pct < 6 and grid_headline(status).level != "good"
        assert truth_pct > 3 or any(alarm.kind == "damping" for alarm in status.alarms)
        assert min((mode.now_pct for mode in swings if mode.rating != "unsure"), default=0) < truth_pct + 5
        loop.run(10)


def turned(seed):
    """A STATCOM's loop, which turns harmful as 500 MW of load move across the tie."""
    loop, model = field_site("STATCOM", seed), copy.deepcopy(grid().model)
    column = model["loads"][0].index("P")
    model["loads"][1][column] += 500
    model["loads"][2][column] -= 500
    loop.plant.become(Grid("another hour", model), 0)
    return loop


@pytest.mark.parametrize("seed", [0, 1])
def test_a_loop_that_turns_harmful_with_the_tie_flow_is_not_shown_green(seed):
    assert_honest(turned(seed), notice_s=40)


@pytest.mark.parametrize(("site", "seed"), [("HVDC", 0), ("HVDC", 1), ("generators", 1)])
def test_dead_actuators_whose_readbacks_follow_do_not_hide_the_alarm(site, seed):
    loop = generator_site(seed) if site == "generators" else field_site(site, seed)
    loop.plant._drive.polarity[:] = 0
    assert_honest(loop, notice_s=50)  # a stable 2 % takes the meter longer to be sure of than a growing swing
    assert not loop.relearning.started_s
