# Each alert has a test in alerts_test.yml and an entry in docs/runbook.md.
groups:
  - name: pump-planner
    rules:
      # The service's own series vanish with it, and their alerts resolve. This one takes over.
      - alert: PumpPlannerDown
        expr: up{job="pump-planner"} == 0 or absent(up{job="pump-planner"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: 'The pump planner at {{ or $labels.instance "any target" }} cannot be scraped.'
          runbook: docs/runbook.md#pumpplannerdown

      # One of several sites that was dropped from the targets leaves no `up` at zero.
      - alert: PumpPlannerSiteMissing
        expr: |
          max by (site, job, instance) (max_over_time(pump_planner_info[1d]))
          unless on (site) pump_planner_info
          unless on (job, instance) up == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.site }} is no longer scraped.'
          runbook: docs/runbook.md#pumpplannersitemissing

      - alert: PumpPlannerNoCurrentPlan
        expr: pump_planner_plan_available{plan="current"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.site }} has no plan in force.'
          runbook: docs/runbook.md#pumpplannernocurrentplan

      - alert: PumpPlannerNoPlanForTomorrow
        expr: pump_planner_plan_overdue{plan="next"} == 1
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.site }} has no plan for tomorrow, although it is due.'
          runbook: docs/runbook.md#pumpplannernoplanfortomorrow

      - alert: PumpPlannerReplanOverdue
        expr: pump_planner_replan_overdue == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.site }} owes a new plan, and is past its time limit.'
          runbook: docs/runbook.md#pumpplannerreplanoverdue

      - alert: PumpPlannerRecoveryPlan
        expr: pump_planner_plan_status{status="recovery"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: 'The {{ $labels.plan }} plan of {{ $labels.site }} breaks a limit.'
          runbook: docs/runbook.md#pumpplannerrecoveryplan

      - alert: PumpPlannerStandInInputs
        expr: pump_planner_plan_stand_in == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: 'The {{ $labels.plan }} plan of {{ $labels.site }} rests on a stand-in for {{ $labels.input }}.'
          runbook: docs/runbook.md#pumpplannerstandininputs

      - alert: PumpPlannerVolumeAtRisk
        expr: max by (site) (pump_planner_plan_warnings{code="volume_at_risk"}) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.site }} may not keep a licence or a take-or-pay until its period ends.'
          runbook: docs/runbook.md#pumpplannervolumeatrisk

      # A re-plan ends the drift, so this fires only where re-planning is off or does not help.
      - alert: PumpPlannerLevelOffPlan
        expr: pump_planner_level_off_plan == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.reservoir }} at {{ $labels.site }} does not follow the plan.'
          runbook: docs/runbook.md#pumpplannerleveloffplan

      # Plans run right down to the minimum, so leave 2% of the range for the sensor's noise.
      - alert: PumpPlannerLevelBelowMinimum
        expr: |
          pump_planner_level_measured_m3
          < pump_planner_level_min_m3 - 0.02 * (pump_planner_level_max_m3 - pump_planner_level_min_m3)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.reservoir }} at {{ $labels.site }} is below its minimum.'
          runbook: docs/runbook.md#pumpplannerlevelbelowminimum

      - alert: PumpPlannerBrokerUnreachable
        expr: pump_planner_mqtt_connected == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.site }} cannot reach its MQTT broker.'
          runbook: docs/runbook.md#pumpplannerbrokerunreachable

      - alert: PumpPlannerPublishFailing
        expr: |
          max by (site) (pump_planner_mqtt_unacknowledged > 0 and pump_planner_mqtt_connected == 1)
          or max by (site) (increase(pump_planner_mqtt_publish_errors_total{reason!="timeout"}[15m]) > 0)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: 'The broker does not take what {{ $labels.site }} publishes.'
          runbook: docs/runbook.md#pumpplannerpublishfailing

      # Whoever has switched the check off knows of it.
      - alert: PumpPlannerPlansUnchecked
        expr: pump_planner_mqtt_read_back{setting="default"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.site }} cannot check that the broker holds its plans.'
          runbook: docs/runbook.md#pumpplannerplansunchecked

      - alert: PumpPlannerStoreFailing
        expr: pump_planner_store_healthy == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.site }} cannot write its store.'
          runbook: docs/runbook.md#pumpplannerstorefailing

      - alert: PumpPlannerStoreDamaged
        expr: pump_planner_store_damaged_files > 0
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.site }} has set a damaged store aside.'
          runbook: docs/runbook.md#pumpplannerstoredamaged

      - alert: PumpPlannerCycleStalled
        expr: time() - pump_planner_last_cycle_timestamp_seconds > 300
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: 'The planning cycle of {{ $labels.site }} has stopped.'
          runbook: docs/runbook.md#pumpplannercyclestalled

      - alert: PumpPlannerPlanningFails
        expr: increase(pump_planner_runs_total{outcome="failed"}[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.site }} has failed to make a plan.'
          runbook: docs/runbook.md#pumpplannerplanningfails

      # A single crash is over within seconds.
      - alert: PumpPlannerEngineFailing
        expr: avg_over_time(pump_planner_engine_healthy[10m]) < 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'EPANET keeps failing at {{ $labels.site }}, whose levels are predicted by the plan alone.'
          runbook: docs/runbook.md#pumpplannerenginefailing

      - alert: PumpPlannerInputRefused
        expr: increase(pump_planner_input_errors_total[15m]) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.site }} keeps refusing its {{ $labels.input }} input.'
          runbook: docs/runbook.md#pumpplannerinputrefused

      - alert: PumpPlannerReloadFailed
        expr: pump_planner_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'The site file of {{ $labels.site }} is bad: the next restart will fail.'
          runbook: docs/runbook.md#pumpplannerreloadfailed

      - alert: PumpPlannerCommandNotApplied
        expr: pump_planner_commands_not_applied > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: 'An outage, a force or a limit at {{ $labels.site }} no longer fits the site file.'
          runbook: docs/runbook.md#pumpplannercommandnotapplied
