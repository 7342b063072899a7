"""Who is admitted at a Centre's service, and how far a partner's word counts."""

import pytest
from harness.api import DIRECTORIES, A, Api, B, assert_problem, fresh, lasting_domain
from harness.browser import Browser, select
from harness.gateway import PASSWORD
from harness.oauth import assert_error, granted, refresh
from harness.oidc import Client
from harness.saml import GIVEN_NAME, Idp, Sp

OWN, OTHER, GLOBAL = f"{A}/staff", f"{B}/staff", "GLOBAL/Institutional"
NO_GROUP, NEEDS_ACCOUNT = "neither that nor a GLOBAL group", "need-user-account is true"
SCOPE = "openid profile groups offline_access"
RELEASE = ["id", "username", "given_name", "groups", "profile", "class_of_service"]

# Groups, need-user-account, and why Centre A refuses.
TRUTH = [
    ([], False, NO_GROUP),
    ([], True, NO_GROUP),
    ([OTHER], False, NO_GROUP),
    ([OTHER], True, NO_GROUP),
    ([GLOBAL], False, None),
    ([GLOBAL], True, NEEDS_ACCOUNT),
    ([OTHER, GLOBAL], False, None),
    ([OTHER, GLOBAL], True, NEEDS_ACCOUNT),
    *(([OWN, *more], need, None) for more in ([], [OTHER], [GLOBAL], [OTHER, GLOBAL]) for need in (False, True)),
]
PARTNERS = {
    "silent": None,
    "partner": {"groups": ["GLOBAL/*"], "profile": ["User", "Editor"]},
    "trusted": {"groups": ["*"], "profile": ["*"]},
}


@pytest.fixture(scope="module", params=DIRECTORIES)
def domain(request, tmp_path_factory, key_rings):
    with lasting_domain(tmp_path_factory.mktemp("admission"), key_rings(0, "internet"), request.param) as domain:
        gateway = domain.gateway
        domain.at_a, domain.at_b = (Client(gateway, c.lower(), centre=c, release=RELEASE) for c in (A, B))
        domain.sp = Sp().install(gateway)
        gateway.table("entity", "portal", id=domain.sp.id, preset="openwis", centre=A)
        domain.partners = {}
        for name, may_assert in PARTNERS.items():
            idp, sp = Idp(name).install(gateway), Sp(f"{name}-sp").install(gateway)
            gateway.table("entity", name, id=idp.id, may_assert=may_assert)
            gateway.table("entity", sp.name, id=sp.id, preset="openwis", centre=A)
            anywhere = Client(gateway, f"{name}-open", release=RELEASE, scopes=["api"])
            at_a = Client(gateway, f"{name}-a", release=RELEASE, centre=A)
            gateway.circle(name, [idp.id], [anywhere.id, at_a.id, sp.id])
            domain.partners[name] = idp, anywhere, at_a, sp
        yield domain.start(domain.at_a.id, domain.at_b.id, domain.sp.id)


def assert_turned_away(domain, page, why):
    assert why in domain.gateway.assert_refused(page, "admission")


@pytest.mark.parametrize(("groups", "need", "why"), TRUTH, ids=str)
def test_the_truth_table_holds_at_every_door(domain, groups, need, why):
    gateway, client, sp, browser = domain.gateway, domain.at_a, domain.sp, Browser()
    name = domain.user(password=PASSWORD)
    tokens = client.tokens(browser.sign_in(client.login(browser, scope=SCOPE), name))
    domain.root(f"PATCH /users/{name}", {"groups": groups, "need_user_account": need})

    newcomer = Browser()
    pages = [newcomer.sign_in(client.login(newcomer, scope=SCOPE), name), client.login(browser, scope=SCOPE)]
    passive, saml = client.login(browser, scope=SCOPE, prompt="none"), sp.login(browser, gateway.url)
    saml_passive = sp.response(sp.login(browser, gateway.url, IsPassive="true"))
    userinfo, refreshed = client.userinfo(tokens["access_token"]), refresh(client, tokens)
    if why:
        for page in (*pages, saml):
            assert_turned_away(domain, page, why)
        assert "code" not in client.answer(passive) and "error" in client.answer(passive)
        assert saml_passive.status[0] != "Success" and not saml_passive.all("//saml:Assertion")
        assert_error(gateway, userinfo, "invalid_token", "admission")
        assert_error(gateway, refreshed, "invalid_grant", "admission")
    else:
        told = set(groups) - {OTHER}
        access = [granted(refreshed), *(client.tokens(page) for page in (*pages, passive))]
        for answer in (userinfo, *(client.userinfo(each["access_token"]) for each in access)):
            assert set(granted(answer)["groups"]) == told
        dns = {"cn={1},ou={0},ou=groups,dc=opensso,dc=java,dc=net".format(*group.split("/")) for group in told}
        assert set(sp.response(saml).attributes["isMemberOf"]) == set(saml_passive.attributes["isMemberOf"]) == dns


