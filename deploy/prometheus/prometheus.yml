scrape_configs:
  - job_name: orthoplex
    scrape_interval: 15s
    authorization:
      credentials_file: /tmp/read-key
    static_configs:
      - targets: ["orthoplex:7420"]
