"""A portal with no login code of its own, behind its proxy."""

import json
from urllib.parse import urlsplit

import pytest
import requests
from harness.browser import Browser, offered, query, select
from harness.gateway import PASSWORD
from harness.logout import SamlService, outcome, sign_out, walk
from harness.oidc import Client
from harness.portal import PROXIES, TRAEFIK, Portal, identity
from harness.saml import Idp

HEADERS = ["Subject", "Username", "Name", "Email", "Groups", "Profile", "Attributes"]
RELEASE = ["username", "display_name", "email", "groups", "profile"]


@pytest.fixture(params=PROXIES)
def proxy(request):
    if request.param == "traefik" and not TRAEFIK:
        pytest.skip("needs traefik on PATH, or micromamba for tests/setup to install it")
    return request.param


@pytest.fixture
def serve(gateway, stopping, proxy):
    """Starts the gateway with alice and one portal."""

    def start(providers=("local",), also=(), **settings):
        portal = stopping(Portal(gateway, proxy=proxy, **settings))
        gateway.circle("all", providers, [portal.id, *also])
        gateway.add_user()
        gateway.start()
        return portal

    return start


def succeed(gateway, *commands):
    for command in commands:
        result = gateway.command(*command.split())
        assert result.returncode == 0, result.stderr


def sign_in(browser, portal, path="/"):
    return browser.sign_in(browser.get(portal.url + path))


def asks_for_password(page):
    return bool(select(page, "//input[@name='password']"))


def held_callback(browser, portal):
    browser.stop_at = lambda url: "/_fedgate/callback" in url
    page = sign_in(browser, portal)
    browser.stop_at = lambda url: False
    return page.url


def test_login_returns_to_the_page_asked_for_with_identity_in_headers(gateway, serve, browser):
    portal = serve(release=RELEASE)
    succeed(gateway, "centre add A", "group add A/night", "user update alice --name Zoë,%41 --profile Editor")
    succeed(gateway, "user update alice --groups A/DEFAULT,A/night")
    login = browser.get(f"{portal.url}/charts/a%20b?day=1&day=2&area=x%26y")
    assert login.url.startswith(gateway.url) and not portal.application.calls

    page = browser.sign_in(login)

    assert page.url == f"{portal.url}/charts/a%20b?day=1&day=2&area=x%26y"
    told = identity(page)
    assert len(told.pop("subject")) == 40
    assert json.loads(told.pop("attributes"))["groups"] == ["A/DEFAULT", "A/night"]
    assert told == {
        "username": "alice",
        "name": "Zoë,%41 Arnaud",
        "email": "alice@example.org",
        "groups": "A/DEFAULT,A/night",
        "profile": "Editor",
    }


def test_a_form_reaches_the_portal_only_after_login(serve, browser):
    portal = serve()
    assert browser.sign_in(browser.post(f"{portal.url}/order", {"chart": "7"})).json()["method"] == "GET"
    assert browser.post(f"{portal.url}/order", {"chart": "8"}).json()["form"] == {"chart": "8"}


def test_a_client_cannot_forge_identity_headers(serve, browser, proxy):
    portal = serve(release=["email"])
    browser.session.headers.update(
        {f"X{a}Fedgate{b}{name}": "forged" for name in HEADERS for a in "-_." for b in "-_."}
    )
    login = browser.get(portal.url)
    assert asks_for_password(login) and not portal.application.calls

    told = identity(browser.sign_in(login))
    unreleased = [] if proxy == "nginx" else ["username", "name", "groups", "profile"]
    assert [told.pop(name) for name in unreleased] == [""] * len(unreleased)
    assert told.keys() == {"subject", "email", "attributes"} and "forged" not in str(told)


def test_discovery_offers_the_providers_of_the_portals_circles(gateway, serve, browser):
    idp, outsider = Idp().install(gateway), Idp("outsider").install(gateway)
    gateway.circle("other", [outsider.id], [Client(gateway).id])
    portal = serve(["local", idp.id])
    choice = browser.get(portal.url)
    assert set(offered(choice)) == {"local", idp.id}
    assert identity(idp.answer(browser, browser.choose(choice, idp.id)))["email"] == "pat@idp.test"


