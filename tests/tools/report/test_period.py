import json
import shutil

import numpy as np
import pytest

from tests.gateway.archive.archived import NOON_S, archiver, frames, stream, write
from tests.gateway.worker.rating import SOURCE
from tests.tools.report.days import DAY_S, HOSTILE, HOUR_S, write_days
from wadc.cli.report import report
from wadc.controller.supervision.supervisor import Cause, State
from wadc.gateway.archive.delivery import GatewaySample
from wadc.gateway.state.folder import StateFolder
from wadc.site import load_site, parse_site
from wadc.support.errors import BadInput, JobFailed
from wadc.tools.report import period, words
from wadc.tools.report.equipment import actuator_work, source_qualities
from wadc.tools.report.operation import sum_up

END_S = DAY_S + 48 * HOUR_S
SITE = '[archive]\ndir = "archive"\n[[source]]\nname = "never"\nurl = "tcp://127.0.0.1:4712"\nidcode = 1\n'


@pytest.fixture(scope="module")
def site_file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    write_days(folder / "archive")
    with StateFolder(folder / "state") as state:
        state.journal.write(DAY_S, "start", "started in control mode")
        state.journal.write(DAY_S + 6 * HOUR_S, "state", "active", state="active", cause="")
        state.journal.write(DAY_S + 18 * HOUR_S, "state", f"tripped: {HOSTILE}", state="tripped", cause="growth")
        for k in range(30):
            state.journal.write(DAY_S + k + 1, "alarm", "weak")
        state.journal.write(END_S, "stop", "stopped")
    (folder / "site.toml").write_text(SITE)
    return folder / "site.toml"


def document(site_file, from_s=DAY_S, to_s=END_S, now_s=END_S + HOUR_S):
    return period.to_json(period.gather(load_site(site_file), from_s, to_s, now_s))


def lossy_minute(folder, usage=()):
    """A slow start, a minute of history, 30 s in which a fifth of the frames is lost, and 30 s in which none is."""
    layout = stream("A", rate=10)
    history = [(*each[:3], NOON_S) for each in frames(layout, NOON_S - 60, 60)]
    live = [each for k, each in enumerate(frames(layout, NOON_S, 60)) if k % 5 or k >= 300]
    samples = [
        GatewaySample(NOON_S + k, "monitor", "monitoring", "", False, False, False, True, k < 0) for k in range(-9, 61)
    ]
    write(archiver(folder), history + live + live[:50], samples=samples, usage=list(usage))


@pytest.mark.parametrize(("from_s", "to_s", "received_pct"), [(0, 60, 90), (0, 30, 80), (-600, 30, 80), (30, 99, 100)])
def test_a_source_is_judged_by_the_live_frames_of_the_period_alone(tmp_path, from_s, to_s, received_pct):
    lossy_minute(tmp_path)
    found = {each.name: each for each in source_qualities(tmp_path, NOON_S + from_s, NOON_S + to_s, [])}["pdc"]
    assert (found.received_pct, found.good_pct) == pytest.approx((received_pct, received_pct))


def test_frames_that_the_gateway_could_not_use_are_not_good(tmp_path):
    lossy_minute(tmp_path, [{"pdc": 0.25}] * 61)
    found = {each.name: each for each in source_qualities(tmp_path, NOON_S, NOON_S + 60, [])}["pdc"]
    assert (found.received_pct, found.good_pct) == pytest.approx((90, 25))


def test_work_and_states_are_cut_at_the_ends_of_the_period(tmp_path):
    """Batches of 5 s, with 36 MW from second 2 to second 12, and 99 MW outside."""
    writer = archiver(tmp_path)
    for first in (0, 5, 10):
        ticks = range(50 * first, 50 * first + 250)
        setpoints = [(NOON_S + k / 50, *np.full((2, 1), 36.0 if 100 <= k < 600 else 99.0)) for k in ticks]
        samples = [GatewaySample(NOON_S + first + k, "control", "active", "", *[True] * 4) for k in range(5)]
        write(writer, actuators=[("HVDC", "MW", True)], setpoints=setpoints, samples=samples)
    (work,), _ = actuator_work(tmp_path, NOON_S + 2, NOON_S + 12, [])
    assert (work.peak, work.ordered_up) == (36, pytest.approx(0.1, rel=0.01))
    operation = sum_up(tmp_path, NOON_S + 1, NOON_S + 12)
    assert (operation.in_loop_s("control"), operation.outages) == (11, [])


def test_a_probe_that_begins_within_a_row_adds_nothing_to_controls_energy(tmp_path):
    """Batches of 5 s. A probe of 36 MW runs from second 7 to second 12, and the loop is never closed."""
    writer, states = archiver(tmp_path), ["disarmed"] * 7 + ["probing"] * 5 + ["disarmed"] * 8
    for first in (0, 5, 10, 15):
        ticks = range(50 * first, 50 * first + 250)
        setpoints = [(NOON_S + k / 50, *np.full((2, 1), 36.0 * (350 <= k < 600))) for k in ticks]
        samples = [GatewaySample(NOON_S + k, "control", states[k], "", *[True] * 4) for k in range(first, first + 5)]
        write(writer, actuators=[("HVDC", "MW", True)], setpoints=setpoints, samples=samples)
    for from_s, probed_mwh in ((NOON_S, 0.05), (NOON_S + 8, 0.04)):
        probes = sum_up(tmp_path, from_s, NOON_S + 19).probes
        (control,), (probe,) = actuator_work(tmp_path, from_s, NOON_S + 19, probes)
        assert (control.ordered_up, control.peak, probe.ordered_up) == (0, 0, pytest.approx(probed_mwh, rel=0.01))


