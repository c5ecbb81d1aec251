"""Debian's WordPress, with Twenty Twenty-Three and MariaDB."""

import contextlib
import getpass
import json
import secrets
import shutil
from pathlib import Path

from processes import free_port, serving

from . import debian, php
from .application import CONF, EDITOR, EDITOR_NAME, TEXT, Application, articles, run
from .person import Page

# What the recipe adds to wp-config.php, less its lines for HTTPS.
RECIPE = """
define('FORESAIL_URL', '%s');
define('DISABLE_WP_CRON', true);
if (($_SERVER['REMOTE_ADDR'] ?? '') === '127.0.0.1' && isset($_SERVER['HTTP_X_FORWARDED_FOR'])) {
    $hops = explode(',', $_SERVER['HTTP_X_FORWARDED_FOR']);
    $_SERVER['REMOTE_ADDR'] = trim(end($hops));
}
"""

INSTALL = """<?php
define('WP_INSTALLING', true);
$site = json_decode(file_get_contents(__DIR__ . '/site.json'));
require __DIR__ . '/root/wp-load.php';
require ABSPATH . 'wp-admin/includes/upgrade.php';
add_filter('pre_http_request', fn () => new WP_Error('offline', 'Nothing is listening yet.'));
wp_install('Logbook', 'owner', 'owner@example.com', true, '', wp_generate_password());
// The installer chooses this structure when it can reach the site.
$wp_rewrite->set_permalink_structure('/%year%/%monthnum%/%day%/%postname%/');
foreach (['show_avatars', 'default_pingback_flag'] as $option) {
    update_option($option, 0);
}
update_option('ping_sites', '');
wp_insert_user((array) $site->editor);
foreach ($site->posts as $post) {
    wp_insert_post((array) $post + ['post_status' => 'publish', 'post_author' => 1]);
}
wp_delete_post(1, true);
delete_option('rewrite_rules');
"""


class WordPress(Application):
    packages = [*php.PACKAGES, "wordpress", "wordpress-theme-twentytwentythree", "mariadb-server", "php8.2-mysql"]
    toolbar = "#wpadminbar"
    form = "/2024/01/01/article-1/"
    # WordPress refuses a second comment from one address within 15 s.
    form_interval = 16

    def version(self) -> str:
        return debian.version("wordpress")

    def article(self, number: int) -> str:
        return f"/2024/01/01/article-{number}/"

    def start(self, servers: contextlib.ExitStack) -> None:
        root = self.folder / "root"
        shutil.copytree("/usr/share/wordpress", root)
        self.configure(root, self.start_database(servers))
        self.install()
        (root / "wp-content/mu-plugins").mkdir()
        shutil.copy(CONF / "wordpress-purge.php", root / "wp-content/mu-plugins")
        php.serve(self, servers, root, "location / { try_files $uri $uri/ /index.php?$args; }")

    def start_database(self, servers: contextlib.ExitStack) -> int:
        # It lies beside the application's folder, which may be handed to another user.
        data, port = self.folder.with_name("mariadb"), free_port()
        options = ["--no-defaults", f"--datadir={data}", f"--user={getpass.getuser()}", "--innodb-log-file-size=8M"]
        run("mariadb-install-db", *options, "--skip-test-db")
        (data / "start.sql").write_text(
            f"CREATE DATABASE wordpress;\nGRANT ALL ON wordpress.* TO wordpress@'127.0.0.1' IDENTIFIED BY '{self.password}';\n"
        )
        options += ["--bind-address=127.0.0.1", f"--port={port}", f"--socket={data}/socket", "--skip-name-resolve"]
        options += [f"--init-file={data}/start.sql", f"--log-error={data}/log", f"--pid-file={data}/pid"]
        servers.enter_context(serving(["sh", "-c", 'exec mariadbd "$@" 2>/dev/null', "sh", *options], port))
        return port

    def configure(self, root: Path, database_port: int) -> None:
        constants = {
            "DB_HOST": f"127.0.0.1:{database_port}",
            "DB_NAME": "wordpress",
            "DB_USER": "wordpress",
            "DB_PASSWORD": self.password,
            "WP_HOME": f"http://{self.host}",
            "WP_SITEURL": f"http://{self.host}",
            "SECRET_KEY": secrets.token_hex(),
            "WP_HTTP_BLOCK_EXTERNAL": "1",
            "WP_ACCESSIBLE_HOSTS": "127.0.0.1",
        }
        (root / "wp-config.php").write_text(
            "<?php\n"
            + "".join(f"define('{name}', '{value}');\n" for name, value in constants.items())
            + RECIPE % self.foresail_url
            + "$table_prefix = 'wp_';\n"
            + "function wp_mail() { return true; }\n"
            + "require_once ABSPATH . 'wp-settings.php';\n"
        )

    def install(self) -> None:
        editor = {"user_login": EDITOR, "user_pass": self.password, "display_name": EDITOR_NAME, "role": "editor"}
        posts = [
            {
                "import_id": 100 + number,
                "post_title": f"Article {number}",
                "post_date": f"2024-01-01 12:{60 - number}:00",
                "post_content": TEXT + "".join(f'<p><a href="{self.article(n)}">Article {n}</a></p>' for n in others),
            }
            for number, others in articles().items()
        ]
        (self.folder / "site.json").write_text(json.dumps({"editor": editor, "posts": posts}))
        (self.folder / "install.php").write_text(INSTALL)
        run("php8.2", self.folder / "install.php")

    async def submit_form(self, page: Page, message: str) -> None:
        await page.fill({"#comment": message, "#author": "A reader", "#email": "reader@example.com"})
        await page.follow("#commentform #submit")
        await page.expect_text(message)

    async def sign_in(self, page: Page) -> None:
        await page.open("/wp-login.php")
        await page.fill({"#user_login": EDITOR, "#user_pass": self.password})
        await page.follow("#wp-submit")

    async def edit(self, page: Page, number: int, words: str) -> None:
        await page.open("/wp-admin/edit.php")
        await page.click(f"#post-{100 + number} .editinline")
        await page.fill({f"#edit-{100 + number} [name=post_title]": words})
        await page.click(f"#edit-{100 + number} .save")
        await page.expect_text(words)

    async def sign_out(self, page: Page) -> None:
        await page.follow("#wp-admin-bar-logout a")
