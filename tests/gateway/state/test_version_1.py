"""A state folder as the first release wrote it. Every later release must open it: never write these files again."""

from pathlib import Path

import pytest

from tests.gateway.state.recorded import tie_damper, two_area_site
from wadc.controller.design import Design
from wadc.gateway.analysis.analyst import Analyst
from wadc.gateway.messages.assessment import machine_setup
from wadc.gateway.operator import untested
from wadc.gateway.state.arrays import load_arrays
from wadc.gateway.state.event import load_event
from wadc.gateway.state.journal import read_journal
from wadc.gateway.state.latch import Trip, read_latch
from wadc.gateway.state.layout import StatePaths
from wadc.gateway.state.probes import read_probes
from wadc.replay.export import export_csv
from wadc.replay.rerun import recorded_site, replay

SAMPLE = StatePaths(Path(__file__).with_name("version-1"))


def test_the_journal_the_latch_and_a_design():
    assert [entry["kind"] for entry in read_journal(SAMPLE.journal)] == ["record", "actuator_test", "actuator_test"]
    assert read_latch(SAMPLE.latch, 0) == Trip(1_700_000_008, "growth", "the swing grows under control")
    (path,) = SAMPLE.designs.iterdir()
    design = Design.from_json(path.read_text())
    assert design.generators == ("G1", "G3") and design.d == pytest.approx(tie_damper(10).d)


def test_passed_actuator_tests_still_allow_arming():
    assert untested(two_area_site(gateway={"state_dir": str(SAMPLE.root)})) == []
    assert read_probes(SAMPLE.probes) == [(1_700_000_020, 1_700_000_054)]


def test_an_event_record_replays_and_exports(tmp_path):
    (path,) = SAMPLE.events.iterdir()
    event = load_event(path)
    result = replay(event, recorded_site(event))
    assert [change.state for change in result.changes] == ["active", "paused"]
    assert result.mw.any() and result.mw[:10] == pytest.approx(event.take.calls["mw"][:10], abs=1e-6)
    assert event.signals.values.ravel().tolist() == [0, 1, 2, 3, 4] and len(export_csv(event, tmp_path / "e.csv")) == 2


def test_a_stored_window_gives_an_estimate_before_any_frame():
    site = two_area_site(estimator={"window_s": 120.0})
    analyst = Analyst(site, stored=load_arrays(SAMPLE.window))
    analyst.set_up(machine_setup(site, 10, 50))
    assert analyst.assess().modes[0]["frequency_hz"] == pytest.approx(0.568, abs=0.02)
