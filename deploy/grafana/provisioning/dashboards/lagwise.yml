apiVersion: 1
providers:
  - name: Lagwise
    type: file
    options:
      path: /etc/grafana/dashboards
