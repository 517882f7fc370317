apiVersion: 1
providers:
  - name: tickspill
    type: file
    options: {path: /etc/grafana/dashboards}
