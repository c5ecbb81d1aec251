"""An origin that serves pages slowly, and counts what it does."""

import asyncio
import contextlib
import mimetypes
import time
from collections.abc import Mapping
from dataclasses import dataclass, field

from processes import HOST, free_port

# The response header that says when the origin finished the response, by `time.monotonic`.
MADE = "X-Made"
SITEMAP_ENTRIES = 50_000


def sitemaps(paths: list[str]) -> dict[str, bytes]:
    """An index at the usual path, and the files that it names."""

    def xml(root: str, tag: str, entries: list[str]) -> bytes:
        return f"<{root}>{''.join(f'<{tag}><loc>http://{HOST}{path}</loc></{tag}>' for path in entries)}</{root}>".encode()

    starts = range(0, len(paths), SITEMAP_ENTRIES)
    files = {f"/sitemap-{start}.xml": xml("urlset", "url", paths[start : start + SITEMAP_ENTRIES]) for start in starts}
    return files | {"/sitemap.xml": xml("sitemapindex", "sitemap", list(files))}


@dataclass
class SlowSite:
    files: Mapping[str, bytes]
    lifetime: int
    # The seconds that each response takes, and how many can be made at once.
    delay: float
    workers: int
    port: int = field(default_factory=free_port)
    # When each response was finished, and its path.
    served: list[tuple[float, str]] = field(default_factory=list)

    async def start(self) -> "SlowSite":
        workers = asyncio.Semaphore(self.workers)
        await asyncio.start_server(lambda reader, writer: self.serve(workers, reader, writer), "127.0.0.1", self.port)
        return self

    async def serve(self, workers: asyncio.Semaphore, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError, asyncio.CancelledError):
            while True:
                path = (await reader.readuntil(b"\r\n\r\n")).split()[1].decode("latin-1")
                async with workers:
                    await asyncio.sleep(self.delay)
                now, body = time.monotonic(), self.files.get(path, b"")
                self.served.append((now, path))
                head = [
                    f"HTTP/1.1 {'200 OK' if path in self.files else '404 Not Found'}",
                    f"Content-Type: {mimetypes.guess_type(path)[0] or 'text/html'}",
                    f"Cache-Control: max-age={self.lifetime}",
                    f"Content-Length: {len(body)}",
                    f"{MADE}: {now}",
                ]
                writer.write("\r\n".join([*head, "", ""]).encode() + body)

    def between(self, start: float, end: float) -> list[str]:
        return [path for at, path in self.served if start <= at < end]

    def busy_workers(self, start: float, end: float) -> float:
        return len(self.between(start, end)) * self.delay / (end - start)
