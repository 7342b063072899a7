"""Which signatures count, with our verifier alone and with libxmlsec1 as a second one."""

import base64
from types import SimpleNamespace

import pytest
from harness import xmlsec
from harness.http import Stub
from harness.saml import MAIL, NS, key_descriptor
from harness.saml_pair import Pair, part, shared_gateway, swap, twice, without
from harness.xmlsec import ENVELOPED, EXCLUSIVE, RSA_SHA256, SHA256

DS, MORE = NS["ds"], "http://www.w3.org/2001/04/xmldsig-more#"
INCLUSIVE = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315"
FIRST_STEP, LAST_STEP = (f'<ds:Transform Algorithm="{step}"/>' for step in (ENVELOPED, EXCLUSIVE))
PARTS = {"assertion": (True, False), "response": (False, True), "both": (True, True)}


@pytest.fixture(scope="module", params=[False, True], ids=["one verifier", "two verifiers"])
def pairs(request, tmp_path_factory, key_rings):
    home = tmp_path_factory.mktemp("signatures")
    with shared_gateway(home, key_rings(0, "internet"), second_verifier=request.param) as gateway:
        made = SimpleNamespace(
            plain=Pair(gateway, "plain"),
            curve=Pair(gateway, "curve", xmlsec.key("curve", "ec")),
            small=Pair(gateway, "small", xmlsec.key("small", "1024")),
            old=Pair(gateway, "old").provider(allow_sha1=True),
            many=Pair(gateway, "many"),
            requiring={parts: Pair(gateway, parts).provider(require_signed=parts) for parts in PARTS},
        )
        further = [(xmlsec.key("curve", "ec"), "signing"), (xmlsec.key("other"), "signing")]
        further.append((xmlsec.key("stranger"), "encryption"))
        made.many.idp.install(gateway, inner="".join(key_descriptor(*one) for one in further))
        gateway.start()
        yield made


# What our own verifier refuses never reaches the second.
first_only = pytest.mark.parametrize("pairs", [False], indirect=True, ids=["one verifier"])


@pytest.fixture
def login(pairs):
    return pairs.plain.begin()


def signed(login, parts, **changes):
    assertion, response = PARTS[parts]
    return login.response(login.assertion(signed=assertion, **changes), signed=response)


@pytest.mark.parametrize("parts", PARTS)
@pytest.mark.parametrize("name", ["plain", "curve"])
def test_rsa_and_ecdsa_on_either_part_or_both_protect_the_content(pairs, name, parts):
    login = getattr(pairs, name).begin()
    xml = signed(login, parts)
    assert "changed after" in login.refused(swap("person-1", "person-2")(xml), "signature")
    assert login.admitted(xml).attributes[MAIL] == [f"pat@{name}.test"]


@first_only
@pytest.mark.parametrize("parts", PARTS)
@pytest.mark.parametrize("required", PARTS)
def test_require_signed_names_the_part_that_must_be_signed(pairs, required, parts):
    login = pairs.requiring[required].begin()
    if parts in (required, "both"):
        assert login.admitted(signed(login, parts)).name_id
    else:
        login.refused(signed(login, parts), "unsigned")


@first_only
def test_one_bad_signature_refuses_the_message_though_the_other_is_good(login):
    login.refused(login.response(login.assertion(key=xmlsec.key("stranger")), signed=True), "signature")
    login.refused(swap("<samlp:Status>", " <samlp:Status>")(signed(login, "both")), "signature")


@pytest.mark.parametrize("edit", [str, without("ds:KeyInfo")], ids=["named", "unnamed"])
@pytest.mark.parametrize("key", [("idp",), ("curve", "ec"), ("other",)], ids=lambda key: key[0])
def test_any_signing_key_of_the_metadata_verifies(pairs, key, edit):
    assert pairs.many.begin().finish(key=xmlsec.key(*key), edit=edit).name_id


@first_only
def test_a_key_listed_for_encryption_does_not_verify(pairs):
    login = pairs.many.begin()
    login.refused(signed(login, "assertion", key=xmlsec.key("stranger")), "signature")


