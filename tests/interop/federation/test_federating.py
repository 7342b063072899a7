"""Two gateways that know each other only by one address and one certificate."""

import time

import jwt
import pytest
import requests
from harness import xmlsec
from harness.browser import Browser
from harness.feeds import Portal, idp
from harness.oidc import Client, verified_claims
from harness.process import eventually
from harness.saml import MAIL, own_metadata, signing_certificate


def subscribe(gateway, partner, kind="url"):
    gateway.write("partner.pem", partner.command("keys", "cert").stdout)
    address = f"{partner.url}/circles/shared" + ("/metadata" if kind == "url" else "")
    gateway.table("feed", "partner", name="partner", certs=["partner.pem"], refresh="1s", **{kind: address})


def provider_id(gateway):
    return f"{gateway.url}/saml/idp/metadata"


def federate(new_gateway, kind="url"):
    """People sign in at `home` for the services of `away`."""
    home, away = new_gateway(), new_gateway()
    portal, client = Portal(away), Client(away)
    home.add_user()
    home.circle("shared", ["local"], ["feed:partner"])
    only_home = {"providers": {"partner": {"entity_ids": [provider_id(home)]}}}
    away.circle("shared", ["feed:partner"], [portal.id, client.id], filter=only_home)
    subscribe(home, away, kind)
    subscribe(away, home, kind)
    home.start()
    away.start()
    eventually(portal.providers)
    eventually(lambda: kind == "mdq" or "feed loaded" in home.log())
    return home, away, portal, client


def key_ids(gateway):
    return {key["kid"] for key in requests.get(f"{gateway.url}/oidc/jwks", timeout=30).json()["keys"]}


@pytest.mark.parametrize("kind", ["url", "mdq"])
def test_two_gateways_federate_by_feed_alone(new_gateway, browser, kind):
    _, away, portal, client = federate(new_gateway, kind)
    response = portal.response(browser.sign_in(portal.login(browser, away.url)))
    assert response.attributes[MAIL] == ["alice@example.org"]
    assert client.claims(client.login(browser))["email"] == "alice@example.org"


@pytest.mark.parametrize("pins", ["kept", "renewed"])
def test_no_login_fails_while_both_rotate_their_keys(new_gateway, pins):
    home, away, portal, client = federate(new_gateway)
    browser = Browser()
    first_token = client.tokens(browser.sign_in(client.login(browser)))["id_token"]
    old_certificates, old_key_ids = (
        {gateway: signing_certificate(gateway.url) for gateway in (home, away)},
        key_ids(away),
    )

    old_pin = home.command("keys", "cert").stdout

    for gateway, partner in ((home, away), (away, home)):
        options = ["--new-feed-key"] if pins == "renewed" else []
        result = gateway.command("keys", "rotate", "--switch-after", "8s", "--retire-after", "5s", *options)
        assert result.returncode == 0, result.stderr
        if pins == "renewed":
            subscribe(partner, gateway)
    eventually(lambda: key_ids(away) > old_key_ids)
    # What a partner that looked only once, just after the announcement, holds.
    announced_ids = key_ids(away)
    announced = own_metadata(away.url).all("//ds:X509Certificate/text()")

    def is_retired():
        return all(old not in own_metadata(gateway.url).xml for gateway, old in old_certificates.items())

    signers, token_keys, deadline, finished = [], [], time.monotonic() + 60, False
    while not finished:
        assert time.monotonic() < deadline
        finished, browser = is_retired(), Browser()
        response = portal.response(browser.sign_in(portal.login(browser, away.url)))
        assert response.attributes[MAIL] == ["alice@example.org"]
        signers.append(next(known for known in announced if xmlsec.verifies(response.xml, known)))
        token = client.tokens(client.login(browser))["id_token"]
        assert verified_claims(away.url, token, client.id)["email"] == "alice@example.org"
        token_keys.append(jwt.get_unverified_header(token)["kid"])
        time.sleep(0.1)

    assert (home.command("keys", "cert").stdout == old_pin) == (pins == "kept")
    assert signers[-1] != old_certificates[away]
    assert set(token_keys) <= announced_ids and token_keys[-1] not in old_key_ids
    assert jwt.get_unverified_header(first_token)["kid"] not in key_ids(away)


def test_an_announced_key_does_not_sign_yet_and_blocks_another_rotation(gateway):
    old = signing_certificate(gateway.start().url)
    assert gateway.command("keys", "rotate").returncode == 0
    eventually(lambda: len(own_metadata(gateway.url).all("//md:KeyDescriptor[@use='signing']")) == 2)
    assert signing_certificate(gateway.url) == old
    assert "signs from" in gateway.command("keys", "list").stdout
    again = gateway.command("keys", "rotate")
    assert again.returncode == 1 and "already switches" in again.stderr


def test_a_removed_provider_does_not_come_back_through_the_partner(new_gateway):
    home, away, leaver = new_gateway(), new_gateway(), idp("leaver")
    at_home, abroad = Portal(home, "home"), Portal(away, "away")
    home.circle("shared", [leaver.install(home).id, "feed:partner"], [at_home.id])
    away.circle("shared", ["feed:partner"], [abroad.id])
    subscribe(home, away)
    subscribe(away, home)
    home.start()
    away.start()
    eventually(lambda: leaver.id in abroad.providers())
    # A newcomer shows when home holds a copy that away made after it learnt of the leaver.
    newcomer = idp("newcomer").install(away)
    away.circle("shared", [newcomer.id, "feed:partner"], [abroad.id])
    eventually(lambda: newcomer.id in at_home.providers())

    home.circle("shared", ["feed:partner"], [at_home.id])
    (home.home / "metadata/leaver.xml").unlink()
    eventually(lambda: leaver.id not in at_home.providers() | abroad.providers())
