"""The token endpoint: codes, client authentication, UserInfo and CORS."""

import base64
import json
import secrets
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jwt
import pytest
import requests
from harness import xmlsec
from harness.oauth import OFFLINE, assert_error, granted, lasting_gateway, new_code, new_tokens, refresh
from harness.oidc import Client, Provider, challenge_of, given, jwk, verified_claims

ASSERTION = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
MACHINE = {"grant_types": ["client_credentials"], "scopes": ["read", "write"]}


@pytest.fixture(scope="module")
def site(tmp_path_factory, key_rings):
    with lasting_gateway(tmp_path_factory.mktemp("token"), key_rings(0, "internet")) as gateway:
        op = Provider(gateway)
        keys = gateway.write("keys.json", json.dumps({"keys": [jwk(xmlsec.key("client", "ec"), "k")]}))
        clients = {
            "wiki": Client(gateway),
            "blog": Client(gateway, "blog", signing_algorithm="ES256"),
            "spa": Client(gateway, "spa", None, allowed_origins=["https://scripts.test"]),
            "job": Client(gateway, "job", "a+b%41:c d", **MACHINE),
            "keyed": Client(gateway, "keyed", None, jwks=keys, **MACHINE),
            "fetched": Client(gateway, "fetched", None, jwks_uri=f"{op.url}/jwks", **MACHINE),
        }
        gateway.circle("all", [op.id], list(clients))
        yield SimpleNamespace(gateway=gateway.start(), op=op, **clients)
        op.stop()


def ask(site, auth=None, headers=None, **form):
    form = given({"grant_type": "client_credentials"} | form)
    return requests.post(f"{site.gateway.url}/oidc/token", data=form, auth=auth, headers=headers, timeout=30)


def test_tokens_are_neither_cached_nor_logged(site):
    code = new_code(site.wiki, site.op)
    response = site.wiki.redeem(code)
    tokens = granted(response)
    assert "no-store" in response.headers["Cache-Control"]
    assert (tokens["token_type"], tokens["expires_in"], "refresh_token" in tokens) == ("Bearer", 600, False)
    site.wiki.redeem(code)
    log = site.gateway.log()
    assert not [text for text in (code, tokens["access_token"], tokens["id_token"], "s3cret") if text in log]


@pytest.mark.parametrize(("name", "algorithm"), [("wiki", "RS256"), ("blog", "ES256")])
def test_the_id_token_is_signed_as_the_client_is_set_up(site, name, algorithm):
    token = new_tokens(getattr(site, name), site.op)["id_token"]
    assert jwt.get_unverified_header(token)["alg"] == algorithm
    assert verified_claims(site.gateway.url, token, name)["email"] == "pat@op.test"


def test_a_second_use_of_a_code_fails_and_revokes_the_first(site):
    code = new_code(site.wiki, site.op, scope=OFFLINE)
    tokens = granted(site.wiki.redeem(code))
    assert_error(site.gateway, site.wiki.redeem(code), "invalid_grant", "replay")
    assert_error(site.gateway, site.wiki.userinfo(tokens["access_token"]), "invalid_token", "access-token")
    assert_error(site.gateway, refresh(site.wiki, tokens), "invalid_grant", "refresh-token")


def test_of_simultaneous_uses_of_a_code_one_succeeds(site):
    with ThreadPoolExecutor(8) as pool:
        answers = pool.map(site.wiki.redeem, [new_code(site.wiki, site.op)] * 8)
    assert sorted(answer.status_code for answer in answers) == [200] + [400] * 7


def test_a_code_is_bound_to_its_client(site):
    code, wiki = new_code(site.wiki, site.op), site.wiki
    response = site.blog.redeem(code, redirect_uri=wiki.redirect_uri, code_verifier=wiki.verifier)
    assert_error(site.gateway, response, "invalid_grant", "client-binding")
    assert "id_token" in granted(wiki.redeem(code))


@pytest.mark.parametrize("name", ["wiki", "spa"])
@pytest.mark.parametrize(
    ("changes", "check"),
    [
        ({"redirect_uri": "https://blog.test/callback"}, "redirect-uri"),
        ({"redirect_uri": None}, "redirect-uri"),
        ({"code_verifier": "v" * 43}, "pkce"),
        ({"code_verifier": None}, "pkce"),
    ],
)
def test_a_code_is_bound_to_redirect_uri_and_verifier_and_gets_one_try(site, name, changes, check):
    client = getattr(site, name)
    code = new_code(client, site.op)
    assert_error(site.gateway, client.redeem(code, **changes), "invalid_grant", check)
    assert_error(site.gateway, client.redeem(code), "invalid_grant", "replay")


