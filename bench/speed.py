#!/usr/bin/env python3
"""CPU per request of Foresail, nginx and Varnish, each on one core, with the load on another."""

import argparse
import re
import resource
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from processes import Server, foresail, free_port, nginx, serving

PROXY_CORE, LOAD_CORE = 0, 1
# No Accept-Encoding, so that every side sends the same bytes.
HEADERS = [
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/150.0.0.0 Safari/537.36",
    "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8",
    "Accept-Language: en-GB,en;q=0.9",
    'Sec-CH-UA: "Chromium";v="150", "Not=A?Brand";v="24"',
    "Sec-Fetch-Dest: document",
    "Sec-Fetch-Mode: navigate",
    "Sec-Fetch-Site: same-origin",
    "Upgrade-Insecure-Requests: 1",
]
# Page n of `count` is asked for in proportion to 1/n, by 500 visitors; or each once, to warm them.
MIX = """
function init(args)
  count, warming, asked, requests = tonumber(args[1]), args[2], 0, {}
  agent = wrk.headers["User-Agent"]
  for n = 1, warming and 0 or 100000 do requests[n] = format(math.floor(count ^ math.random())) end
end
function format(page)
  wrk.headers["User-Agent"] = agent .. " " .. math.random(500)
  return wrk.format(nil, args_path .. page)
end
function request()
  asked = asked + 1
  if warming and asked > count + 200 then os.exit(0) end
  return warming and format(asked % count + 1) or requests[asked % #requests + 1]
end
args_path = wrk.path
"""
ORIGIN = """
    server {{
        listen 127.0.0.1:{port};
        root {folder};
        default_type text/html;
        add_header Cache-Control max-age=3600;
        location /mix/ {{ try_files /10k =404; }}
        location /many/ {{ try_files /tiny =404; }}
        location = /robots.txt {{ return 404; }}
        location = /pass {{ add_header Cache-Control no-store; try_files /10k =404; }}
    }}
"""
CACHE = """
    proxy_cache_path cache levels=1:2 keys_zone=pages:16m;
    open_file_cache max=20000;
    upstream origin {{ server 127.0.0.1:{origin}; keepalive 128; }}
    server {{
        listen 127.0.0.1:{port} backlog=8192;
        listen 127.0.0.1:{tls_port} ssl http2;
        ssl_protocols TLSv1.3;
        ssl_certificate {folder}/cert.pem;
        ssl_certificate_key {folder}/key.pem;
        proxy_http_version 1.1;
        proxy_set_header Connection "";
        location / {{ proxy_pass http://origin; proxy_cache pages; }}
    }}
"""


@dataclass(frozen=True)
class Case:
    name: str
    target: str
    urls: int = 1
    connections: int = 64
    http2: bool = False
    peers: tuple[str, ...] = ("nginx", "Varnish")


CASES = {
    "10k": Case("10 KB hit", "/10k"),
    "mix": Case("10 KB hits, 10,000 URLs", "/mix/", urls=10_000),
    "1k": Case("1 KB hit", "/1k"),
    "1m": Case("1 MB hit", "/1m"),
    "h2": Case("10 KB hit, HTTP/2 over TLS", "/10k", http2=True, peers=("nginx",)),
    "pass": Case("10 KB pass-through", "/pass"),
    "crowd": Case("10 KB hit, 5,000 connections", "/10k", connections=5000, peers=("nginx",)),
    "few": Case("Tiny hits, 1,000 URLs", "/many/", urls=1000, peers=()),
    "many": Case("Tiny hits, 1,000,000 URLs", "/many/", urls=1_000_000, peers=()),
}


def load(case: Case, port: int, seconds: int, folder: Path, warming: bool = False) -> tuple[int, float]:
    """The requests answered, and their 99th percentile in milliseconds."""
    headers = [*HEADERS, f"Referer: http{'s' * case.http2}://127.0.0.1:{port}/1k"]
    command = ["taskset", "-c", str(LOAD_CORE), "h2load" if case.http2 else "wrk", "-t1", f"-c{case.connections}"]
    command += [word for header in headers for word in ("-H", header)]
    times = folder / "times"
    if case.http2:
        times.write_text("")
        command += ["-m4", f"-D{seconds}", f"--log-file={times}", f"https://127.0.0.1:{port}{case.target}"]
    elif case.urls == 1:
        command += [f"-d{seconds}", "--latency", f"http://127.0.0.1:{port}{case.target}"]
    else:
        command += [f"-d{900 if warming else seconds}", "--latency", "-s", str(folder / "mix.lua")]
        command += [f"http://127.0.0.1:{port}{case.target}", "--", str(case.urls), *["warming"] * warming]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    if warming:
        return 0, 0
    if case.http2:
        answers = [line.split() for line in times.read_text().splitlines()]
        delays = [int(delay) / 1000 for _, status, delay in answers if status == "200"]
        return len(delays), statistics.quantiles(delays, n=100)[98]
    found = re.search(r"99% +([\d.]+)(us|ms|s).*?(\d+) requests in", output, re.S)
    if not found or "Non-2xx" in output:
        raise SystemExit(f"{case.name} went wrong:\n{output}")
    return int(found[3]), float(found[1]) * {"us": 0.001, "ms": 1, "s": 1000}[found[2]]


def compare(case: Case, sides: dict[str, tuple[Server, int]], rounds: int, seconds: int, folder: Path) -> None:
    ports = {name: sides[name][1] if case.http2 else sides[name][0].port for name in ("Foresail", *case.peers)}
    results: dict[str, list[tuple[float, float, float]]] = {name: [] for name in ports}
    for port in ports.values():
        load(case, port, 1, folder, warming=True)
    for _ in range(rounds):
        for name, port in ports.items():
            before = sides[name][0].cpu_seconds()
            requests, p99 = load(case, port, seconds, folder)
            cpu = sides[name][0].cpu_seconds() - before
            results[name].append((requests / seconds, cpu / requests * 1e6, p99))
    for name, rows in results.items():
        rate, cpu, p99 = (statistics.median(column) for column in zip(*rows))
        ratio = statistics.median(own[1] / row[1] for own, row in zip(results["Foresail"], rows))
        memory = sides[name][0].mebibytes()
        print(f"{case.name:30}{name:10}{rate:10.0f}{cpu:10.1f}{ratio:14.2f}{p99:9.1f}{memory:7.0f}", flush=True)


def measure(binary: str, cases: list[Case], rounds: int, seconds: int, folder: Path) -> None:
    # nginx's and Varnish's workers may run as other users.
    folder.chmod(0o755)
    links = "".join(f"<li><a href=/mix/{n}>Page {n}</a>" for n in range(1, 21))
    for name, size in {"1k": 1000, "10k": 10_000, "1m": 1_000_000}.items():
        (folder / name).write_text((links + "<p>Some text." * size)[:size])
    (folder / "tiny").write_text("<p>Some text.")
    (folder / "mix.lua").write_text(MIX)
    certificate = "openssl req -x509 -nodes -subj /CN=localhost -newkey rsa:2048 -keyout key.pem -out cert.pem"
    subprocess.run(certificate.split(), cwd=folder, check=True, capture_output=True)
    origin, port, tls_port, own_tls_port, varnish_port = (free_port() for _ in range(5))
    tls = f"{{ address: {own_tls_port}, tls: {{ cert: ../cert.pem, key: ../key.pem }} }}"
    site = f"sites: [{{ backends: 'http://127.0.0.1:{origin}' }}]"
    if any(case.target == "/many/" for case in cases):
        site = "cache: { size: 8GiB }\n" + site.replace(" }]", ", prefetch: { max_urls: 1000000 } }]")
    cache = CACHE.format(origin=origin, port=port, tls_port=tls_port, folder=folder)
    varnish = f"varnishd -F -a 127.0.0.1:{varnish_port} -b 127.0.0.1:{origin} -T none -s malloc,256m"
    with (
        nginx(folder / "origin", ORIGIN.format(port=origin, folder=folder), origin, LOAD_CORE),
        foresail(binary, folder / "foresail", site, PROXY_CORE, tls) as own,
        nginx(folder / "nginx", cache, port, PROXY_CORE) as first_peer,
        serving([*varnish.split(), "-n", str(folder / "varnish")], varnish_port, PROXY_CORE) as second_peer,
    ):
        sides = {"Foresail": (own, own_tls_port), "nginx": (first_peer, tls_port), "Varnish": (second_peer, 0)}
        print(f"{'':40}{'req/s':>10}{'CPU µs':>10}{'Foresail ÷ it':>14}{'p99 ms':>9}{'MiB':>7}")
        for case in cases:
            compare(case, sides, rounds, seconds, folder)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[name for name in CASES if CASES[name].peers], help=f"any of {', '.join(CASES)}")
    parser.add_argument("--binary", default="target/release/foresail")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--seconds", type=int, default=2, help="the length of each side's turn in a round")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with tempfile.TemporaryDirectory() as folder:
        cases = [CASES[name] for name in arguments.cases]
        measure(arguments.binary, cases, arguments.rounds, arguments.seconds, Path(folder))
    return 0


if __name__ == "__main__":
    sys.exit(main())
