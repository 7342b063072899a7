"""Organisations' services as clients, their own providers, and the accounts of their users."""

import copy
import shutil

import pytest
from cryptography import x509
from harness import xmlsec
from harness.api import DIRECTORIES, Api, fresh
from harness.browser import Browser, offered
from harness.gateway import PASSWORD, Gateway
from harness.http import Reply, Stub
from harness.oauth import assert_error, granted, introspect, refresh
from harness.oidc import Client, Provider, verified_claims
from harness.process import eventually
from harness.registry import Person, assert_mir_error, lasting_registry, new_csr, provider_attributes
from harness.saml import Idp

CLAIMS = "http://schemas.xmlsoap.org/ws/2005/05/identity/claims"
ROLE_CLAIM = "http://schemas.microsoft.com/ws/2008/06/identity/claims/role"


@pytest.fixture(scope="module", params=DIRECTORIES)
def registry(request, tmp_path_factory, key_rings):
    home, ring = tmp_path_factory.mktemp("partners"), key_rings(0, "internet")
    with lasting_registry(home, ring, request.param, allow_private_addresses=True) as registry:
        registry.outsider, registry.idp = Client(registry.gateway, "outsider"), Idp().install(registry.gateway)
        registry.gateway.circle("other", ["local", registry.idp.id], ["outsider"])
        yield registry.start("automation")


@pytest.fixture(scope="module")
def dma(registry):
    return registry.organisation("dma")


@pytest.fixture(scope="module")
def admin(dma):
    return dma.person("ORG_ADMIN")


@pytest.fixture
def new_provider(tmp_path, stopping):
    """Makes OIDC providers that are in none of the gateway's files."""
    return lambda name="op": stopping(Provider(Gateway(tmp_path / "unused"), name))


def oidc(provider, **more):
    address = f"{provider.url}/.well-known/openid-configuration"
    return provider_attributes(providerType="oidc", importUrl=address, clientId="gateway", clientSecret="s", **more)


def saml(idp, **more):
    addresses = {"issuer": idp.id, "singleSignOnServiceUrl": f"{idp.url}/sso"}
    return provider_attributes(providerType="saml", signingCertificate=idp.key.certificate, **addresses | more)


def client_of(org, access="confidential"):
    """A new service, and a scripted client with its settings."""
    client = copy.copy(org.registry.portal)
    client.redirect_uri = "https://service.test/callback"
    service = org.add("service", oidcAccessType=access, oidcRedirectUri=client.redirect_uri)
    client.id, client.secret = service["oidcClientId"], service.get("oidcClientSecret")
    return service, client


def arrive(org, provider, /, **said):
    """Signs in at the portal through the organisation's provider, and returns the last page."""
    browser = Browser()
    return provider.answer(browser, org.registry.portal.login(browser, idp_hint=f"org-{org.short_name}"), **said)


def admitted(org, provider, /, **said):
    """The ID token's claims, and a caller of the API."""
    portal = org.registry.portal
    tokens = portal.tokens(arrive(org, provider, **said))
    claims = verified_claims(portal.gateway_url, tokens["id_token"], portal.id)
    return claims, Api(portal.gateway_url, tokens["access_token"], "/oidc/api")


def choices(client):
    return offered(client.login(Browser()))


@pytest.mark.parametrize("access", ["confidential", "public"])
def test_a_service_is_a_client_until_it_is_deleted(registry, dma, admin, access):
    service, client = client_of(dma, access)
    assert (client.id, client.secret is None) == (service["mrn"], access == "public")
    tokens = client.tokens(client.login(admin.browser))
    claims = verified_claims(registry.gateway.url, tokens["id_token"], client.id)
    assert (claims["mrn"], claims["org"], claims["roles"]) == (admin.mrn, dma.mrn, ["ROLE_ORG_ADMIN"])
    assert client.login(admin.browser, redirect_uri=client.redirect_uri + "x").status_code == 400

    registry.root(f"DELETE {dma.path_of('service', client.id)}")
    registry.gateway.assert_refused(client.login(admin.browser), "unknown-partner")
    assert client.userinfo(tokens["access_token"]).status_code == 401


def test_a_client_keeps_its_secret_through_an_edit_and_needs_it(registry, dma, admin):
    service, client = client_of(dma)
    path, client.redirect_uri = dma.path_of("service", client.id), "https://moved.test/callback"
    admin(f"PUT {path}", service | {"oidcRedirectUri": client.redirect_uri, "oidcClientSecret": "chosen"})
    tokens = client.tokens(client.login(admin.browser))
    assert admin(f"GET {path}/keycloakjson")["credentials"] == {"secret": client.secret}
    assert f">{client.secret}</credential>" in admin.send(f"GET {path}/jbossxml").text
    for client.secret in ("chosen", None):
        assert refresh(client, tokens).json()["error"] == "invalid_client"


