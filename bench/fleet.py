#!/usr/bin/env python3
"""A fleet on one Redis: a trace dealt over its nodes, what it costs Redis, and how long purges and outages take."""

import argparse
import asyncio
import contextlib
import signal
import statistics
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from live_replay import LIFETIME, Origin, scored_lines
from processes import Server, browser, foresail, free_port, nginx, request, serving

SPEED = 60
# The commands that nodes send and no script runs. The SET and GET of a model or of ranks are left out.
SENT = ("evalsha", "xread", "xrange", "zrem", "strlen", "unlink")


def redis(folder: Path) -> contextlib.AbstractContextManager[Server]:
    port = free_port()
    return serving(["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", "", "--dir", str(folder)], port)


def usage(server: Server) -> Counter[str]:
    """What Redis has done so far."""
    text = subprocess.check_output(["redis-cli", "-p", str(server.port), "info", "all"], text=True)
    info = dict(line.split(":", 1) for line in text.splitlines() if ":" in line)
    counts = {
        "commands": sum(int(info.get(f"cmdstat_{name}", "=0,").split("=")[1].split(",")[0]) for name in SENT),
        "bytes in": int(info["total_net_input_bytes"]),
        "bytes out": int(info["total_net_output_bytes"]),
        "CPU µs": int((float(info["used_cpu_sys"]) + float(info["used_cpu_user"])) * 1e6),
    }
    return Counter(counts)


def per(counts: Counter[str], units: float) -> str:
    return ", ".join(f"{value / units:,.1f} {name}" for name, value in counts.items())


@contextlib.contextmanager
def nodes(binary: str, folder: Path, count: int, shared: Server | None, backend: int, site: str = "") -> Iterator[list[Server]]:
    (folder / "secret").write_text("a-secret-for-the-benchmark")
    yaml = f"threads: 1\ntrusted_proxies: [127.0.0.1]\nsites: [{{ backends: 'http://127.0.0.1:{backend}', {site} }}]\n"
    if shared:
        yaml += f"fleet: {{ redis: 'redis://127.0.0.1:{shared.port}', secret_file: ../secret }}"
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(foresail(binary, folder / f"node-{backend}-{count}-{n}", yaml)) for n in range(count)]


async def start_origin(lifetime: int, size: int = 1000) -> tuple[Origin, int]:
    origin, port = Origin(lifetime, size), free_port()
    await asyncio.start_server(origin.serve, "127.0.0.1", port)
    return origin, port


async def deal(binary: str, folder: Path, count: int, shared: Server | None, site: str = "") -> Origin:
    """nginx gives each request to the next node."""
    (origin, backend), port = await start_origin(LIFETIME // SPEED), free_port()
    with nodes(binary, folder, count, shared, backend, site) as fleet:
        upstream = "".join(f"server 127.0.0.1:{node.port};" for node in fleet)
        balancer = f"""upstream fleet {{ {upstream} keepalive 32; }} server {{ listen 127.0.0.1:{port};
            location / {{ proxy_pass http://fleet; proxy_http_version 1.1; proxy_set_header Connection ""; }} }}"""
        with nginx(folder / f"nginx-{port}", balancer, port):
            replay = [binary, "replay", str(folder / "log"), "--target", f"http://127.0.0.1:{port}", "--speed", str(SPEED)]
            await asyncio.to_thread(subprocess.check_output, replay, text=True)
    return origin


async def trace(binary: str, folder: Path, log: Path) -> None:
    lines = scored_lines(log)
    lines = lines[len(lines) // 2 :]
    (folder / "log").write_bytes(b"".join(lines))
    with redis(folder) as shared:
        sides = {
            "Plain cache": deal(binary, folder, 1, None, "prefetch: { enabled: false }"),
            "One node": deal(binary, folder, 1, None),
            "Three nodes": deal(binary, folder, 3, shared),
            "Three without Redis": deal(binary, folder, 3, None),
        }
        origins = await asyncio.gather(*sides.values())
        for name, origin in zip(sides, origins):
            removed, load = 1 - origin.waits / origins[0].waits, origin.fetches / origins[0].fetches
            print(f"{name:20}{origin.waits:7} waits, {removed:6.1%} removed;{origin.fetches:7} fetches, load {load:.2f}")
        print(f"Redis, for each of {len(lines)} requests: {per(usage(shared), len(lines))}")


def get(node: Server, target: str, visitor: int = 0, method: str = "GET") -> str:
    """Returns the `Cache-Status`."""
    return str(request(node.port, method, target, browser(visitor))[0]["Cache-Status"])


def costs(fleet: list[Server], shared: Server) -> None:
    """Each phase lasts 10 s, at 200 requests a second over the whole fleet. The idle cost is taken off the others."""

    def phase(target: str) -> Counter[str]:
        before, start = usage(shared), time.monotonic()
        for n in range(2000):
            time.sleep(max(0, start + n / 200 - time.monotonic()))
            if target:
                get(fleet[n % len(fleet)], target.format(n), n % 97)
        return usage(shared) - before

    for node in fleet:
        get(node, "/articles/popular")
    time.sleep(3)
    idle = phase("")
    print(f"{len(fleet)} nodes\n  idle, a second: {per(idle, 10)}")
    for name, target in {"memory hit": "/articles/popular", "10 KB miss": "/articles/{}"}.items():
        print(f"  {name}: {per(phase(target) - idle, 2000)}", flush=True)


def delays(fleet: list[Server], shared: Server) -> None:
    def timed(target: str) -> float:
        start = time.monotonic()
        get(fleet[0], target)
        return time.monotonic() - start

    def spread(page: str) -> float:
        for node in fleet:
            get(node, page)
        start = time.monotonic()
        get(fleet[0], page, method="PURGE")
        for node in fleet[1:]:
            while get(node, page) == "Foresail; hit" and time.monotonic() < start + 5:
                time.sleep(0.001)
        return time.monotonic() - start

    def show(name: str, seconds: list[float]) -> None:
        print(f"{name}: median {statistics.median(seconds) * 1000:.1f} ms, longest {max(seconds) * 1000:.1f} ms")

    time.sleep(1)
    show("A purge reaches every node", [spread(f"/purged/{n}") for n in range(100)])
    show("A miss", [timed(f"/before/{n}") for n in range(1000)])
    shared.process.send_signal(signal.SIGSTOP)
    try:
        show("A miss while Redis is frozen", [timed(f"/frozen/{n}") for n in range(1000)])
    finally:
        shared.process.send_signal(signal.SIGCONT)


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/foresail")
    cases = parser.add_subparsers(dest="case", required=True)
    cases.add_parser("trace").add_argument("log", type=Path, help="Common Log Format; its second half is replayed")
    for case in ("costs", "delays"):
        cases.add_parser(case).add_argument("nodes", type=int, nargs="*", default=[3])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if options.case == "trace":
            return await trace(options.binary, folder, options.log)
        for count in options.nodes:
            _, backend = await start_origin(3600, 10_000)
            with redis(folder) as shared, nodes(options.binary, folder, count, shared, backend, "purge_from: 127.0.0.1") as fleet:
                await asyncio.to_thread(costs if options.case == "costs" else delays, fleet, shared)


if __name__ == "__main__":
    asyncio.run(main())
