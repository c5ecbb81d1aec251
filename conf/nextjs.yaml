# Next.js. docs/recipes.md says what it needs on its own side.
listen: 127.0.0.1:8080

sites:
  - name: nextjs
    # Add `workers`, which is how many pages it should render at once.
    backends: [{ url: "http://127.0.0.1:8081" }]
    # Where the application runs, so that it may purge.
    purge_from: [127.0.0.1]
    cache:
      # Next.js gives a static page a year. An edit that sends no purge waits this long instead.
      max_ttl: 10m
      # Any unknown cookie bypasses the cache. To narrow that, name your own in `session_cookies`.
    # Keeps pages fresh before anyone asks, with a quarter of one worker.
    warm: { enabled: true }
    # Its router prefetches links itself, and never opens a page that the browser fetched on a hint.
    hints: { enabled: false }
    rules:
      # These files change their names when they change.
      - path: "*/_next/static/*"
        cache: { max_ttl: 365d }
