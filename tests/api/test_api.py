"""The functions for notebooks, and the two examples that use them."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import control
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.axes import Axes
from scipy import signal
from typer.testing import CliRunner

import wadc
from tests.tools.study.areas import BATTERIES, PMUS, areas
from wadc.cli import build_app

EXAMPLES = Path(__file__).parents[2] / "examples"
LIMITS = dict.fromkeys(BATTERIES, "100 MW")
matplotlib.use("Agg")


def example(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "argv", [name])
    return runpy.run_path(str(EXAMPLES / name))


def test_importing_it_loads_no_library():
    code = "import sys, wadc; sys.exit('numpy' in sys.modules or 'design' not in dir(wadc))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_recording_example_finds_its_mode_as_the_command_does(tmp_path, monkeypatch):
    names = example("recording_modes.py", tmp_path, monkeypatch)
    recording, analysis = names["recording"], names["analysis"]
    (mode,) = analysis.to_frame().itertuples()
    assert mode.frequency_hz == pytest.approx(0.6, abs=0.01) and mode.damping_low_pct < 5 < mode.damping_high_pct
    assert (tmp_path / "modes.png").exists() and "0.60" in analysis._repr_html_()
    frame = recording.to_frame()
    given = names["simulated"]()
    assert np.array_equal(frame, given) and abs(frame.index - given.index).max() < pd.Timedelta(2, "us")
    frame.to_csv("a.csv")
    printed = json.loads(CliRunner().invoke(build_app("modes"), ["modes", "a.csv", "--json"]).stdout)
    assert printed == json.loads(json.dumps(wadc.analyse("a.csv").to_dict()))
    assert printed["modes"][0]["damping_pct"] == pytest.approx(mode.damping_pct, abs=0.01)


def test_a_frame_keeps_its_meaning_through_a_round_trip():
    time_s = np.arange(300) / 30
    given = pd.DataFrame({"t": time_s, "<i>A Angle (deg)": 30 + np.sin(time_s), "<i>A Voltage (kV)": 230 + time_s})
    recording = wadc.read(given)
    frame = recording.to_frame()
    np.testing.assert_allclose(frame.iloc[0], [np.pi / 6, 230e3])
    np.testing.assert_allclose(wadc.read(frame[frame.index < 5]).to_frame(), frame[:4.99])
    assert "<i>" not in recording._repr_html_()
    with pytest.raises(ValueError, match=r"^DataFrame: "):
        wadc.read(given.drop(columns="t"))


def test_the_planning_example_meets_the_limits(tmp_path, monkeypatch):
    study = example("planning_study.py", tmp_path, monkeypatch)["study"]
    assert study.meets_limits and study.to_frame().closed_loop_damping_pct.min() > 10
    assert (tmp_path / "law.json").exists() and "tie out" in study._repr_html_()
    assert isinstance(study.plot_loops(), Axes)


def test_a_system_of_python_control_goes_by_its_names_and_gets_its_law_back():
    matrices = [areas()[key] for key in "ABCD"]
    named = control.ss(*matrices, inputs=BATTERIES, outputs=PMUS)
    study = wadc.design(named, inputs=dict(reversed(LIMITS.items())), outputs="rad")
    assert study.to_dict()["cases"] == wadc.design(areas()).to_dict()["cases"]
    law = study.to_control()
    assert (law.input_labels, law.output_labels, law.dt) == (list(study.pmus), list(study.actuators), 1 / 30)
    assert np.array_equal(law.B, study.to_scipy().B)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "needs inputs like"),
        ({"inputs": LIMITS, "outputs": "rad"}, "no names for its outputs"),
        ({"inputs": dict.fromkeys(BATTERIES, 100), "outputs": dict.fromkeys(PMUS, "rad")}, "needs its unit"),
        ({"inputs": LIMITS, "outputs": {"WEST": "rad"}}, "C is 3 by 6"),
        ({"delay_ms": float("nan")}, "delay_ms must be from 0 to 1000"),
    ],
)
def test_a_system_that_is_not_described_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        wadc.design(signal.StateSpace(*(areas()[key] for key in "ABCD")), **options)
