"""Studies of a planner's models and of recorded probes, held against the whole grid."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import io, linalg
from typer.testing import CliRunner

import wadc
from tests.tools.study.areas import PMUS, RATE_HZ, areas, damping_pct, probed, stepped, true_poles, weakest_pct
from wadc.cli import build_app
from wadc.emulator.dynamics import Topology
from wadc.emulator.grids import load_grid
from wadc.gateway.state.frozen_design import load_design
from wadc.recordings.writers import StationSeries, write_csv
from wadc.support.errors import BadInput, JobFailed
from wadc.tools.study.case import Case
from wadc.tools.study.planning.cases import Terms
from wadc.tools.study.planning.job import study_models
from wadc.tools.study.planning.model_file import system_of
from wadc.tools.study.planning.study import cases_of

CASES = {"summer": areas(), "tie out": areas(1500), "healthy": areas(damping=1.2)}
ONLY_WEST = ["B-MIDDLE", "B-EAST"]


def command(*arguments):
    result = CliRunner().invoke(build_app(arguments[0]), list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


@pytest.fixture(scope="module")
def study():
    return wadc.design(CASES, delay_ms=100, spares=True)


def test_one_law_on_the_fewest_devices_gives_every_case_what_it_says(study):
    assert study.meets_limits and (len(study.actuators), len(study.pmus)) == (1, 2)
    cases = study.to_frame("cases")
    assert list(cases.name) == list(CASES)
    for model, said_pct in zip(CASES.values(), cases.weakest_damping_pct, strict=True):
        assert 10 < weakest_pct(true_poles(model, study)) == pytest.approx(said_pct, abs=0.1)
    assert study.to_frame().query("critical")["mode"].tolist() == [1, 1]


def test_a_lost_device_leaves_the_open_loop_and_another_law_does_without_it(study):
    losses = study.to_frame("losses")
    assert list(losses.device) == [*study.actuators, *study.pmus] and not losses.meets_limits.any()
    assert losses.weakest_damping_pct.tolist() == pytest.approx([weakest_pct(linalg.eigvals(areas()["A"]))] * 3)
    spare = losses.spare[0]
    assert spare["actuators"] and losses.device[0] not in spare["actuators"]


def test_actuators_rank_by_the_damping_that_their_limit_can_add(study):
    """By energy: a force U·cos in phase with a speed of amplitude V takes U·V/2 out of Σ M·V²/2."""
    inertia, (poles, vectors) = np.array([220, 300, 260]), linalg.eig(areas()["A"])
    k = np.argmin(np.abs(poles - 3.8j))
    speeds = vectors[3:, k] * 2 * np.pi * 0.02 / np.abs(vectors[3:, k] - vectors[3:, k].mean()).max()
    decays = 100 * np.abs(speeds) / (2 * inertia @ np.abs(speeds) ** 2)
    added_pct = study.to_frame("actuators").query("case == 'summer'").set_index("actuator").added_damping_pct
    assert added_pct[areas()["InputName"]].tolist() == pytest.approx(100 * decays / abs(poles[k]), rel=0.04)


def held_swing(study, limit_mw, swing_hz):
    """Shakes the summer case at its mode until it swings steadily. Gives the swing, the peak setpoint, and the damping
    that the shaking must overcome, as a multiple of the open loop's."""
    model, law = areas(), study.to_scipy()
    (f, g, h), (poles, vectors) = stepped(model), linalg.eig(model["A"])
    k, rows = np.argmin(np.abs(poles - 3.8j)), [PMUS.index(name) for name in study.pmus]
    shape, picks = vectors[:, k], np.linalg.inv(vectors)[k]
    size = swing_hz * np.pi / np.abs(shape[3:] - shape[3:].mean()).max()
    x, z, sent, before = np.append(2 * (shape * size).real, np.zeros(3)), np.zeros(len(law.A)), [0.0] * 3, np.zeros(2)
    asked, kept = [], []
    for _ in range(20 * RATE_HZ):
        speeds, before = (h[rows] @ x - before) * RATE_HZ, h[rows] @ x
        asked.append((law.C @ z)[0])
        z = law.A @ z + law.B @ speeds
        sent.append(np.clip(asked[-1], -limit_mw, limit_mw))
        x = f @ x + g[:, model["InputName"].index(study.actuators[0])] * sent.pop(0)
        kept.append(abs(now := picks @ x[:6]) / size)
        x[:6] += 2 * (shape * now * (1 / kept[-1] - 1)).real
    return np.abs(asked[300:]).max(), -100 * np.mean(np.log(kept[300:])) * RATE_HZ / abs(poles[k])