def test_a_verifier_without_a_challenge_is_a_downgrade(site):
    code = new_code(site.wiki, site.op, code_challenge=None, code_challenge_method=None)
    assert_error(site.gateway, site.wiki.redeem(code), "invalid_grant", "pkce")


def test_a_guessable_verifier_is_refused_even_if_it_matches(site):
    code = new_code(site.spa, site.op, code_challenge=challenge_of("v" * 42))
    assert_error(site.gateway, site.spa.redeem(code, code_verifier="v" * 42), "invalid_grant", "pkce")


def test_no_kind_of_token_stands_in_for_another(site):
    wiki = site.wiki
    tokens = new_tokens(wiki, site.op, scope=OFFLINE) | {"code": new_code(wiki, site.op)}
    uses = {
        "code": (wiki.redeem, "invalid_grant"),
        "access_token": (wiki.userinfo, "invalid_token"),
        "refresh_token": (lambda token: refresh(wiki, {"refresh_token": token}), "invalid_grant"),
    }
    for wanted, (use, error) in uses.items():
        for other in {"id_token", *uses} - {wanted}:
            assert_error(site.gateway, use(tokens[other]), error, wanted.replace("_", "-"))


@pytest.mark.parametrize(
    ("form", "error", "check"),
    [
        ({}, "invalid_request", "parameters"),
        ({"grant_type": "authorization_code"}, "invalid_request", "parameters"),
        ({"grant_type": "refresh_token"}, "invalid_request", "parameters"),
        ({"grant_type": ["authorization_code"] * 2, "code": "c"}, "invalid_request", "parameters"),
        ({"grant_type": "password"}, "unsupported_grant_type", "grant-type"),
        ({"grant_type": "client_credentials"}, "unauthorized_client", "grant-type"),
    ],
)
def test_a_faulty_token_request_gets_its_oauth_code(site, form, error, check):
    assert_error(site.gateway, site.wiki.call("token", **form), error, check)


def test_a_secret_with_reserved_characters_works_by_basic_and_by_post(site):
    job = site.job
    assert "access_token" in granted(job.call("token", grant_type="client_credentials"))
    assert "access_token" in granted(ask(site, client_id=job.id, client_secret=job.secret))
    assert "access_token" in granted(ask(site, auth=(job.id, job.secret)))


@pytest.mark.parametrize(
    ("credentials", "check"),
    [
        ({"auth": ("wiki", "wrong")}, "client-authentication"),
        ({"auth": ("wiki", "")}, "client-authentication"),
        ({"auth": ("keyed", "")}, "client-authentication"),
        ({"auth": ("spa", "anything")}, "client-authentication"),
        ({"auth": ("wiki", "s3cret"), "client_id": "job"}, "client-authentication"),
        ({"auth": ("nobody", "s3cret")}, "unknown-partner"),
        ({"headers": {"Authorization": "Basic !"}}, "client-authentication"),
        ({"client_id": "job", "client_secret": "wrong"}, "client-authentication"),
        ({"client_id": "job"}, "client-authentication"),
        ({"client_id": "keyed"}, "client-authentication"),
        ({}, "parameters"),
    ],
)
def test_a_client_must_prove_itself(site, credentials, check):
    assert_error(site.gateway, ask(site, **credentials), "invalid_client", check)


def test_two_ways_to_authenticate_at_once_are_refused(site):
    response = ask(site, auth=("wiki", "s3cret"), client_secret="s3cret")
    assert_error(site.gateway, response, "invalid_request", "client-authentication")


def test_credentials_in_the_address_do_not_count(site):
    query = {"client_id": "job", "client_secret": site.job.secret}
    form = {"grant_type": "client_credentials"}
    response = requests.post(f"{site.gateway.url}/oidc/token", params=query, data=form, timeout=30)
    assert_error(site.gateway, response, "invalid_client", "parameters")


def test_client_credentials_give_registered_scopes_and_no_person(site):
    def call(**form):
        return site.job.call("token", grant_type="client_credentials", **form)

    tokens = granted(call())
    assert tokens.keys() == {"access_token", "token_type", "expires_in", "scope"}
    assert (tokens["scope"], granted(call(scope="read"))["scope"]) == ("read write", "read")
    assert_error(site.gateway, call(scope="read openid"), "invalid_scope", "scope")
    assert_error(site.gateway, site.job.userinfo(tokens["access_token"]), "insufficient_scope", "scope")


def assertion(site, name="keyed", key=None, algorithm="ES256", kid="k", lifetime=60, **changes):
    claims = {"iss": name, "sub": name, "aud": site.gateway.url, "jti": secrets.token_hex(8)}
    claims |= {"exp": lifetime and int(time.time()) + lifetime} | changes
    key = None if algorithm == "none" else key or xmlsec.key("client", "ec").private
    token = jwt.encode(given(claims), key, algorithm, {"kid": kid})
    return {"client_assertion_type": ASSERTION, "client_assertion": token}


def test_a_signed_assertion_authenticates_once(site):
    form = assertion(site, aud=f"{site.gateway.url}/oidc/token")
    assert "access_token" in granted(ask(site, **form))
    assert_error(site.gateway, ask(site, **form), "invalid_client", "replay")


def test_a_clients_keys_may_come_from_its_address(site):
    form = assertion(site, "fetched", site.op.key.private, "RS256", site.op.key_id)
    assert "access_token" in granted(ask(site, **form))


@pytest.mark.parametrize(
    ("changes", "check"),
    [
        ({"key": xmlsec.key("stranger", "ec").private}, "signature"),
        ({"algorithm": "none"}, "signature-algorithm"),
        ({"algorithm": "HS256", "key": "k" * 32}, "signature-algorithm"),
        ({"iss": "wiki"}, "issuer"),
        ({"name": "wiki"}, "client-authentication"),
        ({"aud": "https://other.test"}, "audience"),
        ({"aud": None}, "audience"),
        ({"lifetime": -600}, "expired"),
        ({"lifetime": None}, "expired"),
        ({"lifetime": 86400}, "client-authentication"),
        ({"nbf": 4_000_000_000}, "not-yet-valid"),
        ({"jti": None}, "client-authentication"),
    ],
)
def test_a_faulty_assertion_is_refused(site, changes, check):
    assert_error(site.gateway, ask(site, **assertion(site, **changes)), "invalid_client", check)


def test_an_assertion_that_another_server_would_take_too_is_refused(site):
    form = assertion(site, aud=[site.gateway.url, "https://other.test"])
    assert_error(site.gateway, ask(site, **form), "invalid_client", "audience")


def test_userinfo_takes_the_token_from_header_or_form_but_not_from_the_address(site):
    token, address = new_tokens(site.wiki, site.op)["access_token"], f"{site.gateway.url}/oidc/userinfo"
    posted = requests.post(address, data={"access_token": token}, timeout=30)
    assert granted(posted) == granted(site.wiki.userinfo(token))
    response = requests.get(address, params={"access_token": token}, timeout=30)
    assert_error(site.gateway, response, "invalid_token", "no-token")
    assert "error" not in response.headers["WWW-Authenticate"]


def test_userinfo_refuses_a_made_up_token(site):
    response = site.wiki.userinfo(base64.urlsafe_b64encode(bytes(90)).decode())
    assert_error(site.gateway, response, "invalid_token", "access-token")
    assert response.headers["WWW-Authenticate"] == 'Bearer error="invalid_token"'


@pytest.mark.parametrize("method", ["OPTIONS", "POST"])
@pytest.mark.parametrize("endpoint", ["token", "userinfo", "revoke"])
def test_only_registered_origins_may_read_answers(site, method, endpoint):
    def allowed(origin):
        address = f"{site.gateway.url}/oidc/{endpoint}"
        headers = requests.request(method, address, headers={"Origin": origin}, timeout=30).headers
        assert "Origin" in headers["Vary"] and "Access-Control-Allow-Credentials" not in headers
        return headers.get("Access-Control-Allow-Origin")

    registered = ["https://spa.test", "https://scripts.test"]
    others = ["https://spa.test.other.test", "http://spa.test", "https://spa.test:8443", "null"]
    assert [allowed(origin) for origin in registered + others] == registered + [None] * len(others)
