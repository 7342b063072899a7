"""Who a provider's assertion is about, and how a service is told."""

from types import SimpleNamespace

import pytest
from harness import xmlsec
from harness.saml import MAIL, PERSISTENT, SURNAME, TRANSIENT, URN, signing_certificate
from harness.saml_pair import Pair, shared_gateway, swap

EMAIL = "urn:oasis:names:tc:SAML:1.1:nameid-format:emailAddress"
UNSPECIFIED = "urn:oasis:names:tc:SAML:1.1:nameid-format:unspecified"
TARGETED_ID, PRINCIPAL_NAME = "urn:oid:1.3.6.1.4.1.5923.1.1.1.10", "urn:oid:1.3.6.1.4.1.5923.1.1.1.6"
SIGNED = {"assertion": ["Assertion"], "response": ["Response"], "both": ["Response", "Assertion"]}


@pytest.fixture(scope="module")
def pairs(tmp_path_factory, key_rings):
    with shared_gateway(tmp_path_factory.mktemp("identifiers"), key_rings(0, "internet")) as gateway:
        names = ["plain", "other", "mailing", "listing", "staff", "fixed", "renaming"]
        made = SimpleNamespace(**{name: Pair(gateway, name) for name in names})
        made.listing.sp.install(gateway, before=f"<NameIDFormat>{TRANSIENT}</NameIDFormat>")
        made.staff.provider(identifier="staffNumber")
        made.fixed.provider(name_id_format="persistent").service(name_id_format="email")
        made.renaming.provider(attribute_names={"email": "courriel"}).service(attribute_names={"email": "Mail"})
        made.signing = {parts: Pair(gateway, parts).service(sign=parts) for parts in SIGNED}
        gateway.circle("shared", [made.plain.idp.id], [made.other.sp.id])
        gateway.start()
        yield made


def policy(name_format, more=""):
    return f'<samlp:NameIDPolicy Format="{name_format}" {more}/>'


def format_of(answer):
    return answer.one("//saml:Subject/saml:NameID/@Format")


def test_a_persistent_name_is_stable_opaque_and_different_for_each_service(pairs):
    login = pairs.plain.begin(policy(PERSISTENT))
    first, other = login.finish(), pairs.other.sp
    assert (format_of(first), first.one("//@SPNameQualifier")) == (PERSISTENT, login.sp.id)
    assert first.name_id == pairs.plain.begin().finish().name_id
    assert first.name_id != other.response(other.login(login.browser, login.gateway.url)).name_id
    assert "person-1" not in first.xml


def test_a_transient_name_changes_with_each_login(pairs):
    first, second = (pairs.plain.begin(policy(TRANSIENT)).finish() for _ in range(2))
    assert format_of(first) == TRANSIENT and first.name_id != second.name_id


def test_an_email_name_is_the_address_and_needs_one(pairs):
    answer = pairs.mailing.begin(policy(EMAIL)).finish()
    assert (format_of(answer), answer.name_id) == (EMAIL, "pat@mailing.test")
    login = pairs.mailing.begin(policy(EMAIL))
    page = login.deliver(login.response(login.assertion(name_id="no-address", attributes={SURNAME: ["Doe"]})))
    assert login.sp.response(page).status[1] == "InvalidNameIDPolicy"


@pytest.mark.parametrize("inner", ["", policy(UNSPECIFIED)])
@pytest.mark.parametrize(("name", "expected"), [("plain", PERSISTENT), ("listing", TRANSIENT), ("fixed", EMAIL)])
def test_an_open_format_follows_settings_then_metadata(pairs, inner, name, expected):
    assert format_of(getattr(pairs, name).begin(inner).finish()) == expected


@pytest.mark.parametrize(
    "inner", [policy(f"{URN}:nameid-format:kerberos"), policy(PERSISTENT, 'SPNameQualifier="https://other-sp.test/sp"')]
)
def test_an_unknown_format_or_another_services_name_is_declined(pairs, browser, inner):
    sp = pairs.plain.sp
    assert sp.response(sp.login(browser, pairs.plain.gateway.url, inner)).status == ["Requester", "InvalidNameIDPolicy"]