def test_the_megawatts_and_the_damping_at_the_limit_are_those_of_a_swing_in_time(study):
    large, small = (wadc.design(areas(limit=mw), law=study, delay_ms=100, swing_mhz=30) for mw in (500, 5))
    assert large.meets_limits and not small.meets_limits
    assert "too small for a swing of 30 mHz" in repr(small)
    (mode,) = small.to_dict()["modes"]
    peak_mw, left_pct = held_swing(study, 5, 0.03)
    assert mode["damping_at_limit_pct"] == pytest.approx(left_pct, abs=0.3) and left_pct < 6
    needed_mw = mode["peak_setpoints"][study.actuators[0]]
    assert needed_mw == pytest.approx(held_swing(study, 500, 0.03)[0], rel=0.15) and peak_mw > 5
    assert mode["ramps_per_s"][study.actuators[0]] == pytest.approx(needed_mw * 2 * np.pi * mode["frequency_hz"])


def test_cases_that_need_opposite_laws_are_named():
    backwards, dead = areas(B=-areas()["B"]), areas(B=0 * areas()["B"], D=0)
    cases = {"healthy": areas(damping=1.2), "export": areas(), "dead": dead, "import": backwards}
    found = wadc.design(cases, no_actuator=ONLY_WEST).to_dict()
    assert not found["meets_limits"] and not any(case["harmed"] for case in found["cases"])
    assert (found["conflicting_cases"], found["cases_beyond_reach"]) == (["export", "import"], ["dead"])


def test_an_unstable_pole_is_the_grids_own_and_a_growing_swing_is_damped():
    model = areas()
    drifting = areas(A=linalg.block_diag(model["A"], 0.2), B=np.pad(model["B"], ((0, 1), (0, 0))), C=np.eye(3, 7))
    found = wadc.design(drifting).to_dict()
    assert "a drift grows by 0.200 1/s. That pole is the grid's own" in found["conclusion"]
    assert found["actuators"] and not found["meets_limits"] and not found["cases"][0]["harmed"]
    shape = linalg.eig(model["A"][3:, :3])[1][:, np.argsort(linalg.eigvals(model["A"][3:, :3]))[1]].real
    weights = shape * [220, 300, 260]
    model["A"][3:, 3:] += 0.4 * np.outer(shape, weights) / (shape @ weights)
    growing = wadc.design(model, delay_ms=100)
    assert "a swing at 0.60 Hz grows by 0.050" in repr(growing) and growing.meets_limits
    assert weakest_pct(true_poles(model, growing)) > 10


def test_harm_to_a_mode_that_the_reduction_left_out_is_found(study):
    """Forty strong local modes that the law does not see, and a faint, barely damped one that it does."""
    model, row, column = areas(), PMUS.index(study.pmus[0]), areas()["InputName"].index(study.actuators[0])
    unseen = next(k for k, name in enumerate(PMUS) if name not in study.pmus)

    def with_local_modes(sign):
        omegas = [*np.linspace(6.5, 7.3, 40), 7.5]
        blocks = [[[0, 1], [-(omega**2), -0.1]] for omega in omegas]
        b, c = np.zeros((82, 3)), np.zeros((3, 82))
        b[1:80:2, column], c[unseen, :80:2], b[81, column], c[row, 80] = 0.03, 1, sign * 1.2e-2, 1
        return areas(
            A=linalg.block_diag(model["A"], *blocks), B=np.vstack([model["B"], b]), C=np.hstack([model["C"], c])
        )

    def weakest(local):
        poles = true_poles(local, study)
        return damping_pct(poles[np.abs(poles.imag - 7.5) < 0.1]).min()

    harmed = min(map(with_local_modes, (1, -1)), key=weakest)
    assert weakest(harmed) < 0.85 * 100 * 0.05 / 7.5
    assert not (np.abs(cases_of([system_of(harmed, "")], Terms())[0].model.grid.poles - 7.5j) < 0.1).any()
    judged = wadc.design(harmed, law=study, delay_ms=100)
    (case,) = judged.to_dict()["cases"]
    assert case["harmed"] and case["reduced_states"] < case["states"]
    with pytest.raises(JobFailed, match="does harm"):
        judged.to_scipy()


