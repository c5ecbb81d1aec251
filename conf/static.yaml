# A static site on a slow or distant server, such as an object store. See docs/recipes.md.
listen: 127.0.0.1:8080

sites:
  - name: static
    backends: ["http://127.0.0.1:8081"]
    # The name that the server knows the site by, if not the visitors'.
    # origin_host: bucket.example.com
    cache:
      # Run `foresail purge --all --soft` after each deployment.
      default_ttl: 1h
      # No file depends on a cookie. Take this out if the server guards any with one.
      ignore_cookies: ["*"]
    # Keeps pages fresh before anyone asks, with a quarter of one worker.
    warm: { enabled: true }
    prefetch:
      # Files are cheap to serve, so more guesses are affordable.
      max_origin_load: 4
