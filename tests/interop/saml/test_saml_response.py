"""The Web SSO profile's checks on a Response, and the limits on any message."""

import re
from types import SimpleNamespace

import pytest
from harness import xmlsec
from harness.browser import Browser, departure
from harness.saml import GIVEN_NAME, MAIL, SURNAME, URN, deflated, instant, posted
from harness.saml_pair import Pair, part, shared_gateway, swap, twice, without

ELSEWHERE = "https://elsewhere.test/saml"
END = "</saml:Conditions>"
MEGABYTE = 1 << 20


@pytest.fixture(scope="module")
def pairs(tmp_path_factory, key_rings):
    with shared_gateway(tmp_path_factory.mktemp("response"), key_rings(0, "internet")) as gateway:
        made = SimpleNamespace(
            plain=Pair(gateway, "plain"),
            other=Pair(gateway, "other", xmlsec.key("other")),
            strict=Pair(gateway, "strict").provider(clock_skew="60s"),
            unasked=Pair(gateway, "unasked"),
        )
        made.unasked.service(login_url=f"{made.unasked.sp.url}/login").provider(unsolicited_to=made.unasked.sp.id)
        gateway.start()
        yield made


@pytest.fixture
def login(pairs):
    return pairs.plain.begin()


def restriction(*audiences):
    listed = "".join(f"<saml:Audience>{audience}</saml:Audience>" for audience in audiences)
    return f"<saml:AudienceRestriction>{listed}</saml:AudienceRestriction>"


def second_statement_ended(xml):
    statement = part(xml, "saml:AuthnStatement")
    ended = statement.replace(" AuthnInstant", f' SessionNotOnOrAfter="{instant(-600)}" AuthnInstant')
    return xml.replace(statement, statement + ended)


def two_half_valid_confirmations(xml):
    one = part(xml, "saml:SubjectConfirmation")
    expired = re.sub('NotOnOrAfter="[^"]*"', f'NotOnOrAfter="{instant(-600)}"', one)
    return xml.replace(one, expired + one.replace('Recipient="', 'Recipient="x'))


PAST, FUTURE = "2001-01-01T00:00:00Z", "2201-01-01T00:00:00Z"
FAULTY_ASSERTIONS = {
    "other issuer": ("issuer", {"issuer": ELSEWHERE}),
    "no issuer": ("issuer", {"edit": without("saml:Issuer")}),
    "issuer not an entity": ("issuer", {"edit": swap("<saml:Issuer>", '<saml:Issuer Format="urn:x">')}),
    "two issuers": ("structure", {"edit": twice("saml:Issuer")}),
    "other version": ("version", {"edit": swap('Version="2.0"', 'Version="1.1"')}),
    "unsigned": ("unsigned", {"signed": False}),
    "other recipient": ("recipient", {"recipient": ELSEWHERE}),
    "longer recipient": ("recipient", {"edit": swap("/saml/sp/acs", "/saml/sp/acs/")}),
    "no recipient": ("recipient", {"recipient": None}),
    "other request": ("in-response-to", {"in_response_to": "_other"}),
    "no request": ("in-response-to", {"in_response_to": None}),
    "other audience": ("audience", {"audience": ELSEWHERE}),
    "our IdP face as audience": ("audience", {"edit": swap("/saml/sp/metadata", "/saml/idp/metadata")}),
    "no audience": ("audience", {"edit": without("saml:AudienceRestriction")}),
    "second restriction without us": ("audience", {"edit": swap(END, restriction(ELSEWHERE) + END)}),
    "no conditions": ("structure", {"edit": without("saml:Conditions")}),
    "two conditions": ("structure", {"edit": twice("saml:Conditions")}),
    "unknown condition": ("condition", {"edit": swap(END, f"<saml:Condition/>{END}")}),
    "proxying forbidden": ("condition", {"edit": swap(END, f'<saml:ProxyRestriction Count="0"/>{END}')}),
    "not yet valid": ("not-yet-valid", {"not_before": FUTURE}),
    "issued later": ("not-yet-valid", {"edit": swap('IssueInstant="20', 'IssueInstant="22')}),
    "authenticated later": ("not-yet-valid", {"authenticated": FUTURE}),
    "conditions expired": ("expired", {"not_on_or_after": PAST}),
    "confirmation expired": ("expired", {"confirmation_ends": PAST}),
    "confirmation endless": ("expired", {"confirmation_ends": None}),
    "session ended": ("session-ended", {"session_ends": PAST}),
    "second statement ended": ("session-ended", {"edit": second_statement_ended}),
    "no time": ("time-format", {"not_on_or_after": "tomorrow"}),
    "the end of time": ("time-format", {"not_on_or_after": "+262142-12-31T23:59:59"}),
    "holder of key": ("bearer", {"edit": swap("cm:bearer", "cm:holder-of-key")}),
    "no confirmation": ("bearer", {"edit": without("saml:SubjectConfirmation")}),
    "two half valid confirmations": ("recipient", {"edit": two_half_valid_confirmations}),
    "no authentication": ("authn-statement", {"edit": without("saml:AuthnStatement")}),
    "two subjects": ("structure", {"edit": twice("saml:Subject")}),
    "two names": ("structure", {"edit": twice("saml:NameID")}),
    "element in the name": ("structure", {"edit": swap("person-1", "person-1<b>x</b>")}),
}


@pytest.mark.parametrize("fault", FAULTY_ASSERTIONS)
def test_an_assertion_with_one_fault_is_refused(login, fault):
    check, changes = FAULTY_ASSERTIONS[fault]
    login.refused(login.response(login.assertion(**changes)), check)


@pytest.mark.parametrize(
    ("check", "changes"),
    [
        ("issuer", {"issuer": ELSEWHERE}),
        ("destination", {"Destination": ELSEWHERE}),
        ("destination", {"Destination": None, "signed": True}),
        ("in-response-to", {"InResponseTo": "_other"}),
        ("in-response-to", {"InResponseTo": None}),
        ("version", {"Version": "2.1"}),
        ("not-yet-valid", {"IssueInstant": FUTURE}),
        ("structure", {"IssueInstant": None}),
    ],
)
def test_a_response_with_one_fault_is_refused(login, check, changes):
    login.refused(login.response(**changes), check)


@pytest.mark.parametrize(
    ("check", "edit"),
    [
        ("message-kind", lambda xml: xml.replace("samlp:Response", "samlp:ArtifactResponse")),
        ("message-kind", swap(f"{URN}:protocol", "urn:other")),
        ("structure", without("samlp:Status")),
        ("structure", twice("samlp:Status")),
        ("one-assertion", without("saml:Assertion")),
        ("xml", lambda xml: xml[:-5]),
        ("xml", lambda xml: xml + xml),
        ("xml", lambda xml: "<!DOCTYPE r>" + xml),
        ("xml", lambda xml: '<!DOCTYPE r [<!ENTITY e "person-1">]>' + xml.replace("person-1", "&e;")),
    ],
)
def test_a_malformed_response_is_refused(login, check, edit):
    login.refused(edit(login.response()), check)


def test_two_valid_assertions_are_refused(login):
    login.refused(login.response(login.assertion() + login.assertion()), "one-assertion")


@pytest.mark.parametrize(
    "changes",
    [
        {"not_before": None, "not_on_or_after": None},
        {"not_on_or_after": "2201-01-01T00:00:00.1234567Z"},
        {"not_on_or_after": "9999-12-31T23:59:59.9999999Z"},
        {"edit": swap(END, f"<saml:OneTimeUse/>{END}")},
        {"edit": swap("<saml:Audience>", f"<saml:Audience>{ELSEWHERE}</saml:Audience><saml:Audience>")},
        {"edit": swap("</saml:NameID>", f'</saml:NameID><saml:SubjectConfirmation Method="{URN}:cm:bearer"/>')},
        {"edit": lambda xml: xml.replace("saml:", "").replace("xmlns:saml", "xmlns")},
        {"edit": lambda xml: xml.replace("><saml:", ">\n  <saml:")},
    ],
)
def test_what_the_profile_allows_is_accepted(login, changes):
    assert login.finish(**changes).attributes[MAIL] == ["pat@plain.test"]


def test_an_unsigned_response_needs_neither_issuer_nor_destination(login):
    assert login.admitted(without("saml:Issuer")(login.response(Destination=None))).name_id


@pytest.mark.parametrize(("name", "skew"), [("plain", 180), ("strict", 60)])
@pytest.mark.parametrize(
    ("field", "sign", "check"),
    [("not_before", 1, "not-yet-valid"), ("not_on_or_after", -1, "expired"), ("confirmation_ends", -1, "expired")],
)
def test_times_hold_within_the_partners_skew_and_no_further(pairs, name, skew, field, sign, check):
    login = getattr(pairs, name).begin()
    line = login.refused(login.response(login.assertion(**{field: instant(sign * (skew + 40))})), check)
    assert f"skew is {skew} s" in line
    assert login.finish(**{field: instant(sign * (skew - 40))}).name_id


def test_the_key_of_another_trusted_provider_does_not_count(pairs, login):
    login.refused(login.response(login.assertion(key=pairs.other.idp.key)), "signature")


def test_only_the_provider_that_was_asked_may_answer(pairs, login):
    other = pairs.other.idp
    login.refused(other.response(login.request, other.assertion(login.request)), "signature")


@pytest.mark.parametrize(
    ("status", "passed_on"),
    [
        ("Responder", ["Responder"]),
        ("Requester/Success", ["Responder"]),
        ("Responder/AuthnFailed", ["Responder", "AuthnFailed"]),
        ("Responder/NoAuthnContext", ["Responder", "NoAuthnContext"]),
    ],
)
def test_a_failure_status_admits_no_one_even_beside_a_valid_assertion(login, status, passed_on):
    before = len(login.gateway.log())
    answer = login.sp.response(login.deliver(login.response(status=status)))
    assert (answer.status, answer.all("//saml:Assertion")) == (passed_on, [])
    assert 'check="status"' in login.gateway.log()[before:]
    assert login.idp.request(login.sp.login(login.browser, login.gateway.url))


