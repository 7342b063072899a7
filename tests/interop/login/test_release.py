"""The attribute table, what a provider may assert, and what a service is told."""

import pytest
from harness.browser import Browser
from harness.gateway import Gateway
from harness.oidc import Client, Provider
from harness.saml import GIVEN_NAME, MAIL, SURNAME, Idp, Sp

EDU = "urn:oid:1.3.6.1.4.1.5923.1"
PRINCIPAL, AFFILIATION, GROUPS = f"{EDU}.1.1.6", f"{EDU}.1.1.9", f"{EDU}.5.1.1"
PHONE, DISPLAY_NAME, TARGETED_ID = "urn:oid:2.5.4.20", "urn:oid:2.16.840.1.113730.3.1.241", f"{EDU}.1.1.10"
WS = "http://schemas.xmlsoap.org/ws/2005/05/identity/claims"
PAT = {GIVEN_NAME: ["Pat"], SURNAME: ["Doe"], MAIL: ["pat@idp.test"], PHONE: ["+1 555"]}
RIGHTS = ["groups", "permissions", "profile", "organisation", "entitlement", "affiliation"]


class Federation:
    def __init__(self, gateway):
        self.gateway, self.idp, self.portal = gateway, Idp().install(gateway), Sp().install(gateway)
        self.wiki = Client(gateway)

    def circle(self, name="all", **more):
        self.gateway.circle(name, [self.idp.id], [self.portal.id, self.wiki.id], **more)
        return self

    def told(self, attributes, browser=None):
        """What the SAML service gets, and what the OIDC client gets."""
        browser = browser or Browser()
        page = self.idp.answer(browser, self.portal.login(browser, self.gateway.url), attributes=attributes)
        return self.portal.response(page).attributes, self.claims(browser)

    def claims(self, browser, scope="openid profile email phone groups"):
        return self.wiki.userinfo(self.wiki.tokens(self.wiki.login(browser, scope=scope))["access_token"]).json()


@pytest.fixture
def federation(gateway):
    return Federation(gateway)


@pytest.fixture(scope="module")
def generous(tmp_path_factory):
    """Releases much, and lets its provider assert nothing special."""
    release = ["given_name", "surname", "email", "principal_name", "scoped_affiliation", "username", *RIGHTS]
    federation = Federation(Gateway(tmp_path_factory.mktemp("generous"))).circle(release=release)
    federation.gateway.start()
    yield federation
    federation.gateway.stop()


@pytest.mark.parametrize(
    "names",
    [
        (GIVEN_NAME, SURNAME, MAIL),
        ("givenName", "sn", "mail"),
        ("GIVENNAME", "SN", "Mail"),
        (f"{WS}/givenname", f"{WS}/surname", f"{WS}/emailaddress"),
        ("given_name", "family_name", "email"),
        ("firstName", "lastName", "email"),
        tuple(f"urn:mace:dir:attribute-def:{name}" for name in ("givenName", "sn", "mail")),
    ],
    ids=lambda names: names[0],
)
def test_each_family_of_names_gives_the_same_person(generous, names):
    values = ["Zoë <b>&amp;", 'O\'Neil "张"', "zoe@idp.test"]
    saml, oidc = generous.told({name: [value] for name, value in zip(names, values, strict=True)})
    assert [saml[name] for name in (GIVEN_NAME, SURNAME, MAIL)] == [[value] for value in values]
    assert [oidc[name] for name in ("given_name", "family_name", "email")] == values


def test_attributes_that_grant_rights_do_not_count_by_default(generous):
    sent = ["isMemberOf", "roles", "OpenWISProfile", "o", "eduPersonEntitlement", "eduPersonAffiliation"]
    saml, oidc = generous.told({name: ["Administrator"] for name in sent} | PAT)
    assert saml[MAIL] == ["pat@idp.test"]
    assert "Administrator" not in f"{saml} {oidc}"


def test_a_provider_cannot_choose_the_user_name(generous):
    _, oidc = generous.told({"uid": ["alice"]})
    assert oidc["preferred_username"].startswith("fed-")


@pytest.mark.parametrize(
    ("value", "counts"),
    [
        ("pat@idp.test", True),
        ("pat@IDP.test", True),
        ("pat@other.test", False),
        ("pat@sub.idp.test", False),
        ("pat@idp.test.other.test", False),
        ("pat@other.test@idp.test", False),
        ("@idp.test", False),
        ("pat", False),
    ],
)
def test_scoped_values_count_only_within_the_providers_scope(generous, value, counts):
    saml, _ = generous.told({PRINCIPAL: [value], AFFILIATION: [value, "staff@idp.test"]})
    assert saml.get(PRINCIPAL) == ([value] if counts else None)
    assert saml[AFFILIATION] == [value] * counts + ["staff@idp.test"]


def test_by_default_a_service_gets_only_names_and_address(federation):
    federation.circle().gateway.start()
    saml, oidc = federation.told(PAT | {TARGETED_ID: ["upstream-id"], "userPassword": ["x"]})
    assert saml.keys() == {GIVEN_NAME, SURNAME, DISPLAY_NAME, MAIL}
    assert oidc.keys() == {"sub", "given_name", "family_name", "name", "email"}


