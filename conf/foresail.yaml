# Check this file with `foresail check --config FILE`, and start it with `foresail run --config FILE`.
# Only `sites[].backends` is required. docs/configuration.md describes every key.

# One address or a list. 0.0.0.0:80 takes visitors from other machines.
listen: 127.0.0.1:8080
# For HTTPS, a listener is { address: "0.0.0.0:443", acme: true }, with certificates for the sites' `hosts`
# from Let's Encrypt. For your own, write tls: { cert: chain.pem, key: key.pem } instead. See docs/https.md.

# Serves /metrics and /healthz, and takes purges and reloads.
admin:
  listen: 127.0.0.1:9780
  # Required unless the address is a loopback one. Paths are relative to this file.
  # token_file: admin.token

# Request threads; one for each core by default.
# threads: 2

# Load balancers in front of Foresail, whose X-Forwarded-* headers are believed.
# trusted_proxies: [10.0.0.0/8, 192.0.2.7]

# Standard output, or a path such as /var/log/foresail/access.log.
# access_log: "-"

# Where what has been learned is saved. By default ~/.local/state/foresail, or /var/lib/foresail as a service.
# state_dir: /var/lib/foresail

# limits: { connections: 10000, header_timeout: 15s, idle_timeout: 60s }

# How long requests in flight may take to finish after Ctrl-C or SIGTERM.
shutdown_timeout: 30s

# In memory, for all sites together.
cache:
  size: 256MiB
  # Larger responses pass through and are not stored.
  # max_object_size: 16MiB
  # The share of `size` that unused prefetches may take.
  waiting_room: 0.25
  # A second tier, which outlives restarts. The Debian package provides this directory. See docs/disk.md.
  # disk: { path: /var/cache/foresail, size: 10GiB }

# With several nodes: the Redis through which they act as one. See docs/fleet.md.
# fleet: { redis: "redis://127.0.0.1:6379" }

sites:
  - name: main
    # Without `hosts`, the site serves any host.
    # hosts: [example.com, "*.example.com"]

    backends:
      - http://127.0.0.1:3000
      # `workers` is how many requests a backend serves at once, which shows when it has time to spare.
      # - { url: "http://127.0.0.1:3001", workers: 8 }

    # Without this, health is judged from live traffic.
    # health_check: { path: /, interval: 5s }

    # redirect_to_https: true

    # Who may send PURGE and BAN requests, such as a CMS.
    # purge_from: [127.0.0.1]

    # headers:
    #   response: { set: { X-Content-Type-Options: nosniff }, remove: [X-Powered-By] }

    timeouts: { connect: 5s, read: 60s, write: 60s }

    cache:
      enabled: true
      # The lifetime of responses to which the origin gives none. Many origins need this.
      # default_ttl: 5m
      # How long an expired copy is served while it is renewed, and when the origin answers with an error.
      # stale_while_revalidate: 1d
      # stale_if_error: 1d
      # How long an expired copy stands in for an origin that cannot be reached.
      # stale_if_unreachable: 1d
      # lock_timeout: 3s
      # surrogate_control: false
      # The longest that a copy stays fresh, whatever the origin says.
      # max_ttl: 1h
      # With this, only these cookies make a request personal. See docs/cache-policy.md.
      # session_cookies: [sessionid]
      # Cookies and headers whose values select a copy.
      # key_cookies: [currency]
      # key_headers: [CF-IPCountry]
      # Cookies and query parameters that never change a page.
      # ignore_cookies: [seen_banner]
      # ignore_params: [ref, "campaign_*"]
      # Headers that make a request personal, as an unknown cookie does.
      # credential_headers: [X-Team-Token]

    prefetch:
      enabled: true
      # blend, none, or one from the papers; see docs/predictors.md.
      predictor: blend
      # At most twice the origin fetches of a plain cache.
      max_origin_load: 2.0
      # Never prefetched, on top of the built-in list (sign-out, cart, delete and the like).
      # deny: ["/export/*", "/?*&*"]
      # Prefetched even if the built-in list or a query would hold them back. `*` also matches
      # further parameters, such as `&add-to-cart=7`, which the second pattern above rules out.
      # allow: ["/?p=*"]

    # Keeps the whole site fresh before anyone asks. See docs/warming.md.
    warm:
      enabled: true
      # The seconds of origin time, and the requests, that it may use each second.
      workers: 0.25
      max_rate: 10
      # Without this, sitemaps are found through robots.txt or at the usual paths.
      # sitemaps: [/sitemap.xml]
      # sitemap_interval: 10m

    # Has browsers fetch the likeliest next pages before the click.
    hints:
      enabled: true
      # max_pages: 2

    # The first rule that matches a path overrides the site's settings.
    # rules:
    #   - { path: "/account/*", cache: { enabled: false } }
    #   - { path: "/news/*", cache: { default_ttl: 30s }, prefetch: { enabled: false } }
