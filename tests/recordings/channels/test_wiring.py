"""What the columns are taken for, and what is made of them."""

import numpy as np
import pytest

from tests.recordings import samples
from tests.recordings.samples import assert_is_truth, read, saved, truth
from wadc.recordings.channels.phasors import PhasorColumns
from wadc.recordings.readers.column import Quantity
from wadc.recordings.readers.naming import describe
from wadc.support.errors import BadInput

VOLTAGE_V, CURRENT_A, FREQUENCY_HZ = truth().voltage_v[:, 0], truth().current_a[:, 0], truth().frequency_hz[:, 0]
TURN = np.exp(2j * np.pi / 3)


def table(folder, columns):
    times = [f"{t:.4f}" for t in truth().time_s]
    return saved(folder, samples.text([["Time", *columns]], times, np.column_stack(list(columns.values()))))


def polar(name, phasor):
    return {f"{name}_mag": abs(phasor), f"{name}_ang": np.angle(phasor, deg=True)}


@pytest.mark.parametrize(
    ("name", "measures", "station"),
    [
        ("VOLTAGEANG", "voltage angle", ""),
        ("Bus1 V1 Angle (deg)", "voltage angle", "Bus1"),
        ("Voltage Phase", "voltage angle", ""),
        ("VA_12", "voltage angle", "12"),
        ("VA_mag", "voltage magnitude", ""),
        ("VA (kV)", "voltage magnitude", ""),
        ("Angleton Voltage Magnitude", "voltage magnitude", "Angleton"),
        ("Bus A Current Mag", "current magnitude", "Bus A"),
        ("GPA_SHELBY-PA2:IPHA", "current angle", "GPA_SHELBY"),
        ("V_im", "voltage imaginary", ""),
        ("Los Angeles Freq", "frequency", "Los Angeles"),
        ("Line 5 MW", "power", "Line 5"),
        ("Madrid", "other", "Madrid"),
        ("TermID", "label", "TermID"),
        ("PMU1_Status", "status", "PMU1"),
    ],
)
def test_names(name, measures, station):
    assert (describe(name).measures, describe(name).station) == (measures, station)


@pytest.mark.parametrize("name", ["DFDT", "df/dt", "Rate of change of frequency", "Reactive Power", "Freq (Hz/s)"])
def test_what_only_sounds_like_frequency_or_power(name):
    assert describe(name).measures == "other"


@pytest.mark.parametrize("turn", [TURN, TURN.conjugate()], ids=["ABC", "ACB"])
@pytest.mark.parametrize("labels", ["ABC", "345"])
def test_three_phases_become_positive_sequence(tmp_path, turn, labels):
    columns = {}
    for k, label in enumerate(labels):
        columns |= polar(f"V{label}", VOLTAGE_V / turn**k + 0.02 * VOLTAGE_V * turn**k)
    for k, label in enumerate(labels):
        columns |= polar(f"I{label}", CURRENT_A / turn**k)
    (terminal,) = read(table(tmp_path, columns)).terminals.values()
    np.testing.assert_allclose(terminal.voltage_v, VOLTAGE_V, rtol=1e-6)
    np.testing.assert_allclose(terminal.current_a, CURRENT_A, rtol=1e-6)


def test_numbered_phasors_are_buses_unless_they_are_small_enough_for_a_sequence(tmp_path):
    south = polar("V2", truth().voltage_v[:, 1]) | polar("I2", truth().current_a[:, 1])
    found = read(table(tmp_path, polar("V1", VOLTAGE_V) | polar("I1", CURRENT_A) | south))
    np.testing.assert_allclose(found.terminals["I2"].voltage_v, truth().voltage_v[:, 1], rtol=1e-6)
    found = read(table(tmp_path, polar("V1", VOLTAGE_V) | polar("V2", 0.01 * VOLTAGE_V)))
    assert list(found.terminals) == ["V1"]


def test_a_current_takes_no_voltage_from_another_substation(tmp_path):
    found = read(table(tmp_path, polar("Sub:1 V", VOLTAGE_V) | polar("Sub:2 I", CURRENT_A)))
    assert list(found.terminals) == ["Sub:1"]
    assert found.terminals["Sub:1"].current_a is None


def test_rectangular_phasors(tmp_path):
    (terminal,) = read(table(tmp_path, {"V_re (V)": VOLTAGE_V.real, "V_im (V)": VOLTAGE_V.imag})).terminals.values()
    np.testing.assert_allclose(terminal.voltage_v, VOLTAGE_V, rtol=1e-6)


