"""Debian's MediaWiki, with Vector and SQLite."""

import contextlib
from pathlib import Path

from . import debian, php
from .application import EDITOR, TEXT, Application, articles, run
from .person import Page

ROOT = Path("/usr/share/mediawiki")

RECIPE = """
$wgUseCdn = true;
$wgCdnServers = ['127.0.0.1:%d'];
$wgCdnServersNoPurge = ['127.0.0.1'];
$wgCookiePrefix = 'wiki';
$wgArticlePath = '/wiki/$1';
"""

# Debian's defaults put the cache and the logs under /var.
CONFINED = """
$wgCacheDirectory = __DIR__ . '/cache';
$wgUploadDirectory = __DIR__ . '/images';
$wgDBerrorLog = false;
$wgDebugLogGroups = [];
$wgPingback = false;
$wgEnableEmail = false;
"""


class MediaWiki(Application):
    packages = [*php.PACKAGES, "mediawiki", "php8.2-intl", "php8.2-sqlite3"]
    toolbar = "#pt-logout"
    form = "/index.php?title=Talk:Main_Page&action=edit&section=new"

    def version(self) -> str:
        return debian.version("mediawiki")

    def article(self, number: int) -> str:
        return f"/wiki/Article_{number}"

    def start(self, servers: contextlib.ExitStack) -> None:
        settings = self.folder / "LocalSettings.php"

        def maintain(script: str, *arguments: str | Path) -> None:
            run("env", f"MW_CONFIG_FILE={settings}", "php8.2", ROOT / "maintenance" / script, *arguments)

        options = ["--dbtype=sqlite", f"--dbpath={self.folder}/data", f"--confpath={self.folder}", "--skins=Vector"]
        options += [f"--server=http://{self.host}", "--scriptpath=", f"--pass={self.password}"]
        maintain("install.php", *options, "Logbook", EDITOR)
        settings.write_text(settings.read_text() + CONFINED)
        maintain("importTextFiles.php", "--overwrite", *self.write_pages())
        maintain("runJobs.php")
        settings.write_text(settings.read_text() + RECIPE % self.public_port)
        short_urls = "location /wiki/ { rewrite ^ /index.php last; }"
        php.serve(self, servers, ROOT, short_urls, f"env[MW_CONFIG_FILE] = {settings}")

    def write_pages(self) -> list[Path]:
        pages = {f"Article {number}": others for number, others in articles().items()}
        # Two people who both create the talk page would have an edit conflict, so it exists already.
        pages |= {"Main Page": [1, 2, 3], "Talk:Main Page": []}
        for title, others in pages.items():
            (self.folder / f"{title}.txt").write_text(TEXT + "".join(f"\n* [[Article {n}]]" for n in others))
        return [self.folder / f"{title}.txt" for title in pages]

    async def submit_form(self, page: Page, message: str) -> None:
        # MediaWiki takes a second topic with the same subject for a duplicate, and refuses it.
        await page.fill({"[name=wpSummary]": message, "#wpTextbox1": message})
        await page.follow("#wpSave")
        await page.expect_text(message, ".mw-parser-output")

    async def sign_in(self, page: Page) -> None:
        await page.follow("#pt-login a")
        await page.fill({"#wpName1": EDITOR, "#wpPassword1": self.password})
        await page.follow("#wpLoginAttempt")

    async def edit(self, page: Page, number: int, words: str) -> None:
        await page.open(self.article(number))
        await page.follow("#ca-edit a")
        await page.fill({"#wpTextbox1": f"{words}\n\n{await page.value('#wpTextbox1')}"})
        await page.follow("#wpSave")

    async def sign_out(self, page: Page) -> None:
        # Until its script has run, the link leads to a page that asks for confirmation.
        await page.until("mw.loader.getState('mediawiki.page.ready') == 'ready'", "the page's scripts to run")
        await page.follow("#pt-logout a")
