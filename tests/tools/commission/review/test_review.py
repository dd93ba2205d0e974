import json
import math
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import io, signal

from tests.printing import drawn
from wadc.cli.review import review
from wadc.controller.runtime.design import Design
from wadc.controller.runtime.law import Law
from wadc.controller.runtime.review import ModeChange, Review
from wadc.gateway.serve.operator.approved import save_approved
from wadc.gateway.state.folder import StateFolder
from wadc.gateway.state.frozen_design import frozen_design
from wadc.site import load_site
from wadc.support.errors import BadInput, JobFailed
from wadc.tools.commission.review import chosen

RATE = 30
SITE = """
[[source]]
name = "pdc"
url = "tcp://127.0.0.1:4712"
idcode = 1
[[actuator]]
name = "<b>"
url = "modbus://127.0.0.1:5020"
limit_mw = 20
"""


def design(gain=40.0, version=1):
    """A low-pass on the difference of two buses, reviewed on a grid that makes the loop 4/(s+1)³ at the first gain."""
    hertz = np.geomspace(0.02, 5, 400)
    law, grid = np.full((400, 1, 1), -gain), (0.1 / (1 + 1j * math.tau * hertz) ** 3)[:, None, None]
    modes = [ModeChange.of(-0.07 + 3.6j, 0.02, -0.6 + 3.6j, True), ModeChange.of(-0.4 + 8j, 0.2, -0.2 + 8j, False)]
    reviewed = Review.of({"<b>": "MW"}, hertz, law, grid, np.full((400, 1, 1), 1e-4)).model_copy(
        update={"modes": tuple(modes)}
    )
    matrices = [[0.7, 0.1], [-0.1, 0.8]], [[0.3, -0.3], [0, 0]], [[-gain, 5]], [[-1, 1]]
    return Design(("<b>",), ("B5", "B9"), RATE, *matrices, version=version, meets_limits=True, review=reviewed)


@pytest.fixture
def site_file(tmp_path):
    with StateFolder(tmp_path / "state") as folder:
        for each in (design(), design(10, 2), design(5, 3)):
            folder.save_design(1e9, each.version, each.to_json())
    (tmp_path / "site.toml").write_text(SITE)
    return tmp_path / "site.toml"


def reviewed(site_file, capsys, **options):
    review(site_file, as_json=True, **options)
    return json.loads(capsys.readouterr().out)


def test_the_proposed_design_comes_first_then_the_running_one_then_the_newest(site_file, capsys, monkeypatch):
    def shown(**options):
        found = reviewed(site_file, capsys, **options)
        return found["role"], found["design"]["version"]

    assert shown() == ("stored", 3)
    control = {"design": design().summary(), "proposed": design(10).summary(), "reason": ""}
    monkeypatch.setattr(chosen, "ask", lambda *request: {"control": control})
    assert shown() == ("proposed", 2)
    assert shown(design=design().digest.upper()) == ("running", 1)
    control["proposed"] = None
    assert shown() == ("running", 1)


def test_margins_cost_and_concerns_in_text_and_on_the_page(site_file, tmp_path, capsys):
    found = reviewed(site_file, capsys, design=design().digest)
    (cost,), rms = found["ambient"], design().review.loops[0].ambient_rms
    assert (cost["limit_pct"], cost["moved_mwh_per_day"]) == pytest.approx((5 * rms, 19.15 * rms), rel=1e-3)
    review(site_file, design().digest, tmp_path / "out.html")
    printed, page = capsys.readouterr().out, (tmp_path / "out.html").read_text()
    # 4/(s+1)³ is real at √3 rad/s, and has unit gain at 1.233 rad/s.
    assert re.search(r"<b> +6.0 +0.28 +27 +0.20 ", printed)
    assert "gain margin 6.0 dB at 0.28 Hz" in drawn(page) and "phase margin 27° at 0.20 Hz" in drawn(page)
    for text in (printed, page):
        assert design().digest in text and "less than 6 dB and 45°" in text and "falls from 5.0 % to 2.5 %" in text
    assert page.count("<img") == 2 and "<b>" not in page