@pytest.mark.parametrize("degrees", [True, False])
@pytest.mark.parametrize("wrapped", [True, False])
def test_the_unit_of_angles_is_found_from_the_data(tmp_path, degrees, wrapped):
    angle_rad = np.angle(VOLTAGE_V) if wrapped else np.unwrap(np.angle(VOLTAGE_V))
    path = table(tmp_path, {"Angle": np.degrees(angle_rad) if degrees else angle_rad, "Freq": FREQUENCY_HZ})
    (terminal,) = read(path).terminals.values()
    np.testing.assert_allclose(terminal.voltage_v, VOLTAGE_V / abs(VOLTAGE_V), atol=1e-4)


def test_angles_that_could_be_either_are_asked_about(tmp_path):
    path = table(tmp_path, {"Angle": 1 + 0.1 * np.sin(truth().time_s)})
    with pytest.raises(BadInput, match=r"'Angle' states no unit.*--angles"):
        read(path)
    assert np.angle(read(path, angles="degrees").terminals["PMU"].voltage_v[0], deg=True) == pytest.approx(1)


def test_a_status_word_blanks_its_own_station(tmp_path):
    status = np.zeros(600)
    status[[10, 11, 12, 13]] = 0x8000, 0x4000, 0x2000, 0x0800  # the last is only a trigger
    path = table(tmp_path, {"A_Freq": FREQUENCY_HZ, "A_Status": status, "AB_Freq": FREQUENCY_HZ})
    found = read(path)
    assert np.flatnonzero(np.isnan(found.terminals["A"].frequency_hz)).tolist() == [10, 11, 12]
    assert np.isfinite(found.terminals["AB"].frequency_hz).all()
    assert found.flagged.sum() == 3
    assert np.isfinite(read(path, keep_flagged=True).terminals["A"].frequency_hz).all()


def test_a_dead_station_gives_no_data(tmp_path):
    dead = np.arange(600) // 100 == 2
    columns = polar("V", np.where(dead, 0, VOLTAGE_V)) | {"Freq": np.where(dead, 65.536, FREQUENCY_HZ)}
    (terminal,) = read(table(tmp_path, columns)).terminals.values()
    assert (np.isnan(terminal.voltage_v) == dead).all()
    assert (np.isnan(terminal.frequency_hz) == dead).all()


def test_a_frequency_deviation_is_a_signal(tmp_path):
    found = read(table(tmp_path, {"Freq (mHz)": 1000 * (FREQUENCY_HZ - 60)}))
    np.testing.assert_allclose(found.signals["Freq (mHz)"], FREQUENCY_HZ - 60, atol=1e-7)


def test_unknown_columns_serve_only_when_chosen_or_alone(tmp_path):
    others = {"Index": np.arange(600), "shaft": FREQUENCY_HZ / 60}
    assert list(read(table(tmp_path, others)).signals) == ["shaft"]
    path = table(tmp_path, others | {"Freq": FREQUENCY_HZ})
    assert read(path).signals == {}
    chosen = read(path, channels=("SHAFT",))
    assert (list(chosen.signals), chosen.terminals) == (["shaft"], {})


def test_choice_by_station_and_by_pattern(tmp_path):
    path = saved(tmp_path, samples.library())
    assert list(read(path, channels=("south",)).terminals) == ["South"]
    assert list(read(path, exclude=("S*",)).terminals) == ["North"]
    assert [terminal.voltage_v for terminal in read(path, channels=("* F",)).terminals.values()] == [None, None]
    assert_is_truth(read(path, channels=("North", "South")))
    with pytest.raises(BadInput, match="--channel 'Nroth F' matches no channel; it has North F"):
        read(path, channels=("Nroth F",))


def test_a_polar_phasor_is_exact_at_any_angle():
    angle_rad = np.append(np.linspace(-7, 7, 1001), [np.pi, np.nan])
    phasor = PhasorColumns(Quantity.VOLTAGE, "", "", 0, 1).of(np.array([np.full(len(angle_rad), 2.0), angle_rad]))
    np.testing.assert_allclose(phasor, 2 * np.exp(1j * angle_rad), rtol=1e-14)


