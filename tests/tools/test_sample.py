import numpy as np
import pytest

import wadc
from wadc.cli import build_app
from wadc.support.errors import BadInput


def record(path, *options):
    arguments = ["emulate", "two-area-field", "--record", str(path), "--rate", "10", *options]
    build_app("emulate")(arguments, standalone_mode=False)


def test_a_sample_shows_the_grid_s_true_mode_and_its_events(tmp_path):
    events = ["--event", "300:kick:0.1", "--event", "100:pmu-out:B7", "--event", "110:pmu-in:B7"]
    record(tmp_path / "sample.csv", "--seconds", "400", *events)
    recording = wadc.read(tmp_path / "sample.csv")
    absent = recording.to_frame().isna().sum()
    assert set(absent) == {0, 100} and all(name.startswith("B7") for name in absent.index[absent > 0])
    found = wadc.analyse(recording).to_dict()
    weakest = min(found["modes"], key=lambda mode: mode["damping_pct"])
    assert (np.abs([weakest["frequency_hz"] - 0.568, weakest["damping_pct"] - 2.1]) < [0.01, 1]).all()
    assert [round(each["offset_s"] / 10) for each in found["ringdowns"]] == [30]


@pytest.mark.parametrize(
    ("name", "options", "why"),
    [
        ("sample.cfg", [], "must end in .csv"),
        ("sample.csv", ["--loss-pct", "5"], "serves no link"),
        ("sample.csv", ["--event", "700:kick"], "after the end"),
    ],
)
def test_what_a_sample_cannot_hold_is_refused(tmp_path, name, options, why):
    with pytest.raises(BadInput, match=why):
        record(tmp_path / name, *options)
    assert not list(tmp_path.iterdir())