def test_each_centre_decides_for_itself_and_says_why(domain):
    browser, name = Browser(), domain.user(password=PASSWORD, need_user_account=True, domain_admin=True)
    assert "code" in domain.at_a.answer(browser.sign_in(domain.at_a.login(browser), name))
    without_group = domain.at_b.login(browser)
    domain.root(f"PUT /centres/GLOBAL/groups/Institutional/members/{name}")
    global_only = domain.at_b.login(browser)
    assert_turned_away(domain, without_group, NO_GROUP)
    assert_turned_away(domain, global_only, NEEDS_ACCOUNT)
    first, second = (set(select(page, "//main//p/text()")) for page in (without_group, global_only))
    assert "group" in str(first - second) and "group" in str(second - first)
    assert "code" in domain.at_a.answer(domain.at_a.login(browser))


def test_blacklisting_does_not_affect_login(domain):
    browser, name = Browser(), domain.user(password=PASSWORD)
    assert domain.root(f"PUT /centres/{A}/quotas/{name}/blacklisting")["blacklisted"]
    assert "code" in domain.at_a.answer(browser.sign_in(domain.at_a.login(browser), name))


def arrive(idp, client, subject=None, browser=None, scope=SCOPE, **attributes):
    browser = browser or Browser()
    attributes = {GIVEN_NAME: ["Pat"]} | attributes
    return idp.answer(browser, client.login(browser, scope=scope), name_id=subject or fresh(), attributes=attributes)


def told(client, page):
    return granted(client.userinfo(client.tokens(page)["access_token"]))


@pytest.mark.parametrize(
    ("partner", "profile", "groups_told", "profile_told"),
    [
        ("silent", "User", [], None),
        ("partner", "Editor", [GLOBAL], "Editor"),
        ("partner", "Administrator", [GLOBAL], None),
        ("trusted", "Administrator", [OWN, GLOBAL], "Administrator"),
    ],
)
def test_a_partner_asserts_only_what_it_may(domain, partner, profile, groups_told, profile_told):
    idp, anywhere, *_ = domain.partners[partner]
    asserted = {"isMemberOf": [OWN, GLOBAL], "OpenWISProfile": [profile], "OpenWISClassOfService": ["GOLD"]}
    claims = told(anywhere, arrive(idp, anywhere, **asserted))
    assert (sorted(claims.get("groups", [])), claims.get("user_profile")) == (groups_told, profile_told)
    assert "class_of_service" not in claims


@pytest.mark.parametrize(
    ("partner", "group", "need", "why"),
    [
        ("silent", GLOBAL, "false", NO_GROUP),
        ("partner", GLOBAL, "false", None),
        ("partner", GLOBAL, "TRUE", NEEDS_ACCOUNT),
        ("partner", OWN, "false", NO_GROUP),
        ("partner", f"GLOBAL/../{OWN}", "true", NEEDS_ACCOUNT),
        ("trusted", OWN, "true", None),
        *(("trusted", group, "false", NO_GROUP) for group in (OWN.lower(), f"{A}2/staff", f"{A}/", A, "global/x")),
    ],
)
def test_admission_by_a_partners_word(domain, partner, group, need, why):
    idp, _, at_a, _ = domain.partners[partner]
    page = arrive(idp, at_a, isMemberOf=[group], OpenWISNeedUserAccount=[need])
    if why:
        assert_turned_away(domain, page, why)
    else:
        assert told(at_a, page)["groups"] == [group]


