# A simulated train fleet through the whole pipeline:  docker compose -f deploy/compose.yaml up
# Every port is published on loopback only.
name: streamprog

x-streamprog: &streamprog
  build: {context: .., dockerfile: deploy/Dockerfile}
  read_only: true
  cap_drop: [ALL]
  restart: unless-stopped
  environment:
    STREAMPROG_MODEL: /data/model.json
    STREAMPROG_ARCHIVE__PATH: /data/archive
    STREAMPROG_KAFKA__BOOTSTRAP_SERVERS: kafka:19092
    # The simulated readings bear the dates of the simulation, which would make them all look old.
    STREAMPROG_HTTP__SILENT_AFTER: "1e9"
    # Keeps web sites from reading the fleet through a browser. Addresses are always allowed.
    STREAMPROG_HTTP__ALLOWED_HOSTS: '["worker", "refit", "serve"]'
  tmpfs: [/tmp]
  volumes:
    - data:/data
    - ../consumers/train-bearings.toml:/config/fleet.toml:ro
  depends_on:
    kafka: {condition: service_healthy}
    simulate: {condition: service_completed_successfully}

x-probe: &probe
  interval: 15s
  timeout: 10s
  start_period: 3m

services:
  kafka:
    image: apache/kafka:4.2.0
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:29093
      KAFKA_LISTENERS: CONTROLLER://:29093,HOST://:9092,INTERNAL://:19092
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: CONTROLLER:PLAINTEXT,HOST:PLAINTEXT,INTERNAL:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_SHARE_COORDINATOR_STATE_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_SHARE_COORDINATOR_STATE_TOPIC_MIN_ISR: 1
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      <<: *probe
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "127.0.0.1:9092", --list]

  # Writes the simulated readings, and a model fitted on their history, on the first start.
  simulate:
    <<: *streamprog
    entrypoint: [sh, -c, 'test -f /data/model.json || streamprog "$$@"', sh]
    command: [demo, --export, /data]
    restart: "no"
    depends_on: {}

  feed:
    <<: *streamprog
    command:
      - publish
      - /data/history.csv
      - /data/live.csv
      - --config=/config/fleet.toml
      - --order=arrival
      - --rate=300
    restart: "no"

  worker:
    <<: *streamprog
    command: [run, /config/fleet.toml, --port, "9108"]
    deploy: {replicas: 2}
    stop_grace_period: 1m
    healthcheck:
      <<: *probe
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9108/readyz')"]

  refit:
    <<: *streamprog
    command: [refit, /config/fleet.toml]

  serve:
    <<: *streamprog
    command: [serve, /config/fleet.toml, --port, "9308", --simulated]
    ports: ["127.0.0.1:9308:9308"]

  prometheus:
    image: prom/prometheus:v2.53.4
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]

  alertmanager:
    image: prom/alertmanager:v0.27.0
    restart: unless-stopped
    ports: ["127.0.0.1:9093:9093"]
    volumes: ["./alertmanager:/etc/alertmanager:ro", "alertmanager:/alertmanager"]

  grafana:
    image: grafana/grafana:11.6.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/streamprog.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro

volumes:
  data:
  kafka:
  prometheus:
  alertmanager:
