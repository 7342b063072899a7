"""Every page and action of the console against every role, and the guards on its forms."""
# ruff: noqa: F811

import pytest
from harness.api import A, B, fresh
from harness.browser import Browser, offered, select
from harness.console import at, rows
from harness.console_site import site  # noqa: F401
from harness.registry import new_csr

DOMAIN_MENU = ["Circles", "Partners", "Logins", "Users", "Centres", "Audit log"]
GRAVE = {
    *("lock", "delete_user", "reset_factor", "leave_group", "remove_member", "delete_centre", "delete_group"),
    *("blacklist", "reject", "delete_organisation", "delete_entity", "delete_mapping", "revoke"),
}


@pytest.fixture(scope="module")
def plain(site):
    return site.seat("plain", profile="Operator")


@pytest.fixture(scope="module")
def pages(site):
    site.user("bea", B, groups=[f"{B}/staff"])
    both = site.centre_pages()
    theirs = [path for path in site.centre_pages(B, "bea").values() if path not in both.values()]
    domain, registry = site.domain_pages().values(), site.registry_pages().values()
    return {"domain": list(domain), A: list(both.values()), B: theirs, "registry": list(registry)}


def centre_actions(centre, user):
    """Each as its page, its name and fields that would do."""
    person, quota = at("user", name=user), at("quota", centre=centre, username=user)
    groups, staff = at("centre", centre=centre), at("group", centre=centre, group="staff")
    return [
        (person, "save", {"city": "Oslo", "centre": centre}),
        (person, "set_password", {"new_password": "another horse"}),
        *((person, action, {}) for action in ("reset_factor", "lock", "unlock", "delete_user")),
        (person, "join_group", {"group": f"{centre}/staff"}),
        (person, "leave_group", {"target": f"{centre}/staff"}),
        (groups, "create_group", {"name": "new"}),
        (groups, "delete_group", {"target": "staff"}),
        (staff, "add_member", {"username": "odd"}),
        (staff, "remove_member", {"target": user}),
        (quota, "save", dict.fromkeys(("warn_files", "block_files", "warn_bytes", "block_bytes"), "7")),
        *((quota, action, {}) for action in ("blacklist", "lift", "usual_thresholds")),
    ]


@pytest.fixture(scope="module")
def actions(site, pages):
    page = site.registry_pages()
    serial = rows(site.registrar.get(page["entity"]), "certificates")[0][0]
    return {
        "domain": [
            (at("partner", id=site.idp.id), "test_provider", {}),
            (at("add"), "check_metadata", {"metadata": site.idp.metadata()}),
            (at("centres"), "create_centre", {"name": "GISC-C"}),
            (at("centre", centre=A), "delete_centre", {}),
            (at("centre", centre="GLOBAL"), "create_group", {"name": "new"}),
        ],
        A: [*centre_actions(A, "odd"), (at("new-user"), "create_user", {"username": "new"})],
        B: centre_actions(B, "bea"),
        "site": [
            (page["application"], "approve", {}),
            (page["application"], "reject", {}),
            (page["organisation"], "delete_organisation", {}),
            (page["organisation"], "add_mapping", {"permission": "boss", "role": "ROLE_SITE_ADMIN"}),
        ],
        "organisation": [
            (page["organisation"], "add_mapping", {"permission": "crew", "role": "ROLE_USER"}),
            (page["organisation"], "delete_mapping", {"target": "VESSEL_ADMIN = ROLE_VESSEL_ADMIN"}),
            (page["organisation"], "issue", {"csr": new_csr()}),
            (page["new-entity"], "register", {"mrn": site.org.mrn_of("service", "new"), "name": "New"}),
        ],
        "vessel": [
            (page["entity"], "save", {"name": "Renamed"}),
            (page["entity"], "issue", {"csr": new_csr()}),
            (page["entity"], "revoke", {"serial": serial, "reason": "superseded"}),
            (page["entity"], "delete_entity", {}),
        ],
    }


