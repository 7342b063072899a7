"""No one grants more than they hold; agents; and who sees secrets."""

import pytest
from harness.api import DIRECTORIES, Api, fresh
from harness.registry import KINDS, ROLES, assert_mir_error, lasting_registry, new_csr, provider_attributes

PROVIDER = provider_attributes(providerType="oidc", issuer="https://op.test", clientId="id", clientSecret="hush-hush")


@pytest.fixture(scope="module", params=DIRECTORIES)
def registry(request, tmp_path_factory, key_rings):
    with lasting_registry(tmp_path_factory.mktemp("granting"), key_rings(0, "internet"), request.param) as registry:
        yield registry.start("automation")


@pytest.fixture(scope="module")
def dma(registry):
    return registry.organisation("dma")


@pytest.fixture(scope="module")
def acting_as(dma):
    """Gives one member of `dma` these roles, and returns them."""
    person = dma.person()
    return lambda *roles: dma.give(person, *roles)


@pytest.fixture
def forbidden(registry):
    return lambda response: assert_mir_error(registry.gateway, response, 403)


def name_agent(organisation, acting, *roles):
    body = {"idActingOrganization": acting.id, "allowedRoles": [{"roleName": f"ROLE_{role}"} for role in roles]}
    return organisation.registry.root.send(f"POST {organisation.path}/agent", body)


@pytest.mark.parametrize("kind", KINDS)
def test_a_kinds_administrator_gives_only_permissions_within_their_own(dma, acting_as, forbidden, kind):
    own = f"{kind.upper()}_ADMIN"
    admin = acting_as(own)
    made = admin(f"POST {dma.path}/{kind}", dma.body(kind, permissions=f"unmapped, {own}"))
    for role in set(ROLES) - {own, "USER"}:
        more = {"permissions": f"unmapped , {dma.permission(role)} "}
        assert f"ROLE_{role}" in forbidden(admin.send(f"POST {dma.path}/{kind}", dma.body(kind, **more)))
        assert f"ROLE_{role}" in forbidden(admin.send(f"PUT {dma.path_of(kind, made['mrn'])}", made | more))
    assert admin(f"GET {dma.path_of(kind, made['mrn'])}") == made


def test_no_one_promotes_themselves(dma, acting_as, forbidden):
    admin = acting_as("USER_ADMIN")
    record = admin(f"GET {admin.path}")
    forbidden(admin.send(f"PUT {admin.path}", record | {"permissions": dma.permission("ORG_ADMIN")}))
    admin(f"PUT {admin.path}", record | {"permissions": dma.permission("ORG_ADMIN").lower()})
    assert admin(f"GET {dma.path}/role/myroles") == ["ROLE_USER"]


def test_no_one_takes_charge_of_someone_who_holds_more(dma, acting_as, forbidden):
    boss = dma.add("user", permissions=dma.permission("SITE_ADMIN"))
    admin, path = acting_as("ORG_ADMIN"), dma.path_of("user", boss["mrn"])
    forbidden(admin.send(f"PUT {path}", boss | {"permissions": "", "email": "mine@org.test"}))
    forbidden(admin.upload(f"POST {path}/certificate/issue-new/csr", new_csr()))
    forbidden(admin.send(f"DELETE {path}"))


def test_an_organisation_cannot_redirect_the_mail_of_a_domain_administrator(registry, dma, acting_as, forbidden):
    """Whoever sets the address gets the link that resets the password."""
    user = dma.add("user")
    Api.of_client(registry.automation)(f"PATCH /users/{user['email']}", {"domain_admin": True})
    forbidden(acting_as("USER_ADMIN").send(f"PUT {dma.path_of('user', user['mrn'])}", user | {"email": "me@org.test"}))


@pytest.mark.parametrize("role", ["SITE_ADMIN", "APPROVE_ORG"])
def test_only_a_site_administrator_assigns_the_site_roles(registry, dma, acting_as, forbidden, role):
    admin, body = acting_as("ORG_ADMIN", "APPROVE_ORG"), {"permission": fresh(), "roleName": f"ROLE_{role}"}
    forbidden(admin.send(f"POST {dma.path}/role", body))
    modest = admin(f"POST {dma.path}/role", body | {"roleName": "ROLE_ORG_ADMIN"})
    forbidden(admin.send(f"PUT {dma.path}/role/{modest['id']}", body))

    high = registry.root(f"POST {dma.path}/role", body)
    forbidden(admin.send(f"PUT {dma.path}/role/{high['id']}", body | {"roleName": "ROLE_USER"}))
    forbidden(admin.send(f"DELETE {dma.path}/role/{high['id']}"))
    forbidden(admin.send(f"POST {dma.path}/device", dma.body("device", permissions=body["permission"])))
    assert f"ROLE_{role}" not in admin(f"GET {dma.path}/role/available-roles")
    assert f"ROLE_{role}" in registry.root(f"GET {dma.path}/role/available-roles")


def test_a_mapping_counts_in_its_own_organisation_only(registry, dma, acting_as):
    admin, sites = acting_as("ORG_ADMIN"), registry.root(f"GET {registry.root.path}")["permissions"]
    admin(f"PUT {admin.path}", admin(f"GET {admin.path}") | {"permissions": sites})
    assert admin(f"GET {dma.path}/role/myroles") == ["ROLE_USER"]


def test_a_provider_that_could_assert_a_site_role_is_for_the_site_to_set(dma, acting_as, forbidden):
    dma.permission("SITE_ADMIN")
    body = dma.record | {"federationType": "own-idp", "identityProviderAttributes": PROVIDER}
    assert "cannot grant" in forbidden(acting_as("ORG_ADMIN").send(f"PUT {dma.path}", body))


