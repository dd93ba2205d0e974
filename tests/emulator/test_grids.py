import copy
import json

import numpy as np
import pytest

from tests.needs import shared
from wadc.cli.grid_options import GRID_HELP
from wadc.emulator import tables
from wadc.emulator.builtin import BUILT_IN
from wadc.emulator.dynamics import Topology
from wadc.emulator.grids import Grid, load_grid
from wadc.support.errors import BadInput

# Hertz and percent of the modes below 1 Hz, from a separate linearisation of the same TOPS models.
TRUE_MODES = {
    "two-area": [(0.568, 2.14)],
    "two-area-tie-out": [(0.447, 3.08)],
    "two-area-pss": [(0.561, 22.52)],
    "two-area-unstable": [(0.567, -0.86), (0.985, 9.91)],
    "ieee68": [(0.386, 4.24), (0.516, 2.77), (0.590, 3.82), (0.778, 3.87), (0.942, 4.99)],
    "ieee68-tie-out": [(0.278, 5.69), (0.461, 2.61), (0.578, 4.16), (0.736, 3.63), (0.942, 4.98)],
    "ieee68-classical.json": [(0.383, 2.85), (0.518, 2.06), (0.594, 1.32), (0.788, 1.62), (0.940, 1.57)],
}


def slow_modes(model):
    return np.array([(mode.frequency_hz, mode.damping_pct) for mode in model.modes if mode.frequency_hz < 1])


@pytest.mark.parametrize("name", TRUE_MODES)
def test_true_modes(name):
    grid = load_grid(shared(f"grids/{name}") if name.endswith(".json") else name)
    assert (abs(slow_modes(grid.linearise()) - TRUE_MODES[name]) < [0.0006, 0.006]).all()


def test_help_lists_every_built_in_grid():
    assert set(BUILT_IN) <= set(GRID_HELP.replace(",", " ").split())


def test_stabilisers_on_the_68_bus_grid_damp_its_local_modes_and_leave_it_stable():
    model = load_grid("ieee68-pss").linearise()
    assert np.linalg.eigvals(model.a).real.max() < 1e-6
    assert min(mode.damping_pct for mode in model.modes if mode.frequency_hz > 1) > 7


def test_lines_are_found_by_their_buses_in_either_order():
    assert load_grid("ieee68").line("58-63") == "L63-58"
    assert load_grid("two-area").line("6-5") == load_grid("two-area").line("B5-B6") == "L5-6"
    with pytest.raises(BadInput, match="L7-8-1, L7-8-2"):
        load_grid("two-area").line("7-8")


def test_a_line_can_be_taken_out_with_a_new_power_flow():
    weakened = load_grid("two-area").without("L7-8-1")
    assert slow_modes(weakened.linearise()) == pytest.approx(slow_modes(load_grid("two-area-tie-out").linearise()))


def test_after_a_load_trip_the_grid_settles_above_nominal_frequency():
    model = load_grid("two-area").linearise(Topology(load_tripped=(("B9", 0.05),)))
    speeds_hz = 50 * model.rest[model.dynamics.speed_index]
    droop_hz = 50 * 0.05 * (0.05 * 1767) / 3600
    assert np.ptp(speeds_hz) < 1e-6
    assert 0.5 * droop_hz < speeds_hz[0] < droop_hz  # the other loads take some, as the voltage rises


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_json_file_gives_the_same_grid(tmp_path, encoding):
    model = BUILT_IN["two-area"]()
    model["loads"].append(["idle", "B8", 0, 0, "Z"])
    model["trafos"] = model.pop("transformers")
    model["pss"] = {"STAB1": []}
    (tmp_path / "grid.json").write_text(json.dumps(model, indent=1), encoding=encoding)
    assert slow_modes(load_grid(tmp_path / "grid.json").linearise())[0] == pytest.approx((0.568, 2.14), abs=0.005)


