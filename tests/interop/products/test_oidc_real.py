"""Authlib as our client and Node's oidc-provider as our provider."""

import json
import secrets

import pytest
import requests
from authlib.integrations.requests_client import OAuth2Session, OAuthError
from authlib.oauth2.rfc7523 import PrivateKeyJWT
from authlib.oidc.core import CodeIDToken
from authlib.oidc.discovery import OpenIDProviderMetadata
from harness import xmlsec
from harness.browser import departure, select
from harness.node_provider import NodeProvider
from harness.oidc import Client, jwk
from harness.saml import MAIL, Sp
from joserfc import jwt
from joserfc.jwk import KeySet


@pytest.fixture(autouse=True)
def http_on_loopback(monkeypatch):
    monkeypatch.setenv("AUTHLIB_INSECURE_TRANSPORT", "1")


def discover(gateway):
    return requests.get(f"{gateway.url}/.well-known/openid-configuration", timeout=30).json()


def test_authlib_finds_our_discovery_document_valid(gateway):
    document = discover(gateway.start())
    OpenIDProviderMetadata(document).validate()
    assert document["issuer"] == gateway.url


@pytest.mark.parametrize("method", ["client_secret_basic", "client_secret_post", "private_key_jwt", "none"])
def test_authlib_signs_in_refreshes_and_revokes(gateway, browser, method):
    key = xmlsec.key("client")
    if method == "private_key_jwt":
        keys = gateway.write("keys.json", json.dumps({"keys": [jwk(key, "k")]}))
        wiki, secret = Client(gateway, secret=None, jwks=keys), key.key_file.read_text()
    else:
        secret = None if method == "none" else "s3cret"
        wiki = Client(gateway, secret=secret)
    gateway.circle("all", ["local"], [wiki.id])
    gateway.add_user()
    found, nonce, verifier = discover(gateway.start()), secrets.token_hex(8), secrets.token_urlsafe(40)
    session = OAuth2Session(
        wiki.id,
        secret,
        token_endpoint_auth_method=method,
        revocation_endpoint_auth_method=method,
        scope="openid email offline_access",
        redirect_uri=wiki.redirect_uri,
        code_challenge_method="S256",
    )
    session.register_client_auth_method(PrivateKeyJWT(found["token_endpoint"]))

    url, state = session.create_authorization_url(found["authorization_endpoint"], nonce=nonce, code_verifier=verifier)
    back = departure(browser.sign_in(browser.get(url)), wiki.redirect_uri).url
    tokens = session.fetch_token(
        found["token_endpoint"], authorization_response=back, state=state, code_verifier=verifier
    )
    token = jwt.decode(tokens["id_token"], KeySet.import_key_set(requests.get(found["jwks_uri"], timeout=30).json()))
    expected = {"iss": {"values": [gateway.url]}, "aud": {"values": [wiki.id]}}
    context = {"nonce": nonce, "client_id": wiki.id, "access_token": tokens["access_token"], "max_age": 600}
    CodeIDToken(token.claims, token.header, expected, context).validate(leeway=60)

    renewed = session.refresh_token(found["token_endpoint"])
    person = session.get(found["userinfo_endpoint"]).json()
    assert (person["sub"], person["email"]) == (token.claims["sub"], "alice@example.org")
    assert session.revoke_token(found["revocation_endpoint"], renewed["refresh_token"]).status_code == 200
    with pytest.raises(OAuthError, match="invalid_grant"):
        session.refresh_token(found["token_endpoint"])


@pytest.mark.parametrize("method", ["client_secret_basic", "client_secret_post", "private_key_jwt"])
def test_oidc_provider_signs_in_for_both_kinds_of_service(gateway, browser, stopping, tmp_path, method):
    node = stopping(NodeProvider(tmp_path / "node", gateway, method))
    wiki, portal = Client(gateway), Sp().install(gateway)
    gateway.circle("all", [node.id], [wiki.id, portal.id])
    gateway.start()

    assert wiki.answer(wiki.login(browser, prompt="none"))["error"] == "login_required"
    assert wiki.answer(browser.sign_in(wiki.login(browser), "pat", "wrong"))["error"] == "access_denied"
    # This provider gives the address by UserInfo only.
    claims = wiki.claims(browser.sign_in(wiki.login(browser), "pat"))
    assert (claims["email"], claims["email_verified"]) == ("pat@example.org", True)
    assert portal.response(portal.login(browser, gateway.url)).attributes[MAIL] == ["pat@example.org"]

    forced = portal.login(browser, gateway.url, ForceAuthn="true")
    assert forced.url.startswith(node.url) and select(forced, "//input[@type='password']")
    assert portal.response(browser.sign_in(forced, "pat")).status == ["Success"]