def test_phases_named_red_yellow_and_blue(tmp_path):
    columns = polar("BAY_VZ", 0.01 * VOLTAGE_V)
    for label, turns in zip("BYR", (2, 1, 0), strict=True):
        columns |= polar(f"BAY_V{label}", VOLTAGE_V / TURN**turns) | polar(f"BAY_I{label}", CURRENT_A / TURN**turns)
    (terminal,) = read(table(tmp_path, columns)).terminals.values()
    np.testing.assert_allclose([terminal.voltage_v, terminal.current_a], [VOLTAGE_V, CURRENT_A], rtol=1e-6)


@pytest.mark.parametrize("names", [("Real Voltage", "Imag. Voltage"), ("V_real", "V_imag"), ("Vreal", "Vimag")])
def test_imag_is_no_current_s_magnitude(tmp_path, names):
    (terminal,) = read(table(tmp_path, {names[0]: VOLTAGE_V.real, names[1]: VOLTAGE_V.imag})).terminals.values()
    np.testing.assert_allclose(terminal.voltage_v, VOLTAGE_V, rtol=1e-6)


@pytest.mark.parametrize("degrees", [True, False])
def test_a_column_that_wraps_is_an_angle_whatever_its_name(tmp_path, degrees):
    found = read(table(tmp_path, {"u": np.angle(np.exp(0.3j * truth().time_s), deg=degrees)}))
    np.testing.assert_allclose(found.signals["u"][1:], 0.3, atol=1e-3)


def test_a_trip_is_no_wrap(tmp_path):
    output_mw = np.where(truth().time_s < 10, 340 + np.sin(truth().time_s), 0)
    np.testing.assert_allclose(read(table(tmp_path, {"G1": output_mw})).signals["G1"], output_mw, rtol=1e-6)


def test_degrees_against_a_moving_reference_are_not_taken_for_radians(tmp_path):
    time_s = truth().time_s
    swing_hz = 0.002 * np.cos(4 * time_s)
    drift, swing_deg = 2 * np.pi * 0.1 * time_s, 360 * 0.002 / 4 * np.sin(4 * time_s)  # the drift would suit radians
    columns = {"A angle": drift + swing_deg, "A freq": 60.1 + swing_hz, "B angle": drift, "B freq": 60.1 + 0 * time_s}
    found = read(table(tmp_path, columns))
    np.testing.assert_allclose(np.angle(found.terminals["B"].voltage_v, deg=True), drift, atol=1e-5)


@pytest.mark.parametrize("start_rad", [0.3, 40])
def test_angles_that_drift_past_a_turn_are_not_taken_for_degrees(tmp_path, start_rad):
    angle_rad = start_rad + 0.5 * truth().time_s
    with pytest.raises(BadInput, match="--angles"):
        read(table(tmp_path, {"A angle": angle_rad, "B angle": angle_rad - 0.3}))


@pytest.mark.parametrize("levels", [(35,), (-4, 12)], ids=["far out", "turns apart"])
def test_degrees_that_cannot_be_radians_are_remarked_on(tmp_path, levels):
    found = read(table(tmp_path, {f"G{level} angle": level + np.sin(4 * truth().time_s) for level in levels}))
    assert [np.angle(t.voltage_v[0], deg=True) for t in found.terminals.values()] == pytest.approx(levels)
    assert "suggest degrees" in found.notes


@pytest.mark.parametrize("names", [("A angle", "B angle"), ("[1] A-PA1:ABBVH", "[2] B-PA1:ABBVH")])
def test_each_angle_that_wraps_shows_its_own_unit(tmp_path, names):
    found = read(table(tmp_path, {names[0]: np.angle(VOLTAGE_V), names[1]: np.angle(VOLTAGE_V, deg=True)}))
    for name in "AB":
        np.testing.assert_allclose(found.terminals[name].voltage_v, VOLTAGE_V / abs(VOLTAGE_V), atol=1e-4)


@pytest.mark.parametrize("names", [("Bus 1-2", "BUS 1.2", "Bus 1 2"), ("A", "A", "A #2")])
def test_names_that_clash_hide_no_channel(tmp_path, names):
    header = ["Time", *(f"{name} V {part}" for name in names for part in ("mag", "ang"))]
    columns = [values for k in (1, 2, 3) for values in polar("", k * VOLTAGE_V).values()]
    found = read(saved(tmp_path, samples.text([header], map(str, truth().time_s), np.column_stack(columns))))
    sizes = [abs(terminal.voltage_v[0] / VOLTAGE_V[0]) for terminal in found.terminals.values()]
    assert sizes == pytest.approx([1, 2, 3])
