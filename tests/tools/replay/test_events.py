import csv
import json
from dataclasses import fields

import comtrade
import numpy as np
import pytest
from typer.testing import CliRunner

from tests.gateway.state.recorded import Loop, tie_damper, two_area_site
from wadc.cli import build_app
from wadc.gateway.loop.pipeline import Command, Feedback
from wadc.gateway.messages.instant import Instant
from wadc.gateway.state.event_record import STEP, Order, call_type, frame_type, load_event, save_event
from wadc.gateway.state.folder import StateFolder
from wadc.gateway.state.journal import read_journal
from wadc.gateway.state.recorder import Recorder
from wadc.support.errors import BadInput, JobFailed
from wadc.tools.replay.rerun import designs, replay


def events(folder):
    assert folder.flush()
    return sorted(folder.layout.events.iterdir())


def wadc_replay(*arguments):
    return CliRunner().invoke(build_app("replay"), ["replay", *map(str, arguments)], catch_exceptions=False).output


@pytest.fixture(scope="module")
def tripped(tmp_path_factory):
    """A long run, a new design, a silence and a trip."""
    with StateFolder(tmp_path_factory.mktemp("state")) as folder:
        loop = Loop(folder, two_area_site(record={"before_s": 10.0, "after_s": 20.0}))
        loop.run(58)
        loop.plan(tie_damper(25, gain=30.0, version=2))
        loop.run(1)
        loop.run(1, silent=True)
        loop.run(7)
        loop.trip()
        loop.run(21)
        (path,) = events(folder)
    return path, loop


def test_the_format_holds_all_that_the_pipeline_is_given():
    assert {field.name for field in fields(Feedback)} <= {name.removesuffix("_mw") for name in call_type(1).names}
    assert {field.name for field in fields(Instant)} == set(frame_type(1).names)
    assert {field.name for field in fields(Command)} == set(Order._fields)


def test_a_record_spans_its_triggers_and_replays_to_the_very_same_setpoints(tripped):
    path, loop = tripped
    event = load_event(path)
    (pause, *_), trip, take = event.triggers, event.main, event.take
    assert path.name.endswith("-trip.npz") and event.complete and (pause.kind, trip.kind) == ("pause", "trip")
    assert 10 <= pause.time_s - take.calls["now_s"][0] < 35 and 20 <= take.calls["now_s"][-1] - trip.time_s < 20.3
    assert [design.version for design in designs(event)] == [1, 2]
    assert [change.state for change in take.changes] == ["active", "paused", "ramping", "active", "tripped"]

    result, live = replay(event, loop.pipeline.site), dict(loop.written)
    assert result.same and result.error_mw == 0 and abs(result.mw).max() > 10
    assert np.array_equal(result.mw[take.calls["kind"] == STEP], [live[tick] for tick in take.frames["tick"]])
    assert [entry["file"] for entry in read_journal(path.parent.parent / "journal")] == [path.name]


def test_headroom_limits_the_setpoints_and_is_replayed(tmp_path):
    with StateFolder(tmp_path) as folder:
        loop = Loop(folder, two_area_site())
        loop.run(8)
        loop.headroom_mw = 1.5
        loop.plant.kick(hertz=0.08)
        loop.run(3)
        loop.run(3, silent=True)
        event = load_event(events(folder)[0])
    result = replay(event, loop.pipeline.site)
    assert result.same and result.mw[:, 0].max() == 1.5 and result.mw[:, 0].min() < -3


def test_a_replay_computes_and_does_not_copy(tripped, tmp_path):
    event = load_event(tripped[0])
    event.take.frames["values"][100, 0, :2] *= 1.001
    save_event(tmp_path / "edited.npz", event)
    with pytest.raises(JobFailed, match="does not give the recorded result"):
        wadc_replay(tmp_path / "edited.npz")


def test_other_settings_are_a_what_if_and_other_machines_are_refused(tripped):
    event, site = load_event(tripped[0]), tripped[1].pipeline.site
    small = [actuator.model_copy(update={"limit_mw": 1.0}) for actuator in site.actuators]
    result = replay(event, site.model_copy(update={"actuators": small}))
    assert (
        not result.same and result.mw.max() == 1 and result.changed_keys[0] == "actuator G1: limit_mw was 29.0, is 1.0"
    )
    assert replay(event, two_area_site(gateway={"mode": "monitor"})).same
    with pytest.raises(BadInput, match="was recorded with"):
        replay(event, site.model_copy(update={"actuators": small[:1]}))


