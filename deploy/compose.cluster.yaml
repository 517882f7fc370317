# Three daemons that share the work, each with a store of its own:
#   docker compose -f deploy/compose.yaml -f deploy/compose.cluster.yaml up --build
x-daemon: &daemon
  build: {context: .., dockerfile: deploy/Dockerfile}
  restart: unless-stopped
  depends_on:
    create-topic: {condition: service_completed_successfully}
  environment: &environment
    TICKSPILL_CONFIG: /etc/tickspill/cluster.toml
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 1m

services:
  tickspill:
    environment: *environment

  tickspill-2:
    <<: *daemon
    ports: ["127.0.0.1:9465:9464"]
    volumes: ["tickspill-2:/data", "./compose:/etc/tickspill:ro"]

  tickspill-3:
    <<: *daemon
    ports: ["127.0.0.1:9466:9464"]
    volumes: ["tickspill-3:/data", "./compose:/etc/tickspill:ro"]

  prometheus:
    volumes: ["./compose/cluster-targets.yml:/etc/prometheus/targets.yml:ro"]

volumes:
  tickspill-2:
  tickspill-3:
