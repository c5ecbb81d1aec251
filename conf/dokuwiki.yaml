# DokuWiki. It needs no change on its own side.
listen: 127.0.0.1:8080

sites:
  - name: dokuwiki
    # Add `workers`, which is PHP-FPM's pm.max_children, or Apache's MaxRequestWorkers with mod_php.
    backends: [{ url: "http://127.0.0.1:8081" }]
    cache:
      # Everyone gets a session, but only those who sign in get this cookie.
      session_cookies: ["DW*"]
      # DokuWiki forbids caching any page. Saving a page drops its copy, and other changes wait this long.
      force_ttl: 10m
    # Keeps pages fresh before anyone asks, with a quarter of one worker.
    warm: { enabled: true }
    prefetch:
      # New and edited pages say `nofollow` for five days, to deter spammers.
      meta_nofollow: false
      allow: ["*/doku.php?id=*"]
      # These are never forced into the cache, and reach the wiki with the visitor's session.
      deny: ["*?do=*", "*&do=*", "*rev=*", "*idx=*", "*/feed.php*", "*/lib/exe/taskrunner.php*", "*/lib/exe/indexer.php*", "*/lib/exe/ajax.php*"]
    rules:
      # Styles and media have lifetimes of their own, and plugins' scripts may be personal.
      - path: ["*/lib/*", "*/_media/*"]
        cache: { force_ttl: 0s }
