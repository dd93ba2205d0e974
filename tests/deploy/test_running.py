"""One deployment, seen from Prometheus, a browser and systemd. The tests share it, and the last one stops it."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from playwright.sync_api import expect

import wadc
from tests.deploy.shipped import accepted, alert_rules, dashboard_queries
from tests.deploy.substation import NOBODY, Substation, as_nobody
from tests.gateway.serve.web.browser import chromium, visit
from tests.gateway.serve.web.serving import fetch
from tests.gateway.serve.web.snapshots import HOSTILE
from tests.needs import absent


@pytest.fixture(scope="module")
def substation():
    with Substation() as running:
        running.start()
        running.wait("closed loop", lambda: running.status()["control"]["active"])
        yield running


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


def test_the_page_shows_the_closed_loop_with_no_console_error(substation, browser):
    page, faults = visit(browser, substation.url)
    expect(page.locator("#loop strong")).to_contain_text("Closed on")
    expect(page.locator("#modes tbody")).to_contain_text(re.compile(r"0\.5[5-8]\sHz"))
    for panel in ("swings", "shapes", "sources", "generators", "actuators"):
        assert HOSTILE in page.locator(f"#{panel}").text_content(), panel
    expect(page.locator("#swings .curve")).to_have_count(4)
    expect(page.locator("#setpoints .curve")).not_to_have_count(0)
    expect(page.locator("#trend .curve")).not_to_have_count(0)

    before = page.locator("#swings .curve").first.get_attribute("d")
    expect(page.locator("#swings .curve").first).not_to_have_attribute("d", before)
    page.get_by_role("button", name="5 min").click()
    expect(page.locator("#spans").get_by_role("button", pressed=True)).to_have_text("5 min")
    page.get_by_role("button", name="Light / dark").click()
    expect(page.locator("html")).to_have_attribute("data-theme", "dark")
    page.close()
    assert faults == []


def test_the_metrics_follow_the_conventions_and_a_name_stays_a_name(substation):
    assert accepted("promtool", "check", "metrics", stdin=fetch(substation.url + "metrics")[1]) == ""
    assert HOSTILE in substation.ask_prometheus("label/source/values")
    assert HOSTILE in substation.ask_prometheus("label/generator/values")
    assert substation.ask_prometheus("label/instance/values") == [substation.instance]


def test_the_gateway_is_not_root_and_cannot_write_its_install_or_its_home(substation):
    if os.geteuid() != 0:
        absent("only root can start the gateway as another user")
    assert f"Uid:\t{NOBODY}\t{NOBODY}" in Path(f"/proc/{substation.gateway.pid}/status").read_text()
    for folder in (Path(wadc.__file__).parent, sys.prefix, substation.home):
        attempt = subprocess.run([*as_nobody(), "mktemp", "-p", folder], capture_output=True)
        assert attempt.returncode == 1, folder
    assert list(substation.cache.rglob("*.nbi"))
    assert fetch(substation.url + "readyz") == (200, "ok\n")
    status = substation.status()
    assert (status["storage_error"], status["restarts"]) == ("", {"worker": 0, "web": 0, "archive": 0})
    assert not re.search("Traceback|Permission denied|Warning", substation.log("gateway"))


def test_every_query_of_every_dashboard_and_every_selector_of_every_rule_finds_data(substation):
    grafana = {"$instance": substation.instance, "$__rate_interval": "1m", "$__range": "30m"}
    queries = {re.sub(r"\$\w+", lambda variable: grafana[variable[0]], query) for query in dashboard_queries()}
    for rule in alert_rules():  # that each fires is promtool's to show; here, that its series really exist
        selectors = re.findall(r"\b(?:wadc_\w+|up)(?:\{[^}]*\})?", rule["expr"])
        assert selectors
        queries.update(selectors)

    # This site is not probed, has no fault and no standby, and its loop takes minutes to measure itself.
    absent_here = {
        query for query in queries if re.search("wadc_(model_age|pair|effect|loop_.*_margin|self_check)", query)
    }
    declared = re.findall(r"# TYPE (\w+)", fetch(substation.url + "metrics")[1])
    assert set(re.findall(r"wadc_\w+", " ".join(absent_here))) <= set(declared)
    queries -= absent_here

    def has_data(query):
        return any(row["value"][1] != "NaN" for row in substation.ask_prometheus("query", query=query)["result"])

    def all_answered():
        queries.difference_update([query for query in queries if has_data(query)])
        return not queries

    substation.wait(queries, all_answered)
    loaded = [rule for group in substation.ask_prometheus("rules")["groups"] for rule in group["rules"]]
    assert [rule["health"] for rule in loaded] == ["ok"] * len(alert_rules())


def test_a_hung_frame_path_starves_the_watchdog_and_is_shown_as_stale(substation, browser):
    page, faults = visit(browser, substation.url)
    substation.wait("watchdog messages", lambda: substation.notifications.count("WATCHDOG=1") > 10)
    substation.gateway.send_signal(signal.SIGSTOP)
    try:
        substation.wait("half a second of silence", lambda: substation.status()["age_s"] > 0.5)
        fed = len(substation.notifications)
        expect(page.locator("#stale")).to_contain_text("The frame path has not reported")
        assert fetch(substation.url + "healthz")[0] == 503
        assert len(substation.notifications) == fed
    finally:
        substation.gateway.send_signal(signal.SIGCONT)
    expect(page.locator("#stale")).to_be_hidden()
    page.close()
    assert faults == []


def test_sigterm_ends_it_cleanly(substation):
    substation.wait("actuators", lambda: all(actuator["available"] for actuator in substation.status()["actuators"]))
    substation.gateway.terminate()
    assert substation.gateway.wait(15) == 0, substation.log("gateway")
    assert "STOPPING=1" in substation.notifications
    with pytest.raises(OSError, match="refused"):
        fetch(substation.url)