@first_only
@pytest.mark.parametrize("offer", ["<ds:X509Data/>", "<ds:KeyValue/>"])
def test_a_key_inside_the_message_is_not_trusted(login, offer):
    xml = signed(login, "assertion", key=xmlsec.key("stranger"), edit=swap("<ds:X509Data/>", offer))
    login.refused(xml, "signature")


def test_a_key_that_the_message_points_to_is_not_fetched(login, stopping, tmp_path):
    stub, stranger, file = stopping(Stub()), xmlsec.key("stranger"), tmp_path / "stranger.der"
    file.write_bytes(base64.b64decode(stranger.certificate))

    def pointing(xml):
        places = (f"{stub.url}/key", file.as_uri(), file)
        methods = "".join(f'<ds:RetrievalMethod Type="{DS}rawX509Certificate" URI="{uri}"/>' for uri in places)
        return xml.replace(part(xml, "ds:X509Data"), methods)

    login.refused(pointing(signed(login, "assertion", key=stranger)), "signature")
    assert login.admitted(pointing(signed(login, "assertion"))).name_id
    assert stub.calls == []


@first_only
def test_a_small_rsa_key_is_refused_with_its_size(pairs):
    login = pairs.small.begin()
    assert "1024 bits" in login.refused(login.response(), "signature")


@pytest.mark.parametrize("edit", [swap(RSA_SHA256, f"{DS}rsa-sha1"), swap(SHA256, f"{DS}sha1")], ids=["rsa", "digest"])
def test_sha1_passes_only_for_the_partner_that_is_allowed_it(pairs, login, edit):
    assert "allow_sha1" in login.refused(signed(login, "assertion", edit=edit), "sha1")
    assert pairs.old.begin().finish(edit=edit).name_id


@pytest.mark.parametrize(
    "edit",
    [
        swap(RSA_SHA256, f"{MORE}rsa-sha384"),
        swap(RSA_SHA256, f"{MORE}rsa-sha512"),
        swap(SHA256, f"{MORE}sha384"),
        swap(SHA256, "http://www.w3.org/2001/04/xmlenc#sha512"),
        lambda xml: xml.replace(EXCLUSIVE, f"{EXCLUSIVE}WithComments"),
        swap(
            LAST_STEP, f'{LAST_STEP[:-2]}><InclusiveNamespaces xmlns="{EXCLUSIVE}" PrefixList="saml"/></ds:Transform>'
        ),
    ],
)
def test_other_sound_algorithms_pass(login, edit):
    assert login.finish(edit=edit).name_id


@pytest.mark.parametrize(
    "edit",
    [lambda xml: xml.replace(EXCLUSIVE, INCLUSIVE), swap(LAST_STEP, ""), swap('URI="#_whole"', 'URI=""')],
    ids=["inclusive", "enveloped only", "empty reference"],
)
def test_other_sound_forms_of_a_response_signature_pass(login, edit):
    xml = login.response(login.assertion(signed=False), ID="_whole")
    template = edit(xmlsec.signature_template("_whole"))
    assert login.admitted(xmlsec.sign(swap("<samlp:Status>", f"{template}<samlp:Status>")(xml), login.idp.key)).name_id


def empty_reference(xml):
    return xml.replace('URI="#_a"', 'URI=""')


