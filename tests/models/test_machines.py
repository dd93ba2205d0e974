import numpy as np
import pytest

from tests.controller.springs import LAG_S, RATE_HZ, Springs
from wadc.models.machines.fit import fit_swings
from wadc.models.machines.model import VAGUE, RotorActuator
from wadc.models.machines.signs import Misfit, is_growing, steady_lines_hz
from wadc.models.machines.window import SwingWindow
from wadc.support.errors import BadInput


def nearest(model, pole):
    k = np.argmin(np.abs(model.poles - pole))
    return model.poles[k], model.errors[k]


def change_s(swings):
    model = fit_swings(swings)
    return Misfit(model, swings, np.flatnonzero(model.vagueness < VAGUE)).change_s()


@pytest.fixture(scope="module")
def ambient():
    return Springs().run(300)


def test_finds_every_mode_and_how_power_drives_it():
    springs = Springs(areas=3)
    model = fit_swings(springs.swings(springs.run(400)))
    for pole in springs.poles[:2]:
        found, error = nearest(model, pole)
        assert abs(found - pole) < 4 * error < 0.12
    assert np.sum(model.vagueness < VAGUE) == len(springs.poles)
    pushing = [RotorActuator(name, name, LAG_S, 0.0) for name in springs.names]
    hertz = np.array([springs.poles[0].imag + 0.5j]) / (2 * np.pi)
    fitted, true = model.model(pushing, RATE_HZ, model.vagueness < VAGUE).response(hertz), springs.model.response(hertz)
    assert np.linalg.norm(fitted - true) < 0.2 * np.linalg.norm(true)


def test_its_model_swings_as_widely_as_the_data_and_its_draws_scatter_as_its_errors_say(ambient):
    fit = fit_swings(Springs().swings(ambient))
    model = fit.model([], RATE_HZ, fit.vagueness < VAGUE)
    k = model.swings[model.grid.poles[model.swings].imag.argmin()]
    pole, error = nearest(fit, model.grid.poles[k])
    drawn = [grid.poles[grid.indices_of(np.array([pole]))] for grid in model.grid.draws(100, np.random.default_rng(0))]
    assert np.std(np.real(drawn)) == pytest.approx(error, rel=0.2)
    mode, speeds = model.mode(k), ambient[0] - ambient[0].mean(axis=1, keepdims=True)
    lines = np.abs(np.fft.rfftfreq(len(speeds), 1 / RATE_HZ) - mode.frequency_hz) < 0.15
    swing = np.fft.irfft(np.fft.rfft(speeds[:, model.names.index(mode.channel)]) * lines)
    assert mode.amplitude == pytest.approx(swing.std() / (2 * np.pi), rel=0.35)


def test_its_errors_are_honest():
    misses = []
    for seed in range(12):
        springs = Springs(seed=seed)
        found, error = nearest(fit_swings(springs.swings(springs.run(120))), springs.poles[0])
        misses += [(found - springs.poles[0]).real / error, (found - springs.poles[0]).imag / error]
    assert 0.6 < np.sqrt(np.mean(np.square(misses))) < 1.6


def test_sees_the_open_loop_through_feedback_only_if_told_the_power():
    springs = Springs()
    speed_rad_s, power_mw = springs.run(600, control=lambda speed: -springs.inertia_mw * (speed - speed.mean()))
    told, untold = (fit_swings(springs.swings((speed_rad_s, mw))) for mw in (power_mw, 0 * power_mw))
    assert nearest(told, springs.poles[0])[0] == pytest.approx(springs.poles[0], abs=0.12)
    assert nearest(untold, springs.poles[0])[0].real < -0.4


def test_gaps_spikes_and_absurd_values_change_little(ambient):
    springs, speed_rad_s = Springs(), ambient[0].copy()
    clean = nearest(fit_swings(springs.swings(ambient)), springs.poles[0])[0]
    speed_rad_s[1000:1200], speed_rad_s[3000:3010, 2], speed_rad_s[4000, 0] = np.nan, np.nan, np.inf
    speed_rad_s[500::700, 1] += 12
    speed_rad_s[501::700, 1] -= 12
    spoilt = nearest(fit_swings(springs.swings((speed_rad_s, ambient[1]))), springs.poles[0])[0]
    assert spoilt == pytest.approx(clean, abs=0.04)


@pytest.mark.parametrize(
    "speed_rad_s", [np.zeros((3000, 4)), np.full((3000, 4), np.nan), np.ones((100, 4)), np.ones((0, 4))]
)
def test_no_model_from_still_absent_or_short_data(speed_rad_s):
    assert fit_swings(Springs().swings((speed_rad_s, np.zeros_like(speed_rad_s)))) is None


