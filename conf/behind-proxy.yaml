# Behind nginx, Caddy, HAProxy or a load balancer that ends TLS. See docs/recipes.md.
listen: 127.0.0.1:8080

# The proxy in front. Without this, all visitors look like one, and every request like plain HTTP.
trusted_proxies: [127.0.0.1]

# Longer than the proxy in front keeps idle connections, so that it is the one to close them.
limits: { idle_timeout: 2m }

sites:
  - name: main
    backends: ["http://127.0.0.1:8081"]
    cache:
      default_ttl: 5m
    # Keeps pages fresh before anyone asks, with a quarter of one worker.
    warm: { enabled: true }
