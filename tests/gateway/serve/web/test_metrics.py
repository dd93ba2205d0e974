import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.gateway.serve.web.snapshots import HOSTILE, closed_loop, mode
from wadc.gateway.messages.status import ActuatorStatus
from wadc.gateway.serve.web.metrics import render


def scrape(status):
    families = text_string_to_metric_families(render(status, 0.1).decode())
    return {(sample.name, *sample.labels.values()): sample.value for family in families for sample in family.samples}


def test_values_are_in_base_units():
    samples = scrape(closed_loop())
    assert samples["wadc_mode_frequency_hertz", "m1"] == 0.57
    assert samples["wadc_mode_damping_ratio", "m1"] == pytest.approx(0.021)
    assert samples["wadc_mode_damping_lower_ratio", "m1"] == pytest.approx(0.009)
    assert samples["wadc_mode_closed_loop_damping_ratio", "m1"] == pytest.approx(0.17)
    assert samples["wadc_setpoint_watts", "G1"] == 2.5e6
    assert samples["wadc_frames_dropped_total", "late", HOSTILE] == 2
    assert [key[1] for key, value in samples.items() if key[0] == "wadc_supervisor_state" and value] == ["active"]


def test_an_actuator_in_another_unit_has_a_share_of_its_limit_and_no_watts():
    samples = scrape(closed_loop(actuators=[ActuatorStatus("STATCOM", -50, 100, "Mvar", setpoint=-25, delivered=10)]))
    assert samples["wadc_actuator_setpoint_ratio", "STATCOM"] == -0.5
    assert samples["wadc_actuator_delivered_ratio", "STATCOM"] == 0.1
    assert not [key for key in samples if key[0].endswith("watts") and "STATCOM" in key]


def test_histograms_are_cumulative():
    status = closed_loop()
    for delay_s in (-0.5, 0.03, 0.05, 60):
        status.loop_latency.observe(delay_s)
    samples = scrape(status)
    assert [samples["wadc_loop_latency_seconds_bucket", le] for le in ("0.0", "0.02", "0.05", "+Inf")] == [1, 1, 3, 4]
    assert samples["wadc_loop_latency_seconds_count",] == 4


def test_a_mode_that_is_gone_leaves_no_series():
    assert any("m1" in key for key in scrape(closed_loop()))
    assert not any("m1" in key for key in scrape(closed_loop(modes=[mode(id="m2")])))


def test_a_forced_oscillation_has_no_damping_to_alert_on():
    samples = scrape(closed_loop(modes=[mode(1.13, 0.0, kind="forced")]))
    assert samples["wadc_mode_forced", "m1"] == 1
    assert ("wadc_mode_damping_ratio", "m1") not in samples
