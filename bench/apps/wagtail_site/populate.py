"""Adds the editor and the pages. It is imported in `manage.py shell`."""

from django.conf import settings
from django.contrib.auth.models import User
from home.models import ArticlePage, FormField, FormPage, HomePage
from wagtail.models import Site

site = settings.SITE
first_name, last_name = site["name"].split()
User.objects.create_superuser(site["login"], password=site["password"], first_name=first_name, last_name=last_name)
Site.objects.update(hostname="localhost", port=site["port"])

home = HomePage.objects.get()
for number, links in site["articles"].items():
    home.add_child(instance=ArticlePage(title=f"Article {number}", body=site["text"], links=links))
message = FormField(label="Message", field_type="multiline")
home.add_child(instance=FormPage(title="Contact", form_fields=[message]))
