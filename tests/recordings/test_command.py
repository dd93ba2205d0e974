"""`wadc modes` from the outside."""

import json
import subprocess
import sys
from dataclasses import astuple

import numpy as np
import pytest
from typer.testing import CliRunner

from tests.needs import shared
from tests.recordings import samples
from tests.recordings.samples import DAMPING_PCT, MODE_HZ, Truth, saved, truth
from wadc.cli import build_app
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.recordings.writers import StationSeries, write_csv
from wadc.support.errors import BadInput


def modes(*arguments):
    return CliRunner().invoke(build_app("modes"), ["modes", *map(str, arguments)], catch_exceptions=False)


def document(*arguments):
    return json.loads(modes(*arguments, "--json").stdout, parse_constant=pytest.fail)


def nearest(found, frequency_hz=MODE_HZ):
    return min(found, key=lambda mode: abs(mode["frequency_hz"] - frequency_hz))


def test_ten_minutes_are_one_window(tmp_path):
    found = document(saved(tmp_path, samples.library(truth(600, 10))))
    mode = nearest(found["modes"])
    assert mode["frequency_hz"] == pytest.approx(MODE_HZ, rel=0.02)
    assert mode["damping_pct"] == pytest.approx(DAMPING_PCT, abs=1.5)
    assert mode["critical"]
    assert [(window["start_s"], window["end_s"]) for window in found["trend"]] == [(0, 600)]


def test_a_long_recording_shows_its_damping_fall_and_no_window_spans_an_outage(tmp_path):
    healthy, weak = truth(600, 10, 12.0), truth(600, 10, 2.0)
    joined = [np.concatenate(pair) for pair in zip(astuple(healthy), astuple(weak), strict=True)]
    joined[0][6000:] += 4000
    path = saved(tmp_path, samples.library(Truth(*joined)))
    found = document(path, "--window-s", 300)
    assert [window["end_s"] for window in found["trend"]] == [300, 600, 4300, 4600]
    assert found["gaps"] == [{"start_s": 600, "offset_s": 600, "duration_s": 3400}]
    damping_pct = [nearest(window["modes"])["damping_pct"] for window in found["trend"]]
    assert min(damping_pct[:2]) > 7 > 4 > max(damping_pct[2:])
    assert nearest(found["modes"])["lowest_damping_pct"] == min(damping_pct)
    assert "Damping trend" in modes(path).stdout


def test_too_little_data_gives_no_guess(tmp_path):
    path = saved(tmp_path, samples.plain()[:-40])
    found = document(path)
    assert (found["modes"], found["ready"], found["recording"]["truncated"]) == ([], False, True)
    result = modes(path)
    assert "No estimate: not yet" in result.stdout
    assert "truncated" in result.stderr


def test_names_cannot_steer_the_terminal(tmp_path):
    text = samples.library(truth(120, 10)).replace("North", "\x1b[2J\x07[red]North")
    output = modes(saved(tmp_path, text)).stdout
    assert "[red]North" in output
    assert not {"\x1b", "\x07"} & set(output)


def test_data_that_is_flagged_throughout(tmp_path):
    text = samples.plain().replace("\n", ",8192\n").replace(",8192", ",Status", 1)
    with pytest.raises(BadInput, match="--keep-flagged"):
        modes(saved(tmp_path, text))


def test_a_report_overwrites_no_recording(tmp_path):
    path = saved(tmp_path, samples.plain())
    for report in (path, tmp_path / "absent" / "out.html"):
        with pytest.raises(BadInput, match="--report"):
            modes(path, "--report", report)
    assert path.read_text() == samples.plain()