def test_the_exported_law_gives_the_setpoints_of_the_running_one(site_file, tmp_path, capsys):
    model = reviewed(site_file, capsys, export=tmp_path / "law.mat")["state_space"]
    stored = io.loadmat(tmp_path / "law.mat")
    assert [name.item() for name in stored["InputName"][0]] == ["B5", "B9"] and model["outputs"][0]["max"] == 20
    law, time_s = Law(["B5", "B9"], ["<b>"], RATE), np.arange(300) / RATE
    law.adopt(design(5), fade=False)
    signals = 0.3 + np.outer(np.sin(3.6 * time_s), [0.01, -0.02])
    setpoints = np.array([law.step(row).copy() for row in signals])
    discrete = signal.dlsim((*(stored[name] for name in "ABCD"), stored["Ts"].item()), signals)[1]
    continuous = signal.lsim([model["continuous"][name] for name in "ABCD"], signals, time_s)[1]
    assert discrete == pytest.approx(setpoints, abs=1e-12)
    assert continuous[30:] == pytest.approx(setpoints[30:, 0], abs=0.01 * setpoints.max())


def test_a_law_in_another_unit_than_the_sites_actuator_is_refused_however_it_comes(site_file, tmp_path, capsys):
    reviewed(site_file, capsys, export=tmp_path / "law.json")
    (tmp_path / "stored.json").write_text(design().to_json())
    site_file.write_text(SITE.replace("limit_mw = 20", "limit_pu = 0.05"))
    refusal = "drives '<b>' in MW, but the site file has that actuator in pu"
    for wanted in (str(tmp_path / "law.json"), str(tmp_path / "stored.json"), design().digest, None):
        with pytest.raises(BadInput, match=refusal):
            review(site_file, wanted)
    site_file.write_text('[control]\nfrozen_design = "law.json"\n' + site_file.read_text())
    with pytest.raises(BadInput, match=f"frozen_design: .*{refusal}"):
        frozen_design(load_site(site_file))
    (tmp_path / "law.json").write_text((tmp_path / "law.json").read_text().replace("rad/s", "Hz"))
    with pytest.raises(BadInput, match="takes 'B5' in Hz, and must take it in rad/s or MW"):
        review(site_file, str(tmp_path / "law.json"))


def test_the_verdict_follows_limits_that_were_raised_since_the_design(site_file, capsys):
    assert reviewed(site_file, capsys)["verdict"].startswith("It meets the limits")
    site_file.write_text("[control]\nmin_damping_pct = 20\n" + SITE)
    found = reviewed(site_file, capsys)
    assert "misses those of the site file: the 0.57 Hz mode gets 16.4 %" in found["verdict"] == found["concerns"][0]


def test_the_review_says_who_approved_this_design(site_file, capsys):
    site_file.write_text("[control]\napproval = true\n" + SITE)
    save_approved(load_site(site_file), 1e9, "the approver", design())
    for wanted, words in ((design().digest, "given by the approver at 2001-09-09"), (None, "not given")):
        review(site_file, wanted)
        assert words in capsys.readouterr().out


def test_a_design_stored_without_a_review_says_so(site_file, tmp_path, capsys):
    old = replace(design(), review=None, modes_hz=(0.57,), expected_damping_pct=(16.0,))
    (tmp_path / "old.json").write_text(old.to_json())
    review(site_file, str(tmp_path / "old.json"), tmp_path / "out.html")
    printed = capsys.readouterr().out
    assert "margins cannot be shown" in printed and re.search(r"0.570 +16.0", printed)


def test_what_cannot_be_reviewed_is_named(site_file, tmp_path):
    files = sorted((tmp_path / "state/designs").iterdir())
    files[-1].write_text("{")
    for options, words in (
        ({}, f"{files[-1].name}: not a design"),
        ({"design": "0123456789ab"}, "has the hash '0123456789ab'"),
        ({"export": tmp_path / "law.xlsx"}, "must end in .json or .mat"),
        ({"design": str(files[0]), "export": files[0]}, "a file of its own"),
    ):
        with pytest.raises(BadInput, match=words):
            review(site_file, **options)
    for path in files:
        path.unlink()
    with pytest.raises(JobFailed, match="holds no design yet"):
        review(site_file)
