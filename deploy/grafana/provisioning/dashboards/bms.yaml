apiVersion: 1
providers:
  - name: bms-gateway
    folder: Batteries
    type: file
    options:
      path: /etc/grafana/bms-dashboards
