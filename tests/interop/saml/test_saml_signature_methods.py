"""Which keys count under each signature method.

A message signed with RSA-SHA256 throughout is verified with keys kept parsed, any other through the
library's key manager. The second verifier is off, so that it cannot refuse in their place.
"""

import base64
import copy
import ssl
import subprocess
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives import serialization
from harness import xmlsec
from harness.http import Stub
from harness.saml import NS, key_descriptor
from harness.saml_pair import Pair, part, shared_gateway, swap, without
from harness.xmlsec import ECDSA_SHA256, RSA_SHA256

METHODS = {
    "rsa-sha256": RSA_SHA256,
    "rsa-sha512": "http://www.w3.org/2001/04/xmldsig-more#rsa-sha512",
    "ecdsa": ECDSA_SHA256,
}
every_method = pytest.mark.parametrize("method", METHODS)
rsa_methods = pytest.mark.parametrize("method", ["rsa-sha256", "rsa-sha512"])
named_or_not = pytest.mark.parametrize("edit", [str, without("ds:KeyInfo")], ids=["named", "unnamed"])


def using(method, key):
    key = copy.copy(key)
    key.algorithm = METHODS[method]
    return key


def signer(name, method):
    return using(method, xmlsec.key(name, "ec") if method == "ecdsa" else xmlsec.key(name))


def listed(name, use="signing"):
    """The EC key and then the RSA key of this name, for metadata."""
    return "".join(key_descriptor(signer(name, method), use) for method in ("ecdsa", "rsa-sha256"))


def pss_twins(folder):
    """One RSA key under two certificates, as rsaEncryption and as id-RSASSA-PSS. Both sign with PKCS#1 v1.5."""

    def certify(*options):
        command = ["openssl", "req", "-x509", "-subj", "/CN=twin", "-outform", "DER", *options]
        return base64.b64encode(subprocess.run(command, capture_output=True, check=True).stdout).decode()

    plain, file = copy.copy(xmlsec.key("idp")), folder / "key.pem"
    restricted = certify("-newkey", "rsa-pss", "-pkeyopt", "rsa_keygen_bits:2048", "-nodes", "-keyout", file)
    # Loading the key drops its restriction to PSS.
    plain.private = serialization.load_pem_private_key(file.read_bytes(), None)
    form = serialization.Encoding.PEM, serialization.PrivateFormat.TraditionalOpenSSL, serialization.NoEncryption()
    file.write_bytes(plain.private.private_bytes(*form))
    plain.key_file, plain.cert_file, plain.certificate = file, folder / "cert.pem", certify("-key", file)
    plain.cert_file.write_text(ssl.DER_cert_to_PEM_cert(base64.b64decode(plain.certificate)))
    pss = copy.copy(plain)
    pss.certificate = restricted
    return plain, pss


@pytest.fixture(scope="module")
def pairs(tmp_path_factory, key_rings):
    home = tmp_path_factory.mktemp("methods")
    with shared_gateway(home, key_rings(0, "internet"), second_verifier=False) as gateway:

        def pair(name, first, further=""):
            made = Pair(gateway, name, first)
            made.idp.install(gateway, inner=further)
            return made

        curve, rsa = signer("idp", "ecdsa"), signer("idp", "rsa-sha256")
        twin, pss = pss_twins(tmp_path_factory.mktemp("pss"))
        made = SimpleNamespace(
            curve=pair("curve", curve),
            both=pair("both", curve, key_descriptor(rsa)),
            many=pair("many", curve, key_descriptor(rsa) + listed("last")),
            encrypting=pair("encrypting", curve, key_descriptor(rsa) + listed("last", "encryption")),
            small=pair("small", xmlsec.key("small", "1024")),
            twin=pair("twin", twin),
            pss=pair("pss", pss),
        )
        gateway.start()
        yield made


def signed(login, key, edit=str):
    return login.response(login.assertion(key=key, edit=edit))


