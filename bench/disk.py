#!/usr/bin/env python3
"""The disk cache beside nginx's: survival of a crash, CPU per hit, start-up, upgrades, and purges among crashes."""

import argparse
import contextlib
import gzip
import http.client
import os
import random
import re
import resource
import signal
import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from processes import Server, foresail, free_port, nginx, request, serving
from speed import ENCODINGS, HEADERS, LOAD_CORE, PAGES, PROXY_CORE, real_pages, usual_page

PAGE_BYTES = 10_240
MEMORY_MIB = 32
SITE_PAGES = 10 * (MEMORY_MIB << 20) // PAGE_BYTES
# Asks for pages below `count` at random, or for each once and then exits.
WALK = """
function init(args) count, once, asked, answered = tonumber(args[1]), args[2], 0, 0 end
function request()
  asked = asked + 1
  return wrk.format(nil, wrk.path .. (once and asked % count or math.random(count) - 1))
end
"""
STOP_AFTER_ALL = "function response() answered = answered + 1; if answered > count + 100 then os.exit(0) end end"
ORIGIN = """server {{
    listen 127.0.0.1:{port}; root {folder}; default_type text/html; add_header Cache-Control max-age=7200; log_not_found off;
    location /page/ {{ gzip_static always; try_files /page =404; }}
    location /tiny/ {{ return 200 "tiny"; }}
}}"""
CACHE = """
    proxy_cache_path {folder}/nginx-store levels=1:2 keys_zone=pages:16m use_temp_path=off inactive=1d;
    open_file_cache max={files};
    upstream origin {{ server 127.0.0.1:{origin}; keepalive 128; }}
    server {{
        listen 127.0.0.1:{port} backlog=8192;
        proxy_http_version 1.1;
        proxy_set_header Connection "";
        location / {{
            proxy_pass http://origin; proxy_cache pages; add_header Cache-Status $upstream_cache_status;
        }}
    }}
"""


@dataclass
class Bench:
    binary: str
    folder: Path
    origin: int
    seconds: int
    runs: int = 0

    def new_folder(self) -> Path:
        self.runs += 1
        return self.folder / str(self.runs)

    def yaml(self, store: str, origin: int = 0) -> str:
        disk = f"{{ path: {self.folder / store}, size: 20GiB }}"
        site = f"{{ backends: 'http://127.0.0.1:{origin or self.origin}', purge_from: 127.0.0.1 }}"
        return f"threads: 1\ncache: {{ size: {MEMORY_MIB}MiB, disk: {disk} }}\nsites: [{site}]"

    def foresail(self, store: str, origin: int = 0, core: int | None = None) -> contextlib.AbstractContextManager[Server]:
        return foresail(self.binary, self.new_folder(), self.yaml(store, origin), core)

    def nginx(self) -> contextlib.AbstractContextManager[Server]:
        # It keeps as many of its files open as the limit on descriptors leaves room for.
        port, files = free_port(), resource.getrlimit(resource.RLIMIT_NOFILE)[0] * 3 // 4
        return nginx(self.new_folder(), CACHE.format(folder=self.folder, origin=self.origin, port=port, files=files), port, PROXY_CORE)

    def wrk(self, port: int, path: str, count: int, seconds: int = 0) -> list[str]:
        """Without `seconds`, the command asks for each page once."""
        script = self.folder / f"walk{seconds}.lua"
        script.write_text(WALK + ("" if seconds else STOP_AFTER_ALL))
        command = ["taskset", "-c", str(LOAD_CORE), "wrk", "-t1", f"-c{64 if seconds else 8}", f"-d{seconds or 1800}"]
        command += [word for header in [*HEADERS, f"Accept-Encoding: {ENCODINGS}", "Host: site.test"] for word in ("-H", header)]
        return [*command, "-s", str(script), f"http://127.0.0.1:{port}{path}", "--", str(count), *["once"] * (not seconds)]

    def load(self, port: int, path: str, count: int, seconds: int = 0) -> str:
        return subprocess.run(self.wrk(port, path, count, seconds), check=True, capture_output=True, text=True).stdout


def metric(proxy: Server, name: str) -> float:
    lines = request(proxy.admin, "GET", "/metrics", {})[1].decode().splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(f"foresail_{name}"))


