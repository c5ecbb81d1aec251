"""Drives headless Chromium with the DevTools protocol, over a pipe."""

import asyncio
import contextlib
import itertools
import json
import os
import shlex
import tempfile
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from typing import Any

FLAGS = [
    *"--headless --remote-debugging-pipe --disable-gpu --disable-quic --no-first-run".split(),
    *"--disable-background-networking --disable-component-update --disable-sync --no-proxy-server".split(),
    "--host-resolver-rules=MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
LONGEST_MESSAGE = 1 << 26

Listener = Callable[[str, Any], None]


class Browser:
    def __init__(self, process: asyncio.subprocess.Process) -> None:
        self.process = process
        self.numbers = itertools.count(1)
        self.answers: dict[int, asyncio.Future[Any]] = {}
        self.listeners: dict[str, Listener] = {}

    async def read(self) -> None:
        """Hands each answer to its caller, and each event to the listener of its tab."""
        assert self.process.stdout
        while True:
            message = json.loads((await self.process.stdout.readuntil(b"\0"))[:-1])
            if "id" in message:
                if not (answer := self.answers.pop(message["id"])).cancelled():
                    answer.set_result(message.get("result", {}))
            elif listener := self.listeners.get(message.get("sessionId")):
                listener(message["method"], message["params"])

    async def call(self, method: str, session: str = "", /, **params: object) -> Any:
        """The result is empty if the command failed, as one does when its page goes away."""
        assert self.process.stdin
        number = next(self.numbers)
        command = {"id": number, "method": method, "params": params} | ({"sessionId": session} if session else {})
        self.answers[number] = asyncio.get_running_loop().create_future()
        self.process.stdin.write(json.dumps(command).encode() + b"\0")
        return await asyncio.wait_for(self.answers[number], 60)

    async def tab(self, listener: Listener | None = None, **options: object) -> "Tab":
        target = await self.call("Target.createTarget", url="about:blank", **options)
        session = (await self.call("Target.attachToTarget", flatten=True, **target))["sessionId"]
        if listener:
            self.listeners[session] = listener
        return Tab(self, session)


@dataclass
class Tab:
    browser: Browser
    session: str

    async def call(self, method: str, **params: object) -> Any:
        return await self.browser.call(method, self.session, **params)

    async def evaluate(self, expression: str) -> Any:
        """The expression's value, or None if it threw."""
        answer = await self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        return None if "exceptionDetails" in answer else answer.get("result", {}).get("value")


@contextlib.asynccontextmanager
async def chromium(*more_flags: str) -> AsyncIterator[Browser]:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        flags = [*FLAGS, *more_flags, f"--user-data-dir={profile}", *(["--no-sandbox"] if os.geteuid() == 0 else [])]
        command = f"exec chromium {shlex.join(flags)} 3<&0 4>&1 >/dev/null 2>&1"
        pipe = asyncio.subprocess.PIPE
        browser = Browser(await asyncio.create_subprocess_shell(command, stdin=pipe, stdout=pipe, limit=LONGEST_MESSAGE))
        reader = asyncio.create_task(browser.read())
        try:
            yield browser
        finally:
            reader.cancel()
            browser.process.kill()
            await browser.process.wait()
