"""Circles, partners, feeds and logins in the console, in Chromium without JavaScript."""
# ruff: noqa: F811

import tomllib

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from harness import feeds
from harness.browser import Browser, select
from harness.console import ODD, Seat, Tab, at, rows
from harness.console_site import reference_on, site  # noqa: F401
from harness.gateway import toml
from harness.http import Reply
from harness.process import eventually
from harness.saml import GIVEN_NAME, MAIL, SURNAME, Sp, instant

PERSON = {GIVEN_NAME: ["Philippa"], SURNAME: ["Doolittle"], MAIL: ["private@north.test"]}


@pytest.fixture
def tab(chromium, site):
    return Tab(chromium, site.root)


def totals(tab):
    tab.go(at("logins"))
    return {name: int(count) for name, count in (text.split() for text in tab.texts(".legend li"))}


def test_the_picture_shows_who_is_in_which_circle(site, tab):
    members = tab.go(at()).texts(".map .member title")
    assert {f"{ODD} (local, partners)", "wiki (local)", "7 providers (partners)"} <= set(members)
    assert not any(site.outsider.id in member for member in members)
    local, partners, registry = (
        tab.page.locator(f".map a[aria-label={name}] circle").bounding_box()
        for name in ("local", "partners", "registry")
    )
    assert local["y"] + local["height"] > partners["y"]
    assert partners["y"] + partners["height"] < registry["y"]
    tab.click(tab.page.locator(".map .member", has_text="7 providers"))
    assert feeds.idp("member6").id in tab.column("partners", 3)
    assert "wiki" not in tab.column("partners", 3)


def test_thousands_from_a_feed_are_one_box_and_can_be_found(chromium, gateway):
    document = feeds.aggregate(*(Sp(f"sp{number}").metadata() for number in range(2000)))
    feeds.pin(gateway, file=gateway.write("feed.xml", document), refresh="1h")
    gateway.circle("world", ["local"], ["feed:fed"])
    gateway.add_user("root", "--domain-admin")
    tab = Tab(chromium, Seat(gateway.start().url, "root"))
    eventually(lambda: "2000 services (world)" in tab.go(at()).texts(".map .member title"), 60)
    assert tab.page.locator(".map").bounding_box()["height"] < 300
    assert tab.do("do_they_meet", service=Sp("sp999").id, provider="local").facts["Outcome"] == "They meet"
    first = tab.follow("Partners").column("partners", 3)
    assert (len(first), first[0]) == (50, "local")
    assert not set(first) & set(tab.follow("Next").column("partners", 3))
    assert tab.do("search", q="SP1999").column("partners", 3) == [Sp("sp1999").id]
    assert len(tab.do("search", q=".test/sp").export()) == 2001


def test_what_a_meeting_promises_is_what_a_login_releases(site, tab):
    tab.go(at()).do("do_they_meet", service=site.maps.id, provider=ODD)
    assert (tab.facts["Outcome"], tab.facts["Circles"]) == ("They meet", "local, partners")
    browser = Browser()
    page = site.idp.answer(browser, site.maps.login(browser, site.gateway.url, feeds.scoping(site.idp.id)))
    promised = {name: sent_as for name, sent_as, *_ in tab.rows("released")}
    # The identifier travels as the NameID.
    assert promised.pop("id")
    assert set(promised.values()) == set(site.maps.response(page).attributes)


def test_partners_that_share_no_circle_are_told_apart_from_unknown_ones(tab):
    apart = tab.go(at()).do("do_they_meet", service="wiki", provider=feeds.idp("member0").id).facts
    unknown = tab.do("do_they_meet", service="nobody").facts
    assert apart["Outcome"] == unknown["Outcome"] == "They do not meet"
    assert ("circle" in apart["Cause"], "nobody" in unknown["Cause"], tab.rows("released")) == (True, True, [])


def test_a_partner_s_page_has_its_endpoints_and_keys(site, tab):
    facts = tab.go(at("partners")).follow(ODD).facts
    certificate = x509.load_pem_x509_certificate(site.idp.key.cert_file.read_bytes())
    assert certificate.fingerprint(hashes.SHA256()).hex(":").upper() in facts["Signing key"]
    assert str(certificate.not_valid_after_utc.date()) in facts["Signing key"]
    assert facts["Login address"].startswith(f"{site.idp.url}/sso")
    assert tab.go(at("partners")).follow("wiki").facts["Login address"] == site.wiki.redirect_uri
    assert site.wiki.secret not in tab.page.content()


def test_a_feed_s_page_names_what_it_skipped(tab):
    assert tab.go(at("partners")).rows("feeds")[0][:4] == ["fed", "Good", "7", "1"]
    assert {"Last refresh", "Valid until", "Signing key"} <= tab.follow("fed").facts.keys()
    ((identifier, cause),) = tab.rows("skipped")
    assert (ODD in identifier, "AssertionConsumerService" in cause) == (True, True)


def test_what_needs_attention_comes_gravest_first(chromium, gateway, stopping):
    publisher = stopping(feeds.Publisher(feeds.aggregate(feeds.idp("far").metadata())))
    feeds.pin(gateway, url=publisher.feed)
    ending, outsider = Sp("ending"), Sp("outsider").install(gateway)
    gateway.write("metadata/ending.xml", ending.metadata().replace(">", f' validUntil="{instant(feeds.DAY)}">', 1))
    gateway.circle("all", ["local", "feed:fed"], [ending.id])
    gateway.add_user("root", "--domain-admin")
    root = Seat(gateway.start().url, "root")
    publisher.fault = Reply(status=500)
    gateway.write("circles/broken.toml", "providers = [")
    eventually(lambda: rows(root.get(at("partners")), "feeds")[0][1] == "Failing")
    tab = Tab(chromium, root).go(at()).follow("See what needs attention")
    (state, first), *middle, (_, last) = tab.rows("attention")
    assert (state, "broken.toml" in first, outsider.id in last) == ("Fault", True, True)
    assert all(any(word in text for _, text in middle) for word in (ending.id, "500")), middle
    assert "500" in tab.follow("fed").text


