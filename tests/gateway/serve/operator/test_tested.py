import json
import sys

import pytest
from typer.testing import CliRunner

from tests.gateway.state.recorded import two_area_site
from wadc import site as site_package
from wadc.cli import build_app
from wadc.gateway.actuator_test.acceptance import Acceptance
from wadc.gateway.serve.operator import tested
from wadc.gateway.serve.operator.claims import claim_actuators
from wadc.site import parse_site
from wadc.support.errors import BadInput, JobFailed
from wadc.tools.commission import actuator_test


@pytest.fixture
def site(tmp_path):
    site = two_area_site(gateway={"state_dir": str(tmp_path)})
    return edited(site, "actuator", url="modbus://127.0.0.1:1")


def edited(site, table, **keys):
    tables = site.model_dump(mode="json", by_alias=True)
    tables[table][0] |= keys
    return parse_site(tables)


def record(site, faults=()):
    tested.prepare(site)
    for each in site.actuators:
        tested.save_result(site, each, 1e9, "someone", list(faults), {"gain": 1.0})
    return [tested.result_path(site, each.name) for each in site.actuators]


def untested(site):
    return [f"the actuator of {name}: {why}" for name, why in tested.lacking_tests(site).items()]


def test_arming_needs_a_pass_for_each_actuator_and_a_failure_withdraws_it(site):
    assert untested(site) == [f"the actuator of {name}: it has not been tested" for name in ("G1", "G3")]
    paths = record(site)
    assert untested(site) == []
    paths[0].write_bytes(paths[0].read_bytes()[:-9])
    assert [reason.endswith("is damaged") for reason in untested(site)] == [True]
    record(site, ["reversed"])
    assert untested(site)[1].endswith("failed its test of 2001-09-09T01:46:40.000Z: reversed")


@pytest.mark.parametrize(
    ("table", "keys", "named"),
    [
        ("actuator", {"url": "modbus://127.0.0.1:2"}, "url"),
        ("actuator", {"lag_s": 0.2}, "lag_s"),
        ("actuator", {"registers": {"sign": -1}}, "registers.sign"),
        ("actuator", {"max_write_hz": 10.0}, "max_write_hz"),
        ("actuator", {"connect_delay_s": 1.0, "registers": {"power_unit": "MW", "write_function": 16}}, None),
        ("generator", {"current": {"channel": "I1", "reversed": True}}, "current"),
        ("actuator", {"limit_mw": 5.0, "url": "modbus://localhost:1", "registers": {"sign": 1}}, None),
    ],
)
def test_a_pass_is_tied_to_the_settings_that_it_vouches_for(site, table, keys, named):
    record(site)
    expected = [f"the actuator of G1: its test was made with another {named}"] if named else []
    assert untested(edited(site, table, **keys)) == expected


@pytest.mark.skipif(sys.platform != "linux", reason="claims need Linux's abstract sockets")
def test_one_claim_to_an_actuator(site):
    with claim_actuators(site.actuators[:1]):
        with pytest.raises(JobFailed, match="held by another gateway"), claim_actuators(site.actuators[:1]):
            pass
        with claim_actuators(edited(site, "actuator", unit=2).actuators[:1]):
            pass
    with claim_actuators(site.actuators[:1]):
        pass


@pytest.mark.parametrize(
    ("arguments", "typed", "refusal", "words"),
    [
        (["G1"], "", JobFailed, "nothing was sent"),
        (["G1"], "y\n", JobFailed, "nothing was sent"),
        (["G2"], "", BadInput, "there are: G1, G3"),
        (["G1", "--amplitude-mw", "30"], "", BadInput, "at most 29"),
    ],
)
def test_no_probe_without_confirmation_or_past_the_limit(site, monkeypatch, arguments, typed, refusal, words):
    monkeypatch.setattr(site_package, "load_site", lambda path: site)
    with pytest.raises(refusal, match=words):
        CliRunner().invoke(
            build_app("test-actuator"), ["test-actuator", "-", *arguments], typed, catch_exceptions=False
        )


def test_the_command_prints_its_verdict(site, monkeypatch):
    verdict = Acceptance(measured={"sign": 1, "gain": 0.97, "coherence": 0.9})
    monkeypatch.setattr(site_package, "load_site", lambda path: site)
    monkeypatch.setattr(actuator_test, "run_test", lambda *arguments: verdict)

    def command(*options):
        app = build_app("test-actuator")
        return CliRunner().invoke(app, ["test-actuator", "-", "G1", *options], "G1\n", catch_exceptions=False)

    assert "gain       0.97 MW for each MW" in command().stdout
    assert json.loads(command("--yes", "--json").stdout)["passed"]
    verdict.faults.append("reversed")
    with pytest.raises(JobFailed, match="failed its test: reversed"):
        command()