def test_a_global_group_cannot_read_as_a_centres_at_a_portal_that_splits_on_commas(domain):
    (idp, anywhere, _, sp), browser = domain.partners["partner"], Browser()
    arrive(idp, anywhere, browser=browser, isMemberOf=[f"GLOBAL/x,ou={A}"])
    (dn,) = sp.response(sp.login(browser, domain.gateway.url)).attributes["isMemberOf"]
    assert dn.split(",")[1] == "ou=GLOBAL"


def test_no_provider_can_assert_an_administrator_of_ours(domain):
    idp, anywhere, *_ = domain.partners["trusted"]
    asserted = {"OpenWISProfile": ["Administrator"], "fedgateDomainAdmin": ["TRUE"], "fedgateCentre": [A]}
    page = arrive(idp, anywhere, scope="openid api", **asserted)
    api = Api(domain.gateway.url, anywhere.tokens(page)["access_token"])
    domain.root(f"PATCH /users/{api('GET /me')['username']}", {"centre": A})
    assert_problem(domain.gateway, api.send("GET /users"), 403, "role")


def test_local_grants_and_a_lock_survive_the_next_sync(domain):
    (idp, anywhere, at_a, _), subject = domain.partners["partner"], fresh()
    name = told(anywhere, arrive(idp, anywhere, subject))["preferred_username"]
    domain.root(f"PUT /centres/{A}/groups/staff/members/{name}")
    domain.root(f"PATCH /users/{name}", {"profile": "Operator", "class_of_service": "Gold"})
    favourites = domain.root(f"PUT /users/{name}/favourites", {"ftps": [{"host": "ftp.test"}]})
    for change in ({"password": PASSWORD}, {"email": "me@example.org"}, {"name": "Other"}):
        assert_problem(domain.gateway, domain.root.send(f"PATCH /users/{name}", change), 400, "user")

    changed = {GIVEN_NAME: ["Patricia"], "isMemberOf": [GLOBAL], "OpenWISProfile": ["User"]}
    tokens = at_a.tokens(arrive(idp, at_a, subject, **changed))
    claims = granted(at_a.userinfo(tokens["access_token"]))
    assert sorted(claims["groups"]) == [OWN, GLOBAL]
    assert (claims["user_profile"], claims["class_of_service"]) == ("Operator", "GOLD")
    stored = domain.root(f"GET /users/{name}")
    assert (stored["name"], stored["groups"]) == ("Patricia", [OWN])
    assert domain.root(f"GET /users/{name}/favourites") == favourites

    domain.root(f"PATCH /users/{name}", {"locked": True})
    assert_error(domain.gateway, refresh(at_a, tokens), "invalid_grant", "account")
    domain.gateway.assert_refused(arrive(idp, at_a, subject), "account")


def test_a_removed_brokered_person_returns_without_grants_or_tokens(domain):
    (idp, anywhere, at_a, _), subject = domain.partners["partner"], fresh()
    tokens = anywhere.tokens(arrive(idp, anywhere, subject))
    name = granted(anywhere.userinfo(tokens["access_token"]))["preferred_username"]
    domain.root(f"PUT /centres/{A}/groups/staff/members/{name}")
    domain.root(f"DELETE /users/{name}")
    assert_turned_away(domain, arrive(idp, at_a, subject), NO_GROUP)
    assert_error(domain.gateway, refresh(anywhere, tokens), "invalid_grant", "account")


def test_narrowing_may_assert_reaches_sessions_and_tokens(gateway, browser):
    idp, client = Idp().install(gateway), Client(gateway, centre=A)
    gateway.table("entity", "idp", id=idp.id, may_assert={"groups": ["*"]})
    gateway.circle("all", [idp.id], [client.id])
    gateway.start()
    tokens = client.tokens(arrive(idp, client, browser=browser, isMemberOf=[OWN]))
    gateway.table("entity", "idp", id=idp.id, may_assert={"groups": ["GLOBAL/*"]})
    gateway.reload()
    gateway.assert_refused(client.login(browser), "admission")
    assert_error(gateway, refresh(client, tokens), "invalid_grant", "admission")
