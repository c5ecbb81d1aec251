#!/usr/bin/env python3
"""What a crawl does to people's latency and hit ratio, behind Foresail and behind nginx with `limit_req`."""

import argparse
import asyncio
import contextlib
import itertools
import random
import resource
import statistics
import tempfile
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from dataclasses import dataclass, field
from pathlib import Path

from processes import BROWSER, HOST, Server, foresail, free_port, nginx

WORKERS, SERVICE_SECONDS = 4, 0.1
CAPACITY = WORKERS / SERVICE_SECONDS
PEOPLE_LOAD, CRAWLER_LOAD, ADDRESSES = 0.2, 2.0, 200
# The share of page views that are followed by a click.
CLICKS = 0.2
PATIENCE_SECONDS = 35
PAGE_BYTES, CACHE_MIB = 50_000, 16
CHROME = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/150.0.{}.0 Safari/537.36"
AGENTS = {"no crawlers": "", "crawlers": "meta-externalagent/1.1", "posing as browsers": CHROME}
NGINX = """
    proxy_cache_path cache keys_zone=pages:8m max_size={size}m;
    limit_req_zone $binary_remote_addr zone=addresses:8m rate=1r/s;
    server {{
        listen 127.0.0.1:{port} backlog=4096;
        location / {{ proxy_pass http://127.0.0.1:{origin}; proxy_cache pages; {limit} add_header Cache-Status $upstream_cache_status; }}
    }}
"""
PROXIES = ("Foresail", "nginx")
NUMBERS = itertools.count()


@contextlib.asynccontextmanager
async def origin(service_seconds: float) -> AsyncIterator[int]:
    """A site of endless pages, whose workers take requests in turn. A stylesheet needs no worker."""
    workers = asyncio.Semaphore(WORKERS)

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            is_page = b".css " not in await reader.readuntil(b"\r\n\r\n")
            if is_page:
                async with workers:
                    await asyncio.sleep(service_seconds * random.uniform(0.8, 1.2))
            kind, length = ("html", PAGE_BYTES) if is_page else ("css", 100)
            head = f"HTTP/1.1 200 OK\r\nContent-Type: text/{kind}\r\nContent-Length: {length}\r\nCache-Control: max-age=3600\r\n"
            writer.write(f"{head}Connection: close\r\n\r\n".encode() + b" " * length)
            await writer.drain()

    async with await asyncio.start_server(answer, "127.0.0.1", 0, backlog=4096) as server:
        yield server.sockets[0].getsockname()[1]


async def get(port: int, source: str, target: str, headers: dict[str, str]) -> str:
    """The head of a 200 in lower case, or nothing for any other ending."""
    lines = "".join(f"{name}: {value}\r\n" for name, value in (BROWSER | headers).items())
    with contextlib.suppress(OSError, TimeoutError):
        async with asyncio.timeout(PATIENCE_SECONDS):
            reader, writer = await asyncio.open_connection("127.0.0.1", port, local_addr=(source, 0))
            with contextlib.closing(writer):
                writer.write(f"GET {target} HTTP/1.1\r\nHost: {HOST}\r\nConnection: close\r\n{lines}\r\n".encode())
                response = await reader.read()
                if response.startswith(b"HTTP/1.1 200"):
                    return response.partition(b"\r\n\r\n")[0].decode().lower()
    return ""


@dataclass
class Trial:
    port: int
    counts_from: float
    ends: float
    latencies: list[float] = field(default_factory=list)
    failed: int = 0
    crawled: int = 0

    async def person(self) -> None:
        number = next(NUMBERS)
        source, agent = f"127.2.{number // 250 % 250}.{number % 250 + 1}", {"User-Agent": CHROME.format(number)}
        came_from: dict[str, str] = {}
        while not came_from or random.random() < CLICKS:
            page, began = f"/page/{next(NUMBERS)}", time.monotonic()
            is_served = await get(self.port, source, page, agent | came_from)
            if began >= self.counts_from:
                self.latencies.append(time.monotonic() - began)
                self.failed += not is_served
            came_from = {"Referer": f"http://{HOST}{page}"}
            await get(self.port, source, "/style.css", agent | came_from | {"Accept": "text/css", "Sec-Fetch-Dest": "style"})
            await asyncio.sleep(1)

    async def crawler(self, agent: str) -> None:
        number = next(NUMBERS)
        is_served = await get(self.port, f"127.1.0.{random.randint(1, ADDRESSES)}", f"/page/{number}", {"User-Agent": agent.format(number)})
        self.crawled += bool(is_served) and self.counts_from <= time.monotonic() < self.ends

    async def arrive(self, rate: float, visit: Callable[[], Coroutine[None, None, None]]) -> None:
        async with asyncio.TaskGroup() as visits:
            due = time.monotonic()
            while (due := due + random.expovariate(rate)) < self.ends:
                await asyncio.sleep(due - time.monotonic())
                visits.create_task(visit())


