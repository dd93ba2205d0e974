import numpy as np
import pytest

from tests.estimator.synthetic import INTER_AREA, LOCAL, NAMES, RATE_HZ, UNITS, ambient, forced, nearest, wave
from tests.needs import shared
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions, Forcing, LinearPlant
from wadc.estimator import ModeMeter, Terminal, analyse, estimate_modes


def estimate(speeds):
    return estimate_modes(speeds, RATE_HZ, NAMES, units=UNITS)


@pytest.mark.parametrize("hertz", [0.12, 0.44, 0.7317, 2.9, 4.3, 4.95])
def test_a_line_is_forced_and_leaves_the_natural_modes_as_they_were(hertz):
    speeds = ambient(300)
    clean, found = estimate(speeds), estimate(speeds + 0.02 * wave(300, hertz, INTER_AREA))
    (line,) = forced(found)
    assert line.frequency_hz == pytest.approx(hertz, abs=1e-3)
    assert len(found.modes) == len(clean.modes) + 1
    assert nearest(found.modes, 0.5).damping_pct == pytest.approx(nearest(clean.modes, 0.5).damping_pct, abs=0.3)
    if hertz < 3:
        assert line.amplitude == pytest.approx(0.02 / np.sqrt(2) / (2 * np.pi), rel=0.1)


def test_harmonics_are_one_oscillation_but_two_sources_are_two():
    square = np.sign(wave(300, 0.31, [1, 1, 1, 1])) * LOCAL
    found = estimate(ambient(300) + 0.02 * (square + wave(300, 0.83, INTER_AREA)))
    assert [round(mode.frequency_hz, 2) for mode in forced(found)] == [0.31, 0.83]


def test_a_wandering_frequency_is_still_forced():
    time_s = np.arange(9000) / RATE_HZ
    swing = np.cos(2 * np.pi * np.cumsum(0.8 + 0.008 * np.sin(time_s / 40)) / RATE_HZ)
    found = estimate(ambient(300) + 0.05 * np.outer(swing, LOCAL))
    assert [round(mode.frequency_hz, 1) for mode in forced(found)] == [0.8]
    assert [round(mode.frequency_hz, 1) for mode in found.modes if mode.is_critical()] == [0.5]


def test_a_forcing_that_has_just_begun_is_no_weak_mode():
    found = estimate(ambient(300) + 0.1 * wave(300, 0.8, LOCAL, from_s=270))
    assert [round(mode.frequency_hz, 1) for mode in forced(found)] == [0.8]
    assert [round(mode.frequency_hz, 1) for mode in found.modes if mode.is_critical()] == [0.5]


@pytest.mark.parametrize("hertz", [0.29, 0.5, 1.3])
@pytest.mark.parametrize("harmonics", [[1], [1, 3, 5], [1, 2, 3]], ids=["sine", "square", "sawtooth"])
def test_a_minute_of_forcing_after_a_fault_is_one_oscillation_also_at_resonance(hertz, harmonics):
    speeds = ambient(75) + 0.5 * wave(75, 0.5, INTER_AREA, 4, from_s=12) + 0.3 * wave(75, 1.2, LOCAL, 8, from_s=12)
    speeds += sum(0.15 / k * wave(75, k * hertz, INTER_AREA + 0.3 * LOCAL, from_s=12) for k in harmonics)
    found = analyse([], RATE_HZ, signals=dict(zip(NAMES, speeds.T, strict=True)), units=dict.fromkeys(NAMES, "rad/s"))
    assert [mode.frequency_hz for mode in forced(found)] == pytest.approx([hertz], abs=0.005)
    fitted = [*found.modes, *(mode for ringdown in found.ringdowns for mode in ringdown.modes)]
    assert all(mode.damping_pct > 1 for mode in fitted if mode.kind == "natural")


def resonance(seconds, from_s, hertz=0.5, damping_pct=4.0):
    """A mode's answer to a forcing at its own frequency."""
    return wave(seconds, hertz, INTER_AREA, 0, from_s) - wave(seconds, hertz, INTER_AREA, damping_pct, from_s)