def changes(site):
    return site.api("GET /audit", limit=500)["items"]


def rightful(site, part):
    return site.root if part in ("domain", A, B) else site.registrar


@pytest.mark.parametrize(
    ("role", "parts", "menu"),
    [
        ("root", {"domain", A, B}, DOMAIN_MENU),
        ("anna", {A}, DOMAIN_MENU[3:]),
        ("registrar", {"registry"}, ["Registry"]),
    ],
)
def test_each_administrator_sees_their_parts_and_no_other(site, pages, role, parts, menu):
    seat = getattr(site, role)
    assert select(seat.get(at()), "//nav/a/text()") == menu
    for part, paths in pages.items():
        for path in paths:
            page = seat.get(path)
            if part in parts:
                assert page.status_code == 200, path
                policy = page.headers["Content-Security-Policy"]
                assert all(rule in policy for rule in ("default-src 'none'", "frame-ancestors 'none'")), path
                assert "unsafe" not in policy
                assert "no-store" in page.headers["Cache-Control"]
            elif path.split("?")[0] == at():
                assert page.url == seat.get(at()).url != seat.url + at()
            else:
                export = seat.get(f"{path}{'&' if '?' in path else '?'}format=csv")
                # Another Centre's user is not even admitted to exist.
                assert page.status_code == export.status_code in ((403, 404) if part == B else (403,)), path


def test_people_without_a_role_are_refused_everywhere(site, pages, plain):
    for seat in (plain, site.member("USER")):
        for path in (path for paths in pages.values() for path in paths):
            site.gateway.assert_refused(seat.get(path), "role")


def test_a_stranger_is_sent_to_sign_in_and_back(site, pages):
    for path in (path for paths in pages.values() for path in paths):
        assert "local" in offered(Browser().get(site.gateway.url + path)), path
    browser, address = Browser(), site.gateway.url + at("user", name="odd")
    page = browser.sign_in(browser.choose(browser.get(address), "local"), site.root.name)
    assert (page.status_code, page.url) == (200, address)


def test_no_provider_can_make_an_administrator(site):
    browser = Browser()
    claimed = {"cn": ["root"], "uid": ["root"], "profile": ["Administrator"], "domain_admin": ["true"], "centre": [A]}
    page = browser.choose(browser.get(site.gateway.url + at()), site.idp.id)
    site.gateway.assert_refused(site.idp.answer(browser, page, name_id="root", attributes=claimed), "role")


@pytest.mark.parametrize(
    ("role", "allowed"),
    [
        ("plain", []),
        ("root", ["domain", A, B]),
        ("anna", [A]),
        ("registrar", ["site", "organisation", "vessel"]),
        ("ORG_ADMIN", ["organisation", "vessel"]),
        ("VESSEL_ADMIN", ["vessel"]),
        ("DEVICE_ADMIN", []),
    ],
)
def test_an_action_beyond_the_role_changes_nothing(site, actions, plain, role, allowed):
    seat = site.member(role) if role.isupper() else plain if role == "plain" else getattr(site, role)
    before = changes(site)
    for part in actions.keys() - allowed:
        for path, action, fields in actions[part]:
            page = seat.post(path, action, confirmed="1", **fields)
            assert page.status_code in (403, 404), (path, action, page.status_code)
            assert 'check="csrf"' not in site.gateway.refusal(page)
    assert changes(site) == before


def test_an_organisation_is_closed_to_the_administrator_of_another(site):
    other, seat = site.registry.organisation(), site.member("ORG_ADMIN")
    vessel = other.add("vessel")["mrn"]
    entity, before = at("entity", org=other.mrn, kind="vessel", mrn=vessel), changes(site)
    for path in (entity, at("entities", org=other.mrn, kind="vessel"), at("organisation", org=site.applicant)):
        assert seat.get(path).status_code in (403, 404), path
    page = seat.get(at("organisation", org=other.mrn))
    assert (page.status_code, select(page, "//main//form | //table")) == (200, [])
    assert not rows(seat.get(at("registry")), "applications")
    for path in (entity, at("entity", org=site.org.mrn, kind="vessel", mrn=vessel)):
        assert seat.post(path, "delete_entity", confirmed="1").status_code in (400, 403, 404)
    assert changes(site) == before


