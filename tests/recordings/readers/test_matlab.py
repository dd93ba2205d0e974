"""MATLAB workspaces, and Modelica's results."""

import io
import struct

import numpy as np
import pytest

from tests.recordings import samples
from tests.recordings.samples import (
    HEADINGS,
    NAMES,
    START,
    assert_is_the_swing,
    assert_is_truth,
    read,
    saved,
    swing,
    truth,
)
from wadc.recordings.readers import unpack
from wadc.support.errors import BadInput

TRUTH = truth()
TIME_S, TABLE = TRUTH.time_s, TRUTH.table()
WITH_TIME = np.column_stack([TIME_S, TABLE])


def matlab(variables, version="5"):
    from scipy.io import savemat

    savemat(content := io.BytesIO(), variables, format=version, do_compression=True)
    return content.getvalue()


DSI_NAMES = [f"{name} {kind}" for name in NAMES for kind in ("FreqL", "VMag", "VAngL", "IMag", "IAngL")]
PHASORS = {"V": TRUTH.voltage_v, "I": TRUTH.current_a, "freq": TRUTH.frequency_hz}


def own(station):
    return {name: values[:, station] for name, values in PHASORS.items()}


def structs(elements):
    elements = list(elements)
    return np.array([tuple(element.values()) for element in elements], [(name, object) for name in elements[0]])


@pytest.mark.parametrize(
    "variables",
    [
        {
            "PSMsigsX": np.column_stack([TRUTH.time_s, TRUTH.table()]),
            "chankeyX": [f"%{k:4}  {name}" for k, name in enumerate(["Time", *DSI_NAMES], 1)],
            "chansX": np.arange(11),
        },
        {"t": TRUTH.time_s, "data": TRUTH.table().T, "names": np.array(HEADINGS, object)},
        {"pmu": {"time": TRUTH.time_s} | PHASORS},
        {"fs": 30} | PHASORS,
        {"time_ms": 1000 * TIME_S} | PHASORS,
        {"pmu": structs({"name": name, "t": TIME_S} | own(k) for k, name in enumerate(NAMES))},
        {"time": TIME_S, "pmu": structs(own(k) for k in range(2))},
        {"rows": structs(dict(zip(["t", *HEADINGS], row, strict=True)) for row in WITH_TIME)},
        {
            "out": {
                "time": TIME_S,
                "signals": structs({"values": v, "label": h} for h, v in zip(HEADINGS, TABLE.T, strict=True)),
            }
        },
        {
            "t": TIME_S,
            "t_switch": [0, 1, 1.1, 20],
            "bus": np.eye(30),
            "t_dc": np.arange(6000) / 300,
            "alpha": np.zeros(6000),
        }
        | PHASORS,
        {"t": TIME_S, "V": TRUTH.voltage_v.T[None]} | {"I": TRUTH.current_a, "freq": TRUTH.frequency_hz},
    ],
    ids=[
        "DSI Toolbox",
        "names in cells",
        "a struct of complex phasors",
        "a rate",
        "milliseconds",
        "a struct array with names",
        "a struct array beside its time",
        "a struct for each row",
        "Simulink",
        "other time bases",
        "three dimensions",
    ],
)
def test_matlab(tmp_path, variables):
    found = read(saved(tmp_path, matlab(variables), "event.mat"))
    assert_is_truth(found)
    assert found.recording.rate_hz == 30


def test_a_bare_matrix(tmp_path):
    found = read(saved(tmp_path, matlab({"y": np.column_stack([TRUTH.time_s, swing(TRUTH.time_s)])})))
    assert_is_the_swing(found, "y 2")
    with pytest.raises(BadInput, match="--rate"):
        read(saved(tmp_path, matlab({"y": swing(TRUTH.time_s)})))


def test_a_column_that_rises_is_no_time_where_the_rate_denies_it(tmp_path):
    found = read(saved(tmp_path, matlab({"fs": 30, "y": np.column_stack([3 * TIME_S, swing(TIME_S)])})))
    assert list(found.signals) == ["y 1", "y 2"]
    assert_is_the_swing(found, "y 2")


def test_version_4(tmp_path):
    assert_is_truth(read(saved(tmp_path, matlab({"t": TIME_S} | PHASORS, "4"))))


