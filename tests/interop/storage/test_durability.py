"""The embedded back ends under kill -9, a full disk, and a newer fedgate's files."""

import contextlib
import signal
import sqlite3
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from harness.api import Api, fresh, machine
from harness.browser import Browser
from harness.oauth import OFFLINE, granted, refresh
from harness.oidc import Client, Provider
from harness.process import eventually, free_port


class Site:
    """Notes all that the gateway acknowledges."""

    def __init__(self, gateway, provider):
        self.gateway, self.provider = gateway, provider
        self.wiki, self.automation = Client(gateway, scopes=OFFLINE.split()), machine(gateway, "robot", "api:admin")
        gateway.circle("all", [provider.id], [self.wiki.id, self.automation.id])
        self.users, self.logins = [], []
        gateway.start_fillable()
        self.api = Api.of_client(self.automation)

    def add_user(self):
        response = self.api.send("POST /users", {"username": (name := fresh())})
        if response.ok:
            self.users.append(name)
        return response.status_code

    def log_in(self):
        browser = Browser()
        page = self.provider.answer(browser, self.wiki.login(browser, scope=OFFLINE), sub=fresh())
        self.logins.append((browser, self.wiki.answer(page)["code"], self.wiki.tokens(page)))

    def assert_nothing_is_lost(self):
        assert set(self.users) <= {user["username"] for user in self.gateway.users()}
        for browser, code, tokens in self.logins:
            assert "code" in self.wiki.answer(self.wiki.login(browser, prompt="none"))
            assert self.wiki.userinfo(granted(refresh(self.wiki, tokens))["access_token"]).ok
            assert self.wiki.redeem(code).status_code == 400
        for name in ("state.db", "directory.db"):
            with contextlib.closing(sqlite3.connect(self.gateway.home / "data" / name)) as database:
                assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


@pytest.fixture
def site(gateway, stopping):
    return Site(gateway, stopping(Provider(gateway)))


def test_kill_9_amid_writes_loses_nothing_acknowledged(site):
    def until_killed(work):
        with contextlib.suppress(requests.RequestException):
            for _ in range(5000):
                work()

    for _ in range(3):
        users, logins = len(site.users) + 10, len(site.logins) + 3
        with ThreadPoolExecutor() as pool:
            writers = [pool.submit(until_killed, work) for work in (site.add_user, site.add_user, site.log_in)]
            try:
                eventually(lambda u=users, n=logins: len(site.users) >= u and len(site.logins) >= n, 90)
            finally:
                site.gateway.stop()
        assert [writer.result() for writer in writers] == [None] * 3
        site.gateway.start_fillable()
    site.assert_nothing_is_lost()


@pytest.mark.parametrize("then", ["room is made", "it is killed"])
def test_a_full_disk_refuses_writes_and_loses_nothing_acknowledged(site, then):
    site.log_in()
    site.gateway.limit_files(max(path.stat().st_size for path in site.gateway.home.glob("data/*.db*")) + 300_000)
    statuses = [site.add_user() for _ in range(40)]
    assert set(statuses) == {201, 503}

    eventually(site.gateway.has_settled)
    site.gateway.limit_files(2000)  # Nothing settles, and the last log ends within a write.
    issued = [site.automation.call("token", grant_type="client_credentials") for _ in range(60)]
    assert {response.status_code for response in issued} == {200, 503}
    site.gateway.limit_files(1)  # A smaller write might still have fitted.
    browser, _, tokens = site.logins[0]
    assert refresh(site.wiki, tokens).status_code == 503
    page = site.wiki.login(browser)
    assert page.status_code == 503 or "code" not in site.wiki.answer(page)

    if then == "room is made":
        site.gateway.limit_files(None)
    else:
        site.gateway.stop()
        site.gateway.start_fillable()
    assert site.add_user() == 201
    assert all(Api(site.gateway.url, r.json()["access_token"]).send("GET /centres").ok for r in issued if r.ok)
    site.assert_nothing_is_lost()


def test_a_node_that_cannot_write_is_not_ready(site):
    site.gateway.limit_files(1)
    assert site.automation.call("token", grant_type="client_credentials").status_code == 503
    ready = f"{site.gateway.url}/health/ready"
    response = requests.get(ready, timeout=30)
    assert (response.status_code, response.json().get("cause")) == (503, "store")
    site.gateway.limit_files(None)
    assert requests.get(ready, timeout=30).ok


def remove_logs(gateway):
    for path in gateway.home.glob("data/state.db-log-*"):
        path.unlink()


def test_within_seconds_and_on_stopping_all_is_in_the_database(site):
    site.log_in()
    eventually(site.gateway.has_settled)
    site.gateway.stop()
    remove_logs(site.gateway)
    site.gateway.start_fillable()
    site.log_in()
    site.gateway.stop(signal.SIGTERM)
    remove_logs(site.gateway)
    site.gateway.start_fillable()
    site.assert_nothing_is_lost()


def test_a_second_server_on_the_same_data_is_refused_and_commands_still_run(site):
    site.log_in()
    site.gateway.settings["networks"][site.gateway.network]["listen"] = f"127.0.0.1:{free_port()}"
    result = site.gateway.command("serve")
    assert result.returncode == 1 and "in use by another fedgate" in result.stderr
    assert result.stderr.count("waiting for another fedgate") == 1
    site.assert_nothing_is_lost()


@pytest.mark.parametrize(
    ("name", "command"),
    [("state.db", "serve"), ("directory.db", "serve"), ("directory.db", "user list"), ("directory.db", "backup copy")],
)
def test_a_database_from_a_newer_version_is_refused_untouched(gateway, name, command):
    gateway.start().stop()
    path = gateway.home / "data" / name
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 99")
    before = path.read_bytes()
    result = gateway.command(*command.split())
    assert result.returncode == 1 and name in result.stderr and "newer fedgate" in result.stderr
    assert path.read_bytes() == before and not (gateway.home / "copy").exists()
