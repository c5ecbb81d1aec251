# WordPress. docs/recipes.md says what it needs on its own side.
listen: 127.0.0.1:8080

sites:
  - name: wordpress
    # Add `workers`, which is PHP-FPM's pm.max_children, or Apache's MaxRequestWorkers with mod_php.
    backends: [{ url: "http://127.0.0.1:8081" }]
    # Where wordpress-purge.php runs.
    purge_from: [127.0.0.1]
    cache:
      # WordPress gives pages no lifetime. Stay under 12h, the least that a nonce in a page lasts.
      default_ttl: 1h
      # The sign-in form leaves these behind, and only it reads them.
      ignore_cookies: [wordpress_test_cookie, wp_lang]
    # Keeps pages fresh before anyone asks, with a quarter of one worker.
    warm: { enabled: true }
    prefetch:
      # Plain permalinks.
      allow: ["/?p=*", "/?page_id=*", "/?cat=*", "/?paged=*"]
      deny:
        # Plugins have actions that the built-in deny list does not know, so nothing may ride along with those.
        - "/?*&*"
        - "*replytocom=*"
        - "*/feed/"
        # Themes declare many more fonts than they use.
        - "*/fonts/*"
    rules:
      - path: ["/wp-admin*", "/wp-*.php", "/xmlrpc.php", "/wp-json*"]
        cache: { enabled: false }