def test_exports_hold_the_frames_and_setpoints(tripped, tmp_path):
    path, take = tripped[0], load_event(tripped[0]).take
    outputs = ["--csv", tmp_path / "e.csv", "--comtrade", tmp_path / "e.cfg", "--report", tmp_path / "e.html"]
    result = json.loads(wadc_replay(path, "--json", *outputs))
    assert result["same"] and len(result["written"]) == 4
    setpoints = take.calls["mw"][take.calls["kind"] == STEP, 1]
    rows = list(csv.DictReader((tmp_path / "e.csv").read_text().splitlines()))[3:]
    assert [float(row["G3.setpoint"]) for row in rows] == pytest.approx(setpoints, abs=1e-6)
    assert float(rows[5]["G2.V1.MAG"]) == pytest.approx(np.hypot(*take.frames["values"][5, 1, :2]))
    record = comtrade.load(str(tmp_path / "e.cfg"), use_double_precision=True)
    assert list(record.analog[record.analog_channel_ids.index("G3.setpoint")]) == pytest.approx(setpoints, abs=1e-5)
    assert record.time[-1] == pytest.approx(np.ptp(take.frames["tick"]) / 25)
    page = (tmp_path / "e.html").read_text()
    assert "gives the recorded states and setpoints" in page and "25 more never came" in page
    with pytest.raises(BadInput, match="a file of its own"):
        wadc_replay(path, "--csv", path)


def test_a_trip_is_on_disk_before_its_record_ends(tmp_path):
    with StateFolder(tmp_path) as folder:
        loop = Loop(folder, two_area_site())
        loop.run(5)
        loop.trip()
        event = load_event(events(folder)[-1])
    assert event.main.kind == "trip" and not event.complete and replay(event, loop.pipeline.site).same


def test_shadow_mode_records_what_it_would_have_done(tmp_path):
    with StateFolder(tmp_path) as folder:
        loop = Loop(folder, two_area_site(gateway={"mode": "shadow"}))
        loop.run(5)
        loop.plant.kick(hertz=0.2)
        loop.run(3)
        event = load_event(events(folder)[0])
    assert event.main.kind == "saturation" and abs(replay(event, two_area_site()).mw).max() == 29


def test_a_flood_of_events_stays_in_its_budget_and_spares_the_trip(tmp_path):
    with StateFolder(tmp_path, max_disk_mb=1) as folder:
        loop = Loop(folder, two_area_site())
        loop.run(5)
        loop.trip()
        for _ in range(30):
            loop.run(3)
            loop.recorder.trigger("alarm", "again", loop.now_s)
            assert sum(path.stat().st_size for path in events(folder)) <= 2 * folder.layout.budget_bytes("events")
        loop.run(200)
        names = [path.name for path in events(folder)]
    assert sum("trip" in name for name in names) == 1 and 2 < len(names) < 20 and int(names[-1][:6]) > 29
    assert loop.tape.size_bytes < folder.layout.budget_bytes("events") / 2


def test_a_site_with_no_machines_records_its_signals_and_names_stay_text(tmp_path):
    with StateFolder(tmp_path) as folder:
        recorder = Recorder(folder, two_area_site(gateway={"mode": "monitor"}))
        recorder.name_signals(["=<b>$x\x1b[2J", "_line"], ["Hz", "MW"])
        for block in range(60):
            now_s = 1e9 + block / 2
            recorder.add_signals(now_s, 10, np.full((5, 2), block, np.float32))
            recorder.tick(now_s + 0.5 + 3600 * (block > 41))  # the host's clock jumps
            if block == 40:
                recorder.trigger("alarm", "<script>\x1b[2J", now_s)
        (path,) = events(folder)
    assert np.unique(load_event(path).signals.values).tolist() == list(range(33, 44))
    printed = wadc_replay(path, "--csv", tmp_path / "e.csv", "--report", tmp_path / "e.html")
    assert "55 samples of 2 monitored signals" in printed and "\x1b" not in printed
    assert "<script>" not in (tmp_path / "e.html").read_text() and "Time,'=<b>" in (tmp_path / "e.csv").read_text()


def test_a_damaged_record_is_refused_and_never_misread(tripped, tmp_path):
    whole, path, random = tripped[0].read_bytes(), tmp_path / "event.npz", np.random.default_rng(0)
    for size in (0, 10, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(BadInput, match="truncated"):
            load_event(path)
    for at in random.integers(len(whole) // 10, len(whole) // 2, 10):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :])
        with pytest.raises(BadInput, match="damaged"):
            load_event(path)
    event = load_event(tripped[0])
    event.take.frames = event.take.frames[1:]
    save_event(path, event)
    with pytest.raises(BadInput, match="do not fit together"):
        load_event(path)
