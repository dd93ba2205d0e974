# Each alert has an entry in docs/runbook.md and a case in alerts.test.yml.
# The grid's alarm levels are the gateway's own, from the [alarms] table of its site file.

groups:
  - name: wadc-grid
    rules:
      - alert: WadcLargeOscillation
        expr: wadc_alarms{kind="band"} > 0
        labels:
          severity: '{{ if eq $labels.level "alarm" }}critical{{ else }}warning{{ end }}'
        annotations:
          summary: The grid is swinging far more than usual
          runbook: docs/runbook.md#wadclargeoscillation

      - alert: WadcPoorDamping
        expr: wadc_alarms{kind="damping"} > 0
        labels:
          severity: '{{ if eq $labels.level "alarm" }}critical{{ else }}warning{{ end }}'
        annotations:
          summary: A mode's damping is below the {{ $labels.level }} level
          runbook: docs/runbook.md#wadcpoordamping

      - alert: WadcForcedOscillation
        expr: wadc_alarms{kind="forced"} > 0
        for: 1m
        labels:
          severity: '{{ if eq $labels.level "alarm" }}critical{{ else }}warning{{ end }}'
        annotations:
          summary: Something is driving an oscillation
          runbook: docs/runbook.md#wadcforcedoscillation

  - name: wadc-control
    rules:
      - alert: WadcControlTripped
        expr: |
          wadc_supervisor_state{state="tripped"} == 1
          and on (instance) wadc_gateway_info{gateway_mode="control"}
        labels:
          severity: critical
        annotations:
          summary: Control has tripped, and stays off until it is armed again
          runbook: docs/runbook.md#wadccontroltripped

      - alert: WadcControlPaused
        expr: wadc_supervisor_state{state="paused"} == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: Control has been paused for a minute
          runbook: docs/runbook.md#wadccontrolpaused

      - alert: WadcControlPausesOften
        expr: increase(wadc_control_pauses_total[15m]) > 5
        labels:
          severity: warning
        annotations:
          summary: Control paused {{ $value | printf "%.0f" }} times in 15 minutes
          runbook: docs/runbook.md#wadccontrolpausesoften

      - alert: WadcDisarmedWhileNeeded
        expr: |
          wadc_supervisor_state{state="disarmed"} == 1
          and on (instance) wadc_mode_critical == 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: A mode is critical, and control is not armed
          runbook: docs/runbook.md#wadcdisarmedwhileneeded

      - alert: WadcNoDesignWhileNeeded
        expr: |
          wadc_supervisor_state{state="standby"} == 1
          and on (instance) wadc_mode_critical == 1
          and on (instance) wadc_gateway_info{gateway_mode="control"}
          unless on (instance) wadc_design_awaiting_approval == 1
          unless on (instance) wadc_pair_role{role="standby"} == 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: A mode is critical, and the armed gateway has no design for it
          runbook: docs/runbook.md#wadcnodesignwhileneeded

      - alert: WadcDesignAwaitsApproval
        expr: wadc_design_awaiting_approval == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: A design awaits an engineer's approval
          runbook: docs/runbook.md#wadcdesignawaitsapproval

      - alert: WadcArmingWouldBeRefused
        expr: |
          wadc_control_objections > 0
          and on (instance) wadc_gateway_info{gateway_mode="control"}
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Control could not be armed now
          runbook: docs/runbook.md#wadcarmingwouldberefused

      - alert: WadcTargetOutOfReach
        expr: wadc_design_meets_limits == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The actuators at hand cannot bring every mode to the target
          runbook: docs/runbook.md#wadctargetoutofreach

      - alert: WadcSelfCheckFault
        expr: wadc_self_check_fault_info{cause!="grid_changed"} == 1
        labels:
          severity: critical
        annotations:
          summary: 'The loop has found a fault at {{ $labels.actuator }}: {{ $labels.cause }}'
          runbook: docs/runbook.md#wadcselfcheckfault

      - alert: WadcNewProbeNeeded
        expr: wadc_model_awaiting_person == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: The model is out of date, and the gateway will not probe by itself
          runbook: docs/runbook.md#wadcnewprobeneeded

      - alert: WadcMarginLow
        expr: wadc_loop_gain_margin_decibels < 3 or wadc_loop_phase_margin_degrees < 20
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The loop's measured margin at {{ $labels.actuator }} is small
          runbook: docs/runbook.md#wadcmarginlow

      - alert: WadcActuatorUnavailable
        expr: |
          wadc_actuator_available == 0
          and on (instance) wadc_gateway_info{gateway_mode="control"}
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: The actuator {{ $labels.generator }} is not available
          runbook: docs/runbook.md#wadcactuatorunavailable

      - alert: WadcActuatorSaturated
        expr: rate(wadc_actuator_saturated_seconds_total[5m]) > 0.1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The actuator {{ $labels.generator }} is at a limit {{ $value | humanizePercentage }} of the time
          runbook: docs/runbook.md#wadcactuatorsaturated

  - name: wadc-sources
    rules:
      - alert: WadcNoData
        expr: wadc_data_age_seconds > 10
        labels:
          severity: critical
        annotations:
          summary: No usable PMU data for {{ $value | humanizeDuration }}
          runbook: docs/runbook.md#wadcnodata

      - alert: WadcSourceDown
        expr: wadc_source_connected == 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: No link to {{ $labels.source }}
          runbook: docs/runbook.md#wadcsourcedown

      - alert: WadcSourceHasGaps
        expr: |
          avg_over_time(wadc_source_completeness_ratio[2m]) < 0.95
          and wadc_source_connected == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Only {{ $value | humanizePercentage }} of the frames of {{ $labels.source }} are usable
          runbook: docs/runbook.md#wadcsourcehasgaps

      - alert: WadcSourceHasBadData
        expr: |
          avg_over_time(wadc_source_quality_ratio[2m]) < 0.95
          and wadc_source_connected == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Stations of {{ $labels.source }} send data that cannot be trusted
          runbook: docs/runbook.md#wadcsourcehasbaddata

      - alert: WadcSourceLate
        expr: |
          rate(wadc_source_delay_seconds_bucket{le="0.4"}[2m])
          / ignoring (le) rate(wadc_source_delay_seconds_count[2m]) < 0.95
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Over 5 % of the frames of {{ $labels.source }} are older than 0.4 s
          runbook: docs/runbook.md#wadcsourcelate

      - alert: WadcClockWrong
        expr: |
          rate(wadc_source_delay_seconds_bucket{le="0.0"}[2m])
          / ignoring (le) rate(wadc_source_delay_seconds_count[2m]) > 0.5
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: Frames of {{ $labels.source }} arrive before their timestamps
          runbook: docs/runbook.md#wadcclockwrong

  - name: wadc-gateway
    rules:
      - alert: WadcGatewayDown
        expr: up{job="wadc"} == 0
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: The gateway does not answer
          runbook: docs/runbook.md#wadcgatewaydown

      - alert: WadcFramePathSilent
        expr: wadc_status_age_seconds > 5
        for: 15s
        labels:
          severity: critical
        annotations:
          summary: The frame path has not reported for {{ $value | humanizeDuration }}
          runbook: docs/runbook.md#wadcframepathsilent

      - alert: WadcNoEstimate
        expr: wadc_ready == 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The gateway has had no data or no estimate for ten minutes
          runbook: docs/runbook.md#wadcnoestimate

      - alert: WadcEstimateOld
        expr: |
          wadc_estimate_fresh == 0 and wadc_ready == 1
          unless on (instance) wadc_supervisor_state{state="probing"} == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: Data arrives, but the estimate is out of date
          runbook: docs/runbook.md#wadcestimateold

      - alert: WadcFramePathSlow
        expr: histogram_quantile(0.99, rate(wadc_processing_latency_seconds_bucket[5m])) > 0.01
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: One setpoint in a hundred takes over 10 ms to leave
          runbook: docs/runbook.md#wadcframepathslow

      - alert: WadcShedding
        expr: rate(wadc_shed_total[2m]) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The gateway drops {{ $labels.what }} to keep up
          runbook: docs/runbook.md#wadcshedding

      - alert: WadcProcessRestarting
        expr: increase(wadc_restarts_total[15m]) > 2
        labels:
          severity: warning
        annotations:
          summary: The {{ $labels.process }} process keeps ending
          runbook: docs/runbook.md#wadcprocessrestarting

      - alert: WadcRecordFailing
        expr: wadc_storage_failing == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: The journal or the event records cannot be written
          runbook: docs/runbook.md#wadcrecordfailing

      - alert: WadcNoStandby
        expr: wadc_pair_ready == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: No standby is ready to take over
          runbook: docs/runbook.md#wadcnostandby

      - alert: WadcArchiveLosing
        expr: wadc_archive_failing == 1 or sum without (reason) (increase(wadc_archive_lost_frames_total[5m])) > 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: Frames are missing from the archive, or it cannot be written
          runbook: docs/runbook.md#wadcarchivelosing

      - alert: WadcCertificateEnding
        expr: wadc_alarms{kind="certificate"} > 0
        labels:
          severity: '{{ if eq $labels.level "alarm" }}critical{{ else }}warning{{ end }}'
        annotations:
          summary: A TLS certificate ends within 30 days, or has ended
          runbook: docs/runbook.md#wadccertificateending

      - alert: WadcArchiveAlarm
        expr: wadc_alarms{kind="archive"} > 0
        labels:
          severity: warning
        annotations:
          summary: The archive deletes data before its age, holds a damaged file, or waits for leave to delete
          runbook: docs/runbook.md#wadcarchivealarm
