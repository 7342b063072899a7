"""Rules and limits that docs/security.md states, where no other module shows them."""

from types import SimpleNamespace

import pytest
import requests
from harness.browser import Browser
from harness.oidc import Client, Provider
from harness.saml import GIVEN_NAME, MAIL, NS, URN, instant, new_id
from harness.saml_pair import Pair, shared_gateway, swap
from harness.xmlenc import encrypt, encryption_certificate

END = "</saml:Conditions>"
EMAIL_POLICY = '<samlp:NameIDPolicy Format="urn:oasis:names:tc:SAML:1.1:nameid-format:emailAddress"/>'
GROUPS_LINK = "http://schemas.microsoft.com/claims/groups.link"


@pytest.fixture(scope="module")
def site(tmp_path_factory, key_rings):
    with shared_gateway(tmp_path_factory.mktemp("stated"), key_rings(0, "internet")) as gateway:
        made = SimpleNamespace(
            gateway=gateway,
            plain=Pair(gateway, "plain"),
            narrow=Pair(gateway, "narrow").provider(may_assert={"email": ["*@narrow.test"]}),
            whole=Pair(gateway, "whole").provider(require_signed="response"),
            grouped=Pair(gateway, "grouped").provider(may_assert={"groups": ["*"]}),
            renamed=Provider(
                gateway, "renamed", attribute_names={"permissions": "groups"}, may_assert={"permissions": ["*"]}
            ),
            wiki=Client(gateway),
            desk=Client(gateway, "desk"),
        )
        gateway.circle("wiki", [made.renamed.id], [made.wiki.id])
        gateway.circle("desk", ["local"], [made.desk.id])
        gateway.start()
        yield made
        made.renamed.stop()


def test_any_address_counts_unless_may_assert_narrows_it(site):
    foreign, own = {MAIL: ["boss@example.org"]}, {MAIL: ["pat@narrow.test"]}
    assert site.plain.begin().finish(attributes=foreign).attributes == foreign
    assert site.narrow.begin().finish(attributes=foreign).attributes == {}
    assert site.narrow.begin().finish(attributes=own).attributes == own


def test_an_unverified_address_is_no_name_id(site):
    def answer(verified):
        login = site.plain.begin(EMAIL_POLICY)
        sent = login.assertion(attributes={MAIL: ["pat@plain.test"], "email_verified": [verified]})
        return login.sp.response(login.deliver(login.response(sent)))

    assert answer("false").status == ["Responder", "InvalidNameIDPolicy"]
    assert answer("true").name_id == "pat@plain.test"


def test_only_indentation_is_trimmed_from_a_name(site):
    def known_as(name):
        return site.plain.begin().finish(name_id=name).name_id

    assert known_as("\n    admin\n  ") == known_as("admin") != known_as(" admin")


def test_a_proxy_restriction_is_refused_even_if_it_allows_a_hop(site):
    login = site.plain.begin()
    restricted = login.assertion(edit=swap(END, f'<saml:ProxyRestriction Count="5"/>{END}'))
    login.refused(login.response(restricted), "condition")


def test_an_assertion_in_advice_is_refused_though_the_provider_signed_it(site):
    login = site.plain.begin()

    def advised(content):
        return login.response(login.assertion(edit=swap(END, f"{END}<saml:Advice>{content}</saml:Advice>")))

    login.refused(advised(login.assertion(signed=False)), "one-assertion")
    assert login.admitted(advised("<saml:AssertionIDRef>_other</saml:AssertionIDRef>")).name_id


def test_a_response_that_must_be_signed_is_not_decrypted_without(site):
    login, ours = site.whole.begin(), encryption_certificate(site.gateway.url)
    # Any attempt to open this would be logged as `decryption`.
    login.refused(login.response(encrypt("<", ours, cipher="aes128-cbc")), "unsigned")
    assert login.admitted(login.response(encrypt(login.assertion(), ours, cipher="aes128-cbc"), signed=True)).name_id


def test_the_saml_marker_for_too_many_groups_is_reported(site):
    login = site.grouped.begin()
    login.refused(login.response(login.assertion(attributes={GROUPS_LINK: ["https://graph.test"]})), "group-overage")


def test_the_marker_is_reported_where_groups_are_read_under_another_name(site, browser):
    page = site.renamed.answer(browser, site.wiki.login(browser), hasgroups=True)
    site.gateway.assert_refused(page, "group-overage")


@pytest.mark.parametrize(
    ("check", "limit", "changes"),
    [
        ("identifier", 1024, lambda size: {"name_id": "x" * size}),
        ("attributes", 256 << 10, lambda size: {"attributes": {GIVEN_NAME: ["x" * size]}}),
    ],
    ids=["identifier", "attributes"],
)
def test_what_a_provider_says_of_a_person_is_limited(site, check, limit, changes):
    login = site.plain.begin()
    login.refused(login.response(login.assertion(**changes(limit + 1))), check)
    assert site.plain.begin().finish(**changes(limit)).name_id


def test_parameters_are_limited_to_100(site):
    def read(count):
        further = {f"p{number}": "" for number in range(count - 1)}
        return Browser().get(f"{site.gateway.url}/idpdiscovery/saml2reader", RelayState=site.plain.sp.url, **further)

    site.gateway.assert_refused(read(101), "parameters")
    assert read(100).url.startswith(site.plain.sp.url)


def test_a_logins_state_is_limited(site, browser):
    site.gateway.assert_refused(site.desk.login(browser, state="x" * (32 << 10)), "size")
    assert site.desk.login(browser, state="x" * (16 << 10)).status_code == 200


@pytest.mark.parametrize(
    ("check", "edit"),
    [
        ("unsigned", str),
        ("size", lambda xml: xml.ljust((1 << 20) + 1)),
        ("xml", lambda xml: f"<!DOCTYPE a>{xml}"),
        ("xml", swap("<s:Body>", f"<s:Header>{'<a>' * 99}{'</a>' * 99}</s:Header><s:Body>")),
    ],
    ids=["within the limits", "large", "doctype", "deep"],
)
def test_soap_has_the_limits_of_any_message(site, check, edit):
    envelope = (
        '<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/"><s:Body>'
        f'<p:LogoutRequest xmlns:p="{NS["samlp"]}" xmlns="{URN}:assertion" ID="{new_id()}" Version="2.0"'
        f' IssueInstant="{instant()}"><Issuer>{site.plain.sp.id}</Issuer><NameID>x</NameID></p:LogoutRequest>'
        "</s:Body></s:Envelope>"
    )
    answer = requests.post(f"{site.gateway.url}/saml/idp/slo/soap", data=edit(envelope), timeout=60)
    site.gateway.assert_refused(answer, check)


def test_pages_carry_the_protective_headers(site, browser):
    login = site.plain.begin()
    login.finish()
    relay = login.browser.trail[-1]
    for page in (relay, site.desk.login(browser), browser.get(f"{site.gateway.url}/absent")):
        policy = page.headers["Content-Security-Policy"].split("; ")
        assert {"default-src 'none'", "script-src 'self'", "frame-ancestors 'none'"} <= set(policy)
        assert (page.headers["X-Content-Type-Options"], page.headers["Cache-Control"]) == ("nosniff", "no-store")
        assert page.headers["Referrer-Policy"] == "strict-origin"
