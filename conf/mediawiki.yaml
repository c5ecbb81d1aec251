# MediaWiki with $wgUseCdn, which gives pages their lifetime and purges them. See docs/recipes.md.
listen: 127.0.0.1:8080

sites:
  - name: mediawiki
    # `workers` is PHP-FPM's pm.max_children, or Apache's MaxRequestWorkers with mod_php.
    backends: [{ url: "http://127.0.0.1:8081", workers: 5 }]
    # Where MediaWiki and its job runner are.
    purge_from: [127.0.0.1]
    cache:
      # These outlast a sign-out, and change no article. `wiki` is $wgCookiePrefix.
      ignore_cookies: [wikiUserName, wikimwuser-sessionId, VEE]
    # Keeps pages fresh before anyone asks, with a quarter of one worker.
    warm: { enabled: true }
    prefetch:
      # Special pages, histories and diffs are costly, and so are the many icons that styles name.
      deny: ["*Special:*", "*action=*", "*oldid=*", "*diff=*", "*/load.php?*image=*"]
