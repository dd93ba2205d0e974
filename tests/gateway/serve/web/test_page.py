"""The page in states that a healthy emulator does not reach; tests/deploy drives it against a running gateway."""

import asyncio
import math
import shutil
import threading
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pytest
from playwright.sync_api import expect

from tests.gateway.serve.web.browser import chromium, visit
from tests.gateway.serve.web.snapshots import HOSTILE, NOW_S, closed_loop, field_site, mode, self_checked
from tests.gateway.worker.rating import DESIGN
from wadc.estimator import Alarm
from wadc.gateway.archive.store import Store
from wadc.gateway.archive.tables import MODES
from wadc.gateway.messages.status import ActuatorStatus, Handling, RelearningStatus, SourceStatus, Status, Trace
from wadc.gateway.serve.web import listing, records
from wadc.gateway.state.folder import StateFolder
from wadc.site.archive import Archive

RECORD = next((Path(__file__).parents[2] / "state/version-1/events").iterdir())
FITS = "[...document.querySelectorAll('.scroll')].every((box) => box.scrollWidth <= box.clientWidth)"


@pytest.fixture(scope="module")
def started():
    with chromium() as browser:
        yield browser


@pytest.fixture
def browser(started):
    yield started
    for context in started.contexts:  # or their pages would go on polling through the later tests
        context.close()


