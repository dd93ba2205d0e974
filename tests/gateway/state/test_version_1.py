"""A state folder as the first release wrote it. Every later release must open it: never write these files again."""

import hashlib
import json
from pathlib import Path

import pytest

from tests.gateway.state.recorded import tie_damper, two_area_site
from wadc.controller.runtime.design import Design
from wadc.gateway.loop.checkpoint import stamped, upgraded
from wadc.gateway.loop.pipeline import Pipeline
from wadc.gateway.loop.sensing import RotorSensing
from wadc.gateway.serve.operator.objections import clearance
from wadc.gateway.state.event_record import load_event
from wadc.gateway.state.journal import read_journal
from wadc.gateway.state.latch import Trip, read_latch
from wadc.gateway.state.layout import StatePaths
from wadc.gateway.state.probes import read_probes
from wadc.gateway.worker.analyst import Analyst
from wadc.gateway.worker.window_file import load_window
from wadc.support.errors import BadInput
from wadc.tools.replay.export import export_csv
from wadc.tools.replay.rerun import recorded_site, replay

SAMPLE = StatePaths(Path(__file__).with_name("version-1"))


def test_the_journal_the_latch_and_a_design():
    assert [entry["kind"] for entry in read_journal(SAMPLE.journal)] == ["record", "actuator_test", "actuator_test"]
    assert read_latch(SAMPLE.latch, 0) == Trip(1_700_000_008, "growth", "the swing grows under control")
    (path,) = SAMPLE.designs.iterdir()
    design = Design.from_json(path.read_text())
    assert design.actuators == ("G1", "G3") and design.d == pytest.approx(tie_damper(10).d)


def test_passed_actuator_tests_still_allow_arming():
    assert clearance(two_area_site(gateway={"state_dir": str(SAMPLE.root)})).proven == {"G1", "G3"}
    assert read_probes(SAMPLE.probes) == [(1_700_000_020, 1_700_000_054)]


def test_an_event_record_replays_and_exports(tmp_path):
    (path,) = SAMPLE.events.iterdir()
    event = load_event(path)
    result = replay(event, recorded_site(event))
    assert [change.state for change in result.changes] == ["active", "paused"]
    assert result.mw.any() and result.same
    assert event.signals.values.ravel().tolist() == [0, 1, 2, 3, 4] and len(export_csv(event, tmp_path / "e.csv")) == 2
    assert (
        hashlib.sha256((tmp_path / "e.csv").read_bytes()).hexdigest()[:16] == "b53adbdd9a29845c"
    )  # as the release wrote it


def test_every_key_of_its_checkpoint_is_still_stored_and_none_is_skipped():
    (path,) = SAMPLE.events.iterdir()
    event = load_event(path)
    site, stored = recorded_site(event), stamped(upgraded(event.take.checkpoint))
    keys = set(stored) - {"version"}
    pipeline = Pipeline(site, event.take.rate_hz)
    pipeline.restore(stored)
    assert len(keys) == 56 and keys <= set(pipeline.snapshot())
    for key in keys:
        with pytest.raises((KeyError, BadInput)):
            pipeline.restore({name: array for name, array in stored.items() if name != key})


def test_a_record_opens_though_its_site_would_be_refused_today():
    (path,) = SAMPLE.events.iterdir()
    event = load_event(path)
    tables = json.loads(event.site)
    tables["estimator"] |= {"window_s": 1, "key_that_is_gone": 1}
    event.site = json.dumps(tables)
    assert replay(event, recorded_site(event)).same


def test_a_design_needs_the_first_keys_and_no_later_one():
    stored = json.loads(next(SAMPLE.designs.iterdir()).read_text())
    assert set(stored) <= set(json.loads(Design.from_json(json.dumps(stored)).to_json()))
    for key in stored:
        with pytest.raises(BadInput):
            Design.from_json(json.dumps({name: value for name, value in stored.items() if name != key}))


def test_a_stored_design_comes_back_on_the_same_terms_only():
    for limit_pct, kept in ((10, True), (12, False)):
        site = two_area_site(estimator={"window_s": 120.0}, control={"min_damping_pct": limit_pct})
        analyst = Analyst(site, stored=load_window(SAMPLE.window))
        analyst.set_up(RotorSensing(site, 10).setup(10, 50))
        again = Analyst(site, stored=analyst.snapshot())
        again.set_up(RotorSensing(site, 10).setup(10, 50))
        assert ("machines.planner.design" in again.snapshot()) == kept


def test_a_stored_window_gives_an_estimate_before_any_frame():
    site = two_area_site(estimator={"window_s": 120.0})
    analyst = Analyst(site, stored=load_window(SAMPLE.window))
    analyst.set_up(RotorSensing(site, 10).setup(10, 50))
    assert analyst.assess().modes[0].frequency_hz == pytest.approx(0.568, abs=0.02)
