global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts rely on this job name. List one target for each site.
  - job_name: pump-planner
    static_configs:
      - targets: ["planner:9815"]
