#!/usr/bin/env python3
"""Times clicks in Chromium across a slow network: to the origin, a cache, and Foresail."""

import argparse
import asyncio
import contextlib
import random
import statistics
import sys
import tempfile
import urllib.request
from pathlib import Path

from chromium import Tab, chromium
from processes import foresail, free_port

ROUND_TRIP = 0.1
ORIGIN_TIME = 0.3
READING_TIME = 1.2
PAGES = 200
SIDES: dict[str, str | None] = {
    "Origin alone": None,
    "Plain cache, cold": "prefetch: { enabled: false }",
    "Plain cache, warm": "prefetch: { enabled: false }",
    "Prefetching": "hints: { enabled: false }",
    "Prefetching and hints": "",
}


def page(number: int) -> bytes:
    """Of the same length whatever its number."""
    choices = random.Random(number).sample(range(PAGES), 4)
    others = "".join(f"<p><a id=other{i} href=/p/{n:03}>See also</a>" for i, n in enumerate(choices))
    head = "<!doctype html><link rel=icon href=data:,><link rel=stylesheet href=/style.css>"
    following = f"<a id=next rel=next href=/p/{(number + 1) % PAGES:03}>Next</a>"
    return (head + following + others + "<p>Some text to read." * 1000).encode()


async def origin(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.closing(writer), contextlib.suppress(OSError, EOFError, asyncio.CancelledError):
        while True:
            target = (await reader.readuntil(b"\r\n\r\n")).split()[1].decode()
            await asyncio.sleep(ORIGIN_TIME)
            is_page = target.startswith("/p/")
            body, kind = (page(int(target[3:])), "html") if is_page else (b"", "css")
            head = f"HTTP/1.1 200 OK\r\nContent-Type: text/{kind}\r\nCache-Control: max-age=600"
            writer.write(f"{head}\r\nContent-Length: {len(body)}\r\n\r\n".encode() + body)


async def delayed(port: int) -> int:
    """A port that leads to `port`, half a round trip away in each direction."""
    loop = asyncio.get_running_loop()

    async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError):
            while data := await reader.read(1 << 16):
                loop.call_later(ROUND_TRIP / 2, writer.write, data)
        loop.call_later(ROUND_TRIP / 2, writer.close)

    async def join(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.gather(carry(reader, far_writer), carry(far_reader, writer))

    near = free_port()
    await asyncio.start_server(join, "127.0.0.1", near, backlog=1024)
    return near


async def go(tab: Tab, action: str) -> tuple[float, float]:
    """Milliseconds from the action to the next page's first byte, and to its load."""
    await tab.evaluate(f"window.left = true; {action}")
    await asyncio.sleep(READING_TIME)
    for _ in range(100):
        entry = await tab.evaluate("!window.left && performance.getEntriesByType('navigation')[0].toJSON()")
        if entry and entry["loadEventStart"]:
            return entry["responseStart"], entry["loadEventStart"]
        await asyncio.sleep(0.1)
    raise TimeoutError("the page did not load")


async def walk(port: int, clicks: list[str]) -> list[tuple[float, float]]:
    async with chromium() as browser:
        tab = await browser.tab()
        await go(tab, f"location = 'http://127.0.0.1:{port}/p/000'")
        await asyncio.sleep(READING_TIME)
        return [await go(tab, f"document.getElementById('{link}').click()") for link in clicks]


async def warm(port: int, target: str) -> None:
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(f"GET {target} HTTP/1.0\r\nHost: 127.0.0.1:{port}\r\n\r\n".encode())
    await reader.read()
    writer.close()


def get(port: int, target: str) -> str:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{port}{target}") as response:
        return str(response.read().decode())


def hint_totals(admin: int) -> str:
    values = dict(line.rsplit(" ", 1) for line in get(admin, "/metrics").splitlines())
    fetched, used = (int(values[f'foresail_hints_total{{site="default",stage="{s}"}}']) for s in ("fetched", "used"))
    size = int(values['foresail_hint_bytes_total{site="default"}'])
    wasted = size * (fetched - used) // max(fetched, 1)
    return f"Hints: {fetched} pages fetched and {used} opened; {wasted} of {size} body bytes wasted"


async def measure(binary: str, count: int, folder: Path) -> None:
    dice = random.Random(1)
    clicks = ["next" if dice.random() < 0.7 else f"other{dice.randrange(4)}" for _ in range(count)]
    origin_port = free_port()
    await asyncio.start_server(origin, "127.0.0.1", origin_port, backlog=1024)
    print(f"Median ms of {clicks.count('next')} clicks on Next and {count - clicks.count('next')} on other links")
    print(f"{'':24}{'Next: first byte':>18}{'load':>8}{'Other: first byte':>20}{'load':>8}")
    for name, keys in SIDES.items():
        site = f"sites: [{{ backends: 'http://127.0.0.1:{origin_port}', {keys or ''} }}]"
        with foresail(binary, folder / name, site) as proxy:
            near = await delayed(origin_port if keys is None else proxy.port)
            if name.endswith("warm"):
                await asyncio.gather(*(warm(near, f"/p/{number:03}") for number in range(PAGES)))
            times = await walk(near, clicks)
            row = f"{name:24}"
            for is_next, width in ((True, 18), (False, 20)):
                own = [time for time, link in zip(times, clicks) if (link == "next") == is_next]
                first, load = (statistics.median(column) for column in zip(*own))
                row += f"{first:{width}.1f}{load:8.1f}"
            print(row, flush=True)
            if keys == "":
                print(hint_totals(proxy.admin))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/foresail")
    parser.add_argument("--clicks", type=int, default=20)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(measure(arguments.binary, arguments.clicks, Path(folder)))
    return 0


if __name__ == "__main__":
    sys.exit(main())
