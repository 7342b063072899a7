"""`second_factor_for_administrators`, at the console and both APIs."""

from urllib.parse import quote

import pytest
from harness.account import MFA, App, Owner, asks_for, facts
from harness.api import A, Api, assert_problem, command, lasting_domain
from harness.browser import Browser, select
from harness.gateway import PASSWORD
from harness.oauth import granted, refresh
from harness.oidc import Provider
from harness.registry import Registry, assert_mir_error, new_csr

REQUIRED = {"second_factor_for_administrators": True}
ROLES = {"domain": {"domain_admin": True}, "centre": {"profile": "Administrator"}}
SCOPE, HEADER = "openid api offline_access", "X-Client-Certificate"


@pytest.fixture(scope="module")
def domain(tmp_path_factory, key_rings):
    home = tmp_path_factory.mktemp("administrators")
    with lasting_domain(home, key_rings(0, "internet"), "embedded", passwords=REQUIRED) as domain:
        domain.op = Provider(domain.gateway)
        domain.gateway.circle("guests", [domain.op.id], [])
        yield domain.start()
        domain.op.stop()


def api_of(domain, browser):
    return Api(domain.gateway.url, domain.app.tokens(domain.app.login(browser, scope=SCOPE))["access_token"])


@pytest.mark.parametrize("role", ROLES)
def test_an_administrator_must_set_up_a_factor_at_login(domain, role):
    owner = Owner.new(domain, **ROLES[role])
    offer = owner.give_password("/console/users")
    domain.gateway.assert_refused(owner.browser.submit(offer, code=App.shown_on(offer).wrong()), "second-factor")
    assert not owner.is_signed_in()

    page = owner.browser.submit(owner.turn_on(offer))
    assert (page.status_code, page.url) == (200, f"{owner.url}/console/users")
    assert domain.app.claims(domain.app.login(owner.browser))["acr"] == MFA
    assert api_of(domain, owner.browser)(f"GET /centres/{A}/groups")["items"]
    assert owner.sign_in().open("/console/users").status_code == 200

    command(domain.gateway, "user", "reset-second-factor", owner.name)
    assert App.shown_on(owner.give_password()).totp.secret != owner.app.totp.secret
    assert not owner.is_signed_in()


def test_a_waiting_enrolment_cannot_replace_the_owners_factor(domain):
    owner = Owner.new(domain, domain_admin=True)
    rival = Owner(owner.url, owner.name)
    waiting = rival.give_password()
    owner.turn_on(owner.give_password())
    page = rival.browser.submit(waiting, code=App.shown_on(waiting).code())
    assert domain.gateway.assert_refused(page, "account") and "Sign in again" in page.text
    assert not rival.is_signed_in() and owner.sign_in().is_signed_in()


@pytest.mark.parametrize("role", ROLES)
def test_a_login_from_before_a_promotion_administers_nothing(domain, role):
    gateway, owner = domain.gateway, Owner.new(domain).sign_in()
    tokens, token = domain.app.tokens(domain.app.login(owner.browser, scope=SCOPE)), owner.token()
    domain.root(f"PATCH /users/{owner.name}", ROLES[role])

    gateway.assert_refused(owner.open("/console/users"), "second-factor")
    change = {"token": token, "action": "create_user", "username": "planted"}
    gateway.assert_refused(owner.browser.post(f"{owner.url}/console/new-user", change), "second-factor")
    held = [Api(gateway.url, one["access_token"]) for one in (tokens, granted(refresh(domain.app, tokens)))]
    for api in (*held, api_of(domain, owner.browser)):
        assert_problem(gateway, api.send("GET /users"), 403, "second-factor")


def test_a_brokered_administrator_needs_the_context_from_their_provider(domain):
    def arrive(**claims):
        browser = Browser()
        page = browser.choose(browser.get(f"{domain.gateway.url}/account"), domain.op.id)
        return facts(domain.op.answer(browser, page, **claims)), browser.get(f"{domain.gateway.url}/console")

    domain.root(f"PATCH /users/{arrive()[0]['User name']}", {"domain_admin": True})
    for claims in ({}, {"acr": "urn:example:unranked"}, {"amr": ["otp"]}):
        domain.gateway.assert_refused(arrive(**claims)[1], "second-factor")
    assert arrive(acr=MFA)[1].status_code == 200


@pytest.fixture
def registry(new_gateway, stopping):
    return stopping(Registry(new_gateway(trusted_proxies=["127.0.0.1"]), certificate_header=HEADER)).start()


def certified(by, holder):
    return by.upload(f"POST {holder.path}/certificate/issue-new/csr", new_csr())


def with_certificate(url, issued):
    browser = Browser()
    browser.session.headers[HEADER] = quote(issued.text)
    return browser, browser.choose(browser.get(f"{url}/account"), "certificate")


def test_a_registry_administrator_needs_a_factor_or_a_certificate(registry):
    gateway, root, plain = registry.gateway, registry.root, registry.operator.person()
    issued = certified(root, root)
    gateway.stop()
    gateway.settings["passwords"] = REQUIRED
    gateway.start()

    assert plain(f"GET {plain.path}")["mrn"] == plain.mrn
    for response in (root.send("GET /org/unapprovedorgs"), certified(root, root)):
        assert_mir_error(gateway, response, 403, "second-factor")
    gateway.assert_refused(root.browser.get(f"{gateway.url}/console/registry"), "second-factor")

    owner = Owner(gateway.url, root.email, PASSWORD)
    offer = owner.give_password()
    assert asks_for(offer, "code") and select(offer, "//pre")
    owner.browser.submit(owner.turn_on(offer))
    assert owner.open("/console/registry").status_code == 200
    for browser in (owner.browser, with_certificate(gateway.url, issued)[0]):
        token = registry.portal.tokens(registry.portal.login(browser))["access_token"]
        assert Api(gateway.url, token, "/oidc/api").send("GET /org/unapprovedorgs").status_code == 200


def test_an_organisation_cannot_certify_itself_into_the_console(registry):
    gateway, organisation = registry.gateway, registry.organisation()
    holder, colleague = organisation.person(), organisation.person("USER_ADMIN")
    login = facts(with_certificate(gateway.url, certified(holder, holder))[1])["User name"]
    gateway.circle("machines", [], [registry.automation.id])
    gateway.reload()
    Api.of_client(registry.automation)(f"PATCH /users/{login}", {"domain_admin": True})

    browser, page = with_certificate(gateway.url, certified(colleague, holder))
    assert facts(page)["User name"] == login
    gateway.assert_refused(browser.get(f"{gateway.url}/console/users"), "role")
