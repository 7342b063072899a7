"""The cases with much state: a large federation, many users and sessions, many logins."""

import contextlib
import functools
import itertools
import os
import shutil
import signal
import statistics
import tempfile
import time
from pathlib import Path

import measure
from federation import write_aggregate
from harness import xmlsec
from harness.process import eventually

from . import flows
from .browser import Browser
from .identity_provider import IDP
from .rounds import PEOPLE, SETTLING, Bench, Load, progress
from .services import CLIENT_ID, SP
from .site import PAIRINGS, Site

ENTITIES, USERS, LOGINS = 10_000, 100_000, 100_000
# A smaller feed is refreshed before a login can meet it.
FEWEST_ENTITIES = 500
SHORT_LIFE, SWEEP_PERIOD = 3, 30
TURN, TURNS = 200, 15


@functools.cache
def aggregate(home: Path, entities: int) -> Path:
    progress(f"writing {entities:,} entities")
    write_aggregate(home / "aggregate.xml", entities, xmlsec.key("federation"))
    return home / "aggregate.xml"


def serve_federation(site: Site, path: Path) -> None:
    """The IdP serves the whole feed. The services keep their one provider, so a login has the same steps."""
    site.table("feed", "feed", name="all", file=path, certs=[xmlsec.key("federation").cert_file])
    site.circle("bench", [IDP.id], [SP.id, CLIENT_ID, "feed:all"])
    site.circle("federation", [IDP.id, "feed:all"], ["feed:all"])
    site.serve()
    eventually(lambda: "feed loaded" in site.log(), 120)


def populate(site: Site, users: int) -> Browser:
    """Each first login leaves a user and a session. Gives the browser of person 0, who came first."""
    progress(f"{users:,} first logins")
    # In memory, and moved to the disk afterwards: a sync for each new user would take many minutes.
    has_room = shutil.disk_usage("/dev/shm").free > users * 10_000
    with tempfile.TemporaryDirectory(dir="/dev/shm" if has_room else site.home) as folder:
        site.settings |= {"data_dir": folder, "keys_dir": "data/keys"}
        browser, service = Browser(site.serve().url), site.service("SAML")
        site.load("", iter([flows.brokered(browser, service, 0)])).run(1)
        site.logins("SAML", people=users, browsers=8).run(users)
        site.stop(signal.SIGTERM)
        shutil.copytree(site.settings.pop("data_dir"), site.home / "data", dirs_exist_ok=True)
    os.sync()
    return browser


def loaded(bench: Bench) -> None:
    site, users, entities = Site(bench), bench.scaled(USERS), bench.scaled(ENTITIES, FEWEST_ENTITIES)
    earliest = populate(site, users)
    serve_federation(site, aggregate(bench.home, entities))
    # Fails unless the users and sessions have come through the move.
    site.load("", iter([flows.from_session(earliest, site.service("SAML"), 0)])).run(1)
    for protocol in PAIRINGS:
        load = site.logins(protocol, f"{entities:,} entities, {users:,} users and sessions", users)
        bench.compare(load)
        extras = [extra_cost(bench, load, protocol) for _ in range(2 * bench.rounds)]
        spread = f"rounds from {min(extras):+.1%} to {max(extras):+.1%}"
        bench.notes.append(f"{load.name}: {statistics.median(extras):+.1%} CPU against a new gateway ({spread}).")


def extra_cost(bench: Bench, load: Load, protocol: str) -> float:
    """Against a new gateway, in turns so short that the machine's drift hits both alike."""
    empty = Site(bench).serve()
    pair = [load, empty.logins(protocol)]
    for each in pair:
        each.run(each.warm_up)
    time.sleep(SETTLING)
    before = [measure.family_cpu(each.servers["fedgate"]) for each in pair]
    outcomes = [each.driver.run(itertools.islice(each.flows, TURN)) for each in pair * bench.scaled(TURNS, 1)]
    time.sleep(SETTLING)
    full, bare = (measure.family_cpu(each.servers["fedgate"]) - cpu for each, cpu in zip(pair, before, strict=True))
    empty.stop()
    for outcome in outcomes:
        outcome.verify()
    return full / bare - 1


def feed(bench: Bench) -> None:
    site, entities = Site(bench), bench.scaled(ENTITIES, FEWEST_ENTITIES)
    serve_federation(site, path := aggregate(bench.home, entities))
    quiet = site.logins("SAML", f"{entities:,} entities at rest")
    busy = site.logins("SAML", f"while {entities:,} entities refresh")
    busy.meanwhile = contextlib.nullcontext
    bench.compare(quiet)
    for _ in range(bench.rounds):
        with (site.home / "log").open() as log:
            log.seek(0, 2)
            idle = measure.family_cpu(site.pid)
            with path.open("a") as file:
                file.write("\n")
            # Logins from before the gateway notices the change would thin out the slow ones.
            eventually(lambda: measure.family_cpu(site.pid) > idle + 0.02)  # noqa: B023
            rest = itertools.takewhile(lambda _: "feed loaded" not in log.read(), busy.flows)  # noqa: B023
            busy.time(itertools.chain([next(busy.flows)], rest))
    bench.loads.append(busy)
    count = sum(len(each.waits) for each in busy.rounds)
    bench.notes.append(f"{count:,} logins fell within {bench.rounds} refreshes of the feed.")


def expiry(bench: Bench) -> None:
    lives = {"idle": SHORT_LIFE, "absolute": SHORT_LIFE}
    site, step = Site(bench, sessions=lives, clock_skew=SHORT_LIFE).serve(), bench.scaled(LOGINS // 10)
    load = site.load("", flows.logins(site.url, site.service("SAML"), PEOPLE, SHORT_LIFE), browsers=8)
    progress(f"{step * 10:,} logins with short sessions")
    sizes = []
    for _ in range(10):
        load.run(step)
        sizes.append(f"{measure.megabytes(site.pid):.1f}")
    time.sleep(2 * SHORT_LIFE + SWEEP_PERIOD)
    disk = sum(path.stat().st_size for path in (site.home / "data").glob("*.db*")) / 1e6
    bench.notes.append(
        f"Resident MB after each {step:,} of {step * 10:,} logins with sessions of {SHORT_LIFE} s: {', '.join(sizes)}; "
        f"{measure.megabytes(site.pid):.1f} once all have expired, with {disk:.0f} MB of databases on disk."
    )
