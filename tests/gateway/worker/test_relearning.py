"""When an armed gateway probes by itself."""

import pytest

from tests.gateway.worker.field import field_loop, field_site, probed
from wadc.controller.supervision.supervisor import Cause, Finding, Supervisor
from wadc.gateway.messages.commissioning import Commissioned
from wadc.gateway.worker.relearning import DAY_S, Relearning, Situation

WANTED = Situation("the grid has changed", ["HVDC"], swing_over_ambient=1.0)


def armed(mode="control"):
    supervisor = Supervisor(mode, start_armed=True, resume_s=2, ramp_s=3)
    supervisor.update(0.1, None, has_design=False)
    return supervisor


def starts(policy, times_s, site=None, supervisor=None, situation=WANTED):
    site, supervisor, started_s = site or field_site(), supervisor or armed(), []
    for now_s in times_s:
        if policy.is_due(now_s, site, supervisor, situation):
            policy.begin(now_s)
            started_s.append(now_s)
    return started_s


def test_probes_keep_their_distance_and_their_number_in_any_day():
    policy = Relearning()
    assert starts(policy, range(0, 20_000, 10)) == [90, 780, 1470, 2160]
    assert policy.status.needs_person and policy.status.probes_left == 0
    assert starts(Relearning(policy.started_s), range(20_000, int(DAY_S) + 600, 10)) == [DAY_S + 180]


def test_a_clock_that_was_set_back_frees_no_probe_and_blocks_none_for_more_than_a_day():
    assert starts(Relearning([1e9] * 4), range(0, int(DAY_S) + 200, 50)) == [DAY_S + 100]


@pytest.mark.parametrize(
    ("spoil", "why"),
    [
        (Supervisor.disarm, "not armed"),
        (lambda s: s.trip(Finding(Cause.REVERSED, "reversed")), "tripped"),
        (lambda s: s.take_out("STATCOM", Finding(Cause.DEAD, "STATCOM does nothing")), "STATCOM does nothing"),
        (lambda s: s.update(0.1, Finding(Cause.FROZEN, "frozen"), False), "paused"),
        (Supervisor.start_probe, "at work"),
    ],
)
def test_no_probe_answers_a_fault_or_a_person(spoil, why):
    policy, supervisor = Relearning(), armed()
    spoil(supervisor)
    assert not starts(policy, range(120), supervisor=supervisor) and why in policy.status.obstacle


@pytest.mark.parametrize(
    "case",
    [
        {"situation": WANTED._replace(wanted="")},
        {"situation": WANTED._replace(identified=[])},
        {"situation": WANTED._replace(swing_over_ambient=5.0)},
        {"situation": WANTED._replace(busy=True)},
        {"site": field_site(relearn={"enabled": False})},
        {"site": field_site(gateway={"mode": "shadow"}), "supervisor": armed("shadow")},
    ],
)
def test_nothing_moves_unless_all_conditions_hold(case):
    assert not starts(Relearning(), range(150), **case)


def test_in_the_loop_an_outdated_model_is_probed_anew_once_and_the_loop_closes_again():
    loop = field_loop(history_s=270, relearn={"probe_s": 40})
    loop.commission(Commissioned(probed().model, probed().identified))
    loop.run(10)
    assert loop.pipeline.in_loop
    loop.analyst.planning.planner.source.forget(loop.time_s)
    loop.run(10)
    assert not loop.pipeline.in_loop
    loop.run(165)
    assert len(loop.relearning.started_s) == 1 and not loop.failed_probes
    assert loop.pipeline.in_loop == ["HVDC"] and loop.analyst.commissioned.model != probed().model
