import numpy as np
import pytest

from wadc.emulator.dynamics import Topology
from wadc.emulator.events import final_topology, schedule
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions, Forcing, LinearPlant, NonlinearPlant
from wadc.support.errors import BadInput

QUIET = {"load_noise_pct": 0, "pmu_noise": 0, "off_nominal_hz": 0}


@pytest.fixture
def grid():
    return load_grid("two-area")


def swings(plant, seconds, setpoint_mw=None):
    trace = []
    for _ in range(round(seconds * plant.rate_hz)):
        plant.step(setpoint_mw)
        trace.append(plant.swing_hz)
    return np.array(trace)


def ringing_pole(signal, rate_hz):
    """Of one damped sine on a constant, by linear prediction."""
    signal = np.diff(signal[::10])
    weights = np.linalg.lstsq(np.c_[signal[1:-1], signal[:-2]], signal[2:])[0]
    pole = np.log(np.roots([1, *-weights]).astype(complex)) * rate_hz / 10
    return pole[pole.imag.argmax()]


def test_at_rest_the_phasors_carry_the_scheduled_power(grid):
    volts, amperes, hertz = LinearPlant(grid, Conditions(**QUIET)).step()
    assert (3 * volts * amperes.conj()).real / 1e6 == pytest.approx([700, 700, 719.1, 700], abs=0.1)
    assert abs(volts) * 3**0.5 / 20e3 == pytest.approx([1.03, 1.01, 1.03, 1.01])
    assert hertz == pytest.approx([50] * 4)


def test_a_seed_repeats_and_another_does_not(grid):
    first, again, other = (LinearPlant(grid, seed=seed).run(1)[0] for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other, rtol=1e-5)


def test_angles_turn_at_the_off_nominal_frequency_from_the_first_frame(grid):
    hertz = LinearPlant(grid, Conditions(**{**QUIET, "off_nominal_hz": 0.02})).run(1)[2]
    assert hertz == pytest.approx(np.full_like(hertz, 50.02))


def test_a_kick_rings_at_the_true_mode(grid):
    plant = LinearPlant(grid, Conditions(**QUIET))
    plant.kick(hertz=0.02)
    trace = swings(plant, 30)
    assert abs(trace).max() == pytest.approx(0.02, rel=0.4)
    assert ringing_pole(trace[500:, 0], 50) == pytest.approx(plant.model.modes[0].pole, abs=0.005)


def test_the_linear_and_nonlinear_plants_agree_on_small_signals(grid):
    linear, twin = LinearPlant(grid, seed=3), LinearPlant(grid, seed=3)
    nonlinear = NonlinearPlant.continuing(twin)
    setpoint_mw = np.array([3.0, 0, -3, 0])
    frames = np.array([[plant.step(setpoint_mw)[:2] for plant in (linear, nonlinear)] for _ in range(150)])
    moved = np.ptp(abs(frames[:, 0]), axis=0)
    assert (abs(abs(frames[:, 0]) - abs(frames[:, 1])).max(axis=0) < 0.03 * moved).all()
    assert np.ptp(np.angle(frames[:, 0] / frames[:, 1]), axis=(1, 2)).max() < 5e-4  # the common angle drifts freely


def test_an_actuator_has_its_dead_time_and_lag_and_accelerates_its_rotor(grid):
    plant = LinearPlant(grid, Conditions(lag_s=0.1, dead_time_s=0.06, **QUIET))
    setpoint_mw = np.array([10.0, 0, 0, 0])
    swings(plant, 0.06, setpoint_mw)
    assert plant.delivered_mw[0] == 0
    swings(plant, 0.1, setpoint_mw)
    assert plant.delivered_mw[0] == pytest.approx(10 * (1 - np.exp(-1)))
    energy_mws = 10 * 0.1 * np.exp(-1)
    assert plant.state[grid.dynamics.speed_index[0]] == pytest.approx(energy_mws / (2 * 6.5 * 900), rel=0.05)


def test_a_reversed_actuator_reports_what_it_was_told(grid):
    right, wrong = (LinearPlant(grid, Conditions(reversed_actuators=names, **QUIET)) for names in ((), ("G1",)))
    setpoint_mw = np.array([10.0, 0, 0, 0])
    assert swings(wrong, 1, setpoint_mw) == pytest.approx(-swings(right, 1, setpoint_mw))
    assert wrong.delivered_mw == pytest.approx(right.delivered_mw)


def test_a_forced_oscillation_shows_at_its_frequency(grid):
    trace = swings(LinearPlant(grid, Conditions(forcing=Forcing("G2", 0.75, 10))), 40)[:, 1]
    assert np.fft.rfftfreq(len(trace), 1 / 50)[abs(np.fft.rfft(trace)).argmax()] == pytest.approx(0.75)


def test_becoming_another_grid_swings_at_its_mode(grid):
    plant = LinearPlant(grid, Conditions(**QUIET))
    plant.become(load_grid("two-area-tie-out"))
    assert ringing_pole(swings(plant, 30)[500:, 0], 50).imag / (2 * np.pi) == pytest.approx(0.447, abs=0.003)


def test_after_a_fault_the_nonlinear_plant_rings_at_the_mode_of_the_network_that_is_left(grid):
    events = schedule(["0.1:fault:8:L8-9-1"], grid)
    plant = NonlinearPlant(grid, Conditions(**QUIET))
    for event in events:
        plant.switch(event.topology, event.time_s)
    volts_pu = abs(plant.run(0.3)[0][:, 1]) * 3**0.5 / 20e3
    assert np.flatnonzero(volts_pu < 0.92).tolist() == [5, 6, 7]  # three cycles
    pole = ringing_pole(swings(plant, 14)[250:, 0], 50)
    assert plant.in_step
    assert plant.topology == final_topology(events) == Topology(lines_out=frozenset({"L8-9-1"}))
    assert pole.imag == pytest.approx(grid.linearise(plant.topology).modes[0].pole.imag, rel=0.05)


def test_a_long_fault_puts_the_machines_out_of_step(grid):
    plant = NonlinearPlant(grid)
    plant.switch(Topology(faulted_buses=frozenset({"B6"})))
    plant.run(1.5)
    assert not plant.in_step


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["line-out"], "SECONDS:KIND"),
        (["soon:kick"], "time in seconds"),
        (["nan:kick"], "time in seconds"),
        (["1:lineout:5-6"], "did you mean 'line-out'"),
        (["1:line-out"], "SECONDS:line-out:LINE"),
        (["1:line-out:5-9"], "no line '5-9'"),
        (["2:line-out:L7-8-2", "1:line-out:L7-8-1"], "L7-8-2.*in pieces"),
        (["1:line-in:L7-8-1"], "not out"),
        (["1:load-trip:8"], "has no load"),
        (["1:load-trip:7:120"], "percentage"),
        (["1:pmu-out:g1"], "did you mean 'G1'"),
    ],
)
def test_a_wrong_event_is_refused(grid, texts, message):
    with pytest.raises(BadInput, match=f"--event .*{message}"):
        schedule(texts, grid)
