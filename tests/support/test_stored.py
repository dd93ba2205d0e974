import json

import numpy as np
import pytest

from wadc.support.errors import BadInput
from wadc.support.stored import Format


def to_kilowatts(document):
    return {"power_kw": 1000 * document["power_mw"]}


def to_watts(document):
    return {"power_w": 1000 * document["power_kw"]}


FIRST, SECOND, THIRD = (Format("wadc-power", (to_kilowatts, to_watts)[:count]) for count in range(3))


def test_each_earlier_version_opens_through_the_migrations_that_it_lacks(tmp_path):
    path = tmp_path / "power.json"
    assert THIRD.load(path, dict) is None
    for form, content in (FIRST, {"power_mw": 2}), (SECOND, {"power_kw": 2000}), (THIRD, {"power_w": 2_000_000}):
        form.save(path, content)
        assert THIRD.load(path, dict) == {"format": "wadc-power", "version": 3, "power_w": 2_000_000}


def test_arrays_follow_the_same_rule():
    form = Format("power", (to_kilowatts,), version_key="format")
    assert form.upgrade({"format": np.array(1), "power_mw": np.ones(1)})["power_kw"] == [1000]
    for version, message in (3, "from a later wadc"), ([1, 1], "not a power"), (1.0, "not a power"):
        with pytest.raises(BadInput, match=message):
            form.upgrade({"format": np.array(version)})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps(THIRD.stamp({})), "version 3 is from a later wadc; this one reads up to 2"),
        (json.dumps(Format("wadc-other").stamp({})), "not a wadc-power file"),
        ('{"format": "wadc-power", "version": 0}', "not a wadc-power file"),
        ('{"format": "wadc-power", "version": true}', "not a wadc-power file"),
        ("[]", "not a wadc-power file"),
        (json.dumps(FIRST.stamp({})), "is damaged"),
        (json.dumps(SECOND.stamp({"power_kw": None})), "is damaged"),
        ("", "is damaged"),
        pytest.param("[" * 100_000, "is damaged", id="deep"),
    ],
)
def test_a_file_of_no_use_is_named_with_the_cause(tmp_path, text, message):
    (path := tmp_path / "power.json").write_text(text)
    with pytest.raises(BadInput, match=f"power.json.*{message}"):
        SECOND.load(path, lambda document: float(document["power_kw"]))