XPATH = "http://www.w3.org/TR/1999/REC-xpath-19991116"
SKIP_NAME = f'<ds:Transform Algorithm="{XPATH}"><ds:XPath>not(ancestor::saml:NameID)</ds:XPath></ds:Transform>'
# The IdP's own key signs each of these, so that only the shape stands in the way.
SIGNED_SHAPES = {
    "two references": ("signature-shape", twice("ds:Reference")),
    "object": ("signature-shape", swap("</ds:Signature>", "<ds:Object/></ds:Signature>")),
    "qualified attribute": ("signature-shape", swap('URI="#_a"', 'URI="#_a" saml:Type="x"')),
    "whole document": ("signature-reference", empty_reference),
    "xpointer": ("signature-reference", swap('URI="#_a"', "URI=\"#xpointer(id('_a'))\"")),
    "xpath": ("signature-transforms", swap(LAST_STEP, SKIP_NAME + LAST_STEP)),
    "not enveloped": ("signature-transforms", swap(FIRST_STEP, "")),
    "three transforms": ("signature-transforms", swap(LAST_STEP, LAST_STEP * 2)),
    "no transforms": ("signature-shape", without("ds:Transforms")),
    "sha224 digest": ("signature-algorithm", swap(SHA256, f"{MORE}sha224")),
    "sha224 signature": ("signature-algorithm", swap(RSA_SHA256, f"{MORE}rsa-sha224")),
}
# No signer would write these, so they are made afterwards.
EDITED_SHAPES = {
    "hmac": ("signature-algorithm", swap(RSA_SHA256, f"{MORE}hmac-sha256")),
    "md5": ("signature-algorithm", swap(SHA256, f"{MORE}md5")),
    "unknown canonical form": ("signature-algorithm", swap(EXCLUSIVE, "urn:other")),
    "xslt": ("signature-transforms", swap(LAST_STEP, LAST_STEP.replace(EXCLUSIVE, XPATH.replace("xpath", "xslt")))),
    "reference to a file": ("signature-reference", swap('URI="#_a"', 'URI="fedgate.toml"')),
    "second address": ("signature-shape", swap('URI="#_a"', 'saml:URI="fedgate.toml" URI="#_a"')),
    "two signed infos": ("signature-shape", twice("ds:SignedInfo")),
    "two signatures on one element": ("structure", twice("ds:Signature")),
    "three signatures": ("signature-shape", lambda xml: twice("ds:Signature")(twice("ds:Signature")(xml))),
    "stranger in signed info": ("signature-shape", swap("</ds:SignedInfo>", "<Reference/></ds:SignedInfo>")),
    "stranger in reference": ("signature-shape", swap("<ds:DigestValue>", "<DigestValue/><ds:DigestValue>")),
    "stranger in transforms": ("signature-shape", swap(LAST_STEP, LAST_STEP.replace("ds:", ""))),
    "key info first": ("signature-shape", swap("<ds:SignedInfo>", "<ds:KeyInfo/><ds:SignedInfo>")),
    "two values": ("signature-shape", twice("ds:SignatureValue")),
    "no value": ("signature-shape", without("ds:SignatureValue")),
    "empty value": ("signature", lambda xml: xml.replace(part(xml, "ds:SignatureValue"), "<ds:SignatureValue/>")),
    "signature of another namespace": ("unsigned", swap(f'xmlns:ds="{DS}"', 'xmlns:ds="urn:other"')),
}


@first_only
@pytest.mark.parametrize("shape", [*SIGNED_SHAPES, *EDITED_SHAPES])
def test_only_the_plain_enveloped_shape_is_verified(login, shape):
    check, edit = (SIGNED_SHAPES | EDITED_SHAPES)[shape]
    assertion = login.assertion(id="_a", edit=edit) if shape in SIGNED_SHAPES else edit(login.assertion(id="_a"))
    login.refused(login.response(assertion), check)


def inside(outer, tag, inner):
    return swap(f"</{tag}>", f"{inner}</{tag}>")(outer)


def extended(response, inner):
    return swap("<samlp:Status>", f"<samlp:Extensions>{inner}</samlp:Extensions><samlp:Status>")(response)


