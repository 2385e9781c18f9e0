route:
  receiver: platform
  group_by: [alertname, namespace, fleet]
  group_wait: 30s
  group_interval: 5m
  repeat_interval: 12h
  routes:
    # A gateway's outage silences many sensors at once: that is one message, not one a unit.
    - receiver: platform
      matchers: ['alertname = "StreamprogSensorSilent"']

    # One message a unit. To route by a unit's labels, put a route like this one above it, with a
    # further matcher such as 'depot = "north"'.
    - receiver: maintenance
      matchers: ['unit != ""']
      group_by: [namespace, fleet, unit]
      # Work is planned over days. Alertmanager's log of what it has sent lasts five.
      repeat_interval: 4d

inhibit_rules:
  # What a unit's critical alert says makes its warnings redundant.
  - source_matchers: ['severity = "critical"', 'unit != ""']
    target_matchers: ['severity != "critical"']
    equal: [namespace, fleet, unit]

  # Sensors only look silent while their readings wait in the topic.
  - source_matchers: ['alertname =~ "StreamprogLagging|StreamprogFleetUnwatched|StreamprogStalled"']
    target_matchers: ['alertname = "StreamprogSensorSilent"']
    equal: [namespace, fleet]

  # A partition that takes no readings can neither archive nor rebuild them.
  - source_matchers: ['alertname = "StreamprogStalled"']
    target_matchers: ['alertname =~ "Streamprog(Sources|Archive|Rebuild)Stalled"']
    equal: [namespace, fleet, partition]

# These receivers notify nobody until you give them a destination, for instance:
#   webhook_configs: [{url: "https://planning.example/hooks/streamprog", send_resolved: true}]
receivers:
  - name: maintenance
  - name: platform
