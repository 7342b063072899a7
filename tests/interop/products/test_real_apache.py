"""Shibboleth SP and mod_auth_openidc, as Debian ships them, sign in and out through the gateway."""

import base64
import re
from urllib.parse import parse_qs

import pytest
from harness.apache import AuthOpenidc, Shibboleth
from harness.logout import OidcService, cookies_of, is_signed_in, outcome, sign_out, walk


@pytest.fixture
def wiki(gateway, stopping):
    """Another service in the same session."""
    gateway.add_user()
    wiki = stopping(OidcService(gateway, "wiki", "backchannel"))
    gateway.circle("all", ["local"], [wiki.id])
    gateway.start()
    return wiki


def sign_in(gateway, browser, apache, wiki):
    gateway.circle("all", ["local"], [wiki.id, apache.id])
    gateway.reload()
    variables = apache.variables(browser.sign_in(apache.visit(browser)))
    wiki.join(browser)
    cookies = cookies_of(browser)
    assert apache.admits(cookies)
    return variables, cookies


@pytest.mark.parametrize("start", ["shibboleth", "gateway", "soap"])
def test_shibboleth_signs_in_encrypted_and_signs_out(gateway, browser, stopping, wiki, start):
    shibboleth = stopping(Shibboleth())
    shibboleth.connect(gateway)
    if start == "soap":
        path = gateway.home / "metadata" / "shibboleth.xml"
        path.write_text(re.sub(r"<md:SingleLogoutService [^>]*bindings:HTTP-[^>]*>", "", path.read_text()))
    variables, cookies = sign_in(gateway, browser, shibboleth, wiki)

    assert variables["mail"] == "alice@example.org"
    assert variables["REMOTE_USER"].startswith(f"{gateway.url}/saml/idp/metadata!{shibboleth.id}!")
    (posted,) = [page.request.body for page in browser.trail if page.url.endswith("/SAML2/POST")]
    response = base64.b64decode(parse_qs(posted)["SAMLResponse"][0])
    assert b"EncryptedAssertion" in response and b"alice" not in response

    if start == "shibboleth":
        page = walk(browser, browser.get(f"{shibboleth.url}/Shibboleth.sso/Logout?return={shibboleth.url}/goodbye"))
        assert (page.url, page.text) == (f"{shibboleth.url}/goodbye", "Goodbye")
    else:
        assert outcome(sign_out(browser, gateway)) == {"reached": {shibboleth.id, wiki.id}}
    assert wiki.was_told()
    assert not shibboleth.admits(cookies) and not is_signed_in(wiki.client, cookies)


@pytest.mark.parametrize("channel", ["backchannel", "frontchannel"])
@pytest.mark.parametrize("start", ["apache", "gateway"])
def test_mod_auth_openidc_signs_in_and_out(gateway, browser, stopping, wiki, start, channel):
    apache = stopping(AuthOpenidc())
    apache.connect(gateway, channel)
    variables, cookies = sign_in(gateway, browser, apache, wiki)
    assert (variables["OIDC_CLAIM_email"], variables["OIDC_CLAIM_given_name"]) == ("alice@example.org", "Alice")

    if start == "apache":
        page = walk(browser, browser.get(apache.callback, logout=f"{apache.url}/goodbye"))
        assert (page.url, page.text) == (f"{apache.url}/goodbye", "Goodbye")
    else:
        assert outcome(sign_out(browser, gateway)) == {"reached": {apache.id, wiki.id}}
    assert wiki.was_told()
    assert not apache.admits(cookies) and not is_signed_in(wiki.client, cookies)
