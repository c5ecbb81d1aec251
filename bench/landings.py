#!/usr/bin/env python3
"""Simulated visitors, most of whom land on one page and leave, through Foresail, Varnish and nginx at once.

Each cache has its own slow origin. Whether a view waited, or was stale, is read from the time that the origin wrote on it.
"""

import argparse
import asyncio
import contextlib
import itertools
import random
import re
import subprocess
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from posixpath import dirname, join, normpath

from processes import HOST, Server, browser, foresail, free_port, nginx, request, serving, warming
from slow_site import MADE, SlowSite, sitemaps

DELAY, ORIGIN_WORKERS = 0.1, 8
ARRIVALS_A_SECOND = 3.0
LEAVE_AT_ONCE = 0.8
MEASURED_LIFETIMES = 2
# Warming that takes longer than this many lifetimes to deal with every page is given up on.
PATIENCE = 10
LINK = re.compile(rb'<a [^>]*?href="([^"#?:]+)')


@dataclass
class View:
    at: float
    waited: bool
    stale: bool


@dataclass
class Side:
    name: str
    origin: SlowSite
    cache: Server
    warms: bool = False
    views: list[View] = field(default_factory=list)

    def view(self, path: str, visitor: int, referrer: str | None) -> None:
        began, click = time.monotonic(), {"Referer": f"http://{HOST}{referrer}"} if referrer else {}
        headers, body = request(self.cache.port, "GET", path, browser(visitor) | click)
        if body != self.origin.files[path]:
            raise SystemExit(f"{self.name} sent the wrong body for {path}")
        age = began - float(headers[MADE])
        self.views.append(View(began, waited=age < 0, stale=age > self.origin.lifetime))

    async def until_warm(self) -> float:
        """The seconds until every known page is fresh."""
        began = time.monotonic()
        while time.monotonic() < began + PATIENCE * self.origin.lifetime:
            await asyncio.sleep(0.5)
            report = await asyncio.to_thread(warming, self.cache)
            if report["done"] and report["fresh_pages"] == report["known_pages"]:
                return time.monotonic() - began
        raise SystemExit(f"{self.name} never had the whole site fresh; raise --workers or --lifetime")

    def row(self, start: float, end: float) -> str:
        views = [view for view in self.views if start <= view.at < end]
        waits, stale = sum(view.waited for view in views), sum(view.stale for view in views)
        fresh, fetches = 1 - (waits + stale) / len(views), len(self.origin.between(start, end))
        return f"{self.name:28}{len(views):7}{waits:8}{stale:7}{fresh:12.1%}{fetches:9}{self.origin.busy_workers(start, end):14.2f}"


@contextlib.contextmanager
def varnish(folder: Path, backend: int) -> Iterator[Server]:
    port, vcl = free_port(), folder / "grace.vcl"
    vcl.write_text(
        f'vcl 4.1; backend origin {{ .host = "127.0.0.1"; .port = "{backend}"; }}\n'
        "sub vcl_backend_response { set beresp.grace = 1d; }\n"
    )
    where = ["-a", f"127.0.0.1:{port}", "-T", "none", "-j", "none", "-n", str(folder / "varnish")]
    with serving(["varnishd", "-F", *where, "-f", str(vcl), "-s", "malloc,256m"], port) as server:
        yield server


def caching_nginx(folder: Path, backend: int) -> contextlib.AbstractContextManager[Server]:
    port = free_port()
    body = f"""proxy_cache_path cache keys_zone=pages:10m inactive=1d;
        server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass http://127.0.0.1:{backend}; proxy_cache pages;
            proxy_cache_lock on; proxy_cache_use_stale updating; proxy_cache_background_update on; }} }}"""
    return nginx(folder / "nginx", body, port)


