# promtool test rules alerts_test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a restart is quiet, and a longer outage is not
    interval: 1m
    input_series:
      - {series: 'up{job="pump-planner", instance="a:9815"}', values: 1 0 1 1 0x6 1x5}
    alert_rule_test:
      - {alertname: PumpPlannerDown, eval_time: 2m, exp_alerts: []}
      - {alertname: PumpPlannerDown, eval_time: 5m, exp_alerts: []}
      - alertname: PumpPlannerDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, job: pump-planner, instance: "a:9815"}
            exp_annotations:
              summary: 'The pump planner at a:9815 cannot be scraped.'
              runbook: docs/runbook.md#pumpplannerdown
      - {alertname: PumpPlannerDown, eval_time: 12m, exp_alerts: []}

  - name: a job without targets counts as down
    interval: 1m
    input_series:
      - {series: 'up{job="node"}', values: 1x9}
    alert_rule_test:
      - {alertname: PumpPlannerDown, eval_time: 1m, exp_alerts: []}
      - alertname: PumpPlannerDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: pump-planner}
            exp_annotations:
              summary: 'The pump planner at any target cannot be scraped.'
              runbook: docs/runbook.md#pumpplannerdown

  - name: a site that leaves the targets is missed
    interval: 1m
    input_series:
      - {series: 'pump_planner_info{site="sopron", job="pump-planner", instance="a:9815"}', values: 1x4 stale}
      - {series: 'up{job="pump-planner", instance="a:9815"}', values: 1x4 stale}
    alert_rule_test:
      - {alertname: PumpPlannerSiteMissing, eval_time: 4m, exp_alerts: []}
      - {alertname: PumpPlannerSiteMissing, eval_time: 10m, exp_alerts: []}
      - alertname: PumpPlannerSiteMissing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, site: sopron, job: pump-planner, instance: "a:9815"}
            exp_annotations:
              summary: 'sopron is no longer scraped.'
              runbook: docs/runbook.md#pumpplannersitemissing

  - name: a site that is down is not also missing
    interval: 1m
    input_series:
      - {series: 'pump_planner_info{site="sopron", job="pump-planner", instance="a:9815"}', values: 1x4 stale}
      - {series: 'up{job="pump-planner", instance="a:9815"}', values: 1x4 0x30}
    alert_rule_test:
      - {alertname: PumpPlannerSiteMissing, eval_time: 20m, exp_alerts: []}

  - name: only the current plan must always be there
    interval: 1m
    input_series:
      - {series: 'pump_planner_plan_available{site="sopron", plan="current"}', values: 1x9 0x9 1x5}
      - {series: 'pump_planner_plan_available{site="sopron", plan="next"}', values: 0x30}
    alert_rule_test:
      - {alertname: PumpPlannerNoCurrentPlan, eval_time: 9m, exp_alerts: []}
      - {alertname: PumpPlannerNoCurrentPlan, eval_time: 13m, exp_alerts: []}
      - alertname: PumpPlannerNoCurrentPlan
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, site: sopron, plan: current}
            exp_annotations:
              summary: 'sopron has no plan in force.'
              runbook: docs/runbook.md#pumpplannernocurrentplan
      - {alertname: PumpPlannerNoCurrentPlan, eval_time: 21m, exp_alerts: []}

  - name: a plan that is a quarter of an hour late
    interval: 1m
    input_series:
      - {series: 'pump_planner_plan_overdue{site="sopron", plan="next"}', values: 0x4 1x20 0x5}
    alert_rule_test:
      - {alertname: PumpPlannerNoPlanForTomorrow, eval_time: 4m, exp_alerts: []}
      - {alertname: PumpPlannerNoPlanForTomorrow, eval_time: 15m, exp_alerts: []}
      - alertname: PumpPlannerNoPlanForTomorrow
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: critical, site: sopron, plan: next}
            exp_annotations:
              summary: 'sopron has no plan for tomorrow, although it is due.'
              runbook: docs/runbook.md#pumpplannernoplanfortomorrow
      - {alertname: PumpPlannerNoPlanForTomorrow, eval_time: 27m, exp_alerts: []}

  - name: a recovery plan alerts, and a feasible one does not
    interval: 1m
    input_series:
      - {series: 'pump_planner_plan_status{site="sopron", plan="next", status="recovery"}', values: 0x4 1x5 0x5}
      - {series: 'pump_planner_plan_status{site="sopron", plan="current", status="feasible"}', values: 1x20}
    alert_rule_test:
      - {alertname: PumpPlannerRecoveryPlan, eval_time: 4m, exp_alerts: []}
      - alertname: PumpPlannerRecoveryPlan
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, site: sopron, plan: next, status: recovery}
            exp_annotations:
              summary: 'The next plan of sopron breaks a limit.'
              runbook: docs/runbook.md#pumpplannerrecoveryplan
      - {alertname: PumpPlannerRecoveryPlan, eval_time: 12m, exp_alerts: []}

  - name: prices that stay away for half an hour
    interval: 1m
    input_series:
      - {series: 'pump_planner_plan_stand_in{site="sopron", plan="next", input="tariff"}', values: 1x40 0x5}
      - {series: 'pump_planner_plan_stand_in{site="sopron", plan="next", input="demand"}', values: 0x50}
    alert_rule_test:
      - {alertname: PumpPlannerStandInInputs, eval_time: 20m, exp_alerts: []}
      - alertname: PumpPlannerStandInInputs
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, site: sopron, plan: next, input: tariff}
            exp_annotations:
              summary: 'The next plan of sopron rests on a stand-in for tariff.'
              runbook: docs/runbook.md#pumpplannerstandininputs
      - {alertname: PumpPlannerStandInInputs, eval_time: 42m, exp_alerts: []}

  - name: a drift that no re-plan ends
    interval: 1m
    input_series:
      - {series: 'pump_planner_level_off_plan{site="sopron", reservoir="R0"}', values: 1x20 0x5}
      - {series: 'pump_planner_level_off_plan{site="sopron", reservoir="R1"}', values: 1x2 0x25}
    alert_rule_test:
      - {alertname: PumpPlannerLevelOffPlan, eval_time: 10m, exp_alerts: []}
      - alertname: PumpPlannerLevelOffPlan
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning, site: sopron, reservoir: R0}
            exp_annotations:
              summary: 'R0 at sopron does not follow the plan.'
              runbook: docs/runbook.md#pumpplannerleveloffplan
      - {alertname: PumpPlannerLevelOffPlan, eval_time: 22m, exp_alerts: []}

  - name: a level well under the minimum, but not one that touches it
    interval: 1m
    input_series:
      - {series: 'pump_planner_level_measured_m3{site="sopron", reservoir="R0"}', values: 95x9 40x9 300x5}
      - {series: 'pump_planner_level_min_m3{site="sopron", reservoir="R0"}', values: 100x30}
      - {series: 'pump_planner_level_max_m3{site="sopron", reservoir="R0"}', values: 2000x30}
    alert_rule_test:
      - {alertname: PumpPlannerLevelBelowMinimum, eval_time: 9m, exp_alerts: []}
      - alertname: PumpPlannerLevelBelowMinimum
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: critical, site: sopron, reservoir: R0}
            exp_annotations:
              summary: 'R0 at sopron is below its minimum.'
              runbook: docs/runbook.md#pumpplannerlevelbelowminimum
      - {alertname: PumpPlannerLevelBelowMinimum, eval_time: 21m, exp_alerts: []}

  - name: a broker restart is quiet, and a longer outage is not
    interval: 1m
    input_series:
      - {series: 'pump_planner_mqtt_connected{site="sopron"}', values: 1 0 0 1 1 0x9 1x5}
    alert_rule_test:
      - {alertname: PumpPlannerBrokerUnreachable, eval_time: 2m, exp_alerts: []}
      - {alertname: PumpPlannerBrokerUnreachable, eval_time: 8m, exp_alerts: []}
      - alertname: PumpPlannerBrokerUnreachable
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, site: sopron}
            exp_annotations:
              summary: 'sopron cannot reach its MQTT broker.'
              runbook: docs/runbook.md#pumpplannerbrokerunreachable
      - {alertname: PumpPlannerBrokerUnreachable, eval_time: 16m, exp_alerts: []}

  - name: a plan that stays unacknowledged
    interval: 1m
    input_series:
      - {series: 'pump_planner_mqtt_unacknowledged{site="sopron"}', values: 1x9 0x5}
      - {series: 'pump_planner_mqtt_connected{site="sopron"}', values: 1x15}
    alert_rule_test:
      - {alertname: PumpPlannerPublishFailing, eval_time: 3m, exp_alerts: []}
      - alertname: PumpPlannerPublishFailing
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, site: sopron}
            exp_annotations:
              summary: 'The broker does not take what sopron publishes.'
              runbook: docs/runbook.md#pumpplannerpublishfailing
      - {alertname: PumpPlannerPublishFailing, eval_time: 11m, exp_alerts: []}

  - name: a first denial
    interval: 1m
    input_series:
      - {series: 'pump_planner_mqtt_publish_errors_total{site="sopron", reason="denied"}', values: 0x4 1x30}
    alert_rule_test:
      - {alertname: PumpPlannerPublishFailing, eval_time: 4m, exp_alerts: []}
      - alertname: PumpPlannerPublishFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, site: sopron}
            exp_annotations:
              summary: 'The broker does not take what sopron publishes.'
              runbook: docs/runbook.md#pumpplannerpublishfailing
      - {alertname: PumpPlannerPublishFailing, eval_time: 25m, exp_alerts: []}

  - name: a lost broker is another alert's
    interval: 1m
    input_series:
      - {series: 'pump_planner_mqtt_unacknowledged{site="sopron"}', values: 1x15}
      - {series: 'pump_planner_mqtt_connected{site="sopron"}', values: 0x15}
    alert_rule_test:
      - {alertname: PumpPlannerPublishFailing, eval_time: 10m, exp_alerts: []}

  - name: plans that cannot be read back
    interval: 1m
    input_series:
      - {series: 'pump_planner_mqtt_read_back{site="sopron", setting="default"}', values: 1x4 0x7 1x5}
    alert_rule_test:
      - {alertname: PumpPlannerPlansUnchecked, eval_time: 8m, exp_alerts: []}
      - alertname: PumpPlannerPlansUnchecked
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, site: sopron, setting: default}
            exp_annotations:
              summary: 'sopron cannot check that the broker holds its plans.'
              runbook: docs/runbook.md#pumpplannerplansunchecked
      - {alertname: PumpPlannerPlansUnchecked, eval_time: 15m, exp_alerts: []}

  - name: a full disk
    interval: 1m
    input_series:
      - {series: 'pump_planner_store_healthy{site="sopron"}', values: 1x4 0x5 1x5}
    alert_rule_test:
      - {alertname: PumpPlannerStoreFailing, eval_time: 4m, exp_alerts: []}
      - alertname: PumpPlannerStoreFailing
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, site: sopron}
            exp_annotations:
              summary: 'sopron cannot write its store.'
              runbook: docs/runbook.md#pumpplannerstorefailing
      - {alertname: PumpPlannerStoreFailing, eval_time: 12m, exp_alerts: []}

  - name: until the damaged file is moved away
    interval: 1m
    input_series:
      - {series: 'pump_planner_store_damaged_files{site="sopron"}', values: 0x4 1x5 0x5}
    alert_rule_test:
      - {alertname: PumpPlannerStoreDamaged, eval_time: 4m, exp_alerts: []}
      - alertname: PumpPlannerStoreDamaged
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, site: sopron}
            exp_annotations:
              summary: 'sopron has set a damaged store aside.'
              runbook: docs/runbook.md#pumpplannerstoredamaged
      - {alertname: PumpPlannerStoreDamaged, eval_time: 12m, exp_alerts: []}

  - name: a service that answers scrapes but no longer cycles
    interval: 1m
    input_series:
      - {series: 'pump_planner_last_cycle_timestamp_seconds{site="sopron"}', values: 0+60x10 600x20}
    alert_rule_test:
      - {alertname: PumpPlannerCycleStalled, eval_time: 10m, exp_alerts: []}
      - {alertname: PumpPlannerCycleStalled, eval_time: 18m, exp_alerts: []}
      - alertname: PumpPlannerCycleStalled
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, site: sopron}
            exp_annotations:
              summary: 'The planning cycle of sopron has stopped.'
              runbook: docs/runbook.md#pumpplannercyclestalled

  - name: the very first failure counts
    interval: 1m
    input_series:
      - {series: 'pump_planner_runs_total{site="sopron", outcome="failed"}', values: 0x4 1x40}
      - {series: 'pump_planner_runs_total{site="sopron", outcome="optimal"}', values: 0+1x45}
    alert_rule_test:
      - {alertname: PumpPlannerPlanningFails, eval_time: 4m, exp_alerts: []}
      - alertname: PumpPlannerPlanningFails
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, site: sopron, outcome: failed}
            exp_annotations:
              summary: 'sopron has failed to make a plan.'
              runbook: docs/runbook.md#pumpplannerplanningfails
      - {alertname: PumpPlannerPlanningFails, eval_time: 40m, exp_alerts: []}

  - name: a stream of bad readings, but not a single bad file
    interval: 1m
    input_series:
      - {series: 'pump_planner_input_errors_total{site="sopron", input="levels"}', values: 0+1x45}
      - {series: 'pump_planner_input_errors_total{site="sopron", input="tariff"}', values: 0 1x45}
    alert_rule_test:
      - {alertname: PumpPlannerInputRefused, eval_time: 20m, exp_alerts: []}
      - alertname: PumpPlannerInputRefused
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, site: sopron, input: levels}
            exp_annotations:
              summary: 'sopron keeps refusing its levels input.'
              runbook: docs/runbook.md#pumpplannerinputrefused

  - name: a bad site file that is left in place
    interval: 1m
    input_series:
      - {series: 'pump_planner_last_reload_successful{site="sopron"}', values: 1x4 0x9 1x5}
    alert_rule_test:
      - {alertname: PumpPlannerReloadFailed, eval_time: 7m, exp_alerts: []}
      - alertname: PumpPlannerReloadFailed
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, site: sopron}
            exp_annotations:
              summary: 'The site file of sopron is bad: the next restart will fail.'
              runbook: docs/runbook.md#pumpplannerreloadfailed
      - {alertname: PumpPlannerReloadFailed, eval_time: 16m, exp_alerts: []}

  - name: a re-plan that is a moment late is quiet, and one that does not come is not
    interval: 1m
    input_series:
      - {series: 'pump_planner_replan_overdue{site="sopron"}', values: 0 1 0 0 1x3 0x5}
    alert_rule_test:
      - {alertname: PumpPlannerReplanOverdue, eval_time: 1m, exp_alerts: []}
      - alertname: PumpPlannerReplanOverdue
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, site: sopron}
            exp_annotations:
              summary: 'sopron owes a new plan, and is past its time limit.'
              runbook: docs/runbook.md#pumpplannerreplanoverdue
      - {alertname: PumpPlannerReplanOverdue, eval_time: 8m, exp_alerts: []}

  - name: a reload leaves a commanded outage without its element
    interval: 1m
    input_series:
      - {series: 'pump_planner_commands_not_applied{site="sopron"}', values: 0x4 1x4 0x5}
    alert_rule_test:
      - {alertname: PumpPlannerCommandNotApplied, eval_time: 4m, exp_alerts: []}
      - alertname: PumpPlannerCommandNotApplied
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, site: sopron}
            exp_annotations:
              summary: 'An outage, a force or a limit at sopron no longer fits the site file.'
              runbook: docs/runbook.md#pumpplannercommandnotapplied
      - {alertname: PumpPlannerCommandNotApplied, eval_time: 10m, exp_alerts: []}

  - name: one plan doubts a licence for a while, and later both do for hours
    interval: 1m
    input_series:
      - {series: 'pump_planner_plan_warnings{site="sopron", plan="current", code="volume_at_risk"}', values: 1x29 0x29 1x89 0x9}
      - {series: 'pump_planner_plan_warnings{site="sopron", plan="next", code="volume_at_risk"}', values: 0x59 1x89 0x9}
    alert_rule_test:
      - {alertname: PumpPlannerVolumeAtRisk, eval_time: 70m, exp_alerts: []}
      - alertname: PumpPlannerVolumeAtRisk
        eval_time: 130m
        exp_alerts:
          - exp_labels: {severity: warning, site: sopron}
            exp_annotations:
              summary: 'sopron may not keep a licence or a take-or-pay until its period ends.'
              runbook: docs/runbook.md#pumpplannervolumeatrisk
      - {alertname: PumpPlannerVolumeAtRisk, eval_time: 155m, exp_alerts: []}

  - name: the engine fails once, and later again and again
    interval: 1m
    input_series:
      - {series: 'pump_planner_engine_healthy{site="sopron"}', values: 1x9 0 1x8 0x5 1 0x5 1x15}
    alert_rule_test:
      - {alertname: PumpPlannerEngineFailing, eval_time: 19m, exp_alerts: []}
      - alertname: PumpPlannerEngineFailing
        eval_time: 32m
        exp_alerts:
          - exp_labels: {severity: warning, site: sopron}
            exp_annotations:
              summary: 'EPANET keeps failing at sopron, whose levels are predicted by the plan alone.'
              runbook: docs/runbook.md#pumpplannerenginefailing
      - {alertname: PumpPlannerEngineFailing, eval_time: 45m, exp_alerts: []}