def test_a_service_gets_what_the_circles_shared_with_that_provider_release(federation):
    gateway = federation.circle("one", release=["surname"]).circle("two", release=["phone"]).gateway
    gateway.circle("without-that-provider", ["local"], [federation.portal.id, "wiki"], release=["email"])
    gateway.start()
    browser = Browser()
    page = browser.choose(federation.portal.login(browser, gateway.url), federation.idp.id)
    response = federation.portal.response(federation.idp.answer(browser, page, attributes=PAT))
    assert response.attributes.keys() == {SURNAME, PHONE}
    assert federation.claims(browser).keys() == {"sub", "family_name", "phone_number"}
    assert federation.claims(browser, "openid phone").keys() == {"sub", "phone_number"}


@pytest.mark.parametrize(("release", "names"), [([], set()), (["phone", "email"], {PHONE, MAIL})])
def test_a_services_own_list_replaces_the_circles(federation, release, names):
    federation.circle().gateway.table("entity", "portal", id=federation.portal.id, release=release)
    federation.gateway.start()
    saml, oidc = federation.told(PAT)
    assert saml.keys() == names
    assert "family_name" in oidc and "phone_number" not in oidc


def test_may_assert_lets_fitting_values_through_for_as_long_as_it_says_so(federation, browser):
    gateway, idp = federation.circle(release=["groups", "email"]).gateway, federation.idp
    gateway.table("entity", "idp", id=idp.id, may_assert={"groups": ["GLOBAL/*", "staff"], "email": ["*@idp.test"]})
    gateway.start()
    sent = {GROUPS: ["GLOBAL/aviation", "staff", "staff2", "x/GLOBAL/y", "admins"], MAIL: ["boss@example.org"]}
    saml, oidc = federation.told(sent, browser)
    assert saml == {GROUPS: ["GLOBAL/aviation", "staff"]}
    assert oidc["groups"] == ["GLOBAL/aviation", "staff"]

    gateway.table("entity", "idp", id=idp.id, may_assert={"groups": ["staff"]})
    gateway.reload()
    assert federation.claims(browser)["groups"] == ["staff"]


def test_an_oidc_provider_is_held_to_its_scopes_and_may_assert(gateway, browser, stopping):
    op = stopping(Provider(gateway, scopes=["op.test"], may_assert={"groups": ["staff"]}))
    portal = Sp().install(gateway)
    gateway.circle("all", [op.id], [portal.id], release=["groups", "permissions", "scoped_affiliation"])
    gateway.start()
    claims = {"groups": ["staff", "admins"], "roles": ["admin"]}
    claims["eduperson_scoped_affiliation"] = ["staff@op.test", "staff@idp.test"]
    response = portal.response(op.answer(browser, portal.login(browser, gateway.url), **claims))
    assert response.attributes == {GROUPS: ["staff"], AFFILIATION: ["staff@op.test"]}


def test_operators_add_attributes_and_names(new_gateway):
    attributes = {
        "station": {"saml": ["urn:example:station"], "oidc": ["station_ids"], "multiple": True},
        "clearance": {"grants_rights": True},
        "surname": {"saml": ["nom"]},
    }
    federation = Federation(new_gateway(attributes=attributes)).circle(release=list(attributes))
    federation.gateway.start()
    saml, oidc = federation.told({"urn:example:station": ["07149", "07150"], "clearance": ["top"], "nom": ["Doe"]})
    assert saml == {"urn:example:station": ["07149", "07150"], SURNAME: ["Doe"]}
    assert oidc == {"sub": oidc["sub"], "station_ids": ["07149", "07150"], "family_name": "Doe"}


def test_a_partners_own_names_replace_the_usual_ones(federation):
    gateway = federation.circle(release=["email"]).gateway
    gateway.table("entity", "idp", id=federation.idp.id, attribute_names={"email": "courriel"})
    gateway.table("entity", "portal", id=federation.portal.id, attribute_names={"email": "EmailAddress"})
    gateway.start()
    saml, _ = federation.told({"courriel": ["right@idp.test"], MAIL: ["wrong@idp.test"]})
    assert saml == {"EmailAddress": ["right@idp.test"]}


@pytest.mark.parametrize("renamed", [{}, {"id": "personId"}], ids=["usual", "renamed"])
@pytest.mark.parametrize("name_id_format", ["persistent", "transient"])
def test_only_a_targeted_id_yields_to_a_persistent_name_id(federation, browser, name_id_format, renamed):
    gateway, idp, portal = federation.circle(release=["id", "email"]).gateway, federation.idp, federation.portal
    gateway.table("entity", "portal", id=portal.id, name_id_format=name_id_format, attribute_names=renamed)
    gateway.start()
    response = portal.response(idp.answer(browser, portal.login(browser, gateway.url), attributes=PAT))
    usual = {TARGETED_ID} if name_id_format == "transient" else set()
    assert response.attributes.keys() == {MAIL} | (set(renamed.values()) or usual)
    assert ("unless the NameID" in gateway.command("explain", portal.id, idp.id).stdout) == (not renamed)
