"""No message orders much work: the limits on XML, on inflating, and on what follows the parse."""

import base64
import re

import pytest
import requests
from harness import xmlsec
from harness.saml import GIVEN_NAME, NS, deflated, posted
from harness.saml_pair import Pair, part, shared_gateway, swap
from harness.xmlenc import encrypt, encryption_certificate

INCLUSIVE = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315"
TRANSFORM = f'<ds:Transform Algorithm="{xmlsec.EXCLUSIVE}"/>'
SCHEMA = "http://www.w3.org/2001/XMLSchema"


@pytest.fixture(scope="module")
def pairs(tmp_path_factory, key_rings):
    with shared_gateway(tmp_path_factory.mktemp("limits"), key_rings(0, "internet"), second_verifier=True) as gateway:
        made = {"rsa": Pair(gateway, "rsa"), "ec": Pair(gateway, "ec", xmlsec.key("curve", "ec"))}
        gateway.start()
        yield made


@pytest.fixture
def login(pairs):
    return pairs["rsa"].begin()


@pytest.fixture(scope="module")
def ours(pairs):
    return encryption_certificate(pairs["rsa"].gateway.url)


def numbered(pattern, count):
    return "".join(pattern.format(number) for number in range(count))


def advising(content):
    return swap("</saml:Conditions>", f"</saml:Conditions><saml:Advice>{content}</saml:Advice>")


def listing(prefixes):
    inner = f'<InclusiveNamespaces xmlns="{xmlsec.EXCLUSIVE}" PrefixList="{prefixes}"/>'
    return swap(TRANSFORM, TRANSFORM.replace("/>", f">{inner}</ds:Transform>"))


def groups(count):
    """One Attribute for each group, typed and with its own declarations: the wordiest form in use."""
    one = (
        '\n<saml:Attribute Name="groups" FriendlyName="groups" NameFormat="urn:basic">\n'
        f'<saml:AttributeValue xmlns:xs="{SCHEMA}" xmlns:xsi="{SCHEMA}-instance" xsi:type="xs:string">'
        "cn=group-{},ou=groups,dc=example,dc=org</saml:AttributeValue>\n</saml:Attribute>"
    )
    return swap("</saml:AttributeStatement>", numbered(one, count) + "</saml:AttributeStatement>")


@pytest.mark.parametrize(
    ("path", "field"),
    [
        ("idp/sso", "SAMLRequest"),
        ("sp/acs", "SAMLResponse"),
        *((f"{face}/slo", field) for face in ("idp", "sp") for field in ("SAMLRequest", "SAMLResponse")),
        *((f"{face}/slo/soap", None) for face in ("idp", "sp")),
    ],
)
@pytest.mark.parametrize(
    ("limit", "xml"),
    [
        ("32 attributes on one element", "<a" + numbered(' a{:05}=""', 40_000) + "/>"),
        ("10000 elements", f"<a>{'<a/>' * 260_000}</a>"),
    ],
    ids=["attributes", "elements"],
)
def test_every_address_refuses_xml_past_a_limit(pairs, path, field, limit, xml):
    gateway = pairs["rsa"].gateway
    answer = requests.post(f"{gateway.url}/saml/{path}", {field: posted(xml)} if field else xml, timeout=60)
    assert f"more than {limit}" in gateway.assert_refused(answer, "xml")


def test_an_answer_to_a_login_has_the_same_limits(login):
    assert "10000 elements" in login.refused(login.response(login.assertion(edit=advising("<a/>" * 10_000))), "xml")


def test_a_redirect_message_may_hold_64_kib(login, browser):
    def send(size):
        return browser.get(f"{login.gateway.url}/saml/idp/sso", SAMLRequest=deflated(login.sp.request().ljust(size)))

    login.gateway.assert_refused(send((64 << 10) + 1), "size")
    assert login.idp.request(send(64 << 10)).root.get("ID")


def test_empty_deflate_blocks_are_counted(login, browser):
    def send(empty):
        data = b"\0\0\0\xff\xff" * empty + base64.b64decode(deflated(login.sp.request()))
        return browser.post(f"{login.gateway.url}/saml/idp/sso", {"SAMLRequest": base64.b64encode(data).decode()})

    assert "256 DEFLATE blocks" in login.gateway.assert_refused(send(256), "size")
    assert login.idp.request(send(255)).root.get("ID")


def test_an_issuer_is_no_longer_than_an_entity_id(login, browser):
    for size, check in [(1024, "unknown-partner"), (1025, "issuer")]:
        xml = swap(login.sp.id, "x" * size)(login.sp.request())
        login.gateway.assert_refused(browser.get(f"{login.gateway.url}/saml/idp/sso", SAMLRequest=deflated(xml)), check)


