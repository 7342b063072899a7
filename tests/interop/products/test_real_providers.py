"""SimpleSAMLphp and Node's oidc-provider sign people in and out as our providers."""

import base64
from urllib.parse import parse_qs

import pytest
from harness.browser import query, select
from harness.logout import OidcService, SamlService, cookies_of, is_signed_in, outcome, sign_out, walk
from harness.node_provider import NodeProvider
from harness.simplesamlphp import SimpleSamlPhp


@pytest.mark.parametrize("encrypt", [False, True], ids=["plain", "encrypted"])
@pytest.mark.parametrize("start", ["simplesamlphp", "gateway"])
def test_simplesamlphp_signs_in_and_out(gateway, browser, stopping, tmp_path, start, encrypt):
    wiki = stopping(OidcService(gateway, "wiki", "frontchannel"))
    idp = stopping(SimpleSamlPhp(tmp_path / "idp", gateway.start(), encrypt))
    gateway.table("entity", "idp", id=idp.id, require_encryption=encrypt)
    gateway.circle("all", [idp.id], [wiki.id])
    gateway.reload()

    wiki.join(browser, browser.sign_in(wiki.client.login(browser), "pat"))
    assert (wiki.claims["email"], wiki.claims["family_name"]) == ("pat@example.org", "Doe")
    (posted,) = [page.request.body for page in browser.trail if page.url.endswith("/saml/sp/acs")]
    assert (b"EncryptedAssertion" in base64.b64decode(parse_qs(posted)["SAMLResponse"][0])) == encrypt
    cookies = cookies_of(browser)

    if start == "gateway":
        assert outcome(sign_out(browser, gateway)) == {"reached": {idp.id, wiki.id}}
    else:
        goodbye = f"{idp.url}/logout.php"
        page = walk(browser, browser.get(f"{idp.url}/saml2/idp/SingleLogoutService.php", ReturnTo=goodbye))
        assert (page.status_code, page.url) == (200, goodbye)
    assert wiki.was_told() and not is_signed_in(wiki.client, cookies)
    assert select(wiki.client.login(browser), "//input[@type='password']")


@pytest.mark.parametrize("start", ["provider", "client"])
def test_oidc_provider_signs_out(gateway, browser, stopping, tmp_path, start):
    wiki, portal = (
        stopping(OidcService(gateway, "wiki", "backchannel")),
        stopping(SamlService(gateway, "portal", "soap")),
    )
    op = stopping(NodeProvider(tmp_path / "op", gateway))
    gateway.circle("all", [op.id], [wiki.id, portal.id])
    gateway.start()
    wiki.join(browser, browser.sign_in(wiki.client.login(browser), "pat"))
    portal.join(browser)
    cookies = cookies_of(browser)

    if start == "provider":
        assert op.confirm_sign_out(browser, op.ask_to_sign_out(browser)).text == "signed out"
    else:
        page = op.confirm_sign_out(browser, browser.get(wiki.logout_url()))
        assert page.url.startswith(wiki.goodbye) and query(page.url)["state"] == "a b&c"
    assert "backchannel.success" in op.log.read_text()
    assert wiki.was_told() and portal.was_told() and not is_signed_in(wiki.client, cookies)
    assert select(wiki.client.login(browser), "//input[@type='password']")
