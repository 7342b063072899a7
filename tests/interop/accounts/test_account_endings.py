"""Locking, removal and a new password end a person's sessions and tokens."""

import pytest
from harness.api import DIRECTORIES, Api, assert_problem, command, lasting_domain
from harness.browser import Browser, select
from harness.gateway import PASSWORD
from harness.oauth import assert_error, introspect, refresh
from harness.oidc import Client

NEW = "another password"
ENDINGS = {
    "lock": lambda domain, name, own: domain.root(f"PATCH /users/{name}", {"locked": True}),
    "lock and unlock": lambda domain, name, own: [command(domain.gateway, "user", v, name) for v in ("lock", "unlock")],
    "remove": lambda domain, name, own: command(domain.gateway, "user", "remove", name),
    "remove and make again": lambda domain, name, own: [domain.root(f"DELETE /users/{name}"), domain.person(name)],
    "reset password": lambda domain, name, own: domain.root(f"PATCH /users/{name}", {"password": NEW}),
    "change password": lambda domain, name, own: own(
        "PUT /me/password", {"current_password": PASSWORD, "password": NEW}
    ),
}


@pytest.fixture(scope="module", params=DIRECTORIES)
def domain(request, tmp_path_factory, key_rings):
    with lasting_domain(tmp_path_factory.mktemp("endings"), key_rings(0, "internet"), request.param) as domain:
        domain.wiki = Client(domain.gateway, scopes=["api"], release=["id", "session_token"])
        yield domain.start(domain.wiki.id)


def signs_in(domain, name, password):
    browser = Browser()
    return browser.sign_in(domain.wiki.login(browser), name, password).url.startswith(domain.wiki.redirect_uri)


@pytest.mark.parametrize("ending", ENDINGS)
def test_nothing_issued_earlier_outlives(domain, ending):
    gateway, wiki, browser, name = domain.gateway, domain.wiki, Browser(), domain.user(password=PASSWORD)
    tokens = wiki.tokens(browser.sign_in(wiki.login(browser, scope="openid api offline_access"), name))
    code = wiki.answer(wiki.login(browser))["code"]
    own = Api(gateway.url, tokens["access_token"])
    session = Api(gateway.url, wiki.userinfo(own.token).json()["session_token"])
    assert (own("GET /me")["username"], session("GET /session")["service"]) == (name, wiki.id)

    ENDINGS[ending](domain, name, own)

    assert_problem(gateway, own.send("GET /me"), 401, "account")
    assert_problem(gateway, session.send("GET /session"), 401, "account")
    assert_error(gateway, wiki.userinfo(own.token), "invalid_token", "account")
    assert [introspect(wiki, tokens[kind]) for kind in ("access_token", "refresh_token")] == [{"active": False}] * 2
    assert_error(gateway, refresh(wiki, tokens), "invalid_grant", "account")
    assert_error(gateway, wiki.redeem(code), "invalid_grant", "account")
    assert wiki.answer(wiki.login(browser, prompt="none"))["error"] == "login_required"
    assert select(wiki.login(browser), "//input[@name='password']")
    assert signs_in(domain, name, PASSWORD) == (ending in ("lock and unlock", "remove and make again"))
    assert "password" not in ending or signs_in(domain, name, NEW)


def test_other_changes_leave_tokens_alone(domain):
    name, own = domain.person()
    domain.root(f"PATCH /users/{name}", {"name": "Renamed", "locked": False})
    own(f"PUT /users/{name}/favourites", {})
    assert own("GET /me")["name"] == "Renamed"


def test_a_token_alone_does_not_change_the_password(domain):
    name, own = domain.person()
    assert_problem(
        domain.gateway, own.send("PUT /me/password", {"current_password": "a guess", "password": NEW}), 403, "password"
    )
    assert_problem(domain.gateway, own.send(f"PATCH /users/{name}", {"password": NEW}), 403, "role")
    assert signs_in(domain, name, PASSWORD)


@pytest.mark.parametrize("password", [PASSWORD, " "])
def test_a_user_made_without_a_password_cannot_sign_in(domain, password):
    assert not signs_in(domain, domain.user(), password)
