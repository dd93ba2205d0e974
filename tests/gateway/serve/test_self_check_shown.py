"""What the loop measures of itself reaches every place where people look."""

import json
from dataclasses import replace

import pyarrow as pa
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.gateway.serve.web.snapshots import NOW_S, self_checked
from wadc.controller.supervision.results import Fault
from wadc.controller.supervision.supervisor import Cause, Finding, Supervisor
from wadc.gateway.archive.delivery import effect_rows
from wadc.gateway.archive.tables import EFFECTS
from wadc.gateway.messages.assessment import Assessment
from wadc.gateway.messages.status import Status
from wadc.gateway.serve.operator.summary import arming_notice, summary
from wadc.gateway.serve.points import CAUSES, Sample
from wadc.gateway.serve.web.document import status_bytes
from wadc.gateway.serve.web.metrics import render
from wadc.gateway.service.self_check_status import SelfCheckStatus


def series(status):
    families = text_string_to_metric_families(render(status, 0).decode())
    return {(s.name, *(v for _, v in sorted(s.labels.items()))): s.value for f in families for s in f.samples}


def registers(status):
    return {point.register: value for point, value in Sample.of(status).by_point().items()}


def test_in_the_document_and_the_terminal():
    document = json.loads(status_bytes(self_checked()))
    assert document["self_check"]["effects"][0]["phase_interval_deg"] == [-50, -10]
    assert document["self_check"]["faults"][0]["cause"] == "delayed"
    text = "\n".join(summary(document))
    assert "G1 on 0.58 Hz  gain 0.80 (0.60 to 1.00), phase -30 (-50 to -10)°" in text
    assert "margins at G1: 35 degrees, 0.12 s" in text and "not probing by itself: it is disarmed" in text
    assert "twice a day" in arming_notice(document)[0]


def test_in_the_metrics_under_the_modes_own_id():
    found = series(self_checked())
    assert found["wadc_effect_gain_lower_ratio", "G1", "m1"] == 0.6
    assert found["wadc_loop_phase_margin_degrees", "G1"] == 35
    assert found["wadc_self_check_fault_info", "G1", "delayed"] == found["wadc_model_awaiting_person",] == 1
    assert ("wadc_loop_gain_margin_decibels", "G1") not in found


def test_in_scada():
    found = registers(self_checked())
    assert [found[at] for at in (9, 58, 60, 62, 76)] == [CAUSES["delayed"], None, 35, 0.12, None]
    assert [found[at] for at in range(64, 76, 2)] == pytest.approx([1, 0.58, 0.8, 0.2, -30, 20])


def test_in_the_archive():
    whole, on_mode = pa.Table.from_pylist(effect_rows(self_checked()), EFFECTS.schema).to_pylist()
    assert (whole["frequency_hz"], whole["later_s"], whole["phase_margin_deg"], whole["fault"]) == (
        None,
        0.1,
        35,
        "delayed",
    )
    assert (on_mode["frequency_hz"], on_mode["gain_high"], on_mode["phase_low_deg"]) == (0.58, 1.0, -50)


def test_an_old_measurement_is_shown_nowhere():
    later = replace(self_checked(), time_s=NOW_S + 100, faults=())
    assert not json.loads(status_bytes(later))["self_check"]["margins"] and not effect_rows(later)
    assert registers(later)[60] is None and ("wadc_loop_phase_margin_degrees", "G1") not in series(later)


def test_a_fault_stands_for_as_long_as_its_consequence():
    supervisor = Supervisor("control", start_armed=True, resume_s=2, ramp_s=3)
    view = SelfCheckStatus(supervisor)

    def shown():
        view.report(status := Status(NOW_S, 0, "control"))
        return [fault.cause for fault in status.faults], [alarm.name for alarm in status.alarms]

    supervisor.take_out("HVDC", Finding(Cause.DEAD, "it does nothing"))
    view.take(Assessment(fault=Fault(Cause.GRID_CHANGED, ("STATCOM",), "it has turned", NOW_S)))
    assert shown() == (["dead", "grid_changed"], ["actuator:HVDC"])
    supervisor.arm()
    supervisor.update(0.1, None, has_design=True)
    assert shown() == ([], [])