def wrappings(login):
    """The eight shapes of Somorovsky and others ("On Breaking SAML"), and their relatives."""
    good = login.assertion(id="_a")
    signature, bare = part(good, "ds:Signature"), without("ds:Signature")(good)
    twin = swap("person-1", "admin")(bare)
    forged = swap('ID="_a"', 'ID="_forged"')(twin)
    whole, error = login.response(bare, signed=True), login.response("", signed=True, status="Responder")
    seal, wrap = part(whole, "ds:Signature"), login.response

    def sealed(element, mark):
        return swap("</saml:Issuer>", f"</saml:Issuer>{mark}")(element)

    def holding(mark, content):
        return inside(mark, "ds:Signature", f"<ds:Object>{content}</ds:Object>")

    error_id = error.split(' ID="')[1].split('"')[0]
    error_seal, bare_error = part(error, "ds:Signature"), without("ds:Signature")(error)
    return {
        "response in its signature": sealed(wrap(forged), holding(seal, without("ds:Signature")(whole))),
        "response beside its signature": sealed(wrap(forged), without("ds:Signature")(whole) + seal),
        "forgery first": wrap(forged + good),
        "forgery last": wrap(good + forged),
        "forgery with the same id": wrap(twin + good),
        "original in the forgery": wrap(inside(forged, "saml:Assertion", good)),
        "signature on the forgery": wrap(sealed(forged, signature) + bare),
        "original in the signature": wrap(sealed(forged, inside(signature, "ds:Signature", bare))),
        "original in extensions": extended(wrap(twin), good),
        "original in an object": wrap(sealed(twin, holding(signature, bare))),
        "original in advice": wrap(inside(forged, "saml:Assertion", f"<saml:Advice>{good}</saml:Advice>")),
        "forgery in the response's key info": inside(whole, "ds:KeyInfo", forged),
        "original alone in extensions": extended(wrap(""), good),
        "signed error in extensions": extended(wrap(forged), error),
        "error's signature on the response": sealed(extended(wrap(forged), bare_error), error_seal),
        "error's signature and id": sealed(extended(wrap(forged, ID=error_id), bare_error), error_seal),
        "error's signature and id on the assertion": extended(
            wrap(sealed(forged.replace("_forged", error_id), error_seal)), bare_error
        ),
        "forgery in the error's key info": inside(error, "ds:KeyInfo", forged).replace(":Responder", ":Success"),
        "assertion's signature on the response": sealed(wrap(bare), signature),
        "one id on two elements": wrap(good, ID="_a"),
    }


WRAPPING_CHECKS = {
    "signed error in extensions": "unsigned",
    "error's signature on the response": "signature-reference",
    "error's signature and id": "signature",
    "error's signature and id on the assertion": "signature",
    "assertion's signature on the response": "signature-reference",
    "one id on two elements": "signature",
}


@first_only
def test_signature_wrapping_is_refused(login, subtests):
    for shape, xml in wrappings(login).items():
        with subtests.test(shape):
            login.refused(xml, WRAPPING_CHECKS.get(shape, "one-assertion"))
    assert login.finish().name_id


@pytest.mark.parametrize("cut", ["admin<!---->.evil", "<!--x-->admin<!--y-->.evil", "admin<![CDATA[.evil]]>"])
def test_a_comment_inside_a_name_does_not_shorten_it(pairs, login, cut):
    admin, whole = (pairs.plain.begin().finish(name_id=name).name_id for name in ("admin", "admin.evil"))
    xml = signed(login, "assertion", name_id="admin.evil", attributes={MAIL: ["admin.evil@plain.test"]})
    answer = login.admitted(xml.replace("admin.evil", cut))
    assert answer.name_id == whole != admin
    assert answer.attributes[MAIL] == ["admin.evil@plain.test"]


@first_only
def test_a_processing_instruction_inside_a_name_breaks_the_signature(login):
    xml = signed(login, "assertion", name_id="admin.evil")
    login.refused(swap("admin.evil", "admin<?x .evil?>")(xml), "signature")


@first_only
def test_a_digest_hidden_in_a_comment_does_not_count(login):
    good = login.assertion(id="_a")
    forged = login.assertion(id="_a", name_id="admin", key=xmlsec.key("stranger"))
    digest = part(forged, "ds:DigestValue").removeprefix("<ds:DigestValue>").removesuffix("</ds:DigestValue>")
    signature = swap("<ds:DigestValue>", f"<ds:DigestValue><!--{digest}-->")(part(good, "ds:Signature"))
    login.refused(login.response(forged.replace(part(forged, "ds:Signature"), signature)), "signature")


def test_awkward_characters_verify_and_arrive_unchanged(login):
    name = 'Zoë <&> "d\'Arc" 漢字 😀'
    assert login.finish(attributes={"urn:oid:2.5.4.4": [name]}).attributes["urn:oid:2.5.4.4"] == [name]
