# promtool test rules deploy/prometheus/rules.test.yml
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: a unit alert holds while its worker is replaced, and resolves with the rule
    interval: 1m
    input_series:
      - series: streamprog_partitions{fleet="f", instance="one"}
        values: 2x9 stale
      - series: streamprog_partition_owned{fleet="f", partition="0", instance="one"}
        values: 1x9 stale
      - series: streamprog_unit_alert{fleet="f", unit="a", depot="north", rule="soon", severity="warning", instance="one"}
        values: 1x9 stale
      - series: streamprog_partitions{fleet="f", instance="two"}
        values: 2x40
      - series: streamprog_partition_owned{fleet="f", partition="1", instance="two"}
        values: 1x40
      - series: streamprog_partition_owned{fleet="f", partition="0", instance="two"}
        values: _x20 1x20
      - series: streamprog_unit_alert{fleet="f", unit="a", depot="north", rule="soon", severity="warning", instance="two"}
        values: _x20 1x9 stale
    alert_rule_test:
      - eval_time: 19m
        alertname: StreamprogUnitAlert
        exp_alerts:
          - exp_labels: {fleet: f, unit: a, depot: north, rule: soon, severity: warning}
            exp_annotations:
              summary: "a (f): soon"
              runbook: Open the unit on the fleet page, plan the work, and send `replaced` when it is done.
      - {eval_time: 30m, alertname: StreamprogUnitAlert, exp_alerts: []}
      - {eval_time: 12m, alertname: StreamprogFleetUnwatched, exp_alerts: []}
      - eval_time: 19m
        alertname: StreamprogFleetUnwatched
        exp_alerts:
          - exp_labels: {fleet: f, severity: critical}
            exp_annotations:
              summary: Some units of f have no worker
              runbook: No new alert can fire for them. Start a worker, or read why it is not ready.
      - {eval_time: 20m, alertname: StreamprogFleetUnwatched, exp_alerts: []}
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertname="StreamprogUnitAlert"}[1h])
        eval_time: 40m
        exp_samples:
          - labels: '{alertname="StreamprogUnitAlert", alertstate="firing", fleet="f", unit="a", depot="north", rule="soon", severity="warning"}'
            value: 30

  - name: a failure outlasts the loss of every worker, for a day
    interval: 1m
    input_series:
      - series: streamprog_partitions{fleet="f", instance="one"}
        values: 1x4 stale
      - series: streamprog_partition_owned{fleet="f", partition="0", instance="one"}
        values: 1x4 stale
      - series: streamprog_unit_status{fleet="f", unit="a", status="failed", instance="one"}
        values: 1x4 stale
      - series: streamprog_unit_status{fleet="f", unit="b", status="degrading", instance="one"}
        values: 1x4 stale
    alert_rule_test:
      - eval_time: 23h
        alertname: StreamprogUnitFailed
        exp_alerts:
          - exp_labels: {fleet: f, unit: a, severity: critical}
            exp_annotations:
              summary: a (f) has failed
              runbook: Take it out of service and send `replaced`, or `cleared` if the sensor was wrong.
      - {eval_time: 25h, alertname: StreamprogUnitFailed, exp_alerts: []}

  - name: low RUL stands in only for a fleet with a horizon and no rules, and not for a failed unit
    interval: 1m
    input_series:
      - {series: 'streamprog_alert_rules{fleet="bare"}', values: 0x20}
      - {series: 'streamprog_horizon{fleet="bare"}', values: 100x20}
      - {series: 'streamprog_alert_rules{fleet="ruled"}', values: 2x20}
      - {series: 'streamprog_horizon{fleet="ruled"}', values: 100x20}
      - {series: 'streamprog_alert_rules{fleet="endless"}', values: 0x20}
      - {series: 'streamprog_unit_failure_probability{fleet="endless", unit="new"}', values: 1x20}
      - {series: 'streamprog_unit_failure_probability{fleet="bare", unit="worn"}', values: 0.8x20}
      - {series: 'streamprog_unit_failure_probability{fleet="bare", unit="new"}', values: 0.1x20}
      - {series: 'streamprog_unit_failure_probability{fleet="bare", unit="dead"}', values: 1x20}
      - {series: 'streamprog_unit_status{fleet="bare", unit="dead", status="failed"}', values: 1x20}
      - {series: 'streamprog_unit_failure_probability{fleet="ruled", unit="worn"}', values: 0.8x20}
    alert_rule_test:
      - eval_time: 10m
        alertname: StreamprogLowRul
        exp_alerts:
          - exp_labels: {fleet: bare, unit: worn, severity: warning}
            exp_annotations:
              summary: worn (bare) will probably fail within the horizon
              runbook: Plan the work. Rules under [[alerts]] in the config take this one's place.

  - name: a sensor that stays silent is reported, and one that comes back is not
    interval: 1m
    input_series:
      - {series: 'streamprog_unit_silent{fleet="f", unit="dead"}', values: 1x20}
      - {series: 'streamprog_unit_silent{fleet="f", unit="back"}', values: 1x2 stale}
    alert_rule_test:
      - eval_time: 6m
        alertname: StreamprogSensorSilent
        exp_alerts:
          - exp_labels: {fleet: f, unit: dead, severity: warning}
            exp_annotations:
              summary: dead (f) has stopped sending readings
              runbook: Its estimate is frozen. Check the sensor and its link, or send `retired`.

  - name: a worker that stays down is reported, and a restart is not
    interval: 1m
    input_series:
      - {series: 'up{job="streamprog-worker", instance="gone"}', values: 0x10}
      - {series: 'up{job="streamprog-worker", instance="restarted"}', values: 1x3 0x3 1x3}
      - {series: 'up{job="other", instance="gone"}', values: 0x10}
    alert_rule_test:
      - eval_time: 7m
        alertname: StreamprogWorkerDown
        exp_alerts:
          - exp_labels: {job: streamprog-worker, instance: gone, severity: warning}
            exp_annotations:
              summary: streamprog-worker at gone cannot be scraped
              runbook: Read the last lines of its log and start it again. Other workers carry its units.

  - name: lag adds up over partitions, each counted once
    interval: 1m
    input_series:
      - {series: 'streamprog_lag_messages{fleet="f", partition="0", instance="one"}', values: 6000x20}
      - {series: 'streamprog_lag_messages{fleet="f", partition="0", instance="two"}', values: 6000x20}
      - {series: 'streamprog_lag_messages{fleet="f", partition="1", instance="two"}', values: 6000x20}
      - {series: 'streamprog_lag_messages{fleet="quick", partition="0"}', values: 9000x20}
    alert_rule_test:
      - eval_time: 11m
        alertname: StreamprogLagging
        exp_alerts:
          - exp_labels: {fleet: f, severity: warning}
            exp_annotations:
              summary: f is 12k messages behind
              runbook: Estimates are stale. Add workers, up to one a partition, and check the broker.

  - name: the very first bad message is noticed, and so is a later one
    interval: 1m
    input_series:
      - {series: 'streamprog_messages_rejected_total{fleet="f", reason="json"}', values: _x5 1x40 2x20}
      - {series: 'streamprog_messages_misrouted_total{fleet="f"}', values: 0x4 1x60}
    alert_rule_test:
      - eval_time: 6m
        alertname: StreamprogMessagesRejected
        exp_alerts: &rejecting
          - exp_labels: {fleet: f, severity: warning}
            exp_annotations:
              summary: f is rejecting messages
              runbook: Read the reasons in the rejected topic, and mend the producer or the mapping.
      - {eval_time: 30m, alertname: StreamprogMessagesRejected, exp_alerts: []}
      - {eval_time: 50m, alertname: StreamprogMessagesRejected, exp_alerts: *rejecting}
      - eval_time: 6m
        alertname: StreamprogMessagesMisrouted
        exp_alerts:
          - exp_labels: {fleet: f, severity: warning}
            exp_annotations:
              summary: Units of f arrive with no key or on several partitions
              runbook: Key every message by its unit, and give all producers the murmur2 partitioner.
      - {eval_time: 30m, alertname: StreamprogMessagesMisrouted, exp_alerts: []}

  - name: one partition's stall is reported with its cause, though its worker serves another
    interval: 1m
    input_series:
      - {series: 'streamprog_progress_timestamp_seconds{fleet="f", task="readings", partition="0", instance="one"}', values: 60x4 stale}
      - {series: 'streamprog_progress_timestamp_seconds{fleet="f", task="readings", partition="0", instance="two"}', values: _x5 0x70}
      - {series: 'streamprog_stall_timestamp_seconds{fleet="f", task="readings", partition="0", instance="one", cause="earlier"}', values: 70x4 stale}
      - {series: 'streamprog_stall_timestamp_seconds{fleet="f", task="readings", partition="0", instance="two", cause="a bad record"}', values: _x5 300x70}
      - {series: 'streamprog_progress_timestamp_seconds{fleet="f", task="readings", partition="1", instance="one"}', values: 0+60x4 stale}
      - {series: 'streamprog_progress_timestamp_seconds{fleet="f", task="readings", partition="1", instance="two"}', values: _x5 300+60x70}
      - {series: 'streamprog_progress_timestamp_seconds{fleet="f", task="archive", partition="0"}', values: 0x70}
      - {series: 'streamprog_stall_timestamp_seconds{fleet="f", task="archive", partition="0", cause="disk full"}', values: 0x70}
      - {series: 'streamprog_progress_timestamp_seconds{fleet="f", task="deletion", partition="1"}', values: 0x70}
      - {series: 'streamprog_stall_timestamp_seconds{fleet="f", task="deletion", partition="1", cause="access denied"}', values: 0x70}
      - {series: 'streamprog_progress_timestamp_seconds{fleet="f", task="archive", partition="1"}', values: 0+60x70}
      - {series: 'streamprog_progress_timestamp_seconds{fleet="f", task="rebuild", partition="1"}', values: 0x70}
      - {series: 'streamprog_progress_timestamp_seconds{fleet="f", task="sources", partition="0"}', values: 0x70}
      - {series: 'streamprog_stall_timestamp_seconds{fleet="f", task="sources", partition="0", cause="no registry"}', values: 0x70}
    alert_rule_test:
      - eval_time: 13m
        alertname: StreamprogSourcesStalled
        exp_alerts:
          - exp_labels: {fleet: f, task: sources, partition: "0", severity: warning}
            exp_annotations:
              summary: f takes nothing from its [[sources]]
              cause: no registry
              runbook: Work orders and other events wait in their topics. Mend the cause.
      - {eval_time: 10m, alertname: StreamprogStalled, exp_alerts: []}
      - eval_time: 13m
        alertname: StreamprogStalled
        exp_alerts:
          - exp_labels: {fleet: f, task: readings, partition: "0", severity: critical}
            exp_annotations:
              summary: f takes no readings on partition 0
              cause: a bad record
              runbook: No new alert can fire for these units. Mend the cause, and the worker carries on.
      - eval_time: 67m
        alertname: StreamprogArchiveStalled
        exp_alerts:
          - exp_labels: {fleet: f, task: archive, partition: "0", severity: warning}
            exp_annotations:
              summary: Partition 0 of f has archived nothing for an hour
              cause: disk full
              runbook: Mend the storage before Kafka's retention runs out.
      - eval_time: 67m
        alertname: StreamprogDeletionStalled
        exp_alerts:
          - exp_labels: {fleet: f, task: deletion, partition: "1", severity: warning}
            exp_annotations:
              summary: Deletions from the archive of f, partition 1, have been stuck for an hour
              cause: access denied
              runbook: Expired lives and forgotten units stay in the archive. Mend the cause.
      - eval_time: 67m
        alertname: StreamprogRebuildStalled
        exp_alerts:
          - exp_labels: {fleet: f, task: rebuild, partition: "1", severity: warning}
            exp_annotations:
              summary: Partition 1 of f has awaited a rebuild for an hour
              cause: no process has said why, so it may have been killed
              runbook: Late events, imports and a new model wait for it. Mend the cause.

  - name: quick refits do not hide failing full ones, even from the first
    interval: 1m
    input_series:
      - {series: 'streamprog_refits_total{fleet="f", kind="full", outcome="failed"}', values: 1x70}
      - {series: 'streamprog_refits_total{fleet="f", kind="quick", outcome="failed"}', values: 0x70}
      - {series: 'streamprog_progress_timestamp_seconds{fleet="f", task="quick_refit"}', values: 0+60x70}
      - {series: 'streamprog_progress_timestamp_seconds{fleet="f", task="full_refit"}', values: 0x70}
      - {series: 'streamprog_stall_timestamp_seconds{fleet="f", task="full_refit", cause="no archive"}', values: 0x70}
    alert_rule_test:
      - eval_time: 1m
        alertname: StreamprogRefitFailed
        exp_alerts:
          - exp_labels: {fleet: f, kind: full, severity: warning}
            exp_annotations:
              summary: A full refit of f has failed
              runbook: Read the refit job's log, then try `streamprog refit CONFIG --once`.
      - eval_time: 67m
        alertname: StreamprogRefitStalled
        exp_alerts:
          - exp_labels: {fleet: f, task: full_refit, severity: warning}
            exp_annotations:
              summary: The full_refit of f has been stuck or failing for an hour
              cause: no archive
              runbook: Mend the cause, then try `streamprog refit CONFIG --once`.

  - name: a worker that never reaches Kafka is reported, and one short outage is not
    interval: 1m
    input_series:
      - {series: 'streamprog_broker_up{fleet="f", instance="never"}', values: 0x30}
      - {series: 'streamprog_restarts_total{fleet="f", instance="never"}', values: 0+4x30}
      - {series: 'streamprog_broker_up{fleet="f", instance="once"}', values: 0x2 1x28}
      - {series: 'streamprog_restarts_total{fleet="f", instance="once"}', values: 0+4x2 8x28}
    alert_rule_test:
      - eval_time: 6m
        alertname: StreamprogBrokerUnreachable
        exp_alerts:
          - exp_labels: {fleet: f, instance: never, severity: warning}
            exp_annotations:
              summary: never (f) cannot work with Kafka
              runbook: Its log gives the broker's words. Check the brokers, the network and [kafka].
      - eval_time: 17m
        alertname: StreamprogWorkerRestarting
        exp_alerts:
          - exp_labels: {fleet: f, instance: never, severity: warning}
            exp_annotations:
              summary: never (f) keeps going back to its last commit
              runbook: Nothing is lost, but each time it restores its states. Its log says why.

  - name: a staging fleet of the same name hides nothing, and nor does the cap
    interval: 1m
    input_series:
      - {series: 'streamprog_partitions{namespace="production", fleet="f"}', values: 1x2 stale}
      - {series: 'streamprog_partitions{namespace="staging", fleet="f"}', values: 1x20}
      - {series: 'streamprog_partition_owned{namespace="staging", fleet="f", partition="0"}', values: 1x20}
      - {series: 'streamprog_units_alerting_omitted{namespace="staging", fleet="f"}', values: 7x20}
    alert_rule_test:
      - eval_time: 10m
        alertname: StreamprogFleetUnwatched
        exp_alerts:
          - exp_labels: {namespace: production, fleet: f, severity: critical}
            exp_annotations:
              summary: Some units of f have no worker
              runbook: No new alert can fire for them. Start a worker, or read why it is not ready.
      - eval_time: 10m
        alertname: StreamprogUnitAlertsOmitted
        exp_alerts:
          - exp_labels: {namespace: staging, fleet: f, severity: warning}
            exp_annotations:
              summary: 7 units of f have alerts that Prometheus cannot see
              runbook: Find them on the fleet page, or raise max_alerting_units under [http].

  - name: a model goes stale even after the refit job has vanished
    interval: 1m
    input_series:
      - {series: 'streamprog_last_refit_timestamp_seconds{fleet="f"}', values: 0x4 stale}
      - {series: 'streamprog_refit_interval_seconds{fleet="f"}', values: 600x4 stale}
    alert_rule_test:
      - {eval_time: 40m, alertname: StreamprogModelStale, exp_alerts: []}
      - eval_time: 50m
        alertname: StreamprogModelStale
        exp_alerts:
          - exp_labels: {fleet: f, severity: warning}
            exp_annotations:
              summary: f has missed three refits
              runbook: Read the refit job's log, then try `streamprog refit CONFIG --once`.

  - name: drift that no refit mends, and poor coverage on enough failures, are reported
    interval: 1m
    input_series:
      - {series: 'streamprog_model_drifting{fleet="f"}', values: 1x70}
      - {series: 'streamprog_model_drifting{fleet="mended"}', values: 1x20 0x50}
      - {series: 'streamprog_calibration_coverage_ratio{fleet="f", instance="one"}', values: 0.6x70}
      - {series: 'streamprog_calibration_failures{fleet="f", instance="one"}', values: 15x70}
      - {series: 'streamprog_calibration_coverage_ratio{fleet="f", instance="two"}', values: 0.9x70}
      - {series: 'streamprog_calibration_failures{fleet="f", instance="two"}', values: 10x70}
      - {series: 'streamprog_calibration_coverage_ratio{fleet="young"}', values: 0.5x70}
      - {series: 'streamprog_calibration_failures{fleet="young"}', values: 2x70}
    alert_rule_test:
      - eval_time: 65m
        alertname: StreamprogModelDrifting
        exp_alerts:
          - exp_labels: {fleet: f, severity: warning}
            exp_annotations:
              summary: f no longer behaves as its model predicts
              runbook: See in `streamprog models list CONFIG` why no refit has been promoted.
      - eval_time: 65m
        alertname: StreamprogIntervalsTooNarrow
        exp_alerts:
          - exp_labels: {fleet: f, severity: warning}
            exp_annotations:
              summary: The 90 % intervals of f miss too many failures
              runbook: Leave more margin for now, and backtest a new fit on the recent failures.
