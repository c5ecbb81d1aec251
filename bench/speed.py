#!/usr/bin/env python3
"""CPU per request of Foresail, nginx and Varnish, set up for WordPress, each on one core with the load on another."""

import argparse
import contextlib
import gzip
import itertools
import re
import resource
import statistics
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from processes import Server, foresail, free_port, nginx, request, serving

PROXY_CORE, LOAD_CORE = 0, 1
WORKERS = 64
PAGES = Path("/usr/share/doc/postgresql-doc-15/html")
HEADERS = [
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/150.0.0.0 Safari/537.36",
    "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8",
    "Accept-Language: en-GB,en;q=0.9",
    'sec-ch-ua: "Chromium";v="150", "Not=A?Brand";v="24"',
    "Sec-Fetch-Dest: document",
    "Sec-Fetch-Mode: navigate",
    "Sec-Fetch-Site: same-origin",
    "Upgrade-Insecure-Requests: 1",
]
ENCODINGS = "gzip, deflate, br, zstd"
COOKIE = "_ga=GA1.1.1234567890.1760000000"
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
NEW_URLS = "asked = 0; function request() asked = asked + 1; return wrk.format(nil, wrk.path .. asked) end"
ORIGIN = """
    server {{
        listen 127.0.0.1:{port};
        root {folder};
        types {{ text/css css; image/jpeg jpg; }}
        default_type text/html;
        # By default nginx does not compress for a proxy that sends `Via`, as Foresail does.
        gzip_static on; gzip_proxied any; gzip_vary on; log_not_found off;
        add_header Cache-Control max-age=3600;
        location ~ /stylesheet.css$ {{ try_files /stylesheet.css =404; }}
        location ~ ^/(mix|new)/ {{ try_files /10k =404; }}
        location /huge/ {{ try_files /4m =404; }}
        location /many/ {{ try_files /tiny =404; }}
        location = /account {{ add_header Cache-Control "no-cache, must-revalidate, max-age=0, private"; try_files /10k =404; }}
    }}
"""
# The rules are those of conf/wordpress.yaml.
FORESAIL = """
access_log: access.log
cache: {{ size: {size} }}
sites:
  - backends: [{{ url: "http://127.0.0.1:{origin}", workers: {workers} }}]
    cache: {{ default_ttl: 1h, ignore_cookies: [wordpress_test_cookie, wp_lang] }}
    hints: {{ link_preload: {links}, link_prefetch: {links} }}
    prefetch: {{ max_urls: {urls}, allow: ["/?p=*", "/?page_id=*", "/?cat=*", "/?paged=*"], deny: ["/?*&*", "*replytocom=*", "*/feed/", "*/fonts/*"] }}
    rules: [{{ path: ["/wp-admin*", "/wp-*.php", "/xmlrpc.php", "/wp-json*"], cache: {{ enabled: false }} }}]
"""
NGINX = """
    proxy_cache_path cache levels=1:2 keys_zone=pages:64m max_size=256m use_temp_path=off;
    open_file_cache max=20000;
    map $http_cookie $signed_in {{ ~wordpress_logged_in|wp-postpass|comment_author 1; }}
    upstream origin {{ server 127.0.0.1:{origin}; keepalive 128; keepalive_requests 100000000; }}
    server {{
        listen 127.0.0.1:{port} backlog=8192;
        listen 127.0.0.1:{tls_port} ssl http2 backlog=8192;
        access_log access.log combined buffer=64k flush=1s;
        ssl_protocols TLSv1.3;
        ssl_certificate {folder}/cert.pem;
        ssl_certificate_key {folder}/key.pem;
        proxy_http_version 1.1;
        proxy_buffer_size 16k; proxy_buffers 8 16k;
        proxy_set_header Connection "";
        proxy_set_header Host $host;
        proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
        proxy_set_header X-Forwarded-Proto $scheme;
        # One gzipped copy serves everyone.
        proxy_set_header Accept-Encoding gzip; proxy_ignore_headers Vary; gunzip on;
        location ~ ^/(wp-admin|wp-.*\\.php$|xmlrpc\\.php$|wp-json) {{ proxy_pass http://origin; }}
        location / {{ proxy_pass http://origin; proxy_cache pages; proxy_cache_bypass $signed_in; proxy_no_cache $signed_in; }}
    }}
"""
VARNISH = """vcl 4.1;
backend origin {{ .host = "127.0.0.1"; .port = "{origin}"; }}
sub vcl_recv {{
    if (req.url ~ "^/(wp-admin|wp-.*\\.php$|xmlrpc\\.php$|wp-json)" || req.http.Cookie ~ "wordpress_logged_in") {{ return (pass); }}
    unset req.http.Cookie;
}}
"""
TURNS = itertools.count()


@dataclass(frozen=True)
class Case:
    name: str
    target: str = "/10k"
    urls: int = 1
    connections: tuple[int, ...] = (12, 64)
    http2: bool = False
    is_conditional: bool = False
    has_links: bool = False
    cookie: str = COOKIE
    peers: tuple[str, ...] = ("nginx",)


