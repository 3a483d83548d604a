apiVersion: 1
providers:
  - name: pump-planner
    type: file
    options:
      path: /etc/grafana/dashboards
