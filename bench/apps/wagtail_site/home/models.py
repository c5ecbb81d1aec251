"""The site's kinds of page."""

from django.db import models
from modelcluster.fields import ParentalKey
from wagtail.contrib.forms.models import AbstractForm, AbstractFormField
from wagtail.models import Page


class HomePage(Page):
    pass


class ArticlePage(Page):
    body = models.TextField()
    links = models.JSONField(default=list)

    content_panels = [*Page.content_panels, "body"]


class FormPage(AbstractForm):
    pass


class FormField(AbstractFormField):
    page = ParentalKey(FormPage, on_delete=models.CASCADE, related_name="form_fields")