@pytest.mark.parametrize("key", ["rsa", "ec"])
def test_2000_groups_are_admitted_signed_twice_and_encrypted(pairs, ours, key):
    login = pairs[key].begin()
    hidden = encrypt(login.assertion(edit=lambda xml: listing("xs")(groups(2000)(xml))), ours)
    # Apache Santuario ends each line of base64 like this.
    wrapped = re.sub("[A-Za-z0-9+/]{76}", "\\g<0>&#13;\n", hidden)
    assert login.admitted(login.response(wrapped, signed=True)).attributes[GIVEN_NAME] == ["Pat"]


@pytest.mark.parametrize(
    "form",
    [
        str,
        listing("#default samlp saml ds xs xsi"),
        swap(TRANSFORM, ""),
        lambda xml: xml.replace(xmlsec.EXCLUSIVE, INCLUSIVE),
        lambda xml: xml.replace(xmlsec.EXCLUSIVE, f"{xmlsec.EXCLUSIVE}WithComments"),
        lambda xml: xml.replace(xmlsec.EXCLUSIVE, "http://www.w3.org/2006/12/xml-c14n11"),
    ],
    ids=["exclusive", "prefixes", "implied", "inclusive", "comments", "1.1"],
)
def test_a_large_response_is_admitted_in_every_canonical_form(login, form):
    def edit(xml):
        # As the Response declares it, so that the inclusive form is the same inside it.
        declared = swap("<saml:Assertion ", f'<saml:Assertion xmlns:samlp="{NS["samlp"]}" ')(xml)
        return form(advising("<!-- note -->")(groups(2000)(declared)))

    assert login.admitted(login.response(login.assertion(edit=edit), signed=True)).name_id


def test_a_large_message_is_not_digested_for_a_stranger(login):
    def changed(key):
        return login.response(swap("Pat", "Pam")(login.assertion(key=key, edit=groups(200))))

    assert "does not match" in login.refused(changed(xmlsec.key("other")), "signature")
    assert "was changed after it was signed" in login.refused(changed(login.idp.key), "signature")


@pytest.mark.parametrize(
    ("cause", "edit"),
    [
        ("PrefixList", listing(numbered("p{} ", 65))),
        ("PrefixList", listing("p" * 513)),
        ("50000 namespaces", lambda xml: listing(numbered("p{} ", 10))(advising("<a/>" * 5000)(xml))),
        ("canonical form", advising(f'<a xmlns:p="urn:{"u" * 250}">{"<p:a/>" * 9000}</a>')),
        ("xml:base", swap("<saml:Assertion ", '<saml:Assertion xml:base="https://a.test/" ')),
    ],
    ids=["many prefixes", "long prefix", "lookups", "repeated namespace", "base"],
)
def test_a_signature_may_not_order_much_canonicalising(login, cause, edit):
    assert cause in login.refused(login.response(login.assertion(edit=edit)), "signature-shape")


def test_namespaces_in_scope_count_under_inclusive_canonicalisation(login):
    crowded = advising("<a" + numbered(' xmlns:p{}="urn:u"', 20) + f">{'<a/>' * 3000}</a>")
    xml = login.response(login.assertion(edit=lambda xml: swap(TRANSFORM, "")(crowded(xml))))
    assert "50000 namespaces" in login.refused(xml, "signature-shape")


@pytest.mark.parametrize("padding", ["<ds:KeyName/>" * 256, " " * (32 << 10)], ids=["elements", "bytes"])
def test_the_unsigned_part_of_a_signature_cannot_be_padded(login, padding):
    xml = swap("<ds:KeyInfo>", f"<ds:KeyInfo>{padding}")(login.response())
    assert "the Signature has more than" in login.refused(xml, "signature-shape")


def test_an_encrypted_assertion_shares_the_limits_of_its_response(login, ours):
    xml = login.response(encrypt(login.assertion(edit=advising("<a/>" * 6000)), ours))
    padded = swap("<samlp:Status>", f"<samlp:Extensions>{'<a/>' * 6000}</samlp:Extensions><samlp:Status>")(xml)
    login.refused(padded, "decryption")
    assert login.admitted(xml).name_id


def test_an_oaep_label_is_limited(login, ours):
    assert "OAEPparams" in login.refused(
        login.response(encrypt(login.assertion(), ours, label=b"x" * 1025)), "structure"
    )
    assert login.admitted(login.response(encrypt(login.assertion(), ours, label=b"x" * 1024))).name_id


def test_encrypted_attributes_are_limited_to_64(login, ours):
    def response(count):
        def edit(xml):
            plain = part(xml, "saml:Attribute")
            hidden = (encrypt(plain, ours, container="EncryptedAttribute") for _ in range(count))
            return swap(plain, "".join(hidden))(xml)

        return login.response(login.assertion(edit=edit))

    assert "EncryptedAttributes" in login.refused(response(65), "structure")
    assert login.admitted(response(64)).name_id