@pytest.mark.parametrize("fault", [0, 1])
def test_half_a_minute_of_forcing_at_resonance_is_forced(fault):
    kick = fault * (0.5 * wave(40, 0.5, INTER_AREA, 4, from_s=10) + 0.3 * wave(40, 1.2, LOCAL, 8, from_s=10))
    found = [estimate(ambient(40, seed) + kick + 0.25 * resonance(40, 10)) for seed in range(10)]
    assert sum([round(mode.frequency_hz, 1) for mode in forced(each)] == [0.5] for each in found) >= 8


def test_a_resonance_that_builds_up_slowly_is_no_growing_mode():
    speeds = ambient(200, modes=((0.5, 2.0, INTER_AREA),)) + 0.5 * resonance(200, 100, damping_pct=2.0)
    found = analyse([], RATE_HZ, signals=dict(zip(NAMES, speeds.T, strict=True)), units=dict.fromkeys(NAMES, "rad/s"))
    assert [round(mode.frequency_hz, 1) for mode in forced(found)] == [0.5]
    assert all(mode.damping_pct > 0 for mode in found.modes if mode.kind == "natural")


@pytest.mark.parametrize("hertz", [0.3, 0.5, 0.85])
def test_a_forcing_that_begins_in_half_a_minute_of_data_is_found_from_its_few_cycles(hertz):
    modes = ((hertz, 8.0, INTER_AREA), (1.2, 8.0, LOCAL))
    found = [estimate(ambient(28, seed, modes) + 0.1 * resonance(28, 6, hertz, 8.0)) for seed in range(10)]
    assert sum(any(abs(mode.frequency_hz / hertz - 1) < 0.03 for mode in forced(each)) for each in found) >= 8


def test_two_harmonics_name_a_fundamental_that_hardly_shows():
    found = estimate(ambient(60) + 0.05 * wave(60, 3 * 0.66, LOCAL) + 0.03 * wave(60, 5 * 0.66, LOCAL))
    assert [round(mode.frequency_hz, 2) for mode in forced(found)] == [0.66]


def test_a_large_ringdown_does_not_make_a_line_look_like_an_instruments():
    found = estimate(ambient(150) + 3 * wave(150, 0.5, INTER_AREA, 4, from_s=5) + 0.01 * wave(150, 1.7, LOCAL))
    assert [round(mode.frequency_hz, 2) for mode in forced(found)] == [1.7]
    assert not forced(estimate(ambient(150) + 0.0005 * wave(150, 1.7, LOCAL)))


def test_a_fast_line_in_a_short_record_has_no_alias():
    found = estimate(ambient(40) + 0.5 * wave(40, 2.95, LOCAL))
    assert [round(mode.frequency_hz, 2) for mode in forced(found)] == [2.95]


def test_a_resonance_that_swells_and_sags_is_forced():
    time_s = np.arange(round(90 * RATE_HZ))[:, None] / RATE_HZ
    found = estimate(ambient(90) + 0.15 * resonance(90, 30) * (1 - ((time_s - 60) / 55) ** 2))
    assert [round(mode.frequency_hz, 1) for mode in forced(found)] == [0.5]
    assert all(mode.damping_pct > 1 for mode in found.modes if mode.kind == "natural" and mode.valid)


def test_what_is_left_of_a_wandering_line_is_no_valid_mode():
    for seed in range(5):
        drift = np.cumsum(np.random.default_rng(seed).normal(0, 0.004, 3600))
        line = np.cos(2 * np.pi * 1.7 * np.arange(3600) / RATE_HZ + drift)
        found = estimate(ambient(120, seed) + 0.01 * np.outer(line, LOCAL))
        assert not [m for m in found.modes if m.kind == "natural" and m.valid and abs(m.frequency_hz - 1.7) < 0.05]


def test_the_fundamental_is_told_where_the_grid_resonates_with_a_harmonic():
    found = estimate(ambient(90) + 0.01 * wave(90, 0.4, LOCAL) + 0.2 * wave(90, 1.2, LOCAL))
    assert [round(mode.frequency_hz, 2) for mode in forced(found)] == [0.4]


def chain(metered):
    """Plant A drives 0.7 Hz through hubs B and C into machines D and E. Gives the lines that start at these buses."""
    phase = 2 * np.pi * 0.7 * np.arange(round(60 * RATE_HZ)) / RATE_HZ
    random, terminals = np.random.default_rng(0), []
    for bus, far_bus, swing_mw in [("A", "B", 10), ("B", "C", 7), ("D", "B", -3), ("C", "E", 6), ("C", "B", -7)]:
        volts = 2e5 * np.exp(1j * (0.01 * np.sin(phase) + random.normal(0, 1e-4, len(phase))))
        amperes = 1e6 / 3 * (300 + swing_mw * np.cos(phase)) / volts.conj()
        terminals += [Terminal(bus + far_bus, volts, amperes, bus=bus, far_bus=far_bus)] * (bus in metered)
    return analyse(terminals, RATE_HZ)


