"""`[limits]`, and whose address a request counts under."""

import time

import pytest
import requests
from harness.browser import Browser
from harness.oidc import Client
from harness.process import eventually
from harness.saml import Idp

PROXY = ["127.0.0.1"]


def coming_from(forwarded_for):
    browser = Browser()
    browser.session.headers["X-Forwarded-For"] = forwarded_for
    return browser


@pytest.fixture
def limited(new_gateway):
    def start(trusted_proxies=PROXY, login="300d", **limits):
        # Counts start again with each period of `login`; a long one keeps that out of a test.
        gateway = new_gateway(limits=limits, trusted_proxies=trusted_proxies, sessions={"login": login})
        idp, wiki = Idp().install(gateway), Client(gateway)
        gateway.circle("all", [idp.id], [wiki.id])
        return gateway.start(), idp, wiki

    return start


def starts(idp, page):
    return page.url.startswith(idp.url)


def assert_no_room(gateway, wiki, page, setting):
    """An OIDC client is told by redirect, or the person by a page."""
    assert page.status_code == 429 or "code" not in wiki.answer(page)
    line = gateway.refusal(page)
    assert 'check="unfinished-logins"' in line and f"limits.{setting} " in line


def test_one_address_is_held_to_its_rate_and_others_are_not(limited):
    gateway, _, _ = limited(requests_per_second=1)
    eager, url = coming_from("192.0.2.1"), f"{gateway.url}/oidc/jwks"
    pages = [eager.get(url) for _ in range(60)]
    refused = [page for page in pages if not page.ok]
    assert all(page.ok for page in pages[:10]) and len(refused) > 10
    gateway.assert_refused(refused[0], "rate")
    assert {(page.status_code, page.headers["Retry-After"]) for page in refused} == {(429, "10")}
    assert gateway.log().count('check="rate"') < len(refused) / 2
    assert any(page.headers.get("Retry-After") == "10" for page in refused)
    assert coming_from("192.0.2.2").get(url).ok
    eventually(lambda: time.sleep(0.5) or eager.get(url).ok, 60)


def test_health_checks_do_not_count_against_the_rate(limited):
    gateway, _, _ = limited(requests_per_second=1)
    balancer = coming_from("192.0.2.1")
    for route in ("live", "ready"):
        assert all(balancer.get(f"{gateway.url}/health/{route}").ok for _ in range(25))
    assert all(balancer.get(f"{gateway.url}/oidc/jwks").ok for _ in range(10))
    eventually(lambda: balancer.get(f"{gateway.url}/oidc/jwks").status_code == 429)
    assert balancer.get(f"{gateway.url}/health/ready").ok


def test_the_defaults_leave_room_for_a_campus_behind_one_address(limited):
    _, idp, wiki = limited()
    assert all(starts(idp, wiki.login(coming_from("192.0.2.1"))) for _ in range(300))


@pytest.mark.parametrize(
    ("proxies", "first", "same", "other"),
    [
        ([], "192.0.2.1", "192.0.2.2", None),
        (["127.0.0.2"], "192.0.2.1", "192.0.2.2", None),
        (PROXY, "192.0.2.1", "198.51.100.7, 192.0.2.1", "192.0.2.1, 192.0.2.2"),
        ([*PROXY, "10.0.0.1"], "192.0.2.1, 10.0.0.1", "192.0.2.1:4711", "192.0.2.2, 10.0.0.1"),
        (["127.0.0.0/31", "10.0.0.0/8"], "192.0.2.1, 10.9.9.9", "192.0.2.1", "192.0.2.1, 11.0.0.0"),
        (["127.0.0.2/31"], "192.0.2.1", "192.0.2.2", None),
        (PROXY, "2001:db8:0:1::1", "2001:db8:0:1::2", "2001:db8:0:2::1"),
        (PROXY, "192.0.2.1", "::ffff:192.0.2.1", "::ffff:192.0.2.2"),
        (PROXY, "unknown", "192.0.2.1, nonsense", "192.0.2.1"),
    ],
    ids=[
        "no-proxy",
        "another-proxy",
        "claimed-hop",
        "two-proxies",
        "ranges",
        "next-range",
        "ipv6",
        "mapped",
        "unreadable",
    ],
)
def test_forwarded_addresses_count_only_as_far_as_our_proxies_wrote_them(limited, proxies, first, same, other):
    gateway, idp, wiki = limited(proxies, unfinished_logins_per_address=1)
    assert starts(idp, wiki.login(coming_from(first)))
    assert_no_room(gateway, wiki, wiki.login(coming_from(same)), "unfinished_logins_per_address")
    assert other is None or starts(idp, wiki.login(coming_from(other)))


