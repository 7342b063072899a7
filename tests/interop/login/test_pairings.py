"""Each kind of service with each kind of provider, and one login for all."""

import pytest
from harness import xmlsec
from harness.oidc import Client, Provider
from harness.saml import MAIL, Idp, Sp, own_metadata, signing_certificate


@pytest.mark.parametrize("first", ["saml", "oidc"])
@pytest.mark.parametrize("kind", ["saml", "oidc", "local"])
def test_one_login_serves_both_protocols(gateway, browser, stopping, kind, first):
    idp, op, sp, client = Idp().install(gateway), stopping(Provider(gateway)), Sp().install(gateway), Client(gateway)
    provider, sign_in, address = {
        "saml": (idp.id, idp.answer, "pat@idp.test"),
        "oidc": (op.id, op.answer, "pat@op.test"),
        "local": ("local", lambda browser, page: browser.sign_in(page), "alice@example.org"),
    }[kind]
    gateway.circle("all", [provider], [sp.id, client.id])
    gateway.add_user()
    gateway.start()

    if first == "saml":
        response = sp.response(sign_in(browser, sp.login(browser, gateway.url, relay_state="a&b")))
        claims = client.claims(client.login(browser))
    else:
        claims = client.claims(sign_in(browser, client.login(browser)))
        response = sp.response(sp.login(browser, gateway.url, relay_state="a&b"))

    assert (claims["email"], response.attributes[MAIL], response.relay_state) == (address, [address], "a&b")
    assert xmlsec.verifies(response.xml, signing_certificate(gateway.url))
    assert not xmlsec.verifies(response.xml, idp.key.certificate)
    xmlsec.assert_valid(response.xml)


@pytest.mark.parametrize("face", ["idp", "sp"])
def test_our_metadata_fits_the_oasis_schemas(gateway, face):
    xmlsec.assert_valid(own_metadata(gateway.start().url, face).xml)
