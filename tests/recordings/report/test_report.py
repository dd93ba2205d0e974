"""The report of `wadc modes`, and the page that it is built on."""

import base64
import re
from xml.etree import ElementTree

import numpy as np
import pytest

from tests.needs import program, shared
from tests.recordings import samples
from tests.recordings.samples import saved, truth
from tests.recordings.test_command import document, modes
from wadc.recordings.report.digest import FREQUENCIES_HZ, outline, spectrum

NAME = "<img src=x>$\\a$&北"


def headings(html):
    return re.findall("<h2>(.*?)</h2>", html)


def test_a_long_recording_in_a_browser(tmp_path):
    from playwright.sync_api import sync_playwright

    rows = samples.library(truth(600, 10)).replace("North", NAME).splitlines(keepends=True)
    report = tmp_path / "out.html"
    modes(saved(tmp_path, "".join(rows[:1000] + rows[1050:])), "--window-s", 200, "--report", report)
    assert {"Modes", "Signals", "Spectrum", "Mode shapes", "Damping trend", "Data quality"} <= set(
        headings(report.read_text())
    )
    drawings = [base64.b64decode(data) for data in re.findall(r"base64,([^\"]+)", report.read_text())]
    assert NAME in [text for drawing in drawings for text in ElementTree.fromstring(drawing).itertext()]

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"))
        page, fetched = browser.new_page(viewport={"width": 420, "height": 800}), []
        page.on("request", lambda request: fetched.append(request.url))
        page.goto(report.as_uri())
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        text, overflow = page.inner_text("body"), page.evaluate("document.documentElement.scrollWidth - innerWidth")
        browser.close()
    assert [url for url in fetched if not url.startswith("data:")] == [report.as_uri()]
    assert len(widths) == len(drawings) >= 6
    assert min(widths) > 0
    assert NAME in text
    assert "1 gap, 5 s in all" in text
    assert overflow <= 0


def test_a_ringdown_that_is_all_there_is_leads_every_output(tmp_path):
    time_s = np.arange(0, 12, 0.02)
    swing = np.exp(0.05 * time_s) * np.sin(2 * np.pi * 0.8 * np.maximum(time_s - 1, 0))
    path = saved(
        tmp_path, "t,g1,g2\n" + "".join(f"{t:.2f},{x:.6f},{-x / 2:.6f}\n" for t, x in zip(time_s, swing, strict=True))
    )
    report, verdict = tmp_path / "out.html", "1 growing mode: 0.80 Hz at -1.0 %."
    assert modes(path, "--report", report).stdout.splitlines()[2] == verdict
    found = document(path)
    assert found["ready"] and found["verdict"].startswith(verdict)
    assert [(m["critical"], round(m["ringdown_offset_s"])) for m in found["modes"]] == [(True, 1)]
    assert verdict in report.read_text()
    assert headings(report.read_text())[0] == "Ringdowns" and "Mode shapes" in headings(report.read_text())


@pytest.mark.parametrize(
    ("name", "heading"), [("iso-ne-case3", "Source of the 1.13 Hz oscillation"), ("one-pmu-with-gaps", "Ringdowns")]
)
def test_the_real_recordings(tmp_path, name, heading):
    modes(shared(f"recordings/{name}.csv.gz"), "--report", tmp_path / "out.html")
    assert heading in headings((tmp_path / "out.html").read_text())


def test_a_recording_too_short_for_modes_still_has_a_report(tmp_path):
    modes(saved(tmp_path, samples.plain()), "--report", tmp_path / "out.html")
    html = (tmp_path / "out.html").read_text()
    assert "No estimate" in html
    assert headings(html) == ["Signals", "Spectrum", "Data quality", "Channels"]


def test_the_spectrum_keeps_a_sines_power_across_a_gap_and_a_step():
    time_s = np.arange(9000) / 15
    signal = 2 * np.sin(2 * np.pi * 0.7 * time_s) + 100 * (time_s > 301)
    signal[4500:4530] = np.nan
    density = spectrum(signal, 15)
    assert FREQUENCIES_HZ[density.argmax()] == pytest.approx(0.7, abs=0.006)
    assert np.trapezoid(density, FREQUENCIES_HZ) == pytest.approx(2, rel=0.05)


def test_an_outline_keeps_the_peaks_and_the_gaps():
    signal = np.random.default_rng(0).normal(size=10_001)
    signal[[1234, 10_000]], signal[5000:6000] = (9, -9), np.nan
    kept = outline(signal, 200)
    assert len(kept) <= 200
    assert {1234, 10_000} <= set(kept)
    assert np.isnan(signal[kept]).any()
    assert (np.diff(kept) >= 0).all()
