"""A service gets a person only from a provider with which it shares a circle, as the files are now."""

import pytest
from harness.browser import Browser, offered, query, select
from harness.oidc import Client, Provider
from harness.saml import MAIL, Idp, Sp, own_metadata, signing_certificate


@pytest.fixture
def chain(gateway):
    """The wiki meets `near` and `both`; the portal meets `both` and `far`."""
    near, both, far = (Idp(name).install(gateway) for name in ("near", "both", "far"))
    wiki, portal = Client(gateway), Sp().install(gateway)
    gateway.circle("left", [near.id, both.id], [wiki.id])
    gateway.circle("right", [both.id, far.id], [portal.id])
    return near, both, far, wiki, portal


def test_discovery_offers_the_providers_of_the_services_circles_once_each(gateway, browser, chain):
    near, both, far, wiki, portal = chain
    gateway.circle("overlap", [both.id, "local"], [wiki.id])
    gateway.start()
    assert sorted(offered(wiki.login(browser))) == sorted([near.id, both.id, "local"])
    assert sorted(offered(portal.login(browser, gateway.url))) == sorted([both.id, far.id])


@pytest.mark.parametrize(
    ("provider", "check"),
    [("https://far.test/saml", "circle"), ("local", "circle"), ("https://nowhere.test/saml", "unknown-partner")],
)
def test_choosing_a_provider_that_was_not_offered_is_refused(gateway, browser, chain, provider, check):
    wiki = chain[3]
    gateway.start()
    assert provider in gateway.assert_refused(browser.choose(wiki.login(browser), provider), check)


def test_a_service_in_no_circle_is_refused(gateway, browser):
    portal = Sp().install(gateway)
    gateway.circle("all", ["local"], [])
    gateway.start()
    gateway.assert_refused(portal.login(browser, gateway.url), "circle")


def test_a_session_serves_only_services_that_share_a_circle_with_its_provider(gateway, browser, chain):
    near, both, far, wiki, portal = chain
    gateway.start()
    assert wiki.claims(near.answer(browser, browser.choose(wiki.login(browser), near.id)))["email"] == "pat@near.test"

    assert portal.response(portal.login(browser, gateway.url, IsPassive="true")).status[-1] == "NoPassive"
    page = portal.login(browser, gateway.url)
    assert sorted(offered(page)) == sorted([both.id, far.id])
    assert 'check="circle"' in gateway.refusal(page)
    assert portal.response(far.answer(browser, browser.choose(page, far.id))).attributes[MAIL] == ["pat@far.test"]
    assert near.request(wiki.login(browser)), "the session is now from `far`"


def test_a_provider_in_both_circles_serves_both(gateway, browser, chain):
    _, both, _, wiki, portal = chain
    gateway.start()
    both.answer(browser, browser.choose(wiki.login(browser), both.id))
    assert portal.response(portal.login(browser, gateway.url)).attributes[MAIL] == ["pat@both.test"]


@pytest.mark.parametrize("kind", ["saml", "oidc", "local"])
def test_an_answer_is_refused_if_the_provider_left_the_circle_meanwhile(gateway, browser, stopping, kind):
    idp, op, wiki = Idp().install(gateway), stopping(Provider(gateway)), Client(gateway)
    provider, answer = {
        "saml": (idp.id, idp.answer),
        "oidc": (op.id, op.answer),
        "local": ("local", Browser.sign_in),
    }[kind]
    gateway.circle("all", [provider], [wiki.id])
    gateway.add_user()
    gateway.start()
    page = wiki.login(browser)

    gateway.circle("all", [], [wiki.id])
    gateway.circle("elsewhere", [provider], [])
    gateway.reload()
    gateway.assert_refused(answer(browser, page), "circle")
    assert [user["username"] for user in gateway.users()] == ["alice"]