def test_from_start_through_trouble_to_silence(browser, served):
    served.send(Status(NOW_S, NOW_S, "control", sources=[SourceStatus("pdc")]))
    page, faults = visit(browser, served.url)
    expect(page.locator("#grid strong")).to_have_text("No data")

    trouble = closed_loop(
        state="tripped",
        active=False,
        in_loop=[],
        reason=f"{HOSTILE} does not follow; run `wadc arm`",
        modes=[mode(damping_pct=-0.9), mode(1.13, 0, id="m2", kind="forced", source=HOSTILE)],
        alarms=[Alarm("forced:m2", "warning", f"forced from {HOSTILE}", NOW_S)],
        sources=[SourceStatus(HOSTILE, detail=HOSTILE)],
        actuators=[ActuatorStatus(HOSTILE, -10, 29, detail=HOSTILE)],
        storage_error="No space left on device",
        site_name=HOSTILE,
        events=[
            {"time_s": NOW_S - 9, "kind": "actuator", "text": HOSTILE, "available": False},
            {"time_s": NOW_S - 8, "kind": "actuator", "text": "back", "available": True},
            {"time_s": NOW_S - 7, "kind": "state", "text": "tripped", "state": "tripped"},
        ],
    )
    served.send(trouble)
    expect(page.locator("#loop strong")).to_have_text("Open: tripped")
    assert HOSTILE in page.locator("#identity").text_content() and page.title().endswith(HOSTILE)
    expect(page.locator("#loop a")).to_have_attribute("href", "records/")
    expect(page.locator("#events .tag")).to_have_class(["tag alarm", "tag warning"])
    expect(page.locator("#modes")).to_contain_text("never")
    expect(page.locator("#notices")).to_contain_text("No space left on device")
    for panel in ("alarms", "loop", "swings", "modes", "shapes", "sources", "actuators", "generators", "events"):
        assert HOSTILE in page.locator(f"#{panel}").text_content(), panel
    assert page.evaluate("document.documentElement.scrollHeight") == 1080, "a wall display must not need scrolling"
    page.set_viewport_size({"width": 400, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") == 400

    page.set_viewport_size({"width": 768, "height": 1024})
    assert page.evaluate(FITS)

    served.now_s = 12.0
    expect(page.locator("#stale")).to_contain_text("The frame path has not reported for 12 s.")
    expect(page.locator("#verdicts strong")).to_have_text(["Unknown", "Unknown"])

    served.send(closed_loop(NOW_S + 12))
    expect(page.locator("#loop strong")).to_have_text("Closed on G1")
    expect(page.locator("#stale")).to_be_hidden()
    assert faults == []

    served.close()
    expect(page.locator("#stale")).to_contain_text("No answer from the gateway")
    assert page.title() == "Stale data · wadc"
    assert all("ERR_CONNECTION" in fault for fault in faults)


def test_the_weakest_mode_is_shown_first_and_any_can_be_chosen(browser, served):
    others = [mode(1.3 + k / 10, 20, id=f"local{k}", shape={f"L{k}": 1}) for k in range(10)]
    modes = [
        mode(0.3, 6, closed_loop_damping_pct=25.0),
        mode(1.2, 4, id="m2", closed_loop_damping_pct=4.0, shape={"WEAK": 1}),
        *others,
    ]
    record = {"time_s": NOW_S, "kind": "record", "text": "000001-x.npz holds: a trip", "file": "000001-x.npz"}
    served.send(closed_loop(modes=modes, events=[record]))
    page, faults = visit(browser, served.url)
    expect(page.locator("#grid p")).to_contain_text("1.20 Hz")
    expect(page.locator("#modes tbody tr").first).to_contain_text("1.20")
    expect(page.locator("#shapes")).to_contain_text("WEAK")
    expect(page.locator("#trend-note")).to_contain_text("1.20")
    page.locator("#modes tr", has_text="2.20").click()
    expect(page.locator("#shapes")).to_contain_text("L9")
    page.locator("#modes tr", has_text="0.30").click()
    expect(page.locator("#trend")).to_contain_text("target, 20.8")  # 10 % would not settle in 10 s
    expect(page.get_by_role("link", name="Open the record")).to_have_attribute("href", "records/000001-x.npz")
    assert faults == []


def test_a_field_site_from_probe_to_approval(browser, served):
    unprobed = field_site(state="standby", model=None)
    served.send(unprobed)
    page, faults = visit(browser, served.url, 768, 1024)
    expect(page.locator("#model code")).to_have_text("wadc identify")

    probed = [replace(each, probed=True) for each in unprobed.actuators]
    served.send(replace(unprobed, state="probing", probe=0.4, probe_stage="testing AVR", actuators=probed))
    expect(page.locator("#loop strong")).to_have_text("Open: probing, 40 % done")
    expect(page.locator("#actuators .tag.warning")).to_have_text(["probing"] * 2)
    assert "wadc identify" not in page.locator("body").inner_text()
    served.send(replace(unprobed, state="disarmed", probe_stage="fitting the model"))
    expect(page.locator("#loop p")).to_have_text("Fitting the model.")
    assert "wadc identify" not in page.locator("body").inner_text()
    expect(page.locator("#actuators tbody tr")).to_contain_text(["12.5\u00a0Mvar", "0.012\u00a0pu"])
    served.send(field_site(state="standby", proposed=DESIGN))
    expect(page.locator("#loop")).to_contain_text(DESIGN.digest)
    expect(page.locator("#model tbody tr")).to_contain_text(["100\u00a0%, \u221275°", "too weak"])
    assert page.evaluate(FITS)
    assert faults == []


def test_setpoints_in_different_units_are_ranked_by_the_share_of_their_limits(browser, served):
    actuators = [ActuatorStatus(f"B{k}", -100, 100) for k in range(9)] + [ActuatorStatus("AVR", -0.05, 0.05, "pu")]
    setpoints = {each.name: [0.04 if each.unit == "pu" else 5.0] for each in actuators}
    served.send(closed_loop(actuators=actuators, trace=Trace([NOW_S], {}, setpoints)))
    page, faults = visit(browser, served.url)
    expect(page.locator("#setpoints text.name").last).to_have_text("AVR")
    assert faults == []


def test_the_self_check_shows_effects_margins_and_faults(browser, served):
    served.send(self_checked())
    page, faults = visit(browser, served.url)
    expect(page.locator("#self-check tbody tr")).to_contain_text(["100\u00a0ms", "\u221230° ±20"])
    for text in (f"{HOSTILE} answers late", "Margins at G1: 35°", "Least margins: 35°", "it is disarmed"):
        expect(page.locator("#self-check")).to_contain_text(text)
    assert page.evaluate("document.documentElement.scrollHeight") == 1080 and faults == []


def test_each_alarm_says_who_handled_it_why_and_until_when(browser, served):
    """It is 08:00 UTC."""
    weak = [mode(0.4 + k / 10, 1 + k / 5, id=f"m{k}") for k in range(9)]
    handled = {
        "damping:m0": Handling("alarm", "ann", NOW_S - 30, HOSTILE),
        "damping:m1": Handling("alarm", "bo", NOW_S - 20, "plant test", NOW_S + 7200),
        "forced:gone": Handling("warning", "cy", NOW_S - 86400, "known pump", NOW_S + 86400),
    }
    status = closed_loop(modes=weak, active=False, in_loop=[], state="disarmed", handled=handled)
    served.send(status)
    page, faults = visit(browser, served.url)
    expect(page.locator("#alarms-note")).to_have_text("7 new, 1 acknowledged, 2 shelved")
    expect(page.locator("#alarms td:nth-child(4)")).to_have_text(
        [*(f"damping:m{k}" for k in (2, 3, 4, 5, 6, 7, 8, 0, 1)), "forced:gone"]
    )
    assert page.locator("#alarms td:last-child").all_inner_texts()[-4:] == [
        "Not acknowledged",
        f"Acknowledged by ann at 07:59:30: {HOSTILE}",
        "Shelved until 10:00:00 UTC by bo at 07:59:40: plant test",
        "Shelved until 2027-01-16 08:00:00 UTC by cy at 2027-01-14 08:00:00: known pump",
    ]
    expect(page.locator("#alarms tr").last).to_contain_text("cleared")
    assert page.evaluate("document.documentElement.scrollHeight") == 1080, "a wall display must not need scrolling"
    page.set_viewport_size({"width": 400, "height": 800})
    assert page.evaluate(FITS) and faults == []


def test_an_old_figure_shows_its_own_age_and_a_closing_loop_says_so(browser, served):
    status = closed_loop(state="ramping", in_loop=[], modes=[mode(), mode(1.1, 9, id="m2")])
    old = replace(status.modes[0], now_s=NOW_S - 66, stale=True)
    served.send(replace(status, modes=(old,), estimate_s=NOW_S - 1))
    page, faults = visit(browser, served.url)
    expect(page.locator("#loop strong")).to_have_text("Closing")
    expect(page.locator("#modes-note .tag.warning")).to_contain_text("estimated 66 s ago")
    served.send(replace(status, modes=(old, replace(status.modes[1], now_s=NOW_S - 1))))
    expect(page.locator("#modes-note")).to_contain_text("estimated 1 s to 66 s ago")
    assert ["66\u00a0s old" in row for row in page.locator("#modes tbody tr").all_inner_texts()] == [True, False]
    assert faults == []


def test_the_focus_outlasts_new_events_and_commands_show_as_code(browser, served):
    advice = "run `wadc identify`, or set `[relearn]`"
    events = [{"time_s": NOW_S - k, "kind": "record", "text": advice, "file": f"{k}.npz"} for k in (9, 8)]
    status = closed_loop(
        armed=False,
        reason=advice,
        arm_objections=[advice],
        proposed=DESIGN,
        alarms=[Alarm("model:outdated", "warning", advice, NOW_S)],
        relearning=RelearningStatus(advice, advice),
        actuators=[ActuatorStatus("a`b`c", -1, 1, detail=advice)],
        events=events,
    )
    served.send(status)
    page, faults = visit(browser, served.url)
    page.locator("[title='9.npz']").focus()
    for panel in ("loop", "notices", "alarms", "self-check", "actuators", "events"):
        assert "wadc identify" in page.locator(f"#{panel} code").all_inner_texts(), panel
    assert "`" not in page.locator("body").inner_text().replace("a`b`c", "", 1)

    news = [{"time_s": NOW_S, "kind": "record", "text": "the news", "file": "0.npz"}]
    served.send(replace(status, events=events + news))
    expect(page.locator("#events tbody tr").first).to_contain_text("the news")
    assert page.evaluate("document.activeElement.title") == "9.npz"
    served.send(replace(status, events=news))
    expect(page.locator("#events")).to_be_focused()
    assert faults == []


def test_older_events_and_records_can_be_browsed_searched_and_opened(browser, served, tmp_path, monkeypatch):
    replayed = threading.Event()

    async def replay(record):
        await asyncio.to_thread(replayed.wait, 30)
        return f"<h1>{record.name}</h1>".encode()

    monkeypatch.setattr(records, "_replay", replay)
    monkeypatch.setattr(listing, "MOST_SEARCHED", 60)
    with StateFolder(tmp_path, max_disk_mb=1) as folder:  # so small that the journal takes several files
        folder.journal.write(NOW_S - 86400, "actuator_test", f"{HOSTILE} has failed")
        for k in range(150):
            folder.journal.write(NOW_S + k, "state", f"number {k}")
    layout = folder.layout
    layout.events.mkdir(exist_ok=True)
    shutil.copy(RECORD, layout.events)
    (layout.events / "000002-cut-trip.npz").write_bytes(b"PK")
    assert len(list(layout.journal.iterdir())) > 1
    served.send(closed_loop(journal_dir=layout.journal, events_dir=layout.events))

    page, faults = visit(browser, served.url)
    page.get_by_role("link", name="All events").click()
    texts = page.locator("#events td:last-child")
    page.get_by_role("button", name="Show older").click()
    expect(texts).to_have_text([*(f"number {k}" for k in reversed(range(150))), f"{HOSTILE} has failed"])
    page.get_by_label("Find").fill("2027-01-14 Actuator test")
    expect(texts).to_have_text([f"{HOSTILE} has failed"])

    page.get_by_role("link", name="Records").click()
    expect(page.locator("#events td:nth-child(2)")).to_have_text(["damaged", "pause"])
    assert str(tmp_path) not in page.content()
    with page.expect_popup() as opened:
        page.get_by_role("link", name="Open the record").click()
    expect(opened.value.locator("h1")).to_have_text("The record is being prepared")
    replayed.set()
    expect(opened.value.locator("h1")).to_have_text(RECORD.name)
    assert faults == []


def test_the_weeks_trend_shows_the_worst_of_each_step_and_every_weak_mode(browser, served, tmp_path):
    def row(minute, name, hertz, percent, level="good", **more):
        figures = {"frequency_hz": hertz, "damping_pct": percent, "now_pct": percent, "level": level, "valid": True}
        return {"time": round(1e6 * (NOW_S - 60 * minute)), "id": name, "kind": "natural"} | figures | more

    rows = []
    for minute in range(3000, 0, -1):
        if 1000 < minute <= 1200:  # with a line out, the mode has another frequency and another id
            rows.append(row(minute, "line-out", 0.45, 2.5, "alarm"))
        else:  # its id also changes at a restart, and it drifts
            dip_pct = 0.5 if 2000 < minute <= 2005 else 6.5
            rows.append(row(minute, "m1" if minute < 2500 else "first", 0.57 - max(minute - 2500, 0) / 5000, dip_pct))
    rows.append(row(500, "with-control", 1.4, math.nan, "alarm", now_pct=1.5, valid=False))
    rows.append(row(400, "vague", 0.9, 1.0, "unknown", valid=False))
    store = Store(Archive(dir=tmp_path))
    store.add({MODES: pa.Table.from_pylist(rows, MODES.schema)})
    store.close()
    status = closed_loop(modes=[mode(0.57, 6.5)], active=False, in_loop=[], archive_dir=tmp_path)
    served.send(replace(status, modes=(replace(status.modes[0], level="good"),)))
    page, faults = visit(browser, served.url)
    page.get_by_role("button", name="1 week").click()
    expect(page.locator("#trend-note")).to_contain_text("the worst of each 30 min")
    weak = ["0.57 Hz 0.5 % at 2027-01-13 22:45", "1.40 Hz 1.5 % at 2027-01-14 23:45", "0.45 Hz 2.5 %"]
    expect(page.locator("#trend-legend > span:not(.tag)")).to_contain_text(weak)
    expect(page.locator("#trend .worst-mark")).to_have_count(3)
    own = page.locator("#trend .curve.open")
    lowest_y = own.evaluate("(curve) => curve.getBBox().y + curve.getBBox().height")
    assert lowest_y == pytest.approx(float(page.locator("#trend .worst-mark").first.get_attribute("cy")), abs=0.1)
    assert own.get_attribute("d").count("L") > 90, "it goes on through the change of id, and the drift before it"

    served.send(replace(status, modes=()))
    expect(page.locator("#trend-note")).to_contain_text("of the weak modes")
    expect(page.locator("#trend .curve.weak")).to_have_count(3)
    assert faults == []