def test_an_approver_creates_the_first_user_and_no_more(registry, acting_as, forbidden):
    approver, new = acting_as("APPROVE_ORG"), registry.organisation()
    forbidden(approver.send(f"POST {new.path}/user", new.body("user", permissions=new.permission("SITE_ADMIN"))))
    forbidden(approver.send(f"POST {new.path}/device", new.body("device")))
    forbidden(acting_as("ORG_ADMIN").send(f"POST {new.path}/user", new.body("user")))
    first = acting_as("APPROVE_ORG")(f"POST {new.path}/user", new.body("user"))
    forbidden(approver.send(f"POST {new.path}/user", new.body("user")))
    forbidden(approver.send(f"DELETE {new.path_of('user', first['mrn'])}"))


def test_a_services_secret_is_for_its_administrators(registry, dma, acting_as):
    vessel = dma.add("vessel")
    service = dma.add("service", oidcAccessType="bearer-only", vessel=vessel)
    paths = [
        dma.path_of("service", service["mrn"]),
        f"{dma.path}/services?size=100",
        f"{dma.path}/services/{service['mrn']}",
        f"{dma.path_of('vessel', vessel['mrn'])}/services",
    ]
    for role, sees in [("USER", False), ("VESSEL_ADMIN", False), ("SERVICE_ADMIN", True), ("ORG_ADMIN", True)]:
        reader = acting_as(role)
        for path in paths:
            text = reader.send(f"GET {path}").text
            assert (service["mrn"] in text, service["oidcClientSecret"] in text) == (True, sees), (role, path)
    assert service["oidcClientSecret"] not in registry.gateway.log()


def test_a_providers_settings_are_for_the_organisations_administrators(registry, dma, acting_as):
    other = registry.organisation(identityProviderAttributes=PROVIDER)
    paths, reader = [other.path, f"/org/id/{other.id}", "/orgs?size=100"], acting_as("ORG_ADMIN", "APPROVE_ORG")
    for path in paths:
        text = reader.send(f"GET {path}").text
        assert other.mrn in text and "hush-hush" not in text and "own-idp" not in text
    assert name_agent(other, dma, "ORG_ADMIN").ok
    assert all("hush-hush" in reader.send(f"GET {path}").text for path in paths)
    assert "hush-hush" not in registry.gateway.log()


def test_secrets_are_not_readable_in_the_directory(registry, dma):
    secret = dma.add("service", "sealed", oidcAccessType="bearer-only")["oidcClientSecret"]
    registry.organisation(identityProviderAttributes=PROVIDER)
    files = [path for path in registry.gateway.home.parent.rglob("*") if path.is_file() and path.name != "log"]
    stored = b"".join(path.read_bytes() for path in files)
    assert b"dma:sealed" in stored
    assert secret.encode() not in stored and b"hush-hush" not in stored


def test_an_agent_is_allowed_no_site_role(registry, dma):
    for role in ("SITE_ADMIN", "APPROVE_ORG"):
        assert "at most" in assert_mir_error(registry.gateway, name_agent(dma, registry.operator, role), 400)


def test_an_agent_must_be_an_approved_organisation(registry, dma):
    for acting in (registry.apply()["id"], 7):
        refused = registry.root.send(f"POST {dma.path}/agent", {"idActingOrganization": acting})
        assert_mir_error(registry.gateway, refused, 404)


def test_no_one_names_themselves_anothers_agent(registry, dma, acting_as, forbidden):
    admin, other = acting_as("ORG_ADMIN"), registry.organisation()
    body = {"idActingOrganization": dma.id, "idOnBehalfOfOrganization": other.id}
    forbidden(admin.send(f"POST {other.path}/agent", body))
    assert admin(f"POST {dma.path}/agent", body)["idOnBehalfOfOrganization"] == dma.id
    forbidden(admin.send(f"GET {other.path}/users"))


def test_agency_goes_one_way_and_one_step(registry, dma, acting_as, forbidden):
    admin, principal, beyond, ours = acting_as("ORG_ADMIN"), *(registry.organisation() for _ in range(3))
    agent = name_agent(principal, dma).json()
    assert name_agent(beyond, principal, "ORG_ADMIN").ok and name_agent(dma, ours, "ORG_ADMIN").ok

    assert admin(f"GET {principal.path}/role/myroles") == ["ROLE_USER"]
    assert agent in admin(f"GET {dma.path}/acting-on-behalf-of")["content"]
    assert admin(f"GET {principal.path}/agents")["content"] == [agent]
    forbidden(admin.send(f"GET {beyond.path}/users"))
    forbidden(admin.send(f"GET {ours.path}/users"))


def test_an_agent_grants_no_more_than_it_is_allowed(registry, dma, acting_as, forbidden):
    admin, principal = acting_as("ORG_ADMIN"), registry.organisation()
    agent = name_agent(principal, dma, "DEVICE_ADMIN").json()
    device = principal.body("device", permissions=principal.permission("ORG_ADMIN"))
    forbidden(admin.send(f"POST {principal.path}/device", device))
    wider, path = agent | {"allowedRoles": [{"roleName": "ROLE_ORG_ADMIN"}]}, f"{principal.path}/agent/{agent['id']}"
    forbidden(admin.send(f"PUT {path}", wider))
    assert registry.root(f"PUT {path}", wider)["allowedRoles"] == wider["allowedRoles"]
    assert admin(f"POST {principal.path}/device", device)["idOrganization"] == principal.id