def test_the_source_is_ranked_by_bus_with_its_lines_as_evidence():
    found = chain("ABCD")
    assert [(mode.source, mode.source_metered) for mode in forced(found)] == [("A", True)]
    assert found.source_ranking[0].lines == {"AB": pytest.approx(10 * 0.01 * np.pi * 0.7, rel=0.05)}
    assert {flow.name: flow.share for flow in found.source_ranking}["B"] < 0.05
    assert found.names[:4] == ("A", "B", "D", "C")  # one speed for each bus


def test_the_nearest_bus_is_named_as_such_where_the_source_is_not_metered():
    (line,) = forced(chain("CD"))
    assert (line.source, line.source_metered) == ("B", False) and "nearest" in line.source_text


@pytest.mark.parametrize("seconds", [60, 300])
def test_a_barely_damped_mode_is_natural(seconds):
    found = [estimate(ambient(seconds, seed, modes=((0.77, 0.7, INTER_AREA),))) for seed in range(15)]
    assert not any(forced(each) for each in found)


@pytest.mark.parametrize("damping_pct", [-0.9, 0.7, 4.0])
def test_a_swing_that_grows_or_dies_is_natural(damping_pct):
    speeds = ambient(300, modes=((0.5, max(damping_pct, 0.7), INTER_AREA),))
    found = estimate(speeds + 0.1 * wave(300, 0.5, INTER_AREA, damping_pct, from_s=200))
    assert not forced(found)
    assert min(mode.damping_pct for mode in found.modes) == pytest.approx(damping_pct, abs=0.4)


def test_a_limit_cycle_stays_natural_after_its_growth_has_left_the_window():
    time_s = np.arange(round(500 * RATE_HZ)) / RATE_HZ
    height = 0.5 / np.sqrt(1 + np.exp(-0.12 * (time_s - 150)))
    speeds = ambient(500) + height[:, None] * wave(500, 0.8, LOCAL)
    meter = ModeMeter(NAMES, RATE_HZ, 200, units=UNITS)
    for first in range(0, len(speeds), 750):
        meter.push(first / RATE_HZ, speeds[first : first + 750])
        assert not forced(found := meter.estimate())
    assert nearest(found.modes, 0.8).is_critical()


@pytest.mark.parametrize(("source", "with_machines"), [("G1", False), ("G4", False), ("G3", True)])
def test_the_source_is_the_machine_that_is_shaken(source, with_machines):
    grid = load_grid("two-area")
    volts, amperes, _ = LinearPlant(grid, Conditions(rate_hz=30, forcing=Forcing(source, 0.75, 5)), seed=1).run(120)
    terminals = [
        Terminal(machine.name, volts[:, k], amperes[:, k], machine=machine if with_machines else None)
        for k, machine in enumerate(grid.machines)
    ]
    found = analyse(terminals, 30)
    assert [mode.source for mode in forced(found)] == [source]
    assert found.source_ranking[0].flow_mw_rad_s > 0
    assert "forced" in [alarm.kind for alarm in found.alarms]


def test_iso_new_england():
    path = shared("recordings/iso-ne-case3.csv.gz")
    names = np.loadtxt(path, str, delimiter=",", max_rows=1)[1::5]
    table = np.loadtxt(path, delimiter=",", skiprows=4)[:, 1:].reshape(-1, len(names), 5)
    volts, amperes = (table[..., k] * np.exp(1j * np.radians(table[..., k + 1])) for k in (1, 3))
    found = analyse([Terminal(str(name), 1e3 * volts[:, k], amperes[:, k]) for k, name in enumerate(names)], 30)
    (line,) = forced(found)
    assert (round(line.frequency_hz, 2), line.source) == (1.13, "Sub:2:Ln:2")
    assert all(mode.damping_pct > 5 for mode in found.modes if mode.kind == "natural")
    assert any(alarm.name == "band:1-5Hz" and 55 < alarm.since_s < 75 for alarm in found.alarms)
    assert not found.ringdowns
