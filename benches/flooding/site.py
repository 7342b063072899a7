"""A gateway with default limits, on a copy of a seeded directory."""

import contextlib
import re
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import measure
from harness import saml
from harness.api import Api, machine
from harness.browser import Browser
from harness.console import Seat
from harness.gateway import PASSWORD, Gateway, toml
from harness.oidc import Client
from harness.process import eventually
from harness.redis import Redis
from logins.identity_provider import IDP
from logins.services import SP

from . import seed
from .client import Answer, Failure, ask, request
from .entries import IPID, Sizes

EMBEDDED, CLUSTER = "embedded", "redis-slapd"
ADMINISTRATOR, REGISTRAR = "root", "admin@operator.test"
# A service that signs its requests with the IdP's key, and one that is offered the whole feed.
SIGNER, SEEKER = saml.Sp("signer"), saml.Sp("seeker")
DISCOVERY = "urn:oasis:names:tc:SAML:profiles:SSO:idp-discovery-protocol"
# Two circles republish the feed, so that one can be signed undisturbed and the other for callers that reset.
PUBLISHED, UNSIGNED = "published", "unsigned"
START_PATIENCE = 120


def client_origin(number: int) -> str:
    return f"https://client{number}.test"


class Site(Gateway):
    def __init__(self, parent: Path, back_end: str, sizes: Sizes, running: contextlib.ExitStack) -> None:
        super().__init__(Path(tempfile.mkdtemp(dir=parent)), registry={"ipid": IPID})
        self.sizes = sizes
        self.server_pids: list[int] = []
        self.port = self.ports[self.network]
        self.settings["networks"][self.network]["openwis"] = True
        if back_end == EMBEDDED:
            seed.copy(seed.cached("sqlite", sizes, seed.write_sqlite) / "directory.db", self.home / "data")
        else:
            self.start_servers(running)
        running.callback(self.stop)
        self.portal = Client(self, "portal")
        self.automation = machine(self, "automation", "api:admin")
        self.write_partners()

    def start_servers(self, running: contextlib.ExitStack) -> None:
        slapd = seed.stopped_slapd(self.home / "slapd")
        seed.copy(seed.cached("mdb", self.sizes, seed.write_mdb) / "data.mdb", slapd.home / "db")
        slapd.start()
        running.callback(slapd.stop)
        redis = Redis(self.home / "redis")
        running.callback(redis.stop)
        self.server_pids = [slapd.daemon.process.pid, redis.daemon.process.pid]
        self.settings |= {"store": {"url": redis.url()}, "directory": slapd.table()}

    def write_partners(self) -> None:
        IDP.install(self)
        SP.install(self)
        certificate = f"<X509Data><X509Certificate>{IDP.key.certificate}</X509Certificate></X509Data>"
        key = f'<KeyInfo xmlns="{saml.NS["ds"]}">{certificate}</KeyInfo>'
        SIGNER.install(self, before=f'<KeyDescriptor use="signing">{key}</KeyDescriptor>')
        self.circle("bench", [IDP.id], [SP.id, SIGNER.id])
        self.circle("registry", ["local"], [self.portal.id, self.automation.id])
        tables = []
        for number in range(self.sizes.circles):
            client = {"id": f"client{number}", "redirect_uris": [f"{client_origin(number)}/callback"]}
            tables.append(f"[[oidc_client]]\n{toml(client)}")
            self.circle(f"circle{number:04}", ["local"], [f"client{number}"])
        self.write("metadata/clients.toml", "".join(tables))

    def open(self) -> str:
        """The binary's first use of the seeded directory. Says what that took."""
        begun = time.perf_counter()
        options = ["--name", "Operator", "--email", REGISTRAR, "--country", "Denmark"]
        result = self.command("registry", "init", "operator", *options, stdin=PASSWORD)
        assert result.returncode == 0, result.stderr
        founded = time.perf_counter()
        self.start()
        self.await_ready()
        ready = time.perf_counter()
        state = "idle" if self.falls_idle(START_PATIENCE) else "STILL BUSY"
        remark = (
            f"the first command took {founded - begun:.1f} s; the first start was ready after {ready - founded:.1f} s"
            f" and {state} after {time.perf_counter() - founded:.1f} s, with {self.cpu():.1f} s of CPU"
            f" and a peak of {measure.megabytes(self.pid, 'VmHWM'):.0f} MB"
        )
        administrator = {"username": ADMINISTRATOR, "password": PASSWORD, "domain_admin": True}
        Api.of_client(self.automation)("POST /users", administrator)
        return remark

    @contextlib.contextmanager
    def federated(self) -> Iterator[None]:
        """With the feed. It makes each start slow, so the pages are measured without it."""
        before = {*self.home.glob("metadata/*"), *self.home.glob("circles/*")}
        feed = seed.cached("feed", self.sizes, seed.write_feed)
        self.table("feed", "feed", name="all", file=feed / "aggregate.xml", certs=[feed / "signer.pem"])
        answer = f'<DiscoveryResponse xmlns="{DISCOVERY}" Binding="{DISCOVERY}" Location="{SEEKER.url}/" index="0"/>'
        SEEKER.install(self, before=f"<Extensions>{answer}</Extensions>")
        for name in (PUBLISHED, UNSIGNED):
            self.circle(name, ["feed:all"], ["feed:all", SEEKER.id], republish_feeds=True)
        try:
            self.restart()
            yield
        finally:
            for path in {*self.home.glob("metadata/*"), *self.home.glob("circles/*")} - before:
                path.unlink()
            self.restart()

    @property
    def pid(self) -> int:
        assert self.daemon
        return self.daemon.process.pid

    def cpu(self) -> float:
        return measure.exact_cpu(self.pid)

    def falls_idle(self, seconds: float) -> bool:
        """With its back ends."""
        pids = [self.pid, *self.server_pids]
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            before = sum(map(measure.exact_cpu, pids))
            time.sleep(0.1)
            if sum(map(measure.exact_cpu, pids)) - before < 0.003:
                return True
        return False

    def await_ready(self) -> None:
        eventually(lambda: ask(self.port, request("GET", "/health/ready")).status == 200, START_PATIENCE)

    def restart(self) -> None:
        self.stop()
        (self.home / "log").unlink()
        self.start()
        self.await_ready()
        self.falls_idle(START_PATIENCE)

    def recover(self) -> None:
        """So that the work that one case has left behind does not count against the next."""
        assert self.daemon
        if self.daemon.process.poll() is not None or not self.falls_idle(3):
            self.restart()

    def failed_check(self, answer: Answer) -> str:
        """The check that the log names for this error page, if it is one."""
        reference = re.search(rb'id="reference">([0-9a-f]{12})', answer.body)
        if not reference:
            return ""
        with (self.home / "log").open("rb") as log:
            log.seek(max(0, log.seek(0, 2) - 100_000))
            lines = [line for line in log if reference[1] in line]
        found = re.search(rb'check="([^"]+)"', b"".join(lines))
        if not found:
            raise Failure(f"the log does not explain {answer}")
        return found[1].decode()

    def console_cookie(self, username: str) -> dict[str, str]:
        return cookie_header(Seat(self.url, username).browser)

    def api_token(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {Api.of_client(self.automation).token}"}

    def registry_token(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {Api.of_person(self.portal, REGISTRAR, scope='openid').token}"}


def cookie_header(browser: Browser) -> dict[str, str]:
    return {"Cookie": "; ".join(f"{cookie.name}={cookie.value}" for cookie in browser.session.cookies)}
