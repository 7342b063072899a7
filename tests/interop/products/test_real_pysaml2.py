"""pysaml2 signs in and out through the gateway, as SP and as IdP."""

import shutil
from functools import partial, partialmethod

import lxml.html
import pytest
from harness import xmlsec
from harness.browser import departure
from harness.http import Stub
from harness.logout import OidcService, cookies_of, frames, go_on, is_signed_in, outcome, sign_out
from harness.saml import PASSWORD_CONTEXT, PERSISTENT, POST, REDIRECT, Message, own_metadata, signing_certificate
from saml2.client import Saml2Client
from saml2.config import IdPConfig, SPConfig
from saml2.metadata import entity_descriptor
from saml2.saml import NameID
from saml2.server import Server
from saml2.sigver import RSACrypto, SecurityContext, pre_encryption_part, verify_redirect_signature

URL = "https://pysaml2.test"
ID = f"{URL}/metadata"


@pytest.fixture
def wiki(gateway, stopping):
    return stopping(OidcService(gateway, "wiki", "backchannel"))


@pytest.fixture
def slo_address(browser, stopping):
    """pysaml2's logout address. The gateway checks that it is up, and the browser hands its messages to the test."""
    address = f"{stopping(Stub()).url}/pysaml2/slo"
    browser.stop_at = lambda url: url.startswith(address)
    return address


def configure(gateway, role, service, slo_address, encrypt):
    """Swaps metadata with the gateway."""
    key = xmlsec.key("pysaml2")
    files = {"key_file": str(key.key_file), "cert_file": str(key.cert_file)}
    service["endpoints"]["single_logout_service"] = [(slo_address, REDIRECT)]
    settings = {
        "entityid": ID,
        "xmlsec_binary": shutil.which("xmlsec1"),
        "metadata": {"inline": [own_metadata(gateway.start().url, "idp" if role == "sp" else "sp").xml]},
        "service": {role: service | {"signing_algorithm": xmlsec.RSA_SHA256, "digest_algorithm": xmlsec.SHA256}},
        **files,
        **({"encryption_keypairs": [files]} if encrypt else {"metadata_key_usage": "signing"}),
    }
    config = (SPConfig if role == "sp" else IdPConfig)().load(settings)
    gateway.write("metadata/pysaml2.xml", str(entity_descriptor(config)))
    return config


def carry(browser, entity, binding, message, address, response=False, relay_state="state"):
    """Has pysaml2 encode the message, and takes it there."""
    sign = binding == REDIRECT
    sent = entity.apply_binding(binding, str(message), address, relay_state, response, sign, xmlsec.RSA_SHA256)
    if binding == REDIRECT:
        return browser.get(dict(sent["headers"])["Location"])
    return browser.post(*fields_of(sent["data"]))


def fields_of(html):
    (form,) = lxml.html.fromstring(html).forms
    return form.action, dict(form.form_values())


def signed_fields(gateway, page):
    """The query that the browser brings to pysaml2's logout address, once pysaml2 has checked its signature."""
    assert "/pysaml2/slo?" in page.url, page.text
    fields = page.fields
    assert verify_redirect_signature(fields, RSACrypto(None), signing_certificate(gateway.url))
    return fields


def answer_logout(gateway, browser, entity, page, name_id, address):
    request = entity.parse_logout_request(signed_fields(gateway, page)["SAMLRequest"], REDIRECT).message
    assert request.name_id == name_id
    response = entity.create_logout_response(request, [REDIRECT], sign=False)
    return carry(browser, entity, REDIRECT, response, address, response=True)


def ask_logout(gateway, browser, entity, name_id, index, address):
    identifier, request = entity.create_logout_request(
        address, ID, name_id=name_id, session_indexes=[index], sign=False
    )
    fields = signed_fields(gateway, carry(browser, entity, REDIRECT, request, address))
    answer = entity.parse_logout_request_response(fields["SAMLResponse"], REDIRECT)
    assert answer.status_ok() and (answer.in_response_to, fields["RelayState"]) == (identifier, "state")


