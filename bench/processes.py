"""Starting servers on loopback for the benchmark scripts, asking them for pages, and reading what they use."""

import contextlib
import http.client
import json
import os
import socket
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

HOST = "example.com"
BROWSER = {"Accept": "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8", "Accept-Language": "en-GB,en;q=0.9"}


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


@dataclass
class Server:
    process: "subprocess.Popen[bytes]"
    port: int
    admin: int = 0

    def family(self) -> list[Path]:
        """Its process and that one's children, under /proc."""
        own = Path(f"/proc/{self.process.pid}")
        children = (own / f"task/{self.process.pid}/children").read_text().split()
        return [own, *(Path("/proc", child) for child in children)]

    def cpu_seconds(self) -> float:
        stats = ((each / "stat").read_text().rsplit(")", 1)[1].split() for each in self.family())
        return sum(int(stat[11]) + int(stat[12]) for stat in stats) / os.sysconf("SC_CLK_TCK")

    def mebibytes(self, name: str = "VmRSS") -> float:
        statuses = ((each / "status").read_text() for each in self.family())
        return sum(int(status.split(f"{name}:")[1].split()[0]) for status in statuses) / 1024


def request(port: int, method: str, target: str, headers: Mapping[str, str]) -> tuple[http.client.HTTPMessage, bytes]:
    """Any status but 200 ends the benchmark."""
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=10)) as connection:
        connection.request(method, target, headers=headers)
        response = connection.getresponse()
        if response.status != 200:
            raise SystemExit(f"{target} got {response.status}")
        return response.headers, response.read()


def browser(visitor: int) -> dict[str, str]:
    return BROWSER | {"Host": HOST, "User-Agent": f"Browser {visitor}"}


def warming(proxy: Server) -> dict[str, int]:
    """The counts and flags that Foresail reports on warming its first site."""
    site = json.loads(request(proxy.admin, "GET", "/api/warm", {})[1])["sites"][0]
    return {name: value for name, value in site.items() if isinstance(value, int)}


@contextlib.contextmanager
def serving(command: Sequence[str], port: int, core: int | None = None) -> Iterator[Server]:
    """Runs `command`, on one core if given, from when `port` answers until the block ends."""
    pinned = [] if core is None else ["taskset", "-c", str(core)]
    environment = os.environ | {"FORESAIL_LOG": "error", "PATH": f"{os.environ['PATH']}:/usr/sbin"}
    process = subprocess.Popen([*pinned, *command], env=environment, stdout=subprocess.DEVNULL)
    try:
        for _ in range(600):
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            if process.poll() is not None:
                raise SystemExit(f"{command[0]} did not start")
            time.sleep(0.05)
        yield Server(process, port)
    finally:
        process.terminate()
        process.wait()


@contextlib.contextmanager
def foresail(binary: str, folder: Path, yaml: str, core: int | None = None, listen: str = "") -> Iterator[Server]:
    """With an empty model. `listen` is any further listeners."""
    port, admin = free_port(), free_port()
    folder.mkdir()
    file = folder / "foresail.yaml"
    file.write_text(f"listen: [{port}, {listen}]\nadmin: {{ listen: {admin} }}\nstate_dir: state\n{yaml}\n")
    with serving([binary, "run", "--config", str(file)], port, core) as server:
        server.admin = admin
        yield server


def nginx(folder: Path, body: str, port: int, core: int | None = None) -> contextlib.AbstractContextManager[Server]:
    folder.mkdir()
    temporary = " ".join(f"{kind}_temp_path {kind};" for kind in "client_body proxy fastcgi uwsgi scgi".split())
    (folder / "nginx.conf").write_text(
        "daemon off; pid pid; events { worker_connections 16384; }\n"
        f"http {{ access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000; {temporary}{body}}}"
    )
    return serving(["nginx", "-p", str(folder), "-c", "nginx.conf", "-e", "stderr"], port, core)