DATE_VECTOR = np.array([[2024, 3, 14, 9, 26 + (53 + t) // 60, (53 + t) % 60] for t in TIME_S])


@pytest.mark.parametrize(
    "time",
    [
        {"dn": (START.timestamp() + TIME_S) / 86400 + 719529},
        {"time": DATE_VECTOR},
        {"when": np.array(samples.stamps(TIME_S), object)},
    ],
    ids=["datenum", "datevec", "texts"],
)
def test_dates(tmp_path, time):
    found = read(saved(tmp_path, matlab(time | PHASORS)))
    assert_is_truth(found)
    assert found.recording.origin_s == pytest.approx(START.timestamp(), abs=1e-3)


def test_each_vector_keeps_its_own_time_base(tmp_path):
    late_s, fast_s = TIME_S + 0.5, np.arange(1200) / 60
    variables = {"t1": TIME_S, "t2": late_s, "t_fast": fast_s, "y1": swing(TIME_S), "y2": swing(late_s)}
    found = read(
        saved(tmp_path, matlab(variables | {"z": swing(fast_s), "spectrum": np.arange(77.0)})), start="1", end="19"
    )
    for name in ("y1", "y2"):
        assert_is_the_swing(found, name)
    np.testing.assert_allclose(found.signals["z"], found.signals["y1"], atol=0.03)
    assert "left out: spectrum" in found.notes


def version_4(name, matrix, is_text=False):
    kind = {"uint8": 50, "int32": 20, "float32": 10, "float64": 0}[matrix.dtype.name] + is_text
    return struct.pack("<5i", kind, *matrix.shape, 0, len(name) + 1) + name.encode() + b"\0" + matrix.tobytes("F")


def modelica(layout, padding):
    """The generator's power is also the line's, negated, and the event's time stands twice."""
    time_s = np.sort(np.append(np.arange(150) / 50, 1.0))
    variables = {
        "time": ("Simulation time [s]", 0, 1),
        "g1.H": ("Inertia [s]", 1, 2),
        "line.end.flow": ("", 2, -2),
        "g1.P": ("Active power [MW]", 2, -2),
        "line.P": ("Active power [MW]", 2, 2),
        "bus.v": ("Voltage [1]", 2, 3),
        "bus.angle": ("Angle [rad|deg]", 2, 4),
        "der(g1.w)": ("", 2, 5),
    }

    def letters(texts):
        width = max(map(len, texts)) + 1
        return np.array([list(text.encode().ljust(width, padding)) for text in texts], np.uint8)

    power = -swing(time_s) * np.append(np.diff(time_s) > 0, True)
    matrices = {
        "name": letters(list(variables)),
        "description": letters([text for text, _, _ in variables.values()]),
        "dataInfo": np.array([[matrix, column, 0, -1] for _, matrix, column in variables.values()], np.int32),
        "data_1": np.array([[0, 6.5], [3, 6.5]]),
        "data_2": np.column_stack([time_s, power, 1 + 0 * time_s, 0.1 * time_s, time_s]).astype(np.float32),
    }
    stored = [version_4(name, m.T if layout == "binTrans" else m, m.dtype == np.uint8) for name, m in matrices.items()]
    return version_4("Aclass", letters(["Atrajectory", "1.1", "", layout]), True) + b"".join(stored)


@pytest.mark.parametrize(("layout", "padding"), [("binTrans", b" "), ("binTrans", b"\0"), ("binNormal", b" ")])
def test_a_modelica_result_gives_each_trajectory_once_and_any_alias_by_name(tmp_path, layout, padding):
    path = saved(tmp_path, modelica(layout, padding))
    found = read(path)
    assert (found.recording.format, list(found.signals), found.notes) == ("Modelica result", ["line.P"], "")
    assert_is_the_swing(found, "line.P", sign=-1)
    np.testing.assert_allclose(np.angle(found.terminals["bus"].voltage_v), 0.002 * np.arange(150), atol=1e-6)
    assert_is_the_swing(read(path, channels=("g1.P",)), "g1.P")
    assert_is_the_swing(read(path, channels=("line.end.*",)), "line.end.flow")


def nested(depth):
    return {"inner": nested(depth - 1)} if depth else {"y": np.ones(3)}


PLAIN = matlab({"y": TABLE})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN[:900], "cannot be read as a MATLAB file: 'it is truncated"),
        (modelica("binTrans", b" ")[:-100], "cannot be read as a MATLAB file"),
        (b"MATLAB 7.3".ljust(126) + b"IM", "-v7"),
        (matlab(nested(40)), "nested more than 32 deep"),
        (matlab({"y": np.zeros(200_000)}), "more than 1 MB"),
        (matlab({"s": {"y": np.zeros(200_000, np.uint8)}}), "more than 1 MB"),
        (matlab({"title": "nothing"}), "no vector or matrix of numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(tmp_path, monkeypatch, content, message):
    monkeypatch.setattr(unpack, "MAX_BYTES", 10**6)
    with pytest.raises(BadInput, match=f"recording.csv: .*{message}"):
        read(saved(tmp_path, content))