def test_a_bearer_only_service_checks_tokens_and_gets_none(dma, admin):
    _, client = client_of(dma, "bearer-only")
    assert introspect(client, admin.token)["mrn"] == admin.mrn
    assert client.login(admin.browser).status_code == 400
    assert client.call("token", grant_type="client_credentials").json()["error"] == "unauthorized_client"


def test_a_service_cannot_act_as_its_visitor(registry, dma, admin):
    own, foreign = client_of(dma)[1], client_of(registry.organisation())[1]
    secret, (service, stranger) = (
        own.secret,
        (
            Api(registry.gateway.url, client.tokens(client.login(admin.browser))["access_token"], "/oidc/api")
            for client in (own, foreign)
        ),
    )
    assert_mir_error(registry.gateway, stranger.send(f"GET {dma.path}/users"), 403)
    assert service(f"GET {dma.path}/role/myroles") == ["ROLE_USER"]
    assert secret not in str(service(f"GET {dma.path}/services", size=2000))
    assert_mir_error(registry.gateway, service.send(f"POST {dma.path}/device", dma.body("device")), 403)
    assert_mir_error(registry.gateway, service.send(f"POST {admin.path}/certificate/issue-new/csr"), 403)


def test_a_new_user_signs_in_at_once_and_until_deleted(registry, dma):
    person = dma.person(permissions="pilot, tug", email=f"ann+{fresh()}@org.test")
    claims = verified_claims(registry.gateway.url, person.tokens["id_token"], "portal")
    expected = {"mrn": person.mrn, "preferred_username": person.mrn, "permissions": ["pilot", "tug"]}
    assert claims.items() >= (expected | {"name": "Ann Berg", "email": person.email}).items()
    assert not claims.get("email_verified") and person.password not in registry.gateway.log()

    record = registry.root(f"GET {person.path}")
    registry.root(f"DELETE {person.path}")
    registry.root(f"POST {dma.path}/user", record)
    assert_mir_error(registry.gateway, person.send("GET /orgs"), 401)
    with pytest.raises(AssertionError, match="stayed at"):
        Person(registry.portal, person.email, person.password, person.mrn, person.path)


def test_a_new_user_cannot_take_an_existing_account(registry, dma, admin):
    body = dma.body("user", email=registry.root.email.upper())
    assert_mir_error(registry.gateway, admin.send(f"POST {dma.path}/user", body), 409)
    assert_mir_error(registry.gateway, admin.send(f"GET {dma.path_of('user', body['mrn'])}"), 404)
    assert registry.root(f"GET {registry.root.path}")["email"] == registry.root.email


def test_an_edit_reaches_the_account_whose_user_name_stays(registry, dma, admin):
    user = dma.add("user")
    admin(f"PUT {dma.path_of('user', user['mrn'])}", user | {"email": "moved@org.test", "lastName": "Dahl"})
    account = Api.of_client(registry.automation)(f"GET /users/{user['email']}")
    assert (account["email"], account["surname"]) == ("moved@org.test", "Dahl")


def test_a_registered_user_is_admitted_in_no_other_circle(registry, admin):
    line = registry.gateway.assert_refused(registry.outsider.login(admin.browser), "circle")
    assert "is a registry user" in line


def test_an_unregistered_callers_token_opens_nothing(registry):
    name, browser, portal = fresh(), Browser(), registry.portal
    Api.of_client(registry.automation)("POST /users", {"username": name, "password": PASSWORD})
    tokens = portal.tokens(browser.sign_in(portal.login(browser, idp_hint="local"), name))
    for token in (tokens["access_token"], Api.of_client(registry.automation).token):
        assert_mir_error(registry.gateway, Api(portal.gateway_url, token, "/oidc/api").send("GET /orgs"), 403)


def test_a_provider_appears_on_approval_in_the_registrys_circle_only(registry, new_provider):
    provider = new_provider()
    applied = registry.apply("pilots", identityProviderAttributes=oidc(provider))
    assert "org-pilots" not in choices(registry.portal) and not provider.calls
    registry.root(f"GET /org/{applied['mrn']}/approve")
    assert "org-pilots" in choices(registry.portal)
    assert sorted(choices(registry.outsider)) == [registry.idp.id, "local"]
    browser = Browser()
    registry.gateway.assert_refused(browser.choose(registry.outsider.login(browser), "org-pilots"), "circle")
    registry.root(f"DELETE /org/{applied['mrn']}")
    assert "org-pilots" not in choices(registry.portal)


