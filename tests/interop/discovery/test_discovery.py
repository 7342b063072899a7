"""The OASIS IdP Discovery protocol in both roles, and hints that skip the page."""

from urllib.parse import urlencode

import pytest
from harness.browser import Browser, departure, offered, query
from harness.feeds import DISCOVERY, HIDDEN, Portal, category, discovery_response, extended, idp, scoping
from harness.gateway import Gateway
from harness.http import Reply, Stub
from harness.oidc import Client
from harness.process import free_port
from harness.saml import Sp, deflated

ONE, TWO, SHY, OUTSIDER = idp("one"), idp("two"), idp("shy"), idp("outsider")
SHOP = Sp("shop")
FIRST, DEFAULT = f"{SHOP.url}/first", f"{SHOP.url}/default?tenant=a%20b"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    gateway = Gateway(tmp_path_factory.mktemp("discovery"))
    responses = discovery_response(FIRST) + discovery_response(DEFAULT, 1, isDefault="true")
    SHOP.install(gateway, before=f"<Extensions>{responses}</Extensions>")
    gateway.client = Client(gateway)
    gateway.table("oidc_provider", "op", id="op", issuer=f"http://127.0.0.1:{free_port()}", client_id="gateway")
    gateway.write("metadata/shy.xml", extended(SHY.metadata(), category(HIDDEN)))
    providers = [ONE.install(gateway).id, TWO.install(gateway).id, SHY.id, "local", "op"]
    gateway.circle("all", providers, [SHOP.id, gateway.client.id, Sp("bare").install(gateway).id])
    gateway.circle("other", [OUTSIDER.install(gateway).id], [])
    Portal(gateway, "loner")
    yield gateway.start()
    gateway.stop()


def discover(site, browser, params=None):
    return browser.get(f"{site.url}/discovery", **{"entityID": SHOP.id, **(params or {})})


def test_a_saml_service_is_offered_the_visible_saml_providers_of_its_circle(site, browser):
    assert set(offered(discover(site, browser))) == {ONE.id, TWO.id, "local"}


@pytest.mark.parametrize(
    ("params", "start"),
    [
        ({}, f"{DEFAULT}&entityID="),
        ({"return": FIRST}, f"{FIRST}?entityID="),
        ({"return": f"{FIRST}?target=%2Fa%3Fb%3D1&x=y+z"}, f"{FIRST}?target=%2Fa%3Fb%3D1&x=y+z&entityID="),
        ({"return": f"{FIRST}?entityID=mine", "returnIDParam": "idp"}, f"{FIRST}?entityID=mine&idp="),
        ({"policy": f"{DISCOVERY}:single", "isPassive": "false"}, f"{DEFAULT}&entityID="),
    ],
)
def test_the_choice_returns_with_the_query_kept(site, browser, params, start):
    page = browser.choose(discover(site, browser, params), ONE.id)
    assert page.url == start + urlencode({"": ONE.id})[1:]


def test_the_local_provider_is_returned_as_our_idp(site, browser):
    page = browser.choose(discover(site, browser), "local")
    assert departure(page, DEFAULT).fields["entityID"] == f"{site.url}/saml/idp/metadata"


@pytest.mark.parametrize(
    "address",
    [
        "https://other.test/first",
        "http://shop.test/first",
        "https://shop.test.other.test/first",
        "https://shop.test@other.test/first",
        f"{FIRST}/../other",
        f"{FIRST}x",
        f"{FIRST}?entityID=planted",
        SHOP.acs,
        "javascript:alert(1)",
    ],
)
def test_only_a_registered_address_is_returned_to(site, browser, address):
    site.assert_refused(discover(site, browser, {"return": address}), "return-address")
    site.assert_refused(discover(site, browser, {"return": address, "isPassive": "true"}), "return-address")
    page = browser.submit(discover(site, browser), provider=ONE.id, **{"return": address})
    site.assert_refused(page, "return-address")


def test_a_line_break_in_the_return_address_is_refused(site, browser):
    page = discover(site, browser, {"return": f"{FIRST}?a=\r\nX-Added: 1", "isPassive": "true"})
    site.assert_refused(page, "return-address")


@pytest.mark.parametrize(
    ("params", "check"),
    [
        ({"entityID": "https://nobody.test/sp"}, "unknown-partner"),
        ({"entityID": Sp("loner").id}, "circle"),
        ({"entityID": "", "return": FIRST}, "parameters"),
        ({"policy": "urn:example:other"}, "parameters"),
    ],
)
def test_a_faulty_request_is_refused(site, browser, params, check):
    site.assert_refused(discover(site, browser, params), check)


def test_a_service_without_a_return_address_is_refused(site, browser):
    page = discover(site, browser, {"entityID": Sp("bare").id})
    assert "has no DiscoveryResponse" in site.assert_refused(page, "return-address")


@pytest.mark.parametrize(("choice", "check"), [(OUTSIDER.id, "circle"), ("op", "provider"), ("x", "unknown-partner")])
def test_a_choice_that_was_not_offered_is_refused(site, browser, choice, check):
    site.assert_refused(browser.choose(discover(site, browser), choice), check)


