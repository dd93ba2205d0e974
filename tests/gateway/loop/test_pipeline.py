from collections import deque

import numpy as np
import pytest

from tests.gateway.loop.closed import LIMIT_MW, RATE, Loop, brake
from tests.gateway.loop.faults import spoiler, turn
from wadc.gateway.loop.pipeline import Command, Pipeline
from wadc.gateway.messages.instant import Instant

FAULTS = {"stale": 0.4, "flagged": 0.2, "missing": 0.2, "frozen": 0.2, "spiking": 0.2, "absurd": 0.2, "voltage": 0.3}


@pytest.mark.parametrize(("fault", "within_s"), [*FAULTS.items(), ("frequency", 1.0), ("islanding", 1.6)])
def test_bad_data_pauses_with_its_cause_and_control_ramps_back(fault, within_s):
    loop = Loop().closed()
    loop.spoil = spoiler(fault, loop.tick, RATE)
    loop.run(within_s)
    assert (loop.supervisor.state, loop.supervisor.cause) == ("paused", fault)
    assert not loop.output.setpoints.any() and not loop.output.enabled.any()
    loop.spoil = None
    assert loop.until("ramping", 10) >= 1.9
    assert 2.5 < loop.until("active", 10) < 3.5
    assert loop.supervisor.trips == 0


@pytest.mark.parametrize(("delay_s", "text"), [(0.9, "old"), (0.3, "too far from the design")])
def test_late_data_pauses(delay_s, text):
    loop = Loop().closed()
    loop.delay_s = delay_s
    loop.run(2)
    assert loop.supervisor.cause == "late" and text in loop.supervisor.reason


def test_a_clock_step_an_open_permissive_a_lost_actuator_and_an_old_design_each_pause():
    loop = Loop().closed()
    loop.command(Command("clock_step", step_s=1.0))
    assert loop.supervisor.cause == "clock" and not loop.output.enabled.any()
    loop.closed().permitted = False
    loop.run(0.2)
    assert loop.supervisor.cause == "permissive"
    loop.permitted, loop.available[1] = True, False  # G2 is not in the design
    loop.closed().available[0] = False
    loop.run(0.2)
    assert loop.supervisor.cause == "actuator"
    loop.available[0] = True
    loop.closed().confirming = False
    assert 59 < loop.until("paused", 70) < 61 and loop.supervisor.cause == "expired"


@pytest.mark.parametrize("seed", range(3))
def test_angles_that_drift_unflagged_pause_before_they_shake_the_grid(seed):
    loop = Loop(seed).closed()
    loop.spoil = spoiler("drifting", loop.tick, RATE)
    assert loop.until("paused", 1) <= 0.5 and "no power" in loop.supervisor.reason


@pytest.mark.parametrize("seed", range(3))
def test_minutes_of_random_angles_are_never_learnt_and_leave_no_trace(seed):
    loop = Loop(seed).closed()
    loop.run(seed)
    loop.spoil, trusted = spoiler("spiking", loop.tick, RATE), []
    loop.run(1)
    loop.run(120, lambda: trusted.append(np.isfinite(loop.pipeline.sensing.signals[0])))
    loop.spoil = None
    assert not any(trusted) and loop.until("active", 10)


def test_single_spikes_and_lost_frames_are_bridged():
    clean, spoilt = Loop().closed(), Loop().closed()
    spoilt.spoil = lambda instant: {3: None, 11: turn(instant, 0.5 * (instant.tick % 25 == 11))}.get(
        instant.tick % 25, instant
    )
    for _ in range(200):
        clean.run(0.02)
        spoilt.run(0.02)
        assert np.abs(spoilt.output.setpoints - clean.output.setpoints).max() < 0.05 * LIMIT_MW
    assert spoilt.supervisor.pauses == 0


@pytest.mark.parametrize("step_rad", [0.05, 0.2])
def test_a_step_in_one_angle_pauses_and_never_reaches_a_setpoint(step_rad):
    loop = Loop().closed()
    ambient_mw = loop.pipeline.peaks.max()
    loop.spoil = lambda instant: turn(instant, step_rad)
    loop.run(8)
    assert loop.supervisor.pauses == 1 and loop.pipeline.peaks.max() < 2 * ambient_mw


def delay_readbacks(loop, seconds):
    """As over a slow Modbus path: each reaches the pipeline long after the moment that it tells of."""
    step, known = loop.pipeline.step, deque(maxlen=round(seconds * RATE) + 1)

    def step_with_old_feedback(instant, now_s, feedback):
        known.append(feedback)
        step(instant, now_s, known[0])

    loop.pipeline.step = step_with_old_feedback


@pytest.mark.parametrize("readback_delay_s", [0, 0.04, 0.3])
def test_an_actuator_trips_once_it_delivers_nothing_however_late_it_is_read_back(readback_delay_s):
    loop = Loop()
    delay_readbacks(loop, readback_delay_s)
    loop.closed().plant.kick(hertz=0.05)
    assert loop.until("tripped", 15) is None
    write = loop.pipeline._sink
    loop.pipeline._sink = lambda mw, enabled, stamp_s: write(mw * [1, 1, 0, 1], enabled, stamp_s)
    assert loop.until("tripped", 20) and loop.supervisor.reason.startswith("G3 does not follow")


def test_the_model_of_the_actuators_matches_the_plant():
    loop = Loop().closed()
    delivered, errors, past_errors = {}, [], []

    def compare():
        delivered[loop.tick] = loop.plant.delivered_mw.copy()
        errors.append(loop.output._lagged - delivered.get(loop.pipeline.tick, loop.output._lagged))
        if (past := loop.tick - 10) in delivered:
            past_errors.append([loop.output.expected_at(k, past / RATE) for k in range(4)] - delivered[past])

    loop.delay_s = 0.033
    loop.run(5, compare)
    peak_mw = np.abs(list(delivered.values())).max()
    assert np.abs(errors).max() < 1e-3 * peak_mw
    assert np.abs(past_errors).max() < 0.02 * peak_mw  # the plant takes each frame's mean setpoint


@pytest.mark.parametrize(("mode", "state"), [("shadow", "active"), ("monitor", "monitoring")])
def test_only_control_mode_writes(mode, state):
    loop, twin = Loop(gateway={"mode": mode}), Loop(control={"start_armed": False})
    for each in (loop, twin):
        each.run(10)
    assert (loop.supervisor.state, twin.supervisor.state) == (state, "disarmed")
    assert np.array_equal(loop.plant.state, twin.plant.state)
    assert loop.pipeline.peaks.any() == (mode == "shadow")


def test_history_is_never_acted_on():
    loop = Loop()
    loop.history(20)
    assert not loop.pipeline.peaks.max() > 0.5 and loop.supervisor.gain < 0.02


def test_a_restored_pipeline_gives_the_same_setpoints():
    loop = Loop().closed()
    loop.design = brake(60, version=2)
    loop.run(1)
    twin = Pipeline(loop.site, RATE)
    twin.restore(loop.pipeline.snapshot())
    for tick in range(loop.pipeline.tick + 1, loop.pipeline.tick + 200):
        instant = Instant.of(tick, *loop.plant.step())
        for pipeline in (loop.pipeline, twin):
            pipeline.step(instant, tick / RATE + 0.02, loop._feedback)
        assert np.array_equal(twin.output.setpoints, loop.output.setpoints)
    assert twin.output.setpoints.any()
