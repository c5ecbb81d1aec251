"""What the walk needs of an application, and what their installations share."""

import abc
import contextlib
import hashlib
import random
import secrets
import shutil
import subprocess
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

from processes import free_port

from .person import Page

CONF = Path(__file__).resolve().parents[2] / "conf"
ARTICLES = 24
EDITOR = "edith"
EDITOR_NAME = "Edith Marlowe"
TEXT = "The wind backed to the south-west, and we took in a reef before dark. " * 20


def links(number: int) -> list[int]:
    """The articles that one links to. The first is the next, so that a reader can reach them all."""
    following = number % ARTICLES + 1
    others = [other for other in range(1, ARTICLES + 1) if other not in (number, following)]
    return [following, *random.Random(number).sample(others, 3)]


def articles() -> dict[int, list[int]]:
    return {number: links(number) for number in range(1, ARTICLES + 1)}


def run(*command: str | Path, cwd: Path | None = None) -> str:
    """Returns what the command printed. A failure ends the benchmark."""
    done = subprocess.run(command, cwd=cwd, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode != 0:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def kept(folder: Path, inputs: Sequence[str | Path], build: Callable[[Path], None]) -> Path:
    """Builds `folder`, unless an earlier run built it from the same strings and files."""
    digest = hashlib.sha256()
    for each in inputs:
        digest.update(each.read_bytes() if isinstance(each, Path) else each.encode())
    stamp = folder / "built-from"
    if not stamp.exists() or stamp.read_text() != digest.hexdigest():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        build(folder)
        stamp.write_text(digest.hexdigest())
    return folder


def files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.is_file() and "__pycache__" not in path.parts)


@dataclass
class Application(abc.ABC):
    """`work` keeps downloads and builds between runs. `folder` is empty, and lasts for one run."""

    work: Path
    folder: Path
    public_port: int = field(default_factory=free_port)
    origin_port: int = field(default_factory=free_port)
    password: str = field(default_factory=lambda: secrets.token_hex(12))

    # The Debian packages that it needs.
    packages: ClassVar[list[str]]
    # A CSS selector for something that only a signed-in person sees on public pages.
    toolbar: ClassVar[str]
    # The path of a form that anyone may use.
    form: ClassVar[str]
    # The seconds that the application demands between two uses of that form.
    form_interval: ClassVar[float] = 0
    # Whether a click on a link fetches a fragment instead of a page.
    has_router: ClassVar[bool] = False

    @property
    def host(self) -> str:
        """The public address. Chromium acts on hints only in a secure context, which `localhost` is."""
        return f"localhost:{self.public_port}"

    @property
    def foresail_url(self) -> str:
        return f"http://127.0.0.1:{self.public_port}"

    @abc.abstractmethod
    def version(self) -> str: ...

    @abc.abstractmethod
    def article(self, number: int) -> str:
        """The path of an article, as links spell it."""

    @abc.abstractmethod
    def start(self, servers: contextlib.ExitStack) -> None:
        """Installs the application, and serves it on `origin_port` until `servers` is closed."""

    @abc.abstractmethod
    async def submit_form(self, page: Page, message: str) -> None:
        """Sends the form that `page` shows, and fails unless the application accepts it."""

    @abc.abstractmethod
    async def sign_in(self, page: Page) -> None: ...

    @abc.abstractmethod
    async def edit(self, page: Page, number: int, words: str) -> None:
        """Makes the article show `words`."""

    @abc.abstractmethod
    async def sign_out(self, page: Page) -> None:
        """Begins on a public page."""
