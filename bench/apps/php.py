"""Serves a PHP application with nginx and five PHP-FPM workers."""

import contextlib
import os
from pathlib import Path

from processes import free_port, nginx, serving

from .application import Application, run

PACKAGES = ["nginx", "php8.2-cli", "php8.2-fpm", "php8.2-mbstring", "php8.2-xml"]


def serve(app: Application, servers: contextlib.ExitStack, root: Path, locations: str, pool: str = "") -> None:
    """`locations` goes into nginx's server block, and `pool` into PHP-FPM's pool."""
    folder, port = app.folder, free_port()
    (folder / "sessions").mkdir()
    if os.geteuid() == 0:
        # Under root, nginx's workers are `nobody`. PHP's should be no more than that.
        run("chown", "-R", "nobody:nogroup", folder)
        pool += "\nuser = nobody\ngroup = nogroup"
    (folder / "fpm.conf").write_text(
        f"[global]\nerror_log = {folder}/fpm.log\n"
        f"[www]\nlisten = 127.0.0.1:{port}\npm = static\npm.max_children = 5\n"
        f"php_admin_value[session.save_path] = {folder}/sessions\n"
        f"php_admin_value[error_log] = {folder}/php.log\n{pool}\n"
    )
    servers.enter_context(serving(["php-fpm8.2", "--nodaemonize", "--fpm-config", str(folder / "fpm.conf")], port))
    site = f"""
        include /etc/nginx/mime.types;
        server {{
            listen 127.0.0.1:{app.origin_port};
            root {root};
            index index.php;
            absolute_redirect off;
            log_not_found off;
            {locations}
            location ~ \\.php$ {{
                include /etc/nginx/fastcgi.conf;
                # Debian's file passes the host without its port.
                fastcgi_param HTTP_HOST $http_host;
                fastcgi_buffer_size 16k;
                fastcgi_buffers 64 16k;
                fastcgi_pass 127.0.0.1:{port};
            }}
        }}"""
    servers.enter_context(nginx(folder / "nginx", site, app.origin_port))