def test_a_session_and_its_tokens_stop_when_the_provider_leaves_the_circle(gateway, browser, chain):
    near, both, _, wiki, _ = chain
    gateway.start()
    page = browser.choose(wiki.login(browser, scope="openid offline_access"), both.id)
    tokens = wiki.tokens(both.answer(browser, page))
    assert "code" in wiki.answer(wiki.login(browser, prompt="none"))

    gateway.circle("left", [near.id], [wiki.id])
    gateway.reload()
    assert near.request(wiki.login(browser))
    refreshed = wiki.call("token", grant_type="refresh_token", refresh_token=tokens["refresh_token"])
    assert 'check="circle"' in gateway.refusal(refreshed)


def test_a_session_does_not_outlive_a_change_of_the_providers_issuer(gateway, browser, stopping):
    op, wiki = stopping(Provider(gateway)), Client(gateway)
    gateway.circle("all", [op.id], [wiki.id])
    gateway.start()
    assert "code" in wiki.answer(op.answer(browser, wiki.login(browser)))

    successor = stopping(Provider(gateway))
    gateway.reload()
    assert successor.request(wiki.login(browser))


def test_a_hint_outside_the_circle_is_ignored(gateway, browser, chain):
    near, both, _, wiki, _ = chain
    gateway.start()
    assert near.request(wiki.login(browser, login_hint="pat@near.test"))
    assert sorted(offered(wiki.login(browser, login_hint="pat@far.test"))) == sorted([near.id, both.id])


def test_another_provider_of_the_circle_cannot_answer_for_the_chosen_one(gateway, browser, chain):
    near, both, _, wiki, _ = chain
    gateway.start()
    request = near.request(browser.choose(wiki.login(browser), near.id))
    response = both.response(request, both.assertion(request))
    gateway.assert_refused(both.deliver(browser, request, response), "signature")


def test_a_login_sent_to_a_partner_cannot_be_finished_by_password(gateway, browser):
    idp, wiki = Idp().install(gateway), Client(gateway)
    gateway.circle("all", [idp.id, "local"], [wiki.id])
    gateway.add_user()
    gateway.start()
    login = idp.request(browser.choose(wiki.login(browser), idp.id)).relay_state
    fields = {"login": login, "username": "alice", "password": "correct horse"}
    gateway.assert_refused(browser.post(f"{gateway.url}/login", fields), "provider")


def test_explain_names_the_circle_and_what_is_released(gateway, chain):
    _, both, _, wiki, portal = chain
    gateway.circle("extra", [both.id], [wiki.id], release=["groups"])
    oidc, saml = (gateway.command("explain", service, both.id) for service in (wiki.id, portal.id))
    assert (oidc.returncode, saml.returncode) == (0, 0)
    assert "on network internet through: extra, left" in oidc.stdout
    assert "as family_name, with scope profile" in oidc.stdout
    assert "this provider may not assert it" in oidc.stdout
    assert "through: right" in saml.stdout and MAIL in saml.stdout and "groups" not in saml.stdout
    assert saml.stdout.count("unless the NameID is persistent") == 1 and "NameID" not in oidc.stdout


@pytest.mark.parametrize(
    ("service", "said"),
    [("wiki", "service wiki is in [left] and provider https://far.test/saml in [right]"), ("wikki", "mean `wiki`?")],
)
def test_explain_says_why_two_do_not_meet(gateway, chain, service, said):
    result = gateway.command("explain", service, "https://far.test/saml")
    assert (result.returncode, result.stdout) == (1, "")
    assert said in result.stderr


