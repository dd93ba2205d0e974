"""With no watermark, by the ceiling alone: a harmful loop opens for good,
whatever interrupts it, and a sound one never trips."""

import re

import numpy as np
import pytest

from tests.gateway.loop.closed import LIMIT_MW, RATE, Loop, brake
from wadc.controller.runtime.design import Actuation
from wadc.controller.supervision.ceiling import Ceiling
from wadc.controller.supervision.harm import FollowWatch
from wadc.controller.supervision.swing import BIN_S, SwingMonitor
from wadc.emulator.plants import Forcing
from wadc.gateway.loop.pipeline import Command, Pipeline
from wadc.gateway.state.folder import StateFolder
from wadc.gateway.state.supervisor_memory import SupervisorMemory


def watching(seed=0, **tables):
    """With the ambient swing learnt, as it is before any design."""
    loop = Loop(seed, **tables)
    loop.design = None
    loop.run(20)
    loop.design = brake()
    return loop


def reverse(loop):
    loop.design = brake(-80.0, version=2)
    return loop


def silent(every_s, for_s=0.4):
    return lambda instant: instant if instant.tick % (every_s * RATE) >= for_s * RATE else None


@pytest.mark.parametrize("seed", range(2))
def test_a_reversed_loop_trips_while_the_swing_is_small_and_stays_open_until_armed(seed):
    loop = reverse(watching(seed))
    assert loop.until("tripped", 50) and loop.supervisor.cause == "growth"
    assert loop.pipeline.swing.amplitudes.max() < 20 * loop.pipeline.swing.ambient
    loop.run(10)
    assert loop.supervisor.state == "tripped" and not loop.output.setpoints.any()
    loop.command(Command("arm"))
    assert loop.supervisor.state == "ramping"


def test_pauses_do_not_reset_the_growth():
    loop = reverse(watching())
    loop.spoil = silent(13)
    assert loop.until("tripped", 80) and loop.supervisor.cause == "growth"
    assert not loop.pipeline.saturated_s.any()


@pytest.mark.parametrize("every_s", [9, 12])
def test_restarts_reset_neither_the_growth_nor_a_check(every_s):
    loop = reverse(watching())
    for _ in range(8):
        loop.run(every_s)
        assert not loop.pipeline.saturated_s.any()
        loop.restart()
    assert loop.first_trip == "growth"


def test_a_loop_that_keeps_pausing_closes_again_each_time():
    loop = watching().closed()
    loop.spoil = silent(6)
    loop.run(24)
    assert loop.supervisor.pauses >= 4 and loop.until("ramping", 6) is not None and loop.supervisor.trips == 0


def test_kicks_pause_nothing_and_a_forced_oscillation_only_as_it_sets_in():
    loop = watching().closed()
    for hertz in (0.02, 0.05, 0.2):
        loop.plant.kick(hertz=hertz)
        loop.run(10.7)
    loop.run(10)
    assert loop.supervisor.pauses == 0
    loop.plant.forcing = Forcing("G1", 0.57, 8.0)
    loop.run(6)
    assert loop.supervisor.state == "active"
    loop.run(9)
    assert loop.supervisor.state == "active" and loop.supervisor.pauses <= 1
    assert loop.pipeline.peaks.max() == LIMIT_MW


def test_a_kick_after_a_lull_is_a_disturbance():
    swing = SwingMonitor()
    ceiling = Ceiling(swing)
    for amplitude in [1.0] * 80 + [0.2] * 10 + [0.6] * 5 + [9.0] + [33.0] * 8 + [10.0] * 8:
        swing.update(BIN_S, 2 * amplitude**2, driven=swing.learnt_s > 15)
        assert ceiling.update(closed=True) is None and ceiling.check is None


@pytest.mark.parametrize("growth_per_s", [0.7, 1.4])
def test_a_violent_instability_is_not_taken_for_a_kick(growth_per_s):
    swing = SwingMonitor()
    ceiling = Ceiling(swing)
    for amplitude in [1.0] * 80 + (0.5 * np.exp(growth_per_s * BIN_S * np.arange(30))).tolist():
        swing.update(BIN_S, 2 * amplitude**2, driven=swing.learnt_s > 15)
        if ceiling.update(closed=True) or ceiling.check:
            break
    assert 7 < amplitude < 12


FIRST_RISE = [1.0] * 80 + np.geomspace(1, 8, 40).tolist() + [8.0] * 6
FALL, SECOND_RISE = np.geomspace(8, 4, 20).tolist(), np.geomspace(4, 8, 16).tolist() + [8.0] * 6


@pytest.mark.parametrize(
    ("rises", "trips_at_last"),
    [
        ([FIRST_RISE + FALL, SECOND_RISE + FALL], True),
        ([FIRST_RISE + [8.0] * 84, np.geomspace(8, 18, 16).tolist() + [18.0] * 90], True),
        ([FIRST_RISE + FALL, np.geomspace(4, 1, 20).tolist() + FIRST_RISE + FALL], False),
    ],
    ids=["it falls without the loop", "it stays without the loop", "the loop damps it in between"],
)
def test_the_ceiling_trips_only_the_second_time_running(rises, trips_at_last):
    swing = SwingMonitor()
    ceiling, trips = Ceiling(swing), []
    for rise in rises:
        findings = []
        for amplitude in rise:
            swing.update(BIN_S, 2 * amplitude**2, driven=swing.learnt_s > 15 and not ceiling.check)
            findings.append(ceiling.update(closed=not ceiling.check) or ceiling.check)
        trips.append({finding.cause for finding in findings if finding})
    assert trips == [{"growth_check"}, {"growth_check", "growth"} if trips_at_last else {"growth_check"}]


@pytest.mark.parametrize("hertz", [0.57, 1.02])
def test_a_forcing_that_builds_up_is_checked_and_the_loop_stays(hertz):
    loop = watching().closed()
    for second in range(40):
        loop.plant.forcing = Forcing("G1", hertz, np.exp(0.08 * second))
        loop.run(1)
    assert loop.supervisor.pauses > 0 and loop.supervisor.trips == 0
    assert loop.until("active", 25) is not None


def test_lasting_saturation_trips_through_pauses():
    loop = Loop().closed()
    loop.plant.forcing, loop.spoil = Forcing("G1", 0.3, 400.0), silent(13)
    assert loop.until("tripped", 40) >= 15 and loop.supervisor.cause == "saturation"


def test_a_trip_gives_the_error_that_was_seen():
    watch = FollowWatch([Actuation("BESS", -29, 29)], tolerance_pct=1)
    findings = (watch.compare(0, 100 + k / 10, 0.2, 20.2) for k in range(100))
    text = next(finding for finding in findings if finding).text
    assert re.findall(r"[\d.]+ MW", text) == ["20 MW", "0.2 MW"]


@pytest.mark.parametrize(("stopped_s", "damaged", "kept"), [(30, False, True), (3600, False, False), (30, True, False)])
def test_the_memory_on_disk_outlasts_a_short_stop(tmp_path, stopped_s, damaged, kept):
    loop = Loop()
    loop.run(2)
    with StateFolder(tmp_path) as folder:
        SupervisorMemory(folder).follow(loop.pipeline, 1000.0)
        assert folder.flush()
        if damaged:
            (tmp_path / "supervisor.npz").write_bytes(b"PK")
        heir = Pipeline(loop.site, RATE)
        SupervisorMemory(folder).recall(heir, 1000.0 + stopped_s)
    assert heir.swing.ambient == kept * loop.pipeline.swing.ambient
    assert loop.pipeline.swing.ambient > 0
