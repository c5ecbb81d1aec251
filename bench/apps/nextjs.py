"""A Next.js site with the App Router and statically generated pages, under `next start`."""

import contextlib
import json
import secrets
import shutil
from pathlib import Path

from processes import serving

from .application import CONF, EDITOR, EDITOR_NAME, TEXT, Application, articles, files, kept, run
from .person import Page

DEPENDENCIES = {"next": "16.5.3", "react": "19.3.1", "react-dom": "19.3.1"}
SITE = Path(__file__).with_name("nextjs_site")
PURGE = CONF / "nextjs-purge.js"
NEXT = ["env", "NEXT_TELEMETRY_DISABLED=1"]


def download(folder: Path) -> None:
    if not shutil.which("npm"):
        raise SystemExit("Install Node.js 20.9 or later, with npm, first.")
    (folder / "package.json").write_text(json.dumps({"private": True, "dependencies": DEPENDENCIES}))
    run("npm", "install", "--ignore-scripts", "--no-audit", "--no-fund", cwd=folder)


class NextJs(Application):
    packages = []
    toolbar = "#toolbar"
    form = "/contact"
    has_router = True

    def version(self) -> str:
        return DEPENDENCIES["next"]

    def article(self, number: int) -> str:
        return f"/articles/{number}"

    def start(self, servers: contextlib.ExitStack) -> None:
        packages = kept(self.work / "packages", [json.dumps(DEPENDENCIES)], download)
        program = str(packages / "node_modules/.bin/next")
        content = json.dumps({number: {"text": TEXT, "links": others} for number, others in articles().items()})

        def build(site: Path) -> None:
            shutil.copytree(SITE, site, dirs_exist_ok=True)
            shutil.copy(PURGE, site / "app")
            (site / "articles.json").write_text(content)
            run(*NEXT, program, "build", cwd=site)

        # The server writes regenerated pages into its build, so each run has its own copy.
        site = self.folder / "site"
        shutil.copytree(kept(packages / "site", [content, PURGE, *files(SITE)], build), site, symlinks=True)
        (site / "node_modules").symlink_to(packages / "node_modules")
        settings = {
            "FORESAIL_URL": self.foresail_url,
            "PUBLIC_HOST": self.host,
            "EDITOR_LOGIN": EDITOR,
            "EDITOR_NAME": EDITOR_NAME,
            "EDITOR_PASSWORD": self.password,
            "SESSION_TOKEN": secrets.token_hex(),
        }
        (site / ".env.local").write_text("".join(f'{name}="{value}"\n' for name, value in settings.items()))
        command = ["env", f"--chdir={site}", *NEXT, program, "start", "--hostname=127.0.0.1", f"--port={self.origin_port}"]
        servers.enter_context(serving(command, self.origin_port))

    async def submit_form(self, page: Page, message: str) -> None:
        await page.fill({"[name=message]": message})
        await page.click("main button")
        await page.expect_text(f"Thank you for writing: {message}")

    async def sign_in(self, page: Page) -> None:
        await page.open("/sign-in")
        await page.fill({"[name=login]": EDITOR, "[name=password]": self.password})
        await page.click("main button")
        await page.expect_text(EDITOR_NAME, self.toolbar)

    async def edit(self, page: Page, number: int, words: str) -> None:
        await page.open(self.article(number))
        await page.click("#edit")
        await page.fill({"[name=text]": words})
        await page.click("main button")
        await page.expect_text(words, "article")

    async def sign_out(self, page: Page) -> None:
        await page.click("#toolbar button")
        await page.expect_text("Sign in", "nav")
