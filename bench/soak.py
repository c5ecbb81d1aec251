#!/usr/bin/env python3
"""Runs Foresail under mixed traffic and faults, and checks every response and its memory.

Each body names the URL and the visitor that it was made for, so a wrong, cut or leaked one shows.
"""

import argparse
import asyncio
import contextlib
import gzip
import itertools
import multiprocessing
import random
import re
import signal
import statistics
import sys
import tempfile
import time
import zlib
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from pathlib import Path

from processes import Server, foresail, free_port, nginx

CACHE_MIB = 64
PAGES = 3000
DOWNLOAD_BYTES = 7 << 20
# Slow downloads and uploads outlast the timeouts, which only silence may trip.
TIMEOUT_SECONDS = 10
SLOW_SECONDS = 25
FAULTS = ["WRONG", "CUT"]
Fields = dict[str, str]
Transfer = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[bool]]


async def read_head(reader: asyncio.StreamReader) -> tuple[list[str], Fields]:
    first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
    pairs = (line.split(": ", 1) for line in lines)
    return first.split(), {name.lower(): value for name, value in pairs}


def page(target: str, visitor: str) -> bytes:
    """The only right body for a target and a visitor."""
    number = zlib.crc32(target.encode())
    links = "".join(f"<a href=/p/{(number + n) % PAGES}>{n}</a>" for n in range(3))
    line = f"<p>{target} for {visitor}</p>\n"
    if target.startswith("/d/"):
        return line.encode() * (DOWNLOAD_BYTES // len(line))
    return (links + line * (20 if target.startswith("/u/") else 50 + number % 3000)).encode()


def sender_of(upload: bytes) -> str:
    """An uploader's name, which is right only if the whole upload has arrived."""
    return f"sender of {len(upload)} bytes with checksum {zlib.crc32(upload)}"


async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
        while True:
            (method, target, _), fields = await read_head(reader)
            member = re.search(r"sid=(\w+)", fields.get("cookie", ""))
            visitor = member[1] if member else "anyone"
            if method == "POST":
                visitor = sender_of(await read_body(reader, fields))
            body = page(target, visitor)
            number = zlib.crc32(target.encode())
            # Members' pages claim to be cacheable too, as careless applications' do.
            head = f"HTTP/1.1 200 OK\r\nContent-Type: text/html\r\nCache-Tag: t{number % 9}\r\n"
            head += f"Cache-Control: max-age={600 if target.startswith('/u/') else 20}\r\n"
            if number % 2:
                head += f"Content-Length: {len(body)}\r\n\r\n"
            else:
                head += "Transfer-Encoding: chunked\r\n\r\n"
                body = b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body)
            if target.startswith("/p/"):
                await asyncio.sleep(random.random() * 0.02)
                if random.random() < 0.01:
                    writer.write(head.encode() + body[: len(body) // 2])
                    return
            writer.write(head.encode() + body)
            await writer.drain()


def backend(port: int) -> None:
    async def serve() -> None:
        await (await asyncio.start_server(answer, "127.0.0.1", port)).serve_forever()

    asyncio.run(serve())


def start_backend(port: int) -> multiprocessing.process.BaseProcess:
    process = multiprocessing.get_context("spawn").Process(target=backend, args=(port,), daemon=True)
    process.start()
    return process


async def read_body(reader: asyncio.StreamReader, fields: Fields, seconds_per_byte: float = 0) -> bytes:
    body = bytearray()

    async def take(size: int) -> None:
        for start in range(0, size, 1 << 16):
            piece = await reader.readexactly(min(size - start, 1 << 16))
            body.extend(piece)
            if seconds_per_byte:
                await asyncio.sleep(len(piece) * seconds_per_byte)

    if "content-length" in fields:
        await take(int(fields["content-length"]))
    else:
        while size := int(await reader.readuntil(b"\r\n"), 16):
            await take(size)
            await reader.readexactly(2)
        await reader.readexactly(2)
    return gzip.decompress(body) if fields.get("content-encoding") == "gzip" else bytes(body)


def is_right(status: str, fields: Fields, body: bytes, whole: bytes, part: slice | None) -> bool:
    """The whole body is a right answer to a request for a part, too."""
    if status == "200":
        return body == whole
    if part is None:
        return False
    start, stop, _ = part.indices(len(whole))
    return body == whole[part] and fields.get("content-range") == f"bytes {start}-{stop - 1}/{len(whole)}"


def some_range() -> tuple[slice, str]:
    """A part of any page, and the header line that asks for it."""
    first, count = random.randrange(1000), random.randrange(1, 100_000)
    part, text = random.choice(
        [
            (slice(first, first + count), f"{first}-{first + count - 1}"),
            (slice(first, None), f"{first}-"),
            (slice(-count, None), f"-{count}"),
        ]
    )
    return part, f"Range: bytes={text}\r\n"


class ProxyFault(EOFError):
    """A failure that no backend's death explains: a timeout, or a stored body that ends early."""


def failure(status: str) -> EOFError:
    return (EOFError if status == "502" else ProxyFault)(f"status {status}")


async def download_slowly(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> bool:
    """Whether the right bytes came. A transfer that fails raises an error."""
    target, visitor = f"/d/{random.randrange(2)}", random.choice(["anyone", "anyone", "member"])
    cookie = "" if visitor == "anyone" else f"Cookie: sid={visitor}\r\n"
    part, range_line = random.choice([(None, ""), (slice(0, None), "Range: bytes=0-\r\n")])
    writer.write(f"GET {target} HTTP/1.1\r\nHost: soak.test\r\n{cookie}{range_line}\r\n".encode())
    words, fields = await read_head(reader)
    status = words[1]
    if status not in ("200", "206"):
        raise failure(status)
    try:
        body = await read_body(reader, fields, SLOW_SECONDS / DOWNLOAD_BYTES)
    except (OSError, EOFError) as error:
        if "; hit" in fields["cache-status"]:
            raise ProxyFault(error) from error
        raise
    return is_right(status, fields, body, page(target, visitor), part)


async def upload_slowly(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> bool:
    """Whether the right bytes arrived. A transfer that fails raises an error."""
    upload = random.randbytes(random.choice([50_000, 200_000, 2_000_000]))
    is_chunked, seconds = random.random() < 0.5, random.choice([1, 5, SLOW_SECONDS])
    framing = "Transfer-Encoding: chunked" if is_chunked else f"Content-Length: {len(upload)}"
    kind = random.choice(["multipart/form-data", "application/octet-stream"])
    writer.write(f"POST /upload HTTP/1.1\r\nHost: soak.test\r\nContent-Type: {kind}\r\n{framing}\r\n\r\n".encode())
    size = len(upload) // 20
    for start in range(0, len(upload), size):
        await asyncio.sleep(seconds / 20)
        piece = upload[start : start + size]
        writer.write(b"%x\r\n%s\r\n" % (len(piece), piece) if is_chunked else piece)
        await writer.drain()
    writer.write(b"0\r\n\r\n" if is_chunked else b"")
    words, fields = await read_head(reader)
    status = words[1]
    if status != "200":
        raise failure(status)
    return await read_body(reader, fields) == page("/upload", sender_of(upload))


@dataclass
class Run:
    proxy: Server
    deadline: float
    counts: Counter[str] = field(default_factory=Counter)
    memory: list[float] = field(default_factory=list)
    kills: int = 0

    def is_on(self) -> bool:
        return time.monotonic() < self.deadline

    async def check(self, reader: asyncio.StreamReader, target: str, visitor: str, part: slice | None = None) -> bool:
        """False if the connection cannot be used again."""
        words, fields = await read_head(reader)
        status = words[1]
        try:
            body = await read_body(reader, fields)
        except EOFError:
            # The origin cuts some bodies short, and a visitor may have joined such a fetch or
            # prefetch. A cut body that comes from a stored copy is a fault.
            is_stored = "; hit" in fields["cache-status"] and "prefetched" not in fields["cache-status"]
            self.counts["WRONG" if is_stored else "broken off"] += 1
            return False
        if status not in ("200", "206", "416"):
            self.counts[f"status {status}"] += 1
        elif not is_right(status, fields, body, page(target, visitor), part):
            self.counts["WRONG"] += 1
        elif status == "206":
            self.counts["right, range"] += 1
        else:
            self.counts["right, hit" if "; hit" in fields["cache-status"] else "right, fetched"] += 1
        return fields.get("connection") != "close"

    async def visit(self, name: str) -> None:
        while self.is_on():
            reader, writer = await asyncio.open_connection("127.0.0.1", self.proxy.port)
            with contextlib.closing(writer):
                while self.is_on():
                    target = f"/p/{int(PAGES * random.random() ** 3)}"
                    visitor = name if random.random() < 0.3 else "anyone"
                    cookie = "_ga=1" if visitor == "anyone" else f"_ga=1; sid={name}"
                    part, range_line = some_range() if random.random() < 0.1 else (None, "")
                    coding = "identity" if part else random.choice(["gzip", "identity"])
                    writer.write(
                        f"GET {target} HTTP/1.1\r\nHost: soak.test\r\nUser-Agent: Mozilla {name}\r\n"
                        f"Cookie: {cookie}\r\nAccept-Encoding: {coding}\r\n{range_line}\r\n".encode()
                    )
                    if random.random() < 0.02:
                        await asyncio.sleep(random.random() * 0.02)
                        self.counts["dropped by the visitor"] += 1
                        break
                    try:
                        if not await self.check(reader, target, visitor, part):
                            break
                    except (OSError, EOFError):
                        self.counts["no response"] += 1
                        break
                    await asyncio.sleep(0.05)

    async def repeat(self, name: str, transfer: Transfer) -> None:
        """Backends never break these transfers off, so only a backend's death excuses a failure."""
        while self.is_on():
            reader, writer = await asyncio.open_connection("127.0.0.1", self.proxy.port)
            kills = self.kills
            with contextlib.closing(writer):
                try:
                    self.counts[f"right, {name}" if await transfer(reader, writer) else "WRONG"] += 1
                except (OSError, EOFError) as error:
                    is_excused = self.kills > kills and not isinstance(error, ProxyFault)
                    self.counts["broken off" if is_excused else "CUT"] += 1
                    if not is_excused:
                        print(f"A {name} failed: {error}")
            await asyncio.sleep(random.random())

    async def disturb(self, ports: list[int], backends: list[multiprocessing.process.BaseProcess]) -> None:
        for second in itertools.takewhile(lambda _: self.is_on(), itertools.count(1)):
            await asyncio.sleep(1)
            self.memory.append(self.proxy.mebibytes())
            order = random.choice(["tag=t1", "tag=t2&soft=true", "prefix=/p/1", "url=/p/0"])
            _, writer = await asyncio.open_connection("127.0.0.1", self.proxy.admin)
            order = "all=true" if second % 60 == 0 else order
            writer.write(f"POST /api/purge?{order} HTTP/1.0\r\n\r\n".encode())
            await asyncio.sleep(0.1)
            writer.close()
            if second % 7 == 0:
                self.proxy.process.send_signal(signal.SIGHUP)
            if second % 20 == 0:
                index = second // 20 % len(backends)
                self.kills += 1
                backends[index].kill()
                backends[index].join()
                backends[index] = start_backend(ports[index])

    async def crawl(self, numbers: range) -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", self.proxy.port)
        with contextlib.closing(writer):
            for number in itertools.takewhile(lambda _: self.is_on(), numbers):
                target = f"/u/{number}"
                head = f"GET {target} HTTP/1.1\r\nHost: soak.test\r\nUser-Agent: Mozilla {number // 8}"
                writer.write(f"{head}\r\n\r\n".encode())
                await self.check(reader, target, "anyone")


async def measure(binary: str, seconds: float, urls: int, folder: Path) -> bool:
    ports = [free_port(), free_port()]
    backends = [start_backend(each) for each in ports]
    listed = [f"http://127.0.0.1:{each}" for each in ports]
    # A third backend, which is never killed, speaks HTTP/2 through nginx.
    inner, outer = free_port(), free_port()
    start_backend(inner)
    http2 = f"""server {{ listen 127.0.0.1:{outer} http2; error_log stderr crit;
        client_max_body_size 0; location / {{
        proxy_pass http://127.0.0.1:{inner}; proxy_http_version 1.1;
        proxy_buffering off; proxy_request_buffering off; client_body_buffer_size 128k; }} }}"""
    yaml = f"""cache: {{ size: {CACHE_MIB}MiB }}
limits: {{ idle_timeout: {TIMEOUT_SECONDS}s }}
sites:
  - backends: [{", ".join(listed)}, {{ url: "http://127.0.0.1:{outer}", http2: true }}]
    timeouts: {{ read: {TIMEOUT_SECONDS}s }}"""
    with nginx(folder / "nginx", http2, outer), foresail(binary, folder / "proxy", yaml) as proxy:
        await asyncio.sleep(3)
        run = Run(proxy, time.monotonic() + (1800 if urls else seconds))
        if urls:
            await asyncio.gather(*(run.crawl(range(first, urls, 32)) for first in range(32)))
        else:
            await asyncio.gather(
                run.disturb(ports, backends),
                *(run.visit(f"v{n}") for n in range(32)),
                *(run.repeat("slow download", download_slowly) for _ in range(4)),
                *(run.repeat("slow upload", upload_slowly) for _ in range(8)),
            )
            fifth = max(1, len(run.memory) // 5)
            medians = (statistics.median(run.memory[n * fifth :][:fifth]) for n in range(5))
            print("Resident MiB, median of each fifth:", *(f"{each:.0f}" for each in medians))
        peak, bound = proxy.mebibytes("VmHWM"), 1.25 * CACHE_MIB + 150
        print(f"Peak resident memory: {peak:.0f} MiB, against a bound of {bound:.0f}")
        for name, count in sorted(run.counts.items()):
            print(f"{count:>9}  {name}")
        return not any(run.counts[fault] for fault in FAULTS) and peak < bound


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/foresail")
    parser.add_argument("--seconds", type=float, default=300, help="how long the soak lasts")
    parser.add_argument("--urls", type=int, default=0, help="instead, ask once for so many URLs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        run = measure(arguments.binary, arguments.seconds, arguments.urls, Path(folder))
        return 0 if asyncio.run(run) else 1


if __name__ == "__main__":
    sys.exit(main())
