# Django or Wagtail. docs/recipes.md says what it needs on its own side.
listen: 127.0.0.1:8080

sites:
  - name: django
    # Add `workers`, which is Gunicorn's workers times its threads.
    backends: [{ url: "http://127.0.0.1:8081" }]
    # Where the application runs, so that it may purge.
    purge_from: [127.0.0.1]
    cache:
      # SESSION_COOKIE_NAME, and the cookie for messages. Forms still get `csrftoken`, and are not stored.
      session_cookies: [sessionid, messages]
      key_cookies: [django_language]
      # Django gives pages no lifetime. An edit that sends no purge waits this long.
      default_ttl: 10m
    # Keeps pages fresh before anyone asks, with a quarter of one worker.
    warm: { enabled: true }
    rules:
      - path: ["/admin/*", "/django-admin/*"]
        cache: { enabled: false }
