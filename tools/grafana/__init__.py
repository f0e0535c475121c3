"""The dashboards and alerts, as code. `make grafana` writes them to deploy/grafana."""