@pytest.mark.parametrize(
    ("binding", "encrypt", "start"), [(REDIRECT, False, "pysaml2"), (POST, True, "gateway")], ids=["plain", "encrypted"]
)
def test_pysaml2_as_sp_signs_in_and_out(gateway, browser, wiki, slo_address, binding, encrypt, start):
    service = {
        "endpoints": {"assertion_consumer_service": [(f"{URL}/acs", POST)]},
        "authn_requests_signed": True,
        "want_assertions_signed": True,
        "want_response_signed": False,
    }
    gateway.add_user()
    sp = Saml2Client(configure(gateway, "sp", service, slo_address, encrypt))
    gateway.circle("all", ["local"], [ID, wiki.id])
    gateway.reload()

    sso, slo = f"{gateway.url}/saml/idp/sso", f"{gateway.url}/saml/idp/slo"
    identifier, request = sp.create_authn_request(sso, sign=binding == POST)
    page = departure(browser.sign_in(carry(browser, sp, binding, request, sso)), f"{URL}/acs")
    assert bool(Message.carried(page, URL).all("saml:EncryptedAssertion")) == encrypt
    response = sp.parse_authn_request_response(page.fields["SAMLResponse"], POST, {identifier: "/"})
    assert (response.ava["mail"], response.ava["sn"]) == (["alice@example.org"], ["Arnaud"])
    wiki.join(browser)
    cookies = cookies_of(browser)

    if start == "pysaml2":
        ask_logout(gateway, browser, sp, response.name_id, response.session_info()["session_index"], slo)
    else:
        page = browser.submit(browser.get(f"{gateway.url}/logout"))
        (frame,) = frames(page)
        answer_logout(gateway, browser, sp, browser.get(frame), response.name_id, slo)
        assert outcome(go_on(browser, page)) == {"reached": {ID, wiki.id}}
    assert wiki.was_told() and not is_signed_in(wiki.client, cookies)


def idp_signs_in(gateway, browser, wiki, slo_address, encrypt):
    """Returns the IdP, the NameID and session index that it gave, and where the browser ends."""
    service = {"endpoints": {"single_sign_on_service": [(f"{URL}/sso", REDIRECT)]}}
    idp = Server(config=configure(gateway, "idp", service, slo_address, encrypt=False))
    gateway.table("entity", "idp", id=ID, require_encryption=encrypt)
    gateway.circle("all", [ID], [wiki.id])
    gateway.reload()

    fields = departure(wiki.client.login(browser), f"{URL}/sso").fields
    reply = idp.response_args(idp.parse_authn_request(fields["SAMLRequest"], REDIRECT).message)
    name_id = NameID(text="pat", format=PERSISTENT, name_qualifier=ID, sp_name_qualifier=reply["sp_entity_id"])
    response = idp.create_authn_response(
        {"givenName": ["Pat"], "sn": ["Doe"], "mail": ["pat@example.org"]},
        name_id=name_id,
        authn={"class_ref": PASSWORD_CONTEXT},
        sign_assertion=True,
        encrypt_assertion=encrypt,
        **reply,
    )
    page = carry(browser, idp, POST, response, reply["destination"], True, fields.get("RelayState", ""))
    return idp, name_id, Message(str(response)).all("//@SessionIndex"), page


@pytest.mark.parametrize(("encrypt", "start"), [(False, "pysaml2"), (True, "gateway")], ids=["plain", "encrypted"])
def test_pysaml2_as_idp_signs_in_and_out(gateway, browser, wiki, slo_address, monkeypatch, encrypt, start):
    # pysaml2 has no setting for its cipher, only these two arguments.
    aes = partial(pre_encryption_part, msg_enc="http://www.w3.org/2001/04/xmlenc#aes256-cbc")
    monkeypatch.setattr("saml2.entity.pre_encryption_part", aes)
    monkeypatch.setattr(
        SecurityContext, "encrypt_assertion", partialmethod(SecurityContext.encrypt_assertion, key_type="aes-256")
    )
    idp, name_id, indexes, page = idp_signs_in(gateway, browser, wiki, slo_address, encrypt)
    wiki.join(browser, page)
    assert (wiki.claims["email"], wiki.claims["family_name"]) == ("pat@example.org", "Doe")
    cookies, slo = cookies_of(browser), f"{gateway.url}/saml/sp/slo"

    if start == "pysaml2":
        ask_logout(gateway, browser, idp, name_id, indexes[0], slo)
    else:
        page = answer_logout(gateway, browser, idp, sign_out(browser, gateway), name_id, slo)
        assert outcome(page) == {"reached": {ID, wiki.id}}
    assert wiki.was_told() and wiki.client.userinfo(wiki.tokens["access_token"]).status_code == 401
    browser.session.cookies.update(cookies)
    departure(wiki.client.login(browser), f"{URL}/sso")


def test_the_triple_des_that_pysaml2_encrypts_with_is_refused_by_name(gateway, browser, wiki, slo_address):
    *_, page = idp_signs_in(gateway, browser, wiki, slo_address, encrypt=True)
    assert "tripledes-cbc" in gateway.assert_refused(page, "encryption-algorithm")