def changed(path, value):
    model = copy.deepcopy(BUILT_IN["two-area"]())
    place = model
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = value
    return model


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (["generator"], {}, "unknown key 'generator'; did you mean 'generators'"),
        (["f"], 400, "only 50 and 60 Hz"),
        (["base_mva"], None, "base_mva is missing"),
        (["slack_bus"], "B7", "not the bus of a generator"),
        (["avr"], {"ESST1A": []}, "'ESST1A' is not supported"),
        (["generators"], {}, "has 0 generators"),
        (["generators", "GEN", 0, 6], "Inertia", "generators.GEN has no column 'H'"),
        (["generators", "GEN", 2, 6], "6,5", r"row 2 \('G2'\): H must be a finite number"),
        (["generators", "GEN", 2, 6], 0, "H must be above zero"),
        (["generators", "GEN", 2, 6], float("nan"), "H must be a finite number"),
        (["generators", "GEN", 2, 0], "G1", "'G1' appears twice"),
        (["generators", "GEN", 2, 0], "G\x1b[2J", "printable"),
        (["generators", "GEN", 2, 3], 18, "V_n to be that of its bus"),
        (["generators", "GEN", 2, 13], 0.2, "'G2': X_d_st is 0.25 and X_q_st is 0.2"),
        (["generators", "GEN", 2, 1], "B1", "V differs from that of another generator"),
        (["gov", "TGOV1", 1, 5], 0.5, "G1' is not at rest"),
        (["avr", "SEXS", 2, 7], 1.0, "G2' is not at rest"),
        (["lines", 0, 3], "lenght", "unknown column 'lenght'; did you mean 'length'"),
        (["lines", 0, 3], "N_par", "unknown column 'N_par'"),
        (["transformers", 1, 5], 241.5, "not in the ratio of its buses"),
        (["shunts", 1, 2], 220, "V_n to be that of its bus"),
        (["gov", "TGOV1", 1, 1], "G9", "gen 'G9' is not in generators"),
        (["lines", 1], ["L5-6", "B5"], "row 1: 2 values for 10 columns"),
        (["lines", 1, 2], "B66", "to_bus 'B66' is not in buses"),
        (["lines", 1, 6], "miles", "unit 'miles'"),
        (["lines", 2, 2], "B5", "the network is in pieces"),
        (["loads", 1, 4], "P", "model 'P' is not supported"),
        (["loads", 1, 2], 96700, "power flow does not converge"),
    ],
)
def test_a_wrong_model_is_refused_by_name(path, value, message):
    with pytest.raises(BadInput, match=f"^grid.json: .*{message}"):
        Grid("grid.json", changed(path, value))


def with_column(table, name, value):
    return [[*table[0], name], *([*row, value] for row in table[1:])]


def test_a_governor_in_megawatts_is_scaled_by_its_machines_power_factor():
    def frequency_rise_pu(power_factor, rating_mw):
        model = BUILT_IN["two-area"]()
        settings = {"T_1": 0.3, "T_2": 0, "T_3": 0.2, "T_4": 0.1, "T_5": 2, "T_6": 0.3, "K_1": 20, "K_2": 0.5}
        settings |= {"K_3": 0.5, "P_min": 0, "P_max": 2, "P_N": rating_mw}
        model["gov"] = {"IEESGO": [["name", "gen", *settings], ["GOV", "G1", *settings.values()]]}
        model["generators"]["GEN"] = with_column(model["generators"]["GEN"], "cosphi_n", power_factor)
        linear = Grid("grid", model).linearise(Topology(load_tripped=(("B9", 0.01),)))
        return linear.rest[linear.dynamics.speed_index[0]]

    assert frequency_rise_pu(0.8, 720) == pytest.approx(frequency_rise_pu(1.0, 900), rel=1e-3)


def test_a_line_with_its_own_mva_base_and_no_voltage_keeps_that_base():
    model = BUILT_IN["two-area"]()
    model["lines"] = [row[:5] + row[6:] for row in model["lines"]]
    assert slow_modes(Grid("grid", model).linearise())[0] == pytest.approx((0.568, 2.14), abs=0.005)


def test_a_column_that_is_not_modelled_is_named_unless_it_is_zero(caplog):
    model = BUILT_IN["two-area"]()
    model["generators"]["GEN"] = with_column(with_column(model["generators"]["GEN"], "R_a", 0.003), "D_0", 0)
    Grid("grid", model)
    assert caplog.messages == ["generators.GEN: column 'R_a' is not modelled, so its values have no effect"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{"f": 50,\n "buses": [', "not valid JSON.*line 2"),
        (b"", "not valid JSON"),
        (b"[1, 2]", "not a TOPS model"),
        (b'{"f": 50, "f": 60}', "'f' appears twice"),
        (b"\x1f\x8b\x08\xff\xfe", "not JSON text"),
        (b"[" * 100_000, "nested too deeply"),
        (b" " * (2**20 + 1), "over the limit"),
    ],
    ids=range(7),
)
def test_a_wrong_file_is_refused_by_name(tmp_path, monkeypatch, content, message):
    monkeypatch.setattr(tables, "MAX_FILE_MB", 1)
    (tmp_path / "grid.json").write_bytes(content)
    with pytest.raises(BadInput, match=f"grid.json: .*{message}"):
        load_grid(tmp_path / "grid.json")


def test_an_unknown_name_lists_the_built_in_grids():
    with pytest.raises(BadInput, match=r"neither a file nor a built-in grid .*ieee68"):
        load_grid("ieee86")