def test_a_department_becomes_administrators(registry, new_provider):
    provider = new_provider()
    org = registry.organisation(identityProviderAttributes=oidc(provider))
    registry.root(f"POST {org.path}/role", {"permission": "E-navigation", "roleName": "ROLE_ORG_ADMIN"})
    claims, pat = admitted(org, provider, preferred_username="Pat", permissions=["Staff", "E-navigation"])
    assert (claims["mrn"], claims["org"], claims["roles"]) == (org.mrn_of("user", "pat"), org.mrn, ["ROLE_ORG_ADMIN"])
    (user,) = pat(f"GET {org.path}/users")["content"]
    assert user.items() >= {"mrn": claims["mrn"], "firstName": "Pat", "lastName": "Doe", "email": "pat@op.test"}.items()
    pat(f"POST {org.path}/vessel", org.body("vessel"))
    assert_mir_error(registry.gateway, pat.send(f"POST {org.path}/user", org.body("user")), 405)
    assert_mir_error(registry.gateway, pat.send(f"PUT {org.path_of('user', user['mrn'])}", user), 405)

    later, _ = admitted(org, provider, preferred_username="renamed", permissions=["Staff"])
    assert (later["mrn"], later["roles"]) == (claims["mrn"], ["ROLE_USER"])
    assert_mir_error(registry.gateway, pat.send(f"POST {org.path}/vessel", org.body("vessel")), 403)


def test_a_provider_speaks_for_its_own_organisation_only(registry, new_provider):
    provider, site = new_provider(), registry.root(f"GET {registry.root.path}")
    org = registry.organisation(identityProviderAttributes=oidc(provider))
    said = {"mrn": site["mrn"], "org": registry.operator.mrn, "roles": ["ROLE_SITE_ADMIN"], "email": site["email"]}
    claims, caller = admitted(org, provider, preferred_username=site["mrn"], permissions=site["permissions"], **said)
    assert claims["mrn"] == org.mrn_of("user", site["mrn"].replace(":", "%3a"))
    assert (claims["org"], claims["roles"]) == (org.mrn, ["ROLE_USER"])
    assert caller(f"GET {registry.operator.path}/role/myroles") == []


def test_a_synced_user_with_awkward_names_gets_a_readable_certificate(registry, new_provider):
    provider = new_provider()
    org = registry.organisation(identityProviderAttributes=oidc(provider))
    claims, _ = admitted(org, provider, preferred_username="Sø/ren", email="søren@op.test", family_name=None)
    assert claims["mrn"] == org.mrn_of("user", "s%c3%b8%2fren")
    issued = registry.root.upload(f"POST {org.path_of('user', claims['mrn'])}/certificate/issue-new/csr", new_csr())
    assert issued.status_code == 201, issued.text
    subject = x509.load_pem_x509_certificates(issued.content)[0].subject
    assert subject.get_attributes_for_oid(x509.NameOID.USER_ID)[0].value == claims["mrn"]
    assert all(found.value.isascii() for found in subject.get_attributes_for_oid(x509.NameOID.EMAIL_ADDRESS))


def test_keycloaks_hint_is_the_short_name(registry):
    idp, browser = Idp("harbour", xmlsec.key("op")), Browser()
    org = registry.organisation(identityProviderAttributes=saml(idp))
    browser.stop_at = lambda url: "/oidc/authorize" in url
    request = registry.portal.login(browser, kc_idp_hint=org.short_name).fields
    page = browser.get(f"{registry.gateway.url}/auth/realms/MCP/protocol/openid-connect/auth", **request)
    assert idp.request(page).root.get("Destination") == f"{idp.url}/sso"


def test_one_user_name_is_one_person(registry, new_provider):
    provider = new_provider()
    org = registry.organisation(identityProviderAttributes=oidc(provider))
    first, caller = admitted(org, provider, preferred_username="pat")
    provider.userinfo = {"sub": "person-2"}
    registry.gateway.assert_refused(arrive(org, provider, sub="person-2", preferred_username="PAT"), "mrn")

    registry.root(f"DELETE {org.path_of('user', first['mrn'])}")
    second, _ = admitted(org, provider, sub="person-2", preferred_username="PAT")
    assert second["mrn"] == first["mrn"] and second["sub"] != first["sub"]
    assert_mir_error(registry.gateway, caller.send("GET /orgs"), 401)


def test_replacing_a_provider_ends_what_the_old_one_vouched_for(registry, new_provider):
    old, new = new_provider(), new_provider("new")
    org = registry.organisation(identityProviderAttributes=oidc(old))
    _, caller = admitted(org, old, preferred_username="pat")
    changed = oidc(new, usernameAttr="login", permissionsAttr="departments")
    registry.root(f"PUT {org.path}", org.record | {"identityProviderAttributes": changed})
    claims, _ = admitted(org, new, login="sam", departments=["Pilots"])
    assert (claims["mrn"], claims["permissions"]) == (org.mrn_of("user", "sam"), ["Pilots"])
    assert caller.send(f"GET {org.path}/users").status_code in (401, 403)