def test_every_state_and_cause_has_its_words():
    assert set(State) <= words.STATES.keys() and set(Cause) <= words.CAUSES.keys()


def test_the_page_takes_the_place_only_of_an_earlier_report(site_file, tmp_path):
    (out := tmp_path / "index.html").write_text("<!doctype html><p>mine")
    with pytest.raises(BadInput, match="another kind of file"):
        report(site_file, "2026-01-15", "2026-01-15T01:00", out)
    with pytest.raises(BadInput, match="part of the archive"):
        report(site_file, "2026-01-15", "2026-01-15T01:00", site_file.with_name("archive") / "modes/a.html")
    assert out.read_text().endswith("mine")


def test_every_figure_of_two_known_days(site_file):
    found = document(site_file)
    availability, control = found["availability"], found["control"]
    assert found["caveats"] == []
    assert (availability["running_pct"], availability["estimating_pct"]) == pytest.approx((4500 / 48, 4300 / 48))
    assert availability["outages"] == [{"from_s": DAY_S + 20 * HOUR_S, "to_s": DAY_S + 23 * HOUR_S}]
    assert control["in_loop_s"] == 32 * HOUR_S
    counted = {
        each["cause"]: (each["count"], each["seconds"] / HOUR_S) for each in control["pauses"] + control["trips"]
    }
    assert counted == {"stale": (2, 2), "late": (0, 1), "growth": (1, 2), "latched": (0, 2)}
    assert [(each["name"], each["ordered_up"], each["moved_mwh"]) for each in found["actuators"]] == [
        ("BATTERY", 16, 32),
        ("STATCOM", 16, None),
    ]
    assert [(each["peak"], each["moved_mwh"]) for each in (found["actuators"][0], found["probes"][0])] == [
        (7, 32),
        (9, 6),
    ]
    assert [(each["name"], each["received_pct"], each["good_pct"]) for each in found["sources"]] == [
        ("never", None, None),
        ("late", pytest.approx(30), pytest.approx(80 / 3)),  # down for 30 of the gateway's 45 hours
        (HOSTILE, 90, 80),
    ]
    weak, neighbour = found["modes"]
    assert (weak["ids"], neighbour["ids"]) == (["0.57Hz", "0.56Hz"], ["0.58Hz"])
    assert (weak["damping_pct"], weak["closed_loop_damping_pct"], weak["least_damping_now_pct"]) == (2, 16, 2)
    assert weak["short_pct"] == pytest.approx(1300 / 45) and neighbour["closed_loop_damping_pct"] is None
    assert (found["least_damping"]["damping_pct"], found["least_damping"]["frequency_hz"]) == (-1, 0.9)
    assert found["event_counts"] == {"alarm": 30, "start": 1, "trip": 1}


def test_a_period_counts_from_the_archive_to_the_present_and_says_so(site_file):
    found = document(site_file, DAY_S - 86400, END_S + 86400, now_s=END_S + 2 * HOUR_S)
    assert found["availability"]["running_pct"] == 90 and len(found["availability"]["outages"]) == 2
    assert "begins at 2026-01-15T00:00" in found["caveats"][0] and "ends at 2026-01-17T02:00" in found["caveats"][1]
    down = document(site_file, DAY_S + 21 * HOUR_S, DAY_S + 22 * HOUR_S)
    assert (down["availability"]["running_pct"], down["modes"], down["actuators"]) == (0, [], [])


def test_a_flood_of_alarms_does_not_push_a_trip_out(site_file, monkeypatch):
    monkeypatch.setattr(period, "MAX_EVENTS", 5)
    found = document(site_file)
    assert [event["kind"] for event in found["events"]] == ["start", "alarm", "alarm", "alarm", "trip"]
    assert "Of 32 events 5 are listed" in found["caveats"][0]


def test_a_missing_journal_does_not_pass_for_no_events(site_file, tmp_path):
    shutil.copytree(site_file.parent, tmp_path / "copy", ignore=shutil.ignore_patterns("state"))
    assert "events are missing" in document(tmp_path / "copy/site.toml")["caveats"][0]


def test_the_command_prints_and_writes_text_as_text(site_file, tmp_path, capsys):
    report(site_file, "2026-01-15", "2026-01-17T01:00+01:00", tmp_path / "out.html")
    printed, page = capsys.readouterr().out, (tmp_path / "out.html").read_text()
    for text in (printed, page):
        assert "93.75 % of 48.0 h" in text and "32.0 h (66.66 %); pauses: 2, trips: 1" in text and "32 MWh" in text
        assert "Control tripped once: control made a swing grow." in text and "no frames came" in text
    assert "\x1b" not in printed and "<b>" not in page and "&lt;b&gt;=pdc" in page and "<img" in page
    report(site_file, "2026-01-15T21:00", "2026-01-15T22:00", tmp_path / "out.html", as_json=True)
    assert json.loads(capsys.readouterr().out)["availability"]["running_pct"] == 0


def test_what_cannot_be_reported_is_refused_with_its_cause(site_file):
    with pytest.raises(BadInput, match=r"no \[archive\]"):
        period.gather(parse_site({"source": [SOURCE]}), DAY_S, END_S, END_S)
    for start, end, error, message in (
        ("2026-01-16", "2026-01-15", BadInput, "--to must be after --from"),
        ("2020-01-01", "2026-02-01", BadInput, "at most 400 days"),
        ("15/01/2026", "2026-02-01", BadInput, "--from: '15/01/2026' is not an ISO 8601 time"),
        ("2025-01-01", "2025-02-01", JobFailed, "runs from 2026-01-15"),
    ):
        with pytest.raises(error, match=message):
            report(site_file, start, end)
    with pytest.raises(BadInput, match="a file of its own"):
        report(site_file, "2026-01-15", "2026-01-16", site_file)
