"""The project that `wagtail start` makes, with articles and a form page, behind gunicorn and nginx."""

import contextlib
import json
import secrets
import shutil
import sys
from pathlib import Path

from processes import free_port, nginx, serving

from .application import EDITOR, EDITOR_NAME, TEXT, Application, articles, files, kept, run
from .person import Page

VERSION = "7.4.5"
REQUIREMENTS = [f"wagtail=={VERSION}", "Django~=5.2.0", "gunicorn==27.0.1"]
SITE = Path(__file__).with_name("wagtail_site")
SETTINGS = "DJANGO_SETTINGS_MODULE=mysite.settings.production"


def download(venv: Path) -> None:
    run(sys.executable, "-m", "venv", venv)
    run(venv / "bin/pip", "install", *REQUIREMENTS)


class Wagtail(Application):
    packages = ["nginx", "python3-venv"]
    toolbar = "wagtail-userbar"
    form = "/contact/"

    def version(self) -> str:
        return VERSION

    def article(self, number: int) -> str:
        return f"/article-{number}/"

    def start(self, servers: contextlib.ExitStack) -> None:
        self.programs = kept(self.work / "venv", REQUIREMENTS, download) / "bin"
        project, port = self.folder / "project", free_port()
        shutil.copytree(kept(self.work / "project", [*REQUIREMENTS, *files(SITE)], self.build), project)
        self.describe(project)
        self.manage(project, "shell", "--command", "import populate")
        gunicorn = [str(self.programs / "gunicorn"), f"--chdir={project}", f"--bind=127.0.0.1:{port}", "--workers=3"]
        gunicorn += ["--preload", "--no-control-socket", "--log-level=error", "mysite.wsgi"]
        servers.enter_context(serving(["env", SETTINGS, *gunicorn], port))
        site = f"""
            include /etc/nginx/mime.types;
            server {{
                listen 127.0.0.1:{self.origin_port};
                location /static/ {{ root {project}; }}
                location / {{ proxy_pass http://127.0.0.1:{port}; proxy_set_header Host $http_host; }}
            }}"""
        servers.enter_context(nginx(self.folder / "nginx", site, self.origin_port))

    def build(self, project: Path) -> None:
        run(self.programs / "wagtail", "start", "mysite", project)
        shutil.copytree(SITE, project, dirs_exist_ok=True)
        self.describe(project)
        self.manage(project, "makemigrations", "home")
        self.manage(project, "migrate")
        self.manage(project, "collectstatic", "--no-input")

    def describe(self, project: Path) -> None:
        """Writes what the project's settings and `populate.py` need to know about this run."""
        site = {"port": self.public_port, "foresail": self.foresail_url, "secret": secrets.token_hex()}
        editor = {"login": EDITOR, "name": EDITOR_NAME, "password": self.password}
        (project / "site.json").write_text(json.dumps(site | editor | {"text": TEXT, "articles": articles()}))

    def manage(self, project: Path, *arguments: str) -> None:
        run("env", SETTINGS, self.programs / "python", "manage.py", *arguments, cwd=project)

    async def submit_form(self, page: Page, message: str) -> None:
        await page.fill({"[name=message]": message})
        await page.follow("form button")
        await page.expect_text("Thank you")

    async def sign_in(self, page: Page) -> None:
        await page.open("/admin/")
        await page.fill({"#id_username": EDITOR, "#id_password": self.password})
        await page.follow("form [type=submit]")

    async def edit(self, page: Page, number: int, words: str) -> None:
        await page.open(self.article(number))
        link = "document.querySelector('wagtail-userbar').shadowRoot.querySelector('a[href$=\"/edit/\"]')"
        await page.open(await page.until(f"{link}.pathname", "the toolbar's link to the editor"))
        await page.fill({"#id_body": words})
        await page.follow("[name=action-publish]")
        await page.expect_text("has been published")

    async def sign_out(self, page: Page) -> None:
        await page.open("/admin/")
        await page.click(".sidebar-footer__account")
        await page.follow("form[action='/admin/logout/'] button")
