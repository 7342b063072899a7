"""The site that wrote tests/formats and opens it again: always at one address, with a clock that stands still."""

import contextlib
import datetime
import os
import re
import subprocess
from pathlib import Path
from typing import Any

import pyotp
import requests

from . import feeds, xmlsec
from .account import asks_for
from .api import A, Api, machine
from .browser import Browser, Page
from .gateway import BINARY, PASSWORD, Gateway
from .ldif import record
from .oauth import OFFLINE
from .oidc import Client
from .portal import Portal
from .redis import Redis
from .registry import IPID, SITE_ADMIN
from .saml import Message, Sp
from .slapd import BASE, Slapd
from .smtp import Smtp
from .stored_dumps import load_slapd

PUBLIC = "https://sso.test"
WRITTEN = datetime.datetime(2025, 6, 2, 12, 0, 0, 250_000, datetime.UTC)
# In the next step of TOTP, and within the minute that a code lasts.
OPENED = WRITTEN + datetime.timedelta(seconds=40)
BACK_ENDS = ["embedded", "slapd-redis"]
FAILURES, OLD_PASSWORD = 2, "from OpenDJ"
MEMBER, ON_DEMAND = feeds.idp("member"), feeds.idp("on-demand")
RELEASE = ["username", "display_name", "email", "groups", "session_token"]
STAFF = (
    record(BASE, objectClass=["dcObject", "organization"], o="Corp", dc="example")
    + record(
        f"uid=sam,{BASE}",
        objectClass="inetOrgPerson",
        uid="sam",
        cn="Sam",
        sn="Synced",
        userPassword=PASSWORD,
        entryUUID="0b0e5c1e-5f0a-4c55-9d3c-2f6f1a7e9b01",
    )
    + record(f"cn=night,{BASE}", objectClass="groupOfNames", cn="night", member=f"uid=sam,{BASE}")
)


class StoppedClock(Gateway):
    """The server and every command take it to be `moment`."""

    def __init__(self, home: Path, moment: datetime.datetime, **settings: Any) -> None:
        super().__init__(home, **settings)
        self.settings["networks"]["internet"]["url"] = PUBLIC
        self.env = {
            "LD_PRELOAD": "/usr/$LIB/faketime/libfaketimeMT.so.1",
            "FAKETIME": f"{moment:%Y-%m-%d %H:%M:%S.%f}",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
            "NO_FAKE_STAT": "1",
            "TZ": "UTC",
        }

    def command(self, *arguments: str | Path, stdin: str = "") -> subprocess.CompletedProcess[str]:
        self.write_settings()
        line, env = [BINARY, *arguments], os.environ | self.env
        return subprocess.run(line, input=stdin, capture_output=True, text=True, cwd=self.home, env=env, timeout=120)

    def start(self, env: dict[str, str] | None = None) -> Gateway:
        return super().start(self.env | (env or {}))


class Jar(requests.cookies.RequestsCookieJar):
    """Returns Secure cookies over plain http too."""

    def set_cookie(self, cookie: Any, *more: Any, **named: Any) -> None:
        cookie.secure = False
        super().set_cookie(cookie, *more, **named)


class Visitor(Browser):
    """Finds PUBLIC at the gateway's port. `cookies` are another visitor's `kept`."""

    def __init__(self, gateway: Gateway, cookies: list[list[str]] | None = None) -> None:
        super().__init__()
        self.url, self.session.cookies = gateway.url, Jar()
        for domain, name, value in cookies or []:
            self.session.cookies.set(name, value, domain=domain)

    def go(self, method: str, url: str, fields: dict[str, str] | None = None) -> Page:
        page: Any = super().go(method, url, fields)
        for _ in range(10):
            if not page.url.startswith(PUBLIC):
                break
            posted = page.fields if page.method == "POST" else None
            page = super().go(page.method, self.url + page.url.removeprefix(PUBLIC), posted)
        assert isinstance(page, Page)
        return page

    @property
    def kept(self) -> list[list[str]]:
        return [[cookie.domain, cookie.name, cookie.value or ""] for cookie in self.session.cookies]


