"""A field site from its first frame to a closed loop."""

from dataclasses import replace

import numpy as np
import pytest

from tests.gateway.loop.faults import spoiler
from tests.gateway.worker.field import RATE, field_loop, probed
from wadc.controller.runtime.design import Actuation
from wadc.controller.runtime.readback import fit_following
from wadc.emulator.plants import LinearPlant
from wadc.gateway.loop.pipeline import Command
from wadc.gateway.messages.commissioning import Commissioned
from wadc.gateway.state.event_record import load_event
from wadc.gateway.state.folder import StateFolder
from wadc.gateway.state.recorder import Recorder
from wadc.gateway.worker.analyst import Analyst
from wadc.site import Actuator
from wadc.support.errors import JobFailed
from wadc.support.html import write_page
from wadc.tools.replay.export import export_csv
from wadc.tools.replay.report import event_report
from wadc.tools.replay.rerun import recorded_site, replay


def commissioned_loop(**options):
    loop = field_loop(**options)
    loop.commission(Commissioned(probed().model, probed().identified))
    loop.run(10)
    return loop


def swing_left(loop):
    """Of a kick's energy, after 6 s. The open loop leaves 0.4."""
    loop.plant.kick(hertz=0.03)
    energies = []
    loop.run(8, lambda: energies.append(np.sum(loop.plant.swing_hz**2)))
    return np.mean(energies[6 * RATE :]) / np.mean(energies[: 2 * RATE])


def test_nothing_moves_until_a_probe_and_then_a_backwards_late_actuator_damps(tmp_path):
    odd = {"dead_time_s": 0.12, "reversed_actuators": ("STATCOM",)}
    loop = field_loop(["STATCOM"], conditions=odd, record={"before_s": 5.0})
    supervisor = loop.pipeline.supervisor
    assert supervisor.state == "standby" and "wadc identify" in supervisor.reason and not loop.pipeline.peaks.any()
    with StateFolder(tmp_path) as folder:
        recorder, states = Recorder(folder, loop.site), set()
        loop.calls = recorder.tap(loop.pipeline)

        def each_frame():
            states.add(supervisor.state)
            if supervisor.probing and 0 < loop.pipeline.player.probe.end_s - loop.time_s < 3:
                recorder.trigger("manual", "the end of the probe", loop.time_s)

        news = loop.identify(60, each_frame=each_frame)
        loop.run(2)
        assert not loop.rater.stale  # the meter has seen nothing for a minute, but the model is new
        loop.run(8)
        recorder.finish()
        folder.flush()
    assert "probing" in states and not states & {"active", "ramping"} and not loop.rater.alarms[1:]
    assert sum(news.identified["STATCOM"][:2]) == pytest.approx(0.12 + loop.plant.lag_s[2], abs=0.04)
    assert loop.pipeline.in_loop == ["STATCOM"] and swing_left(loop) < 0.1

    (event,) = map(load_event, folder.layout.events.iterdir())
    result = replay(event, recorded_site(event))
    assert result.same and [change.state for change in result.changes][::3] == ["probing", "active"]
    write_page(event_report(event, result), tmp_path / "event.html")
    assert "Mvar" in export_csv(event, tmp_path / "event.csv")[0].read_text()[:2000]


@pytest.mark.parametrize(
    ("spoil", "why"),
    [
        (lambda loop: loop.command(Command("disarm")), "disarmed"),
        (lambda loop: setattr(loop, "spoil", spoiler("frozen", loop.tick, RATE, 2)), "frozen"),
        (lambda loop: setattr(loop, "spoil", lambda instant: None), "no frames"),
        (lambda loop: setattr(loop, "permitted", False), "permissive"),
        (lambda loop: loop.available.fill(False), "not available"),
        (lambda loop: loop.plant.kick(hertz=0.1), "times as large|disturbance|apart"),
    ],
)
def test_any_doubt_stops_a_probe_at_zero_for_good(spoil, why):
    loop = field_loop(history_s=40)
    spoil_tick, moved = loop.tick + 6 * RATE, []

    def each_frame():
        if loop.tick == spoil_tick:
            spoil(loop)
        moved.append(loop.pipeline.output.setpoints.any())

    with pytest.raises(JobFailed, match=why):
        loop.identify(30, each_frame=each_frame)
    assert any(moved[: 6 * RATE]) and not moved[-1] and len(moved) < 10 * RATE
    assert loop.analyst.commissioned.model is None


def test_a_probe_that_the_worker_no_longer_sizes_ends():
    loop = field_loop(history_s=40)
    loop.analyst.planning.follow_probe = lambda: None
    with pytest.raises(JobFailed, match="nothing sizes the probe"):
        loop.identify(30)


def test_the_model_serves_after_a_restart_but_only_for_the_actuators_that_it_vouches_for():
    loop = commissioned_loop(names=["HVDC", "STATCOM"], seed=1)
    assert loop.pipeline.in_loop == ["HVDC"] and swing_left(loop) < 0.1
    stored, loop.analyst = loop.analyst, Analyst(loop.site, stored=loop.analyst.snapshot())
    loop.analyst.commission(stored.commissioned)
    loop.analyst.set_up(loop.setup)
    loop.run(6)
    assert loop.pipeline.in_loop == ["HVDC"] and loop.pipeline.supervisor.pauses == 0
    loop.commission(replace(stored.commissioned, identified={}))
    loop.run(6)
    assert not loop.pipeline.in_loop and not loop.pipeline.peaks[1]


def test_with_approval_only_the_approved_design_runs():
    loop = commissioned_loop(control={"approval": True})
    proposed = loop.assessment.proposed
    assert not loop.pipeline.peaks.any() and f"{proposed.digest} awaits approval" in loop.pipeline.supervisor.reason
    loop.commission(replace(loop.analyst.commissioned, approved=proposed))
    loop.run(10)
    assert loop.pipeline.law.design.digest == proposed.digest and loop.pipeline.supervisor.state == "active"
    loop.commission(replace(loop.analyst.commissioned, approved=replace(proposed, c=-proposed.c, d=-proposed.d)))
    loop.run(10)
    assert not loop.pipeline.in_loop and "approved design would harm" in loop.pipeline.supervisor.reason


def test_an_actuator_with_no_readback_is_identified_by_the_pmus_alone(monkeypatch):
    monkeypatch.setattr(Actuator, "has_readback", False)
    monkeypatch.setattr(LinearPlant, "delivered_mw", np.full(4, np.nan))
    assert list(field_loop(history_s=100).identify(30).identified) == ["HVDC"]


@pytest.mark.parametrize(("gain", "follows"), [(1.0, True), (0.0, False), (-1.0, False), (10.0, False)])
def test_a_readback_must_follow(gain, follows):
    time_s = np.arange(1500) / 25
    tones = np.array([0.3, 0.7, 1.3, 2.1])[:, None] * 2j * np.pi
    read_s = np.floor(time_s * 10) / 10
    read = gain * (np.exp(tones * (read_s - 0.2)) / (1 + 0.3 * tones)).real.sum(axis=0)
    setpoints = np.exp(tones * (time_s - 0.02)).real.sum(axis=0)
    lag_s, dead_time_s, fault = fit_following(Actuation("A", -99, 99), 0.99, time_s, setpoints, read_s, read)
    assert (not fault) == follows
    assert not follows or (lag_s, dead_time_s) == pytest.approx((0.3, 0.2), abs=0.03)
