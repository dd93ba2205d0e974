# promtool test rules deploy/prometheus/alerts.test.yml
# Each case shows that nothing fires too early, and then that its alert, and no other, does.

rule_files: [alerts.yml]
evaluation_interval: 15s

tests:
  - name: WadcLargeOscillation
    interval: 15s
    input_series:
      - {series: 'wadc_alarms{kind="band", level="alarm"}', values: 0x3 1x8}
      - {series: 'wadc_alarms{kind="band", level="warning"}', values: 0x12}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 45s, exp_samples: []}
      - expr: ALERTS
        eval_time: 1m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcLargeOscillation", alertstate="firing", kind="band", level="alarm", severity="critical"}'
            value: 1

  - name: WadcPoorDamping
    interval: 15s
    input_series:
      - {series: 'wadc_alarms{kind="damping", level="warning"}', values: 0x3 1x8}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 45s, exp_samples: []}
      - expr: ALERTS
        eval_time: 1m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcPoorDamping", alertstate="firing", kind="damping", level="warning", severity="warning"}'
            value: 1

  - name: WadcForcedOscillation
    interval: 15s
    input_series:
      - {series: 'wadc_alarms{kind="forced", level="warning"}', values: 0x3 1x8}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 1m45s, exp_samples: []}
      - expr: ALERTS
        eval_time: 2m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcForcedOscillation", alertstate="firing", kind="forced", level="warning", severity="warning"}'
            value: 1

  - name: WadcControlTripped
    interval: 15s
    input_series:
      - {series: 'wadc_supervisor_state{state="tripped", instance="a"}', values: 0x3 1x8}
      - {series: 'wadc_gateway_info{gateway_mode="control", instance="a"}', values: 1x12}
      - {series: 'wadc_supervisor_state{state="tripped", instance="b"}', values: 1x12}
      - {series: 'wadc_gateway_info{gateway_mode="shadow", instance="b"}', values: 1x12}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 45s, exp_samples: []}
      - expr: ALERTS
        eval_time: 1m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcControlTripped", alertstate="firing", instance="a", state="tripped", severity="critical"}'
            value: 1

  - name: WadcControlPaused
    interval: 15s
    input_series:
      - {series: 'wadc_supervisor_state{state="paused"}', values: 1 1 0 0 1x8}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 1m45s, exp_samples: []}
      - expr: ALERTS
        eval_time: 2m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcControlPaused", alertstate="firing", state="paused", severity="warning"}'
            value: 1

  - name: WadcControlPausesOften
    interval: 15s
    input_series:
      - {series: 'wadc_control_pauses_total', values: 0x60 2x20 8x20}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 20m, exp_samples: []}
      - expr: ALERTS
        eval_time: 21m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcControlPausesOften", alertstate="firing", severity="warning"}'
            value: 1

  - name: WadcDisarmedWhileNeeded
    interval: 15s
    input_series:
      - {series: 'wadc_supervisor_state{state="disarmed"}', values: 1x60}
      - {series: 'wadc_mode_critical{mode="m1"}', values: 0x7 1x52}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 11m, exp_samples: []}
      - expr: ALERTS
        eval_time: 12m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcDisarmedWhileNeeded", alertstate="firing", state="disarmed", severity="warning"}'
            value: 1

  - name: WadcNoDesignWhileNeeded
    interval: 15s
    input_series:
      - {series: 'wadc_supervisor_state{state="standby"}', values: 1x60}
      - {series: 'wadc_mode_critical{mode="m1"}', values: 0x7 1x52}
      - {series: 'wadc_gateway_info{gateway_mode="control"}', values: 1x60}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 11m, exp_samples: []}
      - expr: ALERTS
        eval_time: 12m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcNoDesignWhileNeeded", alertstate="firing", state="standby", severity="warning"}'
            value: 1

  - name: WadcDesignAwaitsApproval
    interval: 15s
    input_series:
      - {series: 'wadc_design_awaiting_approval', values: 0x3 1x8}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 1m45s, exp_samples: []}
      - expr: ALERTS
        eval_time: 2m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcDesignAwaitsApproval", alertstate="firing", severity="warning"}'
            value: 1

  - name: WadcArmingWouldBeRefused
    interval: 15s
    input_series:
      - {series: 'wadc_control_objections', values: 0x7 2x52}
      - {series: 'wadc_gateway_info{gateway_mode="control"}', values: 1x60}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 11m, exp_samples: []}
      - expr: ALERTS
        eval_time: 12m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcArmingWouldBeRefused", alertstate="firing", severity="warning"}'
            value: 1

  - name: WadcTargetOutOfReach
    interval: 15s
    input_series:
      - {series: 'wadc_design_meets_limits', values: 1x3 0x24}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS
        eval_time: 6m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcTargetOutOfReach", alertstate="firing", severity="warning"}'
            value: 1

  - name: WadcSelfCheckFault
    interval: 15s
    input_series:
      - {series: 'wadc_self_check_fault_info{actuator="A", cause="dead"}', values: _x4 1x8}
      - {series: 'wadc_self_check_fault_info{actuator="B", cause="grid_changed"}', values: 1x12}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 45s, exp_samples: []}
      - expr: ALERTS
        eval_time: 1m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcSelfCheckFault", alertstate="firing", actuator="A", cause="dead", severity="critical"}'
            value: 1

  - name: WadcNewProbeNeeded
    interval: 15s
    input_series:
      - {series: 'wadc_model_awaiting_person', values: 0x3 1x8}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 1m45s, exp_samples: []}
      - expr: ALERTS
        eval_time: 2m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcNewProbeNeeded", alertstate="firing", severity="warning"}'
            value: 1

  - name: WadcMarginLow
    interval: 15s
    input_series:
      - {series: 'wadc_loop_gain_margin_decibels{actuator="A"}', values: 8x50}
      - {series: 'wadc_loop_phase_margin_degrees{actuator="A"}', values: 45x3 15x46}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 10m45s, exp_samples: []}
      - expr: ALERTS
        eval_time: 11m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcMarginLow", alertstate="firing", actuator="A", severity="warning"}'
            value: 1

  - name: WadcActuatorUnavailable
    interval: 15s
    input_series:
      - {series: 'wadc_actuator_available{generator="G1"}', values: 1x3 0x8}
      - {series: 'wadc_actuator_available{generator="G2"}', values: 1x12}
      - {series: 'wadc_gateway_info{gateway_mode="control"}', values: 1x12}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 1m45s, exp_samples: []}
      - expr: ALERTS
        eval_time: 2m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcActuatorUnavailable", alertstate="firing", generator="G1", severity="warning"}'
            value: 1

  - name: WadcActuatorSaturated
    interval: 15s
    input_series:
      - {series: 'wadc_actuator_saturated_seconds_total{generator="G1"}', values: 0+3x60}
      - {series: 'wadc_actuator_saturated_seconds_total{generator="G2"}', values: 0+1x60}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS
        eval_time: 10m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcActuatorSaturated", alertstate="firing", generator="G1", severity="warning"}'
            value: 1

  - name: WadcNoData
    interval: 15s
    input_series:
      - {series: 'wadc_data_age_seconds', values: 0.3x3 12+15x4}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 45s, exp_samples: []}
      - expr: ALERTS
        eval_time: 1m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcNoData", alertstate="firing", severity="critical"}'
            value: 1

  - name: WadcSourceDown
    interval: 15s
    input_series:
      - {series: 'wadc_source_connected{source="pdc"}', values: 1x3 0x8}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 1m45s, exp_samples: []}
      - expr: ALERTS
        eval_time: 2m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcSourceDown", alertstate="firing", source="pdc", severity="warning"}'
            value: 1

  - name: WadcSourceHasGaps
    interval: 15s
    input_series:
      - {series: 'wadc_source_completeness_ratio{source="pdc"}', values: 0.8x24}
      - {series: 'wadc_source_connected{source="pdc"}', values: 1x24}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 4m, exp_samples: []}
      - expr: ALERTS
        eval_time: 5m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcSourceHasGaps", alertstate="firing", source="pdc", severity="warning"}'
            value: 1

  - name: WadcSourceHasBadData
    interval: 15s
    input_series:
      - {series: 'wadc_source_quality_ratio{source="pdc"}', values: 0.75x24}
      - {series: 'wadc_source_connected{source="pdc"}', values: 1x24}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 4m, exp_samples: []}
      - expr: ALERTS
        eval_time: 5m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcSourceHasBadData", alertstate="firing", source="pdc", severity="warning"}'
            value: 1

  - name: WadcSourceLate
    interval: 15s
    input_series:
      - {series: 'wadc_source_delay_seconds_bucket{source="pdc", le="0.4"}', values: 0+600x24}
      - {series: 'wadc_source_delay_seconds_count{source="pdc"}', values: 0+900x24}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS
        eval_time: 6m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcSourceLate", alertstate="firing", source="pdc", severity="warning"}'
            value: 1

  - name: WadcClockWrong
    interval: 15s
    input_series:
      - {series: 'wadc_source_delay_seconds_bucket{source="pdc", le="0.0"}', values: 0+900x12}
      - {series: 'wadc_source_delay_seconds_count{source="pdc"}', values: 0+900x12}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 2m, exp_samples: []}
      - expr: ALERTS
        eval_time: 3m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcClockWrong", alertstate="firing", source="pdc", severity="warning"}'
            value: 1

  - name: WadcGatewayDown
    interval: 15s
    input_series:
      - {series: 'up{job="wadc"}', values: 1x3 0x8}
      - {series: 'up{job="another"}', values: 0x12}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 1m15s, exp_samples: []}
      - expr: ALERTS
        eval_time: 1m30s
        exp_samples:
          - labels: 'ALERTS{alertname="WadcGatewayDown", alertstate="firing", job="wadc", severity="critical"}'
            value: 1

  - name: WadcFramePathSilent
    interval: 15s
    input_series:
      - {series: 'wadc_status_age_seconds', values: 0.3x3 10+15x8}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 1m, exp_samples: []}
      - expr: ALERTS
        eval_time: 1m15s
        exp_samples:
          - labels: 'ALERTS{alertname="WadcFramePathSilent", alertstate="firing", severity="critical"}'
            value: 1

  - name: WadcNoEstimate
    interval: 15s
    input_series:
      - {series: 'wadc_ready', values: 0x44}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 9m, exp_samples: []}
      - expr: ALERTS
        eval_time: 10m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcNoEstimate", alertstate="firing", severity="warning"}'
            value: 1

  - name: WadcEstimateOld
    interval: 15s
    input_series:
      - {series: 'wadc_estimate_fresh', values: 1x3 0x8}
      - {series: 'wadc_ready', values: 1x12}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 1m45s, exp_samples: []}
      - expr: ALERTS
        eval_time: 2m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcEstimateOld", alertstate="firing", severity="warning"}'
            value: 1

  - name: WadcFramePathSlow
    interval: 15s
    input_series:
      - {series: 'wadc_processing_latency_seconds_bucket{le="0.01"}', values: 0+800x24}
      - {series: 'wadc_processing_latency_seconds_bucket{le="0.05"}', values: 0+900x24}
      - {series: 'wadc_processing_latency_seconds_bucket{le="+Inf"}', values: 0+900x24}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS
        eval_time: 6m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcFramePathSlow", alertstate="firing", severity="warning"}'
            value: 1

  - name: WadcShedding
    interval: 15s
    input_series:
      - {series: 'wadc_shed_total{what="frames"}', values: 0+50x24}
      - {series: 'wadc_shed_total{what="samples"}', values: 0 9x23}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS
        eval_time: 6m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcShedding", alertstate="firing", what="frames", severity="warning"}'
            value: 1

  - name: WadcProcessRestarting
    interval: 15s
    input_series:
      - {series: 'wadc_restarts_total{process="worker"}', values: 0x60 1x20 4x20}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 20m, exp_samples: []}
      - expr: ALERTS
        eval_time: 21m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcProcessRestarting", alertstate="firing", process="worker", severity="warning"}'
            value: 1

  - name: WadcRecordFailing
    interval: 15s
    input_series:
      - {series: 'wadc_storage_failing', values: 0x3 1x8}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 1m45s, exp_samples: []}
      - expr: ALERTS
        eval_time: 2m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcRecordFailing", alertstate="firing", severity="warning"}'
            value: 1

  - name: WadcCertificateEnding
    interval: 15s
    input_series:
      - {series: 'wadc_alarms{kind="certificate", level="warning"}', values: 0x3 1x4}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 45s, exp_samples: []}
      - expr: ALERTS
        eval_time: 1m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcCertificateEnding", alertstate="firing", kind="certificate", level="warning", severity="warning"}'
            value: 1

  - name: WadcArchiveAlarm
    interval: 15s
    input_series:
      - {series: 'wadc_alarms{kind="archive", level="warning"}', values: 0x3 1x4}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 45s, exp_samples: []}
      - expr: ALERTS
        eval_time: 1m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcArchiveAlarm", alertstate="firing", kind="archive", level="warning", severity="warning"}'
            value: 1

  - name: WadcNoStandby
    interval: 15s
    input_series:
      - {series: 'wadc_pair_ready{instance="alone"}', values: 1x3 0x12}
      - {series: 'wadc_pair_ready{instance="upgrading"}', values: 1x3 0x5 1x6}
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 3m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcNoStandby", alertstate="firing", instance="alone", severity="warning"}'
            value: 1

  - name: WadcArchiveLosing
    interval: 15s
    input_series:
      - {series: 'wadc_archive_failing{instance="full"}', values: 0x3 1x8}
      - {series: 'wadc_archive_failing{instance="slow"}', values: 0x12}
      - {series: 'wadc_archive_lost_frames_total{instance="slow", reason="backlog"}', values: 0x3 300x8}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 1m45s, exp_samples: []}
      - expr: ALERTS
        eval_time: 2m
        exp_samples:
          - labels: 'ALERTS{alertname="WadcArchiveLosing", alertstate="firing", instance="full", severity="warning"}'
            value: 1
          - labels: 'ALERTS{alertname="WadcArchiveLosing", alertstate="firing", instance="slow", severity="warning"}'
            value: 1
