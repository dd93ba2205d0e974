"""The page in states that a healthy emulator does not reach; tests/deploy drives it against a running gateway."""

import pytest
from playwright.sync_api import expect

from tests.gateway.serve.web.browser import chromium, visit
from tests.gateway.serve.web.snapshots import HOSTILE, NOW_S, closed_loop, field_site, mode, self_checked
from tests.gateway.worker.rating import DESIGN
from wadc.estimator import Alarm
from wadc.gateway.messages.status import ActuatorStatus, SourceStatus, Status


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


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
    )
    served.send(trouble)
    expect(page.locator("#loop strong")).to_have_text("Open: tripped")
    expect(page.locator("#modes")).to_contain_text("never")
    expect(page.locator("#notices")).to_contain_text("No space left on device")
    for panel in ("notices", "loop", "swings", "modes", "shapes", "sources", "actuators", "generators", "events"):
        assert HOSTILE in page.locator(f"#{panel}").text_content(), panel
    assert page.evaluate("document.documentElement.scrollHeight") == 1080, "a wall display must not need scrolling"
    page.set_viewport_size({"width": 400, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") == 400

    page.set_viewport_size({"width": 768, "height": 1024})
    assert page.evaluate("[...document.querySelectorAll('.scroll')].every((box) => box.scrollWidth <= box.clientWidth)")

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
    served.send(field_site(state="probing", probe=0.4, model=None))
    page, faults = visit(browser, served.url, 768, 1024)
    expect(page.locator("#loop strong")).to_have_text("Open: probing, 40 % done")
    expect(page.locator("#model")).to_contain_text("wadc identify")
    expect(page.locator("#actuators tbody tr")).to_contain_text(["12.5\u00a0Mvar", "0.012\u00a0pu"])
    served.send(field_site(state="standby", proposed=DESIGN))
    expect(page.locator("#loop")).to_contain_text(DESIGN.digest)
    expect(page.locator("#model tbody tr")).to_contain_text(["100\u00a0%, \u221275°", "too weak"])
    assert page.evaluate("[...document.querySelectorAll('.scroll')].every((box) => box.scrollWidth <= box.clientWidth)")
    assert faults == []


def test_the_self_check_shows_effects_margins_and_faults(browser, served):
    served.send(self_checked())
    page, faults = visit(browser, served.url)
    expect(page.locator("#self-check tbody tr")).to_contain_text(["100\u00a0ms", "\u221230° ±20"])
    for text in (f"{HOSTILE} answers late", "Margins at G1: 35°", "it is disarmed"):
        expect(page.locator("#self-check")).to_contain_text(text)
    assert page.evaluate("document.documentElement.scrollHeight") == 1080 and faults == []
