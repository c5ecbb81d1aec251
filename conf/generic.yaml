# Any site. docs/configuration.md has every key.
listen: 127.0.0.1:8080

sites:
  - name: site
    # Add `workers`, which is how many requests the origin can serve at once.
    backends: [{ url: "http://127.0.0.1:8081" }]
    # Where the application runs, so that it may purge.
    purge_from: [127.0.0.1]
    cache:
      # For pages to which the origin gives no lifetime. An edit that sends no purge waits this long.
      default_ttl: 5m
      # Any unknown cookie bypasses the cache. To narrow that, name the sign-in cookies in `session_cookies`.
    # Keeps pages fresh before anyone asks, with a quarter of one worker.
    warm: { enabled: true }
