"""The domain's own password page, and `fedgate user`."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from harness.browser import Browser, form_of, select
from harness.gateway import PASSWORD
from harness.oidc import Client
from harness.process import eventually
from harness.saml import Idp, Sp


@pytest.fixture
def start(new_gateway):
    def started(networks=("internet",), **settings):
        gateway = new_gateway(networks, **settings)
        gateway.wiki, gateway.portal = Client(gateway), Sp().install(gateway)
        for network in networks:
            gateway.circle(network, ["local"], ["wiki", gateway.portal.id], network=network)
        gateway.add_user()
        return gateway.start()

    return started


def attempt(gateway, username="alice", password=PASSWORD, forwarded_for=None):
    browser = Browser()
    if forwarded_for:
        browser.session.headers["X-Forwarded-For"] = forwarded_for
    return browser.sign_in(gateway.wiki.login(browser), username, password)


def admitted(gateway, page):
    return "code" in gateway.wiki.answer(page)


def test_every_wrong_pair_gets_the_same_words_and_another_try(start, browser):
    gateway = start()
    page = gateway.wiki.login(browser)
    for pair in [("alice", "wrong"), ("alice", ""), ("nobody", PASSWORD), ("", PASSWORD), ("al*", PASSWORD)]:
        page = browser.sign_in(page, *pair)
        gateway.assert_refused(page, "password")
        assert select(page, "//*[@role='alert']/text()") == ["The user name or password is wrong. "]
        assert PASSWORD not in page.text
    assert admitted(gateway, browser.sign_in(page, " Alice "))
    assert "nobody" not in gateway.log()


def test_an_account_is_throttled_under_every_spelling_and_on_every_network(start):
    gateway = start(["internet", "rmdcn"], passwords={"failures_per_account": 3})
    gateway.add_user("bob")
    for spelling in ("alice", " ALICE", "ａlice"):
        gateway.assert_refused(attempt(gateway, spelling, "wrong"), "password")
    for url in gateway.urls.values():
        gateway.wiki.gateway_url = url
        page = attempt(gateway)
        assert "one account" in gateway.assert_refused(page, "throttle") and page.status_code == 429
    assert admitted(gateway, attempt(gateway, "bob"))


def test_parallel_guesses_do_not_outrun_the_limit(start):
    gateway = start(passwords={"failures_per_account": 3})
    with ThreadPoolExecutor(10) as pool:
        statuses = list(pool.map(lambda n: attempt(gateway, password=f"guess {n}").status_code, range(10)))
    assert sorted(statuses) == [403] * 3 + [429] * 7


def test_right_passwords_use_up_no_allowance(start):
    gateway = start(passwords={"failures_per_account": 1, "failures_per_address": 1})
    assert all(admitted(gateway, attempt(gateway)) for _ in range(3))


def test_the_throttle_lifts_though_the_person_keeps_trying(start):
    gateway = start(passwords={"failures_per_account": 1, "window": "2s"})
    gateway.assert_refused(attempt(gateway, password="wrong"), "password")
    assert eventually(lambda: attempt(gateway).url.startswith(gateway.wiki.redirect_uri))


def test_an_address_is_throttled_whatever_it_claims_to_forward(start):
    gateway = start(passwords={"failures_per_address": 2})
    for n in range(2):
        gateway.assert_refused(attempt(gateway, f"user{n}", forwarded_for=f"192.0.2.{n}"), "password")
    assert "one address" in gateway.assert_refused(attempt(gateway, forwarded_for="192.0.2.9"), "throttle")


@pytest.mark.parametrize(
    ("guesser", "the_same", "another"),
    [
        ("192.0.2.1", "192.0.2.7, 192.0.2.1, 127.0.0.1", "192.0.2.1, 192.0.2.2"),
        ("2001:db8:0:1::1", "2001:db8:0:1::2", "2001:db8:0:2::1"),
        ("192.0.2.1:50001", "192.0.2.1:50002", "192.0.2.2:50001"),
    ],
    ids=["chain", "ipv6", "with-ports"],
)
def test_behind_a_trusted_proxy_the_nearest_foreign_hop_is_throttled(start, guesser, the_same, another):
    gateway = start(passwords={"failures_per_address": 1}, trusted_proxies=["127.0.0.1"])
    gateway.assert_refused(attempt(gateway, "nobody", forwarded_for=guesser), "password")
    gateway.assert_refused(attempt(gateway, forwarded_for=the_same), "throttle")
    assert admitted(gateway, attempt(gateway, forwarded_for=another))
    assert "192.0.2" not in gateway.log() and "2001:db8" not in gateway.log()


def test_cancel_goes_back_to_the_service_in_its_protocol_and_ends_the_login(start, browser):
    gateway, cancel = start(), "//form[button/@name='cancel']"
    page = gateway.wiki.login(browser, state="mine")
    answer = gateway.wiki.answer(browser.submit(page, cancel, cancel="1"))
    assert (answer["error"], answer["state"]) == ("access_denied", "mine")
    gateway.assert_refused(browser.sign_in(page), "login-state")

    page = gateway.portal.login(browser, gateway.url)
    assert gateway.portal.response(browser.submit(page, cancel, cancel="1")).status == ["Responder", "AuthnFailed"]


def test_a_form_from_another_browser_signs_no_one_in(start, browser):
    gateway = start()
    foreign_form, own_form = gateway.wiki.login(Browser()), gateway.wiki.login(browser)
    gateway.assert_refused(browser.sign_in(foreign_form), "browser")
    gateway.assert_refused(Browser().sign_in(own_form), "browser")
    fields = {"username": "alice", "password": PASSWORD}
    gateway.assert_refused(browser.post(f"{gateway.url}/login", fields), "parameters")
    assert gateway.wiki.answer(gateway.wiki.login(browser, prompt="none"))["error"] == "login_required"


def test_a_password_in_the_address_signs_no_one_in(start, browser):
    gateway = start()
    action, fields = form_of(gateway.wiki.login(browser))
    page = browser.get(action, **fields | {"username": "alice", "password": PASSWORD})
    assert select(page, "//input[@type='password']")
    assert "frame-ancestors 'none'" in page.headers["Content-Security-Policy"]
    assert page.headers["Cache-Control"] == "no-store"


def test_users_are_added_listed_and_given_new_passwords_while_serving(start):
    gateway = start()
    gateway.add_user("zoë", "--name", "Zoë")
    assert [(user["username"], user["name"], user.get("email")) for user in gateway.users()] == [
        ("alice", "Alice", "alice@example.org"),
        ("zoë", "Zoë", None),
    ]
    assert "alice@example.org" in gateway.command("user", "list").stdout

    assert gateway.command("user", "passwd", "zoë", stdin="mot de passé\r\n").returncode == 0
    gateway.assert_refused(attempt(gateway, "zoë"), "password")
    assert admitted(gateway, attempt(gateway, "zoë", "mot de passé"))
    stored = b"".join(path.read_bytes() for path in (gateway.home / "data").glob("directory.db*"))
    assert b"$argon2id$" in stored and PASSWORD.encode() not in stored


def test_a_surname_that_was_never_given_is_not_released(start):
    gateway = start()
    gateway.add_user("zoe", "--name", "Zoë")
    claims = gateway.wiki.claims(attempt(gateway, "zoe"))
    assert (claims["given_name"], claims.get("family_name")) == ("Zoë", None)


@pytest.mark.parametrize(
    ("arguments", "password", "said"),
    [
        (["add", "ALICE"], PASSWORD, "exists already"),
        (["add", "bob"], "short", "8 to 1024"),
        (["add", "bob"], "", "8 to 1024"),
        (["add", " bob"], PASSWORD, "no outer space"),
        (["add", "Fed-1"], PASSWORD, "kept for brokered people"),
        (["add", "bob", "--email", "bob"], PASSWORD, "not an e-mail address"),
        (["passwd", "bob"], PASSWORD, "no user"),
    ],
)
def test_a_faulty_user_command_says_why_and_changes_nothing(gateway, arguments, password, said):
    gateway.add_user()
    result = gateway.command("user", *arguments, stdin=password)
    assert result.returncode == 1 and said in result.stderr
    assert [user["username"] for user in gateway.users()] == ["alice"]


def test_a_brokered_person_cannot_be_given_a_password(gateway, browser):
    idp, wiki = Idp().install(gateway), Client(gateway)
    gateway.circle("all", [idp.id], [wiki.id])
    gateway.start()
    idp.answer(browser, wiki.login(browser))
    result = gateway.command("user", "passwd", gateway.users()[0]["username"], stdin=PASSWORD)
    assert result.returncode == 1 and "another provider" in result.stderr
