"""Each kind of report, printed on A4 by Chromium. `print_sheets` checks what must hold for all."""

import re
import time
from dataclasses import replace

import numpy as np
import pytest
from scipy import io
from typer.testing import CliRunner

from tests.gateway.serve.web.browser import chromium
from tests.gateway.state.recorded import Loop, two_area_site
from tests.printing import drawn, packed, print_sheets
from tests.tools.commission.review import test_review
from tests.tools.report.days import DAY_S, HOUR_S, write_days
from tests.tools.study.areas import areas
from wadc.cli import build_app
from wadc.gateway.loop.pipeline import Command
from wadc.gateway.state.folder import StateFolder
from wadc.models.probe_quality import ProbeQuality
from wadc.support import html
from wadc.support.report import Report
from wadc.support.tables import TextTable
from wadc.support.text import utc

SITE = 'North "400" </style>\\'
NAMED = f"[gateway]\nname = '{SITE}'\n"


@pytest.fixture(scope="module")
def page():
    with chromium() as browser:
        yield browser.new_page()


@pytest.fixture
def printed(page, tmp_path):
    """Runs a command that ends with its option for a page, and gives that page and all that is printed of it."""

    def run(command, *arguments, about):
        words, days = [command, *map(str, arguments), str(tmp_path / "out.html")], {utc(time.time())[:10]}
        assert CliRunner().invoke(build_app(command), words, catch_exceptions=False).exit_code == 0
        days.add(utc(time.time())[:10])
        written = (tmp_path / "out.html").read_text()
        bodies, feet = print_sheets(page, written)
        for foot in feet:
            assert packed(about) in foot and any(packed(f"made {day}") in foot for day in days)
        return written, "".join(bodies)

    return run


def test_wide_tables_fit_and_no_heading_is_stranded_wherever_it_falls(page):
    report = Report("T" * 200, "A stress of the layout", {"Site": SITE})
    for count in range(1, 31):
        section = report.section(f"Section {count}")
        section.table(TextTable(("row", "of"), [(f"r{k}", f"s{count}") for k in range(count % 15 + 1)]))
    header = ["Hz", "damping %", "90 % interval", "settling s", "lowest %", "windows", "rms", "at", "from", "verdict"]
    numbers = ["0.395", "-17.6", "-14.2 to 19.5", "121.0", "-10.1", "4320 of 4320", "0.0719 mHz"]
    for name in ("SUBSTATION_WEST_BUS1", "W" * 120):
        texts = [name, "ringdown at 2026-01-15 00:00:00Z", f"forced, likely from {name}"]
        report.section(f"Wide {len(name)}").table(TextTable(header, [numbers + texts]))
    bodies, feet = print_sheets(page, html.page(report, DAY_S))
    assert len(bodies) > 5 and all(packed(f"{SITE} · made 2026-01-15 00:00 UTC") in foot for foot in feet)


def test_a_period_keeps_the_arm_and_the_disarm_among_many_alarms(printed, tmp_path):
    write_days(tmp_path / "archive", step_s=HOUR_S // 6)
    with StateFolder(tmp_path / "state") as state:
        for k in range(90):
            state.journal.write(DAY_S + k, "alarm", f"alarm number {k}: " + "a weak mode, " * 8)
        state.journal.write(DAY_S + 6 * HOUR_S, "arm", "armed by the day shift")
        state.journal.write(DAY_S + 7 * HOUR_S, "disarm", "disarmed by the night shift")
    (tmp_path / "site.toml").write_text(NAMED + '[archive]\ndir = "archive"\n' + test_review.SITE)
    _, text = printed(
        "report", tmp_path / "site.toml", "--from", "2026-01-15", "--to", "2026-01-16", "--out", about=SITE
    )
    in_order = ["armed by the day shift", "disarmed by the night shift", "Signature", "alarm number 89"]
    assert re.search(".*".join(map(packed, in_order)), text)


def test_a_review_gives_the_probe_that_its_design_was_made_on(printed, tmp_path):
    figures = {"swing_ratio": 2.4, "prediction_pct": 82, "response_pct": 51, "coherences": {"<b>": 0.85}}
    probe, design = ProbeQuality(made_s=DAY_S, seconds=180, **figures), test_review.design()
    design = replace(design, review=design.review.model_copy(update={"probe": probe, "data_s": 180.0}))
    (tmp_path / "design.json").write_text(design.to_json())
    (tmp_path / "site.toml").write_text(NAMED + test_review.SITE)
    _, text = printed("review", tmp_path / "site.toml", "--design", tmp_path / "design.json", "--report", about=SITE)
    for words in ("180 s long, ended 2026-01-15 00:00", "2.4 times", "predicts 82 %", "<b> 0.85", "gain margin 6.0 dB"):
        assert packed(words) in text


def test_mode_shapes_keep_their_bus_numbers(printed, tmp_path):
    time_s, names = np.arange(0, 12, 0.02), [f"{bus}|BIG EDDY SUBSTATION 500." for bus in (4009, 4104)]
    swing = np.exp(-0.15 * time_s) * np.sin(2 * np.pi * 0.8 * np.maximum(time_s - 1, 0))
    path = tmp_path / "ringdown.csv"
    np.savetxt(path, np.c_[time_s, swing, -swing / 2], "%.6f", ",", header=",".join(["t", *names]), comments="")
    written, _ = printed("modes", path, "--report", about="ringdown.csv")
    shapes = written.partition("<h2>Mode shapes</h2>")[2].partition("<h2>")[0]
    assert all(packed(name) in packed(drawn(shapes)) for name in names)


def test_a_study_opens_with_the_damping_before_and_after(printed, tmp_path):
    io.savemat(tmp_path / "summer.mat", areas())
    _, text = printed("study", tmp_path / "summer.mat", "--report", about="summer.mat")
    assert float(re.search(r"takesthedampingfrom3\.9%to([\d.]+)%at0\.60Hz.*Limits", text)[1]) > 10


def test_an_event_tells_who_disarmed_and_hides_the_watermarks_key(printed, tmp_path):
    with StateFolder(tmp_path / "state") as folder:
        loop = Loop(folder, two_area_site(gateway={"name": SITE}))
        loop.run(5)
        loop.trip()
        for command in (Command("disarm", "the night shift"), Command("key", key := "5ec2e7" * 4)):
            loop.tape.command(command, loop.now_s)
        loop.run(3)
        assert folder.flush()
    written, text = printed("replay", max(folder.layout.events.iterdir()), "--report", about=SITE)
    assert packed("disarmed by the night shift") in text and key not in written and "`" not in text
    assert str(tmp_path) not in written