NEW_CONNECTIONS = Case("New TLS connection and one hit", connections=(1000,), http2=True)
LONG_WORK = Case("Hits while 4 MiB pages are scanned and compressed", connections=(4,))
CASES = {
    "10k": Case("10 KB hit", peers=("nginx", "Varnish")),
    "304": Case("304", is_conditional=True, peers=("nginx", "Varnish")),
    "h2": Case("10 KB hit, HTTP/2 over TLS", http2=True),
    "h2-304": Case("304, HTTP/2 over TLS", http2=True, is_conditional=True),
    "links": Case("10 KB hit with Link hints", has_links=True),
    "pass": Case("Signed-in page", "/account", cookie=f"{COOKIE}; wordpress_logged_in_0=someone", peers=("nginx", "Varnish")),
    "mix": Case("10,000 pages, skewed", "/mix/", urls=10_000, connections=(64,)),
    "1m": Case("1 MB hit", "/1m.jpg", connections=(64,)),
    "crowd": Case("10 KB hit, 5,000 connections", connections=(5000,)),
    "tls": NEW_CONNECTIONS,
    "miss": Case("Miss, scanned and stored", "/new/", urls=0),
    "long": LONG_WORK,
    "few": Case("Tiny hits, 1,000 URLs", "/many/", urls=1000, connections=(64,), peers=()),
    "many": Case("Tiny hits, 1,000,000 URLs", "/many/", urls=1_000_000, connections=(64,), peers=()),
}


@dataclass
class Side:
    server: Server
    tls_port: int = 0


def load(case: Case, side: Side, seconds: int, folder: Path, warming: bool = False) -> tuple[int, float]:
    """The requests answered, and their 99th percentile in milliseconds."""
    site = f"https://127.0.0.1:{side.tls_port}" if case.http2 else f"http://127.0.0.1:{side.server.port}"
    headers = [*HEADERS, f"Accept-Encoding: {ENCODINGS}", f"Cookie: {case.cookie}", f"Referer: {site}/index.html"]
    if case.is_conditional:
        held, _ = request(side.server.port, "GET", case.target, {"Accept": "text/html", "Accept-Encoding": ENCODINGS})
        headers += [f"If-None-Match: {held['ETag']}", f"If-Modified-Since: {held['Last-Modified']}"]
    command = ["taskset", "-c", str(LOAD_CORE), "h2load" if case.http2 else "wrk", "-t1"]
    command += [word for header in headers for word in ("-H", header)]
    times, count, url = folder / "times", case.connections[0], site + case.target
    if case.http2:
        times.write_text("")
        arrivals = [f"-c{count * seconds}", f"-n{count * seconds}", "-r1", "--rate-period=1ms"]
        command += [*(arrivals if case.name == NEW_CONNECTIONS.name else [f"-c{count}", "-m4", f"-D{seconds}"]), f"--log-file={times}", url]
    else:
        command += [f"-c{count}", f"-d{900 if warming and case.urls > 1 else seconds}", "--latency"]
        mix = ["-s", str(folder / "mix.lua"), url, "--", str(case.urls), *["warming"] * warming]
        command += {0: ["-s", str(folder / "new.lua"), f"{url}{next(TURNS)}-"], 1: [url]}.get(case.urls, mix)
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    if warming:
        return 0, 0
    if case.http2:
        answers = [line.split() for line in times.read_text().splitlines()]
        delays = [int(delay) / 1000 for _, status, delay in answers if status == ("304" if case.is_conditional else "200")]
        return len(delays), statistics.quantiles(delays, n=100)[98]
    found = re.search(r"99% +([\d.]+)(us|ms|s).*?(\d+) requests in .*?, ([\d.]+)(K|M|G)B read", output, re.S)
    # wrk does not tell a 304 from a 200, but the size of a response does.
    if not found or "Non-2xx" in output or (case.is_conditional and float(found[4]) * 1024 ** "KMG".index(found[5]) > int(found[3])):
        raise SystemExit(f"{case.name} went wrong:\n{output}")
    return int(found[3]), float(found[1]) * {"us": 0.001, "ms": 1, "s": 1000}[found[2]]


def compare(case: Case, sides: dict[str, Side], rounds: int, seconds: int, folder: Path) -> None:
    results: dict[str, list[tuple[float, float, float]]] = {name: [] for name in sides}
    for side in sides.values():
        load(case, side, 1, folder, warming=True)
    for _ in range(rounds):
        for name, side in sides.items():
            before = side.server.cpu_seconds()
            requests, p99 = load(case, side, seconds, folder)
            results[name].append((requests / seconds, (side.server.cpu_seconds() - before) / requests * 1e6, p99))
    for name, rows in results.items():
        rate, cpu, p99 = (statistics.median(column) for column in zip(*rows))
        ratio = statistics.median(own[1] / row[1] for own, row in zip(results["Foresail"], rows))
        memory = sides[name].server.mebibytes()
        print(f"{case.name:32}{case.connections[0]:5} {name:9}{rate:8.0f}{cpu:8.1f}{ratio:14.2f}{p99:8.1f}{memory:6.0f}", flush=True)


