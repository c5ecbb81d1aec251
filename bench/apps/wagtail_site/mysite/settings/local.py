"""The production settings that `wagtail start` writes end by importing this file."""

import json

from .base import BASE_DIR, INSTALLED_APPS

SITE = json.loads((BASE_DIR / "site.json").read_text())

SECRET_KEY = SITE["secret"]
ALLOWED_HOSTS = ["localhost"]
WAGTAILADMIN_BASE_URL = f"http://localhost:{SITE['port']}"
WAGTAIL_ENABLE_UPDATE_CHECK = False
WAGTAIL_GRAVATAR_PROVIDER_URL = None
EMAIL_BACKEND = "django.core.mail.backends.dummy.EmailBackend"

# The recipe: publishing a page sends PURGE to Foresail.
INSTALLED_APPS += ["wagtail.contrib.frontend_cache"]
WAGTAILFRONTENDCACHE = {
    "foresail": {
        "BACKEND": "wagtail.contrib.frontend_cache.backends.HTTPBackend",
        "LOCATION": SITE["foresail"],
    },
}
