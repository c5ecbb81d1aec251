#!/usr/bin/env python3
"""Trains on the first half of a log, and replays the rest through Foresail and a plain cache.

The log is in Common Log Format and in order. Waits and load are counted at the origins.
"""

import argparse
import asyncio
import contextlib
import gzip
import mimetypes
import re
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from processes import free_port, serving

LIFETIME = 300
SCORED = re.compile(rb'"GET /[^ ?"]*( [^"]*)?" (200|304) ')
SIDES = {"Plain cache": "prefetch: { enabled: false }", "Foresail": ""}


@dataclass
class Origin:
    """Answers any URL at once, with a body that links nowhere."""

    lifetime: int
    size: int = 1000
    fetches: int = 0
    waits: int = 0

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError, asyncio.CancelledError):
            while True:
                request = (await reader.readuntil(b"\r\n\r\n")).decode("latin-1").lower()
                target = request.split()[1]
                self.fetches += 1
                self.waits += "\r\nsec-purpose:" not in request and target != "/robots.txt"
                kind = mimetypes.guess_type(target)[0] or "text/html"
                head = f"HTTP/1.1 200 OK\r\nContent-Type: {kind}\r\nCache-Control: max-age={self.lifetime}"
                writer.write(f"{head}\r\nContent-Length: {self.size}\r\n\r\n{'.' * self.size}".encode())


def scored_lines(log: Path) -> list[bytes]:
    text = gzip.decompress(log.read_bytes()) if log.suffix == ".gz" else log.read_bytes()
    lines = [line for line in text.splitlines(keepends=True) if SCORED.search(line)]
    if not lines:
        raise SystemExit(f"{log} has no GET without a query that was answered 200 or 304")
    return lines


async def side(binary: str, speed: int, folder: Path, name: str) -> Origin:
    origin, backend, port = Origin(LIFETIME // speed), free_port(), free_port()
    await asyncio.start_server(origin.serve, "127.0.0.1", backend)
    config = folder / f"{port}.yaml"
    config.write_text(
        f"listen: [{port}]\nadmin: {{ listen: {free_port()} }}\nstate_dir: state-{port}\ntrusted_proxies: [127.0.0.1]\n"
        f'sites: [{{ backends: ["http://127.0.0.1:{backend}"], {SIDES[name]} }}]\n'
    )
    subprocess.run([binary, "train", "--config", config, folder / "first"], check=True, stdout=subprocess.DEVNULL)
    with serving([binary, "run", "--config", str(config)], port):
        replay = [binary, "replay", str(folder / "second"), "--target", f"http://127.0.0.1:{port}", "--speed", str(speed)]
        report = await asyncio.to_thread(subprocess.check_output, replay, text=True)
    print(f"{name}\n{report}")
    return origin


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", type=Path, help="plain, or gzip if it ends in .gz")
    parser.add_argument("--binary", default="target/release/foresail")
    parser.add_argument("--speed", type=int, default=60, choices=[n for n in range(1, 101) if LIFETIME % n == 0])
    options = parser.parse_args()
    lines = scored_lines(options.log)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "first").write_bytes(b"".join(lines[: len(lines) // 2]))
        (folder / "second").write_bytes(b"".join(lines[len(lines) // 2 :]))
        plain, ours = await asyncio.gather(*(side(options.binary, options.speed, folder, each) for each in SIDES))
    print(f"Waits: {ours.waits} for a plain cache's {plain.waits}; {1 - ours.waits / plain.waits:.1%} removed")
    print(f"Origin load: {ours.fetches / plain.fetches:.2f}")


if __name__ == "__main__":
    asyncio.run(main())