def is_hit(server: Server, target: str) -> bool:
    headers, _ = request(server.port, "GET", target, {"Host": "site.test", "Accept": "text/html", "Accept-Encoding": ENCODINGS})
    return "hit" in headers["Cache-Status"].lower()


def answered(output: str) -> int:
    found = re.search(r"(\d+) requests in", output)
    return int(found[1]) if found else 0


def crash(server: Server) -> None:
    for process in reversed(server.family()):
        with contextlib.suppress(ProcessLookupError):
            os.kill(int(process.name), signal.SIGKILL)
    server.process.wait()


def hits(bench: Bench) -> None:
    starters = {"Foresail": lambda: bench.foresail("site", core=PROXY_CORE), "nginx": bench.nginx}
    for start in starters.values():
        with start() as server:
            bench.load(server.port, "/page/", SITE_PAGES)
            crash(server)
    with contextlib.ExitStack() as stack:
        servers = {name: stack.enter_context(start()) for name, start in starters.items()}
        sample = range(0, SITE_PAGES, 11)
        survived = {name: statistics.mean(is_hit(server, f"/page/{n}") for n in sample) for name, server in servers.items()}
        for server in servers.values():
            bench.load(server.port, "/page/", SITE_PAGES)
        os.sync()
        costs: dict[str, list[float]] = {name: [] for name in servers}
        for name, server in list(servers.items()) * 9:
            before = server.cpu_seconds()
            requests = answered(bench.load(server.port, "/page/", SITE_PAGES, bench.seconds))
            costs[name].append((server.cpu_seconds() - before) / requests * 1e6)
        for name, server in servers.items():
            print(f"{name}: {survived[name]:.1%} survived kill -9; {statistics.median(costs[name]):.1f} µs of CPU a hit; ", end="")
            print(f"peak {server.mebibytes('VmHWM'):.0f} MiB")
        ratio = statistics.median(ours / theirs for ours, theirs in zip(*costs.values()))
        share = metric(servers["Foresail"], 'disk_events_total{event="read"}') / metric(servers["Foresail"], "requests_total")
        print(f"Foresail's CPU is {ratio:.2f} times nginx's, with {share:.0%} of its answers read from the disk")


def startup(bench: Bench, copies: int) -> None:
    store = f"tiny{copies}"
    with bench.foresail(store) as proxy:
        empty = proxy.mebibytes()
        bench.load(proxy.port, "/tiny/", copies)
        time.sleep(1)
        written = metric(proxy, "disk_copies")
        crash(proxy)
    began = time.monotonic()
    with bench.foresail(store) as proxy:
        tries = next(n for n in range(1, copies) if is_hit(proxy, f"/tiny/{n}"))
        first = time.monotonic() - began
        while metric(proxy, "disk_copies") < written and time.monotonic() < began + 600:
            time.sleep(0.2)
        each = (proxy.mebibytes() - empty) * (1 << 20) / written
        print(f"{written:.0f} of {copies} copies written; first hit after {first:.2f} s, on request {tries}; ", end="")
        print(f"index loaded after {time.monotonic() - began:.1f} s; {each:.0f} bytes of memory a copy")


def upgrades(bench: Bench, count: int = 20) -> None:
    port, admin, log = free_port(), free_port(), bench.folder / "upgrades.log"
    file = bench.folder / "upgrades.yaml"
    file.write_text(f"listen: {port}\nadmin: {{ listen: {admin} }}\nstate_dir: state\n{bench.yaml('upgrades')}")
    command = ["sh", "-c", 'FORESAIL_LOG=info exec "$0" run --config "$1" 2>"$2"', bench.binary, str(file), str(log)]
    with serving(command, port) as proxy:
        proxy.admin, ids, fetched = admin, [proxy.process.pid], 0.0
        bench.load(port, "/page/", 5000)
        loader = subprocess.Popen(bench.wrk(port, "/page/", 5000, 600), stdout=subprocess.PIPE, text=True)
        try:
            for turn in range(count):
                os.kill(ids[-1], signal.SIGUSR2)
                deadline = time.monotonic() + 60
                while len(found := re.findall(r"process (\d+) has taken over", log.read_text())) <= turn:
                    if time.monotonic() > deadline:
                        raise SystemExit(log.read_text())
                    time.sleep(0.05)
                ids.append(int(found[-1]))
                time.sleep(1.1)
                fetched += metric(proxy, 'requests_total{outcome="miss"')
        finally:
            loader.send_signal(signal.SIGINT)
            output = loader.communicate()[0]
            os.kill(ids[-1], signal.SIGKILL)
    errors = [line.strip() for line in output.splitlines() if "errors" in line or "Non-2xx" in line]
    print(f"{count} upgrades, {answered(output)} requests, {fetched:.0f} misses; failures: {errors or 'none'}")


