"""A node and its Redis and LDAP servers: which it accepts, and what it does without them."""

import contextlib
import shutil

import pytest
from harness.api import fresh
from harness.authority import Authority
from harness.browser import Browser, Departure
from harness.cluster import frozen, readiness, twin
from harness.oauth import OFFLINE, assert_error, introspect, new_code, new_tokens, refresh
from harness.oidc import Client, Provider
from harness.process import eventually
from harness.redis import Redis, Sentinels, one_shard_cluster
from harness.saml import Idp
from harness.slapd import Slapd

SECRET = "p@ss/w:rd,1?"


@pytest.fixture
def redis(tmp_path, stopping):
    return stopping(Redis(tmp_path / "redis"))


@pytest.fixture
def node(new_gateway, stopping):
    """Starts a gateway with these settings, a client `wiki` and a provider `op`."""

    def start(**settings):
        gateway = new_gateway(**settings)
        gateway.wiki, gateway.op = Client(gateway), stopping(Provider(gateway))
        gateway.circle("all", [gateway.op.id], [gateway.wiki.id])
        return gateway.start()

    return start


def first_login(gateway):
    """The last page of a new person's login."""
    browser = Browser()
    page = gateway.wiki.login(browser)
    gateway.op.userinfo["sub"] = subject = fresh()
    return gateway.op.answer(browser, page, sub=subject) if isinstance(page, Departure) else page


def assert_works(gateway):
    eventually(lambda: readiness(gateway.url) == "ready", 60)
    assert gateway.wiki.claims(first_login(gateway))["email"] == "pat@op.test"


def assert_unavailable(gateway, cause):
    """Returns the log line."""
    page = first_login(gateway)
    assert (page.status_code, page.headers["Content-Type"].split(";")[0]) == (503, "text/html")
    assert f'check="{cause}"' in gateway.refusal(page)
    assert readiness(gateway.url) == cause
    assert Browser().get(f"{gateway.url}/health/live").status_code == 200
    return gateway.refusal(page)


@contextlib.contextmanager
def away(server, how):
    if how == "frozen":
        with frozen(server.daemon):
            yield
    else:
        server.stop()
        yield
        server.start()


@pytest.mark.parametrize("mode", ["single", "sentinel", "cluster"])
def test_redis_with_tls_and_a_password(node, tmp_path, stopping, mode):
    tls, home = Authority(tmp_path / "tls"), tmp_path / "redis"
    if mode == "sentinel":
        url = stopping(Sentinels(home, 0, 1, SECRET, tls)).url()
    elif mode == "cluster":
        url = stopping(one_shard_cluster(home, SECRET, tls)).url("+cluster")
    else:
        url = stopping(Redis(home, "", SECRET, tls)).url()
    assert_works(node(store={"url": url, "ca": tls.ca}))

    stranger = node(store={"url": url, "ca": Authority(tmp_path / "other").ca, "prefix": "b"})
    assert "certificate" in assert_unavailable(stranger, "store")
    guesser = node(store={"url": url.replace("p%40ss", "wr0ng"), "ca": tls.ca, "prefix": "c"})
    assert "WRONGPASS" in assert_unavailable(guesser, "store")
    assert "wr0ng" not in guesser.log() and "p%40ss" not in stranger.log() and SECRET not in stranger.log()


def test_a_redis_certificate_for_another_host_is_refused(node, tmp_path, stopping):
    tls = Authority(tmp_path / "tls", "DNS:other.test")
    server = stopping(Redis(tmp_path / "redis", tls=tls))
    assert "not valid for name" in assert_unavailable(node(store={"url": server.url(), "ca": tls.ca}), "store")


@pytest.mark.parametrize("mode", ["", "+cluster"])
def test_a_redis_that_may_evict_is_refused_until_that_is_mended(node, tmp_path, stopping, mode):
    server = stopping((one_shard_cluster if mode else Redis)(tmp_path / "redis"))
    server.cli("config", "set", "maxmemory", "100mb", "maxmemory-policy", "volatile-lru")
    gateway = node(store={"url": server.url(mode)})
    assert "noeviction" in assert_unavailable(gateway, "store")
    server.cli("config", "set", "maxmemory-policy", "noeviction")
    assert_works(gateway)


def test_a_node_with_another_master_key_is_refused_unless_it_has_its_own_prefix(node, redis):
    first = node(store={"url": redis.url()})
    assert_works(first)
    assert "master.key" in assert_unavailable(node(store={"url": redis.url()}), "store")
    assert_works(node(store={"url": redis.url(), "prefix": "other"}))
    assert_works(first)