def long_work(side: Side, seconds: int, folder: Path) -> None:
    """Each page comes uncompressed. Its first request has it scanned, and its second has it compressed."""
    stop, pages = threading.Event(), []

    def fetch() -> None:
        while not stop.wait(0.5):
            pages.append(f"/huge/{next(TURNS)}")
            for _ in range(2):
                request(side.server.port, "GET", pages[-1], {"Accept": "text/html", "Accept-Encoding": ENCODINGS})

    load(LONG_WORK, side, 1, folder, warming=True)
    _, quiet = load(LONG_WORK, side, seconds, folder)
    fetcher = threading.Thread(target=fetch)
    fetcher.start()
    _, busy = load(LONG_WORK, side, seconds, folder)
    stop.set()
    fetcher.join()
    print(f"{LONG_WORK.name}: p99 {busy:.2f} ms with {len(pages)} such pages, and {quiet:.2f} ms without")


def real_pages(folder: Path) -> list[bytes]:
    pages = [file.read_bytes() for file in sorted(folder.rglob("*.html"))]
    if not pages:
        raise SystemExit(f"there is no page in {folder}; install postgresql-doc-15, or name a folder with --pages")
    return pages


def usual_page(pages: list[bytes]) -> bytes:
    """The page whose gzipped size is nearest to 10 KB."""
    return min(pages, key=lambda page: abs(len(gzip.compress(page)) - 10_000))


def prepare(pages: Path, folder: Path) -> None:
    # nginx's and Varnish's workers may run as other users.
    folder.chmod(0o755)
    real = real_pages(pages)
    page = usual_page(real)
    huge = bytes(itertools.islice(itertools.cycle(b"".join(real)), 4 << 20))
    files = {"10k": page, "10k.gz": gzip.compress(page), "4m": huge, "1m.jpg": huge[:1_000_000], "tiny": b"<p>Some text.", "stylesheet.css": b"a {}"}
    for name, content in (files | {"mix.lua": MIX.encode(), "new.lua": NEW_URLS.encode()}).items():
        (folder / name).write_bytes(content)
    certificate = "openssl req -x509 -nodes -subj /CN=localhost -newkey ec -pkeyopt ec_paramgen_curve:P-256 -keyout key.pem -out cert.pem"
    subprocess.run(certificate.split(), cwd=folder, check=True, capture_output=True)
    print(f"The page has {len(page):,} bytes, and {len(files['10k.gz']):,} gzipped.")


@contextlib.contextmanager
def start(name: str, case: Case, binary: str, origin: int, folder: Path) -> Iterator[Side]:
    """Each case has new servers, and its logs and copies are removed afterwards."""
    port, tls_port = free_port(), free_port()
    with tempfile.TemporaryDirectory(dir=folder) as temporary:
        home = Path(temporary)
        home.chmod(0o755)
        if name == "nginx":
            server = nginx(home / name, NGINX.format(origin=origin, port=port, tls_port=tls_port, folder=folder), port, PROXY_CORE)
        elif name == "Varnish":
            (home / "vcl").write_text(VARNISH.format(origin=origin))
            server = serving(f"varnishd -F -a 127.0.0.1:{port} -f {home}/vcl -T none -s malloc,256m -n {home}/n".split(), port, PROXY_CORE)
        else:
            size, urls = ("8GiB", 1_000_000) if case.target == "/many/" else ("256MiB", 100_000)
            yaml = FORESAIL.format(origin=origin, workers=WORKERS, links=str(case.has_links).lower(), size=size, urls=urls)
            tls = f"{{ address: {tls_port}, tls: {{ cert: {folder}/cert.pem, key: {folder}/key.pem }} }}"
            server = foresail(binary, home / name, yaml, PROXY_CORE, tls)
        with server as running:
            yield Side(running, tls_port)


def measure(binary: str, cases: list[Case], rounds: int, seconds: int, folder: Path) -> None:
    origin = free_port()
    print(f"{'Connections':>37}{'req/s':>18}{'CPU µs':>8}{'Foresail ÷ it':>14}{'p99 ms':>8}{'MiB':>6}")
    with nginx(folder / "origin", ORIGIN.format(port=origin, folder=folder), origin, LOAD_CORE):
        for case in cases:
            with contextlib.ExitStack() as stack:
                sides = {name: stack.enter_context(start(name, case, binary, origin, folder)) for name in ("Foresail", *case.peers)}
                if case == LONG_WORK:
                    long_work(sides["Foresail"], rounds * seconds, folder)
                    continue
                for connections in case.connections:
                    compare(replace(case, connections=(connections,)), sides, rounds, seconds, folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[name for name in CASES if CASES[name].peers], help=f"any of {', '.join(CASES)}")
    parser.add_argument("--binary", default="target/release/foresail")
    parser.add_argument("--pages", type=Path, default=PAGES, help="a folder of real HTML pages")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--seconds", type=int, default=1, help="the length of each side's turn in a round")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with tempfile.TemporaryDirectory() as folder:
        prepare(arguments.pages, Path(folder))
        measure(arguments.binary, [CASES[name] for name in arguments.cases], arguments.rounds, arguments.seconds, Path(folder))


if __name__ == "__main__":
    main()
