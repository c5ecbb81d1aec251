# MediaWiki with $wgUseCdn, which gives pages their lifetime and purges them. See docs/recipes.md.
listen: 127.0.0.1:8080

sites:
  - name: mediawiki
    # Add `workers`, which is PHP-FPM's pm.max_children, or Apache's MaxRequestWorkers with mod_php.
    backends: [{ url: "http://127.0.0.1:8081" }]
    # Where MediaWiki and its job runner are.
    purge_from: [127.0.0.1]
    cache:
      # Those who are signed in, or have just saved a page. Each wiki has its own prefix.
      session_cookies: ["*UserID", "*Token", "centralauth_*", UseCDNCache]
    # Keeps pages fresh before anyone asks, with a quarter of one worker.
    warm: { enabled: true }
    prefetch:
      # Articles, on a wiki without short URLs.
      allow: ["*/index.php?title=*"]
      # Special pages, histories and diffs are costly, and so are the many icons that styles name.
      deny: ["*Special:*", "*action=*", "*oldid=*", "*diff=*", "*/load.php?*image=*"]