def test_a_full_gateway_finishes_logins_and_serves_sessions(limited):
    gateway, idp, wiki = limited(unfinished_logins=3)
    browsers = [coming_from(f"192.0.2.{n}") for n in range(5)]
    pages = [wiki.login(browser) for browser in browsers[:3]]
    assert_no_room(gateway, wiki, wiki.login(browsers[3]), "unfinished_logins")

    assert "code" in wiki.answer(idp.answer(browsers[0], pages[0]))
    assert starts(idp, wiki.login(browsers[3]))
    assert_no_room(gateway, wiki, wiki.login(browsers[4]), "unfinished_logins")
    assert "code" in wiki.answer(wiki.login(browsers[0]))


def test_an_address_past_its_share_takes_no_room_from_others(limited):
    _, idp, wiki = limited(unfinished_logins=10, unfinished_logins_per_address=2)
    assert sum(starts(idp, wiki.login(coming_from("192.0.2.1"))) for _ in range(20)) == 2
    browser = coming_from("192.0.2.2")
    for _ in range(3):
        assert "code" in wiki.answer(idp.answer(browser, wiki.login(browser, prompt="login")))


def test_abandoned_logins_give_their_room_back(limited):
    _, idp, wiki = limited(login="2s", unfinished_logins=1)
    eventually(lambda: not starts(idp, wiki.login(Browser())))
    eventually(lambda: time.sleep(0.2) or starts(idp, wiki.login(Browser())))


def test_large_unfinished_logins_take_more_of_the_room(limited):
    gateway, idp, wiki = limited(unfinished_logins=100)
    started = sum(starts(idp, wiki.login(Browser(), state="s" * 15_000, nonce="n" * 15_000)) for _ in range(100))
    assert started < 25, "30 KB each, 200,000 of them would be 6 GB"
    assert requests.get(f"{gateway.url}/health/ready", timeout=30).ok


@pytest.mark.parametrize(
    "key",
    [
        "requests_per_second",
        "connections_per_address",
        "concurrent_requests_per_address",
        "large_bodies_per_address",
        "unfinished_logins",
        "unfinished_logins_per_address",
    ],
)
def test_a_limit_of_zero_is_a_fault(new_gateway, key):
    result = new_gateway(limits={key: 0}).command("check")
    assert result.returncode == 1 and "zero would refuse everyone" in result.stderr + result.stdout


def test_one_address_cannot_be_given_all_large_bodies(new_gateway):
    result = new_gateway(limits={"large_bodies_per_address": 32}).command("check")
    assert result.returncode == 1 and "give less than 32" in result.stderr + result.stdout


@pytest.mark.parametrize(
    ("entry", "cause"),
    [("0.0.0.0/0", "everyone"), ("::/0", "everyone"), ("10.0.0.1/8", '"10.0.0.0/8"'), ("proxy.test", "neither")],
)
def test_a_doubtful_range_of_proxies_is_refused(new_gateway, entry, cause):
    result = new_gateway(trusted_proxies=[entry]).command("check")
    assert result.returncode == 1 and cause in result.stderr and "fedgate.toml:" in result.stderr