class TestTwoNetworks:
    """The same client and portal are in a circle of each, so only the network stands in the way."""

    @pytest.fixture
    def gateway(self, new_gateway):
        gateway = new_gateway(["internet", "rmdcn"])
        self.wiki, self.private_wiki, self.portal = Client(gateway), Client(gateway), Sp().install(gateway)
        self.private_wiki.gateway_url, self.private_wiki.verifier = gateway.urls["rmdcn"], self.wiki.verifier
        self.idp, self.public = Idp().install(gateway), Sp("public").install(gateway)
        for network in gateway.urls:
            gateway.circle(network, ["local", self.idp.id], [self.wiki.id, self.portal.id], network=network)
        gateway.circle("public", ["local"], [self.public.id])
        gateway.add_user()
        return gateway.start()

    def signed_in(self, browser, client):
        return browser.sign_in(browser.choose(client.login(browser, scope="openid offline_access"), "local"))

    def test_each_has_its_own_names_and_keys(self, gateway):
        for url in gateway.urls.values():
            assert own_metadata(url).root.get("entityID") == f"{url}/saml/idp/metadata"
        assert len({signing_certificate(url) for url in gateway.urls.values()}) == 2

    def test_they_share_the_directory(self, gateway):
        people = [client.claims(self.signed_in(Browser(), client)) for client in (self.wiki, self.private_wiki)]
        assert [claims["iss"] for claims in people] == list(gateway.urls.values())
        assert people[0]["sub"] == people[1]["sub"]

    def test_a_circle_counts_on_its_own_network_only(self, gateway, browser):
        gateway.assert_refused(self.public.login(browser, gateway.urls["rmdcn"]), "circle")

    def test_a_session_does_not_cross_even_under_the_other_cookie_name(self, gateway, browser):
        self.signed_in(browser, self.wiki)
        assert self.wiki.answer(self.private_wiki.login(browser, prompt="none"))["error"] == "login_required"
        (secret,) = {cookie.value for cookie in browser.session.cookies if "session" in cookie.name}

        other = Browser()
        self.signed_in(other, self.private_wiki)
        assert "code" in self.wiki.answer(self.private_wiki.login(other, prompt="none"))
        for cookie in other.session.cookies:
            if "session" in cookie.name:
                cookie.value = secret
        assert self.wiki.answer(self.private_wiki.login(other, prompt="none"))["error"] == "login_required"

    def test_codes_and_tokens_do_not_cross(self, gateway, browser):
        page = self.signed_in(browser, self.wiki)
        assert self.private_wiki.redeem(self.wiki.answer(page)["code"]).json()["error"] == "invalid_grant"
        tokens = self.wiki.tokens(page)
        assert self.private_wiki.userinfo(tokens["access_token"]).status_code == 401
        refreshed = self.private_wiki.call("token", grant_type="refresh_token", refresh_token=tokens["refresh_token"])
        assert refreshed.json()["error"] == "invalid_grant"
        assert self.wiki.userinfo(tokens["access_token"]).status_code == 200

    def test_a_login_under_way_does_not_cross(self, gateway, browser):
        self.private_wiki.login(browser)
        login = query(self.wiki.login(browser).url)["login"]
        gateway.assert_refused(browser.get(f"{gateway.urls['rmdcn']}/discovery", login=login), "login-state")

    def test_an_assertion_for_the_other_network_is_refused(self, gateway, browser):
        page = browser.choose(self.private_wiki.login(browser), self.idp.id)
        gateway.assert_refused(self.idp.answer(browser, page, audience=f"{gateway.url}/saml/sp/metadata"), "audience")


def test_markup_in_names_stays_text(new_gateway, browser, stopping):
    name = "<b id='x'>R&D</b>\" onfocus=\"x"
    gateway = new_gateway(domain={"name": name})
    op, wiki = stopping(Provider(gateway)), Client(gateway)
    gateway.table("oidc_provider", "op", id="op", name=name, issuer=op.url, client_id="gateway")
    gateway.table("oidc_client", "wiki", id="wiki", name=name, secret="s3cret", redirect_uris=[wiki.redirect_uri])
    gateway.circle("all", ["local", op.id], [wiki.id])
    gateway.start()

    chooser = wiki.login(browser)
    password = browser.sign_in(browser.choose(chooser, "local"), username=name)
    error = browser.get(f"{gateway.url}/login", login=name)
    assert select(chooser, "//bdi/text()") == [name] * 3
    assert select(password, "//input[@name='username']/@value") == [name]
    assert select(error, "//a[@class='button']/text()") == [f"Back to {name}"]
    for page in (chooser, password, error):
        assert select(page, "//b | //*[@onfocus]") == []