def test_giving_up_a_provider_ends_its_users_tokens(registry, new_provider):
    provider = new_provider()
    org = registry.organisation(identityProviderAttributes=oidc(provider))
    tokens = granted(registry.portal.redeem(registry.portal.answer(arrive(org, provider))["code"]))
    registry.root(f"PUT {org.path}", org.record | {"federationType": "test-idp"})
    assert_error(registry.gateway, registry.portal.userinfo(tokens["access_token"]), "invalid_token", "unknown-partner")


@pytest.mark.parametrize("by_metadata", [False, True])
def test_a_saml_provider(registry, stopping, by_metadata):
    idp, server = Idp("harbour", xmlsec.key("op")), stopping(Stub())
    server.routes["/metadata"] = lambda call: Reply(idp.metadata())
    imported = provider_attributes(providerType="saml", importUrl=f"{server.url}/metadata")
    org = registry.organisation(identityProviderAttributes=imported if by_metadata else saml(idp))
    said = {f"{CLAIMS}/givenname": ["Pat"], f"{CLAIMS}/surname": ["Doe"], f"{CLAIMS}/emailaddress": ["pat@h.test"]}
    claims, _ = admitted(org, idp, name_id="pat", attributes=said | {ROLE_CLAIM: [org.permission("USER_ADMIN")]})
    expected = {"mrn": org.mrn_of("user", "pat"), "name": "Pat Doe", "email": "pat@h.test"}
    assert claims.items() >= (expected | {"roles": ["ROLE_USER_ADMIN"]}).items()
    registry.gateway.assert_refused(arrive(org, idp, key=registry.idp.key), "signature")


def test_naming_anothers_issuer_reaches_none_of_its_accounts(registry):
    def at_the_real_one():
        browser = Browser()
        page = browser.choose(registry.outsider.login(browser), registry.idp.id)
        return registry.outsider.claims(registry.idp.answer(browser, page))

    before, twin = at_the_real_one(), Idp(registry.idp.name, xmlsec.key("op"))
    orgs = [registry.organisation(identityProviderAttributes=saml(twin)) for _ in range(2)]
    claims = [admitted(org, twin)[0] for org in orgs]
    assert [one["mrn"] for one in claims] == [org.mrn_of("user", "person-1") for org in orgs]
    after = at_the_real_one()
    assert after["sub"] == before["sub"] and "mrn" not in after
    assert len({before["sub"], *(one["sub"] for one in claims)}) == 3


def test_an_unusable_provider_is_refused_when_it_is_saved(registry):
    org = registry.organisation()
    for attributes in [
        provider_attributes(providerType="ldap"),
        provider_attributes(providerType="oidc", issuer="https://op.test"),
        provider_attributes(providerType="oidc", issuer="http://op.test", clientId="id"),
        saml(registry.idp, singleSignOnServiceUrl="javascript:alert(1)"),
    ]:
        body = org.record | {"federationType": "own-idp", "identityProviderAttributes": attributes}
        assert_mir_error(registry.gateway, registry.root.send(f"PUT {org.path}", body), 400)
    assert registry.root(f"GET {org.path}") == org.record


def test_an_organisations_addresses_may_not_be_private(tmp_path, key_rings, new_provider):
    provider = new_provider()
    with lasting_registry(tmp_path, key_rings(0, "internet")) as registry:
        registry.start()
        for host in ("127.0.0.1", "localhost"):
            provider.url = f"http://{host}:{provider.port}"
            imported = provider_attributes(providerType="saml", importUrl=f"{provider.url}/metadata")
            response = registry.root.send(
                f"GET /org/{registry.apply(identityProviderAttributes=imported)['mrn']}/approve"
            )
            assert "private" in assert_mir_error(registry.gateway, response, 400, "outbound")

            org = registry.organisation(identityProviderAttributes=oidc(provider))
            page = registry.portal.login(Browser(), idp_hint=f"org-{org.short_name}")
            assert "private" in registry.gateway.refusal(page)
    assert provider.calls == []


def test_another_node_and_a_restarted_one_know_the_partners(tmp_path, key_rings, stopping):
    with lasting_registry(tmp_path, key_rings(0, "internet"), "slapd") as registry:
        first, second = registry.start().gateway, stopping(Gateway(tmp_path / "second"))
        shutil.copytree(first.home, second.home, dirs_exist_ok=True, ignore=shutil.ignore_patterns("log"))
        network = second.settings["networks"]["internet"] | {"url": first.url}
        second.settings = first.settings | {"networks": {"internet": network}}
        second.start()
        org = registry.organisation("dma", identityProviderAttributes=saml(Idp()))
        _, client = client_of(org)
        first.stop()
        first.start()
        assert eventually(lambda: "org-dma" in choices(client))

        client.gateway_url = second.url
        assert eventually(lambda: client.call("introspect", token="any").status_code == 200)
        client.secret = "wrong"
        assert client.call("introspect", token="any").status_code == 401
