"""A simulated person: a browser context with its own cookies and cache, its tabs, and what they received."""

import asyncio
import json
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urlsplit

from chromium import Browser, Tab

PATIENCE = 20
LOADED = "document.readyState == 'complete' && !document.querySelector('nav [aria-busy=true]')"


def user_agent(number: int) -> str:
    return f"Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/{140 + number}.0.0.0 Safari/537.36"


class Failure(Exception):
    """The site did not do what a person would expect."""


@dataclass
class Response:
    url: str
    kind: str
    status: int
    cache_status: str
    from_browser_cache: bool
    from_hint: bool

    @property
    def is_hit(self) -> bool:
        """A copy in the browser's cache repeats an old `Cache-Status`, so it is not a hit."""
        is_stale = "detail=stale" in self.cache_status
        return self.cache_status.startswith("Foresail; hit") and not is_stale and not self.from_browser_cache

    @property
    def is_fragment(self) -> bool:
        return "_rsc=" in urlsplit(self.url).query


@dataclass
class Person:
    browser: Browser
    name: str
    site: str
    agent: str
    context: str
    responses: list[Response] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    urls: dict[str, str] = field(default_factory=dict)

    async def new_page(self) -> "Page":
        tab = await self.browser.tab(self.observe, browserContextId=self.context)
        await tab.call("Emulation.setUserAgentOverride", userAgent=self.agent)
        await tab.call("Network.enable")
        return Page(self, tab)

    async def cookies(self) -> dict[str, str]:
        answer = await self.browser.call("Storage.getCookies", browserContextId=self.context)
        return {cookie["name"]: cookie["value"] for cookie in answer["cookies"]}

    def documents(self) -> list[Response]:
        return [response for response in self.responses if response.kind == "Document"]

    def observe(self, event: str, details: Any) -> None:
        if event == "Network.requestWillBeSent":
            self.urls[details["requestId"]] = details["request"]["url"]
        elif event == "Network.loadingFailed" and not details.get("canceled"):
            self.faults.append(f"{self.urls.get(details['requestId'])} failed with {details['errorText']}")
        elif event == "Network.responseReceived" and details["response"]["url"].startswith("http"):
            self.record(details["type"], details["response"])

    def record(self, kind: str, received: Any) -> None:
        url, status = received["url"], received["status"]
        headers = {name.lower(): value for name, value in received["headers"].items()}
        from_hint = received.get("fromPrefetchCache", False)
        from_browser_cache = received.get("fromDiskCache", False) and not from_hint
        self.responses.append(Response(url, kind, status, headers.get("cache-status", ""), from_browser_cache, from_hint))
        # The browser asks for this icon whether or not the site has one.
        is_guess = status == 404 and urlsplit(url).path == "/favicon.ico"
        # This is how Foresail declines a hint. The click then loads the page as usual.
        is_declined = status == 429 and kind == "Prefetch"
        if status >= 400 and not is_guess and not is_declined:
            self.faults.append(f"{url} ({kind}) got {status}")


def element(selector: str) -> str:
    return f"document.querySelector({json.dumps(selector)})"


@dataclass
class Page:
    person: Person
    tab: Tab

    async def until(self, expression: str, what: str) -> Any:
        """Waits for the expression to have a value that is not false or empty, and returns it."""
        deadline = time.monotonic() + PATIENCE
        while not (value := await self.tab.evaluate(expression)):
            if time.monotonic() > deadline:
                raise Failure(f"the {self.person.name} waited in vain for {what} at {await self.tab.evaluate('location.href')}")
            await asyncio.sleep(0.1)
        return value

    async def has(self, selector: str) -> bool:
        return bool(await self.tab.evaluate(f"!!{element(selector)}"))

    async def html(self) -> str:
        return str(await self.until("document.documentElement.outerHTML", "a document"))

    async def value(self, selector: str) -> str:
        return str(await self.until(f"{element(selector)}.value", selector))

    async def expect_text(self, text: str, selector: str = "body") -> None:
        await self.until(f"{element(selector)}.innerText.includes({json.dumps(text)})", repr(text))

    async def fill(self, values: Mapping[str, str]) -> None:
        await self.tab.call("Page.bringToFront")
        for selector, value in values.items():
            change = f"field.value = {json.dumps(value)}, field.dispatchEvent(new Event('input', {{ bubbles: true }}))"
            await self.until(f"(field => ({change}, true))({element(selector)})", selector)

    async def click(self, selector: str) -> None:
        await self.until(f"!!{element(selector)}", selector)
        await self.tab.evaluate(f"{element(selector)}.click()")

    async def open(self, path: str) -> None:
        """Loads a page, as from a bookmark."""
        await self.tab.evaluate("window.left = true")
        await self.tab.call("Page.navigate", url=self.person.site + path)
        await self.until(f"!window.left && {LOADED}", f"{path} to load")

    async def follow(self, selector: str) -> None:
        """Clicks something that loads another page."""
        await self.tab.evaluate("window.left = true")
        await self.click(selector)
        await self.until(f"!window.left && {LOADED}", f"the page behind {selector}")

    async def follow_link(self, path: str, bypass_router: bool = False) -> None:
        """Clicks the link to `path`, whether that loads a page or only a fragment."""
        link = f'a[href$="{path}"]'
        if bypass_router:
            # The router never hears of the click, so the browser loads the page.
            await self.tab.evaluate("addEventListener('click', event => event.stopImmediatePropagation(), true)")
        await self.click(link)
        await self.until(f"location.href == {json.dumps(self.person.site + path)} && {LOADED}", f"{path} to load")