def test_a_steady_forcing_is_found_and_then_ignored(ambient):
    springs = Springs(friction=1.6)
    springs.forcing = 0, 0.7, 4.0
    swings = springs.swings(springs.run(200))
    lines_hz = steady_lines_hz(swings)
    assert lines_hz == pytest.approx([0.7], abs=0.002)
    assert nearest(fit_swings(swings), springs.poles[0])[0].real > -0.4
    assert nearest(fit_swings(swings, lines_hz), springs.poles[0])[0] == pytest.approx(springs.poles[0], abs=0.35)
    assert steady_lines_hz(Springs().swings(ambient)) == []


def test_a_burst_of_forcing_is_skipped():
    springs = Springs()
    before = springs.run(120)
    springs.forcing = 0, 0.8, 20.0
    during = springs.run(30)
    springs.forcing = None
    swings = springs.swings(before, during, springs.run(120))
    skipped, kept = (nearest(fit_swings(swings, skip_bursts=skip), springs.poles[0])[0] for skip in (True, False))
    assert abs(skipped - springs.poles[0]) < 0.07 < abs(kept - springs.poles[0])


def test_a_change_is_located_and_a_kick_is_none():
    springs = Springs()
    before = springs.run(150)
    springs.kick([0.2, 0.2, -0.2, -0.2])
    assert change_s(springs.swings(before, springs.run(60))) is None
    springs = Springs()
    before = springs.run(150)
    springs.become(tie=150)
    assert change_s(springs.swings(before, springs.run(50))) == pytest.approx(150, abs=10)


def test_only_instability_counts_as_growth():
    def grows(disturb):
        springs = Springs(friction=1.6)
        runs = [springs.run(60)]
        disturb(springs)
        for _ in range(20):
            runs.append(springs.run(2))
            if is_growing(springs.swings(*runs)):
                return True
        return False

    assert grows(lambda springs: springs.become(friction=-0.08))
    assert not grows(lambda springs: springs.kick([0.3, 0.3, -0.3, -0.3]))
    assert not grows(lambda springs: setattr(springs, "forcing", (0, 0.56, 20.0)))


def test_the_window_is_the_same_however_it_is_cut_and_across_a_restart(ambient):
    springs = Springs()
    whole, pieces, restored = (SwingWindow(springs.names, springs.inertia_mw, RATE_HZ, 60) for _ in range(3))
    whole.push(0.0, *ambient)
    for start in range(0, len(ambient[0]), 13):
        if start == 13 * 500:
            restored.restore(pieces.snapshot())
            pieces = restored
        pieces.push(start / RATE_HZ, ambient[0][start : start + 13], ambient[1][start : start + 13])
    np.testing.assert_array_equal(pieces.swings().speed_rad_s, whole.swings().speed_rad_s)
    assert pieces.swings().end_s == pytest.approx(whole.swings().end_s)
    assert whole.swings().complete_s == pytest.approx(60)


def test_a_jump_in_time_is_a_gap_and_a_rewind_starts_again(ambient):
    springs, block = Springs(), (ambient[0][:500], ambient[1][:500])
    window = SwingWindow(springs.names, springs.inertia_mw, RATE_HZ, 100)
    window.push(0.0, *block)
    window.push(30.0, *block)
    assert len(window.swings().time_s) * window.step_s == pytest.approx(50, abs=0.2)
    assert window.swings().complete_s == pytest.approx(40, abs=1)
    window.push(5.0, *block)
    assert window.swings().complete_s == pytest.approx(20, abs=0.5)


def test_the_others_keep_their_swings_when_a_machine_goes_but_not_those_that_it_drove():
    window, heir = (SwingWindow(list(names), np.ones(len(names)), RATE_HZ, 60) for names in ("ABC", "CA"))
    speeds, power = np.full((round(20 * RATE_HZ), 3), [1.0, 2.0, 3.0]), np.zeros((round(20 * RATE_HZ), 3))
    power[round(15 * RATE_HZ) :, 1] = 5
    window.push(0, speeds, power)
    heir.restore(window.snapshot())
    swings = heir.swings()
    assert swings.complete_s == pytest.approx(15, abs=1)
    np.testing.assert_allclose(swings.speed_rad_s[swings.complete] / [3, 1], 1)


def test_a_foreign_or_newer_window_is_refused():
    stored = SwingWindow(["A", "B"], np.ones(2), RATE_HZ, 60).snapshot()
    with pytest.raises(BadInput, match="another frame rate"):
        SwingWindow(["A", "B"], np.ones(2), 2 * RATE_HZ, 60).restore(stored)
    with pytest.raises(BadInput, match="version 2 is from a later"):
        SwingWindow(["A", "B"], np.ones(2), RATE_HZ, 60).restore(stored | {"format": np.array(2)})
