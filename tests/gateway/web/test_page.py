"""The page in states that a healthy emulator does not reach; tests/deploy drives it against a running gateway."""

import pytest
from playwright.sync_api import expect

from tests.gateway.web.browser import chromium, visit
from tests.gateway.web.snapshots import HOSTILE, NOW_S, closed_loop, mode
from wadc.estimator import Alarm
from wadc.gateway.messages.status import ActuatorStatus, SourceStatus, Status


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


def test_from_start_through_trouble_to_silence(browser, served):
    served.send(Status(NOW_S, NOW_S, "control", sources=[SourceStatus("pdc")]))
    page, faults = visit(browser, served.url)
    expect(page.locator("#grid strong")).to_have_text("No estimate yet")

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
    for panel in ("grid", "loop", "swings", "modes", "shapes", "sources", "actuators", "generators", "events"):
        assert HOSTILE in page.locator(f"#{panel}").text_content(), panel
    assert page.evaluate("document.documentElement.scrollHeight") == 1080, "a wall display must not need scrolling"
    page.set_viewport_size({"width": 400, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") == 400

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
