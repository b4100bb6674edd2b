# Scrapes a secured Tactus cluster. Put alerts.yml beside it, and list each daemon's http_address.
# For a cluster without credentials, delete scheme and tls_config.
global:
  scrape_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: tactus  # The rules rely on this name.
    scheme: https
    tls_config:
      ca_file: /etc/prometheus/tactus-read-only.pem
      cert_file: /etc/prometheus/tactus-read-only.pem
      key_file: /etc/prometheus/tactus-read-only.pem
    static_configs:
      - labels:
          cluster: main  # Tells clusters apart; give each its own entry.
        targets:
          - 198.51.100.1:7460  # The coordinator.
          - 198.51.100.1:7461
          - 198.51.100.2:7461
          - 198.51.100.3:7461
