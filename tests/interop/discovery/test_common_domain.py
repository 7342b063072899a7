"""The `_saml_idp` cookie, and its reader and writer."""

import base64
from urllib.parse import quote, unquote

import pytest
import requests
from harness.browser import offered, query
from harness.gateway import Gateway
from harness.oidc import Client
from harness.saml import Idp

ONE, TWO, OUTSIDER = Idp("one"), Idp("two"), Idp("outsider")
BACK = "https://wiki.test/init?requestID=7"


def listed(*ids):
    return " ".join(base64.b64encode(id.encode()).decode() for id in ids)


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    gateway = Gateway(tmp_path_factory.mktemp("common-domain"))
    for idp in (ONE, TWO, OUTSIDER):
        idp.install(gateway)
    Client(gateway, "unlisted")
    gateway.wiki = Client(gateway)
    gateway.circle("all", [ONE.id, TWO.id, "local"], ["wiki"])
    gateway.add_user()
    yield gateway.start()
    gateway.stop()


def call(gateway, service, cookie=None, method="GET", **fields):
    return requests.request(
        method,
        f"{gateway.url}/idpdiscovery/saml2{service}",
        headers={"Cookie": f"_saml_idp={cookie}"} if cookie else {},
        allow_redirects=False,
        timeout=30,
        **{"params" if method == "GET" else "data": fields},
    )


def remembered(holder):
    return unquote(holder.cookies.get("_saml_idp", ""))


def test_only_a_successful_login_is_remembered(gateway, browser):
    page = browser.choose(gateway.wiki.login(browser), ONE.id)
    gateway.assert_refused(ONE.answer(browser, page, audience="someone else"), "audience")
    assert remembered(browser.session) == ""
    TWO.answer(browser, browser.choose(gateway.wiki.login(browser), TWO.id))
    assert remembered(browser.session) == listed(TWO.id)


def test_the_password_page_is_remembered_as_our_own_idp(gateway, browser):
    browser.sign_in(browser.choose(gateway.wiki.login(browser), "local"))
    assert remembered(browser.session) == listed(f"{gateway.url}/saml/idp/metadata")


def test_a_person_can_decline_to_be_remembered(gateway, browser):
    page = browser.submit(gateway.wiki.login(browser), provider=ONE.id, remember="")
    assert "code" in gateway.wiki.answer(ONE.answer(browser, page))
    assert remembered(browser.session) == ""


def test_the_latest_usable_provider_is_followed_once_and_then_the_choice_returns(gateway, browser):
    browser.session.cookies.set("_saml_idp", quote(listed(ONE.id, TWO.id, OUTSIDER.id)))
    assert TWO.request(gateway.wiki.login(browser))
    assert offered(gateway.wiki.login(browser)) == [TWO.id, ONE.id, "local"]


def test_a_service_can_ask_for_the_choice(gateway, browser):
    ONE.answer(browser, browser.choose(gateway.wiki.login(browser), ONE.id))
    assert TWO.id in offered(gateway.wiki.login(browser, prompt="select_account"))


@pytest.mark.parametrize("cookie", [quote(listed(OUTSIDER.id)), "%%%", "AAAA", '"', "A" * 3000], ids=range(5))
def test_a_cookie_of_no_use_leads_to_the_choice(gateway, browser, cookie):
    browser.session.cookies.set("_saml_idp", cookie)
    assert sorted(offered(gateway.wiki.login(browser))) == [ONE.id, TWO.id, "local"]


@pytest.mark.parametrize("method", ["GET", "POST"])
@pytest.mark.parametrize("space", ["+", "%20"])
def test_the_reader_appends_the_whole_list(gateway, method, space):
    cookie = quote(listed("IDP1", TWO.id), safe="").replace("%20", space)
    location = call(gateway, "reader", cookie, method, RelayState=BACK).headers["Location"]
    assert location.startswith(f"{BACK}&")
    assert query(location)["_saml_idp"] == listed("IDP1", TWO.id)


def test_the_reader_appends_nothing_without_a_cookie(gateway):
    assert call(gateway, "reader", RelayState=BACK).headers["Location"] == BACK


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_the_writer_moves_a_provider_to_the_end(gateway, method):
    back = f"{ONE.url}/sso?resInfoID=1"
    response = call(gateway, "writer", quote(listed(ONE.id, "IDP1")), method, _saml_idp=ONE.id, RelayState=back)
    assert (response.headers["Location"], remembered(response)) == (back, listed("IDP1", ONE.id))
    assert {"Path=/", "Max-Age=31536000"} <= set(response.headers["Set-Cookie"].split("; "))


@pytest.mark.parametrize("provider", [None, OUTSIDER.id, "https://nowhere.test"])
def test_the_writer_only_redirects_without_a_provider_of_a_circle(gateway, provider):
    response = call(gateway, "writer", _saml_idp=provider, RelayState=BACK)
    assert (response.headers["Location"], response.headers.get("Set-Cookie")) == (BACK, None)


@pytest.mark.parametrize("service", ["reader", "writer"])
@pytest.mark.parametrize(
    "address",
    [
        "https://elsewhere.test/",
        "https://unlisted.test/callback",
        f"{OUTSIDER.url}/sso",
        "http://wiki.test/",
        "https://wiki.test:8443/",
        "https://wiki.test.elsewhere.test/",
        "https://wiki.test@elsewhere.test/",
        "https://wiki.test\\@elsewhere.test/",
        "https://wiki.test/\r\nX: y",
        "https:wiki.test",
        "//wiki.test/",
        "javascript://wiki.test/%0Aalert(1)",
    ],
)
def test_both_return_only_to_an_origin_in_a_circle(gateway, service, address):
    response = call(gateway, service, quote(listed(TWO.id)), _saml_idp=ONE.id, RelayState=address)
    gateway.assert_refused(response, "return-address")
    assert "Set-Cookie" not in response.headers


@pytest.mark.parametrize("service", ["reader", "writer"])
def test_both_need_a_return_address(gateway, service):
    gateway.assert_refused(call(gateway, service, _saml_idp=ONE.id), "parameters")


def test_behind_https_the_cookie_is_secure_and_set_for_the_common_domain(new_gateway):
    gateway = new_gateway()
    gateway.settings["networks"]["internet"] |= {"url": "https://sso.common.test", "common_domain": "common.test"}
    gateway.circle("all", [ONE.install(gateway).id], [])
    cookie = call(gateway.start(), "writer", _saml_idp=ONE.id, RelayState=ONE.url).headers["Set-Cookie"]
    assert {"Domain=common.test", "Secure", "SameSite=None"} <= set(cookie.split("; "))