def with_key_value(login, key):
    if key.algorithm != ECDSA_SHA256:
        return signed(login, key, swap("<ds:X509Data/>", "<ds:KeyValue/>"))
    # xmlsec1 1.2 cannot write the value of an EC key.
    point = key.private.public_key().public_bytes(
        serialization.Encoding.X962, serialization.PublicFormat.UncompressedPoint
    )
    value = (
        '<ds:KeyValue><ECKeyValue xmlns="http://www.w3.org/2009/xmldsig11#">'
        f'<NamedCurve URI="urn:oid:1.2.840.10045.3.1.7"/><PublicKey>{base64.b64encode(point).decode()}</PublicKey>'
        "</ECKeyValue></ds:KeyValue>"
    )
    xml = signed(login, key)
    return swap(part(xml, "ds:X509Data"), value)(xml)


def unnamed(login, key):
    return signed(login, key, without("ds:KeyInfo"))


@every_method
@pytest.mark.parametrize("message", [unnamed, signed, with_key_value], ids=["no key", "X509Data", "KeyValue"])
def test_a_stranger_is_refused_whatever_key_the_message_holds(pairs, method, message):
    login = pairs.both.begin()
    login.refused(message(login, signer("stranger", method)), "signature")
    assert login.admitted(message(login, signer("idp", method))).name_id


@every_method
def test_a_stranger_is_refused_under_the_certificate_of_the_partner(pairs, method):
    login, stranger, own = pairs.both.begin(), signer("stranger", method), signer("idp", method)
    xml = signed(login, stranger)
    named = f"<ds:X509Certificate>{own.certificate}</ds:X509Certificate>"
    login.refused(swap(part(xml, "ds:X509Certificate"), named)(xml), "signature")


@pytest.mark.parametrize("method", ["rsa-sha512", "ecdsa"])
def test_a_retrieval_method_is_not_followed(pairs, method, stopping, tmp_path):
    login, stub = pairs.both.begin(), stopping(Stub())
    stranger, file = signer("stranger", method), tmp_path / "stranger.der"
    file.write_bytes(base64.b64decode(stranger.certificate))
    pointers = "".join(
        f'<ds:RetrievalMethod Type="{NS["ds"]}rawX509Certificate" URI="{uri}"/>'
        for uri in (f"{stub.url}/key", file.as_uri(), file)
    )
    bad, good = (signed(login, key) for key in (stranger, signer("idp", method)))
    login.refused(swap(part(bad, "ds:X509Data"), pointers)(bad), "signature")
    assert login.admitted(swap(part(good, "ds:X509Data"), pointers)(good)).name_id
    assert stub.calls == []


@every_method
@named_or_not
def test_the_last_of_several_keys_verifies_unless_it_is_for_encryption(pairs, method, edit):
    login, last = pairs.encrypting.begin(), signer("last", method)
    login.refused(signed(login, last, edit), "signature")
    assert pairs.many.begin().finish(key=last, edit=edit).name_id


@rsa_methods
def test_a_small_rsa_key_is_refused(pairs, method):
    login = pairs.small.begin()
    assert "1024 bits" in login.refused(signed(login, using(method, login.idp.key)), "signature")


@rsa_methods
def test_an_rsa_signature_is_refused_for_a_partner_with_only_an_ec_key(pairs, method):
    login = pairs.curve.begin()
    login.refused(signed(login, signer("idp", method)), "signature")
    assert login.finish().name_id


@rsa_methods
def test_a_key_certified_for_pss_does_not_verify_pkcs1(pairs, method):
    login, key = pairs.pss.begin(), using(method, pairs.twin.idp.key)
    login.refused(unnamed(login, key), "signature")
    assert pairs.twin.begin().finish(key=key, edit=without("ds:KeyInfo")).name_id


@pytest.mark.parametrize(("outer", "inner"), [("rsa-sha256", "ecdsa"), ("ecdsa", "rsa-sha256")])
def test_with_two_methods_in_one_message_both_signatures_must_hold(pairs, outer, inner):
    login = pairs.both.begin()

    def mixed(response_by, assertion_by):
        xml = login.response(login.assertion(key=signer(assertion_by, inner)), ID="_whole")
        template = xmlsec.signature_template("_whole", METHODS[outer])
        return xmlsec.sign(swap("<samlp:Status>", f"{template}<samlp:Status>")(xml), signer(response_by, outer))

    login.refused(mixed("stranger", "idp"), "signature")
    login.refused(mixed("idp", "stranger"), "signature")
    assert login.admitted(mixed("idp", "idp")).name_id