def test_a_providers_name_id_format_is_requested(pairs):
    assert pairs.fixed.begin().request.one("samlp:NameIDPolicy/@Format") == PERSISTENT


def test_each_partner_can_have_its_own_attribute_names(pairs):
    answer = pairs.renaming.begin().finish(attributes={"courriel": ["pat@renaming.test"]})
    assert answer.attributes == {"Mail": ["pat@renaming.test"]}


@pytest.mark.parametrize("parts", SIGNED)
def test_sign_chooses_the_signed_parts(pairs, parts):
    answer = pairs.signing[parts].begin().finish()
    assert [node.tag.split("}")[1] for node in answer.all("//*[ds:Signature]")] == SIGNED[parts]
    assert xmlsec.verifies(answer.xml, signing_certificate(pairs.plain.gateway.url))
    xmlsec.assert_valid(answer.xml)


def passing(pair, name, attributes, **changes):
    return pair.begin().finish(name_id=name, name_id_format=TRANSIENT, attributes=attributes, **changes).name_id


def test_a_targeted_id_counts_as_text_and_as_a_nested_name(pairs):
    nested = swap(">t-1<", f'>\n <saml:NameID Format="{PERSISTENT}">t-1</saml:NameID>\n<')
    as_text = passing(pairs.plain, "_1", {TARGETED_ID: ["t-1"]})
    assert as_text == passing(pairs.plain, "_2", {TARGETED_ID: ["t-1"]}, edit=nested)
    assert as_text != passing(pairs.plain, "_1", {TARGETED_ID: ["t-2"]})


def test_transient_names_with_one_identifying_attribute_are_one_account(pairs):
    before = len(pairs.plain.gateway.users())
    subjects = {passing(pairs.plain, name, {PRINCIPAL_NAME: ["kim@plain.test"]}) for name in ("_1", "_2")}
    assert (len(subjects), len(pairs.plain.gateway.users())) == (1, before + 1)


def test_a_configured_identifier_needs_no_name_id_and_outranks_one(pairs):
    def subject(name, number):
        return pairs.staff.begin().finish(name_id=name, attributes={"staffNumber": [number]}).name_id

    assert subject(None, "7") == subject("someone", "7") != subject("someone", "8")


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("plain", {"name_id": ""}),
        ("plain", {"name_id": "  "}),
        ("plain", {"name_id": "a\tb"}),
        ("plain", {"name_id": "\nperson-1"}),
        ("plain", {"name_id": "x" * 1025}),
        ("plain", {"name_id": None}),
        ("plain", {"name_id_format": TRANSIENT}),
        ("plain", {"name_id": None, "attributes": {TARGETED_ID: [""]}}),
        ("plain", {"name_id": None, "attributes": {TARGETED_ID: ["@"]}, "edit": swap(">@<", "><saml:NameID/><")}),
        ("plain", {"name_id": None, "attributes": {TARGETED_ID: ["a", "b"]}}),
        ("plain", {"name_id": None, "attributes": {PRINCIPAL_NAME: ["kim@other.test"]}}),
        ("staff", {"attributes": {MAIL: ["pat@staff.test"]}}),
        ("staff", {"attributes": {"staffNumber": [""]}}),
    ],
)
def test_an_empty_missing_ambiguous_or_foreign_identifier_makes_no_account(pairs, name, changes):
    login = getattr(pairs, name).begin()
    before = login.gateway.users()
    line = login.refused(login.response(login.assertion(**changes)), "identifier")
    assert login.gateway.users() == before
    assert "pat@" not in line and "kim@" not in line


def test_names_that_differ_in_case_or_an_outer_space_are_different_people(pairs):
    names = ["root", "Root", " root", "root "]
    assert len({pairs.plain.begin().finish(name_id=name).name_id for name in names}) == len(names)