@pytest.mark.parametrize("how", ["down", "frozen"])
@pytest.mark.parametrize("cause", ["store", "directory"])
def test_an_outage_fails_closed_and_ends_with_no_restart(node, redis, slapd, cause, how):
    gateway = node(store={"url": redis.url()}, directory=slapd.table(timeout="2s"))
    tokens = new_tokens(gateway.wiki, gateway.op, scope=OFFLINE)
    with away({"store": redis, "directory": slapd}[cause], how):
        assert_unavailable(gateway, cause)
        assert refresh(gateway.wiki, tokens).status_code == 503
    assert_works(gateway)
    # Only a Redis that was down has lost its data.
    assert refresh(gateway.wiki, tokens).ok == ((cause, how) != ("store", "down"))


def test_a_node_starts_before_its_servers(node, redis, slapd):
    with away(slapd, "down"):
        with away(redis, "down"):
            gateway = node(store={"url": redis.url()}, directory=slapd.table())
            assert readiness(gateway.url) == "store"
        eventually(lambda: readiness(gateway.url) == "directory")
    assert_works(gateway)


def test_an_emptied_redis_accepts_no_response_or_code_again(gateway, redis, browser):
    gateway.settings["store"] = {"url": redis.url()}
    idp, wiki = Idp().install(gateway), Client(gateway)
    gateway.circle("all", [idp.id], [wiki.id])
    gateway.start()
    request = idp.request(wiki.login(browser))
    xml, copy = idp.response(request, idp.assertion(request)), twin(browser)
    code = wiki.answer(idp.deliver(browser, request, xml))["code"]
    assert wiki.redeem(code).ok
    redis.stop()
    redis.start()
    gateway.assert_refused(idp.deliver(copy, request, xml), "login-state")
    assert_error(gateway, wiki.redeem(code), "invalid_grant", "code")


def test_a_write_that_no_replica_has_is_not_acknowledged(node, redis, tmp_path, stopping):
    replica = stopping(redis.replica(tmp_path / "replica"))
    redis.await_replicas(1)
    gateway = node(store={"url": redis.url(), "replicas": 1, "timeout": "4s"})
    code = new_code(gateway.wiki, gateway.op)
    with away(replica, "down"):
        assert gateway.wiki.redeem(code).status_code == 503
        assert "0 of 1 replicas" in assert_unavailable(gateway, "store")
    assert_works(gateway)


def test_a_full_redis_is_not_ready(node, redis):
    gateway = node(store={"url": redis.url()})
    assert_works(gateway)
    redis.cli("config", "set", "maxmemory", "1")
    assert readiness(gateway.url) == "store"
    redis.cli("config", "set", "maxmemory", "0")
    assert_works(gateway)


def test_tokens_can_be_checked_and_revoked_in_a_full_redis(node, redis):
    gateway = node(store={"url": redis.url()})
    wiki, token = gateway.wiki, new_tokens(gateway.wiki, gateway.op)["access_token"]
    redis.cli("config", "set", "maxmemory", "1")
    assert first_login(gateway).status_code == 503
    assert introspect(wiki, token)["active"]
    assert wiki.call("revoke", token=token).ok
    assert not introspect(wiki, token)["active"]


@pytest.fixture
def standby(tmp_path, slapd, stopping):
    """Makes a second server from a copy of the first one's data, with these database settings."""

    def copy(gateway, database=""):
        server = stopping(Slapd(tmp_path / "standby", database=database))
        with away(slapd, "down"), away(server, "down"):
            shutil.copy(slapd.home / "db" / "data.mdb", server.home / "db")
        gateway.stop()
        gateway.settings["directory"] = slapd.table(url=[slapd.url, server.url], timeout="2s")
        gateway.start()
        return server

    return copy


@pytest.mark.parametrize("how", ["down", "frozen"])
def test_the_directory_fails_over_to_the_next_address_and_back(node, slapd, standby, how):
    gateway = node(directory=slapd.table())
    token = new_tokens(gateway.wiki, gateway.op)["access_token"]
    second = standby(gateway)
    assert gateway.wiki.userinfo(token).ok
    with away(slapd, how):
        assert_works(gateway)
        assert gateway.wiki.userinfo(token).ok
    assert [server.search("(mail=*)", "1.1").count("dn:") for server in (slapd, second)] == [1, 2]
    with away(second, "down"):
        assert_works(gateway)
        with away(slapd, "down"):
            line = assert_unavailable(gateway, "directory")
            assert slapd.url in line and second.url in line


def test_writes_return_with_the_first_directory_after_a_read_only_one_stood_in(node, slapd, standby):
    gateway = node(directory=slapd.table())
    token = new_tokens(gateway.wiki, gateway.op)["access_token"]
    standby(gateway, "readonly on")
    with away(slapd, "down"):
        assert gateway.wiki.userinfo(token).ok
        assert first_login(gateway).status_code == 503
    eventually(lambda: isinstance(first_login(gateway), Departure))
