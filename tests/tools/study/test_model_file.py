"""A planner's file gives the same model however it was saved, or an error that says what is wrong."""

import json

import numpy as np
import pytest
from scipy import io, signal, sparse

from tests.tools.study.areas import BATTERIES, PMUS, areas
from wadc.support.errors import BadInput
from wadc.support.json import plain
from wadc.tools.study.planning.cases import Terms
from wadc.tools.study.planning.model_file import read_model, system_of
from wadc.tools.study.planning.study import cases_of

HERTZ = np.array([0.2, 0.6, 0.9])
MODEL = areas()


def response(*systems):
    return cases_of(systems, Terms())[-1].model.response(HERTZ)


def cells(model):
    return {key: np.array(value, object) if key.endswith(("Name", "Unit")) else value for key, value in model.items()}


def sampled(model, step_s):
    return model | dict(zip([*"ABCD", "Ts"], signal.cont2discrete([model[key] for key in "ABCD"], step_s), strict=True))


def behind_lags(model, count, lag_s):
    """With equal lags in a row before each input, which makes A defective."""
    a, b, c, d = (model[key] for key in "ABCD")
    for _ in range(count):
        a = np.block([[a, b], [np.zeros((3, len(a))), -np.eye(3) / lag_s]])
        b, c, d = np.eye(len(a), 3, 3 - len(a)) / lag_s, np.hstack([c, d]), 0 * d
    return model | {"A": a, "B": b, "C": c, "D": d}


SAVED = {
    "cells.mat": lambda path: io.savemat(path, cells(MODEL), do_compression=True),
    "chars.mat": lambda path: io.savemat(path, MODEL),
    "struct.MAT": lambda path: io.savemat(path, {"sys": cells(MODEL) | {"E": [], "Ts": 0, "InputDelay": [0, 0, 0]}}),
    "sparse.mat": lambda path: io.savemat(path, MODEL | {key: sparse.csc_matrix(MODEL[key]) for key in "ABCD"}),
    "single.npz": lambda path: np.savez(path, **MODEL | {key: np.float32(MODEL[key]) for key in "ABCD"}),
    "marked.json": lambda path: path.write_text(json.dumps(plain(MODEL | {"OutputUnit": "RAD"})), "utf-8-sig"),
    "degrees.npz": lambda path: np.savez(
        path, **MODEL | {"C": np.degrees(MODEL["C"]), "D": np.degrees(MODEL["D"]), "OutputUnit": "deg"}
    ),
    "sampled.npz": lambda path: np.savez(path, **sampled(MODEL, 0.02)),
    "reversed.npz": lambda path: np.savez(
        path,
        **MODEL
        | {"B": MODEL["B"][:, ::-1], "C": MODEL["C"][::-1], "InputName": BATTERIES[::-1], "OutputName": PMUS[::-1]},
    ),
}


@pytest.mark.parametrize("name", SAVED)
def test_however_it_is_saved_it_is_the_same_grid(name, tmp_path):
    SAVED[name](tmp_path / name)
    first = system_of(MODEL, "first")
    np.testing.assert_allclose(response(first, read_model(tmp_path / name)), response(first), rtol=1e-3, atol=1e-8)


def test_one_input_keeps_its_direction_and_its_name(tmp_path):
    one = {"B": MODEL["B"][:, :1], "D": 0, "InputName": "HVDC", "InputUnit": "mvar", "InputLimit": 5}
    io.savemat(tmp_path / "a.mat", MODEL | one)
    system = read_model(tmp_path / "a.mat")
    assert [(each.name, each.maximum, each.unit) for each in system.actuations] == [("HVDC", 5, "Mvar")]
    assert np.array_equal(system.b, one["B"]) and system.d.shape == (3, 1)


