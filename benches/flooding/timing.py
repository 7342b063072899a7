"""Brokered logins from 127.0.0.1, SAML to SAML, each on a new connection and each verified."""

import itertools
import math
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from logins import flows
from logins.browser import Browser
from logins.driver import Driver, Flow, Link, Outcome
from logins.rounds import SETTLING
from logins.services import SamlService

from .client import PATIENCE, Failure
from .site import Site

PEOPLE = 50
COSTED_LOGINS = 150
SHORTEST_INTERVAL = 0.02
# Of the seconds that logins are timed beside a case.
UNDISTURBED_SHARE = 0.3
# Seconds after which a request of a login counts as failed.
LOGIN_PATIENCE = 10
# Bounds the threads and connections that a stalled gateway makes pile up.
MOST_AT_ONCE = 200
# Makes a Response too large for a small body.
PADDING = "&padding=" + "x" * 70_000


class PaddingBrowser(Browser):
    def request(self, url: str, form: str | None = None, headers: str = "") -> bytes:
        return super().request(url, form and form + PADDING, headers)


@dataclass
class Timing:
    """In milliseconds. A failed login waits for ever."""

    waits: list[float] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    @property
    def median(self) -> float:
        return statistics.median(self.waits)


class Logins:
    """`cpu` is the gateway's for one login, in seconds, from logins that follow each other on one connection."""

    def __init__(self, site: Site, seconds: float) -> None:
        self.site = site
        self.seconds = seconds
        self.service = SamlService(f"{site.url}/saml/idp/metadata")
        self.people = flows.persons(PEOPLE)
        self.warm_up(PEOPLE)
        time.sleep(SETTLING)
        before = site.cpu()
        outcome = self.drive(itertools.islice(self.flows(), COSTED_LOGINS))
        time.sleep(SETTLING)
        self.cpu = (site.cpu() - before) / COSTED_LOGINS
        outcome.verify()
        # The logins themselves must leave a slow build idle most of the time.
        self.interval = max(SHORTEST_INTERVAL, 4 * statistics.median(outcome.waits) / 1000)

    def undisturbed(self, is_large: bool = False) -> float:
        """Taken anew before each case, since the machine's speed drifts."""
        self.site.falls_idle(PATIENCE)
        timing = self.time(is_large=is_large, share=UNDISTURBED_SHARE)
        if timing.failures:
            raise Failure(f"an undisturbed login failed: {timing.failures[0]}")
        return timing.median

    def flows(self, is_large: bool = False) -> Iterator[Flow]:
        browser = PaddingBrowser if is_large else Browser
        return (flows.brokered(browser(self.site.url), self.service, person) for person in self.people)

    def drive(self, logins: Iterator[Flow]) -> Outcome:
        driver = Driver(self.site.port, browsers=1)
        driver.links = [Link("127.0.0.1")]
        driver.patience = LOGIN_PATIENCE
        return driver.run(logins)

    def warm_up(self, count: int) -> None:
        self.drive(itertools.islice(self.flows(), count)).verify()

    def time(self, may_end: Callable[[], bool] = lambda: True, is_large: bool = False, share: float = 1) -> Timing:
        """Logins start by the clock. One after another, a stall of any length would delay only one of them."""
        begun = time.monotonic()
        started = []
        with ThreadPoolExecutor(MOST_AT_ONCE) as threads:
            for number, flow in enumerate(self.flows(is_large), 1):
                started.append(threads.submit(self.drive, iter([flow])))
                time.sleep(max(0, begun + number * self.interval - time.monotonic()))
                elapsed = time.monotonic() - begun
                if elapsed > PATIENCE or (elapsed > share * self.seconds and may_end()):
                    break
            # A login that has found no thread by now is cancelled, and so fails.
            threads.shutdown(cancel_futures=True)
        timing = Timing()
        for login in started:
            try:
                outcome = login.result()
                outcome.verify()
                timing.waits += outcome.waits
            except Exception as error:
                timing.failures.append(" ".join(f"{type(error).__name__}: {error}".split())[:60])
                timing.waits.append(math.inf)
        return timing
