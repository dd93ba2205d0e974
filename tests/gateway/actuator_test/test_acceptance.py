from dataclasses import replace

import numpy as np
import pytest

from tests.gateway.actuator_test.probing import BusFedPlant, probe_plant, site_for
from wadc.actuator_bridge.modbus.coding import Coding
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions, LinearPlant
from wadc.gateway.actuator_test.acceptance import judge
from wadc.gateway.actuator_test.signal import peak_for, probe_for
from wadc.support.errors import BadInput, JobFailed


@pytest.fixture(scope="module")
def grid():
    return load_grid("two-area")


def verdict_on(grid, truth=None, filed=None, plant=None, **wiring):
    site = site_for(grid, "G1", **filed or {})
    plant = plant or LinearPlant(grid, Conditions(**{"rate_hz": 25} | (truth or {})), seed=3)
    return judge(site, site.actuators[0], probe_plant(plant, site, **wiring))


@pytest.mark.parametrize("timing", [{"lag_s": 0.05, "dead_time_s": 0.0}, {"lag_s": 0.15, "dead_time_s": 0.08}])
def test_a_sound_actuator_passes_with_its_true_figures(grid, timing):
    verdict = verdict_on(grid, timing, timing)
    assert verdict.faults == []
    assert verdict.measured["gain"] == pytest.approx(1, abs=0.12)
    assert verdict.measured["readback_gain"] == pytest.approx(1, abs=0.05)
    assert {key: verdict.measured[key] for key in timing} == pytest.approx(timing, abs=0.03)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"truth": {"reversed_actuators": ("G1",)}}, "reversed"),
        ({"truth": {"lag_s": 0.3}}, "it lags by"),
        ({"truth": {"dead_time_s": 0.12}}, "it lags by"),
        ({"filed": {"dead_time_s": 0.12}}, "it lags by"),
        ({"gain": 0.4}, "times its setpoint: check `registers.scale`"),
        ({"gain": 2.0}, "times its setpoint: check `registers.scale`"),
        ({"gain": 0.0}, "no clear response"),
        ({"at": "G2"}, "arrives at G2"),
        ({"readback": -1.0}, "readback is -"),
        ({"readback": np.nan}, "cannot be read"),
    ],
)
def test_each_fault_is_named_and_no_other(grid, fault, words):
    (found,) = verdict_on(grid, **fault).faults
    assert words in found


def test_a_device_outside_the_current_transformer(grid):
    sound = verdict_on(grid, plant=BusFedPlant(grid), seconds=20)
    assert sound.faults == [] and sound.measured["share"] == pytest.approx(0.55, abs=0.1)
    assert "reversed" in verdict_on(grid, plant=BusFedPlant(grid), gain=-1, seconds=20).faults[0]
    assert "slower" in verdict_on(grid, plant=BusFedPlant(grid, lag_s=0.4), seconds=20).faults[0]


def test_short_gaps_are_bridged_and_long_ones_give_no_verdict(grid):
    site = site_for(grid, "G1")
    trial = probe_plant(LinearPlant(grid, seed=1), site)
    draws = np.random.default_rng(1).random(trial.voltage_v.shape)
    assert not judge(
        site, site.actuators[0], replace(trial, voltage_v=np.where(draws < 0.03, np.nan, trial.voltage_v))
    ).faults
    with pytest.raises(JobFailed, match="missing or bad"):
        judge(site, site.actuators[0], replace(trial, voltage_v=np.where(draws < 0.3, np.nan, trial.voltage_v)))


def test_the_probe_keeps_to_the_smaller_limit_and_the_ramp_rate(grid):
    (lopsided,) = site_for(grid, "G1", absorb_limit_mw=8).actuators
    (slow,) = site_for(grid, "G1", max_ramp_mw_s=10).actuators

    def played(actuator, asked):
        probe = probe_for([actuator], {"G1": peak_for(actuator, asked)}, 0, 20, 50)
        return np.concatenate([*map(probe.setpoints, np.arange(-1, 25, 0.01))])

    mw = played(lopsided, None)
    assert 1.9 < abs(mw).max() <= 2 and mw[0] == mw[-1] == 0
    assert 8 < abs(np.diff(played(slow, 20))).max() / 0.01 <= 10
    for refused in (8.1, 0, -1, np.nan):
        with pytest.raises(BadInput, match="at most 8"):
            peak_for(lopsided, refused)


@pytest.mark.parametrize(
    "coding", [Coding("float32", "big", 1), Coding("float32", "little", -1e-3), Coding("int32", "big", 1e-6)]
)
def test_the_probe_stays_small_for_a_device_with_the_other_word_order(coding):
    for mw in np.random.default_rng(0).uniform(-7, 7, 200):
        words = coding.encode(coding.swap_proof(mw, 7))
        assert coding.decode(words) == pytest.approx(mw, abs=0.07) and abs(coding.decode(words[::-1])) < 0.07


def test_a_reversed_current_transformer_is_not_blamed_on_the_actuator(grid):
    site = site_for(grid, "G1")
    trial = probe_plant(LinearPlant(grid, seed=1), site)
    verdict = judge(site, site.actuators[0], replace(trial, current_a=-trial.current_a))
    assert ["generator's wiring" in fault for fault in verdict.faults] == [True] and "reversed" in verdict.notes[0]


def test_a_readback_so_late_that_it_would_trip_the_loop_fails(grid):
    site = site_for(grid, "G1")
    trial = probe_plant(LinearPlant(grid, seed=1), site)
    (fault,) = judge(site, site.actuators[0], replace(trial, read_back=trial.read_back + np.array([0.25, 0]))).faults
    assert "readback trails by 0.25 s" in fault
