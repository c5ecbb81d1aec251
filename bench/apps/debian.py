"""Asks which Debian packages are installed."""

import subprocess
from collections.abc import Iterable


def version(package: str) -> str:
    """The packaged program's own version, or an empty string if it is not installed."""
    query = ["dpkg-query", "--show", "--showformat=${db:Status-Status} ${source:Upstream-Version}", package]
    status, _, number = subprocess.run(query, capture_output=True, text=True).stdout.partition(" ")
    return number.partition("+")[0] if status == "installed" else ""


def require(packages: Iterable[str]) -> None:
    if missing := sorted({package for package in packages if not version(package)}):
        raise SystemExit(
            f"Install these first:\n  sudo apt-get install --no-install-recommends {' '.join(missing)}\n"
            "The benchmark runs its own servers, so you can disable any service that they start."
        )