@contextlib.contextmanager
def edited_site(versions: list[int]) -> Iterator[int]:
    """An origin whose every page is made of its number and its version."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            page = int(self.path[1:]) if self.path[1:].isdigit() else 0
            body = body_of(page, versions[page])
            self.send_response(200)
            for name, value in [("Cache-Control", "max-age=7200"), ("Content-Length", len(body)), ("xkey", f"t{page % 10}")]:
                self.send_header(name, str(value))
            with contextlib.suppress(OSError):
                self.end_headers()
                self.wfile.write(body)

        def log_message(self, *_: object) -> None:
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server.server_address[1]
        server.shutdown()


def body_of(page: int, version: int) -> bytes:
    return f"{page} {version} ".encode() * (1 + page**3 // 20)


def crashes(bench: Bench, rounds: int = 200, pages: int = 100) -> None:
    versions, oldest, chance = [0] * pages, [0] * pages, random.Random(1)
    counts = dict.fromkeys(["answers", "hits", "purges", "wrong bodies", "purged copies"], 0)

    def read(port: int) -> None:
        page = chance.randrange(pages)
        allowed = oldest[page]
        headers, body = request(port, "GET", f"/{page}", {"Host": "site.test"})
        version = int(body.split(maxsplit=2)[1])
        counts["answers"] += 1
        counts["hits"] += "hit" in headers["Cache-Status"]
        counts["wrong bodies"] += body != body_of(page, version)
        counts["purged copies"] += version < allowed

    def edit(port: int) -> None:
        page, is_by_tag = chance.randrange(pages), chance.random() < 0.3
        edited = range(page % 10, pages, 10) if is_by_tag else [page]
        for each in edited:
            versions[each] += 1
        target, selector = ("/", {"xkey": f"t{page % 10}"}) if is_by_tag else (f"/{page}", {})
        request(port, chance.choice(["PURGE", "SOFTPURGE"]), target, {"Host": "site.test"} | selector)
        counts["purges"] += 1
        for each in edited:
            oldest[each] = versions[each]

    def repeat(action: Callable[[int], None], port: int) -> None:
        with contextlib.suppress(OSError, http.client.HTTPException):
            while True:
                action(port)

    with edited_site(versions) as origin:
        for _ in range(rounds):
            with bench.foresail("crashes", origin) as proxy:
                threads = [threading.Thread(target=repeat, args=(action, proxy.port)) for action in (read, read, edit)]
                for thread in threads:
                    thread.start()
                time.sleep(chance.uniform(0, 0.3))
                crash(proxy)
                for thread in threads:
                    thread.join()
    print(f"{rounds} crashes: " + ", ".join(f"{count} {name}" for name, count in counts.items()))


def main() -> None:
    cases: dict[str, Callable[[Bench], None]] = {
        "hits": hits,
        "upgrades": upgrades,
        "crashes": crashes,
        "100k": lambda bench: startup(bench, 100_000),
        "1m": lambda bench: startup(bench, 1_000_000),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/foresail")
    parser.add_argument("--pages", type=Path, default=PAGES, help="a folder of real HTML pages")
    parser.add_argument("--seconds", type=int, default=2, help="the length of each round of hits")
    parser.add_argument("--case", action="append", choices=list(cases), help="repeat it for several; the default is all")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, port = Path(name), free_port()
        # nginx's workers may run as another user.
        folder.chmod(0o755)
        page = usual_page(real_pages(arguments.pages))
        (folder / "page").write_bytes(page)
        (folder / "page.gz").write_bytes(gzip.compress(page))
        with nginx(folder / "origin", ORIGIN.format(port=port, folder=folder), port):
            bench = Bench(str(Path(arguments.binary).resolve()), folder, port, arguments.seconds)
            for case in arguments.case or cases:
                cases[case](bench)


if __name__ == "__main__":
    main()
