# For the Prometheus Operator. `make prometheus-rule` copies the spec from prometheus/rules.yml.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: streamprog
  # kube-prometheus-stack takes only what bears the name of its Helm release.
  labels: {release: kube-prometheus-stack}
spec:
  groups:
    - name: streamprog-units
      rules:
        # What is wrong with each unit, whichever worker says so. While some partition of a fleet has
        # no owner, the last known conditions are carried forward (for a day at most), so a unit that
        # moves neither resolves nor pages twice. It is one expression so that ownership and
        # conditions come from the same scrapes. If your scrape config adds other labels that differ
        # between workers, add them to `without`.
        - record: streamprog:unit_condition
          expr: |
            max without (instance, job, pod, status) (
                label_replace(streamprog_unit_alert, "condition", "rule", "", "")
              or
                label_replace(streamprog_unit_status{status="failed"}, "condition", "failed", "", "")
              or
                label_replace(streamprog_unit_silent, "condition", "silent", "", "")
              or
                label_replace(
                  (0.5 < streamprog_unit_failure_probability) ^ 0
                    and on (namespace, fleet) streamprog_alert_rules == 0
                    and on (namespace, fleet) streamprog_horizon
                    unless on (namespace, fleet, unit) streamprog_unit_status{status="failed"},
                  "condition", "likely", "", ""
                )
            )
            or (
              streamprog:unit_condition
                and on (namespace, fleet) max_over_time(streamprog_partitions[1d])
                unless on (namespace, fleet) (
                  count by (namespace, fleet) (max by (namespace, fleet, partition) (streamprog_partition_owned))
                    >= max by (namespace, fleet) (streamprog_partitions)
                )
            )

        - alert: StreamprogUnitAlert
          expr: max without (condition) (streamprog:unit_condition{condition="rule"})
          annotations:
            summary: "{{ $labels.unit }} ({{ $labels.fleet }}): {{ $labels.rule }}"
            runbook: Open the unit on the fleet page, plan the work, and send `replaced` when it is done.

        - alert: StreamprogLowRul
          expr: max without (condition) (streamprog:unit_condition{condition="likely"})
          for: 5m
          keep_firing_for: 1h
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.unit }} ({{ $labels.fleet }}) will probably fail within the horizon"
            runbook: Plan the work. Rules under [[alerts]] in the config take this one's place.

        - alert: StreamprogUnitFailed
          expr: max without (condition) (streamprog:unit_condition{condition="failed"})
          labels:
            severity: critical
          annotations:
            summary: "{{ $labels.unit }} ({{ $labels.fleet }}) has failed"
            runbook: Take it out of service and send `replaced`, or `cleared` if the sensor was wrong.

        - alert: StreamprogSensorSilent
          expr: max without (condition) (streamprog:unit_condition{condition="silent"})
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.unit }} ({{ $labels.fleet }}) has stopped sending readings"
            runbook: Its estimate is frozen. Check the sensor and its link, or send `retired`.

    - name: streamprog-pipeline
      rules:
        - alert: StreamprogWorkerDown
          expr: up{job=~"streamprog.*"} == 0
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.job }} at {{ $labels.instance }} cannot be scraped"
            runbook: Read the last lines of its log and start it again. Other workers carry its units.

        # Service discovery forgets a dead worker, so `up` alone would miss the loss of them all.
        - alert: StreamprogFleetUnwatched
          expr: |
            max by (namespace, fleet) (max_over_time(streamprog_partitions[1d]))
              unless (
                count by (namespace, fleet) (max by (namespace, fleet, partition) (streamprog_partition_owned))
                  >= max by (namespace, fleet) (streamprog_partitions)
              )
          for: 5m
          labels:
            severity: critical
          annotations:
            summary: "Some units of {{ $labels.fleet }} have no worker"
            runbook: No new alert can fire for them. Start a worker, or read why it is not ready.

        - alert: StreamprogLagging
          expr: sum by (namespace, fleet) (max by (namespace, fleet, partition) (streamprog_lag_messages)) > 10000
          for: 10m
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.fleet }} is {{ $value | humanize }} messages behind"
            runbook: Estimates are stale. Add workers, up to one a partition, and check the broker.

        # The second arm catches a counter's first value, which `increase` cannot see.
        - alert: StreamprogMessagesRejected
          expr: |
            count by (namespace, fleet) (
                increase(streamprog_messages_rejected_total[15m]) > 0
              or
                streamprog_messages_rejected_total > 0
                  unless last_over_time(streamprog_messages_rejected_total[1h] offset 15m)
            )
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.fleet }} is rejecting messages"
            runbook: Read the reasons in the rejected topic, and mend the producer or the mapping.

        - alert: StreamprogMessagesMisrouted
          expr: |
            count by (namespace, fleet) (
                increase(streamprog_messages_misrouted_total[15m]) > 0
              or
                streamprog_messages_misrouted_total > 0
                  unless last_over_time(streamprog_messages_misrouted_total[1h] offset 15m)
            )
          labels:
            severity: warning
          annotations:
            summary: "Units of {{ $labels.fleet }} arrive with no key or on several partitions"
            runbook: Key every message by its unit, and give all producers the murmur2 partitioner.

        - alert: StreamprogUnitAlertsOmitted
          expr: sum by (namespace, fleet) (streamprog_units_alerting_omitted) > 0
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: "{{ $value | humanize }} units of {{ $labels.fleet }} have alerts that Prometheus cannot see"
            runbook: Find them on the fleet page, or raise max_alerting_units under [http].

    # Each task says when it last advanced, or knew that it had nothing to do. These rules take the
    # latest word of any process, so neither a restart nor a move to another worker hides a stall.
    - name: streamprog-progress
      rules:
        - alert: StreamprogStalled
          expr: |
            time() - max by (namespace, fleet, task, partition) (
              max_over_time(streamprog_progress_timestamp_seconds{task=~"worker|readings"}[1h])
            ) > 300
          for: 5m
          labels:
            severity: critical
          annotations:
            summary: "{{ $labels.fleet }} takes no readings{{ with $labels.partition }} on partition {{ . }}{{ end }}"
            # Looked up, since as a label each new wording would resolve the alert and page again.
            cause: &cause >-
              {{ range printf "topk(1, last_over_time(streamprog_stall_timestamp_seconds{namespace=%q, fleet=%q, task=%q, partition=%q}[1h]))"
              $labels.namespace $labels.fleet $labels.task $labels.partition | query }}{{ .Labels.cause }}{{ else }}no
              process has said why, so it may have been killed{{ end }}
            runbook: No new alert can fire for these units. Mend the cause, and the worker carries on.

        - alert: StreamprogSourcesStalled
          expr: |
            time() - max by (namespace, fleet, task, partition) (
              max_over_time(streamprog_progress_timestamp_seconds{task="sources"}[1h])
            ) > 300
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.fleet }} takes nothing from its [[sources]]"
            cause: *cause
            runbook: Work orders and other events wait in their topics. Mend the cause.

        - alert: StreamprogArchiveStalled
          expr: |
            time() - max by (namespace, fleet, task, partition) (
              max_over_time(streamprog_progress_timestamp_seconds{task="archive"}[3h])
            ) > 300
          for: 1h
          labels:
            severity: warning
          annotations:
            summary: "Partition {{ $labels.partition }} of {{ $labels.fleet }} has archived nothing for an hour"
            cause: *cause
            runbook: Mend the storage before Kafka's retention runs out.

        - alert: StreamprogDeletionStalled
          expr: |
            time() - max by (namespace, fleet, task, partition) (
              max_over_time(streamprog_progress_timestamp_seconds{task="deletion"}[3h])
            ) > 300
          for: 1h
          labels:
            severity: warning
          annotations:
            summary: "Deletions from the archive of {{ $labels.fleet }}, partition {{ $labels.partition }}, have been stuck for an hour"
            cause: *cause
            runbook: Expired lives and forgotten units stay in the archive. Mend the cause.

        - alert: StreamprogRebuildStalled
          expr: |
            time() - max by (namespace, fleet, task, partition) (
              max_over_time(streamprog_progress_timestamp_seconds{task="rebuild"}[3h])
            ) > 300
          for: 1h
          labels:
            severity: warning
          annotations:
            summary: "Partition {{ $labels.partition }} of {{ $labels.fleet }} has awaited a rebuild for an hour"
            cause: *cause
            runbook: Late events, imports and a new model wait for it. Mend the cause.

        - alert: StreamprogRefitStalled
          expr: |
            time() - max by (namespace, fleet, task) (
              max_over_time(streamprog_progress_timestamp_seconds{task=~".*_refit"}[3h])
            ) > 300
          for: 1h
          labels:
            severity: warning
          annotations:
            summary: "The {{ $labels.task }} of {{ $labels.fleet }} has been stuck or failing for an hour"
            cause: *cause
            runbook: Mend the cause, then try `streamprog refit CONFIG --once`.

        # The second arm catches a failure before the first scrape, which `increase` cannot see.
        - alert: StreamprogRefitFailed
          expr: |
            count by (namespace, fleet, kind) (
                increase(streamprog_refits_total{outcome="failed"}[1h]) > 0
              or
                streamprog_refits_total{outcome="failed"} > 0
                  unless last_over_time(streamprog_refits_total{outcome="failed"}[1h] offset 1h)
            )
          labels:
            severity: warning
          annotations:
            summary: "A {{ $labels.kind }} refit of {{ $labels.fleet }} has failed"
            runbook: Read the refit job's log, then try `streamprog refit CONFIG --once`.

        - alert: StreamprogBrokerUnreachable
          expr: streamprog_broker_up == 0
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.instance }} ({{ $labels.fleet }}) cannot work with Kafka"
            runbook: Its log gives the broker's words. Check the brokers, the network and [kafka].

        - alert: StreamprogWorkerRestarting
          expr: increase(streamprog_restarts_total[10m]) > 2
          for: 15m
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.instance }} ({{ $labels.fleet }}) keeps going back to its last commit"
            runbook: Nothing is lost, but each time it restores its states. Its log says why.

    - name: streamprog-model
      rules:
        - alert: StreamprogModelStale
          expr: |
            time() - max by (namespace, fleet) (max_over_time(streamprog_last_refit_timestamp_seconds[7d]))
              > 3 * max by (namespace, fleet) (max_over_time(streamprog_refit_interval_seconds[7d]))
          for: 15m
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.fleet }} has missed three refits"
            runbook: Read the refit job's log, then try `streamprog refit CONFIG --once`.

        - alert: StreamprogModelDrifting
          expr: max by (namespace, fleet) (streamprog_model_drifting) == 1
          for: 1h
          keep_firing_for: 10m
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.fleet }} no longer behaves as its model predicts"
            runbook: See in `streamprog models list CONFIG` why no refit has been promoted.

        - alert: StreamprogIntervalsTooNarrow
          expr: |
            sum by (namespace, fleet) (streamprog_calibration_coverage_ratio * streamprog_calibration_failures)
              / (sum by (namespace, fleet) (streamprog_calibration_failures) >= 20)
              < 0.75
          for: 1h
          labels:
            severity: warning
          annotations:
            summary: "The 90 % intervals of {{ $labels.fleet }} miss too many failures"
            runbook: Leave more margin for now, and backtest a new fit on the recent failures.
