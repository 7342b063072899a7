"""Logins beside floods, pages and exports on a large site, with each figure beside its target. Prints Markdown."""

import argparse
import contextlib
import resource
import socket
import tempfile
import time
import traceback
from collections.abc import Iterator
from pathlib import Path

from flooding import cases, report
from flooding.client import Failure
from flooding.commands import COMMANDS
from flooding.entries import Sizes
from flooding.pages import PAGES
from flooding.report import Row, Table
from flooding.site import CLUSTER, EMBEDDED, Site
from flooding.strangers import FLOODS
from flooding.timing import LOGIN_PATIENCE, Logins
from harness.process import ROOT
from logins.rounds import progress

CASES = [*FLOODS, *COMMANDS, *PAGES]
# With fewer users, a tenth of them would not fill a page.
SMALLEST_SCALE = 0.01


@contextlib.contextmanager
def new_row(table: Table, name: str, site: Site) -> Iterator[Row]:
    """A case that breaks off is a miss, and does not cost the figures of the others."""
    row = Row(name)
    table.rows.append(row)
    begun = time.monotonic()
    try:
        yield row
    except Failure as failure:
        row.misses.append(str(failure))
    except Exception as error:
        traceback.print_exc()
        row.misses.append(f"not measured: {error!r:.200}")
    if "panicked" in site.log():
        row.misses.append("the gateway panicked")
        site.restart()
    site.recover()
    progress(f"{name}, {time.monotonic() - begun:.1f} s: {'; '.join(row.misses) or 'met'}")


def login_cost(logins: Logins) -> str:
    return f"A login costs the gateway {logins.cpu * 1000:.2f} ms of CPU."


def run_floods(names: list[str], site: Site, seconds: float) -> Table:
    with site.federated():
        logins = Logins(site, seconds)
        table = Table(f"Floods. {login_cost(logins)}", report.FLOOD_COLUMNS)
        for name in names:
            with new_row(table, name, site) as row:
                cases.measure_flood(row, FLOODS[name](site), logins)
    return table


def run_pages(names: list[str], site: Site, tenth: Site, seconds: float) -> Table:
    logins = Logins(site, seconds)
    table = Table(f"Pages and exports. {login_cost(logins)}", report.PAGE_COLUMNS)
    for name in names:
        with new_row(table, name, site) as row:
            if name in COMMANDS:
                cases.measure_command(row, COMMANDS[name], logins)
            else:
                cases.measure_page(row, PAGES[name], logins, tenth)
    return table


def run(back_end: str, names: list[str], sizes: Sizes, seconds: float) -> Iterator[Table]:
    # Not the system's temporary folder, which may be in memory, where a sync costs nothing.
    with tempfile.TemporaryDirectory(prefix="bench-", dir=ROOT / "target") as folder, contextlib.ExitStack() as running:
        site = Site(Path(folder), back_end, sizes, running)
        print(f"## {back_end}\n\nOn the seeded directory, {site.open()}.\n", flush=True)
        if floods := [name for name in names if name in FLOODS]:
            yield run_floods(floods, site, seconds)
        if pages := [name for name in names if name not in FLOODS]:
            tenth = Site(Path(folder), back_end, sizes.times(0.1), running)
            tenth.open()
            yield run_pages(pages, site, tenth, seconds)


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/run floods", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"floods, pages, or of {', '.join(CASES)}")
    parser.add_argument("--back-end", choices=[EMBEDDED, CLUSTER], help="default: both")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the site's sizes: 0.01 for a quick try")
    parser.add_argument("--seconds", type=float, default=1.5, help="of logins beside each case")
    options = parser.parse_args()
    groups = {"floods": list(FLOODS), "pages": [*COMMANDS, *PAGES]}
    chosen = {name for word in options.cases or CASES for name in groups.get(word, [word])}
    if unknown := chosen - set(CASES):
        parser.error(f"no case {', '.join(sorted(unknown))}; choose from floods, pages, {', '.join(CASES)}")
    if options.scale < SMALLEST_SCALE:
        parser.error(f"the smallest scale is {SMALLEST_SCALE}")

    # For the stalled connections. The gateway inherits it.
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    socket.setdefaulttimeout(LOGIN_PATIENCE)
    sizes = Sizes().times(options.scale)
    print(f"Sizes: {', '.join(f'{size:,} {name}' for name, size in vars(sizes).items())}. Misses are bold.\n")
    misses = []
    for back_end in [options.back_end] if options.back_end else [EMBEDDED, CLUSTER]:
        for table in run(back_end, [name for name in CASES if name in chosen], sizes, options.seconds):
            print(f"{table}\n", flush=True)
            misses += [f"- {back_end}, {miss}" for miss in table.misses]
    if misses:
        print("## Missed\n", *misses, sep="\n")
        raise SystemExit(1)
    print("Every target of these cases is met.")


if __name__ == "__main__":
    main()