def test_a_passive_request_returns_the_remembered_choice_or_none(site, browser):
    def passive():
        return departure(discover(site, browser, {"isPassive": "true"}), DEFAULT).fields.get("entityID")

    assert passive() is None
    browser.submit(discover(site, browser), provider=ONE.id, remember="")
    assert passive() is None
    browser.choose(discover(site, browser), TWO.id)
    assert passive() == TWO.id
    assert offered(discover(site, browser))[0] == TWO.id
    page = browser.submit(discover(site, browser, {"return": FIRST}), forget=TWO.id)
    assert passive() is None
    departure(browser.choose(page, ONE.id), FIRST)


def hinted(site, browser, protocol, hint):
    if protocol == "oidc":
        return site.client.login(browser, **hint)
    return browser.get(f"{site.url}/saml/idp/sso", SAMLRequest=deflated(SHOP.request()), **hint)


@pytest.mark.parametrize("protocol", ["saml", "oidc"])
@pytest.mark.parametrize(
    ("hint", "provider"),
    [
        ({"idp_hint": ONE.id}, ONE),
        ({"kc_idp_hint": TWO.id}, TWO),
        ({"login_hint": "Pat@TWO.test"}, TWO),
        ({"idp_hint": SHY.id}, SHY),
        ({"idp_hint": ONE.id, "login_hint": "pat@two.test"}, ONE),
    ],
)
def test_a_hint_skips_the_page(site, browser, protocol, hint, provider):
    departure(hinted(site, browser, protocol, hint), f"{provider.url}/sso")


@pytest.mark.parametrize("protocol", ["saml", "oidc"])
@pytest.mark.parametrize(
    "hint",
    [
        {"idp_hint": OUTSIDER.id},
        {"kc_idp_hint": "nobody"},
        {"login_hint": "pat@outsider.test"},
        {"login_hint": "pat@someone.test"},
        {"login_hint": "pat"},
    ],
)
def test_a_hint_outside_the_circle_is_ignored(site, browser, protocol, hint):
    assert set(offered(hinted(site, browser, protocol, hint))) == {ONE.id, TWO.id, "local", "op"}


def test_scoping_skips_the_page_within_the_circle(site, browser):
    departure(SHOP.login(browser, site.url, scoping(OUTSIDER.id, TWO.id)), f"{TWO.url}/sso")
    assert ONE.id in offered(SHOP.login(browser, site.url, scoping(OUTSIDER.id)))


def with_partners(gateway, *addresses):
    providers = [ONE.install(gateway).id, TWO.install(gateway).id]
    gateway.circle("all", providers, [SHOP.install(gateway).id], discovery=addresses)
    gateway.circle("other", [OUTSIDER.install(gateway).id], [])
    return gateway.start()


def test_a_partners_service_is_asked_and_its_word_is_checked(gateway, browser, stopping):
    partner = stopping(Stub())
    with_partners(gateway, f"{partner.url}/ds?federation=wis")
    browser.stop_at = lambda url: url.startswith(partner.url)
    asked = departure(SHOP.login(browser, gateway.url), f"{partner.url}/ds").fields
    assert (asked["federation"], asked["entityID"]) == ("wis", f"{gateway.url}/saml/sp/metadata")
    assert asked["return"].startswith(f"{gateway.url}/discovery/return?")

    gateway.assert_refused(browser.get(asked["return"], entityID=OUTSIDER.id), "circle")
    assert Browser().get(asked["return"], entityID=ONE.id).status_code == 400
    assert set(offered(browser.get(asked["return"]))) == {ONE.id, TWO.id}
    assert SHOP.response(TWO.answer(browser, browser.get(asked["return"], entityID=TWO.id))).status == ["Success"]


@pytest.mark.parametrize("outage", ["closed", 500, 503])
def test_logins_go_on_by_the_backup(gateway, browser, stopping, outage):
    first, backup = stopping(Stub()), stopping(Stub())
    first.routes["*"] = lambda call: Reply(status=outage)
    if outage == "closed":
        first.stop()
    with_partners(gateway, first.url, backup.url)
    browser.stop_at = lambda url: not url.startswith(gateway.url)
    departure(SHOP.login(browser, gateway.url), backup.url)


def test_with_every_partner_down_our_own_page_is_used(gateway, browser):
    with_partners(gateway, *(f"http://127.0.0.1:{free_port()}/ds" for _ in range(2)))
    page = browser.choose(SHOP.login(browser, gateway.url), ONE.id)
    assert SHOP.response(ONE.answer(browser, page)).status == ["Success"]
    assert "no discovery service of this circle answers" in gateway.log()


def test_one_gateway_hosts_discovery_for_another(new_gateway, browser):
    host, guest = new_gateway(), new_gateway()
    with_partners(guest, f"{host.url}/discovery")
    host.circle("all", [ONE.install(host).id, TWO.install(host).id], [])
    assert host.command("metadata", "add", f"{guest.url}/saml/sp/metadata", "--circle", "all").returncode == 0
    host.start()
    page = SHOP.login(browser, guest.url)
    assert page.url.startswith(host.url) and query(page.url)["entityID"].startswith(guest.url)
    assert SHOP.response(TWO.answer(browser, browser.choose(page, TWO.id))).status == ["Success"]


def test_the_hosting_site_can_use_the_same_circle_file(gateway, browser):
    with_partners(gateway, f"{gateway.url}/discovery")
    assert set(offered(SHOP.login(browser, gateway.url))) == {ONE.id, TWO.id}