def test_a_plain_run_loads_no_slow_library(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "wadc", "modes", saved(tmp_path, samples.library()), "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "numpy" in imported
    assert not imported & {"pandas", "matplotlib", "scipy.signal", "wadc.site"}


def test_the_forced_oscillation_in_new_england():
    found = document(shared("recordings/iso-ne-case3.csv.gz"))
    mode = nearest(found["modes"], 1.13)
    assert (mode["kind"], round(mode["frequency_hz"], 2)) == ("forced", 1.13)
    assert mode["source"].startswith("Sub:2:")
    assert found["source_ranking"][0]["name"] == mode["source"]


def test_the_gaps_and_the_ringdown_of_one_pmu():
    found = document(shared("recordings/one-pmu-with-gaps.csv.gz"))
    assert len(found["gaps"]) == 14
    assert max(gap["duration_s"] for gap in found["gaps"]) == pytest.approx(16.2)
    assert [ringdown["offset_s"] for ringdown in found["ringdowns"]] == [pytest.approx(120.4, abs=0.3)]


SOURCE = '[[source]]\nname = "pdc"\nurl = "tcp://127.0.0.1:4712"\nidcode = 1\n'


def site_text(machines):
    return SOURCE + "".join(
        f'[[generator]]\nname = "unit {m.name}"\nstation = "{m.name}"\nvoltage = "V1"\ncurrent = "I1"\n'
        f"rating_mva = {m.rating_mva}\nrated_kv = {m.rated_kv}\ninertia_s = {m.inertia_s}\n"
        f"damping_pu = {m.damping_pu}\ntransient_reactance_pu = {m.transient_reactance_pu}\n"
        for m in machines
    )


@pytest.fixture(scope="module")
def two_area(tmp_path_factory):
    """Five minutes of the two-area grid, whose weak mode is 0.568 Hz at 2.1 %, and its site file's text."""
    grid, path = load_grid("two-area"), tmp_path_factory.mktemp("two-area") / "ambient.csv"
    voltage_v, current_a, frequency_hz = LinearPlant(grid, Conditions(rate_hz=25), 1).run(300)
    stations = [
        StationSeries(name, {"V1": voltage_v[:, k]}, {"I1": current_a[:, k]}, frequency_hz[:, k])
        for k, name in enumerate(grid.names)
    ]
    write_csv(path, 1.7e9 + np.arange(len(voltage_v)) / 25, stations)
    path.write_text(path.read_text().replace("wadc export 1", "Time"))
    return path, site_text(grid.machines)


@pytest.mark.parametrize("method", ["subspace", "covariance"])
def test_machine_data_from_a_site_file(tmp_path, two_area, method):
    found = document(two_area[0], "--site", saved(tmp_path, two_area[1], "site.toml"), "--method", method)
    mode = nearest(found["modes"], 0.568)
    assert found["method"] == method
    assert mode["frequency_hz"] == pytest.approx(0.568, rel=0.05)
    assert mode["shape"]["unit G1"]["magnitude"] > 0.1
    assert abs((mode["shape"]["unit G1"]["angle_deg"] - mode["shape"]["unit G3"]["angle_deg"]) % 360 - 180) < 45


def test_the_site_files_limits_and_signals(tmp_path, two_area):
    text = SOURCE + "[control]\nband_hz = [0.7, 1.0]\n"
    text += '[[signal]]\nname = "tie"\nkind = "angle"\nstation = "G1"\nvoltage = "V1"\n'
    text += 'reference = { station = "G3", voltage = "V1" }\n'
    text += '[[signal]]\nname = "elsewhere"\nkind = "frequency"\nstation = "G9"\n'
    found = document(two_area[0], "--site", saved(tmp_path, text, "site.toml"))
    mode = nearest(found["modes"], 0.568)
    assert (mode["channel"], mode["critical"], mode["damping_pct"] < 5) == ("tie", False, True)
    assert "elsewhere (no frequency at 'G9')" in found["notes"][0]


def test_a_table_that_names_no_phasors_is_bound_by_station(tmp_path, two_area):
    text = two_area[1].replace('"G1"', '"North"').replace('"G2"', '"South"').replace("rated_kv = 20", "rated_kv = 230")
    found = document(saved(tmp_path, samples.library()), "--site", saved(tmp_path, text, "site.toml"))
    assert {each["name"]: each["used_in"] for each in found["recording"]["channels"]}["South IA"] == ["unit G2"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rated_kv = 20", "rated_kv = 11", "the voltage of unit G1 is 1.8"),
        ('"V1"', '"V2"', "no phasor 'V2' at 'G1'"),
    ],
)
def test_a_site_file_that_does_not_fit(tmp_path, two_area, old, new, message):
    with pytest.raises(BadInput, match=message):
        modes(two_area[0], "--site", saved(tmp_path, two_area[1].replace(old, new), "site.toml"))


def test_corrections_are_made_once(tmp_path, two_area):
    site = saved(
        tmp_path, two_area[1].replace("unit ", "").replace('"V1"', '{ channel = "V1", scale = 2 }'), "site.toml"
    )
    rows = two_area[0].read_text().splitlines(keepends=True)[:200]

    def marked(mark):
        return saved(tmp_path, "".join([*rows[:3], rows[3].replace("Time", mark), *rows[4:]]))

    with pytest.raises(BadInput, match=r"is 2\.0\d per unit"):
        modes(marked("Time"), "--site", site)
    assert document(marked("wadc export 1"), "--site", site)["recording"]["channels"][0]["used_in"] == ["G1"]
    with pytest.raises(BadInput, match="a newer wadc exported it"):
        modes(marked("wadc export 2"))


def test_the_papers_method_needs_machine_data(two_area):
    with pytest.raises(BadInput, match="--site"):
        modes(two_area[0], "--method", "covariance")


@pytest.mark.parametrize("before", [["modes"], ["modes", "absent.csv", "--report"], ["study", "two-area", "--report"]])
def test_a_path_that_cannot_be_looked_at_is_named_without_a_traceback(tmp_path, before):
    name = "x" * 300
    done = subprocess.run([sys.executable, "-m", "wadc", *before, name], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode and done.stderr.startswith(f"wadc: {name}: ") and "too long" in done.stderr