def test_a_session_from_another_circle_does_not_open_the_portal(gateway, serve, browser):
    outsider, client = Idp("outsider").install(gateway), Client(gateway)
    gateway.circle("other", [outsider.id], [client.id])
    portal = serve()
    client.tokens(outsider.answer(browser, client.login(browser)))
    assert asks_for_password(browser.get(portal.url)) and not portal.application.calls


def test_leaving_the_circle_closes_the_portal_at_the_next_request(gateway, serve, browser):
    idp = Idp().install(gateway)
    portal = serve()
    identity(sign_in(browser, portal))
    gateway.circle("all", [idp.id], [portal.id])
    gateway.reload()
    assert browser.get(portal.url).url.startswith(idp.url)


def test_admission_is_decided_at_every_request(gateway, serve, browser):
    portal = serve(centre="A", release=RELEASE)
    succeed(gateway, "centre add A", "centre add B", "user update alice --groups B/DEFAULT")
    gateway.assert_refused(sign_in(browser, portal), "admission")
    succeed(gateway, "group add-member A/DEFAULT alice")
    page = browser.get(portal.url)
    assert identity(browser.sign_in(page) if asks_for_password(page) else page)["groups"] == "A/DEFAULT"
    succeed(gateway, "group remove-member A/DEFAULT alice")
    gateway.assert_refused(browser.get(portal.url), "admission")
    assert len(portal.application.calls) == 1


def test_a_weaker_login_than_the_portal_requires_is_refused(gateway, serve, browser):
    idp = Idp().install(gateway)
    portal = serve([idp.id], require_context=["https://refeds.org/profile/mfa"])
    gateway.assert_refused(idp.answer(browser, browser.get(portal.url)), "status")
    assert not portal.application.calls


def test_locking_closes_the_portal(gateway, serve, browser):
    portal = serve()
    identity(sign_in(browser, portal))
    succeed(gateway, "user lock alice")
    assert asks_for_password(browser.get(portal.url))


def test_the_portal_stays_closed_while_the_gateway_is_down(gateway, serve, browser, proxy):
    portal = serve()
    identity(sign_in(browser, portal))
    gateway.stop()
    assert browser.get(portal.url).status_code == (502 if proxy == "caddy" else 500)
    assert len(portal.application.calls) == 1


def test_logout_at_the_portal_reaches_the_other_services(gateway, serve, browser, stopping):
    other = stopping(SamlService(gateway, "other", "soap"))
    portal = serve(also=[other.id])
    identity(sign_in(browser, portal))
    other.join(browser)

    last = walk(browser, browser.submit(browser.get(f"{portal.url}/_fedgate/logout")))

    assert outcome(last).keys() == {"reached"}, outcome(last)
    assert len(other.requests) == 1
    assert asks_for_password(browser.get(portal.url))


def test_the_portals_cookie_does_not_revive_with_a_new_session(gateway, serve, browser):
    portal = serve()
    cookies = {"Cookie": sign_in(browser, portal).request.headers["Cookie"]}
    sign_out(browser, gateway)
    identity(sign_in(browser, portal))
    assert requests.get(f"{gateway.url}/fedlet/maps/auth", headers=cookies).status_code == 401


def test_one_portals_cookie_and_code_are_worthless_at_another(gateway, serve, browser, stopping):
    second = stopping(Portal(gateway, "radar"))
    portal = serve(also=[second.id])
    callback = held_callback(browser, portal)
    gateway.assert_refused(browser.get(callback.replace(portal.url, second.url)), "code")
    first_subject = identity(browser.get(callback))["subject"]

    cookies = {"fedlet_pass_radar": browser.session.cookies["fedlet_pass_maps"]}
    assert requests.get(f"{gateway.url}/fedlet/radar/auth", cookies=cookies).status_code == 401
    assert identity(browser.get(second.url))["subject"] != first_subject