class Site:
    """Not yet started, and without data. `stack` stops its servers. `back_end` is one of BACK_ENDS."""

    def __init__(self, home: Path, back_end: str, moment: datetime.datetime, stack: contextlib.ExitStack) -> None:
        def running(server: Any) -> Any:
            stack.callback(server.stop)
            return server

        self.moment, self.data = moment, home / "gateway" / "data"
        self.smtp: Smtp = running(Smtp())
        self.publisher: feeds.Publisher = running(feeds.Publisher())
        self.slapd: Slapd | None = None if back_end == "embedded" else running(Slapd(home / "slapd"))
        self.redis: Redis | None = None if back_end == "embedded" else running(Redis(home / "redis"))
        staff: Slapd = running(Slapd(home / "staff"))
        load_slapd(staff, STAFF)
        self.gateway = gateway = StoppedClock(
            home / "gateway",
            moment,
            directory=self.slapd and self.slapd.table(timeout="30s"),
            store=self.redis and {"url": self.redis.url(), "timeout": "30s"},
            sources={"corp": staff.table(centre=A, groups={f"cn=night,{BASE}": f"{A}/night"}, timeout="30s")},
            mail=self.smtp.table(),
            registry={"ipid": IPID},
            passwords={"failures_per_account": FAILURES},
        )
        running(gateway)
        self.idp, self.sp = feeds.idp("north").install(gateway), Sp().install(gateway)
        self.fedlet: Portal = running(Portal(gateway, release=RELEASE))
        self.wiki = Client(
            gateway,
            pairwise=True,
            scopes=[*OFFLINE.split(), "groups", "api"],
            release=RELEASE,
            login_url="https://wiki.test/",
            frontchannel_logout_uri="https://wiki.test/out",
        )
        gateway.table("entity", "north", id=self.idp.id, unsolicited_to=self.wiki.id)
        self.wiki.verifier = "v" * 43
        self.console, self.automation = Client(gateway, "registry-portal"), machine(gateway, "automation", "api:admin")
        self.finder = Client(gateway, "finder")
        for name, source in {"fed": {"url": self.publisher.feed}, "mdq": {"mdq": self.publisher.url}}.items():
            gateway.table("feed", name, name=name, certs=["federation.pem"], **source)
        gateway.circle("all", ["local", self.idp.id], [self.wiki.id, self.sp.id, self.fedlet.id, self.automation.id])
        gateway.circle("federation", ["local", "feed:fed", "feed:mdq"], [self.finder.id])
        gateway.circle("registry", ["local"], [self.console.id])

    def run(self, *arguments: str | Path, stdin: str = "") -> str:
        """A command that must succeed."""
        result = self.gateway.command(*arguments, stdin=stdin)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def visitor(self, cookies: list[list[str]] | None = None) -> Visitor:
        return Visitor(self.gateway, cookies)

    def instant(self, seconds: float = 0) -> str:
        return f"{self.moment + datetime.timedelta(seconds=seconds):%Y-%m-%dT%H:%M:%SZ}"

    def code(self, secret: str) -> str:
        return pyotp.TOTP(secret).at(self.moment)

    def give_password(self, browser: Browser, name: str, password: str = PASSWORD) -> Page:
        page = self.wiki.login(browser, idp_hint="local", scope=f"{OFFLINE} groups api")
        assert asks_for(page, "password"), page.text
        return browser.sign_in(page, name, password)

    def sent_upstream(self, browser: Browser) -> Page:
        return self.wiki.login(browser, idp_hint=self.idp.id, scope=OFFLINE)

    def vouch(self, browser: Browser, page: Page, **changes: Any) -> Page:
        """The SAML provider's answer, by the gateway's clock."""
        return self._answer(browser, self.idp.request(page), changes)

    def unasked(self, assertion_id: str) -> Page:
        """An unsolicited Response, the one kind whose assertion is remembered."""
        request = self.idp.request(self.sent_upstream(self.visitor()))
        request.relay_state = None
        del request.root.attrib["ID"]
        return self._answer(self.visitor(), request, {"id": assertion_id})

    def _answer(self, browser: Browser, request: Message, changes: dict[str, Any]) -> Page:
        now, end = self.instant(), self.instant(300)
        times: dict[str, Any] = dict(not_before=now, authenticated=now, not_on_or_after=end, confirmation_ends=end)
        assertion = self.idp.assertion(
            request, edit=lambda xml: re.sub('IssueInstant="[^"]*"', f'IssueInstant="{now}"', xml), **times | changes
        )
        return self.idp.deliver(browser, request, self.idp.response(request, assertion, IssueInstant=now))

    def subjects(self, browser: Browser) -> dict[str, str]:
        """Who a browser with a session is at an OIDC client and at a SAML service."""
        tokens = self.wiki.tokens(self.wiki.login(browser, prompt="none"))
        answer = self.sp.response(self.sp.login(browser, self.gateway.url, IssueInstant=self.instant()))
        return {"sub": self.wiki.userinfo(tokens["access_token"]).json()["sub"], "name_id": answer.name_id}

    def registrar(self) -> Api:
        """The registry's site administrator, newly signed in."""
        browser = self.visitor()
        page = browser.sign_in(self.console.login(browser, idp_hint="local"), SITE_ADMIN)
        return Api(self.gateway.url, self.console.tokens(page)["access_token"], "/oidc/api")

    def publish(self) -> None:
        """Makes the federation answer, and pins its key."""
        self.gateway.write("federation.pem", xmlsec.key("federation").cert_file.read_bytes())
        until = self.instant(7 * feeds.DAY)
        self.publisher.document = feeds.aggregate(MEMBER.metadata(), validUntil=until)
        self.publisher.entities[ON_DEMAND.id] = feeds.signed(ON_DEMAND.metadata(), validUntil=until)
