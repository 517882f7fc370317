global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

# To be told of alerts, and not only see them in Prometheus and Grafana:
# alerting:
#   alertmanagers:
#     - static_configs: [{targets: ["127.0.0.1:9093"]}]

scrape_configs:
  # One job is one deployment: a daemon, or all the daemons of a cluster.
  # Give another deployment its own job, with a name that begins "tickspill".
  - job_name: tickspill
    file_sd_configs: [{files: [targets.yml]}]
