import json
import pickle

import numpy as np
import pytest

from tests.controller.probing import Site, identified
from tests.controller.springs import Springs
from tests.gateway.worker.field import field_loop, field_site, grid
from wadc.controller.design.loop import closed_poles
from wadc.controller.design.planner import Planner
from wadc.controller.design.problem import damping_ratios
from wadc.controller.runtime.design import Actuation
from wadc.controller.runtime.probe import Probe
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.gateway.simulation import Offline
from wadc.models.linear import linear_model
from wadc.models.model import Signal
from wadc.models.probed.stored import NotIdentified, ProbedModel
from wadc.support.errors import BadInput


def test_the_report_has_the_true_mode_and_each_actuators_true_place_in_it():
    site = identified()
    report, pole = site.probed.report, site.springs.poles[0]
    mode, (g1, g2, g4) = report.modes[0], report.actuators
    assert mode.frequency_hz == pytest.approx(pole.imag / (2 * np.pi), rel=0.02)
    assert abs(mode.damping_pct + 100 * pole.real / abs(pole)) < 3 * mode.damping_error_pct < 3
    assert 1.5 < report.swing_ratio < 3.2 and report.prediction_pct > 70

    roots, right = np.linalg.eig(site.springs.a)
    k = np.abs(roots - pole).argmin()
    shape = site.springs.c @ right[:, k] * pole
    true = (shape - shape.mean())[site.springs.names.index(mode.signal)] * np.linalg.inv(right)[k] @ site.springs.b
    for actuator, residue in ((g1, true[0]), (g4, true[3])):
        effect = actuator.modes[0]
        assert abs(effect.residue * np.exp(1j * np.radians(effect.phase_deg)) / residue - 1) < 0.3
        assert effect.coherence > 0.1
    assert not g2.identified and "no signal responds" in g2.reason
    assert site.probed.actuators == ("G1", "G4")


@pytest.mark.parametrize("rate_hz", [10, 120])
def test_a_backwards_late_actuator_on_a_bus_is_measured_and_damps_at_any_frame_rate(rate_hz):
    conditions = Conditions(rate_hz=rate_hz, reversed_actuators=("HVDC",), dead_time_s=0.2)
    plant, names = LinearPlant(grid(), conditions, seed=3), [each.name for each in grid().actuators]
    loop = Offline(field_site(), plant, 50, 0.1, grid().stations, plant_actuators=names)
    loop.history(120)
    loop.run(4)
    (hvdc,) = loop.identify(60, seed=3).model.report.actuators
    assert hvdc.lag_s == pytest.approx(0.2 + plant.lag_s[names.index("HVDC")], abs=0.06)
    loop.run(3)
    design, true, k = loop.assessment.design, plant.model, [names.index("HVDC")]
    matrices = true.a, -true.b_actuator[:, k], true.c_angle, -true.d_angle[:, k]
    exact = linear_model(*matrices, [*map(Signal, grid().stations)], ["HVDC"], rate_hz, plant.lag_s[k], [0.2])
    poles = closed_poles(exact, design, 0.1)
    assert poles.real.max() < 1e-3 and damping_ratios(poles[(poles.imag > 1) & (poles.imag < 6)]).min() > 0.1


def test_gaps_a_lost_station_and_a_spike_leave_the_model_sound():
    site, random = Site(history_s=1), np.random.default_rng(0)

    def spoil(signals):
        signals[1] = np.nan
        if random.random() < 0.01 or 60 < site.now_s < 63 or 170 < site.now_s < 171:
            signals[:] = np.nan
        signals[2] += 3.0 * (site.springs.frames in (2000, 4000))

    site.spoil = spoil
    site.advance(120)
    model = site.identify(["G1"])
    assert [signal.name for signal in model.signals] == ["G1", "G3", "G4"]
    assert site.weakest_pct(site.plan().design) > 10


def test_a_probe_keeps_to_a_lopsided_range_and_a_ramp_and_makes_no_step_when_resized():
    site = Site(history_s=60)
    site.actuations[0] = Actuation("G1", -0.2, 3.0, ramp_per_s=4.0)
    site.planner = site.new_planner()
    site.advance(40)
    probing, played = site.start_probe(["G1"], 30, seed=5), []
    while probing.probe.end_s + 1 > site.now_s:
        probing.resize(site.now_s)
        played.append(site.advance(1, Probe.from_json(pickle.loads(pickle.dumps(probing.probe)).to_json()))[1][:, 0])
    played = np.concatenate(played)
    assert played.min() == -0.2 and 0.2 < played.max() <= 3 and played[0] == played[-1] == 0
    assert np.abs(np.diff(played)).max() * 25 <= 4


def test_a_probe_that_is_not_played_does_not_grow():
    site = Site(history_s=40)
    probing = site.start_probe(["G1"], 30, seed=5)
    first = probing.probe.next_sizes
    for _ in range(15):
        site.advance(1)
        probing.resize(site.now_s)
        assert probing.probe.next_sizes <= first


def test_a_probe_that_begins_to_play_late_still_gives_a_model():
    site = Site()
    probing = site.start_probe(["G1"], 90)
    site.advance(25)
    assert site.finish(probing).actuators == ("G1",)


def test_each_failure_names_its_cause_and_keeps_the_old_model():
    fresh = Site(history_s=1)
    with pytest.raises(NotIdentified, match="30 s of good data"):
        fresh.start_probe(["G1"], 60)
    for seconds, names, text in ((5, ["G1"], "not 5"), (np.nan, ["G1"], "not nan"), (60, ["X"], "X"), (60, [], "none")):
        with pytest.raises(BadInput, match=text):
            fresh.start_probe(names, seconds)

    site = identified()
    model = site.probed
    with pytest.raises(NotIdentified, match="G2: no signal responds"):
        site.identify(["G2"], 30)
    site.spoil = lambda signals: signals.fill(np.nan)
    with pytest.raises(NotIdentified, match="good data"):
        site.identify(["G1"], 30)
    assert site.probed is model


def test_an_actuator_that_was_rewired_is_measured_anew():
    site = identified()
    site.polarity = -site.polarity
    site.identify(["G1"])
    design = site.plan().design
    assert site.weakest_pct(design) < 2  # on the springs as they were wired before
    site.springs.b[:] *= -1
    assert site.weakest_pct(design) > 10


def test_a_probe_that_follows_a_closed_loop_is_sized_for_the_open_one():
    site = identified()
    before = site.probed.report.actuators[0].probe_rms
    site.plan()
    site.advance(200)
    site.law.adopt(None, fade=False)
    assert site.identify(["G1", "G4"]).report.actuators[0].probe_rms > 0.6 * before
    assert site.weakest_pct(site.plan().design) > 10


def test_a_healthy_grid_is_identified_and_left_alone():
    site = Site(Springs(friction=1.3))
    site.identify(["G1"])
    plan = site.plan()
    assert plan.design is None and plan.reason == "the grid meets both limits without control"
    assert plan.modes[0].damping_pct == pytest.approx(18, abs=4)


@pytest.mark.parametrize(
    ("damage", "text"),
    [
        (lambda stored: stored.update(format=2), "version 2 is from a later"),
        (lambda stored: stored.pop("system"), "system"),
        (lambda stored: stored["system"].pop(), "do not fit"),
        (lambda stored: stored["noise_root"][0].pop(), "damaged"),
        (lambda stored: stored["system"][0].__setitem__(0, float("nan")), "finite"),
        (lambda stored: stored["system"][0].__setitem__(0, 1e6), "not stable"),
        (lambda stored: stored["actuators"].reverse(), "as in its report"),
        (lambda stored: stored["scales"].__setitem__(0, 0), "scale"),
    ],
)
def test_a_stored_model_opens_whole_or_says_what_is_wrong(damage, text):
    model = identified().probed
    assert ProbedModel.from_json(model.to_json()) == model == pickle.loads(pickle.dumps(model))
    stored = json.loads(model.to_json())
    damage(stored)
    with pytest.raises(BadInput, match=text):
        ProbedModel.from_json(json.dumps(stored))


def test_a_probe_during_which_an_actuator_is_rewired_is_refused():
    site = Site()
    probing = site.start_probe(["G1"], 90)
    while site.now_s < probing.probe.end_s - 45:
        probing.resize(site.now_s)
        site.advance(1, probing.probe)
    site.polarity = -1.0
    with pytest.raises(NotIdentified, match="two halves of the probe differ"):
        site.finish(probing)


def test_a_probe_goes_on_while_the_model_is_too_unsure_and_no_longer_than_its_limit(monkeypatch):
    loop = field_loop(history_s=60)
    first_s = loop.time_s
    assert loop.identify(30, most_s=300).model.report.seconds == pytest.approx(30, abs=2)
    assert loop.time_s - first_s < 55
    monkeypatch.setattr(Planner, "wants_surer", lambda *given: True)
    first_s, moved = loop.time_s, []
    news = loop.identify(30, most_s=120, each_frame=lambda: moved.append(loop.pipeline.output.setpoints.any()))
    assert news.model.report.seconds == pytest.approx(120, abs=8) and np.mean(moved) > 0.9
    assert loop.time_s - first_s < 150