async def start_sides(stack: contextlib.ExitStack, folder: Path, files: dict[str, bytes], options: argparse.Namespace) -> list[Side]:
    async def origin(extra: dict[str, bytes]) -> SlowSite:
        return await SlowSite(files | extra, options.lifetime, DELAY, ORIGIN_WORKERS).start()

    async def ours(name: str, warms: bool, extra: dict[str, bytes]) -> Side:
        site = await origin(extra)
        warm = f"enabled: {str(warms).lower()}, workers: {options.workers}, max_rate: {options.workers / DELAY}"
        yaml = f"sites: [{{ hosts: {HOST}, backends: 'http://127.0.0.1:{site.port}', warm: {{ {warm} }} }}]"
        return Side(name, site, stack.enter_context(foresail(options.binary, folder / str(site.port), yaml)), warms)

    for_varnish, for_nginx = await origin({}), await origin({})
    return [
        await ours("Foresail, with a sitemap", True, sitemaps([path for path in files if path.endswith(".html")])),
        await ours("Foresail, with links only", True, {}),
        await ours("Foresail, without warming", False, {}),
        Side("Varnish with grace", for_varnish, stack.enter_context(varnish(folder, for_varnish.port))),
        Side("nginx with use_stale", for_nginx, stack.enter_context(caching_nginx(folder, for_nginx.port))),
    ]


async def send_visitors(sides: list[Side], files: dict[str, bytes], seed: int) -> None:
    """Runs until it is cancelled. Every side gets the same views at the same times."""
    luck, pages = random.Random(seed), sorted(path for path in files if path.endswith(".html"))
    luck.shuffle(pages)
    zipf = list(itertools.accumulate(1 / rank for rank in range(1, len(pages) + 1)))

    async def visit(visitor: int, luck: random.Random) -> None:
        path, referrer = luck.choices(pages, cum_weights=zipf)[0], None
        for _ in range(1 if luck.random() < LEAVE_AT_ONCE else luck.randint(2, 6)):
            await asyncio.gather(*(asyncio.to_thread(side.view, path, visitor, referrer) for side in sides))
            links = (normpath(join(dirname(path), link.decode("latin-1"))) for link in LINK.findall(files[path]))
            path, referrer = luck.choice([link for link in links if link.endswith(".html") and link in files] or [path]), path
            await asyncio.sleep(luck.uniform(1, 3))

    async with asyncio.TaskGroup() as visits:
        for visitor in itertools.count():
            await asyncio.sleep(luck.expovariate(ARRIVALS_A_SECOND))
            visits.create_task(visit(visitor, random.Random(luck.random())))


def show(title: str, sides: list[Side], start: float) -> None:
    end = time.monotonic()
    print(f"\n{title}, {end - start:.0f} s\n{'':28}  Views  Waited  Stale  Fresh hits  Fetches  Busy workers")
    print("\n".join(side.row(start, end) for side in sides), flush=True)


async def measure(sides: list[Side], options: argparse.Namespace) -> None:
    warmed = [side for side in sides if side.warms]

    async def fill(what: str) -> None:
        for side, seconds in zip(warmed, await asyncio.gather(*(side.until_warm() for side in warmed))):
            print(f"{side.name}: {what} took {seconds:.0f} s, for {warming(side.cache)['known_pages']} pages", flush=True)

    await fill("the first round")
    start = time.monotonic()
    await asyncio.sleep(MEASURED_LIFETIMES * options.lifetime)
    show("After the first round", sides, start)
    print()
    ours, start = [side for side in sides if side.cache.admin], time.monotonic()
    for side in ours:
        purge = [options.binary, "purge", "--all", "--admin", f"127.0.0.1:{side.cache.admin}"]
        await asyncio.to_thread(subprocess.check_output, purge, text=True)
    await fill("the refill after `purge --all`")
    show("During the refill", ours, start)


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site", type=Path, help="a folder of HTML with an index.html")
    parser.add_argument("--binary", default="target/release/foresail")
    parser.add_argument("--lifetime", type=int, default=120, help="in seconds")
    parser.add_argument("--workers", type=float, default=2, help="warming's budget")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    files = {f"/{file.relative_to(options.site)}": file.read_bytes() for file in options.site.rglob("*") if file.is_file()}
    if "/index.html" not in files:
        raise SystemExit(f"{options.site} has no index.html")
    files["/"] = files["/index.html"]
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(64))
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        # nginx's workers do not run as root, and keep their cache here.
        Path(name).chmod(0o755)
        sides = await start_sides(stack, Path(name), files, options)
        async with asyncio.TaskGroup() as tasks:
            visitors = tasks.create_task(send_visitors(sides, files, options.seed))
            await measure(sides, options)
            visitors.cancel()


if __name__ == "__main__":
    asyncio.run(main())
