"""Debian's DokuWiki, as a public wiki that only its users may edit. Nothing in it is set up for Foresail."""

import contextlib
import shutil
from pathlib import Path

from . import debian, php
from .application import EDITOR, EDITOR_NAME, TEXT, Application, articles, run
from .person import Page

READER = "reader"
DATA_FOLDERS = "attic cache index locks log media media_attic media_meta meta pages tmp".split()


class DokuWiki(Application):
    packages = [*php.PACKAGES, "dokuwiki"]
    toolbar = "#dokuwiki__usertools .user"
    form = "/doku.php?id=start&do=login"

    def version(self) -> str:
        return debian.version("dokuwiki").removeprefix("0.0.")

    def article(self, number: int) -> str:
        return f"/doku.php?id=article_{number}"

    def start(self, servers: contextlib.ExitStack) -> None:
        root, data = self.folder / "root", self.folder / "data"
        shutil.copytree("/usr/share/dokuwiki", root)
        # Without Debian's preload file, DokuWiki reads `conf` in its own folder.
        (root / "inc/preload.php").unlink()
        shutil.copytree("/etc/dokuwiki", root / "conf", ignore=shutil.ignore_patterns("*.auth.php", "local.php"))
        self.configure(root / "conf", data)
        for name in DATA_FOLDERS:
            (data / name).mkdir(parents=True)
        pages = {f"article_{number}": others for number, others in articles().items()} | {"start": [1, 2, 3]}
        for name, others in pages.items():
            items = "".join(f"  * [[Article {n}]]\n" for n in others)
            (data / f"pages/{name}.txt").write_text(f"====== {name} ======\n\n{TEXT}\n\n{items}")
        php.serve(self, servers, root, "location ~ ^/(conf|bin|inc|vendor)/ { deny all; }")

    def configure(self, conf: Path, data: Path) -> None:
        settings = {"title": "Logbook", "savedir": data, "useacl": 1, "updatecheck": 0, "dnslookups": 0}
        (conf / "local.php").write_text("<?php\n" + "".join(f"$conf['{k}'] = '{v}';\n" for k, v in settings.items()))
        (conf / "acl.auth.php").write_text("* @ALL 1\n* @user 8\n")
        hashed = run("php8.2", "-r", f"echo password_hash('{self.password}', PASSWORD_BCRYPT);")
        users = {EDITOR: EDITOR_NAME, READER: "A reader"}
        (conf / "users.auth.php").write_text(
            "".join(f"{login}:{hashed}:{name}:{login}@example.com:user\n" for login, name in users.items())
        )

    async def send_password(self, page: Page, login: str) -> None:
        await page.fill({"#dw__login [name=u]": login, "#dw__login [name=p]": self.password})
        await page.follow("#dw__login [type=submit]")
        await page.expect_text(login, self.toolbar)

    async def submit_form(self, page: Page, message: str) -> None:
        await self.send_password(page, READER)

    async def sign_in(self, page: Page) -> None:
        await page.follow("#dokuwiki__usertools .login a")
        await self.send_password(page, EDITOR)

    async def edit(self, page: Page, number: int, words: str) -> None:
        await page.open(self.article(number))
        await page.follow("#dokuwiki__pagetools .edit a")
        await page.fill({"#wiki__text": f"{await page.value('#wiki__text')}\n\n{words}"})
        await page.follow("#edbtn__save")

    async def sign_out(self, page: Page) -> None:
        await page.follow("#dokuwiki__usertools .logout a")