@pytest.mark.parametrize("name", ["law.json", "law.mat"])
def test_the_command_exports_a_law_that_it_judges_the_same_again(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    io.savemat("a.mat", areas(OutputName=["<b>WEST", "MIDDLE", "EAST"]))
    io.savemat("backwards.mat", areas(OutputName=["<b>WEST", "MIDDLE", "EAST"], B=-areas()["B"]))
    made = json.loads(command("study", "a.mat", "--export", name, "--save-design", "frozen.json", "--json").stdout)
    judged = json.loads(command("study", "a.mat", "--design", name, "--json").stdout)
    assert (judged["cases"], judged["design"]["hash"]) == (made["cases"], made["design"]["hash"])
    with pytest.raises(BadInput, match="another kind of file"):
        command("study", "a.mat", "--export", "backwards.mat")
    io.savemat("mvar.mat", areas(OutputName=["<b>WEST", "MIDDLE", "EAST"], InputUnit=["Mvar"] * 3))
    with pytest.raises(BadInput, match=r"in MW, but mvar\.mat has that actuator in Mvar"):
        command("study", "mvar.mat", "--design", name)
    if name == "law.json":
        assert load_design(tmp_path / name) == load_design(tmp_path / "frozen.json")
        result = command("study", "backwards.mat", "--design", name, "--export", "b.json", "--report", "a.html")
        assert "the law makes it UNSTABLE" in result.stdout and "b.json was not written" in result.stderr
        assert not (tmp_path / "b.json").exists() and "<b>WEST" not in (tmp_path / "a.html").read_text()


def test_a_law_is_judged_after_each_event_of_an_emulated_grid(tmp_path):
    case = Case(load_grid("two-area-field"), events=("1:line-out:L7-8-1",))
    law = study_models([case.system("intact", Topology())], Terms(rate_hz=case.rate_hz)).design
    (tmp_path / "law.json").write_text(law.to_json())
    options = "--design", tmp_path / "law.json", "--event", case.events[0], "--json"
    intact, after = json.loads(command("study", "two-area-field", *options).stdout)["cases"]
    assert after["name"] == "after line L7-8-1 opens"
    assert after["modes"][0]["frequency_hz"] < 0.9 * intact["modes"][0]["frequency_hz"]
    assert after["weakest_damping_pct"] == pytest.approx(case.effect_of(law).modes[0].closed.damping_pct, abs=1)


@pytest.fixture(scope="module")
def waveform(tmp_path_factory):
    path = tmp_path_factory.mktemp("probe") / "probe.csv"
    command("waveform", path, "--input", "B-WEST=100MW", "--size-pct", 5, "--seconds", 120)
    return pd.read_csv(path)["B-WEST (MW)"].to_numpy()


@pytest.mark.parametrize("simulator", [False, True])
def test_a_probe_that_was_played_elsewhere_gives_a_law(waveform, simulator):
    """A simulator's run has no noise and no quiet start, and short steps. A historian's column has the schedule too."""
    assert waveform[0] == waveform[-1] == 0 and waveform.std() == pytest.approx(5, rel=0.05)
    played, rate_hz = (np.repeat(waveform, 5), 150) if simulator else (np.pad(waveform, (120 * RATE_HZ, 0)), RATE_HZ)
    angles = probed(areas(), np.outer(played, [1, 0, 0]), 0 if simulator else 4, rate_hz)
    frame = pd.DataFrame(angles, np.arange(len(played)) / rate_hz, [f"{name} Angle (deg)" for name in PMUS])
    frame["B-WEST (MW)"] = played + 400 * (not simulator)
    study = wadc.design(frame, inputs={"B-WEST": 100}, delay_ms=100)
    true_pct = weakest_pct(true_poles(areas(), study))
    assert study.meets_limits and 10 < true_pct == pytest.approx(
        study.to_dict()["cases"][0]["weakest_damping_pct"], abs=3
    )
    if not simulator:
        with pytest.raises(BadInput, match=r"^DataFrame: --input 'HVDC' fits no column"):
            wadc.design(frame, inputs={"HVDC": 100})


def test_the_gateways_own_export_holds_the_delay_already(waveform, tmp_path):
    """Its setpoints are stamped with their frames' times, 200 ms before they arrived."""
    stamped = np.pad(waveform, (60 * RATE_HZ, 6))
    angles = np.radians(probed(areas(), np.outer(np.roll(stamped, 6), [1, 0, 0]), 4))
    stations = [StationSeries(name, {"V": 1e5 * np.exp(1j * angles[:, k])}) for k, name in enumerate(PMUS)]
    stations.append(StationSeries("B-WEST", analogs={"setpoint": ("MW", stamped), "readback": ("MW", stamped)}))
    write_csv(tmp_path / "a.csv", 1.8e9 + np.arange(len(stamped)) / RATE_HZ, stations)
    study = wadc.design(tmp_path / "a.csv", inputs={"B-WEST": 100}, delay_ms=200)
    said_pct = study.to_dict()["cases"][0]["weakest_damping_pct"]
    assert 10 < weakest_pct(true_poles(areas(), study, late=6)) == pytest.approx(said_pct, abs=3)