def test_frequencies_stand_for_their_angles_and_powers_pass_the_gateways_washout():
    angles = response(system_of(MODEL | {"D": 0}, "angles"))
    speeds = MODEL | {"C": np.eye(3, 6, 3) / (2 * np.pi), "D": 0, "OutputUnit": "Hz"}
    np.testing.assert_allclose(response(system_of(speeds, "speeds")), angles, rtol=0.02)
    tie = MODEL | {"C": [[2600, -2600, 0, 0, 0, 0]], "D": 0, "OutputName": "TIE", "OutputUnit": "MW"}
    washout = (1 / (1 + 0.1 / (2j * np.pi * HERTZ)))[:, None]
    expected = 2600 * (angles[:, 0] - angles[:, 1]) * washout
    np.testing.assert_allclose(response(system_of(tie, "tie"))[:, 0], expected, rtol=0.01)


def test_equal_lags_in_a_row_are_reduced_like_any_others():
    plain_response = response(system_of(MODEL, "plain"))
    lagged = response(system_of(behind_lags(MODEL, 5, 0.1), "lagged"))
    expected = plain_response / (1 + 0.2j * np.pi * HERTZ[:, None, None]) ** 5
    assert np.abs(lagged - expected).max() < 0.01 * np.abs(expected).max()


def with_sample_delays():
    model = behind_lags(sampled(MODEL, 1 / 30), 3, 1.0)
    model["A"][6:, 6:] += np.eye(9)
    return model


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (areas(A=np.ones((6, 5))), "A must be square, and is 6 by 5"),
        (areas(B=MODEL["B"].T), "B is 3 by 6, but A and InputName make it 6 by 3"),
        (areas(C=np.where(np.eye(3, 6, 1), np.nan, 0)), r"C\(1, 2\) is not a finite number"),
        (areas(A=MODEL["A"] * 1j), "A must hold real numbers"),
        (areas(B=[[1, 2, 3], [1]]), "B must hold real numbers"),
        (areas(D=None), "D must hold real numbers"),
        ({key: value for key, value in MODEL.items() if key != "InputLimit"}, "it has no InputLimit"),
        (areas(InputLimit=[100, 0, 100]), "InputLimit must have a number above zero"),
        (areas(InputName=["A", "B", "A "]), "InputName has 'A' more than once"),
        (areas(OutputName=["A", np.array([]), "C"]), "name 2 of OutputName is empty"),
        (areas(OutputName=[1, 2, 3]), "OutputName must be a list of texts"),
        (areas(OutputUnit=["rad", "pu", "rad"]), "OutputUnit of 'MIDDLE' is 'pu'"),
        (areas(InputUnit=["MW", "MW"]), "2 units for 3 names"),
        (areas(A=sparse.eye(5001)), "5,001 states; the limit is 5,000"),
        (areas(Ts=-1), "Ts must be 0"),
        (areas(E=2 * np.eye(6)), "descriptor"),
        (areas(InputDelay=[0, 0.1, 0]), "InputDelay is not zero"),
        (areas(Version=2), "Version is not 1"),
        (with_sample_delays(), "delays of whole samples"),
        (areas(OutputName=["WEST", "MIDDLE", "NORTH"]), "differs from that of first in 'EAST', 'NORTH'"),
        (areas(InputUnit=["MW", "Mvar", "MW"]), "'B-MIDDLE' has another InputUnit"),
    ],
)
def test_a_bad_model_is_refused_by_name(model, cause):
    with pytest.raises(BadInput, match=f"^second: .*{cause}"):
        cases_of((system_of(each, name) for name, each in (("first", MODEL), ("second", model))), Terms())


@pytest.mark.parametrize(
    ("name", "save", "cause"),
    [
        ("a.mat", lambda path: path.write_text("# Created by Octave"), "not a MATLAB file"),
        ("a.mat", lambda path: io.savemat(path, areas(A=sparse.eye(90_000).tocsc())), "90,000 states"),
        ("a.npz", lambda path: np.savez(path, **cells(MODEL)), "InputName holds Python objects"),
        ("a.npz", lambda path: path.write_bytes(b"PK"), "cannot be read as a NumPy archive"),
        ("a.json", lambda path: path.write_text('{"A": [[1'), "cannot be read as JSON"),
    ],
)
def test_a_bad_file_is_refused_by_name(name, save, cause, tmp_path):
    save(tmp_path / name)
    with pytest.raises(BadInput, match=f"{name}: .*{cause}"):
        read_model(tmp_path / name)