def test_the_file_and_lines_for_pasted_metadata_make_a_login_work(site, tab):
    idp, sp, home = feeds.idp("south"), Sp("atlas"), site.gateway.home
    text, files = feeds.group([idp.metadata(), sp.metadata()]), set(home.glob("metadata/*"))
    tab.go(at("partners")).follow("Add a partner").do("check_metadata", metadata=text, circle="partners")
    file, providers, services = tab.texts("pre")
    assert "circles/partners.toml" in tab.text
    assert set(home.glob("metadata/*")) == files
    site.gateway.write(file, text)
    circle = tomllib.loads((home / "circles/partners.toml").read_text())
    lines = toml(circle).replace("providers = [", f"providers = [{providers}")
    site.gateway.write("circles/partners.toml", lines.replace("services = [", f"services = [{services}"))
    site.gateway.reload()
    browser = Browser()
    page = idp.answer(browser, sp.login(browser, site.gateway.url, feeds.scoping(idp.id)))
    assert sp.response(page).status == ["Success"]
    assert "already" in tab.do("check_metadata").text
    assert file in tab.text


def test_a_known_partner_is_not_given_a_second_file(site):
    page = site.root.post(at("add"), "check_metadata", metadata=site.idp.metadata(), circle="local")
    assert "already" in page.text
    assert {text for text in select(page, "//pre/text()") if text.startswith("metadata/")} <= {"metadata/north.xml"}


def test_only_circles_that_have_a_file_are_offered(site):
    names = select(site.root.get(at("add")), "//select[@name='circle']/option/@value")
    assert set(names) == {path.stem for path in site.gateway.home.glob("circles/*.toml")}


@pytest.mark.parametrize(
    "text",
    [f"</textarea>{ODD}", Sp().metadata().replace(">", ' validUntil="2020-01-01T00:00:00Z">', 1)],
    ids=["markup", "expired"],
)
def test_unfit_metadata_is_refused_and_kept_in_the_form(tab, text):
    tab.go(at("add")).do("check_metadata", metadata=text, circle="partners")
    assert (tab.value("check_metadata", "metadata"), tab.value("check_metadata", "circle")) == (text, "partners")
    assert tab.texts(".notice")
    assert not tab.texts("pre, #odd")


def test_the_chart_counts_each_login_once(site, tab):
    before = totals(tab)
    site.refused_login()
    for _ in range(2):
        browser = Browser()
        site.idp.answer(browser, site.maps.login(browser, site.gateway.url, feeds.scoping(site.idp.id)))
    browser = Browser()
    browser.submit(site.wiki.login(browser, idp_hint="local"), cancel="1")
    grown = {name: count - before[name] for name, count in totals(tab).items()}
    assert grown == {"Admitted": 2, "Declined": 1, "Refused": 1, "Outage": 0}
    assert all(tab.texts(f".chart rect.{outcome}") for outcome in ("admitted", "declined", "refused"))


def test_a_reference_leads_to_the_steps_the_check_and_a_remedy(site, tab):
    reference = site.refused_login()
    assert tab.go(at("logins")).rows("refusals")[0][1:4] == [reference, "audience", site.idp.id]
    tab.do("look_up", error_reference=f" {reference.upper()} ")
    assert [row[1:] for row in tab.rows("steps")] == [
        [f"{site.maps.id} asked for a login", "Passed"],
        [f"The person was sent to {ODD}", "Passed"],
        ["The check “audience”", "Failed"],
    ]
    assert "load our metadata again" in tab.text
    assert tab.follow("See whether they meet").facts["Outcome"] == "They meet"
    assert "No refusal" in tab.go(at("logins")).do("look_up", error_reference="0" * 12).text


def test_of_a_refused_person_only_the_login_name_is_kept(site):
    browser = Browser()
    sent = site.wiki.login(browser, idp_hint=site.idp.id)
    page = site.idp.answer(browser, sent, name_id="secret-subject", attributes=PERSON)
    site.gateway.assert_refused(page, "admission")
    (login,) = [user["username"] for user in site.gateway.users() if user.get("surname") == "Doolittle"]
    story, listed = (
        site.root.get(at("logins", **query)) for query in ({"error_reference": reference_on(page.text)}, {})
    )
    assert f"The account is {login}" in [row[1] for row in rows(story, "steps")]
    for shown in (story, listed):
        text = select(shown, "//main")[0].text_content().replace(login, "")
        assert not [word for word in ("Philippa", "Doolittle", "private@", "127.0.0.1") if word in text]


def test_a_password_typed_as_the_user_name_is_not_kept(site):
    browser = Browser()
    page = browser.sign_in(site.wiki.login(browser, idp_hint="local"), "hunter2-secret", "wrong horse")
    story = site.root.get(at("logins", error_reference=reference_on(page.text)))
    assert rows(story, "steps")[-1][1] == "The check “password”"
    assert not [word for word in ("hunter2", "wrong horse") if word in story.text]


def test_a_slip_in_a_form_is_not_listed_as_a_refused_login(site):
    page = site.root.post(at("new-user"), "create_user", username="slip", email="no address")
    assert reference_on(page.text) not in site.root.get(at("logins")).text
