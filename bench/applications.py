#!/usr/bin/env python3
"""Installs real applications, puts Foresail before each as `foresail init` configures it, and walks them in Chromium."""

import argparse
import asyncio
import contextlib
import re
import signal
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from apps import debian
from apps.application import EDITOR, Application, run
from apps.dokuwiki import DokuWiki
from apps.mediawiki import MediaWiki
from apps.nextjs import NextJs
from apps.person import Response
from apps.wagtail import Wagtail
from apps.walk import Outcome, walk
from apps.wordpress import WordPress
from processes import free_port, serving

APPLICATIONS: dict[str, type[Application]] = {
    "wordpress": WordPress,
    "mediawiki": MediaWiki,
    "dokuwiki": DokuWiki,
    "wagtail": Wagtail,
    "nextjs": NextJs,
}
LEAST_HIT_SHARE = 0.9


@contextlib.contextmanager
def origin(name: str, work: Path) -> Iterator[Application]:
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as servers:
        # Under root, the web server's workers run as another user.
        Path(scratch).chmod(0o711)
        app = APPLICATIONS[name](work.resolve() / name, Path(scratch, name))
        app.folder.mkdir()
        app.start(servers)
        yield app


def serve(name: str, work: Path) -> None:
    with origin(name, work) as app:
        print(f"Origin: http://127.0.0.1:{app.origin_port}\nPublic host: {app.host}\nPurges go to: {app.foresail_url}")
        print(f"Editor: {EDITOR}, with the password {app.password}\nFolder: {app.folder}", flush=True)
        signal.pause()


def measure(app: Application, binary: str, verbose: bool) -> Outcome:
    file, admin = app.folder.with_name("foresail.yaml"), f"127.0.0.1:{free_port()}"
    said = run(binary, "init", f"http://127.0.0.1:{app.origin_port}", "--host", app.host, "--output", file)
    written = file.read_text()
    moved = re.sub(r"(?m)^listen: .*$", f"listen: 127.0.0.1:{app.public_port}", written)
    file.write_text(f"{moved}\nadmin: {{ listen: '{admin}' }}\nstate_dir: state\n")
    with serving([binary, "run", "--config", str(file)], app.public_port):
        warmed = run(binary, "warm", "--wait", "--admin", admin)
        if verbose:
            print(said, written, warmed, sep="\n", file=sys.stderr)
        return asyncio.run(walk(app))


def hits(responses: Sequence[Response]) -> int:
    return sum(response.is_hit for response in responses)


def share(responses: Sequence[Response]) -> str:
    return f"{hits(responses)} of {len(responses)} ({hits(responses) / len(responses):.0%})" if responses else "-"


def complaints(outcome: Outcome) -> list[str]:
    found = outcome.leaks + outcome.faults
    if hits(outcome.views) < LEAST_HIT_SHARE * len(outcome.views):
        found.append(f"Under {LEAST_HIT_SHARE:.0%} of the second visitor's page views were hits")
    return list(dict.fromkeys(found))


def print_table(outcomes: Mapping[str, Outcome]) -> None:
    rows = [
        {"Application": title}
        | {step: "ok" if passed else "FAILED" for step, passed in outcome.steps.items()}
        | {"Leaks": str(len(set(outcome.leaks))), "Errors": str(len(set(outcome.faults)))}
        | {"Page hits": share(outcome.views), "From hints": str(sum(view.from_hint for view in outcome.views))}
        | {"Fragment hits": share(outcome.fragments)}
        for title, outcome in outcomes.items()
    ]
    widths = {column: max(len(column), *(len(row[column]) for row in rows)) for column in rows[0]}
    for row in ({column: column for column in widths}, *rows):
        print("  ".join(row[column].ljust(width) for column, width in widths.items()).rstrip())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="APPLICATION", help=f"{', '.join(APPLICATIONS)}; all by default")
    parser.add_argument("--binary", default="target/release/foresail")
    parser.add_argument("--work", type=Path, default=Path("target/applications"), help="keeps downloads and builds")
    parser.add_argument("--serve", action="store_true", help="only run one application's origin, until interrupted")
    parser.add_argument("--verbose", action="store_true", help="show what init said and wrote, and each view that missed")
    arguments = parser.parse_args()
    names = arguments.names or list(APPLICATIONS)
    if unknown := [name for name in names if name not in APPLICATIONS]:
        parser.error(f"{unknown[0]} is not one of {', '.join(APPLICATIONS)}")
    if arguments.serve and len(names) != 1:
        parser.error("--serve takes one application")
    if not arguments.serve and not Path(arguments.binary).is_file():
        parser.error(f"{arguments.binary} is missing; build it with `cargo build --release`")
    debian.require(["chromium", *(package for name in names for package in APPLICATIONS[name].packages)])
    # The servers are then stopped on SIGTERM as they are on Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if arguments.serve:
        with contextlib.suppress(KeyboardInterrupt):
            serve(names[0], arguments.work)
        return 0

    outcomes: dict[str, Outcome] = {}
    for name in names:
        began = time.monotonic()
        with origin(name, arguments.work) as app:
            outcome = outcomes[f"{name} {app.version()}"] = measure(app, arguments.binary, arguments.verbose)
        missed = [f"Missed {view}" for view in outcome.views if arguments.verbose and not view.is_hit]
        print(f"{name} took {time.monotonic() - began:.0f} s", *missed, *complaints(outcome), sep="\n  ", file=sys.stderr)
    print_table(outcomes)
    return int(any(complaints(outcome) for outcome in outcomes.values()))


if __name__ == "__main__":
    sys.exit(main())