def proxy(name: str, binary: str, folder: Path, port: int, mebibytes: int, limit: str) -> contextlib.AbstractContextManager[Server]:
    folder /= str(next(NUMBERS))
    if name == "nginx":
        own = free_port()
        return nginx(folder, NGINX.format(port=own, origin=port, size=mebibytes, limit=limit), own)
    site = f"{{ backends: [{{ url: 'http://127.0.0.1:{port}', workers: {WORKERS} }}] }}"
    return foresail(binary, folder, f"cache: {{ size: {mebibytes}MiB }}\nsites: [{site}]")


async def latency(name: str, binary: str, folder: Path, lead_in: int, seconds: int) -> None:
    """One proxy's three trials run at once, each with a process and an origin of its own."""
    async with contextlib.AsyncExitStack() as stack:
        ports = {}
        for kind in AGENTS:
            port = await stack.enter_async_context(origin(SERVICE_SECONDS))
            # A full cache would keep nginx's cache manager busy, and that would delay every trial.
            ports[kind] = stack.enter_context(proxy(name, binary, folder, port, 1024, "limit_req zone=addresses burst=5 nodelay;")).port
        counts_from = time.monotonic() + lead_in
        trials = {kind: Trial(port, counts_from, counts_from + seconds) for kind, port in ports.items()}

        async def run(trial: Trial, agent: str) -> None:
            crawls = [trial.arrive(CRAWLER_LOAD * CAPACITY, lambda: trial.crawler(agent))] if agent else []
            await asyncio.gather(trial.arrive(PEOPLE_LOAD * CAPACITY * (1 - CLICKS), trial.person), *crawls)

        await asyncio.gather(*(run(trial, AGENTS[kind]) for kind, trial in trials.items()))
    p95 = {kind: statistics.quantiles(trial.latencies, n=20)[18] for kind, trial in trials.items()}
    for kind, trial in trials.items():
        spare = CAPACITY * seconds - (len(trial.latencies) - trial.failed)
        print(f"{name}, {kind}: p95 {p95[kind] * 1000:.0f} ms ({p95[kind] / p95['no crawlers']:.2f}x), ", end="")
        print(f"{trial.failed} of {len(trial.latencies)} failed; crawlers got {trial.crawled / spare:.0%} of the spare capacity", flush=True)


async def hit_ratio(binary: str, folder: Path) -> None:
    """People use pages that fill two thirds of the cache, and make one request for every ten of the crawl's."""
    fits = (CACHE_MIB << 20) // PAGE_BYTES
    pages = [f"/used/{number}" for number in range(fits * 2 // 3)]
    for name, (kind, agent) in itertools.product(PROXIES, list(AGENTS.items())[1:]):
        async with origin(0) as port:
            with proxy(name, binary, folder, port, CACHE_MIB, "") as server:
                async def is_hit(page: str) -> bool:
                    head = await get(server.port, "127.2.0.1", page, {"User-Agent": CHROME.format(0), "Referer": f"http://{HOST}/"})
                    return "; hit" in head or ": hit" in head

                for page in pages:
                    await is_hit(page)
                hits = []
                for number in range(10 * fits):
                    await get(server.port, f"127.1.0.{number % ADDRESSES + 1}", f"/page/{number}", {"User-Agent": agent.format(number)})
                    if number % 10 == 0:
                        hits.append(await is_hit(random.choice(pages)))
                        # nginx trims its cache on a timer, which a crawl of a second or two would outrun.
                        await asyncio.sleep(0.1 if name == "nginx" else 0)
                print(f"{name}, {kind}: {statistics.mean(hits):.0%} of people's {len(hits)} requests were hits")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/foresail")
    parser.add_argument("--lead-in", type=int, default=20, help="the seconds before anything is counted")
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--case", choices=["latency", "hits"], action="append")
    arguments = parser.parse_args()
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with tempfile.TemporaryDirectory() as folder:
        # nginx's workers may run as another user.
        Path(folder).chmod(0o755)
        cases = arguments.case or ["latency", "hits"]
        for name in PROXIES if "latency" in cases else ():
            asyncio.run(latency(name, arguments.binary, Path(folder), arguments.lead_in, arguments.seconds))
        if "hits" in cases:
            asyncio.run(hit_ratio(arguments.binary, Path(folder)))


if __name__ == "__main__":
    main()