def test_a_client_secret_is_for_those_who_maintain_services(site):
    made = site.org.add("service", oidcAccessType="confidential", oidcRedirectUri="https://sea.test/back")
    path = at("entity", org=site.org.mrn, kind="service", mrn=made["mrn"])
    assert made["oidcClientSecret"] in site.member("SERVICE_ADMIN").get(path).text
    for page in (site.member("VESSEL_ADMIN").get(path), site.root.get(at("partner", id=made["mrn"]))):
        assert page.status_code == 200
        assert made["oidcClientSecret"] not in page.text


def test_a_centre_s_administrator_cannot_reach_higher_through_a_form(site):
    name, grants = fresh(), {"domain_admin": "on", "centre": B}
    for path, action in ((at("new-user"), "create_user"), (at("user", name=name), "save")):
        assert site.anna.post(path, action, username=name, **grants).status_code == 200
        user = site.api(f"GET /users/{name}")
        assert (user["centre"], user["domain_admin"]) == (A, False)
    page = site.anna.post(at("user", name=site.root.name), "set_password", new_password="another horse")
    site.gateway.assert_refused(page, "role")


def test_a_centre_s_lists_hold_nothing_of_another(site, pages):
    for name in ("users", "centres", "audit"):
        assert B in site.root.get(at(name, format="csv")).text
        for page in (site.anna.get(at(name)), site.anna.get(at(name, format="csv"))):
            assert A in page.text
            assert B not in page.text


def test_every_change_needs_the_token_of_this_session(site, actions):
    others, before = site.anna.token, changes(site)
    for part, listed in actions.items():
        for path, action, fields in listed:
            for token in ("", others):
                page = rightful(site, part).post(path, action, confirmed="1", token=token, **fields)
                site.gateway.assert_refused(page, "csrf")
    assert changes(site) == before


def test_a_link_changes_nothing(site):
    root, before = site.root, changes(site)
    page = root.get(at("user", name="odd", action="delete_user", confirmed="1", token=root.token))
    assert (page.status_code, changes(site)) == (200, before)


def test_destructive_actions_ask_first(site, actions):
    asked, before = set(), changes(site)
    for part, listed in actions.items():
        for path, action, fields in (one for one in listed if one[1] in GRAVE):
            page = rightful(site, part).post(path, action, **fields)
            assert select(page, "//input[@name='confirmed']"), action
            (question,) = select(page, "//p[@class='notice']/text()")
            assert fields.get("target", "") in question
            asked.add(action)
    assert (asked, changes(site)) == (GRAVE, before)


def test_the_question_before_a_revocation_names_the_certificate(site, actions):
    ((path, action, fields),) = [one for one in actions["vessel"] if one[1] == "revoke"]
    assert fields["serial"] in select(site.registrar.post(path, action, **fields), "//main")[0].text_content()


def test_a_withdrawn_grant_closes_the_console_at_once(site):
    seat = site.seat(fresh(), domain_admin=True)
    assert seat.get(at("logins")).status_code == 200
    site.api(f"PATCH /users/{seat.name}", {"domain_admin": False})
    site.gateway.assert_refused(seat.get(at("logins")), "role")


@pytest.mark.parametrize("query", [{"offset": "9" * 19}, {"offset": "-1"}, {"q": "*)(\0"}, {"until": "-262143-01-01"}])
def test_odd_parameters_leave_the_lists_standing(site, query):
    for name in ("users", "audit", "partners", "logins", "centres"):
        assert site.root.get(at(name, **query)).status_code == 200, name