def test_the_callback_takes_only_our_code_once_and_in_the_browser_that_started(gateway, serve, browser):
    portal = serve()
    callback, newcomer, busy = held_callback(browser, portal), Browser(), Browser()
    busy.get(portal.url)
    gateway.assert_refused(browser.get(f"{portal.url}/_fedgate/callback"), "code")
    gateway.assert_refused(browser.get(callback.replace("code=", "code=AAAA")), "code")
    gateway.assert_refused(newcomer.get(callback), "browser")
    gateway.assert_refused(busy.get(callback), "browser")
    assert not portal.application.calls

    identity(browser.get(callback))
    gateway.assert_refused(browser.get(callback), "replay")
    for respelled in ("%3D", "%3D%3D", "%20"):
        assert browser.get(callback + respelled).status_code >= 400
    as_cookie = {"fedlet_pass_maps": query(callback)["code"]}
    assert requests.get(f"{gateway.url}/fedlet/maps/auth", cookies=as_cookie).status_code == 401


def test_only_a_fedlet_with_our_state_starts_a_login(gateway, serve, browser):
    client = Client(gateway)
    serve(also=[client.id])
    gateway.assert_refused(browser.get(f"{gateway.url}/fedlet/maps/start", state="made-up"), "parameters")
    gateway.assert_refused(browser.get(f"{gateway.url}/fedlet/{client.id}/login"), "unknown-partner")
    gateway.assert_refused(browser.get(f"{gateway.url}/fedlet/nobody/auth"), "unknown-partner")


def test_the_return_address_stays_on_the_portal(serve, browser):
    portal = serve()
    sign_in(browser, portal)
    assert browser.get(f"{portal.url}/_fedgate/login?return=/charts").url == f"{portal.url}/charts"
    for wanted in ["https://other.test/", "//other.test/", "/\\other.test", "@other.test", ".other.test", "/\r\nA: b"]:
        page = browser.get(f"{portal.url}/_fedgate/login", **{"return": wanted})
        assert urlsplit(page.url).netloc == urlsplit(portal.url).netloc, wanted


def test_forward_redirects_or_identifies_as_traefik_and_caddy_expect(gateway, browser):
    gateway.table("fedlet", "maps", id="maps", url="https://maps.test")
    gateway.circle("all", ["local"], ["maps"])
    gateway.add_user()
    gateway.start()

    def proxy(step, cookies=None):
        asked = {"X-Forwarded-Method": "GET", "X-Forwarded-Host": "maps.test", "X-Forwarded-Uri": "/chart?a=1&a=2"}
        # These proxies pass on the client's own headers, and Caddy the query.
        headers = asked | {"X-Fedgate-Groups": "forged", "Cookie": cookies}
        return requests.get(f"{gateway.url}/fedlet/maps/{step}", headers=headers, allow_redirects=False)

    def cookie_of(response):
        cookie, *flags = response.headers["Set-Cookie"].split("; ")
        assert cookie.startswith("__Host-") and set(flags) == {"HttpOnly", "SameSite=Lax", "Secure", "Path=/"}
        return cookie

    first = proxy("forward?a=1&a=2")
    leaving = browser.sign_in(browser.get(first.headers["Location"]))
    assert leaving.url.startswith("https://maps.test/_fedgate/callback?")
    back = proxy(f"callback?code={leaving.fields['code']}", cookie_of(first))
    assert back.headers["Location"] == "https://maps.test/chart?a=1&a=2"

    answer = proxy("forward?a=1&a=2", cookie_of(back))
    assert (answer.status_code, answer.headers["Cache-Control"]) == (200, "no-store")
    assert [name for name in HEADERS if not answer.headers[f"X-Fedgate-{name}"]] == ["Username", "Groups", "Profile"]


def test_chromium_signs_in_and_out_across_sites(gateway, serve, chromium):
    portal, page = serve(), chromium.page()
    page.goto(f"{portal.url}/charts?day=1")
    page.fill("[name=username]", "alice")
    page.fill("[name=password]", PASSWORD)
    page.press("[name=password]", "Enter")
    page.wait_for_url(f"{portal.url}/charts?day=1")
    assert portal.application.calls_to("/charts")[0].headers["x-fedgate-email"] == "alice@example.org"

    page.goto(f"{portal.url}/_fedgate/logout")
    page.locator("form button").first.click()
    page.get_by_role("heading", name="You are signed out").wait_for()
    page.goto(f"{portal.url}/charts")
    assert page.url.startswith(f"{gateway.url}/login") and not chromium.blocked
