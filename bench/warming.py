#!/usr/bin/env python3
"""What warming costs, on generated sites that nobody visits: a fleet's origin, and Foresail itself as a site grows."""

import argparse
import asyncio
import random
import tempfile
import time
from pathlib import Path

from fleet import nodes, redis
from processes import HOST, Server, foresail, warming
from slow_site import SlowSite, sitemaps

LINKS = 10
FLEET_BUDGET, FLEET_SECONDS = 0.5, 60
# Lets the nodes find each other and read the sitemap.
SETTLING_SECONDS = 5
IDLE_SECONDS = 30


def generated_site(size: int) -> dict[str, bytes]:
    """Pages of 1 KB in twenty directories, each with links to random others, and their sitemaps."""
    luck, paths = random.Random(1), ["/", *(f"/part-{number % 20}/page-{number}" for number in range(1, size))]
    links = ("".join(f'<a href="{to}">A page</a>' for to in luck.choices(paths, k=LINKS)) for _ in paths)
    return {path: html.ljust(1000).encode() for path, html in zip(paths, links)} | sitemaps(paths)


async def spend(binary: str, folder: Path, count: int, shared: Server | None) -> str:
    origin = await SlowSite(generated_site(10_000), lifetime=3600, delay=0.1, workers=8).start()
    site = f"hosts: {HOST}, warm: {{ enabled: true, workers: {FLEET_BUDGET}, max_rate: 100 }}"
    with nodes(binary, folder, count, shared, origin.port, site):
        await asyncio.sleep(SETTLING_SECONDS + FLEET_SECONDS)
        end = time.monotonic()
    fetched, busy = origin.between(end - FLEET_SECONDS, end), origin.busy_workers(end - FLEET_SECONDS, end)
    return f"{busy:.2f} of {FLEET_BUDGET} workers; {len(fetched)} fetches of {len(set(fetched))} pages"


async def fleet(binary: str, folder: Path) -> None:
    with redis(folder) as shared:
        sides = {"One node": (1, None), "Three nodes": (3, shared), "Three without Redis": (3, None)}
        results = await asyncio.gather(*(spend(binary, folder, *side) for side in sides.values()))
    print("\n".join(f"{name:20}{result}" for name, result in zip(sides, results)))


async def grow(binary: str, folder: Path, size: int, largest: int) -> None:
    origin = await SlowSite(generated_site(size), lifetime=86_400, delay=0, workers=8).start()
    site = f"hosts: {HOST}, backends: {{ url: 'http://127.0.0.1:{origin.port}', workers: 8 }}"
    site += f", prefetch: {{ max_urls: {max(5000, 2 * largest)} }}, warm: {{ enabled: true, workers: 8, max_rate: 2000 }}"
    with foresail(binary, folder / str(size), f"cache: {{ size: 4GiB }}\nsites: [{{ {site} }}]") as proxy:
        began = time.monotonic()
        while not (report := await asyncio.to_thread(warming, proxy))["done"]:
            await asyncio.sleep(0.5)
        seconds, cpu = time.monotonic() - began, proxy.cpu_seconds()
        await asyncio.sleep(IDLE_SECONDS)
        idle = (proxy.cpu_seconds() - cpu) / IDLE_SECONDS
        print(f"{report['fresh_pages']:11}{seconds:9.1f}{cpu:13.2f}{proxy.mebibytes():7.0f}{idle:16.1%}", flush=True)


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/foresail")
    cases = parser.add_subparsers(dest="case", required=True)
    cases.add_parser("fleet")
    cases.add_parser("scale").add_argument("pages", type=int, nargs="*", default=[1, 10_000, 100_000])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if options.case == "fleet":
            return await fleet(options.binary, Path(name))
        print("Fresh pages  Seconds  CPU seconds    MiB  CPU afterwards")
        for size in options.pages:
            await grow(options.binary, Path(name), size, max(options.pages))


if __name__ == "__main__":
    asyncio.run(main())
