import json
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from tests.needs import shared
from wadc.cli import build_app
from wadc.cli.study import EXPERIMENT_HELP
from wadc.controller.design.judge import DELAY_ERROR_S
from wadc.controller.runtime.design import Design
from wadc.emulator.builtin import BUILT_IN
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions
from wadc.estimator.events.ringdown import fit_ringdown
from wadc.support.errors import BadInput
from wadc.support.html import page
from wadc.tools.study import experiments, report, responses
from wadc.tools.study.case import Case, run_study
from wadc.tools.study.emulated import finish


def study(*arguments):
    result = CliRunner().invoke(build_app("study"), ["study", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.fixture(scope="module")
def two_area():
    return run_study(Case(load_grid("two-area"), window_s=300, delay_s=0.11))


def judged(result, design=None, delay_s=None):
    return replace(result.case, delay_s=delay_s or result.case.delay_s).effect_of(design or result.proposal.design)


def test_the_closed_loop_poles_are_those_of_a_ringdown_through_the_real_law(two_area):
    (outcome,) = two_area.verdict.modes
    swing_hz = responses.ringdown(two_area.case, two_area.proposal.design, outcome.true).swing_hz[150:700:5]
    signal = np.diff(swing_hz[:, 0] + swing_hz[:, 1] - swing_hz[:, 2] - swing_hz[:, 3])
    past = np.lib.stride_tricks.sliding_window_view(signal[:-1], 12)
    poles = 10 * np.log(np.roots([1, *-np.linalg.lstsq(past, signal[12:])[0][::-1]]).astype(complex))
    assert abs(poles - outcome.closed.pole).min() < 0.01
    assert outcome.closed.damping_pct > 10
    assert outcome.estimated.frequency_hz == pytest.approx(0.568, abs=0.01)


def test_the_delay_margin_is_where_the_loop_turns_unstable(two_area):
    edge_s = two_area.case.delay_s + two_area.verdict.delay_margin_s
    assert judged(two_area, delay_s=edge_s - 0.01).stable
    assert not judged(two_area, delay_s=edge_s + 0.02).stable


def test_a_reversed_or_feeble_design_is_called_what_it_is(two_area):
    design = two_area.proposal.design
    for gain, words in ((-1, "UNSTABLE"), (0.1, "misses the limits: 0.57 Hz")):
        verdict = judged(two_area, replace(design, c=gain * design.c, d=gain * design.d))
        assert not verdict.meets_limits
        assert words in report.conclusion(replace(two_area, verdict=verdict))


@pytest.mark.parametrize(("name", "most"), [("ieee68", 4), ("ieee145", 12)])
def test_the_papers_grids_meet_both_limits_with_few_generators(name, most):
    document = json.loads(study(shared(f"grids/{name}-classical.json"), "--json"))
    assert 1 <= len(document["generators"]) <= most
    assert min(mode["closed_loop_damping_pct"] for mode in document["modes"]) >= 10
    assert max(mode["closed_loop_settling_s"] for mode in document["modes"]) <= 10
    assert document["meets_limits"]
    assert document["delay_margin_s"] >= 2 * DELAY_ERROR_S  # the extra delay that every design is made to bear


def test_a_healthy_grid_gets_no_design():
    document = json.loads(study("two-area-pss", "--window-s", 200, "--json"))
    assert (document["generators"], document["delay_margin_s"], document["meets_limits"]) == ([], None, True)


def test_a_fault_that_the_grid_does_not_survive_is_reported(tmp_path):
    text = study("two-area", "--window-s", 60, "--event", "1:fault:6::1", "--report", tmp_path / "out.html")
    assert "OUT OF STEP" in text and "OUT OF STEP" in (tmp_path / "out.html").read_text()


def test_the_report_keeps_names_as_text_and_the_design_can_be_frozen(tmp_path):
    (tmp_path / "grid.json").write_text(json.dumps(BUILT_IN["two-area"]()).replace('"G3"', '"<b>$G3^$"'))
    files = ["--report", tmp_path / "out.html", "--save-design", tmp_path / "design.json"]
    text = study(
        tmp_path / "grid.json", "--window-s", 120, "--no-actuator", "G1,G2", "--event", "5:load-trip:9:2", *files
    )
    html, design = (tmp_path / "out.html").read_text(), Design.from_json((tmp_path / "design.json").read_text())
    assert "2 % of the load at bus B9 trips" in text
    assert "OUT OF STEP" not in text
    assert html.count("<figure>") == 4
    assert "&lt;b&gt;$G3^$" in html
    assert "<b>" not in html
    assert set(design.actuators) <= {"<b>$G3^$", "G4"}


def test_an_experiment_runs_both_methods_without_the_missing_devices():
    document = json.loads(study("ieee68", "--experiment", "missing", "--json"))
    assert [each["method"] for each in document["studies"]] == ["paper", "robust"]
    for each in document["studies"]:
        assert each["meets_limits"]
        assert "G10" not in each["design"]["inputs"]
        assert not {"G10", "G13"} & set(each["generators"])


def test_every_experiment_is_in_the_help_and_fits_its_grid():
    for name, experiment in experiments.EXPERIMENTS.items():
        assert name in EXPERIMENT_HELP
        for _, changes in experiment.cases:
            assert bool(Case(load_grid("ieee68"), **changes).schedule) == ("events" in changes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--experiment", "fault"], "needs the grid ieee68"),
        (["--experiment", "flood"], "is none of noise"),
        (["--experiment", "all", "--delay-ms", 5], "--delay-ms does not go with"),
        (["--no-pmu", "G1,G2,G3"], "at least two"),
        (["--no-actuator", "G7"], "no generator 'G7'"),
        (["--event", "1:kick"], "leaves the network as it is"),
        (["--band-hz", 1, 0.1], "must rise"),
        (["--report", "absent/out.html"], "cannot be written"),
    ],
)
def test_wrong_options_are_refused(arguments, message):
    with pytest.raises(BadInput, match=message):
        study("two-area", *arguments)


def test_a_field_grid_is_probed_and_its_exact_poles_are_those_of_a_ringdown():
    only_hvdc = {"no_actuator": ("BATTERY", "STATCOM", "EXCITER-1"), "conditions": Conditions(rate_hz=25)}
    study = run_study(Case(load_grid("two-area-field"), window_s=200, probe_s=40, delay_s=0.08, **only_hvdc))
    (outcome,) = study.verdict.modes
    assert study.proposal.design.actuators == ("HVDC",) and outcome.closed.damping_pct > 3 * outcome.true.damping_pct
    response = responses.ringdown(study.case, study.proposal.design, outcome.true)
    fitted = fit_ringdown(response.swing_hz[75:300], 25, study.case.grid.names)
    assert min(abs(mode.pole - outcome.closed.pole) for mode in fitted) < 0.1
    finished, (mode,) = finish(study), study.verdict.modes
    told = report.study_report(finished, for_page=True)
    change = f"from {mode.true.damping_pct:.1f} % to {mode.closed.damping_pct:.1f} % at 0.57 Hz"
    assert all(change in text for text in (told.text(), page(told, 0), report.finished_json(finished)["conclusion"]))
    probe = study.proposal.design.review.probe
    assert probe.seconds == pytest.approx(study.case.probe_s, rel=0.1) and probe.coherences["HVDC"] > 0.5