def test_a_response_is_usable_once(login):
    xml = login.response()
    login.admitted(xml)
    login.gateway.assert_refused(login.deliver(xml), "login-state")


def test_a_used_assertion_does_not_serve_a_new_login(pairs, login):
    assertion, again = login.assertion(), pairs.plain.begin()
    login.admitted(login.response(assertion))
    again.refused(again.response(assertion), "in-response-to")


def test_a_response_works_only_in_the_browser_that_started_the_login(pairs, login):
    xml = login.response()
    for stranger in (Browser(), pairs.plain.begin().browser):
        login.gateway.assert_refused(login.idp.deliver(stranger, login.request, xml), "browser")
    assert login.admitted(xml).name_id


def test_one_log_line_names_partner_check_and_values_but_not_the_person(login):
    person = {GIVEN_NAME: ["Zebedee"], SURNAME: ["Quixote"], MAIL: ["zq@plain.test"]}
    before = len(login.gateway.log())
    page = login.deliver(login.response(login.assertion(audience=ELSEWHERE, name_id="hidden-name", attributes=person)))
    line = login.gateway.assert_refused(page, "audience")
    assert login.gateway.log()[before:].splitlines() == [line]
    assert f'partner="{login.idp.id}"' in line
    assert re.search(f"expected .*{login.gateway.url}/saml/sp/metadata.*, got .*{ELSEWHERE}", line)
    assert not re.search("Zebedee|Quixote|zq@|hidden-name", line + page.text)
    assert ELSEWHERE not in page.text


def test_a_foreign_value_cannot_add_a_log_line(login):
    before = len(login.gateway.log())
    line = login.refused(login.response(Destination="x\nINFO admitted"), "destination")
    assert login.gateway.log()[before:].splitlines() == [line]


def test_nesting_is_limited_to_100(login):
    def nested(depth):
        inner = "<a>" * (depth - 2) + "</a>" * (depth - 2)
        return swap("<samlp:Status>", f"<samlp:Extensions>{inner}</samlp:Extensions><samlp:Status>")(login.response())

    login.refused(nested(101), "xml")
    login.refused(nested(50_000), "xml")
    assert login.admitted(nested(100)).name_id


@pytest.mark.parametrize("encode", [posted, deflated])
def test_a_response_may_hold_one_megabyte_also_once_inflated(login, encode):
    def send(size):
        fields = {"SAMLResponse": encode(login.response().ljust(size)), "RelayState": login.request.relay_state}
        return login.browser.post(f"{login.gateway.url}/saml/sp/acs", fields)

    login.gateway.assert_refused(send(MEGABYTE + 1), "size")
    assert login.sp.response(send(MEGABYTE)).status == ["Success"]


def test_a_response_that_is_not_base64_is_refused(login):
    fields = {"SAMLResponse": "<*>", "RelayState": login.request.relay_state}
    login.gateway.assert_refused(login.browser.post(f"{login.gateway.url}/saml/sp/acs", fields), "encoding")


def unsolicited(pair, **changes):
    login = pair.begin()
    return login.response(login.assertion(**{"in_response_to": None} | changes), InResponseTo=None)


def plant(pair, browser, xml):
    return browser.post(f"{pair.gateway.url}/saml/sp/acs", {"SAMLResponse": posted(xml), "RelayState": ELSEWHERE})


def test_an_unsolicited_response_is_refused_by_default(pairs, browser):
    line = pairs.plain.gateway.assert_refused(plant(pairs.plain, browser, unsolicited(pairs.plain)), "unsolicited")
    assert "unsolicited_to" in line and pairs.plain.idp.id in line


def test_an_allowed_unsolicited_response_leads_once_to_the_login_address_and_makes_no_session(pairs, browser):
    pair, xml = pairs.unasked, unsolicited(pairs.unasked)
    assert departure(plant(pair, browser, xml), pair.sp.url).url == f"{pair.sp.url}/login"
    assert pair.idp.request(pair.sp.login(browser, pair.gateway.url))
    pair.gateway.assert_refused(plant(pair, Browser(), xml), "replay")


@pytest.mark.parametrize(
    ("check", "changes"),
    [
        ("unsigned", {"signed": False}),
        ("audience", {"audience": ELSEWHERE}),
        ("expired", {"confirmation_ends": PAST}),
        ("in-response-to", {"in_response_to": "_someone-elses"}),
    ],
)
def test_an_unsolicited_response_gets_the_same_checks(pairs, browser, check, changes):
    pair = pairs.unasked
    pair.gateway.assert_refused(plant(pair, browser, unsolicited(pair, **changes)), check)
