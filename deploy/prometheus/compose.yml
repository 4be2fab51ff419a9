# For the Compose stack.
global:
  scrape_interval: 2s
  evaluation_interval: 10s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: lagwise-dispatcher
    static_configs:
      - targets: ["dispatcher:8081"]

  # The dispatcher lists its workers, each with the `backend` label of its own metrics.
  - job_name: lagwise-workers
    http_sd_configs:
      - url: http://dispatcher:8081/targets
        refresh_interval: 5s
